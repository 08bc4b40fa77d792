//! Reaching the agent's socket.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Args;
use hyper_util::rt::TokioIo;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_proto::from_status;
use keyfold_proto::v1::kms_client::KmsClient;
use tokio::net::UnixStream;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

const POD_SOCKET: &str = "/run/keyfold/agent.sock";

#[derive(Args)]
pub struct SocketOption {
    /// The agent's socket [default: the pod's, or else that of `keyfold dev`]
    #[arg(long, env = "KEYFOLD_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl SocketOption {
    pub async fn connect(&self) -> anyhow::Result<KmsClient<Channel>> {
        let path = match &self.socket {
            Some(path) => path.clone(),
            None if Path::new(POD_SOCKET).exists() => POD_SOCKET.into(),
            None => {
                crate::dev::default_data_folder().map_or(POD_SOCKET.into(), |data| data.join(crate::dev::SOCKET_NAME))
            }
        };
        let mut connection = Some(UnixStream::connect(&path).await.map_err(|error| {
            ErrorCode::DependencyTimeout.because(format!(
                "cannot reach an agent at {}: {error}. Start `keyfold dev`, or set KEYFOLD_SOCKET or --socket",
                path.display()
            ))
        })?);
        let connector = tower::service_fn(move |_| {
            std::future::ready(
                connection.take().map(TokioIo::new).ok_or_else(|| io::Error::other("the connection was lost")),
            )
        });
        Ok(KmsClient::new(Endpoint::from_static("http://localhost").connect_with_connector_lazy(connector)))
    }
}

pub fn context_pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("it has no =")
}

pub fn agent_error(status: Status) -> KmsError {
    from_status(&status, "the agent")
}

/// Runs a command until it ends or is interrupted. Either way its destructors run, so no partial file is left.
pub fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let termination = keyfold_runtime::process::termination().context("cannot listen for signals")?;
        tokio::select! {
            result = command => result,
            () = termination => bail!("interrupted"),
        }
    });
    // A read of standard input cannot be cancelled.
    runtime.shutdown_background();
    result
}
