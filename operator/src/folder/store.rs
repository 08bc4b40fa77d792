//! The store in a folder: one file for each record.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use anyhow::Context;
use async_trait::async_trait;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keyfold_core::formats::record::SealedRecord;
use keyfold_core::model::names::is_object_name;
use keyfold_core::{KeyId, KeyName};
use kube::api::DynamicObject;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::manifests::Declared;
use super::objects::Objects;
use crate::catalog::Catalog;
use crate::files::{self, Stamp};
use crate::records::StoredRecord;
use crate::resources::{Kind, Meta, ObjectName};
use crate::store::{Editor, Event, Store, StoreError};

/// The file by which a mirror knows this folder.
const IDENTITY_FILE: &str = "identity";
/// The length of the first group of a UUID.
const ID_START_LENGTH: usize = 8;

/// Each record's file as it was last seen, and the key that it is filed under.
type RecordFiles = HashMap<String, (Stamp, Option<KeyName>)>;

/// What a look at a record's file shows.
enum Found {
    Nothing,
    Unchanged,
    Record(Stamp, StoredRecord),
    Damaged(Stamp),
}

/// Keeps records and resources in a data folder, and puts each change straight into the catalog.
pub struct FolderStore {
    records_folder: PathBuf,
    catalog: Arc<Catalog>,
    pub(super) objects: Mutex<Objects>,
    record_files: Mutex<RecordFiles>,
    /// Whether the disk has ever refused a record.
    pub(super) has_failed: AtomicBool,
}

impl FolderStore {
    pub fn open(data: &Path, catalog: Arc<Catalog>) -> anyhow::Result<Self> {
        let objects = Objects::open(data, catalog.clone())
            .with_context(|| format!("cannot read {}", data.display()))?;
        let store = Self {
            records_folder: data.join("records"),
            catalog,
            objects: Mutex::new(objects),
            record_files: Mutex::default(),
            has_failed: AtomicBool::new(false),
        };

        fs::create_dir_all(&store.records_folder)?;
        store
            .scan_records()
            .with_context(|| format!("cannot read {}", store.records_folder.display()))?;
        Ok(store)
    }

    /// Puts what the manifests declare in force.
    pub fn declare(&self, declared: Declared) {
        // The namespaces that had a label are visited too, so that a removed label is cleared.
        let labelled: Vec<String> = self.catalog.view().labelled_namespaces().cloned().collect();
        for namespace in labelled.iter().chain(declared.environments.keys()) {
            self.catalog
                .set_environment(namespace, declared.environments.get(namespace).cloned());
        }

        let known: Vec<String> = self.catalog.view().credentials_secrets().cloned().collect();
        for secret in known.iter().chain(declared.credentials.keys()) {
            self.catalog
                .set_credentials(secret, declared.credentials.get(secret).cloned());
        }

        self.objects.lock().declare(declared.objects);
    }

    pub fn records(&self) -> Vec<StoredRecord> {
        self.catalog
            .view()
            .records
            .all()
            .map(|record| record.stored.clone())
            .collect()
    }

    /// Picks up records that were put in, changed or taken out by hand. One that cannot be read
    /// holds up no other.
    pub fn scan_records(&self) -> io::Result<()> {
        let mut known = self.record_files.lock();
        let mut gone: HashSet<String> = known.keys().cloned().collect();
        let mut damaged = Vec::new();
        let mut result = Ok(());

        for entry in fs::read_dir(&self.records_folder)? {
            let path = entry?.path();
            let Some(name) = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_suffix(".json"))
            else {
                continue;
            };

            match self.read_if_changed(&known, name) {
                Ok(Found::Nothing) => continue,
                Ok(Found::Unchanged) => {}
                Ok(Found::Record(stamp, record)) => self.put(&mut known, name, stamp, record),
                Ok(Found::Damaged(stamp)) => damaged.push((name.to_owned(), stamp)),
                Err(error) => {
                    let error = io::Error::new(error.kind(), format!("{name}.json: {error}"));
                    result = result.and(Err(error));
                }
            }
            gone.remove(name);
        }

        // Damaged files come last, since the other records tell which key they belong to.
        for (name, stamp) in damaged {
            let record = stand_in_for(&name, &known);
            self.put(&mut known, &name, stamp, record);
        }

