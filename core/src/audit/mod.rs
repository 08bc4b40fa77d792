//! Audit lines chained by hash, and the signed checkpoints that fix a chain's head. docs/formats.md specifies both.

mod verify;

use std::io::Write;

use aws_lc_rs::digest::{Context, SHA256, digest};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::verify::{ChainReport, Report, Verifier};
use crate::ids::ChainId;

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
        Self { chain: ChainId::random(), seq: 0, hash: LineHash::default() }
    }

    /// Appends the JSON object `fields`, with its place in the chain, as one line.
    pub fn append(&mut self, fields: &impl Serialize, output: &mut Vec<u8>) {
        let start = output.len();
        self.seq += 1;
        serde_json::to_writer(&mut *output, fields).expect("a line has only string keys");
        output.pop();
        write!(output, r#","chain":"{}","seq":{}"#, self.chain, self.seq).expect("a Vec takes every write");
        self.hash = link(&self.hash, &output[start..]);
        let mut digits = [0; 64];
        hex::encode_to_slice(self.hash, &mut digits).expect("two digits for each byte");
        [HASH_FIELD.as_bytes(), &digits, b"\"}\n"].iter().for_each(|part| output.extend_from_slice(part));
    }
}

fn link(previous: &LineHash, line_before_hash: &[u8]) -> LineHash {
    let mut context = Context::new(&SHA256);
    context.update(previous);
    context.update(line_before_hash);
    context.finish().as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// An uncompressed P-256 point.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AuditKey(#[serde(with = "hex")] pub Vec<u8>);

/// The operator's word that `caller` showed it this head at this time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub head: Head,
    pub caller: String,
    pub signed_at: Timestamp,
    pub key: AuditKey,
    #[serde(with = "hex")]
    pub signature: Vec<u8>,
}

impl Checkpoint {
    pub fn digest(&self) -> Vec<u8> {
        digest(&SHA256, self.statement().as_bytes()).as_ref().to_vec()
    }

    pub fn is_signed(&self) -> bool {
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &self.key.0)
            .verify(self.statement().as_bytes(), &self.signature)
            .is_ok()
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
