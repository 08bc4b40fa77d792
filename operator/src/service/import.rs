//! Bring your own key. The import token is a sealed record of the private wrapping key, so any replica can take it.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::derive::import_fingerprint;
use keyfold_core::error::quoted;
use keyfold_core::import::{Import, ImportToken, TOKEN_LIFETIME, WrappingAlgorithm, WrappingKey};
use keyfold_core::metadata::{Keyword, Origin};
use keyfold_core::record::{Content, Header, KeyVersion, SealedRecord};
use keyfold_core::{ErrorCode, KeyName, KmsError, SecretBytes, SecretKey};
use keyfold_hsm::HsmError;
use keyfold_proto::{Managed, v1};

use super::KeyService;
use super::lookup::unavailable;
use crate::catalog::{KeyRecords, KeyView};
use crate::controllers::Trouble;
use crate::imports;
use crate::vault::{Material, Vault};

impl From<Trouble> for KmsError {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Report(health) => ErrorCode::KeyUnavailable.because(health.message),
            Trouble::Retry(error) => error.into(),
        }
    }
}

struct Importable {
    version: KeyVersion,
    environment: String,
    records: Arc<KeyRecords>,
}

impl KeyService {
    pub(super) async fn import_parameters(
        &self,
        key: &KeyName,
        request: &v1::ImportParametersRequest,
    ) -> Result<Managed, KmsError> {
        let target = self.importable(key)?;
        let algorithm = match request.wrapping_algorithm.as_str() {
            "" => WrappingAlgorithm::default(),
            name => WrappingAlgorithm::from_keyword(name).ok_or_else(|| {
                let known = "RSAES_OAEP_SHA_256, RSAES_OAEP_SHA_1, RSA_AES_KEY_WRAP_SHA_256 or RSA_AES_KEY_WRAP_SHA_1";
                ErrorCode::Validation.because(format!("wrapping_algorithm {} is not {known}", quoted(name)))
            })?,
        };
        let (spec, _turn) = (request.wrapping_key_spec.clone(), self.key_generations.acquire().await);
        let wrapping = tokio::task::spawn_blocking(move || WrappingKey::generate(&spec)).await;
        let wrapping = wrapping.map_err(|error| ErrorCode::Internal.because(error.to_string()))??;
        let expires_at = Timestamp::now() + TOKEN_LIFETIME;
        let content = Content::ImportToken(ImportToken { key_id: target.version.key_id, algorithm, expires_at });
        let sealed = self
            .vault
            .seal(&target.environment, &key.namespace, content, Material::Bytes(wrapping.private_pkcs8))
            .await;
        let SealedRecord { header, seal } = sealed.map_err(Trouble::from)?;
        Ok(Managed::ImportParameters(v1::ImportParameters {
            public_key: wrapping.public_der,
            // JSON has no raw line break, so the first one ends the header.
            import_token: [header, b"\n".to_vec(), seal].concat(),
            expires_at: expires_at.to_string(),
        }))
    }

    pub(super) async fn import(&self, key: &KeyName, request: &v1::ImportRequest) -> Result<Managed, KmsError> {
        let (Importable { version, records, .. }, now) = (self.importable(key)?, Timestamp::now());
        let expires_at = request.expires_at.as_deref().map(|text| parse_expiry(text, now)).transpose()?;
        let (token, private_key) = self.open_token(&request.import_token).await?;
        token.check(version.key_id, now)?;
        let bytes = token.algorithm.unwrap(&private_key, &request.wrapped_material)?;
        let material = SecretKey::from_slice(bytes.expose()).ok_or_else(|| {
            ErrorCode::IncorrectKeyMaterial
                .because(format!("an AES_256 key has 32 bytes, and the material has {}", bytes.expose().len()))
        })?;
        let fingerprint = import_fingerprint(&material, version.key_id);
        if version.import.is_some_and(|earlier| earlier.fingerprint != fingerprint) {
            return Err(
                ErrorCode::IncorrectKeyMaterial.because(format!("key {key} takes only the material that it first had"))
            );
        }
        let import = Import { fingerprint, present: true, changed_at: now, expires_at };
        let record = &records.by_version[&version.version_id];
        imports::rewrite(self.vault.as_ref(), self.store.as_ref(), record, import.clone(), Material::Bytes(bytes))
            .await?;
        self.settled(key, 0, |key| {
            key.records.history.newest().is_some_and(|newest| newest.import.as_ref() == Some(&import))
        })
        .await
    }

    pub(super) async fn delete_imported(&self, key: &KeyName) -> Result<Managed, KmsError> {
        let (records, now) = (self.importable(key)?.records, Timestamp::now());
        imports::remove_material(self.vault.as_ref(), self.store.as_ref(), &records.copies, now).await?;
        self.settled(key, 0, |key| key.records.history.newest().is_some_and(|newest| !newest.has_material(now))).await
    }

    fn importable(&self, key: &KeyName) -> Result<Importable, KmsError> {
        self.with_key(key, |key: &KeyView<'_>| {
            let refuse =
                |problem: &str| Err(ErrorCode::UnsupportedOperation.because(format!("key {} {problem}", key.name)));
            if key.shape().origin != Origin::External {
                return refuse("does not have origin EXTERNAL");
            }
            if self.adopt_only {
                return refuse("is in an adopt-only cluster; import in the other, and restore its backup here");
            }
            let version = key.records.history.newest().ok_or_else(|| unavailable(key, "has no record yet"))?.clone();
            Ok(Importable { version, environment: key.environment().to_owned(), records: key.records.clone() })
        })
    }

    async fn open_token(&self, token: &[u8]) -> Result<(ImportToken, SecretBytes), KmsError> {
        let invalid =
            || ErrorCode::InvalidImportToken.because("the import token is damaged, or is not from this cluster");
        let end = token.iter().position(|&byte| byte == b'\n').ok_or_else(invalid)?;
        let sealed = SealedRecord { header: token[..end].to_vec(), seal: token[end + 1..].to_vec() };
        // Only a token's seal is opened: a key record given in its place must not get this far.
        let Ok(Content::ImportToken(claims)) = Header::parse(&sealed.header).map(|header| header.content) else {
            return Err(invalid());
        };
        match self.vault.open(&sealed).await {
            Ok(private_key) => Ok((claims, private_key)),
            Err(error @ HsmError::Unavailable(_)) => Err(Trouble::from(error).into()),
            Err(_) => Err(invalid()),
        }
    }
}

fn parse_expiry(text: &str, now: Timestamp) -> Result<Timestamp, KmsError> {
    let problem =
        || ErrorCode::Validation.because(format!("expires_at {} is not an RFC 3339 time in the future", quoted(text)));
    text.parse().ok().filter(|&expiry| expiry > now).ok_or_else(problem)
}
