//! Errors as gRPC statuses and as `Failure` messages, and back.

use std::time::Duration;

use keyfold_core::{ErrorCode, KmsError, RequestId};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::v1;

/// The header that carries a call's request id, which is also in its audit line.
pub const REQUEST_ID_HEADER: &str = "keyfold-request-id";
const CODE_HEADER: &str = "keyfold-code";
const RETRY_HEADER: &str = "keyfold-retry-after-ms";

/// The status for an error. gRPC's codes are coarser than Keyfold's, so the metadata carries the
/// exact code, any wait before a retry, and the request id.
pub fn to_status(error: &KmsError, request_id: RequestId) -> Status {
    let mut status = Status::new(grpc_code(error.code), error.message.clone());

    let metadata = status.metadata_mut();
    metadata.insert(CODE_HEADER, MetadataValue::from_static(error.code.name()));
    if let Some(wait) = error.retry_after_ms() {
        metadata.insert(RETRY_HEADER, wait.into());
    }
    if let Ok(id) = request_id.to_string().parse() {
        metadata.insert(REQUEST_ID_HEADER, id);
    }

    status
}

fn grpc_code(code: ErrorCode) -> Code {
    match code {
        ErrorCode::AccessDenied => Code::PermissionDenied,
        ErrorCode::DependencyTimeout | ErrorCode::KeyUnavailable => Code::Unavailable,
        ErrorCode::Disabled
        | ErrorCode::DryRun
        | ErrorCode::InvalidState
        | ErrorCode::KeyStoreRefused
        | ErrorCode::UnsupportedOperation => Code::FailedPrecondition,
        ErrorCode::AlreadyExists => Code::AlreadyExists,
        ErrorCode::ExpiredImportToken
        | ErrorCode::IncorrectKey
        | ErrorCode::IncorrectKeyMaterial
        | ErrorCode::InvalidCiphertext
        | ErrorCode::InvalidAliasName
        | ErrorCode::InvalidArn
        | ErrorCode::InvalidGrantToken
        | ErrorCode::InvalidImportToken
        | ErrorCode::InvalidKeyUsage
        | ErrorCode::InvalidMac
        | ErrorCode::InvalidMarker
        | ErrorCode::InvalidSignature
        | ErrorCode::MalformedPolicy
        | ErrorCode::Tag
        | ErrorCode::Validation => Code::InvalidArgument,
        ErrorCode::Internal => Code::Internal,
        ErrorCode::LimitExceeded | ErrorCode::Throttling => Code::ResourceExhausted,
        ErrorCode::NotFound => Code::NotFound,
        ErrorCode::UnknownOperation => Code::Unimplemented,
    }
}

/// The error in a status. One without Keyfold's code comes from the transport, so `peer` was not
/// reached or did not finish.
pub fn from_status(status: &Status, peer: &str) -> KmsError {
    let Some(code_name) = header(status, CODE_HEADER) else {
        return transport_error(status, peer);
    };

    let code = ErrorCode::from_name(code_name).unwrap_or(ErrorCode::Internal);
    let wait_ms = header(status, RETRY_HEADER).and_then(|wait| wait.parse::<u64>().ok());
    KmsError {
        retry_after: wait_ms.map(Duration::from_millis),
        ..code.because(status.message())
    }
}

fn header<'a>(status: &'a Status, name: &str) -> Option<&'a str> {
    status.metadata().get(name)?.to_str().ok()
}

/// Names the innermost cause, or else the status's own message.
fn transport_error(status: &Status, peer: &str) -> KmsError {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    let cause = causes
        .last()
        .map_or_else(|| status.message().to_owned(), ToString::to_string);

    ErrorCode::DependencyTimeout.because(format!("cannot reach {peer}: {cause}"))
}

impl From<KmsError> for v1::Failure {
    fn from(error: KmsError) -> Self {
        Self {
            code: error.code.name().to_owned(),
            retry_after_ms: error.retry_after_ms(),
            message: error.message,
        }
    }
}

impl From<v1::Failure> for KmsError {
    fn from(failure: v1::Failure) -> Self {
        let code = ErrorCode::from_name(&failure.code).unwrap_or(ErrorCode::Internal);
        Self {
            retry_after: failure.retry_after_ms.map(Duration::from_millis),
            ..code.because(failure.message)
        }
    }
}
