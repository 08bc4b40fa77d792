//! The access decision: what one caller may do with one key.

pub mod aws;
mod call;
mod leasable;
mod operation;
mod purpose;
mod rule;

use jiff::Timestamp;

use self::aws::Budget;
pub use self::call::{Call, Parameters};
pub use self::leasable::RemoteReason;
pub use self::operation::Operation;
pub use self::purpose::Purpose;
pub use self::rule::{ContextLimit, Effect, Rule};
#[allow(deprecated)]
#[doc(hidden)]
pub use crate::deprecated::VersionRef;
use crate::error::{ErrorCode, KmsError, quoted};
use crate::model::context::Context;
use crate::model::ids::VersionId;
use crate::model::metadata::{Caching, KeySpec, KeyState, KeyUsage, Origin};
use crate::model::names::{KeyName, Principal};
use crate::model::transit::Transit;
use crate::model::version;

/// Everything about a key that bears on one caller. A sidecar's lease is dropped when its terms
/// change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Terms {
    pub key: KeyName,
    pub caller: Principal,
    /// The key's environment.
    pub environment: String,
    pub caller_environment: String,
    pub arn: String,
    /// The `REGION:ACCOUNT` that new keys get. It is empty from an operator that does not say.
    pub home: String,
    pub key_spec: KeySpec,
    pub usage: KeyUsage,
    pub origin: Origin,
    pub transit: Option<Transit>,
    pub aliases: Vec<String>,
    pub state: KeyState,
    /// Why the key's `KeyStore` does not let it be used. The state is then `Disabled`, which is all
    /// that an older sidecar sees.
    pub key_store_refusal: Option<String>,
    pub caching: Caching,
    pub partition_by: Vec<String>,
    /// The grants and policy statements that name this caller.
    pub rules: Vec<Rule>,
    /// What in the key's AWS policy cannot apply here.
    pub policy_notes: Vec<String>,
    /// The newest versions that may decrypt.
    pub versions: Vec<version::VersionRef>,
    /// Whether a number is enough to name a version. It is not once a restore has brought back a
    /// version whose number was used again.
    pub has_unique_numbers: bool,
    /// The version that encrypts.
    pub current: Option<VersionId>,
}

impl Terms {
    /// As [`Self::authorize_call`], for a call with no further parameters.
    pub fn authorize(
        &self,
        operation: Operation,
        context: &Context,
        now: Timestamp,
    ) -> Result<&Rule, KmsError> {
        self.authorize_call(&Call::new(operation, context, now))
    }

    /// As [`Self::decide_call`], for a call with no further parameters.
    pub fn decide(
        &self,
        operation: Operation,
        context: &Context,
        now: Timestamp,
    ) -> Result<&Rule, KmsError> {
        self.decide_call(&Call::new(operation, context, now))
    }

    /// As [`Self::forbid_call`], for a call with no further parameters.
    pub fn forbid(
        &self,
        operation: Operation,
        context: &Context,
        now: Timestamp,
    ) -> Result<(), KmsError> {
        self.forbid_call(&Call::new(operation, context, now))
    }

    /// Checks the caller's rights, then the key's state, so that only those with rights learn the
    /// state.
    pub fn authorize_call(&self, call: &Call<'_>) -> Result<&Rule, KmsError> {
        let operation = call.operation;
        if !self.fits(operation) {
            // Whoever may describe the key may learn this much.
            self.decide_call(&Call {
                operation: Operation::DescribeKey,
                ..*call
            })?;
            let problem = format!(
                "key {} is {} for {}, and cannot {operation}",
                self.key, self.key_spec, self.usage
            );
            return Err(ErrorCode::InvalidKeyUsage.because(problem));
        }

        let rule = self.decide_call(call)?;

        if let Some(refusal) = &self.key_store_refusal {
            return Err(ErrorCode::KeyStoreRefused.because(refusal));
        }
        let (code, state) = match self.state {
            KeyState::Enabled => return Ok(rule),
            KeyState::Disabled => (
                ErrorCode::Disabled,
                "is disabled; its owner can set spec.enabled to true",
            ),
            KeyState::PendingDeletion => (
                ErrorCode::InvalidState,
                "is pending deletion; its owner can cancel that by removing spec.scheduledDeletion",
            ),
            KeyState::PendingImport if self.transit.is_some() => (
                ErrorCode::InvalidState,
                "awaits versions from Vault; its owner must run keyfold import with --from-vault",
            ),
            KeyState::PendingImport => (
                ErrorCode::InvalidState,
                "has no material; its owner must import it",
            ),
            KeyState::Destroyed => (ErrorCode::InvalidState, "is destroyed"),
        };
        Err(code.because(format!("key {} {state}", self.key)))
    }

