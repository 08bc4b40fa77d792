//! One record with the HSM's verdict on it, and all the records of one key. A record counts only
//! once it has opened.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use keyfold_core::formats::record::{Content, Header, RootRef};
use keyfold_core::formats::wrapped_root::RootCopy;
use keyfold_core::lifecycle::History;
use keyfold_core::lifecycle::deletion::{Countdown, Tombstone};
use keyfold_core::model::version::KeyVersion;
use keyfold_core::roots::{RootError, RootName};
use keyfold_core::{KeyId, KeyName, VersionId};

use crate::records::StoredRecord;

/// Whether a record has been shown to be authentic, by opening it with the HSM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The HSM has yet to be asked.
    Unchecked,
    /// The HSM opened it.
    Verified,
    /// The header cannot even be read.
    Unreadable(String),
    /// The HSM did not open it. Unless the record itself is at fault, it is asked again from time
    /// to time.
    Unopened(RootError),
}

impl Verdict {
    /// Why the record did not open, if that is the HSM's doing and not its own.
    pub fn hsm_fault(&self) -> Option<&RootError> {
        match self {
            Self::Unopened(error) if *error != RootError::NotAuthentic => Some(error),
            _ => None,
        }
    }
}

/// A stored record with its parsed header and its verdict.
#[derive(Clone)]
pub struct Record {
    pub stored: StoredRecord,
    /// The header, if it can be read. It is only a claim until the record is verified.
    pub header: Option<Arc<Header>>,
    /// The key version in the header, if it holds one.
    pub version: Option<Arc<KeyVersion>>,
    pub verdict: Verdict,
}

impl Record {
    pub(super) fn new(stored: StoredRecord) -> Self {
        let (header, verdict) = match Header::parse(&stored.sealed.header) {
            Ok(header) => (Some(Arc::new(header)), Verdict::Unchecked),
            Err(problem) => (None, Verdict::Unreadable(problem)),
        };
        let version = match header.as_ref().map(|header| &header.content) {
            Some(Content::KeyVersion(version)) => Some(Arc::new(version.clone())),
            _ => None,
        };

        Self {
            stored,
            header,
            version,
            verdict,
        }
    }

    /// The record's content, if the HSM has opened it.
    pub fn verified(&self) -> Option<&Content> {
        self.header
            .as_ref()
            .filter(|_| self.verdict == Verdict::Verified)
            .map(|header| &header.content)
    }

    /// The number of the version that the record should hold, which is known even if its header is
    /// damaged.
    pub fn claimed_number(&self) -> Option<u32> {
        self.stored
            .filed_version
            .or(self.version.as_ref().map(|version| version.version))
    }

    /// What to tell the user, if the record is of a newer release.
    pub fn why_read_only(&self) -> Option<String> {
        self.header.is_none().then(|| self.stored.why_read_only())?
    }

    /// The root that the header claims.
    pub fn root(&self) -> Option<RootName> {
        RootName::parse(&self.header.as_ref()?.domain.root.label)
    }

    /// The `KeyStore` that the header claims, if this is a tenant-held version.
    pub fn key_store(&self) -> Option<&str> {
        self.version.as_ref()?.shape.key_store.as_deref()
    }

    /// The root and its copies, if the header claims that this is the record of a wrapped root.
    pub fn wrapped_root(&self) -> Option<(&RootRef, &[RootCopy])> {
        let header = self.header.as_ref()?;
        match &header.content {
            Content::WrappedRoot { copies } => Some((&header.domain.root, copies)),
            _ => None,
        }
    }

    /// The keys that this record bears on. An unverified header is not believed where the Secret
    /// names a key, so that an edit cannot make trouble for a second key.
    pub(super) fn keys(&self) -> BTreeSet<KeyName> {
        let believed = self.verdict == Verdict::Verified || self.stored.filed_key.is_none();
        let claimed = self
            .header
            .as_ref()
            .filter(|_| believed)
            .and_then(|header| header.content.key());
        claimed
            .into_iter()
            .chain(self.stored.filed_key.clone())
            .collect()
    }

    pub(super) fn key_ids(&self) -> &[KeyId] {
        match self.verified() {
            Some(Content::KeyVersion(version)) => std::slice::from_ref(&version.key_id),
            Some(Content::Tombstone(tombstone)) => &tombstone.all_key_ids,
            _ => &[],
        }
    }
}

