//! The key service over gRPC. Every call is authenticated first, and audited before it is answered.

mod handlers;

use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use keyfold_core::{ErrorCode, KmsError, RequestId};
use keyfold_proto::v1::key_service_server::KeyServiceServer;
use keyfold_proto::{Action, REQUEST_ID_HEADER, to_status, v1};
use keyfold_runtime::audit::{AuditLog, Entry, result_name};
use keyfold_runtime::drain::Drain;
use prometheus::IntCounterVec;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tonic::metadata::MetadataMap;
use tonic::{Response, Status};
use tower::ServiceExt;

use self::handlers::Handlers;
use super::management::Manager;
use super::{Caller, CheckpointSigner, KeyService};
use crate::mirror::AuditStore;

/// Enough for the longest ciphertext in Vault's format.
const MAX_REQUEST_BYTES: usize = 2 << 20;

/// Serves the [`KeyService`] to sidecars, and authenticates, limits, audits and counts their calls.
pub struct GrpcService {
    pub(crate) keys: KeyService,
    pub(crate) audit: AuditLog,
    pub(crate) signer: Arc<CheckpointSigner>,
    pub(crate) audit_store: Option<Arc<AuditStore>>,
    pub(crate) requests: IntCounterVec,
    pub(crate) drain: Drain,
}

