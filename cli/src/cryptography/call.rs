//! Turns each command's arguments and input into the operation that is sent to the agent.

use std::io::Read;

use anyhow::Context as _;
use keyfold_core::crypto::pairs::Hasher;
use keyfold_core::formats::jwt::MAX_CLAIMS_BYTES;
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::specs::Algorithm;
use keyfold_core::request::MAX_MESSAGE_BYTES;
use keyfold_core::{Context, ErrorCode, KeyRef};
use keyfold_proto::{Operation, v1};
use serde_json::json;

use super::options::{
    Decrypting, Delivery, Deriving, Encoding, Generating, KeyFormat, Keyed, Length, Named, Nothing,
    Options, PairSpec, ReEncrypting, Signed, Source, TokenType, Verifying, Version, Versioned,
};
use crate::client::{Connection, ContextOption, describe};
use crate::input::{self, MAX_SMALL_BYTES};
use crate::report::cell;
use crate::report::warn;
use keyfold_core::error::quoted;
use keyfold_core::formats::ciphertext::MAX_PLAINTEXT_BYTES;
use std::os::unix::fs::MetadataExt;

const BY_HASH: &str = "; give its hash, as from `openssl dgst -sha256 -binary`";

/// One operation that is ready to send, and what to do with its result.
pub struct Call {
    pub delivery: Delivery,
    pub key: Option<KeyRef>,
    /// Its own `key` field is still empty.
    pub operation: Operation,
    /// How to write the result, if that is a public key.
    pub key_format: KeyFormat,
}

impl Call {
    fn new(delivery: Delivery, key: Option<KeyRef>, operation: Operation) -> Self {
        Self {
            delivery,
            key,
            operation,
            key_format: KeyFormat::default(),
        }
    }

    fn on_key(delivery: Delivery, named: Named, operation: Operation) -> Self {
        Self::new(delivery, Some(named.key), operation)
    }
}

pub async fn encrypt(options: Options<Keyed, ContextOption>) -> anyhow::Result<Call> {
    let Keyed {
        named,
        source,
        algorithm,
    } = options.subject;

    let operation = Operation::Encrypt(v1::EncryptRequest {
        plaintext: source
            .at_most(
                MAX_PLAINTEXT_BYTES,
                "; use `keyfold seal` for data of any size",
            )
            .await?,
        context: options.more.pairs()?,
        algorithm,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, named, operation))
}

pub async fn decrypt(options: Options<Decrypting, ContextOption>) -> anyhow::Result<Call> {
    let Decrypting {
        key,
        source,
        algorithm,
        version,
    } = options.subject;
    input::warn_if_key_is_a_file(key.as_ref(), source.input.as_deref());

    let operation = Operation::Decrypt(v1::DecryptRequest {
        ciphertext: source.ciphertext("open").await?,
        context: options.more.pairs()?,
        algorithm,
        version: version.and_then(Version::number),
        version_id: version.and_then(Version::id),
        ..Default::default()
    });
    Ok(Call::new(options.delivery, key, operation))
}

pub async fn re_encrypt(options: Options<ReEncrypting, ContextOption>) -> anyhow::Result<Call> {
    let ReEncrypting {
        keyed,
        source_context,
        no_context,
        source_key,
    } = options.subject;

    let context = options.more.pairs()?;
    let is_dropped = |name: &&String| !context.contains_key(*name);
    let dropped: Vec<String> = source_context
        .iter()
        .map(|(name, _)| name)
        .filter(is_dropped)
        .map(|name| quoted(name))
        .collect();
    if context.is_empty() && !dropped.is_empty() && !no_context {
        warn(
            "the result has no context; give --context to keep the source's, or \
                 --no-context to say that you mean this",
        );
    } else if !context.is_empty() && !dropped.is_empty() {
        warn(format_args!(
            "the result's context lacks {}, which the source's has; --context \
                 gives all of the new one",
            dropped.join(" and ")
        ));
    }

    let operation = Operation::ReEncrypt(v1::ReEncryptRequest {
        ciphertext: keyed.source.ciphertext("rewrap").await?,
        context,
        source_context: Context::from_pairs(source_context)?.into_pairs(),
        source_key,
        algorithm: keyed.algorithm,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, keyed.named, operation))
}

pub fn generate_data_key(options: Options<Generating, Length>) -> anyhow::Result<Call> {
    let subject = options.subject;

    let operation = Operation::GenerateDataKey(v1::GenerateDataKeyRequest {
        context: subject.context.pairs()?,
        plaintext: Some(!subject.no_plaintext),
        bytes: options.more.bytes,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, subject.named, operation))
}

