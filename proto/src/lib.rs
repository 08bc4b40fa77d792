//! Keyfold's wire formats: the gRPC messages and their JSON, and their translation to and from
//! `keyfold_core`'s checked types.
//!
//! Start at [`v1`], which is generated from the `.proto` files of the sidecar's socket and of the
//! operator's key service. [`Verb`] lists the operations that take one message and give one, and
//! [`Action`] lists the calls that manage keys. [`to_status`] and [`from_status`] carry errors.

mod answers;
mod batch;
mod change;
mod codec;
pub mod export;
pub mod json;
mod lease;
mod management;
mod metadata;
mod operations;
mod status;
mod stream;
mod verbs;

use std::fmt;
use std::str::FromStr;

use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::transit::Transit;
use keyfold_core::{ErrorCode, KmsError};

pub use answers::random_bytes;
pub use batch::{
    BatchRequest, MAX_BATCH_BYTES, MAX_BATCH_ITEMS, MAX_OPERATION_BYTES, check_batch_size,
    check_item_size,
};
pub use change::grant_change;
pub use management::{Action, LIST_VERSIONS, ManageCall, Managed};
pub use metadata::{KeyPage, PageRequest};
pub use operations::optional_key;
pub use status::{REQUEST_ID_HEADER, from_status, to_status};
pub use stream::BoundedStreamRequest;
pub use verbs::{Answer, Operation, Verb};

/// The audience of the service account token that a sidecar shows to the operator.
pub const TOKEN_AUDIENCE: &str = "keyfold";
/// The header in which a sidecar names its release, when it asks for pushes.
pub const RELEASE_HEADER: &str = "keyfold-release";

/// Where a pod finds its sidecar.
pub const POD_SOCKET: &str = "/run/keyfold/agent.sock";
/// The descriptors of the socket's gRPC service, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/kms.descriptors"));
/// The OpenAPI document of the socket's HTTP routes. `make generate` writes it.
pub const OPENAPI: &str = include_str!("../openapi.json");

/// The messages and services of the sidecar's socket, and of the operator's key service.
pub mod v1 {
    tonic::include_proto!("keyfold.v1");
}

/// Kubernetes' KMS v2 protocol.
pub mod kubernetes {
    tonic::include_proto!("v2");
}

/// Gives messages that hold secrets a `Debug` which shows no field. build.rs writes the call.
macro_rules! opaque_debug {
    ($($module:ident::$message:ident),*) => {$(
        impl fmt::Debug for $module::$message {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.debug_struct(stringify!($message)).finish_non_exhaustive()
            }
        }
    )*};
}

include!(concat!(env!("OUT_DIR"), "/opaque_debug.rs"));

/// The error for a field of a server's answer that this release cannot read.
fn malformed(field: &str) -> KmsError {
    ErrorCode::Internal.because(format!(
        "the answer has an unreadable {field}; is the server a newer release?"
    ))
}

fn parsed<T: FromStr>(text: &str, field: &str) -> Result<T, KmsError> {
    text.parse().map_err(|_| malformed(field))
}

fn keyword<T: Keyword>(text: &str, field: &str) -> Result<T, KmsError> {
    T::from_keyword(text).ok_or_else(|| malformed(field))
}

/// As [`keyword`], for a field that an older server leaves out because it could only have had its
/// default.
fn keyword_or_default<T: Keyword + Default>(text: &str, field: &str) -> Result<T, KmsError> {
    if text.is_empty() {
        Ok(T::default())
    } else {
        keyword(text, field)
    }
}

pub fn transit_json(transit: Transit) -> String {
    serde_json::json!(transit).to_string()
}

pub fn transit_in(json: Option<String>) -> Result<Option<Transit>, KmsError> {
    let transit = json.map(|json| serde_json::from_str(&json));
    transit.transpose().map_err(|_| malformed("transit"))
}
