//! Reads a key's situation: the one thing that is wrong with it or due, in order of importance.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::deletion::{DeletionRequest, Tombstone};
use keyfold_core::lifecycle::Trigger;
use keyfold_core::metadata::{KeyState, KeyUsage, Origin};
use keyfold_core::specs::either_of;
use keyfold_hsm::HsmError;

use crate::catalog::{KeyView, Record, Verdict};
use crate::imports;
use crate::resources::{Health, KmsKeySpec, LOST_VERSIONS};

const NAMED_IN_MESSAGE: usize = 5;

pub enum Finding {
    /// A record has yet to go before the HSM.
    Unverified,
    /// Material seems to be missing, which a live read must confirm.
    Missing(Health),
    Due {
        trigger: Trigger,
        number: u32,
    },
    Deleting(DeletionRequest, Health),
    NeedlessCountdown,
    /// The tombstone is stored, and material that it names is still there.
    Condemned(Box<Tombstone>),
    /// Imported material is stored past its expiry or its removal.
    LapsedImport(Vec<Arc<Record>>),
    Settled(Health),
}

pub fn find(key: &KeyView<'_>, adopt_only: bool, now: Timestamp) -> Finding {
    let spec = match &key.resource.spec {
        Ok(spec) => spec,
        Err(problem) => return Finding::Settled(Health::not_ready("InvalidSpec", problem)),
    };
    if key.records.doubtful.iter().any(|record| record.verdict == Verdict::Unchecked) {
        return Finding::Unverified;
    }
    if let Some(record) = key.records.doubtful.first() {
        return Finding::Settled(doubt(record));
    }
    let finding = match (&key.records.tombstone, key.deletion_request()) {
        (Some((tombstone, _)), _) => destroyed(key, spec, tombstone),
        (None, Some(request)) => {
            let message =
                "every use is refused; remove spec.scheduledDeletion before status.deletionAt to keep the key";
            Finding::Deleting(request, Health::not_ready("PendingDeletion", message))
        }
        (None, None) if key.records.countdown.is_some() => Finding::NeedlessCountdown,
        (None, None) => live(key, spec, now),
    };
    match finding {
        Finding::Missing(_) | Finding::Settled(_) => finding,
        _ if !adopt_only => finding,
        Finding::Due { trigger: Trigger::Creation, .. } => Finding::Missing(Health::not_ready(
            "AwaitingRecords",
            "this cluster is adopt-only; bring the key in with keyfold restore",
        )),
        _ => Finding::Settled(Health::ready("AdoptOnly", "this cluster neither makes nor destroys versions")),
    }
}

fn destroyed(key: &KeyView<'_>, spec: &KmsKeySpec, tombstone: &Tombstone) -> Finding {
    let still_asks = key.resource.meta.uid == tombstone.uid && spec.deletion_days().is_some();
    let destroyed = format!("the key was destroyed at {:.0}", tombstone.destroyed_at);
    match key.records.copies.first() {
        _ if still_asks && key.records.copies_named_by(tombstone).next().is_some() => {
            Finding::Condemned(tombstone.clone().into())
        }
        _ if key.records.countdown.is_some() => Finding::NeedlessCountdown,
        Some(record) => {
            let message = format!(
                "{destroyed}. Secret {} is kept unused, since nothing asks for its removal",
                record.stored.name
            );
            Finding::Settled(Health::not_ready("Destroyed", message))
        }
        None => {
            Finding::Settled(Health::not_ready("Destroyed", format!("{destroyed}, and its name gets no new material")))
        }
    }
}

fn live(key: &KeyView<'_>, spec: &KmsKeySpec, now: Timestamp) -> Finding {
    let history = &key.records.history;
    if let Some(health) = missing(key) {
        return Finding::Missing(health);
    }
    let Some(newest) = history.newest() else {
        return match spec.deletion_days() {
            // Perhaps a destroyed key whose manifest was restored first.
            Some(_) => Finding::Missing(Health::not_ready(
                "NothingToDelete",
                "a key that asks for its deletion gets no material",
            )),
            None => Finding::Due { trigger: Trigger::Creation, number: 1 },
        };
    };
    if key.environment() != key.namespace_environment {
        let message = format!(
            "the key is sealed to environment {}, and its namespace is now in {}; put the namespace's label back",
            key.environment(),
            key.namespace_environment
        );
        return Finding::Settled(Health::not_ready("EnvironmentChanged", message));
    }
    if newest.shape != spec.shape() {
        let sealed = &newest.shape;
        let message = format!(
            "the stored key has keySpec {}, usage {}, origin {} and partitionBy {:?}; put those back, or use another name",
            sealed.key_spec, sealed.usage, sealed.origin, sealed.partition_by
        );
        return Finding::Settled(Health::not_ready("ImmutableFieldChanged", message));
    }
    if newest.shape.origin == Origin::External {
        return imported(key, spec, now);
    }
    // A version that was given up keeps its number, and the one before it must not encrypt again.
    let given_up = key.resource.meta.lost_versions.last().copied().filter(|&lost| lost > newest.version);
    let due = given_up
        .map(|_| Trigger::Request)
        .or_else(|| history.due(spec.rotation_request.as_deref(), key.schedule(now), now));
    match due {
        Some(trigger) => Finding::Due { trigger, number: given_up.unwrap_or(newest.version) + 1 },
        None => Finding::Settled(health_at_rest(key, spec, now)),
    }
}

