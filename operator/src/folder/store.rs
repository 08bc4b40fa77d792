//! The store in a folder: one file for each record.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::Context;
use async_trait::async_trait;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keyfold_core::KeyName;
use keyfold_core::record::SealedRecord;
use kube::api::DynamicObject;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::files::{self, Stamp};
use super::manifests::Declared;
use super::objects::Objects;
use crate::catalog::Catalog;
use crate::records::StoredRecord;
use crate::resources::{Kind, Meta, ObjectName};
use crate::store::{Editor, Event, Store, StoreError};

/// Each record's file as it was last seen, and the key that it is filed under.
type RecordFiles = HashMap<String, (Stamp, Option<KeyName>)>;

pub struct FolderStore {
    records_folder: PathBuf,
    catalog: Arc<Catalog>,
    pub(super) objects: Mutex<Objects>,
    record_files: Mutex<RecordFiles>,
}

impl FolderStore {
    pub fn open(data: &Path, catalog: Arc<Catalog>) -> anyhow::Result<Self> {
        let objects =
            Objects::open(data, catalog.clone()).with_context(|| format!("cannot read {}", data.display()))?;
        let store = Self {
            records_folder: data.join("records"),
            catalog,
            objects: Mutex::new(objects),
            record_files: Mutex::default(),
        };
        fs::create_dir_all(&store.records_folder)?;
        store.scan_records().with_context(|| format!("cannot read {}", store.records_folder.display()))?;
        Ok(store)
    }

    pub fn declare(&self, declared: Declared) -> io::Result<()> {
        let labelled: Vec<String> = self.catalog.view().labelled_namespaces().cloned().collect();
        for namespace in labelled.iter().chain(declared.environments.keys()) {
            self.catalog.set_environment(namespace, declared.environments.get(namespace).cloned());
        }
        self.objects.lock().declare(declared.objects)
    }

    pub fn records(&self) -> Vec<StoredRecord> {
        self.catalog.view().records.all().map(|record| record.stored.clone()).collect()
    }

    /// Picks up records that were put in, changed or taken out by hand.
    pub fn scan_records(&self) -> io::Result<()> {
        let mut known = self.record_files.lock();
        let mut gone: RecordFiles = known.clone();
        for entry in fs::read_dir(&self.records_folder)? {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json"));
            let (Some(name), Ok(stamp)) = (name, Stamp::of(&path)) else { continue };
            if gone.remove(name).is_none_or(|(seen, _)| seen != stamp) {
                self.load_record(&mut known, name)?;
            }
        }
        for name in gone.keys() {
            known.remove(name);
            self.catalog.remove_record(name);
        }
        Ok(())
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.records_folder.join(format!("{name}.json"))
    }

    fn load_record(&self, known: &mut RecordFiles, name: &str) -> io::Result<()> {
        let stamp = Stamp::of(&self.path_of(name))?;
        let record = match serde_json::from_slice(&fs::read(self.path_of(name))?) {
            Ok(secret) => StoredRecord::from_secret(secret),
            Err(error) => {
                tracing::error!(record = name, %error, "the record's file is damaged");
                StoredRecord::new(String::new(), SealedRecord { header: Vec::new(), seal: Vec::new() })
            }
        };
        known.insert(name.to_owned(), (stamp, record.filed_key.clone()));
        self.catalog.put_record(StoredRecord {
            name: name.to_owned(),
            resource_version: Some(format!("{stamp:?}")),
            ..record
        });
        Ok(())
    }

    fn write_record(&self, record: &StoredRecord, write: fn(&Path, &[u8]) -> io::Result<()>) -> Result<(), StoreError> {
        if !keyfold_core::names::is_object_name(&record.name) {
            return Err(StoreError::Refused(format!("{:?} is not a record's name", record.name)));
        }
        let mut known = self.record_files.lock();
        self.check_unchanged(record)?;
        let secret = StoredRecord { resource_version: None, ..record.clone() }.to_secret();
        write(&self.path_of(&record.name), &files::pretty(&secret))?;
        Ok(self.load_record(&mut known, &record.name)?)
    }

    fn check_unchanged(&self, record: &StoredRecord) -> Result<(), StoreError> {
        let stamp = Stamp::of(&self.path_of(&record.name)).ok().map(|stamp| format!("{stamp:?}"));
        (stamp == record.resource_version).then_some(()).ok_or(StoreError::Conflict)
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

#[async_trait]
impl Store for FolderStore {
    async fn record_names(&self, key: &KeyName) -> Result<Vec<String>, StoreError> {
        let files = self.record_files.lock();
        Ok(files.iter().filter(|(_, (_, filed))| filed.as_ref() == Some(key)).map(|(name, _)| name.clone()).collect())
    }

    async fn object(&self, name: &ObjectName) -> Result<Option<DynamicObject>, StoreError> {
        Ok(self.objects.lock().get(name).cloned())
    }

    async fn environment(&self, namespace: &str) -> Result<String, StoreError> {
        Ok(self.catalog.view().environment(namespace).to_owned())
    }

    async fn create_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        self.write_record(record, files::create)
    }

    async fn replace_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        self.write_record(record, files::replace)
    }

    async fn delete_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        let mut known = self.record_files.lock();
        self.check_unchanged(record)?;
        fs::remove_file(self.path_of(&record.name))?;
        known.remove(&record.name);
        self.catalog.remove_record(&record.name);
        Ok(())
    }

    async fn write_status(&self, meta: &Meta, status: Value) -> Result<(), StoreError> {
        self.objects.lock().write_status(meta, status)
    }

    async fn publish(&self, meta: &Meta, event: Event) {
        event.log(&meta.object);
    }
}

#[async_trait]
impl Editor for FolderStore {
    async fn create(&self, kind: Kind, object: &DynamicObject) -> Result<(), StoreError> {
        let (name, mut objects) = (ObjectName::of(kind, object), self.objects.lock());
        if objects.get(&name).is_some() {
            return Err(StoreError::Conflict);
        }
        let mut object = object.clone();
        object.metadata.creation_timestamp = Some(Time(jiff::Timestamp::now()));
        Ok(objects.edit(&name, Some(object))?)
    }

    async fn patch(&self, name: &ObjectName, patch: Value) -> Result<i64, StoreError> {
        let mut objects = self.objects.lock();
        let mut object = json!(objects.get(name).ok_or(StoreError::Conflict)?);
        if patch["metadata"]
            .get("resourceVersion")
            .is_some_and(|expected| *expected != object["metadata"]["resourceVersion"])
        {
            return Err(StoreError::Conflict);
        }
        json_patch::merge(&mut object, &patch);
        objects.edit(
            name,
            Some(serde_json::from_value(object).map_err(|error| StoreError::Refused(error.to_string()))?),
        )?;
        objects.get(name).and_then(|object| object.metadata.generation).ok_or(StoreError::Conflict)
    }

    async fn delete(&self, name: &ObjectName) -> Result<(), StoreError> {
        Ok(self.objects.lock().edit(name, None)?)
    }
}
