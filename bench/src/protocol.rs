//! The protocols that the benchmarks speak to a sidecar.

/// The APIs that the agent serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Grpc,
    Aws,
    /// That of Vault's transit engine.
    Transit,
}
