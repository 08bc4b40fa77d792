//! What each subkey of a version is for, and so what its holder can do.

use super::Operation;
use super::operation::without_material;
use crate::model::specs::{Family, KeySpec};

/// What a subkey is for. A version has a separate subkey for each of its purposes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Encryption,
    Derivation,
    Mac,
    /// Vault's own key, in a transit version that has a cipher.
    Transit,
    /// A pair's public key. It is no secret, and the sidecar holds its caller to the terms.
    Public,
}

impl Purpose {
    /// The purposes of the subkeys that such a key has. A key pair has none.
    pub fn all_of(spec: KeySpec) -> &'static [Self] {
        match spec.family() {
            Family::Aes => &[Self::Encryption, Self::Derivation],
            Family::Hmac => &[Self::Mac],
            Family::Rsa
            | Family::EllipticCurve
            | Family::Edwards
            | Family::MlDsa
            | Family::MlKem => &[],
        }
    }

    /// As [`Self::all_of`], for a transit key. Each has a key for HMACs, as in Vault.
    pub fn all_of_transit(spec: KeySpec) -> &'static [Self] {
        if spec.is_aes() {
            &[Self::Encryption, Self::Derivation, Self::Mac, Self::Transit]
        } else {
            &[Self::Mac]
        }
    }

    /// Whether it serves the operation, in any format.
    pub fn serves(self, operation: Operation) -> bool {
        let serving = Self::serving(operation);
        serving == self || (serving, self) == (Self::Encryption, Self::Transit)
    }

    /// The subkey that serves an operation on an AES or HMAC key.
    pub fn serving(operation: Operation) -> Self {
        match operation {
            Operation::DeriveKey => Self::Derivation,
            Operation::GenerateMac | Operation::VerifyMac => Self::Mac,
            Operation::Encrypt
            | Operation::Decrypt
            | Operation::GenerateDataKey
            | Operation::GenerateDataKeyWithoutPlaintext
            | Operation::GenerateDataKeyPair
            | Operation::GenerateDataKeyPairWithoutPlaintext
            | Operation::ReEncryptFrom
            | Operation::ReEncryptTo => Self::Encryption,
            // No subkey serves these, and no caller that has checked `Operation::fits` uses the
            // answer.
            Operation::Sign
            | Operation::Verify
            | Operation::DeriveSharedSecret
            | Operation::Encapsulate
            | Operation::Decapsulate
            | Operation::GetPublicKey
            | without_material!() => Self::Encryption,
        }
    }

    /// What a holder of the subkey can do, whatever it is told.
    pub fn powers(self) -> &'static [Operation] {
        match self {
            Self::Encryption | Self::Transit => &[Operation::Encrypt, Operation::Decrypt],
            Self::Derivation => &[Operation::DeriveKey],
            Self::Public => &[
                Operation::Encrypt,
                Operation::ReEncryptTo,
                Operation::Verify,
                Operation::Encapsulate,
                Operation::GetPublicKey,
            ],
            Self::Mac => &[Operation::GenerateMac, Operation::VerifyMac],
        }
    }
}
