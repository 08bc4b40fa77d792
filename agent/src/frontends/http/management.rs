//! The JSON of the routes that manage keys.

use keyfold_core::model::metadata::KeyMetadata;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_proto::json::{Base64, Base64Of};
use keyfold_proto::{Action, Managed};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::route::{Management, Target, blank_action};
use crate::transport::bodies::from_json;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EmptyBody {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScheduleBody {
    #[serde(alias = "windowDays")]
    window_days: Option<u32>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ParametersBody {
    wrapping_algorithm: String,
    wrapping_key_spec: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ImportBody {
    import_token: Base64,
    wrapped_material: Base64,
    expires_at: Option<String>,
    version: Option<u32>,
    created_at: Option<String>,
}

/// The action that a request asks for, from its path and its body.
pub fn parse(verb: Management, target: &Target<'_>, json: &[u8]) -> Result<Action, KmsError> {
    let key = target.key()?.map(|key| key.to_string()).unwrap_or_default();
    let mut action = blank_action(verb, key);

    match &mut action {
        Action::CreateKey(request) => (request.name, request.spec_json) = name_and_spec(json)?,
        Action::CreateGrant(request) => (request.name, request.spec_json) = name_and_spec(json)?,
        Action::RevokeGrant(request) => request.name = target.last_segment()?,
        Action::ScheduleKeyDeletion(request) => {
            request.window_days = from_json::<ScheduleBody>(json)?.window_days
        }
        Action::GetParametersForImport(request) => {
            let body: ParametersBody = from_json(json)?;
            request.wrapping_algorithm = body.wrapping_algorithm;
            request.wrapping_key_spec = body.wrapping_key_spec;
        }
        Action::ImportKeyMaterial(request) => {
            let body: ImportBody = from_json(json)?;
            request.import_token = body.import_token.0;
            request.wrapped_material = body.wrapped_material.0;
            request.expires_at = body.expires_at;
            request.version = body.version;
            request.created_at = body.created_at;
        }
        // The other actions take no fields, so any field is an error.
        _ => {
            from_json::<EmptyBody>(json)?;
        }
    }
    Ok(action)
}

/// Splits a body into its `name` and the JSON of all other fields, which are the spec.
fn name_and_spec(json: &[u8]) -> Result<(String, String), KmsError> {
    let mut fields: Map<String, Value> = from_json(json)?;
    match fields.remove("name").unwrap_or_else(|| "".into()) {
        Value::String(name) => Ok((name, Value::from(fields).to_string())),
        _ => Err(ErrorCode::Validation.because("name must be a string")),
    }
}

pub fn answer_body(answer: Managed) -> Result<Value, KmsError> {
    Ok(match answer {
        Managed::Metadata(key) => json!(KeyMetadata::try_from(key)?),
        Managed::Grant(grant) => json!(grant),
        Managed::Details(_) => {
            return Err(ErrorCode::Internal.because("the operator's answer is of another kind"));
        }
        Managed::ImportParameters(parameters) => json!({
            "public_key": Base64Of(&parameters.public_key),
            "import_token": Base64Of(&parameters.import_token),
            "expires_at": parameters.expires_at,
        }),
    })
}
