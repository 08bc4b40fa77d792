//! The task that keeps asking one store, so that a refusal is noticed and so is its end.
//!
//! A round asks about each key that is in use, and about one other in turn. So the number of calls
//! depends on keys and replicas, and not on pods or operations.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use keyfold_core::formats::lock::Lock;
use keyfold_core::secret::random::random_array;
use keyfold_core::{KeyName, SecretKey};
use tokio::time::Instant;

use super::link::{Link, PARALLEL_CALLS};
use super::tenant::Tenant;
use super::{ANSWERING, NAMES_ROOT_KEY, REFUSED, TenantError, UNAVAILABLE, root_key_message};
use crate::resources::Health;

/// A round leaves half of a link's calls to callers.
const PARALLEL_QUESTIONS: usize = PARALLEL_CALLS / 2;

pub struct Rounds {
    tenant: Arc<Tenant>,
    /// When a throwaway secret last went through the spec's key, if that went well.
    tried_at: Option<Instant>,
}

impl Rounds {
    pub fn new(tenant: Arc<Tenant>) -> Self {
        Self {
            tenant,
            tried_at: None,
        }
    }

    /// Runs one round, and waits until the next is due.
    pub async fn next(&mut self) {
        let started_at = Instant::now();
        let timing = self.tenant.shared.timing;

        let locks = self.newest_locks();
        self.forget_former_keys(&locks);
        let link = self.tenant.link();

        let silence = self.ask_about(&locks).await;
        if let Ok(link) = &link {
            let health = self.examine(link, &locks).await;
            self.publish(link, health);
        }

        let outage = link.ok().and_then(|link| link.outage());
        let is_long = outage
            .as_ref()
            .is_some_and(|(lasted, _)| *lasted >= timing.lease);
        let long_outage = silence
            .filter(|_| is_long)
            .map(|cause| cause.message().to_owned());
        self.tenant
            .shared
            .catalog
            .set_long_outage(&self.tenant.name, long_outage);

        // Callers fail fast during an outage, so its end is looked for sooner at first.
        let next_at = match outage {
            Some((lasted, _)) if lasted < timing.fresh() => Instant::now() + timing.pause(),
            _ => started_at + spread(timing.round),
        };
        let _ = tokio::time::timeout_at(next_at, self.tenant.wake.notified()).await;
    }

    /// The newest lock of each key that the store may be asked about.
    fn newest_locks(&self) -> BTreeMap<KeyName, Lock> {
        let view = self.tenant.shared.catalog.view();
        let store = &self.tenant.name;

        let newest_lock = |name: KeyName| {
            view.key_store_for(store, &name.namespace).ok()?;
            let key = view
                .key(&name)
                .filter(|key| key.key_store() == Some(store))?;
            let lock = key.records.history.newest()?.lock.as_deref()?;
            Some((name, lock.clone()))
        };
        let held = view.records.keys_held_by(store);
        held.into_iter().filter_map(newest_lock).collect()
    }

    fn forget_former_keys(&self, locks: &BTreeMap<KeyName, Lock>) {
        let (catalog, store) = (&self.tenant.shared.catalog, &self.tenant.name);
        self.tenant.forget_all_but(|key| locks.contains_key(key));

        // After a start, a refusal is remembered before the key's records have been verified.
        let former: Vec<KeyName> = {
            let view = catalog.view();
            let refused = view.refusals(store).map(|(key, _)| key);
            refused
                .filter(|key| !locks.contains_key(key) && view.records.of(key).doubtful.is_empty())
                .cloned()
                .collect()
        };
        for key in &former {
            catalog.set_refusal(store, key, None);
        }
    }

