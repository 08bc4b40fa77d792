//! The operations that use a key, or make random bytes: running them, and writing their answers.

mod request;

use jiff::Timestamp;
use keyfold_core::access::{self, Parameters};
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::formats::json_text::{raw, string};
use keyfold_core::model::aws_names::{check_place, material_id, origin_name};
use keyfold_core::model::specs::Algorithm;
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError, Operation, Outcome, Request, Task};
use keyfold_proto::json::{Base64Of, write_base64};
use keyfold_proto::v1;
use serde_json::{Value, json};

use self::request::Plan;
use super::descriptions::{legacy_spec, without_nulls};
use super::names::{algorithms_field, arn_prefix, in_aws_order, spec_name, usage_name};
use super::targets;
use crate::operations::key_use::Served;
use crate::operations::{Agent, Call};
use crate::transport::bodies::{json_line, line_of};

targets! {
    /// An operation that uses a key, or makes random bytes.
    Cryptography:
        Encrypt, Decrypt, ReEncrypt,
        GenerateDataKey, GenerateDataKeyWithoutPlaintext,
        GenerateDataKeyPair, GenerateDataKeyPairWithoutPlaintext,
        GenerateRandom,
        Sign, Verify, GetPublicKey,
        GenerateMac, VerifyMac,
        DeriveSharedSecret, Encapsulate, Decapsulate
}

impl Cryptography {
    /// Parses, runs and audits the operation, and returns the JSON of its answer.
    pub async fn serve(self, agent: &Agent, call: Call, json: &[u8]) -> Result<Vec<u8>, KmsError> {
        let (plan, places) = self
            .parse(json)
            .or_else(|error| agent.refuse(call, error))?;

        // A key that cannot be leased is refused further on, with the usual error.
        for (key, place) in &places {
            if let Ok(lease) = agent.leases.get(call.id, key).await {
                check_place(place, &lease.terms.arn, &lease.terms.home)
                    .or_else(|error| agent.refuse(call, error))?;
            }
        }

        match plan {
            Plan::Run {
                mut request,
                is_dry,
            } => match agent.serve_request(call, &mut request, is_dry).await {
                Err(error)
                    if self == Self::GetPublicKey && error.code == ErrorCode::InvalidKeyUsage =>
                {
                    Err(ErrorCode::UnsupportedOperation.because(error.message))
                }
                served => Ok(self.answer(agent, call, &request, served?).await),
            },
            Plan::Random(bytes) => {
                let operation =
                    keyfold_proto::Operation::GenerateRandom(v1::GenerateRandomRequest { bytes });
                let outcome = Box::pin(agent.serve_operation(call, Ok(operation))).await?;
                let random = outcome.plaintext.unwrap_or_default();
                Ok(json_line(&json!({"Plaintext": Base64Of(random.expose())})))
            }
            Plan::Authorize(uses) => Box::pin(authorize(agent, call, &uses)).await,
        }
    }

