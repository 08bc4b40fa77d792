//! Whom a statement is about, and which IAM names a service account goes by.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Truth;
use super::pattern::{Budget, Pattern};
use crate::error::quoted;
use crate::model::names::{
    Principal, account_in_arn, is_namespace, is_object_name, role_arn, role_in_arn,
};

const ACCOUNT_DIGITS: usize = 12;
/// IAM's own limit.
const MAX_ARN_BYTES: usize = 2048;

/// Says that an IAM role or user is a service account. Only the platform team writes these.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Mapping {
    /// It may have the wildcards `*` and `?` in its account and in its name.
    pub arn: String,
    pub namespace: String,
    pub service_account: String,
}

impl Mapping {
    pub fn check(&self) -> Result<(), String> {
        let is_account = |text: &str| text == "*" || is_account_number(text);
        if !iam_identity(&self.arn).is_some_and(|(account, _)| is_account(account)) {
            return Err(format!(
                "{} is not arn:aws:iam::ACCOUNT:role/NAME or arn:aws:iam::ACCOUNT:user/NAME",
                quoted(&self.arn)
            ));
        }
        if !is_namespace(&self.namespace) || !is_object_name(&self.service_account) {
            return Err(format!(
                "{} needs the names of one namespace and one serviceAccount",
                quoted(&self.arn)
            ));
        }
        Ok(())
    }

    pub fn principal(&self) -> Principal {
        Principal {
            namespace: self.namespace.clone(),
            service_account: self.service_account.clone(),
        }
    }

    pub fn is_for(&self, caller: &Principal) -> bool {
        self.namespace == caller.namespace && self.service_account == caller.service_account
    }

    /// Whether it maps this ARN, on a key in `account`.
    pub fn maps(&self, arn: &str, account: &str) -> bool {
        stands_for(&self.arn, arn, account)
    }
}

fn stands_for(mapped: &str, arn: &str, account: &str) -> bool {
    let fits = || {
        let pattern = Pattern::new(mapped);
        pattern.is_some_and(|pattern| pattern.matches_arn(arn, &Budget::default()) == Truth::True)
    };
    mapped == arn || (mapped.contains(['*', '?']) && !would_capture(mapped, arn, account) && fits())
}

/// `role/NAMESPACE/NAME` keeps its meaning: a wildcard does not make it someone else's, unless the
/// mapping spells that path out.
fn would_capture(mapped: &str, arn: &str, account: &str) -> bool {
    service_accounts_in(arn, account)
        .is_some_and(|(namespace, _)| !mapped.contains(&format!(":role/{namespace}/")))
}

/// The namespace and name in `role/NAMESPACE/NAME` of this account. Either may be `*`.
pub fn service_accounts_in<'a>(arn: &'a str, account: &str) -> Option<(&'a str, &'a str)> {
    role_in_arn(arn, account).filter(|(namespace, name)| {
        (*namespace == "*" || is_namespace(namespace)) && (*name == "*" || is_object_name(name))
    })
}

/// A service account, and the IAM names that it goes by. It is all of them at once.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    /// Its `role/NAMESPACE/NAME` in the key's account.
    own_arn: String,
    /// These may have wildcards.
    mapped_arns: Vec<String>,
}

impl Identity {
    pub fn new(caller: &Principal, account: &str, mappings: &[Mapping]) -> Self {
        let own = mappings.iter().filter(|mapping| mapping.is_for(caller));
        Self {
            own_arn: role_arn(account, &caller.namespace, &caller.service_account),
            mapped_arns: own.map(|mapping| mapping.arn.clone()).collect(),
        }
    }

    pub fn arns(&self) -> impl Iterator<Item = &str> {
        [&self.own_arn]
            .into_iter()
            .chain(&self.mapped_arns)
            .map(String::as_str)
    }

    /// Whether one of its names, which may have wildcards, must be kept from matching this ARN.
    pub(super) fn may_not_match(&self, name: &str, arn: &str) -> bool {
        name != self.own_arn && name != arn && would_capture(name, arn, self.account())
    }

    /// Whether a pattern fits this name only by what the service account happens to be called.
    /// Whoever owns a namespace chooses that, and could so pass for `role/*-admin`.
    pub(super) fn is_chosen_to_fit(&self, name: &str, pattern: &Pattern, budget: &Budget) -> bool {
        let Some((namespace, _)) =
            role_in_arn(name, self.account()).filter(|_| name == self.own_arn)
        else {
            return false;
        };

        let text = pattern.text();
        let is_meant = [namespace, "*"]
            .iter()
            .any(|path| text.contains(&format!(":role/{path}/")));
        let nameless = role_arn(self.account(), "\0", "\0");
        !is_meant
            && !text.eq_ignore_ascii_case(name)
            && pattern.matches(&nameless, budget) != Truth::True
    }

    /// The accounts of its mapped names. Without one it is in the key's account.
    pub(super) fn accounts(&self) -> BTreeSet<&str> {
        let mapped = self.mapped_arns.iter().map(|arn| account_in_arn(arn));
        let mut accounts = BTreeSet::from_iter(mapped.map(|account| {
            if account == "*" {
                self.account()
            } else {
                account
            }
        }));
        if accounts.is_empty() {
            accounts.insert(self.account());
        }
        accounts
    }

    pub(super) fn user_names(&self) -> impl Iterator<Item = &str> {
        let users = self.mapped_arns.iter().filter(|arn| arn.contains(":user/"));
        users.filter_map(|arn| arn.rsplit('/').next())
    }

