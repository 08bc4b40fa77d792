//! A folder in place of the API server, for `keyfold dev`.

mod files;
mod manifests;
mod store;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use keyfold_core::SecretBytes;
use keyfold_hsm::softhsm::{SoftHsm, TOKEN_LABEL};
use keyfold_hsm::{Hsm, PinSource};
use prometheus::Registry;

pub use self::manifests::Manifests;
pub use self::store::FolderStore;
use crate::catalog::{Catalog, View};
use crate::config::Config;
use crate::engine::Engine;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const FIRST_RECONCILE_TIME: Duration = Duration::from_secs(60);

/// A data folder that this process alone is using. docs/formats.md lists what is in it.
pub struct DataFolder {
    path: PathBuf,
    softhsm: SoftHsm,
    _lock: File,
}

impl DataFolder {
    /// Call this before starting threads, as [`SoftHsm::install`] asks.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        keyfold_hsm::softhsm::find_module()?;
        let unusable = || format!("cannot use the data folder {}", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(unusable)?;
        let lock = File::create(path.join("lock")).with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another keyfold is using {}; stop it or give another --data", path.display())
            }
            locked => locked.with_context(unusable)?,
        }
        Ok(Self { softhsm: SoftHsm::install(&path.join("softhsm"))?, path: path.to_owned(), _lock: lock })
    }

    /// The folder's own token, made on first use.
    pub fn hsm(&self) -> anyhow::Result<Hsm> {
        let pin_file = self.path.join("pin");
        if !pin_file.exists() {
            ensure!(!self.softhsm.has_token(), "the token is there and its PIN is not; restore {}", pin_file.display());
            files::create(&pin_file, SoftHsm::new_pin().expose())?;
        }
        let pin =
            SecretBytes::from(fs::read(&pin_file).with_context(|| format!("cannot read {}", pin_file.display()))?);
        self.softhsm.ensure_token(TOKEN_LABEL, &pin)?;
        Ok(Hsm::new(self.softhsm.config(TOKEN_LABEL, PinSource::File(pin_file)))?)
    }

    /// Starts the controllers, and returns when they have been through every key. Edits are applied from then on.
    pub async fn start(
        &self,
        config: &Config,
        mut manifests: Manifests,
        registry: &Registry,
    ) -> anyhow::Result<Engine> {
        let catalog = Arc::<Catalog>::default();
        let store = Arc::new(FolderStore::open(&self.path, catalog.clone())?);
        store.apply(manifests.objects());
        let engine = Engine::start(config, catalog.clone(), store.clone(), self.hsm()?, registry);
        engine.ensure_root().await.with_context(|| format!("cannot open the keys in {}", self.path.display()))?;
        self.softhsm.flush().context("cannot sync the token to disk")?;

        tokio::spawn(engine.reconcile());
        std::thread::Builder::new().name("manifests".to_owned()).spawn(move || {
            loop {
                std::thread::sleep(POLL_INTERVAL);
                if manifests.refresh() {
                    store.apply(manifests.objects());
                }
                if let Err(error) = store.scan_records() {
                    tracing::debug!(%error, "cannot read the records");
                }
            }
        })?;
        let is_settled = |view: &View| {
            view.keys_after(None)
                .all(|key| key.resource.status.observed_generation == Some(key.resource.meta.generation))
        };
        catalog.wait_at_most(FIRST_RECONCILE_TIME, is_settled).await;
        Ok(engine)
    }
}