pub fn generate_data_key_pair(options: Options<Generating, PairSpec>) -> anyhow::Result<Call> {
    let subject = options.subject;

    let operation = Operation::GenerateDataKeyPair(v1::GenerateDataKeyPairRequest {
        context: subject.context.pairs()?,
        plaintext: Some(!subject.no_plaintext),
        key_spec: options.more.spec,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, subject.named, operation))
}

pub fn random(options: Options<Length, Nothing>) -> Call {
    let bytes = options.subject.bytes;
    let operation = Operation::GenerateRandom(v1::GenerateRandomRequest { bytes });
    Call::new(options.delivery, None, operation)
}

pub fn derive_key(options: Options<Deriving, Length>) -> anyhow::Result<Call> {
    let subject = options.subject;
    let Versioned { named, version } = subject.versioned;

    let operation = Operation::DeriveKey(v1::DeriveKeyRequest {
        entity: subject.entity,
        purpose: subject.purpose,
        context: subject.context.pairs()?,
        version: version.and_then(Version::number),
        version_id: version.and_then(Version::id),
        bytes: options.more.bytes,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, named, operation))
}

pub async fn sign(options: Options<Keyed, Signed>) -> anyhow::Result<Call> {
    let keyed = options.subject;
    keyed.source.refuse_to_replace(&options.delivery)?;
    let connection = &options.delivery.connection;
    let format = options.more.format.clone();
    let (message, message_type) = keyed.signed_message(options.more, connection).await?;

    let operation = Operation::Sign(v1::SignRequest {
        message,
        message_type,
        format,
        algorithm: keyed.algorithm,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, keyed.named, operation))
}

pub async fn verify(options: Options<Verifying, Signed>) -> anyhow::Result<Call> {
    let Verifying {
        keyed,
        signature,
        version,
    } = options.subject;
    let connection = &options.delivery.connection;
    let format = options.more.format.clone();
    let (message, message_type) = keyed.signed_message(options.more, connection).await?;

    let operation = Operation::Verify(v1::VerifyRequest {
        message,
        message_type,
        format,
        signature: input::blob(Some(&signature)).await?,
        version: version.and_then(Version::number),
        version_id: version.and_then(Version::id),
        algorithm: keyed.algorithm,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, keyed.named, operation))
}

pub async fn generate_mac(options: Options<Keyed, Nothing>) -> anyhow::Result<Call> {
    let keyed = options.subject;
    keyed.source.refuse_to_replace(&options.delivery)?;

    let operation = Operation::GenerateMac(v1::GenerateMacRequest {
        message: keyed.source.at_most(MAX_MESSAGE_BYTES, BY_HASH).await?,
        algorithm: keyed.algorithm,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, keyed.named, operation))
}

pub async fn verify_mac(options: Options<Verifying, Nothing>) -> anyhow::Result<Call> {
    let Verifying {
        keyed,
        signature,
        version,
    } = options.subject;

    let operation = Operation::VerifyMac(v1::VerifyMacRequest {
        message: keyed.source.at_most(MAX_MESSAGE_BYTES, BY_HASH).await?,
        mac: input::blob(Some(&signature)).await?,
        version: version.and_then(Version::number),
        version_id: version.and_then(Version::id),
        algorithm: keyed.algorithm,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, keyed.named, operation))
}

pub async fn derive_shared_secret(options: Options<Versioned, Source>) -> anyhow::Result<Call> {
    let Versioned { named, version } = options.subject;

    let operation = Operation::DeriveSharedSecret(v1::DeriveSharedSecretRequest {
        public_key: options.more.blob().await?,
        version: version.and_then(Version::number),
        version_id: version.and_then(Version::id),
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, named, operation))
}

pub fn encapsulate(options: Options<Named, Nothing>) -> Call {
    let operation = Operation::Encapsulate(Default::default());
    Call::on_key(options.delivery, options.subject, operation)
}

pub async fn decapsulate(options: Options<Versioned, Source>) -> anyhow::Result<Call> {
    let Versioned { named, version } = options.subject;

    let operation = Operation::Decapsulate(v1::DecapsulateRequest {
        ciphertext: options.more.blob().await?,
        version: version.and_then(Version::number),
        version_id: version.and_then(Version::id),
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, named, operation))
}

pub fn public_key(options: Options<Versioned, Encoding>) -> Call {
    let Versioned { named, version } = options.subject;

    let operation = Operation::GetPublicKey(v1::GetPublicKeyRequest {
        version: version.and_then(Version::number),
        version_id: version.and_then(Version::id),
        ..Default::default()
    });
    Call {
        key_format: options.more.format,
        ..Call::on_key(options.delivery, named, operation)
    }
}

