//! The requests that manage keys. The agent only passes them on, so their messages are their one
//! typed form.

use keyfold_core::model::keyword::Keyword;
use keyfold_core::{KmsError, Operation};

pub use crate::v1::manage_request::Action;
pub use crate::v1::manage_response::Answer as Managed;
use crate::{malformed, v1};

/// The text of an inquiry that describes a key, and lists its versions.
pub const LIST_VERSIONS: &str = "ListVersions";

/// A management action, and whether it goes by Keyfold's own rules or by those of AWS KMS.
pub enum ManageCall {
    Plain(v1::ManageRequest),
    AsAws(v1::AwsRequest),
}

impl From<Action> for ManageCall {
    fn from(action: Action) -> Self {
        Self::Plain(v1::ManageRequest {
            action: Some(action),
        })
    }
}

impl ManageCall {
    /// The action, or `None` if the request has none that this release knows.
    pub fn action(&self) -> Option<&Action> {
        match self {
            Self::Plain(request) => request.action.as_ref(),
            Self::AsAws(aws) => aws.request.as_ref()?.action.as_ref(),
        }
    }
}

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
            Self::UpdateKeyDescription(_) => "UpdateKeyDescription",
            Self::PutKeyPolicy(_) => "PutKeyPolicy",
            Self::TagResource(_) => "TagResource",
            Self::UntagResource(_) => "UntagResource",
            Self::CreateAlias(_) => "CreateAlias",
            Self::UpdateAlias(_) => "UpdateAlias",
            Self::DeleteAlias(_) => "DeleteAlias",
            Self::EnableKeyRotation(_) => "EnableKeyRotation",
            Self::DisableKeyRotation(_) => "DisableKeyRotation",
            Self::SetMinDecryptVersion(_) => "SetMinDecryptVersion",
            Self::RetireGrant(_) => "RetireGrant",
            Self::ListRetirableGrants(_) => "ListRetirableGrants",
            Self::Inquire(request) => inquiry(request).name(),
        }
    }

    /// The key as the caller named it, and what a Deny in that key's policy would list.
    pub fn subject(&self) -> (&str, Option<Operation>) {
        match self {
            Self::CreateKey(request) => (&request.name, None),
            Self::RotateKey(request) => (&request.key, Some(Operation::RotateKeyOnDemand)),
            Self::EnableKey(request) => (&request.key, Some(Operation::EnableKey)),
            Self::DisableKey(request) => (&request.key, Some(Operation::DisableKey)),
            Self::ScheduleKeyDeletion(request) => {
                (&request.key, Some(Operation::ScheduleKeyDeletion))
            }
            Self::CancelKeyDeletion(request) => (&request.key, Some(Operation::CancelKeyDeletion)),
            Self::CreateGrant(request) => (&request.key, Some(Operation::CreateGrant)),
            Self::RevokeGrant(request) => (&request.key, Some(Operation::RevokeGrant)),
            Self::GetParametersForImport(request) => {
                (&request.key, Some(Operation::GetParametersForImport))
            }
            Self::ImportKeyMaterial(request) => (&request.key, Some(Operation::ImportKeyMaterial)),
            Self::DeleteImportedKeyMaterial(request) => {
                (&request.key, Some(Operation::DeleteImportedKeyMaterial))
            }
            Self::UpdateKeyDescription(request) => {
                (&request.key, Some(Operation::UpdateKeyDescription))
            }
            Self::PutKeyPolicy(request) => (&request.key, Some(Operation::PutKeyPolicy)),
            Self::TagResource(request) => (&request.key, Some(Operation::TagResource)),
            Self::UntagResource(request) => (&request.key, Some(Operation::UntagResource)),
            Self::CreateAlias(request) => (&request.key, Some(Operation::CreateAlias)),
            Self::UpdateAlias(request) => (&request.key, Some(Operation::UpdateAlias)),
            Self::DeleteAlias(request) => (&request.key, Some(Operation::DeleteAlias)),
            Self::EnableKeyRotation(request) => (&request.key, Some(Operation::EnableKeyRotation)),
            Self::DisableKeyRotation(request) => {
                (&request.key, Some(Operation::DisableKeyRotation))
            }
            // It disables versions.
            Self::SetMinDecryptVersion(request) => (&request.key, Some(Operation::DisableKey)),
            Self::RetireGrant(request) => (&request.key, Some(Operation::RetireGrant)),
            Self::Inquire(request) => (&request.key, Some(inquiry(request))),
            Self::ListRetirableGrants(_) => ("", None),
        }
    }
}

/// The operation that an inquiry names. One that is unknown, cannot be granted or uses the key's
/// material counts as `DescribeKey`.
fn inquiry(request: &v1::TextRequest) -> Operation {
    Operation::from_keyword(&request.text)
        .filter(|named| named.is_grantable() && !named.uses_material())
        .unwrap_or(Operation::DescribeKey)
}

/// Implements `TryFrom<Managed>` for the message of each kind of answer.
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

answers!(
    Metadata(KeyMetadata),
    Grant(Grant),
    ImportParameters(ImportParameters),
    Details(Details)
);
