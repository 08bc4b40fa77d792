//! The fields of `vaultTransit`.

use std::path::PathBuf;

use reqwest::Url;
use serde::Deserialize;

use super::access::{Access, Authorities, Identity};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Settings {
    pub(crate) address: String,
    pub(crate) key: String,
    #[serde(default = "default_mount")]
    pub(crate) mount: String,
    pub(crate) namespace: Option<String>,
    /// The authorities to trust, in place of the system's.
    pub(crate) ca_file: Option<PathBuf>,
    /// The role with which to log in by the Kubernetes method.
    pub(crate) role: Option<String>,
    #[serde(default = "default_auth_mount")]
    pub(crate) auth_mount: String,
    #[serde(default = "default_jwt_file")]
    pub(crate) jwt_file: PathBuf,
    /// A file with a token that something else keeps fresh, such as Vault Agent.
    pub(crate) token_file: Option<PathBuf>,
}

pub(crate) fn default_mount() -> String {
    "transit".to_owned()
}

pub(crate) fn default_auth_mount() -> String {
    "kubernetes".to_owned()
}

fn default_jwt_file() -> PathBuf {
    "/var/run/secrets/kubernetes.io/serviceaccount/token".into()
}

impl Settings {
    pub fn key_address(&self) -> String {
        let namespace = self.namespace.as_deref().unwrap_or_default();
        let parts = [&self.address, namespace, &self.mount, &self.key];
        let parts = parts.map(|part| part.trim_matches('/'));
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("/")
    }

    /// How to get in, by the files that the settings name.
    pub(crate) fn access(&self) -> Result<Access, String> {
        let identity = match (&self.role, &self.token_file) {
            (Some(role), None) => Identity::Jwt {
                role: role.clone(),
                file: self.jwt_file.clone(),
            },
            (None, Some(file)) => Identity::TokenFile(file.clone()),
            _ => return Err("it needs either role or tokenFile".to_owned()),
        };

        Ok(Access {
            identity,
            authorities: Authorities::in_file_or_system(&self.ca_file, Default::default()),
            is_tenants: false,
        })
    }

    /// Checks the fields that say where the key is, and returns the address.
    pub(crate) fn check(&self) -> Result<Url, String> {
        // These go into a URL's path and a header as they are.
        let is_name = |name: &str| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
            !matches!(name, "" | "." | "..") && name.bytes().all(is_plain)
        };
        if !is_name(&self.key) {
            return Err(format!(
                "key {:?} is not the name of a transit key",
                self.key
            ));
        }
        for path in [&self.mount, &self.auth_mount]
            .into_iter()
            .chain(&self.namespace)
        {
            if !path.trim_matches('/').split('/').all(is_name) {
                return Err(format!(
                    "{path:?} is not the path of a mount or a namespace"
                ));
            }
        }

        let is_plain = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.query().is_none()
        };
        let address = Url::parse(&self.address).ok().filter(is_plain);
        address.ok_or_else(|| "address must be a URL such as https://vault.example.com:8200, with no user or query".to_owned())
    }
}
