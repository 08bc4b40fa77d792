//! The client of the operator's key service.

mod connector;
mod link;
mod pipeline;
pub mod usage;

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use backon::{ExponentialBuilder, Retryable};
use keyfold_core::formats::audit::{ChainSecret, Checkpoint, Head};
use keyfold_core::leasing::handover::Party;
use keyfold_core::leasing::lease::Lease;
use keyfold_core::model::metadata::KeyMetadata;
use keyfold_core::model::version::VersionRef;
use keyfold_core::{ErrorCode, KeyRef, KmsError, Outcome, Request, RequestId, SecretBytes};
use keyfold_proto::v1::key_service_client::KeyServiceClient;
use keyfold_proto::{KeyPage, ManageCall, RELEASE_HEADER, REQUEST_ID_HEADER, from_status, v1};
use keyfold_runtime::audit::result_name;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::time::Instant;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

pub use self::link::{Credential, OperatorLink};
use self::pipeline::Pipeline;
use crate::leases::LeaseSource;

/// Longer than the operator's own deadline for the HSM, so that its more precise error arrives.
const CALL_TIMEOUT: Duration = Duration::from_secs(12);
/// How long a token is used before it is read again.
const TOKEN_FRESHNESS: Duration = Duration::from_secs(1);
/// Enough for a page of keys with the longest descriptions and tags.
const MAX_ANSWER_BYTES: usize = 64 << 20;
/// The retries last long enough to reach another replica when one dies.
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(20))
    .with_max_times(6)
    .with_jitter();

/// Calls the operator's key service, with a token, retries and a deadline, and counts the calls.
pub struct Operator {
    link: OperatorLink,
    calls: IntCounterVec,
    pipeline: Pipeline,
    /// The value of the `authorization` header, and when its token was read.
    authorization: Mutex<Option<(Instant, AsciiMetadataValue)>>,
}

type Client = KeyServiceClient<Channel>;

impl Operator {
    pub fn new(link: OperatorLink, calls: IntCounterVec) -> Self {
        Self {
            link,
            calls,
            pipeline: Pipeline::default(),
            authorization: Mutex::default(),
        }
    }

    /// Runs a request in the operator: on the shared stream, or else by a call of its own, which is
    /// retried.
    pub async fn execute(&self, id: RequestId, request: &Request) -> Result<Outcome, KmsError> {
        let open = |requests| {
            let mut client = Client::new(self.link.channel.clone());
            let requests = self.authenticated(id, requests);
            async move {
                let opened = client.execute_piped(requests.ok()?).await;
                opened.ok().map(tonic::Response::into_inner)
            }
        };
        let receiver = self.pipeline.send(id, request.into(), open);
        let answered = tokio::time::timeout(CALL_TIMEOUT, receiver).await;

        let outcome_and_failure =
            |response: v1::PipedResponse| (response.outcome, response.failure.map(KmsError::from));
        let result = match answered.map(|received| received.map(outcome_and_failure)) {
            Ok(Ok((Some(outcome), None))) => outcome.try_into(),
            Ok(Ok((_, Some(error)))) if error.code != ErrorCode::DependencyTimeout => Err(error),
            Err(_) => Err(no_answer()),
            // The stream failed or was full, or its answer is one that a retry may improve on.
            Ok(_) => return Box::pin(self.execute_alone(id, request)).await,
        };

        self.calls
            .with_label_values(&["Execute", result_name(&result)])
            .inc();
        result
    }

    async fn execute_alone(&self, id: RequestId, request: &Request) -> Result<Outcome, KmsError> {
        let send = |mut client: Client, request| async move { client.execute(request).await };
        let message = || v1::BatchItem {
            operation: Some(request.into()),
        };

        self.call("Execute", id, message, send).await?.try_into()
    }

    pub async fn describe(&self, id: RequestId, key: &KeyRef) -> Result<KeyMetadata, KmsError> {
        let send = |mut client: Client, request| async move { client.describe_key(request).await };
        let message = || v1::DescribeKeyRequest {
            key: key.to_string(),
        };

        self.call("DescribeKey", id, message, send)
            .await?
            .try_into()
    }

    pub async fn list(
        &self,
        id: RequestId,
        page: &v1::ListKeysRequest,
    ) -> Result<KeyPage, KmsError> {
        let send = |mut client: Client, request| async move { client.list_keys(request).await };
        self.call("ListKeys", id, || page.clone(), send)
            .await?
            .try_into()
    }

    pub async fn manage(
        &self,
        id: RequestId,
        request: &ManageCall,
    ) -> Result<v1::ManageResponse, KmsError> {
        let attempts = AtomicUsize::new(0);
        let count_attempt = || attempts.fetch_add(1, Ordering::Relaxed);

        let result = match request {
            ManageCall::Plain(request) => {
                let send = |mut client: Client, request| {
                    count_attempt();
                    async move { client.manage(request).await }
                };
                self.call("Manage", id, || request.clone(), send).await
            }
            ManageCall::AsAws(request) => {
                let send = |mut client: Client, request| {
                    count_attempt();
                    async move { client.manage_as_aws(request).await }
                };
                self.call("Manage", id, || request.clone(), send).await
            }
        };

        // Only an attempt with no clear outcome is repeated, and the refusal of a later one says
        // nothing about it.
        result.map_err(|mut error| {
            if attempts.into_inner() > 1 && error.code != ErrorCode::DependencyTimeout {
                error.message +=
                    "; an earlier attempt had no clear outcome, so the change may have been stored";
            }
            error
        })
    }

