//! One grant or policy statement, as it applies to one caller.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::aws::{Budget, Conditions, Truth};
use super::{Call, Operation};
use crate::model::context::Context;
use crate::model::keyword::keywords;

/// Whether a rule allows or denies its operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
pub enum Effect {
    Allow,
    Deny,
}

keywords!(Effect);

/// The encryption contexts that a rule applies to.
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
            Self::Subset(pairs) => pairs
                .iter()
                .all(|(name, value)| context.pairs().get(name) == Some(value)),
            Self::Equals(pairs) => pairs == context.pairs(),
        }
    }

    /// As `admits`, ignoring the case of names.
    ///
    /// A request may spell one name in several ways. An Allow needs the right value under all of
    /// them and a Deny under any, so that a second spelling neither widens an Allow nor dodges a
    /// Deny.
    fn admits_in_any_case(&self, context: &Context, effect: Effect) -> bool {
        let (Self::Subset(pairs) | Self::Equals(pairs)) = self else {
            return true;
        };

        let has_pair = |(name, value): (&String, &String)| {
            let name = name.to_lowercase();
            let spellings = || {
                context
                    .pairs()
                    .iter()
                    .filter(|(other, _)| other.to_lowercase() == name)
            };
            spellings().any(|(_, other)| other == value)
                && (effect == Effect::Deny || spellings().all(|(_, other)| other == value))
        };

        pairs.iter().all(has_pair)
            && (matches!(self, Self::Subset(_)) || pairs.len() == context.pairs().len())
    }
}

/// A grant or a policy statement that names the caller.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    /// Where the rule is written, for messages: `KeyGrant api` or `spec.policy[0]`.
    pub source: String,
    pub effect: Effect,
    pub operations: Vec<Operation>,
    /// Whether each operation stands alone, as in an AWS policy, and includes no narrower one.
    pub is_literal: bool,
    pub context: ContextLimit,
    /// Whether the context's names match in any case, as they do in AWS KMS.
    pub ignores_case: bool,
    /// What else must hold of a call, for a statement of an AWS policy.
    pub conditions: Option<Arc<Conditions>>,
    pub expires_at: Option<Timestamp>,
}

impl Rule {
    /// Whether the rule has yet to expire.
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|expiry| now < expiry)
    }

    pub fn denies(&self, call: &Call<'_>) -> bool {
        self.effect == Effect::Deny && self.covers(call, &Budget::default())
    }

    /// Whether the rule names the operation, or one that includes it. Every Allow includes
    /// `DescribeKey`, since whoever may use a key may also describe it.
    pub(super) fn lists(&self, operation: Operation) -> bool {
        let is_listed = |operation| self.operations.contains(&operation);
        is_listed(operation)
            || (!self.is_literal && operation.included_in().is_some_and(is_listed))
            || (self.effect == Effect::Allow && operation == Operation::DescribeKey)
    }

    /// Whether the rule applies to the call.
    pub(super) fn covers(&self, call: &Call<'_>, budget: &Budget) -> bool {
        self.is_live(call.now)
            && self.lists(call.operation)
            && self.admits_context(call)
            && self
                .conditions
                .as_ref()
                .is_none_or(|conditions| self.is_met(conditions, call, budget))
    }

    fn admits_context(&self, call: &Call<'_>) -> bool {
        // Describing has no context, so a grant's limit does not bear on it.
        if self.effect == Effect::Allow && !call.operation.uses_material() {
            return true;
        }

        if self.ignores_case {
            self.context.admits_in_any_case(call.context, self.effect)
        } else {
            self.context.admits(call.context)
        }
    }

    /// Doubt counts against the caller, unless the call only stands for others.
    fn is_met(&self, conditions: &Conditions, call: &Call<'_>, budget: &Budget) -> bool {
        let is_allow = self.effect == Effect::Allow;

        // Whoever could meet the conditions with some use of the key may describe it.
        let describes_for_a_use = is_allow
            && call.operation == Operation::DescribeKey
            && self
                .operations
                .iter()
                .any(|operation| operation.uses_material());
        let call = if describes_for_a_use {
            call.with_any_parameters()
        } else {
            *call
        };

        match conditions.hold(&call, budget) {
            Truth::True => true,
            Truth::False => false,
            Truth::Unknown => is_allow == call.parameters.are_unknown,
        }
    }
}
