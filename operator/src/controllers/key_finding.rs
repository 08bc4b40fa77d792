//! Reads a key's situation: the one thing that is wrong with it or due, in order of importance.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::lifecycle::deletion::{DeletionRequest, Tombstone};
use keyfold_core::lifecycle::{MAX_VERSIONS, Trigger};
use keyfold_core::model::metadata::{KeyState, KeyUsage, Origin};
use keyfold_core::model::specs::either_of;
use keyfold_core::roots::RootError;

use crate::catalog::{KeyView, Record, Verdict};
use crate::imports;
use crate::read_only::NEWER_RELEASE;
use crate::resources::{Health, KmsKeySpec, LOST_VERSIONS};
use crate::step_error::ROOT_LOCKED;

/// How many missing versions a condition's message names at most.
const NAMED_IN_MESSAGE: usize = 5;

/// The one thing that the key controller should do or report next.
pub enum Finding {
    /// A record has yet to go before the HSM.
    Unverified,
    /// Material seems to be missing, which a live read must confirm.
    Missing(Health),
    /// The key needs a new version, with this number.
    Due { trigger: Trigger, number: u32 },
    /// The key's deletion window is running, or is to start.
    Deleting(DeletionRequest, Health),
    /// A countdown is stored for a deletion that was cancelled or is done.
    NeedlessCountdown,
    /// The tombstone is stored, and material that it names is still there.
    Condemned(Box<Tombstone>),
    /// Imported material is stored past its expiry or its removal.
    LapsedImport(Vec<Arc<Record>>),
    /// There is nothing to do but report this condition.
    Settled(Health),
}

impl Finding {
    pub fn leads_to_a_write(&self) -> bool {
        !matches!(self, Self::Unverified | Self::Missing(_) | Self::Settled(_))
    }
}

/// Decides what a key needs. It only reads, and the key controller acts on the result.
pub fn find(key: &KeyView<'_>, adopt_only: bool, now: Timestamp) -> Finding {
    // The key's owner set the expiry, so nothing else that is wrong with the key may put it off.
    let lapsed: Vec<_> = imports::lapsed_copies(key.records, now).cloned().collect();
    if !lapsed.is_empty() {
        return Finding::LapsedImport(lapsed);
    }

    let spec = match &key.resource.spec {
        Ok(spec) => spec,
        Err(problem) => return Finding::Settled(Health::not_ready("InvalidSpec", problem)),
    };

    if key.records.awaits_a_verdict() {
        return Finding::Unverified;
    }

    let finding = match (&key.records.tombstone, key.deletion_request()) {
        (Some((tombstone, _)), _) => find_for_destroyed(key, spec, tombstone),
        (None, Some(request)) => {
            let message = "every use is refused; remove spec.scheduledDeletion before \
                           status.deletionAt to keep the key";
            Finding::Deleting(request, Health::not_ready("PendingDeletion", message))
        }
        (None, None) if key.records.countdown.is_some() => Finding::NeedlessCountdown,
        (None, None) => find_for_live(key, spec, now),
    };

    // An old version that does not open must not keep the key from rotating, which may be urgent.
    let doubtful = &key.records.doubtful;
    let may_rotate = matches!(finding, Finding::Due { trigger, .. } if trigger != Trigger::Creation)
        && !adopt_only
        && doubtful
            .iter()
            .all(|record| record.claimed_number().is_some());
    if let Some(record) = doubtful
        .iter()
        .max_by_key(|record| record.claimed_number())
        .filter(|_| !may_rotate)
    {
        return Finding::Settled(health_of_doubtful(record));
    }

    if adopt_only {
        for_adopt_only(finding, key, now)
    } else {
        finding
    }
}

/// As [`find`], for a cluster that takes its versions from a mirror, for this `reason`.
pub fn find_for_follower(key: &KeyView<'_>, reason: &str, now: Timestamp) -> Finding {
    let reworded = |health: Health| match health.reason {
        "AwaitingRecords" => Health::not_ready(
            health.reason,
            format!("the key has no version here, and {reason}"),
        ),
        "AdoptOnly" => Health {
            message: reason.to_owned(),
            ..health
        },
        _ => health,
    };

    match find(key, true, now) {
        Finding::Missing(health) => Finding::Missing(reworded(health)),
        Finding::Settled(health) => Finding::Settled(reworded(health)),
        other => other,
    }
}

/// Turns a finding that would make or destroy a version into a report.
fn for_adopt_only(finding: Finding, key: &KeyView<'_>, now: Timestamp) -> Finding {
    match finding {
        Finding::Missing(_) | Finding::Settled(_) => finding,
        Finding::Due {
            trigger: Trigger::Creation,
            ..
        } => Finding::Missing(Health::not_ready(
            "AwaitingRecords",
            "this cluster is adopt-only; bring the key in with keyfold restore",
        )),
        Finding::Due { .. } if key.latest_active(now).is_none() => {
            Finding::Settled(Health::not_ready(
                "AdoptOnly",
                "the stored versions are retired, and this cluster makes no new one; \
                 restore a later backup",
            ))
        }
        _ => Finding::Settled(Health::ready(
            "AdoptOnly",
            "this cluster neither makes nor destroys versions",
        )),
    }
}

