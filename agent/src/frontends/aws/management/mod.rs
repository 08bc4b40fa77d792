//! The operations that manage and describe keys: running them, and writing their answers.

mod request;

use std::cmp::Ordering;

use keyfold_core::error::quoted;
use keyfold_core::model::aws_names::material_id;
use keyfold_core::model::metadata::{KeyMetadata, KeyState, Origin};
use keyfold_core::model::specs::KeySpec;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_proto::json::Base64Of;
use keyfold_proto::{ManageCall, Managed, v1};
use serde_json::{Value, json};

use self::request::Plan;
use super::descriptions::{aliases, current_material, describe, without_nulls};
use super::input::Input;
use super::names::{seconds, seconds_of};
use super::paging::{self, Page};
use super::{grants, invalid, targets};
use crate::operations::{Agent, Call};

const POLICY_NAME: &str = "default";
/// How many keys are asked of the operator at a time, to gather their aliases.
const KEYS_IN_A_FETCH: u32 = 200;

targets! {
    /// An operation that manages or describes keys.
    Management:
        CreateKey, DescribeKey, EnableKey, DisableKey, ListKeys, UpdateKeyDescription,
        ScheduleKeyDeletion, CancelKeyDeletion, GetKeyLastUsage,
        EnableKeyRotation, DisableKeyRotation, GetKeyRotationStatus,
        RotateKeyOnDemand, ListKeyRotations,
        CreateAlias, UpdateAlias, DeleteAlias, ListAliases,
        CreateGrant, RetireGrant, RevokeGrant, ListGrants, ListRetirableGrants,
        GetKeyPolicy, PutKeyPolicy, ListKeyPolicies,
        TagResource, UntagResource, ListResourceTags,
        GetParametersForImport, ImportKeyMaterial, DeleteImportedKeyMaterial
}

impl Management {
    /// Parses, runs and audits the operation, and returns its answer.
    pub async fn serve(self, agent: &Agent, call: Call, json: &[u8]) -> Result<Value, KmsError> {
        let Plan {
            input,
            page,
            action,
        } = self
            .parse(json)
            .or_else(|error| agent.refuse(call, error))?;

        let Some(action) = action else {
            let listed = if self == Self::ListKeys {
                list_keys(agent, call, &input, &page).await
            } else {
                list_aliases(agent, call, &page).await
            };
            return agent.finish(call, &agent.audit_entry(call), listed.map(without_nulls));
        };

        let key = action.subject().0.to_owned();
        let request = self.aws_request(action, &input);

        let answer = match agent.manage(call, Ok(ManageCall::AsAws(request))).await? {
            Managed::Metadata(key) => {
                self.answer(&key.try_into()?, Default::default(), &input, &page)?
            }
            Managed::Details(mut details) => match details.metadata.take() {
                Some(key) => self.answer(&key.try_into()?, details, &input, &page)?,
                None => page.of("Grants", details.grants.into_iter().map(grants::describe)),
            },
            Managed::Grant(grant) if self == Self::CreateGrant => {
                json!({
                    "GrantId": grant.name,
                    "GrantToken": grants::token(&key, &grant.name, call.id),
                })
            }
            Managed::Grant(_) => json!({}),
            Managed::ImportParameters(parameters) => json!({
                "KeyId": parameters.arn,
                "ImportToken": Base64Of(&parameters.import_token),
                "PublicKey": Base64Of(&parameters.public_key),
                "ParametersValidTo": seconds_of(&parameters.expires_at),
            }),
        };
        Ok(without_nulls(answer))
    }

    /// The answer of an operation that the operator answered with a key's metadata.
    fn answer(
        self,
        key: &KeyMetadata,
        details: v1::Details,
        input: &Input,
        page: &Page,
    ) -> Result<Value, KmsError> {
        let described = describe(key)?;

        Ok(match self {
            Self::CreateKey | Self::DescribeKey => json!({"KeyMetadata": described}),
            Self::CancelKeyDeletion | Self::RotateKeyOnDemand => json!({"KeyId": key.arn}),
            Self::ImportKeyMaterial | Self::DeleteImportedKeyMaterial => {
                json!({"KeyId": key.arn, "KeyMaterialId": current_material(key)})
            }
            Self::ScheduleKeyDeletion => json!({
                "KeyId": key.arn,
                "KeyState": described["KeyState"],
                "DeletionDate": described["DeletionDate"],
                "PendingWindowInDays": key.deletion_window_days,
            }),
            Self::GetKeyLastUsage => json!({
                "KeyId": key.key_id,
                "KeyCreationDate": described["CreationDate"],
                "TrackingStartDate": details.usage_known_since.as_deref().and_then(seconds_of),
                "KeyLastUsage": details
                    .last_used_at
                    .map(|time| json!({"Timestamp": seconds_of(&time)})),
            }),
            Self::GetKeyRotationStatus if key.state == KeyState::PendingImport => {
                return Err(ErrorCode::UnsupportedOperation
                    .because("a key with origin EXTERNAL does not rotate"));
            }
            Self::GetKeyRotationStatus => {
                let period = details.rotation_period_days.filter(|_| {
                    key.origin != Origin::External && key.state != KeyState::PendingDeletion
                });
                json!({
                    "KeyId": key.arn,
                    "KeyRotationEnabled": period.is_some(),
                    "RotationPeriodInDays": period,
                    "NextRotationDate": key.next_rotation_at.map(seconds),
                })
            }
            Self::ListKeyRotations => list_rotations(key, details, input, page)?,
            Self::ListAliases => page.of("Aliases", aliases(key)),
            Self::ListGrants => list_grants(details.grants, input, page),
            Self::GetKeyPolicy => {
                json!({"Policy": details.policy_document, "PolicyName": POLICY_NAME})
            }
            Self::ListKeyPolicies => paging::answer("PolicyNames", json!([POLICY_NAME]), None),
            Self::ListResourceTags => list_tags(key, page),
            _ => json!({}),
        })
    }
}

