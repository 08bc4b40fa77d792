//! What AWS KMS calls specs, usages and origins, and where it says that a key is.

use super::ids::{KeyId, VersionId};
use super::keyword::Keyword;
use super::metadata::{KeySpec, KeyUsage, Origin};
use crate::error::{ErrorCode, KmsError, quoted};

/// The specs that AWS spells differently. The others are spelled alike.
const SPECS: [(KeySpec, &str); 5] = [
    (KeySpec::Aes256, "SYMMETRIC_DEFAULT"),
    (KeySpec::P256, "ECC_NIST_P256"),
    (KeySpec::P384, "ECC_NIST_P384"),
    (KeySpec::P521, "ECC_NIST_P521"),
    (KeySpec::Ed25519, "ECC_NIST_EDWARDS25519"),
];

/// The default region of release 0.1.0. Programs have it in the ARNs of their aliases.
const FIRST_REGION: &str = "local";

pub fn spec_name(spec: KeySpec) -> String {
    let renamed = SPECS.iter().find(|(ours, _)| *ours == spec);
    renamed.map_or_else(|| spec.to_string(), |(_, name)| (*name).to_owned())
}

/// The spec that AWS calls `name`. Keyfold's own name is refused where AWS's differs.
pub fn spec_named(name: &str) -> Option<KeySpec> {
    let renamed = SPECS.iter().find(|(_, theirs)| *theirs == name);
    let alike = || KeySpec::from_keyword(name).filter(|&spec| spec_name(spec) == name);
    renamed.map(|(spec, _)| *spec).or_else(alike)
}

pub fn usage_name(usage: KeyUsage) -> String {
    match usage {
        KeyUsage::GenerateHmac => "GENERATE_VERIFY_MAC".to_owned(),
        other => other.to_string(),
    }
}

pub fn origin_name(origin: Origin) -> &'static str {
    match origin {
        Origin::External => "EXTERNAL",
        Origin::Kms | Origin::Hsm => "AWS_KMS",
    }
}

/// The `REGION:ACCOUNT` in the ARN of a key or an alias.
pub fn place_in(arn: &str) -> Option<&str> {
    let (place, _) = arn.strip_prefix("arn:aws:kms:")?.rsplit_once(':')?;
    Some(place)
}

/// Fails unless an ARN with this `place` can mean a key whose own ARN is `key_arn`. `home` is the
/// place that new keys get, and is empty if that is not known.
pub fn check_place(place: &str, key_arn: &str, home: &str) -> Result<(), KmsError> {
    let own = place_in(key_arn).unwrap_or_default();
    let is_in_first_region = |known: &str| {
        let account = known.split_once(':').map(|(_, account)| account);
        place
            .split_once(':')
            .is_some_and(|place| place.0 == FIRST_REGION && Some(place.1) == account)
    };

    if home.is_empty()
        || [own, home]
            .into_iter()
            .any(|known| place == known || is_in_first_region(known))
    {
        return Ok(());
    }
    Err(ErrorCode::NotFound.because(format!(
        "the ARN is of {}, and this key is in {own}; the chart's arn.region and arn.account say where keys are",
        quoted(place)
    )))
}

/// A version's `KeyMaterialId`, which is 64 hex digits.
pub fn material_id(key: KeyId, version: VersionId) -> String {
    hex::encode([&key.as_bytes()[..], version.as_bytes()].concat())
}
