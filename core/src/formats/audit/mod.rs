//! Audit lines chained by hash, and the signed checkpoints that fix a chain's head. docs/formats.md
//! specifies both.

mod ownership;
mod tree;
mod verify;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub use self::ownership::ChainSecret;
pub use self::tree::Proof;
pub use self::verify::{ChainReport, Report, Verifier};
use super::json_text::{number, raw};
use crate::crypto::checkpoints;
use crate::model::ids::ChainId;

/// The SHA-256 that links an audit line to the one before it.
pub type LineHash = [u8; 32];

const HASH_FIELD: &str = r#","hash":""#;

/// The end of one process's chain. Before the first line it is at 0, with a hash of zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub chain: ChainId,
    pub seq: u64,
    #[serde(with = "hex")]
    pub hash: LineHash,
}

impl Head {
    pub fn of_new_chain() -> Self {
        Self {
            chain: ChainId::random(),
            seq: 0,
            hash: LineHash::default(),
        }
    }

    /// Appends one line and moves the head to it. `write_fields` writes the start of a JSON object,
    /// and this adds the line's place in the chain and closes the object.
    pub fn append(&mut self, output: &mut Vec<u8>, write_fields: impl FnOnce(&mut Vec<u8>)) {
        let start = output.len();
        self.seq += 1;

        write_fields(output);
        raw(output, r#","chain":""#);
        raw(output, self.chain.write_text(&mut [0; _]));
        raw(output, r#"","seq":"#);
        number(output, self.seq);

        // The hash covers all of the line that comes before it.
        self.hash = link(&self.hash, &output[start..]);
        raw(output, HASH_FIELD);
        output.extend_from_slice(&hex_digits(self.hash));
        raw(output, "\"}\n");
    }
}

fn hex_digits(hash: LineHash) -> [u8; 64] {
    // Arithmetic, and not a table, so that the compiler does all the bytes at once.
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };

    let mut digits = [0; 64];
    for (pair, byte) in digits.chunks_exact_mut(2).zip(hash) {
        pair[0] = digit(byte >> 4);
        pair[1] = digit(byte & 15);
    }
    digits
}

fn link(previous: &LineHash, line_before_hash: &[u8]) -> LineHash {
    Sha256::new_with_prefix(previous)
        .chain_update(line_before_hash)
        .finalize()
        .into()
}

/// The public key that verifies checkpoints, as an uncompressed P-256 point.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AuditKey(#[serde(with = "hex")] pub Vec<u8>);

/// The operator's signed statement that `caller` showed it this head at this time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub head: Head,
    pub caller: String,
    pub signed_at: Timestamp,
    pub key: AuditKey,
    #[serde(with = "hex")]
    pub signature: Vec<u8>,
    /// Present if the signature is of a tree of checkpoints.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
}

impl Checkpoint {
    /// The digest that the operator signs.
    pub fn digest(&self) -> Vec<u8> {
        Sha256::digest(self.signed_text()).to_vec()
    }

    /// Whether the signature fits the key that the checkpoint carries. It does not say whether that
    /// key is to be trusted.
    pub fn is_signed(&self) -> bool {
        self.proof
            .as_ref()
            .is_none_or(|proof| proof.includes(&self.statement()))
            && checkpoints::verifies(&self.key.0, self.signed_text().as_bytes(), &self.signature)
    }

    fn signed_text(&self) -> String {
        self.proof
            .as_ref()
            .map_or_else(|| self.statement(), Proof::statement)
    }

    fn statement(&self) -> String {
        let Head { chain, seq, hash } = self.head;
        format!(
            "keyfold-checkpoint 1 {chain} {seq} {} {} {}",
            hex::encode(hash),
            self.signed_at.as_second(),
            self.caller
        )
    }
}
