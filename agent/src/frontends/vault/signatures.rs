//! Signatures and HMACs: Vault's choices of hash, padding and encoding, as Keyfold's algorithms.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use keyfold_core::crypto::pairs::{Message, ecdsa_signature_der, ecdsa_signature_fixed};
use keyfold_core::crypto::primitives::sha2;
use keyfold_core::error::quoted;
use keyfold_core::formats::vault::split_prefix;
use keyfold_core::model::specs::{Algorithm, Family, KeySpec, MessageType};
use keyfold_core::{ErrorCode, KmsError, Task};

use super::fields::Fields;
use super::invalid;
use super::route::{Using, Verb};
use super::tasks::{KindOfKey, Planned, Shape};

/// How a signature is written.
#[derive(Clone, Copy)]
pub enum Marshaling {
    Asn1,
    /// In base64 for URLs, and for ECDSA as r and s.
    Jws(KeySpec),
}

impl Marshaling {
    pub fn encode(self, signature: &[u8]) -> Result<String, KmsError> {
        match self {
            Self::Asn1 => Ok(STANDARD.encode(signature)),
            Self::Jws(spec) if spec.family() != Family::EllipticCurve => {
                Ok(URL_SAFE_NO_PAD.encode(signature))
            }
            Self::Jws(spec) => ecdsa_signature_fixed(signature, spec.bytes())
                .map(|fixed| URL_SAFE_NO_PAD.encode(fixed))
                .ok_or_else(|| ErrorCode::Internal.because("the signature is not DER")),
        }
    }

    fn decode(self, text: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Asn1 => STANDARD.decode(text).ok(),
            Self::Jws(spec) if spec.family() != Family::EllipticCurve => {
                URL_SAFE_NO_PAD.decode(text).ok()
            }
            Self::Jws(_) => ecdsa_signature_der(&URL_SAFE_NO_PAD.decode(text).ok()?),
        }
    }
}

pub fn plan(
    using: &Using,
    item: &mut Fields,
    fields: &mut Fields,
    kind: KindOfKey,
) -> Result<Planned, KmsError> {
    let input = item.bytes("input")?;
    let named = [
        using.hash.clone(),
        fields.word("hash_algorithm")?,
        fields.word("algorithm")?,
    ];
    let hash = named
        .into_iter()
        .flatten()
        .next()
        .unwrap_or_else(|| "sha2-256".to_owned());

    let (signature, hmac) = (item.word("signature")?, item.word("hmac")?);
    match (using.verb, signature, hmac) {
        (Verb::Hmac, ..) => plan_hmac(
            input.ok_or_else(|| invalid("missing input for HMAC"))?,
            &hash,
            None,
        ),
        (Verb::Sign, ..) => {
            plan_signature(input.unwrap_or_default(), &hash, None, fields, kind.spec)
        }
        (_, None, Some(hmac)) => plan_hmac(
            input.ok_or_else(|| invalid("missing input"))?,
            &hash,
            Some(&hmac),
        ),
        (_, Some(signature), None) => plan_signature(
            input.unwrap_or_default(),
            &hash,
            Some(&signature),
            fields,
            kind.spec,
        ),
        _ => Err(invalid("provide one of 'signature' or 'hmac'")),
    }
}

fn hash_bits(name: &str) -> Result<usize, KmsError> {
    let bits = name
        .strip_prefix("sha2-")
        .and_then(|bits| bits.parse().ok());
    bits.filter(|bits| matches!(bits, 224 | 256 | 384 | 512))
        .ok_or_else(|| {
            invalid(format!(
                "unsupported algorithm {}: Keyfold has sha2-224, sha2-256, sha2-384 and sha2-512",
                quoted(name)
            ))
        })
}

/// The version and the bytes in a signature or an HMAC that is to be verified.
fn parse(what: &str, text: &str, marshaling: Marshaling) -> Result<(u32, Vec<u8>), KmsError> {
    let (version, encoded) =
        split_prefix(text.as_bytes()).map_err(|_| invalid(format!("invalid {what}: no prefix")))?;
    let bytes = marshaling
        .decode(encoded)
        .ok_or_else(|| invalid(format!("invalid {what}: it is not base64")))?;
    Ok((version, bytes))
}