fn imported(key: &KeyView<'_>, spec: &KmsKeySpec, now: Timestamp) -> Finding {
    let lapsed: Vec<_> = imports::lapsed_copies(key.records, now).cloned().collect();
    if !lapsed.is_empty() {
        return Finding::LapsedImport(lapsed);
    }
    if key.state(now) == KeyState::PendingImport {
        return Finding::Settled(Health::not_ready("PendingImport", "the key has no material; run keyfold import"));
    }
    let rotation_is_wanted =
        key.has_rotation_policy() || key.records.history.due(spec.rotation_request.as_deref(), None, now).is_some();
    Finding::Settled(match health_at_rest(key, spec, now) {
        health if health.ready && rotation_is_wanted => Health::ready(
            "NotRotated",
            "Keyfold never makes material for origin EXTERNAL; import into a new key and move an alias to it",
        ),
        health => health,
    })
}

fn doubt(record: &Record) -> Health {
    const REMEDY: &str = "restore it from a backup, then remove this one";
    let (reason, problem) = match &record.verdict {
        Verdict::Unopened(error @ (HsmError::RootMissing { .. } | HsmError::RootDiffers { .. })) => {
            ("RootMissing", format!("cannot be opened: {error}"))
        }
        Verdict::Unopened(error @ HsmError::NotAuthentic) => {
            ("RecordDamaged", format!("is refused: {error}; {REMEDY}"))
        }
        Verdict::Unopened(error) => ("HsmError", format!("cannot be opened: {error}")),
        Verdict::Unreadable(problem) => ("RecordDamaged", format!("is refused: {problem}; {REMEDY}")),
        Verdict::Verified | Verdict::Unchecked => {
            ("RecordSwapped", format!("holds another record than its annotations name; {REMEDY}"))
        }
    };
    Health::not_ready(reason, format!("Secret {} {problem}", record.stored.name))
}

fn missing(key: &KeyView<'_>) -> Option<Health> {
    if key.resource.status.state == Some(KeyState::Destroyed) && key.records.history.newest().is_none() {
        let message =
            "the record of the key's destruction is gone; restore it, or delete this KmsKey to use the name again";
        return Some(Health::not_ready("MaterialMissing", message));
    }
    let remembered: Vec<_> = key.remembered_only().collect();
    let is_unmentioned = |number: &u32| {
        remembered.iter().all(|version| version.version != *number) && !key.resource.meta.lost_versions.contains(number)
    };
    let gaps = key.records.history.gaps().filter(is_unmentioned).map(|number| format!("version {number}"));
    let named = remembered.iter().map(|version| format!("version {} (Secret {})", version.version, version.secret));
    let named: Vec<String> = named.chain(gaps).take(NAMED_IN_MESSAGE).collect();
    let message = format!(
        "no record of {}; restore it from a backup, or give it up in the annotation {LOST_VERSIONS}. Until then the key \
         gets no new version",
        named.join(", ")
    );
    (!named.is_empty()).then(|| Health::not_ready("MaterialMissing", message))
}

fn health_at_rest(key: &KeyView<'_>, spec: &KmsKeySpec, now: Timestamp) -> Health {
    let history = &key.records.history;
    let current = history.current(now).map_or(0, |version| version.version);
    if spec.scheduled_deletion.is_some() {
        Health::not_ready(
            "DeletionDenied",
            "spec.policy denies ScheduleKeyDeletion to everyone, so spec.scheduledDeletion is ignored",
        )
    } else if spec.min_decrypt_version() > current {
        let message =
            format!("spec.minDecryptVersion is above the current version, {current}; lower it or rotate the key");
        Health::not_ready("NoUsableVersion", message)
    } else if let Some((alias, holder)) = key.alias_holders().find(|(_, holder)| *holder != key.name.name) {
        Health::not_ready(
            "AliasTaken",
            format!("alias {alias} leads to KmsKey {holder}; remove it there to move it here"),
        )
    } else if key.state(now) == KeyState::Disabled {
        Health::ready("Disabled", "every use is refused until spec.enabled is true again")
    } else if history.key_ids().len() > 1 || !history.has_unique_numbers() {
        Health::ready("RecordsMerged", "restored records stand beside ones made in the meantime; all of them decrypt")
    } else if let Some(version) = history.current(now).filter(|version| !version.lacks.is_empty()) {
        let (lacking, working) = (either_of(&version.lacks), either_of(version.algorithms()));
        Health::ready("AlgorithmsLacking", format!("the HSM cannot do {lacking}; use {working}"))
    } else {
        let does = if spec.shape().usage == KeyUsage::EncryptDecrypt { "encrypts" } else { "is current" };
        Health::ready("Available", format!("version {current} {does}"))
    }
}
