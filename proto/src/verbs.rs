//! The operations that take one message and give one, in a table that every front end goes by.

use keyfold_core::formats::json_text::{number, raw};
use keyfold_core::model::specs::Algorithm;
use keyfold_core::{Outcome, SecretBytes};
use schemars::{Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer};

use crate::json::write_base64;
use crate::v1;

pub use crate::v1::batch_item::Operation;
pub use crate::v1::batch_result::Answer;

/// Makes [`Verb`] from a table. Each row has the verb, its route, its request, its variant of
/// [`Answer`], its response and its summary.
macro_rules! verbs {
    ($(
        $verb:ident $route:literal $request:ident -> $answer:ident $response:ident,
        $summary:literal;
    )*) => {
        /// The kind of an [`Operation`], without its fields.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Verb {
            $($verb,)*
        }

        impl Verb {
            pub const ALL: &[Self] = &[$(Self::$verb,)*];

            /// The last segment of its path, and its `operation` in a batch.
            pub fn route(self) -> &'static str {
                match self {
                    $(Self::$verb => $route,)*
                }
            }

            /// The verb whose [`Self::route`] this is.
            pub fn of_route(route: &str) -> Option<Self> {
                match route {
                    $($route => Some(Self::$verb),)*
                    _ => None,
                }
            }

            /// The name in audit lines and metrics.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$verb => stringify!($verb),)*
                }
            }

            /// Its one-line description in the OpenAPI document.
            pub fn summary(self) -> &'static str {
                match self {
                    $(Self::$verb => $summary,)*
                }
            }

            /// Reads the verb's request: every field but the key, which [`Operation::with_key`]
            /// sets.
            pub fn read<'de, D: Deserializer<'de>>(self, fields: D) -> Result<Operation, D::Error> {
                match self {
                    $(Self::$verb => v1::$request::deserialize(fields).map(Operation::$verb),)*
                }
            }

            /// Puts an outcome into the verb's response.
            pub fn answer(self, outcome: Outcome) -> Answer {
                match self {
                    $(Self::$verb => Answer::$answer(outcome.into()),)*
                }
            }

            /// The JSON schemas of its request and of its answer.
            pub fn schemas(
                self,
                reading: &mut SchemaGenerator,
                writing: &mut SchemaGenerator,
            ) -> (Schema, Schema) {
                match self {
                    $(Self::$verb => (
                        reading.subschema_for::<v1::$request>(),
                        writing.subschema_for::<v1::$response>(),
                    ),)*
                }
            }
        }

        impl Operation {
            pub fn verb(&self) -> Verb {
                match self {
                    $(Self::$verb(_) => Verb::$verb,)*
                }
            }
        }
    };
}

verbs! {
    Encrypt "encrypt" EncryptRequest -> Ciphertext CiphertextResponse,
        "Encrypt up to 4,096 bytes";
    Decrypt "decrypt" DecryptRequest -> Plaintext PlaintextResponse,
        "Decrypt a ciphertext or a wrapped key";
    GenerateDataKey "generate-data-key" GenerateDataKeyRequest -> DataKey DataKeyResponse,
        "Make a data key";
    GenerateDataKeyPair "generate-data-key-pair" GenerateDataKeyPairRequest
        -> DataKeyPair DataKeyPairResponse,
        "Make a key pair, and wrap its private key";
    GenerateRandom "random" GenerateRandomRequest -> Random RandomResponse,
        "Get random bytes";
    ReEncrypt "re-encrypt" ReEncryptRequest -> Ciphertext CiphertextResponse,
        "Move a ciphertext to this key";
    RewrapHeader "rewrap-header" RewrapHeaderRequest -> Header HeaderResponse,
        "Move an envelope's header to this key";
    DeriveKey "derive-key" DeriveKeyRequest -> DerivedKey DerivedKeyResponse,
        "Derive an entity's key for a purpose";
    Sign "sign" SignRequest -> Signature SignatureResponse,
        "Sign a message or a digest";
    Verify "verify" VerifyRequest -> Verified VerifiedResponse,
        "Verify a signature";
    GenerateMac "generate-mac" GenerateMacRequest -> Mac MacResponse,
        "Compute an HMAC";
    VerifyMac "verify-mac" VerifyMacRequest -> Verified VerifiedResponse,
        "Verify an HMAC";
    DeriveSharedSecret "derive-shared-secret" DeriveSharedSecretRequest
        -> SharedSecret SharedSecretResponse,
        "Agree on a secret by ECDH";
    Encapsulate "encapsulate" EncapsulateRequest -> Encapsulated EncapsulatedResponse,
        "Make a secret by ML-KEM";
    Decapsulate "decapsulate" DecapsulateRequest -> SharedSecret SharedSecretResponse,
        "Recover a secret by ML-KEM";
    GetPublicKey "public-key" GetPublicKeyRequest -> PublicKey PublicKeyResponse,
        "Get a pair's public key";
    EncryptUnderAll "encrypt-under-all" EncryptUnderAllRequest -> Ciphertexts CiphertextsResponse,
        "Encrypt a value under each enabled version, to look it up";
    SignJwt "sign-jwt" SignJwtRequest -> Jwt JwtResponse,
        "Sign claims as a JSON Web Token";
    GetJwks "jwks" GetJwksRequest -> Jwks JwksResponse,
        "Get the key set that verifies a key's tokens";
}

