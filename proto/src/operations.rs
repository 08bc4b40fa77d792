//! Turns the message of an operation into a checked request, and a request back into a message that
//! the sidecar can send to the operator.

use std::collections::BTreeMap;

use keyfold_core::crypto::pairs::Message;
use keyfold_core::error::quoted;
use keyfold_core::formats::envelope::Preamble;
use keyfold_core::formats::jwt;
use keyfold_core::model::keyword::Keyword;
use keyfold_core::request::{Format, Rewrap, Source, VersionChoice, key_length};
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError, Request, Task};

use crate::{Operation, v1};

/// Parses the name of a key that may be left out. In proto3, an absent string is an empty one.
pub fn optional_key(key: &str) -> Result<Option<KeyRef>, KmsError> {
    if key.is_empty() {
        return Ok(None);
    }
    key.parse().map(Some)
}

fn optional_keyword<T: Keyword>(field: &str, text: Option<String>) -> Result<Option<T>, KmsError> {
    text.map(|text| T::from_field(field, &text)).transpose()
}

fn signed_message(bytes: Vec<u8>, kind: Option<String>) -> Result<Message, KmsError> {
    Ok(Message {
        bytes,
        kind: optional_keyword("message_type", kind)?.unwrap_or_default(),
    })
}

/// The version that the caller asks for. The id wins over the number, so that a caller can send
/// back both fields of an earlier answer.
fn version_choice(
    number: Option<u32>,
    id: Option<String>,
) -> Result<Option<VersionChoice>, KmsError> {
    let Some(id) = id else {
        return Ok(number.map(VersionChoice::Number));
    };

    let not_an_id =
        |_| ErrorCode::Validation.because(format!("version_id {} is not a UUID", quoted(&id)));
    Ok(Some(VersionChoice::Id(id.parse().map_err(not_an_id)?)))
}

/// Checks the fields that most operations share, and joins them to the task.
fn request(
    key: String,
    context: BTreeMap<String, String>,
    algorithm: Option<String>,
    version: Option<VersionChoice>,
    task: Task,
) -> Result<Request, KmsError> {
    request_in(None, key, context, algorithm, version, task)
}

/// As [`request`], for the operations that have a `format`.
fn request_in(
    format: Option<String>,
    key: String,
    context: BTreeMap<String, String>,
    algorithm: Option<String>,
    version: Option<VersionChoice>,
    task: Task,
) -> Result<Request, KmsError> {
    let format = optional_keyword("format", format)?.unwrap_or_default();

    Ok(Request {
        algorithm: optional_keyword("algorithm", algorithm)?,
        version,
        ..Request::in_format(
            format,
            optional_key(&key)?,
            Context::from_map(context)?,
            task,
        )?
    })
}

impl TryFrom<Operation> for Request {
    type Error = KmsError;

