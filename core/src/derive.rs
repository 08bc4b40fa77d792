//! The derivation tree below a key version. docs/formats.md specifies it; the labels are frozen.

use crate::ids::{KeyId, VersionId};
use crate::primitives::kbkdf;
use crate::secret::{KEY_BYTES, SecretKey};

fn derive(parent: &SecretKey, label: &str, context: &[&[u8]]) -> SecretKey {
    const OUTPUT_BITS: u32 = 8 * KEY_BYTES as u32;
    let mut fixed_input = Vec::with_capacity(64);
    fixed_input.extend_from_slice(label.as_bytes());
    fixed_input.push(0);
    context.iter().for_each(|part| fixed_input.extend_from_slice(part));
    fixed_input.extend_from_slice(&OUTPUT_BITS.to_be_bytes());
    SecretKey::filled_by(|key| kbkdf(parent.expose(), &fixed_input, key))
}

/// The subkey of a version that serves encryption, and nothing else.
pub fn encryption_subkey(material: &SecretKey, key_id: KeyId, version_id: VersionId) -> SecretKey {
    derive(material, "keyfold-encrypt", &[key_id.as_bytes(), version_id.as_bytes()])
}

/// Descends one level for each value, so that the key of a tenant also covers that tenant's collections.
pub fn partition_key<S: AsRef<str>>(parent: &SecretKey, values: &[S]) -> SecretKey {
    values.iter().fold(parent.clone(), |key, value| derive(&key, "keyfold-partition", &[value.as_ref().as_bytes()]))
}

/// Recognizes imported material without revealing it, or that another key has the same.
pub fn import_fingerprint(material: &SecretKey, key_id: KeyId) -> Vec<u8> {
    derive(material, "keyfold-fingerprint", &[key_id.as_bytes()]).expose().to_vec()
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
