//! The benchmark's operator: the real controllers and key service, over TLS, on a folder in place
//! of a cluster.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use keyfold_core::{KmsError, Principal};
use keyfold_operator::catalog::View;
use keyfold_operator::cluster::Reviewer;
use keyfold_operator::config::Config;
use keyfold_operator::folder::{DataFolder, Manifests};
use keyfold_operator::service::{Authenticator, Caller, Permission};
use keyfold_runtime::audit::{AuditLog, WhenFull};
use keyfold_runtime::drain::Drain;
use prometheus::Registry;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::json;
use tokio_rustls::TlsAcceptor;

use crate::api_server;

/// The first argument that makes this program run [`serve`].
pub const ROLE: &str = "operator";
/// For a simulated cluster, it has the HSM's signatures and the API server's requests so far.
pub const COUNTS_FILE: &str = "counts.json";

/// Takes a token to be just the name of its service account, and gives everyone every permission.
struct ByName;

#[async_trait::async_trait]
impl Authenticator for ByName {
    async fn identify(&self, token: Option<&str>) -> Result<Caller, KmsError> {
        Ok(Caller {
            principal: token.unwrap_or_default().parse()?,
            verified_at: Instant::now(),
        })
    }

    async fn may(&self, _: &Principal, _: Permission) -> Result<bool, KmsError> {
        Ok(true)
    }
}

async fn keep_writing_counts(registry: Registry, file: PathBuf) -> std::io::Result<()> {
    let staged = file.with_extension("new");
    loop {
        let families = registry.gather();
        let count = |name: &str, label: &str| -> f64 {
            let series = families
                .iter()
                .filter(|family| family.name() == name)
                .flat_map(|family| family.get_metric());
            let labelled =
                series.filter(|series| series.get_label().iter().any(|pair| pair.value() == label));
            labelled
                .map(|series| series.get_counter().get_value())
                .sum()
        };

        let requests = api_server::REQUESTS.load(Ordering::Relaxed);
        std::fs::write(
            &staged,
            json!([count("keyfold_hsm_calls_total", "sign"), requests]).to_string(),
        )?;
        std::fs::rename(&staged, &file)?;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

fn tls_acceptor(folder: &Path) -> anyhow::Result<TlsAcceptor> {
    let certificate = CertificateDer::from_pem_file(folder.join("tls.crt"))?;
    let key = PrivateKeyDer::from_pem_file(folder.join("tls.key"))?;

    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let mut tls = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![certificate], key)?;
    tls.alpn_protocols = vec![b"h2".to_vec()];

    Ok(TlsAcceptor::from(Arc::new(tls)))
}

/// Runs the operator until it is killed. It prints a line once it serves.
pub fn serve(folder: &Path, address: &str) -> anyhow::Result<()> {
    // The rate limits are checked as usual, but are too high for the load to reach.
    let config = Config::parse(b"limits: {callsPerSecond: 10000000, hsmCallsPerSecond: 10000000}")?;
    let data = DataFolder::open(&folder.join("data"), &config)?;
    let manifests = Manifests::open(vec![folder.join("manifests.yaml")])?;
    let tls = tls_acceptor(folder)?;
    let audit = AuditLog::open(
        "operator",
        Some(&folder.join("operator.log")),
        WhenFull::Refuse,
    )?;

    tokio::runtime::Runtime::new()?.block_on(async {
        let registry = Registry::new();
        let engine = data.start(&config, manifests, None, &registry).await?;

        let authenticator: Arc<dyn Authenticator> =
            match std::fs::read(folder.join(api_server::CLUSTER_FILE)) {
                Ok(cluster) => {
                    let client = api_server::client(serde_json::from_slice(&cluster)?);
                    tokio::spawn(keep_writing_counts(registry, folder.join(COUNTS_FILE)));
                    Arc::new(Reviewer::new(client, config.lease_time.into(), true))
                }
                Err(_) => Arc::new(ByName),
            };

        // It serves only once every grant has been reconciled.
        while !View::grants(&engine.catalog.view())
            .all(|grant| grant.status.observed_generation.is_some())
        {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }

        let keys = engine
            .key_service(authenticator, audit, Drain::default())
            .await;
        let listener = keyfold_runtime::process::listen_on(address.parse()?)?;
        writeln!(std::io::stdout(), "ready")?;

        loop {
            let (connection, _) = listener.accept().await?;
            connection.set_nodelay(true)?;

            let handshake = tls.accept(connection);
            let keys = keys.clone();
            tokio::spawn(async move { handshake.await.map(|connection| keys.serve(connection)) });
        }
    })
}
