//! The `KmsKey` controller: makes the first version and each rotation, and never replaces what is missing.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::lifecycle::Trigger;
use keyfold_core::record::{Content, KeyVersion};
use keyfold_core::secret::KEY_BYTES;
use keyfold_core::{KeyId, KeyName, SecretBytes, VersionId};

use super::key_status::{Finding, Report};
use super::{Reconciled, Reconciler};
use crate::catalog::KeyRecords;
use crate::clock::until;
use crate::records::StoredRecord;
use crate::resources::{Health, KmsKeySpec, KmsKeyStatus, ObjectName, Resource};
use crate::store::{Event, StoreError};

/// For trouble whose end no watch reports.
const TROUBLE_RETRY: Duration = Duration::from_secs(5);

impl Reconciler {
    pub(super) async fn reconcile_key(&self, object: &ObjectName) -> Reconciled {
        let (name, now) = (KeyName::new(&object.namespace, &object.name), self.clock.now());
        let seen = self
            .catalog
            .view()
            .key(&name)
            .map(|key| (key.resource.clone(), key.records.clone(), Report::on(&key, now)));
        let Some((resource, records, report)) = seen else { return Ok(None) };
        let mut next_look = report.changes_at.map(|time| until(time, now));
        let health = match (report.finding, &resource.spec) {
            // The verdict will bring the key back to the queue.
            (Finding::Unverified, _) => return Ok(None),
            (Finding::Missing(health), _) => self.confirm_records(&name, &records).await.map(|()| health)?,
            (Finding::Due(trigger), Ok(spec)) => {
                self.confirm_records(&name, &records).await?;
                let Some(trouble) = self.add_version(&resource, spec, &records, trigger).await? else {
                    // The status is written when the record has come back by the watch.
                    return Ok(Some(TROUBLE_RETRY));
                };
                next_look = Some(TROUBLE_RETRY);
                trouble
            }
            (Finding::Due(_), Err(problem)) => Health::not_ready("InvalidSpec", problem),
            (Finding::Settled(health), _) => health,
        };
        let status = |conditions| KmsKeyStatus { conditions, ..report.status };
        self.settle(&resource, &resource.status.conditions, health, status).await?;
        Ok(next_look)
    }

    /// Neither making a version nor declaring one lost may rest on a watch that is behind.
    async fn confirm_records(&self, key: &KeyName, seen: &Arc<KeyRecords>) -> Result<(), StoreError> {
        let live = self.store.record_names(key).await?;
        let view = self.catalog.view();
        let current = view.records.has_checked(&live) && Arc::ptr_eq(view.records.of(key), seen);
        current.then_some(()).ok_or(StoreError::Conflict)
    }

    /// Returns the trouble, if it could not.
    async fn add_version(
        &self,
        resource: &Resource<KmsKeySpec>,
        spec: &KmsKeySpec,
        records: &KeyRecords,
        trigger: Trigger,
    ) -> Result<Option<Health>, StoreError> {
        let version = self.draft_version(resource, spec, records.history.newest(), trigger);
        let content = Content::KeyVersion(version.clone());
        let sealed = match self.vault.seal(&version.namespace, content, SecretBytes::random(KEY_BYTES)).await {
            Ok(sealed) => sealed,
            Err(error) => {
                return Ok(Some(Health::not_ready(
                    "HsmError",
                    format!("cannot make version {}: {error}", version.version),
                )));
            }
        };
        let record = StoredRecord::for_version(&resource.meta.uid, &version, sealed);
        match self.store.create_record(&record).await {
            Ok(()) => {
                self.store.publish(&resource.meta, announcement(&version, trigger)).await;
                Ok(None)
            }
            Err(StoreError::Conflict) if self.store.record_names(&version.key()).await?.contains(&record.name) => {
                Ok(None)
            }
            Err(StoreError::Conflict) => Ok(Some(Health::not_ready(
                "NameClash",
                format!(
                    "Secret {} is in the way of version {} and is not this key's; move it",
                    record.name, version.version
                ),
            ))),
            Err(error) => Err(error),
        }
    }

    fn draft_version(
        &self,
        resource: &Resource<KmsKeySpec>,
        spec: &KmsKeySpec,
        newest: Option<&KeyVersion>,
        trigger: Trigger,
    ) -> KeyVersion {
        let now = self.clock.now();
        let key_id = newest.map_or_else(|| resource.meta.uid.parse().unwrap_or_else(|_| KeyId::random()), |v| v.key_id);
        KeyVersion {
            namespace: resource.meta.object.namespace.clone(),
            name: resource.meta.object.name.clone(),
            key_id,
            arn: newest.map_or_else(|| self.arn.of(key_id), |version| version.arn.clone()),
            version: newest.map_or(1, |version| version.version + 1),
            version_id: VersionId::random(),
            shape: spec.shape(),
            key_created_at: newest.map_or(now, |version| version.key_created_at),
            created_at: now,
            activates_at: activation(trigger, now),
            rotation_request: spec.rotation_request.clone(),
        }
    }
}

fn activation(trigger: Trigger, now: Timestamp) -> Option<Timestamp> {
    match trigger {
        Trigger::Schedule { activation_delay } if activation_delay.is_positive() => {
            now.checked_add(activation_delay).ok()
        }
        _ => None,
    }
}

fn announcement(version: &KeyVersion, trigger: Trigger) -> Event {
    let (reason, cause) = match trigger {
        Trigger::Creation => ("Created", "the key is new"),
        Trigger::Request => ("Rotated", "spec.rotationRequest changed"),
        Trigger::Schedule { .. } => ("Rotated", "its RotationPolicy was due"),
    };
    Event { warning: false, reason, message: format!("made version {}: {cause}", version.version) }
}
