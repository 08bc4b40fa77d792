//! Turns the JSON of an operation that uses a key into a typed request.

use std::borrow::Cow;

use keyfold_core::crypto::pairs::Message;
use keyfold_core::model::aws_names::place_in;
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::specs::Algorithm;
use keyfold_core::request::{MAX_BLOB_BYTES, MAX_MESSAGE_BYTES, Source, key_length};
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError, Operation, Request, Task};
use keyfold_proto::json::Base64;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::Cryptography;
use crate::frontends::aws::names::{key_or_alias, spec_named};
use crate::frontends::aws::{BY_ORIGIN, invalid, required};
use crate::transport::bodies::from_json;

/// The fields of all these operations. As at AWS, one that the operation does not have is ignored.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Input<'a> {
    #[serde(borrow, alias = "DestinationKeyId")]
    key_id: Cow<'a, str>,
    #[serde(alias = "DestinationEncryptionContext")]
    encryption_context: Context,
    #[serde(
        alias = "DestinationEncryptionAlgorithm",
        alias = "SigningAlgorithm",
        alias = "MacAlgorithm"
    )]
    #[serde(alias = "KeyAgreementAlgorithm", alias = "EncapsulationAlgorithm")]
    encryption_algorithm: Option<String>,
    source_key_id: Option<String>,
    source_encryption_context: Context,
    source_encryption_algorithm: Option<String>,
    plaintext: Option<Base64>,
    #[serde(alias = "SharedSecretCiphertextBlob")]
    ciphertext_blob: Option<Base64>,
    message: Option<Base64>,
    message_type: Option<String>,
    #[serde(alias = "Mac")]
    signature: Option<Base64>,
    public_key: Option<Base64>,
    number_of_bytes: Option<u32>,
    #[serde(borrow, alias = "KeyPairSpec")]
    key_spec: Cow<'a, str>,
    dry_run: Option<bool>,
    dry_run_modifiers: Option<Vec<String>>,
    recipient: Option<IgnoredAny>,
    custom_key_store_id: Option<IgnoredAny>,
}

impl Input<'_> {
    fn refuse_unsupported(&self) -> Result<(), KmsError> {
        let problem = if self.recipient.is_some() {
            "Keyfold cannot check a Recipient's attestation"
        } else if self.custom_key_store_id.is_some() {
            BY_ORIGIN
        } else {
            return Ok(());
        };
        Err(ErrorCode::UnsupportedOperation.because(problem))
    }
}

/// What a parsed request asks the agent to do.
#[allow(clippy::large_enum_variant, reason = "the large one is the common one")]
pub enum Plan {
    /// Use a key.
    Run { request: Request, is_dry: bool },
    /// Make this many random bytes.
    Random(Option<u32>),
    /// A dry run that has no ciphertext to check.
    Authorize(Vec<(KeyRef, Operation, Context)>),
}

/// A required field of 1 to `most` bytes.
fn blob(field: &str, value: Option<Base64>, most: usize) -> Result<Vec<u8>, KmsError> {
    let bytes = required(field, value)?.0;
    if (1..=most).contains(&bytes.len()) {
        Ok(bytes)
    } else {
        Err(invalid(format!("{field} must have 1 to {most} bytes")))
    }
}

fn parse_algorithm(name: Option<&str>) -> Result<Option<Algorithm>, KmsError> {
    name.map(|name| Algorithm::from_field("the algorithm", name))
        .transpose()
}

/// The algorithm that a task runs with. Encryption has a default, and some tasks have no choice.
fn algorithm_for(task: &Task, name: Option<&str>) -> Result<Option<Algorithm>, KmsError> {
    Ok(match task {
        Task::GetPublicKey
        | Task::GenerateDataKey { .. }
        | Task::GenerateDataKeyPair { .. }
        | Task::EncryptUnderAll { .. }
        | Task::SignJwt { .. }
        | Task::GetJwks => None,
        Task::Encrypt { .. } | Task::Decrypt { .. } | Task::ReEncrypt(_) => {
            Some(parse_algorithm(name)?.unwrap_or_default())
        }
        Task::Rewrap(_)
        | Task::DeriveKey { .. }
        | Task::Sign(_)
        | Task::Verify { .. }
        | Task::GenerateMac { .. }
        | Task::VerifyMac { .. }
        | Task::DeriveSharedSecret { .. }
        | Task::Encapsulate
        | Task::Decapsulate { .. } => Some(required("the algorithm", parse_algorithm(name)?)?),
    })
}

fn data_key_bytes(key_spec: &str, number_of_bytes: Option<u32>) -> Result<usize, KmsError> {
    match (key_spec, number_of_bytes) {
        ("AES_256", None) => Ok(32),
        ("AES_128", None) => Ok(16),
        ("", Some(_)) => key_length(number_of_bytes),
        _ => Err(invalid(
            "give either KeySpec, as AES_256 or AES_128, or NumberOfBytes",
        )),
    }
}

/// The keys that a request names by an ARN, each with that ARN's `REGION:ACCOUNT`.
pub type Places = Vec<(KeyRef, String)>;

