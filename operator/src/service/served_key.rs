//! The cryptography of an operation that runs in the operator: in memory, or in the HSM.

use std::sync::Arc;
use std::time::Instant;

use keyfold_core::access::Purpose;
use keyfold_core::crypto::pairs::{KeyOperation, PublicKey};
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::formats::vault::VaultCipher;
use keyfold_core::leasing::subkey::{PurposeKey, UnlockedKey};
use keyfold_core::model::specs::{Algorithm, Family};
use keyfold_core::model::version::{KeyVersion, VersionRef};
use keyfold_core::request::VersionKey;
use keyfold_core::roots::RootError;
use keyfold_core::{Context, ErrorCode, KmsError, Principal, SecretBytes};

use super::KeyService;
use super::versions::OpenVersion;
use crate::catalog::Record;

/// A version that is authorized for one use. It is opened only if the use needs its secret.
pub struct ServedKey<'a> {
    pub service: &'a KeyService,
    pub caller: &'a Principal,
    pub version: Arc<KeyVersion>,
    pub record: Arc<Record>,
    pub algorithm: Algorithm,
    pub purpose: Purpose,
    /// The context's values for the version's `partitionBy` names.
    pub partition: Vec<&'a str>,
}

fn hsm_failure(error: RootError) -> KmsError {
    match error {
        RootError::NotAuthentic => KmsError::not_authentic(),
        RootError::Lacks(_) => {
            ErrorCode::UnsupportedOperation.because(format!("the key has origin HSM, and {error}"))
        }
        other => ErrorCode::KeyUnavailable.because(other.to_string()),
    }
}

impl ServedKey<'_> {
    /// Opens the version. A use of one that stays in the HSM counts against the namespace's limit.
    async fn open(&self) -> Result<Arc<OpenVersion>, KmsError> {
        let opened = self.service.versions.open(&self.record).await?;
        if matches!(*opened, OpenVersion::InHsm(_)) {
            self.service
                .hsm_calls
                .admit(&self.caller.namespace, Instant::now())?;
        }

        Ok(opened)
    }

    /// Derives the key for this use's purpose and partition.
    fn unlock(&self, opened: &OpenVersion) -> Result<UnlockedKey, KmsError> {
        let subkey: &PurposeKey = opened
            .subkey(self.purpose)
            .ok_or_else(|| ErrorCode::Internal.because("the version has no such subkey"))?;

        Ok(UnlockedKey {
            version: self.version(),
            algorithm: self.algorithm,
            key: subkey.for_partition(&self.partition),
            transit: self.version.shape.transit,
            spec: self.version.shape.key_spec,
            usage: self.version.shape.usage,
        })
    }
}

impl VersionKey for ServedKey<'_> {
    fn version(&self) -> VersionRef {
        self.version.reference()
    }

    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn algorithms(&self) -> Vec<Algorithm> {
        self.version.algorithms()
    }

    fn public_key(&self) -> Result<PublicKey, KmsError> {
        PublicKey::from_der(self.version.shape.key_spec, &self.version.public_key)
            .ok_or_else(|| ErrorCode::KeyUnavailable.because("the version has no public key"))
    }

    async fn encrypt(
        &self,
        context: &Context,
        plaintext: &SecretBytes,
    ) -> Result<Ciphertext, KmsError> {
        match self.open().await?.as_ref() {
            OpenVersion::InHsm(key) => {
                let encrypt = |aad| async {
                    self.service
                        .roots
                        .encrypt_resident(&key.version, aad, plaintext)
                        .await
                        .map_err(hsm_failure)
                };

                Box::pin(Ciphertext::encrypt_in_hsm(
                    self.version.key_id,
                    self.version.version_id,
                    context,
                    encrypt,
                ))
                .await
            }
            opened => self.unlock(opened)?.encrypt(context, plaintext).await,
        }
    }

    async fn decrypt(
        &self,
        context: &Context,
        ciphertext: &Ciphertext<&[u8]>,
    ) -> Result<SecretBytes, KmsError> {
        match self.open().await?.as_ref() {
            OpenVersion::InHsm(key) => {
                let (aad, sealed) = ciphertext.parts_for_hsm(context);
                let roots = &self.service.roots;

                Box::pin(roots.decrypt_resident(&key.version, &aad, &sealed))
                    .await
                    .map_err(hsm_failure)
            }
            opened => self.unlock(opened)?.decrypt(context, ciphertext).await,
        }
    }

    async fn vault_cipher(&self, context: &Context) -> Result<VaultCipher, KmsError> {
        match self.open().await?.as_ref() {
            OpenVersion::InHsm(_) => Err(ErrorCode::UnsupportedOperation
                .because("a key with origin HSM cannot encrypt in Vault's format")),
            opened => self.unlock(opened)?.vault_cipher(context).await,
        }
    }

    async fn operate(&self, operation: KeyOperation) -> Result<SecretBytes, KmsError> {
        let algorithm = self.algorithm;

        match self.open().await?.as_ref() {
            OpenVersion::InHsm(key) => {
                Box::pin(self.service.roots.use_resident(key, algorithm, &operation))
                    .await
                    .map_err(hsm_failure)
            }
            opened if self.purpose == Purpose::Mac => self.unlock(opened)?.operate(operation).await,
            // RSA is slow, so it runs off the async threads.
            OpenVersion::Private(key, _) if key.public.spec.family() == Family::Rsa => {
                let key = key.clone();
                self.service
                    .rsa_operations
                    .run(move || key.operate(algorithm, &operation))
                    .await
            }
            OpenVersion::Private(key, _) => key.operate(algorithm, &operation),
            opened => self.unlock(opened)?.operate(operation).await,
        }
    }
}
