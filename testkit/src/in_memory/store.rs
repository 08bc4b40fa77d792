//! A store with no disk and no server.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use keyfold_core::KeyName;
use keyfold_core::roots::DEFAULT_ENVIRONMENT;
use keyfold_operator::catalog::Catalog;
use keyfold_operator::records::StoredRecord;
use keyfold_operator::resources::{Kind, Meta, ObjectName};
use keyfold_operator::store::{Editor, Event, Store, StoreError};
use kube::api::DynamicObject;
use parking_lot::Mutex;
use serde_json::Value;

/// The catalog is the only copy of its records.
#[derive(Default)]
pub struct MemoryStore {
    pub catalog: Arc<Catalog>,
    pub objects: Mutex<HashMap<ObjectName, DynamicObject>>,
}

fn not_needed<T>() -> Result<T, StoreError> {
    Err(StoreError::Refused("this store only creates".to_owned()))
}

#[async_trait]
impl Store for MemoryStore {
    async fn record_names(&self, key: &KeyName) -> Result<Vec<String>, StoreError> {
        let records = self.catalog.view().records.of(key).clone();
        let all = records.copies.iter().chain(&records.doubtful);
        Ok(all.map(|record| record.stored.name.clone()).collect())
    }

    async fn object(&self, name: &ObjectName) -> Result<Option<DynamicObject>, StoreError> {
        Ok(self.objects.lock().get(name).cloned())
    }

    async fn environment(&self, _: &str) -> Result<String, StoreError> {
        Ok(DEFAULT_ENVIRONMENT.to_owned())
    }

    async fn create_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        if self.catalog.view().records.get(&record.name).is_some() {
            return Err(StoreError::Conflict);
        }
        self.catalog.put_record(record.clone());
        Ok(())
    }

    async fn replace_record(&self, _: &StoredRecord) -> Result<(), StoreError> {
        not_needed()
    }

    async fn delete_record(&self, _: &StoredRecord) -> Result<(), StoreError> {
        not_needed()
    }

    async fn write_status(&self, meta: &Meta, status: Value) -> Result<(), StoreError> {
        if let Some(object) = self.objects.lock().get_mut(&meta.object) {
            object.data["status"] = status;
            self.catalog.put_object(meta.object.kind, object);
        }
        Ok(())
    }

    async fn publish(&self, _: &Meta, _: Event) {}
}

#[async_trait]
impl Editor for MemoryStore {
    async fn create(&self, kind: Kind, object: &DynamicObject) -> Result<(), StoreError> {
        self.objects
            .lock()
            .insert(ObjectName::of(kind, object), object.clone());
        self.catalog.put_object(kind, object);
        Ok(())
    }

    async fn patch(&self, _: &ObjectName, _: Value) -> Result<i64, StoreError> {
        not_needed()
    }

    async fn delete(&self, _: &ObjectName) -> Result<(), StoreError> {
        not_needed()
    }
}
