//! The records, by name, by key and by root.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, LazyLock, OnceLock};

use keyfold_core::formats::record::Content;
use keyfold_core::roots::{RootChange, RootError, RootName};
use keyfold_core::{KeyId, KeyName};

use super::backlog::Backlog;
use super::{KeyRecords, Record, Verdict};
use crate::records::StoredRecord;

/// The records of one key.
#[derive(Default)]
struct KeyEntry {
    names: BTreeSet<String>,
    /// Worked out when first needed, so that loading a key with many versions sorts them once.
    summary: OnceLock<Arc<KeyRecords>>,
}

/// Every record, with indexes by key, by key id and by root.
#[derive(Default)]
pub struct RecordIndex {
    by_name: BTreeMap<String, Arc<Record>>,
    by_key: BTreeMap<KeyName, KeyEntry>,
    by_key_id: HashMap<KeyId, KeyName>,
    /// The names of the versions that their root does not open, by the key id that they claim.
    unopened_by_key_id: HashMap<KeyId, BTreeSet<String>>,
    /// A wrapped root's own record is left out, since it is no use of that root.
    by_root: BTreeMap<RootName, BTreeSet<String>>,
    /// The names of the versions, verified or not, by the `KeyStore` that they claim.
    by_key_store: HashMap<String, BTreeSet<String>>,
    /// The stores whose versions have changed, until the catalog has told of it.
    changed_stores: BTreeSet<String>,
    /// The names of the records, verified or not, that hold a wrapped root.
    wrapped_roots: BTreeSet<String>,
    /// The names of the records, verified or not, that belong to no key.
    shared: BTreeSet<String>,
    /// The names of the records that only a newer release can read.
    of_newer_release: BTreeSet<String>,
    /// The names of the verified records that tell of a change of root.
    root_changes: BTreeSet<String>,
    /// The records that await a verdict. A verified record stays in `by_name` until its replacement
    /// has been judged, so that a re-wrap interrupts nobody.
    unchecked: BTreeMap<String, Arc<Record>>,
    pub(super) backlog: Backlog,
    /// The names of the records that did not open, through no fault of their own.
    faulted: BTreeSet<String>,
}

impl RecordIndex {
    pub fn get(&self, name: &str) -> Option<&Arc<Record>> {
        self.by_name.get(name)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.by_name.values()
    }

    pub fn unchecked(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.unchecked.values()
    }

    /// The records that await a verdict, without those that were put off.
    pub fn urgent(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.backlog.urgent.iter().map(|name| &self.unchecked[name])
    }

    /// Whether a key may have records that nobody has asked to be checked.
    pub fn has_backlog(&self) -> bool {
        !self.backlog.claims.is_empty()
    }

    pub fn unchecked_of(&self, key: &KeyName) -> Vec<String> {
        let names = self
            .by_key
            .get(key)
            .into_iter()
            .flat_map(|entry| &entry.names);
        names
            .filter(|name| self.unchecked.contains_key(*name))
            .cloned()
            .collect()
    }

    pub(super) fn hasten(&mut self, names: &[String]) {
        let unchecked = names
            .iter()
            .filter(|name| self.unchecked.contains_key(*name));
        self.backlog.urgent.extend(unchecked.cloned());
    }

    pub(super) fn samples_of_roots(&self, count: usize) -> impl Iterator<Item = &String> {
        self.by_root
            .values()
            .flat_map(move |names| names.iter().take(count))
    }

    /// The records that their root did not open, and that may open when it is asked again.
    pub fn faulted(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.named(&self.faulted)
    }

    /// The keys that have a version, verified or not, which claims a `KeyStore`.
    pub fn tenant_held_keys(&self) -> BTreeSet<KeyName> {
        let records = self
            .by_key_store
            .values()
            .flat_map(|names| self.named(names));
        records.flat_map(|record| record.keys()).collect()
    }

    pub fn has_checked_all(&self) -> bool {
        self.unchecked.is_empty()
    }

    /// Whether every one of the named records has arrived and has a verdict.
    pub fn has_checked(&self, names: &[String]) -> bool {
        names
            .iter()
            .all(|name| self.by_name.contains_key(name) && !self.unchecked.contains_key(name))
    }

    /// Every key that has a record, with or without a `KmsKey`.
    pub fn keys(&self) -> impl Iterator<Item = &KeyName> {
        self.by_key.keys()
    }

    pub fn keys_in(&self, namespace: &str) -> impl Iterator<Item = &KeyName> {
        self.by_key
            .range(KeyName::new(namespace, "")..)
            .map(|(key, _)| key)
            .take_while(move |key| key.namespace == namespace)
    }

