//! The objects of a data folder: what the manifests declare, and on top of that the changes made
//! through the socket.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keyfold_core::{KeyId, KeyName};
use kube::api::DynamicObject;
use serde_json::{Value, json};

use super::edits::Edit;
use crate::catalog::Catalog;
use crate::files;
use crate::merge_patch::or_empty;
use crate::records::key_digest;
use crate::resources::{Kind, Meta, ObjectName};
use crate::store::StoreError;

/// The file that lists the grants that were last in force.
pub const LAST_GRANTS_FILE: &str = "last-grants.json";
/// A longer name would not fit in that of a file.
const LONGEST_FILE_STEM: usize = 200;

/// A step that has yet to succeed on the disk. A change is in force even while its write is
/// unfinished, so that a full disk holds up no revocation.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Unfinished {
    /// A key's last status could not be read, and the key is not served without it.
    Loading,
    /// `edits.json` is to be written.
    Edits,
    /// The list of the grants in force is to be written.
    Grants,
    /// A key's status is to be written.
    Status(ObjectName),
    /// The status of a store that is gone is to be removed, or that of a key which never had a version.
    Removal(ObjectName),
}

/// Does for resources what the API server would: it keeps them, numbers their versions, and puts
/// each change into the catalog.
pub struct Objects {
    edits_file: PathBuf,
    keys_folder: PathBuf,
    stores_folder: PathBuf,
    catalog: Arc<Catalog>,
    /// What the manifests say.
    declared: BTreeMap<ObjectName, DynamicObject>,
    edits: Vec<Edit>,
    /// What is in force: the declared objects with the edits applied, and their statuses.
    live: BTreeMap<ObjectName, DynamicObject>,
    /// The last resource version that was given out.
    revision: u64,
    unfinished: BTreeSet<Unfinished>,
}

impl Objects {
    pub fn open(data: &Path, catalog: Arc<Catalog>) -> io::Result<Self> {
        let edits_file = data.join("edits.json");
        let edits = match files::read_if_present(&edits_file)? {
            Some(json) => serde_json::from_slice(&json).map_err(damaged_edits)?,
            None => Vec::new(),
        };

        let keys_folder = data.join("keys");
        fs::create_dir_all(&keys_folder)?;
        Ok(Self {
            edits_file,
            keys_folder,
            stores_folder: data.join("stores"),
            catalog,
            declared: BTreeMap::new(),
            edits,
            live: BTreeMap::new(),
            revision: 0,
            unfinished: BTreeSet::new(),
        })
    }

    pub fn get(&self, name: &ObjectName) -> Option<&DynamicObject> {
        self.live.get(name)
    }

    /// The last seen state of each `KmsKey` and `KeyStore`, and whatever was made through the socket.
    pub fn stored(&self) -> io::Result<Vec<DynamicObject>> {
        let mut objects = read_all(&self.keys_folder, Kind::KmsKey)?;
        if self.stores_folder.exists() {
            objects.extend(read_all(&self.stores_folder, Kind::KeyStore)?);
        }

        for edit in &self.edits {
            let Some(mut edited) = edit.object.clone() else {
                continue;
            };
            // An edit holds the status from when it was made, so the key's file has the later one.
            if let Some(mut seen) = objects.remove(&edit.name) {
                edited.data["status"] = seen.data["status"].take();
            }
            objects.insert(edit.name.clone(), edited);
        }
        Ok(objects.into_values().collect())
    }

    /// What to declare for a backup's object, so that it overrides nothing that this folder has.
    /// `None` if the object was made through the socket, and so needs no declaration.
    pub fn without_overriding(
        &self,
        name: &ObjectName,
        restored: &DynamicObject,
    ) -> io::Result<Option<DynamicObject>> {
        if let Some(edit) = self.edits.iter().find(|edit| edit.name == *name) {
            // Any other spec would count as a change to the manifest, and undo part of the edit.
            return Ok(edit
                .declared_spec
                .as_ref()
                .map(|spec| restored.clone().data(json!({"spec": spec}))));
        }

        let Some(mut own) = self.remembered(name)? else {
            return Ok(Some(restored.clone()));
        };
        if or_empty(&own.data["spec"]) != or_empty(&restored.data["spec"]) {
            tracing::warn!(
                "{name} stays as this folder last had it, and not as in the backup; \
                 -f can change it"
            );
        }
        own.data = json!({"spec": own.data["spec"]});
        Ok(Some(own))
    }

