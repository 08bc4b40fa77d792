//! Thin wrappers of the libraries' ciphers, hashes and key derivation. The formats call these, so
//! that published vectors test what the formats use.

use ::hmac::{Hmac, Mac};
use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use aes_siv::siv::Aes256Siv;
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::kdf::{KbkdfCtrHmacAlgorithmId, get_kbkdf_ctr_hmac_algorithm, kbkdf_ctr_hmac};
use aws_lc_rs::key_wrap::{AES_256, AesKek, KeyWrapPadded};
use aws_lc_rs::rsa::{OaepAlgorithm, OaepPrivateDecryptingKey, PrivateDecryptingKey};
use aws_lc_rs::{constant_time, hkdf, hmac};
use sha2::digest::FixedOutput;
use sha2::{Digest, Sha256};

use crate::model::specs::{Algorithm, HmacHash, Scheme};
use crate::secret::{SecretBytes, SecretKey};

/// The length of an AES-GCM nonce.
pub const NONCE_BYTES: usize = 12;
/// The length of the nonce that some HSMs pick for themselves.
pub const LONG_NONCE_BYTES: usize = 16;
/// The length of an AES-GCM tag.
pub const TAG_BYTES: usize = 16;
pub const SIV_KEY_BYTES: usize = 64;
/// The length of an HMAC-SHA256.
pub const MAC_BYTES: usize = 32;
/// The most that AES-KWP adds to a message: 8 bytes, and up to 7 of padding.
const KWP_MAX_OVERHEAD: usize = 15;

/// SP 800-108 in counter mode with HMAC-SHA256, the 32-bit counter before the fixed input.
pub fn kbkdf(key: &[u8], fixed_input: &[&[u8]], output: &mut [u8]) {
    // The first block is one HMAC of its input, which costs half as much this way as through
    // AWS-LC.
    if let Ok(block) = <&mut [u8; MAC_BYTES]>::try_from(&mut *output) {
        let mut mac = Hmac::<Sha256>::new_from_slice(key)
            .expect("HMAC takes any key")
            .chain_update(1_u32.to_be_bytes());
        for part in fixed_input {
            mac.update(part);
        }
        FixedOutput::finalize_into(mac, block.into());
        return;
    }

    let algorithm = get_kbkdf_ctr_hmac_algorithm(KbkdfCtrHmacAlgorithmId::Sha256)
        .expect("SHA-256 is always built");
    kbkdf_ctr_hmac(algorithm, key, &fixed_input.concat(), output)
        .expect("neither the key nor the output is empty");
}

pub fn sha256(message: &[u8]) -> [u8; 32] {
    Sha256::digest(message).into()
}

/// SHA-2 with a digest of this many bits. Any other number than 224, 256 and 384 counts as 512.
pub fn sha2(bits: usize, message: &[u8]) -> Vec<u8> {
    use aws_lc_rs::digest::{SHA224, SHA256, SHA384, SHA512, digest};

    let algorithm = match bits {
        224 => &SHA224,
        256 => &SHA256,
        384 => &SHA384,
        _ => &SHA512,
    };
    digest(algorithm, message).as_ref().to_vec()
}

pub fn hmac_sha256(key: &[u8], message: &[u8]) -> [u8; MAC_BYTES] {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message);
    tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// The MAC of a message, or `None` for an algorithm that is not an HMAC.
pub fn hmac(algorithm: Algorithm, key: &[u8], message: &[u8]) -> Option<Vec<u8>> {
    let Scheme::Hmac(hash) = algorithm.scheme() else {
        return None;
    };
    let hash = match hash {
        HmacHash::Sha224 => hmac::HMAC_SHA224,
        HmacHash::Sha256 => hmac::HMAC_SHA256,
        HmacHash::Sha384 => hmac::HMAC_SHA384,
        HmacHash::Sha512 => hmac::HMAC_SHA512,
    };

    let tag = hmac::sign(&hmac::Key::new(hash, key), message);
    Some(tag.as_ref().to_vec())
}

/// HKDF (RFC 5869) with SHA-256. `None` past its limit of 8,160 bytes.
pub fn hkdf_sha256(key: &[u8], salt: &[u8], info: &[u8], bytes: usize) -> Option<SecretBytes> {
    struct Length(usize);

    impl hkdf::KeyType for Length {
        fn len(&self) -> usize {
            self.0
        }
    }

    let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(key);
    let mut output = SecretBytes::from(vec![0; bytes]);
    extracted
        .expand(&[info], Length(bytes))
        .ok()?
        .fill(output.expose_mut())
        .ok()?;

    Some(output)
}

pub fn equal_in_constant_time(left: &[u8], right: &[u8]) -> bool {
    constant_time::verify_slices_are_equal(left, right).is_ok()
}

