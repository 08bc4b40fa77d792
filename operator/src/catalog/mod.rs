//! The operator's in-memory copy of resources and records, kept current by watches. Every replica
//! has its own.

mod aws_names;
mod backlog;
mod key_stores;
mod key_versions;
mod key_view;
mod namespace;
mod record;
mod record_index;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use keyfold_core::roots::{DEFAULT_ENVIRONMENT, RootError};
use keyfold_core::{ErrorCode, KeyName, KeyRef, KmsError, Principal};
use kube::api::DynamicObject;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use self::aws_names::AwsNames;
use self::key_stores::Tenancy;
pub use self::key_stores::{KEY_STORE_REFUSED, KEY_STORE_UNAVAILABLE};
pub use self::key_view::KeyView;
pub use self::namespace::Namespace;
pub use self::record::{KeyRecords, Record, Verdict};
pub use self::record_index::RecordIndex;
use crate::records::StoredRecord;
use crate::resources::{KeyGrantSpec, Kind, ObjectName, Resource, RootRotationSpec};

/// How long the catalog is trusted without a working watch. This allows for a few rounds of the
/// watches.
const MAX_TRUSTED_AGE: Duration = Duration::from_secs(45);

/// Holds the [`View`] that the controllers and the key service read, and tells them of changes.
#[derive(Default)]
pub struct Catalog {
    view: RwLock<View>,
    subscribers: Mutex<Vec<mpsc::UnboundedSender<ObjectName>>>,
    changed: watch::Sender<()>,
    /// When each watch was last known to be current. A folder has none, and is always current.
    confirmed: Mutex<BTreeMap<String, Option<Instant>>>,
}

/// The contents of the catalog: every resource and record, and each namespace's environment.
#[derive(Default)]
pub struct View {
    namespaces: BTreeMap<String, Namespace>,
    /// The environment of each namespace that has the environment label.
    environments: BTreeMap<String, String>,
    pub records: RecordIndex,
    tenancy: Tenancy,
    aws: AwsNames,
}

