//! `keyfold import`: fetches a wrapping key, wraps the material here, and sends it.

mod jwk;
mod key_file;
mod openssh;
mod pkcs8;
mod secret_key;
mod vault;

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use keyfold_core::crypto::import::{CheckedMaterial, WrappingAlgorithm};
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::metadata::{KeyMetadata, KeySpec};
use keyfold_core::{KeyRef, SecretBytes};
use keyfold_proto::v1::{ImportParametersRequest, ImportRequest, KeyRequest};

use self::secret_key::Encoding;
use crate::client::{Connection, agent_error};
use crate::input;
use crate::report::Format;
use keyfold_core::{ErrorCode, KmsError};
use zeroize::Zeroizing;

/// Room for a chain of certificates beside the key.
const MAX_FILE_BYTES: usize = 256 * 1024;

// The arguments of `keyfold import`.
#[derive(Args)]
pub struct Options {
    /// A key with origin EXTERNAL, or with --from-vault the name of a new key
    key: KeyRef,
    /// A secret key, or a private key as PKCS#8, PKCS#1, SEC1, OpenSSH or JWK [default: standard input]
    #[arg(short, long = "in", value_name = "FILE")]
    input: Option<PathBuf>,
    /// How an AES or HMAC key is written [default: found out, and refused if that is ambiguous]
    #[arg(long, value_enum)]
    encoding: Option<Encoding>,
    /// When Keyfold removes the material, in RFC 3339 [default: never]
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Remove the material at once; the same can be imported again
    #[arg(long, conflicts_with_all = ["input", "encoding", "expires_at"])]
    delete: bool,
    /// Make the key from the output of `vault read transit/backup/NAME`, with all its versions
    #[arg(long, value_name = "FILE", conflicts_with_all = ["input", "encoding", "expires_at", "delete"])]
    from_vault: Option<PathBuf>,
    /// With --from-vault: print the KmsKey that the backup implies, and import nothing
    #[arg(long, requires = "from_vault")]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(options: Options, format: Format) -> anyhow::Result<()> {
    if let Some(backup) = &options.from_vault {
        return vault::run(&options, backup, format).await;
    }

    let mut client = options.connection.connect().await?;
    let key = options.key.to_string();

    let described = if options.delete {
        let request = KeyRequest { key };
        client.delete_imported_key_material(request).await
    } else {
        let material = input::bytes(options.input.as_deref(), MAX_FILE_BYTES).await?;

        let algorithm = WrappingAlgorithm::RsaAesSha256;
        let wanted = ImportParametersRequest {
            key: key.clone(),
            wrapping_algorithm: algorithm.to_string(),
            ..Default::default()
        };
        let parameters = client
            .get_parameters_for_import(wanted)
            .await
            .map_err(agent_error)?
            .into_inner();

        let spec = KeySpec::from_field("the key's spec", &parameters.key_spec)?;
        let material = read_material(spec, &material, options.encoding)
            .with_context(|| format!("cannot import {}", input::name(options.input.as_deref())))?;
        let wrapped_material = algorithm
            .wrap(&parameters.public_key, &material)
            .context("the wrapping key is unusable")?;

        let request = ImportRequest {
            key,
            import_token: parameters.import_token,
            wrapped_material,
            expires_at: options.expires_at,
            ..Default::default()
        };
        client.import_key_material(request).await
    };

    let key = KeyMetadata::try_from(described.map_err(agent_error)?.into_inner())?;
    format.print(&key, |_| {
        let line = format!("key {}:{} is {}", key.namespace, key.name, key.state);
        vec![vec![line]]
    })
}

/// Turns a file into the one form that the operator takes: raw bytes, or PKCS#8.
fn read_material(
    spec: KeySpec,
    file: &SecretBytes,
    encoding: Option<Encoding>,
) -> Result<SecretBytes, KmsError> {
    if file.expose().is_empty() {
        return Err(refuse("it is empty"));
    }
    if !spec.is_pair() {
        return secret_key::read(spec, file.expose(), encoding);
    }
    if encoding.is_some() {
        let problem = format!("--encoding is for AES and HMAC keys, and this key is {spec}");
        return Err(ErrorCode::Validation.because(problem));
    }

    let private_key = key_file::read(file.expose())?;
    match CheckedMaterial::new(spec, private_key.expose().to_vec().into()) {
        Ok(checked) => Ok(checked.bytes),
        Err(_) => Err(refuse(pkcs8::why_unfit(private_key.expose(), spec))),
    }
}

fn refuse(problem: impl Into<String>) -> KmsError {
    ErrorCode::IncorrectKeyMaterial.because(problem.into())
}

/// The file as text, without a byte-order mark, if it is text in UTF-8 or marked UTF-16.
fn as_text(file: &[u8]) -> Option<Zeroizing<String>> {
    let text = Zeroizing::new(keyfold_operator::yaml::decode(file).ok()?);
    let is_printable = |letter: char| !letter.is_control() || letter.is_ascii_whitespace();

    // Random bytes can begin with UTF-16's mark by chance, and are then hardly ever ASCII.
    let is_plausible =
        text.is_ascii() || text.contains("-----BEGIN") || str::from_utf8(file).is_ok();
    (is_plausible && text.chars().all(is_printable)).then_some(text)
}
