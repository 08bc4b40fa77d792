//! Key material with one caller's rights, as a sidecar holds it.

use std::time::Duration;

use jiff::Timestamp;

use super::subkey::{PurposeKey, UnlockedKey};
use crate::access::{Call, Purpose, Terms};
use crate::error::KmsError;
use crate::model::ids::VersionId;
use crate::model::metadata::KeyState;
use crate::model::specs::Algorithm;
use crate::model::version::VersionRef;
use crate::request::{KeyUse, VersionChoice};

/// The longest that a lease may last.
pub const MAX_LEASE: Duration = Duration::from_secs(600);
/// A lease holds this many of the newest versions. Older ones decrypt in the operator.
pub const MAX_LEASED_VERSIONS: usize = 32;
/// A lease holds this many partitions. Others are served by the operator.
pub const MAX_LEASED_PARTITIONS: usize = 64;

/// One leased key: that of one version, purpose and partition.
pub struct Subkey {
    pub version: VersionId,
    /// The leading `partitionBy` values that this key is confined to.
    pub partition: Vec<String>,
    pub key: PurposeKey,
}

/// What the operator hands a sidecar for one key: the caller's terms and the subkeys that it may
/// hold, for a limited time.
pub struct Lease {
    pub terms: Terms,
    /// Empty for a caller whose operations all run in the operator.
    pub subkeys: Vec<Subkey>,
    pub lifetime: Duration,
}

impl Lease {
    /// Authorizes one use and finds the keys for it. An empty answer means that the use must go to
    /// the operator.
    pub fn unlock(
        &self,
        key_use: &KeyUse<'_>,
        now: Timestamp,
    ) -> Result<Vec<UnlockedKey>, KmsError> {
        let terms = &self.terms;
        let call = Call::new(key_use.operation, key_use.context, now);
        if terms.turns_on_conditions(&call) {
            return Ok(Vec::new());
        }
        if terms.state == KeyState::PendingDeletion {
            // The operator refuses it, and tells the owner that the key is still in use.
            terms.decide_call(&call)?;
            return Ok(Vec::new());
        }

        terms.authorize_call(&call)?;
        let choice = key_use.fit(terms)?;
        let partition = terms.partition_of(key_use.context)?;

        let purpose = key_use.purpose(terms.key_spec, terms.transit);
        let algorithm = key_use.algorithm_for(terms.key_spec, terms.usage, terms.transit, &[])?;
        let unlock =
            |&version: &VersionRef| self.unlock_version(version, purpose, algorithm, &partition);
        let selected = match choice {
            // Only the operator can answer for all versions if this lease lacks any.
            VersionChoice::Any if key_use.needs_every_version => {
                let all: Option<Vec<_>> = terms.versions.iter().map(unlock).collect();
                return Ok(all
                    .filter(|all| all.len() < MAX_LEASED_VERSIONS)
                    .unwrap_or_default());
            }
            VersionChoice::Any => return Ok(terms.versions.iter().filter_map(unlock).collect()),
            VersionChoice::Current => terms.current,
            VersionChoice::Number(number) => terms.resolve(number),
            VersionChoice::Id(id) => Some(id),
            VersionChoice::Sealed(key_id, id) => terms
                .version(id)
                .filter(|found| found.key_id == key_id)
                .map(|_| id),
        };

        let unlocked = selected.and_then(|id| terms.version(id)).and_then(unlock);
        Ok(unlocked.into_iter().collect())
    }

    /// The key of one version for a partition, if the lease has a subkey that covers it.
    fn unlock_version(
        &self,
        version: VersionRef,
        purpose: Purpose,
        algorithm: Algorithm,
        partition: &[&str],
    ) -> Option<UnlockedKey> {
        let subkey = self.subkeys.iter().find(|subkey| {
            subkey.version == version.id
                && subkey.key.purpose() == purpose
                && partition
                    .get(..subkey.partition.len())
                    .is_some_and(|leading| subkey.partition == leading)
        })?;

        // The subkey has already descended through its own leading values.
        let remaining_values = &partition[subkey.partition.len()..];
        Some(UnlockedKey {
            version,
            algorithm,
            key: subkey.key.for_partition(remaining_values),
            transit: self.terms.transit,
            spec: self.terms.key_spec,
            usage: self.terms.usage,
        })
    }
}
