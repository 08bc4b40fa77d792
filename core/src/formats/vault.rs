//! The formats of Vault's transit engine, and a transit version's material. docs/formats.md specifies
//! them.

use aws_lc_rs::aead::{
    AES_128_GCM, AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::crypto::import::CheckedMaterial;
use crate::crypto::primitives::{
    NONCE_BYTES, TAG_BYTES, equal_in_constant_time, hkdf_sha256, hmac_sha256,
};
use crate::error::{ErrorCode, KmsError, quoted};
use crate::model::context::Context;
use crate::model::specs::KeySpec;
use crate::model::transit::{Cipher, Transit};
use crate::secret::SecretBytes;
use crate::secret::random::random_array;

/// The longest plaintext or message in Vault's format.
pub const MAX_VAULT_BYTES: usize = 1 << 20;
/// The names under which a [`Context`] carries Vault's two fields, each as base64.
pub const DERIVATION_CONTEXT: &str = "context";
pub const ASSOCIATED_DATA: &str = "associated_data";

const PREFIX: &str = "vault:v";
const HMAC_KEY_BYTES: usize = 32;
/// The largest `key_size` of Vault's type `hmac`.
const MAX_HMAC_KEY_BYTES: usize = 512;

pub fn has_prefix(text: &[u8]) -> bool {
    text.starts_with(PREFIX.as_bytes())
}

/// Writes `vault:vN:` before text that is base64 already.
pub fn with_prefix(version: u32, encoded: &str) -> String {
    format!("{PREFIX}{version}:{encoded}")
}

/// The version in a ciphertext, a signature or an HMAC, and the text after its prefix.
pub fn split_prefix(text: &[u8]) -> Result<(u32, &[u8]), KmsError> {
    let parts = || {
        let rest = text.strip_prefix(PREFIX.as_bytes())?;
        let (number, rest) = rest.split_at(rest.iter().position(|&byte| byte == b':')?);
        let number: u32 = str::from_utf8(number).ok()?.parse().ok()?;

        // Vault's first release counted from zero.
        Some((number.max(1), &rest[1..]))
    };
    parts().ok_or_else(|| ErrorCode::InvalidCiphertext.because("it does not begin with vault:vN:"))
}

pub fn encode(version: u32, bytes: &[u8]) -> Vec<u8> {
    with_prefix(version, &STANDARD.encode(bytes)).into_bytes()
}

pub fn decode(text: &[u8]) -> Result<Vec<u8>, KmsError> {
    let (_, encoded) = split_prefix(text)?;
    let decoded = STANDARD.decode(encoded.trim_ascii_end());
    decoded
        .map_err(|_| ErrorCode::InvalidCiphertext.because("what follows vault:vN: is not base64"))
}

/// Vault's `context` and `associated_data`. Any other name would look bound, and be nothing of the kind.
pub struct Binding {
    derivation_context: Vec<u8>,
    associated_data: Vec<u8>,
}

impl Binding {
    pub fn read(context: &Context, transit: Transit) -> Result<Self, KmsError> {
        let refuse = |problem: String| Err(ErrorCode::Validation.because(problem));
        let mut binding = Self {
            derivation_context: Vec::new(),
            associated_data: Vec::new(),
        };

        for (name, value) in context.pairs() {
            let field = match name.as_str() {
                ASSOCIATED_DATA => &mut binding.associated_data,
                DERIVATION_CONTEXT if transit.derived => &mut binding.derivation_context,
                DERIVATION_CONTEXT => {
                    return refuse("the key is not derived, so it takes no context".to_owned());
                }
                _ => {
                    return refuse(format!(
                        "Vault's format binds only {DERIVATION_CONTEXT} and {ASSOCIATED_DATA}, and not {}",
                        quoted(name)
                    ));
                }
            };
            match STANDARD.decode(value) {
                Ok(bytes) if !bytes.is_empty() => *field = bytes,
                _ => return refuse(format!("{name} must be base64, and not empty")),
            }
        }

        if transit.derived && binding.derivation_context.is_empty() {
            return refuse("missing 'context' for key derivation; the key is derived".to_owned());
        }
        Ok(binding)
    }
}

/// One version's cipher, for one binding.
pub struct VaultCipher {
    key: LessSafeKey,
    /// For a convergent key, what makes each nonce from its plaintext.
    nonce_key: Option<SecretBytes>,
    associated_data: Vec<u8>,
}

impl VaultCipher {
    pub fn new(secret: &[u8], transit: Transit, context: &Context) -> Result<Self, KmsError> {
        let binding = Binding::read(context, transit)?;
        let unusable =
            || ErrorCode::Internal.because("the version's transit key has the wrong length");

        let key_bytes = transit.cipher.key_bytes();
        let secret = if transit.derived {
            hkdf_sha256(
                secret,
                &[],
                &binding.derivation_context,
                key_bytes + HMAC_KEY_BYTES,
            )
            .ok_or_else(unusable)?
        } else {
            secret.to_vec().into()
        };
        let (key, nonce_key) = secret
            .expose()
            .split_at_checked(key_bytes)
            .ok_or_else(unusable)?;

        let algorithm = match transit.cipher {
            Cipher::Aes256Gcm => &AES_256_GCM,
            Cipher::Aes128Gcm => &AES_128_GCM,
            Cipher::ChaCha20Poly1305 => &CHACHA20_POLY1305,
        };
        Ok(Self {
            key: LessSafeKey::new(UnboundKey::new(algorithm, key).map_err(|_| unusable())?),
            nonce_key: transit.convergent.then(|| nonce_key.to_vec().into()),
            associated_data: binding.associated_data,
        })
    }

    /// Returns the nonce, the ciphertext and the tag.
    pub fn encrypt(&self, plaintext: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE_BYTES] = match &self.nonce_key {
            Some(key) => *hmac_sha256(key.expose(), plaintext)
                .first_chunk()
                .expect("a MAC is longer"),
            None => random_array(),
        };

        let mut sealed = Vec::with_capacity(NONCE_BYTES + plaintext.len() + TAG_BYTES);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(plaintext);

        let (nonce, aad) = (
            Nonce::assume_unique_for_key(nonce),
            Aad::from(&self.associated_data),
        );
        let tag = self
            .key
            .seal_in_place_separate_tag(nonce, aad, &mut sealed[NONCE_BYTES..]);
        sealed.extend_from_slice(tag.expect("it is far below the cipher's limit").as_ref());
        sealed
    }

    pub fn decrypt(&self, sealed: &[u8]) -> Option<SecretBytes> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        let (nonce, aad) = (
            Nonce::assume_unique_for_key(*nonce),
            Aad::from(&self.associated_data),
        );

        let mut buffer = SecretBytes::from(rest.to_vec());
        let plaintext = self
            .key
            .open_in_place(nonce, aad, buffer.expose_mut())
            .ok()?;
        Some(plaintext.to_vec().into())
    }
}

