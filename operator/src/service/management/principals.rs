//! The roles and users that AWS clients name in grants, as service accounts.

use std::collections::BTreeMap;

use keyfold_core::error::quoted;
use keyfold_core::model::names::account_in_arn;
use keyfold_core::{ErrorCode, KeyName, KmsError, Principal};
use serde_json::{Map, Value, json};

use super::Manager;
use crate::catalog::View;
use crate::resources::{KeyGrantSpec, Resource};

// A client that lists its grants must find the ARNs that it gave.
const GRANTEE_ANNOTATION: &str = "keyfold.dev/aws-grantee";
const RETIRING_ANNOTATION: &str = "keyfold.dev/aws-retiring-principal";

type Annotations = BTreeMap<String, String>;

impl Manager<'_> {
    /// Fills a new grant's principals in, and returns its spec with the annotations that keep their ARNs.
    pub(super) fn with_service_accounts(
        self,
        key: &KeyName,
        mut spec: Map<String, Value>,
    ) -> Result<(Map<String, Value>, Annotations), KmsError> {
        let mut annotations = Annotations::new();
        let Some(aws) = self.aws else {
            return Ok((spec, annotations));
        };

        let key_arn = self
            .service
            .with_key(key, |key| Ok(key.arn_or_stand_in()))?;
        let account = account_in_arn(&key_arn);
        let view = self.service.catalog.view();
        let as_spec = |named: Principal| json!({"namespace": named.namespace, "serviceAccount": named.service_account});

        // An older sidecar sends no ARNs, and has read them itself.
        let Some(grantee) = &aws.grantee_arn else {
            if aws.accounts.iter().any(|named| named != account) {
                let problem =
                    format!("a grant's principals must be in the key's account, {account}");
                return Err(ErrorCode::InvalidArn.because(problem));
            }
            return Ok((spec, annotations));
        };
        spec.insert(
            "grantee".to_owned(),
            as_spec(only_account(&view, grantee, account)?),
        );
        annotations.insert(GRANTEE_ANNOTATION.to_owned(), grantee.clone());

        // This is often an administrator, who is no pod. Then nobody gains the right to retire it.
        if let Some(retiring) = &aws.retiring_arn {
            spec.remove("retiringPrincipal");
            if !view.service_accounts_of(retiring, account).is_empty() {
                spec.insert(
                    "retiringPrincipal".to_owned(),
                    as_spec(only_account(&view, retiring, account)?),
                );
            }
            annotations.insert(RETIRING_ANNOTATION.to_owned(), retiring.clone());
        }
        Ok((spec, annotations))
    }

    /// Reads `NAMESPACE:SERVICE_ACCOUNT`, or an ARN that stands for one.
    pub(super) fn principal_named(self, text: &str) -> Result<Principal, KmsError> {
        if text.matches(':').count() <= 1 {
            return text.parse();
        }

        let view = self.service.catalog.view();
        only_account(&view, text, account_in_arn(text))
    }
}

/// The ARNs that a grant's grantee and retiring principal were given as, where they still agree
/// with its spec.
pub(super) fn given_arns(
    view: &View,
    grant: &Resource<KeyGrantSpec>,
    key_arn: &str,
) -> [Option<String>; 2] {
    let Ok(spec) = &grant.spec else {
        return [None, None];
    };

    let in_spec = [
        (GRANTEE_ANNOTATION, Some(&spec.grantee)),
        (RETIRING_ANNOTATION, spec.retiring_principal.as_ref()),
    ];
    in_spec.map(|(annotation, named)| {
        let arn = grant.meta.annotations.get(annotation)?;
        let meant = view.service_accounts_of(arn, account_in_arn(key_arn));
        let named = named.map(|named| named.principal(&grant.meta.object.namespace));
        meant.iter().eq(&named).then(|| arn.clone())
    })
}

fn only_account(view: &View, arn: &str, account: &str) -> Result<Principal, KmsError> {
    let mut found = view.service_accounts_of(arn, account);
    let problem = match (found.pop_first(), found.len()) {
        (Some(only), 0) => return Ok(only),
        (Some(_), _) => "stands for several service accounts, and a grant has one; name each as",
        (None, _) => {
            "stands for no service account; have it mapped in the chart's aws.principals, or write"
        }
    };

    Err(ErrorCode::InvalidArn.because(format!(
        "{} {problem} arn:aws:iam::{account}:role/NAMESPACE/NAME",
        quoted(arn)
    )))
}