pub async fn encrypt_under_all(options: Options<Keyed, ContextOption>) -> anyhow::Result<Call> {
    let keyed = options.subject;
    anyhow::ensure!(
        keyed.algorithm.is_none(),
        "an AES_256_SIV key has one algorithm; leave --algorithm out"
    );

    let operation = Operation::EncryptUnderAll(v1::EncryptUnderAllRequest {
        plaintext: keyed.source.at_most(MAX_PLAINTEXT_BYTES, "").await?,
        context: options.more.pairs()?,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, keyed.named, operation))
}

pub async fn sign_jwt(options: Options<Keyed, TokenType>) -> anyhow::Result<Call> {
    let keyed = options.subject;
    keyed.source.refuse_to_replace(&options.delivery)?;
    let claims = keyfold_operator::yaml::decode(&keyed.source.at_most(MAX_CLAIMS_BYTES, "").await?);
    let claims = claims.map_err(|_| ErrorCode::Validation.because("the claims are not text"))?;

    let operation = Operation::SignJwt(v1::SignJwtRequest {
        claims: claims.trim().to_owned(),
        algorithm: keyed.algorithm,
        typ: options.more.typ,
        ..Default::default()
    });
    Ok(Call::on_key(options.delivery, keyed.named, operation))
}

pub fn jwks(options: Options<Named, Nothing>) -> Call {
    Call::on_key(
        options.delivery,
        options.subject,
        Operation::GetJwks(Default::default()),
    )
}

impl Source {
    /// The message cannot be had back from a signature or a MAC.
    fn refuse_to_replace(&self, delivery: &Delivery) -> anyhow::Result<()> {
        let Some(output) = delivery
            .out
            .as_deref()
            .and_then(|path| path.metadata().ok())
        else {
            return Ok(());
        };
        let input = input::metadata(self.input.as_deref())?;

        if output.is_file() && (input.dev(), input.ino()) == (output.dev(), output.ino()) {
            let problem =
                "-o names the input, which the result would replace for good; name another file";
            return Err(ErrorCode::Validation.because(problem).into());
        }
        Ok(())
    }

    /// Reads the input. `remedy` follows the refusal of one that is too long.
    async fn at_most(&self, limit: usize, remedy: &str) -> anyhow::Result<Vec<u8>> {
        let bytes = input::bytes_with_remedy(self.input.as_deref(), limit, remedy).await?;
        Ok(bytes.into_exposed())
    }

    /// Reads a ciphertext. For an envelope, it names the `command` that does the same job.
    async fn ciphertext(&self, command: &str) -> anyhow::Result<Vec<u8>> {
        let remedy = format!("; if it is a sealed file, use `keyfold {command}`");
        let bytes = self.at_most(MAX_SMALL_BYTES, &remedy).await?;
        Ok(input::raw_or_base64(&bytes))
    }

    async fn blob(&self) -> anyhow::Result<Vec<u8>> {
        input::blob(self.input.as_deref()).await
    }
}

impl Keyed {
    /// Reads the message to sign or verify, and returns it with its message type. A message that
    /// is too long to send is hashed here, where the algorithm allows it.
    async fn signed_message(
        &self,
        signed: Signed,
        connection: &Connection,
    ) -> anyhow::Result<(Vec<u8>, Option<String>)> {
        let (start, mut rest) =
            input::start_of(self.source.input.as_deref(), MAX_MESSAGE_BYTES).await?;
        let is_raw = signed
            .message_type
            .as_ref()
            .is_none_or(|kind| kind == "RAW");
        if start.expose().len() <= MAX_MESSAGE_BYTES || !is_raw {
            return Ok((start.into_exposed(), signed.message_type));
        }

        // The algorithm decides the hash. A key's default is the first that it lists.
        let name = match &self.algorithm {
            Some(name) => name.clone(),
            None => {
                let key = describe(&mut connection.connect().await?, &self.named.key).await?;
                cell(&json!(key.algorithms.first()))
            }
        };
        let algorithm = Algorithm::from_field("algorithm", &name)?;
        if algorithm.signature_scheme().is_none() {
            return Err(ErrorCode::InvalidKeyUsage
                .because(format!("{name} does not sign"))
                .into());
        }

        let too_long = || {
            ErrorCode::Validation.because(format!(
                "{name} signs up to {MAX_MESSAGE_BYTES} bytes; sign a list of checksums"
            ))
        };
        let mut hasher = Hasher::before(algorithm).ok_or_else(too_long)?;
        let hashed = tokio::task::spawn_blocking(move || {
            std::io::copy(&mut start.expose().chain(&mut rest), &mut hasher)
                .map(|_| hasher.finish())
        });
        let digest = hashed.await?.context("cannot read the message")?;
        Ok((digest, Some("DIGEST".to_owned())))
    }
}
