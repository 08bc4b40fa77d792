//! `keyfold seal` and `keyfold open`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::pin::Pin;

use anyhow::{Context as _, ensure};
use clap::Args;
use futures::TryStreamExt;
use keyfold_core::envelope::CHUNK_BYTES;
use keyfold_core::{Context, KeyRef};
use keyfold_proto::v1::{StreamRequest, StreamResponse};
use tokio::io::AsyncRead;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::io::ReaderStream;
use tonic::{Response, Status, Streaming};

use crate::client::{SocketOption, agent_error, context_pair};
use crate::output::Output;

#[derive(Args)]
pub struct SealOptions {
    /// A name, NAMESPACE:NAME, a key id, alias/NAME or an ARN
    key: KeyRef,
    #[command(flatten)]
    transfer: Transfer,
}

#[derive(Args)]
pub struct OpenOptions {
    /// Refuse an envelope that was sealed under another key
    key: Option<KeyRef>,
    #[command(flatten)]
    transfer: Transfer,
}

#[derive(Args)]
struct Transfer {
    /// Read this file [default: standard input]
    #[arg(short, long = "in", value_name = "FILE")]
    input: Option<PathBuf>,
    /// Write this file, whole or not at all [default: standard output]
    #[arg(short, long = "out", value_name = "FILE")]
    output: Option<PathBuf>,
    /// A pair of the encryption context; open needs the same pairs as seal
    #[arg(long, value_name = "NAME=VALUE", value_parser = context_pair)]
    context: Vec<(String, String)>,
    #[command(flatten)]
    socket: SocketOption,
}

pub async fn seal(SealOptions { key, transfer }: SealOptions) -> anyhow::Result<()> {
    ensure!(
        transfer.output.is_some() || !std::io::stdout().is_terminal(),
        "an envelope is binary; give -o FILE or a pipe"
    );
    let mut client = transfer.socket.connect().await?;
    transfer.run(Some(key), |requests| client.seal(requests)).await
}

pub async fn open(OpenOptions { key, transfer }: OpenOptions) -> anyhow::Result<()> {
    let mut client = transfer.socket.connect().await?;
    transfer.run(key, |requests| client.open(requests)).await
}

impl Transfer {
    async fn run<F: Future<Output = Result<Response<Streaming<StreamResponse>>, Status>>>(
        &self,
        key: Option<KeyRef>,
        call: impl FnOnce(ReceiverStream<StreamRequest>) -> F,
    ) -> anyhow::Result<()> {
        let context = Context::from_pairs(self.context.clone())?.pairs().clone();
        let input_path = self.input.as_deref().filter(|path| *path != Path::new("-"));
        let unreadable = || format!("cannot read {}", input_path.unwrap_or(Path::new("standard input")).display());
        let input: Pin<Box<dyn AsyncRead>> = match input_path {
            Some(path) => Box::pin(tokio::fs::File::open(path).await.with_context(unreadable)?),
            None => Box::pin(tokio::io::stdin()),
        };
        let mut output = Output::open(self.output.as_deref())?;

        let (sender, requests) = mpsc::channel(2);
        let send = async {
            let key = key.map(|key| key.to_string()).unwrap_or_default();
            let mut pieces = ReaderStream::with_capacity(input, 4 * CHUNK_BYTES);
            let mut next = Some(StreamRequest { key, context, ..StreamRequest::default() });
            while let Some(request) = next
                && sender.send(request).await.is_ok()
            {
                // An error here ends the whole call, so that half of the input is never sealed as if it were all.
                next = pieces
                    .try_next()
                    .await
                    .with_context(unreadable)?
                    .map(|data| StreamRequest { data, ..StreamRequest::default() });
            }
            drop(sender);
            std::future::pending().await
        };
        let receive = async {
            let mut responses = call(ReceiverStream::new(requests)).await.map_err(agent_error)?.into_inner();
            while let Some(response) = responses.message().await.map_err(agent_error)? {
                output.write(&response.data)?;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            biased;
            failed = send => failed,
            received = receive => received,
        }?;
        output.commit()
    }
}
