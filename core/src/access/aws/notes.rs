//! Tells a key's owner which statements do not do here what they do at AWS.

use super::pattern::Budget;
use super::principal::{Named, service_accounts_in};
use super::{Mapping, Policy, Statement, Truth};
use crate::access::Effect;
use crate::error::quoted;
use crate::model::names::account_in_arn;

/// The limit keeps a key's status small.
const MAX_NOTES: usize = 32;

impl Policy {
    /// One sentence for each thing that cannot apply, on the key with this ARN.
    pub fn notes(&self, key_arn: &str, mappings: &[Mapping]) -> Vec<String> {
        let of_statement = |statement: &Statement| {
            let name = statement.name.clone();
            let remarks = statement.remarks(key_arn, mappings).into_iter();
            remarks.map(move |remark| format!("statement {name} {remark}"))
        };

        let mut notes = Vec::from_iter(
            self.statements
                .iter()
                .flat_map(of_statement)
                .take(MAX_NOTES + 1),
        );
        if let Some(one_too_many) = notes.get_mut(MAX_NOTES) {
            *one_too_many = format!("there are more notes than these {MAX_NOTES}");
        }
        notes
    }
}

impl Statement {
    fn remarks(&self, key_arn: &str, mappings: &[Mapping]) -> Vec<String> {
        let verb = match self.effect {
            Effect::Allow => "allows",
            Effect::Deny => "denies",
        };
        if self.resources.entries.is_empty()
            || (self.operations.is_empty() && self.unknown_actions.is_empty())
        {
            return vec![format!(
                "{verb} nothing: it has no Resource, or no Action on a key"
            )];
        }
        if self.is_about(key_arn, &Budget::default()) == Truth::False {
            return vec![format!(
                "{verb} nothing: its Resource is not this key; write \"*\""
            )];
        }

        let account = account_in_arn(key_arn);
        if self.is_default_for(account) {
            return Vec::new();
        }

        let mut remarks = Vec::from_iter(self.remark_on_conditions());
        let principals = self.principals.entries.iter();
        remarks
            .extend(principals.filter_map(|named| self.remark_on(named, verb, account, mappings)));

        let misspelled = self.unknown_actions.iter();
        remarks.extend(
            misspelled
                .map(|action| format!("lists {}, which is no action of AWS KMS", quoted(action))),
        );

        // `kms:*` is how a policy says "any use", so that alone is not worth a remark.
        let manages = self
            .operations
            .iter()
            .any(|operation| !operation.is_grantable());
        if remarks.is_empty() && self.effect == Effect::Allow && manages && !self.lists_everything()
        {
            remarks.push("gives no right to manage the key: only Kubernetes RBAC does".to_owned());
        }
        remarks
    }

    fn remark_on_conditions(&self) -> Option<String> {
        let unknowable = self.tests.iter().find_map(|test| test.unknowable_key());
        let for_services = self
            .tests
            .iter()
            .find(|test| matches!(test.key(), "kms:viaservice" | "kms:grantisforawsresource"));

        Some(match (self.effect, unknowable, for_services) {
            (Effect::Allow, Some(key), _) => {
                format!("allows nothing: Keyfold cannot know {}", quoted(key))
            }
            (Effect::Deny, Some(key), _) => {
                format!(
                    "denies as if its condition on {} held, since Keyfold cannot know that",
                    quoted(key)
                )
            }
            (_, None, Some(test)) => {
                format!(
                    "tests {}, and no call here comes through an AWS service",
                    quoted(test.key())
                )
            }
            (_, None, None) => return None,
        })
    }

    fn remark_on(
        &self,
        named: &Named,
        verb: &str,
        account: &str,
        mappings: &[Mapping],
    ) -> Option<String> {
        let is_mapped = |arn: &str| {
            service_accounts_in(arn, account).is_some()
                || mappings.iter().any(|mapping| mapping.maps(arn, account))
        };
        let is_plain_deny = self.effect == Effect::Deny && !self.principals.is_negated;

        let (name, cause) = match named {
            Named::Everyone => return None,
            Named::RoleOrUser(arn) if is_mapped(arn) => return None,
            Named::RoleOrUser(arn) => (arn, "aws.principals maps it to no service account"),
            Named::Outsider(name) => (name, "no pod is that"),
            Named::Account(_) if is_plain_deny => return None,
            Named::Account(number) => (
                number,
                "an account stands for RBAC and grants, which apply in any case",
            ),
            Named::Session { arn, .. } if is_plain_deny => {
                return Some(format!(
                    "denies all who have the role of {}, since a pod has no session",
                    quoted(arn)
                ));
            }
            Named::Session { arn, .. } => (arn, "a pod has no session, so name the role"),
        };

        Some(if self.principals.is_negated {
            format!("makes no sure exception for {}: {cause}", quoted(name))
        } else {
            format!("{verb} nothing to {}: {cause}", quoted(name))
        })
    }
}
