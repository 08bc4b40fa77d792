//! The store on the API server.

use std::time::Duration;

use async_trait::async_trait;
use k8s_openapi::api::core::v1::{ObjectReference, Secret};
use keyfold_core::KeyName;
use kube::api::{DynamicObject, ListParams, PostParams};
use kube::runtime::events::{self, EventType, Recorder, Reporter};
use kube::{Api, Client};
use serde_json::{Value, json};

use crate::records::{KEY_LABEL, SECRET_TYPE, StoredRecord, key_digest};
use crate::resources::{API_VERSION, Meta, ObjectName};
use crate::store::{Event, Store, StoreError};

const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_EVENT_BYTES: usize = 1024;

pub struct ClusterStore {
    client: Client,
    pub(super) secrets: Api<Secret>,
    reporter: Reporter,
}

impl ClusterStore {
    pub fn new(client: Client, key_namespace: &str, identity: &str) -> Self {
        let reporter = Reporter { controller: "keyfold.dev/operator".to_owned(), instance: Some(identity.to_owned()) };
        Self { secrets: Api::namespaced(client.clone(), key_namespace), client, reporter }
    }

    fn api(&self, object: &ObjectName) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &object.namespace, &object.kind.api_resource())
    }
}

/// A Secret's type cannot be edited, so a record cannot drop out of sight as it could by losing a label.
pub(super) fn record_selector() -> String {
    format!("type={SECRET_TYPE}")
}

pub(super) async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, StoreError> {
    match tokio::time::timeout(CALL_TIMEOUT, request).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(kube::Error::Api(status))) if status.code == 409 => Err(StoreError::Conflict),
        Ok(Err(kube::Error::Api(status))) => Err(StoreError::Failed(status.message)),
        Ok(Err(error)) => {
            Err(StoreError::Failed(format!("cannot reach the API server: {:#}", anyhow::Error::new(error))))
        }
        Err(_) => Err(StoreError::Failed(format!("the API server gave no answer in {CALL_TIMEOUT:?}"))),
    }
}

#[async_trait]
impl Store for ClusterStore {
    async fn record_names(&self, key: &KeyName) -> Result<Vec<String>, StoreError> {
        let filter =
            ListParams::default().fields(&record_selector()).labels(&format!("{KEY_LABEL}={}", key_digest(key)));
        let secrets = call(self.secrets.list_metadata(&filter)).await?;
        Ok(secrets.into_iter().filter_map(|secret| secret.metadata.name).collect())
    }

    async fn create_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        call(self.secrets.create(&PostParams::default(), &record.to_secret())).await.map(drop)
    }

    async fn write_status(&self, meta: &Meta, status: Value) -> Result<(), StoreError> {
        let mut object =
            DynamicObject::new(&meta.object.name, &meta.object.kind.api_resource()).data(json!({"status": status}));
        object.metadata.uid = Some(meta.uid.clone());
        object.metadata.resource_version = Some(meta.resource_version.clone());
        let api = self.api(&meta.object);
        call(async {
            match api.replace_status(&meta.object.name, &PostParams::default(), &object).await {
                Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
                replaced => replaced.map(drop),
            }
        })
        .await
    }

    async fn publish(&self, meta: &Meta, event: Event) {
        event.log(&meta.object);
        let regarding = ObjectReference {
            api_version: Some(API_VERSION.to_owned()),
            kind: Some(meta.object.kind.to_string()),
            namespace: Some(meta.object.namespace.clone()),
            name: Some(meta.object.name.clone()),
            uid: Some(meta.uid.clone()),
            ..ObjectReference::default()
        };
        let event = events::Event {
            type_: if event.warning { EventType::Warning } else { EventType::Normal },
            reason: event.reason.to_owned(),
            note: Some(event.message[..event.message.floor_char_boundary(MAX_EVENT_BYTES)].to_owned()),
            action: "Reconcile".to_owned(),
            secondary: None,
        };
        // A shared recorder would fold two rotations into one Event that names only the first.
        let recorder = Recorder::new(self.client.clone(), self.reporter.clone());
        if let Err(error) = call(recorder.publish(&event, &regarding)).await {
            tracing::debug!(%error, "cannot publish an Event");
        }
    }
}