/// What a transit version's record seals.
pub struct TransitMaterial {
    /// What any other version of this spec has: random bytes, or a private key as PKCS#8.
    pub own: SecretBytes,
    /// Empty unless the key has a cipher.
    pub cipher_key: SecretBytes,
    pub hmac_key: SecretBytes,
}

impl TransitMaterial {
    /// Adds new secrets of Vault's kind to a version's own material.
    pub fn generate(own: SecretBytes, spec: KeySpec, transit: Transit) -> Self {
        Self {
            own,
            cipher_key: SecretBytes::random(cipher_key_bytes(spec, transit)),
            hmac_key: SecretBytes::random(HMAC_KEY_BYTES),
        }
    }

    /// Checks imported secrets, and returns them with the public key of a pair. A secret key's own
    /// material is made here, since Vault has none.
    pub fn checked(self, spec: KeySpec, transit: Transit) -> Result<(Self, Vec<u8>), KmsError> {
        let fits = self.cipher_key.expose().len() == cipher_key_bytes(spec, transit)
            && (HMAC_KEY_BYTES..=MAX_HMAC_KEY_BYTES).contains(&self.hmac_key.expose().len());
        if !fits {
            return Err(ErrorCode::IncorrectKeyMaterial
                .because("its key or its hmac_key has the wrong length"));
        }

        let own = if spec.is_pair() {
            self.own
        } else {
            SecretBytes::random(spec.bytes())
        };
        let CheckedMaterial { bytes, public_key } = CheckedMaterial::new(spec, own)?;
        Ok((Self { own: bytes, ..self }, public_key))
    }

    pub fn has_secrets_of(&self, other: &Self) -> bool {
        equal_in_constant_time(self.cipher_key.expose(), other.cipher_key.expose())
            & equal_in_constant_time(self.hmac_key.expose(), other.hmac_key.expose())
    }

    pub fn pack(&self) -> SecretBytes {
        let parts = [&self.own, &self.cipher_key, &self.hmac_key].map(SecretBytes::expose);
        let mut packed = Vec::with_capacity(parts.iter().map(|part| part.len() + 4).sum());
        for part in parts {
            packed.extend_from_slice(&(part.len() as u32).to_be_bytes());
            packed.extend_from_slice(part);
        }
        packed.into()
    }

    pub fn unpack(packed: &SecretBytes) -> Option<Self> {
        let mut rest = packed.expose();
        let mut next = || {
            let (length, after) = rest.split_first_chunk()?;
            let (part, after) = after.split_at_checked(u32::from_be_bytes(*length) as usize)?;
            rest = after;
            Some(SecretBytes::from(part.to_vec()))
        };

        let material = Self {
            own: next()?,
            cipher_key: next()?,
            hmac_key: next()?,
        };
        rest.is_empty().then_some(material)
    }
}

fn cipher_key_bytes(spec: KeySpec, transit: Transit) -> usize {
    if spec.is_aes() {
        transit.cipher.key_bytes()
    } else {
        0
    }
}
