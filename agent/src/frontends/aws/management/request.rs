//! Turns the JSON of a management operation into an action for the operator.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use jiff::{SignedDuration, Timestamp};
use keyfold_core::error::quoted;
use keyfold_core::lifecycle::deletion::WINDOW_DAYS;
use keyfold_core::model::aws_names::place_in;
use keyfold_core::model::metadata::Origin;
use keyfold_core::model::names::account_in_arn;
use keyfold_core::model::specs::KeySpec;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_proto::{Action, v1};
use serde_json::json;

use super::{Management, POLICY_NAME};
use crate::frontends::aws::descriptions::without_nulls;
use crate::frontends::aws::input::{Input, Tag};
use crate::frontends::aws::names::{
    alias, key_only, key_or_alias, principal, spec_named, usage_named,
};
use crate::frontends::aws::paging::Page;
use crate::frontends::aws::{BY_BACKUP, BY_ORIGIN, grants, invalid, required};
use crate::transport::bodies::from_json;

const ROTATION_DAYS: RangeInclusive<u32> = 90..=2560;
const DEFAULT_ROTATION_DAYS: u32 = 365;
const MAX_TAGS: usize = 50;
const LONGEST_IMPORT: SignedDuration = SignedDuration::from_hours(365 * 24);

/// A parsed management request.
pub struct Plan {
    pub input: Input,
    pub page: Page,
    /// What to ask of the operator. `None` for a list of keys or of all aliases.
    pub action: Option<Action>,
}

impl Input {
    fn refuse_unsupported(&self) -> Result<(), KmsError> {
        let unsupported = |problem: &str| ErrorCode::UnsupportedOperation.because(problem);
        let is_store_origin = matches!(
            self.origin.as_deref(),
            Some("AWS_CLOUDHSM" | "EXTERNAL_KEY_STORE")
        );

        if self.multi_region == Some(true) {
            return Err(unsupported(BY_BACKUP));
        }
        if is_store_origin || self.custom_key_store_id.is_some() {
            return Err(unsupported(BY_ORIGIN));
        }
        if self.grantee_service_principal.is_some() || self.retiring_service_principal.is_some() {
            return Err(unsupported("Keyfold has no service principals"));
        }
        if let Some(name) = &self.policy_name
            && name != POLICY_NAME
        {
            let problem = format!("a key's only policy is named {POLICY_NAME}");
            return Err(ErrorCode::NotFound.because(problem));
        }
        Ok(())
    }

    fn tags(&self) -> Result<BTreeMap<String, String>, KmsError> {
        if self.tags.as_ref().is_some_and(|tags| tags.len() > MAX_TAGS) {
            return Err(ErrorCode::Tag.because(format!("a key has at most {MAX_TAGS} tags")));
        }

        let mut tags = BTreeMap::new();
        for Tag { tag_key, tag_value } in self.tags.iter().flatten() {
            if tag_key.starts_with("aws:")
                || tags.insert(tag_key.clone(), tag_value.clone()).is_some()
            {
                return Err(ErrorCode::Tag.because(format!(
                    "the tag {} is reserved or repeated",
                    quoted(tag_key)
                )));
            }
        }
        Ok(tags)
    }

    /// The `spec` of a new `KmsKey`.
    fn key_spec_json(&self) -> Result<String, KmsError> {
        let spec = self
            .key_spec
            .as_ref()
            .or(self.customer_master_key_spec.as_ref());
        let origin = match self.origin.as_deref() {
            None | Some("AWS_KMS") => Origin::Kms,
            Some("EXTERNAL") => Origin::External,
            Some(other) => return Err(invalid(format!("Origin {} is unknown", quoted(other)))),
        };

        let spec = json!({
            "description": self.description,
            "keySpec": spec.map_or(Ok(KeySpec::Aes256), |name| spec_named("KeySpec", name))?,
            "usage": self.key_usage.as_deref().map(usage_named).transpose()?.unwrap_or_default(),
            "origin": origin,
            "tags": self.tags()?,
        });
        Ok(without_nulls(spec).to_string())
    }