fn find_for_destroyed(key: &KeyView<'_>, spec: &KmsKeySpec, tombstone: &Tombstone) -> Finding {
    // Material is removed only while the `KmsKey` that asked for the deletion still asks for it.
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
        None => Finding::Settled(Health::not_ready(
            "Destroyed",
            format!("{destroyed}, and its name gets no new material"),
        )),
    }
}

fn find_for_live(key: &KeyView<'_>, spec: &KmsKeySpec, now: Timestamp) -> Finding {
    let history = &key.records.history;
    let mistyped = key
        .unreadable_lost_version()
        .map(|problem| Health::not_ready("InvalidAnnotation", problem));

    if let Some(health) = health_if_missing(key, now) {
        // A mistake in the annotation that gives versions up is reported ahead of the loss itself.
        let implausible = key
            .implausible_lost_version()
            .filter(|_| history.newest().is_some());
        let implausible =
            implausible.map(|problem| Health::not_ready("InvalidAnnotation", problem));
        return Finding::Missing(mistyped.or(implausible).unwrap_or(health));
    }

    let Some(newest) = history.newest() else {
        return match spec.deletion_days() {
            // Perhaps a destroyed key whose manifest was restored first.
            Some(_) => Finding::Missing(Health::not_ready(
                "NothingToDelete",
                "a key that asks for its deletion gets no material",
            )),
            None => key
                .key_store_bar()
                .or_else(|| health_if_importing(key))
                .map_or(
                    Finding::Due {
                        trigger: Trigger::Creation,
                        number: 1,
                    },
                    Finding::Settled,
                ),
        };
    };

    if key.environment() != key.namespace_environment {
        let message = format!(
            "the key is sealed to environment {}, and its namespace is now in {}; \
             put the namespace's label back",
            key.environment(),
            key.namespace_environment
        );
        return Finding::Settled(Health::not_ready("EnvironmentChanged", message));
    }
    if newest.shape != spec.shape() {
        let message = format!(
            "the stored key has {}; put those back, or use another name",
            newest.shape
        );
        return Finding::Settled(Health::not_ready("ImmutableFieldChanged", message));
    }

    let obstacle = key.key_store_bar().or_else(|| key.key_store_outage());
    if let Some(health) = obstacle.or_else(|| health_if_importing(key)) {
        return Finding::Settled(health);
    }

    if newest.shape.origin == Origin::External {
        return find_for_imported(key, spec, now);
    }
    if let Some(problem) = key.implausible_lost_version() {
        return Finding::Missing(Health::not_ready("InvalidAnnotation", problem));
    }

    // A version that was given up keeps its number, and the one before it must not encrypt again.
    let needs_replacement = key.latest_active(now).is_none() && history.current(now).is_some()
        || history.needs_replacement(now);
    if needs_replacement {
        return Finding::Due {
            trigger: Trigger::Request,
            number: key.next_number(),
        };
    }

    match history.due(spec.rotation_request.as_deref(), key.schedule(now), now) {
        Some(_) if history.is_full() => {
            Finding::Settled(Health::not_ready("TooManyVersions", too_many_versions()))
        }
        Some(trigger) => Finding::Due {
            trigger,
            number: key.next_number(),
        },
        None => Finding::Settled(mistyped.unwrap_or_else(|| health_at_rest(key, spec, now))),
    }
}

fn health_if_importing(key: &KeyView<'_>) -> Option<Health> {
    let message = format!(
        "version {} is to come from Vault; run keyfold import with --from-vault",
        key.next_to_import()?
    );
    Some(Health::not_ready("PendingImport", message))
}

fn too_many_versions() -> String {
    format!(
        "the key has its {MAX_VERSIONS} versions, and works on without rotating; \
         move its alias to a new key"
    )
}

fn find_for_imported(key: &KeyView<'_>, spec: &KmsKeySpec, now: Timestamp) -> Finding {
    if key.state(now) == KeyState::PendingImport {
        return Finding::Settled(Health::not_ready(
            "PendingImport",
            "the key has no material; run keyfold import",
        ));
    }

    let history = &key.records.history;
    let request = spec.rotation_request.as_deref();
    let rotation_is_wanted = key.has_rotation_policy() || history.due(request, None, now).is_some();
    Finding::Settled(match health_at_rest(key, spec, now) {
        health if health.ready && rotation_is_wanted => Health::ready(
            "NotRotated",
            "Keyfold never makes material for origin EXTERNAL; \
             import into a new key and move an alias to it",
        ),
        health => health,
    })
}

