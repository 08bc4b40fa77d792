//! The way to one key of one tenant. It limits the calls, and stops them while the service is down,
//! so that a slow store ties up nothing that others need.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::SecretKey;
use keyfold_core::formats::wrapped_root::WrappedSecret;
use keyfold_protectors::tenant::{Credentials, TenantKey};
use keyfold_protectors::{Context, Protector, ProtectorError};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::Instant;

use super::TenantError;
use super::timing::{CALL_TIMEOUT, Timing};
use crate::resources::Health;

pub const PARALLEL_CALLS: usize = 16;

/// What has come of the calls to one store.
#[derive(Default)]
pub struct Tally {
    pub allowed: AtomicU64,
    pub refused: AtomicU64,
    pub failed: AtomicU64,
    pub answered_at: Mutex<Option<Timestamp>>,
}

struct Outage {
    since: Instant,
    paused_until: Instant,
    cause: TenantError,
}

pub struct Link {
    pub key: TenantKey,
    pub credentials: Option<Credentials>,
    /// What the last round found, if this is the link that the store's spec asks for.
    pub standing: Mutex<Option<Health>>,
    /// Whether the key also protects a root, once that is known.
    pub is_root_key: OnceCell<bool>,
    store: String,
    protector: Protector,
    timing: Timing,
    tally: Arc<Tally>,
    permits: Semaphore,
    outage: Mutex<Option<Outage>>,
    /// The version of the key that encrypts, and when that was found out.
    key_version: Mutex<Option<(Instant, Option<String>)>>,
}

impl Link {
    pub fn new(
        store: &str,
        key: TenantKey,
        credentials: Option<Credentials>,
        protector: Protector,
        timing: Timing,
        tally: Arc<Tally>,
    ) -> Self {
        Self {
            key,
            credentials,
            standing: Mutex::default(),
            is_root_key: OnceCell::new(),
            store: store.to_owned(),
            protector,
            timing,
            tally,
            permits: Semaphore::new(PARALLEL_CALLS),
            outage: Mutex::default(),
            key_version: Mutex::default(),
        }
    }

    pub async fn wrap(
        &self,
        context: &Context,
        key: &SecretKey,
    ) -> Result<WrappedSecret, TenantError> {
        let wrapped = self.call(self.protector.wrap(context, key)).await?;

        // The tenant may have rotated since the last look, and this lock must not seem outdated.
        if let Some((_, Some(version))) = &mut *self.key_version.lock() {
            version.clone_from(&wrapped.key_id);
        }
        Ok(wrapped)
    }

    pub async fn unwrap(
        &self,
        context: &Context,
        wrapped: &WrappedSecret,
    ) -> Result<SecretKey, TenantError> {
        self.call(self.protector.unwrap(context, wrapped)).await
    }

    /// The version of the key that encrypts, if the service lets its owner retire old ones. A
    /// failure to find out leaves what was known.
    pub async fn key_version(&self, context: &Context) -> Option<String> {
        let known = self.key_version.lock().clone();
        let known_version = match known {
            Some((at, version)) if at.elapsed() < self.timing.upkeep() => return version,
            // AWS keeps every version for as long as the key.
            _ if matches!(self.key, TenantKey::AwsKms(_)) => return None,
            known => known.and_then(|(_, version)| version),
        };

        let asked = self.call(self.protector.current_key_id(context)).await;
        let version = asked.unwrap_or(known_version);
        *self.key_version.lock() = Some((Instant::now(), version.clone()));
        version
    }

    /// For how long the service has been down, and why.
    pub fn outage(&self) -> Option<(Duration, TenantError)> {
        let outage = self.outage.lock();
        let outage = outage.as_ref()?;
        Some((outage.since.elapsed(), outage.cause.clone()))
    }

    async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, ProtectorError>>,
    ) -> Result<T, TenantError> {
        let Ok(_permit) = tokio::time::timeout(CALL_TIMEOUT, self.permits.acquire()).await else {
            return Err(TenantError::unusable(
                &self.store,
                "too many calls are waiting for it",
            ));
        };
        self.pass_or_fail_fast()?;

        let result = Box::pin(call).await;
        let result =
            result.map_err(|error| TenantError::of(&self.store, self.protector.name(), &error));
        self.note(result.as_ref().err());
        result
    }

    /// During an outage, one call at a time goes through to see whether it is over.
    fn pass_or_fail_fast(&self) -> Result<(), TenantError> {
        let now = Instant::now();
        match &mut *self.outage.lock() {
            Some(outage) if now < outage.paused_until => return Err(outage.cause.clone()),
            Some(outage) => outage.paused_until = now + CALL_TIMEOUT,
            None => {}
        }
        Ok(())
    }

    fn note(&self, error: Option<&TenantError>) {
        let count = match error {
            None => &self.tally.allowed,
            Some(TenantError::Refused(_)) => &self.tally.refused,
            Some(TenantError::Unavailable(_)) => &self.tally.failed,
        };
        count.fetch_add(1, Ordering::Relaxed);

        let mut outage = self.outage.lock();
        let Some(cause) = error.filter(|error| !error.is_refusal()) else {
            *outage = None;
            *self.tally.answered_at.lock() = Some(Timestamp::now());
            return;
        };

        let now = Instant::now();
        *outage = Some(Outage {
            since: outage.as_ref().map_or(now, |outage| outage.since),
            paused_until: now + self.timing.pause(),
            cause: cause.clone(),
        });
    }
}
