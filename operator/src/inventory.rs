//! Metrics about keys and roots. They are read from the catalog at each scrape, so that a deleted
//! key leaves no series behind.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;
use keyfold_runtime::metrics::register;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounter, IntGaugeVec, Opts, Registry};

use crate::catalog::Catalog;
use crate::mirror::Mirror;
use crate::roots::Roots;
use crate::survival::Safeguards;

/// The Prometheus collector of the metrics about keys and roots.
#[derive(Clone)]
pub struct Inventory {
    pub catalog: Arc<Catalog>,
    pub roots: Arc<dyn Roots>,
    pub mirror: Option<Arc<Mirror>>,
    pub safeguards: Safeguards,
}

impl Collector for Inventory {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let registry = Registry::new();
        let gauge = |name, help, labels: &[&str]| {
            register(&registry, IntGaugeVec::new(Opts::new(name, help), labels))
        };
        let rotated = gauge(
            "kms_key_rotation_last_timestamp",
            "When the key's newest version was made.",
            &["key_alias"],
        );
        let period = gauge(
            "keyfold_key_rotation_period_seconds",
            "The period of the key's RotationPolicy.",
            &["key_alias"],
        );
        let root_made = gauge(
            "keyfold_root_created_timestamp_seconds",
            "When the current root was first used.",
            &["environment", "partition"],
        );
        let remaining = gauge(
            "keyfold_root_rewrap_remaining_records",
            "Records that still need an old root.",
            &["environment"],
        );
        let survived = gauge(
            "keyfold_loss_survived",
            "1 if the keys would come back from this loss. The recovery key leaves out those of origin HSM, and tenant-held ones.",
            &["loss"],
        );
        let unrecoverable = gauge(
            "keyfold_versions_without_recovery",
            "Key versions that have no copy for the recovery key.",
            &[],
        );
        let view_age = gauge(
            "keyfold_operator_view_age_seconds",
            "For how long a change on the API server may have gone unseen.",
            &[],
        );
        let newer = gauge(
            "keyfold_records_of_newer_release",
            "Records that only a newer release can read.",
            &[],
        );
        let root_uses = register(
            &registry,
            IntCounter::new(
                "keyfold_root_uses_total",
                "Wraps and unwraps with a root key.",
            ),
        );

        let view = self.catalog.view();
        let now = Timestamp::now();

        let mut environments = BTreeSet::new();
        for key in view.keys_after(None) {
            let Some(newest) = key.records.history.newest() else {
                continue;
            };

            let name = [key.name.to_string()];
            rotated
                .with_label_values(&name)
                .set(newest.created_at.as_second());
            if let Some(schedule) = key.schedule(now) {
                period
                    .with_label_values(&name)
                    .set(schedule.period.as_secs());
            }
            environments.insert(key.environment());
        }

        for environment in environments {
            for partition in self.roots.partitions(environment) {
                // A root was first used when the oldest domain key under it was made.
                let current = view.records.newest_root(environment, partition);
                let first_use = view
                    .records
                    .under_roots(|root| Some(root) == current)
                    .filter_map(|record| Some(record.header.as_ref()?.domain.created_at))
                    .min();
                if let Some(time) = first_use {
                    root_made
                        .with_label_values(&[environment, partition])
                        .set(time.as_second());
                }
            }
        }

        for rotation in view.root_rotations() {
            if let (Ok(spec), Some(records)) = (&rotation.spec, rotation.status.remaining_records) {
                remaining
                    .with_label_values(&[spec.environment()])
                    .set(records);
            }
        }

        let unmirrored = self
            .mirror
            .as_ref()
            .and_then(|mirror| mirror.unmirrored_records(&view));
        let survival = self
            .safeguards
            .judge_with_mirror(&view, self.roots.as_ref(), unmirrored);
        for loss in &survival.losses {
            survived
                .with_label_values(&[loss.name])
                .set(loss.survived.into());
        }
        unrecoverable
            .with_label_values::<&str>(&[])
            .set(survival.versions_without_recovery as i64);

        view_age
            .with_label_values::<&str>(&[])
            .set(self.catalog.age().as_secs() as i64);
        newer
            .with_label_values::<&str>(&[])
            .set(view.records.of_newer_release().count() as i64);

        root_uses.inc_by(self.roots.use_count());
        registry.gather()
    }
}
