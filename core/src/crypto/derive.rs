//! The derivation tree below a key version. docs/formats.md specifies it; the labels are frozen.

use zeroize::Zeroizing;

use super::primitives::SIV_KEY_BYTES;
use super::primitives::kbkdf;
use crate::model::context::Context;
use crate::model::ids::{KeyId, VersionId};
use crate::secret::{KEY_BYTES, SecretBytes, SecretKey};

/// The `KDF` of docs/formats.md. The context comes in at most two parts, which are joined.
fn derive_into(parent: &[u8], label: &str, context: &[&[u8]], output: &mut [u8]) {
    assert!(context.len() <= 2);

    let part = |index: usize| context.get(index).copied().unwrap_or_default();
    let output_bits = (8 * output.len() as u32).to_be_bytes();
    let fixed_input: [&[u8]; 5] = [label.as_bytes(), &[0], part(0), part(1), &output_bits];

    kbkdf(parent, &fixed_input, output);
}

fn derive(parent: &SecretKey, label: &str, context: &[&[u8]]) -> SecretKey {
    SecretKey::filled_by(|key| derive_into(parent.expose(), label, context, key))
}

/// The subkey of a version that serves encryption, and nothing else.
pub fn encryption_subkey(material: &SecretKey, key_id: KeyId, version_id: VersionId) -> SecretKey {
    derive(
        material,
        "keyfold-encrypt",
        &[key_id.as_bytes(), version_id.as_bytes()],
    )
}

/// The key of AES-SIV below a partition's key.
pub fn siv_key(partition_key: &SecretKey) -> Zeroizing<[u8; SIV_KEY_BYTES]> {
    let mut key = Zeroizing::new([0; SIV_KEY_BYTES]);
    derive_into(partition_key.expose(), "keyfold-siv", &[], &mut *key);
    key
}

/// The key with which a version that has no secrets of Vault's encrypts in Vault's format.
pub fn vault_format_key(partition_key: &SecretKey) -> SecretKey {
    derive(partition_key, "keyfold-transit", &[])
}

/// The subkey of a version that serves `derive-key`.
pub fn derivation_subkey(material: &SecretKey, key_id: KeyId, version_id: VersionId) -> SecretKey {
    derive(
        material,
        "keyfold-derive",
        &[key_id.as_bytes(), version_id.as_bytes()],
    )
}

/// The subkey of an HMAC version. It is as long as the material.
pub fn mac_subkey(material: &SecretBytes, key_id: KeyId, version_id: VersionId) -> SecretBytes {
    let mut subkey = material.clone();
    derive_into(
        material.expose(),
        "keyfold-mac",
        &[key_id.as_bytes(), version_id.as_bytes()],
        subkey.expose_mut(),
    );
    subkey
}

/// HKDF's info for `derive-key`. The length is in it, so that a short key is no prefix of a longer
/// one.
pub(crate) fn entity_info(purpose: &str, entity: &str, context: &Context, bytes: usize) -> Vec<u8> {
    let mut info = (bytes as u32).to_be_bytes().to_vec();
    for text in [purpose, entity] {
        info.extend_from_slice(&(text.len() as u32).to_be_bytes());
        info.extend_from_slice(text.as_bytes());
    }
    context.encode_into(&mut info);
    info
}

/// The key of a partition. It descends one level for each value, so that the key of a tenant also
/// covers that tenant's collections.
pub fn partition_key<S: AsRef<str>>(parent: &SecretKey, values: &[S]) -> SecretKey {
    values.iter().fold(parent.clone(), |key, value| {
        derive(&key, "keyfold-partition", &[value.as_ref().as_bytes()])
    })
}

/// A value by which imported material is recognized. It reveals neither the material nor that
/// another key has the same.
pub fn import_fingerprint(material: &[u8], key_id: KeyId) -> Vec<u8> {
    let mut fingerprint = vec![0; KEY_BYTES];
    derive_into(
        material,
        "keyfold-fingerprint",
        &[key_id.as_bytes()],
        &mut fingerprint,
    );
    fingerprint
}

pub(crate) fn handover_key(shared_secret: &SecretKey) -> SecretKey {
    derive(shared_secret, "keyfold-handover", &[])
}

pub(crate) fn message_key(partition_key: &SecretKey, random_input: &[u8]) -> SecretKey {
    derive(partition_key, "keyfold-msg", &[random_input])
}

pub(crate) fn envelope_header_key(data_key: &SecretKey) -> SecretKey {
    derive(data_key, "keyfold-header", &[])
}

pub(crate) fn envelope_commitment(data_key: &SecretKey) -> [u8; KEY_BYTES] {
    *derive(data_key, "keyfold-commit", &[]).expose()
}

pub(crate) fn envelope_body_key(data_key: &SecretKey) -> SecretKey {
    derive(data_key, "keyfold-body", &[])
}