impl Verb {
    /// Appends the JSON of [`Self::answer`]. The commonest answers are laid out by hand, in a third
    /// of the time.
    pub fn write_answer(self, outcome: Outcome, output: &mut Vec<u8>) {
        let is_common = matches!(self, Self::Encrypt | Self::Decrypt | Self::GenerateDataKey);
        if !is_common || outcome.algorithm != Algorithm::AesGcm {
            return serde_json::to_writer(output, &self.answer(outcome))
                .expect("answers have only string keys");
        }

        raw(output, r#"{"key_id":""#);
        raw(output, outcome.version.key_id.write_text(&mut [0; _]));
        raw(output, r#"","version":"#);
        number(output, outcome.version.number);
        write_base64(output, r#","ciphertext":"#, outcome.output.as_deref());

        // An empty plaintext and an absent one are alike in the operator's answer, and the answer
        // to a decrypt must have the field either way.
        let mut plaintext = outcome.plaintext.as_ref().map(SecretBytes::expose);
        if self == Self::Decrypt {
            plaintext = Some(plaintext.unwrap_or_default());
        }
        write_base64(output, r#","plaintext":"#, plaintext);
        output.push(b'}');
    }
}

impl Operation {
    /// Sets the key that the operation uses. Random bytes have no key, and ignore it.
    pub fn with_key(mut self, key: String) -> Self {
        macro_rules! set_key {
            ($($verb:ident),*) => {
                match &mut self {
                    $(Self::$verb(request) => request.key = key,)*
                    Self::GenerateRandom(_) => {}
                }
            };
        }

        set_key!(
            Encrypt,
            Decrypt,
            GenerateDataKey,
            GenerateDataKeyPair,
            ReEncrypt,
            RewrapHeader,
            DeriveKey,
            Sign,
            Verify,
            GenerateMac,
            VerifyMac,
            DeriveSharedSecret,
            Encapsulate,
            Decapsulate,
            GetPublicKey,
            EncryptUnderAll,
            SignJwt,
            GetJwks
        );
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_by_hand_is_the_one_that_serde_writes() {
        // These lengths cover each amount of base64 padding.
        for length in 1..5 {
            let some = Some(vec![0xfb; length]);
            for (verb, output, plaintext) in [
                (Verb::Encrypt, &some, &None),
                (Verb::Decrypt, &None, &some),
                (Verb::Decrypt, &None, &Some(Vec::new())),
                (Verb::Decrypt, &None, &None),
                (Verb::GenerateDataKey, &some, &some),
                (Verb::GenerateDataKey, &some, &None),
            ] {
                let outcome = || Outcome {
                    output: output.clone(),
                    plaintext: plaintext.clone().map(Into::into),
                    ..Outcome::default()
                };

                let mut text = Vec::new();
                verb.write_answer(outcome(), &mut text);

                assert_eq!(text, serde_json::to_vec(&verb.answer(outcome())).unwrap());
            }
        }
    }
}
