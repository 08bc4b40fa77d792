//! What a key is, as its owner declares it and as callers are told.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::de::{DeserializeOwned, IntoDeserializer, value};
use serde::{Deserialize, Serialize};

use crate::error::{ErrorCode, KmsError, quoted};
use crate::ids::{KeyId, VersionId};
use crate::specs::Algorithm;
pub use crate::specs::{KeySpec, KeyUsage};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Origin {
    #[default]
    Kms,
    Hsm,
    External,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum KeyState {
    Enabled,
    Disabled,
    PendingDeletion,
    PendingImport,
    Destroyed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Caching {
    #[default]
    Auto,
    Always,
    Never,
}

/// An enum whose variants are spelled the same in YAML, JSON, gRPC and messages.
pub trait Keyword: DeserializeOwned + fmt::Display {
    fn from_keyword(text: &str) -> Option<Self> {
        Self::deserialize(IntoDeserializer::<value::Error>::into_deserializer(text)).ok()
    }

    /// For a field of a request. The error lists the choices.
    fn from_field(field: &str, text: &str) -> Result<Self, KmsError> {
        Self::from_keyword(text).ok_or_else(|| {
            let choices = Self::deserialize(IntoDeserializer::<value::Error>::into_deserializer("")).err();
            let choices = choices.map(|error| error.to_string().replace('`', "")).unwrap_or_default();
            let expected = choices.split_once(", ").map_or("", |(_, expected)| expected);
            ErrorCode::Validation.because(format!("{field} {} is unknown: {expected}", quoted(text)))
        })
    }
}

macro_rules! keywords {
    ($($name:ty),*) => {$(
        impl Keyword for $name {}

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(formatter)
            }
        }
    )*};
}

keywords!(
    KeySpec,
    KeyUsage,
    Origin,
    KeyState,
    Caching,
    Algorithm,
    crate::specs::MessageType,
    crate::access::Operation,
    crate::access::Effect,
    crate::import::WrappingAlgorithm
);

/// The fields of a key that are sealed into each version, and so never change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyShape {
    pub key_spec: KeySpec,
    pub usage: KeyUsage,
    pub origin: Origin,
    pub partition_by: Vec<String>,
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
}
