//! The typed requests that every front end translates to, and the uses of keys that each needs.

mod execute;
mod key_use;

use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::execute::{Outcome, VersionKey};
pub use self::key_use::KeyUse;
use crate::access::{Operation, Parameters};
use crate::crypto::pairs::Message;
#[allow(deprecated)]
#[doc(hidden)]
pub use crate::deprecated::KeyOperation;
use crate::error::{ErrorCode, KmsError};
use crate::formats::ciphertext::{Ciphertext, MAX_PLAINTEXT_BYTES};
use crate::formats::envelope::Preamble;
use crate::formats::jwt::{MAX_CLAIMS_BYTES, MAX_TYPE_BYTES};
use crate::formats::vault::MAX_VAULT_BYTES;
use crate::model::context::Context;
use crate::model::ids::{KeyId, VersionId};
use crate::model::keyword::keywords;
use crate::model::names::KeyRef;
use crate::model::specs::{Algorithm, KeySpec};
use crate::secret::{KEY_BYTES, SecretBytes};

/// The longest data key or derived key.
pub const MAX_DATA_KEY_BYTES: usize = 1024;
/// The longest message for a signature or a MAC.
pub const MAX_MESSAGE_BYTES: usize = 4096;
/// The longest signature, MAC or public key that a caller may give.
pub const MAX_BLOB_BYTES: usize = 6144;
/// The longest entity or purpose for `derive-key`.
pub const MAX_LABEL_BYTES: usize = 1024;
/// A request that names no version, and whose input names none, tries this many of the newest.
pub const MAX_TRIED_VERSIONS: usize = 256;

/// One cryptographic call, whichever front end it came through.
pub struct Request {
    /// The key to use. Only a symmetric ciphertext can do without, since it names its key.
    pub key: Option<KeyRef>,
    pub context: Context,
    pub algorithm: Option<Algorithm>,
    pub version: Option<VersionChoice>,
    pub format: Format,
    pub task: Task,
}

/// The form of what a request makes, or of the signature or MAC that it checks. A ciphertext shows
/// its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Format {
    #[default]
    Keyfold,
    /// An ECDSA signature as r and s, and not as DER. Other signatures have one form only.
    Raw,
    /// By the rules of Vault's transit engine.
    Vault,
}

keywords!(Format);

/// The operation that a request asks for, with its inputs.
pub enum Task {
    Encrypt {
        plaintext: SecretBytes,
    },
    Decrypt {
        ciphertext: Vec<u8>,
    },
    GenerateDataKey {
        bytes: usize,
        with_plaintext: bool,
    },
    GenerateDataKeyPair {
        spec: KeySpec,
        with_plaintext: bool,
    },
    ReEncrypt(Box<Source>),
    Rewrap(Box<Rewrap>),
    DeriveKey {
        entity: String,
        purpose: String,
        bytes: usize,
    },
    Sign(Message),
    Verify {
        message: Message,
        signature: Vec<u8>,
    },
    GenerateMac {
        message: Vec<u8>,
    },
    VerifyMac {
        message: Vec<u8>,
        mac: Vec<u8>,
    },
    DeriveSharedSecret {
        public_key: Vec<u8>,
    },
    Encapsulate,
    Decapsulate {
        ciphertext: Vec<u8>,
    },
    GetPublicKey,
    /// Encrypts deterministically, once under each version that may decrypt.
    EncryptUnderAll {
        plaintext: SecretBytes,
    },
    SignJwt {
        /// A JSON object.
        claims: String,
        /// The header's `typ`.
        kind: Option<String>,
    },
    GetJwks,
}

/// The decrypting side of a re-encrypt.
pub struct Source {
    pub key: Option<KeyRef>,
    pub ciphertext: Vec<u8>,
    pub context: Context,
    pub algorithm: Option<Algorithm>,
}

/// The inputs for wrapping an envelope's data key under another key. The body stays as it is.
pub struct Rewrap {
    pub preamble: Preamble,
    pub from: Option<KeyRef>,
    /// Which wrapped key gives the data key. The first, if nobody has chosen.
    pub entry: Option<usize>,
    /// Whether that wrapped key stays beside the new one.
    pub keep: bool,
}

/// Which version of a key a use needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VersionChoice {
    Current,
    Number(u32),
    Id(VersionId),
    /// As a ciphertext names it.
    Sealed(KeyId, VersionId),
    /// Whichever the input turns out to fit, newest first.
    Any,
}

