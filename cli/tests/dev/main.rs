//! The real `keyfold` program, SoftHSM2 and real clients, with no cluster.

mod access;
mod api;
mod command;
mod frozen;
mod manifests;
mod records;
mod story;
mod streams;

const KEYFOLD: &str = env!("CARGO_BIN_EXE_keyfold");

fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(3).fill(&mut bytes);
    bytes
}
