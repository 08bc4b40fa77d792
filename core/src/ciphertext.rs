//! The ciphertext of one short message or data key. docs/formats.md specifies it.

use crate::context::Context;
use crate::derive::message_key;
use crate::error::{ErrorCode, KmsError};
use crate::ids::{ID_BYTES, KeyId, VersionId};
use crate::primitives::{NONCE_BYTES, TAG_BYTES, gcm_decrypt, gcm_encrypt, random_array};
use crate::secret::{SecretBytes, SecretKey};

pub const MAX_PLAINTEXT_BYTES: usize = 4096;
pub const OVERHEAD_BYTES: usize = HEADER_BYTES + TAG_BYTES;

const FORMAT: u8 = 1;
const DERIVED_AES_256_GCM: u8 = 1;
const RANDOM_BYTES: usize = 32;
const HEADER_BYTES: usize = 2 + 2 * ID_BYTES + RANDOM_BYTES;
/// Each message key encrypts once, so the nonce can be constant.
const NONCE: [u8; NONCE_BYTES] = [0; NONCE_BYTES];

/// Bytes that are known to have the layout of a ciphertext.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ciphertext(Vec<u8>);

impl Ciphertext {
    pub fn parse(bytes: Vec<u8>) -> Result<Self, KmsError> {
        let lengths = OVERHEAD_BYTES..=OVERHEAD_BYTES + MAX_PLAINTEXT_BYTES;
        let problem = match bytes.as_slice() {
            [FORMAT, DERIVED_AES_256_GCM, ..] if lengths.contains(&bytes.len()) => return Ok(Self(bytes)),
            start if start.starts_with(crate::envelope::MAGIC) => {
                "this is an envelope: use open, not decrypt".to_owned()
            }
            [] | [FORMAT] | [FORMAT, DERIVED_AES_256_GCM, ..] => {
                format!("a ciphertext has {} to {} bytes, and this has {}", lengths.start(), lengths.end(), bytes.len())
            }
            _ => "this is not a Keyfold ciphertext, or a newer release made it".to_owned(),
        };
        Err(ErrorCode::InvalidCiphertext.because(problem))
    }

    pub fn encrypt(
        partition_key: &SecretKey,
        key_id: KeyId,
        version_id: VersionId,
        context: &Context,
        plaintext: &[u8],
    ) -> Self {
        let random_input = random_array::<RANDOM_BYTES>();
        let mut bytes = Vec::with_capacity(OVERHEAD_BYTES + plaintext.len());
        for part in [&[FORMAT, DERIVED_AES_256_GCM][..], key_id.as_bytes(), version_id.as_bytes(), &random_input] {
            bytes.extend_from_slice(part);
        }
        let aad = associated_data(&bytes, context);
        gcm_encrypt(&message_key(partition_key, &random_input), &NONCE, &aad, plaintext, &mut bytes);
        Self(bytes)
    }

    pub fn decrypt(&self, partition_key: &SecretKey, context: &Context) -> Result<SecretBytes, KmsError> {
        let (header, sealed) = self.0.split_at(HEADER_BYTES);
        let key = message_key(partition_key, &header[HEADER_BYTES - RANDOM_BYTES..]);
        gcm_decrypt(&key, &NONCE, &associated_data(header, context), sealed).ok_or_else(KmsError::not_authentic)
    }

    pub fn key_id(&self) -> KeyId {
        KeyId::from_bytes(self.id_at(2))
    }

    pub fn version_id(&self) -> VersionId {
        VersionId::from_bytes(self.id_at(2 + ID_BYTES))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    fn id_at(&self, offset: usize) -> [u8; ID_BYTES] {
        *self.0[offset..].first_chunk().expect("parse checked the length")
    }
}

fn associated_data(header: &[u8], context: &Context) -> Vec<u8> {
    let mut aad = Vec::with_capacity(2 * HEADER_BYTES);
    aad.extend_from_slice(header);
    context.encode_into(&mut aad);
    aad
}
