//! `keyfold`: a client of the socket, and `keyfold dev`.

mod client;
mod dev;
mod envelopes;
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
}

fn main() -> ExitCode {
    let result =
        keyfold_runtime::process::forbid_core_dumps().map_err(Into::into).and_then(|()| match Command::parse() {
            Command::Dev(options) => dev::run(options),
            Command::Seal(options) => client::block_on(envelopes::seal(options)),
            Command::Open(options) => client::block_on(envelopes::open(options)),
        });
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("keyfold: {error:#}");
    ExitCode::from(match error.downcast_ref::<KmsError>().map(|error| error.code) {
        Some(ErrorCode::Validation) => 2,
        Some(ErrorCode::AccessDenied | ErrorCode::Disabled | ErrorCode::InvalidState) => 3,
        Some(ErrorCode::InvalidCiphertext | ErrorCode::IncorrectKey) => 4,
        Some(ErrorCode::DependencyTimeout | ErrorCode::KeyUnavailable) => 5,
        Some(ErrorCode::NotFound) => 6,
        _ => 1,
    })
}
