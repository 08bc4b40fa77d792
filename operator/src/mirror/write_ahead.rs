//! New material, which goes to the mirror before it goes to the store.

use std::collections::BTreeSet;
use std::sync::Arc;

use keyfold_core::KeyName;
use keyfold_core::formats::record::Content;

use super::committing::Precondition;
use super::format::{Item, Part, Slot};
use super::pulling::Pull;
use super::pushing::{Change, key_if_absent};
use super::{Mirror, MirrorError, Role};
use crate::catalog::{KeyRecords, Record};
use crate::records::StoredRecord;

/// Proof that a cluster had all that the mirror knew of a key, before it made a version.
pub struct Clearance(Precondition);

impl Mirror {
    /// Fails unless this cluster may give the key a new version. `records` are what the decision
    /// rests on, and `given_up` the numbers of the versions that the key's owner does without.
    pub async fn clear(
        &self,
        key: &KeyName,
        records: &KeyRecords,
        given_up: &BTreeSet<u32>,
    ) -> Result<Clearance, MirrorError> {
        self.check_takes_material().await?;

        let is_given_up =
            |part: Part| matches!(part, Part::Version { number, .. } if given_up.contains(&number));

        // An earlier attempt may have reached the mirror and not the store. Its version stands. A
        // key that has material and no tombstone was restored after its destruction.
        let is_restored = !records.copies.is_empty();
        let mut pulls = self.pulls_for(key, !is_restored)?;
        pulls.retain(|pull| match pull {
            Pull::Fetch {
                slot: Slot::Key(_, part),
                ..
            } => !is_given_up(*part),
            _ => true,
        });
        if !pulls.is_empty() {
            self.pull(pulls).await?;
            return Err(MirrorError::Outdated);
        }

        let parts: BTreeSet<Part> = self
            .with_journal(|journal| journal.index.parts_of(key).map(|(part, _)| part).collect())?;
        let is_accounted_for = |part: &Part| match part {
            Part::Tombstone => is_restored,
            Part::Version { id, .. } => {
                let claims_it = |record: &Arc<Record>| {
                    record
                        .version
                        .as_ref()
                        .is_some_and(|version| version.version_id == *id)
                };
                records.by_version.contains_key(id)
                    || is_given_up(*part)
                    || records.doubtful.iter().any(claims_it)
            }
        };

        if !parts.iter().all(is_accounted_for) {
            return Err(MirrorError::Outdated);
        }
        Ok(Clearance(Precondition::OnlyKnownParts(key.clone(), parts)))
    }

    /// Enters a new version. From here on it counts, even if this process never stores it.
    pub async fn add_version(
        &self,
        record: &StoredRecord,
        clearance: Clearance,
    ) -> Result<(), MirrorError> {
        let mut changes = vec![change_for(record)?];

        // A version without its `KmsKey` would be restored, and yet not decrypt.
        if let Some(key) = &record.filed_key {
            let view = self.catalog.view();
            changes.extend(self.with_journal(|journal| key_if_absent(&view, &journal.index, key))?);
        }
        self.commit(changes, clearance.0).await
    }

    /// Enters a version's record with the material that is being imported, or with its moved lock.
    pub async fn add_import(&self, record: &StoredRecord) -> Result<(), MirrorError> {
        self.check_takes_material().await?;
        self.commit(vec![change_for(record)?], Precondition::None)
            .await
    }

    /// After a failed entry, an empty one goes first. Each further try would otherwise leave an
    /// object with material behind.
    async fn check_takes_material(&self) -> Result<(), MirrorError> {
        self.check_leads()?;

        if self.link.lock().takes_no_entries {
            self.commit(Vec::new(), Precondition::None).await?;
        }
        Ok(())
    }

    fn check_leads(&self) -> Result<(), MirrorError> {
        let role = self.update_role();
        if let Some(problem) = self.why_not_leading() {
            return Err(MirrorError::Unusable(problem));
        }

        match (self.failure(), role) {
            (Some(failure), Role::Unknown | Role::Claiming) => Err(failure),
            (None, Role::Unknown | Role::Claiming) => Err(MirrorError::Outdated),
            // A failure to copy something else, such as a refused delete, need not stop a version.
            _ => self.link.lock().read_failure.clone().map_or(Ok(()), Err),
        }
    }
}

fn change_for(record: &StoredRecord) -> Result<Change, MirrorError> {
    let header = record
        .claimed_header()
        .filter(|header| matches!(header.content, Content::KeyVersion(_)));
    let slot = header.and_then(|header| Slot::of_record(&record.name, &header));
    let slot =
        slot.ok_or_else(|| MirrorError::Unusable(format!("{} holds no version", record.name)))?;

    let item = Item::of_record(record);
    let content = Some((item.form(), item));
    Ok(Change { slot, content })
}
