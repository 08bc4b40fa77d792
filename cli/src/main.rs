//! `keyfold`: a client of the socket, the commands for recovery, and `keyfold dev`.

mod audit;
mod backup;
mod check;
mod client;
mod dev;
mod doctor;
mod envelopes;
mod import;
mod output;

use std::process::ExitCode;

use clap::Parser;
use keyfold_core::{ErrorCode, KmsError};

const EXIT_CODES: &str = "Exit codes: 0 done, 1 another failure, 2 bad usage, 3 denied, 4 damaged data or wrong context, \
                          5 agent or operator unreachable, 6 no such key.";

/// Envelope encryption with keys that Keyfold keeps.
#[derive(Parser)]
#[command(name = "keyfold", version, after_help = EXIT_CODES)]
enum Command {
    /// Run the controllers, key service and agent on this machine, with no cluster
    #[command(after_help = "Example:\n  keyfold dev -f config/samples")]
    Dev(dev::Options),
    /// Encrypt a file of any size
    #[command(after_help = "Example:\n  keyfold seal orders -i orders.csv -o orders.sealed --context tenant=acme")]
    Seal(envelopes::SealOptions),
    /// Decrypt a sealed file
    #[command(after_help = "Example:\n  keyfold open -i orders.sealed -o orders.csv --context tenant=acme")]
    Open(envelopes::OpenOptions),
    /// Say whether calls would pass, and by which rule
    #[command(after_help = "Example:\n  keyfold check orders Encrypt Decrypt --context tenant=acme")]
    Check(check::Options),
    /// Verify audit logs
    #[command(subcommand)]
    Audit(audit::Command),
    /// Bring your own material into a key with origin EXTERNAL
    #[command(after_help = "Example:\n  keyfold import orders -i material.bin")]
    Import(import::Options),
    /// Write the sealed keys and their resources to one file
    #[command(after_help = "Example:\n  keyfold backup -o keyfold-$(date +%F).json")]
    Backup(backup::BackupOptions),
    /// Merge a backup into the cluster; nothing is overwritten
    #[command(after_help = "Example:\n  keyfold restore keyfold-2027-01-31.json")]
    Restore(backup::RestoreOptions),
    /// Check the HSMs, and that every record opens
    #[command(after_help = "Example:\n  kubectl exec -n keyfold-system deploy/keyfold -- keyfold doctor")]
    Doctor(doctor::Options),
}

fn main() -> ExitCode {
    let result =
        keyfold_runtime::process::forbid_core_dumps().map_err(Into::into).and_then(|()| match Command::parse() {
            Command::Dev(options) => dev::run(options),
            Command::Seal(options) => client::block_on(envelopes::seal(options)),
            Command::Open(options) => client::block_on(envelopes::open(options)),
            Command::Check(options) => client::block_on(check::run(options)),
            Command::Audit(command) => audit::run(command),
            Command::Import(options) => client::block_on(import::run(options)),
            Command::Backup(options) => client::block_on(backup::back_up(options)),
            Command::Restore(options) => client::block_on(backup::restore(options)),
            Command::Doctor(options) => doctor::run(options),
        });
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("keyfold: {error:#}");
    ExitCode::from(match error.downcast_ref::<KmsError>().map(|error| error.code) {
        _ if error.is::<audit::Damaged>() => 4,
        Some(ErrorCode::Validation) => 2,
        Some(ErrorCode::AccessDenied | ErrorCode::Disabled | ErrorCode::InvalidState) => 3,
        Some(ErrorCode::InvalidCiphertext | ErrorCode::IncorrectKey | ErrorCode::IncorrectKeyMaterial) => 4,
        Some(ErrorCode::DependencyTimeout | ErrorCode::KeyUnavailable) => 5,
        Some(ErrorCode::NotFound) => 6,
        _ => 1,
    })
}
