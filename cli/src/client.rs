//! Reaching an agent and calling it, and the runtime that the client commands run on.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Args;
use hyper_util::rt::TokioIo;
use keyfold_core::model::metadata::KeyMetadata;
use keyfold_core::{ErrorCode, KeyRef, KmsError};
use keyfold_proto::v1::kms_client::KmsClient;
use keyfold_proto::{Answer, BatchRequest, Operation, POD_SOCKET, from_status, v1};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixStream;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use crate::cluster::ClusterOptions;
use backon::{ConstantBuilder, Retryable};
use std::io::ErrorKind;
use std::time::Duration;

/// A gRPC client of an agent.
pub type Client = KmsClient<Channel>;

const MAX_ANSWER_BYTES: usize = 64 << 20;
/// HTTP/2's default of 16 KiB would cost several system calls for each chunk of a stream.
const FRAME_BYTES: u32 = 256 << 10;
/// These come to two seconds.
const CONNECT_ATTEMPTS: usize = 40;
const CONNECT_INTERVAL: Duration = Duration::from_millis(50);

// The arguments that say which agent to call: one on a socket, or one started here for a cluster.
#[derive(Args)]
pub struct Connection {
    /// The agent's socket [default: the pod's, or else that of `keyfold dev`]
    #[arg(long, env = "KEYFOLD_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(flatten)]
    pub cluster: ClusterOptions,
}

impl Connection {
    pub async fn connect(&self) -> anyhow::Result<Client> {
        if let Some(cluster) = self.cluster.open().await? {
            return Ok(client_on(cluster.start_agent().await?));
        }

        let path = match &self.socket {
            Some(path) => path.clone(),
            None if Path::new(POD_SOCKET).exists() => POD_SOCKET.into(),
            None => crate::dev::default_data_folder()
                .map_or(POD_SOCKET.into(), |data| data.join(crate::dev::SOCKET_NAME)),
        };
        let connection = connect_patiently(&path).await.map_err(|error| {
            ErrorCode::DependencyTimeout.because(format!(
                "cannot reach an agent at {}: {error}. Start `keyfold dev`, \
                 set KEYFOLD_SOCKET or --socket, or give --cluster",
                path.display()
            ))
        })?;
        Ok(client_on(connection))
    }
}

/// Waits a moment for a `keyfold dev` that was started just before this command. It binds its
/// socket early, and a connection then waits there until the keys are ready.
async fn connect_patiently(path: &Path) -> io::Result<UnixStream> {
    let may_be_starting = |error: &io::Error| {
        matches!(
            error.kind(),
            ErrorKind::NotFound | ErrorKind::ConnectionRefused
        )
    };
    let attempts = ConstantBuilder::new()
        .with_delay(CONNECT_INTERVAL)
        .with_max_times(CONNECT_ATTEMPTS);

    (|| UnixStream::connect(path))
        .retry(attempts)
        .when(may_be_starting)
        .await
}

/// Makes a client for a connection that is already open. It does not reconnect if that is lost.
fn client_on(connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Client {
    let mut connection = Some(connection);
    let connector = tower::service_fn(move |_| {
        let unused = connection.take().map(TokioIo::new);
        std::future::ready(unused.ok_or_else(|| io::Error::other("the connection was lost")))
    });

    let channel = Endpoint::from_static("http://localhost")
        .max_frame_size(FRAME_BYTES)
        .connect_with_connector_lazy(connector);
    KmsClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES)
}

pub async fn describe(client: &mut Client, key: &KeyRef) -> Result<KeyMetadata, KmsError> {
    let request = v1::DescribeKeyRequest {
        key: key.to_string(),
    };
    let response = client.describe_key(request).await.map_err(agent_error)?;
    response.into_inner().try_into()
}

/// Sends the operations in one call, and returns a result for each, in the same order.
pub async fn run_batch(
    client: &mut Client,
    operations: Vec<Operation>,
) -> Result<Vec<Result<Answer, KmsError>>, KmsError> {
    let count = operations.len();
    let unreadable = || ErrorCode::Internal.because("the agent's answer is unreadable");

    let request = BatchRequest::from_iter(operations);
    let response = client.batch(request).await.map_err(agent_error)?;
    let items = response.into_inner().items;
    if items.len() != count {
        return Err(unreadable());
    }

    let result_of = |item: v1::BatchResult| match item.answer.ok_or_else(unreadable)? {
        Answer::Failure(failure) => Err(failure.into()),
        answer => Ok(answer),
    };
    Ok(items.into_iter().map(result_of).collect())
}

// The repeatable `--context` argument.
#[derive(Args)]
pub struct ContextOption {
    /// A pair of the encryption context; repeat the flag for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = crate::pairs::context)]
    context: Vec<(String, String)>,
}

impl ContextOption {
    /// The pairs, once they have passed the checks of an encryption context.
    pub fn pairs(&self) -> Result<BTreeMap<String, String>, KmsError> {
        Ok(keyfold_core::Context::from_pairs(self.context.clone())?.into_pairs())
    }
}

/// Turns the status of a failed call to the agent into the error that it carries.
pub fn agent_error(status: Status) -> KmsError {
    from_status(&status, "the agent")
}

/// Runs a command until it ends or is interrupted. Either way its destructors run, so no partial
/// file is left.
pub fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;

    let result = runtime.block_on(async {
        let termination =
            keyfold_runtime::process::termination().context("cannot listen for signals")?;
        tokio::select! {
            result = command => result,
            () = termination => bail!("interrupted"),
        }
    });

    // A read of standard input cannot be cancelled, so do not wait for the blocking threads.
    runtime.shutdown_background();
    result
}
