//! Tenant-held keys: the locks on their versions, and whether each tenant still allows their use.
//!
//! Every replica asks the stores for itself. A refusal goes into the catalog, and from there into
//! the key's terms, which are pushed to sidecars like any other change.

mod consent;
mod error;
mod link;
mod locks;
mod metrics;
mod root_keys;
mod rounds;
mod tenant;
mod timing;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::KeyName;
use keyfold_core::formats::lock::Lock;
use keyfold_protectors::tenant::Connector;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

pub use self::error::TenantError;
pub(crate) use self::metrics::StoreMetrics;
use self::root_keys::RootKeys;
use self::rounds::Rounds;
use self::tenant::Tenant;
use self::timing::{CALL_TIMEOUT, Timing};
use crate::catalog::{Catalog, KEY_STORE_REFUSED};
use crate::config::Config;
use crate::resources::{Health, Kind, ready_condition};

/// On a cluster, the only folder whose files a `KeyStore` may name.
pub const FILES_FOLDER: &str = "/etc/keyfold-stores";

// The reasons of a store's condition that come from asking it.
pub(crate) const ANSWERING: &str = "Answering";
pub(crate) const REFUSED: &str = "Refused";
pub(crate) const UNAVAILABLE: &str = "Unavailable";
pub(crate) const NAMES_ROOT_KEY: &str = "NamesRootKey";

/// What all stores have in common.
struct Shared {
    catalog: Arc<Catalog>,
    connector: Connector,
    root_keys: RootKeys,
    timing: Timing,
    files_folder: Option<PathBuf>,
}

/// Every store, as this replica knows it.
pub struct KeyStores {
    shared: Arc<Shared>,
    tenants: Arc<Mutex<HashMap<String, Arc<Tenant>>>>,
}

/// Whether a controller may call a store now.
pub(crate) enum Turn {
    Granted(OwnedSemaphorePermit),
    /// The store has yet to be heard from, or has enough workers busy.
    Later,
    /// The store is down, and a call would only tie up a worker.
    Pointless(TenantError),
}

impl KeyStores {
    /// Makes the stores' client. Each store is asked from its first use on.
    pub fn new(config: &Config, catalog: Arc<Catalog>) -> Self {
        let timing = Timing::for_leases_of(config.lease_time.into());
        let shared = Shared {
            catalog,
            // A session outlives the trust policy that allowed it, so it is kept for one round only.
            connector: Connector::new(CALL_TIMEOUT, timing.round),
            root_keys: RootKeys::of(config),
            timing,
            files_folder: config.key_store_files.clone(),
        };

        Self {
            shared: Arc::new(shared),
            tenants: Arc::default(),
        }
    }

    /// As [`Self::new`], and spawns the task that has every store asked, used or not.
    pub fn start(config: &Config, catalog: Arc<Catalog>) -> Arc<Self> {
        let stores = Arc::new(Self::new(config, catalog.clone()));
        stores.recall_refusals();

        let mut changes = catalog.subscribe();
        let declared: Vec<_> = catalog
            .view()
            .key_stores()
            .map(|store| store.meta.object.clone())
            .collect();
        let follower = stores.clone();
        tokio::spawn(async move {
            for store in declared {
                follower.follow(&store.name);
            }
            while let Some(object) = changes.recv().await {
                if object.kind == Kind::KeyStore {
                    follower.follow(&object.name);
                }
            }
        });

        stores
    }

    /// How long ago the tenant allowed the key's use, or why it may not be used. The tenant is asked
    /// unless it has been of late. A key that no tenant holds needs no consent.
    pub async fn consent(&self, key: &KeyName) -> Result<Duration, TenantError> {
        let Some(store) = self.store_of(key) else {
            return Ok(Duration::ZERO);
        };
        let tenant = self.tenant_for(&store, &key.namespace)?;
        let timing = self.shared.timing;

        let consent = tenant.consent(key);
        consent.note_wanted();
        if let Some(answer) = consent.answer_within(timing.fresh()) {
            return answer.consent();
        }
        let Some(lock) = self.newest_lock(key) else {
            return Ok(Duration::ZERO);
        };

        // An outage is no refusal, so the last answer stands for one lease time.
        let last_answer = || consent.answer_within(timing.lease);
        let answer = match last_answer().filter(|_| tenant.is_silent_on(&lock)) {
            Some(answer) => answer,
            None => {
                let asked = Box::pin(tenant.ask(key, &lock, timing.fresh())).await;
                asked.or_else(|silence| last_answer().ok_or(silence))?
            }
        };
        answer.consent()
    }

