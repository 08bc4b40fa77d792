//! Stores a version that comes from Vault, with all the care that a new one gets.

use jiff::Timestamp;
use keyfold_core::lifecycle::Trigger;
use keyfold_core::model::version::KeyVersion;
use keyfold_core::{KeyName, SecretBytes};

use super::Reconciler;
use super::key::{KeySnapshot, Source};
use crate::catalog::KeyRecords;
use crate::step_error::StepError;
use crate::store::StoreError;

/// A version that has been checked against its key's spec.
pub struct ImportedVersion {
    pub number: u32,
    /// When Vault made it.
    pub created_at: Timestamp,
    pub material: SecretBytes,
    pub public_key: Vec<u8>,
}

impl ImportedVersion {
    /// Completes a drafted version, and returns its material.
    pub(super) fn fill_in(self, version: &mut KeyVersion, records: &KeyRecords) -> SecretBytes {
        // Vault's time is kept as far as it agrees with the order of the versions and with this clock.
        let newest = records.history.newest();
        let made_at = self.created_at.min(version.created_at);
        if newest.is_none() {
            version.key_created_at = made_at;
        }

        // The last has the time of the import. A policy could otherwise rotate the key at once, while
        // some callers are still with Vault.
        let imported = version
            .shape
            .transit
            .and_then(|transit| transit.imported_versions);
        if imported.is_some_and(|versions| self.number < versions.last) {
            version.created_at = newest.map_or(made_at, |newest| made_at.max(newest.created_at));
        }

        version.public_key = self.public_key;
        self.material
    }
}

impl Reconciler {
    /// Fails with a conflict unless this is the version that the key awaits.
    pub(crate) async fn add_imported(
        &self,
        name: &KeyName,
        imported: ImportedVersion,
    ) -> Result<(), StepError> {
        let number = imported.number;
        let key = self
            .catalog
            .view()
            .key(name)
            .filter(|key| key.next_to_import() == Some(number))
            .map(|key| KeySnapshot {
                name: name.clone(),
                resource: key.resource.clone(),
                records: key.records.clone(),
                environment: key.environment().to_owned(),
            });
        let key = key.ok_or(StoreError::Conflict)?;
        let spec = key
            .resource
            .spec
            .as_ref()
            .map_err(|problem| StoreError::Refused(problem.clone()))?;

        let trigger = match key.records.history.newest() {
            Some(_) => Trigger::Request,
            None => Trigger::Creation,
        };
        self.add_version(&key, spec, trigger, number, Source::Imported(imported))
            .await
    }
}