    /// Returns the cause if a question went unanswered.
    async fn ask_about(&self, locks: &BTreeMap<KeyName, Lock>) -> Option<TenantError> {
        let is_sweep = std::mem::take(&mut *self.tenant.needs_sweep.lock());
        let timing = self.tenant.shared.timing;
        let is_new_link = self
            .tenant
            .link()
            .is_ok_and(|link| link.standing.lock().is_none());

        // An answer from before a change says nothing of what holds now.
        let good_for = if is_sweep || is_new_link {
            Duration::ZERO
        } else {
            timing.round / 3
        };
        let ask = async |key: &KeyName| self.tenant.ask(key, &locks[key], good_for).await.err();

        let due = self.due(locks, is_sweep);
        let (first, others) = due.split_first()?;

        // The first goes alone, since after an outage the link lets only one call through.
        let first_silence = ask(first).await;
        let questions: Vec<_> = others.iter().map(|key| ask(key)).collect();
        let answers = stream::iter(questions).buffer_unordered(PARALLEL_QUESTIONS);
        let silences: Vec<_> = answers.collect().await;

        let silence = first_silence.or(silences.into_iter().flatten().next());
        if is_sweep && silence.is_some() {
            *self.tenant.needs_sweep.lock() = true;
        }
        silence
    }

    /// The keys to ask about, the longest unasked first, so that a store that throttles starves none.
    fn due<'k>(&self, locks: &'k BTreeMap<KeyName, Lock>, is_sweep: bool) -> Vec<&'k KeyName> {
        let shared = &self.tenant.shared;
        let mut keys: Vec<_> = locks
            .keys()
            .map(|key| (key, self.tenant.consent(key)))
            .collect();
        keys.sort_by_cached_key(|(_, consent)| consent.asked_at());

        let view = shared.catalog.view();
        let due = keys
            .into_iter()
            .enumerate()
            .filter(|(place, (key, consent))| {
                let is_hearsay =
                    consent.asked_at().is_none() && view.refusal(&self.tenant.name, key).is_some();
                is_sweep
                    || *place == 0
                    || is_hearsay
                    || consent.is_wanted_within(shared.timing.in_use())
            });
        due.map(|(_, (key, _))| key).collect()
    }

    /// The standing of the key that the spec names, apart from refusals of single keys.
    async fn examine(&mut self, link: &Link, locks: &BTreeMap<KeyName, Lock>) -> Health {
        let context = self.tenant.probe_context(link);
        let settings = serde_json::to_value(&link.key).ok();
        let is_asked_anyway = locks
            .values()
            .all(|lock| Some(&lock.tenant_key) == settings.as_ref())
            && !locks.is_empty();

        let is_new = link.standing.lock().is_none();
        let trial = self.tenant.shared.timing.trial();
        let is_trial_due = is_new
            || link.outage().is_some()
            || self.tried_at.is_none_or(|at| at.elapsed() >= trial);

        let examined = async {
            // Locks that are under the key already were checked when they were made.
            if is_asked_anyway {
                return Ok(false);
            }
            if self.tenant.names_root_key(link, &context).await? {
                return Ok(true);
            }
            if is_trial_due {
                self.tried_at = None;
                link.wrap(&context, &SecretKey::random()).await?;
                self.tried_at = Some(Instant::now());
            }
            Ok(false)
        };

        match (examined.await, link.outage()) {
            (Ok(true), _) => Health::not_ready(NAMES_ROOT_KEY, root_key_message(&self.tenant.name)),
            (Err(TenantError::Refused(message)), _) => Health::not_ready(REFUSED, message),
            (Err(cause), _) | (_, Some((_, cause))) => {
                Health::not_ready(UNAVAILABLE, cause.message())
            }
            (Ok(false), None) => {
                Health::ready(ANSWERING, format!("{} answers", link.key.address()))
            }
        }
    }

    fn publish(&self, link: &Link, health: Health) {
        let store = self.tenant.name.as_str();
        let before = link.standing.lock().replace(health.clone());
        if before.is_some_and(|before| before.reason == health.reason) {
            return;
        }

        if !health.ready {
            tracing::warn!(store, cause = health.message, "a key store is not ready");
        }
        self.tenant.shared.catalog.touch_key_store(store);
    }
}

/// Shortens an interval by up to a fifth, so that many stores' rounds drift apart.
fn spread(interval: Duration) -> Duration {
    let [chance] = random_array();
    interval - interval / 5 * u32::from(chance) / 255
}
