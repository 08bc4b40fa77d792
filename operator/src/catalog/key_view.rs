//! One key, with its resource, records, grants and policies put together.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::lease::MAX_LEASED_VERSIONS;
use keyfold_core::lifecycle::Schedule;
use keyfold_core::metadata::{KeyMetadata, KeyState};
use keyfold_core::record::KeyVersion;
use keyfold_core::{KeyName, Principal, Terms};

use super::{KeyRecords, Namespace};
use crate::resources::{KmsKeySpec, Resource};

pub struct KeyView<'v> {
    pub name: KeyName,
    pub resource: &'v Arc<Resource<KmsKeySpec>>,
    pub records: &'v Arc<KeyRecords>,
    pub(super) namespace: &'v Namespace,
}

impl<'v> KeyView<'v> {
    pub fn spec(&self) -> Option<&'v KmsKeySpec> {
        self.resource.spec.as_ref().ok()
    }

    /// A key whose spec cannot be read is disabled: the spec may have been meant to deny something.
    pub fn state(&self) -> KeyState {
        match self.spec() {
            Some(spec) if spec.enabled != Some(false) => KeyState::Enabled,
            _ => KeyState::Disabled,
        }
    }

    /// A disabled key does not rotate by itself.
    pub fn schedule(&self) -> Option<Schedule> {
        self.namespace.schedule(&self.resource.meta).filter(|_| self.state() == KeyState::Enabled)
    }

    pub fn next_rotation(&self) -> Option<Timestamp> {
        self.records.history.next_rotation(self.schedule()?)
    }

    /// Each alias that the key claims, with the key that has it.
    pub fn alias_holders(&self) -> impl Iterator<Item = (&'v String, &'v str)> {
        let claimed = self.spec().into_iter().flat_map(|spec| &spec.aliases);
        claimed.filter_map(|alias| Some((alias, self.namespace.alias_holder(alias)?)))
    }

    pub fn aliases(&self) -> Vec<String> {
        self.alias_holders().filter(|(_, holder)| *holder == self.name.name).map(|(alias, _)| alias.clone()).collect()
    }

    pub fn min_decrypt_version(&self) -> u32 {
        self.spec().map_or(1, KmsKeySpec::min_decrypt_version)
    }

    /// The version that encrypts. There is none if the record of a later one is lost, since falling back could undo
    /// a rotation after a compromise, or if the version could not decrypt what it encrypts.
    pub fn current(&self, now: Timestamp) -> Option<&'v KeyVersion> {
        let current = self.records.history.current(now)?;
        let superseded = self.resource.status.current_version > Some(current.version)
            && self.resource.status.key_id == Some(current.key_id.to_string())
            && self.records.history.next_activation(now).is_none();
        (!superseded && current.version >= self.min_decrypt_version()).then_some(current)
    }

    pub fn terms(&self, caller: &Principal, now: Timestamp) -> Terms {
        let statements = self.spec().into_iter().flat_map(|spec| spec.policy.iter().enumerate());
        let statements =
            statements.filter_map(|(index, statement)| statement.rule_for(index, caller, &self.name.namespace));
        let history = &self.records.history;
        let shape = history
            .newest()
            .map(|version| version.shape.clone())
            .or_else(|| Some(self.spec()?.shape()))
            .unwrap_or_default();
        let leasable = history
            .newest_first()
            .filter(|version| version.version >= self.min_decrypt_version() && version.shape == shape);
        Terms {
            key: self.name.clone(),
            caller: caller.clone(),
            aliases: self.aliases(),
            state: self.state(),
            caching: self.spec().and_then(|spec| spec.caching).unwrap_or_default(),
            rules: self.namespace.granted_rules(&self.name.name, caller).chain(statements).collect(),
            versions: leasable.take(MAX_LEASED_VERSIONS).map(KeyVersion::reference).collect(),
            current: self.current(now).map(|version| version.version_id),
            partition_by: shape.partition_by,
        }
    }

    /// A key has metadata from its first version on.
    pub fn metadata(&self, now: Timestamp) -> Option<KeyMetadata> {
        let newest = self.records.history.newest()?;
        Some(KeyMetadata {
            namespace: self.name.namespace.clone(),
            name: self.name.name.clone(),
            key_id: newest.key_id,
            arn: newest.arn.clone(),
            description: self.spec().and_then(|spec| spec.description.clone()).unwrap_or_default(),
            key_spec: newest.shape.key_spec,
            usage: newest.shape.usage,
            origin: newest.shape.origin,
            partition_by: newest.shape.partition_by.clone(),
            aliases: self.aliases(),
            tags: self.spec().map(|spec| spec.tags.clone()).unwrap_or_default(),
            state: self.state(),
            created_at: newest.key_created_at,
            current_version: self.current(now).map(|version| version.version),
            min_decrypt_version: self.min_decrypt_version(),
            next_rotation_at: self.next_rotation(),
        })
    }
}
