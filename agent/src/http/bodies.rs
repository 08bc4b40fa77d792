//! The JSON of requests and answers.

use std::borrow::Cow;

use base64::Engine;
use base64::display::Base64Display;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use keyfold_core::ciphertext::Ciphertext;
use keyfold_core::{Context, ErrorCode, KeyId, KeyRef, KmsError, Outcome, Request, RequestId};
use keyfold_proto::v1;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::error::Category;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::route::JsonOperation;
use crate::check::Question;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EncryptBody<'a> {
    #[serde(borrow)]
    plaintext: Cow<'a, str>,
    #[serde(default)]
    context: Context,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DecryptBody<'a> {
    #[serde(borrow)]
    ciphertext: Cow<'a, str>,
    #[serde(default)]
    context: Context,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GenerateDataKeyBody {
    bytes: Option<u32>,
    plaintext: Option<bool>,
    #[serde(default)]
    context: Context,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReEncryptBody<'a> {
    #[serde(borrow)]
    ciphertext: Cow<'a, str>,
    #[serde(default)]
    source_context: Context,
    #[serde(default)]
    context: Context,
}

pub fn parse(operation: JsonOperation, key: Option<KeyRef>, json: &[u8]) -> Result<Request, KmsError> {
    let ciphertext = |text: &str| Ciphertext::parse(from_base64("ciphertext", text)?);
    match (operation, key) {
        (JsonOperation::Decrypt, key) => {
            let body: DecryptBody<'_> = from_json(json)?;
            Ok(Request::Decrypt { key, ciphertext: ciphertext(&body.ciphertext)?, context: body.context })
        }
        (_, None) => Err(ErrorCode::Validation.because("the route names no key")),
        (JsonOperation::Encrypt, Some(key)) => {
            let body: EncryptBody<'_> = from_json(json)?;
            Request::encrypt(key, from_base64("plaintext", &body.plaintext)?.into(), body.context)
        }
        (JsonOperation::GenerateDataKey, Some(key)) => {
            let body: GenerateDataKeyBody = from_json(json)?;
            Request::generate_data_key(key, body.bytes, body.plaintext.unwrap_or(true), body.context)
        }
        (JsonOperation::ReEncrypt, Some(key)) => {
            let ReEncryptBody { ciphertext: text, source_context, context } = from_json(json)?;
            Ok(Request::ReEncrypt { key, ciphertext: ciphertext(&text)?, source_context, context })
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CheckBody {
    operations: Vec<String>,
    #[serde(default)]
    context: Context,
}

pub fn parse_question(key: KeyRef, json: &[u8]) -> Result<Question, KmsError> {
    let body: CheckBody = from_json(json)?;
    Question::new(key, &body.operations, body.context)
}

pub fn check_body(answer: v1::CheckResponse) -> Value {
    let verdict = |v: v1::Verdict| json!({"operation": v.operation, "allowed": v.allowed, "rule": v.rule, "code": v.code, "message": v.message});
    json!({"allowed": answer.allowed, "operations": Value::from_iter(answer.operations.into_iter().map(verdict))})
}

/// An empty body is an empty object.
pub fn from_json<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, KmsError> {
    let json = match json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json).trim_ascii_end() {
        [] => b"{}",
        json if json.trim_ascii_start().starts_with(b"{") => json,
        _ => return Err(ErrorCode::Validation.because("the body is not a JSON object in UTF-8")),
    };
    serde_json::from_slice(json).map_err(|error| {
        // Tracking the path costs time, so only a failed request pays for it.
        let located = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(json)).err();
        let problem = match (error.classify(), located.filter(|located| located.path().iter().len() > 0)) {
            (Category::Data, Some(located)) => located.to_string(),
            (Category::Data, None) => error.to_string(),
            _ => format!("the body is not valid JSON: {error}"),
        };
        ErrorCode::Validation.because(problem.chars().take(400).collect::<String>())
    })
}

/// Takes either alphabet, with or without padding, wrapped in lines or not.
pub fn from_base64(field: &str, text: &str) -> Result<Vec<u8>, KmsError> {
    STANDARD_PAD_INDIFFERENT.decode(text).or_else(|_| {
        let standard = text.bytes().filter(|byte| !matches!(byte, b'\r' | b'\n')).map(|byte| match byte {
            b'-' => b'+',
            b'_' => b'/',
            other => other,
        });
        STANDARD_PAD_INDIFFERENT.decode(Zeroizing::new(standard.collect::<Vec<u8>>())).map_err(|error| {
            let cause = match error {
                base64::DecodeError::InvalidByte(offset, _) => format!("character {} does not belong", offset + 1),
                _ => "its length or ending is wrong".to_owned(),
            };
            ErrorCode::Validation.because(format!("{field} is not base64: {cause}"))
        })
    })
}

struct Base64<'a>(&'a [u8]);

impl Serialize for Base64<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&Base64Display::new(self.0, &STANDARD))
    }
}

#[derive(Serialize)]
pub struct OutcomeBody<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    plaintext: Option<Base64<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ciphertext: Option<Base64<'a>>,
    key_id: KeyId,
    version: u32,
}

impl<'a> From<&'a Outcome> for OutcomeBody<'a> {
    fn from(outcome: &'a Outcome) -> Self {
        Self {
            plaintext: outcome.plaintext.as_ref().map(|plaintext| Base64(plaintext.expose())),
            ciphertext: outcome.ciphertext.as_ref().map(|ciphertext| Base64(ciphertext.as_bytes())),
            key_id: outcome.key_id,
            version: outcome.version,
        }
    }
}

#[derive(Serialize)]
pub struct ErrorBody<'a> {
    pub code: &'static str,
    pub message: &'a str,
    pub request_id: RequestId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_ms: Option<u64>,
}