    fn try_from(operation: Operation) -> Result<Self, KmsError> {
        let no_context = BTreeMap::new();
        match operation {
            Operation::Encrypt(fields) => {
                let task = Task::Encrypt {
                    plaintext: fields.plaintext.into(),
                };
                let version = version_choice(fields.version, None)?;
                request_in(
                    fields.format,
                    fields.key,
                    fields.context,
                    fields.algorithm,
                    version,
                    task,
                )
            }
            Operation::Decrypt(fields) => {
                let version = version_choice(fields.version, fields.version_id)?;
                let task = Task::Decrypt {
                    ciphertext: fields.ciphertext,
                };
                request(fields.key, fields.context, fields.algorithm, version, task)
            }
            Operation::GenerateDataKey(fields) => {
                let task = Task::GenerateDataKey {
                    bytes: key_length(fields.bytes)?,
                    with_plaintext: fields.plaintext != Some(false),
                };
                let version = version_choice(fields.version, None)?;
                request_in(
                    fields.format,
                    fields.key,
                    fields.context,
                    None,
                    version,
                    task,
                )
            }
            Operation::GenerateDataKeyPair(fields) => {
                let task = Task::GenerateDataKeyPair {
                    spec: Keyword::from_field("key_spec", &fields.key_spec)?,
                    with_plaintext: fields.plaintext != Some(false),
                };
                request(fields.key, fields.context, None, None, task)
            }
            Operation::GenerateRandom(_) => {
                Err(ErrorCode::UnknownOperation.because("random bytes need no key"))
            }
            Operation::ReEncrypt(fields) => {
                let source = Source {
                    key: fields.source_key.map(|key| key.parse()).transpose()?,
                    ciphertext: fields.ciphertext,
                    context: Context::from_map(fields.source_context)?,
                    algorithm: optional_keyword("source_algorithm", fields.source_algorithm)?,
                };
                let task = Task::ReEncrypt(source.into());
                let version = version_choice(fields.version, None)?;
                request_in(
                    fields.format,
                    fields.key,
                    fields.context,
                    fields.algorithm,
                    version,
                    task,
                )
            }
            Operation::RewrapHeader(fields) => {
                let rewrap = Rewrap {
                    preamble: whole_preamble(&fields.header)?,
                    from: fields.from.map(|key| key.parse()).transpose()?,
                    entry: fields.entry.map(|entry| entry as usize),
                    keep: fields.keep == Some(true),
                };
                let task = Task::Rewrap(rewrap.into());
                request(fields.key, fields.context, None, None, task)
            }
            Operation::DeriveKey(fields) => {
                let task = Task::DeriveKey {
                    entity: fields.entity,
                    purpose: fields.purpose.unwrap_or_default(),
                    bytes: key_length(fields.bytes)?,
                };
                let version = version_choice(fields.version, fields.version_id)?;
                request(fields.key, fields.context, None, version, task)
            }
            Operation::Sign(fields) => {
                let task = Task::Sign(signed_message(fields.message, fields.message_type)?);
                let version = version_choice(fields.version, None)?;
                request_in(
                    fields.format,
                    fields.key,
                    no_context,
                    fields.algorithm,
                    version,
                    task,
                )
            }
            Operation::Verify(fields) => {
                let task = Task::Verify {
                    message: signed_message(fields.message, fields.message_type)?,
                    signature: fields.signature,
                };
                let version = version_choice(fields.version, fields.version_id)?;
                request_in(
                    fields.format,
                    fields.key,
                    no_context,
                    fields.algorithm,
                    version,
                    task,
                )
            }
            Operation::GenerateMac(fields) => {
                let task = Task::GenerateMac {
                    message: fields.message,
                };
                let version = version_choice(fields.version, None)?;
                request_in(
                    fields.format,
                    fields.key,
                    no_context,
                    fields.algorithm,
                    version,
                    task,
                )
            }
            Operation::VerifyMac(fields) => {
                let version = version_choice(fields.version, fields.version_id)?;
                let task = Task::VerifyMac {
                    message: fields.message,
                    mac: fields.mac,
                };
                request_in(
                    fields.format,
                    fields.key,
                    no_context,
                    fields.algorithm,
                    version,
                    task,
                )
            }
            Operation::DeriveSharedSecret(fields) => {
                let version = version_choice(fields.version, fields.version_id)?;
                let task = Task::DeriveSharedSecret {
                    public_key: fields.public_key,
                };
                request(fields.key, no_context, fields.algorithm, version, task)
            }
            Operation::Encapsulate(fields) => {
                let task = Task::Encapsulate;
                request(fields.key, no_context, fields.algorithm, None, task)
            }
            Operation::Decapsulate(fields) => {
                let version = version_choice(fields.version, fields.version_id)?;
                let task = Task::Decapsulate {
                    ciphertext: fields.ciphertext,
                };
                request(fields.key, no_context, fields.algorithm, version, task)
            }
            Operation::EncryptUnderAll(fields) => {
                let task = Task::EncryptUnderAll {
                    plaintext: fields.plaintext.into(),
                };
                request(fields.key, fields.context, None, None, task)
            }
            Operation::SignJwt(fields) => {
                let algorithm = fields
                    .algorithm
                    .as_deref()
                    .map(jwt::algorithm_named)
                    .transpose()?;
                let task = Task::SignJwt {
                    claims: fields.claims,
                    kind: fields.typ,
                };
                request(
                    fields.key,
                    no_context,
                    algorithm.map(|named| named.to_string()),
                    None,
                    task,
                )
            }
            Operation::GetJwks(fields) => {
                request(fields.key, no_context, None, None, Task::GetJwks)
            }
            Operation::GetPublicKey(fields) => {
                let version = version_choice(fields.version, fields.version_id)?;
                request(fields.key, no_context, None, version, Task::GetPublicKey)
            }
        }
    }
}

/// Parses an envelope's header, which must end exactly where the first chunk would begin.
fn whole_preamble(header: &[u8]) -> Result<Preamble, KmsError> {
    match Preamble::parse(header)? {
        Some((preamble, length)) if length == header.len() => Ok(preamble),
        _ => Err(ErrorCode::InvalidCiphertext
            .because("header must be an envelope up to its first chunk, and no more")),
    }
}

impl v1::BatchItem {
    /// The item's operation. It is an error if the item has none that this release knows.
    pub fn known(self) -> Result<Operation, KmsError> {
        self.operation.ok_or_else(|| {
            ErrorCode::UnknownOperation.because("the operation is absent, or needs a newer release")
        })
    }
}

