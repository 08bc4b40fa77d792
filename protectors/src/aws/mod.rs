//! A symmetric key in AWS KMS, reached with the SDK's default chain of credentials.

mod role;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use aws_config::sts::AssumeRoleProvider;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_sdk_kms::Client;
use aws_sdk_kms::config::IdentityCache;
use aws_sdk_kms::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_kms::primitives::Blob;
use keyfold_core::SecretBytes;
use keyfold_core::formats::wrapped_root::WrappedSecret;
use serde::Deserialize;
use tokio::sync::{Mutex, OnceCell};

use self::role::BriefSessions;
use crate::service::{Context, ProtectorError, Service, causes, quote, root_cause};

/// The name under which the role's use appears in CloudTrail.
const SESSION_NAME: &str = "keyfold";

const REFUSALS: [&str; 5] = [
    "AccessDeniedException",
    "DisabledException",
    "InvalidKeyUsageException",
    "KMSInvalidStateException",
    "NotFoundException",
];
const WRONG_COPIES: [&str; 2] = ["IncorrectKeyException", "InvalidCiphertextException"];

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Settings {
    pub(crate) key_arn: String,
    /// A role to assume before the key is used.
    pub(crate) role_arn: Option<String>,
    pub(crate) external_id: Option<String>,
    /// The address of KMS, such as that of a VPC endpoint.
    pub(crate) endpoint: Option<String>,
}

impl Settings {
    pub fn key_address(&self) -> String {
        self.key_arn.clone()
    }
}

/// The SDK's settings for each region. Keys that share them also share Keyfold's own credentials.
#[derive(Default)]
pub struct SdkConfigs(Mutex<HashMap<String, SdkConfig>>);

impl SdkConfigs {
    async fn of(&self, region: &str) -> SdkConfig {
        let mut configs = self.0.lock().await;
        if let Some(config) = configs.get(region) {
            return config.clone();
        }

        let config = aws_config::defaults(BehaviorVersion::latest())
            .region(Region::new(region.to_owned()))
            .load()
            .await;
        configs.insert(region.to_owned(), config.clone());
        config
    }
}

pub struct AwsKms {
    settings: Settings,
    region: String,
    configs: Arc<SdkConfigs>,
    /// How long a session of the role is used, if not for as long as it lasts.
    session_time: Option<Duration>,
    client: OnceCell<Client>,
}

impl AwsKms {
    pub fn new(settings: Settings) -> Result<Self, String> {
        let region = match settings.key_arn.splitn(6, ':').collect::<Vec<_>>()[..] {
            ["arn", _, "kms", region, _, key] if !region.is_empty() && key.starts_with("key/") => {
                region.to_owned()
            }
            // Whoever may move an alias could make the root unopenable, or plant one.
            _ => {
                return Err(format!(
                    "keyArn must be arn:aws:kms:REGION:ACCOUNT:key/ID, and no alias; it is {:?}",
                    settings.key_arn
                ));
            }
        };

        if settings.external_id.is_some() && settings.role_arn.is_none() {
            return Err("externalId needs roleArn".to_owned());
        }
        if let Some(endpoint) = &settings.endpoint
            && !endpoint.starts_with("https://")
            && !endpoint.starts_with("http://")
        {
            return Err(format!(
                "endpoint must begin with https://; it is {endpoint:?}"
            ));
        }
        Ok(Self {
            settings,
            region,
            configs: Arc::default(),
            session_time: None,
            client: OnceCell::new(),
        })
    }

    /// Makes this one of many keys, whose role is assumed anew every `session_time`.
    pub fn of_tenant(self, configs: Arc<SdkConfigs>, session_time: Duration) -> Self {
        Self {
            configs,
            session_time: Some(session_time),
            ..self
        }
    }

    /// The client renews its credentials by itself.
    async fn client(&self) -> &Client {
        self.client.get_or_init(|| Box::pin(self.connect())).await
    }

    async fn connect(&self) -> Client {
        let shared = self.configs.of(&self.region).await;

        let mut config = aws_sdk_kms::config::Builder::from(&shared);
        if let Some(endpoint) = &self.settings.endpoint {
            config = config.endpoint_url(endpoint);
        }
        if let Some(role_arn) = &self.settings.role_arn {
            let mut role = AssumeRoleProvider::builder(role_arn)
                .session_name(SESSION_NAME)
                .configure(&shared);
            if let Some(external_id) = &self.settings.external_id {
                role = role.external_id(external_id);
            }
            let role = role.build().await;

            config = match self.session_time {
                Some(time) => config
                    .credentials_provider(BriefSessions::new(role, time))
                    .identity_cache(IdentityCache::no_cache()),
                None => config.credentials_provider(role),
            };
        }

        Client::from_conf(config.build())
    }
}

#[async_trait]
impl Service for AwsKms {
    async fn encrypt(
        &self,
        context: &Context,
        plaintext: &SecretBytes,
    ) -> Result<WrappedSecret, ProtectorError> {
        let request = self
            .client()
            .await
            .encrypt()
            .key_id(&self.settings.key_arn)
            .set_encryption_context(Some(context.clone().into_iter().collect()))
            .plaintext(Blob::new(plaintext.expose()));
        let answer = request.send().await.map_err(sort)?;

        Ok(WrappedSecret {
            key_id: self.settings.key_arn.clone(),
            ciphertext: answer
                .ciphertext_blob
                .map(Blob::into_inner)
                .unwrap_or_default(),
            ..WrappedSecret::default()
        })
    }

    async fn decrypt(
        &self,
        context: &Context,
        wrapped: &WrappedSecret,
    ) -> Result<SecretBytes, ProtectorError> {
        // Without the key's id, KMS would use whichever key the ciphertext names, even a stranger's.
        let request = self
            .client()
            .await
            .decrypt()
            .key_id(&self.settings.key_arn)
            .set_encryption_context(Some(context.clone().into_iter().collect()))
            .ciphertext_blob(Blob::new(wrapped.ciphertext.clone()));
        let answer = request.send().await.map_err(sort)?;

        // A service that only speaks the protocol may ignore the id in the request.
        if answer.key_id.as_ref() != Some(&self.settings.key_arn) {
            return Err(ProtectorError::WrongCopy(
                "another key than keyArn made it".to_owned(),
            ));
        }
        Ok(answer
            .plaintext
            .map(Blob::into_inner)
            .unwrap_or_default()
            .into())
    }
}

/// Goes by the error's code, since KMS answers both a refusal and throttling with status 400.
fn sort<E>(error: SdkError<E>) -> ProtectorError
where
    E: ProvideErrorMetadata + std::error::Error + Send + Sync + 'static,
{
    let Some(code) = error.code() else {
        // STS refuses a role inside an error about credentials.
        let is_role_refused =
            causes(&error).any(|cause| cause.to_string().contains("(AccessDenied)"));
        return match error.raw_response() {
            Some(response) => {
                ProtectorError::Unavailable(format!("it answers with status {}", response.status()))
            }
            None if is_role_refused => {
                ProtectorError::Refused(format!("STS denies the role: {}", root_cause(&error)))
            }
            None => ProtectorError::Unavailable(root_cause(&error)),
        };
    };

    let message = match error.message() {
        Some(message) if !message.is_empty() => quote(&format!("{code}: {message}")),
        _ => quote(code),
    };
    if REFUSALS.contains(&code) {
        ProtectorError::Refused(message)
    } else if WRONG_COPIES.contains(&code) {
        ProtectorError::WrongCopy(message)
    } else {
        ProtectorError::Unavailable(message)
    }
}