impl Catalog {
    /// Locks the contents for reading. No change is applied while the guard is held.
    pub fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read()
    }

    /// Notes when a watch was last known to be current. `None` registers a watch that has delivered
    /// nothing yet.
    pub fn confirm(&self, watch: &str, current_at: Option<Instant>) {
        self.confirmed.lock().insert(watch.to_owned(), current_at);
        self.changed.send_replace(());
    }

    /// For how long a change may have gone unseen. This is `Duration::MAX` until every watch has
    /// delivered its first list.
    pub fn age(&self) -> Duration {
        self.confirmed
            .lock()
            .values()
            .map(|time| time.map_or(Duration::MAX, |time| time.elapsed()))
            .max()
            .unwrap_or_default()
    }

    /// The catalog's age, or an error if it is too old to authorize anything: it may have missed a
    /// revocation.
    pub fn trusted_age(&self) -> Result<Duration, KmsError> {
        let age = self.age();
        if age > MAX_TRUSTED_AGE {
            return Err(ErrorCode::DependencyTimeout
                .because("the operator has lost sight of the API server"));
        }
        Ok(age)
    }

    /// Resolves once the catalog is too old to authorize anything.
    pub async fn distrusted(&self) {
        while let Ok(age) = self.trusted_age() {
            tokio::time::sleep(MAX_TRUSTED_AGE - age + Duration::from_millis(1)).await;
        }
    }

    /// Returns a channel that names each object that a later change may affect.
    pub fn subscribe(&self) -> mpsc::UnboundedReceiver<ObjectName> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.subscribers.lock().push(sender);
        receiver
    }

    /// Waits until `holds` is true of the view. It is checked at once, and again after each change.
    pub async fn wait_until(&self, holds: impl Fn(&View) -> bool) {
        // This fails only when the sender is dropped, and `self` owns the sender.
        let _ = self
            .changed
            .subscribe()
            .wait_for(|()| holds(&self.view()))
            .await;
    }

    /// Like [`Self::wait_until`], with a time limit. Returns whether the condition came to hold in
    /// time.
    pub async fn wait_at_most(&self, patience: Duration, holds: impl Fn(&View) -> bool) -> bool {
        tokio::time::timeout(patience, self.wait_until(holds))
            .await
            .is_ok()
    }

    pub fn put_object(&self, kind: Kind, object: &DynamicObject) {
        self.set_object(&ObjectName::of(kind, object), Some(object));
    }

    pub fn remove_object(&self, name: &ObjectName) {
        self.set_object(name, None);
    }

    /// Stores the value of a namespace's environment label, or `None` if it has no such label.
    pub fn set_environment(&self, namespace: &str, environment: Option<String>) {
        self.change(|view| {
            let before = match environment.clone() {
                Some(environment) => view.environments.insert(namespace.to_owned(), environment),
                None => view.environments.remove(namespace),
            };

            // The namespace's service accounts may hold grants in any namespace, so a change
            // affects every object.
            if before == environment {
                Vec::new()
            } else {
                view.objects().cloned().collect()
            }
        });
    }

    pub fn put_record(&self, record: StoredRecord) {
        self.change_records(|records| records.put(record));
    }

    pub fn remove_record(&self, name: &str) {
        self.change_records(|records| records.remove(name));
    }

    /// Notes what the HSM said of a record, unless the record has changed since.
    pub fn judge_record(&self, record: &Record, opened: Result<(), RootError>) {
        self.change_records(|records| records.judge(record, opened));
    }

    /// Tells the subscribers to look at these objects again, since something else has changed that
    /// bears on them.
    pub fn touch(&self, objects: Vec<ObjectName>) {
        self.change(|_| objects);
    }

    /// As [`Self::touch`], for every `KmsKey` and `RootRotation`.
    pub fn touch_keys(&self) {
        let is_affected =
            |name: &&ObjectName| matches!(name.kind, Kind::KmsKey | Kind::RootRotation);
        self.change(|view| view.objects().filter(is_affected).cloned().collect());
    }

    fn set_object(&self, name: &ObjectName, object: Option<&DynamicObject>) {
        self.change(|view| {
            let ties = view.ties_of(name);

            let namespace = view.namespaces.entry(name.namespace.clone()).or_default();
            let mut affected = namespace.set(name, object);
            if namespace.objects().next().is_none() {
                view.namespaces.remove(&name.namespace);
            }

            // The controller acts on no key whose records await a verdict.
            if name.kind == Kind::KmsKey && view.records.has_backlog() {
                let unchecked = view
                    .records
                    .unchecked_of(&KeyName::new(&name.namespace, &name.name));
                view.records.hasten(&unchecked);
            }

            affected.extend(view.retie(name, ties));
            affected
        });
    }

    fn change_records(&self, change: impl FnOnce(&mut RecordIndex) -> Vec<KeyName>) {
        self.change(|view| {
            let keys = change(&mut view.records);
            let stores = view.records.take_changed_stores();

            let keys_and_grants = keys.iter().flat_map(|key| view.key_and_grants(key));
            let stores = stores.iter().map(|store| ObjectName::of_key_store(store));
            let rotations = view
                .root_rotations()
                .map(|rotation| rotation.meta.object.clone());
            keys_and_grants.chain(stores).chain(rotations).collect()
        });
    }

    /// Applies a change, and tells the subscribers of the objects that it returns as affected.
    fn change(&self, change: impl FnOnce(&mut View) -> Vec<ObjectName>) {
        let affected = change(&mut self.view.write());

        // A send fails when the receiver has gone, and that subscriber is then dropped.
        self.subscribers.lock().retain(|subscriber| {
            affected
                .iter()
                .all(|name| subscriber.send(name.clone()).is_ok())
        });
        self.changed.send_replace(());
    }
}

impl View {
    pub fn namespace(&self, name: &str) -> Option<&Namespace> {
        self.namespaces.get(name)
    }

    /// A namespace's environment: its label's value, or else the default.
    pub fn environment(&self, namespace: &str) -> &str {
        self.environments
            .get(namespace)
            .map_or(DEFAULT_ENVIRONMENT, String::as_str)
    }

