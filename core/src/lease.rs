//! Key material with one caller's rights, as a sidecar holds it.

use std::time::Duration;

use jiff::Timestamp;

use crate::access::{Terms, VersionRef};
use crate::derive::partition_key;
use crate::error::KmsError;
use crate::ids::VersionId;
use crate::metadata::KeyState;
use crate::request::{KeyUse, UnlockedKey};
use crate::secret::SecretKey;

pub const MAX_LEASE: Duration = Duration::from_secs(600);
/// A lease holds this many of the newest versions. Older ones decrypt in the operator.
pub const MAX_LEASED_VERSIONS: usize = 32;
/// A lease holds this many partitions. Others are served by the operator.
pub const MAX_LEASED_PARTITIONS: usize = 64;

pub struct Subkey {
    pub version: VersionId,
    /// The leading `partitionBy` values that this key is confined to.
    pub partition: Vec<String>,
    pub key: SecretKey,
}

pub struct Lease {
    pub terms: Terms,
    /// Empty for a caller whose operations all run in the operator.
    pub subkeys: Vec<Subkey>,
    pub lifetime: Duration,
}

impl Lease {
    /// Authorizes one use and finds its key. `None` means that the use is allowed, but must run in the operator.
    pub fn unlock(&self, key_use: &KeyUse<'_>, now: Timestamp) -> Result<Option<UnlockedKey>, KmsError> {
        if self.terms.state == KeyState::PendingDeletion {
            // The operator refuses it, and tells the owner that the key is still in use.
            return self.terms.decide(key_use.operation, key_use.context, now).map(|_| None);
        }
        self.terms.authorize(key_use.operation, key_use.context, now)?;
        let partition = self.terms.partition_of(key_use.context)?;
        Ok(self.version_for(key_use).and_then(|version| {
            let subkey = self.subkeys.iter().find(|subkey| {
                subkey.version == version.id
                    && partition.get(..subkey.partition.len()).is_some_and(|leading| subkey.partition == leading)
            })?;
            let key = partition_key(&subkey.key, &partition[subkey.partition.len()..]);
            Some(UnlockedKey { version, key })
        }))
    }

    fn version_for(&self, key_use: &KeyUse<'_>) -> Option<VersionRef> {
        let wanted = |version: &VersionRef| match key_use.ciphertext {
            Some(ciphertext) => version.id == ciphertext.version_id() && version.key_id == ciphertext.key_id(),
            None => Some(version.id) == self.terms.current,
        };
        self.terms.versions.iter().copied().find(wanted)
    }
}
