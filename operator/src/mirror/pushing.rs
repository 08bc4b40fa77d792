//! What the leader's catalog has and its mirror lacks.

use std::collections::BTreeSet;
use std::sync::Arc;

use keyfold_core::KeyName;
use keyfold_core::formats::record::Content;
use kube::api::DynamicObject;
use serde::Serialize;
use serde_json::json;

use super::format::{Form, Index, Item, Part, Slot};
use super::{Mirror, MirrorError, Role};
use crate::catalog::{KeyRecords, Record, Verdict, View};
use crate::records::MIRROR_KEY_RECORD;
use crate::resources::{Kind, ObjectName, Resource, Spec};

/// A slot's new content, or `None` to empty it.
pub struct Change {
    pub slot: Slot,
    pub content: Option<(Form, Item)>,
}

impl Change {
    pub fn emptying(slot: Slot) -> Self {
        Self {
            slot,
            content: None,
        }
    }
}

/// The slot and the form that a record's header claims.
pub fn place_of(record: &Record) -> Option<(Slot, Form)> {
    let slot = Slot::of_record(&record.stored.name, record.header.as_ref()?)?;
    Some((
        slot,
        Form::of_record(&record.stored.sealed, record.version.as_deref()),
    ))
}

/// Whether the mirror lacks this form of a record, and has no later import, removal or move of it.
pub fn is_unmirrored(index: &Index, record: &Record) -> bool {
    place_of(record).is_some_and(|(slot, form)| {
        let listed = index.slots.get(&slot);
        let is_overtaken =
            listed.is_some_and(|listed| listed.form.precedence() > form.precedence());
        !is_overtaken && !index.holds(&slot, form)
    })
}

/// A key's records that belong in the mirror.
pub fn mirrored_records(records: &KeyRecords) -> impl Iterator<Item = &Arc<Record>> {
    let tombstone = records.tombstone.as_ref();
    let is_alive = move |record: &&Arc<Record>| {
        let both = tombstone.zip(record.version.as_ref());
        both.is_none_or(|((tombstone, _), version)| {
            !tombstone.all_key_ids.contains(&version.key_id)
        })
    };

    let versions = records.by_version.values().filter(is_alive);
    versions.chain(tombstone.map(|(_, record)| record))
}

/// The verified records that belong to no key, one for each slot.
pub fn shared_records(view: &View) -> impl Iterator<Item = &Arc<Record>> {
    // A restore may have stored a root twice. Its first record is the one that is kept current.
    let mut slots = Vec::new();
    let verified = view
        .records
        .shared()
        .filter(|record| record.verdict == Verdict::Verified);
    verified.filter(move |record| match place_of(record) {
        Some((slot, _)) if !slots.contains(&slot) => {
            slots.push(slot);
            true
        }
        _ => false,
    })
}

/// Every record that a restore would need. A follower's CA and audit key are its own.
pub fn records_to_mirror(view: &View, follows: bool) -> impl Iterator<Item = &Arc<Record>> {
    let of_keys = view
        .records
        .keys()
        .flat_map(|key| mirrored_records(view.records.of(key)));
    of_keys.chain(shared_records(view).filter(move |_| !follows))
}

fn record_changes<'r>(
    index: &Index,
    records: impl Iterator<Item = &'r Arc<Record>>,
) -> Vec<Change> {
    let change = |record: &Arc<Record>| {
        let (slot, form) = place_of(record)?;
        let content = Some((form, Item::of_record(&record.stored)));
        Some(Change { slot, content })
    };
    records
        .filter(|record| is_unmirrored(index, record))
        .filter_map(change)
        .collect()
}

/// The changes for what belongs to no key and no resource.
pub fn shared_changes(view: &View, index: &Index) -> Vec<Change> {
    let mut changes = record_changes(index, shared_records(view));

    let mirrored = index.shared().filter_map(|(slot, _)| match slot {
        Slot::Namespace(name) => Some(name),
        _ => None,
    });
    let labelled: BTreeSet<&String> = view.labelled_namespaces().collect();
    for name in mirrored.filter(|name| !labelled.contains(name)) {
        changes.extend(declared_change(index, Slot::Namespace(name.clone()), None));
    }
    for name in labelled {
        let item = Item::Environment(view.environment(name).to_owned());
        changes.extend(declared_change(
            index,
            Slot::Namespace(name.clone()),
            Some(item),
        ));
    }
    changes
}

/// The changes for one resource, and for a key's records.
pub fn changes_for(view: &View, index: &Index, name: &ObjectName) -> Vec<Change> {
    let slot = Slot::Resource(name.clone());
    let mut changes = Vec::from_iter(declared_change(index, slot, resource_item(view, name)));

    let key = KeyName::new(&name.namespace, &name.name);
    if name.kind == Kind::KmsKey {
        let records = view.records.of(&key);
        changes.extend(record_changes(index, mirrored_records(records)));
        changes.extend(removals(index, &key, records));
    }
    changes
}

