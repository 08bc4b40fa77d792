//! Where a command's bytes go. A file appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use crate::report::warn;
use crate::writeback::Writeback;
use anyhow::Context;
use std::fs::Metadata;
use std::os::unix::fs::{MetadataExt, fchown};
use tempfile::NamedTempFile;

/// The destination of a command's bytes. Nothing replaces a file until [`Output::commit`].
pub enum Output {
    /// Standard output, a pipe or a device.
    Stream(File),
    /// A temporary file beside `target`, which is removed if it is dropped without a commit.
    Staged {
        staged: NamedTempFile,
        target: PathBuf,
        writeback: Writeback,
    },
}

impl Output {
    /// Opens `path`, or standard output if there is none or it is `-`.
    pub fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path.filter(|path| *path != Path::new("-")) else {
            let stdout = io::stdout().as_fd().try_clone_to_owned()?;
            return Ok(Self::Stream(stdout.into()));
        };

        Self::at(path).with_context(|| format!("cannot write {}", path.display()))
    }

    fn at(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|found| !found.is_file()) {
            return File::options().write(true).open(path).map(Self::Stream);
        }

        // Write through a symbolic link, as the shell's `>` would.
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = target.parent().unwrap_or(Path::new("/"));
        let staged = NamedTempFile::with_prefix_in(".keyfold-", folder)?;
        if let Some(existing) = existing {
            keep_ownership(path, &existing, staged.as_file())?;
        }
        Ok(Self::Staged {
            staged,
            target,
            writeback: Writeback::default(),
        })
    }

    pub fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Stream(stream) => stream.write_all(bytes).context("cannot write the output"),
            Self::Staged {
                staged,
                target,
                writeback,
            } => staged
                .as_file()
                .write_all(bytes)
                .and_then(|()| writeback.note(staged.as_file(), bytes.len()))
                .with_context(|| format!("cannot write {}", target.display())),
        }
    }

    /// Puts the file in place. It is synced before the rename, because the user may delete the
    /// original next.
    pub fn commit(self) -> anyhow::Result<()> {
        let Self::Staged {
            staged,
            target,
            mut writeback,
        } = self
        else {
            return Ok(());
        };

        let publish = || {
            writeback.wait()?;
            staged.as_file().sync_all()?;
            staged.persist(&target)?;
            target
                .parent()
                .map_or(Ok(()), |folder| File::open(folder)?.sync_all())
        };
        publish().with_context(|| format!("cannot write {}", target.display()))
    }
}

/// Gives the new file the owner, group and mode of the one that it replaces. Only root may give a
/// file away, so anyone else is told if that fails.
fn keep_ownership(path: &Path, existing: &Metadata, new: &File) -> io::Result<()> {
    let own = new.metadata()?;
    let mut lost = Vec::new();
    if own.gid() != existing.gid() && fchown(new, None, Some(existing.gid())).is_err() {
        lost.push(format!("group {}", existing.gid()));
    }
    if own.uid() != existing.uid() && fchown(new, Some(existing.uid()), None).is_err() {
        lost.push(format!("owner {}", existing.uid()));
    }
    if !lost.is_empty() {
        warn(format_args!(
            "{} does not keep its {}, since you may not give a file to them",
            path.display(),
            lost.join(" and ")
        ));
    }

    // The mode comes last, because a change of owner clears some of its bits.
    new.set_permissions(existing.permissions())
}