    pub fn key_with_id(&self, id: KeyId) -> Option<&KeyName> {
        self.by_key_id.get(&id)
    }

    /// The key that claims this id in a version that its root does not open. Nothing vouches for
    /// that, but a caller must hear that the key is unavailable, and not that its data is damaged.
    pub fn unopened_key_with_id(&self, id: KeyId) -> Option<&KeyName> {
        let mut records = self.named(self.unopened_by_key_id.get(&id)?);
        records.find_map(|record| record.stored.filed_key.as_ref())
    }

    /// The records of a key, which may be none. The same `Arc` is returned until they change.
    pub fn of(&self, key: &KeyName) -> &Arc<KeyRecords> {
        static NONE: LazyLock<Arc<KeyRecords>> = LazyLock::new(Arc::default);

        let Some(entry) = self.by_key.get(key) else {
            return &NONE;
        };
        entry
            .summary
            .get_or_init(|| Arc::new(KeyRecords::gather(key, self.named(&entry.names))))
    }

    /// The latest root of a partition that a verified record is under.
    pub fn newest_root(&self, environment: &str, partition: &str) -> Option<&RootName> {
        let mut roots = self
            .by_root
            .iter()
            .rev()
            .filter(|(root, _)| root.is_of(environment, partition));
        roots
            .find(|(_, names)| {
                self.named(names)
                    .any(|record| record.verdict == Verdict::Verified)
            })
            .map(|(root, _)| root)
    }

    /// The records, verified or not, whose header names one of the wanted roots.
    pub fn under_roots(
        &self,
        wanted: impl Fn(&RootName) -> bool,
    ) -> impl Iterator<Item = &Arc<Record>> {
        self.by_root
            .iter()
            .filter(move |(root, _)| wanted(root))
            .flat_map(|(_, names)| self.named(names))
    }

    /// The keys whose verified versions need this `KeyStore`, with or without a `KmsKey`.
    pub fn keys_held_by(&self, store: &str) -> BTreeSet<KeyName> {
        let names = self.by_key_store.get(store).into_iter().flatten();
        names
            .filter_map(|name| self.by_name[name].verified()?.key())
            .collect()
    }

    /// Every `KeyStore` that a version claims to need, whether or not it exists.
    pub fn needed_stores(&self) -> impl Iterator<Item = &String> {
        self.by_key_store.keys()
    }

