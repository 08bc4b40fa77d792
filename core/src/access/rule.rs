//! One grant or policy statement, as it applies to one caller.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::Context;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Operation {
    Encrypt,
    Decrypt,
    GenerateDataKey,
    ReEncryptFrom,
    ReEncryptTo,
    DescribeKey,
    // Kubernetes RBAC allows these. A key's policy can only deny them.
    RotateKeyOnDemand,
    EnableKey,
    DisableKey,
    ScheduleKeyDeletion,
    CancelKeyDeletion,
    CreateGrant,
    RevokeGrant,
    ImportKeyMaterial,
    DeleteImportedKeyMaterial,
}

impl Operation {
    pub fn uses_material(self) -> bool {
        matches!(self, Self::Encrypt | Self::Decrypt | Self::GenerateDataKey | Self::ReEncryptFrom | Self::ReEncryptTo)
    }

    pub fn is_grantable(self) -> bool {
        self.uses_material() || self == Self::DescribeKey
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Effect {
    Allow,
    Deny,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ContextLimit {
    Any,
    /// The request has these pairs, and may have more.
    Subset(BTreeMap<String, String>),
    /// The request has exactly these pairs.
    Equals(BTreeMap<String, String>),
}

impl ContextLimit {
    fn admits(&self, context: &Context) -> bool {
        match self {
            Self::Any => true,
            Self::Subset(pairs) => pairs.iter().all(|(name, value)| context.pairs().get(name) == Some(value)),
            Self::Equals(pairs) => pairs == context.pairs(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    /// Where the rule is written, for messages: `KeyGrant api` or `spec.policy[0]`.
    pub source: String,
    pub effect: Effect,
    pub operations: Vec<Operation>,
    pub context: ContextLimit,
    pub expires_at: Option<Timestamp>,
}

impl Rule {
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|expiry| now < expiry)
    }

    /// Whoever may use a key may also describe it.
    pub(super) fn lists(&self, operation: Operation) -> bool {
        self.operations.contains(&operation) || (self.effect == Effect::Allow && operation == Operation::DescribeKey)
    }

    pub(super) fn covers(&self, operation: Operation, context: &Context) -> bool {
        // Describing has no context, so a grant's limit does not bear on it.
        let exempt = self.effect == Effect::Allow && !operation.uses_material();
        self.lists(operation) && (exempt || self.context.admits(context))
    }
}
