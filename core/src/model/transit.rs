//! What makes a key behave as one of Vault's transit engine does.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::keyword::keywords;
use super::specs::{Family, KeySpec, KeyUsage};
use crate::access::Operation;
use crate::lifecycle::MAX_VERSIONS;

/// Such a key has Vault's secrets in each version, beside its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Transit {
    /// What an AES_256 key encrypts with in Vault's format. The default is aes256-gcm96.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cipher: Cipher,
    /// Whether each context gets a key of its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub derived: bool,
    /// Whether equal plaintexts give equal ciphertexts. It needs derived.
    #[serde(default, skip_serializing_if = "is_default")]
    pub convergent: bool,
    /// The versions that come from a backup of Vault's. Keyfold never makes these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imported_versions: Option<ImportedVersions>,
}

/// Vault's ciphers, by its names for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
pub enum Cipher {
    #[default]
    #[serde(rename = "aes256-gcm96")]
    Aes256Gcm,
    #[serde(rename = "aes128-gcm96")]
    Aes128Gcm,
    #[serde(rename = "chacha20-poly1305")]
    ChaCha20Poly1305,
}

keywords!(Cipher);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields)]
pub struct ImportedVersions {
    /// The number of the oldest. It is above 1 if Vault has trimmed the key.
    #[schemars(with = "i32", range(min = 1))]
    pub first: u32,
    /// The number of the newest.
    #[schemars(with = "i32", range(min = 1))]
    pub last: u32,
}

/// Vault's names for the types of key that have no cipher.
const OTHER_TYPES: [(&str, KeySpec); 8] = [
    ("ed25519", KeySpec::Ed25519),
    ("ecdsa-p256", KeySpec::P256),
    ("ecdsa-p384", KeySpec::P384),
    ("ecdsa-p521", KeySpec::P521),
    ("rsa-2048", KeySpec::Rsa2048),
    ("rsa-3072", KeySpec::Rsa3072),
    ("rsa-4096", KeySpec::Rsa4096),
    ("hmac", KeySpec::Hmac256),
];

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Cipher {
    pub fn key_bytes(self) -> usize {
        match self {
            Self::Aes128Gcm => 16,
            Self::Aes256Gcm | Self::ChaCha20Poly1305 => 32,
        }
    }
}

impl Transit {
    /// The spec and the cipher that one of Vault's types comes to.
    pub fn of_type(name: &str) -> Option<(KeySpec, Cipher)> {
        use super::keyword::Keyword;

        let other = OTHER_TYPES.iter().find(|(known, _)| *known == name);
        let other = other.map(|(_, spec)| (*spec, Cipher::default()));
        other.or_else(|| Some((KeySpec::Aes256, Cipher::from_keyword(name)?)))
    }

    /// Vault's name for the type of a key, if it has such keys.
    pub fn type_of(self, spec: KeySpec) -> Option<String> {
        let other = OTHER_TYPES.iter().find(|(_, known)| *known == spec);
        match spec.family() {
            Family::Aes => (spec == KeySpec::Aes256).then(|| self.cipher.to_string()),
            Family::Hmac => Some("hmac".to_owned()),
            _ => other.map(|(name, _)| (*name).to_owned()),
        }
    }

    /// An RSA key of Vault's both signs and encrypts, and counts as one that signs.
    pub fn usage_of(spec: KeySpec) -> KeyUsage {
        match spec.family() {
            Family::Aes => KeyUsage::EncryptDecrypt,
            Family::Hmac => KeyUsage::GenerateHmac,
            _ => KeyUsage::SignVerify,
        }
    }

    /// Whether a transit key can do this in Vault's format, whatever its usage.
    pub fn adds(spec: KeySpec, operation: Operation) -> bool {
        use Operation::{Decrypt, Encrypt, GenerateMac, ReEncryptFrom, ReEncryptTo, VerifyMac};

        match operation {
            GenerateMac | VerifyMac => true,
            Encrypt | Decrypt | ReEncryptFrom | ReEncryptTo => spec.family() == Family::Rsa,
            _ => false,
        }
    }

    /// Checks that Vault has such keys, and that Keyfold can be one.
    pub fn check(self, spec: KeySpec, usage: KeyUsage) -> Result<(), String> {
        let is_plain = !self.derived && self.cipher == Cipher::default();
        let is_in_order = |versions: ImportedVersions| {
            versions.first >= 1
                && versions.first <= versions.last
                && versions.last as usize <= MAX_VERSIONS
        };

        Err(if self.type_of(spec).is_none() {
            format!("Vault has no key like {spec}")
        } else if usage != Self::usage_of(spec) {
            format!("its usage must be {}", Self::usage_of(spec))
        } else if !spec.is_aes() && !is_plain {
            "only a key that has a cipher can be derived, and only AES_256 has one".to_owned()
        } else if self.convergent && !self.derived {
            "convergent encryption requires derivation to be enabled".to_owned()
        } else if !self.imported_versions.is_none_or(is_in_order) {
            format!("importedVersions must be from 1 to {MAX_VERSIONS}, the first before the last")
        } else {
            return Ok(());
        })
    }
}