    async fn answer(
        self,
        agent: &Agent,
        call: Call,
        request: &Request,
        Served { outcome, lease }: Served,
    ) -> Vec<u8> {
        let Outcome {
            algorithm, version, ..
        } = outcome;
        let arn = [
            arn_prefix(&lease.terms.arn),
            "key/",
            version.key_id.write_text(&mut [0; _]),
        ]
        .concat();
        let material = || material_id(version.key_id, version.id);
        let secret = outcome
            .plaintext
            .as_ref()
            .map(|secret| Base64Of(secret.expose()));
        let output = outcome.output.as_deref().map(Base64Of);
        let (public_key, spec) = outcome
            .public_key
            .as_ref()
            .map(|key| (Base64Of(key.der()), spec_name(key.spec)))
            .unzip();

        let mut answer: Value = match self {
            // These answers are written straight to text, with no `Value` in between.
            Self::Encrypt
            | Self::Decrypt
            | Self::GenerateDataKey
            | Self::GenerateDataKeyWithoutPlaintext
            | Self::GenerateRandom => {
                return line_of(|text| {
                    raw(text, r#"{"KeyId":"#);
                    string(text, &arn);
                    write_base64(text, r#","Plaintext":"#, secret.map(|secret| secret.0));
                    write_base64(text, r#","CiphertextBlob":"#, output.map(|output| output.0));
                    if matches!(self, Self::Encrypt | Self::Decrypt) {
                        raw(text, r#","EncryptionAlgorithm":"#);
                        serde_json::to_writer(&mut *text, &algorithm)
                            .expect("a Vec takes every write");
                    }
                    if self != Self::Encrypt && algorithm == Algorithm::AesGcm {
                        raw(text, r#","KeyMaterialId":"#);
                        string(text, &material());
                    }
                    text.push(b'}');
                });
            }
            Self::ReEncrypt => {
                let (source_id, source_algorithm) = outcome.source.unwrap_or_default();
                let source = agent
                    .leases
                    .get(call.id, &KeyRef::Id(source_id))
                    .await
                    .unwrap_or(lease);

                json!({
                    "CiphertextBlob": output,
                    "DestinationEncryptionAlgorithm": algorithm,
                    "SourceKeyId": format!("{}key/{source_id}", arn_prefix(&source.terms.arn)),
                    "SourceEncryptionAlgorithm": source_algorithm,
                    "SourceKeyMaterialId": source_material(request).filter(|_| source_algorithm == Algorithm::AesGcm),
                    "DestinationKeyMaterialId": (algorithm == Algorithm::AesGcm).then(material),
                })
            }
            Self::GenerateDataKeyPair | Self::GenerateDataKeyPairWithoutPlaintext => {
                json!({
                    "PrivateKeyCiphertextBlob": output,
                    "PrivateKeyPlaintext": secret,
                    "PublicKey": public_key,
                    "KeyPairSpec": spec,
                    "KeyMaterialId": material(),
                })
            }
            Self::Sign => json!({"Signature": output, "SigningAlgorithm": algorithm}),
            Self::Verify => json!({"SignatureValid": true, "SigningAlgorithm": algorithm}),
            Self::GetPublicKey => json!({
                "PublicKey": public_key,
                "KeySpec": spec,
                "KeyUsage": usage_name(algorithm.usage()),
                "CustomerMasterKeySpec": legacy_spec(lease.terms.key_spec),
                algorithms_field(algorithm.usage()): in_aws_order(&outcome.algorithms),
            }),
            Self::GenerateMac => json!({"Mac": output, "MacAlgorithm": algorithm}),
            Self::VerifyMac => json!({"MacValid": true, "MacAlgorithm": algorithm}),
            Self::DeriveSharedSecret => {
                json!({
                    "SharedSecret": secret,
                    "KeyAgreementAlgorithm": algorithm,
                    "KeyOrigin": origin_name(lease.terms.origin),
                })
            }
            Self::Encapsulate | Self::Decapsulate => {
                json!({
                    "SharedSecret": secret,
                    "SharedSecretCiphertextBlob": output,
                    "EncapsulationAlgorithm": algorithm,
                })
            }
        };

        answer["KeyId"] = arn.into();
        json_line(&without_nulls(answer))
    }
}

/// A dry run that checks only the caller's rights. It always fails: with the first refusal, or else
/// with the error that says that the request would have succeeded.
async fn authorize<T>(
    agent: &Agent,
    call: Call,
    uses: &[(KeyRef, Operation, Context)],
) -> Result<T, KmsError> {
    let mut entry = agent.audit_entry(call);
    let mut verdict = KmsError::dry_run();

    for (key, operation, context) in uses {
        entry.key = Some(key.to_string().into());
        entry.context = Some(context);

        let lease = agent.leases.get(call.id, key).await;
        let mut parameters = Parameters::naming(key);
        parameters.is_same_key = are_one_key(agent, call, uses).await;

        let asked = access::Call::new(*operation, context, Timestamp::now()).with(&parameters);
        let authorized = lease.and_then(|lease| lease.terms.authorize_call(&asked).map(drop));
        if let Err(error) = authorized {
            verdict = error;
            break;
        }
    }
    agent.finish(call, &entry, Err(verdict))
}

/// Whether the two uses of a re-encrypt are of one key.
async fn are_one_key(
    agent: &Agent,
    call: Call,
    uses: &[(KeyRef, Operation, Context)],
) -> Option<bool> {
    let [(source, ..), (destination, ..)] = uses else {
        return None;
    };

    let source = agent.leases.get(call.id, source).await.ok()?;
    let destination = agent.leases.get(call.id, destination).await.ok()?;
    Some(source.terms.key == destination.terms.key)
}

/// The material that a re-encrypt's input is under, if that is a symmetric ciphertext.
fn source_material(request: &Request) -> Option<String> {
    let Task::ReEncrypt(source) = &request.task else {
        return None;
    };

    let ciphertext = Ciphertext::parse(&source.ciphertext).ok()?;
    Some(material_id(ciphertext.key_id(), ciphertext.version_id()))
}
