//! Makes, opens and moves the locks on tenant-held versions.

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use keyfold_core::formats::lock::{self, Lock};
use keyfold_core::formats::record::NO_MATERIAL;
use keyfold_core::model::version::KeyVersion;
use keyfold_core::{SecretBytes, SecretKey};

use super::tenant::Tenant;
use super::{KeyStores, TenantError, root_key_message};
use crate::catalog::Record;

// What the tenant's audit log shows of each call.
const KEY_IN_CONTEXT: &str = "keyfold-key";
const VERSION_IN_CONTEXT: &str = "keyfold-version";

impl KeyStores {
    /// Gives a new version its lock, and returns the material as it is to be sealed. The placeholder
    /// of a version that awaits its import stays as it is, and so does a version that no tenant holds.
    pub async fn lock_new(
        &self,
        version: &mut KeyVersion,
        material: SecretBytes,
    ) -> Result<SecretBytes, TenantError> {
        let Some(tenant) = self.tenant_of(version)? else {
            return Ok(material);
        };

        let lock_key = SecretKey::random();
        version.lock = Some(make_lock(&tenant, version, &lock_key).await?.into());
        if is_placeholder(&material) {
            return Ok(material);
        }
        Ok(lock::lock(&lock_key, version.reference(), &material))
    }

    /// Returns imported material as it is to be sealed in a version that exists.
    pub async fn lock_imported(
        &self,
        version: &KeyVersion,
        material: SecretBytes,
    ) -> Result<SecretBytes, TenantError> {
        Ok(match self.lock_key(version).await? {
            Some(lock_key) => lock::lock(&lock_key, version.reference(), &material),
            None => material,
        })
    }

    /// Returns a version's material, given what the root has opened.
    pub async fn unlock(
        &self,
        version: &KeyVersion,
        opened: SecretBytes,
    ) -> Result<SecretBytes, TenantError> {
        if is_placeholder(&opened) {
            return Ok(opened);
        }
        let Some(lock_key) = self.lock_key(version).await? else {
            return Ok(opened);
        };

        lock::unlock(&lock_key, version.reference(), &opened).ok_or_else(|| wrong_lock_key(version))
    }

    /// The version with a lock under the key that its store names now. Its material stays as it is.
    pub async fn moved(
        &self,
        version: &KeyVersion,
        opened: &SecretBytes,
        now: Timestamp,
    ) -> Result<KeyVersion, TenantError> {
        let (Some(tenant), Some(lock_key)) =
            (self.tenant_of(version)?, self.lock_key(version).await?)
        else {
            return Ok(version.clone());
        };

        // The old lock is about to be replaced, so what came out of it must be proven right.
        let has_material = !is_placeholder(opened);
        if has_material && lock::unlock(&lock_key, version.reference(), opened).is_none() {
            return Err(wrong_lock_key(version));
        }

        // The later lock counts, whatever this clock says.
        let after_last = version
            .moved_at()
            .map(|time| time + SignedDuration::from_secs(1));
        let lock = Lock {
            moved_at: after_last.max(Some(now)),
            ..make_lock(&tenant, version, &lock_key).await?
        };
        Ok(KeyVersion {
            lock: Some(lock.into()),
            ..version.clone()
        })
    }

    /// The versions whose lock is not as the store's spec would make it now. With `ask`, that
    /// includes those from before the tenant last rotated its key.
    pub(crate) async fn versions_to_move(&self, store: &str, ask: bool) -> Vec<Arc<Record>> {
        let records: Vec<Arc<Record>> = {
            let view = self.shared.catalog.view();
            let keys = view.records.keys_held_by(store);
            let in_force = keys
                .iter()
                .flat_map(|key| view.records.of(key).by_version.values());
            in_force
                .filter(|record| record.key_store() == Some(store))
                .cloned()
                .collect()
        };
        let Some(tenant) = self.tenant(store).filter(|_| !records.is_empty()) else {
            return Vec::new();
        };
        let Ok(key) = tenant.key() else {
            return Vec::new();
        };

        let key_version = match tenant.link() {
            Ok(link) if ask => link.key_version(&tenant.probe_context(&link)).await,
            _ => None,
        };
        let settings = serde_json::to_value(key).ok();
        let is_outdated = |lock: &Lock| {
            Some(&lock.tenant_key) != settings.as_ref()
                || key_version
                    .as_ref()
                    .is_some_and(|current| *current != lock.wrapped.key_id)
        };

        let lock_of = |record: &Record| record.version.as_ref()?.lock.as_deref().map(is_outdated);
        records
            .into_iter()
            .filter(|record| lock_of(record) == Some(true))
            .collect()
    }

    /// Has the tenant open a version's lock. `None` if no tenant holds the version.
    async fn lock_key(&self, version: &KeyVersion) -> Result<Option<SecretKey>, TenantError> {
        let Some(tenant) = self.tenant_of(version)? else {
            return Ok(None);
        };
        let Some(lock) = &version.lock else {
            return Err(wrong_lock_key(version));
        };

        let key = version.key();
        let consent = tenant.consent(&key);
        if let Some(refusal) = consent.refusal_of(version.version_id, self.shared.timing.round) {
            return Err(refusal);
        }

        let opened = tenant.open(lock).await;
        if let Err(refusal @ TenantError::Refused(_)) = &opened {
            consent.note_refusal_of(version.version_id, refusal.clone());

            // This may be the first sign that the whole key is refused. Silence leaves that to the rounds.
            if let Some(newest) = self.newest_lock(&key) {
                let _ = tenant.ask(&key, &newest, Duration::from_secs(1)).await;
            }
        }
        opened.map(Some)
    }

    fn tenant_of(&self, version: &KeyVersion) -> Result<Option<Arc<Tenant>>, TenantError> {
        let store = version.shape.key_store.as_ref();
        store
            .map(|store| self.tenant_for(store, &version.namespace))
            .transpose()
    }
}

async fn make_lock(
    tenant: &Tenant,
    version: &KeyVersion,
    lock_key: &SecretKey,
) -> Result<Lock, TenantError> {
    let link = tenant.link()?;

    let mut context = link.key.context();
    context.insert(KEY_IN_CONTEXT.to_owned(), version.key().to_string());
    context.insert(VERSION_IN_CONTEXT.to_owned(), version.version.to_string());

    if tenant.names_root_key(&link, &context).await? {
        return Err(TenantError::Refused(root_key_message(&tenant.name)));
    }

    let tenant_key = serde_json::to_value(&link.key)
        .map_err(|error| TenantError::unusable(&tenant.name, &error.to_string()))?;
    Ok(Lock {
        tenant_key,
        wrapped: link.wrap(&context, lock_key).await?,
        context,
        moved_at: None,
    })
}

fn is_placeholder(material: &SecretBytes) -> bool {
    material.expose() == NO_MATERIAL
}

fn wrong_lock_key(version: &KeyVersion) -> TenantError {
    let store = version.shape.key_store.as_deref().unwrap_or_default();
    TenantError::Refused(format!(
        "KeyStore {store}: what the tenant's key returned does not open version {}",
        version.version
    ))
}
