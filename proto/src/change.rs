//! What a management call changes, as its audit line says it.

use serde_json::{Map, Value, json};

use crate::{Action, v1};

impl Action {
    /// The `change` of the call's audit line, which never holds material or a token. It is `None`
    /// if the operation's name says it all.
    pub fn change(&self) -> Option<Value> {
        Some(match self {
            Self::CreateKey(request) => json!({"spec": fields(&request.spec_json)}),
            Self::CreateGrant(request) => grant_change(&request.name, fields(&request.spec_json)),
            Self::RevokeGrant(request) | Self::RetireGrant(request) => {
                json!({"grant": request.name})
            }
            Self::ScheduleKeyDeletion(request) => json!({"window_days": request.window_days}),
            Self::ImportKeyMaterial(request) => match request.version {
                Some(version) => json!({"version": version}),
                None => json!({"expires_at": request.expires_at}),
            },
            Self::SetMinDecryptVersion(request) => json!({"min_decrypt_version": request.version}),
            Self::UpdateKeyDescription(request) => json!({"description": request.text}),
            Self::PutKeyPolicy(request) => json!({"policy": request.text}),
            Self::TagResource(request) => json!({"tags": request.tags}),
            Self::UntagResource(request) => {
                json!({"removed_tags": Vec::from_iter(request.tags.keys())})
            }
            Self::CreateAlias(request) | Self::UpdateAlias(request) => {
                json!({"alias": request.text})
            }
            Self::DeleteAlias(v1::KeyRequest { key }) => {
                json!({"alias": key.rsplit_once("alias/")?.1})
            }
            Self::EnableKeyRotation(request) => json!({"period_days": request.period_days}),
            Self::RotateKey(_)
            | Self::EnableKey(_)
            | Self::DisableKey(_)
            | Self::CancelKeyDeletion(_)
            | Self::GetParametersForImport(_)
            | Self::DeleteImportedKeyMaterial(_)
            | Self::DisableKeyRotation(_)
            | Self::Inquire(_)
            | Self::ListRetirableGrants(_) => return None,
        })
    }
}

/// The grant's name beside the fields of its spec: the grantee, the operations and any limits.
pub fn grant_change(name: &str, mut spec: Map<String, Value>) -> Value {
    spec.remove("key");
    spec.insert("grant".to_owned(), name.into());
    spec.into()
}

/// The fields of a spec. One that is not JSON has none: the call is refused, and the line's result
/// says so.
fn fields(json: &str) -> Map<String, Value> {
    serde_json::from_str(json).unwrap_or_default()
}
