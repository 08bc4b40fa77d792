//! A command for each operation that takes one message and gives one.

mod call;
mod options;

use std::path::Path;

use anyhow::{Context as _, bail, ensure};
use keyfold_proto::json::to_base64;
use keyfold_proto::{Answer, MAX_BATCH_BYTES, v1};
use serde_json::json;

use self::call::Call;
pub use self::options::{Command, Named};
use self::options::{Delivery, KeyFormat};
use crate::client::run_batch;
use crate::input;
use crate::output::Output;
use crate::report::note;
use crate::report::{Format, cell};

impl Command {
    pub async fn run(self, format: Format) -> anyhow::Result<()> {
        let call = match self {
            Self::Batch(options) => {
                return batch(options.subject.input.as_deref(), options.delivery, format).await;
            }
            Self::Encrypt(options) => call::encrypt(options).await?,
            Self::Decrypt(options) => call::decrypt(options).await?,
            Self::ReEncrypt(options) => call::re_encrypt(options).await?,
            Self::GenerateDataKey(options) => call::generate_data_key(options)?,
            Self::GenerateDataKeyPair(options) => call::generate_data_key_pair(options)?,
            Self::Random(options) => call::random(options),
            Self::DeriveKey(options) => call::derive_key(options)?,
            Self::Sign(options) => call::sign(options).await?,
            Self::Verify(options) => call::verify(options).await?,
            Self::GenerateMac(options) => call::generate_mac(options).await?,
            Self::VerifyMac(options) => call::verify_mac(options).await?,
            Self::DeriveSharedSecret(options) => call::derive_shared_secret(options).await?,
            Self::Encapsulate(options) => call::encapsulate(options),
            Self::Decapsulate(options) => call::decapsulate(options).await?,
            Self::PublicKey(options) => call::public_key(options),
            Self::EncryptUnderAll(options) => call::encrypt_under_all(options).await?,
            Self::SignJwt(options) => call::sign_jwt(options).await?,
            Self::Jwks(options) => call::jwks(options),
        };
        send(call, format).await
    }
}

async fn send(call: Call, format: Format) -> anyhow::Result<()> {
    let out = call.delivery.out.as_deref();
    ensure!(
        out != Some(Path::new("json")),
        "-o names a file; for JSON give --output json"
    );

    // A batch of one lets every kind of operation go by the same call.
    let mut client = call.delivery.connection.connect().await?;
    let key = call.key.map(|key| key.to_string()).unwrap_or_default();
    let mut results = run_batch(&mut client, vec![call.operation.with_key(key)]).await?;
    let answer = results.pop().context("the answer is empty")??;

    present(answer, call.key_format, out, format)
}

/// Writes the answer to the file `out`, or prints it.
fn present(
    answer: Answer,
    key_format: KeyFormat,
    out: Option<&Path>,
    format: Format,
) -> anyhow::Result<()> {
    let text = match &answer {
        Answer::Ciphertexts(all) => all
            .ciphertexts
            .iter()
            .map(|bytes| to_base64(bytes) + "\n")
            .collect(),
        Answer::Jwt(signed) => format!("{}\n", signed.token),
        Answer::Jwks(set) => format!("{}\n", json!(set)),
        _ => String::new(),
    };

    // A plaintext, a public key or text is printed as it is, and other bytes as base64.
    let (result, prints_raw) = match &answer {
        Answer::Ciphertexts(_) | Answer::Jwt(_) | Answer::Jwks(_) => (text.as_bytes(), true),
        Answer::Ciphertext(v1::CiphertextResponse {
            ciphertext: bytes, ..
        })
        | Answer::Random(v1::RandomResponse { plaintext: bytes })
        | Answer::Signature(v1::SignatureResponse {
            signature: bytes, ..
        })
        | Answer::Mac(v1::MacResponse { mac: bytes, .. })
        | Answer::DerivedKey(v1::DerivedKeyResponse {
            plaintext: bytes, ..
        })
        | Answer::SharedSecret(v1::SharedSecretResponse {
            shared_secret: bytes,
            ..
        }) => (&bytes[..], false),
        Answer::Plaintext(answer) => (&answer.plaintext[..], true),
        Answer::PublicKey(key) => match key_format {
            KeyFormat::Pem => (key.pem.as_bytes(), true),
            KeyFormat::Jwk => (key.jwk.as_bytes(), true),
            KeyFormat::Der => (&key.public_key[..], true),
        },
        Answer::DataKey(key) if out.is_some() && key.plaintext.is_empty() => {
            (&key.ciphertext[..], false)
        }
        _ if out.is_some() => {
            bail!("this result has several parts; leave -o out, and give --output json")
        }
        _ => return format.print_fields(&answer),
    };

    if out.is_some() || format == Format::Table {
        let mut output = Output::open(out)?;
        if out.is_some() || prints_raw {
            output.write(result)?;
        } else {
            output.write((to_base64(result) + "\n").as_bytes())?;
        }
        output.commit()?;
    }

    if format == Format::Json {
        return format.print_fields(&answer);
    }
    if let Answer::DerivedKey(key) = &answer {
        eprintln!(
            "From version {0}: give --version {0} to get it again after a rotation.",
            key.version
        );
    }
    Ok(())
}

/// Runs `keyfold batch`. It prints every result, and then fails if any item did.
async fn batch(path: Option<&Path>, delivery: Delivery, format: Format) -> anyhow::Result<()> {
    ensure!(
        delivery.out.is_none(),
        "a batch has several results; leave -o out, and give --output json"
    );

    let text = input::bytes(path, MAX_BATCH_BYTES).await?;
    let items = keyfold_agent::parse_batch(text.expose())?;
    let numbered = items
        .flat_map(|items| std::iter::repeat_n(items.operation, items.count))
        .enumerate();
    let operations =
        numbered.map(|(index, operation)| operation.with_context(|| format!("item {}", index + 1)));

    let mut client = delivery.connection.connect().await?;
    let results = run_batch(&mut client, operations.collect::<Result<_, _>>()?).await?;

    let first_failure = results
        .iter()
        .find_map(|result| result.as_ref().err().cloned());
    let failed = results.iter().filter(|result| result.is_err()).count();
    let done = results.len() - failed;
    let items: Vec<Answer> = results
        .into_iter()
        .map(|result| result.unwrap_or_else(|error| Answer::Failure(error.into())))
        .collect();
    format.print(&json!({"items": items}), |_| {
        items
            .iter()
            .enumerate()
            .map(|(index, item)| vec![(index + 1).to_string(), cell(&json!(item))])
            .collect()
    })?;

    note(format_args!("{done} done, 0 skipped, {failed} failed"));
    match first_failure {
        Some(error) => Err(anyhow::Error::new(error).context("not every item succeeded")),
        None => Ok(()),
    }
}
