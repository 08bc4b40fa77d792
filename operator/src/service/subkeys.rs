//! Unwrapped subkeys, kept for under ten minutes so that the HSM is asked once however many callers wait.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use keyfold_core::derive::encryption_subkey;
use keyfold_core::{ErrorCode, KmsError, SecretKey, VersionId};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use crate::catalog::Record;
use crate::vault::Vault;

const LIFETIME: Duration = Duration::from_secs(570);
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

type Slot = Arc<OnceCell<Arc<SecretKey>>>;

pub struct Subkeys {
    vault: Arc<dyn Vault>,
    slots: Mutex<HashMap<VersionId, (Instant, Slot)>>,
}

impl Subkeys {
    pub fn start(vault: Arc<dyn Vault>) -> Arc<Self> {
        let subkeys = Arc::new(Self { vault, slots: Mutex::default() });
        tokio::spawn(sweep(Arc::downgrade(&subkeys)));
        subkeys
    }

    pub async fn of(&self, record: &Record) -> Result<Arc<SecretKey>, KmsError> {
        let unusable = |cause: &dyn std::fmt::Display| {
            ErrorCode::KeyUnavailable.because(format!("cannot open Secret {}: {cause}", record.stored.name))
        };
        let version = record.version.as_ref().ok_or_else(|| unusable(&"it holds no key version"))?;
        let slot =
            self.slots.lock().entry(version.version_id).or_insert_with(|| (Instant::now(), Slot::default())).1.clone();
        let unwrap = async || {
            let material = self.vault.open(&record.stored.sealed).await.map_err(|error| unusable(&error))?;
            let material =
                SecretKey::from_slice(material.expose()).ok_or_else(|| unusable(&"it holds no 256-bit key"))?;
            Ok(Arc::new(encryption_subkey(&material, version.key_id, version.version_id)))
        };
        slot.get_or_try_init(unwrap).await.cloned()
    }
}

async fn sweep(subkeys: Weak<Subkeys>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(subkeys) = subkeys.upgrade() else { return };
        subkeys.slots.lock().retain(|_, (unwrapped_at, _)| unwrapped_at.elapsed() < LIFETIME);
    }
}
