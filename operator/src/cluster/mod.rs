//! The operator on a cluster: start-up in order, serving, and the drain.

pub(crate) mod api;
mod authority;
mod follower;
mod leader;
mod live_list;
pub mod ownership;
mod pod_tokens;
mod prepare;
mod readiness;
mod reviewer;
pub(crate) mod soft_token;
pub(crate) mod store;
mod superseded;
mod tls;
mod watch;
mod webhook;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use keyfold_hsm::softhsm::SoftHsm;
use keyfold_runtime::audit::AuditLog;
use keyfold_runtime::drain::Drain;
use keyfold_runtime::{metrics, process};
use kube::Client;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use self::authority::Authority;
use self::leader::Election;
pub use self::prepare::ensure_key_namespace;
use self::readiness::Readiness;
pub use self::reviewer::Reviewer;
pub use self::store::ClusterStore;
use self::webhook::{Injector, RootGate, Webhooks};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::engine::Engine;
use crate::roots::Partition;
use crate::service::GrpcService;

/// The Service's port for sidecars. It is the same whichever port the pods listen on.
pub const KEY_SERVICE_PORT: u16 = 8443;
/// New connections keep coming until every node has learned that this replica is going.
const ENDPOINT_REMOVAL_TIME: Duration = Duration::from_secs(3);
/// How long open calls get to finish.
const DRAIN_TIME: Duration = Duration::from_secs(15);

/// One operator pod, with what it needs to start.
pub struct Replica {
    pub config: Config,
    /// The built-in SoftHSM2, if the config uses it.
    pub softhsm: Option<Arc<SoftHsm>>,
    /// The pod's name.
    pub identity: String,
    pub audit: AuditLog,
}

impl Replica {
    /// Starts up, serves until the process is told to terminate, and then drains.
    pub async fn run(mut self) -> anyhow::Result<()> {
        self.config.key_store_files = Some(crate::key_stores::FILES_FOLDER.into());

        let termination = process::termination()?;
        let client = connect().await?;
        let registry = Registry::new();
        let drain = Drain::default();

        let readiness = Readiness::starting();
        metrics::register_process(&registry, &self.audit);
        let probe = readiness.clone();
        tokio::spawn(metrics::serve(
            listen(self.config.ports.metrics)?,
            registry.clone(),
            move || probe.get(),
        ));

        let election = Election::new(client.clone(), &self.config.name, &self.identity);
        let keys = OnceLock::new();
        let serving = self.serve(client, &election, &registry, &readiness, &drain, &keys);
        tokio::select! {
            failed = serving => failed?,
            () = termination => {}
        }

        readiness.set_draining();
        tokio::join!(election.resign(), tokio::time::sleep(ENDPOINT_REMOVAL_TIME));
        drain.finish(DRAIN_TIME).await;

        // Signing off is best effort, and must not hold up the exit.
        if let Some(keys) = keys.get() {
            let _ = tokio::time::timeout(ENDPOINT_REMOVAL_TIME, keys.sign_off()).await;
        }
        Ok(())
    }

    /// Starts each part in order, and returns only on a failure. Dropping the future stops the
    /// controllers and the election. The servers go on until the drain.
    async fn serve(
        &self,
        client: Client,
        election: &Election,
        registry: &Registry,
        readiness: &Readiness,
        drain: &Drain,
        key_service: &OnceLock<Arc<GrpcService>>,
    ) -> anyhow::Result<()> {
        let config = &self.config;
        let catalog = Arc::<Catalog>::default();
        let store = Arc::new(ClusterStore::new(
            client.clone(),
            &config.key_namespace,
            &self.identity,
        ));
        let reviewer = Arc::new(Reviewer::new(
            client.clone(),
            config.lease_time.into(),
            config.watch_pods,
        ));
        watch::fill(&client, store.secrets.clone(), &catalog).await;
        catalog.defer_checks();

        let (leading, campaign) = election.campaign();
        let _campaign = AbortOnDropHandle::new(tokio::spawn(campaign));

        let mut own_token = None;
        if let Some(softhsm) = &self.softhsm {
            let set_up = || soft_token::ensure(softhsm, config, &catalog, &store, &leading);
            let token = readiness
                .retry_until_ok("set up the SoftHSM2 token", set_up)
                .await;
            own_token = Some((softhsm.clone(), token));
        }

        let engine = Engine::start(
            config,
            catalog,
            store.clone(),
            Partition::open_all(config, own_token)?,
            leading.clone(),
            registry,
        );

        let start_servers = async {
            readiness
                .retry_until_ok("use the mirror", || {
                    std::future::ready(engine.check_mirror_for_start())
                })
                .await;
            let authority = readiness
                .retry_until_ok("open the CA", || {
                    Authority::load_or_create(&engine, store.as_ref())
                })
                .await;
            readiness
                .retry_until_ok("register the webhook", || {
                    authority.register(&client, &config.name)
                })
                .await;

            let host = format!("{}.{}.svc", config.name, client.default_namespace());
            let injector = Injector {
                sidecar: config.sidecar.clone(),
                audit: config.audit,
                audit_when_full: config.audit_when_full,
                operator_url: format!("https://{host}:{KEY_SERVICE_PORT}"),
                ca_pem: authority.certificate_pem.clone(),
                region: config.arn.region.clone(),
            };

            let authority = Arc::new(authority);
            tokio::spawn(
                authority
                    .clone()
                    .stay_registered(client.clone(), config.name.clone()),
            );
            let tls = tls::acceptor(
                authority,
                host,
                config.certificate_lifetime.into(),
                &engine.metrics,
            )?;

            let keys = engine
                .key_service(reviewer.clone(), self.audit.clone(), drain.clone())
                .await;
            let keys = key_service.get_or_init(|| keys).clone();
            let catalog = engine.catalog.clone();
            tls::serve(
                listen(config.ports.keys)?,
                tls.clone(),
                drain,
                move || catalog.trusted_age().is_ok(),
                move |connection| keys.serve(connection),
            );

            let root_gate = RootGate {
                reviewer,
                reconciler: engine.reconciler.clone(),
                required_extra: config.root_rotation.required_extra.clone(),
                audit: self.audit.clone(),
            };
            let webhooks = Arc::new(Webhooks {
                injector,
                root_gate,
                drain: drain.clone(),
            });
            tls::serve(
                listen(config.ports.webhook)?,
                tls,
                drain,
                || true,
                move |connection| webhooks.serve(connection),
            );

            readiness.follow(&engine.catalog).await
        };

        // The controllers do not wait for the CA. If the CA's root is missing, the keys still need
        // conditions that say so.
        let controllers = leader::while_leading(leading.clone(), &engine.metrics.leader, || {
            engine.reconcile()
        });
        tokio::select! {
            failed = start_servers => failed,
            () = controllers => Ok(()),
        }
    }
}

/// Connects to the API server by the kubeconfig, or else as the pod's service account.
pub(crate) async fn connect() -> anyhow::Result<Client> {
    Client::try_default()
        .await
        .context("cannot find the Kubernetes API")
}

fn listen(port: u16) -> anyhow::Result<TcpListener> {
    process::listen(port).with_context(|| format!("cannot listen on port {port}"))
}
