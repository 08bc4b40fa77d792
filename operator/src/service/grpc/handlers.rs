//! One handler for each method of `key_service.proto`.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use keyfold_core::formats::audit::{ChainSecret, Head};
use keyfold_core::{ErrorCode, KeyRef};
use keyfold_proto::v1::key_service_server;
use keyfold_proto::{PageRequest, RELEASE_HEADER, to_status, v1};
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, GrpcService, bearer_token};

/// How many requests of one stream run at once. It is as many as a connection could have as calls.
const PIPED_AT_ONCE: usize = 200;

/// The service as tonic calls it. A stream outlives its call, and so needs the service's `Arc`.
pub(super) struct Handlers(pub(super) Arc<GrpcService>);

impl Deref for Handlers {
    type Target = GrpcService;

    fn deref(&self) -> &GrpcService {
        &self.0
    }
}

#[async_trait]
impl key_service_server::KeyService for Handlers {
    type ExecutePipedStream = BoxStream<'static, Result<v1::PipedResponse, Status>>;
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;

    async fn lease(&self, request: Request<v1::LeaseRequest>) -> Answer<v1::LeaseResponse> {
        let call = self.admit(request.metadata(), "Lease").await?;
        let request = request.get_ref();
        let mut entry = call.entry("Lease");

        // The block catches the `?`, so that a name that does not parse is audited too.
        let lease = async {
            let key: KeyRef = request.key.parse()?;
            self.keys
                .lease(&call.caller, &key, request.terms_only, &mut entry)
                .await
        }
        .await;

        let response =
            lease.and_then(|lease| v1::LeaseResponse::wrapped_for(lease, &request.public_key));
        self.answer(&entry, response)
    }

    async fn execute(&self, request: Request<v1::BatchItem>) -> Answer<v1::ExecuteResponse> {
        let call = self.admit(request.metadata(), "Execute").await?;
        let id = call.id;

        self.run(call, request.into_inner())
            .await
            .map(Response::new)
            .map_err(|error| to_status(&error, id))
    }

    /// The stream itself is not admitted: each request on it is, with the stream's token.
    async fn execute_piped(
        &self,
        request: Request<Streaming<v1::PipedRequest>>,
    ) -> Answer<Self::ExecutePipedStream> {
        let service = self.0.clone();
        let drain = self.drain.clone();
        let token = bearer_token(request.metadata()).map(Arc::from);

        let requests = request
            .into_inner()
            .take_until(async move { drain.started().await });
        let runs =
            requests.map_ok(move |request| service.clone().run_piped(token.clone(), request));
        let responses = runs.try_buffer_unordered(PIPED_AT_ONCE);

        Ok(Response::new(responses.boxed()))
    }

    async fn describe_key(
        &self,
        request: Request<v1::DescribeKeyRequest>,
    ) -> Answer<v1::KeyMetadata> {
        let call = self.admit(request.metadata(), "DescribeKey").await?;
        let mut entry = call.entry("DescribeKey");

        let metadata = async {
            let key: KeyRef = request.get_ref().key.parse()?;
            self.keys
                .describe(&call.caller.principal, &key, &mut entry)
                .await
        }
        .await;

        self.answer(&entry, metadata)
    }

    async fn list_keys(
        &self,
        request: Request<v1::ListKeysRequest>,
    ) -> Answer<v1::ListKeysResponse> {
        let call = self.admit(request.metadata(), "ListKeys").await?;

        let page = async {
            let wanted: PageRequest = request.into_inner().try_into()?;
            self.keys.list(&call.caller.principal, &wanted).await
        }
        .await;

        self.answer(&call.entry("ListKeys"), page)
    }

    async fn manage(&self, request: Request<v1::ManageRequest>) -> Answer<v1::ManageResponse> {
        let (metadata, _, request) = request.into_parts();
        let service = self.0.clone();
        service
            .manage_in_own_task(metadata, Some(request), None)
            .await
    }

    async fn manage_as_aws(&self, request: Request<v1::AwsRequest>) -> Answer<v1::ManageResponse> {
        let (metadata, _, aws) = request.into_parts();
        let service = self.0.clone();
        service
            .manage_in_own_task(metadata, aws.request.clone(), Some(aws))
            .await
    }

    async fn report_use(
        &self,
        request: Request<v1::ReportUseRequest>,
    ) -> Answer<v1::ReportUseResponse> {
        let call = self.admit(request.metadata(), "ReportUse").await?;

        let versions: Vec<_> = request
            .into_inner()
            .versions
            .into_iter()
            .filter_map(|version| version.try_into().ok())
            .collect();
        self.keys.note_use(&call.caller.principal, &versions);

        Ok(Response::new(v1::ReportUseResponse {}))
    }

    async fn checkpoint(
        &self,
        request: Request<v1::CheckpointRequest>,
    ) -> Answer<v1::CheckpointResponse> {
        let call = self.admit(request.metadata(), "Checkpoint").await?;
        let v1::CheckpointRequest {
            chain,
            seq,
            hash,
            chain_secret,
            takes_proof,
        } = request.into_inner();

        let signed = async {
            let (chain, hash) = chain
                .parse()
                .ok()
                .zip(hash.try_into().ok())
                .ok_or_else(|| ErrorCode::Validation.because("that is not a chain's head"))?;

            let caller = &call.caller.principal;
            self.keys
                .checkpoints
                .admit(&caller.namespace, Instant::now())?;
            self.keys
                .chain_owners
                .check(chain, &ChainSecret(chain_secret.into()), caller)?;

            let head = Head { chain, seq, hash };
            if takes_proof {
                self.signer.sign_with_others(head, &call.caller_name).await
            } else {
                self.signer.sign(head, &call.caller_name).await
            }
        };

        // A checkpoint is its own audit line, so only a failure is recorded here.
        let checkpoint = signed
            .await
            .or_else(|error| self.finish(&call.entry("Checkpoint"), Err(error)))?;

        Ok(Response::new(v1::CheckpointResponse {
            checkpoint_json: serde_json::json!(checkpoint).to_string(),
        }))
    }

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Answer<Self::WatchStream> {
        let call = self.admit(request.metadata(), "Watch").await?;
        let changes = self
            .keys
            .pushes
            .follow(call.caller.principal)
            .map(|key| Some(key.into()));

        // A header that is not text gives no name, and so counts as `other`.
        let release = request.metadata().get(RELEASE_HEADER);
        let release = release.map(|release| release.to_str().unwrap_or_default());
        let counted = self.keys.census.count(release);

        // The first message names no key. It tells the sidecar to renew all its leases, since
        // earlier changes are not sent. A drain ends the stream, which moves the sidecar to
        // another replica.
        let drain = self.drain.clone();
        let messages = stream::iter([None])
            .chain(changes)
            .map(|changed| Ok(v1::WatchResponse { changed }))
            .take_until(async move {
                drain.started().await;
                drop(counted);
            });

        Ok(Response::new(messages.boxed()))
    }
}
