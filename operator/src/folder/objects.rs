//! The objects of a data folder: what the manifests declare, and on top of that the changes made through the socket.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use keyfold_core::{KeyId, KeyName};
use kube::api::DynamicObject;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::files;
use crate::catalog::Catalog;
use crate::records::key_digest;
use crate::resources::{Kind, Meta, ObjectName};
use crate::store::StoreError;

pub const LAST_GRANTS_FILE: &str = "last-grants.json";

/// A change made through the socket. As under GitOps, the next change to the object's manifest undoes it.
#[derive(Serialize, Deserialize)]
struct Edit {
    name: ObjectName,
    declared_spec: Option<Value>,
    /// `None` if it was deleted.
    object: Option<DynamicObject>,
}

pub struct Objects {
    edits_file: PathBuf,
    keys_folder: PathBuf,
    catalog: Arc<Catalog>,
    declared: BTreeMap<ObjectName, DynamicObject>,
    edits: Vec<Edit>,
    live: BTreeMap<ObjectName, DynamicObject>,
    revision: u64,
}

impl Objects {
    pub fn open(data: &Path, catalog: Arc<Catalog>) -> io::Result<Self> {
        let (edits_file, keys_folder) = (data.join("edits.json"), data.join("keys"));
        fs::create_dir_all(&keys_folder)?;
        let edits = match fs::read(&edits_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            json => serde_json::from_slice(&json?)?,
        };
        Ok(Self {
            edits_file,
            keys_folder,
            catalog,
            declared: BTreeMap::new(),
            edits,
            live: BTreeMap::new(),
            revision: 0,
        })
    }

    pub fn get(&self, name: &ObjectName) -> Option<&DynamicObject> {
        self.live.get(name)
    }

    /// The last seen state of each `KmsKey`, and whatever was made through the socket.
    pub fn stored(&self) -> io::Result<Vec<DynamicObject>> {
        let mut objects = BTreeMap::new();
        for entry in fs::read_dir(&self.keys_folder)? {
            if let Ok(key) = serde_json::from_slice::<DynamicObject>(&fs::read(entry?.path())?) {
                objects.insert(ObjectName::of(Kind::KmsKey, &key), key);
            }
        }
        objects.extend(self.edits.iter().filter_map(|edit| Some((edit.name.clone(), edit.object.clone()?))));
        Ok(objects.into_values().collect())
    }

    /// As applying with pruning would.
    pub fn declare(&mut self, declared: BTreeMap<ObjectName, DynamicObject>) -> io::Result<()> {
        let count = self.edits.len();
        self.edits.retain(|edit| {
            declared.get(&edit.name).is_none_or(|object| edit.declared_spec.as_ref() == Some(&object.data["spec"]))
        });
        self.declared = declared;
        self.bring_up_to_date();
        self.note_grants()?;
        if self.edits.len() == count { Ok(()) } else { self.save_edits() }
    }

    pub fn edit(&mut self, name: &ObjectName, object: Option<DynamicObject>) -> io::Result<()> {
        let declared_spec = self.declared.get(name).map(|object| object.data["spec"].clone());
        self.edits.retain(|edit| edit.name != *name);
        if object.is_some() || declared_spec.is_some() {
            self.edits.push(Edit { name: name.clone(), declared_spec, object });
        }
        self.save_edits()?;
        self.bring_up_to_date();
        if name.kind == Kind::KeyGrant { self.note_grants() } else { Ok(()) }
    }

    pub fn write_status(&mut self, meta: &Meta, status: Value) -> Result<(), StoreError> {
        let is_as_seen =
            |live: &&DynamicObject| live.metadata.resource_version.as_ref() == Some(&meta.resource_version);
        let mut object = self.live.get(&meta.object).filter(is_as_seen).ok_or(StoreError::Conflict)?.clone();
        object.data["status"] = status;
        if let Some(path) = self.memory_file(&meta.object) {
            files::replace(&path, &files::pretty(&object))?;
        }
        self.put(meta.object.clone(), object);
        Ok(())
    }

    fn note_grants(&self) -> io::Result<()> {
        let grants = self.live.iter().filter(|(name, _)| name.kind == Kind::KeyGrant).map(|(_, grant)| grant);
        files::replace(&self.edits_file.with_file_name(LAST_GRANTS_FILE), &serde_json::to_vec(&Vec::from_iter(grants))?)
    }

    fn save_edits(&self) -> io::Result<()> {
        files::replace(&self.edits_file, &files::pretty(&self.edits))
    }

    fn bring_up_to_date(&mut self) {
        let mut wanted = self.declared.clone();
        for edit in
            self.edits.iter().filter(|edit| edit.declared_spec.is_some() == self.declared.contains_key(&edit.name))
        {
            match &edit.object {
                Some(object) => wanted.insert(edit.name.clone(), object.clone()),
                None => wanted.remove(&edit.name),
            };
        }
        for (name, _) in self.live.extract_if(.., |name, _| !wanted.contains_key(name)) {
            tracing::info!("{name} is removed");
            self.catalog.remove_object(&name);
        }
        for (name, mut object) in wanted {
            let live = self.live.get(&name);
            let same_spec = live.is_some_and(|live| live.data["spec"] == object.data["spec"]);
            let same_metadata = |live: &DynamicObject| {
                (&live.metadata.labels, &live.metadata.annotations)
                    == (&object.metadata.labels, &object.metadata.annotations)
            };
            if same_spec && live.is_some_and(same_metadata) {
                continue;
            }
            let earlier = live.cloned().or_else(|| self.remembered(&name));
            let (metadata, status) =
                earlier.map(|mut earlier| (earlier.metadata, earlier.data["status"].take())).unwrap_or_default();
            object.metadata.uid = metadata.uid.or_else(|| Some(KeyId::random().to_string()));
            object.metadata.generation = Some(metadata.generation.unwrap_or(0) + i64::from(!same_spec));
            object.data["status"] = status;
            self.put(name, object);
        }
    }

    fn put(&mut self, name: ObjectName, mut object: DynamicObject) {
        self.revision += 1;
        object.metadata.resource_version = Some(self.revision.to_string());
        self.catalog.put_object(name.kind, &object);
        self.live.insert(name, object);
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