    fn import_expiry(&self) -> Result<Option<String>, KmsError> {
        let expiry = |seconds: f64| {
            Timestamp::from_second(seconds as i64)
                .ok()
                .filter(|&time| time <= Timestamp::now() + LONGEST_IMPORT)
        };

        match (self.expiration_model.as_deref(), self.valid_to.map(expiry)) {
            (Some("KEY_MATERIAL_DOES_NOT_EXPIRE"), None) => Ok(None),
            (None | Some("KEY_MATERIAL_EXPIRES"), Some(Some(time))) => Ok(Some(time.to_string())),
            _ => Err(invalid(
                "give either ValidTo, up to 365 days ahead, \
                 or ExpirationModel KEY_MATERIAL_DOES_NOT_EXPIRE",
            )),
        }
    }
}

fn days_within(
    field: &str,
    days: Option<u32>,
    range: RangeInclusive<u32>,
) -> Result<Option<u32>, KmsError> {
    if days.is_none_or(|days| range.contains(&days)) {
        return Ok(days);
    }

    let problem = format!("{field} must be {} to {}", range.start(), range.end());
    Err(invalid(problem))
}

impl Management {
    pub fn parse(self, json: &[u8]) -> Result<Plan, KmsError> {
        let input: Input = from_json(json)?;
        input.refuse_unsupported()?;

        // AWS's default and largest `Limit` for each list.
        let page_sizes = match self {
            Self::ListAliases | Self::ListGrants | Self::ListRetirableGrants => (50, 100),
            Self::ListResourceTags => (50, 50),
            _ => (100, 1000),
        };
        let page = Page::new(input.limit, input.marker.as_deref(), page_sizes)?;

        let is_list =
            self == Self::ListKeys || (self == Self::ListAliases && input.key_id.is_none());
        let action = if is_list {
            None
        } else {
            Some(self.action(&input)?)
        };
        Ok(Plan {
            input,
            page,
            action,
        })
    }

    /// Wraps an action with the options that only AWS's protocol has.
    pub fn aws_request(self, action: Action, input: &Input) -> v1::AwsRequest {
        let has_dry_run = matches!(
            self,
            Self::CreateGrant | Self::RetireGrant | Self::RevokeGrant
        );
        let is_about_material = matches!(
            self,
            Self::ImportKeyMaterial | Self::DeleteImportedKeyMaterial
        );
        let principals = input
            .grantee_principal
            .iter()
            .chain(&input.retiring_principal);

        v1::AwsRequest {
            request: Some(v1::ManageRequest {
                action: Some(action),
            }),
            dry_run: input.dry_run == Some(true) && has_dry_run,
            policy_document: input.policy.clone().filter(|_| self == Self::CreateKey),
            allows_lockout: input.bypass_policy_lockout_safety_check == Some(true),
            grantee_arn: input
                .grantee_principal
                .clone()
                .filter(|_| self == Self::CreateGrant),
            retiring_arn: input
                .retiring_principal
                .clone()
                .filter(|_| self == Self::CreateGrant),
            place: input
                .key_id
                .as_deref()
                .and_then(place_in)
                .map(str::to_owned),
            key_material_id: input.key_material_id.clone().filter(|_| is_about_material),
            accounts: principals
                .map(|arn| account_in_arn(arn).to_owned())
                .collect(),
        }
    }

