//! The key service: the one place that decides what a caller gets. Sidecars are not trusted.
//!
//! [`GrpcService`] authenticates and audits each call, and hands it to [`KeyService`]. That has a
//! module for each kind of call: `leases`, `execute`, `describe` and `management`.

mod caller;
mod catching_up;
mod census;
mod chain_owners;
mod checkpoints;
mod describe;
mod execute;
mod grpc;
mod leases;
mod limits;
mod lookup;
mod management;
mod pushes;
mod served_key;
mod usage;
mod versions;

use std::sync::Arc;
use std::time::Duration;

use keyfold_core::{ErrorCode, KeyName, KmsError};
use keyfold_runtime::blocking::BlockingPool;
use tokio::sync::Semaphore;

pub use self::caller::{Authenticator, Caller, Permission};
use self::census::Census;
use self::chain_owners::ChainOwners;
pub(crate) use self::checkpoints::CheckpointSigner;
pub use self::grpc::GrpcService;
use self::limits::RateLimit;
pub use self::management::parse_spec;
use self::pushes::Pushes;
use self::usage::Usage;
use self::versions::OpenVersions;
use crate::catalog::{Catalog, KeyView};
use crate::controllers::Reconciler;
#[allow(deprecated)]
#[doc(hidden)]
pub use crate::deprecated::chosen_key_id;
use crate::key_stores::KeyStores;
use crate::metrics::Metrics;
use crate::mirror::Mirror;
use crate::roots::Roots;
use crate::store::{Editor, Store};

/// How long a call waits for this replica's watch to bring a record that exists.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);
const PARALLEL_LIVE_READS: usize = 2;

// How many of each kind of slow work run at once, off the async threads.
const PARALLEL_WRAPPING_KEYS: usize = 1;
const PARALLEL_DATA_KEY_PAIRS: usize = 2;
const PARALLEL_RSA_OPERATIONS: usize = 4;

/// Authorizes and carries out the calls of sidecars, from this replica's catalog.
pub struct KeyService {
    catalog: Arc<Catalog>,
    store: Arc<dyn Store>,
    editor: Arc<dyn Editor>,
    roots: Arc<dyn Roots>,
    mirror: Option<Arc<Mirror>>,
    authenticator: Arc<dyn Authenticator>,
    versions: Arc<OpenVersions>,
    pushes: Arc<Pushes>,
    census: Arc<Census>,
    usage: Arc<Usage>,
    /// Bounds the reads that go to the store because the catalog may be behind.
    live_reads: Semaphore,
    /// Makes the RSA keys that imported material is wrapped with.
    wrapping_keys: BlockingPool,
    data_key_pairs: BlockingPool,
    rsa_operations: BlockingPool,
    key_stores: Arc<KeyStores>,
    /// For storing versions that callers bring.
    reconciler: Arc<Reconciler>,
    lease_time: Duration,
    adopt_only: bool,
    keys_per_namespace: usize,
    /// Counted for each service account.
    calls: RateLimit,
    /// Counted for each namespace.
    hsm_calls: RateLimit,
    /// Counted apart from other HSM calls, so that a busy namespace still has its logs signed.
    checkpoints: RateLimit,
    chain_owners: ChainOwners,
}

impl KeyService {
    pub(crate) fn start(
        reconciler: &Arc<Reconciler>,
        editor: Arc<dyn Editor>,
        authenticator: Arc<dyn Authenticator>,
        lease_time: Duration,
        metrics: &Metrics,
    ) -> Self {
        let catalog = reconciler.catalog.clone();
        let store = reconciler.store.clone();
        let limits = reconciler.settings.limits;

        Self {
            pushes: Pushes::start(catalog.clone(), metrics.sidecars.clone()),
            census: Census::new(metrics.sidecar_versions.clone()),
            versions: OpenVersions::start(
                reconciler.roots.clone(),
                reconciler.key_stores.clone(),
                catalog.clone(),
            ),
            key_stores: reconciler.key_stores.clone(),
            reconciler: reconciler.clone(),
            usage: Usage::start(
                catalog.clone(),
                store.clone(),
                metrics.pending_deletion_use.clone(),
            ),
            live_reads: Semaphore::new(PARALLEL_LIVE_READS),
            wrapping_keys: BlockingPool::new(PARALLEL_WRAPPING_KEYS),
            data_key_pairs: BlockingPool::new(PARALLEL_DATA_KEY_PAIRS),
            rsa_operations: BlockingPool::new(PARALLEL_RSA_OPERATIONS),
            editor,
            roots: reconciler.roots.clone(),
            mirror: reconciler.mirror.clone(),
            lease_time,
            adopt_only: reconciler.settings.adopt_only,
            keys_per_namespace: limits.keys_per_namespace,
            calls: RateLimit::new("calls to the operator", limits.calls_per_second),
            hsm_calls: RateLimit::new("calls to the HSM", limits.hsm_calls_per_second),
            checkpoints: RateLimit::new("checkpoints", limits.hsm_calls_per_second),
            chain_owners: ChainOwners::default(),
            catalog,
            store,
            authenticator,
        }
    }

    /// Reads a key whose name was resolved earlier. The catalog is locked while `read` runs.
    fn with_key<T>(
        &self,
        name: &KeyName,
        read: impl FnOnce(&KeyView<'_>) -> Result<T, KmsError>,
    ) -> Result<T, KmsError> {
        let view = self.catalog.view();
        let Some(key) = view.key(name) else {
            return Err(ErrorCode::NotFound.because(format!("key {name} has just been deleted")));
        };

        read(&key)
    }
}
