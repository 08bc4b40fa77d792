//! One key, with its resource, records, grants and policies put together.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::leasing::lease::MAX_LEASED_VERSIONS;
use keyfold_core::lifecycle::Schedule;
use keyfold_core::lifecycle::deletion::DeletionRequest;
use keyfold_core::model::metadata::{KeyMetadata, KeyShape, KeyState, Origin};
use keyfold_core::model::version::KeyVersion;
use keyfold_core::{KeyName, Principal, Terms};

use super::namespace::claimed_aliases;
use super::{KeyRecords, Namespace, View};
use crate::resources::{KeyGrantSpec, KmsKeySpec, Resource, RotationPolicySpec};

/// One key as the catalog shows it, from which its state, metadata and access terms are worked out.
pub struct KeyView<'v> {
    pub name: KeyName,
    pub resource: &'v Arc<Resource<KmsKeySpec>>,
    pub records: &'v Arc<KeyRecords>,
    /// The environment of the key's namespace, which may differ from the one that the key is sealed
    /// to.
    pub namespace_environment: &'v str,
    pub(super) namespace: &'v Namespace,
    pub(super) view: &'v View,
}

impl<'v> KeyView<'v> {
    pub(crate) fn view(&self) -> &'v View {
        self.view
    }

    /// The key's spec, unless it cannot be read.
    pub fn spec(&self) -> Option<&'v KmsKeySpec> {
        self.resource.spec.as_ref().ok()
    }

    /// The key's state. A key whose spec cannot be read is disabled, since the spec may have been
    /// meant to deny something.
    pub fn state(&self, now: Timestamp) -> KeyState {
        let lacks_material = || {
            let newest = self.records.history.newest();
            newest.is_some_and(|version| !version.has_material(now))
                || self.next_to_import().is_some()
        };

        match self.spec() {
            _ if self.records.tombstone.is_some() => KeyState::Destroyed,
            Some(spec) if spec.deletion_days().is_some() => KeyState::PendingDeletion,
            _ if lacks_material() => KeyState::PendingImport,
            Some(spec) if spec.enabled != Some(false) => KeyState::Enabled,
            _ => KeyState::Disabled,
        }
    }

    /// The shape that is sealed in the newest version, or the spec's until there is a version.
    pub fn shape(&self) -> KeyShape {
        match self.records.history.newest() {
            Some(newest) => newest.shape.clone(),
            None => self.spec().map(|spec| spec.shape()).unwrap_or_default(),
        }
    }

    /// The number of the next version that is to come from Vault, until all of those are here.
    pub fn next_to_import(&self) -> Option<u32> {
        let transit = match self.records.history.newest() {
            Some(newest) => newest.shape.transit,
            None => self.spec()?.transit,
        };

        let imported = transit?.imported_versions?;
        let next = imported
            .first
            .max(self.records.history.highest_number() + 1);
        (next <= imported.last).then_some(next)
    }

    /// The environment that the key is sealed to, or its namespace's until there is a version.
    pub fn environment(&self) -> &'v str {
        self.records
            .environment()
            .unwrap_or(self.namespace_environment)
    }

    /// The deletion that the spec asks for, if the key has a version to delete.
    pub fn deletion_request(&self) -> Option<DeletionRequest> {
        Some(DeletionRequest {
            window_days: self.spec()?.deletion_days()?,
            newest_version: self.records.history.newest()?.version_id,
            versions: self.records.by_version.len(),
            uid: self.resource.meta.uid.clone(),
            generation: self.resource.meta.generation,
        })
    }

    /// The earliest time of the key's destruction, if a countdown is running for its current
    /// request.
    pub fn deletion_at(&self) -> Option<Timestamp> {
        let (countdown, _) = self
            .records
            .countdown
            .as_ref()
            .filter(|_| self.records.tombstone.is_none())?;
        (self.deletion_request()? == countdown.request).then(|| countdown.ends_at())
    }

    pub fn grants(&self) -> impl Iterator<Item = &'v Arc<Resource<KeyGrantSpec>>> {
        let namespace = self.namespace;
        namespace
            .grant_names(&self.name.name)
            .filter_map(|name| namespace.grants.get(name))
    }

    /// The policies that select the key, by name.
    pub fn policies(&self) -> impl Iterator<Item = (&'v String, &'v RotationPolicySpec)> {
        self.namespace.policies_of(&self.resource.meta)
    }

    pub fn has_rotation_policy(&self) -> bool {
        self.namespace.schedule(&self.resource.meta).is_some()
    }

    /// The rotation schedule in force. Only an enabled key whose material is not imported has one.
    pub fn schedule(&self, now: Timestamp) -> Option<Schedule> {
        self.namespace.schedule(&self.resource.meta).filter(|_| {
            self.state(now) == KeyState::Enabled && self.shape().origin != Origin::External
        })
    }

    pub fn next_rotation(&self, now: Timestamp) -> Option<Timestamp> {
        self.records.history.next_rotation(self.schedule(now)?)
    }

    /// Each alias that the key claims, with the key that has it.
    pub fn alias_holders(&self) -> impl Iterator<Item = (&'v String, &'v str)> {
        let claimed = claimed_aliases(self.resource).iter();
        claimed.filter_map(|alias| Some((alias, self.namespace.alias_holder(alias)?)))
    }

    /// The aliases that the key both claims and has.
    pub fn aliases(&self) -> Vec<String> {
        self.alias_holders()
            .filter(|(_, holder)| *holder == self.name.name)
            .map(|(alias, _)| alias.clone())
            .collect()
    }

    pub fn min_decrypt_version(&self) -> u32 {
        self.spec().map_or(1, KmsKeySpec::min_decrypt_version)
    }

    /// Everything that decides what one caller may do with this key.
    pub fn terms(&self, caller: &Principal, now: Timestamp) -> Terms {
        let statements = self
            .spec()
            .into_iter()
            .flat_map(|spec| spec.policy.iter().enumerate());
        let statements = statements.filter_map(|(index, statement)| {
            statement.rule_for(index, caller, &self.name.namespace)
        });

        let history = &self.records.history;
        let shape = self.shape();
        let leasable = history.newest_first().filter(|version| {
            version.version >= self.min_decrypt_version()
                && version.shape == shape
                && version.has_material(now)
        });

        // A sidecar of an earlier release knows no refusal, and must stop all the same.
        let own_state = self.state(now);
        let bar = self
            .key_store_bar()
            .filter(|_| own_state == KeyState::Enabled);
        let state = if bar.is_some() {
            KeyState::Disabled
        } else {
            own_state
        };

        Terms {
            key: self.name.clone(),
            caller: caller.clone(),
            environment: self.environment().to_owned(),
            caller_environment: self.view.environment(&caller.namespace).to_owned(),
            arn: history
                .newest()
                .map(|version| version.arn.clone())
                .unwrap_or_default(),
            home: self.view.home().to_owned(),
            policy_notes: self.policy_notes(),
            key_spec: shape.key_spec,
            usage: shape.usage,
            has_unique_numbers: self.has_unique_numbers(),
            origin: shape.origin,
            transit: shape.transit,
            aliases: self.aliases(),
            state,
            key_store_refusal: bar.map(|health| health.message),
            caching: self
                .spec()
                .and_then(|spec| spec.caching)
                .unwrap_or_default(),
            rules: self
                .namespace
                .granted_rules(&self.name.name, caller)
                .chain(statements)
                .chain(self.aws_rules(&shape, caller))
                .collect(),
            versions: leasable
                .take(MAX_LEASED_VERSIONS)
                .map(KeyVersion::reference)
                .collect(),
            current: self.current(now).map(|version| version.version_id),
            partition_by: shape.partition_by,
        }
    }

    /// The key's description for callers. A key has one from its first version on.
    pub fn metadata(&self, now: Timestamp) -> Option<KeyMetadata> {
        let newest = self.records.history.newest();
        let (key_id, arn, shape, created_at) = match (&self.records.tombstone, newest) {
            (Some((tombstone, _)), _) => (
                tombstone.key_id,
                &tombstone.arn,
                &tombstone.shape,
                tombstone.key_created_at,
            ),
            (None, Some(newest)) => (
                newest.key_id,
                &newest.arn,
                &newest.shape,
                newest.key_created_at,
            ),
            (None, None) => return None,
        };

        Some(KeyMetadata {
            namespace: self.name.namespace.clone(),
            name: self.name.name.clone(),
            key_id,
            arn: arn.clone(),
            description: self
                .spec()
                .and_then(|spec| spec.description.clone())
                .unwrap_or_default(),
            key_spec: shape.key_spec,
            usage: shape.usage,
            origin: shape.origin,
            transit: shape.transit,
            partition_by: shape.partition_by.clone(),
            key_store: shape.key_store.clone(),
            key_store_refusal: self.key_store_bar().map(|health| health.message),
            aliases: self.aliases(),
            tags: self
                .spec()
                .map(|spec| spec.tags.clone())
                .unwrap_or_default(),
            state: self.state(now),
            created_at,
            current_version: self.current(now).map(|version| version.version),
            current_version_id: self.current(now).map(|version| version.version_id),
            algorithms: newest.map(KeyVersion::algorithms).unwrap_or_default(),
            deletion_window_days: self.spec().and_then(KmsKeySpec::deletion_days),
            expires_at: newest.and_then(|version| version.import.as_ref()?.expires_at),
            min_decrypt_version: self.min_decrypt_version(),
            next_rotation_at: self.next_rotation(now),
            deletion_at: self.deletion_at(),
            alias_dates: self.alias_dates(),
        })
    }
}
