//! `keyfold check`.

use clap::Args;
use keyfold_core::{Context, ErrorCode, KeyRef};
use keyfold_proto::v1::CheckRequest;

use crate::client::{SocketOption, agent_error, context_pair};

#[derive(Args)]
pub struct Options {
    /// A name, NAMESPACE:NAME, a key id, alias/NAME or an ARN
    key: KeyRef,
    /// As a grant lists them
    #[arg(default_values = ["Encrypt", "Decrypt", "GenerateDataKey"])]
    operations: Vec<String>,
    /// A pair of the encryption context
    #[arg(long, value_name = "NAME=VALUE", value_parser = context_pair)]
    context: Vec<(String, String)>,
    #[command(flatten)]
    socket: SocketOption,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let context = Context::from_pairs(options.context)?.pairs().clone();
    let question = CheckRequest { key: options.key.to_string(), operations: options.operations, context };
    let answer = options.socket.connect().await?.check(question).await.map_err(agent_error)?.into_inner();
    for verdict in &answer.operations {
        let outcome = if verdict.allowed {
            format!("allowed by {}", verdict.rule())
        } else {
            format!("refused: {}", verdict.message())
        };
        println!("{:<16} {outcome}", verdict.operation);
    }
    if answer.allowed { Ok(()) } else { Err(ErrorCode::AccessDenied.because("not every operation would pass").into()) }
}
