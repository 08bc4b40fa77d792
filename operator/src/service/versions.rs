//! A cache of opened key versions. Each is kept for under ten minutes, and the HSM is asked for it
//! once however many callers wait.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::access::Purpose;
use keyfold_core::crypto::pairs::PrivateKey;
use keyfold_core::formats::record::Header;
use keyfold_core::formats::resident::{HsmKey, WrappedVersion};
use keyfold_core::formats::vault::TransitMaterial;
use keyfold_core::leasing::subkey::PurposeKey;
use keyfold_core::model::metadata::{KeyState, Origin};
use keyfold_core::model::version::KeyVersion;
use keyfold_core::roots::RootError;
use keyfold_core::{ErrorCode, KeyName, KmsError, SecretBytes};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use crate::catalog::{Catalog, Record};
use crate::key_stores::{KeyStores, TenantError};
use crate::resources::Kind;
use crate::roots::Roots;

/// With the wait for the next sweep, this stays under ten minutes.
const LIFETIME: Duration = Duration::from_secs(570);
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

/// What the operator holds of a version once its record has been opened.
pub enum OpenVersion {
    /// The subkeys of an AES or HMAC version, one for each purpose.
    Subkeys(Vec<PurposeKey>),
    /// The private half of a key pair, and the subkey for HMACs if it is a transit key.
    Private(Arc<PrivateKey>, Vec<PurposeKey>),
    /// An `origin: HSM` key, which is still wrapped.
    InHsm(Box<HsmKey>),
}

impl OpenVersion {
    fn of(version: &KeyVersion, material: SecretBytes) -> Option<Self> {
        let spec = version.shape.key_spec;
        let (own, subkeys) = if version.shape.transit.is_some() {
            let material = TransitMaterial::unpack(&material)?;
            let subkeys = PurposeKey::all_of_transit(version, &material);
            (material.own, subkeys)
        } else {
            let subkeys = PurposeKey::all_of(version, &material);
            (material, subkeys)
        };

        if spec.is_pair() {
            let key = PrivateKey::from_pkcs8(spec, own.expose())?;
            return Some(Self::Private(key.into(), subkeys.unwrap_or_default()));
        }
        subkeys.map(Self::Subkeys)
    }

    pub fn subkey(&self, purpose: Purpose) -> Option<&PurposeKey> {
        let (Self::Subkeys(subkeys) | Self::Private(_, subkeys)) = self else {
            return None;
        };
        subkeys.iter().find(|subkey| subkey.purpose() == purpose)
    }
}

/// The error for a record that has been verified, and yet does not open.
pub enum Unopened {
    ByRoot { secret: String, cause: RootError },
    ByTenant(TenantError),
}

impl Unopened {
    fn new(record: &Record, cause: RootError) -> Self {
        Self::ByRoot {
            secret: record.stored.name.clone(),
            cause,
        }
    }

    fn unusable(record: &Record, problem: &str) -> Self {
        Self::new(record, RootError::Misconfigured(problem.to_owned()))
    }
}

impl From<TenantError> for Unopened {
    fn from(error: TenantError) -> Self {
        Self::ByTenant(error)
    }
}

impl From<Unopened> for KmsError {
    fn from(unopened: Unopened) -> Self {
        match unopened {
            Unopened::ByRoot { secret, cause } => {
                ErrorCode::KeyUnavailable.because(format!("cannot open Secret {secret}: {cause}"))
            }
            Unopened::ByTenant(error) => error.into(),
        }
    }
}

/// Filled by the first caller that needs the version, while the others wait.
type Slot = Arc<OnceCell<Arc<OpenVersion>>>;

/// One key's slots, each with the time when it was made. They are found by the record's seal, so
/// that a record that was replaced is opened anew.
type Slots = HashMap<Vec<u8>, (Instant, Slot)>;

/// The versions that this replica has open.
pub struct OpenVersions {
    roots: Arc<dyn Roots>,
    key_stores: Arc<KeyStores>,
    by_key: Mutex<HashMap<KeyName, Slots>>,
}

