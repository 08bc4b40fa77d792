//! Which records a restore adds, and under which names. It never overwrites one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use keyfold_core::KeyName;
use keyfold_core::formats::record::{Content, Header};
use keyfold_core::roots::RootName;

use crate::records::StoredRecord;

/// The plan for restoring a backup's records beside those that are present.
#[derive(Default)]
pub struct Merge {
    /// The records to add, in the order in which to store them.
    pub additions: Vec<StoredRecord>,
    /// How many of the backup's records are present, as they are or in a later form.
    pub already_there: usize,
    /// Messages for the user: what was left out on purpose, and what else they must know.
    pub notes: Vec<String>,
}

/// A record that is there before the restore.
struct Present<'a> {
    record: &'a StoredRecord,
    header: Header,
    opens: bool,
}

/// What a restore does with one of the backup's records.
enum Decision {
    Add,
    AlreadyThere,
    LeaveOut(String),
}

/// Plans a restore, on the assumption that every present record opens.
pub fn merge(restored: Vec<StoredRecord>, present: &[StoredRecord]) -> Merge {
    merge_by_verdict(restored, present, |_| true)
}

/// Plans a restore in which a present record stands in for a restored one only if it `opens`.
pub fn merge_by_verdict(
    restored: Vec<StoredRecord>,
    present: &[StoredRecord],
    opens: impl Fn(&StoredRecord) -> bool,
) -> Merge {
    let taken: HashSet<&str> = present.iter().map(|record| record.name.as_str()).collect();
    let by_key = group_by_key(present, opens);

    let mut merge = Merge::default();
    let mut additions = Vec::new();
    for mut record in restored {
        let Some(header) = record.claimed_header() else {
            merge
                .notes
                .push(format!("{} is unreadable in the backup", record.name));
            continue;
        };

        let related = by_key
            .get(&header.content.key())
            .map_or(&[][..], Vec::as_slice);
        let name_is_taken = taken.contains(record.name.as_str());
        match decide(&record, &header, related, name_is_taken) {
            Decision::AlreadyThere => merge.already_there += 1,
            Decision::LeaveOut(reason) => merge
                .notes
                .push(format!("{} is left out: {reason}", record.name)),
            Decision::Add => {
                if name_is_taken {
                    record.name = record.free_name();
                }
                additions.push((record, header));
            }
        }
    }

    let kept = by_key
        .values()
        .flatten()
        .filter(|present| present.opens)
        .map(|present| &present.header);
    merge.notes.extend(old_roots_in_use(
        kept.chain(additions.iter().map(|(_, header)| header)),
    ));

    // A wrapped root goes before the records that need it. Then the newest version goes first, or a
    // retired one would encrypt until the rest arrived.
    additions.sort_by_key(|(record, header)| {
        let is_root = matches!(header.content, Content::WrappedRoot { .. });
        (!is_root, record.filed_version.map(Reverse))
    });
    merge.additions = additions.into_iter().map(|(record, _)| record).collect();
    merge
}

/// Groups the readable records by their key. Those that belong to no key are under `None`.
fn group_by_key(
    records: &[StoredRecord],
    opens: impl Fn(&StoredRecord) -> bool,
) -> HashMap<Option<KeyName>, Vec<Present<'_>>> {
    let mut by_key: HashMap<Option<KeyName>, Vec<Present<'_>>> = HashMap::new();
    for record in records {
        let Some(header) = record.claimed_header() else {
            continue;
        };

        let group = by_key.entry(header.content.key()).or_default();
        group.push(Present {
            record,
            header,
            opens: opens(record),
        });
    }

    by_key
}

