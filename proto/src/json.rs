//! How bytes, contexts and whole objects are read from JSON and written to it.

pub use keyfold_core::formats::json_fields::Fields;
use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use keyfold_core::Context;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zeroize::Zeroizing;

/// Decodes base64 in either alphabet, with or without padding, wrapped in lines or not. The error
/// never quotes the text, which may be a secret.
pub fn from_base64(text: &str) -> Result<Vec<u8>, String> {
    if let Ok(bytes) = STANDARD_PAD_INDIFFERENT.decode(text) {
        return Ok(bytes);
    }

    // Try again on a copy that is on one line, and in the standard alphabet.
    let standard = text
        .bytes()
        .filter(|byte| !matches!(byte, b'\r' | b'\n'))
        .map(|byte| match byte {
            b'-' => b'+',
            b'_' => b'/',
            other => other,
        });
    let standard = Zeroizing::new(standard.collect::<Vec<u8>>());

    STANDARD_PAD_INDIFFERENT
        .decode(standard)
        .map_err(|error| match error {
            base64::DecodeError::InvalidByte(offset, _) => {
                format!("not base64: character {} does not belong", offset + 1)
            }
            _ => "not base64: its length or ending is wrong".to_owned(),
        })
}

pub fn to_base64(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}

/// Appends `start`, and then the bytes as a JSON string of base64. For `None` it appends nothing.
pub fn write_base64(output: &mut Vec<u8>, start: &str, bytes: Option<&[u8]>) {
    let Some(bytes) = bytes else { return };
    output.extend_from_slice(start.as_bytes());

    // The new space is filled with quotes, and the text overwrites all but the first and the last.
    let opening = output.len();
    let text_length = bytes.len().div_ceil(3) * 4;
    output.resize(opening + text_length + 2, b'"');
    STANDARD
        .encode_slice(bytes, &mut output[opening + 1..])
        .expect("there is room");
}

/// Bytes that are base64 in JSON. As a type of their own, they can be inside an `Option`.
#[derive(Default, Serialize, Deserialize)]
pub struct Base64(#[serde(with = "bytes")] pub Vec<u8>);

/// Borrowed bytes that are written as base64.
#[derive(Serialize)]
pub struct Base64Of<'a>(#[serde(serialize_with = "bytes::serialize")] pub &'a [u8]);

impl JsonSchema for Base64 {
    fn schema_name() -> Cow<'static, str> {
        "Base64".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "format": "byte", "contentEncoding": "base64"})
    }
}

/// Reads and writes bytes as base64, for `#[serde(with = "...")]`.
pub mod bytes {
    use std::fmt;

    use base64::Engine;
    use base64::display::Base64Display;
    use base64::engine::general_purpose::STANDARD;
    use serde::de::{self, Visitor};
    use serde::{Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        // Most values are short, and those are encoded faster in one piece.
        let mut short = [0; 256];
        let length = STANDARD.encode_slice(bytes, &mut short).ok();

        match length.and_then(|length| str::from_utf8(&short[..length]).ok()) {
            Some(text) => serializer.serialize_str(text),
            None => serializer.collect_str(&Base64Display::new(bytes, &STANDARD)),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        struct Text;

        impl Visitor<'_> for Text {
            type Value = Vec<u8>;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a string of base64")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<u8>, E> {
                super::from_base64(text).map_err(E::custom)
            }
        }

        deserializer.deserialize_str(Text)
    }
}

/// Reads an encryption context with all of its checks. A plain map would let a repeated name pass.
pub fn context<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, String>, D::Error> {
    Context::deserialize(deserializer).map(Context::into_pairs)
}

/// Writes a field that gRPC carries as JSON text as the value that the text holds.
pub fn embedded<S: Serializer>(json: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serde_json::from_str::<serde_json::Value>(json)
        .unwrap_or_default()
        .serialize(serializer)
}

/// Reads an object into a field that gRPC carries as JSON text.
pub fn object_as_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let fields = serde_json::Map::deserialize(deserializer)?;
    Ok(serde_json::Value::from(fields).to_string())
}

pub fn base64_list<S: Serializer>(list: &[Vec<u8>], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(list.iter().map(|bytes| Base64Of(bytes)))
}