/// The length of a key to make, 32 if none is given.
pub fn key_length(bytes: Option<u32>) -> Result<usize, KmsError> {
    match bytes.map_or(KEY_BYTES, |bytes| bytes as usize) {
        bytes @ 1..=MAX_DATA_KEY_BYTES => Ok(bytes),
        bytes => Err(ErrorCode::Validation.because(format!(
            "bytes is {bytes}, and must be 1 to {MAX_DATA_KEY_BYTES}"
        ))),
    }
}

/// Checks the length of a field. `remedy` ends the message for one that is too long.
fn check_length(
    field: &str,
    bytes: &[u8],
    lengths: RangeInclusive<usize>,
    remedy: &str,
) -> Result<(), KmsError> {
    let problem = match bytes.len() {
        length if lengths.contains(&length) => return Ok(()),
        0 => format!("{field} is empty"),
        length => format!(
            "{field} has {length} bytes and the limit is {}{remedy}",
            lengths.end()
        ),
    };
    Err(ErrorCode::Validation.because(problem))
}

impl Task {
    fn check_limits(&self, format: Format) -> Result<(), KmsError> {
        const BY_DIGEST: &str = "; give its digest";

        let (most_plaintext, most_message) = match format {
            Format::Vault => (MAX_VAULT_BYTES, MAX_VAULT_BYTES),
            Format::Keyfold | Format::Raw => (MAX_PLAINTEXT_BYTES, MAX_MESSAGE_BYTES),
        };
        let check_message =
            |bytes, remedy| check_length("message", bytes, 0..=most_message, remedy);
        let check_blob = |field, bytes| check_length(field, bytes, 0..=MAX_BLOB_BYTES, "");
        if format == Format::Raw && !matches!(self, Self::Sign(_) | Self::Verify { .. }) {
            return Err(ErrorCode::Validation.because("the format RAW is for signatures"));
        }

        match self {
            Self::Encrypt { plaintext } | Self::EncryptUnderAll { plaintext } => check_length(
                "plaintext",
                plaintext.expose(),
                0..=most_plaintext,
                "; use seal for larger data",
            ),
            Self::SignJwt { claims, kind } => {
                check_length("claims", claims.as_bytes(), 1..=MAX_CLAIMS_BYTES, "")?;
                check_length(
                    "type",
                    kind.as_deref().unwrap_or("JWT").as_bytes(),
                    1..=MAX_TYPE_BYTES,
                    "",
                )?;
                serde_json::from_str::<serde_json::Map<_, _>>(claims)
                    .map(drop)
                    .map_err(|_| ErrorCode::Validation.because("claims must be a JSON object"))
            }
            Self::GenerateDataKeyPair { spec, .. } if !spec.is_pair() => {
                Err(ErrorCode::Validation.because(format!("key_spec {spec} is not that of a pair")))
            }
            Self::DeriveKey {
                entity, purpose, ..
            } => {
                check_length("entity", entity.as_bytes(), 1..=MAX_LABEL_BYTES, "")?;
                check_length("purpose", purpose.as_bytes(), 0..=MAX_LABEL_BYTES, "")
            }
            Self::Sign(message) => check_message(&message.bytes, BY_DIGEST),
            Self::Verify { message, signature } => {
                check_message(&message.bytes, BY_DIGEST)?;
                check_blob("signature", signature)
            }
            Self::GenerateMac { message } => check_message(message, ""),
            Self::VerifyMac { message, mac } => {
                check_message(message, "")?;
                check_blob("mac", mac)
            }
            Self::DeriveSharedSecret { public_key } => check_blob("public_key", public_key),
            Self::Rewrap(rewrap) if rewrap.entry >= Some(rewrap.preamble.wrapped_keys().len()) => {
                Err(ErrorCode::Validation.because("the envelope has no such entry"))
            }
            Self::Decrypt { .. }
            | Self::GenerateDataKey { .. }
            | Self::GenerateDataKeyPair { .. }
            | Self::ReEncrypt(_)
            | Self::Rewrap(_)
            | Self::Encapsulate
            | Self::Decapsulate { .. }
            | Self::GetPublicKey
            | Self::GetJwks => Ok(()),
        }
    }

