//! Where a tenant's key is, as a `KeyStore` says it and as a version's lock remembers it.

use std::path::{Path, PathBuf};

use keyfold_core::KeyId;
use keyfold_core::error::quoted;
use keyfold_core::model::names::is_object_name;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::service::Context;
use crate::{aws, vault};

/// Begins the names that Keyfold itself puts in a context.
const RESERVED_PREFIX: &str = "keyfold";
/// An AWS grant's constraint takes no more pairs, and no longer values.
const MAX_CONTEXT_PAIRS: usize = 8;
const MAX_CONTEXT_CHARACTERS: usize = 384;

/// A key that a tenant holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum TenantKey {
    AwsKms(AwsKey),
    VaultTransit(VaultKey),
}

/// A symmetric key in the tenant's AWS account.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct AwsKey {
    /// The key's ARN, and not an alias.
    #[schemars(
        length(max = 2048),
        regex(pattern = "^arn:[^:]+:kms:[^:]+:[^:]*:key/.+$")
    )]
    pub key_arn: String,
    /// Pairs that go into the encryption context of every call, for the constraint of the tenant's grant.
    #[serde(default, skip_serializing_if = "Context::is_empty")]
    #[schemars(extend("maxProperties" = 8))]
    pub context: Context,
    /// A role of the tenant's to assume. Without one, the operator's own role needs a grant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role_arn: Option<String>,
    /// The external id that the role's trust policy asks for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external_id: Option<String>,
    /// The address of KMS, such as that of a VPC endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
}

/// A key in the transit engine of the tenant's Vault or OpenBao.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct VaultKey {
    /// Vault's URL.
    pub address: String,
    /// The name of the transit key.
    pub key: String,
    /// Where the transit engine is mounted. The default is transit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mount: Option<String>,
    /// The Vault namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    /// A Secret of type keyfold.dev/key-store in the operator's namespace, with token, or role-id and secret-id, and perhaps ca.crt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials_secret: Option<String>,
    /// Where the login method is mounted. The default is approle, or kubernetes with role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth_mount: Option<String>,
    /// The role with which to log in by jwtFile.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// A file under /etc/keyfold-stores with a token whose audience is this tenant alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwt_file: Option<PathBuf>,
    /// A file under /etc/keyfold-stores with a Vault token that something else keeps fresh.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_file: Option<PathBuf>,
    /// A file under /etc/keyfold-stores with the authorities to trust, in place of ca.crt or the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
}

impl TenantKey {
    /// The kind of service, as a manifest spells it.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::AwsKms(_) => "awsKms",
            Self::VaultTransit(_) => "vaultTransit",
        }
    }

    /// Names the key, whichever way it is reached. It ends in the key's own name or id.
    pub fn address(&self) -> String {
        match self {
            Self::AwsKms(key) => key.settings().key_address(),
            Self::VaultTransit(key) => key.settings().key_address(),
        }
    }

    /// The pairs that the tenant wants in every context.
    pub fn context(&self) -> Context {
        match self {
            Self::AwsKms(key) => key.context.clone(),
            Self::VaultTransit(_) => Context::new(),
        }
    }

    pub fn credentials_secret(&self) -> Option<&str> {
        match self {
            Self::AwsKms(_) => None,
            Self::VaultTransit(key) => key.credentials_secret.as_deref(),
        }
    }

    /// The files that are read to reach the key.
    pub fn files(&self) -> Vec<&Path> {
        let Self::VaultTransit(key) = self else {
            return Vec::new();
        };

        let files = [&key.jwt_file, &key.token_file, &key.ca_file];
        files.into_iter().filter_map(Option::as_deref).collect()
    }

    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::AwsKms(key) => key.check(),
            Self::VaultTransit(key) => key.check(),
        }
    }
}

impl AwsKey {
    pub(super) fn settings(&self) -> aws::Settings {
        aws::Settings {
            key_arn: self.key_arn.clone(),
            role_arn: self.role_arn.clone(),
            external_id: self.external_id.clone(),
            endpoint: self.endpoint.clone(),
        }
    }

    fn check(&self) -> Result<(), String> {
        aws::AwsKms::new(self.settings())?;

        let fits = |text: &String| (1..=MAX_CONTEXT_CHARACTERS).contains(&text.chars().count());
        let all_fit = self
            .context
            .iter()
            .all(|(name, value)| fits(name) && fits(value));
        if self.context.len() > MAX_CONTEXT_PAIRS || !all_fit {
            return Err(format!(
                "context takes up to {MAX_CONTEXT_PAIRS} pairs, whose names and values have 1 to \
                 {MAX_CONTEXT_CHARACTERS} characters"
            ));
        }

        let is_reserved = |name: &&String| name.to_lowercase().starts_with(RESERVED_PREFIX);
        match self.context.keys().find(is_reserved) {
            Some(name) => Err(format!(
                "context has {}, and names that begin with {RESERVED_PREFIX} are Keyfold's own",
                quoted(name)
            )),
            None => Ok(()),
        }
    }
}

impl VaultKey {
    pub(super) fn settings(&self) -> vault::Settings {
        vault::Settings {
            address: self.address.clone(),
            key: self.key.clone(),
            mount: self
                .mount
                .clone()
                .unwrap_or_else(vault::settings::default_mount),
            namespace: self.namespace.clone(),
            ca_file: self.ca_file.clone(),
            role: self.role.clone(),
            auth_mount: self
                .auth_mount
                .clone()
                .unwrap_or_else(vault::settings::default_auth_mount),
            jwt_file: self.jwt_file.clone().unwrap_or_default(),
            token_file: self.token_file.clone(),
        }
    }

    fn check(&self) -> Result<(), String> {
        self.settings().check()?;

        let problem = match (&self.credentials_secret, &self.token_file, &self.role) {
            (None, None, None) => "it needs credentialsSecret, tokenFile, or role with jwtFile",
            (_, Some(_), Some(_)) => "it takes only one of tokenFile and role",
            // A root's protector would log in with the operator's own token.
            (_, _, Some(_)) if self.jwt_file.is_none() => {
                "role needs a jwtFile that is for this tenant alone, since the operator's own \
                 token would let the tenant into the cluster"
            }
            (_, _, None) if self.jwt_file.is_some() => "jwtFile needs role",
            // An AppRole's secret id is a UUID, which later errors would repeat.
            (Some(name), _, _) if !is_object_name(name) || name.parse::<KeyId>().is_ok() => {
                "credentialsSecret must be the name of a Secret, and not what is in it"
            }
            _ => return Ok(()),
        };
        Err(problem.to_owned())
    }
}
