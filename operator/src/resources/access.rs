//! The parts of a spec that say who may do what.

use std::collections::BTreeMap;

use keyfold_core::access::{ContextLimit, Effect, Rule};
use keyfold_core::model::names::{is_namespace, is_object_name};
use keyfold_core::{Context, Operation, Principal};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::require;

/// A DNS label, for the schemas.
pub const NAMESPACE_PATTERN: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
/// A DNS name, for the schemas.
pub const NAME_PATTERN: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";

/// The encryption contexts that a grant or a policy statement is confined to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.subset) != has(self.equals)", "message": "give either subset or equals"},
]))]
pub struct ContextSpec {
    /// The request's context must have these pairs, and may have more.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("maxProperties" = 64))]
    pub subset: Option<BTreeMap<String, String>>,
    /// The request's context must be exactly these pairs.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("maxProperties" = 64))]
    pub equals: Option<BTreeMap<String, String>>,
    /// True compares the names without regard to case, as AWS KMS does. Such a limit is never leased.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ignore_name_case: Option<bool>,
}

impl ContextSpec {
    /// Checks a spec, if there is one. `path` locates it in the error.
    pub fn validate(spec: Option<&Self>, path: &str) -> Result<(), String> {
        let Some(spec) = spec else {
            return Ok(());
        };
        let pairs = match (&spec.subset, &spec.equals) {
            (Some(pairs), None) | (None, Some(pairs)) => pairs,
            _ => return Err(format!("{path}: give either subset or equals")),
        };

        Context::from_pairs(pairs.clone())
            .map(drop)
            .map_err(|error| format!("{path}: {}", error.message))
    }

    pub fn ignores_case(spec: Option<&Self>) -> bool {
        spec.is_some_and(|spec| spec.ignore_name_case == Some(true))
    }

    /// The limit that a rule gets from the spec. With no spec, any context matches.
    pub fn limit(spec: Option<&Self>) -> ContextLimit {
        match spec {
            Some(Self {
                equals: Some(pairs),
                ..
            }) => ContextLimit::Equals(pairs.clone()),
            Some(Self {
                subset: Some(pairs),
                ..
            }) => ContextLimit::Subset(pairs.clone()),
            _ => ContextLimit::Any,
        }
    }
}

/// One statement of a key's policy, which allows or denies operations to principals.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields)]
pub struct Statement {
    /// Allow, or Deny, which beats every Allow and every grant.
    pub effect: Effect,
    /// Whom the statement is about.
    #[schemars(length(min = 1, max = 64))]
    pub principals: Vec<PrincipalPattern>,
    /// What they may, or may not, do.
    #[schemars(length(min = 1, max = 64))]
    pub operations: Vec<Operation>,
    /// Confines the statement to requests with a matching encryption context.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub context: Option<ContextSpec>,
}

/// The service accounts that a policy statement is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.__namespace__) || has(self.serviceAccount)",
    "message": "give a namespace or a serviceAccount; namespace \"*\" means everyone",
}]))]
pub struct PrincipalPattern {
    /// A namespace, or "*" for all. The default is the key's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(
        length(max = 63),
        regex(pattern = r"^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$")
    )]
    pub namespace: Option<String>,
    /// A service account. The default is every one in the namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub service_account: Option<String>,
}

impl PrincipalPattern {
    fn matches(&self, caller: &Principal, key_namespace: &str) -> bool {
        let namespace = self.namespace.as_deref().unwrap_or(key_namespace);
        let account = self.service_account.as_ref();

        (namespace == "*" || namespace == caller.namespace)
            && account.is_none_or(|name| *name == caller.service_account)
    }

    fn is_valid(&self) -> bool {
        let namespace = self.namespace.as_deref();
        let account = self.service_account.as_deref();

        (namespace.is_some() || account.is_some())
            && namespace.is_none_or(|namespace| namespace == "*" || is_namespace(namespace))
            && account.is_none_or(is_object_name)
    }
}

impl Statement {
    /// Checks the statement. `index` is its place in `spec.policy`, for the error.
    pub fn validate(&self, index: usize) -> Result<(), String> {
        let path = format!("spec.policy[{index}]");
        require(
            !self.operations.is_empty(),
            &format!("{path}.operations: give at least one"),
        )?;

        let are_all_grantable = self
            .operations
            .iter()
            .all(|operation| operation.is_grantable());
        require(
            self.effect == Effect::Deny || are_all_grantable,
            &format!(
                "{path}.operations: managing a key is allowed by Kubernetes RBAC; a policy can \
                 only deny it"
            ),
        )?;

        require(
            !self.principals.is_empty() && self.principals.iter().all(PrincipalPattern::is_valid),
            &format!(
                "{path}.principals: give at least one, each with a valid namespace or \
                 serviceAccount"
            ),
        )?;

        ContextSpec::validate(self.context.as_ref(), &format!("{path}.context"))
    }

    /// Whether the statement denies the operation to every caller, in every context.
    pub fn denies_to_everyone(&self, operation: Operation) -> bool {
        let is_everyone = |pattern: &PrincipalPattern| {
            pattern.namespace.as_deref() == Some("*") && pattern.service_account.is_none()
        };

        self.effect == Effect::Deny
            && self.context.is_none()
            && self.operations.contains(&operation)
            && self.principals.iter().any(is_everyone)
    }

    /// The rule that the statement at `index` adds to a caller's terms, if it is about that caller.
    pub fn rule_for(&self, index: usize, caller: &Principal, key_namespace: &str) -> Option<Rule> {
        let applies = self
            .principals
            .iter()
            .any(|pattern| pattern.matches(caller, key_namespace));
        if !applies {
            return None;
        }

        Some(Rule {
            source: format!("spec.policy[{index}]"),
            effect: self.effect,
            operations: self.operations.clone(),
            context: ContextSpec::limit(self.context.as_ref()),
            ignores_case: ContextSpec::ignores_case(self.context.as_ref()),
            is_literal: false,
            conditions: None,
            expires_at: None,
        })
    }
}
