//! The encodings of keys and signatures: DER, PEM and JWK.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pkcs8::der::asn1::{AnyRef, BitStringRef, OctetStringRef, UintRef};
use pkcs8::der::{Decode, Encode};
use pkcs8::{AlgorithmIdentifierRef, ObjectIdentifier, PrivateKeyInfoRef, SubjectPublicKeyInfoRef};
use serde_json::{Value, json};

use crate::model::specs::{Curve, Family, KeySpec, MlDsaSet, MlKemSet, Parameters};
use crate::secret::SecretBytes;

const fn oid(text: &str) -> ObjectIdentifier {
    ObjectIdentifier::new_unwrap(text)
}

const RSA: ObjectIdentifier = oid("1.2.840.113549.1.1.1");
const ELLIPTIC_CURVE: ObjectIdentifier = oid("1.2.840.10045.2.1");
/// The DER tag `[0]`, which marks the seed form of a post-quantum private key.
const SEED_TAG: u8 = 0x80;

/// The identifier of a curve or a parameter set, and its name in a JWK.
struct Names {
    oid: ObjectIdentifier,
    jwk: &'static str,
}

impl Names {
    const fn new(identifier: &str, jwk: &'static str) -> Self {
        Self {
            oid: oid(identifier),
            jwk,
        }
    }
}

fn names(spec: KeySpec) -> Option<&'static Names> {
    Some(match spec.parameters() {
        Parameters::EllipticCurve(Curve::P256) => {
            &const { Names::new("1.2.840.10045.3.1.7", "P-256") }
        }
        Parameters::EllipticCurve(Curve::P384) => &const { Names::new("1.3.132.0.34", "P-384") },
        Parameters::EllipticCurve(Curve::P521) => &const { Names::new("1.3.132.0.35", "P-521") },
        Parameters::EllipticCurve(Curve::Secp256k1) => {
            &const { Names::new("1.3.132.0.10", "secp256k1") }
        }
        Parameters::Edwards => &const { Names::new("1.3.101.112", "Ed25519") },
        Parameters::MlDsa(MlDsaSet::MlDsa44) => {
            &const { Names::new("2.16.840.1.101.3.4.3.17", "ML-DSA-44") }
        }
        Parameters::MlDsa(MlDsaSet::MlDsa65) => {
            &const { Names::new("2.16.840.1.101.3.4.3.18", "ML-DSA-65") }
        }
        Parameters::MlDsa(MlDsaSet::MlDsa87) => {
            &const { Names::new("2.16.840.1.101.3.4.3.19", "ML-DSA-87") }
        }
        Parameters::MlKem(MlKemSet::MlKem512) => {
            &const { Names::new("2.16.840.1.101.3.4.4.1", "ML-KEM-512") }
        }
        Parameters::MlKem(MlKemSet::MlKem768) => {
            &const { Names::new("2.16.840.1.101.3.4.4.2", "ML-KEM-768") }
        }
        Parameters::MlKem(MlKemSet::MlKem1024) => {
            &const { Names::new("2.16.840.1.101.3.4.4.3", "ML-KEM-1024") }
        }
        Parameters::Aes | Parameters::Hmac(_) | Parameters::Rsa(_) => return None,
    })
}

fn identifier(spec: KeySpec) -> Option<AlgorithmIdentifierRef<'static>> {
    let (oid, parameters) = match spec.family() {
        Family::Rsa => (RSA, Some(AnyRef::NULL)),
        Family::EllipticCurve => (ELLIPTIC_CURVE, Some(AnyRef::from(&names(spec)?.oid))),
        Family::Edwards | Family::MlDsa | Family::MlKem => (names(spec)?.oid, None),
        Family::Aes | Family::Hmac => return None,
    };
    Some(AlgorithmIdentifierRef { oid, parameters })
}

/// The DER of a curve's identifier, as PKCS#11 takes it.
pub fn curve_parameters(spec: KeySpec) -> Vec<u8> {
    names(spec)
        .and_then(|names| names.oid.to_der().ok())
        .unwrap_or_default()
}

/// Puts a bare public key in a SubjectPublicKeyInfo.
pub(super) fn public_key_info(spec: KeySpec, bare: &[u8]) -> Option<Vec<u8>> {
    let subject_public_key = BitStringRef::from_bytes(bare).ok()?;
    let info = SubjectPublicKeyInfoRef {
        algorithm: identifier(spec)?,
        subject_public_key,
    };
    info.to_der().ok()
}

