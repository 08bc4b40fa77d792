//! `keyfold check`: asks the agent whether operations would pass, and by which rule.

use clap::Args;
use keyfold_core::model::specs::KeySpec;
use keyfold_core::{ErrorCode, KeyRef, Operation};
use keyfold_proto::v1::{CheckRequest, Verdict};

use crate::client::{Client, Connection, ContextOption, agent_error, describe};
use crate::report::Format;

// The arguments of `keyfold check`.
#[derive(Args)]
pub struct Options {
    /// A name, NAMESPACE:NAME, a key id, alias/NAME or an ARN
    key: KeyRef,
    /// As a grant lists them [default: the usual ones for the key]
    operations: Vec<String>,
    #[command(flatten)]
    context: ContextOption,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(options: Options, format: Format) -> anyhow::Result<()> {
    let mut client = options.connection.connect().await?;
    let mut operations = options.operations;
    if operations.is_empty() {
        let usual = usual_operations(&mut client, &options.key).await;
        operations = usual.iter().map(Operation::to_string).collect();
    }

    let question = CheckRequest {
        key: options.key.to_string(),
        operations,
        context: options.context.pairs()?,
    };
    let response = client.check(question).await.map_err(agent_error)?;
    let answer = response.into_inner();

    format.print(&answer, |_| {
        let notes = answer
            .policy_notes
            .iter()
            .map(|note| vec![format!("In the key's policy, {note}")]);
        answer.operations.iter().map(row).chain(notes).collect()
    })?;
    if !answer.allowed {
        let refusal = ErrorCode::AccessDenied.because("not every operation would pass");
        return Err(refusal.into());
    }
    Ok(())
}

/// The operations to check if the user names none. A key that cannot be described is taken for an
/// AES key.
async fn usual_operations(client: &mut Client, key: &KeyRef) -> Vec<Operation> {
    match describe(client, key).await {
        Ok(key) if key.key_spec != KeySpec::Aes256 => {
            Operation::all_uses_of(key.key_spec, key.usage).collect()
        }
        Ok(_) | Err(_) => vec![
            Operation::Encrypt,
            Operation::Decrypt,
            Operation::GenerateDataKey,
        ],
    }
}

fn row(verdict: &Verdict) -> Vec<String> {
    let outcome = if verdict.allowed {
        format!("allowed by {}", verdict.rule())
    } else {
        format!("refused: {}", verdict.message())
    };
    vec![format!("{:<16} {outcome}", verdict.operation)]
}