    /// Replaces the declared objects, as `kubectl apply --prune` would. They are in force at once,
    /// whatever the disk does.
    pub fn declare(&mut self, declared: BTreeMap<ObjectName, DynamicObject>) {
        for edit in std::mem::take(&mut self.edits) {
            match declared
                .get(&edit.name)
                .filter(|object| !edit.is_based_on(object))
            {
                Some(changed) => {
                    self.edits.extend(edit.rebased_on(changed));
                    self.unfinished.insert(Unfinished::Edits);
                }
                None => self.edits.push(edit),
            }
        }

        self.declared = declared;
        self.unfinished.insert(Unfinished::Grants);
        self.apply();
    }

    /// Changes an object for a caller of the socket, or deletes it if `object` is `None`. The
    /// change is in force only if it was stored, so that one which its caller saw fail never
    /// applies later.
    pub fn edit(&mut self, name: &ObjectName, object: Option<DynamicObject>) -> io::Result<()> {
        // Deleting an object that no manifest declares leaves nothing to remember.
        let declared = self.declared.get(name);
        let is_forgotten = object.is_none() && declared.is_none();
        let edit = (!is_forgotten).then(|| Edit::new(name, declared, object));
        let others = self.edits.iter().filter(|other| other.name != *name);

        let json = files::pretty(&Vec::from_iter(others.chain(&edit)));
        if let Err(error) = files::replace(&self.edits_file, &json) {
            // The new file may be in place all the same, so write the old edits back.
            self.attempt(Unfinished::Edits);
            return Err(files::unless_stored(error, &self.edits_file, &json));
        }

        self.edits.retain(|other| other.name != *name);
        self.edits.extend(edit);
        if name.kind == Kind::KeyGrant {
            self.unfinished.insert(Unfinished::Grants);
        }

        // A key whose creation was refused has no version whose loss its status could show, and
        // must not turn up in a backup.
        let has_no_version = |key: &DynamicObject| key.data["status"]["keyId"].is_null();
        if is_forgotten && self.live.get(name).is_some_and(has_no_version) {
            self.unfinished.insert(Unfinished::Removal(name.clone()));
        }
        self.apply();
        Ok(())
    }

    /// Stores restored objects as if they had been made through the socket, all or none.
    pub fn add_all(&mut self, objects: Vec<(ObjectName, &DynamicObject)>) -> io::Result<()> {
        if objects.is_empty() {
            return Ok(());
        }

        // An object that is restored replaces the memory of its deletion.
        let names: BTreeSet<&ObjectName> = objects.iter().map(|(name, _)| name).collect();
        let others = self.edits.iter().filter(|edit| !names.contains(&edit.name));
        let added = Vec::from_iter(objects.iter().map(|(name, object)| {
            let mut object = DynamicObject::clone(object);
            object.metadata.creation_timestamp = Some(Time(Timestamp::now()));
            Edit::new(name, None, Some(object))
        }));

        files::replace(
            &self.edits_file,
            &files::pretty(&Vec::from_iter(others.chain(&added))),
        )?;
        self.edits.retain(|edit| !names.contains(&edit.name));
        self.edits.extend(added);
        Ok(())
    }