    /// What the last round found of the key that a store's spec names. `None` until there has been
    /// a round with the present spec and credentials.
    pub(crate) fn standing(&self, store: &str) -> Option<Health> {
        match self.tenant(store)?.link() {
            Ok(link) => link.standing.lock().clone(),
            Err(error) => Some(Health::not_ready(UNAVAILABLE, error.message())),
        }
    }

    pub(crate) fn answered_at(&self, store: &str) -> Option<Timestamp> {
        *self.tenant(store)?.tally.answered_at.lock()
    }

    pub(crate) fn take_turn(&self, store: &str) -> Turn {
        let (Some(tenant), Some(standing)) = (self.tenant(store), self.standing(store)) else {
            return Turn::Later;
        };
        if standing.reason == UNAVAILABLE {
            return Turn::Pointless(TenantError::Unavailable(standing.message));
        }

        let permit = tenant.turns.clone().try_acquire_owned();
        permit.map_or(Turn::Later, Turn::Granted)
    }

    /// How soon a controller tries again what a store did not allow.
    pub(crate) fn retry_interval(&self) -> Duration {
        self.shared.timing.round
    }

    pub(crate) fn upkeep_interval(&self) -> Duration {
        self.shared.timing.upkeep()
    }

    /// A key that was refused before this process started stays so until its store has been asked.
    fn recall_refusals(&self) {
        let catalog = &self.shared.catalog;
        let keys = catalog.view().records.tenant_held_keys();
        let refused: Vec<_> = keys
            .iter()
            .filter_map(|name| {
                let view = catalog.view();
                let key = view.key(name)?;
                let store = key.spec()?.key_store.clone()?;
                let condition = ready_condition(&key.resource.status.conditions)?;
                (condition.reason == KEY_STORE_REFUSED)
                    .then(|| (store, key.name, condition.message.clone()))
            })
            .collect();

        for (store, key, message) in refused {
            catalog.set_refusal(&store, &key, Some(&message));
        }
    }

    /// Has a store that is new, or has new settings, asked at once.
    fn follow(&self, store: &str) {
        if let Some(tenant) = self.tenant(store)
            && self.standing(store).is_none()
        {
            tenant.wake.notify_one();
        }
    }

    fn store_of(&self, key: &KeyName) -> Option<String> {
        let view = self.shared.catalog.view();
        view.records
            .of(key)
            .history
            .newest()?
            .shape
            .key_store
            .clone()
    }

    fn newest_lock(&self, key: &KeyName) -> Option<Box<Lock>> {
        let view = self.shared.catalog.view();
        view.records.of(key).history.newest()?.lock.clone()
    }

    /// The store, if keys of this namespace may use it.
    fn tenant_for(&self, store: &str, namespace: &str) -> Result<Arc<Tenant>, TenantError> {
        let allowed = self
            .shared
            .catalog
            .view()
            .key_store_for(store, namespace)
            .map(drop);
        allowed.map_err(|health| TenantError::Refused(health.message))?;

        self.tenant(store)
            .ok_or_else(|| TenantError::unusable(store, "it has just been deleted"))
    }

    /// The store, if its resource exists. Its rounds run from the first call until that is gone.
    fn tenant(&self, store: &str) -> Option<Arc<Tenant>> {
        self.shared.catalog.view().key_store(store)?;

        let mut tenants = self.tenants.lock();
        if let Some(tenant) = tenants.get(store) {
            return Some(tenant.clone());
        }

        let tenant = Arc::new(Tenant::new(store, self.shared.clone()));
        tenants.insert(store.to_owned(), tenant.clone());
        tokio::spawn(ask_while_declared(tenant.clone(), self.tenants.clone()));
        Some(tenant)
    }
}

async fn ask_while_declared(
    tenant: Arc<Tenant>,
    tenants: Arc<Mutex<HashMap<String, Arc<Tenant>>>>,
) {
    let catalog = &tenant.shared.catalog;
    let is_declared = || catalog.view().key_store(&tenant.name).is_some();

    let mut rounds = Rounds::new(tenant.clone());
    while is_declared() {
        rounds.next().await;
    }

    tenants.lock().remove(&tenant.name);
    catalog.set_long_outage(&tenant.name, None);
    // It may have been put back just now, and then needs new rounds.
    catalog.touch_key_store(&tenant.name);
}

fn root_key_message(store: &str) -> String {
    format!(
        "KeyStore {store} names a key that protects the platform's root; name one that the tenant holds"
    )
}
