//! Reading a cluster's records and resources, with the user's own kubeconfig and rights.

use std::fmt::Debug;

use anyhow::Context;
use k8s_openapi::api::core::v1::{Namespace, Secret};
use keyfold_core::SecretBytes;
use kube::api::{DynamicObject, ListParams, TypeMeta};
use kube::{Api, Client, ResourceExt};
use serde::de::DeserializeOwned;

use super::Backup;
use crate::cluster::api::list_pages;
use crate::cluster::store::record_selector;
use crate::cluster::{ClusterStore, connect, soft_token};
use crate::records::StoredRecord;
use crate::resources::{API_VERSION, ENVIRONMENT_LABEL, Kind};
use crate::store::StoreError;

/// A client for one cluster's records and resources, to back them up or to restore them.
pub struct ClusterKeys {
    pub(super) client: Client,
    pub(super) key_namespace: String,
    pub(super) secrets: Api<Secret>,
}

impl ClusterKeys {
    /// Connects with the user's kubeconfig. `key_namespace` is where the records' Secrets are.
    pub async fn connect(key_namespace: &str) -> anyhow::Result<Self> {
        Ok(Self::new(connect().await?, key_namespace))
    }

    pub fn new(client: Client, key_namespace: &str) -> Self {
        Self {
            secrets: Api::namespaced(client.clone(), key_namespace),
            client,
            key_namespace: key_namespace.to_owned(),
        }
    }

    pub async fn records(&self) -> anyhow::Result<Vec<StoredRecord>> {
        let filter = ListParams::default().fields(&record_selector());
        let secrets = list_all(&self.secrets, filter)
            .await
            .with_context(|| format!("cannot list the records in {}", self.key_namespace))?;

        Ok(secrets.into_iter().map(StoredRecord::from_secret).collect())
    }

    /// The cluster's records as a store, for a command that has to make a root there.
    pub fn store(&self) -> ClusterStore {
        ClusterStore::new(self.client.clone(), &self.key_namespace, "keyfold")
    }

    /// The PIN of Keyfold's own SoftHSM2 token.
    pub async fn softhsm_pin(&self) -> anyhow::Result<SecretBytes> {
        soft_token::read_pin(&self.secrets)
            .await?
            .context("the SoftHSM2 token's PIN is missing")
    }

    /// Takes a backup of the cluster.
    pub async fn back_up(&self) -> anyhow::Result<Backup> {
        let resources = self
            .resources()
            .await?
            .into_iter()
            .map(|(_, object)| object)
            .collect();

        let namespaces = Api::<Namespace>::all(self.client.clone());
        let filter = ListParams::default().labels(ENVIRONMENT_LABEL);
        let labelled = list_all(&namespaces, filter).await?;
        let environments = labelled
            .iter()
            .map(|namespace| {
                let environment = namespace.labels()[ENVIRONMENT_LABEL].clone();
                (namespace.name_any(), environment)
            })
            .collect();

        // Records are read last, so that no resource in the backup is newer than they are.
        let records = self.records().await?;
        Ok(Backup::new(environments, records, resources))
    }

    /// Every `KmsKey`, `KeyGrant`, `RotationPolicy` and `KeyStore`.
    pub(super) async fn resources(&self) -> anyhow::Result<Vec<(Kind, DynamicObject)>> {
        let mut resources: Vec<(Kind, DynamicObject)> = Vec::new();
        for kind in Kind::BACKED_UP {
            let api = Api::<DynamicObject>::all_with(self.client.clone(), &kind.api_resource());

            // An install or a role from before there were stores still serves, until a key names one.
            let names_a_store =
                |(_, object): &(Kind, DynamicObject)| !object.data["spec"]["keyStore"].is_null();
            if kind == Kind::KeyStore
                && !resources.iter().any(names_a_store)
                && is_out_of_reach(&api).await
            {
                continue;
            }

            let objects = list_all(&api, ListParams::default())
                .await
                .with_context(|| format!("cannot list each {kind}"))?;

            // A backup tells its resources apart by their `kind`, so each must have one.
            let types = Some(TypeMeta {
                api_version: API_VERSION.to_owned(),
                kind: kind.to_string(),
            });
            for mut object in objects {
                object.types.clone_from(&types);
                resources.push((kind, object));
            }
        }

        Ok(resources)
    }
}

const PROBE_TIME: std::time::Duration = std::time::Duration::from_secs(10);

/// Whether the cluster lacks the kind, or the caller may not list it.
async fn is_out_of_reach(api: &Api<DynamicObject>) -> bool {
    let one = ListParams::default().limit(1);
    let listed = tokio::time::timeout(PROBE_TIME, api.list(&one)).await;
    matches!(listed, Ok(Err(kube::Error::Api(status))) if matches!(status.code, 403 | 404))
}

async fn list_all<K: Clone + Debug + DeserializeOwned>(
    api: &Api<K>,
    filter: ListParams,
) -> Result<Vec<K>, StoreError> {
    let mut objects = Vec::new();
    list_pages(api, filter, |object| objects.push(object)).await?;
    Ok(objects)
}
