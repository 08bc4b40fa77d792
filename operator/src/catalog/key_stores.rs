//! What the catalog knows of tenant-held keys: which store each needs, and what stands in its way.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use keyfold_core::KeyName;
use keyfold_protectors::tenant::Credentials;

use super::{Catalog, KeyView, View};
use crate::resources::{Health, KeyStoreSpec, Kind, ObjectName, Resource};

/// The reason of a key's condition while the tenant's key refuses.
pub const KEY_STORE_REFUSED: &str = "KeyStoreRefused";
/// The reason of a key's condition while the tenant's service does not answer.
pub const KEY_STORE_UNAVAILABLE: &str = "KeyStoreUnavailable";

#[derive(Default)]
pub(super) struct Tenancy {
    /// The `KmsKey`s whose spec names each store.
    named_by: HashMap<String, BTreeSet<KeyName>>,
    /// The Secrets with stores' credentials, by name.
    credentials: HashMap<String, Credentials>,
    /// By store and then by key, what the tenant's key said when it last refused.
    refusals: HashMap<String, HashMap<KeyName, String>>,
    /// By store, the cause of an outage that has outlasted every lease.
    long_outages: HashMap<String, String>,
}

/// What of an object bears on tenant-held keys.
#[derive(PartialEq)]
pub(super) enum Ties {
    None,
    /// A `KmsKey` names this store.
    Key(String),
    /// A `KeyStore` has this spec.
    Store(Box<Result<KeyStoreSpec, String>>),
}

impl Catalog {
    /// Stores the entries of a credentials Secret, or `None` if it is gone.
    pub fn set_credentials(&self, secret: &str, credentials: Option<Credentials>) {
        self.change(|view| {
            let known = &mut view.tenancy.credentials;
            if known.get(secret) == credentials.as_ref() {
                return Vec::new();
            }
            match credentials {
                Some(credentials) => known.insert(secret.to_owned(), credentials),
                None => known.remove(secret),
            };

            let uses_secret = |spec: &KeyStoreSpec| spec.credentials_secret() == Some(secret);
            view.key_stores()
                .filter(|store| store.spec.as_ref().is_ok_and(uses_secret))
                .map(|store| store.meta.object.clone())
                .collect()
        });
    }

    /// Notes that the tenant's key refuses a key, or with `None` that it allows it. Returns whether
    /// that is news. A refusal in other words is none.
    pub(crate) fn set_refusal(&self, store: &str, key: &KeyName, refusal: Option<&str>) -> bool {
        let before = self.view().refusal(store, key).map(str::to_owned);
        if before.as_deref() == refusal {
            return false;
        }

        self.change(|view| {
            let refusals = view.tenancy.refusals.entry(store.to_owned()).or_default();
            match refusal {
                Some(refusal) => refusals.insert(key.clone(), refusal.to_owned()),
                None => refusals.remove(key),
            };
            if refusals.is_empty() {
                view.tenancy.refusals.remove(store);
            }

            let mut affected = view.key_and_grants(key);
            affected.push(ObjectName::of_key_store(store));
            affected
        });
        before.is_some() != refusal.is_some()
    }

    pub(crate) fn set_long_outage(&self, store: &str, cause: Option<String>) {
        if self.view().tenancy.long_outages.get(store) == cause.as_ref() {
            return;
        }

        self.change(|view| {
            let outages = &mut view.tenancy.long_outages;
            match cause {
                Some(cause) => outages.insert(store.to_owned(), cause),
                None => outages.remove(store),
            };
            view.users_of(store)
        });
    }

    /// As [`Self::touch`], for a store and its keys.
    pub(crate) fn touch_key_store(&self, store: &str) {
        self.change(|view| {
            let mut affected = view.users_of(store);
            affected.push(ObjectName::of_key_store(store));
            affected
        });
    }
}

impl View {
    pub fn key_store(&self, name: &str) -> Option<&Arc<Resource<KeyStoreSpec>>> {
        self.namespace("")?.key_stores.get(name)
    }

    pub fn key_stores(&self) -> impl ExactSizeIterator<Item = &Arc<Resource<KeyStoreSpec>>> {
        let stores = self
            .namespace("")
            .map(|cluster| cluster.key_stores.values());
        stores.unwrap_or_default()
    }