    /// The operation that the caller must be allowed on the main key.
    fn operation(&self) -> Operation {
        match self {
            Self::Encrypt { .. } | Self::EncryptUnderAll { .. } => Operation::Encrypt,
            Self::Decrypt { .. } => Operation::Decrypt,
            Self::GenerateDataKey {
                with_plaintext: true,
                ..
            } => Operation::GenerateDataKey,
            Self::GenerateDataKey { .. } => Operation::GenerateDataKeyWithoutPlaintext,
            Self::GenerateDataKeyPair {
                with_plaintext: true,
                ..
            } => Operation::GenerateDataKeyPair,
            Self::GenerateDataKeyPair { .. } => Operation::GenerateDataKeyPairWithoutPlaintext,
            Self::ReEncrypt(_) | Self::Rewrap(_) => Operation::ReEncryptTo,
            Self::DeriveKey { .. } => Operation::DeriveKey,
            Self::Sign(_) | Self::SignJwt { .. } => Operation::Sign,
            Self::Verify { .. } => Operation::Verify,
            Self::GenerateMac { .. } => Operation::GenerateMac,
            Self::VerifyMac { .. } => Operation::VerifyMac,
            Self::DeriveSharedSecret { .. } => Operation::DeriveSharedSecret,
            Self::Encapsulate => Operation::Encapsulate,
            Self::Decapsulate { .. } => Operation::Decapsulate,
            Self::GetPublicKey | Self::GetJwks => Operation::GetPublicKey,
        }
    }
}

impl Request {
    /// Makes a request, if the task's inputs are within their limits.
    pub fn new(key: Option<KeyRef>, context: Context, task: Task) -> Result<Self, KmsError> {
        Self::in_format(Format::Keyfold, key, context, task)
    }

    /// As [`Self::new`], for any format. Vault's has higher limits.
    pub fn in_format(
        format: Format,
        key: Option<KeyRef>,
        context: Context,
        task: Task,
    ) -> Result<Self, KmsError> {
        task.check_limits(format)?;

        Ok(Self {
            key,
            context,
            algorithm: None,
            version: None,
            format,
            task,
        })
    }

    /// The use of the key that the caller named, or that the ciphertext names.
    pub fn main_use(&self) -> Result<KeyUse<'_>, KmsError> {
        let ciphertext = if let Task::Decrypt { ciphertext } = &self.task {
            Some(&ciphertext[..])
        } else {
            None
        };
        let key_use = KeyUse::new(
            self.key.as_ref(),
            self.task.operation(),
            &self.context,
            ciphertext,
        )?;

        // An envelope's wrapped keys are always symmetric ciphertexts.
        let is_rewrap = matches!(self.task, Task::Rewrap(_));
        let algorithm = self.algorithm.or(is_rewrap.then_some(Algorithm::AesGcm));

        Ok(KeyUse {
            algorithm,
            version: self.version,
            is_in_vaults_format: key_use.is_in_vaults_format
                || (self.format == Format::Vault && ciphertext.is_none()),
            is_for_tokens: matches!(self.task, Task::SignJwt { .. } | Task::GetJwks),
            needs_every_version: matches!(self.task, Task::EncryptUnderAll { .. } | Task::GetJwks),
            ..key_use
        })
    }

    /// What an AWS policy may ask about one of this request's uses, as far as the request says.
    pub fn parameters_of(&self, key_use: &KeyUse<'_>) -> Parameters {
        let mut parameters = Parameters::naming(&key_use.key);
        parameters.algorithm = key_use.algorithm;

        match &self.task {
            Task::Sign(message) | Task::Verify { message, .. } => {
                parameters.message_type = message.kind
            }
            Task::GenerateDataKeyPair { spec, .. } => parameters.pair_spec = Some(*spec),
            _ => {}
        }
        parameters
    }

    /// The use of the key that a re-encrypt or a rewrap decrypts with. Other tasks have none.
    pub fn source_use(&self) -> Result<Option<KeyUse<'_>>, KmsError> {
        let (key, context, ciphertext, algorithm) = match &self.task {
            Task::ReEncrypt(source) => (
                &source.key,
                &source.context,
                &source.ciphertext[..],
                source.algorithm,
            ),
            Task::Rewrap(rewrap) => (
                &rewrap.from,
                &self.context,
                rewrap.source().as_bytes(),
                Some(Algorithm::AesGcm),
            ),
            _ => return Ok(None),
        };

        let key_use = KeyUse::new(
            key.as_ref(),
            Operation::ReEncryptFrom,
            context,
            Some(ciphertext),
        )?;
        Ok(Some(KeyUse {
            algorithm,
            ..key_use
        }))
    }
}

impl Rewrap {
    fn source(&self) -> &Ciphertext {
        &self.preamble.wrapped_keys()[self.entry.unwrap_or(0)]
    }
}