/// All that is stored for one key.
#[derive(Default)]
pub struct KeyRecords {
    pub history: History,
    /// The copy of each version that is in force.
    pub by_version: HashMap<VersionId, Arc<Record>>,
    /// Every verified record of a version. A restore may have stored one twice.
    pub copies: Vec<Arc<Record>>,
    pub countdown: Option<(Countdown, Arc<Record>)>,
    pub tombstone: Option<(Tombstone, Arc<Record>)>,
    /// Records that are not verified, or hold something else than their Secret says.
    pub doubtful: Vec<Arc<Record>>,
}

impl KeyRecords {
    /// Sorts the records that bear on a key by what they hold, and builds the key's history.
    pub(super) fn gather<'r>(
        key: &KeyName,
        records: impl Iterator<Item = &'r Arc<Record>>,
    ) -> Self {
        let mut gathered = Self::default();
        for record in records {
            gathered.add(key, record);
        }

        // Of two copies, the one with the later import or removal counts, then the one whose lock
        // moved later, and then the one that was sealed later. It sorts last, and so replaces the other in the map.
        gathered.copies.sort_by_key(|record| {
            let version = record.version.as_ref();
            let changed_at = version.and_then(|version| Some(version.import.as_ref()?.changed_at));
            let moved_at = version.and_then(|version| version.moved_at());
            let header = record.header.as_ref();
            let sealed_at = header.map(|header| header.domain.created_at);
            (changed_at, moved_at, sealed_at)
        });
        gathered.by_version = gathered
            .copies
            .iter()
            .filter_map(|record| Some((record.version.as_ref()?.version_id, record.clone())))
            .collect();

        let versions = gathered
            .by_version
            .values()
            .filter_map(|record| record.version.clone());
        gathered.history = History::new(versions.collect());

        gathered.forget_replaced_copies();
        gathered
    }

    fn add(&mut self, key: &KeyName, record: &Arc<Record>) {
        let own_content = record
            .verified()
            .filter(|content| content.key().as_ref() == Some(key));
        match own_content {
            Some(Content::KeyVersion(_)) => self.copies.push(record.clone()),
            Some(Content::Countdown(countdown)) => {
                self.countdown = Some((countdown.clone(), record.clone()))
            }
            Some(Content::Tombstone(tombstone)) => {
                self.tombstone = Some((tombstone.clone(), record.clone()))
            }
            _ => {}
        }

        let stored = &record.stored;
        let is_filed_here = stored.filed_key.as_ref().is_none_or(|filed| filed == key);
        let number = record.version.as_ref().map(|version| version.version);
        let is_misnumbered = stored
            .filed_version
            .is_some_and(|filed| Some(filed) != number);
        if is_filed_here && (own_content.is_none() || is_misnumbered) {
            self.doubtful.push(record.clone());
        }
    }

    /// A copy under a root that is gone casts no doubt on the key, once a restore has brought a
    /// copy that opens.
    fn forget_replaced_copies(&mut self) {
        let by_version = &self.by_version;
        self.doubtful.retain(|record| {
            let lacks_root = matches!(
                record.verdict,
                Verdict::Unopened(
                    RootError::RootMissing { .. }
                        | RootError::RootNotStored { .. }
                        | RootError::RootLocked { .. }
                )
            );
            let version = record.version.as_ref();
            !lacks_root
                || version.is_none_or(|version| !by_version.contains_key(&version.version_id))
        });
    }

    /// Whether any record has yet to go before the HSM.
    pub fn awaits_a_verdict(&self) -> bool {
        let is_unchecked = |record: &Arc<Record>| record.verdict == Verdict::Unchecked;
        self.doubtful.iter().any(is_unchecked)
    }

    /// The records of versions that belong to the key that the tombstone declares destroyed.
    pub fn copies_named_by(&self, tombstone: &Tombstone) -> impl Iterator<Item = &Arc<Record>> {
        self.copies.iter().filter(|record| {
            record
                .version
                .as_ref()
                .is_some_and(|version| tombstone.all_key_ids.contains(&version.key_id))
        })
    }

    /// The environment that the key is sealed to.
    pub fn environment(&self) -> Option<&str> {
        let newest = self
            .history
            .newest()
            .map(|version| &self.by_version[&version.version_id]);
        let record = newest.or(self.tombstone.as_ref().map(|(_, record)| record))?;
        Some(&record.header.as_ref()?.domain.environment)
    }
}
