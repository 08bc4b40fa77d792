//! The `keyfold` command: a client of an agent's socket and of a cluster, the tools for backup and
//! recovery, and `keyfold dev`, which runs the whole service on one machine.
//!
//! Start at `run`, which hands each subcommand to its module. `client` reaches an agent, `cluster`
//! reaches a cluster, and `report` prints the answers.

#![deny(clippy::print_stdout)]

mod audit;
mod backup;
mod check;
mod client;
mod cluster;
mod cryptography;
mod dev;
mod doctor;
mod envelopes;
mod import;
mod input;
mod inspect;
mod install;
mod kms_plugin;
mod leading_flags;
mod management;
mod output;
mod pairs;
mod recovery;
mod report;
mod rewrap;
mod source;
mod stdout;
mod tree;
mod writeback;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};
use keyfold_core::{ErrorCode, KmsError};

use self::client::block_on;
use self::report::Format;
use std::env;

const EXIT_CODES: &str = "Exit codes: 0 done, 1 another failure, 2 bad usage, 3 denied, \
                          4 damaged data, wrong context or bad signature, \
                          5 agent or operator unreachable, 6 no such key.";

const EXIT_OTHER_FAILURE: u8 = 1;
const EXIT_BAD_USAGE: u8 = 2;
const EXIT_DENIED: u8 = 3;
const EXIT_DAMAGED: u8 = 4;
const EXIT_UNAVAILABLE: u8 = 5;
const EXIT_NO_SUCH_KEY: u8 = 6;

