//! The controllers. Each write is safe to repeat and to race, so leader election only saves work.

mod deletion;
mod grant;
mod key;
mod key_finding;
mod key_status;
mod key_store;
mod policy;
mod queue;
mod root;
mod vault_import;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use keyfold_core::KeyName;
use keyfold_core::lifecycle::deletion::Witness;
use keyfold_runtime::blocking::BlockingPool;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(crate) use self::queue::run;
pub(crate) use self::vault_import::ImportedVersion;
use crate::catalog::Catalog;
use crate::clock::Clock;
use crate::config::{ArnConfig, Config, Limits};
use crate::key_stores::KeyStores;
use crate::mirror::Mirror;
use crate::read_only::NEWER_RELEASE;
use crate::resources::{Health, Kind, ObjectName, Resource, Spec, ready_condition};
use crate::roots::Roots;
use crate::store::{Event, Store, StoreError};

/// How soon to look again at a failure whose end no watch reports.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);
/// How many keys of a kind that takes seconds to make may be in the making at once.
const PARALLEL_SLOW_KEYS: usize = 2;

/// The part of the operator's config that the controllers use.
pub struct Settings {
    pub arn: ArnConfig,
    /// Whether this cluster only uses versions that were made elsewhere.
    pub adopt_only: bool,
    pub limits: Limits,
    /// The least time between two rotations of one root.
    pub root_rotation_interval: Duration,
    pub witness: Witness,
}

impl Settings {
    pub fn of(config: &Config) -> Self {
        Self {
            arn: config.arn.clone(),
            adopt_only: config.adopt_only,
            limits: config.limits,
            root_rotation_interval: config.root_rotation.min_interval.into(),
            witness: Witness::default(),
        }
    }
}

/// Reconciles resources of every kind. It reads the catalog and writes to the store.
pub struct Reconciler {
    pub catalog: Arc<Catalog>,
    pub store: Arc<dyn Store>,
    pub roots: Arc<dyn Roots>,
    #[deprecated(note = "use `roots`")]
    #[doc(hidden)]
    pub vault: Arc<dyn Roots>,
    pub settings: Settings,
    pub(crate) mirror: Option<Arc<Mirror>>,
    pub(crate) key_stores: Arc<KeyStores>,
    clock: Arc<dyn Clock>,
    /// The seal of each key's countdown, and when this process first saw it.
    countdowns_seen: Mutex<HashMap<KeyName, (Vec<u8>, Duration)>>,
    /// Limits the keys that take seconds to make. One that gets no permit goes back to the queue,
    /// so that it holds up no other object.
    slow_keys: Semaphore,
    key_generation: BlockingPool,
}

/// The result of a reconcile: how soon to repeat it even if nothing changes. An error is retried
/// with backoff.
pub type Reconciled = Result<Option<Duration>, StoreError>;

impl Reconciler {
    pub fn new(
        catalog: Arc<Catalog>,
        store: Arc<dyn Store>,
        roots: Arc<dyn Roots>,
        clock: Arc<dyn Clock>,
        settings: Settings,
    ) -> Self {
        Self {
            key_stores: Arc::new(KeyStores::new(&Config::default(), catalog.clone())),
            catalog,
            store,
            roots: roots.clone(),
            #[allow(deprecated)]
            vault: roots,
            settings,
            mirror: None,
            clock,
            countdowns_seen: Mutex::default(),
            slow_keys: Semaphore::new(PARALLEL_SLOW_KEYS),
            key_generation: BlockingPool::new(PARALLEL_SLOW_KEYS),
        }
    }

    /// Has each new version written to the mirror first.
    pub fn with_mirror(self, mirror: Option<Arc<Mirror>>) -> Self {
        Self { mirror, ..self }
    }

    /// Has tenants' stores reached through these, in place of a client with the default config.
    pub fn with_key_stores(self, key_stores: Arc<KeyStores>) -> Self {
        Self { key_stores, ..self }
    }

    /// Why this cluster makes no versions, if it takes them from a mirror.
    fn why_following(&self) -> Option<String> {
        let mirror = self
            .mirror
            .as_ref()
            .filter(|mirror| mirror.role().follows())?;
        mirror.why_not_leading()
    }

    /// The condition to report in place of a write, while a record is of a newer release.
    fn newer_release(&self) -> Option<Health> {
        let reason = self.catalog.view().records.why_read_only()?;
        Some(Health::not_ready(NEWER_RELEASE, reason))
    }

    pub async fn reconcile(&self, object: &ObjectName) -> Reconciled {
        match object.kind {
            Kind::KmsKey => self.reconcile_key(object).await,
            Kind::KeyGrant => self.reconcile_grant(object).await,
            Kind::RotationPolicy => self.reconcile_policy(object).await,
            Kind::RootRotation => self.reconcile_root_rotation(object).await,
            Kind::KeyStore => self.reconcile_key_store(object).await,
        }
    }

    /// Ends a reconcile by writing the status, if it differs. It raises an Event when the reason of
    /// the `Ready` condition changes, or when the first condition is not ready.
    async fn settle<S: Spec>(
        &self,
        resource: &Resource<S>,
        previous: &[Condition],
        health: Health,
        status: impl FnOnce(Vec<Condition>) -> S::Status,
    ) -> Result<(), StoreError> {
        let condition = health.to_condition(previous, resource.meta.generation, self.clock.now());

        // The statuses are compared as JSON, where times are whole seconds.
        let to_json = |status: &S::Status| {
            serde_json::to_value(status).expect("a status has only string keys")
        };
        let status = to_json(&status(vec![condition]));
        if status == to_json(&resource.status) {
            return Ok(());
        }
        self.store.write_status(&resource.meta, status).await?;

        let is_news = match ready_condition(previous) {
            Some(before) => before.reason != health.reason,
            None => !health.ready,
        };
        if is_news {
            let event = Event {
                warning: !health.ready,
                reason: health.reason,
                message: health.message,
            };
            self.store.publish(&resource.meta, event).await;
        }
        Ok(())
    }
}
