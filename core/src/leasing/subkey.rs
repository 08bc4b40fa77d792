//! The keys below a secret version, one for each purpose. Only these are ever leased.

use std::sync::Arc;

use crate::access::Purpose;
use crate::crypto::derive::{
    derivation_subkey, encryption_subkey, mac_subkey, partition_key, vault_format_key,
};
use crate::crypto::import::SHORTEST_HMAC_KEY;
use crate::crypto::pairs::{KeyOperation, PublicKey};
use crate::crypto::primitives::{hkdf_sha256, hmac};
use crate::error::{ErrorCode, KmsError};
use crate::formats::ciphertext::Ciphertext;
use crate::formats::vault::{TransitMaterial, VaultCipher};
use crate::model::context::Context;
use crate::model::metadata::Origin;
use crate::model::specs::{Algorithm, Family, KeySpec, KeyUsage};
use crate::model::transit::Transit;
use crate::model::version::{KeyVersion, VersionRef};
use crate::request::VersionKey;
use crate::secret::{SecretBytes, SecretKey};

/// The bytes of a subkey, tagged with its [`Purpose`].
pub enum PurposeKey {
    Encryption(SecretKey),
    Derivation(SecretKey),
    Mac(SecretBytes),
    Transit(SecretBytes),
    /// A SubjectPublicKeyInfo.
    Public(Arc<[u8]>),
}

impl PurposeKey {
    pub fn from_bytes(purpose: Purpose, bytes: &[u8]) -> Option<Self> {
        match purpose {
            Purpose::Encryption => SecretKey::from_slice(bytes).map(Self::Encryption),
            Purpose::Derivation => SecretKey::from_slice(bytes).map(Self::Derivation),
            Purpose::Mac => Some(Self::Mac(bytes.to_vec().into())),
            Purpose::Transit => Some(Self::Transit(bytes.to_vec().into())),
            Purpose::Public => Some(Self::Public(bytes.into())),
        }
    }

    /// Derives every subkey of a version. `None` for a key pair, or if the record holds no
    /// material.
    pub fn all_of(version: &KeyVersion, material: &SecretBytes) -> Option<Vec<Self>> {
        let key_id = version.key_id;
        let version_id = version.version_id;

        Some(match version.shape.key_spec.family() {
            Family::Hmac if material.expose().len() < SHORTEST_HMAC_KEY => return None,
            // An imported key is used as it is, since its owner computes the same MACs elsewhere.
            Family::Hmac if version.shape.origin == Origin::External => {
                vec![Self::Mac(material.clone())]
            }
            Family::Hmac => vec![Self::Mac(mac_subkey(material, key_id, version_id))],
            Family::Rsa
            | Family::EllipticCurve
            | Family::Edwards
            | Family::MlDsa
            | Family::MlKem => return None,
            Family::Aes => {
                let material = SecretKey::from_slice(material.expose())?;
                vec![
                    Self::Encryption(encryption_subkey(&material, key_id, version_id)),
                    Self::Derivation(derivation_subkey(&material, key_id, version_id)),
                ]
            }
        })
    }

    /// Every subkey of a transit version. Vault's secrets are used as they are.
    pub fn all_of_transit(version: &KeyVersion, material: &TransitMaterial) -> Option<Vec<Self>> {
        let mut subkeys = vec![Self::Mac(material.hmac_key.clone())];
        if version.shape.key_spec.is_aes() {
            subkeys.extend(Self::all_of(version, &material.own)?);
            subkeys.push(Self::Transit(material.cipher_key.clone()));
        }
        Some(subkeys)
    }

    pub fn purpose(&self) -> Purpose {
        match self {
            Self::Encryption(_) => Purpose::Encryption,
            Self::Derivation(_) => Purpose::Derivation,
            Self::Mac(_) => Purpose::Mac,
            Self::Transit(_) => Purpose::Transit,
            Self::Public(_) => Purpose::Public,
        }
    }

    pub fn expose(&self) -> &[u8] {
        match self {
            Self::Encryption(key) | Self::Derivation(key) => key.expose(),
            Self::Mac(key) | Self::Transit(key) => key.expose(),
            Self::Public(key) => key,
        }
    }

    /// The key of the partition that `values` name below this one. A MAC key has no partitions, and
    /// nor has Vault's.
    pub fn for_partition<S: AsRef<str>>(&self, values: &[S]) -> Self {
        match self {
            Self::Encryption(key) => Self::Encryption(partition_key(key, values)),
            Self::Derivation(key) => Self::Derivation(partition_key(key, values)),
            Self::Mac(key) => Self::Mac(key.clone()),
            Self::Transit(key) => Self::Transit(key.clone()),
            Self::Public(key) => Self::Public(key.clone()),
        }
    }
}

/// The partition's key for a use that has been authorized.
pub struct UnlockedKey {
    pub version: VersionRef,
    pub algorithm: Algorithm,
    pub key: PurposeKey,
    pub transit: Option<Transit>,
    pub spec: KeySpec,
    pub usage: KeyUsage,
}

fn wrong_subkey() -> KmsError {
    ErrorCode::Internal.because("the subkey has another purpose")
}

impl VersionKey for UnlockedKey {
    fn version(&self) -> VersionRef {
        self.version
    }

    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn algorithms(&self) -> Vec<Algorithm> {
        self.spec.algorithms(self.usage).to_vec()
    }

    fn public_key(&self) -> Result<PublicKey, KmsError> {
        let PurposeKey::Public(der) = &self.key else {
            return Err(wrong_subkey());
        };
        PublicKey::from_der(self.spec, der).ok_or_else(wrong_subkey)
    }

    async fn encrypt(
        &self,
        context: &Context,
        plaintext: &SecretBytes,
    ) -> Result<Ciphertext, KmsError> {
        let PurposeKey::Encryption(key) = &self.key else {
            return Err(wrong_subkey());
        };

        let encrypt = match self.algorithm {
            Algorithm::AesSiv => Ciphertext::encrypt_deterministically,
            _ => Ciphertext::encrypt,
        };
        Ok(encrypt(
            key,
            self.version.key_id,
            self.version.id,
            context,
            plaintext.expose(),
        ))
    }

    async fn decrypt(
        &self,
        context: &Context,
        ciphertext: &Ciphertext<&[u8]>,
    ) -> Result<SecretBytes, KmsError> {
        let PurposeKey::Encryption(key) = &self.key else {
            return Err(wrong_subkey());
        };

        ciphertext.decrypt(key, context)
    }

    async fn vault_cipher(&self, context: &Context) -> Result<VaultCipher, KmsError> {
        match (&self.key, self.transit) {
            (PurposeKey::Transit(key), Some(transit)) => {
                VaultCipher::new(key.expose(), transit, context)
            }
            (PurposeKey::Encryption(key), None) => {
                VaultCipher::new(vault_format_key(key).expose(), Transit::default(), context)
            }
            _ => Err(wrong_subkey()),
        }
    }

    async fn operate(&self, operation: KeyOperation) -> Result<SecretBytes, KmsError> {
        match (&self.key, operation) {
            (PurposeKey::Derivation(key), KeyOperation::Derive { info, bytes }) => {
                hkdf_sha256(key.expose(), &[], &info, bytes).ok_or_else(wrong_subkey)
            }
            (PurposeKey::Mac(key), KeyOperation::Mac(message)) => {
                hmac(self.algorithm, key.expose(), &message)
                    .map(Into::into)
                    .ok_or_else(wrong_subkey)
            }
            _ => Err(wrong_subkey()),
        }
    }
}
