//! The controllers. Each write is safe to repeat and to race, so leader election only saves work.

mod grant;
mod key;
mod key_status;
mod policy;
mod queue;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

pub(crate) use self::queue::run;
use crate::catalog::Catalog;
use crate::clock::Clock;
use crate::config::ArnConfig;
use crate::resources::{Health, Kind, ObjectName, Resource, Spec, ready_condition};
use crate::store::{Event, Store, StoreError};
use crate::vault::Vault;

pub struct Reconciler {
    pub catalog: Arc<Catalog>,
    pub store: Arc<dyn Store>,
    pub vault: Arc<dyn Vault>,
    pub clock: Arc<dyn Clock>,
    pub arn: ArnConfig,
}

/// When to look again even if nothing changes. An error is retried with backoff.
pub type Reconciled = Result<Option<Duration>, StoreError>;

impl Reconciler {
    pub async fn reconcile(&self, object: &ObjectName) -> Reconciled {
        match object.kind {
            Kind::KmsKey => self.reconcile_key(object).await,
            Kind::KeyGrant => self.reconcile_grant(object).await,
            Kind::RotationPolicy => self.reconcile_policy(object).await,
        }
    }

    /// Ends every reconcile: writes the status if it differs, and raises an Event when the news is bad or is over.
    async fn settle<S: Spec>(
        &self,
        resource: &Resource<S>,
        previous: &[Condition],
        health: Health,
        status: impl FnOnce(Vec<Condition>) -> S::Status,
    ) -> Result<(), StoreError> {
        let condition = health.to_condition(previous, resource.meta.generation, self.clock.now());
        // Compared as JSON, where times are whole seconds.
        let json = |status: &S::Status| serde_json::to_value(status).expect("a status has only string keys");
        let status = json(&status(vec![condition]));
        if status == json(&resource.status) {
            return Ok(());
        }
        self.store.write_status(&resource.meta, status).await?;
        let is_news = match ready_condition(previous) {
            Some(before) => before.reason != health.reason,
            None => !health.ready,
        };
        if is_news {
            let event = Event { warning: !health.ready, reason: health.reason, message: health.message };
            self.store.publish(&resource.meta, event).await;
        }
        Ok(())
    }
}
