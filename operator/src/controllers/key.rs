//! The `KmsKey` controller: makes the first version and each rotation, and never replaces what is
//! missing.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::formats::record::{Content, NO_MATERIAL, SealedRecord};
use keyfold_core::formats::vault::TransitMaterial;
use keyfold_core::lifecycle::Trigger;
use keyfold_core::model::metadata::Origin;
use keyfold_core::model::version::KeyVersion;
use keyfold_core::roots::RootError;
use keyfold_core::{KeyId, KeyName, SecretBytes, VersionId};
use tokio::sync::SemaphorePermit;

use super::key_finding::{Finding, find, find_for_follower};
use super::key_status::{remember_refused, status};
use super::vault_import::ImportedVersion;
use super::{RECHECK_INTERVAL, Reconciled, Reconciler};
use crate::catalog::{KEY_STORE_REFUSED, KEY_STORE_UNAVAILABLE, KeyRecords, KeyView};
use crate::clock::until;
use crate::imports;
use crate::key_stores::Turn;
use crate::mirror::{Clearance, MIRRORED, Mirror};
use crate::records::StoredRecord;
use crate::resources::{Health, KmsKeySpec, KmsKeyStatus, ObjectName, Resource, chosen_key_id};
use crate::roots::Material;
use crate::step_error::{StepError, UNSUPPORTED_BY_HSM};
use crate::store::{Event, StoreError};

/// How soon a key that is slow to make asks again for its turn.
const TURN_RETRY: Duration = Duration::from_millis(250);
/// How soon to try again a key that the HSM cannot make. Only another spec or another HSM can help.
const UNSUPPORTED_RETRY: Duration = Duration::from_secs(600);

/// A key as the catalog showed it when the reconcile began.
pub(super) struct KeySnapshot {
    pub name: KeyName,
    pub resource: Arc<Resource<KmsKeySpec>>,
    pub records: Arc<KeyRecords>,
    pub environment: String,
}

/// Where a new version's material comes from.
pub(super) enum Source<'a> {
    /// The operator makes it. A key that is slow to make has its turn for that.
    Generated(Option<SemaphorePermit<'a>>),
    Imported(ImportedVersion),
}

/// What came of acting on a finding.
enum Progress {
    /// A record was written, or awaits its verdict. The status is left for the reconcile that the
    /// change to the record brings.
    Wrote,
    /// Too many other slow keys, or keys of the same store, are being made.
    AwaitsItsTurn,
    /// The condition to report, and how soon to look again.
    Report(Health, Option<Duration>),
}

impl Reconciler {
    pub(super) async fn reconcile_key(&self, object: &ObjectName) -> Reconciled {
        let name = KeyName::new(&object.namespace, &object.name);
        let now = self.clock.now();

        let following = self.why_following();

        // Everything is read under one lock of the catalog, so that the parts agree.
        let seen = self.catalog.view().key(&name).map(|key| {
            let changes_in = time_to_next_change(&key, now);
            let snapshot = KeySnapshot {
                name: name.clone(),
                resource: key.resource.clone(),
                records: key.records.clone(),
                environment: key.environment().to_owned(),
            };
            let finding = match &following {
                Some(reason) => find_for_follower(&key, reason, now),
                None => find(&key, self.settings.adopt_only, now),
            };
            (snapshot, finding, status(&key, now), changes_in)
        });
        let Some((key, finding, mut status, changes_in)) = seen else {
            self.countdowns_seen.lock().remove(&name);
            return self.expire_kept_records(&name).await;
        };

        let progress = match self.newer_release().filter(|_| finding.leads_to_a_write()) {
            Some(health) => Err(StepError::Report(health)),
            None => self.act(&key, finding).await,
        };
        let (health, wait) = match progress {
            Ok(Progress::Wrote) => return Ok(Some(RECHECK_INTERVAL)),
            Ok(Progress::AwaitsItsTurn) => return Ok(Some(TURN_RETRY)),
            Ok(Progress::Report(health, wait)) => (health, wait),
            Err(StepError::Report(health)) if health.reason == UNSUPPORTED_BY_HSM => {
                (health, Some(UNSUPPORTED_RETRY))
            }
            Err(StepError::Report(health))
                if matches!(health.reason, KEY_STORE_REFUSED | KEY_STORE_UNAVAILABLE) =>
            {
                (health, Some(self.key_stores.retry_interval()))
            }
            Err(StepError::Report(health)) => (health, Some(RECHECK_INTERVAL)),
            Err(StepError::Retry(error)) => return Err(error),
        };

        let previous = &key.resource.status.conditions;
        let mirrored = self.mirror.as_ref().map(|mirror| {
            remember_refused(
                &mut status,
                &key.records.history,
                mirror.refused_versions(&name),
                now,
            );
            let health = mirror.health(&name, &key.records, previous);
            health.to_condition_of(MIRRORED, previous, key.resource.meta.generation, now)
        });
        let status = |ready: Vec<_>| KmsKeyStatus {
            conditions: ready.into_iter().chain(mirrored).collect(),
            ..status
        };
        self.settle(&key.resource, previous, health, status).await?;

        Ok(wait.into_iter().chain(changes_in).min())
    }

