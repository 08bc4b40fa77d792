//! Many checkpoints under one signature, as the leaves of a Merkle tree of RFC 6962.

use ct_merkle::mem_backed_tree::MemoryBackedTree;
use ct_merkle::{InclusionProof, RootHash};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::{Checkpoint, LineHash};

/// Shows that a checkpoint is a leaf of the tree whose root was signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    pub index: u64,
    pub size: u64,
    #[serde(with = "hex")]
    pub root: LineHash,
    /// The siblings' hashes, from the leaf upwards.
    #[serde(with = "hex")]
    pub path: Vec<u8>,
}

impl Proof {
    /// What is signed in place of the checkpoint's own statement.
    pub(super) fn statement(&self) -> String {
        format!(
            "keyfold-checkpoint 2 {} {}",
            self.size,
            hex::encode(self.root)
        )
    }

    pub(super) fn includes(&self, statement: &str) -> bool {
        // No tree is this large, and the library panics at sizes near the type's limit.
        let is_plausible = self.size <= u32::MAX.into();
        let root = RootHash::<Sha256>::new(self.root.into(), self.size);

        is_plausible
            && InclusionProof::try_from_bytes(self.path.clone())
                .is_ok_and(|path| root.verify_inclusion(&statement, self.index, &path).is_ok())
    }
}

impl Checkpoint {
    /// Gives each checkpoint its proof, so that all have one [`Self::digest`]. One alone needs none.
    pub fn join(checkpoints: &mut [Self]) {
        if checkpoints.len() < 2 {
            return;
        }

        let mut tree = MemoryBackedTree::<Sha256, String>::new();
        for checkpoint in checkpoints.iter() {
            tree.push(checkpoint.statement());
        }

        let root = (*tree.root().as_bytes()).into();
        for (index, checkpoint) in checkpoints.iter_mut().enumerate() {
            checkpoint.proof = Some(Proof {
                index: index as u64,
                size: tree.len(),
                root,
                path: tree.prove_inclusion(index).as_bytes().to_vec(),
            });
        }
    }
}
