//! Turns one item into a typed request, and that request's outcome into the item's answer.

use keyfold_core::error::quoted;
use keyfold_core::formats::vault::{self, ASSOCIATED_DATA, DERIVATION_CONTEXT};
use keyfold_core::model::specs::{Algorithm, KeySpec};
use keyfold_core::model::transit::Transit;
use keyfold_core::request::{Format, Source, VersionChoice};
use keyfold_core::{Context, ErrorCode, KmsError, Outcome, Request, Task, Terms};
use keyfold_proto::json::{Base64Of, to_base64};
use keyfold_proto::{Operation, v1};
use serde_json::{Value, json};

use super::fields::Fields;
use super::route::{Using, Verb, key_named};
use super::signatures::{self, Marshaling};
use super::{Answer, invalid};
use crate::operations::{Agent, Call};

/// What the meaning of a request depends on.
#[derive(Clone, Copy)]
pub struct KindOfKey {
    pub spec: KeySpec,
    pub transit: Option<Transit>,
    /// The number of the version that encrypts.
    pub current: Option<u32>,
}

impl From<&Terms> for KindOfKey {
    fn from(terms: &Terms) -> Self {
        let current = terms.current.and_then(|id| terms.version(id));
        Self {
            spec: terms.key_spec,
            transit: terms.transit,
            current: current.map(|version| version.number),
        }
    }
}

/// What an item's answer looks like.
pub enum Shape {
    Ciphertext,
    Plaintext,
    Signature(Marshaling),
    Hmac,
    Validity,
}

/// A task, with what else it decides of its request.
pub struct Planned {
    pub task: Task,
    pub algorithm: Option<Algorithm>,
    /// The version that a signature or an HMAC names.
    pub version: Option<u32>,
    pub shape: Shape,
}

pub fn plan(
    using: &Using,
    item: &mut Fields,
    fields: &mut Fields,
    kind: KindOfKey,
) -> Result<(Request, Shape), KmsError> {
    let key = key_named(&using.name)?;
    let (context, planned) = match using.verb {
        Verb::Sign | Verb::Verify | Verb::Hmac => (
            Context::default(),
            signatures::plan(using, item, fields, kind)?,
        ),
        verb => {
            let context = context_of(item, kind)?;
            let planned = plan_encryption(verb, using, &context, item, fields)?;
            (context, planned)
        }
    };

    // Zero means the current version, and so does that version's own number.
    let asked = item
        .number("key_version")?
        .or(fields.number("key_version")?);
    let makes_something = !matches!(using.verb, Verb::Decrypt | Verb::Verify);
    let asked = asked.filter(|&number| {
        makes_something && number != 0 && (kind.transit.is_some() || Some(number) != kind.current)
    });

    let request = Request {
        algorithm: planned.algorithm,
        version: planned.version.or(asked).map(VersionChoice::Number),
        ..Request::in_format(Format::Vault, Some(key), context, planned.task)?
    };
    Ok((request, planned.shape))
}

/// As in Vault, a key that is not derived ignores `context`.
fn context_of(item: &mut Fields, kind: KindOfKey) -> Result<Context, KmsError> {
    let is_derived = kind.transit.is_some_and(|transit| transit.derived);

    let mut pairs = Vec::new();
    for (name, is_bound) in [(DERIVATION_CONTEXT, is_derived), (ASSOCIATED_DATA, true)] {
        if let Some(bytes) = item
            .bytes(name)?
            .filter(|bytes| is_bound && !bytes.is_empty())
        {
            pairs.push((name.to_owned(), to_base64(&bytes)));
        }
    }
    Context::from_pairs(pairs)
}

