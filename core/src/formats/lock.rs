//! The lock on a tenant-held version. docs/formats.md specifies it.
//!
//! The version's material is encrypted under a random lock key, which only the tenant's key opens.
//! The root then seals the result as it would any material. So opening takes both, and either can
//! be replaced without the other's help.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::wrapped_root::WrappedSecret;
use crate::crypto::primitives::{NONCE_BYTES, gcm_decrypt, gcm_encrypt};
use crate::model::version::VersionRef;
use crate::secret::random::random_array;
use crate::secret::{SecretBytes, SecretKey};

const LABEL: &[u8] = b"keyfold-lock";

/// A version's lock key as the tenant's key has encrypted it, with all that it takes to ask for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lock {
    /// The `awsKms` or `vaultTransit` that the `KeyStore` had at the time. It holds no credentials.
    pub tenant_key: serde_json::Value,
    /// The encryption context that the tenant's key was given.
    pub context: BTreeMap<String, String>,
    pub wrapped: WrappedSecret,
    /// When the lock moved to this key, if it has ever moved. Of two locks, the later counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_at: Option<Timestamp>,
}

/// Encrypts a version's material under its lock key.
pub fn lock(lock_key: &SecretKey, version: VersionRef, material: &SecretBytes) -> SecretBytes {
    let nonce = random_array::<NONCE_BYTES>();

    let mut locked = nonce.to_vec();
    gcm_encrypt(
        lock_key,
        &nonce,
        &associated_data(version),
        material.expose(),
        &mut locked,
    );
    locked.into()
}

/// Opens what [`lock`] made. `None` if it is not this version's, or not under this key.
pub fn unlock(
    lock_key: &SecretKey,
    version: VersionRef,
    locked: &SecretBytes,
) -> Option<SecretBytes> {
    let (nonce, sealed) = locked.expose().split_first_chunk()?;
    gcm_decrypt(lock_key, nonce, &associated_data(version), sealed)
}

fn associated_data(version: VersionRef) -> Vec<u8> {
    [LABEL, version.key_id.as_bytes(), version.id.as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{KeyId, VersionId};

    #[test]
    fn material_opens_only_with_its_own_lock_key_and_version() {
        let lock_key = SecretKey::random();
        let version = VersionRef {
            key_id: KeyId::random(),
            id: VersionId::random(),
            number: 1,
        };
        let sibling = VersionRef {
            id: VersionId::random(),
            ..version
        };
        let locked = lock(&lock_key, version, &b"material".to_vec().into());

        let opened = unlock(&lock_key, version, &locked).unwrap();
        assert_eq!(opened.expose(), b"material");
        assert!(unlock(&SecretKey::random(), version, &locked).is_none());
        assert!(unlock(&lock_key, sibling, &locked).is_none());
        assert!(unlock(&lock_key, version, &vec![0].into()).is_none());
    }
}
