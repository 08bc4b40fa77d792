//! What a key is, as its owner declares it and as callers are told.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ids::{KeyId, VersionId};
use super::keyword::keywords;
use super::specs::{Algorithm, MessageType};
pub use super::specs::{KeySpec, KeyUsage};
use super::transit::Transit;
use crate::access::Operation;

/// Where a key's material comes from: Keyfold, the HSM that it never leaves, or an import.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[schemars(description = "")]
pub enum Origin {
    #[default]
    Kms,
    Hsm,
    External,
}

/// Where a key is in its life. Only an enabled key can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[schemars(description = "")]
pub enum KeyState {
    Enabled,
    Disabled,
    PendingDeletion,
    PendingImport,
    Destroyed,
}

/// Whether sidecars may lease a key's subkeys. With `Auto`, the caller's grants decide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
pub enum Caching {
    #[default]
    Auto,
    Always,
    Never,
}

keywords!(
    KeySpec,
    KeyUsage,
    Origin,
    KeyState,
    Caching,
    Algorithm,
    MessageType
);

/// The fields of a key that are sealed into each version, and so never change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyShape {
    pub key_spec: KeySpec,
    pub usage: KeyUsage,
    pub origin: Origin,
    pub partition_by: Vec<String>,
    /// The `KeyStore` whose tenant holds the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_store: Option<String>,
    /// Present for a key that behaves as one of Vault's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transit: Option<Transit>,
}

impl KeyShape {
    /// Whether such a key can do the operation, in any format.
    pub fn fits(&self, operation: Operation) -> bool {
        operation.fits(self.key_spec, self.usage)
            || (self.transit.is_some() && Transit::adds(self.key_spec, operation))
    }
}

impl fmt::Display for KeyShape {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "keySpec {}, usage {}, origin {}",
            self.key_spec, self.usage, self.origin
        )?;

        if let Some(transit) = &self.transit {
            write!(formatter, ", transit {}", serde_json::json!(transit))?;
        }
        match &self.key_store {
            Some(store) => write!(formatter, ", keyStore {store}")?,
            None => write!(formatter, ", no keyStore")?,
        }
        write!(formatter, " and partitionBy {:?}", self.partition_by)
    }
}

/// The answer to describe and list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, JsonSchema)]
pub struct KeyMetadata {
    pub namespace: String,
    pub name: String,
    #[schemars(with = "String")]
    pub key_id: KeyId,
    pub arn: String,
    pub description: String,
    pub key_spec: KeySpec,
    pub usage: KeyUsage,
    /// Those that the newest version can run, the default first.
    pub algorithms: Vec<Algorithm>,
    pub origin: Origin,
    pub partition_by: Vec<String>,
    /// The KeyStore whose tenant holds the key, if one does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_store: Option<String>,
    /// Why that store does not let the key be used, whatever its state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_store_refusal: Option<String>,
    /// Present for a key that behaves as one of Vault's transit engine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transit: Option<Transit>,
    pub aliases: Vec<String>,
    pub tags: BTreeMap<String, String>,
    pub state: KeyState,
    #[schemars(with = "String")]
    pub created_at: Timestamp,
    pub current_version: Option<u32>,
    #[schemars(with = "Option<String>")]
    pub current_version_id: Option<VersionId>,
    pub min_decrypt_version: u32,
    #[schemars(with = "Option<String>")]
    pub next_rotation_at: Option<Timestamp>,
    #[schemars(with = "Option<String>")]
    pub deletion_at: Option<Timestamp>,
    pub deletion_window_days: Option<u32>,
    /// When imported material is removed.
    #[schemars(with = "Option<String>")]
    pub expires_at: Option<Timestamp>,
    /// For each alias that a call has set, when it was made and when it last moved.
    #[serde(skip)]
    pub alias_dates: BTreeMap<String, AliasDates>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AliasDates {
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}
