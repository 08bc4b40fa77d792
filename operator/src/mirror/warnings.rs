//! Warnings for a writer whose resources allow more than the mirror's did.
//!
//! The cluster has the last word, as after a restore of etcd or a takeover with older manifests. But
//! the mirror is then the only witness of what was revoked, and is about to be overwritten.

use serde_json::Value;

use super::Mirror;
use super::format::{Item, Slot};
use super::pushing::Change;
use super::reading::read_item;
use crate::resources::{Kind, ObjectName};
use crate::store::Event;

/// The fields of a key's spec that can take access away.
const RESTRICTIONS: [&str; 4] = [
    "enabled",
    "policy",
    "minDecryptVersion",
    "scheduledDeletion",
];

impl Mirror {
    /// Raises an Event on each resource among these changes that may give access back.
    pub(super) async fn warn_of_regained_access(&self, changes: &[Change]) {
        for change in changes {
            let (Slot::Resource(name), Some((_, Item::Resource(object)))) =
                (&change.slot, &change.content)
            else {
                continue;
            };

            let message = match name.kind {
                Kind::KeyGrant => self.returned_grant(&change.slot),
                Kind::KmsKey => self.lifted_restrictions(change, &object.data["spec"]).await,
                Kind::RotationPolicy | Kind::RootRotation | Kind::KeyStore => None,
            };
            if let Some(message) = message {
                self.warn(name, message).await;
            }
        }
    }

    fn returned_grant(&self, slot: &Slot) -> Option<String> {
        let mut journal = self.journal.write();
        let journal = journal.as_mut()?;

        let was_removed =
            journal.emptied.remove(slot).is_some() && !journal.index.slots.contains_key(slot);
        was_removed.then(|| {
            "the mirror shows that this grant had been removed, and it is in force again".to_owned()
        })
    }

    /// Compares a key with the form that an earlier writer left.
    async fn lifted_restrictions(&self, change: &Change, spec: &Value) -> Option<String> {
        let (form, _) = change.content.as_ref()?;
        let inherited = self.with_journal(|journal| {
            let listed = journal.index.slots.get(&change.slot)?;
            let differs = listed.form != *form && !journal.index.is_claimed(&change.slot);
            journal
                .id
                .zip(differs.then(|| change.slot.path(listed.form.digest)))
        });
        let (id, path) = inherited.ok()??;

        // If it cannot be read, the write that follows reports the outage.
        let Item::Resource(earlier) = read_item(self.bucket.as_ref(), id, &path).await.ok()?.item
        else {
            return None;
        };
        let earlier = &earlier.data["spec"];

        let was_lifted = |field: &&str| {
            !matches!(earlier[field], Value::Null | Value::Bool(true))
                && earlier[field] != spec[field]
        };
        let lifted = RESTRICTIONS.into_iter().filter(was_lifted);
        let lifted = Vec::from_iter(lifted.map(|field| format!("{field}: {}", earlier[field])));
        (!lifted.is_empty()).then(|| {
            format!(
                "the mirror had this key with {}, and this cluster does not",
                lifted.join(", ")
            )
        })
    }

    async fn warn(&self, name: &ObjectName, message: String) {
        let meta = self
            .catalog
            .view()
            .namespace(&name.namespace)
            .and_then(|namespace| match name.kind {
                Kind::KmsKey => Some(namespace.keys.get(&name.name)?.meta.clone()),
                _ => Some(namespace.grants.get(&name.name)?.meta.clone()),
            });

        let event = Event {
            warning: true,
            reason: "AccessIsBack",
            message,
        };
        if let Some(meta) = meta {
            self.store.publish(&meta, event).await;
        }
    }
}
