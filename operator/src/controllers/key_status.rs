//! Reads a key's situation: what is wrong with it or due, and the status that shows it.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keyfold_core::lifecycle::Trigger;
use keyfold_core::metadata::KeyState;
use keyfold_core::record::KeyVersion;
use keyfold_hsm::HsmError;

use crate::catalog::{KeyView, Record, Verdict};
use crate::resources::{Health, KmsKeySpec, KmsKeyStatus, VersionStatus};

const LISTED_VERSIONS: usize = 32;
const NAMED_IN_MESSAGE: usize = 5;

pub enum Finding {
    /// A record has yet to go before the HSM.
    Unverified,
    /// Material seems to be missing, which a live read must confirm.
    Missing(Health),
    Due(Trigger),
    Settled(Health),
}

pub struct Report {
    pub finding: Finding,
    /// Without its conditions.
    pub status: KmsKeyStatus,
    /// When the passing of time alone changes the finding.
    pub changes_at: Option<Timestamp>,
}

impl Report {
    pub fn on(key: &KeyView<'_>, now: Timestamp) -> Self {
        let upcoming = [key.next_rotation(), key.records.history.next_activation(now)];
        Self {
            finding: find(key, now),
            status: status(key, now),
            changes_at: upcoming.into_iter().flatten().filter(|&time| time > now).min(),
        }
    }
}

fn find(key: &KeyView<'_>, now: Timestamp) -> Finding {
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
    if let Some(health) = missing(key) {
        return Finding::Missing(health);
    }
    let history = &key.records.history;
    if let Some(sealed) = history.newest().map(|version| &version.shape).filter(|shape| **shape != spec.shape()) {
        let message = format!(
            "the stored key has keySpec {}, usage {}, origin {} and partitionBy {:?}; put those back, or use another name",
            sealed.key_spec, sealed.usage, sealed.origin, sealed.partition_by
        );
        return Finding::Settled(Health::not_ready("ImmutableFieldChanged", message));
    }
    match history.due(spec.rotation_request.as_deref(), key.schedule(), now) {
        Some(trigger) => Finding::Due(trigger),
        None => Finding::Settled(health_at_rest(key, spec, now)),
    }
}

fn doubt(record: &Record) -> Health {
    let (reason, problem) = match &record.verdict {
        Verdict::Unopened(error @ (HsmError::RootMissing { .. } | HsmError::RootDiffers { .. })) => {
            ("RootMissing", format!("cannot be opened: {error}"))
        }
        Verdict::Unopened(error @ HsmError::NotAuthentic) => {
            ("RecordDamaged", format!("is refused: {error}; restore it from a backup"))
        }
        Verdict::Unopened(error) => ("HsmError", format!("cannot be opened: {error}")),
        Verdict::Unreadable(problem) => ("RecordDamaged", format!("is refused: {problem}; restore it from a backup")),
        Verdict::Verified | Verdict::Unchecked => {
            ("RecordSwapped", "holds another record than its annotations name; restore it from a backup".to_owned())
        }
    };
    Health::not_ready(reason, format!("Secret {} {problem}", record.stored.name))
}

/// The versions that the status remembers, and that have no verified record.
fn remembered_only<'k>(key: &'k KeyView<'_>) -> impl Iterator<Item = &'k VersionStatus> {
    let is_stored =
        |version: &VersionStatus| version.id.parse().is_ok_and(|id| key.records.by_version.contains_key(&id));
    key.resource.status.versions.iter().filter(move |version| !is_stored(version))
}

fn missing(key: &KeyView<'_>) -> Option<Health> {
    let remembered: Vec<&VersionStatus> = remembered_only(key).collect();
    let gaps = key.records.history.gaps().filter(|&number| remembered.iter().all(|version| version.version != number));
    let named = remembered.iter().map(|version| format!("version {} (Secret {})", version.version, version.secret));
    let named: Vec<String> =
        named.chain(gaps.map(|number| format!("version {number}"))).take(NAMED_IN_MESSAGE).collect();
    let message =
        format!("no record of {}; restore it from a backup. Until then the key gets no new version", named.join(", "));
    (!named.is_empty()).then(|| Health::not_ready("MaterialMissing", message))
}

fn health_at_rest(key: &KeyView<'_>, spec: &KmsKeySpec, now: Timestamp) -> Health {
    let history = &key.records.history;
    let current = history.current(now).map_or(0, |version| version.version);
    if spec.min_decrypt_version() > current {
        let message =
            format!("spec.minDecryptVersion is above the current version, {current}; lower it or rotate the key");
        Health::not_ready("NoUsableVersion", message)
    } else if let Some((alias, holder)) = key.alias_holders().find(|(_, holder)| *holder != key.name.name) {
        Health::not_ready(
            "AliasTaken",
            format!("alias {alias} leads to KmsKey {holder}; remove it there to move it here"),
        )
    } else if key.state() == KeyState::Disabled {
        Health::ready("Disabled", "every use is refused until spec.enabled is true again")
    } else if history.key_ids().len() > 1 || history.has_repeated_number() {
        Health::ready("RecordsMerged", "restored records stand beside ones made in the meantime; all of them decrypt")
    } else {
        Health::ready("Available", format!("version {current} encrypts"))
    }
}

fn status(key: &KeyView<'_>, now: Timestamp) -> KmsKeyStatus {
    let (previous, history) = (&key.resource.status, &key.records.history);
    let listed = |version: &KeyVersion| VersionStatus {
        version: version.version,
        id: version.version_id.to_string(),
        secret: key.records.by_version[&version.version_id].stored.name.clone(),
        created_at: Time(version.created_at),
        activates_at: version.activates_at.map(Time),
    };
    // What is missing stays listed: this memory is what keeps new material from taking its place.
    let mut versions: Vec<VersionStatus> = remembered_only(key).cloned().collect();
    let is_whole = versions.is_empty();
    versions.extend(history.newest_first().take(LISTED_VERSIONS.saturating_sub(versions.len())).map(listed));
    versions.sort_by(|left, right| (right.version, &right.id).cmp(&(left.version, &left.id)));
    let identity = match history.newest().filter(|_| is_whole) {
        Some(newest) => KmsKeyStatus {
            key_id: Some(newest.key_id.to_string()),
            arn: Some(newest.arn.clone()),
            created_at: Some(Time(newest.key_created_at)),
            current_version: history.current(now).map(|version| version.version),
            ..KmsKeyStatus::default()
        },
        None => previous.clone(),
    };
    KmsKeyStatus {
        state: identity.key_id.as_ref().map(|_| key.state()),
        versions,
        aliases: key.aliases(),
        next_rotation_at: key.next_rotation().map(Time),
        observed_generation: Some(key.resource.meta.generation),
        ..identity
    }
}
