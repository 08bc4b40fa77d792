//! How Keyfold gets into a Vault: who it says that it is, and whose certificates it trusts.

use std::path::PathBuf;
use std::sync::Arc;

use keyfold_core::SecretBytes;
use reqwest::{Certificate, redirect};
use tokio::sync::Mutex;

use crate::file::read_secret;
use crate::service::root_cause;

pub struct Access {
    pub identity: Identity,
    pub authorities: Authorities,
    /// Whether the Vault is a tenant's. There, a token or a login that is turned down counts as a
    /// refusal, since that is one way in which a tenant revokes.
    pub is_tenants: bool,
}

pub enum Identity {
    Token(SecretBytes),
    /// A file with a token that something else keeps fresh.
    TokenFile(PathBuf),
    /// A login by the Kubernetes or the JWT method.
    Jwt {
        role: String,
        file: PathBuf,
    },
    AppRole {
        role_id: SecretBytes,
        secret_id: SecretBytes,
    },
}

/// The HTTP client, with the certificates that it was made to trust. None stands for the system's.
#[derive(Default)]
pub struct Http(Mutex<Option<(Option<Vec<u8>>, reqwest::Client)>>);

pub enum Authorities {
    /// Reading the system's store is slow, so many Vaults may share this client.
    System(Arc<Http>),
    File(PathBuf, Http),
    Pem(Vec<u8>, Http),
}

impl Authorities {
    pub fn in_file_or_system(file: &Option<PathBuf>, system: Arc<Http>) -> Self {
        match file {
            Some(path) => Self::File(path.clone(), Http::default()),
            None => Self::System(system),
        }
    }

    /// The HTTP client. It is made anew when the file of certificates changes.
    pub async fn client(&self) -> Result<reqwest::Client, String> {
        match self {
            Self::System(http) => http.trusting(None, "").await,
            Self::Pem(pem, http) => http.trusting(Some(pem.clone()), "ca.crt").await,
            Self::File(path, http) => {
                let name = path.display().to_string();
                let pem = read_secret(path)
                    .await
                    .map_err(|error| format!("cannot read {name}: {error}"))?;
                http.trusting(Some(pem.into_exposed()), &name).await
            }
        }
    }
}

impl Http {
    /// `source` names the certificates in an error.
    async fn trusting(
        &self,
        pem: Option<Vec<u8>>,
        source: &str,
    ) -> Result<reqwest::Client, String> {
        let mut made = self.0.lock().await;
        if let Some((_, client)) = made.as_ref().filter(|(trusted, _)| *trusted == pem) {
            return Ok(client.clone());
        }

        // A redirect would take the token and the secret to wherever it points.
        let mut builder = reqwest::Client::builder().redirect(redirect::Policy::none());
        if let Some(pem) = &pem {
            let certificates = Certificate::from_pem_bundle(pem).unwrap_or_default();
            if certificates.is_empty() {
                return Err(format!("{source} has no certificate in PEM"));
            }
            builder = builder.tls_certs_only(certificates);
        }

        let client = builder.build().map_err(|error| root_cause(&error))?;
        Ok(made.insert((pem, client)).1.clone())
    }
}
