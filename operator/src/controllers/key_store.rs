//! The `KeyStore` controller: reports what a store says, and moves locks to the key that it names.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keyfold_core::formats::record::Content;
use keyfold_core::secret::random::random_array;
use keyfold_protectors::tenant::TenantKey;
use serde::Deserialize;

use super::{Reconciled, Reconciler};
use crate::catalog::Record;
use crate::clock::until;
use crate::key_stores::{ANSWERING, REFUSED, Turn};
use crate::resources::{
    Health, KeyStoreSpec, KeyStoreStatus, ObjectName, Resource, ready_condition,
};
use crate::roots::Material;
use crate::step_error::StepError;
use crate::store::StoreError;

/// So many locks move in one reconcile, and then the status shows the progress.
const MOVES_PER_RECONCILE: usize = 64;
const PARALLEL_MOVES: usize = 4;
/// With many stores, each one's `lastAnsweredAt` lags more, so that the writes stay this far apart.
const TIME_PER_STATUS_WRITE: Duration = Duration::from_millis(250);
/// How soon to look again, if the change that a write brings does not come.
const AFTER_A_MOVE: Duration = Duration::from_secs(1);

const MOVING: &str = "Moving";
const MOVE_STALLED: &str = "MoveStalled";

impl Reconciler {
    pub(super) async fn reconcile_key_store(&self, object: &ObjectName) -> Reconciled {
        let name = &object.name;
        let Some(store) = self.catalog.view().key_store(name).cloned() else {
            return Ok(None);
        };

        if let Err(problem) = &store.spec {
            let health = Health::not_ready("InvalidSpec", problem);
            self.report_on_store(&store, health, 0).await?;
            return Ok(None);
        }

        // The end of the first round brings the store back to the queue, as the last verdict does.
        let is_verified = self.catalog.view().records.has_checked_all();
        let Some(standing) = self.key_stores.standing(name) else {
            return Ok(Some(self.key_stores.retry_interval()));
        };
        if !is_verified && store.status.observed_generation != Some(store.meta.generation) {
            return Ok(Some(AFTER_A_MOVE));
        }

        let refusal = self.refusal_by(name);
        let may_ask = standing.ready && refusal.is_none() && self.why_not_moving().is_none();
        let to_move = self.key_stores.versions_to_move(name, may_ask).await;
        let left = to_move.len();

        let (health, wait) = if !standing.ready {
            (standing, self.status_interval())
        } else if left == 0 {
            (refusal.unwrap_or(standing), self.status_interval())
        } else {
            self.move_locks(&store, to_move).await?
        };

        self.report_on_store(&store, health, left).await?;
        Ok(Some(wait))
    }

    /// The store's condition, if it refuses any key.
    fn refusal_by(&self, store: &str) -> Option<Health> {
        let view = self.catalog.view();
        let (key, cause) = view.refusals(store).min()?;

        let count = view.refusals(store).count();
        let message = match count {
            1 => format!("key {key} is refused. {cause}"),
            _ => format!("{count} keys are refused, such as {key}. {cause}"),
        };
        Some(Health::not_ready(REFUSED, message))
    }

    fn why_not_moving(&self) -> Option<String> {
        let adopt_only = || {
            self.settings
                .adopt_only
                .then(|| "this cluster is adopt-only".to_owned())
        };
        let newer_release = || self.newer_release().map(|health| health.message);

        self.why_following()
            .or_else(adopt_only)
            .or_else(newer_release)
    }

    /// Moves some of the locks, and returns the store's condition and when to go on.
    async fn move_locks(
        &self,
        resource: &Resource<KeyStoreSpec>,
        mut records: Vec<Arc<Record>>,
    ) -> Result<(Health, Duration), StoreError> {
        let store = &resource.meta.object.name;
        let left = records.len();
        let stalled = |cause: &str| {
            let message =
                format!("{left} of its versions still need the earlier key, so keep that: {cause}");
            (
                Health::not_ready(MOVE_STALLED, message),
                self.key_stores.retry_interval(),
            )
        };
        let moving = Health::not_ready(
            MOVING,
            format!("{left} of its versions still need the earlier key, and are moving"),
        );

        if let Some(reason) = self.why_not_moving() {
            let health = self.refusal_by(store);
            let health = health.unwrap_or_else(|| not_moved(resource, &records, &reason));
            return Ok((health, self.status_interval()));
        }

        // The status says that a move has begun before anything moves.
        if resource.status.versions_to_move.unwrap_or(0) == 0 {
            return Ok((moving, AFTER_A_MOVE));
        }

        let _turn = match self.key_stores.take_turn(store) {
            Turn::Granted(permit) => permit,
            Turn::Later => return Ok((moving, AFTER_A_MOVE)),
            Turn::Pointless(outage) => return Ok(stalled(outage.message())),
        };

        // The order is by chance, so that versions which cannot move do not block the others.
        records.sort_by_cached_key(|_| random_array::<4>());
        records.truncate(MOVES_PER_RECONCILE);
        let moves: Vec<_> = records
            .iter()
            .map(|record| self.move_lock(record))
            .collect();
        let results: Vec<_> = stream::iter(moves)
            .buffer_unordered(PARALLEL_MOVES)
            .collect()
            .await;

        if results.iter().any(Result::is_ok) {
            return Ok((moving, AFTER_A_MOVE));
        }

        // The same cause is picked each time, so that the status stays as it is.
        let mut causes = Vec::new();
        for failure in results.into_iter().filter_map(Result::err) {
            match failure {
                StepError::Report(health) => causes.push(health.message),
                StepError::Retry(StoreError::Conflict) => {}
                StepError::Retry(error) => causes.push(error.to_string()),
            }
        }
        causes
            .iter()
            .min()
            .map(|cause| stalled(cause))
            .ok_or(StoreError::Conflict)
    }