/// The key inside a SubjectPublicKeyInfo, if that names this spec's algorithm.
pub(super) fn bare_public_key(spec: KeySpec, der: &[u8]) -> Option<&[u8]> {
    let info = SubjectPublicKeyInfoRef::from_der(der).ok()?;
    info.subject_public_key
        .as_bytes()
        .filter(|_| Some(info.algorithm) == identifier(spec))
}

/// A SEQUENCE of two INTEGERs, as an RSA public key and an ECDSA signature both are.
pub(super) fn two_integers(first: &[u8], second: &[u8]) -> Option<Vec<u8>> {
    [UintRef::new(first).ok()?, UintRef::new(second).ok()?]
        .to_der()
        .ok()
}

/// The DER of an ECDSA signature, from r and s of equal length, as PKCS#11 gives them.
pub fn ecdsa_signature_der(fixed: &[u8]) -> Option<Vec<u8>> {
    let (r, s) = fixed.split_at(fixed.len() / 2);
    two_integers(r, s)
}

/// The r and s in the DER of an ECDSA signature, each in `bytes` bytes.
pub fn ecdsa_signature_fixed(der: &[u8], bytes: usize) -> Option<Vec<u8>> {
    let mut fixed = Vec::new();
    for number in <[UintRef<'_>; 2]>::try_from(Vec::<UintRef<'_>>::from_der(der).ok()?).ok()? {
        let number = number.as_bytes();
        fixed.resize(fixed.len() + bytes.checked_sub(number.len())?, 0);
        fixed.extend_from_slice(number);
    }
    Some(fixed)
}

pub(super) fn seed_as_pkcs8(spec: KeySpec, seed: &[u8]) -> Option<SecretBytes> {
    let choice = SecretBytes::from([&[SEED_TAG, seed.len() as u8], seed].concat());
    let info = PrivateKeyInfoRef::new(
        identifier(spec)?,
        OctetStringRef::new(choice.expose()).ok()?,
    );
    Some(info.to_der().ok()?.into())
}

/// The seed in a post-quantum private key, which holds it alone or before the expanded key.
pub(super) fn seed_of(spec: KeySpec, pkcs8: &[u8]) -> Option<&[u8]> {
    let info = PrivateKeyInfoRef::from_der(pkcs8)
        .ok()
        .filter(|info| Some(info.algorithm) == identifier(spec))?;

    let seed = match info.private_key.as_bytes() {
        [SEED_TAG, length, seed @ ..] if usize::from(*length) == seed.len() => seed,
        both => Vec::<&OctetStringRef>::from_der(both)
            .ok()?
            .first()?
            .as_bytes(),
    };

    (seed.len() == spec.bytes()).then_some(seed)
}

pub(super) fn jwk(spec: KeySpec, bare: &[u8]) -> Option<Value> {
    let text = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);

    Some(match spec.family() {
        Family::Rsa => {
            let [modulus, exponent] = Vec::<UintRef<'_>>::from_der(bare).ok()?[..] else {
                return None;
            };
            json!({"kty": "RSA", "n": text(modulus.as_bytes()), "e": text(exponent.as_bytes())})
        }
        Family::EllipticCurve => {
            // The first byte of a point only says which form it has.
            let (x, y) = bare.get(1..)?.split_at_checked(spec.bytes())?;
            json!({"kty": "EC", "crv": names(spec)?.jwk, "x": text(x), "y": text(y)})
        }
        Family::Edwards => json!({"kty": "OKP", "crv": names(spec)?.jwk, "x": text(bare)}),
        Family::MlDsa | Family::MlKem => {
            json!({"kty": "AKP", "alg": names(spec)?.jwk, "pub": text(bare)})
        }
        Family::Aes | Family::Hmac => return None,
    })
}

pub fn to_pem(label: &str, der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), config)
}

/// The DER of the key in a file that may be PEM.
pub fn from_pem_or_der(bytes: &[u8]) -> SecretBytes {
    let blocks = pem::parse_many(bytes).unwrap_or_default();
    let key = blocks
        .into_iter()
        .find(|block| block.tag().ends_with("KEY"));

    key.map_or_else(|| bytes.to_vec(), pem::Pem::into_contents)
        .into()
}
