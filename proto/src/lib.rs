//! The gRPC messages, and their translation to and from `keyfold_core`'s checked types.

mod lease;
mod management;
mod metadata;
mod operations;
mod status;

use std::fmt;
use std::str::FromStr;

use keyfold_core::metadata::Keyword;
use keyfold_core::{ErrorCode, KmsError};

pub use management::{Action, Managed};
pub use metadata::{KeyPage, PageRequest};
pub use operations::optional_key;
pub use status::{REQUEST_ID_HEADER, from_status, to_status};

/// The audience of the service account token that a sidecar shows to the operator.
pub const TOKEN_AUDIENCE: &str = "keyfold";

pub mod v1 {
    tonic::include_proto!("keyfold.v1");
}

macro_rules! opaque_debug {
    ($($message:ident),*) => {$(
        impl fmt::Debug for v1::$message {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.debug_struct(stringify!($message)).finish_non_exhaustive()
            }
        }
    )*};
}

opaque_debug!(EncryptRequest, PlaintextResponse, DataKeyResponse, StreamRequest, StreamResponse, ExecuteResponse);

fn malformed(field: &str) -> KmsError {
    ErrorCode::Internal.because(format!("the answer has an unreadable {field}; is the server a newer release?"))
}

fn parsed<T: FromStr>(text: &str, field: &str) -> Result<T, KmsError> {
    text.parse().map_err(|_| malformed(field))
}

fn keyword<T: Keyword>(text: &str, field: &str) -> Result<T, KmsError> {
    T::from_keyword(text).ok_or_else(|| malformed(field))
}