        for name in gone {
            known.remove(&name);
            self.catalog.remove_record(&name);
        }
        result
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.records_folder.join(format!("{name}.json"))
    }

    fn read_if_changed(&self, known: &RecordFiles, name: &str) -> io::Result<Found> {
        let Some(stamp) = Stamp::if_present(&self.path_of(name))? else {
            return Ok(Found::Nothing);
        };
        if known.get(name).is_some_and(|(seen, _)| *seen == stamp) {
            return Ok(Found::Unchanged);
        }

        let Some(json) = files::read_if_present(&self.path_of(name))? else {
            return Ok(Found::Nothing);
        };
        Ok(match serde_json::from_slice(&json) {
            Ok(secret) => Found::Record(stamp, StoredRecord::from_secret(secret)),
            Err(error) => {
                tracing::error!(record = name, %error, "the record's file is damaged");
                Found::Damaged(stamp)
            }
        })
    }

    fn put(&self, known: &mut RecordFiles, name: &str, stamp: Stamp, record: StoredRecord) {
        known.insert(name.to_owned(), (stamp, record.filed_key.clone()));

        // A file's stamp serves as its resource version.
        let resource_version = Some(format!("{stamp:?}"));
        self.catalog.put_record(StoredRecord {
            name: name.to_owned(),
            resource_version,
            ..record
        });
    }

    fn write_record(
        &self,
        record: &StoredRecord,
        write: fn(&Path, &[u8]) -> io::Result<()>,
    ) -> Result<(), StoreError> {
        if !is_object_name(&record.name) {
            return Err(StoreError::Refused(format!(
                "{:?} is not a record's name",
                record.name
            )));
        }

        let mut known = self.record_files.lock();
        self.check_unchanged(record)?;

        let secret = StoredRecord {
            resource_version: None,
            ..record.clone()
        }
        .to_secret();
        if let Err(error) = write(&self.path_of(&record.name), &files::pretty(&secret)) {
            self.has_failed.store(true, Ordering::Relaxed);
            return Err(error.into());
        }

        // The record is stored, so this must not fail. The next scan would pick it up.
        if let Ok(stamp) = Stamp::of(&self.path_of(&record.name)) {
            self.put(&mut known, &record.name, stamp, record.clone());
        }
        Ok(())
    }

    /// Fails with a conflict unless the file is as the record saw it. A new record must have no
    /// file.
    fn check_unchanged(&self, record: &StoredRecord) -> Result<(), StoreError> {
        let stamp =
            Stamp::if_present(&self.path_of(&record.name))?.map(|stamp| format!("{stamp:?}"));
        if stamp != record.resource_version {
            return Err(StoreError::Conflict);
        }
        Ok(())
    }
}

/// An empty record in place of a file that is not even JSON. Its name, `key-UID-vN`, still says
/// which version of which key is damaged, and that keeps an older version from encrypting.
fn stand_in_for(name: &str, known: &RecordFiles) -> StoredRecord {
    let empty = StoredRecord::new(
        String::new(),
        SealedRecord {
            header: Vec::new(),
            seal: Vec::new(),
        },
    );
    let Some((owner, rest)) = name.rsplit_once("-v") else {
        return empty;
    };

    // A key that was adopted keeps the start of its id in the names of its later versions.
    let id_start = owner
        .rsplit('-')
        .next()
        .filter(|last| last.len() == ID_START_LENGTH)
        .map(|start| format!("key-{start}"));
    let is_sibling = |other: &str| {
        other.starts_with(owner) || id_start.as_ref().is_some_and(|id| other.starts_with(id))
    };
    let filed_key = known
        .iter()
        .filter(|(other, _)| is_sibling(other))
        .find_map(|(_, (_, key))| key.clone());

    let filed_version = rest
        .split('-')
        .next()
        .and_then(|number| number.parse().ok());
    StoredRecord {
        filed_version: filed_version.filter(|_| filed_key.is_some()),
        filed_key,
        ..empty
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
        Ok(files
            .iter()
            .filter(|(_, (_, filed))| filed.as_ref() == Some(key))
            .map(|(name, _)| name.clone())
            .collect())
    }

    async fn object(&self, name: &ObjectName) -> Result<Option<DynamicObject>, StoreError> {
        Ok(self.objects.lock().get(name).cloned())
    }

    async fn environment(&self, namespace: &str) -> Result<String, StoreError> {
        Ok(self.catalog.view().environment(namespace).to_owned())
    }

    /// A random id and the inode of its file, so that a copy of the folder is another store.
    async fn identity(&self) -> Result<String, StoreError> {
        let path = self.records_folder.with_file_name(IDENTITY_FILE);
        if !path.try_exists()? {
            files::create(&path, KeyId::random().to_string().as_bytes())?;
        }

        let id = fs::read_to_string(&path)?;
        Ok(format!("{}-{}", id.trim(), fs::metadata(&path)?.ino()))
    }

    async fn create_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        self.write_record(record, files::create)
    }

    async fn replace_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        self.write_record(record, files::replace_or_keep)
    }

    async fn delete_record(&self, record: &StoredRecord) -> Result<(), StoreError> {
        let mut known = self.record_files.lock();
        self.check_unchanged(record)?;

        files::remove(&self.path_of(&record.name))?;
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
        let name = ObjectName::of(kind, object);
        let mut objects = self.objects.lock();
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
        let patched = serde_json::from_value(object)
            .map_err(|error| StoreError::Refused(error.to_string()))?;
        objects.edit(name, Some(patched))?;

        objects
            .get(name)
            .and_then(|object| object.metadata.generation)
            .ok_or(StoreError::Conflict)
    }

    async fn delete(&self, name: &ObjectName) -> Result<(), StoreError> {
        Ok(self.objects.lock().edit(name, None)?)
    }
}
