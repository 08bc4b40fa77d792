//! One version of a key, as its record describes it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::ids::{KeyId, VersionId};
use super::metadata::{KeyShape, Origin};
use super::names::KeyName;
use super::specs::Algorithm;
use crate::formats::lock::Lock;

/// Everything about one version of a key, apart from its material.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyVersion {
    pub namespace: String,
    pub name: String,
    pub key_id: KeyId,
    pub arn: String,
    pub version: u32,
    pub version_id: VersionId,
    #[serde(flatten)]
    pub shape: KeyShape,
    /// When version 1 was made.
    pub key_created_at: Timestamp,
    pub created_at: Timestamp,
    /// When the version starts to encrypt. Until then, it only decrypts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub activates_at: Option<Timestamp>,
    /// The rotation request that this version has served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotation_request: Option<String>,
    /// The state of the material, for `origin: EXTERNAL`, from the first import on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
    /// The public key of a pair, as a DER SubjectPublicKeyInfo.
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "hex")]
    pub public_key: Vec<u8>,
    /// For `origin: HSM`, the spec's algorithms that failed the HSM's self-test.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacks: Vec<Algorithm>,
    /// For a key with a `keyStore`, what the tenant's key must open before the material can be used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock: Option<Box<Lock>>,
}

impl KeyVersion {
    pub fn key(&self) -> KeyName {
        KeyName::new(&self.namespace, &self.name)
    }

    /// Whether there is material to use. Only imported material can be absent or expired.
    pub fn has_material(&self, now: Timestamp) -> bool {
        self.shape.origin != Origin::External
            || self
                .import
                .as_ref()
                .is_some_and(|import| import.is_usable(now))
    }

    /// When the version's lock last moved to another of the tenant's keys.
    pub fn moved_at(&self) -> Option<Timestamp> {
        self.lock.as_ref()?.moved_at
    }

    /// The algorithms that this version can run, the default first.
    pub fn algorithms(&self) -> Vec<Algorithm> {
        let all = self.shape.key_spec.algorithms(self.shape.usage);
        all.iter()
            .copied()
            .filter(|algorithm| !self.lacks.contains(algorithm))
            .collect()
    }

    pub fn reference(&self) -> VersionRef {
        VersionRef {
            key_id: self.key_id,
            id: self.version_id,
            number: self.version,
        }
    }
}

/// The ids and the number that name one version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct VersionRef {
    pub key_id: KeyId,
    pub id: VersionId,
    pub number: u32,
}

/// What is known of a version's imported material.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Import {
    /// Identifies the material. It stays when the material is removed, so that only the same
    /// material can come back.
    #[serde(with = "hex")]
    pub fingerprint: Vec<u8>,
    pub present: bool,
    pub changed_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
}

impl Import {
    pub fn is_usable(&self, now: Timestamp) -> bool {
        self.present && self.expires_at.is_none_or(|expiry| now < expiry)
    }
}
