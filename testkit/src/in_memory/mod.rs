//! The operator's engine in this process, on an install of many keys.

mod store;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use keyfold_core::leasing::handover::Party;
use keyfold_core::leasing::lease::Lease;
use keyfold_core::{KeyId, Principal, SecretKey};
use keyfold_operator::catalog::Catalog;
use keyfold_operator::config::Config;
use keyfold_operator::engine::Engine;
use keyfold_operator::records::StoredRecord;
use keyfold_operator::resources::{API_VERSION, Kind};
use keyfold_operator::store::Editor;
use keyfold_proto::v1::LeaseRequest;
use keyfold_proto::v1::key_service_client::KeyServiceClient;
use keyfold_runtime::audit::{AuditLog, WhenFull};
use keyfold_runtime::drain::Drain;
use kube::api::DynamicObject;
use serde_json::{Value, json};
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};

pub use self::store::MemoryStore;

pub const KEYS_IN_A_NAMESPACE: usize = 100;
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Starts the engine with a root that the key in `folder` wraps.
pub fn engine(folder: &Path, store: Arc<MemoryStore>) -> anyhow::Result<Engine> {
    let protector = json!({"name": "file", "file": {"path": folder.join("root.key")}});
    let config = json!({"roots": [{"partition": "main", "protectors": [protector]}]});
    let config = Config::parse(config.to_string().as_bytes())?;

    let (_, leading) = tokio::sync::watch::channel(true);
    Ok(Engine::start(
        &config,
        store.catalog.clone(),
        store,
        Vec::new(),
        leading,
        &Default::default(),
    ))
}

/// Every call to it is by `team-1:api`.
pub async fn key_service(engine: &Engine) -> anyhow::Result<KeyServiceClient<Channel>> {
    let caller: Principal = "team-1:api".parse()?;
    let audit = AuditLog::new("operator", std::io::sink(), WhenFull::Refuse)?;
    let service = engine
        .key_service(Arc::new(caller), audit, Drain::default())
        .await;

    let connector = tower::service_fn(move |_| {
        let (near, far) = tokio::io::duplex(4096);
        service.serve(far);
        std::future::ready(anyhow::Ok(TokioIo::new(near)))
    });
    Ok(KeyServiceClient::new(
        Endpoint::from_static("http://operator").connect_with_connector_lazy(connector),
    ))
}

/// Makes keys with a grant each, in namespaces `team-N`, and returns a folder with what an API server would list.
#[tokio::main(flavor = "current_thread")]
pub async fn make_install(keys: usize) -> anyhow::Result<TempDir> {
    let folder = TempDir::new()?;
    fs::write(
        folder.path().join("root.key"),
        crate::base64(SecretKey::random().expose()),
    )?;

    let store = Arc::<MemoryStore>::default();
    for n in 0..keys {
        let name = format!("key-{}", n % KEYS_IN_A_NAMESPACE);
        let grant = json!({"key": name, "grantee": {"serviceAccount": "api"}, "operations": ["Encrypt", "Decrypt"]});

        for (kind, spec) in [(Kind::KmsKey, json!({})), (Kind::KeyGrant, grant)] {
            let namespace = format!("team-{}", n / KEYS_IN_A_NAMESPACE);
            let metadata = json!({"namespace": namespace, "name": name, "uid": KeyId::random(), "generation": 1, "resourceVersion": "1"});
            let object = json!({"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec});
            store.create(kind, &serde_json::from_value(object)?).await?;
        }
    }

    let engine = engine(folder.path(), store.clone())?;
    key_service(&engine).await?;
    tokio::spawn(engine.reconcile());
    let is_ready =
        |object: &DynamicObject| object.data["status"]["conditions"][0]["status"] == "True";
    while !store.objects.lock().values().all(is_ready) {
        tokio::time::sleep(POLL_INTERVAL).await;
    }

    let mut list = BufWriter::new(File::create(folder.path().join("list"))?);
    for (name, object) in store.objects.lock().iter() {
        writeln!(list, "{}", json!([name.kind, object]))?;
    }
    for record in store.catalog.view().records.all() {
        writeln!(list, "{}", json!([null, record.stored.to_secret()]))?;
    }
    list.flush()?;
    Ok(folder)
}

/// Fills a catalog as a replica does at its start.
pub fn list_into(catalog: &Catalog, folder: &Path) -> anyhow::Result<()> {
    for line in BufReader::new(File::open(folder.join("list"))?).lines() {
        match serde_json::from_str::<(Option<Kind>, Value)>(&line?)? {
            (Some(kind), object) => catalog.put_object(kind, &serde_json::from_value(object)?),
            (None, secret) => {
                catalog.put_record(StoredRecord::from_secret(serde_json::from_value(secret)?))
            }
        }
    }

    catalog.defer_checks();
    Ok(())
}

pub async fn lease(client: &mut KeyServiceClient<Channel>, key: &str) -> anyhow::Result<Lease> {
    let party = Party::random();
    let request = LeaseRequest {
        key: key.to_owned(),
        public_key: party.public_key.clone(),
        terms_only: false,
    };
    Ok(client.lease(request).await?.into_inner().unwrap_as(party)?)
}