fn plan_encryption(
    verb: Verb,
    using: &Using,
    context: &Context,
    item: &mut Fields,
    fields: &mut Fields,
) -> Result<Planned, KmsError> {
    if item.word("nonce")?.is_some() {
        return Err(invalid("provided nonce not allowed for this key"));
    }
    if let Some(padding) = fields
        .word("padding_scheme")?
        .filter(|padding| padding != "oaep")
    {
        return Err(invalid(format!(
            "padding_scheme {} is refused: Keyfold has only oaep",
            quoted(&padding)
        )));
    }

    let ciphertext = |item: &mut Fields| {
        let text = item
            .word("ciphertext")?
            .ok_or_else(|| invalid("missing ciphertext to decrypt"))?;
        vault::split_prefix(text.as_bytes())
            .map_err(|_| invalid("invalid ciphertext: no prefix"))?;
        Ok::<_, KmsError>(text.into_bytes())
    };
    let (task, shape) = match verb {
        Verb::Decrypt => (
            Task::Decrypt {
                ciphertext: ciphertext(item)?,
            },
            Shape::Plaintext,
        ),
        Verb::Rewrap => {
            let source = Source {
                key: Some(key_named(&using.name)?),
                ciphertext: ciphertext(item)?,
                context: context.clone(),
                algorithm: None,
            };
            (Task::ReEncrypt(source.into()), Shape::Ciphertext)
        }
        Verb::DataKey { with_plaintext } => match fields.number("bits")?.unwrap_or(256) {
            bits @ (128 | 256 | 512) => (
                Task::GenerateDataKey {
                    bytes: bits as usize / 8,
                    with_plaintext,
                },
                Shape::Ciphertext,
            ),
            _ => return Err(invalid("invalid bit length: give 128, 256 or 512")),
        },
        _ => {
            let plaintext = item
                .bytes("plaintext")?
                .ok_or_else(|| invalid("missing plaintext to encrypt"))?;
            (
                Task::Encrypt {
                    plaintext: plaintext.into(),
                },
                Shape::Ciphertext,
            )
        }
    };

    Ok(Planned {
        task,
        algorithm: None,
        version: None,
        shape,
    })
}

impl Shape {
    pub fn answer(self, result: Result<Outcome, KmsError>) -> Result<Value, KmsError> {
        let outcome = match result {
            Err(error)
                if matches!(
                    error.code,
                    ErrorCode::InvalidSignature | ErrorCode::InvalidMac
                ) =>
            {
                return Ok(json!({"valid": false}));
            }
            result => result?,
        };
        let version = outcome.version.number;
        let output = outcome.output.unwrap_or_default();
        let plaintext = outcome
            .plaintext
            .as_ref()
            .map(|secret| Base64Of(secret.expose()));

        Ok(match self {
            Self::Ciphertext => {
                let mut data =
                    json!({"ciphertext": String::from_utf8_lossy(&output), "key_version": version});
                if let Some(data_key) = plaintext {
                    data["plaintext"] = json!(data_key);
                }
                data
            }
            Self::Plaintext => json!({"plaintext": plaintext.unwrap_or(Base64Of(&[]))}),
            Self::Signature(marshaling) => {
                json!({"signature": vault::with_prefix(version, &marshaling.encode(&output)?), "key_version": version})
            }
            Self::Hmac => json!({"hmac": vault::with_prefix(version, &to_base64(&output))}),
            Self::Validity => json!({"valid": true}),
        })
    }
}

pub async fn random(
    agent: &Agent,
    call: Call,
    in_path: Option<String>,
    fields: &mut Fields,
) -> Result<Answer, KmsError> {
    fields.allow(&["source"]);
    let read = || {
        let in_path = in_path.map(|text| {
            text.parse()
                .map_err(|_| invalid("the number of bytes is not a number"))
        });
        let bytes = in_path.transpose()?.or(fields.number("bytes")?);

        let encode: fn(&[u8]) -> String = match fields.word("format")?.as_deref() {
            None | Some("base64") => to_base64,
            Some("hex") => |bytes| hex::encode(bytes),
            Some(_) => {
                return Err(invalid(
                    "unsupported encoding format; must be hex or base64",
                ));
            }
        };
        Ok((bytes, encode))
    };
    let (bytes, encode) = read().or_else(|error| agent.refuse(call, error))?;

    let operation = Operation::GenerateRandom(v1::GenerateRandomRequest { bytes });
    let random = agent
        .serve_operation(call, Ok(operation))
        .await?
        .plaintext
        .unwrap_or_default();
    Ok(Answer::ok(json!({"random_bytes": encode(random.expose())})))
}