    /// Imported material expires even if its `KmsKey` is gone.
    async fn expire_kept_records(&self, name: &KeyName) -> Reconciled {
        let now = self.clock.now();
        let records = self.catalog.view().records.of(name).clone();
        let lapsed: Vec<_> = imports::lapsed_copies(&records, now).cloned().collect();

        match imports::remove_material(self.roots.as_ref(), self.store.as_ref(), &lapsed, now).await
        {
            Ok(()) => Ok(records
                .history
                .next_expiry(now)
                .map(|time| until(time, now))),
            Err(StepError::Report(health)) => Err(StoreError::Failed(health.message)),
            Err(StepError::Retry(error)) => Err(error),
        }
    }

    async fn act(&self, key: &KeySnapshot, finding: Finding) -> Result<Progress, StepError> {
        match finding {
            Finding::Settled(health) => return Ok(Progress::Report(health, None)),
            Finding::Missing(health) => {
                self.confirm_records(key).await?;
                return Ok(Progress::Report(health, None));
            }
            Finding::Deleting(request, health) => {
                return Ok(match self.count_down(key, request).await? {
                    Some(wait) => Progress::Report(health, Some(wait)),
                    None => Progress::Wrote,
                });
            }
            // The verdict will bring the key back to the queue.
            Finding::Unverified => {}
            Finding::Due { trigger, number } => {
                return self.add_version_in_turn(key, trigger, number).await;
            }
            Finding::NeedlessCountdown => self.discard_countdown(key).await?,
            Finding::Condemned(tombstone) => self.remove_material(key, &tombstone).await?,
            Finding::LapsedImport(copies) => {
                imports::remove_material(
                    self.roots.as_ref(),
                    self.store.as_ref(),
                    &copies,
                    self.clock.now(),
                )
                .await?
            }
        }

        Ok(Progress::Wrote)
    }

    /// Fails with a conflict unless the snapshot's records agree with a live read. Making a
    /// version, destroying one or declaring one lost must not rest on a watch that is behind.
    pub(super) async fn confirm_records(&self, key: &KeySnapshot) -> Result<(), StoreError> {
        let live = self.store.record_names(&key.name).await?;

        let view = self.catalog.view();
        let is_current = view.records.has_checked(&live)
            && Arc::ptr_eq(view.records.of(&key.name), &key.records);
        conflict_unless(is_current)
    }

    /// Fails with a conflict unless the snapshot's spec is the live one. The watch may have missed
    /// an edit, such as a deletion that was scheduled or cancelled.
    pub(super) async fn confirm_spec(&self, key: &KeySnapshot) -> Result<(), StoreError> {
        let seen = &key.resource.meta;
        let live = self.store.object(&seen.object).await?;

        let is_current = live.is_some_and(|live| {
            live.metadata.uid.as_ref() == Some(&seen.uid)
                && live.metadata.generation == Some(seen.generation)
        });
        conflict_unless(is_current)
    }

    /// Fails with a conflict unless a new key's environment is the live one. A key stays in the
    /// environment of its first version, and its namespace's label may have only just been set.
    async fn confirm_environment(
        &self,
        key: &KeySnapshot,
        trigger: Trigger,
    ) -> Result<(), StoreError> {
        let is_current = trigger != Trigger::Creation
            || self.store.environment(&key.name.namespace).await? == key.environment;
        conflict_unless(is_current)
    }