fn plan_hmac(message: Vec<u8>, hash: &str, given: Option<&str>) -> Result<Planned, KmsError> {
    let algorithm = Some(match hash_bits(hash)? {
        224 => Algorithm::HmacSha224,
        256 => Algorithm::HmacSha256,
        384 => Algorithm::HmacSha384,
        _ => Algorithm::HmacSha512,
    });

    Ok(
        match given
            .map(|text| parse("HMAC", text, Marshaling::Asn1))
            .transpose()?
        {
            Some((version, mac)) => Planned {
                task: Task::VerifyMac { message, mac },
                algorithm,
                version: Some(version),
                shape: Shape::Validity,
            },
            None => Planned {
                task: Task::GenerateMac { message },
                algorithm,
                version: None,
                shape: Shape::Hmac,
            },
        },
    )
}

fn plan_signature(
    input: Vec<u8>,
    hash: &str,
    given: Option<&str>,
    fields: &mut Fields,
    spec: KeySpec,
) -> Result<Planned, KmsError> {
    let marshaling = match fields.word("marshaling_algorithm")?.as_deref() {
        None | Some("asn1") => Marshaling::Asn1,
        Some("jws") => Marshaling::Jws(spec),
        Some(other) => {
            return Err(invalid(format!(
                "invalid marshaling type {}",
                quoted(other)
            )));
        }
    };
    let is_prehashed = fields.flag("prehashed")?;
    let padding = fields.word("signature_algorithm")?;
    let salt = fields.word("salt_length")?;

    let digest = |bytes| Message {
        bytes,
        kind: MessageType::Digest,
    };
    let hashed = |bits| {
        if is_prehashed {
            input.clone()
        } else {
            sha2(bits, &input)
        }
    };
    let (algorithm, message) = match spec.family() {
        Family::Rsa => {
            let bits = hash_bits(hash)?;
            let algorithm = rsa_algorithm(padding.as_deref(), bits)?;
            if given.is_none() && padding.as_deref() != Some("pkcs1v15") {
                check_salt(salt.as_deref(), bits)?;
            }
            (Some(algorithm), digest(hashed(bits)))
        }
        Family::EllipticCurve => (
            None,
            digest(fitted_to_curve(hashed(hash_bits(hash)?), spec)?),
        ),
        // Vault Enterprise takes these two to mean Ed25519ph.
        _ if is_prehashed || hash == "sha2-512" => {
            return Err(invalid("prehashed and sha2-512 are for RSA and ECDSA keys"));
        }
        _ => (None, Message::raw(&input)),
    };

    Ok(
        match given
            .map(|text| parse("signature", text, marshaling))
            .transpose()?
        {
            Some((version, signature)) => Planned {
                task: Task::Verify { message, signature },
                algorithm,
                version: Some(version),
                shape: Shape::Validity,
            },
            None => Planned {
                task: Task::Sign(message),
                algorithm,
                version: None,
                shape: Shape::Signature(marshaling),
            },
        },
    )
}

fn rsa_algorithm(padding: Option<&str>, bits: usize) -> Result<Algorithm, KmsError> {
    Ok(match (padding.unwrap_or("pss"), bits) {
        ("pss", 256) => Algorithm::PssSha256,
        ("pss", 384) => Algorithm::PssSha384,
        ("pss", 512) => Algorithm::PssSha512,
        ("pkcs1v15", 256) => Algorithm::Pkcs1Sha256,
        ("pkcs1v15", 384) => Algorithm::Pkcs1Sha384,
        ("pkcs1v15", 512) => Algorithm::Pkcs1Sha512,
        _ => {
            return Err(invalid(
                "an RSA key signs by pss or pkcs1v15, with sha2-256, sha2-384 or sha2-512",
            ));
        }
    })
}

/// Whoever verifies with `auto` takes any salt, so that too is served by one as long as the hash.
fn check_salt(salt: Option<&str>, hash_bits: usize) -> Result<(), KmsError> {
    let own = (hash_bits / 8).to_string();
    match salt.map(str::to_ascii_lowercase).as_deref() {
        None | Some("auto" | "hash") => Ok(()),
        Some(length) if length == own => Ok(()),
        Some(_) => Err(invalid(format!("salt_length must be auto, hash or {own}"))),
    }
}

/// Vault pairs any hash with any curve, and Keyfold has one for each. ECDSA reads a digest as a number
/// of the curve's size, so cutting or padding another gives the very same signature.
fn fitted_to_curve(mut digest: Vec<u8>, spec: KeySpec) -> Result<Vec<u8>, KmsError> {
    const LONGEST_DIGEST: usize = 64;
    if digest.is_empty() || digest.len() > LONGEST_DIGEST {
        return Err(invalid(format!(
            "a prehashed input has 1 to {LONGEST_DIGEST} bytes"
        )));
    }

    let length = spec.bytes().min(LONGEST_DIGEST);
    digest.truncate(length);
    Ok([vec![0; length - digest.len()], digest].concat())
}