    pub(crate) fn credentials(&self, secret: &str) -> Option<&Credentials> {
        self.tenancy.credentials.get(secret)
    }

    pub(crate) fn credentials_secrets(&self) -> impl Iterator<Item = &String> {
        self.tenancy.credentials.keys()
    }

    pub(crate) fn refusal(&self, store: &str, key: &KeyName) -> Option<&str> {
        let refusal = self.tenancy.refusals.get(store)?.get(key)?;
        Some(refusal)
    }

    /// The keys that a store refuses, each with what it said.
    pub(crate) fn refusals(&self, store: &str) -> impl Iterator<Item = (&KeyName, &String)> {
        self.tenancy.refusals.get(store).into_iter().flatten()
    }

    /// The spec of a store that keys of this namespace may use, or why they may not.
    pub(crate) fn key_store_for(
        &self,
        store: &str,
        namespace: &str,
    ) -> Result<&KeyStoreSpec, Health> {
        let Some(resource) = self.key_store(store) else {
            return Err(Health::not_ready(
                "KeyStoreNotFound",
                format!("KeyStore {store} does not exist; apply it"),
            ));
        };

        match &resource.spec {
            Ok(spec) if spec.lists(namespace) => Ok(spec),
            Ok(_) => Err(Health::not_ready(
                "NamespaceNotListed",
                format!("KeyStore {store} does not list namespace {namespace} in spec.namespaces"),
            )),
            Err(problem) => Err(Health::not_ready(
                "KeyStoreInvalid",
                format!("KeyStore {store} cannot be read: {problem}"),
            )),
        }
    }

    pub(super) fn ties_of(&self, object: &ObjectName) -> Ties {
        let ties = || match object.kind {
            Kind::KmsKey => {
                let key = self.namespace(&object.namespace)?.keys.get(&object.name)?;
                Some(Ties::Key(key.spec.as_ref().ok()?.key_store.clone()?))
            }
            Kind::KeyStore => Some(Ties::Store(
                self.key_store(&object.name)?.spec.clone().into(),
            )),
            _ => None,
        };
        ties().unwrap_or(Ties::None)
    }

    /// Follows a change to an object that had the ties `before`, and returns what else it affects.
    pub(super) fn retie(&mut self, object: &ObjectName, before: Ties) -> Vec<ObjectName> {
        let after = self.ties_of(object);
        if before == after {
            return Vec::new();
        }
        if object.kind == Kind::KeyStore {
            return self.users_of(&object.name);
        }

        let key = KeyName::new(&object.namespace, &object.name);
        let named_by = &mut self.tenancy.named_by;
        if let Ties::Key(store) = before
            && let Some(keys) = named_by.get_mut(&store)
            && keys.remove(&key)
            && keys.is_empty()
        {
            named_by.remove(&store);
        }
        if let Ties::Key(store) = after {
            named_by.entry(store).or_default().insert(key);
        }
        Vec::new()
    }

    /// The keys that need a store or wait for it, and their grants.
    fn users_of(&self, store: &str) -> Vec<ObjectName> {
        let mut keys = self.records.keys_held_by(store);
        keys.extend(
            self.tenancy
                .named_by
                .get(store)
                .into_iter()
                .flatten()
                .cloned(),
        );

        keys.iter()
            .flat_map(|key| self.key_and_grants(key))
            .collect()
    }
}

impl<'v> KeyView<'v> {
    /// The store that is sealed in the newest version, or the spec's until there is a version.
    pub fn key_store(&self) -> Option<&'v str> {
        match self.records.history.newest() {
            Some(newest) => newest.shape.key_store.as_deref(),
            None => self.spec()?.key_store.as_deref(),
        }
    }

    /// Why the key's store does not let it be used, if it does not.
    pub fn key_store_bar(&self) -> Option<Health> {
        let store = self.key_store()?;
        if let Err(health) = self.view.key_store_for(store, &self.name.namespace) {
            return Some(health);
        }

        let refusal = self.view.refusal(store, &self.name)?;
        Some(Health::not_ready(KEY_STORE_REFUSED, refusal))
    }

    /// The key's condition, if its store has been silent for longer than a lease lasts.
    pub fn key_store_outage(&self) -> Option<Health> {
        let cause = self.view.tenancy.long_outages.get(self.key_store()?)?;
        Some(Health::not_ready(KEY_STORE_UNAVAILABLE, cause))
    }
}
