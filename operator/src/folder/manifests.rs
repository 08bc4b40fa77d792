//! Manifest files, read as `kubectl apply -f` would and again whenever they are saved.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Context;
use keyfold_protectors::tenant::Credentials;
use kube::api::DynamicObject;
use serde_json::Value;

use super::manifest_items::{Item, parse, parse_item};
use super::objects::Objects;
use crate::backup::Backup;
use crate::files::Stamp;
use crate::resources::ObjectName;

const MAX_FILE_BYTES: u64 = 64 << 20;
const MANIFEST_ENDINGS: [&str; 3] = [".yaml", ".yml", ".json"];

/// All that the manifests declare.
#[derive(Clone, Default)]
pub struct Declared {
    pub objects: BTreeMap<ObjectName, DynamicObject>,
    /// The environment of each namespace that has the environment label.
    pub environments: BTreeMap<String, String>,
    /// The Secrets with `KeyStore`s' credentials. They are never written to the data folder.
    pub credentials: BTreeMap<String, Credentials>,
}

/// The files and folders that `-f` named, with what each file last declared.
pub struct Manifests {
    /// What the files add to, or override.
    base: Declared,
    paths: Vec<PathBuf>,
    files: BTreeMap<PathBuf, ManifestFile>,
    /// Why the last look was incomplete, so that a lasting failure is logged once.
    failure: Option<String>,
}

#[derive(Default)]
struct ManifestFile {
    /// The file's stamp at the last look. `None` for a file that is not there.
    seen: Option<Stamp>,
    /// Its stamp when it was last read.
    read: Option<Stamp>,
    items: Vec<Item>,
}

impl Manifests {
    /// Reads the manifests for the first time. A path that cannot be read is an error. A file with
    /// mistakes is reported, and does not stop the others.
    pub fn open(paths: Vec<PathBuf>) -> anyhow::Result<Self> {
        for path in &paths {
            fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
            warn_of_subfolders(path, &paths);
        }

        let mut manifests = Self {
            base: Declared::default(),
            paths,
            files: BTreeMap::new(),
            failure: None,
        };
        manifests.look(false);

        match manifests.failure.take() {
            Some(failure) => Err(anyhow::Error::msg(failure)),
            None => Ok(manifests),
        }
    }

    /// Looks at the files again, and returns whether anything changed. A file is read once it has
    /// held still for one look, so that an editor's half-done save revokes nothing.
    pub fn refresh(&mut self) -> bool {
        let earlier_failure = self.failure.take();
        let changed = self.look(true);

        if let Some(failure) = &self.failure
            && self.failure != earlier_failure
        {
            tracing::error!("{failure}; trying again");
        }
        changed
    }

    /// Declares the backup's objects beneath those of the files. `own` are the data folder's.
    pub(super) fn lay_over(&mut self, backup: &Backup, own: &Objects) -> std::io::Result<()> {
        for (name, restored) in backup.resources() {
            if let Some(object) = own.without_overriding(&name, restored)? {
                self.base.objects.insert(name, object);
            }
        }
        self.base.environments = backup.environments.clone();
        Ok(())
    }

    /// Declares built-in objects, which a file or a backup may override.
    pub fn build_in(&mut self, documents: &[Value]) -> anyhow::Result<()> {
        for document in documents {
            if let Some(Item::Object(name, object)) =
                parse_item(document).map_err(anyhow::Error::msg)?
            {
                self.base.objects.insert(name, *object);
            }
        }
        Ok(())
    }