fn health_of_doubtful(record: &Record) -> Health {
    const REMEDY: &str = "restore it from a backup, then remove this one";

    if let Some(reason) = record.why_read_only() {
        return Health::not_ready(NEWER_RELEASE, reason);
    }

    let (reason, problem) = match &record.verdict {
        Verdict::Unopened(
            error @ (RootError::RootMissing { .. }
            | RootError::RootDiffers { .. }
            | RootError::RootNotStored { .. }),
        ) => ("RootMissing", format!("cannot be opened: {error}")),
        Verdict::Unopened(error @ RootError::RootLocked { .. }) => {
            (ROOT_LOCKED, format!("cannot be opened: {error}"))
        }
        Verdict::Unopened(error @ RootError::NotAuthentic) => {
            ("RecordDamaged", format!("is refused: {error}; {REMEDY}"))
        }
        Verdict::Unopened(error) => ("HsmError", format!("cannot be opened: {error}")),
        Verdict::Unreadable(problem) => {
            ("RecordDamaged", format!("is refused: {problem}; {REMEDY}"))
        }
        Verdict::Verified | Verdict::Unchecked => (
            "RecordSwapped",
            format!("holds another record than its annotations name; {REMEDY}"),
        ),
    };
    Health::not_ready(reason, format!("Secret {} {problem}", record.stored.name))
}

/// The condition to report, if a record that the key should have is gone.
fn health_if_missing(key: &KeyView<'_>, now: Timestamp) -> Option<Health> {
    if key.resource.status.state == Some(KeyState::Destroyed)
        && key.records.history.newest().is_none()
    {
        let message = "the record of the key's destruction is gone; restore it, \
                       or delete this KmsKey to use the name again";
        return Some(Health::not_ready("MaterialMissing", message));
    }

    // A record that is there and does not open has a condition of its own, and is no sign of an
    // unfinished restore.
    let unopened = key.unopened_numbers();
    let remembered: Vec<_> = key
        .remembered_only()
        .filter(|version| !unopened.contains(&version.version))
        .collect();

    let is_unmentioned = |number: &u32| {
        remembered.iter().all(|version| version.version != *number)
            && !key.resource.meta.lost_versions.contains(number)
            && !unopened.contains(number)
    };
    let gaps = key
        .records
        .history
        .gaps()
        .filter(is_unmentioned)
        .map(|number| format!("version {number}"));
    let named = remembered
        .iter()
        .map(|version| format!("version {} (Secret {})", version.version, version.secret));
    let named: Vec<String> = named.chain(gaps).take(NAMED_IN_MESSAGE).collect();
    if named.is_empty() && !key.awaits_later_version(now) {
        return None;
    }

    let message = format!(
        "no record of {}; restore it from a backup, or give it up in the annotation \
         {LOST_VERSIONS}. Until then the key gets no new version",
        named.join(", ")
    );
    Some(Health::not_ready("MaterialMissing", message))
}

/// The condition of a key whose records are in order, and that needs no new version.
fn health_at_rest(key: &KeyView<'_>, spec: &KmsKeySpec, now: Timestamp) -> Health {
    let history = &key.records.history;
    let current = history.current(now).map_or(0, |version| version.version);

    if spec.scheduled_deletion.is_some() {
        Health::not_ready(
            "DeletionDenied",
            "the key's policy denies ScheduleKeyDeletion to everyone, \
             so spec.scheduledDeletion is ignored",
        )
    } else if spec.min_decrypt_version() > current {
        let message = format!(
            "spec.minDecryptVersion is above the current version, {current}; \
             lower it or rotate the key"
        );
        Health::not_ready("NoUsableVersion", message)
    } else if let Some((alias, holder)) = key
        .alias_holders()
        .find(|(_, holder)| *holder != key.name.name)
    {
        Health::not_ready(
            "AliasTaken",
            format!("alias {alias} leads to KmsKey {holder}; remove it there to move it here"),
        )
    } else if key.state(now) == KeyState::Disabled {
        Health::ready(
            "Disabled",
            "every use is refused until spec.enabled is true again",
        )
    } else if history.is_merged() {
        Health::ready(
            "RecordsMerged",
            "restored records stand beside ones made in the meantime; all of them decrypt",
        )
    } else if let Some(version) = history
        .current(now)
        .filter(|version| !version.lacks.is_empty())
    {
        let lacking = either_of(&version.lacks);
        let working = either_of(version.algorithms());
        Health::ready(
            "AlgorithmsLacking",
            format!("the HSM cannot do {lacking}; use {working}"),
        )
    } else {
        let does = if spec.shape().usage == KeyUsage::EncryptDecrypt {
            "encrypts"
        } else {
            "is current"
        };
        Health::ready("Available", format!("version {current} {does}"))
    }
}
