//! What a request's method, path and query ask for.

use std::borrow::Cow;

use http::{Method, Uri};
use keyfold_core::error::quoted;
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError};
use keyfold_proto::v1;
use percent_encoding::percent_decode_str;

use crate::streams::StreamJob;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JsonOperation {
    Encrypt,
    Decrypt,
    GenerateDataKey,
    ReEncrypt,
}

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Json(JsonOperation),
    Manage(Management),
    Check,
    Seal,
    Open,
    Describe,
    List,
}

/// What may follow `POST /keys/KEY/`.
const VERBS: [(&str, Route); 15] = [
    ("encrypt", Route::Json(JsonOperation::Encrypt)),
    ("decrypt", Route::Json(JsonOperation::Decrypt)),
    ("generate-data-key", Route::Json(JsonOperation::GenerateDataKey)),
    ("re-encrypt", Route::Json(JsonOperation::ReEncrypt)),
    ("seal", Route::Seal),
    ("open", Route::Open),
    ("check", Route::Check),
    ("rotate", Route::Manage(Management::Rotate)),
    ("enable", Route::Manage(Management::Enable)),
    ("disable", Route::Manage(Management::Disable)),
    ("schedule-deletion", Route::Manage(Management::ScheduleDeletion)),
    ("cancel-deletion", Route::Manage(Management::CancelDeletion)),
    ("grants", Route::Manage(Management::CreateGrant)),
    ("import-parameters", Route::Manage(Management::ImportParameters)),
    ("import", Route::Manage(Management::Import)),
];

impl Route {
    pub fn operation(self) -> &'static str {
        match self {
            Self::Json(JsonOperation::Encrypt) => "Encrypt",
            Self::Json(JsonOperation::Decrypt) => "Decrypt",
            Self::Json(JsonOperation::GenerateDataKey) => "GenerateDataKey",
            Self::Json(JsonOperation::ReEncrypt) => "ReEncrypt",
            Self::Manage(verb) => super::management::action(verb, String::new()).name(),
            Self::Check => "Check",
            Self::Seal => "Seal",
            Self::Open => "Open",
            Self::Describe => "DescribeKey",
            Self::List => "ListKeys",
        }
    }
}

pub struct Target<'a> {
    pub route: Route,
    key: Option<&'a str>,
    path: &'a str,
    query: &'a str,
}

impl<'a> Target<'a> {
    /// The error comes with its HTTP status.
    pub fn of(method: &Method, uri: &'a Uri) -> Result<Self, (u16, KmsError)> {
        let path = uri.path();
        if let Some((route, key)) = find_route(method, path) {
            return Ok(Self { route, key, path, query: uri.query().unwrap_or("") });
        }
        let (status, problem) = if find_route(&Method::POST, path).is_some() {
            (405, format!("{} needs POST", quoted(path)))
        } else {
            let verbs = VERBS.map(|(verb, _)| verb).join(", ");
            (404, format!("no route {method} {}; POST /keys/KEY/ takes {verbs}", quoted(path)))
        };
        Err((status, ErrorCode::UnknownOperation.because(problem)))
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

    /// A context given here by mistake must not be dropped in silence.
    pub fn refuse_query(&self) -> Result<(), KmsError> {
        self.parameters().try_for_each(|pair| Err(unknown_parameter(&pair?.0, "none; the context goes in the body")))
    }

    pub fn stream_job(&self) -> Result<StreamJob, KmsError> {
        let context_pair = |pair: Result<(String, String), KmsError>| {
            let (name, value) = pair?;
            let bare = name.strip_prefix("context.").ok_or_else(|| unknown_parameter(&name, "context.NAME=VALUE"))?;
            Ok((bare.to_owned(), value))
        };
        let context = Context::from_pairs(self.parameters().map(context_pair).collect::<Result<Vec<_>, KmsError>>()?)?;
        Ok(match self.route {
            Route::Seal => StreamJob::Seal { key: self.required_key()?, context },
            _ => StreamJob::Open { key: self.key()?, context },
        })
    }

    pub fn page(&self) -> Result<v1::ListKeysRequest, KmsError> {
        let mut page = v1::ListKeysRequest::default();
        for pair in self.parameters() {
            let (name, value) = pair?;
            let not_a_number = |_| ErrorCode::Validation.because(format!("limit {} is not a number", quoted(&value)));
            match name.as_str() {
                "limit" => page.limit = Some(value.parse().map_err(not_a_number)?),
                "marker" => page.marker = value,
                _ => return Err(unknown_parameter(&name, "limit and marker")),
            }
        }
        Ok(page)
    }

    fn parameters(&self) -> impl Iterator<Item = Result<(String, String), KmsError>> {
        self.query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            Ok((decoded(name)?.into_owned(), decoded(value)?.into_owned()))
        })
    }
}

/// Aliases and ARNs have slashes, so the verb is the last segment and the key is all before it.
fn find_route<'a>(method: &Method, path: &'a str) -> Option<(Route, Option<&'a str>)> {
    let rest = match (method.as_str(), path) {
        ("GET", "/keys" | "/keys/") => return Some((Route::List, None)),
        ("POST", "/keys" | "/keys/") => return Some((Route::Manage(Management::Create), None)),
        ("POST", "/decrypt") => return Some((Route::Json(JsonOperation::Decrypt), None)),
        ("POST", "/open") => return Some((Route::Open, None)),
        _ => path.strip_prefix("/keys/")?,
    };
    let (front, last) = rest.rsplit_once('/').unwrap_or(("", rest));
    let verb = VERBS.iter().find(|(verb, _)| *verb == last && !front.is_empty()).map(|&(_, route)| route);
    let (route, key) = match (method.as_str(), front.strip_suffix("/grants")) {
        ("POST", _) => (verb?, front),
        // An alias may end in a verb.
        ("GET", _) if verb.is_none() || rest.contains("alias/") => (Route::Describe, rest),
        ("DELETE", Some(key)) => (Route::Manage(Management::RevokeGrant), key),
        ("DELETE", None) if verb == Some(Route::Manage(Management::Import)) => {
            (Route::Manage(Management::DeleteImported), front)
        }
        _ => return None,
    };
    Some((route, Some(key)))
}

/// Strict, because two different contexts must never decode to the same text.
fn decoded(text: &str) -> Result<Cow<'_, str>, KmsError> {
    percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| ErrorCode::Validation.because(format!("{} in the URL is not UTF-8", quoted(text))))
}

fn unknown_parameter(name: &str, known: &str) -> KmsError {
    ErrorCode::Validation.because(format!("unknown query parameter {}: this route takes {known}", quoted(name)))
}
