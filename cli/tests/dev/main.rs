//! Tests of the real `keyfold` program, with SoftHSM2 and real clients but no cluster.
//!
//! Most tests start a `keyfold dev` in a temporary folder, through [`keyfold_testkit::Dev`]. Start
//! with [`story`], which follows a file through the life of its key.

mod access;
mod adoption;
mod api;
mod audit;
mod aws;
mod bounds;
mod changes;
mod command;
mod data_keys;
mod deterministic;
mod first_hour;
mod frozen;
mod hsm_faults;
mod import;
mod jwt;
mod key_files;
mod leftovers;
mod management;
mod manifests;
mod manual;
mod merged;
mod mirror;
mod modules;
mod monitoring;
mod newer_records;
mod odd_devices;
mod own_token;
mod public_keys;
mod records;
mod recovery;
mod recovery_key;
mod restores;
mod rewrap;
mod roots;
mod routes;
mod specs;
mod story;
mod streams;
mod tenants;
mod tokens;
mod transit;
mod vault_backups;
mod wrapped_roots;

use keyfold_testkit::shell;

const KEYFOLD: &str = env!("CARGO_BIN_EXE_keyfold");

// The exit codes of docs/cli.md.
const EXIT_FAILURE: i32 = 1;
const EXIT_USAGE: i32 = 2;
const EXIT_DENIED: i32 = 3;
const EXIT_DAMAGED: i32 = 4;
const EXIT_UNAVAILABLE: i32 = 5;
const EXIT_NO_SUCH_KEY: i32 = 6;

/// Bytes that look random. The seed is fixed, so the same length gives the same bytes.
fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(3).fill(&mut bytes);
    bytes
}
