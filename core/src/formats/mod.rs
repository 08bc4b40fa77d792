//! Everything that users store. docs/formats.md specifies each format, and every later release must
//! open it.

pub mod audit;
mod base64_text;
pub mod ciphertext;
pub mod envelope;
pub mod json_fields;
pub mod json_text;
pub mod jwt;
pub mod lock;
pub mod record;
pub mod resident;
pub mod vault;
pub mod vault_backup;
pub mod wrapped_root;

/// The first bytes of an envelope. The reader of a ciphertext knows them too, so that it can say
/// when it was given an envelope.
const ENVELOPE_MAGIC: &[u8; 4] = b"KFEV";