/// Encrypt, sign and manage keys with Keyfold.
#[derive(Parser)]
#[command(name = "keyfold", version, after_help = EXIT_CODES)]
struct Arguments {
    /// Tables for people, or JSON for scripts
    #[arg(
        long = "output",
        id = "output_format",
        global = true,
        value_enum,
        value_name = "FORMAT",
        default_value_t
    )]
    format: Format,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the controllers, key service and agent on this machine, with no cluster
    #[command(after_help = "Example:\n  keyfold dev -f config/samples")]
    Dev(dev::Options),
    /// Encrypt a file of any size
    #[command(
        after_help = "Example:\n  keyfold seal orders -i orders.csv -o orders.sealed --context tenant=acme"
    )]
    Seal(envelopes::SealOptions),
    /// Decrypt a sealed file
    #[command(
        after_help = "Example:\n  keyfold open -i orders.sealed -o orders.csv --context tenant=acme"
    )]
    Open(envelopes::OpenOptions),
    /// Move sealed files and wrapped keys to another key or version
    #[command(
        after_help = "Example:\n  keyfold rewrap --to orders --context tenant=acme archive/ data-keys.jsonl"
    )]
    Rewrap(rewrap::Options),
    /// Say which key and version a sealed file or a ciphertext needs
    #[command(after_help = "Example:\n  keyfold inspect orders.sealed")]
    Inspect(inspect::Options),
    #[command(flatten)]
    Cryptography(cryptography::Command),
    #[command(flatten)]
    Management(management::Command),
    /// Say whether calls would pass, and by which rule
    #[command(
        after_help = "Example:\n  keyfold check orders Encrypt Decrypt --context tenant=acme"
    )]
    Check(check::Options),
    /// Bring your own material into a key with origin EXTERNAL
    #[command(after_help = "Example:\n  keyfold import orders -i material.bin")]
    Import(import::Options),
    /// Draw roots, domains, keys, versions and grants
    #[command(after_help = "Example:\n  kubectl keyfold tree -n shop")]
    Tree(tree::Options),
    /// Verify audit logs
    #[command(subcommand, after_help = "Example:\n  keyfold audit verify pod.log")]
    Audit(audit::Command),
    /// Write the sealed keys and their resources to one file
    #[command(after_help = "Example:\n  keyfold backup -o keyfold-$(date +%F).json")]
    Backup(backup::BackupOptions),
    /// Merge a backup into the cluster; nothing is overwritten
    #[command(after_help = "Example:\n  keyfold restore keyfold-2027-01-31.json")]
    Restore(backup::RestoreOptions),
    /// Make a recovery key, or get the keys back with it when their root is lost
    #[command(
        subcommand,
        after_help = "Example:\n  keyfold recovery init -o recovery --shares 5 --threshold 3"
    )]
    Recovery(recovery::Command),
    /// Check the roots, that every record opens, and which losses are survived
    #[command(
        after_help = "Example:\n  kubectl exec -n keyfold-system deploy/keyfold -- keyfold doctor"
    )]
    Doctor(doctor::Options),
    /// Encrypt an API server's Secrets, as its KMS v2 provider
    #[command(
        after_help = "Example:\n  keyfold kms-plugin --socket /run/keyfold/kms.sock --data /var/lib/keyfold --config hsm.yaml"
    )]
    KmsPlugin(kms_plugin::Options),
    /// Print a shell's completions
    #[command(after_help = "Example:\n  source <(keyfold completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn run(Arguments { format, command }: Arguments) -> anyhow::Result<()> {
    let prints_text = matches!(
        command,
        Command::Audit(_) | Command::Backup(_) | Command::Restore(_) | Command::Recovery(_)
    );
    if prints_text && format == Format::Json {
        return Err(ErrorCode::Validation
            .because("this command has no JSON output; a script can go by its exit code")
            .into());
    }

    match command {
        Command::Dev(options) => dev::run(options, dev::Extras::default()),
        Command::Seal(options) => block_on(envelopes::seal(options)),
        Command::Open(options) => block_on(envelopes::open(options)),
        Command::Rewrap(options) => block_on(rewrap::run(options, format)),
        Command::Inspect(options) => block_on(inspect::run(options, format)),
        Command::Cryptography(command) => block_on(command.run(format)),
        Command::Management(command) => block_on(command.run(format)),
        Command::Check(options) => block_on(check::run(options, format)),
        Command::Import(options) => block_on(import::run(options, format)),
        Command::Tree(options) => block_on(tree::run(options, format)),
        Command::Audit(command) => audit::run(command),
        Command::Backup(options) => block_on(backup::back_up(options)),
        Command::Restore(options) => backup::restore(options),
        Command::Recovery(command) => recovery::run(command),
        Command::Doctor(options) => doctor::run(options, format),
        Command::KmsPlugin(options) => kms_plugin::run(options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "keyfold", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

fn main() -> ExitCode {
    let result = keyfold_runtime::process::forbid_core_dumps()
        .map_err(Into::into)
        .and_then(|()| {
            run(Arguments::parse_from(leading_flags::moved_back(
                env::args_os(),
            )))
        });
    keyfold_hsm::softhsm::remove_working_copies();

    let result =
        result.and_then(|()| stdout::take_failure().context("cannot write to standard output"));
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };

    // A closed pipe needs no message: a reader such as `head` has what it wanted.
    let is_broken_pipe = error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe);
    if !is_broken_pipe {
        eprintln!("keyfold: {error:#}");
    }
    ExitCode::from(exit_code(&error))
}

fn exit_code(error: &anyhow::Error) -> u8 {
    if error.is::<audit::Damaged>() {
        return EXIT_DAMAGED;
    }

    match error.downcast_ref::<KmsError>().map(|error| error.code) {
        Some(ErrorCode::Validation | ErrorCode::InvalidKeyUsage) => EXIT_BAD_USAGE,
        Some(
            ErrorCode::AccessDenied
            | ErrorCode::Disabled
            | ErrorCode::InvalidState
            | ErrorCode::KeyStoreRefused,
        ) => EXIT_DENIED,
        Some(
            ErrorCode::InvalidCiphertext
            | ErrorCode::IncorrectKey
            | ErrorCode::IncorrectKeyMaterial
            | ErrorCode::InvalidSignature
            | ErrorCode::InvalidMac,
        ) => EXIT_DAMAGED,
        Some(ErrorCode::DependencyTimeout | ErrorCode::KeyUnavailable) => EXIT_UNAVAILABLE,
        Some(ErrorCode::NotFound) => EXIT_NO_SUCH_KEY,
        _ => EXIT_OTHER_FAILURE,
    }
}