/// Decides about one restored record. `related` are the present records of the same key.
fn decide(
    record: &StoredRecord,
    header: &Header,
    related: &[Present<'_>],
    name_is_taken: bool,
) -> Decision {
    let is_same = |other: &StoredRecord| {
        other.sealed == record.sealed
            && other.filed_key == record.filed_key
            && other.filed_version == record.filed_version
    };
    if related.iter().any(|other| is_same(other.record)) {
        return Decision::AlreadyThere;
    }

    // A new install makes a root of the same name as the backup's, and its records need both.
    if matches!(header.content, Content::WrappedRoot { .. }) {
        let holds_it = |other: &Present<'_>| {
            matches!(other.header.content, Content::WrappedRoot { .. })
                && other.header.domain.root == header.domain.root
                && other.opens
        };
        return if related.iter().any(holds_it) {
            Decision::AlreadyThere
        } else {
            Decision::Add
        };
    }

    // Of the records that belong to no key, the cluster keeps its own. Its CA is the one that its
    // pods trust, and its record of root rotations is the later one.
    if header.content.key().is_none() && name_is_taken {
        let namesake = related
            .iter()
            .find(|other| other.record.name == record.name);
        return match namesake {
            Some(own) if own.opens => Decision::AlreadyThere,
            _ => Decision::LeaveOut(
                "the one that is here does not open; remove it, and restore again".to_owned(),
            ),
        };
    }

    if related
        .iter()
        .any(|other| other.opens && supersedes(&other.header, header))
    {
        return Decision::AlreadyThere;
    }

    // A restore neither brings back a destroyed key, nor destroys one that has material here.
    let find =
        |wanted: fn(&Content) -> bool| related.iter().find(|other| wanted(&other.header.content));
    let obstacle = match &header.content {
        Content::KeyVersion(_) => {
            find(|other| matches!(other, Content::Tombstone(_))).map(|tombstone| {
                format!(
                    "Secret {} says that its key is destroyed",
                    tombstone.record.name
                )
            })
        }
        Content::Tombstone(_) => find(|other| matches!(other, Content::KeyVersion(_)))
            .map(|_| "its key has material here".to_owned()),
        _ => None,
    };
    obstacle.map_or(Decision::Add, Decision::LeaveOut)
}

/// Whether `present` is a later form of the same record. A copy that differs under the same root
/// does not count as re-wrapped, since it may be a damaged one.
fn supersedes(present: &Header, restored: &Header) -> bool {
    if let (Content::KeyVersion(present), Content::KeyVersion(restored)) =
        (&present.content, &restored.content)
        && present.version_id == restored.version_id
    {
        // A backup must not bring back imported material that has since been removed or expired.
        let present_change = present.import.as_ref().map(|import| import.changed_at);
        let restored_change = restored.import.as_ref().map(|import| import.changed_at);
        if present_change > restored_change {
            return true;
        }

        // Nor a lock under a key that the tenant has since moved from.
        if present_change == restored_change && present.moved_at() > restored.moved_at() {
            return true;
        }
    }

    // One of the two has been sealed again to give it a recovery copy.
    if present.content == restored.content && present.domain.root == restored.domain.root {
        return present.recovery != restored.recovery;
    }

    // If the backup's copy is the re-wrapped one, it is needed, because the root of the present
    // copy is on its way out.
    present.content == restored.content && present.domain.created_at >= restored.domain.created_at
}

/// Warns of each replaced root that a record will need after the restore, since the root's owner
/// may think it unused.
fn old_roots_in_use<'h>(headers: impl Iterator<Item = &'h Header>) -> Vec<String> {
    // Copies of a record have the same content, and only the one under the newest root is needed.
    let mut newest_copy: BTreeMap<String, RootName> = BTreeMap::new();
    for header in headers.filter(|header| !matches!(header.content, Content::WrappedRoot { .. })) {
        let Some(root) = RootName::parse(&header.domain.root.label) else {
            continue;
        };

        let content = serde_json::json!(header.content).to_string();
        let known = newest_copy.entry(content).or_insert_with(|| root.clone());
        if root.generation > known.generation {
            *known = root;
        }
    }

    let needed: BTreeSet<&RootName> = newest_copy.values().collect();
    let warning = |old: &&RootName| {
        let new = needed.iter().rfind(|new| {
            new.is_of(&old.environment, &old.partition) && new.generation > old.generation
        })?;
        let count = newest_copy.values().filter(|root| root == old).count();
        Some(format!(
            "{count} records need root key {old}, which {new} has replaced. Keep it until a \
             RootRotation has moved them, and keyfold doctor shows it as unused"
        ))
    };

    needed.iter().filter_map(warning).collect()
}
