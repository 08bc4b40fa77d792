//! A key's status, without its conditions.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keyfold_core::VersionId;
use keyfold_core::lifecycle::History;
use keyfold_core::model::version::KeyVersion;

use crate::catalog::KeyView;
use crate::resources::{KmsKeyStatus, LISTED_VERSIONS, VersionStatus};

/// Works out a key's status from its records, and from what its previous status remembers.
pub fn status(key: &KeyView<'_>, now: Timestamp) -> KmsKeyStatus {
    let previous = &key.resource.status;
    let is_complete = key.remembered_only().next().is_none();
    let current = key.latest_active(now);

    // While a version's record is missing, the key's identity stays as it was last reported.
    let identity = match key.metadata(now).filter(|_| is_complete) {
        Some(metadata) => KmsKeyStatus {
            key_id: Some(metadata.key_id.to_string()),
            arn: Some(metadata.arn),
            environment: Some(key.environment().to_owned()),
            created_at: Some(Time(metadata.created_at)),
            current_version: current.map(|version| version.version),
            current_version_id: current.map(|version| version.version_id.to_string()),
            state: Some(metadata.state),
            ..KmsKeyStatus::default()
        },
        None => previous.clone(),
    };

    // A version that drops off the list leaves its time of last use behind.
    let versions = versions(key, now);
    let unlisted = previous
        .versions
        .iter()
        .filter(|old| versions.iter().all(|version| version.id != old.id));
    let older_use = unlisted
        .map(|old| &old.last_used_at)
        .chain([&previous.older_versions_last_used_at])
        .flatten()
        .max();

    KmsKeyStatus {
        older_versions_last_used_at: older_use.cloned(),
        versions,
        aliases: key.aliases(),
        policy_notes: key.policy_notes(),
        next_rotation_at: key.next_rotation(now).map(Time),
        deletion_at: key.deletion_at().map(Time),
        observed_generation: Some(key.resource.meta.generation),
        ..identity
    }
}

/// Lists the versions after the stored ones that the mirror has and cannot give. Like any missing
/// version, they then keep a retired one from encrypting.
pub fn remember_refused(
    status: &mut KmsKeyStatus,
    history: &History,
    refused: Vec<(u32, VersionId, String)>,
    now: Timestamp,
) {
    for (number, id, path) in refused {
        let id = id.to_string();
        let is_later = history.newest().is_some() && number > history.highest_number();
        if !is_later || status.versions.iter().any(|listed| listed.id == id) {
            continue;
        }

        let missing = VersionStatus {
            version: number,
            id,
            secret: path,
            created_at: Time(now),
            activates_at: None,
            replaced_at: None,
            expires_at: None,
            last_used_at: None,
        };
        status.versions.insert(0, missing);
        status.versions.truncate(LISTED_VERSIONS);
    }
}

/// The versions to list in the status, from the highest number down.
fn versions(key: &KeyView<'_>, now: Timestamp) -> Vec<VersionStatus> {
    // What is missing stays listed: this memory is what keeps new material from taking its place.
    let mut versions: Vec<VersionStatus> = key.worth_remembering(now).cloned().collect();

    // The newest is always listed, or its loss would go unnoticed.
    let room = LISTED_VERSIONS.saturating_sub(versions.len()).max(1);
    let stored = key.records.history.with_replacement_times(now).take(room);
    versions.extend(stored.map(|(version, replaced_at)| version_status(key, version, replaced_at)));

    versions.sort_by(|left, right| (right.version, &right.id).cmp(&(left.version, &left.id)));
    versions
}

fn version_status(
    key: &KeyView<'_>,
    version: &KeyVersion,
    replaced_at: Option<Timestamp>,
) -> VersionStatus {
    let id = version.version_id.to_string();
    let record = &key.records.by_version[&version.version_id];
    let import = version.import.as_ref();
    let previous = key.resource.status.versions.iter().find(|old| old.id == id);

    VersionStatus {
        version: version.version,
        secret: record.stored.name.clone(),
        created_at: Time(version.created_at),
        activates_at: version.activates_at.map(Time),
        replaced_at: replaced_at.map(Time),
        expires_at: import.and_then(|import| import.expires_at).map(Time),
        last_used_at: previous.and_then(|old| old.last_used_at.clone()),
        id,
    }
}
