//! The parts that run the same way on a cluster and in `keyfold dev`.

use std::sync::Arc;
use std::time::Duration;

use keyfold_runtime::audit::AuditLog;
use keyfold_runtime::drain::Drain;
use prometheus::Registry;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::Catalog;
use crate::clock::SystemClock;
use crate::config::Config;
use crate::controllers::{self, Reconciler, Settings};
use crate::inventory::Inventory;
use crate::key_stores::{KeyStores, StoreMetrics};
use crate::metrics::Metrics;
use crate::mirror::{AuditStore, Mirror, MirrorError, Role, RootPermit, Synchronizer};
use crate::roots::{AllRoots, Partition, ResidentRoots, Roots, Writer};
use crate::service::{Authenticator, CheckpointSigner, GrpcService, KeyService};
use crate::store::{Editor, Store};
use crate::survival::Safeguards;
use crate::{read_only, verifier};

const HSM_CHECK_INTERVAL: Duration = Duration::from_secs(30);

/// The catalog, the roots and the reconciler, from which the controllers and the key service are
/// started.
pub struct Engine {
    pub catalog: Arc<Catalog>,
    pub roots: Arc<dyn Roots>,
    #[deprecated(note = "use `roots`")]
    #[doc(hidden)]
    pub vault: Arc<ResidentRoots>,
    pub(crate) mirror: Option<Arc<Mirror>>,
    pub(crate) metrics: Metrics,
    pub(crate) reconciler: Arc<Reconciler>,
    pub(crate) editor: Arc<dyn Editor>,
    pub(crate) lease_time: Duration,
}

impl Engine {
    /// Puts the parts together, and starts verifying records in the background.
    ///
    /// The catalog must have been filled, because an empty one reads as a first install.
    pub fn start<S: Store + Editor + 'static>(
        config: &Config,
        catalog: Arc<Catalog>,
        store: Arc<S>,
        partitions: Vec<Partition>,
        leading: watch::Receiver<bool>,
        registry: &Registry,
    ) -> Self {
        let metrics = Metrics::new(registry);

        catalog.set_aws_names(config);

        let editor = store.clone();
        let store = Arc::new(read_only::Guarded {
            store,
            catalog: catalog.clone(),
        });
        tokio::spawn(read_only::keep_reporting(catalog.clone()));

        // Only the leader makes roots, and an adopt-only operator never does. With a mirror, the
        // cluster must also be the one that writes it.
        let (permit, permitted) = watch::channel(false);
        let may_make_roots = if config.adopt_only || config.mirror.is_some() {
            permitted
        } else {
            leading.clone()
        };
        let writer = Writer::new(store.clone(), may_make_roots);
        let roots = Arc::new(AllRoots::new(
            config,
            partitions,
            catalog.clone(),
            writer,
            metrics.clone(),
        ));
        tokio::spawn(roots.clone().keep_up());

        let mirror = config.mirror.as_ref().map(|settings| {
            let mirror = Mirror::at_url(
                settings,
                catalog.clone(),
                store.clone(),
                roots.clone(),
                registry,
            );
            let mirror = Arc::new(mirror.granting(RootPermit { leading, permit }));
            tokio::spawn(mirror.clone().keep_polling());
            mirror
        });

        let inventory = Inventory {
            catalog: catalog.clone(),
            roots: roots.clone(),
            mirror: mirror.clone(),
            safeguards: Safeguards::of(config),
        };
        keyfold_runtime::metrics::register(registry, Ok(inventory));
        tokio::spawn(verifier::run(catalog.clone(), roots.clone()));

        let key_stores = KeyStores::start(config, catalog.clone());
        keyfold_runtime::metrics::register(registry, StoreMetrics::new(key_stores.clone()));

        let reconciler = Reconciler::new(
            catalog.clone(),
            store.clone(),
            roots.clone(),
            Arc::new(SystemClock),
            Settings::of(config),
        )
        .with_mirror(mirror.clone())
        .with_key_stores(key_stores);
        Self {
            catalog,
            roots: roots.clone(),
            #[allow(deprecated)]
            vault: roots.resident.clone(),
            mirror,
            metrics,
            reconciler: Arc::new(reconciler),
            editor,
            lease_time: config.lease_time.into(),
        }
    }

    /// Returns a future that runs the controllers until it is dropped.
    pub fn reconcile(&self) -> impl Future<Output = ()> + use<> {
        let controllers = controllers::run(self.reconciler.clone(), self.metrics.clone());
        let mirror = self.mirror.clone();

        async move {
            // A task of its own keeps a long copy from slowing the controllers.
            let copying = mirror.map(|mirror| tokio::spawn(Synchronizer::new(mirror).run()));
            let _copying = copying.map(AbortOnDropHandle::new);
            controllers.await
        }
    }

    /// Fails while a store without keys must wait for its mirror. It would otherwise begin a second
    /// install beside the first. A store that has keys serves them whatever the mirror does.
    pub(crate) fn check_mirror_for_start(&self) -> Result<(), MirrorError> {
        let Some(mirror) = &self.mirror else {
            return Ok(());
        };
        let has_keys = self.catalog.view().records.keys().next().is_some();

        match (mirror.role(), mirror.failure()) {
            _ if has_keys || mirror.is_joined() => Ok(()),
            (Role::Stranger, _) => Err(MirrorError::Unusable(
                mirror.why_not_leading().unwrap_or_default(),
            )),
            (_, Some(failure)) => Err(MirrorError::Unusable(format!(
                "{}: {failure}",
                mirror.location()
            ))),
            (_, None) => Err(MirrorError::Outdated),
        }
    }

    /// Starts the key service. It first waits for the check of every record that was not
    /// [put off](Catalog::defer_checks). A call waits for those of its own key.
    pub async fn key_service(
        &self,
        authenticator: Arc<dyn Authenticator>,
        audit: AuditLog,
        drain: Drain,
    ) -> Arc<GrpcService> {
        self.catalog
            .wait_until(|view| view.records.urgent().next().is_none())
            .await;

        // The health check also keeps an idle connection alive, and destroys the handles that are
        // past their time.
        let roots = self.roots.clone();
        tokio::spawn(async move {
            loop {
                roots.check_health().await;
                tokio::time::sleep(HSM_CHECK_INTERVAL).await;
            }
        });

        let keys = KeyService::start(
            &self.reconciler,
            self.editor.clone(),
            authenticator,
            self.lease_time,
            &self.metrics,
        );
        let audit_store = self
            .mirror
            .clone()
            .map(|mirror| AuditStore::start(mirror, &audit));
        let signer = CheckpointSigner {
            catalog: self.catalog.clone(),
            store: self.reconciler.store.clone(),
            roots: self.roots.clone(),
            audit: audit.clone(),
            opened: Default::default(),
            waiting: Default::default(),
        };
        Arc::new(GrpcService {
            keys,
            audit,
            audit_store,
            signer: signer.start().await,
            requests: self.metrics.requests.clone(),
            drain,
        })
    }
}
