//! What a key is, as its owner declares it and as callers are told.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::de::{DeserializeOwned, IntoDeserializer, value};
use serde::{Deserialize, Serialize};

use crate::ids::KeyId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum KeySpec {
    #[default]
    #[serde(rename = "AES_256")]
    Aes256,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum KeyUsage {
    #[default]
    EncryptDecrypt,
}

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
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct KeyMetadata {
    pub namespace: String,
    pub name: String,
    pub key_id: KeyId,
    pub arn: String,
    pub description: String,
    pub key_spec: KeySpec,
    pub usage: KeyUsage,
    pub origin: Origin,
    pub partition_by: Vec<String>,
    pub aliases: Vec<String>,
    pub tags: BTreeMap<String, String>,
    pub state: KeyState,
    pub created_at: Timestamp,
    pub current_version: Option<u32>,
    pub min_decrypt_version: u32,
    pub next_rotation_at: Option<Timestamp>,
    pub deletion_at: Option<Timestamp>,
}
