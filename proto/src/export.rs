//! Reads one line of a database export: a JSON object that holds a wrapped key, in the same form as
//! the socket's answers.

use std::collections::BTreeMap;
use std::ops::Range;

use keyfold_core::error::quoted;
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::formats::vault;
use keyfold_core::{Context, ErrorCode, KeyId, KmsError};
use serde_json::value::RawValue;

use crate::json::{Base64, Fields};

/// The longest message about a line's JSON, since serde's errors can quote the input.
const MAX_ERROR_CHARS: usize = 300;

/// The wrapped key in one line of an export, and where in the line its values are, so that they can
/// be replaced without touching the rest.
pub struct ExportLine {
    pub ciphertext: Ciphertext,
    pub context: Option<Context>,
    pub ciphertext_at: Range<usize>,
    /// Present only if the line's `key_id` is the ciphertext's.
    pub key_id_at: Option<Range<usize>>,
    /// Present only beside `key_id_at`, since a `version` alone may be the row's own.
    pub version_at: Option<Range<usize>>,
}

impl ExportLine {
    /// Reads the line, whose wrapped key is in `field`. Returns `None` for a blank line, or a null
    /// in place of the wrapped key.
    pub fn parse(line: &[u8], field: &str) -> Result<Option<Self>, KmsError> {
        // A file's first line may start with a byte order mark.
        let json = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        if json.trim_ascii().is_empty() {
            return Ok(None);
        }

        let Fields::<String, &RawValue>(fields) = serde_json::from_slice(json)
            .map_err(|error| invalid("it is not a JSON object", error))?;

        let missing = || {
            ErrorCode::Validation.because(format!(
                "it has no field {}; name the right one with --field",
                quoted(field)
            ))
        };
        let wrapped = value_of(&fields, field)?.ok_or_else(missing)?;
        let decoded: Option<Base64> =
            serde_json::from_str(wrapped).map_err(|error| invalid(field, error))?;
        let Some(Base64(bytes)) = decoded else {
            return Ok(None);
        };
        let ciphertext = Ciphertext::parse(bytes)?;

        let key_id = value_of(&fields, "key_id")?.filter(|text| {
            serde_json::from_str::<KeyId>(text).is_ok_and(|id| id == ciphertext.key_id())
        });
        let version = value_of(&fields, "version")?
            .filter(|text| key_id.is_some() && text.parse::<u32>().is_ok());
        let context = match value_of(&fields, "context")?.map(parse_context).transpose() {
            // A line that came from Vault keeps its two fields, and they stay its context.
            Err(error) => Some(
                VaultLine::context_in(&fields)
                    .ok()
                    .filter(is_base64)
                    .ok_or(error)
                    .and_then(Context::from_map)?,
            ),
            Ok(None) => Some(VaultLine::context_in(&fields).unwrap_or_default())
                .filter(is_base64)
                .map(Context::from_map)
                .transpose()?,
            Ok(own) => own,
        };

        // Each value is a slice of the line, so its address gives its place.
        let place = |text: &str| {
            let start = text.as_ptr().addr() - line.as_ptr().addr();
            start..start + text.len()
        };
        Ok(Some(Self {
            context,
            ciphertext_at: place(wrapped),
            key_id_at: key_id.map(place),
            version_at: version.map(place),
            ciphertext,
        }))
    }
}

fn is_base64(context: &BTreeMap<String, String>) -> bool {
    !context.is_empty()
        && context
            .values()
            .all(|text| crate::json::from_base64(text).is_ok())
}

/// The JSON text of the field `name`, which must not be repeated.
fn value_of<'a>(
    fields: &[(String, &'a RawValue)],
    name: &str,
) -> Result<Option<&'a str>, KmsError> {
    let mut named = fields.iter().filter(|(field, _)| field == name);
    let Some(&(_, value)) = named.next() else {
        return Ok(None);
    };

    if named.next().is_some() {
        let problem = format!("it has the field {} twice", quoted(name));
        return Err(ErrorCode::Validation.because(problem));
    }
    Ok(Some(value.get()))
}

/// Reads an object, or a string that holds one: a database without a JSON type exports it as text.
fn parse_context(json: &str) -> Result<Context, KmsError> {
    let object = serde_json::from_str::<String>(json).unwrap_or_else(|_| json.to_owned());
    serde_json::from_str(&object).map_err(|error| invalid("context", error))
}

fn invalid(what: &str, error: serde_json::Error) -> KmsError {
    let problem = format!("{what}: {error}");
    let shortened: String = problem.chars().take(MAX_ERROR_CHARS).collect();
    ErrorCode::Validation.because(shortened)
}

/// A line whose field holds a ciphertext in Vault's format.
pub struct VaultLine {
    pub ciphertext: String,
    pub ciphertext_at: Range<usize>,
    /// The line's `context` and `associated_data`, as Vault was given them.
    pub context: BTreeMap<String, String>,
}

impl VaultLine {
    /// `None` for any other line, which [`ExportLine::parse`] reads or explains.
    pub fn parse(line: &[u8], field: &str) -> Option<Result<Self, KmsError>> {
        let json = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let Fields::<String, &RawValue>(fields) = serde_json::from_slice(json).ok()?;

        let text = value_of(&fields, field).ok()??;
        let ciphertext = serde_json::from_str::<String>(text)
            .ok()
            .filter(|text| vault::has_prefix(text.as_bytes()))?;
        let start = text.as_ptr().addr() - line.as_ptr().addr();

        Some(Self::context_in(&fields).map(|context| Self {
            ciphertext,
            ciphertext_at: start..start + text.len(),
            context,
        }))
    }

    fn context_in(fields: &[(String, &RawValue)]) -> Result<BTreeMap<String, String>, KmsError> {
        let mut context = BTreeMap::new();
        for name in [vault::DERIVATION_CONTEXT, vault::ASSOCIATED_DATA] {
            let given =
                serde_json::from_str::<Option<String>>(value_of(fields, name)?.unwrap_or("null"));
            let given = given.map_err(|error| invalid(name, error))?;
            context.extend(
                given
                    .filter(|text| !text.is_empty())
                    .map(|text| (name.to_owned(), text)),
            );
        }
        Ok(context)
    }
}
