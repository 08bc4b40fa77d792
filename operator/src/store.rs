//! The writes, and the few live reads, that the operator makes. Everything else is read from the catalog.

use async_trait::async_trait;
use keyfold_core::KeyName;
use kube::api::DynamicObject;
use serde_json::Value;

use crate::records::StoredRecord;
use crate::resources::{Kind, Meta, ObjectName};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The object exists already, or has changed or gone since it was read.
    #[error("the object was changed by someone else")]
    Conflict,
    /// The object is not valid, or is not allowed.
    #[error("{0}")]
    Refused(String),
    /// The write may or may not have happened.
    #[error("{0}")]
    Failed(String),
}

pub struct Event {
    pub warning: bool,
    pub reason: &'static str,
    pub message: String,
}

impl Event {
    pub fn log(&self, object: &ObjectName) {
        if self.warning {
            tracing::warn!(reason = self.reason, detail = self.message, "{object}");
        } else {
            tracing::info!(reason = self.reason, detail = self.message, "{object}");
        }
    }
}

#[async_trait]
pub trait Store: Send + Sync {
    /// The names of the records filed under a key, read live.
    async fn record_names(&self, key: &KeyName) -> Result<Vec<String>, StoreError>;

    /// Read live.
    async fn object(&self, name: &ObjectName) -> Result<Option<DynamicObject>, StoreError>;

    /// A namespace's environment, read live.
    async fn environment(&self, namespace: &str) -> Result<String, StoreError>;

    /// Never overwrites.
    async fn create_record(&self, record: &StoredRecord) -> Result<(), StoreError>;

    /// Only if the record is still at its resource version.
    async fn replace_record(&self, record: &StoredRecord) -> Result<(), StoreError>;

    /// Only if the record is still at its resource version.
    async fn delete_record(&self, record: &StoredRecord) -> Result<(), StoreError>;

    /// Only if the object is still as `meta` saw it.
    async fn write_status(&self, meta: &Meta, status: Value) -> Result<(), StoreError>;

    /// Best effort.
    async fn publish(&self, meta: &Meta, event: Event);
}

/// Writes resources for the socket's management routes. The controllers never write a spec.
#[async_trait]
pub trait Editor: Send + Sync {
    async fn create(&self, kind: Kind, object: &DynamicObject) -> Result<(), StoreError>;

    /// A JSON merge patch, which may name a resource version to hold to. Returns the new generation.
    async fn patch(&self, name: &ObjectName, patch: Value) -> Result<i64, StoreError>;

    async fn delete(&self, name: &ObjectName) -> Result<(), StoreError>;
}
