//! Taking a backup from a cluster and restoring one to it, with the user's own kubeconfig and rights.

use std::collections::BTreeMap;
use std::fmt::Debug;

use anyhow::Context;
use k8s_openapi::api::core::v1::{Namespace, Secret};
use keyfold_core::roots::DEFAULT_ENVIRONMENT;
use kube::api::{DynamicObject, ListParams, ObjectMeta, PostParams, TypeMeta};
use kube::{Api, Client, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::merge::free_name;
use super::{Backup, merge};
use crate::cluster::store::{call, list_pages, record_selector};
use crate::cluster::{connect, soft_token};
use crate::records::StoredRecord;
use crate::resources::{API_VERSION, ENVIRONMENT_LABEL, Kind};
use crate::store::StoreError;

pub struct ClusterKeys {
    client: Client,
    key_namespace: String,
    secrets: Api<Secret>,
}

impl ClusterKeys {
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
        let secrets = list_all(&self.secrets, ListParams::default().fields(&record_selector())).await;
        Ok(secrets
            .with_context(|| format!("cannot list the records in {}", self.key_namespace))?
            .into_iter()
            .map(StoredRecord::from_secret)
            .collect())
    }

    pub async fn softhsm_pin(&self) -> anyhow::Result<keyfold_core::SecretBytes> {
        soft_token::read_pin(&self.secrets).await?.context("the SoftHSM2 token's PIN is missing")
    }

    /// Records are read last, so that no resource in the backup is newer than they are.
    pub async fn back_up(&self) -> anyhow::Result<Backup> {
        let mut resources = Vec::new();
        for kind in Kind::NAMESPACED {
            let objects = list_all(
                &Api::<DynamicObject>::all_with(self.client.clone(), &kind.api_resource()),
                ListParams::default(),
            )
            .await;
            let types = Some(TypeMeta { api_version: API_VERSION.to_owned(), kind: kind.to_string() });
            let typed = |object| DynamicObject { types: types.clone(), ..object };
            resources.extend(objects.with_context(|| format!("cannot list each {kind}"))?.into_iter().map(typed));
        }
        let labelled =
            list_all(&Api::<Namespace>::all(self.client.clone()), ListParams::default().labels(ENVIRONMENT_LABEL))
                .await?;
        let environments =
            labelled.iter().map(|namespace| (namespace.name_any(), namespace.labels()[ENVIRONMENT_LABEL].clone()));
        Ok(Backup::new(environments.collect(), self.records().await?, resources))
    }

    /// Records go first, so that each `KmsKey` adopts its versions and makes none. `report` is told each result, and
    /// the number of failures is returned.
    pub async fn restore(
        &self,
        mut backup: Backup,
        rebuild_keys: bool,
        mut report: impl FnMut(String),
    ) -> anyhow::Result<usize> {
        self.ensure_namespace(&self.key_namespace, None).await?;
        let present = self.records().await?;
        let merge = merge(backup.records(), &present);
        let mut failed = 0;
        for record in &merge.additions {
            let renamed = StoredRecord { name: free_name(record), ..record.clone() };
            let stored = create(&self.secrets, &record.to_secret()).await?
                || create(&self.secrets, &renamed.to_secret()).await?;
            if !stored {
                failed += 1;
                report(format!("cannot restore {0}: Secrets {0} and {1} are in the way", record.name, renamed.name));
            }
        }
        report(format!("records: {} restored, {} already there", merge.additions.len() - failed, merge.already_there));
        merge.notes.into_iter().for_each(&mut report);

        if rebuild_keys {
            backup.rebuild_keys(&[present, merge.additions].concat());
        }
        let (mut made, mut kept) = (0, 0);
        let mut namespaces = BTreeMap::new();
        for (name, object) in backup.resources() {
            if !namespaces.contains_key(&name.namespace) {
                namespaces.insert(
                    name.namespace.clone(),
                    self.ensure_namespace(&name.namespace, backup.environments.get(&name.namespace)).await,
                );
            }
            let api =
                Api::<DynamicObject>::namespaced_with(self.client.clone(), &name.namespace, &name.kind.api_resource());
            match async {
                namespaces[&name.namespace].clone()?;
                create(&api, object).await
            }
            .await
            {
                Ok(true) => made += 1,
                Ok(false) => kept += 1,
                Err(error) => {
                    failed += 1;
                    report(format!("cannot restore {name}: {error}"));
                }
            }
        }
        report(format!("resources: {made} restored, {kept} already there"));
        Ok(failed)
    }

    async fn ensure_namespace(&self, name: &str, environment: Option<&String>) -> Result<(), StoreError> {
        let api = Api::<Namespace>::all(self.client.clone());
        if call(api.get_opt(name)).await?.is_none() {
            let label = environment.filter(|environment| *environment != DEFAULT_ENVIRONMENT);
            let labels = label.map(|environment| [(ENVIRONMENT_LABEL.to_owned(), environment.clone())].into());
            let metadata = ObjectMeta { name: Some(name.to_owned()), labels, ..ObjectMeta::default() };
            create(&api, &Namespace { metadata, ..Namespace::default() }).await?;
        }
        Ok(())
    }
}

/// False if the name is taken.
async fn create<K: Clone + Debug + Serialize + DeserializeOwned>(api: &Api<K>, object: &K) -> Result<bool, StoreError> {
    match call(api.create(&PostParams::default(), object)).await {
        Err(StoreError::Conflict) => Ok(false),
        created => created.map(|_| true),
    }
}

async fn list_all<K: Clone + Debug + DeserializeOwned>(api: &Api<K>, filter: ListParams) -> Result<Vec<K>, StoreError> {
    let mut objects = Vec::new();
    list_pages(api, filter, |object| objects.push(object)).await?;
    Ok(objects)
}
