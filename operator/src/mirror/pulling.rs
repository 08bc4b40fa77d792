//! Bringing records from the mirror into the store. Each must open with this cluster's roots first.
//!
//! A follower takes everything. A leader takes only the versions that it lacks, as after a crash
//! between the two writes, a deleted Secret or a restore of etcd.

use std::cmp::Ordering;
use std::sync::Arc;

use keyfold_core::formats::record::Content;
use keyfold_core::roots::RootError;
use keyfold_core::{KeyId, KeyName};

use super::format::{Form, Index, Listed, Part, Slot};
use super::pushing::{is_condemned, place_of};
use super::reading::{read_item, unless_refused};
use super::{Mirror, MirrorError, Refusal, install_key};
use crate::catalog::{KeyRecords, Record, Verdict, View};
use crate::records::{AUDIT_KEY_RECORD, CA_RECORD, MIRROR_KEY_RECORD, StoredRecord};

/// One step that makes the store agree with the mirror.
pub enum Pull {
    /// Stores a slot's current form, in place of an earlier one if there is one.
    Fetch {
        slot: Slot,
        form: Form,
        replaces: Option<Arc<Record>>,
    },
    /// Deletes the material of a key that the leader has destroyed.
    Discard(Arc<Record>),
}

/// The step for one slot, given the store's records that claim it.
fn fetch_unless_present<'r>(
    slot: Slot,
    listed: &Listed,
    present: impl Iterator<Item = &'r Arc<Record>>,
    follows: bool,
) -> Option<Pull> {
    let mut replaces = None;
    for record in present {
        let Some((_, form)) = place_of(record).filter(|(own_slot, _)| *own_slot == slot) else {
            continue;
        };

        // An edit of the header leaves the seal as it was, so only a verdict shows it.
        let is_damaged = record.verdict == Verdict::Unopened(RootError::NotAuthentic);
        if form == listed.form && !is_damaged {
            return None;
        }
        if record.verdict != Verdict::Verified {
            continue;
        }

        let is_behind = match form.precedence().cmp(&listed.form.precedence()) {
            Ordering::Equal => follows,
            order => order.is_lt(),
        };
        if !is_behind {
            return None;
        }
        replaces = Some(record.clone());
    }

    let form = listed.form;
    Some(Pull::Fetch {
        slot,
        form,
        replaces,
    })
}

/// The steps for one key. `with_tombstone` is false for a leader at rest, whose owner may have
/// removed the tombstone to restore the key.
pub fn pulls_for(
    index: &Index,
    key: &KeyName,
    records: &KeyRecords,
    follows: bool,
    with_tombstone: bool,
) -> Vec<Pull> {
    // The verdict will bring the key back.
    if records.awaits_a_verdict() {
        return Vec::new();
    }

    let mut pulls = Vec::new();
    for (part, listed) in index.parts_of(key) {
        let in_force = match part {
            Part::Tombstone if !with_tombstone => continue,
            Part::Tombstone => records.tombstone.as_ref().map(|(_, record)| record),
            Part::Version { .. } if is_condemned(records, part) => continue,
            Part::Version { id, .. } => records.by_version.get(&id),
        };

        let slot = Slot::Key(key.clone(), part);
        let present = in_force.into_iter().chain(&records.doubtful);
        pulls.extend(fetch_unless_present(slot, listed, present, follows));
    }

    // The newest version goes first, or a retired one would encrypt until the rest arrived.
    pulls.reverse();

    if let Some((tombstone, _)) = records.tombstone.as_ref().filter(|_| follows)
        && index
            .slots
            .contains_key(&Slot::Key(key.clone(), Part::Tombstone))
    {
        let has_left_the_mirror = |record: &&Arc<Record>| {
            place_of(record).is_some_and(|(slot, _)| !index.slots.contains_key(&slot))
        };
        let destroyed = records
            .copies_named_by(tombstone)
            .filter(has_left_the_mirror);
        pulls.extend(destroyed.cloned().map(Pull::Discard));
    }
    pulls
}

