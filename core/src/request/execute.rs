//! The one implementation of each operation, on keys that have been authorized.

use serde_json::json;

use super::{Format, MAX_TRIED_VERSIONS, Request, Rewrap, Task};
use crate::crypto::derive::entity_info;
use crate::crypto::pairs::{
    KeyOperation, Message, PrivateKey, PublicKey, ecdsa_signature_der, ecdsa_signature_fixed,
};
use crate::crypto::primitives::equal_in_constant_time;
use crate::error::{ErrorCode, KmsError};
use crate::formats::ciphertext::{Ciphertext, MAX_PLAINTEXT_BYTES};
use crate::formats::vault::VaultCipher;
use crate::formats::{jwt, vault};
use crate::model::context::Context;
use crate::model::ids::KeyId;
use crate::model::specs::{Algorithm, Family, KeySpec, Scheme};
use crate::model::version::VersionRef;
use crate::secret::{SecretBytes, SecretKey};

/// A key version that is ready for one authorized use, wherever its material is.
pub trait VersionKey: Sync {
    fn version(&self) -> VersionRef;

    /// The algorithm that was chosen for this use.
    fn algorithm(&self) -> Algorithm;

    fn public_key(&self) -> Result<PublicKey, KmsError> {
        Err(ErrorCode::InvalidKeyUsage.because("the key has no public half"))
    }

    /// Every algorithm that this version can run.
    fn algorithms(&self) -> Vec<Algorithm> {
        vec![self.algorithm()]
    }

    fn encrypt(
        &self,
        context: &Context,
        plaintext: &SecretBytes,
    ) -> impl Future<Output = Result<Ciphertext, KmsError>> + Send;

    fn decrypt(
        &self,
        context: &Context,
        ciphertext: &Ciphertext<&[u8]>,
    ) -> impl Future<Output = Result<SecretBytes, KmsError>> + Send;

    fn operate(
        &self,
        operation: KeyOperation,
    ) -> impl Future<Output = Result<SecretBytes, KmsError>> + Send;

    /// The cipher for Vault's format, bound to this context.
    fn vault_cipher(
        &self,
        _: &Context,
    ) -> impl Future<Output = Result<VaultCipher, KmsError>> + Send {
        async { Err(ErrorCode::UnsupportedOperation.because("the key cannot use Vault's format")) }
    }
}

/// The result of a request. Each task fills in only the fields that it has an answer for.
#[derive(Default)]
pub struct Outcome {
    pub version: VersionRef,
    pub algorithm: Algorithm,
    /// A plaintext, a key or a shared secret.
    pub plaintext: Option<SecretBytes>,
    /// A ciphertext, an envelope's header, a signature, a MAC, a token or a key set.
    pub output: Option<Vec<u8>>,
    /// A ciphertext under each version, newest first.
    pub outputs: Vec<Vec<u8>>,
    pub public_key: Option<PublicKey>,
    /// The algorithms that the public key can be used with, for `GetPublicKey`.
    pub algorithms: Vec<Algorithm>,
    /// The key and algorithm that a re-encrypt decrypted with.
    pub source: Option<(KeyId, Algorithm)>,
}

impl Outcome {
    fn of(key: &impl VersionKey) -> Self {
        Self {
            version: key.version(),
            algorithm: key.algorithm(),
            ..Self::default()
        }
    }
}

