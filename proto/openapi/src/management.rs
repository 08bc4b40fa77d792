//! The routes that manage keys, their imported material and their grants.

use keyfold_core::model::metadata::KeyMetadata;
use keyfold_operator::resources::{KeyGrantSpec, KmsKeySpec};
use keyfold_proto::{KeyPage, v1};
use schemars::JsonSchema;
use serde_json::{Value, json};

use crate::document::{Document, Route, as_json, object, query};

pub fn add_routes(document: &mut Document) {
    let key = document.answer::<KeyMetadata>();
    let grant = document.answer::<v1::Grant>();
    let page = document.answer::<KeyPage>();

    add_listing(document, page);
    add_lifecycle(document, &key);
    add_import(document, &key);
    add_grants(document, &grant);
}

fn add_listing(document: &mut Document, page: Value) {
    let limit = query(
        "limit",
        json!({"type": "integer", "minimum": 1, "maximum": 1000}),
        "The default is 100",
    );
    let marker = query(
        "marker",
        json!({"type": "string"}),
        "The next_marker of the page before",
    );

    document.add(Route {
        method_and_path: "get /keys",
        id: "ListKeys",
        summary: "List keys",
        request: None,
        answer: page,
        query: vec![limit, marker],
    });
}

/// The routes from a key's creation to its deletion. Each answers with the key's metadata.
fn add_lifecycle(document: &mut Document, key: &Value) {
    let spec = named_spec::<KmsKeySpec>(document, &["name"]);
    let window = json!({
        "window_days": {"type": ["integer", "null"], "minimum": 7, "maximum": 30},
    });

    let routes = [
        ("post /keys", "CreateKey", "Make a key", Some(spec)),
        ("get /keys/{key}", "DescribeKey", "Describe a key", None),
        (
            "post /keys/{key}/rotate",
            "RotateKey",
            "Add a version",
            None,
        ),
        ("post /keys/{key}/enable", "EnableKey", "Enable a key", None),
        (
            "post /keys/{key}/disable",
            "DisableKey",
            "Disable a key",
            None,
        ),
        (
            "post /keys/{key}/schedule-deletion",
            "ScheduleKeyDeletion",
            "Destroy a key after a waiting period",
            Some(as_json(object(window, &[]))),
        ),
        (
            "post /keys/{key}/cancel-deletion",
            "CancelKeyDeletion",
            "Keep a key that is pending deletion",
            None,
        ),
    ];

    for (method_and_path, id, summary, request) in routes {
        document.add(Route {
            method_and_path,
            id,
            summary,
            request,
            answer: key.clone(),
            query: vec![],
        });
    }
}

fn add_import(document: &mut Document, key: &Value) {
    let text = json!({"type": "string"});
    let bytes = json!({"$ref": "#/components/schemas/Base64"});

    let material = json!({
        "import_token": bytes,
        "wrapped_material": bytes,
        "version": {"type": ["integer", "null"], "minimum": 0, "maximum": u32::MAX},
        "created_at": {"type": ["string", "null"]},
        "expires_at": {"type": ["string", "null"]},
    });
    let material = object(material, &["import_token", "wrapped_material"]);
    document.add(Route {
        method_and_path: "post /keys/{key}/import",
        id: "ImportKeyMaterial",
        summary: "Import material",
        request: Some(as_json(material)),
        answer: key.clone(),
        query: vec![],
    });

    document.add(Route {
        method_and_path: "delete /keys/{key}/import",
        id: "DeleteImportedKeyMaterial",
        summary: "Remove imported material",
        request: None,
        answer: key.clone(),
        query: vec![],
    });

    let wrapping = json!({"wrapping_algorithm": text, "wrapping_key_spec": text});
    let parameters = object(
        json!({"public_key": bytes, "import_token": bytes, "expires_at": text}),
        &["public_key", "import_token", "expires_at"],
    );
    document.add(Route {
        method_and_path: "post /keys/{key}/import-parameters",
        id: "GetParametersForImport",
        summary: "Get a wrapping key",
        request: Some(as_json(object(wrapping, &[]))),
        answer: as_json(parameters),
        query: vec![],
    });
}

fn add_grants(document: &mut Document, grant: &Value) {
    let spec = named_spec::<KeyGrantSpec>(document, &["grantee", "operations"]);
    document.add(Route {
        method_and_path: "post /keys/{key}/grants",
        id: "CreateGrant",
        summary: "Make a grant",
        request: Some(spec),
        answer: grant.clone(),
        query: vec![],
    });

    document.add(Route {
        method_and_path: "delete /keys/{key}/grants/{grant}",
        id: "RevokeGrant",
        summary: "Delete a grant",
        request: None,
        answer: grant.clone(),
        query: vec![],
    });
}

/// The content of a request that makes a resource: the fields of its spec, and a `name`. A grant's
/// `key` is left out, since the path gives it.
///
/// The fields may also be in snake case, so the schema does not rule out other properties.
fn named_spec<T: JsonSchema>(document: &mut Document, required: &[&str]) -> Value {
    let mut spec = T::json_schema(&mut document.reading).to_value();
    let mut properties = spec["properties"].take();
    properties.as_object_mut().unwrap().remove("key");
    properties["name"] = json!({"type": "string"});

    as_json(json!({"type": "object", "properties": properties, "required": required}))
}
