//! What a request's method, path and query ask for.

use std::borrow::Cow;

use http::{Method, Uri};
use keyfold_core::error::quoted;
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError};
use keyfold_proto::{Action, Verb, v1};
use percent_encoding::percent_decode_str;

use crate::operations::streams::{StreamJob, StreamKind};

/// The forms in which `GET /keys/KEY/public-key` can answer.
#[derive(Clone, Copy)]
pub enum PublicKeyFormat {
    Json,
    Der,
    Pem,
    Jwk,
}

/// The routes that change a key or a grant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Management {
    Create,
    Rotate,
    Enable,
    Disable,
    ScheduleDeletion,
    CancelDeletion,
    CreateGrant,
    RevokeGrant,
    ImportParameters,
    Import,
    DeleteImported,
}

/// What a request's method and path lead to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Operation(Verb),
    PublicKey,
    Jwks,
    Batch,
    Rewrap,
    Manage(Management),
    Check,
    Seal,
    Open,
    Describe,
    List,
}

/// What may follow `POST /keys/KEY/`, besides the route of a [`Verb`].
const KEY_ROUTES: [(&str, Route); 12] = [
    ("rewrap", Route::Rewrap),
    ("seal", Route::Seal),
    ("open", Route::Open),
    ("check", Route::Check),
    ("rotate", Route::Manage(Management::Rotate)),
    ("enable", Route::Manage(Management::Enable)),
    ("disable", Route::Manage(Management::Disable)),
    (
        "schedule-deletion",
        Route::Manage(Management::ScheduleDeletion),
    ),
    ("cancel-deletion", Route::Manage(Management::CancelDeletion)),
    ("grants", Route::Manage(Management::CreateGrant)),
    (
        "import-parameters",
        Route::Manage(Management::ImportParameters),
    ),
    ("import", Route::Manage(Management::Import)),
];

impl Route {
    /// The route's name in audit lines and metrics.
    pub fn operation(self) -> &'static str {
        match self {
            Self::Operation(verb) => verb.name(),
            Self::PublicKey => Verb::GetPublicKey.name(),
            Self::Jwks => Verb::GetJwks.name(),
            Self::Batch => "Batch",
            Self::Rewrap => "Rewrap",
            Self::Manage(verb) => blank_action(verb, String::new()).name(),
            Self::Check => "Check",
            Self::Seal => "Seal",
            Self::Open => "Open",
            Self::Describe => "DescribeKey",
            Self::List => "ListKeys",
        }
    }
}

/// A request's route, with the parts of its URL still percent-encoded.
pub struct Target<'a> {
    pub route: Route,
    key: Option<&'a str>,
    path: &'a str,
    query: &'a str,
}

impl<'a> Target<'a> {
    /// The target of a request, or `None` if no route fits.
    pub fn of(method: &Method, uri: &'a Uri) -> Option<Self> {
        let (route, key) = find_route(method, uri.path())?;
        Some(Self {
            route,
            key,
            path: uri.path(),
            query: uri.query().unwrap_or(""),
        })
    }

    /// The target of a POST on the fast path. `None` also if the text has a query or a fragment.
    pub fn of_bare_post(path: &'a str) -> Option<Self> {
        if path.bytes().any(|byte| matches!(byte, b'?' | b'#')) {
            return None;
        }

        let (route, key) = find_route(&Method::POST, path)?;
        Some(Self {
            route,
            key,
            path,
            query: "",
        })
    }

    /// The key as the path names it, decoded but not parsed. Empty if the route has no key.
    pub fn key_text(&self) -> Result<String, KmsError> {
        Ok(decoded(self.key.unwrap_or_default())?.into_owned())
    }

    pub fn last_segment(&self) -> Result<String, KmsError> {
        Ok(decoded(self.path.rsplit('/').next().unwrap_or_default())?.into_owned())
    }

    pub fn key(&self) -> Result<Option<KeyRef>, KmsError> {
        self.key.map(|key| decoded(key)?.parse()).transpose()
    }

    pub fn required_key(&self) -> Result<KeyRef, KmsError> {
        decoded(self.key.unwrap_or_default())?.parse()
    }

    /// Fails if there is any query parameter. A context given there by mistake must not be dropped
    /// in silence.
    pub fn refuse_query(&self) -> Result<(), KmsError> {
        let Some(pair) = self.parameters().next() else {
            return Ok(());
        };

        let (name, _) = pair?;
        Err(unknown_parameter(
            &name,
            "none; the context goes in the body",
        ))
    }

