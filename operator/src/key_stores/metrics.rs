//! The metrics of each store. They are worked out at each scrape, so a deleted store leaves none.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use keyfold_runtime::metrics::register;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry};

use super::{KeyStores, UNAVAILABLE};

const KEYS: &str = "keyfold_key_store_keys";
const KEYS_HELP: &str = "Keys whose versions need the KeyStore.";

#[derive(Clone)]
pub struct StoreMetrics {
    stores: Arc<KeyStores>,
    /// A registry tells its collectors apart by what they describe.
    identity: Desc,
}

impl Collector for StoreMetrics {
    fn desc(&self) -> Vec<&Desc> {
        vec![&self.identity]
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let registry = Registry::new();
        let gauge = |name: &str, help: &str| {
            register(
                &registry,
                IntGaugeVec::new(Opts::new(name, help), &["store"]),
            )
        };

        let up = gauge(
            "keyfold_key_store_up",
            "1 if the KeyStore exists and the tenant's service answers, be it with a refusal.",
        );
        let keys = gauge(KEYS, KEYS_HELP);
        let refused_keys = gauge(
            "keyfold_key_store_refused_keys",
            "Keys that the tenant refuses.",
        );
        let answered_at = gauge(
            "keyfold_key_store_last_answer_timestamp_seconds",
            "When the tenant's service last answered this replica.",
        );
        let calls = Opts::new(
            "keyfold_key_store_calls_total",
            "Uses of the tenant's key, by whether they were allowed, were refused or failed.",
        );
        let calls = register(&registry, IntCounterVec::new(calls, &["store", "result"]));

        let catalog = &self.stores.shared.catalog;
        for store in self.store_names() {
            let labels = [store.as_str()];
            let (held, refused) = {
                let view = catalog.view();
                (
                    view.records.keys_held_by(&store).len(),
                    view.refusals(&store).count(),
                )
            };
            keys.with_label_values(&labels).set(held as i64);
            refused_keys.with_label_values(&labels).set(refused as i64);

            let Some(tenant) = self.stores.tenant(&store) else {
                up.with_label_values(&labels).set(0);
                continue;
            };
            if let Some(standing) = self.stores.standing(&store) {
                let is_up = standing.reason != UNAVAILABLE;
                up.with_label_values(&labels).set(is_up.into());
            }
            if let Some(time) = *tenant.tally.answered_at.lock() {
                answered_at.with_label_values(&labels).set(time.as_second());
            }

            let tally = &tenant.tally;
            let outcomes = [
                ("allowed", &tally.allowed),
                ("refused", &tally.refused),
                ("failed", &tally.failed),
            ];
            for (outcome, count) in outcomes {
                calls
                    .with_label_values(&[&store, outcome])
                    .inc_by(count.load(Ordering::Relaxed));
            }
        }

        registry.gather()
    }
}

impl StoreMetrics {
    pub fn new(stores: Arc<KeyStores>) -> prometheus::Result<Self> {
        let labels = vec!["store".to_owned()];
        let identity = Desc::new(KEYS.into(), KEYS_HELP.into(), labels, Default::default())?;
        Ok(Self { stores, identity })
    }

    /// The stores that exist, and those that a `KmsKey` with versions is missing.
    fn store_names(&self) -> BTreeSet<String> {
        let view = self.stores.shared.catalog.view();
        let declared = view.key_stores().map(|store| &store.meta.object.name);
        let needed = view.records.needed_stores().filter(|store| {
            let keys = view.records.keys_held_by(store);
            keys.iter().any(|key| view.key(key).is_some())
        });

        declared.chain(needed).cloned().collect()
    }
}
