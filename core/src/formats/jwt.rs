//! JSON Web Tokens in the compact form of RFC 7515, and the key sets that verify them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::crypto::pairs::PublicKey;
use crate::error::{ErrorCode, KmsError, quoted};
use crate::model::ids::VersionId;
use crate::model::specs::{Algorithm, Family, KeySpec, either_of};

pub const MAX_CLAIMS_BYTES: usize = 16 * 1024;
pub const MAX_TYPE_BYTES: usize = 64;

const ALGORITHMS: [(&str, Algorithm); 10] = [
    ("ES256", Algorithm::EcdsaSha256),
    ("ES384", Algorithm::EcdsaSha384),
    ("ES512", Algorithm::EcdsaSha512),
    ("RS256", Algorithm::Pkcs1Sha256),
    ("RS384", Algorithm::Pkcs1Sha384),
    ("RS512", Algorithm::Pkcs1Sha512),
    ("PS256", Algorithm::PssSha256),
    ("PS384", Algorithm::PssSha384),
    ("PS512", Algorithm::PssSha512),
    ("EdDSA", Algorithm::Ed25519),
];

pub fn algorithm_named(name: &str) -> Result<Algorithm, KmsError> {
    let found = ALGORITHMS.iter().find(|(known, _)| *known == name);
    found.map(|(_, algorithm)| *algorithm).ok_or_else(|| {
        let known = either_of(ALGORITHMS.map(|(known, _)| known));
        ErrorCode::Validation.because(format!("algorithm {} is not {known}", quoted(name)))
    })
}

pub fn name_of(algorithm: Algorithm) -> Option<&'static str> {
    ALGORITHMS
        .iter()
        .find(|(_, known)| *known == algorithm)
        .map(|(name, _)| *name)
}

/// Whether verifiers know signatures of such a key.
pub fn signs_tokens(spec: KeySpec) -> bool {
    matches!(
        spec.family(),
        Family::Rsa | Family::EllipticCurve | Family::Edwards
    ) && spec != KeySpec::P256K1
}

/// The header and the claims, as they are signed.
pub fn signing_input(
    algorithm: Algorithm,
    version: VersionId,
    kind: Option<&str>,
    claims: &str,
) -> String {
    let header = json!({"alg": name_of(algorithm), "kid": version, "typ": kind.unwrap_or("JWT")});
    [header.to_string().as_str(), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part))
        .join(".")
}

pub fn token(signing_input: String, signature: &[u8]) -> String {
    format!("{signing_input}.{}", URL_SAFE_NO_PAD.encode(signature))
}

/// One member of a key set. An RSA key names no algorithm, since it signs with several.
pub fn member(key: &PublicKey, version: VersionId, algorithm: Algorithm) -> Value {
    let mut jwk = key.to_jwk();
    jwk["kid"] = json!(version);
    jwk["use"] = "sig".into();
    if key.spec.family() != Family::Rsa {
        jwk["alg"] = json!(name_of(algorithm));
    }
    jwk
}