    async fn move_lock(&self, record: &Record) -> Result<(), StepError> {
        let (Some(version), Some(header)) = (&record.version, &record.header) else {
            return Err(StoreError::Conflict.into());
        };

        // A replacement that awaits its verdict is most likely this very move.
        let is_latest = self
            .catalog
            .view()
            .records
            .has_checked(std::slice::from_ref(&record.stored.name));
        if !is_latest {
            return Err(StoreError::Conflict.into());
        }

        let locked = self.roots.open(&record.stored.sealed).await?;
        let moved = self
            .key_stores
            .moved(version, &locked, self.clock.now())
            .await?;

        let environment = &header.domain.environment;
        let content = Content::KeyVersion(moved);
        let sealed = self
            .roots
            .seal(
                environment,
                &version.namespace,
                content,
                Material::Bytes(locked),
            )
            .await?;
        let resealed = record.stored.resealed(sealed);

        // Once nothing is left to move, the tenant may destroy the old key. So the mirror comes first.
        if let Some(mirror) = &self.mirror {
            let added = mirror.add_import(&resealed).await;
            added.map_err(|error| StepError::awaiting(mirror, error))?;
        }
        Ok(self.store.replace_record(&resealed).await?)
    }

    async fn report_on_store(
        &self,
        store: &Resource<KeyStoreSpec>,
        health: Health,
        versions_to_move: usize,
    ) -> Result<(), StoreError> {
        let name = &store.meta.object.name;
        let keys = self.catalog.view().records.keys_held_by(name).len();
        let last_answered_at = self.last_answer_to_show(store, &health);

        let status = |conditions| KeyStoreStatus {
            keys: Some(keys as i64),
            last_answered_at,
            versions_to_move: store.spec.is_ok().then_some(versions_to_move as i64),
            conditions,
            observed_generation: Some(store.meta.generation),
        };
        self.settle(store, &store.status.conditions, health, status)
            .await
    }

    /// Each round brings a new time, which alone is not worth a write.
    fn last_answer_to_show(&self, store: &Resource<KeyStoreSpec>, health: &Health) -> Option<Time> {
        let shown = store.status.last_answered_at.clone();
        let Some(latest) = self.key_stores.answered_at(&store.meta.object.name) else {
            return shown;
        };

        let before = ready_condition(&store.status.conditions);
        let is_same_reason = before.is_some_and(|before| before.reason == health.reason);
        shown
            .filter(|shown| is_same_reason && until(latest, shown.0) < self.status_interval() / 2)
            .or(Some(Time(latest)))
    }

    fn status_interval(&self) -> Duration {
        let stores = self.catalog.view().key_stores().len();
        let spread = TIME_PER_STATUS_WRITE * u32::try_from(stores).unwrap_or(u32::MAX);
        self.key_stores.upkeep_interval().max(spread)
    }
}

/// The condition in a cluster that changes no version. It may reach the same key in another way for
/// good, but being ready must never suggest that an earlier key can go.
fn not_moved(store: &Resource<KeyStoreSpec>, records: &[Arc<Record>], reason: &str) -> Health {
    let named = store
        .spec
        .as_ref()
        .ok()
        .and_then(|spec| spec.tenant_key().ok());
    let address_in = |record: &Record| {
        let lock = record.version.as_ref()?.lock.as_ref()?;
        Some(TenantKey::deserialize(&lock.tenant_key).ok()?.address())
    };

    let address = named.map(|key| key.address());
    match records
        .iter()
        .filter(|record| address_in(record) != address)
        .count()
    {
        0 => Health::ready(
            ANSWERING,
            format!("{} answers", address.unwrap_or_default()),
        ),
        left => Health::not_ready(
            "NotMoved",
            format!(
                "{left} of its versions still need the earlier key, and do not move here: {reason}"
            ),
        ),
    }
}
