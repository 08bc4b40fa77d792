//! Keyfold's rules, with no I/O and no clock: callers hand in the time.
//!
//! The agent and the operator both run an operation by [`Terms::authorize`] and then [`Request::execute`], so a
//! local and a remote answer come from the same code.

pub mod access;
pub mod audit;
pub mod ciphertext;
pub mod context;
pub mod deletion;
pub mod derive;
pub mod envelope;
pub mod error;
pub mod handover;
pub mod ids;
pub mod import;
pub mod json_text;
pub mod lease;
pub mod lifecycle;
pub mod locked;
pub mod metadata;
pub mod names;
pub mod pairs;
pub mod primitives;
mod random;
pub mod record;
pub mod request;
pub mod roots;
pub mod secret;
pub mod specs;
pub mod subkey;

pub use access::{Operation, Terms};
pub use context::Context;
pub use error::{ErrorCode, KmsError};
pub use ids::{KeyId, RequestId, VersionId};
pub use names::{KeyName, KeyRef, Principal};
pub use request::{Outcome, Request, Task};
pub use secret::{SecretBytes, SecretKey};
