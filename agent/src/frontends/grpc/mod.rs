//! The gRPC front end.

pub mod services;

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use keyfold_core::formats::envelope::CHUNK_BYTES;
use keyfold_core::{Context, KmsError, Outcome, RequestId};
use keyfold_proto::v1::kms_server::Kms;
use keyfold_proto::{
    Action, BatchRequest, BoundedStreamRequest, Managed, Operation, REQUEST_ID_HEADER, Verb,
    to_status, v1,
};
use tonic::{Request, Response, Status, Streaming};

use crate::operations::check::Question;
use crate::operations::key_use::Items;
use crate::operations::streams::{StreamJob, StreamKind, drained_on_drop};
use crate::operations::{Agent, Call};
use crate::transport::request_body::{Meter, Reading};

/// Implements the `Kms` service of `kms.proto` on an agent.
pub struct GrpcFrontEnd(pub Arc<Agent>);

type Answer<T> = Result<Response<T>, Status>;
type Output = BoxStream<'static, Result<v1::StreamResponse, Status>>;

/// Implements `Kms`, with a generated method for each operation listed before `@rest`, and the
/// items after it as they are. `async_trait` must see every method, so this macro wraps the whole
/// `impl`.
macro_rules! kms_service {
    ($($method:ident($verb:ident, $request:ident) -> $response:ident;)* @rest $($rest:tt)*) => {
        #[tonic::async_trait]
        impl Kms for GrpcFrontEnd {
            $(async fn $method(&self, request: Request<v1::$request>) -> Answer<v1::$response> {
                let call = Call::begin(Verb::$verb.name());
                let operation = Operation::$verb(request.into_inner());
                answer(call, self.0.serve_operation(call, Ok(operation)).await)
            })*

            $($rest)*
        }
    };
}

