//! Keys as AWS clients read them.

use keyfold_core::model::aws_names::{material_id, origin_name};
use keyfold_core::model::metadata::{KeyMetadata, KeyState, Origin};
use keyfold_core::model::names::account_in_arn;
use keyfold_core::model::specs::{Family, KeySpec};
use keyfold_core::{ErrorCode, KmsError};
use serde_json::{Value, json};

use super::names::{algorithms_field, arn_prefix, in_aws_order, seconds, spec_name, usage_name};

/// The value of `CustomerMasterKeySpec`, the older field for a spec. The newer specs have none.
pub fn legacy_spec(spec: KeySpec) -> Option<String> {
    let is_newer = matches!(
        spec.family(),
        Family::Edwards | Family::MlDsa | Family::MlKem
    );
    if is_newer {
        None
    } else {
        Some(spec_name(spec))
    }
}

/// The `KeyMaterialId` of the version that encrypts. AWS gives one only for symmetric encryption keys.
pub fn current_material(key: &KeyMetadata) -> Option<String> {
    let version = key
        .current_version_id
        .filter(|_| key.key_spec == KeySpec::Aes256)?;
    Some(material_id(key.key_id, version))
}

/// A key's `KeyMetadata`. A destroyed key is not found, since at AWS it is gone.
pub fn describe(key: &KeyMetadata) -> Result<Value, KmsError> {
    let state = match key.state {
        KeyState::Enabled => "Enabled",
        KeyState::Disabled => "Disabled",
        KeyState::PendingDeletion => "PendingDeletion",
        KeyState::PendingImport => "PendingImport",
        KeyState::Destroyed => {
            return Err(ErrorCode::NotFound.because(format!("key {} is destroyed", key.key_id)));
        }
    };

    let has_imported = key.origin == Origin::External && key.state != KeyState::PendingImport;
    let expiry = if key.expires_at.is_some() {
        "KEY_MATERIAL_EXPIRES"
    } else {
        "KEY_MATERIAL_DOES_NOT_EXPIRE"
    };

    Ok(json!({
        "AWSAccountId": account_in_arn(&key.arn),
        "KeyId": key.key_id,
        "Arn": key.arn,
        "CreationDate": seconds(key.created_at),
        "Enabled": key.state == KeyState::Enabled,
        "Description": key.description,
        "KeyUsage": usage_name(key.usage),
        "KeyState": state,
        "DeletionDate": key.deletion_at.map(seconds),
        "PendingDeletionWindowInDays": key.deletion_window_days,
        "ValidTo": key.expires_at.filter(|_| has_imported).map(seconds),
        "ExpirationModel": has_imported.then_some(expiry),
        "Origin": origin_name(key.origin),
        "KeyManager": "CUSTOMER",
        "KeySpec": spec_name(key.key_spec),
        "CustomerMasterKeySpec": legacy_spec(key.key_spec),
        algorithms_field(key.usage): in_aws_order(&key.algorithms),
        "CurrentKeyMaterialId": current_material(key).filter(|_| key.state != KeyState::PendingImport),
        "MultiRegion": false,
    }))
}

/// Each of a key's aliases as `ListAliases` shows it, with the text that it sorts by.
pub fn aliases(key: &KeyMetadata) -> impl Iterator<Item = (String, Value)> {
    key.aliases.iter().map(|alias| {
        let name = format!("alias/{alias}");
        let arn = format!("{}{name}", arn_prefix(&key.arn));

        // An alias from a manifest has no dates of its own.
        let dates = key.alias_dates.get(alias);
        let described = json!({
            "AliasName": name,
            "AliasArn": arn,
            "TargetKeyId": key.key_id,
            "CreationDate": seconds(dates.map_or(key.created_at, |dates| dates.created_at)),
            "LastUpdatedDate": seconds(dates.map_or(key.created_at, |dates| dates.updated_at)),
        });
        (alias.clone(), described)
    })
}

/// Removes every null field at any depth, since AWS leaves out a field that has no value.
pub fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name, without_nulls(value)))
            .collect(),
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}