    pub(super) async fn seal_for(
        &self,
        key: &KeySnapshot,
        content: Content,
        material: Material,
    ) -> Result<SealedRecord, RootError> {
        self.roots
            .seal(&key.environment, &key.name.namespace, content, material)
            .await
    }

    async fn add_version_in_turn(
        &self,
        key: &KeySnapshot,
        trigger: Trigger,
        number: u32,
    ) -> Result<Progress, StepError> {
        let Ok(spec) = &key.resource.spec else {
            return Ok(Progress::Wrote);
        };

        let _store_turn = match spec
            .key_store
            .as_ref()
            .map(|store| self.key_stores.take_turn(store))
        {
            Some(Turn::Granted(permit)) => Some(permit),
            Some(Turn::Later) => return Ok(Progress::AwaitsItsTurn),
            Some(Turn::Pointless(outage)) => return Err(outage.into()),
            None => None,
        };

        let is_slow = spec.shape().key_spec.is_slow_to_make();
        let Ok(slow_turn) = is_slow.then(|| self.slow_keys.try_acquire()).transpose() else {
            return Ok(Progress::AwaitsItsTurn);
        };

        self.add_version(key, spec, trigger, number, Source::Generated(slow_turn))
            .await?;
        Ok(Progress::Wrote)
    }

    pub(super) async fn add_version(
        &self,
        key: &KeySnapshot,
        spec: &KmsKeySpec,
        trigger: Trigger,
        number: u32,
        source: Source<'_>,
    ) -> Result<(), StepError> {
        let quota = self.settings.limits.keys_per_namespace;
        if trigger == Trigger::Creation && !self.catalog.view().is_within_quota(&key.name, quota) {
            let message = format!(
                "the namespace has its {quota} keys; destroy one, or raise limits.keysPerNamespace"
            );
            return Err(StepError::Report(Health::not_ready(
                "QuotaExceeded",
                message,
            )));
        }

        tokio::try_join!(
            self.confirm_spec(key),
            self.confirm_records(key),
            self.confirm_environment(key, trigger)
        )?;

        let clearance = self.clear_with_mirror(key).await?;

        let mut version = self.draft_version(key, spec, trigger, number);
        let event = announcement(&version, trigger, &source);
        let material = match source {
            _ if version.shape.origin == Origin::Hsm => Material::GeneratedInHsm,
            Source::Generated(slow_turn) => {
                let mut bytes = self.generate(&mut version).await?;
                if let Some(transit) = version.shape.transit {
                    bytes =
                        TransitMaterial::generate(bytes, version.shape.key_spec, transit).pack();
                }

                // A tenant's service may be slow, and must not keep others from their turn.
                drop(slow_turn);
                Material::Bytes(self.key_stores.lock_new(&mut version, bytes).await?)
            }
            Source::Imported(imported) => {
                let bytes = imported.fill_in(&mut version, &key.records);
                Material::Bytes(self.key_stores.lock_new(&mut version, bytes).await?)
            }
        };

        let sealed = self
            .seal_for(key, Content::KeyVersion(version.clone()), material)
            .await?;
        let record = StoredRecord::for_version(&key.resource.meta.uid, &version, sealed);

        // Whatever is in the store may encrypt, so the mirror comes first.
        if let Some((mirror, clearance)) = clearance {
            let added = mirror.add_version(&record, clearance).await;
            added.map_err(|error| StepError::awaiting(mirror, error))?;
        }

        self.store_version(key, &record, number).await?;
        self.store.publish(&key.resource.meta, event).await;
        Ok(())
    }

    /// Makes a version's material, and fills in its public key. A version that awaits an import
    /// gets none.
    async fn generate(&self, version: &mut KeyVersion) -> Result<SecretBytes, StoreError> {
        let key_spec = version.shape.key_spec;
        if version.shape.origin == Origin::External {
            return Ok(NO_MATERIAL.to_vec().into());
        }
        if !key_spec.is_pair() {
            return Ok(SecretBytes::random(key_spec.bytes()));
        }

        let pair = self.key_generation.generate_pair(key_spec).await;
        let pair = pair.map_err(|error| StoreError::Failed(error.message))?;
        version.public_key = pair.public.der().to_vec();
        Ok(pair.pkcs8().clone())
    }

