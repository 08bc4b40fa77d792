//! Importing key material ("bring your own key").
//!
//! The import token is a sealed record of the private wrapping key, so any replica can accept it.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::crypto::import::{
    CheckedMaterial, ImportToken, TOKEN_LIFETIME, WrappingAlgorithm,
};
use keyfold_core::error::quoted;
use keyfold_core::formats::record::{Content, Header, SealedRecord};
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::metadata::{KeyShape, KeySpec, Origin};
use keyfold_core::model::specs::Family;
use keyfold_core::model::version::{Import, KeyVersion};
use keyfold_core::{ErrorCode, KeyId, KeyName, KmsError, SecretBytes};
use keyfold_proto::{Managed, transit_json, v1};

use super::Manager;
use crate::catalog::{KeyRecords, KeyView};
use crate::imports;
use crate::roots::Material;
use crate::service::lookup::unavailable;
use crate::step_error::StepError;
use crate::store::StoreError;

/// A key that takes imported material.
struct Importable {
    /// The newest version.
    version: KeyVersion,
    environment: String,
    records: Arc<KeyRecords>,
}

/// What an import token is made for. A key that awaits Vault's versions may have none yet.
pub(super) struct Target {
    pub key_id: KeyId,
    pub arn: String,
    pub shape: KeyShape,
    pub environment: String,
}

impl From<Importable> for Target {
    fn from(
        Importable {
            version,
            environment,
            ..
        }: Importable,
    ) -> Self {
        Self {
            key_id: version.key_id,
            arn: version.arn,
            shape: version.shape,
            environment,
        }
    }
}

impl Manager<'_> {
    /// Makes a wrapping key pair, and returns its public half with the token for the import.
    pub(super) async fn import_parameters(
        self,
        key: &KeyName,
        request: &v1::ImportParametersRequest,
    ) -> Result<Managed, KmsError> {
        let target = match self.vault_target(key)? {
            Some(target) => target,
            None => self.importable(key)?.into(),
        };
        let algorithm = parse_wrapping_algorithm(&request.wrapping_algorithm)?;
        let wrapping_spec = parse_wrapping_key_spec(&request.wrapping_key_spec)?;

        let key_spec = target.shape.key_spec;
        if key_spec.family() == Family::Rsa && !algorithm.uses_aes() {
            let problem = format!(
                "an {key_spec} key is too long for {algorithm}; use RSA_AES_KEY_WRAP_SHA_256"
            );
            return Err(ErrorCode::UnsupportedOperation.because(problem));
        }

        let wrapping = self
            .service
            .wrapping_keys
            .generate_pair(wrapping_spec)
            .await?;
        let expires_at = Timestamp::now() + TOKEN_LIFETIME;
        let content = Content::ImportToken(ImportToken {
            key_id: target.key_id,
            algorithm,
            expires_at,
        });
        let material = Material::Bytes(wrapping.pkcs8().clone());
        let sealed = self
            .service
            .roots
            .seal(&target.environment, &key.namespace, content, material)
            .await;
        let SealedRecord { header, seal } = sealed.map_err(StepError::from)?;

        Ok(Managed::ImportParameters(v1::ImportParameters {
            public_key: wrapping.public.der().to_vec(),
            key_spec: key_spec.to_string(),
            arn: target.arn,
            transit_json: target.shape.transit.map(transit_json),
            // JSON has no raw line break, so the first one ends the header.
            import_token: [header, b"\n".to_vec(), seal].concat(),
            expires_at: expires_at.to_string(),
        }))
    }

    pub(super) async fn import(
        self,
        key: &KeyName,
        request: &v1::ImportRequest,
    ) -> Result<Managed, KmsError> {
        let Importable {
            version, records, ..
        } = self.importable(key)?;
        let now = Timestamp::now();
        let expires_at = request
            .expires_at
            .as_deref()
            .map(|text| parse_expiry(text, now))
            .transpose()?;

        // A restore may have given the key another id since the token was made, so any of its ids
        // will do.
        let (token, private_key) = self.open_token(&request.import_token).await?;
        let is_own_token = records.history.key_ids().contains(&token.key_id);
        let key_id = if is_own_token {
            token.key_id
        } else {
            version.key_id
        };
        token.check(key_id, now)?;

        let bytes = token
            .algorithm
            .unwrap(&private_key, &request.wrapped_material)?;

        // After a restore the key may have two versions. The material goes to each version that has
        // had it before, and to the newest if that has never had any.
        let targets = records
            .history
            .newest_first()
            .filter(|target| target.shape == version.shape);
        let mut imported = Vec::new();
        for target in targets {
            let material = CheckedMaterial::new(target.shape.key_spec, bytes.clone())?;
            let fingerprint = material.fingerprint(target.key_id);
            let belongs = match &target.import {
                Some(earlier) => earlier.fingerprint == fingerprint,
                None => target.version_id == version.version_id,
            };
            if !belongs {
                continue;
            }

            let import = Import {
                fingerprint,
                present: true,
                changed_at: now,
                expires_at,
            };
            let record = &records.by_version[&target.version_id];
            let key_stores = &self.service.key_stores;
            let material = CheckedMaterial {
                bytes: key_stores.lock_imported(target, material.bytes).await?,
                ..material
            };

            let roots = self.service.roots.as_ref();
            let resealed = imports::resealed(roots, record, import.clone(), Some(material)).await?;

            if let Some(mirror) = &self.service.mirror {
                let added = mirror.add_import(&resealed).await;
                added.map_err(|error| StepError::awaiting(mirror, error))?;
            }
            match self.service.store.replace_record(&resealed).await {
                // The record may have come back from the mirror already. The wait below tells.
                Err(StoreError::Conflict) if self.service.mirror.is_some() => {}
                stored => stored?,
            }
            imported.push((target.version_id, import));
        }

        if imported.is_empty() {
            let problem = format!("key {key} takes only the material that it first had");
            return Err(ErrorCode::IncorrectKeyMaterial.because(problem));
        }

        self.described_when(key, |key| {
            let in_force = |id| {
                key.records
                    .history
                    .find(id)
                    .and_then(|version| version.import.as_ref())
            };
            imported
                .iter()
                .all(|(id, import)| in_force(*id) == Some(import))
        })
        .await
    }

    pub(super) async fn delete_imported(self, key: &KeyName) -> Result<Managed, KmsError> {
        let records = self.importable(key)?.records;
        let now = Timestamp::now();

        let roots = self.service.roots.as_ref();
        let store = self.service.store.as_ref();
        imports::remove_material(roots, store, &records.copies, now).await?;

        // With material here, its removal clears the mirror. Without, only this call can.
        let had_material = records
            .history
            .newest_first()
            .any(|version| version.has_material(now));
        if let Some(mirror) = self.service.mirror.as_ref().filter(|_| !had_material) {
            mirror.discard_failed_imports(key).await.map_err(|error| {
                ErrorCode::KeyUnavailable.because(format!(
                    "the key has no material here, and its mirror cannot be checked: {error}"
                ))
            })?;
        }

        self.described_when(key, |key| {
            key.records
                .history
                .newest_first()
                .all(|version| !version.has_material(now))
        })
        .await
    }

    fn importable(self, key: &KeyName) -> Result<Importable, KmsError> {
        self.service.with_key(key, |key: &KeyView<'_>| {
            if key.shape().origin != Origin::External {
                return Err(unsupported(key, "does not have origin EXTERNAL"));
            }
            self.check_takes_material(key)?;

            let version = key
                .records
                .history
                .newest()
                .ok_or_else(|| unavailable(key, "has no record yet"))?
                .clone();
            Ok(Importable {
                version,
                environment: key.environment().to_owned(),
                records: key.records.clone(),
            })
        })
    }

    /// Fails in a cluster that only serves what another has made.
    pub(super) fn check_takes_material(self, key: &KeyView<'_>) -> Result<(), KmsError> {
        if self.service.adopt_only {
            return Err(unsupported(
                key,
                "is in an adopt-only cluster; import in the other, and restore its backup here",
            ));
        }

        let mirror = self.service.mirror.as_ref();
        if mirror.is_some_and(|mirror| mirror.role().follows()) {
            return Err(unsupported(
                key,
                "comes from a mirror; change its material in the cluster that writes it",
            ));
        }
        Ok(())
    }

    /// Returns what an import token says, and the private wrapping key that it seals.
    pub(super) async fn open_token(
        self,
        token: &[u8],
    ) -> Result<(ImportToken, SecretBytes), KmsError> {
        let invalid = || {
            ErrorCode::InvalidImportToken
                .because("the import token is damaged, or is not from this cluster")
        };

        let end = token
            .iter()
            .position(|&byte| byte == b'\n')
            .ok_or_else(invalid)?;
        let sealed = SealedRecord {
            header: token[..end].to_vec(),
            seal: token[end + 1..].to_vec(),
        };

        // Only a token's seal is opened: a key record given in its place must not get this far.
        let Ok(Content::ImportToken(claims)) =
            Header::parse(&sealed.header).map(|header| header.content)
        else {
            return Err(invalid());
        };

        match self.service.roots.open(&sealed).await {
            Ok(private_key) => Ok((claims, private_key)),
            Err(error) if error.is_outage() => Err(StepError::from(error).into()),
            Err(_) => Err(invalid()),
        }
    }
}