impl Request {
    /// Runs the request.
    ///
    /// `versions` and `sources` are the versions unlocked for [`Self::main_use`] and
    /// [`Self::source_use`], newest first. `generate_pair` is called only to make a data key pair.
    pub async fn execute<K: VersionKey, F: Future<Output = Result<PrivateKey, KmsError>>>(
        &self,
        versions: &[K],
        sources: &[K],
        generate_pair: impl FnOnce(KeySpec) -> F,
    ) -> Result<Outcome, KmsError> {
        let key = versions
            .first()
            .ok_or_else(|| ErrorCode::Internal.because("no version was unlocked"))?;
        let mut outcome = Outcome::of(key);
        let context = &self.context;

        match &self.task {
            Task::Encrypt { plaintext } => {
                outcome.output = Some(encrypt(key, self.format, context, plaintext).await?);
            }
            Task::Decrypt { ciphertext } => {
                let (key, plaintext) = decrypt(versions, context, ciphertext).await?;
                outcome = Outcome {
                    plaintext: Some(plaintext),
                    ..Outcome::of(key)
                };
            }
            Task::GenerateDataKey {
                bytes,
                with_plaintext,
            } => {
                let data_key = SecretBytes::random(*bytes);
                outcome.output = Some(encrypt(key, self.format, context, &data_key).await?);
                outcome.plaintext = with_plaintext.then_some(data_key);
            }
            Task::GenerateDataKeyPair {
                spec,
                with_plaintext,
            } => {
                let pair = Box::pin(generate_pair(*spec)).await?;
                outcome.output = Some(key.encrypt(context, pair.pkcs8()).await?.into_bytes());
                outcome.plaintext = with_plaintext.then(|| pair.pkcs8().clone());
                outcome.public_key = Some(pair.public);
            }
            Task::ReEncrypt(source) => {
                let (old, plaintext) =
                    decrypt(sources, &source.context, &source.ciphertext).await?;
                outcome.output = Some(encrypt(key, self.format, context, &plaintext).await?);
                outcome.source = Some((old.version().key_id, old.algorithm()));
            }
            Task::Rewrap(rewrap) => outcome.output = Some(rewrap.run(key, sources, context).await?),
            Task::DeriveKey {
                entity,
                purpose,
                bytes,
            } => {
                let info = entity_info(purpose, entity, context, *bytes);
                let operation = KeyOperation::Derive {
                    info,
                    bytes: *bytes,
                };
                outcome.plaintext = Some(key.operate(operation).await?);
            }
            Task::Sign(message) => {
                outcome.output = Some(sign(key, self.format, message.clone()).await?);
            }
            Task::Verify { message, signature } => {
                outcome = Outcome::of(verify_signature(versions, self.format, message, signature)?);
            }
            Task::SignJwt { claims, kind } => {
                let input =
                    jwt::signing_input(key.algorithm(), key.version().id, kind.as_deref(), claims);
                let signature = sign(key, Format::Raw, Message::raw(input.as_bytes())).await?;
                outcome.output = Some(jwt::token(input, &signature).into_bytes());
            }
            Task::GetJwks => {
                let member = |key: &K| {
                    Ok(jwt::member(
                        &key.public_key()?,
                        key.version().id,
                        key.algorithm(),
                    ))
                };
                let members: Result<Vec<_>, KmsError> =
                    every_one_of(versions)?.iter().map(member).collect();
                outcome.output = Some(json!(members?).to_string().into_bytes());
            }
            Task::EncryptUnderAll { plaintext } => {
                for key in every_one_of(versions)? {
                    outcome
                        .outputs
                        .push(key.encrypt(context, plaintext).await?.into_bytes());
                }
            }
            Task::GenerateMac { message } => {
                let mac = key.operate(KeyOperation::Mac(message.clone())).await?;
                outcome.output = Some(mac.expose().to_vec());
            }
            Task::VerifyMac { message, mac } => {
                outcome = Outcome::of(verify_mac(versions, message, mac).await?);
            }
            Task::DeriveSharedSecret { public_key } => {
                let peer = PublicKey::of_peer(key.public_key()?.spec, public_key)?;
                outcome.plaintext = Some(key.operate(KeyOperation::Agree(peer)).await?);
            }
            Task::Encapsulate => {
                let (secret, ciphertext) = key.public_key()?.encapsulate()?;
                outcome.plaintext = Some(secret);
                outcome.output = Some(ciphertext);
            }
            Task::Decapsulate { ciphertext } => {
                key.public_key()?.check_ciphertext(ciphertext)?;
                let operation = KeyOperation::Decapsulate(ciphertext.clone());
                outcome.plaintext = Some(key.operate(operation).await?);
            }
            Task::GetPublicKey => {
                outcome.public_key = Some(key.public_key()?);
                outcome.algorithms = key.algorithms();
            }
        }

        Ok(outcome)
    }
}

