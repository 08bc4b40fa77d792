//! What the conditions of an AWS policy may ask about a management call.

use keyfold_core::access::Parameters;
use keyfold_core::lifecycle::deletion::WINDOW_DAYS;
use keyfold_core::model::names::{account_in_arn, role_arn};
use keyfold_proto::{Action, v1};
use serde_json::Value;

use super::Manager;
use super::spec_json::parse_spec;
use crate::catalog::KeyView;

impl Manager<'_> {
    /// As at AWS, a parameter that is left out counts as its default.
    pub(super) fn parameters_of(self, action: &Action, key: &KeyView<'_>) -> Parameters {
        let mut parameters = Parameters::default();
        let or_default =
            |given: &str, default: &str| if given.is_empty() { default } else { given }.to_owned();

        parameters.fields = match action {
            Action::CreateGrant(request) => return self.parameters_of_grant(request, key),
            Action::ScheduleKeyDeletion(request) => {
                let days = request.window_days.unwrap_or(*WINDOW_DAYS.end());
                vec![(
                    "kms:ScheduleKeyDeletionPendingWindowInDays",
                    days.to_string(),
                )]
            }
            Action::EnableKeyRotation(request) => {
                vec![("kms:RotationPeriodInDays", request.period_days.to_string())]
            }
            Action::PutKeyPolicy(_) => return self.parameters_of_policy_change(),
            Action::GetParametersForImport(request) => vec![
                (
                    "kms:WrappingAlgorithm",
                    or_default(&request.wrapping_algorithm, "RSAES_OAEP_SHA_256"),
                ),
                (
                    "kms:WrappingKeySpec",
                    or_default(&request.wrapping_key_spec, "RSA_3072"),
                ),
            ],
            Action::ImportKeyMaterial(request) => match &request.expires_at {
                Some(time) => vec![
                    ("kms:ExpirationModel", "KEY_MATERIAL_EXPIRES".to_owned()),
                    ("kms:ValidTo", time.clone()),
                ],
                None => vec![(
                    "kms:ExpirationModel",
                    "KEY_MATERIAL_DOES_NOT_EXPIRE".to_owned(),
                )],
            },
            _ => Vec::new(),
        };

        if let Action::TagResource(request) | Action::UntagResource(request) = action {
            parameters.tag_names = request.tags.keys().cloned().collect();
        }
        if let Action::TagResource(request) = action {
            parameters.tags = request.tags.clone();
        }
        parameters
    }

    pub(super) fn parameters_of_policy_change(self) -> Parameters {
        let allows_lockout = self.aws.is_some_and(|aws| aws.allows_lockout);
        Parameters {
            fields: vec![(
                "kms:BypassPolicyLockoutSafetyCheck",
                allows_lockout.to_string(),
            )],
            ..Parameters::default()
        }
    }

    /// A spec that cannot be read gives none, and is refused later.
    fn parameters_of_grant(
        self,
        request: &v1::CreateGrantRequest,
        key: &KeyView<'_>,
    ) -> Parameters {
        let spec = Value::from(parse_spec(&request.spec_json).unwrap_or_default());
        let key_arn = key.arn_or_stand_in();
        let mut parameters = Parameters::default();

        let operations = spec["operations"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str);
        parameters
            .fields
            .extend(operations.map(|name| ("kms:GrantOperations", name.to_owned())));

        // A service account has all of its names, so that using another one dodges no Deny.
        let given = [
            (
                "kms:GranteePrincipal",
                "grantee",
                self.aws.and_then(|aws| aws.grantee_arn.as_ref()),
            ),
            (
                "kms:RetiringPrincipal",
                "retiringPrincipal",
                self.aws.and_then(|aws| aws.retiring_arn.as_ref()),
            ),
        ];
        for (condition_key, field, arn) in given {
            let account = account_in_arn(&key_arn);
            let named = spec[field]["serviceAccount"].as_str().map(|name| {
                role_arn(
                    account,
                    spec[field]["namespace"]
                        .as_str()
                        .unwrap_or(&key.name.namespace),
                    name,
                )
            });
            let names = arn.or(named.as_ref()).map(|arn| key.every_name_of(arn));
            parameters.fields.extend(
                names
                    .into_iter()
                    .flatten()
                    .map(|name| (condition_key, name)),
            );
        }

        for (field, kind) in [
            ("subset", "EncryptionContextSubset"),
            ("equals", "EncryptionContextEquals"),
        ] {
            if let Ok(pairs) = serde_json::from_value(spec["context"][field].clone()) {
                parameters.grant_constraint = pairs;
                parameters
                    .fields
                    .push(("kms:GrantConstraintType", kind.to_owned()));
            }
        }
        parameters
    }
}
