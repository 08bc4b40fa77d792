//! The versions whose check is put off at a start, so that the operator serves at once.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use keyfold_core::{KeyId, KeyName, KeyRef, Principal};

use super::{Catalog, Record, View};

/// So many records of each root are checked at once, since a root counts only when one has opened.
const SAMPLE_OF_A_ROOT: usize = 8;

/// Which of the records that await a verdict are to have it now.
#[derive(Default)]
pub(super) struct Backlog {
    pub urgent: BTreeSet<String>,
    /// The key that claims each id, among the versions that were put off. It is empty once every
    /// record has been checked.
    pub claims: HashMap<KeyId, KeyName>,
}

impl Catalog {
    /// Puts off the check of each key version that nothing waits for. Call it before the verifier
    /// starts.
    pub fn defer_checks(&self) {
        let view = &mut *self.view.write();
        view.records.backlog = Backlog::default();
        let samples: BTreeSet<&String> = view.records.samples_of_roots(SAMPLE_OF_A_ROOT).collect();

        let mut backlog = Backlog::default();
        for record in view.records.unchecked() {
            let name = &record.stored.name;
            match view.key_at_rest(record).filter(|_| !samples.contains(name)) {
                Some((id, key)) => drop(backlog.claims.insert(id, key)),
                None => drop(backlog.urgent.insert(name.clone())),
            }
        }
        view.records.backlog = backlog;
    }

    /// Has these records checked next.
    pub fn hasten(&self, names: &[String]) {
        self.change(|view| {
            view.records.hasten(names);
            Vec::new()
        });
    }
}

impl View {
    /// The key of a version that may wait: one whose spec has been acted on, and whose tenant need
    /// not be asked about it.
    fn key_at_rest(&self, record: &Arc<Record>) -> Option<(KeyId, KeyName)> {
        let version = record
            .version
            .as_ref()
            .filter(|version| version.shape.key_store.is_none())?;
        let key = record.stored.filed_key.clone()?;

        let resource = self.namespace(&key.namespace)?.keys.get(&key.name)?;
        (resource.status.observed_generation == Some(resource.meta.generation))
            .then_some((version.key_id, key))
    }

    /// The records that have yet to be checked of the key that a caller means.
    pub fn unchecked_for(&self, wanted: &KeyRef, caller: &Principal) -> Vec<String> {
        let claimed = match wanted {
            KeyRef::Id(id) => self.records.backlog.claims.get(id).cloned(),
            _ => None,
        };

        let resolved = self.resolve(wanted, caller).map(|key| key.name);
        claimed
            .iter()
            .chain(&resolved)
            .flat_map(|key| self.records.unchecked_of(key))
            .collect()
    }
}
