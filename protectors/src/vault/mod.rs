//! A key in the transit engine of Vault or OpenBao.

pub(crate) mod access;
mod client;
pub(crate) mod settings;

use async_trait::async_trait;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use keyfold_core::SecretBytes;
use keyfold_core::formats::wrapped_root::WrappedSecret;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use self::access::Access;
use self::client::Client;
pub use self::settings::Settings;
use crate::service::{Context, ProtectorError, Service, encode};

pub struct Transit {
    client: Client,
    mount: String,
    key: String,
    is_in_the_clear: bool,
}

/// The body of an `encrypt` or a `decrypt`.
#[derive(Default, Serialize)]
struct Request {
    #[serde(skip_serializing_if = "Option::is_none")]
    plaintext: Option<Zeroizing<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ciphertext: Option<String>,
    /// An RSA key refuses this field. That is wanted, since anyone could encrypt to such a key.
    associated_data: String,
    /// A derived key needs this field, and any other key ignores it.
    context: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Data {
    plaintext: Zeroizing<String>,
    ciphertext: String,
}

impl Request {
    fn within(context: &Context) -> Self {
        let encoded = STANDARD.encode(encode(context));
        Self {
            associated_data: encoded.clone(),
            context: encoded,
            ..Self::default()
        }
    }
}

impl Transit {
    pub fn new(settings: Settings) -> Result<Self, String> {
        let access = settings.access()?;
        Self::with_access(settings, access)
    }

    pub fn with_access(settings: Settings, access: Access) -> Result<Self, String> {
        let address = settings.check()?;
        let is_local = matches!(
            address.host_str(),
            Some("127.0.0.1" | "[::1]" | "localhost")
        );

        Ok(Self {
            mount: settings.mount.trim_matches('/').to_owned(),
            key: settings.key.clone(),
            is_in_the_clear: address.scheme() == "http" && !is_local,
            client: Client::new(address, settings, access),
        })
    }

    async fn call(&self, operation: &str, request: &Request) -> Result<Data, ProtectorError> {
        let path = format!("{}/{operation}/{}", self.mount, self.key);
        let answer = self.client.post::<Data>(&path, request).await?;

        let is_ignored = |warning: &String| warning.contains("associated_data");
        if answer.warnings.iter().flatten().any(is_ignored) {
            return Err(ProtectorError::Refused(
                "it ignores associated_data, which needs Vault 1.13 or later".to_owned(),
            ));
        }
        answer
            .data
            .ok_or_else(|| ProtectorError::Unavailable("its answer has no data".to_owned()))
    }
}

#[async_trait]
impl Service for Transit {
    async fn encrypt(
        &self,
        context: &Context,
        plaintext: &SecretBytes,
    ) -> Result<WrappedSecret, ProtectorError> {
        let request = Request {
            plaintext: Some(STANDARD.encode(plaintext.expose()).into()),
            ..Request::within(context)
        };
        let ciphertext = self.call("encrypt", &request).await?.ciphertext;

        // It has the form `vault:vN:BASE64`.
        let version = ciphertext.split(':').nth(1).unwrap_or_default();
        Ok(WrappedSecret {
            key_id: version.to_owned(),
            ciphertext: ciphertext.into_bytes(),
            ..WrappedSecret::default()
        })
    }

    async fn decrypt(
        &self,
        context: &Context,
        wrapped: &WrappedSecret,
    ) -> Result<SecretBytes, ProtectorError> {
        let request = Request {
            ciphertext: Some(String::from_utf8_lossy(&wrapped.ciphertext).into_owned()),
            ..Request::within(context)
        };
        let plaintext = self.call("decrypt", &request).await?.plaintext;

        let decoded = STANDARD.decode(&*plaintext);
        decoded
            .map(Into::into)
            .map_err(|_| ProtectorError::Unavailable("its answer is not base64".to_owned()))
    }

    /// Reading the key would take another right, so this encrypts a byte and looks at the version.
    async fn current_key_id(&self, context: &Context) -> Result<Option<String>, ProtectorError> {
        Ok(Some(self.encrypt(context, &vec![0].into()).await?.key_id))
    }

    async fn warning(&self) -> Option<&'static str> {
        self.is_in_the_clear
            .then_some("its address is http, so the root crosses the network in the clear")
    }
}
