//! Runs a use of a key: the one item that a request is, or each item of its `batch_input`.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use keyfold_core::{ErrorCode, KmsError};
use serde_json::{Map, Value, json};

use super::fields::Fields;
use super::route::{Using, Verb, key_named};
use super::tasks::KindOfKey;
use super::{Answer, invalid, keys, status_of, tasks, text_of};
use crate::leases::HeldLease;
use crate::operations::{Agent, Call};

pub const MAX_ITEMS: usize = 10_000;
/// The items that are left after this fail, so that an outage does not hold a caller for an hour.
const BATCH_TIME: Duration = Duration::from_secs(60);
/// Other calls get a turn after this many items.
const ITEMS_IN_A_TURN: usize = 64;

/// The fields that belong to one item. The others apply to a whole batch.
const OF_AN_ITEM: [&str; 10] = [
    "plaintext",
    "ciphertext",
    "context",
    "associated_data",
    "nonce",
    "input",
    "signature",
    "hmac",
    "reference",
    "key_version",
];

/// The request's items, and whether they are a batch.
pub fn read(fields: &mut Fields) -> Result<(Vec<Fields>, bool), KmsError> {
    let items = match fields.take("batch_input") {
        Some(Value::Array(items)) if items.is_empty() => {
            return Err(invalid("missing batch input to process"));
        }
        Some(Value::Array(items)) if items.len() <= MAX_ITEMS => items,
        Some(_) => {
            return Err(invalid(format!(
                "batch_input must be a list of up to {MAX_ITEMS} objects"
            )));
        }
        None => {
            let own = OF_AN_ITEM
                .into_iter()
                .filter_map(|name| Some((name.to_owned(), fields.take(name)?)));
            return Ok((vec![Fields::of(own.collect())], false));
        }
    };

    fields.allow(&OF_AN_ITEM);
    let fields_of = |item: Value| match item {
        Value::Object(fields) => Ok(Fields::of(fields)),
        _ => Err(invalid("each item of batch_input must be an object")),
    };
    Ok((
        items.into_iter().map(fields_of).collect::<Result<_, _>>()?,
        true,
    ))
}

pub async fn serve(
    agent: &Agent,
    call: Call,
    using: &Using,
    fields: &mut Fields,
) -> Result<Answer, KmsError> {
    fields.allow(&[
        "type",
        "convergent_encryption",
        "partial_failure_response_code",
    ]);
    let (mut items, is_batch) = read(fields).or_else(|error| agent.refuse(call, error))?;
    let kind = KindOfKey::from(
        &lease_of(agent, call, using, &mut items[0], fields)
            .await?
            .terms,
    );

    if !is_batch {
        let data = run(agent, call, using, &mut items[0], fields, kind).await?;
        return Ok(Answer::ok(data));
    }
    Box::pin(run_batch(agent, call, using, items, fields, kind)).await
}

/// How a request is read depends on the kind of key. As in Vault, an encrypt makes a key that does
/// not exist, if the caller may.
async fn lease_of(
    agent: &Agent,
    call: Call,
    using: &Using,
    first: &mut Fields,
    fields: &mut Fields,
) -> Result<Arc<HeldLease>, KmsError> {
    let key = key_named(&using.name).or_else(|error| agent.refuse(call, error))?;

    let mut lease = agent.leases.get(call.id, &key).await;
    if using.verb == Verb::Encrypt
        && lease
            .as_ref()
            .is_err_and(|error| error.code == ErrorCode::NotFound)
    {
        Box::pin(keys::create_for_encryption(
            agent,
            &using.name,
            first,
            fields,
        ))
        .await?;
        lease = agent.leases.get(call.id, &key).await;
    }

    lease.or_else(|error| {
        let mut entry = agent.audit_entry(call);
        entry.key = Some(key.to_string().into());
        agent.finish(call, &entry, Err(error))
    })
}

async fn run(
    agent: &Agent,
    mut call: Call,
    using: &Using,
    item: &mut Fields,
    fields: &mut Fields,
    kind: KindOfKey,
) -> Result<Value, KmsError> {
    let (mut request, shape) =
        tasks::plan(using, item, fields, kind).or_else(|error| agent.refuse(call, error))?;
    if item.peek("hmac").is_some() && using.verb == Verb::Verify {
        call.operation = "VerifyMac";
    }

    let served = agent.serve_request(call, &mut request, false).await;
    shape.answer(served.map(|served| served.outcome))
}

async fn run_batch(
    agent: &Agent,
    first: Call,
    using: &Using,
    items: Vec<Fields>,
    fields: &mut Fields,
    kind: KindOfKey,
) -> Result<Answer, KmsError> {
    let partial_status = fields
        .number("partial_failure_response_code")
        .or_else(|error| agent.refuse(first, error))?;
    let count = items.len();
    let mut results = Vec::with_capacity(count);
    let mut failures = Vec::new();

    for (index, mut item) in items.into_iter().enumerate() {
        let call = Call::begin(first.operation);
        let result = if first.started.elapsed() < BATCH_TIME {
            run(agent, call, using, &mut item, fields, kind).await
        } else {
            agent.refuse(
                call,
                ErrorCode::DependencyTimeout
                    .because(format!("the batch ran for {BATCH_TIME:?} before this item")),
            )
        };

        let mut result = result.unwrap_or_else(|error| {
            let result = failed_item(using.verb, &error);
            failures.push(error);
            result
        });
        result["reference"] = item
            .text("reference")
            .ok()
            .flatten()
            .unwrap_or_default()
            .into();
        if using.verb == Verb::Hmac {
            // It means nothing, and Vault has it.
            result["valid"] = false.into();
        }
        results.push(result);

        if (index + 1) % ITEMS_IN_A_TURN == 0 {
            tokio::task::yield_now().await;
        }
    }

    // In Vault a right is to a path, so a caller without it is refused as a whole.
    if failures.len() == count
        && failures
            .iter()
            .all(|error| error.code == ErrorCode::AccessDenied)
    {
        return Err(failures.swap_remove(0));
    }
    let status = batch_status(using.verb, &failures, count, partial_status);
    Ok(Answer::Data(status, json!({"batch_results": results})))
}

fn failed_item(verb: Verb, error: &KmsError) -> Value {
    let mut result = Map::from_iter([("error".to_owned(), text_of(error).into())]);
    match verb {
        Verb::Decrypt => result.insert("plaintext".to_owned(), "".into()),
        Verb::Verify => result.insert("valid".to_owned(), false.into()),
        Verb::Sign => result.insert("key_version".to_owned(), 0.into()),
        _ => None,
    };
    result.into()
}

/// Only the calls that encrypt or decrypt tell of a bad item in their status.
fn batch_status(
    verb: Verb,
    failures: &[KmsError],
    count: usize,
    partial_status: Option<u32>,
) -> StatusCode {
    if let Some(outage) = failures.iter().find(|error| error.code.is_transient()) {
        return status_of(outage);
    }
    if failures.is_empty() || !matches!(verb, Verb::Encrypt | Verb::Decrypt) {
        return StatusCode::OK;
    }

    let asked =
        partial_status.filter(|status| failures.len() < count && (200..600).contains(status));
    let asked = asked.and_then(|status| StatusCode::from_u16(status as u16).ok());
    asked.unwrap_or(StatusCode::BAD_REQUEST)
}
