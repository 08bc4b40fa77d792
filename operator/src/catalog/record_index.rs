//! The records, by name and by the key that they belong to. A record counts only once the HSM has opened it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, LazyLock, OnceLock};

use keyfold_core::lifecycle::History;
use keyfold_core::record::{Content, Header, KeyVersion};
use keyfold_core::{KeyId, KeyName, VersionId};
use keyfold_hsm::HsmError;

use crate::records::StoredRecord;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unchecked,
    Verified,
    /// The header cannot even be read.
    Unreadable(String),
    /// The HSM did not open it. It is asked again from time to time.
    Unopened(HsmError),
}

#[derive(Clone)]
pub struct Record {
    pub stored: StoredRecord,
    /// What the header claims.
    pub version: Option<Arc<KeyVersion>>,
    pub verdict: Verdict,
}

impl Record {
    fn new(stored: StoredRecord) -> Self {
        let (version, verdict) = match Header::parse(&stored.sealed.header).map(|header| header.content) {
            Ok(Content::KeyVersion(version)) => (Some(Arc::new(version)), Verdict::Unchecked),
            Ok(_) => (None, Verdict::Unchecked),
            Err(problem) => (None, Verdict::Unreadable(problem)),
        };
        Self { stored, version, verdict }
    }

    /// The keys that this record bears on. An unverified header is not believed where the Secret names a key, so that
    /// an edit cannot make trouble for a second key.
    fn keys(&self) -> BTreeSet<KeyName> {
        let believed = self.verdict == Verdict::Verified || self.stored.filed_key.is_none();
        let claimed = self.version.as_ref().filter(|_| believed).map(|version| version.key());
        claimed.into_iter().chain(self.stored.filed_key.clone()).collect()
    }

    fn verified_version(&self) -> Option<&Arc<KeyVersion>> {
        self.version.as_ref().filter(|_| self.verdict == Verdict::Verified)
    }
}

/// All that is stored for one key.
#[derive(Default)]
pub struct KeyRecords {
    pub history: History,
    pub by_version: HashMap<VersionId, Arc<Record>>,
    /// Records that are not verified, or hold something else than their Secret says.
    pub doubtful: Vec<Arc<Record>>,
}

#[derive(Default)]
struct KeyEntry {
    names: BTreeSet<String>,
    /// Worked out when first needed, so that loading a key with many versions sorts them once.
    summary: OnceLock<Arc<KeyRecords>>,
}

#[derive(Default)]
pub struct RecordIndex {
    by_name: BTreeMap<String, Arc<Record>>,
    by_key: HashMap<KeyName, KeyEntry>,
    by_key_id: HashMap<KeyId, KeyName>,
    unchecked: BTreeSet<String>,
}

impl RecordIndex {
    pub fn get(&self, name: &str) -> Option<&Arc<Record>> {
        self.by_name.get(name)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.by_name.values()
    }

    pub fn unchecked(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.unchecked.iter().map(|name| &self.by_name[name])
    }

    /// Whether every one of these has arrived and been before the HSM.
    pub fn has_checked(&self, names: &[String]) -> bool {
        names.iter().all(|name| self.get(name).is_some_and(|record| record.verdict != Verdict::Unchecked))
    }

    pub fn key_with_id(&self, id: KeyId) -> Option<&KeyName> {
        self.by_key_id.get(&id)
    }

    pub fn of(&self, key: &KeyName) -> &Arc<KeyRecords> {
        static NONE: LazyLock<Arc<KeyRecords>> = LazyLock::new(Arc::default);
        let Some(entry) = self.by_key.get(key) else { return &NONE };
        entry.summary.get_or_init(|| {
            let (mut summary, mut versions) = (KeyRecords::default(), Vec::new());
            for record in entry.names.iter().map(|name| &self.by_name[name]) {
                let own = record.verified_version().filter(|version| version.key() == *key);
                if let Some(version) = own {
                    versions.push(version.clone());
                    summary.by_version.insert(version.version_id, record.clone());
                }
                let filed_here = record.stored.filed_key.as_ref().is_none_or(|filed| filed == key);
                let as_filed =
                    own.is_some_and(|version| record.stored.filed_version.is_none_or(|n| n == version.version));
                if filed_here && !as_filed {
                    summary.doubtful.push(record.clone());
                }
            }
            Arc::new(KeyRecords { history: History::new(versions), ..summary })
        })
    }

    pub(super) fn put(&mut self, stored: StoredRecord) -> Vec<KeyName> {
        let record = match self.get(&stored.name) {
            Some(known) if known.stored == stored => return Vec::new(),
            Some(known) if known.stored.sealed == stored.sealed => Record { stored, ..Record::clone(known) },
            _ => Record::new(stored),
        };
        self.insert(record)
    }

    pub(super) fn judge(&mut self, judged: &Record, opened: Result<(), HsmError>) -> Vec<KeyName> {
        let verdict = opened.map_or_else(Verdict::Unopened, |()| Verdict::Verified);
        match self.get(&judged.stored.name) {
            Some(known) if known.stored.sealed == judged.stored.sealed && known.verdict != verdict => {
                self.insert(Record { verdict, ..Record::clone(known) })
            }
            _ => Vec::new(),
        }
    }

    pub(super) fn remove(&mut self, name: &str) -> Vec<KeyName> {
        let Some(record) = self.by_name.remove(name) else { return Vec::new() };
        self.unchecked.remove(name);
        let keys = record.keys();
        for key in &keys {
            let Some(entry) = self.by_key.get_mut(key) else { continue };
            entry.names.remove(name);
            entry.summary.take();
            if entry.names.is_empty() {
                self.by_key.remove(key);
            }
        }
        if let Some(version) = record.verified_version().filter(|version| !self.by_key.contains_key(&version.key())) {
            self.by_key_id.remove(&version.key_id);
        }
        keys.into_iter().collect()
    }

    fn insert(&mut self, record: Record) -> Vec<KeyName> {
        let name = record.stored.name.clone();
        let mut affected = self.remove(&name);
        for key in record.keys() {
            let entry = self.by_key.entry(key.clone()).or_default();
            entry.names.insert(name.clone());
            entry.summary.take();
            affected.push(key);
        }
        if let Some(version) = record.verified_version() {
            self.by_key_id.insert(version.key_id, version.key());
        }
        if record.verdict == Verdict::Unchecked {
            self.unchecked.insert(name.clone());
        }
        self.by_name.insert(name, Arc::new(record));
        affected
    }
}
