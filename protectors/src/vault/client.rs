//! Calls to Vault's HTTP interface, with a token that is kept fresh.

use std::path::Path;
use std::time::{Duration, Instant};

use keyfold_core::SecretBytes;
use reqwest::header::HeaderValue;
use reqwest::{Response, StatusCode, Url};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use zeroize::Zeroizing;

use super::access::{Access, Identity};
use super::settings::Settings;
use crate::file::{read_secret, trimmed};
use crate::service::{ProtectorError, quote, root_cause};

/// No answer of Vault's comes near this, and a tenant's server must not fill the operator's memory.
const MAX_ANSWER_BYTES: usize = 32 * 1024;

/// Vault says these, with status 400, of a ciphertext that this key did not make.
const WRONG_COPIES: [&str; 3] = [
    "message authentication failed",
    "invalid ciphertext",
    "invalid convergent nonce",
];

/// By default Vault locks a role out after five failed logins, and forgets them after 15 minutes.
/// The right ids would then be refused too.
const PAUSE_AFTER_WRONG_IDS: Duration = Duration::from_secs(16 * 60);

/// The parts of an answer that Keyfold reads.
#[derive(Deserialize)]
pub struct Answer<D> {
    pub data: Option<D>,
    pub warnings: Option<Vec<String>>,
    auth: Option<Auth>,
}

#[derive(Deserialize)]
struct Auth {
    client_token: Zeroizing<String>,
    lease_duration: u64,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Login<'a> {
    Jwt {
        role: &'a str,
        jwt: &'a str,
    },
    AppRole {
        role_id: &'a str,
        secret_id: &'a str,
    },
}

/// A token from a login.
struct Session {
    token: SecretBytes,
    /// When to log in again. A token that never expires has none.
    renew_at: Option<Instant>,
}

/// Why a call failed.
enum Failure {
    /// Vault answered, with these errors.
    Answered(StatusCode, String),
    Other(ProtectorError),
}

pub struct Client {
    address: Url,
    settings: Settings,
    access: Access,
    session: Mutex<Option<Session>>,
    /// When Vault last said that the AppRole's ids are wrong, and how.
    wrong_ids: Mutex<Option<(Instant, ProtectorError)>>,
}

impl Client {
    pub fn new(address: Url, settings: Settings, access: Access) -> Self {
        Self {
            address,
            settings,
            access,
            session: Mutex::default(),
            wrong_ids: Mutex::default(),
        }
    }

    pub async fn post<D: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<Answer<D>, ProtectorError> {
        let token = self.token(false).await?;
        match self.send(path, Some(&token), body).await {
            // An expired token and a withdrawn right have the same status. A new token tells them apart.
            Err(Failure::Answered(StatusCode::FORBIDDEN, _)) => {
                let token = self.token(true).await?;
                self.send(path, Some(&token), body).await
            }
            answer => answer,
        }
        .map_err(|failure| sort(failure, self.access.is_tenants))
    }

    async fn token(&self, must_be_new: bool) -> Result<SecretBytes, ProtectorError> {
        match &self.access.identity {
            Identity::Token(token) => Ok(token.clone()),
            Identity::TokenFile(path) => read_token(path).await,
            Identity::Jwt { role, file } => {
                let log_in = async {
                    // The kubelet replaces this file well before the token in it expires.
                    let jwt = read_token(file).await?;
                    let jwt = text(&jwt);
                    self.log_in(&Login::Jwt { role, jwt }).await
                };
                self.session_token(must_be_new, log_in).await
            }
            Identity::AppRole { role_id, secret_id } => {
                let login = Login::AppRole {
                    role_id: text(role_id),
                    secret_id: text(secret_id),
                };
                self.session_token(must_be_new, self.log_in(&login)).await
            }
        }
    }

    /// The token of the last login. `log_in` runs only if that will not do.
    async fn session_token(
        &self,
        must_be_new: bool,
        log_in: impl Future<Output = Result<Session, ProtectorError>>,
    ) -> Result<SecretBytes, ProtectorError> {
        let mut session = self.session.lock().await;
        let usable = session.as_ref().filter(|_| !must_be_new);
        if let Some(fresh) =
            usable.filter(|old| old.renew_at.is_none_or(|time| Instant::now() < time))
        {
            return Ok(fresh.token.clone());
        }

        match (log_in.await, usable) {
            (Ok(new), _) => Ok(session.insert(new).token.clone()),
            // A login needs the API server, and the old token has some time left without it.
            (Err(_), Some(old)) => Ok(old.token.clone()),
            (Err(error), None) => Err(error),
        }
    }

