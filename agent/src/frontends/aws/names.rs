//! AWS's names for keys, aliases, specs and principals.

use jiff::Timestamp;
use keyfold_core::access::aws::is_principal_arn;
use keyfold_core::error::quoted;
use keyfold_core::model::aws_names;
pub use keyfold_core::model::aws_names::{spec_name, usage_name};
use keyfold_core::model::names::{MAX_ALIAS_BYTES, account_in_arn, is_alias, role_in_arn};
use keyfold_core::model::specs::{Algorithm, KeySpec, KeyUsage};
use keyfold_core::{ErrorCode, KeyRef, KmsError, Principal};

use super::{invalid, required};

/// The spec that AWS calls `name`.
pub fn spec_named(field: &str, name: &str) -> Result<KeySpec, KmsError> {
    aws_names::spec_named(name).ok_or_else(|| match name {
        "SM2" => ErrorCode::UnsupportedOperation.because("Keyfold has no SM2 keys"),
        _ => invalid(format!("{field} {} is unknown", quoted(name))),
    })
}

/// The usage that AWS calls `name`.
pub fn usage_named(name: &str) -> Result<KeyUsage, KmsError> {
    let usage = KeyUsage::ALL
        .into_iter()
        .find(|&usage| usage_name(usage) == name);
    usage.ok_or_else(|| invalid(format!("KeyUsage {} is unknown", quoted(name))))
}

/// The field that lists a key's algorithms.
pub fn algorithms_field(usage: KeyUsage) -> &'static str {
    match usage {
        KeyUsage::EncryptDecrypt => "EncryptionAlgorithms",
        KeyUsage::SignVerify => "SigningAlgorithms",
        KeyUsage::GenerateHmac => "MacAlgorithms",
        KeyUsage::KeyAgreement => "KeyAgreementAlgorithms",
        KeyUsage::EncapsulateDecapsulate => "EncapsulationAlgorithms",
    }
}

/// A key's algorithms in AWS's order. Some clients take the first, and expect PKCS #1 before PSS.
pub fn in_aws_order(algorithms: &[Algorithm]) -> Vec<Algorithm> {
    use Algorithm::{OaepSha1, Pkcs1Sha256, Pkcs1Sha384, Pkcs1Sha512};

    let mut ordered = algorithms.to_vec();
    ordered.sort_by_key(|algorithm| {
        !matches!(
            algorithm,
            OaepSha1 | Pkcs1Sha256 | Pkcs1Sha384 | Pkcs1Sha512
        )
    });
    ordered
}

/// Parses a required field that refers to a key. Text that cannot name one is "not found".
pub fn key_or_alias(field: &str, text: Option<&str>) -> Result<KeyRef, KmsError> {
    let text = required(field, text.filter(|text| !text.is_empty()))?;
    text.parse()
        .map_err(|error: KmsError| ErrorCode::NotFound.because(error.message))
}

/// As [`key_or_alias`], for the operations that take no alias.
pub fn key_only(field: &str, text: Option<&str>) -> Result<String, KmsError> {
    match key_or_alias(field, text)? {
        KeyRef::Alias { .. } => Err(ErrorCode::InvalidArn.because(format!(
            "{field} must be a key's id or ARN here, not an alias"
        ))),
        key => Ok(key.to_string()),
    }
}

/// Checks an `AliasName`, and returns it without its prefix `alias/`.
pub fn alias(text: Option<&str>) -> Result<String, KmsError> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b":/_-".contains(&byte);
    let bare = required("AliasName", text)?.strip_prefix("alias/");
    let bare = bare
        .filter(|bare| (1..=MAX_ALIAS_BYTES).contains(&bare.len()) && bare.bytes().all(is_allowed))
        .ok_or_else(|| invalid("AliasName is alias/ and up to 250 letters, digits, /, _ or -"))?;

    if !is_alias(bare) || bare.starts_with("aws/") || bare.starts_with("alias/") {
        let problem = "AliasName has no colon, and does not begin with alias/aws/ or alias/alias/";
        return Err(ErrorCode::InvalidAliasName.because(problem));
    }
    Ok(bare.to_owned())
}

/// The part of an ARN before its resource, with the colon.
pub fn arn_prefix(key_arn: &str) -> &str {
    key_arn.rfind(':').map_or("", |colon| &key_arn[..=colon])
}

/// Checks the ARN of a principal, and returns the service account that it spells out, if it does.
/// Only the operator knows what any other stands for.
pub fn principal(field: &str, arn: &str) -> Result<Option<Principal>, KmsError> {
    if !is_principal_arn(arn) {
        let problem = format!("{field} {} is not the ARN of one role or user", quoted(arn));
        return Err(ErrorCode::InvalidArn.because(problem));
    }

    let role = role_in_arn(arn, account_in_arn(arn));
    Ok(role.and_then(|(namespace, name)| format!("{namespace}:{name}").parse().ok()))
}

/// A time as AWS writes it: seconds since the epoch, with a fraction.
pub fn seconds(time: Timestamp) -> f64 {
    time.as_millisecond() as f64 / 1000.0
}

/// As [`seconds`], for a time that the operator sent as text.
pub fn seconds_of(text: &str) -> Option<f64> {
    text.parse().ok().map(seconds)
}