    pub(super) fn take_changed_stores(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.changed_stores)
    }

    /// The records, verified or not, that hold the copies of a wrapped root.
    pub fn wrapped_roots(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.named(&self.wrapped_roots)
    }

    /// The records, verified or not, that belong to no key.
    pub fn shared(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.named(&self.shared)
    }

    /// The records that only a newer release can read.
    pub fn of_newer_release(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.named(&self.of_newer_release)
    }

    /// Why no record may be changed, if any is of a newer release. What such a record says about
    /// the others is unknown, such as that it needs a root or that a key was destroyed.
    pub fn why_read_only(&self) -> Option<String> {
        self.of_newer_release().next()?.why_read_only()
    }

    /// Why some record's root does not open it, if there is such a record.
    pub fn lost_root(&self) -> Option<&RootError> {
        let users = self
            .faulted()
            .filter(|record| record.wrapped_root().is_none());
        users.filter_map(|record| record.verdict.hsm_fault()).next()
    }

    /// The verified records of a partition's root rotations.
    pub fn root_changes(
        &self,
        environment: &str,
        partition: &str,
    ) -> Vec<(RootChange, Arc<Record>)> {
        let in_environment = self.named(&self.root_changes).filter(|record| {
            record
                .root()
                .is_some_and(|root| root.environment == environment)
        });
        let change = |record: &Arc<Record>| match record.verified() {
            Some(Content::RootChange(change)) if change.partition == partition => {
                Some((change.clone(), record.clone()))
            }
            _ => None,
        };

        in_environment.filter_map(change).collect()
    }

    /// Stores a record, and returns the keys that this affects.
    pub(super) fn put(&mut self, stored: StoredRecord) -> Vec<KeyName> {
        // The verdict carries over if the sealed bytes are the same.
        let record = match self.get(&stored.name) {
            Some(known) if known.stored.sealed == stored.sealed => Record {
                stored,
                ..Record::clone(known)
            },
            _ => Record::new(stored),
        };

        let name = &record.stored.name;
        match self.get(name) {
            Some(known) if known.stored == record.stored && !self.unchecked.contains_key(name) => {
                Vec::new()
            }
            Some(known)
                if known.verdict == Verdict::Verified && record.verdict == Verdict::Unchecked =>
            {
                self.backlog.urgent.insert(name.clone());
                self.unchecked.insert(name.clone(), Arc::new(record));
                Vec::new()
            }
            _ => self.insert(record),
        }
    }

    /// Stores a verdict, unless the record has changed since, and returns the keys that this
    /// affects.
    pub(super) fn judge(&mut self, judged: &Record, opened: Result<(), RootError>) -> Vec<KeyName> {
        let verdict = opened.map_or_else(Verdict::Unopened, |()| Verdict::Verified);
        let name = &judged.stored.name;
        let latest = self.unchecked.get(name).or(self.get(name));

        match latest {
            Some(known)
                if known.stored.sealed == judged.stored.sealed && known.verdict != verdict =>
            {
                self.insert(Record {
                    verdict,
                    ..Record::clone(known)
                })
            }
            _ => Vec::new(),
        }
    }

    /// Takes a record out of every index, and returns the keys that this affects.
    pub(super) fn remove(&mut self, name: &str) -> Vec<KeyName> {
        let Some(record) = self.by_name.remove(name) else {
            return Vec::new();
        };

        self.unchecked.remove(name);
        self.backlog.urgent.remove(name);
        if self.unchecked.is_empty() {
            self.backlog = Backlog::default();
        }
        self.faulted.remove(name);
        self.root_changes.remove(name);
        self.wrapped_roots.remove(name);
        self.shared.remove(name);
        self.of_newer_release.remove(name);
        if let Some(version) = &record.version
            && let Some(names) = self.unopened_by_key_id.get_mut(&version.key_id)
            && names.remove(name)
            && names.is_empty()
        {
            self.unopened_by_key_id.remove(&version.key_id);
        }
        if let Some(root) = record.root()
            && let Some(names) = self.by_root.get_mut(&root)
            && names.remove(name)
            && names.is_empty()
        {
            self.by_root.remove(&root);
        }
        if let Some(store) = record.key_store() {
            self.changed_stores.insert(store.to_owned());
            if let Some(names) = self.by_key_store.get_mut(store)
                && names.remove(name)
                && names.is_empty()
            {
                self.by_key_store.remove(store);
            }
        }

        let keys = record.keys();
        for key in &keys {
            let Some(entry) = self.by_key.get_mut(key) else {
                continue;
            };
            entry.names.remove(name);
            entry.summary.take();
            if entry.names.is_empty() {
                self.by_key.remove(key);
            }
        }

        // A key's ids are forgotten only with its last record.
        if let Some(key) = record.verified().and_then(Content::key)
            && !self.by_key.contains_key(&key)
        {
            for id in record.key_ids() {
                self.by_key_id.remove(id);
            }
        }

        keys.into_iter().collect()
    }

    fn insert(&mut self, record: Record) -> Vec<KeyName> {
        let name = record.stored.name.clone();
        let record = Arc::new(record);
        let mut affected = self.remove(&name);

        let keys = record.keys();
        if keys.is_empty() {
            self.shared.insert(name.clone());
        }
        for key in keys {
            let entry = self.by_key.entry(key.clone()).or_default();
            entry.names.insert(name.clone());
            entry.summary.take();
            affected.push(key);
        }

        if let Some(key) = record.verified().and_then(Content::key) {
            self.by_key_id
                .extend(record.key_ids().iter().map(|&id| (id, key.clone())));
        }
        if let Some(version) = record
            .version
            .as_ref()
            .filter(|_| record.verdict.hsm_fault().is_some())
        {
            self.unopened_by_key_id
                .entry(version.key_id)
                .or_default()
                .insert(name.clone());
        }
        if record.wrapped_root().is_some() {
            self.wrapped_roots.insert(name.clone());
        } else if let Some(root) = record.root() {
            self.by_root.entry(root).or_default().insert(name.clone());
        }
        if let Some(store) = record.key_store() {
            self.changed_stores.insert(store.to_owned());
            let names = self.by_key_store.entry(store.to_owned()).or_default();
            names.insert(name.clone());
        }
        if matches!(record.verified(), Some(Content::RootChange(_))) {
            self.root_changes.insert(name.clone());
        }
        if record.why_read_only().is_some() {
            self.of_newer_release.insert(name.clone());
        }
        if record.verdict == Verdict::Unchecked {
            self.backlog.urgent.insert(name.clone());
            self.unchecked.insert(name.clone(), record.clone());
        }
        if record.verdict.hsm_fault().is_some() {
            self.faulted.insert(name.clone());
        }

        self.by_name.insert(name, record);
        affected
    }

    fn named<'i>(&'i self, names: &'i BTreeSet<String>) -> impl Iterator<Item = &'i Arc<Record>> {
        names.iter().map(|name| &self.by_name[name])
    }
}