    /// Finds the rule that allows the operation, whatever the key's state. A Deny beats every
    /// Allow, and with no rule nothing is allowed.
    pub fn decide_call(&self, call: &Call<'_>) -> Result<&Rule, KmsError> {
        self.forbid_call(call)?;

        let budget = Budget::default();
        let allow = self
            .rules_with(Effect::Allow)
            .find(|rule| rule.covers(call, &budget));
        allow.ok_or_else(|| {
            self.denial(call.operation, &self.nearest_miss(call.operation, call.now))
        })
    }

    /// Checks for the denials that hold whatever a grant, an Allow or Kubernetes RBAC says.
    pub fn forbid_call(&self, call: &Call<'_>) -> Result<(), KmsError> {
        let operation = call.operation;
        if self.crosses_environments() {
            let reason = format!(
                "the key is in environment {}, and the caller in {}",
                self.environment, self.caller_environment
            );
            return Err(self.denial(operation, &reason));
        }

        let budget = Budget::default();
        let deny = self
            .rules_with(Effect::Deny)
            .find(|rule| rule.covers(call, &budget));
        match deny {
            Some(deny) => Err(self.denial(operation, &format!("{} denies it", deny.source))),
            None => Ok(()),
        }
    }

    /// Whether the key can do the operation, in any format.
    pub fn fits(&self, operation: Operation) -> bool {
        operation.fits(self.key_spec, self.usage)
            || (self.transit.is_some() && Transit::adds(self.key_spec, operation))
    }

    pub fn has_conditions(&self) -> bool {
        self.rules.iter().any(|rule| rule.conditions.is_some())
    }

    /// Whether a condition of an AWS policy could decide the call. Only the operator knows all that
    /// such a condition may ask.
    pub fn turns_on_conditions(&self, call: &Call<'_>) -> bool {
        let has_conditional = |effect| {
            self.rules_with(effect)
                .any(|rule| rule.conditions.is_some() && rule.lists(call.operation))
        };
        let is_allowed_anyway = || {
            self.rules_with(Effect::Allow)
                .any(|rule| rule.conditions.is_none() && rule.covers(call, &Budget::default()))
        };

        has_conditional(Effect::Deny) || (has_conditional(Effect::Allow) && !is_allowed_anyway())
    }

    pub fn version(&self, id: VersionId) -> Option<&version::VersionRef> {
        self.versions.iter().find(|version| version.id == id)
    }

    /// The id of the version with this number. `None` leaves the number to the operator, which
    /// alone can see all the records that may share it.
    pub fn resolve(&self, number: u32) -> Option<VersionId> {
        if !self.has_unique_numbers {
            return None;
        }

        self.versions
            .iter()
            .find(|version| version.number == number)
            .map(|version| version.id)
    }

    pub fn crosses_environments(&self) -> bool {
        self.environment != self.caller_environment
    }

    /// Whether no grant or Allow names the caller. A stranger is told nothing about the key.
    pub fn is_stranger(&self) -> bool {
        self.rules_with(Effect::Allow).next().is_none()
    }

    /// When the next of the caller's rules ends.
    pub fn next_expiry(&self, now: Timestamp) -> Option<Timestamp> {
        self.rules
            .iter()
            .filter_map(|rule| rule.expires_at)
            .filter(|&expiry| expiry > now)
            .min()
    }

    /// The values of the `partitionBy` names in `context`, in order.
    pub fn partition_of<'c>(&self, context: &'c Context) -> Result<Vec<&'c str>, KmsError> {
        let value_of = |name: &String| {
            let value = context.pairs().get(name).map(String::as_str);
            value.ok_or_else(|| {
                ErrorCode::Validation.because(format!(
                    "key {} is partitioned by {}: add it to the context",
                    self.key,
                    quoted(name)
                ))
            })
        };

        self.partition_by.iter().map(value_of).collect()
    }

    fn rules_with(&self, effect: Effect) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| rule.effect == effect)
    }

    fn denial(&self, operation: Operation, reason: &str) -> KmsError {
        ErrorCode::AccessDenied.because(format!(
            "{} may not {operation} with key {}: {reason}",
            self.caller, self.key
        ))
    }

    /// Explains why no Allow covers the operation, by the rule that came closest.
    fn nearest_miss(&self, operation: Operation, now: Timestamp) -> String {
        let candidates = || {
            self.rules_with(Effect::Allow)
                .filter(|rule| rule.lists(operation))
        };

        if let Some(rule) = candidates().find(|rule| rule.is_live(now)) {
            return match rule.conditions {
                Some(_) => format!("the call does not meet the conditions of {}", rule.source),
                None => format!("the context is outside the limit of {}", rule.source),
            };
        }

        let expired = candidates().find_map(|rule| Some((rule, rule.expires_at?)));
        match expired {
            Some((rule, expiry)) => format!("{} expired at {expiry}", rule.source),
            None if self.rules_with(Effect::Allow).all(|rule| rule.is_literal) => {
                format!("no statement of its policy allows kms:{operation}")
            }
            None => format!("add {operation} to the operations of its KeyGrant"),
        }
    }
}
