//! The routes that take one message and give one: each verb, a batch of them, and `check`.

use keyfold_proto::{MAX_BATCH_ITEMS, Verb, v1};
use serde_json::{Value, json};

use crate::document::{Document, Route, as_json, object, query};

/// What the route of a public key can answer with, besides JSON.
const PUBLIC_KEY_MEDIA_TYPES: [&str; 3] = [
    "application/octet-stream",
    "application/x-pem-file",
    "application/jwk+json",
];

pub fn add_routes(document: &mut Document) {
    // An item of a batch is any verb's request, and its result is a failure or any verb's answer.
    let mut batch_items = Vec::new();
    let mut batch_results = vec![json!(document.writing.subschema_for::<v1::Failure>())];

    for &verb in Verb::ALL {
        let (request, answer) = verb.schemas(&mut document.reading, &mut document.writing);
        batch_items.push(batch_item(document, verb));
        batch_results.push(json!(answer));
        add_verb(document, verb, as_json(request), as_json(answer));
    }

    add_batch(document, &batch_items, &batch_results);
    add_check(document);
}

/// The schema of a verb's request, with the operation and the key that its path would give. The
/// request's own schema must have been made already.
fn batch_item(document: &Document, verb: Verb) -> Value {
    let request_name = format!("{}Request", verb.name());
    let mut item = document.reading.definitions()[&request_name].clone();
    item["properties"]["operation"] = json!({"const": verb.route()});
    item["properties"]["key"] = json!({"type": "string"});

    let mut required = item["required"].as_array().cloned().unwrap_or_default();
    required.push(json!("operation"));
    item["required"] = Value::Array(required);

    item
}

fn add_verb(document: &mut Document, verb: Verb, request: Value, answer: Value) {
    if verb == Verb::GetPublicKey {
        add_public_key(document, answer);
        return;
    }

    if verb == Verb::GetJwks {
        document.add(Route {
            method_and_path: "get /keys/{key}/jwks",
            id: verb.name(),
            summary: verb.summary(),
            request: None,
            answer,
            query: vec![],
        });
        return;
    }

    // A ciphertext names its key, so a caller may also decrypt without naming one.
    if verb == Verb::Decrypt {
        document.add(Route {
            method_and_path: "post /decrypt",
            id: "DecryptByItsKey",
            summary: verb.summary(),
            request: Some(request.clone()),
            answer: answer.clone(),
            query: vec![],
        });
    }

    let method_and_path = if verb == Verb::GenerateRandom {
        "post /random".to_owned()
    } else {
        format!("post /keys/{{key}}/{}", verb.route())
    };
    document.add(Route {
        method_and_path: &method_and_path,
        id: verb.name(),
        summary: verb.summary(),
        request: Some(request),
        answer,
        query: vec![],
    });
}

/// This verb is a GET, so its fields are in the query.
fn add_public_key(document: &mut Document, mut answer: Value) {
    for media_type in PUBLIC_KEY_MEDIA_TYPES {
        answer[media_type] = json!({});
    }

    let version = query(
        "version",
        json!({"type": "integer", "minimum": 1}),
        "The default is the current version",
    );
    let version_id = query(
        "version_id",
        json!({"type": "string", "format": "uuid"}),
        "In place of version, where a restore has left two versions with one number",
    );
    let format = query(
        "format",
        json!({"enum": ["json", "der", "pem", "jwk"]}),
        "The default, json, has all three",
    );

    document.add(Route {
        method_and_path: "get /keys/{key}/public-key",
        id: Verb::GetPublicKey.name(),
        summary: Verb::GetPublicKey.summary(),
        request: None,
        answer,
        query: vec![version, version_id, format],
    });
}

fn add_batch(document: &mut Document, items: &[Value], results: &[Value]) {
    let request = json!({
        "items": {"type": "array", "maxItems": MAX_BATCH_ITEMS, "items": {"oneOf": items}},
    });
    let answer = json!({
        "items": {"type": "array", "items": {"anyOf": results, "required": ["request_id"]}},
    });

    document.add(Route {
        method_and_path: "post /batch",
        id: "Batch",
        summary: "Run operations in order, each with its own result or error",
        request: Some(as_json(object(request, &["items"]))),
        answer: as_json(object(answer, &["items"])),
        query: vec![],
    });
}

fn add_check(document: &mut Document) {
    let request = json!({
        "operations": {"type": "array", "items": {"type": "string"}},
        "context": {"type": "object", "additionalProperties": {"type": "string"}},
    });
    let answer = document.answer::<v1::CheckResponse>();

    document.add(Route {
        method_and_path: "post /keys/{key}/check",
        id: "Check",
        summary: "Say whether calls would pass",
        request: Some(as_json(object(request, &["operations"]))),
        answer,
        query: vec![],
    });
}
