//! Restoring a backup to a cluster, with the user's own kubeconfig and rights. Nothing is ever
//! overwritten.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use k8s_openapi::api::core::v1::Namespace;
use keyfold_core::KeyName;
use keyfold_core::roots::DEFAULT_ENVIRONMENT;
use kube::Api;
use kube::api::{DynamicObject, ObjectMeta, PostParams};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Backup, ClusterKeys, describe_grant, merge_by_verdict};
use crate::cluster::api::call;
use crate::cluster::ownership;
use crate::records::StoredRecord;
use crate::resources::{
    ENVIRONMENT_LABEL, Kind, KmsKeySpec, ObjectName, Resource, ready_condition,
};
use crate::store::StoreError;

/// How much of a backup to restore.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Also make a `KmsKey` for each key that has records and none.
    pub rebuild_keys: bool,
    /// Also put back the grants that existing keys no longer have.
    pub grants: bool,
    /// Restore the sealed records, and no resources.
    pub records_only: bool,
    /// Report what would be done, and change nothing.
    pub dry_run: bool,
}

impl ClusterKeys {
    /// As [`Self::restore_with`], with the default for every other option.
    pub async fn restore(
        &self,
        backup: Backup,
        rebuild_keys: bool,
        report: impl FnMut(String),
    ) -> anyhow::Result<usize> {
        let options = RestoreOptions {
            rebuild_keys,
            ..RestoreOptions::default()
        };
        self.restore_with(backup, options, report).await
    }

    /// Restores a backup, tells `report` each result, and returns the number of failures.
    pub async fn restore_with(
        &self,
        mut backup: Backup,
        options: RestoreOptions,
        report: impl FnMut(String),
    ) -> anyhow::Result<usize> {
        let mut restore = Restore {
            cluster: self,
            options,
            report,
            done: 0,
            skipped: 0,
            failures: backup.unreadable_records().len()
                + backup.mirror().map_or(0, |mirror| mirror.refused.len()),
        };

        let records = self.records().await?;
        backup.check_same_install(&records)?;
        backup.check_none_is_newer(&records)?;
        let resources = match self.resources().await {
            // Records can be restored before the chart, and so before its CRDs.
            Err(_) if options.records_only => Vec::new(),
            resources => resources?,
        };

        // Records go first, so that each `KmsKey` adopts its versions and makes none.
        let added = restore.add_records(&backup, &records, &resources).await?;
        if options.records_only {
            return Ok(restore.finish());
        }

        let known_keys = records
            .iter()
            .filter_map(|record| record.filed_key.clone())
            .collect();
        if options.rebuild_keys {
            backup.rebuild_keys(&[records, added].concat());
        }

        let present = resources
            .iter()
            .map(|(kind, object)| ObjectName::of(*kind, object))
            .collect();
        restore.add_resources(backup, &present, &known_keys).await;
        Ok(restore.finish())
    }

    /// Creates a namespace with its environment's label. One that exists is left as it is.
    async fn ensure_namespace(
        &self,
        name: &str,
        environment: Option<&String>,
    ) -> Result<(), StoreError> {
        let api = Api::<Namespace>::all(self.client.clone());
        if call(api.get_opt(name)).await?.is_some() {
            return Ok(());
        }

        let labels = environment
            .filter(|environment| *environment != DEFAULT_ENVIRONMENT)
            .map(|environment| [(ENVIRONMENT_LABEL.to_owned(), environment.clone())].into());
        let metadata = ObjectMeta {
            name: Some(name.to_owned()),
            labels,
            ..ObjectMeta::default()
        };
        let namespace = Namespace {
            metadata,
            ..Namespace::default()
        };

        create(&api, &namespace).await?;
        Ok(())
    }
}

/// One run of a restore.
struct Restore<'a, R> {
    cluster: &'a ClusterKeys,
    options: RestoreOptions,
    report: R,
    done: usize,
    /// What was already there, or was left out on purpose.
    skipped: usize,
    failures: usize,
}

