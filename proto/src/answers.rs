//! Turns the outcome of an operation into the message that answers it, and the operator's answer
//! back into an outcome.

use keyfold_core::crypto::pairs::PublicKey;
use keyfold_core::model::specs::Algorithm;
use keyfold_core::model::version::VersionRef;
use keyfold_core::request::key_length;
use keyfold_core::{KmsError, Outcome, SecretBytes, VersionId};

use crate::{keyword, keyword_or_default, malformed, parsed, v1};

/// Answers a request for random bytes, which is the one operation that needs no key.
pub fn random_bytes(request: v1::GenerateRandomRequest) -> Result<Outcome, KmsError> {
    let length = key_length(request.bytes)?;

    Ok(Outcome {
        plaintext: Some(SecretBytes::random(length)),
        ..Outcome::default()
    })
}

fn secret(plaintext: Option<SecretBytes>) -> Vec<u8> {
    plaintext.map(SecretBytes::into_exposed).unwrap_or_default()
}

fn text(output: Option<Vec<u8>>) -> String {
    output
        .and_then(|bytes| String::from_utf8(bytes).ok())
        .unwrap_or_default()
}

/// Reads something from the public key, or gives proto3's empty value if there is no key.
fn of_public<T: Default>(key: &Option<PublicKey>, read: impl FnOnce(&PublicKey) -> T) -> T {
    key.as_ref().map(read).unwrap_or_default()
}

/// Implements `From<Outcome>` for each response. All get `key_id` and `version`, and each lists its
/// other fields.
macro_rules! responses {
    ($outcome:ident; $($response:ident { $($field:ident: $value:expr),* })*) => {$(
        impl From<Outcome> for v1::$response {
            fn from($outcome: Outcome) -> Self {
                Self {
                    key_id: $outcome.version.key_id.to_text(),
                    version: $outcome.version.number,
                    $($field: $value),*
                }
            }
        }
    )*};
}

responses! {
    outcome;

    CiphertextResponse {
        ciphertext: outcome.output.unwrap_or_default(),
        algorithm: (outcome.algorithm != Algorithm::AesGcm).then(|| outcome.algorithm.to_string())
    }
    CiphertextsResponse {
        ciphertexts: outcome.outputs
    }
    JwtResponse {
        token: text(outcome.output),
        version_id: outcome.version.id.to_text()
    }
    PlaintextResponse {
        plaintext: secret(outcome.plaintext)
    }
    DataKeyResponse {
        plaintext: secret(outcome.plaintext),
        ciphertext: outcome.output.unwrap_or_default()
    }
    DataKeyPairResponse {
        plaintext: secret(outcome.plaintext),
        ciphertext: outcome.output.unwrap_or_default(),
        public_key: of_public(&outcome.public_key, |key| key.der().to_vec()),
        key_spec: of_public(&outcome.public_key, |key| key.spec.to_string())
    }
    HeaderResponse {
        header: outcome.output.unwrap_or_default()
    }
    DerivedKeyResponse {
        plaintext: secret(outcome.plaintext),
        version_id: outcome.version.id.to_text()
    }
    SignatureResponse {
        signature: outcome.output.unwrap_or_default(),
        algorithm: outcome.algorithm.to_string()
    }
    VerifiedResponse {
        valid: true,
        algorithm: outcome.algorithm.to_string()
    }
    MacResponse {
        mac: outcome.output.unwrap_or_default(),
        algorithm: outcome.algorithm.to_string()
    }
    SharedSecretResponse {
        shared_secret: secret(outcome.plaintext),
        version_id: outcome.version.id.to_text()
    }
    EncapsulatedResponse {
        shared_secret: secret(outcome.plaintext),
        ciphertext: outcome.output.unwrap_or_default(),
        version_id: outcome.version.id.to_text()
    }
    PublicKeyResponse {
        version_id: outcome.version.id.to_text(),
        public_key: of_public(&outcome.public_key, |key| key.der().to_vec()),
        pem: of_public(&outcome.public_key, PublicKey::to_pem),
        jwk: of_public(&outcome.public_key, |key| {
            let mut jwk = key.to_jwk();
            jwk["kid"] = outcome.version.id.to_text().into();
            jwk.to_string()
        }),
        key_spec: of_public(&outcome.public_key, |key| key.spec.to_string()),
        usage: outcome.algorithm.usage().to_string(),
        algorithms: outcome.algorithms.iter().map(Algorithm::to_string).collect()
    }
    ExecuteResponse {
        version_id: outcome.version.id.as_bytes().to_vec(),
        algorithm: outcome.algorithm.to_string(),
        output: outcome.output,
        outputs: outcome.outputs,
        plaintext: outcome.plaintext.map(SecretBytes::into_exposed),
        public_key: outcome.public_key.as_ref().map(|key| key.der().to_vec()),
        public_key_spec: of_public(&outcome.public_key, |key| key.spec.to_string()),
        algorithms: outcome.algorithms.iter().map(Algorithm::to_string).collect(),
        source_key_id: outcome.source.map(|(key_id, _)| key_id.to_text()),
        source_algorithm: outcome
            .source
            .map(|(_, algorithm)| algorithm.to_string())
            .unwrap_or_default()
    }
}

impl From<Outcome> for v1::JwksResponse {
    fn from(outcome: Outcome) -> Self {
        Self {
            keys: text(outcome.output),
        }
    }
}

impl From<Outcome> for v1::RandomResponse {
    fn from(outcome: Outcome) -> Self {
        Self {
            plaintext: secret(outcome.plaintext),
        }
    }
}

impl TryFrom<v1::ExecuteResponse> for Outcome {
    type Error = KmsError;

    fn try_from(response: v1::ExecuteResponse) -> Result<Self, KmsError> {
        // The plaintext becomes a secret first, so that it is wiped even if another field is bad.
        let plaintext = response.plaintext.map(Into::into);

        let public_key = |der: Vec<u8>| {
            let spec = keyword(&response.public_key_spec, "key spec")?;
            PublicKey::from_der(spec, &der).ok_or_else(|| malformed("public key"))
        };
        let source = |id: String| {
            let key_id = parsed(&id, "key id")?;
            let algorithm = keyword(&response.source_algorithm, "algorithm")?;
            Ok::<_, KmsError>((key_id, algorithm))
        };

        Ok(Self {
            plaintext,
            version: VersionRef {
                key_id: parsed(&response.key_id, "key id")?,
                id: VersionId::from_bytes(response.version_id.try_into().unwrap_or_default()),
                number: response.version,
            },
            algorithm: keyword_or_default(&response.algorithm, "algorithm")?,
            output: response.output,
            outputs: response.outputs,
            public_key: response.public_key.map(public_key).transpose()?,
            // An algorithm that this release does not know is left out.
            algorithms: response
                .algorithms
                .iter()
                .filter_map(|name| keyword(name, "algorithm").ok())
                .collect(),
            source: response.source_key_id.map(source).transpose()?,
        })
    }
}