    /// Puts together what is declared. Of two objects with one name, the later wins.
    pub(super) fn declared(&self) -> Declared {
        let mut declared = self.base.clone();
        let items = self
            .files
            .iter()
            .flat_map(|(path, file)| file.items.iter().map(move |item| (path, item)));

        for (path, item) in items {
            match item {
                Item::Environment {
                    namespace,
                    environment,
                } => {
                    declared
                        .environments
                        .insert(namespace.clone(), environment.clone());
                }
                Item::Credentials {
                    secret,
                    credentials,
                } => {
                    declared
                        .credentials
                        .insert(secret.clone(), credentials.clone());
                }
                Item::Object(name, object) => {
                    let earlier = declared.objects.insert(name.clone(), *object.clone());
                    if earlier.is_some_and(|earlier| earlier != **object) {
                        tracing::warn!(file = ?path, "{name} is defined twice; this one is used");
                    }
                }
            }
        }
        declared
    }

    /// Finds new files, reads those that have changed, and returns whether any had. What cannot be
    /// listed or read stays as it was, and is tried again at the next look.
    fn look(&mut self, wait_for_stillness: bool) -> bool {
        let mut fail = |path: &Path, error: io::Error| {
            self.failure
                .get_or_insert(format!("cannot read {}: {error}", path.display()));
        };

        for path in &self.paths {
            match files_at(path) {
                Ok(found) => {
                    for file in found {
                        self.files.entry(file).or_default();
                    }
                }
                Err(error) => fail(path, error),
            }
        }

        let mut changed = false;
        self.files.retain(|path, file| {
            match file.refresh(path, wait_for_stillness) {
                Ok(was_read) => changed |= was_read,
                Err(error) => fail(path, error),
            }
            // A file is forgotten only once its removal has been applied.
            file.seen.or(file.read).is_some()
        });
        changed
    }
}

impl ManifestFile {
    /// Says whether the file was read again, or has gone.
    fn refresh(&mut self, path: &Path, wait_for_stillness: bool) -> io::Result<bool> {
        let stamp = Stamp::if_present(path)?;
        let is_still = std::mem::replace(&mut self.seen, stamp) == stamp || !wait_for_stillness;
        if !is_still || stamp == self.read {
            return Ok(false);
        }

        let items = match stamp {
            Some(_) => read(path)?,
            None => Ok(Vec::new()),
        };
        self.read = stamp;
        match items {
            Ok(items) => self.items = items,
            Err(problem) => {
                tracing::error!(
                    file = ?path,
                    problem,
                    "the file is not applied; what it last said stays in force"
                );
            }
        }
        Ok(true)
    }
}

/// The file at `path`, or the manifests directly in it if it is a folder.
fn files_at(path: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::metadata(path) {
        Ok(folder) if folder.is_dir() => fs::read_dir(path)?,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        file => return file.map(|_| vec![path.to_owned()]),
    };

    let paths: Vec<PathBuf> = entries
        .map(|entry| Ok(entry?.path()))
        .collect::<io::Result<_>>()?;
    Ok(paths.into_iter().filter(|path| is_manifest(path)).collect())
}

/// As with `kubectl apply -f`, only the files directly in a folder are read.
fn warn_of_subfolders(path: &Path, named: &[PathBuf]) {
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        let folder = entry.path();
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        if !is_hidden
            && !named.contains(&folder)
            && folder.is_dir()
            && files_at(&folder).is_ok_and(|files| !files.is_empty())
        {
            tracing::warn!(
                ?folder,
                "a folder inside a folder is not read; give it a -f of its own"
            );
        }
    }
}

fn is_manifest(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default();
    let name = name.to_string_lossy().to_lowercase();
    let has_ending = MANIFEST_ENDINGS.iter().any(|ending| name.ends_with(ending));
    !name.starts_with('.') && has_ending && path.is_file()
}

/// Reads and parses a file. The outer error may pass by itself. The inner one is a mistake in the
/// file.
fn read(path: &Path) -> io::Result<Result<Vec<Item>, String>> {
    if fs::metadata(path)?.len() > MAX_FILE_BYTES {
        return Ok(Err(format!(
            "it is over the limit of {MAX_FILE_BYTES} bytes"
        )));
    }
    Ok(parse(path, &fs::read(path)?))
}
