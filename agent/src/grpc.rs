//! The gRPC front end.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use keyfold_core::{Context, KmsError, Outcome};
use keyfold_proto::v1::execute_request::Operation;
use keyfold_proto::v1::kms_server::Kms;
use keyfold_proto::{Action, Managed, REQUEST_ID_HEADER, optional_key, to_status, v1};
use tonic::{Request, Response, Status, Streaming};

use crate::agent::{Agent, Call};
use crate::check::Question;
use crate::streams::{StreamJob, drained_on_drop};

pub struct GrpcFrontEnd(pub Arc<Agent>);

type Answer<T> = Result<Response<T>, Status>;
type Output = BoxStream<'static, Result<v1::StreamResponse, Status>>;

#[tonic::async_trait]
impl Kms for GrpcFrontEnd {
    type SealStream = Output;
    type OpenStream = Output;

    async fn encrypt(&self, request: Request<v1::EncryptRequest>) -> Answer<v1::CiphertextResponse> {
        self.run("Encrypt", Operation::Encrypt(request.into_inner())).await
    }

    async fn decrypt(&self, request: Request<v1::DecryptRequest>) -> Answer<v1::PlaintextResponse> {
        self.run("Decrypt", Operation::Decrypt(request.into_inner())).await
    }

    async fn generate_data_key(&self, request: Request<v1::GenerateDataKeyRequest>) -> Answer<v1::DataKeyResponse> {
        self.run("GenerateDataKey", Operation::GenerateDataKey(request.into_inner())).await
    }

    async fn re_encrypt(&self, request: Request<v1::ReEncryptRequest>) -> Answer<v1::CiphertextResponse> {
        self.run("ReEncrypt", Operation::ReEncrypt(request.into_inner())).await
    }

    async fn describe_key(&self, request: Request<v1::DescribeKeyRequest>) -> Answer<v1::KeyMetadata> {
        let call = Call::begin("DescribeKey");
        answer(call, self.0.describe(call, request.get_ref().key.parse()).await)
    }

    async fn check(&self, request: Request<v1::CheckRequest>) -> Answer<v1::CheckResponse> {
        let (call, v1::CheckRequest { key, operations, context }) = (Call::begin("Check"), request.into_inner());
        let question = key.parse().and_then(|key| Question::new(key, &operations, Context::from_pairs(context)?));
        answer(call, self.0.check(call, question).await)
    }

    async fn list_keys(&self, request: Request<v1::ListKeysRequest>) -> Answer<v1::ListKeysResponse> {
        let call = Call::begin("ListKeys");
        answer(call, self.0.list(call, Ok(request.into_inner())).await)
    }

    async fn seal(&self, request: Request<Streaming<v1::StreamRequest>>) -> Answer<Output> {
        self.stream("Seal", request.into_inner(), |key, context| Ok(StreamJob::Seal { key: key.parse()?, context }))
            .await
    }

    async fn open(&self, request: Request<Streaming<v1::StreamRequest>>) -> Answer<Output> {
        let job = |key: &str, context| Ok(StreamJob::Open { key: optional_key(key)?, context });
        self.stream("Open", request.into_inner(), job).await
    }

    async fn create_key(&self, request: Request<v1::CreateKeyRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::CreateKey(request.into_inner())).await
    }

    async fn rotate_key(&self, request: Request<v1::KeyRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::RotateKey(request.into_inner())).await
    }

    async fn enable_key(&self, request: Request<v1::KeyRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::EnableKey(request.into_inner())).await
    }

    async fn disable_key(&self, request: Request<v1::KeyRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::DisableKey(request.into_inner())).await
    }

    async fn schedule_key_deletion(&self, request: Request<v1::ScheduleKeyDeletionRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::ScheduleKeyDeletion(request.into_inner())).await
    }

    async fn cancel_key_deletion(&self, request: Request<v1::KeyRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::CancelKeyDeletion(request.into_inner())).await
    }

    async fn create_grant(&self, request: Request<v1::CreateGrantRequest>) -> Answer<v1::Grant> {
        self.manage(Action::CreateGrant(request.into_inner())).await
    }

    async fn revoke_grant(&self, request: Request<v1::RevokeGrantRequest>) -> Answer<v1::Grant> {
        self.manage(Action::RevokeGrant(request.into_inner())).await
    }

    async fn get_parameters_for_import(
        &self,
        request: Request<v1::ImportParametersRequest>,
    ) -> Answer<v1::ImportParameters> {
        self.manage(Action::GetParametersForImport(request.into_inner())).await
    }

    async fn import_key_material(&self, request: Request<v1::ImportRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::ImportKeyMaterial(request.into_inner())).await
    }

    async fn delete_imported_key_material(&self, request: Request<v1::KeyRequest>) -> Answer<v1::KeyMetadata> {
        self.manage(Action::DeleteImportedKeyMaterial(request.into_inner())).await
    }
}

impl GrpcFrontEnd {
    async fn manage<T: TryFrom<Managed, Error = KmsError>>(&self, action: Action) -> Answer<T> {
        let call = Call::begin(action.name());
        answer(call, self.0.manage(call, Ok(action)).await.and_then(T::try_from))
    }

    async fn run<T: From<Outcome>>(&self, name: &'static str, operation: Operation) -> Answer<T> {
        let call = Call::begin(name);
        answer(call, self.0.run(call, operation.try_into()).await)
    }

    async fn stream(
        &self,
        name: &'static str,
        mut messages: Streaming<v1::StreamRequest>,
        job: impl FnOnce(&str, Context) -> Result<StreamJob, KmsError>,
    ) -> Answer<Output> {
        let call = Call::begin(name);
        let first = messages.message().await?.unwrap_or_default();
        let job = Context::from_pairs(first.context).and_then(|context| job(&first.key, context));
        let later = messages.map(|message| match message {
            Ok(message) if message.key.is_empty() && message.context.is_empty() => Ok(message.data),
            Ok(_) => Err("key and context belong in the first message only".to_owned()),
            Err(status) => Err(status.message().to_owned()),
        });
        let input = drained_on_drop(stream::iter([Ok(first.data)]).chain(later));
        let output = self.0.stream(call, job, input).await.map(|output| {
            output.map_ok(|data| v1::StreamResponse { data }).map_err(move |error| to_status(&error, call.id)).boxed()
        });
        answer(call, output)
    }
}

fn answer<T>(call: Call, result: Result<impl Into<T>, KmsError>) -> Answer<T> {
    let mut response = Response::new(result.map_err(|error| to_status(&error, call.id))?.into());
    if let Ok(id) = call.id.to_string().parse() {
        response.metadata_mut().insert(REQUEST_ID_HEADER, id);
    }
    Ok(response)
}
