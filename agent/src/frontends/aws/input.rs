//! The fields of a management request, as AWS names them.

use keyfold_core::Context;
use keyfold_proto::json::Base64;
use serde::Deserialize;
use serde::de::IgnoredAny;

/// The fields of all management operations. As at AWS, one that the operation does not have is
/// ignored.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Input {
    #[serde(alias = "TargetKeyId")]
    pub key_id: Option<String>,
    pub grantee_principal: Option<String>,
    pub retiring_principal: Option<String>,
    pub operations: Option<Vec<String>>,
    pub constraints: Option<Constraints>,
    pub name: Option<String>,
    pub grant_id: Option<String>,
    pub grant_token: Option<String>,
    pub alias_name: Option<String>,
    pub description: Option<String>,
    pub key_spec: Option<String>,
    pub customer_master_key_spec: Option<String>,
    pub key_usage: Option<String>,
    pub origin: Option<String>,
    pub multi_region: Option<bool>,
    pub policy: Option<String>,
    pub policy_name: Option<String>,
    pub bypass_policy_lockout_safety_check: Option<bool>,
    pub tags: Option<Vec<Tag>>,
    pub tag_keys: Option<Vec<String>>,
    pub pending_window_in_days: Option<u32>,
    pub rotation_period_in_days: Option<u32>,
    pub include_key_material: Option<String>,
    pub wrapping_algorithm: Option<String>,
    pub wrapping_key_spec: Option<String>,
    pub import_token: Option<Base64>,
    pub encrypted_key_material: Option<Base64>,
    pub expiration_model: Option<String>,
    pub valid_to: Option<f64>,
    pub limit: Option<i64>,
    pub marker: Option<String>,
    pub resource_owners: Option<Vec<String>>,
    pub dry_run: Option<bool>,
    #[serde(alias = "XksKeyId")]
    pub custom_key_store_id: Option<IgnoredAny>,
    pub grantee_service_principal: Option<IgnoredAny>,
    pub retiring_service_principal: Option<IgnoredAny>,
    pub key_material_id: Option<String>,
}

/// One tag of a key.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Tag {
    pub tag_key: String,
    pub tag_value: String,
}

/// The limits of a grant on the encryption context.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "PascalCase")]
pub struct Constraints {
    pub encryption_context_subset: Option<Context>,
    pub encryption_context_equals: Option<Context>,
    pub source_arn: Option<IgnoredAny>,
}