impl Rewrap {
    /// Wraps the envelope's data key under `key`, and returns the new preamble.
    async fn run<K: VersionKey>(
        &self,
        key: &K,
        sources: &[K],
        context: &Context,
    ) -> Result<Vec<u8>, KmsError> {
        let (_, plaintext) = decrypt(sources, context, self.source().as_bytes()).await?;
        let data_key =
            SecretKey::from_slice(plaintext.expose()).ok_or_else(KmsError::not_authentic)?;

        let replaced = (!self.keep).then(|| self.entry.unwrap_or(0));
        let wrapped = key.encrypt(context, &plaintext).await?;
        let preamble = self.preamble.with_key(&data_key, wrapped, replaced)?;
        Ok(preamble.to_bytes())
    }
}

/// Fails if there may be more versions than these, since a part would pass for the whole.
fn every_one_of<K>(versions: &[K]) -> Result<&[K], KmsError> {
    if versions.len() < MAX_TRIED_VERSIONS {
        return Ok(versions);
    }
    Err(ErrorCode::LimitExceeded.because(format!(
        "the key has {MAX_TRIED_VERSIONS} or more enabled versions; raise its minDecryptVersion"
    )))
}

async fn encrypt(
    key: &impl VersionKey,
    format: Format,
    context: &Context,
    plaintext: &SecretBytes,
) -> Result<Vec<u8>, KmsError> {
    let algorithm = key.algorithm();
    let is_vaults = format == Format::Vault;

    let sealed = match algorithm.scheme() {
        Scheme::AesGcm if is_vaults => Box::pin(key.vault_cipher(context))
            .await?
            .encrypt(plaintext.expose()),
        // A re-encrypt from Vault's format can bring more than would ever decrypt again.
        Scheme::AesGcm | Scheme::AesSiv if plaintext.expose().len() > MAX_PLAINTEXT_BYTES => {
            return Err(ErrorCode::Validation.because(format!(
                "the plaintext is over the {MAX_PLAINTEXT_BYTES} bytes that a ciphertext holds; decrypt it, and use seal"
            )));
        }
        Scheme::AesGcm | Scheme::AesSiv => key.encrypt(context, plaintext).await?.into_bytes(),
        Scheme::Oaep(_) => key.public_key()?.encrypt(algorithm, plaintext.expose())?,
        Scheme::Signature(_) | Scheme::Hmac(_) | Scheme::Ecdh | Scheme::MlKem => {
            return Err(ErrorCode::InvalidKeyUsage.because(format!("{algorithm} does not encrypt")));
        }
    };
    Ok(if is_vaults {
        vault::encode(key.version().number, &sealed)
    } else {
        sealed
    })
}

/// Opens a ciphertext in Vault's format, with the version that it names.
async fn decrypt_vaults(
    key: &impl VersionKey,
    context: &Context,
    text: &[u8],
) -> Result<SecretBytes, KmsError> {
    let sealed = vault::decode(text)?;
    if key.algorithm() == Algorithm::AesGcm {
        let cipher = key.vault_cipher(context).await?;
        return cipher.decrypt(&sealed).ok_or_else(KmsError::not_authentic);
    }

    key.public_key()?.check_ciphertext(&sealed)?;
    key.operate(KeyOperation::Decrypt(sealed)).await
}

async fn sign(
    key: &impl VersionKey,
    format: Format,
    message: Message,
) -> Result<Vec<u8>, KmsError> {
    message.check_fits(key.algorithm())?;
    let signature = key.operate(KeyOperation::Sign(message)).await?;

    match raw_half_bytes(key, format)? {
        Some(bytes) => ecdsa_signature_fixed(signature.expose(), bytes)
            .ok_or_else(|| ErrorCode::Internal.because("the signature is not DER")),
        None => Ok(signature.expose().to_vec()),
    }
}

