//! Which records a restore adds, and under which names. It never overwrites one.

use std::collections::HashMap;

use aws_lc_rs::digest::{SHA256, digest};
use keyfold_core::KeyName;
use keyfold_core::record::{Content, Header};

use crate::records::StoredRecord;

#[derive(Default)]
pub struct Merge {
    pub additions: Vec<StoredRecord>,
    pub already_there: usize,
    /// What was left out on purpose, for people.
    pub notes: Vec<String>,
}

pub fn merge(restored: Vec<StoredRecord>, present: &[StoredRecord]) -> Merge {
    let by_name: HashMap<&str, &StoredRecord> = present.iter().map(|record| (record.name.as_str(), record)).collect();
    let mut by_key: HashMap<Option<KeyName>, Vec<(&StoredRecord, Header)>> = HashMap::new();
    for (record, header) in present.iter().filter_map(|record| Some((record, record.claimed_header()?))) {
        by_key.entry(header.content.key()).or_default().push((record, header));
    }

    let mut merge = Merge::default();
    for mut record in restored {
        let Some(header) = record.claimed_header() else {
            merge.notes.push(format!("{} is unreadable in the backup", record.name));
            continue;
        };
        let related = by_key.get(&header.content.key()).map_or(&[][..], Vec::as_slice);
        let has = |wanted: fn(&Content) -> bool| {
            related.iter().find(|(_, other)| wanted(&other.content)).map(|(other, _)| &other.name)
        };
        // The same content under another root is a re-wrap. Under the same root, the one that is there may be damaged.
        let is_there = related.iter().any(|(other, other_header)| {
            (other.sealed == record.sealed
                && other.filed_key == record.filed_key
                && other.filed_version == record.filed_version)
                || (other_header.content == header.content && other_header.domain.root != header.domain.root)
        });
        // The cluster's own CA is the one that its pods trust, and its own record of root rotations the later one.
        let is_operators_own = header.content.key().is_none() && by_name.contains_key(record.name.as_str());
        let obstacle = match &header.content {
            Content::KeyVersion(_) => has(|other| matches!(other, Content::Tombstone(_)))
                .map(|name| format!("Secret {name} says that its key is destroyed")),
            Content::Tombstone(_) => {
                has(|other| matches!(other, Content::KeyVersion(_))).map(|_| "its key has material here".to_owned())
            }
            _ => None,
        };
        if is_there || is_operators_own {
            merge.already_there += 1;
        } else if let Some(obstacle) = obstacle {
            merge.notes.push(format!("{} is left out: {obstacle}", record.name));
        } else {
            if by_name.contains_key(record.name.as_str()) {
                record.name = free_name(&record);
            }
            merge.additions.push(record);
        }
    }
    merge
}

/// The same for every run, so that a repeated restore adds nothing more.
pub(super) fn free_name(record: &StoredRecord) -> String {
    format!("{}-{}", record.name, hex::encode(&digest(&SHA256, &record.sealed.seal).as_ref()[..4]))
}