    /// The namespaces that have the environment label.
    pub fn labelled_namespaces(&self) -> impl Iterator<Item = &String> {
        self.environments.keys()
    }

    pub fn root_rotations(&self) -> impl Iterator<Item = &Arc<Resource<RootRotationSpec>>> {
        // Cluster-scoped resources are filed under the empty namespace.
        self.namespace("")
            .into_iter()
            .flat_map(|cluster| cluster.root_rotations.values())
    }

    pub fn objects(&self) -> impl Iterator<Item = &ObjectName> {
        self.namespaces.values().flat_map(Namespace::objects)
    }

    pub fn grants(&self) -> impl Iterator<Item = &Arc<Resource<KeyGrantSpec>>> {
        self.namespaces
            .values()
            .flat_map(|namespace| namespace.grants.values())
    }

    /// Records without a `KmsKey` are reconciled too, since imported material in them still expires.
    fn key_and_grants(&self, key: &KeyName) -> Vec<ObjectName> {
        match self.namespace(&key.namespace) {
            Some(namespace) => namespace.key_and_grants(key),
            None => vec![ObjectName::new(Kind::KmsKey, &key.namespace, &key.name)],
        }
    }

    /// Looks up a key that has a `KmsKey`. Records without one are kept, but cannot be used.
    pub fn key(&self, key: &KeyName) -> Option<KeyView<'_>> {
        let namespace = self.namespace(&key.namespace)?;
        Some(KeyView {
            name: key.clone(),
            resource: namespace.keys.get(&key.name)?,
            records: self.records.of(key),
            namespace_environment: self.environment(&key.namespace),
            namespace,
            view: self,
        })
    }

    /// Every key after `marker`, in order.
    pub fn keys_after<'v>(
        &'v self,
        marker: Option<&'v KeyName>,
    ) -> impl Iterator<Item = KeyView<'v>> {
        let names = self.namespaces.iter().flat_map(|(namespace, objects)| {
            objects
                .keys
                .keys()
                .map(|name| KeyName::new(namespace, name))
        });
        names
            .skip_while(move |key| Some(key) <= marker)
            .filter_map(|key| self.key(&key))
    }

    /// Whether a new key fits in its namespace's quota. Kept records count, so only destroying a
    /// key frees a place, and deleting its `KmsKey` does not.
    pub fn is_within_quota(&self, key: &KeyName, quota: usize) -> bool {
        let stored = self
            .records
            .keys_in(&key.namespace)
            .filter(|name| self.records.of(name).history.newest().is_some());

        // Keys that wait for their first version are served in order of name, so that parallel
        // reconciles agree on which is next.
        let ahead = self
            .namespace(&key.namespace)
            .into_iter()
            .flat_map(|objects| objects.keys.range(..key.name.clone()));
        let awaits_first_version = |key: &KeyView<'_>| {
            key.records.environment().is_none()
                && key
                    .spec()
                    .is_some_and(|spec| spec.scheduled_deletion.is_none())
        };
        let waiting = ahead
            .filter_map(|(name, _)| self.key(&KeyName::new(&key.namespace, name)))
            .filter(awaits_first_version);

        stored.count() + waiting.count() < quota
    }

    /// Finds the key that a caller means. A name or alias without a namespace is in the caller's
    /// own.
    pub fn resolve(&self, key: &KeyRef, caller: &Principal) -> Option<KeyView<'_>> {
        match key {
            KeyRef::Id(id) => {
                let known = self.records.key_with_id(*id);
                self.key(known.or_else(|| self.records.unopened_key_with_id(*id))?)
            }
            KeyRef::Name { namespace, name } => {
                let namespace = namespace.as_ref().unwrap_or(&caller.namespace);
                self.key(&KeyName::new(namespace, name))
            }
            KeyRef::Alias { namespace, alias } => {
                let namespace = namespace.as_ref().unwrap_or(&caller.namespace);
                let holder = self.namespace(namespace)?.alias_holder(alias)?;
                self.key(&KeyName::new(namespace, holder))
            }
        }
    }
}
