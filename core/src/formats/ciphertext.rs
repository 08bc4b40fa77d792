//! The ciphertext of one short message or data key. docs/formats.md specifies it.

use crate::crypto::derive::{message_key, siv_key};
use crate::crypto::primitives::{
    LONG_NONCE_BYTES, NONCE_BYTES, TAG_BYTES, gcm_decrypt, gcm_encrypt, siv_decrypt, siv_encrypt,
};
use crate::error::{ErrorCode, KmsError};
use crate::model::context::Context;
use crate::model::ids::{ID_BYTES, KeyId, VersionId};
use crate::secret::random::fill_random;
use crate::secret::{SecretBytes, SecretKey};

/// The most that one ciphertext holds. Larger data goes in an envelope.
pub const MAX_PLAINTEXT_BYTES: usize = 4096;

const FORMAT: u8 = 1;
const DERIVED_AES_256_GCM: u8 = 1;
const AES_256_GCM_IN_HSM: u8 = 2;
const AES_256_SIV: u8 = 3;
/// The ids come after the format and algorithm bytes.
const KEY_ID_OFFSET: usize = 2;
const VERSION_ID_OFFSET: usize = KEY_ID_OFFSET + ID_BYTES;
/// The length of the start that every ciphertext has, which names its key and version.
const PREFIX_BYTES: usize = VERSION_ID_OFFSET + ID_BYTES;
const RANDOM_BYTES: usize = 32;
const HEADER_BYTES: usize = PREFIX_BYTES + RANDOM_BYTES;
/// Each message key encrypts once, so the nonce can be constant.
const NONCE: [u8; NONCE_BYTES] = [0; NONCE_BYTES];

/// Bytes that are known to have the layout of a ciphertext.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ciphertext<B = Vec<u8>>(B);

impl Ciphertext {
    /// Makes a ciphertext under a key in the HSM. `encrypt` takes the associated data, and returns
    /// the nonce, the ciphertext and the tag.
    pub async fn encrypt_in_hsm<F: Future<Output = Result<Vec<u8>, KmsError>>>(
        key_id: KeyId,
        version_id: VersionId,
        context: &Context,
        encrypt: impl FnOnce(Vec<u8>) -> F,
    ) -> Result<Self, KmsError> {
        let header = [
            &[FORMAT, AES_256_GCM_IN_HSM][..],
            key_id.as_bytes(),
            version_id.as_bytes(),
        ]
        .concat();

        let sealed = encrypt(associated_data(&header, context)).await?;
        Self::parse([header, sealed].concat())
    }

    /// Encrypts under a key for this message alone, derived from `partition_key` and fresh random
    /// bytes.
    pub fn encrypt(
        partition_key: &SecretKey,
        key_id: KeyId,
        version_id: VersionId,
        context: &Context,
        plaintext: &[u8],
    ) -> Self {
        let mut random_input = [0; RANDOM_BYTES];
        fill_random(&mut random_input);

        let mut bytes = Vec::with_capacity(HEADER_BYTES + plaintext.len() + TAG_BYTES);
        bytes.extend_from_slice(&[FORMAT, DERIVED_AES_256_GCM]);
        bytes.extend_from_slice(key_id.as_bytes());
        bytes.extend_from_slice(version_id.as_bytes());
        bytes.extend_from_slice(&random_input);

        let aad = associated_data(&bytes, context);
        let key = message_key(partition_key, &random_input);
        gcm_encrypt(&key, &NONCE, &aad, plaintext, &mut bytes);

        Self(bytes)
    }

