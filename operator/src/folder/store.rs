//! The store in a folder: one file for each record, and one for what is remembered of each `KmsKey`.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::Context;
use async_trait::async_trait;
use keyfold_core::record::SealedRecord;
use keyfold_core::{KeyId, KeyName};
use kube::api::DynamicObject;
use parking_lot::Mutex;
use serde_json::Value;

use super::files::{self, Stamp};
use crate::catalog::Catalog;
use crate::records::{StoredRecord, key_digest};
use crate::resources::{Kind, Meta, ObjectName};
use crate::store::{Event, Store, StoreError};

pub struct FolderStore {
    records_folder: PathBuf,
    keys_folder: PathBuf,
    catalog: Arc<Catalog>,
    objects: Mutex<Objects>,
    record_files: Mutex<HashMap<String, (Stamp, Option<KeyName>)>>,
}

#[derive(Default)]
struct Objects {
    live: BTreeMap<ObjectName, DynamicObject>,
    revision: u64,
}

impl FolderStore {
    pub fn open(data: &Path, catalog: Arc<Catalog>) -> anyhow::Result<Self> {
        let store = Self {
            records_folder: data.join("records"),
            keys_folder: data.join("keys"),
            catalog,
            objects: Mutex::default(),
            record_files: Mutex::default(),
        };
        [&store.records_folder, &store.keys_folder].into_iter().try_for_each(fs::create_dir_all)?;
        store.scan_records().with_context(|| format!("cannot read {}", store.records_folder.display()))?;
        Ok(store)
    }

    /// Makes `wanted` the set of objects, as applying with pruning would.
    pub fn apply(&self, wanted: BTreeMap<ObjectName, DynamicObject>) {
        let mut objects = self.objects.lock();
        for (name, _) in objects.live.extract_if(.., |name, _| !wanted.contains_key(name)) {
            tracing::info!("{name} is removed");
            self.catalog.remove_object(&name);
        }
        for (name, mut object) in wanted {
            let live = objects.live.get(&name);
            let is_same = |live: &DynamicObject| {
                live.data["spec"] == object.data["spec"]
                    && (&live.metadata.labels, &live.metadata.annotations)
                        == (&object.metadata.labels, &object.metadata.annotations)
            };
            if live.is_some_and(is_same) {
                continue;
            }
            let earlier = live.cloned().or_else(|| self.remembered(&name));
            object.metadata.uid = earlier
                .as_ref()
                .and_then(|earlier| earlier.metadata.uid.clone())
                .or_else(|| Some(KeyId::random().to_string()));
            object.metadata.generation =
                Some(1 + earlier.as_ref().and_then(|earlier| earlier.metadata.generation).unwrap_or(0));
            object.data["status"] = earlier.map(|mut earlier| earlier.data["status"].take()).unwrap_or_default();
            self.put(&mut objects, name, object);
        }
    }

    /// Picks up records that were put in, changed or taken out by hand.
    pub fn scan_records(&self) -> io::Result<()> {
        let mut known = self.record_files.lock();
        let mut present = HashMap::new();
        for entry in fs::read_dir(&self.records_folder)? {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json"));
            let (Some(name), Ok(stamp)) = (name, Stamp::of(&path)) else { continue };
            let filed_key = match known.get(name) {
                Some((seen, filed_key)) if *seen == stamp => filed_key.clone(),
                _ => self.load_record(name, &fs::read(&path)?),
            };
            present.insert(name.to_owned(), (stamp, filed_key));
        }
        known.keys().filter(|name| !present.contains_key(*name)).for_each(|name| self.catalog.remove_record(name));
        *known = present;
        Ok(())
    }

    fn load_record(&self, name: &str, json: &[u8]) -> Option<KeyName> {
        let record = match serde_json::from_slice(json) {
            Ok(secret) => StoredRecord { name: name.to_owned(), ..StoredRecord::from_secret(secret) },
            Err(error) => {
                tracing::error!(record = name, %error, "the record's file is damaged");
                StoredRecord::new(name.to_owned(), SealedRecord { header: Vec::new(), seal: Vec::new() })
            }
        };
        let filed_key = record.filed_key.clone();
        self.catalog.put_record(record);
        filed_key
    }

    fn put(&self, objects: &mut Objects, name: ObjectName, mut object: DynamicObject) {
        objects.revision += 1;
        object.metadata.resource_version = Some(objects.revision.to_string());
        self.catalog.put_object(name.kind, &object);
        objects.live.insert(name, object);
    }

    /// A key's status outlives the process, so that a record that goes missing in between is noticed.
    fn memory_file(&self, name: &ObjectName) -> Option<PathBuf> {
        let digest = key_digest(&KeyName::new(&name.namespace, &name.name));
        (name.kind == Kind::KmsKey).then(|| self.keys_folder.join(format!("{digest}.json")))
    }

    fn remembered(&self, name: &ObjectName) -> Option<DynamicObject> {
        let mut object: DynamicObject = serde_json::from_slice(&fs::read(self.memory_file(name)?).ok()?).ok()?;
        // Without the old conditions, trouble that persists is reported again.
        object.data.get_mut("status")?.as_object_mut()?.remove("conditions");
        Some(object)
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::AlreadyExists => Self::Conflict,
            _ => Self::Failed(format!("cannot use the data folder: {error}")),
        }
    }
}

fn pretty(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec_pretty(value).expect("Kubernetes objects have only string keys")
}

#[async_trait]
impl Store for FolderStore {
    async fn record_names(&self, key: &KeyName) -> Result<Vec<String>, StoreError> {
        let files = self.record_files.lock();
        Ok(files.iter().filter(|(_, (_, filed))| filed.as_ref() == Some(key)).map(|(name, _)| name.clone()).collect())
    }

    async fn create_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        let (path, json) = (self.records_folder.join(format!("{}.json", record.name)), pretty(&record.to_secret()));
        let mut known = self.record_files.lock();
        files::create(&path, &json)?;
        known.insert(record.name.clone(), (Stamp::of(&path)?, self.load_record(&record.name, &json)));
        Ok(())
    }

    async fn write_status(&self, meta: &Meta, status: Value) -> Result<(), StoreError> {
        let mut objects = self.objects.lock();
        let is_as_seen =
            |live: &&DynamicObject| live.metadata.resource_version.as_ref() == Some(&meta.resource_version);
        let mut object = objects.live.get(&meta.object).filter(is_as_seen).ok_or(StoreError::Conflict)?.clone();
        object.data["status"] = status;
        if let Some(path) = self.memory_file(&meta.object) {
            files::replace(&path, &pretty(&object))?;
        }
        self.put(&mut objects, meta.object.clone(), object);
        Ok(())
    }

    async fn publish(&self, meta: &Meta, event: Event) {
        event.log(&meta.object);
    }
}