/// The change that adds a key's `KmsKey`, if the mirror has no form of it.
pub fn key_if_absent(view: &View, index: &Index, key: &KeyName) -> Option<Change> {
    let name = ObjectName::new(Kind::KmsKey, &key.namespace, &key.name);
    let slot = Slot::Resource(name.clone());
    if index.slots.contains_key(&slot) {
        return None;
    }
    declared_change(index, slot, resource_item(view, &name))
}

/// A writer names each resource once in its term, even if it is unchanged, and removes only those.
/// So a cluster that takes the prefix over before its resources are restored removes none.
fn declared_change(index: &Index, slot: Slot, item: Option<Item>) -> Option<Change> {
    let content = item.map(|item| (item.form(), item));
    let is_claimed = index.is_claimed(&slot);

    let is_current = match &content {
        Some((form, _)) => is_claimed && index.holds(&slot, *form),
        None => !is_claimed,
    };
    (!is_current).then_some(Change { slot, content })
}

/// Empties the slots of a destroyed key's versions.
fn removals(index: &Index, key: &KeyName, records: &KeyRecords) -> Vec<Change> {
    let parts = index.parts_of(key).map(|(part, _)| part);
    let emptying = |part| Change::emptying(Slot::Key(key.clone(), part));

    // The owner has removed the tombstone and restored the key from a backup.
    if records.tombstone.is_none() && !records.copies.is_empty() && records.doubtful.is_empty() {
        return parts
            .filter(|part| *part == Part::Tombstone)
            .map(emptying)
            .collect();
    }

    parts
        .filter(|part| is_destroyed(records, *part))
        .map(emptying)
        .collect()
}

/// Whether a verified tombstone names the version, and the store has given up all its material.
pub fn is_destroyed(records: &KeyRecords, part: Part) -> bool {
    is_condemned(records, part)
        && records
            .tombstone
            .as_ref()
            .is_some_and(|(tombstone, _)| records.copies_named_by(tombstone).next().is_none())
}

/// Whether a verified tombstone names the version.
pub fn is_condemned(records: &KeyRecords, part: Part) -> bool {
    let (Part::Version { key_id, .. }, Some((tombstone, _))) = (part, &records.tombstone) else {
        return false;
    };
    tombstone.all_key_ids.contains(&key_id)
}

fn resource_item(view: &View, name: &ObjectName) -> Option<Item> {
    let namespace = view.namespace(&name.namespace)?;
    match name.kind {
        Kind::KmsKey => portable(namespace.keys.get(&name.name)?),
        Kind::KeyGrant => portable(namespace.grants.get(&name.name)?),
        Kind::RotationPolicy => portable(namespace.policies.get(&name.name)?),
        Kind::KeyStore => portable(namespace.key_stores.get(&name.name)?),
        Kind::RootRotation => None,
    }
}

/// The resource without what ties it to this cluster. An unreadable spec allows nothing here, so a
/// restore must not bring an earlier one back.
fn portable<S: Spec + Serialize>(resource: &Resource<S>) -> Option<Item> {
    let meta = &resource.meta;
    let mut object = DynamicObject::new(&meta.object.name, &S::KIND.api_resource())
        .data(json!({"spec": resource.spec.as_ref().ok()?}));

    object.metadata.namespace = Some(meta.object.namespace.clone()).filter(|name| !name.is_empty());
    object.metadata.labels = Some(meta.labels.clone()).filter(|labels| !labels.is_empty());
    object.metadata.annotations = Some(meta.annotations.clone()).filter(|notes| !notes.is_empty());
    Some(Item::Resource(object.into()))
}

impl Mirror {
    /// The wrapped roots and the mirror key, as far as the mirror lacks them.
    pub(super) fn unmirrored_foundation(&self, role: Role) -> Result<Vec<Change>, MirrorError> {
        let view = self.catalog.view();
        let is_foundation = |record: &&Arc<Record>| {
            matches!(record.verified(), Some(Content::WrappedRoot { .. }))
                || record.stored.name == MIRROR_KEY_RECORD
        };

        // A record can be sealed under a new root before the root's own record has its verdict.
        let mut roots = view.records.wrapped_roots();
        if role.leads() && roots.any(|record| record.verdict == Verdict::Unchecked) {
            return Err(MirrorError::Outdated);
        }
        self.with_journal(|journal| {
            record_changes(&journal.index, shared_records(&view).filter(is_foundation))
        })
    }
}