    pub async fn report_use(&self, versions: &[VersionRef]) -> Result<(), KmsError> {
        let send = |mut client: Client, request| async move { client.report_use(request).await };
        let report = || v1::ReportUseRequest {
            versions: versions.iter().map(|&version| version.into()).collect(),
        };

        self.call("ReportUse", RequestId::random(), report, send)
            .await
            .map(drop)
    }

    /// Has the operator sign the head of an audit chain. `secret` proves that the chain is ours.
    pub async fn checkpoint(
        &self,
        head: Head,
        secret: &ChainSecret,
    ) -> Result<Checkpoint, KmsError> {
        let send = |mut client: Client, request| async move { client.checkpoint(request).await };
        let request = || v1::CheckpointRequest {
            chain: head.chain.to_string(),
            seq: head.seq,
            hash: head.hash.to_vec(),
            chain_secret: secret.0.expose().to_vec(),
            takes_proof: true,
        };

        let signed = self
            .call("Checkpoint", RequestId::random(), request, send)
            .await?;
        serde_json::from_str(&signed.checkpoint_json)
            .map_err(|error| ErrorCode::Internal.because(error.to_string()))
    }

    /// Opens the stream on which the operator names each key whose terms change.
    pub async fn watch(&self) -> Result<Streaming<v1::WatchResponse>, KmsError> {
        let send = |mut client: Client, mut request: tonic::Request<_>| async move {
            let release = AsciiMetadataValue::from_static(env!("CARGO_PKG_VERSION"));
            request.metadata_mut().insert(RELEASE_HEADER, release);
            client.watch(request).await
        };
        self.call("Watch", RequestId::random(), || v1::WatchRequest {}, send)
            .await
    }

    /// Retries while the operator cannot be reached. Every call is safe to repeat under the same
    /// request id.
    async fn call<M, T, F: Future<Output = Result<tonic::Response<T>, Status>>>(
        &self,
        name: &'static str,
        id: RequestId,
        message: impl Fn() -> M,
        send: impl Fn(Client, tonic::Request<M>) -> F,
    ) -> Result<T, KmsError> {
        let attempt = || async {
            let client =
                Client::new(self.link.channel.clone()).max_decoding_message_size(MAX_ANSWER_BYTES);
            let answer = send(client, self.authenticated(id, message())?).await;
            answer
                .map(tonic::Response::into_inner)
                .map_err(|status| explained(from_status(&status, "the Keyfold operator")))
        };

        let attempts = attempt
            .retry(RETRIES)
            .when(|error| error.code == ErrorCode::DependencyTimeout);
        let result = tokio::time::timeout(CALL_TIMEOUT, attempts)
            .await
            .unwrap_or_else(|_| Err(no_answer()));

        self.calls
            .with_label_values(&[name, result_name(&result)])
            .inc();
        result
    }

    /// Wraps a message in a request that carries the request id and the token.
    fn authenticated<M>(&self, id: RequestId, message: M) -> Result<tonic::Request<M>, KmsError> {
        let mut request = tonic::Request::new(message);
        if let Ok(id) = id.to_string().parse() {
            request.metadata_mut().insert(REQUEST_ID_HEADER, id);
        }
        if let Some(value) = self.authorization()? {
            request.metadata_mut().insert("authorization", value);
        }
        Ok(request)
    }

    fn authorization(&self) -> Result<Option<AsciiMetadataValue>, KmsError> {
        let mut cached = self.authorization.lock();
        let is_stale = cached
            .as_ref()
            .is_none_or(|(read_at, _)| read_at.elapsed() >= TOKEN_FRESHNESS);

        if is_stale {
            let token = match &self.link.credential {
                Credential::None => return Ok(None),
                Credential::Borrowed(token) => token.clone(),
                Credential::File(path) => read_token(path)?,
            };
            *cached = Some((Instant::now(), bearer_header(&token)?));
        }

        Ok(cached.as_ref().map(|(_, value)| value.clone()))
    }
}

fn read_token(path: &Path) -> Result<SecretBytes, KmsError> {
    std::fs::read(path).map(SecretBytes::from).map_err(|error| {
        let problem = format!("cannot read the token in {}: {error}", path.display());
        ErrorCode::Internal.because(problem)
    })
}

fn bearer_header(token: &SecretBytes) -> Result<AsciiMetadataValue, KmsError> {
    let text = [b"Bearer ", token.expose().trim_ascii()].concat();
    let mut value = AsciiMetadataValue::try_from(text)
        .map_err(|_| ErrorCode::Internal.because("the token is not one line of text"))?;

    value.set_sensitive(true);
    Ok(value)
}

/// An operator that hangs up before the handshake cannot give its reason.
fn explained(mut error: KmsError) -> KmsError {
    if error.message.ends_with("tls handshake eof") {
        error.message += "; it hangs up like this while it cannot reach the API server";
    }
    error
}

fn no_answer() -> KmsError {
    ErrorCode::DependencyTimeout.because(format!(
        "the Keyfold operator gave no answer in {CALL_TIMEOUT:?}"
    ))
}

#[async_trait]
impl LeaseSource for Operator {
    async fn lease(&self, id: RequestId, key: &KeyRef) -> Result<Lease, KmsError> {
        let send = |mut client: Client, request| async move { client.lease(request).await };

        // The operator wraps the subkeys for this one-time key.
        let party = Party::random();
        let terms_only = matches!(self.link.credential, Credential::Borrowed(_));
        let request = || v1::LeaseRequest {
            key: key.to_string(),
            terms_only,
            public_key: party.public_key.clone(),
        };

        self.call("Lease", id, request, send)
            .await?
            .unwrap_as(party)
    }
}