    pub fn stream_job(&self) -> Result<StreamJob, KmsError> {
        let mut request = v1::StreamRequest {
            key: self.key_text()?,
            ..Default::default()
        };
        let mut context = Vec::new();

        for pair in self.parameters() {
            let (name, value) = pair?;
            match (name.strip_prefix("context."), name.as_str(), value.as_str()) {
                (Some(bare), ..) => context.push((bare.to_owned(), value)),
                (_, "also", _) => request.also.push(value),
                (_, "from", _) if request.from.is_none() => request.from = Some(value),
                (_, "keep", "true" | "false") => request.keep = value == "true",
                _ => {
                    return Err(unknown_parameter(
                        &name,
                        "context.NAME=VALUE, also=KEY, and for rewrap from=KEY or keep=true",
                    ));
                }
            }
        }

        let kind = match self.route {
            Route::Seal => StreamKind::Seal,
            Route::Open => StreamKind::Open,
            _ => StreamKind::Rewrap,
        };
        request.context = Context::from_pairs(context)?.into_pairs();
        StreamJob::new(kind, request)
    }

    pub fn public_key(&self) -> Result<(v1::GetPublicKeyRequest, PublicKeyFormat), KmsError> {
        let mut request = v1::GetPublicKeyRequest {
            key: self.key_text()?,
            ..Default::default()
        };
        let mut format = PublicKeyFormat::Json;

        for pair in self.parameters() {
            let (name, value) = pair?;
            match (name.as_str(), value.as_str()) {
                ("version", _) => request.version = Some(number(&name, &value)?),
                ("version_id", _) => request.version_id = Some(value),
                ("format", "json") => format = PublicKeyFormat::Json,
                ("format", "der") => format = PublicKeyFormat::Der,
                ("format", "pem") => format = PublicKeyFormat::Pem,
                ("format", "jwk") => format = PublicKeyFormat::Jwk,
                _ => {
                    return Err(unknown_parameter(
                        &name,
                        "version, version_id, and format as json, der, pem or jwk",
                    ));
                }
            }
        }
        Ok((request, format))
    }

    /// The page of keys that the query asks for.
    pub fn page(&self) -> Result<v1::ListKeysRequest, KmsError> {
        let mut page = v1::ListKeysRequest::default();
        for pair in self.parameters() {
            let (name, value) = pair?;
            match name.as_str() {
                "limit" => page.limit = Some(number(&name, &value)?),
                "marker" => page.marker = value,
                _ => return Err(unknown_parameter(&name, "limit and marker")),
            }
        }
        Ok(page)
    }

    /// The query's names and values, decoded.
    fn parameters(&self) -> impl Iterator<Item = Result<(String, String), KmsError>> {
        self.query
            .split('&')
            .filter(|pair| !pair.is_empty())
            .map(|pair| {
                let pair = pair.replace('+', " ");
                let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
                Ok((decoded(name)?.into_owned(), decoded(value)?.into_owned()))
            })
    }
}

/// The route for a method and a path, and the key in the path. Aliases and ARNs have slashes, so
/// the verb is the last segment and the key is all before it.
fn find_route<'a>(method: &Method, path: &'a str) -> Option<(Route, Option<&'a str>)> {
    let rest = match (method.as_str(), path) {
        ("GET", "/keys" | "/keys/") => return Some((Route::List, None)),
        ("POST", "/keys" | "/keys/") => return Some((Route::Manage(Management::Create), None)),
        ("POST", "/decrypt") => return Some((Route::Operation(Verb::Decrypt), None)),
        ("POST", "/random") => return Some((Route::Operation(Verb::GenerateRandom), None)),
        ("POST", "/batch") => return Some((Route::Batch, None)),
        ("POST", "/open") => return Some((Route::Open, None)),
        _ => path.strip_prefix("/keys/")?,
    };

    let (front, last) = rest.rsplit_once('/').unwrap_or(("", rest));
    let verb = match Verb::of_route(last).filter(|_| !front.is_empty()) {
        Some(Verb::GenerateRandom) => None,
        // This is the alias `public-key` or `jwks` itself.
        Some(Verb::GetPublicKey | Verb::GetJwks)
            if front == "alias" || front.ends_with(":alias") =>
        {
            None
        }
        Some(Verb::GetPublicKey) => {
            return (method == Method::GET).then_some((Route::PublicKey, Some(front)));
        }
        Some(Verb::GetJwks) => {
            return (method == Method::GET).then_some((Route::Jwks, Some(front)));
        }
        Some(verb) => Some(Route::Operation(verb)),
        None => KEY_ROUTES
            .iter()
            .find(|(verb, _)| *verb == last && !front.is_empty())
            .map(|&(_, route)| route),
    };
    if method == Method::POST {
        return Some((verb?, Some(front)));
    }

    // An alias may end in a verb, so a GET with an alias in it names a key whatever its end.
    let is_only_a_key =
        front.is_empty() || rest.contains("alias/") || (verb.is_none() && rest.starts_with("arn"));
    let (route, key) = match (method.as_str(), front.strip_suffix("/grants")) {
        ("GET", _) if is_only_a_key => (Route::Describe, rest),
        ("DELETE", Some(key)) => (Route::Manage(Management::RevokeGrant), key),
        ("DELETE", None) if verb == Some(Route::Manage(Management::Import)) => {
            (Route::Manage(Management::DeleteImported), front)
        }
        _ => return None,
    };
    Some((route, Some(key)))
}

