//! Grants as `KeyGrant` specs, and back.

use keyfold_core::crypto::primitives::sha256;
use keyfold_core::error::quoted;
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::names::{account_in_arn, is_object_name, role_arn};
use keyfold_core::{Context, ErrorCode, KmsError, Operation, RequestId};
use keyfold_proto::json::{from_base64, to_base64};
use keyfold_proto::v1;
use serde::Deserialize;
use serde_json::{Value, json};

use super::descriptions::without_nulls;
use super::input::{Constraints, Input};
use super::names::{key_only, principal, seconds_of};
use super::{invalid, required};

const MAX_PAIRS: usize = 8;
const MAX_VALUE_CHARACTERS: usize = 384;

/// How many bytes of a hash make up the name of a named grant.
const NAME_HASH_BYTES: usize = 20;

impl Constraints {
    /// The `context` of a `KeyGrant`'s spec, which is null if there is no constraint.
    fn limit(&self) -> Result<Value, KmsError> {
        // Terraform sends both kinds, and leaves the one that it does not use empty.
        let (subset, equals) = match (
            &self.encryption_context_subset,
            &self.encryption_context_equals,
        ) {
            (subset @ Some(_), Some(unused)) if unused.pairs().is_empty() => (
                &subset.clone().filter(|subset| !subset.pairs().is_empty()),
                &None,
            ),
            (Some(unused), equals @ Some(_)) if unused.pairs().is_empty() => (&None, equals),
            both => both,
        };
        let fits = |context: &Context| {
            context.pairs().len() <= MAX_PAIRS
                && context
                    .pairs()
                    .values()
                    .all(|value| value.chars().count() <= MAX_VALUE_CHARACTERS)
        };

        match (subset, equals) {
            _ if self.source_arn.is_some() => {
                Err(invalid("Keyfold cannot enforce the constraint SourceArn"))
            }
            (None, None) => Ok(Value::Null),
            (Some(_), Some(_)) => Err(invalid(
                "give either EncryptionContextSubset or EncryptionContextEquals",
            )),
            _ if subset.iter().chain(equals).all(fits) => {
                Ok(json!({"subset": subset, "equals": equals, "ignoreNameCase": true}))
            }
            _ => Err(invalid(format!(
                "a constraint has up to {MAX_PAIRS} pairs, \
                 with values of up to {MAX_VALUE_CHARACTERS} characters"
            ))),
        }
    }
}

/// Whether a grant can have this operation in the AWS protocol.
fn is_grant_operation(operation: Operation) -> bool {
    (operation.uses_material() && operation != Operation::DeriveKey)
        || matches!(operation, Operation::DescribeKey | Operation::RetireGrant)
}

fn grant_operation(name: &str) -> Result<Operation, KmsError> {
    Operation::from_keyword(name)
        .filter(|&operation| is_grant_operation(operation))
        .ok_or_else(|| {
            invalid(format!(
                "a grant cannot allow {}; making grants needs Kubernetes RBAC",
                quoted(name)
            ))
        })
}

/// A principal as a `KeyGrant`'s spec names it, or else its ARN for the operator to replace.
fn service_account(field: &str, arn: Option<&str>) -> Result<Option<Value>, KmsError> {
    let Some(arn) = arn else {
        return Ok(None);
    };

    Ok(Some(match principal(field, arn)? {
        Some(role) => json!({"namespace": role.namespace, "serviceAccount": role.service_account}),
        None => json!({"arn": arn}),
    }))
}

/// The operator's request for a `CreateGrant`.
pub fn creation(input: &Input) -> Result<v1::CreateGrantRequest, KmsError> {
    let grantee = service_account("GranteePrincipal", input.grantee_principal.as_deref())?;
    let grantee = required("GranteePrincipal", grantee)?;
    let retiring = service_account("RetiringPrincipal", input.retiring_principal.as_deref())?;
    let names = input.operations.iter().flatten();
    let operations = names
        .map(|name| grant_operation(name))
        .collect::<Result<Vec<_>, _>>()?;
    let context = input
        .constraints
        .as_ref()
        .map(Constraints::limit)
        .transpose()?;

    let spec = json!({
        "grantee": grantee,
        "retiringPrincipal": retiring,
        "operations": operations,
        "context": context,
        "description": input.name,
    });
    let spec_json = without_nulls(spec).to_string();
    let key = key_only("KeyId", input.key_id.as_deref())?;

    // Asking again for a named grant gives the same one, because its name is a hash of the request.
    let name = if input.name.is_some() {
        let hash = sha256(format!("{key} {spec_json}").as_bytes());
        format!("grant-{}", hex::encode(&hash[..NAME_HASH_BYTES]))
    } else {
        String::new()
    };

    Ok(v1::CreateGrantRequest {
        key,
        name,
        spec_json,
    })
}

/// A `GrantToken`. It only names the grant, which is in force by the time that anyone has the
/// token.
pub fn token(key: &str, grant: &str, id: RequestId) -> String {
    to_base64(format!("{key} {grant} {id}").as_bytes())
}

/// The grant that a request names, by its `GrantToken` or else by `KeyId` and `GrantId`.
pub fn named(input: &Input) -> Result<v1::RevokeGrantRequest, KmsError> {
    let Some(token) = &input.grant_token else {
        let key = key_only("KeyId", input.key_id.as_deref())?;
        let name = required("GrantId", input.grant_id.clone())?;
        if !is_object_name(&name) {
            let problem = format!("there is no grant {}", quoted(&name));
            return Err(ErrorCode::NotFound.because(problem));
        }
        return Ok(v1::RevokeGrantRequest { key, name });
    };

    let text = from_base64(token)
        .ok()
        .and_then(|bytes| String::from_utf8(bytes).ok())
        .unwrap_or_default();
    match Vec::from_iter(text.split(' '))[..] {
        [key, name, _] => Ok(v1::RevokeGrantRequest {
            key: key.to_owned(),
            name: name.to_owned(),
        }),
        _ => {
            Err(ErrorCode::InvalidGrantToken.because("GrantToken is not one that CreateGrant gave"))
        }
    }
}

/// A grant as `ListGrants` shows it, with the text that it sorts by.
pub fn describe(grant: v1::GrantDetails) -> (String, Value) {
    let spec = serde_json::from_str::<Value>(&grant.spec_json).unwrap_or_default();
    let account = account_in_arn(&grant.key_arn);

    let role = |principal: &Value| {
        let namespace = principal["namespace"].as_str()?;
        let name = principal["serviceAccount"].as_str()?;
        Some(role_arn(account, namespace, name))
    };
    let constraints = |limit: &Value| {
        json!({
            "EncryptionContextSubset": limit["subset"],
            "EncryptionContextEquals": limit["equals"],
        })
    };

    let mut operations = Vec::<Operation>::deserialize(&spec["operations"]).unwrap_or_default();
    operations.retain(|&operation| is_grant_operation(operation));

    let described = json!({
        "KeyId": grant.key_arn,
        "GrantId": grant.name,
        "Name": spec["description"],
        "CreationDate": seconds_of(&grant.created_at),
        "GranteePrincipal": grant.grantee_arn.or_else(|| role(&spec["grantee"])),
        "RetiringPrincipal": grant.retiring_arn.or_else(|| role(&spec["retiringPrincipal"])),
        "IssuingAccount": format!("arn:aws:iam::{account}:root"),
        "Operations": operations,
        "Constraints": spec.get("context").map(constraints),
    });
    (format!("{}:{}", grant.namespace, grant.name), described)
}