    /// Sets an object's status, if the object is still as `meta` saw it.
    pub fn write_status(&mut self, meta: &Meta, status: Value) -> Result<(), StoreError> {
        let is_as_seen = |live: &&DynamicObject| {
            live.metadata.resource_version.as_ref() == Some(&meta.resource_version)
        };
        let mut object = self
            .live
            .get(&meta.object)
            .filter(is_as_seen)
            .ok_or(StoreError::Conflict)?
            .clone();
        object.data["status"] = status;

        // The file comes first, since whoever sees the status may stop the process next.
        if self.save_status(&meta.object, &object).is_err() {
            self.unfinished
                .insert(Unfinished::Status(meta.object.clone()));
        }
        self.put(meta.object.clone(), object);
        Ok(())
    }

    /// Tries again whatever the disk has refused, and returns the first failure.
    pub fn finish(&mut self) -> io::Result<()> {
        let mut first_failure = None;
        for step in std::mem::take(&mut self.unfinished) {
            let failure = self.attempt(step);
            first_failure = first_failure.or(failure);
        }
        first_failure.map_or(Ok(()), Err)
    }

    fn apply(&mut self) {
        self.unfinished.insert(Unfinished::Loading);
        // A failure stays listed, and is reported when it is tried again.
        let _ = self.finish();
    }

    /// Runs a step. If it fails, it is listed as unfinished and its error is returned.
    fn attempt(&mut self, step: Unfinished) -> Option<io::Error> {
        let result = match &step {
            Unfinished::Loading => self.bring_up_to_date(),
            Unfinished::Edits => files::replace(&self.edits_file, &files::pretty(&self.edits)),
            Unfinished::Grants => self.save_grants(),
            Unfinished::Status(name) => self
                .live
                .get(name)
                .map_or(Ok(()), |object| self.save_status(name, object)),
            Unfinished::Removal(name) => match self.status_file(name) {
                Some(path) if !self.live.contains_key(name) && path.exists() => {
                    files::remove(&path)
                }
                _ => Ok(()),
            },
        };

        if result.is_err() {
            self.unfinished.insert(step);
        }
        result.err()
    }

    fn save_grants(&self) -> io::Result<()> {
        let grants = self
            .live
            .iter()
            .filter(|(name, _)| name.kind == Kind::KeyGrant)
            .map(|(_, grant)| grant);
        let json = serde_json::to_vec(&Vec::from_iter(grants))?;
        files::replace(&self.edits_file.with_file_name(LAST_GRANTS_FILE), &json)
    }

    fn save_status(&self, name: &ObjectName, object: &DynamicObject) -> io::Result<()> {
        if name.kind == Kind::KeyStore {
            fs::create_dir_all(&self.stores_folder)?;
        }

        match self.status_file(name) {
            Some(path) => files::replace(&path, &files::pretty(object)),
            None => Ok(()),
        }
    }

    /// The declared objects with the edits applied.
    fn wanted(&self) -> BTreeMap<ObjectName, DynamicObject> {
        let mut wanted = self.declared.clone();
        for edit in &self.edits {
            let declared = self.declared.get(&edit.name);
            // The edit of an object whose manifest has gone waits for it to come back.
            if edit.declared_spec.is_some() == declared.is_some() {
                match edit.applied_to(declared) {
                    Some(object) => wanted.insert(edit.name.clone(), object),
                    None => wanted.remove(&edit.name),
                };
            }
        }
        wanted
    }

    /// Makes the live objects match the wanted ones. One that cannot be loaded holds up no other.
    fn bring_up_to_date(&mut self) -> io::Result<()> {
        let wanted = self.wanted();
        for (name, _) in self
            .live
            .extract_if(.., |name, _| !wanted.contains_key(name))
        {
            tracing::info!("{name} is removed");
            self.catalog.remove_object(&name);
            if name.kind == Kind::KeyStore {
                self.unfinished.insert(Unfinished::Removal(name));
            }
        }

        // Stores go first, so that no key is reported to lack one that is declared beside it.
        let mut wanted = Vec::from_iter(wanted);
        wanted.sort_by_key(|(name, _)| name.kind != Kind::KeyStore);

        let mut result = Ok(());
        for (name, object) in wanted {
            result = result.and(self.update(name, object));
        }
        result
    }