fn list_rotations(
    key: &KeyMetadata,
    details: v1::Details,
    input: &Input,
    page: &Page,
) -> Result<Value, KmsError> {
    let lists_all = match input.include_key_material.as_deref() {
        None | Some("ROTATIONS_ONLY") => false,
        Some("ALL_KEY_MATERIAL") => true,
        Some(other) => {
            return Err(invalid(format!(
                "IncludeKeyMaterial {} is unknown",
                quoted(other)
            )));
        }
    };

    // A page sorts its items as text, so version numbers are padded with zeros.
    let describe_version = |number: u32, key_id: &str, version_id: &str| {
        let id = key_id.parse().ok().zip(version_id.parse().ok());
        let id = id.map(|(key_id, version_id)| material_id(key_id, version_id));
        let state = match key.current_version.map(|current| number.cmp(&current)) {
            Some(Ordering::Equal) => "CURRENT",
            Some(Ordering::Greater) => "PENDING_ROTATION",
            Some(Ordering::Less) | None => "NON_CURRENT",
        };
        (
            format!("{number:010}"),
            json!({"KeyId": key.arn, "KeyMaterialId": id, "KeyMaterialState": state}),
        )
    };
    let describe_rotation = |rotation: v1::Rotation| {
        let (sort_key, mut described) =
            describe_version(rotation.version, &rotation.key_id, &rotation.version_id);
        described["RotationDate"] = json!(seconds_of(&rotation.created_at));
        described["RotationType"] = json!(if rotation.on_demand {
            "ON_DEMAND"
        } else {
            "AUTOMATIC"
        });
        (sort_key, described)
    };

    // The first version is no rotation, so it is listed only when all material is asked for.
    let first = details
        .first_version
        .filter(|_| lists_all && key.key_spec == KeySpec::Aes256);
    let first = first.map(|first| {
        let (sort_key, mut described) = describe_version(first.number, &first.key_id, &first.id);
        if key.origin == Origin::External {
            let is_there = key.state != KeyState::PendingImport;
            let metadata = describe(key).unwrap_or_default();
            described["ImportState"] = json!(if is_there {
                "IMPORTED"
            } else {
                "PENDING_IMPORT"
            });
            described["ExpirationModel"] = metadata["ExpirationModel"].clone();
            described["ValidTo"] = metadata["ValidTo"].clone();
        }
        (sort_key, described)
    });

    let items = details
        .rotations
        .into_iter()
        .map(describe_rotation)
        .chain(first);
    Ok(page.of("Rotations", items))
}

fn list_grants(all: Vec<v1::GrantDetails>, input: &Input, page: &Page) -> Value {
    let matches = |field: &Value, wanted: &Option<String>| {
        wanted.as_ref().is_none_or(|wanted| field == wanted)
    };
    let is_wanted = |(_, grant): &(String, Value)| {
        matches(&grant["GrantId"], &input.grant_id)
            && matches(&grant["GranteePrincipal"], &input.grantee_principal)
    };

    let wanted = all.into_iter().map(grants::describe).filter(is_wanted);
    page.of("Grants", wanted)
}

fn list_tags(key: &KeyMetadata, page: &Page) -> Value {
    let tags = key
        .tags
        .iter()
        .map(|(name, value)| (name.clone(), json!({"TagKey": name, "TagValue": value})));
    page.of("Tags", tags)
}

async fn list_keys(
    agent: &Agent,
    call: Call,
    input: &Input,
    page: &Page,
) -> Result<Value, KmsError> {
    if let Some(owners) = &input.resource_owners
        && owners.iter().all(|owner| owner != "SELF")
    {
        return Ok(paging::answer("Keys", json!([]), None));
    }

    let request = v1::ListKeysRequest {
        limit: Some(page.limit as u32),
        marker: page.after.clone(),
    };
    let listed = agent.operator.list(call.id, &request).await?;

    // At AWS a destroyed key is gone.
    let living = listed
        .keys
        .iter()
        .filter(|key| key.state != KeyState::Destroyed);
    let keys = living
        .map(|key| json!({"KeyId": key.key_id, "KeyArn": key.arn}))
        .collect();
    Ok(paging::answer("Keys", keys, listed.next_marker))
}

/// Lists the aliases of the caller's namespace alone, since only they work as `alias/NAME`.
async fn list_aliases(agent: &Agent, call: Call, page: &Page) -> Result<Value, KmsError> {
    let namespace = agent.namespace();
    let mut found = Vec::new();

    // A marker is `NAMESPACE:NAME`, so start just before this namespace and stop on leaving it.
    let mut marker = Some(format!("{namespace}:"));
    while let Some(after) = marker.filter(|marker| marker.split(':').next() == Some(namespace)) {
        let request = v1::ListKeysRequest {
            limit: Some(KEYS_IN_A_FETCH),
            marker: after,
        };
        let listed = agent.operator.list(call.id, &request).await?;

        let own = listed
            .keys
            .iter()
            .filter(|key| key.namespace == namespace && key.state != KeyState::Destroyed);
        found.extend(own.flat_map(aliases));
        marker = listed.next_marker;
    }

    Ok(page.of("Aliases", found))
}