/// The length of r and of s, if a signature of this key is to be in that form.
fn raw_half_bytes(key: &impl VersionKey, format: Format) -> Result<Option<usize>, KmsError> {
    if format != Format::Raw {
        return Ok(None);
    }
    let spec = key.public_key()?.spec;
    Ok((spec.family() == Family::EllipticCurve).then(|| spec.bytes()))
}

/// Decrypts, and says with which version. An RSA ciphertext names no version, so each is tried.
async fn decrypt<'k, K: VersionKey>(
    versions: &'k [K],
    context: &Context,
    ciphertext: &[u8],
) -> Result<(&'k K, SecretBytes), KmsError> {
    let mut unavailable = None;
    for key in versions {
        if vault::has_prefix(ciphertext) {
            return Ok((
                key,
                Box::pin(decrypt_vaults(key, context, ciphertext)).await?,
            ));
        }
        if matches!(key.algorithm(), Algorithm::AesGcm | Algorithm::AesSiv) {
            let plaintext = key
                .decrypt(context, &Ciphertext::parse(ciphertext)?)
                .await?;
            return Ok((key, plaintext));
        }

        key.public_key()?.check_ciphertext(ciphertext)?;
        let operation = KeyOperation::Decrypt(ciphertext.to_vec());
        match key.operate(operation).await {
            Err(error) if error.code == ErrorCode::InvalidCiphertext => {}
            // One version that does not open must not hide the others.
            Err(error) if error.code == ErrorCode::KeyUnavailable => {
                unavailable = unavailable.or(Some(error));
            }
            result => return result.map(|plaintext| (key, plaintext)),
        }
    }

    // An unavailable version may have been the right one, so its error comes first.
    Err(unavailable
        .unwrap_or_else(|| mismatch(ErrorCode::InvalidCiphertext, "ciphertext", versions)))
}

/// Finds the version that made the signature.
fn verify_signature<'k, K: VersionKey>(
    versions: &'k [K],
    format: Format,
    message: &Message,
    signature: &[u8],
) -> Result<&'k K, KmsError> {
    for key in versions {
        message.check_fits(key.algorithm())?;
        let public_key = key.public_key()?;

        let verifies = |signature: &[u8]| public_key.verifies(key.algorithm(), message, signature);
        let is_valid = match raw_half_bytes(key, format)? {
            Some(bytes) => {
                signature.len() == 2 * bytes
                    && ecdsa_signature_der(signature).is_some_and(|der| verifies(&der))
            }
            None if format == Format::Vault => {
                public_key.verifies_with_any_salt(key.algorithm(), message, signature)
            }
            None => verifies(signature),
        };
        if is_valid {
            return Ok(key);
        }
    }

    Err(mismatch(ErrorCode::InvalidSignature, "signature", versions))
}

/// Finds the version that made the MAC.
async fn verify_mac<'k, K: VersionKey>(
    versions: &'k [K],
    message: &[u8],
    mac: &[u8],
) -> Result<&'k K, KmsError> {
    let mut unavailable = None;
    for key in versions {
        match key.operate(KeyOperation::Mac(message.to_vec())).await {
            Ok(computed) if equal_in_constant_time(computed.expose(), mac) => return Ok(key),
            Ok(_) => {}
            // One version that does not open must not hide the others.
            Err(error) if error.code == ErrorCode::KeyUnavailable => {
                unavailable = unavailable.or(Some(error));
            }
            Err(error) => return Err(error),
        }
    }

    Err(unavailable.unwrap_or_else(|| mismatch(ErrorCode::InvalidMac, "MAC", versions)))
}

/// The error for an input that none of the versions accepts.
fn mismatch(code: ErrorCode, what: &str, versions: &[impl VersionKey]) -> KmsError {
    let algorithm = versions
        .first()
        .map(VersionKey::algorithm)
        .unwrap_or_default();
    let hint = if versions.len() >= MAX_TRIED_VERSIONS {
        "; only the newest were tried, so give version"
    } else {
        ""
    };

    code.because(format!(
        "the {what} fits no enabled version of the key, by {algorithm}{hint}"
    ))
}