/// For a request that fits no route: the methods that its path does take, and the error.
pub fn explain_miss(method: &Method, path: &str) -> (String, KmsError) {
    let allowed = [Method::GET, Method::POST, Method::DELETE]
        .into_iter()
        .filter(|method| find_route(method, path).is_some());
    let allowed = Vec::from_iter(allowed.map(|method| method.to_string())).join(", ");
    if !allowed.is_empty() {
        let problem = format!("{} needs {allowed}", quoted(path));
        return (allowed, ErrorCode::UnknownOperation.because(problem));
    }

    let keyed = Verb::ALL.iter().filter(|verb| {
        !matches!(
            verb,
            Verb::GenerateRandom | Verb::GetPublicKey | Verb::GetJwks
        )
    });
    let verbs = keyed
        .map(|verb| verb.route())
        .chain(KEY_ROUTES.map(|(verb, _)| verb));
    let verbs = Vec::from_iter(verbs).join(", ");

    let problem = format!(
        "no route {} {}; POST /keys/KEY/ takes {verbs}",
        quoted(method.as_str()),
        quoted(path)
    );
    (allowed, ErrorCode::UnknownOperation.because(problem))
}

fn number(name: &str, text: &str) -> Result<u32, KmsError> {
    text.parse().map_err(|_| {
        ErrorCode::Validation.because(format!("{name} {} is not a number", quoted(text)))
    })
}

/// Percent-decodes strictly, because two different contexts must never decode to the same text.
fn decoded(text: &str) -> Result<Cow<'_, str>, KmsError> {
    percent_decode_str(text).decode_utf8().map_err(|_| {
        ErrorCode::Validation.because(format!("{} in the URL is not UTF-8", quoted(text)))
    })
}

fn unknown_parameter(name: &str, known: &str) -> KmsError {
    ErrorCode::Validation.because(format!(
        "unknown query parameter {}: this route takes {known}",
        quoted(name)
    ))
}

/// The action with nothing filled in but its key.
pub fn blank_action(verb: Management, key: String) -> Action {
    match verb {
        Management::Create => Action::CreateKey(v1::CreateKeyRequest::default()),
        Management::Rotate => Action::RotateKey(v1::KeyRequest { key }),
        Management::Enable => Action::EnableKey(v1::KeyRequest { key }),
        Management::Disable => Action::DisableKey(v1::KeyRequest { key }),
        Management::CancelDeletion => Action::CancelKeyDeletion(v1::KeyRequest { key }),
        Management::DeleteImported => Action::DeleteImportedKeyMaterial(v1::KeyRequest { key }),
        Management::ScheduleDeletion => {
            Action::ScheduleKeyDeletion(v1::ScheduleKeyDeletionRequest {
                key,
                window_days: None,
            })
        }
        Management::CreateGrant => Action::CreateGrant(v1::CreateGrantRequest {
            key,
            ..Default::default()
        }),
        Management::RevokeGrant => Action::RevokeGrant(v1::RevokeGrantRequest {
            key,
            ..Default::default()
        }),
        Management::ImportParameters => {
            Action::GetParametersForImport(v1::ImportParametersRequest {
                key,
                ..Default::default()
            })
        }
        Management::Import => Action::ImportKeyMaterial(v1::ImportRequest {
            key,
            ..Default::default()
        }),
    }
}