impl Cryptography {
    pub fn parse(self, json: &[u8]) -> Result<(Plan, Places), KmsError> {
        let input: Input<'_> = from_json(json)?;
        input.refuse_unsupported()?;

        let source = input
            .source_key_id
            .as_deref()
            .filter(|_| self == Self::ReEncrypt);
        let named = [
            Some(&*input.key_id).filter(|_| self != Self::GenerateRandom),
            source,
        ];
        let place_of = |text: &str| {
            let place = place_in(text)?;
            Some((text.parse().ok()?, place.to_owned()))
        };
        let places = named.into_iter().flatten().filter_map(place_of).collect();

        Ok((self.plan(input)?, places))
    }

    fn plan(self, input: Input<'_>) -> Result<Plan, KmsError> {
        let is_dry = input.dry_run == Some(true);
        let ignores_ciphertext = is_dry
            && input
                .dry_run_modifiers
                .iter()
                .flatten()
                .any(|name| name == "IGNORE_CIPHERTEXT");

        // Each field is checked only by the operations that have it.
        let key = || key_or_alias("KeyId", Some(&input.key_id));
        let source_key = || key_or_alias("SourceKeyId", input.source_key_id.as_deref());
        let ciphertext = |value| blob("CiphertextBlob", value, MAX_BLOB_BYTES);
        let message = |value| blob("Message", value, MAX_MESSAGE_BYTES);
        let signed = |value| {
            let kind = input
                .message_type
                .as_deref()
                .map(|name| Keyword::from_field("MessageType", name))
                .transpose()?;
            Ok::<_, KmsError>(Message {
                bytes: message(value)?,
                kind: kind.unwrap_or_default(),
            })
        };

        let task = match self {
            Self::GenerateRandom => {
                let bytes = required("NumberOfBytes", input.number_of_bytes)?;
                return Ok(Plan::Random(Some(bytes)));
            }
            Self::Decrypt if ignores_ciphertext => {
                let decrypt = (key()?, Operation::Decrypt, input.encryption_context);
                return Ok(Plan::Authorize(vec![decrypt]));
            }
            Self::ReEncrypt if ignores_ciphertext => {
                let source = (
                    source_key()?,
                    Operation::ReEncryptFrom,
                    input.source_encryption_context,
                );
                let destination = (key()?, Operation::ReEncryptTo, input.encryption_context);
                return Ok(Plan::Authorize(vec![source, destination]));
            }
            Self::Encrypt => Task::Encrypt {
                plaintext: blob("Plaintext", input.plaintext, MAX_MESSAGE_BYTES)?.into(),
            },
            Self::Decrypt => Task::Decrypt {
                ciphertext: ciphertext(input.ciphertext_blob)?,
            },
            Self::ReEncrypt => Task::ReEncrypt(Box::new(Source {
                key: input.source_key_id.is_some().then(source_key).transpose()?,
                ciphertext: ciphertext(input.ciphertext_blob)?,
                context: input.source_encryption_context,
                algorithm: Some(
                    parse_algorithm(input.source_encryption_algorithm.as_deref())?
                        .unwrap_or_default(),
                ),
            })),
            Self::GenerateDataKey | Self::GenerateDataKeyWithoutPlaintext => {
                let bytes = data_key_bytes(&input.key_spec, input.number_of_bytes)?;
                Task::GenerateDataKey {
                    bytes,
                    with_plaintext: self == Self::GenerateDataKey,
                }
            }
            Self::GenerateDataKeyPair | Self::GenerateDataKeyPairWithoutPlaintext => {
                let spec = spec_named("KeyPairSpec", &input.key_spec)?;
                Task::GenerateDataKeyPair {
                    spec,
                    with_plaintext: self == Self::GenerateDataKeyPair,
                }
            }
            Self::Sign => Task::Sign(signed(input.message)?),
            Self::Verify => Task::Verify {
                message: signed(input.message)?,
                signature: blob("Signature", input.signature, MAX_BLOB_BYTES)?,
            },
            Self::GetPublicKey => Task::GetPublicKey,
            Self::GenerateMac => Task::GenerateMac {
                message: message(input.message)?,
            },
            Self::VerifyMac => Task::VerifyMac {
                message: message(input.message)?,
                mac: blob("Mac", input.signature, MAX_BLOB_BYTES)?,
            },
            Self::DeriveSharedSecret => Task::DeriveSharedSecret {
                public_key: required("PublicKey", input.public_key)?.0,
            },
            Self::Encapsulate => Task::Encapsulate,
            Self::Decapsulate => Task::Decapsulate {
                ciphertext: ciphertext(input.ciphertext_blob)?,
            },
        };
        let algorithm = algorithm_for(&task, input.encryption_algorithm.as_deref())?;

        // A symmetric ciphertext names its key, so only its decryption can do without `KeyId`.
        let is_named_by_ciphertext = self == Self::Decrypt
            && input.key_id.is_empty()
            && algorithm == Some(Algorithm::AesGcm);
        let key = if is_named_by_ciphertext {
            None
        } else {
            Some(key()?)
        };

        let request = Request::new(key, input.encryption_context, task)?;
        Ok(Plan::Run {
            request: Request {
                algorithm,
                ..request
            },
            is_dry,
        })
    }
}
