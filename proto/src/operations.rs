//! Requests and their outcomes.

use keyfold_core::ciphertext::Ciphertext;
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError, Outcome, Request};

use crate::v1::execute_request::Operation;
use crate::{parsed, v1};

/// In proto3, an absent string is an empty one.
pub fn optional_key(key: &str) -> Result<Option<KeyRef>, KmsError> {
    (!key.is_empty()).then(|| key.parse()).transpose()
}

impl TryFrom<Operation> for Request {
    type Error = KmsError;

    fn try_from(operation: Operation) -> Result<Self, KmsError> {
        match operation {
            Operation::Encrypt(v1::EncryptRequest { key, plaintext, context }) => {
                let plaintext = plaintext.into();
                Self::encrypt(key.parse()?, plaintext, Context::from_pairs(context)?)
            }
            Operation::Decrypt(v1::DecryptRequest { key, ciphertext, context }) => Ok(Self::Decrypt {
                key: optional_key(&key)?,
                ciphertext: Ciphertext::parse(ciphertext)?,
                context: Context::from_pairs(context)?,
            }),
            Operation::GenerateDataKey(v1::GenerateDataKeyRequest { key, bytes, context, plaintext }) => {
                Self::generate_data_key(key.parse()?, bytes, plaintext.unwrap_or(true), Context::from_pairs(context)?)
            }
            Operation::ReEncrypt(v1::ReEncryptRequest { key, ciphertext, context, source_context }) => {
                Ok(Self::ReEncrypt {
                    key: key.parse()?,
                    ciphertext: Ciphertext::parse(ciphertext)?,
                    source_context: Context::from_pairs(source_context)?,
                    context: Context::from_pairs(context)?,
                })
            }
        }
    }
}

impl TryFrom<v1::ExecuteRequest> for Request {
    type Error = KmsError;

    fn try_from(request: v1::ExecuteRequest) -> Result<Self, KmsError> {
        let unknown = || ErrorCode::UnknownOperation.because("the operator is too old for this operation");
        request.operation.ok_or_else(unknown)?.try_into()
    }
}

impl From<&Request> for v1::ExecuteRequest {
    fn from(request: &Request) -> Self {
        let operation = match request {
            Request::Encrypt { key, plaintext, context } => Operation::Encrypt(v1::EncryptRequest {
                key: key.to_string(),
                plaintext: plaintext.expose().to_vec(),
                context: context.pairs().clone(),
            }),
            Request::Decrypt { key, ciphertext, context } => Operation::Decrypt(v1::DecryptRequest {
                key: key.as_ref().map(KeyRef::to_string).unwrap_or_default(),
                ciphertext: ciphertext.as_bytes().to_vec(),
                context: context.pairs().clone(),
            }),
            Request::GenerateDataKey { key, bytes, with_plaintext, context } => {
                Operation::GenerateDataKey(v1::GenerateDataKeyRequest {
                    key: key.to_string(),
                    bytes: Some(*bytes as u32),
                    context: context.pairs().clone(),
                    plaintext: Some(*with_plaintext),
                })
            }
            Request::ReEncrypt { key, ciphertext, source_context, context } => {
                Operation::ReEncrypt(v1::ReEncryptRequest {
                    key: key.to_string(),
                    ciphertext: ciphertext.as_bytes().to_vec(),
                    context: context.pairs().clone(),
                    source_context: source_context.pairs().clone(),
                })
            }
        };
        Self { operation: Some(operation) }
    }
}

impl From<Outcome> for v1::ExecuteResponse {
    fn from(outcome: Outcome) -> Self {
        Self {
            key_id: outcome.key_id.to_string(),
            version: outcome.version,
            ciphertext: outcome.ciphertext.map(Ciphertext::into_bytes),
            plaintext: outcome.plaintext.map(|plaintext| plaintext.expose().to_vec()),
        }
    }
}

impl TryFrom<v1::ExecuteResponse> for Outcome {
    type Error = KmsError;

    fn try_from(response: v1::ExecuteResponse) -> Result<Self, KmsError> {
        Ok(Self {
            plaintext: response.plaintext.map(Into::into),
            key_id: parsed(&response.key_id, "key id")?,
            version: response.version,
            ciphertext: response.ciphertext.map(Ciphertext::parse).transpose()?,
        })
    }
}

impl From<Outcome> for v1::DataKeyResponse {
    fn from(outcome: Outcome) -> Self {
        let v1::ExecuteResponse { key_id, version, ciphertext, plaintext } = outcome.into();
        Self { key_id, version, ciphertext: ciphertext.unwrap_or_default(), plaintext: plaintext.unwrap_or_default() }
    }
}

impl From<Outcome> for v1::CiphertextResponse {
    fn from(outcome: Outcome) -> Self {
        let v1::DataKeyResponse { key_id, version, ciphertext, .. } = outcome.into();
        Self { key_id, version, ciphertext }
    }
}

impl From<Outcome> for v1::PlaintextResponse {
    fn from(outcome: Outcome) -> Self {
        let v1::DataKeyResponse { key_id, version, plaintext, .. } = outcome.into();
        Self { key_id, version, plaintext }
    }
}
