//! `keyfold recovery`: makes a recovery key, and gets the key versions back with it.

mod init;
mod key_files;
mod restore;

use std::path::PathBuf;

use anyhow::ensure;
use clap::{Args, Subcommand};
use keyfold_operator::backup::{Backup, Salvage};

use self::key_files::KeyFiles;
use crate::report::printable;
use crate::stdout::say;

const SHOWN_FAILURES: usize = 20;

// The subcommands of `keyfold recovery`.
#[derive(Subcommand)]
pub enum Command {
    /// Make a recovery key, whole or in shares
    #[command(
        after_help = "Example:\n  keyfold recovery init -o recovery --shares 5 --threshold 3"
    )]
    Init(init::Options),
    /// Prove that the recovery key opens every version in a backup or a mirror, and change nothing
    #[command(
        after_help = "Example:\n  keyfold recovery check backup.json --share share-1 --share share-4 --share share-5"
    )]
    Check(Source),
    /// Seal every version in a backup or a mirror under a new install's root
    #[command(
        after_help = "Example:\n  keyfold recovery restore backup.json --identity identity --data recovered"
    )]
    Restore(restore::Options),
}

// A backup, and the recovery key that opens it.
#[derive(Args)]
pub struct Source {
    /// A file from `keyfold backup`, or a mirror's URL
    source: PathBuf,
    #[command(flatten)]
    key: KeyFiles,
    /// Refuse versions from any other install than this; `keyfold backup` prints the id
    #[arg(long = "install", value_name = "ID")]
    installs: Vec<String>,
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Init(options) => init::run(&options),
        Command::Check(source) => {
            let (backup, salvage) = source.open()?;
            ensure_complete(&salvage)?;
            crate::source::ensure_none_refused(crate::source::refused_count(&backup))
        }
        Command::Restore(options) => restore::run(options),
    }
}

impl Source {
    /// Opens the backup's recovery copies, and says what came of it. It fails if none opens.
    fn open(&self) -> anyhow::Result<(Backup, Salvage)> {
        let identities = self.key.read()?;
        let backup = crate::source::read(&self.source)?;
        let trusted: Vec<String> = self
            .installs
            .iter()
            .map(|id| id.trim().to_lowercase())
            .collect();
        let salvage = Salvage::of(&backup, &identities, &trusted)?;

        for failure in salvage.failures.iter().take(SHOWN_FAILURES) {
            say!("FAIL  {}", printable(failure));
        }
        if salvage.failures.len() > SHOWN_FAILURES {
            say!("FAIL  and {} more", salvage.failures.len() - SHOWN_FAILURES);
        }
        for key in &salvage.keys_left_out {
            say!(
                "left out: key {} has origin HSM, so only its own HSM opens it",
                printable(&key.to_string())
            );
        }
        for key in &salvage.tenant_held_keys {
            say!(
                "left out: key {} is tenant-held, so it opens only with its root and the tenant's key",
                printable(&key.to_string())
            );
        }

        for (key, numbers) in backup.given_up_versions() {
            let numbers = Vec::from_iter(numbers.iter().map(u32::to_string)).join(", ");
            let key = printable(&key.to_string());
            say!("left out: key {key} had lost these versions before the backup: {numbers}");
        }

        let installs = Vec::from_iter(salvage.installs().into_keys()).join(" and ");
        ensure!(
            !installs.is_empty(),
            "this recovery key opens no version in {}",
            self.source.display()
        );
        say!(
            "Opened {} of {}, from install {installs}",
            counted(salvage.version_count(), "version"),
            counted(salvage.key_count(), "key")
        );

        if trusted.is_empty() {
            say!("Compare that id with the one that you kept, or give it with --install.");
        }
        Ok((backup, salvage))
    }
}

fn ensure_complete(salvage: &Salvage) -> anyhow::Result<()> {
    ensure!(
        salvage.failures.is_empty(),
        "{} could not be recovered",
        counted(salvage.failures.len(), "record")
    );
    Ok(())
}

fn counted(count: usize, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ => format!("{count} {noun}s"),
    }
}