/// The steps for the records that belong to no key: roots first, and then the mirror key.
pub fn shared_pulls(view: &View, index: &Index, follows: bool) -> Vec<Pull> {
    let is_wanted = |slot: &Slot| match slot {
        Slot::Root { .. } => true,
        // Each cluster has its own, since its pods trust the one and its auditors the other.
        Slot::Install(name) if name == CA_RECORD || name == AUDIT_KEY_RECORD => false,
        // The rest waits until the root has vouched for the mirror.
        Slot::Install(name) => name == MIRROR_KEY_RECORD || install_key::own_id(view).is_some(),
        _ => false,
    };

    index
        .shared()
        .filter(|(slot, _)| is_wanted(slot))
        .filter_map(|(slot, listed)| {
            fetch_unless_present(slot.clone(), listed, view.records.shared(), follows)
        })
        .collect()
}

impl Mirror {
    /// Brings in whatever the mirror has of a key at this moment, for a call that cannot wait for
    /// the next poll.
    pub async fn fetch(&self, key: &KeyName) -> Result<(), MirrorError> {
        self.poll_unless_failing().await?;
        // A shared record that is refused matters only if the key's own then fail.
        unless_refused(self.pull_shared().await, &mut Vec::new())?;
        self.pull(self.pulls_for(key, self.role().follows())?).await
    }

    /// The name of the key that has this id in the mirror at this moment.
    pub async fn key_with_id(&self, id: KeyId) -> Result<Option<KeyName>, MirrorError> {
        let known = || self.with_journal(|journal| journal.key_with_id(id).cloned());
        if let Ok(Some(key)) = known() {
            return Ok(Some(key));
        }

        self.poll_unless_failing().await?;
        known()
    }

    /// During an outage, callers are told at once and do not each wait for a timeout.
    async fn poll_unless_failing(&self) -> Result<(), MirrorError> {
        let failure = self.link.lock().read_failure.clone();
        match failure {
            Some(failure) => Err(failure),
            None => self.poll().await,
        }
    }

    pub(super) fn pulls_for(
        &self,
        key: &KeyName,
        with_tombstone: bool,
    ) -> Result<Vec<Pull>, MirrorError> {
        let view = self.catalog.view();
        let own_id = install_key::own_id(&view);
        let follows = self.role().follows();

        self.with_journal(|journal| {
            // Anyone can sign a journal. Only the sealed mirror key shows whose it is.
            if own_id.is_none() || own_id != journal.id {
                return Vec::new();
            }
            pulls_for(
                &journal.index,
                key,
                view.records.of(key),
                follows,
                with_tombstone,
            )
        })
    }

    /// Returns whether there was anything to bring in.
    pub(super) async fn pull_shared(&self) -> Result<bool, MirrorError> {
        let role = self.role();
        if !role.follows() && !role.leads() {
            return Ok(false);
        }

        let pulls = {
            let view = self.catalog.view();
            self.with_journal(|journal| shared_pulls(&view, &journal.index, role.follows()))?
        };
        let has_work = !pulls.is_empty();
        self.pull(pulls).await.map(|()| has_work)
    }

    /// Takes the steps in order. An object that is refused holds up no other, and is then reported.
    pub(super) async fn pull(&self, pulls: Vec<Pull>) -> Result<(), MirrorError> {
        let mut first_refusal = None;
        for pull in pulls {
            let (slot, form, replaces) = match pull {
                Pull::Discard(record) => {
                    self.store.delete_record(&record.stored).await?;
                    continue;
                }
                Pull::Fetch {
                    slot,
                    form,
                    replaces,
                } => (slot, form, replaces),
            };

            match self.fetch_one(&slot, form, replaces.as_deref()).await {
                Ok(()) => drop(self.stuck.lock().remove(&slot)),
                Err(MirrorError::Refused(refusal)) => {
                    self.note_stuck(slot, &refusal);
                    first_refusal = first_refusal.or(Some(refusal));
                }
                Err(error) => return Err(error),
            }
        }
        first_refusal.map_or(Ok(()), |refusal| Err(refusal.into()))
    }

