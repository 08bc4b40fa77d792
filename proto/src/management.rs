//! The requests that manage keys. The agent only passes them on, so their messages are their one typed form.

use keyfold_core::{KmsError, Operation};

pub use crate::v1::manage_request::Action;
pub use crate::v1::manage_response::Answer as Managed;
use crate::{malformed, v1};

impl Action {
    /// The name in audit lines and metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::CreateKey(_) => "CreateKey",
            Self::RotateKey(_) => "RotateKeyOnDemand",
            Self::EnableKey(_) => "EnableKey",
            Self::DisableKey(_) => "DisableKey",
            Self::ScheduleKeyDeletion(_) => "ScheduleKeyDeletion",
            Self::CancelKeyDeletion(_) => "CancelKeyDeletion",
            Self::CreateGrant(_) => "CreateGrant",
            Self::RevokeGrant(_) => "RevokeGrant",
            Self::GetParametersForImport(_) => "GetParametersForImport",
            Self::ImportKeyMaterial(_) => "ImportKeyMaterial",
            Self::DeleteImportedKeyMaterial(_) => "DeleteImportedKeyMaterial",
        }
    }

    /// The key as the caller named it, and what a Deny in that key's policy would list.
    pub fn subject(&self) -> (&str, Option<Operation>) {
        match self {
            Self::CreateKey(request) => (&request.name, None),
            Self::RotateKey(request) => (&request.key, Some(Operation::RotateKeyOnDemand)),
            Self::EnableKey(request) => (&request.key, Some(Operation::EnableKey)),
            Self::DisableKey(request) => (&request.key, Some(Operation::DisableKey)),
            Self::ScheduleKeyDeletion(request) => (&request.key, Some(Operation::ScheduleKeyDeletion)),
            Self::CancelKeyDeletion(request) => (&request.key, Some(Operation::CancelKeyDeletion)),
            Self::CreateGrant(request) => (&request.key, Some(Operation::CreateGrant)),
            Self::RevokeGrant(request) => (&request.key, Some(Operation::RevokeGrant)),
            Self::GetParametersForImport(request) => (&request.key, Some(Operation::ImportKeyMaterial)),
            Self::ImportKeyMaterial(request) => (&request.key, Some(Operation::ImportKeyMaterial)),
            Self::DeleteImportedKeyMaterial(request) => (&request.key, Some(Operation::DeleteImportedKeyMaterial)),
        }
    }
}

macro_rules! answers {
    ($($variant:ident($message:ident)),*) => {$(
        impl TryFrom<Managed> for v1::$message {
            type Error = KmsError;

            fn try_from(answer: Managed) -> Result<Self, KmsError> {
                match answer {
                    Managed::$variant(message) => Ok(message),
                    _ => Err(malformed("kind")),
                }
            }
        }
    )*};
}

answers!(Metadata(KeyMetadata), Grant(Grant), ImportParameters(ImportParameters));
