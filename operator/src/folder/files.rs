//! Writes that a crash leaves whole or undone, and a cheap way to see that a file has changed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tempfile::NamedTempFile;

/// Fails with `AlreadyExists` rather than overwrite.
pub fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    write(path, bytes, |staged| staged.persist_noclobber(path))
}

pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    write(path, bytes, |staged| staged.persist(path))
}

pub fn pretty(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec_pretty(value).expect("Kubernetes objects have only string keys")
}

fn write(
    path: &Path,
    bytes: &[u8],
    publish: impl FnOnce(NamedTempFile) -> Result<File, tempfile::PersistError>,
) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut staged = NamedTempFile::new_in(folder)?;
    staged.write_all(bytes)?;
    staged.as_file().sync_all()?;
    publish(staged)?;
    File::open(folder)?.sync_all()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        Ok(Self { inode: file.ino(), size: file.size(), changed: (file.ctime(), file.ctime_nsec()) })
    }
}
