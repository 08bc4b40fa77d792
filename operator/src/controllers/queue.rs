//! The work queue: one reconcile at a time for each object, several objects at once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use jiff::SignedDuration;
use tokio_util::time::{DelayQueue, delay_queue};

use super::{Reconciled, Reconciler};
use crate::metrics::Metrics;
use crate::resources::{Kind, ObjectName};
use crate::store::StoreError;

const PARALLEL_RECONCILES: usize = 128;
/// The timers cannot count further than about two years.
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 86_400);
/// Timers do not follow the wall clock when it is corrected, so the two are compared this often.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const TOLERATED_DRIFT: SignedDuration = SignedDuration::from_secs(10);
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(Duration::from_secs(30))
    .without_max_times();

#[derive(Default)]
struct Queue {
    /// The objects that can start, first come first served.
    order: VecDeque<ObjectName>,
    /// The objects that need a reconcile. One that is running joins `order` when it finishes.
    wanted: HashSet<ObjectName>,
    running: HashSet<ObjectName>,
    timers: DelayQueue<ObjectName>,
    timer_keys: HashMap<ObjectName, delay_queue::Key>,
    backoffs: HashMap<ObjectName, ExponentialBackoff>,
}

/// Reconciles everything, then each change, until it is dropped.
pub async fn run(reconciler: Arc<Reconciler>, metrics: Metrics) {
    let mut changes = reconciler.catalog.subscribe();
    let mut queue = Queue::default();

    // The subscription comes first, so that no change falls between it and this listing.
    for object in reconciler.catalog.view().objects() {
        queue.want(object.clone());
    }
    // Records without a `KmsKey` are reconciled too, since imported material in them still expires.
    for key in reconciler.catalog.view().records.keys() {
        queue.want(ObjectName::new(Kind::KmsKey, &key.namespace, &key.name));
    }

    // This stays the same for as long as the two clocks agree.
    let origin = || reconciler.clock.now() - reconciler.clock.monotonic();
    let mut timers_origin = origin();
    let mut clock_checks = tokio::time::interval(CLOCK_CHECK_INTERVAL);

    let mut running = FuturesUnordered::new();
    loop {
        while running.len() < PARALLEL_RECONCILES
            && let Some(object) = queue.start_next()
        {
            let reconciler = &reconciler;
            running.push(async move { (reconciler.reconcile(&object).await, object) });
        }

        tokio::select! {
            Some(object) = changes.recv() => queue.want(object),
            _ = clock_checks.tick() => if origin().duration_since(timers_origin).abs() > TOLERATED_DRIFT {
                timers_origin = origin();
                for object in Vec::from_iter(queue.timer_keys.keys().cloned()) {
                    queue.want(object);
                }
            },
            Some(due) = queue.timers.next() => {
                queue.timer_keys.remove(due.get_ref());
                queue.want(due.into_inner());
            }
            Some((result, object)) = running.next() => {
                let outcome = if result.is_ok() { "ok" } else { "retry" };
                metrics.reconciles.with_label_values(&[&object.kind.to_string(), outcome]).inc();
                queue.finish(object, result);
            }
        }
    }
}

impl Queue {
    fn want(&mut self, object: ObjectName) {
        if self.wanted.insert(object.clone()) && !self.running.contains(&object) {
            self.order.push_back(object);
        }
    }

    fn start_next(&mut self) -> Option<ObjectName> {
        let object = self.order.pop_front()?;
        self.wanted.remove(&object);
        self.running.insert(object.clone());

        if let Some(timer) = self.timer_keys.remove(&object) {
            self.timers.remove(&timer);
        }
        Some(object)
    }

    fn finish(&mut self, object: ObjectName, result: Reconciled) {
        self.running.remove(&object);

        let wait = match result {
            Ok(wait) => {
                self.backoffs.remove(&object);
                wait
            }
            Err(error) => {
                // A conflict only means that the object changed since it was read.
                if error != StoreError::Conflict {
                    tracing::warn!(%object, %error, "cannot reconcile; trying again");
                }
                self.backoffs
                    .entry(object.clone())
                    .or_insert_with(|| BACKOFF.build())
                    .next()
            }
        };

        if self.wanted.contains(&object) {
            self.order.push_back(object);
        } else if let Some(wait) = wait {
            let timer = self.timers.insert(object.clone(), wait.min(LONGEST_WAIT));
            self.timer_keys.insert(object, timer);
        }
    }
}
