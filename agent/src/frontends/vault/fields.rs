//! A request's fields, read as loosely as Vault reads them: its command sends every value as text.

use keyfold_core::KmsError;
use keyfold_core::error::{printable, quoted};
use keyfold_proto::json::from_base64;
use serde_json::{Map, Value};

use super::invalid;
use super::items::MAX_ITEMS;

/// How many unknown fields a warning names.
const NAMED_IN_A_WARNING: usize = 10;

/// A body with no more values than this is small, parsed or not.
const FEW_VALUES: usize = 50;
/// These keep a parsed body within about 20 MiB.
const MAX_OBJECTS: usize = 2 * MAX_ITEMS;
const MAX_VALUES: usize = 8 * MAX_ITEMS;

/// The most values that the body can have, without parsing it. Base64 has none of these bytes.
fn most_values(body: &[u8]) -> usize {
    body.iter()
        .filter(|byte| matches!(byte, b'{' | b'[' | b','))
        .count()
}

pub fn has_many_values(body: &[u8]) -> bool {
    most_values(body) > FEW_VALUES
}

pub struct Fields {
    given: Map<String, Value>,
    /// The names that have been asked for. Any other is one that the call does not have.
    known: Vec<&'static str>,
    warnings: Vec<String>,
}

impl Fields {
    pub fn parse(body: &[u8]) -> Result<Self, KmsError> {
        if body.trim_ascii().is_empty() {
            return Ok(Self::of(Map::new()));
        }

        let objects = body.iter().filter(|&&byte| byte == b'{').count();
        if objects > MAX_OBJECTS || most_values(body) > MAX_VALUES {
            return Err(invalid(format!(
                "the body has too many values; a batch has up to {MAX_ITEMS} items"
            )));
        }

        // The parser's message could quote a plaintext or a token.
        let given = serde_json::from_slice::<Option<Map<_, _>>>(body);
        let given = given.map_err(|error| {
            invalid(format!(
                "failed to parse JSON input, at line {} column {}",
                error.line(),
                error.column()
            ))
        })?;
        Ok(Self::of(given.unwrap_or_default()))
    }

    pub fn of(given: Map<String, Value>) -> Self {
        Self {
            given,
            known: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Marks fields as the call's own, though they may go unread.
    pub fn allow(&mut self, names: &[&'static str]) {
        for name in names {
            if !self.known.contains(name) {
                self.known.push(name);
            }
        }
    }

    pub fn peek(&self, name: &str) -> Option<&Value> {
        self.given.get(name).filter(|value| !value.is_null())
    }

    pub fn take(&mut self, name: &'static str) -> Option<Value> {
        self.given.remove(name).filter(|value| !value.is_null())
    }

    pub fn text(&mut self, name: &'static str) -> Result<Option<String>, KmsError> {
        self.allow(&[name]);
        match self.peek(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text.clone())),
            Some(other @ (Value::Number(_) | Value::Bool(_))) => Ok(Some(other.to_string())),
            Some(_) => Err(invalid(format!("{name} must be a string"))),
        }
    }

    /// As [`Self::text`], but an empty one counts as none.
    pub fn word(&mut self, name: &'static str) -> Result<Option<String>, KmsError> {
        Ok(self.text(name)?.filter(|text| !text.is_empty()))
    }

    /// Vault skips line breaks in base64, which `base64` puts in.
    pub fn bytes(&mut self, name: &'static str) -> Result<Option<Vec<u8>>, KmsError> {
        let decode = |text: String| {
            from_base64(&text.replace(['\r', '\n'], ""))
                .map_err(|_| invalid(format!("failed to base64-decode {name}")))
        };
        self.text(name)?.map(decode).transpose()
    }

    pub fn flag(&mut self, name: &'static str) -> Result<bool, KmsError> {
        match self
            .word(name)?
            .map(|text| text.to_ascii_lowercase())
            .as_deref()
        {
            None | Some("false" | "f" | "0") => Ok(false),
            Some("true" | "t" | "1") => Ok(true),
            Some(other) => Err(invalid(format!(
                "{name} is {}, and must be true or false",
                quoted(other)
            ))),
        }
    }

    pub fn number(&mut self, name: &'static str) -> Result<Option<u32>, KmsError> {
        let parse = |text: String| {
            text.parse().map_err(|_| {
                invalid(format!(
                    "{name} must be a whole number that is not negative"
                ))
            })
        };
        self.word(name)?.map(parse).transpose()
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    /// As in Vault, a field that the call does not have is a warning, and no error.
    pub fn warnings(mut self) -> Option<Vec<String>> {
        let unknown = self
            .given
            .keys()
            .filter(|name| !self.known.contains(&name.as_str()));
        let shortened = |name: &String| printable(&String::from_iter(name.chars().take(64)));
        let unknown = Vec::from_iter(unknown.take(NAMED_IN_A_WARNING).map(shortened));

        if !unknown.is_empty() {
            self.warn(format!(
                "Endpoint ignored these unrecognized parameters: [{}]",
                unknown.join(" ")
            ));
        }
        (!self.warnings.is_empty()).then_some(self.warnings)
    }
}