impl<R: FnMut(String)> Restore<'_, R> {
    /// Stores the backup's records that the cluster lacks, and returns them.
    async fn add_records(
        &mut self,
        backup: &Backup,
        present: &[StoredRecord],
        resources: &[(Kind, DynamicObject)],
    ) -> anyhow::Result<Vec<StoredRecord>> {
        // A present record is taken to open unless some key's status complains of its root.
        let complaints = root_complaints(resources);
        let opens = |record: &StoredRecord| {
            let root = record
                .claimed_header()
                .map(|header| format!("root key {:?}", header.domain.root.label));
            root.is_some_and(|root| !complaints.iter().any(|complaint| complaint.contains(&root)))
        };
        let merge = merge_by_verdict(backup.records(), present, opens);

        if !self.options.dry_run {
            self.cluster
                .ensure_namespace(&self.cluster.key_namespace, None)
                .await?;
        }

        let mut restored = 0;
        for record in &merge.additions {
            if self.add_record(record).await? {
                restored += 1;
            }
        }

        self.done += restored;
        self.skipped += merge.already_there;
        self.say(format!(
            "records: {restored} {}, {} already there",
            self.verb(),
            merge.already_there
        ));
        for note in merge.notes {
            self.say(note);
        }

        Ok(merge.additions)
    }

    /// Stores one record, and returns whether it found a name.
    async fn add_record(&mut self, record: &StoredRecord) -> Result<bool, StoreError> {
        if self.options.dry_run {
            self.say(format!("would restore record {}", record.name));
            return Ok(true);
        }

        // A Secret of another type may have the name.
        let renamed = StoredRecord {
            name: record.free_name(),
            ..record.clone()
        };
        let secrets = &self.cluster.secrets;
        let stored = create(secrets, &record.to_secret()).await?
            || create(secrets, &renamed.to_secret()).await?;

        if !stored {
            self.fail(format!(
                "cannot restore {0}: Secrets {0} and {1} are in the way",
                record.name, renamed.name
            ));
        }
        Ok(stored)
    }

    /// Creates the backup's resources that are not `present`.
    ///
    /// `known_keys` are the keys that had records here before the restore. Each resource that gives
    /// access to one of them again is named in the report.
    async fn add_resources(
        &mut self,
        mut backup: Backup,
        present: &BTreeSet<ObjectName>,
        known_keys: &BTreeSet<KeyName>,
    ) {
        let left_out = if self.options.grants {
            Vec::new()
        } else {
            backup.leave_out_revoked_grants(present)
        };

        // Keys go last. A run that is cut short then leaves no key whose grants the next run would
        // take for revoked.
        let mut resources: Vec<_> = backup.resources().collect();
        resources.sort_by_key(|(name, _)| name.kind == Kind::KmsKey);

        let mut namespaces = BTreeMap::new();
        let mut restored = 0;
        let mut already_there = 0;
        for (name, object) in resources {
            let created = if present.contains(&name) {
                Ok(false)
            } else {
                self.add_resource(&name, object, &backup, &mut namespaces)
                    .await
            };

            match created {
                Ok(true) => {
                    restored += 1;
                    self.announce(&name, object, known_keys);
                }
                Ok(false) => already_there += 1,
                Err(error) => self.fail(format!("cannot restore {name}: {error}")),
            }
        }

        self.done += restored;
        self.skipped += already_there + left_out.len();
        self.say(format!(
            "resources: {restored} {}, {already_there} already there",
            self.verb()
        ));

        for grant in &left_out {
            self.say(format!("left out: {grant}"));
        }
        if !left_out.is_empty() {
            let count = left_out.len();
            self.say(format!(
                "grants: {count} left out, since their keys are here without them; --grants puts \
                 them back"
            ));
        }
    }

    /// Creates one resource, and its namespace if need be. Returns false if the name is taken.
    ///
    /// `namespaces` remembers how making each namespace went, so that each is tried only once.
    async fn add_resource(
        &self,
        name: &ObjectName,
        object: &DynamicObject,
        backup: &Backup,
        namespaces: &mut BTreeMap<String, Result<(), StoreError>>,
    ) -> Result<bool, StoreError> {
        if self.options.dry_run {
            return Ok(true);
        }

        let client = self.cluster.client.clone();
        if name.kind == Kind::KeyStore {
            let api = Api::<DynamicObject>::all_with(client, &name.kind.api_resource());
            return is_new(call(ownership::create(&api, object)).await);
        }

        if !namespaces.contains_key(&name.namespace) {
            let environment = backup.environments.get(&name.namespace);
            let made = self
                .cluster
                .ensure_namespace(&name.namespace, environment)
                .await;
            namespaces.insert(name.namespace.clone(), made);
        }
        namespaces[&name.namespace].clone()?;

        let api = Api::<DynamicObject>::namespaced_with(
            client,
            &name.namespace,
            &name.kind.api_resource(),
        );
        is_new(call(ownership::create(&api, object)).await)
    }

    /// Names a restored resource if it gives access to a known key, or says where the operator
    /// connects. A dry run names every one.
    fn announce(
        &mut self,
        name: &ObjectName,
        object: &DynamicObject,
        known_keys: &BTreeSet<KeyName>,
    ) {
        let (key, description) = match name.kind {
            Kind::KmsKey => (Some(name.name.as_str()), name.to_string()),
            Kind::KeyGrant => (object.data["spec"]["key"].as_str(), describe_grant(object)),
            Kind::RotationPolicy | Kind::RootRotation | Kind::KeyStore => (None, name.to_string()),
        };

        if self.options.dry_run {
            self.say(format!("would restore {description}"));
        } else if name.kind == Kind::KeyStore
            || key.is_some_and(|key| known_keys.contains(&KeyName::new(&name.namespace, key)))
        {
            self.say(format!("restored {description}"));
        }
    }

    /// Reports the counts, and returns the number of failures.
    fn finish(mut self) -> usize {
        let state = if self.options.dry_run {
            "to do"
        } else {
            "done"
        };
        self.say(format!(
            "{} {state}, {} skipped, {} failed",
            self.done, self.skipped, self.failures
        ));
        self.failures
    }

    fn verb(&self) -> &'static str {
        if self.options.dry_run {
            "to restore"
        } else {
            "restored"
        }
    }

    fn fail(&mut self, problem: String) {
        self.failures += 1;
        self.say(problem);
    }

    fn say(&mut self, line: String) {
        (self.report)(line);
    }
}

/// What the keys' statuses say about roots that the operator lacks. A restore has no HSM to ask.
fn root_complaints(resources: &[(Kind, DynamicObject)]) -> BTreeSet<String> {
    let keys = resources.iter().filter(|(kind, _)| *kind == Kind::KmsKey);
    let complaint = |(_, object): &(Kind, DynamicObject)| {
        let status = Resource::<KmsKeySpec>::decode(object).status;
        let ready = ready_condition(&status.conditions).filter(|ready| ready.status == "False")?;
        let start = ready.message.find("root key ")?;
        Some(ready.message[start..].to_owned())
    };

    keys.filter_map(complaint).collect()
}

/// Creates an object. Returns false if the name is taken.
async fn create<K: Clone + Debug + Serialize + DeserializeOwned>(
    api: &Api<K>,
    object: &K,
) -> Result<bool, StoreError> {
    is_new(call(api.create(&PostParams::default(), object)).await)
}

fn is_new<K>(created: Result<K, StoreError>) -> Result<bool, StoreError> {
    match created {
        Err(StoreError::Conflict) => Ok(false),
        created => created.map(|_| true),
    }
}