    fn note_stuck(&self, slot: Slot, refusal: &Refusal) {
        let object = slot.object();
        let earlier = self.stuck.lock().insert(slot, refusal.clone());

        if earlier.as_ref() != Some(refusal) {
            tracing::error!("in the mirror, {refusal}");
            self.catalog.touch(Vec::from_iter(object));
        }
    }

    async fn fetch_one(
        &self,
        slot: &Slot,
        form: Form,
        replaces: Option<&Record>,
    ) -> Result<(), MirrorError> {
        let path = slot.path(form.digest);
        let record = self.read_record(slot, &path).await?;

        // A root opens from its record in the store, so that has to be there first.
        if replaces.is_some() || !matches!(slot, Slot::Root { .. }) {
            self.check_opens(&record, &path).await?;
        }

        match replaces {
            Some(earlier) => Ok(self
                .store
                .replace_record(&earlier.stored.resealed(record.sealed))
                .await?),
            None => self.store_new(record, &path).await,
        }
    }

    async fn read_record(&self, slot: &Slot, path: &str) -> Result<StoredRecord, MirrorError> {
        let id = self
            .with_journal(|journal| journal.id)?
            .ok_or(MirrorError::Outdated)?;
        let record = read_item(self.bucket.as_ref(), id, path)
            .await?
            .item
            .into_record();

        let fits = |record: &StoredRecord| {
            record.claimed_header().is_some_and(|header| {
                let is_another_key = matches!(header.content, Content::MirrorKey { .. })
                    && install_key::id_in(&header.content) != Some(id);
                !is_another_key && Slot::of_record(&record.name, &header).as_ref() == Some(slot)
            })
        };
        let misfit = || Refusal::new(path, "it holds another record than its place says").into();
        record.filter(fits).ok_or_else(misfit)
    }

    async fn check_opens(&self, record: &StoredRecord, path: &str) -> Result<(), MirrorError> {
        let Err(error) = self.roots.open(&record.sealed).await else {
            return Ok(());
        };

        // The root's record may be on its way by the watch.
        let root = record
            .claimed_header()
            .map(|header| Slot::of_root(&header.domain.root));
        let is_coming = |root: &Slot| {
            let is_listed = self.with_journal(|journal| journal.index.slots.contains_key(root));
            is_listed == Ok(true) && !self.stuck.lock().contains_key(root)
        };

        Err(match error {
            RootError::RootNotStored { .. } if root.as_ref().is_some_and(is_coming) => {
                MirrorError::Outdated
            }
            error if error.is_outage() => MirrorError::Unavailable(error.to_string()),
            error => unopened(path, &error),
        })
    }

    async fn store_new(&self, mut record: StoredRecord, path: &str) -> Result<(), MirrorError> {
        for name in [record.name.clone(), record.free_name()] {
            let occupant = self.catalog.view().records.get(&name).cloned();
            match occupant {
                Some(occupant) if occupant.stored.sealed == record.sealed => {
                    return match &occupant.verdict {
                        Verdict::Unopened(error) => Err(unopened(path, error)),
                        _ => Ok(()),
                    };
                }
                // Such a record is found by its name, so a second copy would not help.
                Some(_) if record.filed_key.is_none() && !path.starts_with("roots/") => break,
                Some(_) => continue,
                None => record.name = name,
            }
            return Ok(self.store.create_record(&record).await?);
        }

        Err(Refusal::new(path, format!("Secret {} is in its way", record.name)).into())
    }
}

fn unopened(path: &str, error: &RootError) -> MirrorError {
    Refusal::new(path, format!("it does not open here: {error}")).into()
}
