//! The language of AWS key policies. docs/aws-policies.md says what each part means here.
//!
//! A policy has no decision of its own. For one caller on one key, each statement becomes a [`Rule`]
//! like those of grants, and keeps only the conditions that depend on the call.

mod condition;
mod facts;
mod notes;
mod operator;
mod parse;
mod pattern;
mod principal;
mod template;
mod truth;

use std::sync::Arc;

pub use self::condition::Conditions;
use self::condition::Test;
pub use self::facts::Setting;
pub use self::parse::{CURRENT_VERSION, MAX_DOCUMENT_BYTES, Outline};
pub(super) use self::pattern::Budget;
use self::pattern::Pattern;
use self::principal::Named;
pub use self::principal::{Identity, Mapping, is_principal_arn, service_accounts_in};
pub(super) use self::truth::Truth;
use super::{ContextLimit, Effect, Operation, Rule};

/// A policy document that has been read.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    statements: Vec<Statement>,
}

#[derive(Clone, Debug, PartialEq)]
struct Statement {
    /// Its `Sid` in quotation marks, or its number.
    name: String,
    effect: Effect,
    principals: Listed<Named>,
    /// What `Action` or `NotAction` comes to.
    operations: Vec<Operation>,
    unknown_actions: Vec<String>,
    resources: Listed<String>,
    tests: Vec<Test>,
}

/// An element such as `Principal`, or its opposite such as `NotPrincipal`.
#[derive(Clone, Debug, PartialEq)]
struct Listed<T> {
    entries: Vec<T>,
    is_negated: bool,
}

impl<T> Listed<T> {
    fn has(&self, fits: impl Fn(&T) -> Truth) -> Truth {
        Truth::any(self.entries.iter().map(fits)).negated_if(self.is_negated)
    }
}

impl Policy {
    /// The rules that the policy gives one caller on one key.
    pub fn rules(&self, setting: &Setting) -> Vec<Rule> {
        let budget = Budget::default();
        let rules = self
            .statements
            .iter()
            .map(|statement| statement.rule(setting, &budget));
        rules.flatten().collect()
    }

    /// Whether it is AWS's default, which leaves everything to the account's IAM policies.
    pub fn is_default_for(&self, account: &str) -> bool {
        self.statements
            .iter()
            .all(|statement| statement.is_default_for(account))
    }

    /// Whether a statement denies the operation on any key, whoever calls and however. Naming
    /// `account` counts as naming everyone.
    pub fn denies_to_everyone(&self, operation: Operation, account: Option<&str>) -> bool {
        let is_everyone = |named: &Named| {
            *named == Named::Everyone || account.is_some_and(|own| named.is_account(own))
        };

        self.statements.iter().any(|statement| {
            let Statement {
                principals,
                resources,
                ..
            } = statement;
            statement.effect == Effect::Deny
                && statement.tests.is_empty()
                && statement.operations.contains(&operation)
                && (!principals.is_negated && principals.entries.iter().any(is_everyone))
                && (!resources.is_negated
                    && resources.entries.iter().any(|resource| resource == "*"))
        })
    }

    /// Each statement's name, effect and operations, for showing it to people.
    pub fn summary(&self) -> impl Iterator<Item = (&str, Effect, &[Operation])> {
        self.statements.iter().map(|statement| {
            (
                statement.name.as_str(),
                statement.effect,
                &statement.operations[..],
            )
        })
    }
}

impl Statement {
    fn rule(&self, setting: &Setting, budget: &Budget) -> Option<Rule> {
        let least = match self.effect {
            Effect::Allow => Truth::True,
            Effect::Deny => Truth::Unknown,
        };
        let is_caller = self.principals.has(|named| named.is(&setting.identity));
        if is_caller < least || self.is_about(&setting.key_arn, budget) < least {
            return None;
        }

        let mut open_tests = Vec::new();
        for test in &self.tests {
            match test.settled_by(setting, budget) {
                Some(truth) if truth < least => return None,
                Some(_) => {}
                None => open_tests.push(test.clone()),
            }
        }
        let conditions = (!open_tests.is_empty()).then(|| Conditions {
            tests: open_tests,
            setting: Some(setting.clone()),
        });

        // Only Kubernetes RBAC allows managing a key.
        let mut operations = self.operations.clone();
        operations.retain(|operation| self.effect == Effect::Deny || operation.is_grantable());

        (!operations.is_empty()).then(|| Rule {
            source: format!("spec.awsPolicy statement {}", self.name),
            effect: self.effect,
            operations,
            is_literal: true,
            context: ContextLimit::Any,
            ignores_case: false,
            conditions: conditions.map(Arc::new),
            expires_at: None,
        })
    }

    fn is_about(&self, key_arn: &str, budget: &Budget) -> Truth {
        self.resources.has(|resource| match Pattern::new(resource) {
            _ if resource.contains("${") => Truth::Unknown,
            // In a resource, a wildcard at the end runs over the colons that follow.
            Some(pattern) if resource.ends_with('*') => pattern.matches(key_arn, budget),
            Some(pattern) => pattern.matches_arn(key_arn, budget),
            None => Truth::Unknown,
        })
    }

    fn lists_everything(&self) -> bool {
        self.operations.len() == Operation::ALL.len()
    }

    fn is_default_for(&self, account: &str) -> bool {
        self.effect == Effect::Allow
            && self.lists_everything()
            && self.tests.is_empty()
            && !self.principals.is_negated
            && self
                .principals
                .entries
                .iter()
                .all(|named| named.is_account(account))
    }
}