/// A call that has been admitted: its caller is known, and is within its rate limit.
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
    /// Serves one connection in the background.
    ///
    /// A replica that has lost the API server hears of no revocation. So it hangs up, and its
    /// sidecars move to another.
    pub fn serve(
        self: &Arc<Self>,
        connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) {
        let server = KeyServiceServer::new(Handlers(self.clone()))
            .max_decoding_message_size(MAX_REQUEST_BYTES);

        let catalog = self.keys.catalog.clone();
        let cut_off = async move { catalog.distrusted().await };

        self.drain.serve_until(cut_off, connection, move |request| {
            server.clone().oneshot(request).map(|Ok(response)| response)
        });
    }

    /// Writes the times of use that are still in memory, and checkpoints the audit log. Call it at
    /// the end of a drain.
    pub async fn sign_off(&self) {
        tokio::join!(self.keys.usage.flush(), self.signer.sign_own_head());

        if let Some(store) = &self.audit_store
            && let Err(error) = store.finish().await
        {
            tracing::error!(%error, "the last audit lines are not in the mirror");
        }
    }

    async fn admit(&self, metadata: &MetadataMap, operation: &'static str) -> Result<Call, Status> {
        let id = metadata
            .get(REQUEST_ID_HEADER)
            .and_then(|id| id.to_str().ok()?.parse().ok())
            .unwrap_or_else(RequestId::fresh);

        self.admit_bearer(bearer_token(metadata), id, operation)
            .await
            .map_err(|error| to_status(&error, id))
    }

    /// Authenticates the token, and checks that the catalog is fresh enough to authorize from and
    /// that the caller is within its rate limit. A refusal is audited here.
    async fn admit_bearer(
        &self,
        token: Option<&str>,
        id: RequestId,
        operation: &'static str,
    ) -> Result<Call, KmsError> {
        let identified = self.keys.authenticator.identify(token).await;
        let caller = identified
            .or_else(|error| self.record(&Entry::new(id, None, operation), Err(error)))?;
        let call = Call {
            id,
            caller_name: caller.principal.to_string(),
            caller,
        };

        let admitted = self
            .keys
            .catalog
            .trusted_age()
            .and_then(|_| self.keys.calls.admit(&call.caller_name, Instant::now()));
        match admitted {
            Ok(()) => Ok(call),
            Err(error) => self.record(&call.entry(operation), Err(error)),
        }
    }

    async fn run(&self, call: Call, item: v1::BatchItem) -> Result<v1::ExecuteResponse, KmsError> {
        let checked = item.known().and_then(|operation| {
            Ok((
                operation.verb(),
                keyfold_core::Request::try_from(operation)?,
            ))
        });
        let (verb, request) =
            checked.or_else(|error| self.record(&call.entry("Execute"), Err(error)))?;

        let mut entry = call.entry(verb.name());
        let outcome = self
            .keys
            .execute(&call.caller.principal, &request, &mut entry)
            .await;

        self.record(&entry, outcome).map(Into::into)
    }

    /// Runs one request of a stream. A failure goes into the response, and the stream goes on.
    async fn run_piped(
        self: Arc<Self>,
        token: Option<Arc<str>>,
        request: v1::PipedRequest,
    ) -> Result<v1::PipedResponse, Status> {
        let id = request
            .request_id
            .try_into()
            .map_or_else(|_| RequestId::fresh(), RequestId::from_bytes);

        let result = async {
            let call = self.admit_bearer(token.as_deref(), id, "Execute").await?;
            self.run(call, request.item.unwrap_or_default()).await
        };
        let (outcome, failure) = match result.await {
            Ok(outcome) => (Some(outcome), None),
            Err(error) => (None, Some(error.into())),
        };

        Ok(v1::PipedResponse {
            number: request.number,
            outcome,
            failure,
        })
    }

    /// Runs a management call to its end even if the caller hangs up, so that no change is left
    /// without its audit line.
    async fn manage_in_own_task(
        self: Arc<Self>,
        metadata: MetadataMap,
        request: Option<v1::ManageRequest>,
        aws: Option<v1::AwsRequest>,
    ) -> Answer<v1::ManageResponse> {
        let call = self.admit(&metadata, "Manage").await?;

        let (send, answer) = oneshot::channel();
        self.drain.clone().spawn(async move {
            let action = request.and_then(|request| request.action);
            let response = self
                .manage_and_audit(&call, action.as_ref(), aws.as_ref())
                .await;

            // This fails only if the caller has hung up.
            let _ = send.send(response);
        });

        answer
            .await
            .unwrap_or_else(|_| Err(Status::unavailable("the operator is stopping")))
    }

    async fn manage_and_audit(
        &self,
        call: &Call,
        action: Option<&Action>,
        aws: Option<&v1::AwsRequest>,
    ) -> Answer<v1::ManageResponse> {
        let Some(action) = action else {
            let unknown =
                ErrorCode::UnknownOperation.because("the operator is too old for this operation");
            return self.finish(&call.entry("Manage"), Err(unknown));
        };

        // A change that could not be audited is not made.
        let mut entry = call.entry(action.name());
        if let Err(error) = self.audit.check_room() {
            return self.finish(&entry, Err(error));
        }

        let manager = Manager {
            service: &self.keys,
            caller: &call.caller.principal,
            id: call.id,
            aws,
        };
        let response = manager.manage(action, &mut entry).await;

        // The change cannot be undone, so the caller gets the true result whatever becomes of the
        // audit line. The wait keeps a kill from losing the line of a change that was answered.
        self.audit.record_effect(&entry, &response);
        self.audit.written().await;
        self.count(&entry, &response);

        response
            .map(Response::new)
            .map_err(|error| to_status(&error, call.id))
    }

    /// Audits and counts a result. A result that cannot be audited comes back as an error.
    fn record<T>(&self, entry: &Entry<'_>, result: Result<T, KmsError>) -> Result<T, KmsError> {
        let result = self.audit.record(entry, result);
        self.count(entry, &result);
        result
    }

    fn count<T>(&self, entry: &Entry<'_>, result: &Result<T, KmsError>) {
        self.requests
            .with_label_values(&[entry.operation, result_name(result)])
            .inc();
    }

    /// Records a result, and turns its error into a gRPC status.
    fn finish<T>(&self, entry: &Entry<'_>, result: Result<T, KmsError>) -> Result<T, Status> {
        self.record(entry, result)
            .map_err(|error| to_status(&error, entry.request_id))
    }

    /// Records a result, and turns it into a gRPC response.
    fn answer<T>(&self, entry: &Entry<'_>, result: Result<impl Into<T>, KmsError>) -> Answer<T> {
        self.finish(entry, result)
            .map(|value| Response::new(value.into()))
    }
}

fn bearer_token(metadata: &MetadataMap) -> Option<&str> {
    let header = metadata.get("authorization")?.to_str().ok()?;
    header.strip_prefix("Bearer ")
}