impl OpenVersions {
    /// Spawns the task that drops versions when they expire or their key becomes unusable.
    pub fn start(
        roots: Arc<dyn Roots>,
        key_stores: Arc<KeyStores>,
        catalog: Arc<Catalog>,
    ) -> Arc<Self> {
        let versions = Arc::new(Self {
            roots,
            key_stores,
            by_key: Mutex::default(),
        });

        let cache = versions.clone();
        let mut changes = catalog.subscribe();
        tokio::spawn(async move {
            let mut sweeps = tokio::time::interval(SWEEP_INTERVAL);
            loop {
                tokio::select! {
                    _ = sweeps.tick() => cache.sweep(),
                    Some(object) = changes.recv() => if object.kind == Kind::KmsKey {
                        let key = KeyName::new(&object.namespace, &object.name);
                        cache.drop_if_unusable(&catalog, &key);
                    }
                }
            }
        });

        versions
    }

    /// Returns the record's version from the cache, or else opens it. A tenant-held one needs the
    /// tenant's consent either way.
    pub async fn open(&self, record: &Record) -> Result<Arc<OpenVersion>, Unopened> {
        let Some((version, header)) = record.version.as_ref().zip(record.header.as_ref()) else {
            return Err(Unopened::unusable(record, "it holds no key version"));
        };

        if version.shape.key_store.is_some() {
            Box::pin(self.key_stores.consent(&version.key())).await?;
        }

        let slot = self.slot_for(record, version);
        if let Some(opened) = slot.get() {
            return Ok(opened.clone());
        }

        let open = || self.open_uncached(record, version, header);
        Box::pin(slot.get_or_try_init(open)).await.cloned()
    }

    fn slot_for(&self, record: &Record, version: &KeyVersion) -> Slot {
        let mut by_key = self.by_key.lock();
        let slots = by_key.entry(version.key()).or_default();

        let (_, slot) = slots
            .entry(record.stored.sealed.seal.clone())
            .or_insert_with(|| (Instant::now(), Slot::default()));
        slot.clone()
    }

    async fn open_uncached(
        &self,
        record: &Record,
        version: &KeyVersion,
        header: &Header,
    ) -> Result<Arc<OpenVersion>, Unopened> {
        let material = self
            .roots
            .open(&record.stored.sealed)
            .await
            .map_err(|cause| Unopened::new(record, cause))?;

        if version.shape.origin == Origin::Hsm {
            let wrapped = WrappedVersion {
                domain: header.domain.clone(),
                wrapped: material.expose().to_vec(),
            };
            let key = HsmKey::new(version, wrapped);
            return Ok(Arc::new(OpenVersion::InHsm(key.into())));
        }

        let material = self.key_stores.unlock(version, material).await?;
        OpenVersion::of(version, material)
            .map(Arc::new)
            .ok_or_else(|| Unopened::unusable(record, "it holds no material"))
    }

    fn sweep(&self) {
        self.by_key.lock().retain(|_, slots| {
            slots.retain(|_, (opened_at, _)| opened_at.elapsed() < LIFETIME);
            !slots.is_empty()
        });
    }

    /// Removes a key's versions from memory and from the HSM at once, unless the key is enabled.
    fn drop_if_unusable(&self, catalog: &Catalog, name: &KeyName) {
        let is_enabled = catalog.view().key(name).is_some_and(|key| {
            // A key whose root has been dropped stays enabled, with no version that opens.
            key.state(Timestamp::now()) == KeyState::Enabled
                && !key.records.copies.is_empty()
                && key.key_store_bar().is_none()
        });
        if is_enabled {
            return;
        }

        let mut by_key = self.by_key.lock();
        let slots = by_key.remove(name).unwrap_or_default();
        for (_, slot) in slots.into_values() {
            if let Some(OpenVersion::InHsm(key)) = slot.get().map(Arc::as_ref) {
                let roots = self.roots.clone();
                let version = key.version.clone();
                tokio::spawn(async move { roots.forget_resident(&version).await });
            }
        }
    }
}
