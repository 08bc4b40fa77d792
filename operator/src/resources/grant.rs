//! The `KeyGrant` resource, which lets one service account use one key.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use keyfold_core::access::{Effect, Rule};
use keyfold_core::model::names::{is_namespace, is_object_name};
use keyfold_core::{Operation, Principal};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::access::{ContextSpec, NAME_PATTERN, NAMESPACE_PATTERN};
use super::{Kind, Spec, require};

const MAX_DESCRIPTION_CHARACTERS: usize = 256;

/// Who may do what with which key.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "kms.keyfold.dev",
    version = "v1",
    kind = "KeyGrant",
    namespaced,
    status = "KeyGrantStatus"
)]
#[kube(
    category = "keyfold",
    doc = "Lets one service account use a KmsKey of this namespace."
)]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].status"
))]
#[kube(printcolumn(name = "Key", type_ = "string", json_path = ".spec.key"))]
#[kube(printcolumn(
    name = "Grantee",
    type_ = "string",
    json_path = ".spec.grantee.serviceAccount"
))]
#[kube(printcolumn(name = "Mode", type_ = "string", json_path = ".status.mode"))]
#[kube(printcolumn(name = "Expires", type_ = "string", json_path = ".spec.expiresAt"))]
#[kube(printcolumn(
    name = "Age",
    type_ = "date",
    json_path = ".metadata.creationTimestamp"
))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct KeyGrantSpec {
    /// The name of a KmsKey in this namespace.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub key: String,
    /// The service account that may use the key.
    pub grantee: Grantee,
    /// What it may do. seal needs GenerateDataKey, and open needs Decrypt.
    #[schemars(length(min = 1, max = 64))]
    pub operations: Vec<Operation>,
    /// Confines the grant to requests with a matching encryption context.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub context: Option<ContextSpec>,
    /// When the grant ends, in RFC 3339. The default is never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    /// What the grant is for, for people. AWS clients see it as the grant's Name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub description: Option<String>,
    /// A service account that may end the grant with AWS's RetireGrant, and needs no RBAC for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retiring_principal: Option<Grantee>,
}

/// A service account that a grant names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Grantee {
    /// The service account's name.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub service_account: String,
    /// Its namespace. The default is the grant's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), regex(pattern = NAMESPACE_PATTERN))]
    pub namespace: Option<String>,
}

/// Where a grant's operations run: in the pod's sidecar, or in the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
pub enum GrantMode {
    Local,
    Remote,
}

/// What the operator found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyGrantStatus {
    /// Local if operations run in the pod's sidecar, Remote if in the operator. The Ready condition says why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<GrantMode>,
    /// Ready is True while the grant is in force.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this status answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

impl Grantee {
    pub fn principal(&self, grant_namespace: &str) -> Principal {
        let namespace = self.namespace.as_deref().unwrap_or(grant_namespace);
        Principal {
            namespace: namespace.to_owned(),
            service_account: self.service_account.clone(),
        }
    }

    fn validate(&self, path: &str) -> Result<(), String> {
        require(
            is_object_name(&self.service_account),
            &format!("{path}.serviceAccount: not a valid name"),
        )?;
        require(
            self.namespace.as_deref().is_none_or(is_namespace),
            &format!("{path}.namespace: not a valid name"),
        )
    }
}

impl KeyGrantSpec {
    /// The grantee.
    pub fn principal(&self, grant_namespace: &str) -> Principal {
        self.grantee.principal(grant_namespace)
    }

    /// The rule that this grant adds to its grantee's terms.
    pub fn rule(&self, grant_name: &str) -> Rule {
        Rule {
            source: format!("KeyGrant {grant_name}"),
            effect: Effect::Allow,
            operations: self.operations.clone(),
            context: ContextSpec::limit(self.context.as_ref()),
            ignores_case: ContextSpec::ignores_case(self.context.as_ref()),
            is_literal: false,
            conditions: None,
            expires_at: self.expires_at.as_ref().map(|time| time.0),
        }
    }
}

impl Spec for KeyGrantSpec {
    const KIND: Kind = Kind::KeyGrant;
    type Status = KeyGrantStatus;

    fn validate(&self) -> Result<(), String> {
        require(
            is_object_name(&self.key),
            "spec.key: give the name of a KmsKey in this namespace",
        )?;

        self.grantee.validate("spec.grantee")?;
        if let Some(account) = &self.retiring_principal {
            account.validate("spec.retiringPrincipal")?;
        }

        let description = self.description.as_ref();
        require(
            description.is_none_or(|text| text.chars().count() <= MAX_DESCRIPTION_CHARACTERS),
            "spec.description: the limit is 256 characters",
        )?;

        require(
            !self.operations.is_empty(),
            "spec.operations: give at least one",
        )?;
        require(
            self.operations
                .iter()
                .all(|operation| operation.is_grantable()),
            "spec.operations: managing a key is allowed by Kubernetes RBAC, not by a grant",
        )?;

        ContextSpec::validate(self.context.as_ref(), "spec.context")
    }
}
