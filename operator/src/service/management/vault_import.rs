//! Takes in the versions of a key of Vault's, one at a time and in order. The key serves nothing
//! until the last is stored, and giving one again is harmless, so an import can simply be repeated.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::error::quoted;
use keyfold_core::formats::vault::TransitMaterial;
use keyfold_core::model::metadata::KeyState;
use keyfold_core::{ErrorCode, KeyName, KmsError};
use keyfold_proto::{Managed, transit_json, v1};

use super::Manager;
use super::import::Target;
use crate::catalog::{KeyView, Record};
use crate::controllers::ImportedVersion;
use crate::resources::chosen_key_id;
use crate::step_error::StepError;

impl Manager<'_> {
    /// The key as the target of an import, if its spec says that versions come from Vault.
    pub(super) fn vault_target(self, key: &KeyName) -> Result<Option<Target>, KmsError> {
        self.service.with_key(key, |key| {
            let shape = key.shape();
            if shape
                .transit
                .and_then(|transit| transit.imported_versions)
                .is_none()
            {
                return Ok(None);
            }
            self.check_takes_material(key)?;

            // The first version will get this id.
            let meta = &key.resource.meta;
            let newest = key.records.history.newest();
            let key_id = newest
                .map(|newest| newest.key_id)
                .or_else(|| chosen_key_id(meta));
            let key_id = key_id.or(meta.uid.parse().ok()).unwrap_or_default();

            Ok(Some(Target {
                key_id,
                arn: newest.map_or_else(
                    || self.service.reconciler.settings.arn.of(key_id),
                    |newest| newest.arn.clone(),
                ),
                shape,
                environment: key.environment().to_owned(),
            }))
        })
    }

    /// The answer to creating such a key, which has no version to describe.
    pub(super) async fn awaiting_import(self, key: &KeyName) -> Result<Managed, KmsError> {
        self.in_force(|view| view.key(key).is_some()).await?;
        let Target {
            key_id, arn, shape, ..
        } = self.required_vault_target(key)?;

        Ok(Managed::Metadata(v1::KeyMetadata {
            namespace: key.namespace.clone(),
            name: key.name.clone(),
            key_id: key_id.to_string(),
            arn,
            key_spec: shape.key_spec.to_string(),
            usage: shape.usage.to_string(),
            origin: shape.origin.to_string(),
            transit_json: shape.transit.map(transit_json),
            state: KeyState::PendingImport.to_string(),
            created_at: Timestamp::now().to_string(),
            min_decrypt_version: 1,
            ..Default::default()
        }))
    }

    pub(super) async fn import_from_vault(
        self,
        key: &KeyName,
        request: &v1::ImportRequest,
    ) -> Result<Managed, KmsError> {
        let Target { key_id, shape, .. } = self.required_vault_target(key)?;
        let number = request.version.unwrap_or_default();
        let created_at = match &request.created_at {
            Some(text) => text.parse().map_err(|_| {
                ErrorCode::Validation.because(format!(
                    "created_at {} is not an RFC 3339 time",
                    quoted(text)
                ))
            })?,
            None => Timestamp::now(),
        };
        if request.expires_at.is_some() {
            return Err(ErrorCode::Validation.because("a version from Vault does not expire"));
        }

        let (token, private_key) = self.open_token(&request.import_token).await?;
        token.check(key_id, Timestamp::now())?;
        let packed = token
            .algorithm
            .unwrap(&private_key, &request.wrapped_material)?;
        let material = TransitMaterial::unpack(&packed).ok_or_else(|| {
            ErrorCode::IncorrectKeyMaterial.because("the material is not that of a transit version")
        })?;
        let (material, public_key) =
            material.checked(shape.key_spec, shape.transit.unwrap_or_default())?;

        match self
            .service
            .with_key(key, |key| stored_or_awaited(key, number))?
        {
            Some(record) => self.check_is_same(&record, &material, &public_key).await?,
            None => {
                let imported = ImportedVersion {
                    number,
                    created_at,
                    material: material.pack(),
                    public_key,
                };
                self.service.reconciler.add_imported(key, imported).await?;
            }
        }

        self.described_when(key, |key| key.records.history.resolve(number).is_ok())
            .await
    }

    fn required_vault_target(self, key: &KeyName) -> Result<Target, KmsError> {
        self.vault_target(key)?.ok_or_else(|| {
            ErrorCode::UnsupportedOperation.because(format!(
                "key {key} has no transit.importedVersions; import into a new key"
            ))
        })
    }

    async fn check_is_same(
        self,
        record: &Record,
        given: &TransitMaterial,
        public_key: &[u8],
    ) -> Result<(), KmsError> {
        let Some(version) = &record.version else {
            return Err(ErrorCode::Internal.because("the record holds no version"));
        };

        let opened = self.service.roots.open(&record.stored.sealed).await;
        let stored = self
            .service
            .key_stores
            .unlock(version, opened.map_err(StepError::from)?)
            .await?;
        let is_same =
            TransitMaterial::unpack(&stored).is_some_and(|stored| stored.has_secrets_of(given));
        if is_same && version.public_key == public_key {
            return Ok(());
        }

        Err(ErrorCode::IncorrectKeyMaterial.because(format!(
            "key {} has a version {} with other material; import this backup under another name",
            version.key(),
            version.version
        )))
    }
}

/// The record of the version with this number, or `None` if that is the next to import.
fn stored_or_awaited(key: &KeyView<'_>, number: u32) -> Result<Option<Arc<Record>>, KmsError> {
    let refuse = |problem: String| {
        Err(ErrorCode::InvalidState.because(format!("key {} {problem}", key.name)))
    };

    if let Ok(id) = key.records.history.resolve(number) {
        return Ok(Some(key.records.by_version[&id].clone()));
    }
    if key.remembered_only().next().is_some() || !key.records.doubtful.is_empty() {
        return refuse(
            "has a record that is missing or does not open; restore that first".to_owned(),
        );
    }

    match key.next_to_import() {
        Some(next) if next == number => Ok(None),
        Some(next) => refuse(format!("takes version {next} next, and not {number}")),
        None => refuse(format!(
            "has all its imported versions, and takes no version {number}"
        )),
    }
}
