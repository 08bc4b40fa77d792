//! How a key's AWS policy applies in this install.

use std::collections::{BTreeMap, BTreeSet};

use keyfold_core::Principal;
use keyfold_core::access::Rule;
use keyfold_core::access::aws::{Identity, Mapping, Setting, service_accounts_in};
use keyfold_core::model::metadata::{AliasDates, KeyShape};
use keyfold_core::model::names::account_in_arn;

use super::{Catalog, KeyView, View};
use crate::config::Config;
use crate::resources::{ALIAS_DATES, KmsKeySpec};

/// The part of the operator's config that access depends on.
#[derive(Default)]
pub(super) struct AwsNames {
    /// The `REGION:ACCOUNT` that new keys get.
    home: String,
    principals: Vec<Mapping>,
}

impl Catalog {
    pub fn set_aws_names(&self, config: &Config) {
        self.view.write().aws = AwsNames {
            home: format!("{}:{}", config.arn.region, config.arn.account),
            principals: config.aws.principals.clone(),
        };
    }
}

impl View {
    pub(crate) fn home(&self) -> &str {
        &self.aws.home
    }

    /// Stands in for the ARN of a key that has no version yet.
    pub(crate) fn arn_of_new_key(&self) -> String {
        format!("arn:aws:kms:{}:key/", self.aws.home)
    }

    /// The rules that the `awsPolicy` in a spec gives a caller.
    pub(crate) fn aws_rules(
        &self,
        spec: &KmsKeySpec,
        shape: &KeyShape,
        arn: &str,
        caller: &Principal,
    ) -> Vec<Rule> {
        let Some(policy) = &spec.aws_policy else {
            return Vec::new();
        };

        policy.parsed().rules(&Setting {
            identity: Identity::new(caller, account_in_arn(arn), &self.aws.principals),
            key_arn: arn.to_owned(),
            key_spec: shape.key_spec,
            usage: shape.usage,
            origin: shape.origin,
            tags: spec.tags.clone(),
        })
    }

    /// The service accounts that the ARN of a role or a user stands for, in a grant on a key of
    /// `account`. A grant has one grantee, so a mapping comes before `role/NAMESPACE/NAME`.
    pub(crate) fn service_accounts_of(&self, arn: &str, account: &str) -> BTreeSet<Principal> {
        let mappings = self
            .aws
            .principals
            .iter()
            .filter(|mapping| mapping.maps(arn, account));
        let mapped: BTreeSet<_> = mappings.map(Mapping::principal).collect();
        if !mapped.is_empty() {
            return mapped;
        }

        let own = service_accounts_in(arn, account);
        own.and_then(|(namespace, name)| format!("{namespace}:{name}").parse().ok())
            .into_iter()
            .collect()
    }
}

impl KeyView<'_> {
    pub(crate) fn arn_or_stand_in(&self) -> String {
        let newest = self.records.history.newest();
        newest.map_or_else(|| self.view.arn_of_new_key(), |version| version.arn.clone())
    }

    pub(super) fn aws_rules(&self, shape: &KeyShape, caller: &Principal) -> Vec<Rule> {
        let spec = self.spec().filter(|spec| spec.aws_policy.is_some());
        spec.map(|spec| {
            self.view
                .aws_rules(spec, shape, &self.arn_or_stand_in(), caller)
        })
        .unwrap_or_default()
    }

    /// This ARN, and the other names of the service accounts that it stands for.
    pub(crate) fn every_name_of(&self, arn: &str) -> Vec<String> {
        let key_arn = self.arn_or_stand_in();
        let account = account_in_arn(&key_arn);

        let mut names = vec![arn.to_owned()];
        for principal in self.view.service_accounts_of(arn, account) {
            let identity = Identity::new(&principal, account, &self.view.aws.principals);
            names.extend(identity.arns().map(str::to_owned));
        }
        names
    }

    /// What in the key's `awsPolicy` cannot apply here.
    pub fn policy_notes(&self) -> Vec<String> {
        if self.spec().is_none() {
            return vec![
                "nothing applies until the mistake in the KmsKey is corrected; its status names it"
                    .to_owned(),
            ];
        }

        let policy = self.spec().and_then(|spec| spec.aws_policy.as_ref());
        let notes = policy.map(|policy| {
            policy
                .parsed()
                .notes(&self.arn_or_stand_in(), &self.view.aws.principals)
        });
        notes.unwrap_or_default()
    }

    /// They only inform, so an annotation that cannot be read counts as none.
    pub(crate) fn alias_dates(&self) -> BTreeMap<String, AliasDates> {
        let annotation = self.resource.meta.annotations.get(ALIAS_DATES);
        annotation
            .and_then(|json| serde_json::from_str(json).ok())
            .unwrap_or_default()
    }
}