kms_service! {
    encrypt(Encrypt, EncryptRequest) -> CiphertextResponse;
    decrypt(Decrypt, DecryptRequest) -> PlaintextResponse;
    generate_data_key(GenerateDataKey, GenerateDataKeyRequest) -> DataKeyResponse;
    generate_data_key_pair(GenerateDataKeyPair, GenerateDataKeyPairRequest) -> DataKeyPairResponse;
    generate_random(GenerateRandom, GenerateRandomRequest) -> RandomResponse;
    re_encrypt(ReEncrypt, ReEncryptRequest) -> CiphertextResponse;
    rewrap_header(RewrapHeader, RewrapHeaderRequest) -> HeaderResponse;
    derive_key(DeriveKey, DeriveKeyRequest) -> DerivedKeyResponse;
    sign(Sign, SignRequest) -> SignatureResponse;
    verify(Verify, VerifyRequest) -> VerifiedResponse;
    generate_mac(GenerateMac, GenerateMacRequest) -> MacResponse;
    verify_mac(VerifyMac, VerifyMacRequest) -> VerifiedResponse;
    derive_shared_secret(DeriveSharedSecret, DeriveSharedSecretRequest) -> SharedSecretResponse;
    encapsulate(Encapsulate, EncapsulateRequest) -> EncapsulatedResponse;
    decapsulate(Decapsulate, DecapsulateRequest) -> SharedSecretResponse;
    get_public_key(GetPublicKey, GetPublicKeyRequest) -> PublicKeyResponse;
    encrypt_under_all(EncryptUnderAll, EncryptUnderAllRequest) -> CiphertextsResponse;
    sign_jwt(SignJwt, SignJwtRequest) -> JwtResponse;
    get_jwks(GetJwks, GetJwksRequest) -> JwksResponse;
    @rest

    type SealStream = Output;
    type OpenStream = Output;
    type RewrapStream = Output;

    async fn batch(&self, request: Request<BatchRequest>) -> Answer<v1::BatchResponse> {
        let call = Call::begin("Batch");
        let meter = meter_of(&request)?;

        let operations = request
            .into_inner()
            .operations()
            .or_else(|error| self.0.refuse(call, error))
            .map_err(|error| to_status(&error, call.id))?;
        let items = operations.map(|operation| Items {
            verb: operation.as_ref().ok().map(Operation::verb),
            operation,
            count: 1,
        });

        let mut results = Vec::new();
        let take = |id: RequestId, result: Result<(Verb, Outcome), KmsError>| {
            let failure = |error: KmsError| keyfold_proto::Answer::Failure(error.into());
            let answer = result.map_or_else(failure, |(verb, outcome)| verb.answer(outcome));

            // The answer is held twice: once here, and once when it is encoded.
            meter.add(2 * answer.encoded_len());
            results.push(v1::BatchResult { request_id: id.to_text(), answer: Some(answer) });
        };
        self.0.batch(items, take).await;

        answer(call, Ok(v1::BatchResponse { items: results }))
    }

    async fn describe_key(
        &self,
        request: Request<v1::DescribeKeyRequest>,
    ) -> Answer<v1::KeyMetadata> {
        let call = Call::begin("DescribeKey");
        answer(call, self.0.describe(call, request.get_ref().key.parse()).await)
    }

    async fn check(&self, request: Request<v1::CheckRequest>) -> Answer<v1::CheckResponse> {
        let call = Call::begin("Check");
        let v1::CheckRequest { key, operations, context } = request.into_inner();

        let question = key
            .parse()
            .and_then(|key| Question::new(key, &operations, Context::from_pairs(context)?));
        answer(call, self.0.check(call, question).await)
    }

    async fn list_keys(
        &self,
        request: Request<v1::ListKeysRequest>,
    ) -> Answer<v1::ListKeysResponse> {
        let call = Call::begin("ListKeys");
        answer(call, self.0.list(call, Ok(request.into_inner())).await)
    }

    async fn seal(&self, request: Request<Streaming<BoundedStreamRequest>>) -> Answer<Output> {
        self.stream(StreamKind::Seal, request).await
    }

    async fn open(&self, request: Request<Streaming<BoundedStreamRequest>>) -> Answer<Output> {
        self.stream(StreamKind::Open, request).await
    }

    async fn rewrap(&self, request: Request<Streaming<BoundedStreamRequest>>) -> Answer<Output> {
        self.stream(StreamKind::Rewrap, request).await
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

    async fn schedule_key_deletion(
        &self,
        request: Request<v1::ScheduleKeyDeletionRequest>,
    ) -> Answer<v1::KeyMetadata> {
        self.manage(Action::ScheduleKeyDeletion(request.into_inner())).await
    }

    async fn cancel_key_deletion(
        &self,
        request: Request<v1::KeyRequest>,
    ) -> Answer<v1::KeyMetadata> {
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

    async fn import_key_material(
        &self,
        request: Request<v1::ImportRequest>,
    ) -> Answer<v1::KeyMetadata> {
        self.manage(Action::ImportKeyMaterial(request.into_inner())).await
    }

    async fn delete_imported_key_material(
        &self,
        request: Request<v1::KeyRequest>,
    ) -> Answer<v1::KeyMetadata> {
        self.manage(Action::DeleteImportedKeyMaterial(request.into_inner())).await
    }
}

impl GrpcFrontEnd {
    async fn manage<T: TryFrom<Managed, Error = KmsError>>(&self, action: Action) -> Answer<T> {
        let call = Call::begin(action.name());
        let managed = self.0.manage(call, Ok(action.into())).await;
        answer(call, managed.and_then(T::try_from))
    }

    async fn stream(
        &self,
        kind: StreamKind,
        request: Request<Streaming<BoundedStreamRequest>>,
    ) -> Answer<Output> {
        let call = Call::begin(kind.name());
        let meter = meter_of(&request)?;
        let client = meter.client().clone();
        let mut messages = request.into_inner();

        // The first message has the stream's parameters, and may have data too.
        let mut first = messages.message().await?.unwrap_or_default().0;
        let data = std::mem::take(&mut first.data);
        let job = StreamJob::new(kind, first);

        let later = messages.map(data_of_later_message);

        let pieces = stream::iter([Ok(data)]).chain(later).map_ok(move |data| {
            meter.continue_reading(Reading::ByMessage);
            in_chunks(meter.client().attach(data))
        });
        let input = drained_on_drop(pieces.try_flatten());

        let started = self.0.stream(call, &client, job, input).await;
        let output = started.map(|output| {
            output
                .map_ok(|data| v1::StreamResponse { data })
                .map_err(move |error| to_status(&error, call.id))
                .boxed()
        });
        answer(call, output)
    }
}

fn data_of_later_message(message: Result<BoundedStreamRequest, Status>) -> Result<Bytes, String> {
    let message = message.map_err(|status| status.message().to_owned())?.0;

    let names_keys = !message.key.is_empty() || !message.also.is_empty() || message.from.is_some();
    if !names_keys && message.context.is_empty() && !message.keep {
        Ok(message.data)
    } else {
        Err("fields other than data belong in the first message only".to_owned())
    }
}

/// The meter that `GrpcServices` attaches to each batch and stream.
fn meter_of<T>(request: &Request<T>) -> Result<Meter, Status> {
    request
        .extensions()
        .get()
        .cloned()
        .ok_or_else(|| Status::internal("the request is not metered"))
}

/// Cuts a message into chunks. A stream holds a few pieces at a time, and as slices of one message
/// they do not keep several large ones alive.
fn in_chunks(mut message: Bytes) -> impl Stream<Item = Result<Bytes, String>> {
    let next =
        move || (!message.is_empty()).then(|| Ok(message.split_to(message.len().min(CHUNK_BYTES))));
    stream::iter(std::iter::from_fn(next))
}

/// The response or the status for a result. Either carries the request id.
fn answer<T>(call: Call, result: Result<impl Into<T>, KmsError>) -> Answer<T> {
    let message = result.map_err(|error| to_status(&error, call.id))?;

    let mut response = Response::new(message.into());
    if let Ok(id) = call.id.to_text().try_into() {
        response.metadata_mut().insert(REQUEST_ID_HEADER, id);
    }
    Ok(response)
}