    /// Asks the mirror, if there is one, before any material is made.
    async fn clear_with_mirror(
        &self,
        key: &KeySnapshot,
    ) -> Result<Option<(&Mirror, Clearance)>, StepError> {
        let Some(mirror) = self.mirror.as_deref() else {
            return Ok(None);
        };

        let given_up = &key.resource.meta.lost_versions;
        match mirror.clear(&key.name, &key.records, given_up).await {
            Ok(clearance) => Ok(Some((mirror, clearance))),
            Err(error) => Err(StepError::awaiting(mirror, error)),
        }
    }

    async fn store_version(
        &self,
        key: &KeySnapshot,
        record: &StoredRecord,
        number: u32,
    ) -> Result<(), StepError> {
        match self.store.create_record(record).await {
            Err(StoreError::Conflict) => {}
            stored => return Ok(stored?),
        }

        // If the Secret is this key's, the version was stored by another attempt. With a mirror,
        // that can only have been this very version, on its way back from there.
        let own_records = self.store.record_names(&key.name).await?;
        if own_records.contains(&record.name) {
            return Ok(conflict_unless(self.mirror.is_some())?);
        }

        let message = format!(
            "Secret {} is in the way of version {number} and is not this key's; move it",
            record.name
        );
        Err(StepError::Report(Health::not_ready("NameClash", message)))
    }

    /// Describes the next version, without its material or its public key.
    fn draft_version(
        &self,
        key: &KeySnapshot,
        spec: &KmsKeySpec,
        trigger: Trigger,
        number: u32,
    ) -> KeyVersion {
        let newest = key.records.history.newest();
        let now = self.clock.now();

        let known_id = newest
            .map(|version| version.key_id)
            .or_else(|| chosen_key_id(&key.resource.meta));
        let key_id = known_id
            .or(key.resource.meta.uid.parse().ok())
            .unwrap_or_else(KeyId::random);

        KeyVersion {
            namespace: key.name.namespace.clone(),
            name: key.name.name.clone(),
            key_id,
            arn: newest.map_or_else(
                || self.settings.arn.of(key_id),
                |version| version.arn.clone(),
            ),
            version: number,
            version_id: VersionId::random(),
            shape: spec.shape(),
            key_created_at: newest.map_or(now, |version| version.key_created_at),
            created_at: key.records.history.creation_time(now),
            activates_at: activation(trigger, now),
            rotation_request: spec.rotation_request.clone(),
            import: None,
            public_key: Vec::new(),
            lacks: Vec::new(),
            lock: None,
        }
    }
}

fn conflict_unless(is_current: bool) -> Result<(), StoreError> {
    if is_current {
        Ok(())
    } else {
        Err(StoreError::Conflict)
    }
}

/// How long until the key is due to rotate, or one of its versions changes with the time alone.
fn time_to_next_change(key: &KeyView<'_>, now: Timestamp) -> Option<Duration> {
    let upcoming = [key.next_rotation(now), key.records.history.next_change(now)];
    let next = upcoming
        .into_iter()
        .flatten()
        .filter(|&time| time > now)
        .min()?;
    Some(until(next, now))
}

/// When a new version starts to encrypt, if not at once. Only a scheduled rotation is delayed.
fn activation(trigger: Trigger, now: Timestamp) -> Option<Timestamp> {
    match trigger {
        Trigger::Schedule { activation_delay } if activation_delay.is_positive() => {
            now.checked_add(activation_delay).ok()
        }
        _ => None,
    }
}

fn announcement(version: &KeyVersion, trigger: Trigger, source: &Source<'_>) -> Event {
    let (reason, cause) = match trigger {
        _ if matches!(source, Source::Imported(_)) => ("Imported", "it comes from Vault"),
        Trigger::Creation => ("Created", "the key is new"),
        Trigger::Request => ("Rotated", "it was asked for"),
        Trigger::Schedule { .. } => ("Rotated", "its RotationPolicy was due"),
    };
    Event {
        warning: false,
        reason,
        message: format!("made version {}: {cause}", version.version),
    }
}
