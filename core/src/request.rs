//! The typed requests that every front end translates to, and their one implementation.

use std::borrow::Cow;

use crate::access::{Operation, VersionRef};
use crate::ciphertext::{Ciphertext, MAX_PLAINTEXT_BYTES};
use crate::context::Context;
use crate::error::{ErrorCode, KmsError};
use crate::ids::KeyId;
use crate::names::KeyRef;
use crate::secret::{KEY_BYTES, SecretBytes, SecretKey};

pub const MAX_DATA_KEY_BYTES: usize = 1024;

pub enum Request {
    Encrypt { key: KeyRef, plaintext: SecretBytes, context: Context },
    Decrypt { key: Option<KeyRef>, ciphertext: Ciphertext, context: Context },
    GenerateDataKey { key: KeyRef, bytes: usize, with_plaintext: bool, context: Context },
    ReEncrypt { key: KeyRef, ciphertext: Ciphertext, source_context: Context, context: Context },
}

/// One use of one key. A request has one, except re-encrypt, which has two.
pub struct KeyUse<'a> {
    /// Borrowed from the request if the caller named the key, owned if it was read from the ciphertext.
    pub key: Cow<'a, KeyRef>,
    pub operation: Operation,
    pub context: &'a Context,
    /// Names the version to use. Without it, the current version encrypts.
    pub ciphertext: Option<&'a Ciphertext>,
}

/// The partition key for a use that has been authorized.
pub struct UnlockedKey {
    pub version: VersionRef,
    pub key: SecretKey,
}

/// A key version that is ready for one authorized use, wherever its material is.
pub trait MessageCipher: Sync {
    fn version(&self) -> VersionRef;

    fn encrypt(
        &self,
        context: &Context,
        plaintext: &SecretBytes,
    ) -> impl Future<Output = Result<Ciphertext, KmsError>> + Send;

    fn decrypt(
        &self,
        context: &Context,
        ciphertext: &Ciphertext,
    ) -> impl Future<Output = Result<SecretBytes, KmsError>> + Send;
}

impl MessageCipher for UnlockedKey {
    fn version(&self) -> VersionRef {
        self.version
    }

    async fn encrypt(&self, context: &Context, plaintext: &SecretBytes) -> Result<Ciphertext, KmsError> {
        Ok(Ciphertext::encrypt(&self.key, self.version.key_id, self.version.id, context, plaintext.expose()))
    }

    async fn decrypt(&self, context: &Context, ciphertext: &Ciphertext) -> Result<SecretBytes, KmsError> {
        ciphertext.decrypt(&self.key, context)
    }
}

pub struct Outcome {
    pub key_id: KeyId,
    pub version: u32,
    pub plaintext: Option<SecretBytes>,
    pub ciphertext: Option<Ciphertext>,
}

impl Request {
    pub fn encrypt(key: KeyRef, plaintext: SecretBytes, context: Context) -> Result<Self, KmsError> {
        match plaintext.expose().len() {
            0..=MAX_PLAINTEXT_BYTES => Ok(Self::Encrypt { key, plaintext, context }),
            length => Err(ErrorCode::Validation.because(format!(
                "plaintext has {length} bytes and the limit is {MAX_PLAINTEXT_BYTES}; use seal for larger data"
            ))),
        }
    }

    pub fn generate_data_key(
        key: KeyRef,
        bytes: Option<u32>,
        with_plaintext: bool,
        context: Context,
    ) -> Result<Self, KmsError> {
        match bytes.map_or(KEY_BYTES, |bytes| bytes as usize) {
            bytes @ 1..=MAX_DATA_KEY_BYTES => Ok(Self::GenerateDataKey { key, bytes, with_plaintext, context }),
            bytes => {
                Err(ErrorCode::Validation.because(format!("bytes is {bytes}, and must be 1 to {MAX_DATA_KEY_BYTES}")))
            }
        }
    }

    /// The name in audit lines and metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Encrypt { .. } => "Encrypt",
            Self::Decrypt { .. } => "Decrypt",
            Self::GenerateDataKey { .. } => "GenerateDataKey",
            Self::ReEncrypt { .. } => "ReEncrypt",
        }
    }

    /// The use of the key that the caller named, or that the ciphertext names.
    pub fn main_use(&self) -> KeyUse<'_> {
        let (key, operation, context, ciphertext) = match self {
            Self::Encrypt { key, context, .. } => (Cow::Borrowed(key), Operation::Encrypt, context, None),
            Self::GenerateDataKey { key, context, .. } => {
                (Cow::Borrowed(key), Operation::GenerateDataKey, context, None)
            }
            Self::ReEncrypt { key, context, .. } => (Cow::Borrowed(key), Operation::ReEncryptTo, context, None),
            Self::Decrypt { key, ciphertext, context } => {
                let key = key.as_ref().map_or_else(|| Cow::Owned(KeyRef::Id(ciphertext.key_id())), Cow::Borrowed);
                (key, Operation::Decrypt, context, Some(ciphertext))
            }
        };
        KeyUse { key, operation, context, ciphertext }
    }

    /// The decrypting side of a re-encrypt.
    pub fn source_use(&self) -> Option<KeyUse<'_>> {
        let Self::ReEncrypt { ciphertext, source_context, .. } = self else { return None };
        Some(KeyUse {
            key: Cow::Owned(KeyRef::Id(ciphertext.key_id())),
            operation: Operation::ReEncryptFrom,
            context: source_context,
            ciphertext: Some(ciphertext),
        })
    }

    /// Runs the request with the keys unlocked for [`Self::main_use`] and [`Self::source_use`].
    pub async fn execute<C: MessageCipher>(&self, main: &C, source: Option<&C>) -> Result<Outcome, KmsError> {
        let (ciphertext, plaintext) = match self {
            Self::Encrypt { plaintext, context, .. } => (Some(main.encrypt(context, plaintext).await?), None),
            Self::Decrypt { ciphertext, context, .. } => (None, Some(main.decrypt(context, ciphertext).await?)),
            Self::GenerateDataKey { bytes, with_plaintext, context, .. } => {
                let data_key = SecretBytes::random(*bytes);
                (Some(main.encrypt(context, &data_key).await?), with_plaintext.then_some(data_key))
            }
            Self::ReEncrypt { ciphertext, source_context, context, .. } => {
                let source = source.ok_or_else(|| ErrorCode::Internal.because("the source key was not unlocked"))?;
                (Some(main.encrypt(context, &source.decrypt(source_context, ciphertext).await?).await?), None)
            }
        };
        Ok(Outcome { key_id: main.version().key_id, version: main.version().number, plaintext, ciphertext })
    }
}

impl KeyUse<'_> {
    /// Rewords a failed look-up of a key that only the ciphertext named.
    pub fn explain(&self, error: KmsError) -> KmsError {
        match (&self.key, error.code) {
            (Cow::Owned(key), ErrorCode::NotFound) => ErrorCode::InvalidCiphertext.because(format!(
                "the data names key {key}, which is not here: the data is damaged or from another cluster, or its \
                 KmsKey must be applied again"
            )),
            _ => error,
        }
    }
}