    fn account(&self) -> &str {
        account_in_arn(&self.own_arn)
    }

    fn is_in(&self, account: &str) -> bool {
        self.arns()
            .map(account_in_arn)
            .any(|own| own == account || own == "*")
    }

    fn goes_by(&self, arn: &str) -> bool {
        let account = self.account();
        let is_own = service_accounts_in(arn, account)
            .zip(role_in_arn(&self.own_arn, account))
            .is_some_and(|((namespace, name), (own_namespace, own_name))| {
                ["*", own_namespace].contains(&namespace) && ["*", own_name].contains(&name)
            });

        is_own
            || self
                .mapped_arns
                .iter()
                .any(|mapped| stands_for(mapped, arn, account))
    }

    /// A session's ARN has its role's name without the path.
    fn may_assume(&self, account: &str, role: &str) -> bool {
        let is_it = |arn: &str| {
            let name = arn.rsplit('/').next().and_then(Pattern::new);
            [account, "*"].contains(&account_in_arn(arn))
                && arn.contains(":role/")
                && name.is_some_and(|name| name.matches(role, &Budget::default()) != Truth::False)
        };
        self.arns().any(is_it)
    }
}

/// One entry of a `Principal` or a `NotPrincipal`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Named {
    Everyone,
    /// The number is empty for the key's own account.
    Account(String),
    RoleOrUser(String),
    Session {
        account: String,
        role: String,
        arn: String,
    },
    /// An AWS service, a federated identity or a canonical user. No pod is one.
    Outsider(String),
}

impl Named {
    pub fn parse(kind: &str, text: &str) -> Result<Self, String> {
        let named = match kind {
            "AWS" => Self::parse_aws(text),
            "Service" | "Federated" | "CanonicalUser" => {
                (!text.is_empty() && !text.contains('*')).then(|| Self::Outsider(text.to_owned()))
            }
            _ => {
                return Err(format!(
                    "{} is no kind of principal; write AWS or Service",
                    quoted(kind)
                ));
            }
        };

        named.filter(|_| text.len() <= MAX_ARN_BYTES).ok_or_else(|| {
            format!(
                "the principal {} is not \"*\", an account, or the ARN of one role, user or session",
                quoted(text)
            )
        })
    }

    fn parse_aws(text: &str) -> Option<Self> {
        if text == "*" {
            return Some(Self::Everyone);
        }
        // Terraform writes this when it has been told not to ask AWS for its account.
        if text == "arn:aws:iam:::root" {
            return Some(Self::Account(String::new()));
        }
        if is_account_number(text) {
            return Some(Self::Account(text.to_owned()));
        }
        if text.starts_with("arn:aws:iam::cloudfront:user/") {
            return Some(Self::Outsider(text.to_owned()));
        }

        let [_, _, service, _, account, resource] = arn_parts(text)?;
        let has_wildcard = text.contains(['*', '?']);
        if !is_account_number(account)
            || (has_wildcard && service_accounts_in(text, account).is_none())
        {
            return None;
        }

        match (service, &Vec::from_iter(resource.split('/'))[..]) {
            ("iam", ["root"]) => Some(Self::Account(account.to_owned())),
            ("iam", _) => iam_identity(text).map(|_| Self::RoleOrUser(text.to_owned())),
            ("sts", ["assumed-role", role, _]) => Some(Self::Session {
                account: account.to_owned(),
                role: (*role).to_owned(),
                arn: text.to_owned(),
            }),
            ("sts", ["federated-user", _]) => Some(Self::Outsider(text.to_owned())),
            _ => None,
        }
    }

    pub fn is_account(&self, own: &str) -> bool {
        matches!(self, Self::Account(named) if named.is_empty() || named == own)
    }

    /// Naming an account hands the matter to its IAM policies, and a pod has no session. So for
    /// whoever may be meant by either, the answer is `Unknown`.
    pub fn is(&self, identity: &Identity) -> Truth {
        let perhaps = |is_possible: bool| {
            if is_possible {
                Truth::Unknown
            } else {
                Truth::False
            }
        };

        match self {
            Self::Everyone => Truth::True,
            Self::Account(account) => perhaps(account.is_empty() || identity.is_in(account)),
            Self::RoleOrUser(arn) => identity.goes_by(arn).into(),
            Self::Session { account, role, .. } => perhaps(identity.may_assume(account, role)),
            Self::Outsider(_) => Truth::False,
        }
    }
}

/// Whether the text is the ARN of an account, or of one role or user.
pub fn is_principal_arn(text: &str) -> bool {
    !text.contains('*') && text.starts_with("arn:") && Named::parse("AWS", text).is_ok()
}

fn is_account_number(text: &str) -> bool {
    text.len() == ACCOUNT_DIGITS && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn arn_parts(text: &str) -> Option<[&str; 6]> {
    let parts: [&str; 6] = Vec::from_iter(text.splitn(6, ':')).try_into().ok()?;
    (parts[0] == "arn" && parts[1].starts_with("aws") && parts[3].is_empty()).then_some(parts)
}

/// The account, and the name with its path, in the ARN of a role or a user.
fn iam_identity(arn: &str) -> Option<(&str, &str)> {
    let [_, _, "iam", _, account, resource] = arn_parts(arn)? else {
        return None;
    };

    let name = resource
        .strip_prefix("role/")
        .or(resource.strip_prefix("user/"))?;
    let is_valid = !name.is_empty()
        && !name.ends_with('/')
        && name.bytes().all(|byte| byte.is_ascii_graphic());
    is_valid.then_some((account, name))
}