/// AES-256-GCM for short messages, where key setup dominates. Appends the ciphertext and tag to
/// `output`.
pub fn gcm_encrypt(
    key: &SecretKey,
    nonce: &[u8; NONCE_BYTES],
    aad: &[u8],
    plaintext: &[u8],
    output: &mut Vec<u8>,
) {
    let start = output.len();
    // Growing later would leave the plaintext in freed memory.
    output.reserve(plaintext.len() + TAG_BYTES);
    output.extend_from_slice(plaintext);

    let tag = Aes256Gcm::new(key.expose().into())
        .encrypt_inout_detached(nonce.into(), aad, (&mut output[start..]).into())
        .expect("messages are far below GCM's length limit");
    output.extend_from_slice(&tag);
}

/// Opens what [`gcm_encrypt`] wrote. `None` if it is not authentic.
pub fn gcm_decrypt(
    key: &SecretKey,
    nonce: &[u8; NONCE_BYTES],
    aad: &[u8],
    sealed: &[u8],
) -> Option<SecretBytes> {
    let (body, tag) = sealed.split_last_chunk::<TAG_BYTES>()?;

    let mut plaintext = SecretBytes::from(body.to_vec());
    Aes256Gcm::new(key.expose().into())
        .decrypt_inout_detached(nonce.into(), aad, plaintext.expose_mut().into(), tag.into())
        .ok()?;

    Some(plaintext)
}

/// AES-SIV (RFC 5297) with two AES-256 keys. Returns the synthetic IV, and then the ciphertext.
pub fn siv_encrypt(
    key: &[u8; SIV_KEY_BYTES],
    associated_data: &[&[u8]],
    plaintext: &[u8],
) -> Vec<u8> {
    let mut cipher = <Aes256Siv as aes_siv::KeyInit>::new(key.into());
    cipher
        .encrypt(associated_data, plaintext)
        .expect("there are few parts of associated data")
}

/// Opens what [`siv_encrypt`] made. `None` if it is not authentic.
pub fn siv_decrypt(
    key: &[u8; SIV_KEY_BYTES],
    associated_data: &[&[u8]],
    sealed: &[u8],
) -> Option<SecretBytes> {
    let mut cipher = <Aes256Siv as aes_siv::KeyInit>::new(key.into());
    cipher.decrypt(associated_data, sealed).ok().map(Into::into)
}

/// AES-KWP (RFC 5649). `None` for an empty message.
pub fn kwp_wrap(key: &SecretKey, message: &[u8]) -> Option<Vec<u8>> {
    let mut output = vec![0; message.len() + KWP_MAX_OVERHEAD];
    let kek = AesKek::new(&AES_256, key.expose()).ok()?;
    let wrapped = kek.wrap_with_padding(message, &mut output).ok()?;
    Some(wrapped.to_vec())
}

/// Opens what [`kwp_wrap`] made. `None` if it is not authentic.
pub fn kwp_unwrap(key: &SecretKey, wrapped: &[u8]) -> Option<SecretBytes> {
    let mut output = SecretBytes::from(vec![0; wrapped.len()]);
    let kek = AesKek::new(&AES_256, key.expose()).ok()?;
    let message = kek.unwrap_with_padding(wrapped, output.expose_mut()).ok()?;
    Some(message.to_vec().into())
}

/// Decrypts by RSA-OAEP. Every failure is `None`.
pub fn oaep_decrypt(
    key: &PrivateDecryptingKey,
    algorithm: &'static OaepAlgorithm,
    ciphertext: &[u8],
    label: Option<&[u8]>,
) -> Option<SecretBytes> {
    let key = OaepPrivateDecryptingKey::new(key.clone()).ok()?;
    let mut output = SecretBytes::from(vec![0; key.min_output_size()]);

    let plaintext = key
        .decrypt(algorithm, ciphertext, output.expose_mut(), label)
        .ok()?;
    Some(plaintext.to_vec().into())
}

/// AES-256-GCM for streams, where throughput dominates. AWS-LC wipes the key schedule when it frees
/// it.
pub struct BulkCipher(LessSafeKey);

impl BulkCipher {
    pub fn new(key: &SecretKey) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, key.expose()).expect("the key has 256 bits");
        Self(LessSafeKey::new(key))
    }

    /// Encrypts `buffer` in place and appends the tag.
    pub fn encrypt(&self, nonce: [u8; NONCE_BYTES], aad: &[u8], buffer: &mut Vec<u8>) {
        self.0
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(aad), buffer)
            .expect("chunks are far below GCM's length limit");
    }

    /// Decrypts `buffer` in place and removes the tag.
    pub fn decrypt(
        &self,
        nonce: [u8; NONCE_BYTES],
        aad: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Option<()> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let plaintext = self.0.open_in_place(nonce, Aad::from(aad), buffer).ok()?;

        let length = plaintext.len();
        buffer.truncate(length);
        Some(())
    }
}
