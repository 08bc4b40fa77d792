//! The key service over gRPC: every call is authenticated first, and audited before it is answered.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, stream};
use keyfold_core::{KmsError, Principal, RequestId};
use keyfold_proto::v1::key_service_server::{self, KeyServiceServer};
use keyfold_proto::{REQUEST_ID_HEADER, to_status, v1};
use keyfold_runtime::audit::{AuditLog, Entry, result_name};
use keyfold_runtime::drain::Drain;
use prometheus::IntCounterVec;
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status};
use tower::ServiceExt;

use super::KeyService;

const MAX_REQUEST_BYTES: usize = 256 * 1024;

#[derive(Clone)]
pub struct Caller {
    pub principal: Principal,
    pub verified_at: Instant,
}

#[async_trait]
pub trait Authenticator: Send + Sync {
    async fn identify(&self, token: Option<&str>) -> Result<Caller, KmsError>;
}

/// Takes everyone for this one caller, as `keyfold dev` does.
#[async_trait]
impl Authenticator for Principal {
    async fn identify(&self, _: Option<&str>) -> Result<Caller, KmsError> {
        Ok(Caller { principal: self.clone(), verified_at: Instant::now() })
    }
}

pub struct GrpcService {
    pub(crate) keys: KeyService,
    pub(crate) authenticator: Arc<dyn Authenticator>,
    pub(crate) audit: AuditLog,
    pub(crate) requests: IntCounterVec,
    pub(crate) drain: Drain,
}

struct Call {
    id: RequestId,
    caller: Caller,
    caller_name: String,
}

impl Call {
    fn entry(&self, operation: &'static str) -> Entry<'_> {
        Entry::new(self.id, Some(&self.caller_name), operation)
    }
}

type Answer<T> = Result<Response<T>, Status>;

impl GrpcService {
    pub fn serve(self: &Arc<Self>, connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let server = KeyServiceServer::from_arc(self.clone()).max_decoding_message_size(MAX_REQUEST_BYTES);
        self.drain.serve(connection, move |request| server.clone().oneshot(request).map(|Ok(response)| response));
    }

    async fn admit(&self, metadata: &MetadataMap, operation: &'static str) -> Result<Call, Status> {
        let header = |name: &str| metadata.get(name).and_then(|value| value.to_str().ok());
        let id = header(REQUEST_ID_HEADER).and_then(|id| id.parse().ok()).unwrap_or_else(RequestId::random);
        match self.authenticator.identify(header("authorization").and_then(|value| value.strip_prefix("Bearer "))).await
        {
            Ok(caller) => Ok(Call { id, caller_name: caller.principal.to_string(), caller }),
            Err(error) => self.finish(&Entry::new(id, None, operation), Err(error)),
        }
    }

    fn finish<T>(&self, entry: &Entry<'_>, result: Result<T, KmsError>) -> Result<T, Status> {
        let result = self.audit.record(entry, result);
        self.requests.with_label_values(&[entry.operation, result_name(&result)]).inc();
        result.map_err(|error| to_status(&error, entry.request_id))
    }

    fn answer<T>(&self, entry: &Entry<'_>, result: Result<impl Into<T>, KmsError>) -> Answer<T> {
        self.finish(entry, result).map(|value| Response::new(value.into()))
    }
}

#[async_trait]
impl key_service_server::KeyService for GrpcService {
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;

    async fn lease(&self, request: Request<v1::LeaseRequest>) -> Answer<v1::LeaseResponse> {
        let call = self.admit(request.metadata(), "Lease").await?;
        let mut entry = call.entry("Lease");
        let lease = async { self.keys.lease(&call.caller, &request.get_ref().key.parse()?, &mut entry).await }.await;
        self.answer(&entry, lease)
    }

    async fn execute(&self, request: Request<v1::ExecuteRequest>) -> Answer<v1::ExecuteResponse> {
        let call = self.admit(request.metadata(), "Execute").await?;
        let request = keyfold_core::Request::try_from(request.into_inner())
            .or_else(|error| self.finish(&call.entry("Execute"), Err(error)))?;
        let mut entry = call.entry(request.name());
        let outcome = self.keys.execute(&call.caller.principal, &request, &mut entry).await;
        self.answer(&entry, outcome)
    }

    async fn describe_key(&self, request: Request<v1::DescribeKeyRequest>) -> Answer<v1::KeyMetadata> {
        let call = self.admit(request.metadata(), "DescribeKey").await?;
        let mut entry = call.entry("DescribeKey");
        let key =
            request.get_ref().key.parse().and_then(|key| self.keys.describe(&call.caller.principal, &key, &mut entry));
        self.answer(&entry, key)
    }

    async fn list_keys(&self, request: Request<v1::ListKeysRequest>) -> Answer<v1::ListKeysResponse> {
        let call = self.admit(request.metadata(), "ListKeys").await?;
        let page = request.into_inner().try_into().map(|page| self.keys.list(&call.caller.principal, &page));
        self.answer(&call.entry("ListKeys"), page)
    }

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Answer<Self::WatchStream> {
        let call = self.admit(request.metadata(), "Watch").await?;
        let changes = self.keys.pushes.follow(call.caller.principal).map(|key| Some(key.into()));
        let drain = self.drain.clone();
        let messages = stream::iter([None]).chain(changes).map(|changed| Ok(v1::WatchResponse { changed }));
        Ok(Response::new(messages.take_until(async move { drain.started().await }).boxed()))
    }
}
