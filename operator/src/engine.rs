//! The parts that run the same way on a cluster and in `keyfold dev`.

use std::sync::Arc;
use std::time::Duration;

use keyfold_hsm::{Hsm, HsmError};
use keyfold_runtime::audit::AuditLog;
use keyfold_runtime::drain::Drain;
use prometheus::Registry;

use crate::catalog::Catalog;
use crate::clock::SystemClock;
use crate::config::Config;
use crate::controllers::{self, Reconciler};
use crate::metrics::Metrics;
use crate::service::{Authenticator, GrpcService, KeyService};
use crate::store::Store;
use crate::vault::HsmVault;
use crate::verifier;

const HSM_CHECK_INTERVAL: Duration = Duration::from_secs(30);

pub struct Engine {
    pub catalog: Arc<Catalog>,
    pub vault: Arc<HsmVault>,
    pub(crate) metrics: Metrics,
    reconciler: Arc<Reconciler>,
    lease_time: Duration,
}

impl Engine {
    /// The catalog must have been filled: an empty one reads as a first install.
    pub fn start(config: &Config, catalog: Arc<Catalog>, store: Arc<dyn Store>, hsm: Hsm, registry: &Registry) -> Self {
        let metrics = Metrics::new(registry);
        let vault = Arc::new(HsmVault::new(hsm, config.root_label.clone(), metrics.clone()));
        tokio::spawn(verifier::run(catalog.clone(), vault.clone()));
        let reconciler = Reconciler {
            catalog: catalog.clone(),
            store,
            vault: vault.clone(),
            clock: Arc::new(SystemClock),
            arn: config.arn.clone(),
        };
        Self { catalog, vault, metrics, reconciler: Arc::new(reconciler), lease_time: config.lease_time.into() }
    }

    /// Makes the root if nothing has ever been sealed. Otherwise a missing root is an error for people to mend.
    pub async fn ensure_root(&self) -> Result<(), HsmError> {
        match self.vault.check().await {
            Err(HsmError::RootMissing { label }) if self.catalog.view().records.all().next().is_none() => {
                tracing::info!(label, "making the root key");
                self.vault.create_root().await?;
                self.vault.check().await
            }
            checked => checked,
        }
    }

    /// Runs the controllers until it is dropped.
    pub fn reconcile(&self) -> impl Future<Output = ()> + use<> {
        controllers::run(self.reconciler.clone(), self.metrics.clone())
    }

    /// Resolves once every record has been before the HSM, so that no caller is told that its key has no version.
    pub async fn key_service(
        &self,
        authenticator: Arc<dyn Authenticator>,
        audit: AuditLog,
        drain: Drain,
    ) -> Arc<GrpcService> {
        self.catalog.wait_until(|view| view.records.unchecked().next().is_none()).await;
        tokio::spawn(watch_hsm(self.vault.clone()));
        let store = self.reconciler.store.clone();
        let keys = KeyService::start(self.catalog.clone(), store, self.vault.clone(), self.lease_time, &self.metrics);
        Arc::new(GrpcService { keys, authenticator, audit, requests: self.metrics.requests.clone(), drain })
    }
}

/// The check also keeps an idle connection alive, and destroys the handles that are past their time.
async fn watch_hsm(vault: Arc<HsmVault>) {
    loop {
        tokio::time::sleep(HSM_CHECK_INTERVAL).await;
        if let Err(error) = vault.check().await {
            tracing::error!(%error, "the HSM failed its check");
        }
    }
}