    /// Encrypts so that the same plaintext, version and context always give the same bytes.
    pub fn encrypt_deterministically(
        partition_key: &SecretKey,
        key_id: KeyId,
        version_id: VersionId,
        context: &Context,
        plaintext: &[u8],
    ) -> Self {
        let header = [
            &[FORMAT, AES_256_SIV][..],
            key_id.as_bytes(),
            version_id.as_bytes(),
        ]
        .concat();
        let sealed = siv_encrypt(
            &siv_key(partition_key),
            &[&associated_data(&header, context)],
            plaintext,
        );
        Self([header, sealed].concat())
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

impl<B: AsRef<[u8]>> Ciphertext<B> {
    /// Checks the format and the length. Only decrypting shows whether the bytes are authentic.
    pub fn parse(bytes: B) -> Result<Self, KmsError> {
        let refuse = |problem: String| Err(ErrorCode::InvalidCiphertext.because(problem));

        let overhead = match bytes.as_ref() {
            [] | [FORMAT] | [FORMAT, DERIVED_AES_256_GCM, ..] => HEADER_BYTES + TAG_BYTES,
            [FORMAT, AES_256_GCM_IN_HSM, ..] => PREFIX_BYTES + NONCE_BYTES + TAG_BYTES,
            [FORMAT, AES_256_SIV, ..] => PREFIX_BYTES + TAG_BYTES,
            start if super::vault::has_prefix(start) => {
                return refuse("this is a ciphertext in Vault's format, which does not name its key; give the key".to_owned());
            }
            start if start.starts_with(super::ENVELOPE_MAGIC) => {
                return refuse("this is an envelope: use open, not decrypt".to_owned());
            }
            _ => {
                return refuse(
                    "this is not a Keyfold ciphertext, or a newer release made it".to_owned(),
                );
            }
        };

        let length = bytes.as_ref().len();
        let longest = match bytes.as_ref() {
            [FORMAT, AES_256_GCM_IN_HSM, ..] => PREFIX_BYTES + LONG_NONCE_BYTES + TAG_BYTES,
            _ => overhead,
        } + MAX_PLAINTEXT_BYTES;
        if !(overhead..=longest).contains(&length) {
            return refuse(format!(
                "a ciphertext has {overhead} to {longest} bytes, and this has {length}"
            ));
        }

        Ok(Self(bytes))
    }

    /// The associated data and the sealed bytes that the HSM decrypts.
    pub fn parts_for_hsm(&self, context: &Context) -> (Vec<u8>, Vec<u8>) {
        let (header, sealed) = self.as_bytes().split_at(PREFIX_BYTES);
        (associated_data(header, context), sealed.to_vec())
    }

    pub fn decrypt(
        &self,
        partition_key: &SecretKey,
        context: &Context,
    ) -> Result<SecretBytes, KmsError> {
        if self.as_bytes()[1] == AES_256_SIV {
            let (header, sealed) = self.as_bytes().split_at(PREFIX_BYTES);
            let aad = associated_data(header, context);
            return siv_decrypt(&siv_key(partition_key), &[&aad], sealed)
                .ok_or_else(KmsError::not_authentic);
        }

        let (header, sealed) = self
            .as_bytes()
            .split_at_checked(HEADER_BYTES)
            .ok_or_else(KmsError::not_authentic)?;

        let key = message_key(partition_key, &header[PREFIX_BYTES..]);
        gcm_decrypt(&key, &NONCE, &associated_data(header, context), sealed)
            .ok_or_else(KmsError::not_authentic)
    }

    pub fn key_id(&self) -> KeyId {
        KeyId::from_bytes(self.id_at(KEY_ID_OFFSET))
    }

    pub fn version_id(&self) -> VersionId {
        VersionId::from_bytes(self.id_at(VERSION_ID_OFFSET))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    fn id_at(&self, offset: usize) -> [u8; ID_BYTES] {
        *self.as_bytes()[offset..]
            .first_chunk()
            .expect("parse checked the length")
    }
}

fn associated_data(header: &[u8], context: &Context) -> Vec<u8> {
    let mut aad = Vec::with_capacity(2 * HEADER_BYTES);
    aad.extend_from_slice(header);
    context.encode_into(&mut aad);
    aad
}