impl From<&Request> for Operation {
    fn from(request: &Request) -> Self {
        fn text(value: Option<impl ToString>) -> Option<String> {
            value.map(|value| value.to_string())
        }

        let key = text(request.key.as_ref()).unwrap_or_default();
        let context = request.context.pairs().clone();
        let algorithm = text(request.algorithm);
        let format = text(Some(request.format).filter(|format| *format != Format::Keyfold));
        let (version, version_id) = match request.version {
            Some(VersionChoice::Number(number)) => (Some(number), None),
            Some(VersionChoice::Id(id)) => (None, Some(id.to_string())),
            _ => (None, None),
        };

        match &request.task {
            Task::Encrypt { plaintext } => Self::Encrypt(v1::EncryptRequest {
                key,
                format,
                version,
                context,
                algorithm,
                plaintext: plaintext.expose().to_vec(),
            }),
            Task::Decrypt { ciphertext } => Self::Decrypt(v1::DecryptRequest {
                key,
                context,
                algorithm,
                version,
                version_id,
                ciphertext: ciphertext.clone(),
            }),
            &Task::GenerateDataKey {
                bytes,
                with_plaintext,
            } => Self::GenerateDataKey(v1::GenerateDataKeyRequest {
                key,
                format,
                version,
                context,
                bytes: Some(bytes as u32),
                plaintext: Some(with_plaintext),
            }),
            &Task::GenerateDataKeyPair {
                spec,
                with_plaintext,
            } => Self::GenerateDataKeyPair(v1::GenerateDataKeyPairRequest {
                key,
                context,
                key_spec: spec.to_string(),
                plaintext: Some(with_plaintext),
            }),
            Task::ReEncrypt(source) => Self::ReEncrypt(v1::ReEncryptRequest {
                key,
                format,
                version,
                context,
                algorithm,
                ciphertext: source.ciphertext.clone(),
                source_context: source.context.pairs().clone(),
                source_key: text(source.key.as_ref()),
                source_algorithm: text(source.algorithm),
            }),
            Task::Rewrap(rewrap) => Self::RewrapHeader(v1::RewrapHeaderRequest {
                key,
                context,
                header: rewrap.preamble.to_bytes(),
                from: text(rewrap.from.as_ref()),
                keep: Some(rewrap.keep),
                entry: rewrap.entry.map(|entry| entry as u32),
            }),
            Task::DeriveKey {
                entity,
                purpose,
                bytes,
            } => Self::DeriveKey(v1::DeriveKeyRequest {
                key,
                context,
                version,
                version_id,
                entity: entity.clone(),
                purpose: Some(purpose.clone()),
                bytes: Some(*bytes as u32),
            }),
            Task::Sign(message) => Self::Sign(v1::SignRequest {
                key,
                format,
                version,
                algorithm,
                message: message.bytes.clone(),
                message_type: Some(message.kind.to_string()),
            }),
            Task::Verify { message, signature } => Self::Verify(v1::VerifyRequest {
                key,
                format,
                algorithm,
                version,
                version_id,
                message: message.bytes.clone(),
                message_type: Some(message.kind.to_string()),
                signature: signature.clone(),
            }),
            Task::GenerateMac { message } => Self::GenerateMac(v1::GenerateMacRequest {
                key,
                format,
                version,
                algorithm,
                message: message.clone(),
            }),
            Task::VerifyMac { message, mac } => Self::VerifyMac(v1::VerifyMacRequest {
                key,
                format,
                algorithm,
                version,
                version_id,
                message: message.clone(),
                mac: mac.clone(),
            }),
            Task::DeriveSharedSecret { public_key } => {
                Self::DeriveSharedSecret(v1::DeriveSharedSecretRequest {
                    key,
                    algorithm,
                    version,
                    version_id,
                    public_key: public_key.clone(),
                })
            }
            Task::Encapsulate => Self::Encapsulate(v1::EncapsulateRequest { key, algorithm }),
            Task::Decapsulate { ciphertext } => Self::Decapsulate(v1::DecapsulateRequest {
                key,
                algorithm,
                version,
                version_id,
                ciphertext: ciphertext.clone(),
            }),
            Task::EncryptUnderAll { plaintext } => {
                Self::EncryptUnderAll(v1::EncryptUnderAllRequest {
                    key,
                    context,
                    plaintext: plaintext.expose().to_vec(),
                })
            }
            Task::SignJwt { claims, kind } => Self::SignJwt(v1::SignJwtRequest {
                key,
                claims: claims.clone(),
                algorithm: text(request.algorithm.and_then(jwt::name_of)),
                typ: kind.clone(),
            }),
            Task::GetJwks => Self::GetJwks(v1::GetJwksRequest { key }),
            Task::GetPublicKey => Self::GetPublicKey(v1::GetPublicKeyRequest {
                key,
                version,
                version_id,
            }),
        }
    }
}