fn unsupported(key: &KeyView<'_>, problem: &str) -> KmsError {
    ErrorCode::UnsupportedOperation.because(format!("key {} {problem}", key.name))
}

/// An empty name means the default.
fn parse_wrapping_algorithm(name: &str) -> Result<WrappingAlgorithm, KmsError> {
    if name.is_empty() {
        return Ok(WrappingAlgorithm::default());
    }

    WrappingAlgorithm::from_keyword(name).ok_or_else(|| {
        let known = "RSAES_OAEP_SHA_256, RSAES_OAEP_SHA_1, RSA_AES_KEY_WRAP_SHA_256 or \
                     RSA_AES_KEY_WRAP_SHA_1";
        let problem = format!("wrapping_algorithm {} is not {known}", quoted(name));
        ErrorCode::Validation.because(problem)
    })
}

/// An empty name means `RSA_3072`.
fn parse_wrapping_key_spec(name: &str) -> Result<KeySpec, KmsError> {
    if name.is_empty() {
        return Ok(KeySpec::Rsa3072);
    }

    let spec = KeySpec::from_keyword(name).filter(|spec| spec.family() == Family::Rsa);
    spec.ok_or_else(|| {
        let name = quoted(name);
        ErrorCode::Validation.because(format!(
            "wrapping_key_spec {name} is not RSA_2048, RSA_3072 or RSA_4096"
        ))
    })
}

fn parse_expiry(text: &str, now: Timestamp) -> Result<Timestamp, KmsError> {
    match text.parse::<Timestamp>() {
        Ok(expiry) if expiry > now => Ok(expiry),
        _ => Err(ErrorCode::Validation.because(format!(
            "expires_at {} is not an RFC 3339 time in the future",
            quoted(text)
        ))),
    }
}
