//! Opened versions, kept for under ten minutes so that the HSM is asked once however many callers wait.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::access::VersionRef;
use keyfold_core::ciphertext::Ciphertext;
use keyfold_core::derive::encryption_subkey;
use keyfold_core::metadata::{KeyState, Origin};
use keyfold_core::request::{MessageCipher, UnlockedKey};
use keyfold_core::{Context, ErrorCode, KeyName, KmsError, SecretBytes, SecretKey};
use keyfold_hsm::{HsmError, WrappedVersion};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use crate::catalog::{Catalog, Record};
use crate::resources::Kind;
use crate::vault::{HsmVault, Vault};

const LIFETIME: Duration = Duration::from_secs(570);
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

pub enum OpenVersion {
    Subkey(SecretKey),
    InHsm(Box<WrappedVersion>),
}

type Slot = Arc<OnceCell<Arc<OpenVersion>>>;
/// By the record's seal, so that a record that was replaced is opened anew.
type Slots = HashMap<Vec<u8>, (Instant, Slot)>;

pub struct OpenVersions {
    vault: Arc<HsmVault>,
    by_key: Mutex<HashMap<KeyName, Slots>>,
}

impl OpenVersions {
    pub fn start(vault: Arc<HsmVault>, catalog: Arc<Catalog>) -> Arc<Self> {
        let versions = Arc::new(Self { vault, by_key: Mutex::default() });
        let (keeper, mut changes) = (versions.clone(), catalog.subscribe());
        tokio::spawn(async move {
            let mut sweeps = tokio::time::interval(SWEEP_INTERVAL);
            loop {
                tokio::select! {
                    _ = sweeps.tick() => keeper.sweep(),
                    Some(object) = changes.recv() => if object.kind == Kind::KmsKey {
                        keeper.drop_if_unusable(&catalog, &KeyName::new(&object.namespace, &object.name));
                    }
                }
            }
        });
        versions
    }

    pub async fn open(&self, record: &Record) -> Result<Arc<OpenVersion>, KmsError> {
        let unusable = |cause: &dyn Display| {
            ErrorCode::KeyUnavailable.because(format!("cannot open Secret {}: {cause}", record.stored.name))
        };
        let (version, header) =
            record.version.as_ref().zip(record.header.as_ref()).ok_or_else(|| unusable(&"it holds no key version"))?;
        let slot = {
            let mut by_key = self.by_key.lock();
            let slots = by_key.entry(version.key()).or_default();
            slots
                .entry(record.stored.sealed.seal.clone())
                .or_insert_with(|| (Instant::now(), Slot::default()))
                .1
                .clone()
        };
        let open = async || {
            let material = self.vault.open(&record.stored.sealed).await.map_err(|error| unusable(&error))?;
            if version.shape.origin == Origin::Hsm {
                let wrapped = WrappedVersion { domain: header.domain.clone(), wrapped: material.expose().to_vec() };
                return Ok(Arc::new(OpenVersion::InHsm(wrapped.into())));
            }
            let material = SecretKey::from_slice(material.expose()).ok_or_else(|| unusable(&"it holds no material"))?;
            Ok(Arc::new(OpenVersion::Subkey(encryption_subkey(&material, version.key_id, version.version_id))))
        };
        slot.get_or_try_init(open).await.cloned()
    }

    fn sweep(&self) {
        self.by_key.lock().retain(|_, slots| {
            slots.retain(|_, (opened_at, _)| opened_at.elapsed() < LIFETIME);
            !slots.is_empty()
        });
    }

    /// A key that is destroyed, or cannot be used for another reason, leaves memory and the HSM at once.
    fn drop_if_unusable(&self, catalog: &Catalog, name: &KeyName) {
        if catalog.view().key(name).is_some_and(|key| key.state(Timestamp::now()) == KeyState::Enabled) {
            return;
        }
        for (_, slot) in self.by_key.lock().remove(name).unwrap_or_default().into_values() {
            if let Some(OpenVersion::InHsm(version)) = slot.get().map(Arc::as_ref) {
                let (vault, version) = (self.vault.clone(), version.clone());
                tokio::spawn(async move { vault.forget(&version).await });
            }
        }
    }
}

/// A version that is ready for one use in the operator.
pub enum Cipher {
    Derived(UnlockedKey),
    InHsm { version: VersionRef, wrapped: Box<WrappedVersion>, vault: Arc<HsmVault> },
}

fn hsm_failure(error: HsmError) -> KmsError {
    match error {
        HsmError::NotAuthentic => KmsError::not_authentic(),
        other => ErrorCode::KeyUnavailable.because(other.to_string()),
    }
}

impl MessageCipher for Cipher {
    fn version(&self) -> VersionRef {
        match self {
            Self::Derived(key) => key.version,
            Self::InHsm { version, .. } => *version,
        }
    }

    async fn encrypt(&self, context: &Context, plaintext: &SecretBytes) -> Result<Ciphertext, KmsError> {
        match self {
            Self::Derived(key) => key.encrypt(context, plaintext).await,
            Self::InHsm { version, wrapped, vault } => {
                let encrypt = |aad| async { vault.encrypt(wrapped, aad, plaintext).await.map_err(hsm_failure) };
                Ciphertext::encrypt_in_hsm(version.key_id, version.id, context, encrypt).await
            }
        }
    }

    async fn decrypt(&self, context: &Context, ciphertext: &Ciphertext) -> Result<SecretBytes, KmsError> {
        match self {
            Self::Derived(key) => key.decrypt(context, ciphertext).await,
            Self::InHsm { wrapped, vault, .. } => {
                let (aad, sealed) = ciphertext.parts_for_hsm(context);
                vault.decrypt(wrapped, &aad, &sealed).await.map_err(hsm_failure)
            }
        }
    }
}