    async fn log_in(&self, login: &Login<'_>) -> Result<Session, ProtectorError> {
        let mut wrong_ids = self.wrong_ids.lock().await;
        if let Some((at, refusal)) = &*wrong_ids
            && at.elapsed() < PAUSE_AFTER_WRONG_IDS
        {
            return Err(refusal.clone());
        }

        let failed =
            |cause: &str| ProtectorError::Unavailable(format!("the login failed: {cause}"));
        let path = format!("auth/{}/login", self.settings.auth_mount.trim_matches('/'));
        let auth = match self.send::<IgnoredAny>(&path, None, login).await {
            Ok(answer) => answer
                .auth
                .ok_or_else(|| failed("the answer has no token"))?,
            Err(Failure::Answered(
                status @ (StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN),
                errors,
            )) if self.access.is_tenants => {
                let cause = describe(status, &errors);
                let refusal = ProtectorError::Refused(format!("the login failed: {cause}"));
                if status == StatusCode::BAD_REQUEST && matches!(login, Login::AppRole { .. }) {
                    *wrong_ids = Some((Instant::now(), refusal.clone()));
                }
                return Err(refusal);
            }
            // The platform's own Vault also denies a login when it cannot reach the API server.
            Err(Failure::Answered(status, errors)) => {
                return Err(failed(&describe(status, &errors)));
            }
            Err(Failure::Other(error)) => return Err(error),
        };

        let half_life = Duration::from_secs(auth.lease_duration) / 2;
        Ok(Session {
            token: auth.client_token.as_bytes().to_vec().into(),
            renew_at: Instant::now()
                .checked_add(half_life)
                .filter(|_| !half_life.is_zero()),
        })
    }

    async fn send<D: DeserializeOwned>(
        &self,
        path: &str,
        token: Option<&SecretBytes>,
        body: &impl Serialize,
    ) -> Result<Answer<D>, Failure> {
        let unavailable = |problem: String| Failure::Other(ProtectorError::Unavailable(problem));
        let unreachable = |error: reqwest::Error| {
            unavailable(format!(
                "cannot reach {}: {}",
                self.address,
                root_cause(&error)
            ))
        };

        let url = format!("{}/v1/{path}", self.address.as_str().trim_end_matches('/'));
        let http = self
            .access
            .authorities
            .client()
            .await
            .map_err(unavailable)?;
        let mut request = http.post(url).json(body);
        if let Some(namespace) = &self.settings.namespace {
            request = request.header("X-Vault-Namespace", namespace);
        }
        if let Some(token) = token {
            let mut header = HeaderValue::from_bytes(token.expose())
                .map_err(|_| unavailable("the token is not one line of text".to_owned()))?;
            header.set_sensitive(true);
            request = request.header("X-Vault-Token", header);
        }

        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        let body = read_start(response).await.map_err(unreachable)?;

        // A proxy's error page says nothing of the key, so only Vault's own form counts as an answer.
        let foreign = |_| {
            unavailable(format!(
                "something other than Vault answers, with status {status}"
            ))
        };
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(foreign);
        }

        #[derive(Deserialize)]
        struct Errors {
            errors: Vec<String>,
        }
        let Errors { errors } = serde_json::from_slice(&body).map_err(foreign)?;
        Err(Failure::Answered(status, errors.join("; ")))
    }
}

/// Reads a body up to the limit. One that is cut there is no JSON, and so counts as foreign.
async fn read_start(mut response: Response) -> reqwest::Result<Zeroizing<Vec<u8>>> {
    // The buffer never grows, since that would leave copies behind.
    let mut body = Zeroizing::new(Vec::with_capacity(MAX_ANSWER_BYTES));
    while body.len() < MAX_ANSWER_BYTES
        && let Some(chunk) = response.chunk().await?
    {
        let room = MAX_ANSWER_BYTES - body.len();
        body.extend_from_slice(&chunk[..chunk.len().min(room)]);
    }
    Ok(body)
}

fn text(secret: &SecretBytes) -> &str {
    str::from_utf8(secret.expose()).unwrap_or_default()
}

/// Reads the file at each call, so that a new token is used at once.
async fn read_token(path: &Path) -> Result<SecretBytes, ProtectorError> {
    let unusable = |problem: &dyn std::fmt::Display| {
        ProtectorError::Unavailable(format!(
            "cannot read a token from {}: {problem}",
            path.display()
        ))
    };

    let contents = read_secret(path).await.map_err(|error| unusable(&error))?;
    match trimmed(contents.expose()) {
        [] => Err(unusable(&"it is empty")),
        token => Ok(token.to_vec().into()),
    }
}

fn describe(status: StatusCode, errors: &str) -> String {
    quote(&format!("{errors} (status {})", status.as_u16()))
}

fn sort(failure: Failure, is_tenants: bool) -> ProtectorError {
    let (status, errors) = match failure {
        Failure::Answered(status, errors) => (status, errors),
        Failure::Other(error) => return error,
    };
    let message = describe(status, &errors);

    match status {
        StatusCode::FORBIDDEN if errors.contains("invalid token") && !is_tenants => {
            ProtectorError::Unavailable(message)
        }
        StatusCode::BAD_REQUEST if WRONG_COPIES.iter().any(|words| errors.contains(words)) => {
            ProtectorError::WrongCopy(message)
        }
        StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN | StatusCode::NOT_FOUND => {
            ProtectorError::Refused(message)
        }
        // That includes a sealed Vault, a standby, a replica that lags and a rate limit.
        _ => ProtectorError::Unavailable(message),
    }
}
