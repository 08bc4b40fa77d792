//! `keyfold import`: fetches a wrapping key, wraps the material here, and sends it.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use keyfold_core::import::WrappingAlgorithm;
use keyfold_core::secret::KEY_BYTES;
use keyfold_core::{KeyRef, SecretBytes};
use keyfold_proto::v1::{ImportParametersRequest, ImportRequest, KeyRequest};

use crate::client::{SocketOption, agent_error};

const MAX_READ_BYTES: usize = 4096;

#[derive(Args)]
pub struct Options {
    /// A key with origin EXTERNAL
    key: KeyRef,
    /// The material, as raw bytes [default: standard input]
    #[arg(short, long = "in", value_name = "FILE")]
    input: Option<PathBuf>,
    /// When Keyfold removes the material, in RFC 3339 [default: never]
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Remove the material at once; the same can be imported again
    #[arg(long, conflicts_with_all = ["input", "expires_at"])]
    delete: bool,
    #[command(flatten)]
    socket: SocketOption,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let (mut client, key) = (options.socket.connect().await?, options.key.to_string());
    let described = if options.delete {
        client.delete_imported_key_material(KeyRequest { key }).await
    } else {
        let material = read_material(options.input).await?;
        let algorithm = WrappingAlgorithm::RsaAesSha256;
        let wanted = ImportParametersRequest {
            key: key.clone(),
            wrapping_algorithm: algorithm.to_string(),
            ..Default::default()
        };
        let parameters = client.get_parameters_for_import(wanted).await.map_err(agent_error)?.into_inner();
        let wrapped_material =
            algorithm.wrap(&parameters.public_key, &material).context("the wrapping key is unusable")?;
        let import_token = parameters.import_token;
        client
            .import_key_material(ImportRequest { key, import_token, wrapped_material, expires_at: options.expires_at })
            .await
    };
    let described = described.map_err(agent_error)?.into_inner();
    println!("key {}:{} is {}", described.namespace, described.name, described.state);
    Ok(())
}

async fn read_material(path: Option<PathBuf>) -> anyhow::Result<SecretBytes> {
    let path = path.unwrap_or_else(|| "/dev/stdin".into());
    let read = move || {
        // With room for all of it, so that growing leaves no copy.
        let mut bytes = Vec::with_capacity(MAX_READ_BYTES + 1);
        let result = File::open(&path).and_then(|file| file.take(MAX_READ_BYTES as u64).read_to_end(&mut bytes));
        let material = SecretBytes::from(bytes);
        result.map(|_| material).with_context(|| format!("cannot read {}", path.display()))
    };
    let material = tokio::task::spawn_blocking(read).await??;
    let length = material.expose().len();
    ensure!(
        length == KEY_BYTES,
        "the material must be {KEY_BYTES} raw bytes, not {length}; decode hex or base64 first"
    );
    Ok(material)
}