    fn action(self, input: &Input) -> Result<Action, KmsError> {
        let key = || key_only("KeyId", input.key_id.as_deref());
        let plain = || Ok::<_, KmsError>(v1::KeyRequest { key: key()? });
        let with_text = |text: String| Ok::<_, KmsError>(v1::TextRequest { key: key()?, text });
        let inquire = |name: &str| with_text(name.to_owned()).map(Action::Inquire);
        let alias = || alias(input.alias_name.as_deref());

        Ok(match self {
            Self::CreateKey => Action::CreateKey(v1::CreateKeyRequest {
                name: String::new(),
                spec_json: input.key_spec_json()?,
            }),
            Self::DescribeKey => Action::Inquire(v1::TextRequest {
                key: key_or_alias("KeyId", input.key_id.as_deref())?.to_string(),
                text: String::new(),
            }),
            Self::ListKeys | Self::ListAliases => inquire("DescribeKey")?,
            Self::GetKeyLastUsage => inquire("GetKeyLastUsage")?,
            Self::GetKeyRotationStatus => inquire("GetKeyRotationStatus")?,
            Self::ListKeyRotations => inquire("ListKeyRotations")?,
            Self::ListGrants => inquire("ListGrants")?,
            Self::GetKeyPolicy => inquire("GetKeyPolicy")?,
            Self::ListKeyPolicies => inquire("ListKeyPolicies")?,
            Self::ListResourceTags => inquire("ListResourceTags")?,
            Self::EnableKey => Action::EnableKey(plain()?),
            Self::DisableKey => Action::DisableKey(plain()?),
            Self::CancelKeyDeletion => Action::CancelKeyDeletion(plain()?),
            Self::RotateKeyOnDemand => Action::RotateKey(plain()?),
            Self::DisableKeyRotation => Action::DisableKeyRotation(plain()?),
            Self::DeleteImportedKeyMaterial => Action::DeleteImportedKeyMaterial(plain()?),
            Self::UpdateKeyDescription => {
                let description = required("Description", input.description.clone())?;
                Action::UpdateKeyDescription(with_text(description)?)
            }
            Self::PutKeyPolicy => {
                let policy = required("Policy", input.policy.clone())?;
                Action::PutKeyPolicy(with_text(policy)?)
            }
            Self::CreateAlias => Action::CreateAlias(with_text(alias()?)?),
            Self::UpdateAlias => Action::UpdateAlias(with_text(alias()?)?),
            Self::DeleteAlias => Action::DeleteAlias(v1::KeyRequest {
                key: format!("alias/{}", alias()?),
            }),
            Self::ScheduleKeyDeletion => {
                let window_days = days_within(
                    "PendingWindowInDays",
                    input.pending_window_in_days,
                    WINDOW_DAYS,
                )?;
                Action::ScheduleKeyDeletion(v1::ScheduleKeyDeletionRequest {
                    key: key()?,
                    window_days,
                })
            }
            Self::EnableKeyRotation => {
                let days = days_within(
                    "RotationPeriodInDays",
                    input.rotation_period_in_days,
                    ROTATION_DAYS,
                )?;
                Action::EnableKeyRotation(v1::RotationRequest {
                    key: key()?,
                    period_days: days.unwrap_or(DEFAULT_ROTATION_DAYS),
                })
            }
            Self::TagResource => Action::TagResource(v1::TagRequest {
                key: key()?,
                tags: input.tags()?,
            }),
            Self::UntagResource => {
                let names = required("TagKeys", input.tag_keys.clone())?.into_iter();
                Action::UntagResource(v1::TagRequest {
                    key: key()?,
                    tags: names.map(|name| (name, String::new())).collect(),
                })
            }
            Self::CreateGrant => Action::CreateGrant(grants::creation(input)?),
            Self::RetireGrant => Action::RetireGrant(grants::named(input)?),
            Self::RevokeGrant => Action::RevokeGrant(grants::named(input)?),
            Self::ListRetirableGrants => {
                let arn = required("RetiringPrincipal", input.retiring_principal.as_deref())?;
                let named = principal("RetiringPrincipal", arn)?;
                Action::ListRetirableGrants(
                    named.map_or_else(|| arn.to_owned(), |named| named.to_string()),
                )
            }
            Self::GetParametersForImport => {
                Action::GetParametersForImport(v1::ImportParametersRequest {
                    key: key()?,
                    wrapping_algorithm: required(
                        "WrappingAlgorithm",
                        input.wrapping_algorithm.clone(),
                    )?,
                    wrapping_key_spec: required(
                        "WrappingKeySpec",
                        input.wrapping_key_spec.clone(),
                    )?,
                })
            }
            Self::ImportKeyMaterial => {
                let key = key()?;
                let token = required("ImportToken", input.import_token.as_ref())?;
                let material = required(
                    "EncryptedKeyMaterial",
                    input.encrypted_key_material.as_ref(),
                )?;
                Action::ImportKeyMaterial(v1::ImportRequest {
                    key,
                    import_token: token.0.clone(),
                    wrapped_material: material.0.clone(),
                    expires_at: input.import_expiry()?,
                    ..Default::default()
                })
            }
        })
    }
}
