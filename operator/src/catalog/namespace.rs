//! The resources of one namespace, and which of them a change to another affects.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use keyfold_core::access::Rule;
use keyfold_core::lifecycle::Schedule;
use keyfold_core::{KeyName, Principal};
use kube::api::DynamicObject;

use crate::resources::{
    KeyGrantSpec, KeyStoreSpec, Kind, KmsKeySpec, Meta, ObjectName, Resource, RootRotationSpec,
    RotationPolicySpec, Spec,
};

type ByName<S> = BTreeMap<String, Arc<Resource<S>>>;

/// The resources of one namespace, with indexes of its grants and aliases.
#[derive(Default)]
pub struct Namespace {
    pub keys: ByName<KmsKeySpec>,
    pub grants: ByName<KeyGrantSpec>,
    pub policies: ByName<RotationPolicySpec>,
    /// These are cluster-scoped, so only the namespace with the empty name has any.
    pub root_rotations: ByName<RootRotationSpec>,
    /// So are these.
    pub key_stores: ByName<KeyStoreSpec>,
    /// The names of the grants, by key and then by grantee.
    grants_on: HashMap<String, HashMap<Principal, BTreeSet<String>>>,
    /// For each alias, the names of the keys whose spec lists it, in the order of their claims. Every
    /// replica sees those in the same order, so all agree on who wins a race.
    alias_claimants: HashMap<String, Vec<String>>,
}

impl Namespace {
    pub fn objects(&self) -> impl Iterator<Item = &ObjectName> {
        fn names<S: Spec>(objects: &ByName<S>) -> impl Iterator<Item = &ObjectName> {
            objects.values().map(|resource| &resource.meta.object)
        }

        names(&self.keys)
            .chain(names(&self.grants))
            .chain(names(&self.policies))
            .chain(names(&self.root_rotations))
            .chain(names(&self.key_stores))
    }

    /// The rules that a caller's grants give it on a key. A grant whose spec cannot be read gives
    /// none.
    pub fn granted_rules(&self, key: &str, caller: &Principal) -> impl Iterator<Item = Rule> {
        let names = self
            .grants_on
            .get(key)
            .and_then(|grantees| grantees.get(caller))
            .into_iter()
            .flatten();
        names.filter_map(|name| Some(self.grants.get(name)?.spec.as_ref().ok()?.rule(name)))
    }