    fn update(&mut self, name: ObjectName, mut object: DynamicObject) -> io::Result<()> {
        let live = self.live.get(&name);
        let same_spec = live.is_some_and(|live| live.data["spec"] == object.data["spec"]);
        let same_metadata = |live: &DynamicObject| {
            live.metadata.labels == object.metadata.labels
                && live.metadata.annotations == object.metadata.annotations
        };
        if same_spec && live.is_some_and(same_metadata) {
            return Ok(());
        }

        // The object keeps its UID and status, and only a new spec raises its generation.
        let earlier = match live {
            Some(live) => Some(live.clone()),
            None => self.remembered(&name)?,
        };
        let (metadata, status) = earlier
            .map(|mut earlier| (earlier.metadata, earlier.data["status"].take()))
            .unwrap_or_default();
        object.metadata.uid = metadata.uid.or_else(|| Some(KeyId::random().to_string()));
        object.metadata.generation = Some(metadata.generation.unwrap_or(0) + i64::from(!same_spec));
        object.data["status"] = status;

        // Whoever reads a store's file must see that its status is not yet about the new spec.
        if name.kind == Kind::KeyStore && self.save_status(&name, &object).is_err() {
            self.unfinished.insert(Unfinished::Status(name.clone()));
        }
        self.put(name, object);
        Ok(())
    }

    fn put(&mut self, name: ObjectName, mut object: DynamicObject) {
        self.revision += 1;
        object.metadata.resource_version = Some(self.revision.to_string());
        self.catalog.put_object(name.kind, &object);
        self.live.insert(name, object);
    }

    /// The file that keeps a `KmsKey` or a `KeyStore` with its status. The status outlives the
    /// process, so that a record that goes missing between two runs is noticed.
    fn status_file(&self, name: &ObjectName) -> Option<PathBuf> {
        let digest = || key_digest(&KeyName::new(&name.namespace, &name.name));
        let (folder, stem) = match name.kind {
            Kind::KmsKey => (&self.keys_folder, digest()),
            Kind::KeyStore if name.name.len() > LONGEST_FILE_STEM => {
                (&self.stores_folder, digest())
            }
            Kind::KeyStore => (&self.stores_folder, name.name.clone()),
            _ => return None,
        };
        Some(folder.join(format!("{stem}.json")))
    }

    /// An object as its file has it, without its conditions.
    fn remembered(&self, name: &ObjectName) -> io::Result<Option<DynamicObject>> {
        let Some(path) = self.status_file(name) else {
            return Ok(None);
        };
        let Some(mut object) = read_object(&path)? else {
            return Ok(None);
        };

        // Without the old conditions, a problem that persists is reported again.
        if let Some(status) = object.data.get_mut("status").and_then(Value::as_object_mut) {
            status.remove("conditions");
        }
        Ok(Some(object))
    }
}

fn damaged_edits(error: serde_json::Error) -> io::Error {
    io::Error::other(format!(
        "edits.json is damaged: {error}. Mend it, or move it away: that loses no key, \
         and undoes every change that was made through the socket, revocations too"
    ))
}

fn read_all(folder: &Path, kind: Kind) -> io::Result<BTreeMap<ObjectName, DynamicObject>> {
    let mut objects = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|ending| ending == "json")
            && let Some(object) = read_object(&path)?
        {
            objects.insert(ObjectName::of(kind, &object), object);
        }
    }
    Ok(objects)
}

/// Reads a status file. A status can be rebuilt from the records, so a damaged file is reported and
/// then counts as none.
fn read_object(path: &Path) -> io::Result<Option<DynamicObject>> {
    let Some(json) = files::read_if_present(path)? else {
        return Ok(None);
    };

    match serde_json::from_slice(&json) {
        Ok(key) => Ok(Some(key)),
        Err(error) => {
            tracing::error!(file = ?path, %error, "a key's last status is damaged");
            Ok(None)
        }
    }
}
