//! The `KeyStore` resource, which says where a tenant keeps its own key.

use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use keyfold_core::model::names::is_namespace;
use keyfold_protectors::tenant::{AwsKey, Credentials, TenantKey, VaultKey};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Kind, Spec, require};

/// The type of a Secret with a store's credentials. The operator sends no other Secret anywhere.
pub const CREDENTIALS_TYPE: &str = "keyfold.dev/key-store";

// The `schemars` attribute and the error message below repeat this limit.
const MAX_NAMESPACES: usize = 1000;

/// Where the tenant's key is, and who may use it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "kms.keyfold.dev",
    version = "v1",
    kind = "KeyStore",
    status = "KeyStoreStatus"
)]
#[kube(
    doc = "A key in a tenant's own AWS account or Vault, without which the KmsKeys that name it do not open."
)]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].status"
))]
#[kube(printcolumn(
    name = "Reason",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
))]
#[kube(printcolumn(name = "Keys", type_ = "integer", json_path = ".status.keys"))]
#[kube(printcolumn(
    name = "Answered",
    type_ = "date",
    json_path = ".status.lastAnsweredAt"
))]
#[kube(printcolumn(
    name = "Age",
    type_ = "date",
    json_path = ".metadata.creationTimestamp"
))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.awsKms) != has(self.vaultTransit)", "message": "give either awsKms or vaultTransit"},
]))]
pub struct KeyStoreSpec {
    /// The namespaces whose KmsKeys may use the store.
    #[schemars(
        length(min = 1, max = 1000),
        inner(length(max = 63), regex(pattern = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))
    )]
    pub namespaces: Vec<String>,
    /// A symmetric key in the tenant's AWS account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aws_kms: Option<AwsKey>,
    /// A key in the transit engine of the tenant's Vault or OpenBao.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vault_transit: Option<VaultKey>,
}

/// What the operator found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyStoreStatus {
    /// How many keys have versions that need the store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<i64>,
    /// When the tenant's service last answered, be it with a refusal. While it answers, this lags by about a minute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_answered_at: Option<Time>,
    /// How many versions have yet to move to the key that the spec names. At 0, the old key may go.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versions_to_move: Option<i64>,
    /// Ready is False if the store refuses or does not answer, and until a move is complete.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this status answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

impl KeyStoreSpec {
    /// The tenant's key. A spec that has been validated names one.
    pub fn tenant_key(&self) -> Result<TenantKey, String> {
        match (&self.aws_kms, &self.vault_transit) {
            (Some(key), None) => Ok(TenantKey::AwsKms(key.clone())),
            (None, Some(key)) => Ok(TenantKey::VaultTransit(key.clone())),
            _ => Err("spec: give either awsKms or vaultTransit".to_owned()),
        }
    }

    pub fn lists(&self, namespace: &str) -> bool {
        self.namespaces.iter().any(|listed| listed == namespace)
    }

    pub fn credentials_secret(&self) -> Option<&str> {
        self.vault_transit.as_ref()?.credentials_secret.as_deref()
    }
}

impl Spec for KeyStoreSpec {
    const KIND: Kind = Kind::KeyStore;
    type Status = KeyStoreStatus;

    fn validate(&self) -> Result<(), String> {
        require(
            (1..=MAX_NAMESPACES).contains(&self.namespaces.len())
                && self.namespaces.iter().all(|name| is_namespace(name)),
            "spec.namespaces: give 1 to 1000 names of namespaces",
        )?;

        let key = self.tenant_key()?;
        key.check()
            .map_err(|problem| format!("spec.{}: {problem}", key.kind()))
    }
}

/// The entries of a Secret. As in the API server, `stringData` overrides `data`.
pub fn credentials_in(secret: Secret) -> Credentials {
    let data = secret
        .data
        .into_iter()
        .flatten()
        .map(|(name, value)| (name, value.0));
    let texts = secret.string_data.into_iter().flatten();
    let entries = data.chain(texts.map(|(name, text)| (name, text.into_bytes())));

    Credentials::new(entries.map(|(name, value)| (name, value.into())))
}