    pub(super) fn grant_names<'n>(
        &'n self,
        key: &str,
    ) -> impl Iterator<Item = &'n String> + use<'n> {
        self.grants_on
            .get(key)
            .into_iter()
            .flat_map(|grantees| grantees.values().flatten())
    }

    pub(super) fn policies_of<'n>(
        &'n self,
        key: &Meta,
    ) -> impl Iterator<Item = (&'n String, &'n RotationPolicySpec)> {
        let policies = self
            .policies
            .iter()
            .filter_map(|(name, policy)| Some((name, policy.spec.as_ref().ok()?)));
        policies.filter(|(_, policy)| policy.selects(key))
    }

    /// The rotation schedule of a key. Of several policies the shortest period wins, and of equal
    /// periods the longest delay.
    pub fn schedule(&self, key: &Meta) -> Option<Schedule> {
        let schedules = self.policies_of(key).map(|(_, policy)| policy.schedule());
        schedules.min_by_key(|schedule| (schedule.period, -schedule.activation_delay))
    }

    /// The key that an alias leads to. A key whose status lists the alias keeps it for as long as
    /// it claims it, so that a second claim cannot redirect callers.
    pub fn alias_holder(&self, alias: &str) -> Option<&str> {
        let claimants = self.alias_claimants.get(alias)?;
        let holds_alias = |name: &&String| {
            let status = &self.keys[*name].status;
            status.aliases.iter().any(|held| held == alias)
        };

        claimants
            .iter()
            .find(holds_alias)
            .or(claimants.first())
            .map(String::as_str)
    }

    pub(super) fn key_and_grants(&self, key: &KeyName) -> Vec<ObjectName> {
        let grants = self
            .grant_names(&key.name)
            .map(|name| ObjectName::new(Kind::KeyGrant, &key.namespace, name));
        [ObjectName::new(Kind::KmsKey, &key.namespace, &key.name)]
            .into_iter()
            .chain(grants)
            .collect()
    }

    /// Stores or removes an object, and returns the objects to reconcile because of that.
    pub(super) fn set(
        &mut self,
        name: &ObjectName,
        object: Option<&DynamicObject>,
    ) -> Vec<ObjectName> {
        let mut affected = match name.kind {
            Kind::KmsKey => self.set_key(name, object),
            Kind::KeyGrant => self.set_grant(name, object),
            Kind::RotationPolicy => self.set_policy(name, object),
            Kind::RootRotation => {
                Change::apply(&mut self.root_rotations, name, object);
                Vec::new()
            }
            Kind::KeyStore => {
                Change::apply(&mut self.key_stores, name, object);
                Vec::new()
            }
        };

        affected.push(name.clone());
        affected
    }

    fn set_key(&mut self, name: &ObjectName, object: Option<&DynamicObject>) -> Vec<ObjectName> {
        let change = Change::apply(&mut self.keys, name, object);

        // An alias may pass to another key, so every claimant of an old or new alias is affected.
        let mut rivals = BTreeSet::new();
        let new_claims = change.new.as_deref().map_or(&[][..], claimed_aliases);
        for key in change.old.iter().chain(&change.new) {
            for alias in claimed_aliases(key) {
                let claimants = self.alias_claimants.entry(alias.clone()).or_default();
                if !new_claims.contains(alias) {
                    claimants.retain(|claimant| *claimant != name.name);
                } else if !claimants.contains(&name.name) {
                    claimants.push(name.name.clone());
                }

                rivals.extend(
                    claimants
                        .iter()
                        .map(|rival| ObjectName::new(Kind::KmsKey, &name.namespace, rival)),
                );
                if claimants.is_empty() {
                    self.alias_claimants.remove(alias);
                }
            }
        }
        let mut affected: Vec<ObjectName> = rivals.into_iter().collect();

        // The grant controller reports on a key without versions only once the key has a status, so
        // the first status counts as a change.
        let is_first_status = change
            .old
            .as_ref()
            .is_some_and(|old| old.status.observed_generation.is_none());
        if !change.is_status_only() || is_first_status {
            affected.extend(self.key_and_grants(&KeyName::new(&name.namespace, &name.name)));
            affected.extend(
                self.policies
                    .values()
                    .map(|policy| policy.meta.object.clone()),
            );
        }

        affected
    }

    fn set_grant(&mut self, name: &ObjectName, object: Option<&DynamicObject>) -> Vec<ObjectName> {
        let change = Change::apply(&mut self.grants, name, object);
        let mut affected = Vec::new();

        for (spec, is_new) in change.specs().filter(|_| !change.is_status_only()) {
            let grantees = self.grants_on.entry(spec.key.clone()).or_default();
            let grantee = spec.principal(&name.namespace);
            let grants = grantees.entry(grantee.clone()).or_default();
            set_member(grants, &name.name, is_new);

            // Together with this one, the grantee's other grants may be enough for a lease.
            affected.extend(
                grants
                    .iter()
                    .map(|other| ObjectName::new(Kind::KeyGrant, &name.namespace, other)),
            );
            affected.push(ObjectName::new(Kind::KmsKey, &name.namespace, &spec.key));

            if grants.is_empty() {
                grantees.remove(&grantee);
            }
            if grantees.is_empty() {
                self.grants_on.remove(&spec.key);
            }
        }

        affected
    }

    fn set_policy(&mut self, name: &ObjectName, object: Option<&DynamicObject>) -> Vec<ObjectName> {
        let change = Change::apply(&mut self.policies, name, object);
        if change.is_status_only() {
            return Vec::new();
        }

        // A key is affected if the policy selected it before the change, or does after it.
        let selected = self
            .keys
            .values()
            .filter(|key| change.specs().any(|(policy, _)| policy.selects(&key.meta)));
        selected.map(|key| key.meta.object.clone()).collect()
    }
}

/// A key whose spec cannot be read keeps the aliases that it had, so that a typo gives none away.
pub(super) fn claimed_aliases(key: &Resource<KmsKeySpec>) -> &[String] {
    key.spec
        .as_ref()
        .map_or(&key.status.aliases, |spec| &spec.aliases)
}

fn set_member(set: &mut BTreeSet<String>, name: &str, is_member: bool) {
    if is_member {
        set.insert(name.to_owned());
    } else {
        set.remove(name);
    }
}

/// A resource before and after a change. `None` means that it did not exist.
struct Change<S: Spec> {
    old: Option<Arc<Resource<S>>>,
    new: Option<Arc<Resource<S>>>,
}

impl<S: Spec> Change<S> {
    fn apply(objects: &mut ByName<S>, name: &ObjectName, object: Option<&DynamicObject>) -> Self {
        let new = object.map(|object| Arc::new(Resource::decode(object)));
        let old = match &new {
            Some(new) => objects.insert(name.name.clone(), new.clone()),
            None => objects.remove(&name.name),
        };
        Self { old, new }
    }

    /// The readable specs, the old one first, each with whether it is the new one.
    fn specs(&self) -> impl Iterator<Item = (&S, bool)> {
        [(&self.old, false), (&self.new, true)]
            .into_iter()
            .filter_map(|(resource, is_new)| Some((resource.as_ref()?.spec.as_ref().ok()?, is_new)))
    }

    /// Whether the resource exists before and after, with the same spec and labels.
    fn is_status_only(&self) -> bool {
        let both = self.old.as_ref().zip(self.new.as_ref());
        both.is_some_and(|(old, new)| old.spec == new.spec && old.meta.labels == new.meta.labels)
    }
}
