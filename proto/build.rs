//! Generates the gRPC code with protox, so that building needs no protoc.
//!
//! The messages of a batch are also the JSON of their HTTP routes, and the source of the OpenAPI
//! document's schemas. So they get serde and schemars attributes too.

use std::path::PathBuf;
use std::{env, fs};

use prost::Message;
use protox::prost_reflect::prost_types::field_descriptor_proto::{Label, Type};
use protox::prost_reflect::prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorSet,
};
use tonic_prost_build::Builder;

const SOCKET_API: &str = "keyfold/v1/kms.proto";
const FILES: [&str; 3] = [
    SOCKET_API,
    "keyfold/v1/key_service.proto",
    "kubernetes/kms_v2.proto",
];
const BOUNDED_STREAM_REQUEST: &str = ".keyfold.v1.BoundedStreamRequest";
/// A message that has bytes under one of these names gets the `Debug` in lib.rs, which shows no
/// field.
const SECRET_FIELDS: [&str; 5] = [
    "plaintext",
    "shared_secret",
    "data",
    "message",
    "chain_secret",
];

const DERIVE_REQUEST: &str =
    "#[derive(serde::Deserialize, schemars::JsonSchema)] #[serde(deny_unknown_fields)]";
const DERIVE_ANSWER: &str = "#[derive(serde::Serialize, schemars::JsonSchema)]";
const AS_BASE64: &str =
    r#"#[serde(with = "crate::json::bytes")] #[schemars(with = "crate::json::Base64")]"#;
const AS_EMBEDDED_JSON: &str =
    r#"#[serde(serialize_with = "crate::json::embedded")] #[schemars(with = "serde_json::Value")]"#;
const FROM_EMBEDDED_OBJECT: &str = r#"#[serde(deserialize_with = "crate::json::object_as_text")] #[schemars(with = "serde_json::Map<String, serde_json::Value>")]"#;
const AS_BASE64_LIST: &str = r#"#[serde(serialize_with = "crate::json::base64_list")] #[schemars(with = "Vec<crate::json::Base64>")]"#;
const AS_CONTEXT: &str = r#"#[serde(default, deserialize_with = "crate::json::context")]"#;
const SKIP_IF_EMPTY: &str = r#"#[serde(skip_serializing_if = "Vec::is_empty")]"#;
const SKIP_IF_NONE: &str = r#"#[serde(skip_serializing_if = "Option::is_none")]"#;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=keyfold\ncargo::rerun-if-changed=kubernetes");
    let mut descriptors = protox::compile(FILES, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);

    // gRPC reflection describes only the socket's API, and as its file has it.
    let socket_api = protox::compile([SOCKET_API], ["."])?;
    fs::write(out.join("kms.descriptors"), socket_api.encode_to_vec())?;

    bound_stream_requests(&mut descriptors);
    fs::write(out.join("opaque_debug.rs"), opaque_debug_call(&descriptors))?;

    let secret_paths =
        secret_messages(&descriptors).map(|(package, message)| path_of(package, message));
    let builder = base_builder().skip_debug(secret_paths);
    let builder = add_batch_json(builder, &descriptors);
    Ok(builder.compile_fds(descriptors)?)
}

/// Every top-level message, with the name of its package.
fn messages(descriptors: &FileDescriptorSet) -> impl Iterator<Item = (&str, &DescriptorProto)> {
    descriptors.file.iter().flat_map(|file| {
        let package = file.package();
        file.message_type
            .iter()
            .map(move |message| (package, message))
    })
}

fn secret_messages(
    descriptors: &FileDescriptorSet,
) -> impl Iterator<Item = (&str, &DescriptorProto)> {
    messages(descriptors).filter(|(_, message)| message.field.iter().any(is_secret))
}

fn is_secret(field: &FieldDescriptorProto) -> bool {
    field.r#type() == Type::Bytes && SECRET_FIELDS.contains(&field.name())
}

/// A message's full name in protobuf, such as `.keyfold.v1.Grant`.
fn path_of(package: &str, message: &DescriptorProto) -> String {
    format!(".{package}.{}", message.name())
}

/// Makes the streaming methods take a `BoundedStreamRequest`, which is the same on the wire.
fn bound_stream_requests(descriptors: &mut FileDescriptorSet) {
    let methods = descriptors
        .file
        .iter_mut()
        .flat_map(|file| &mut file.service)
        .flat_map(|service| &mut service.method);

    for method in methods {
        if method.input_type() == ".keyfold.v1.StreamRequest" {
            method.input_type = Some(BOUNDED_STREAM_REQUEST.to_owned());
        }
    }
}

/// The call to `opaque_debug!` that lib.rs includes.
fn opaque_debug_call(descriptors: &FileDescriptorSet) -> String {
    let mut types = Vec::new();
    for (package, message) in secret_messages(descriptors) {
        let module = if package == "v2" { "kubernetes" } else { "v1" };
        types.push(format!("{module}::{}", message.name()));
    }

    format!("opaque_debug!({});", types.join(", "))
}

/// The settings that name particular messages and fields.
fn base_builder() -> Builder {
    tonic_prost_build::configure()
        .btree_map(".")
        .codec_path("crate::codec::SmallBuffers")
        .extern_path(".keyfold.v1.BatchRequest", "crate::BatchRequest")
        .extern_path(BOUNDED_STREAM_REQUEST, "crate::BoundedStreamRequest")
        .message_attribute(".keyfold.v1.CheckResponse", DERIVE_ANSWER)
        .field_attribute(
            ".keyfold.v1.CheckResponse.policy_notes",
            r#"#[serde(default, skip_serializing_if = "Vec::is_empty")]"#,
        )
        .message_attribute(".keyfold.v1.Verdict", DERIVE_ANSWER)
        .message_attribute(".keyfold.v1.Grant", DERIVE_ANSWER)
        .enum_attribute(
            ".keyfold.v1.ManageResponse.answer",
            "#[allow(clippy::large_enum_variant)]",
        )
        .enum_attribute(
            ".keyfold.v1.BatchResult.answer",
            "#[derive(serde::Serialize)] #[serde(untagged)]",
        )
        .bytes(".keyfold.v1.StreamRequest.data")
        .bytes(".keyfold.v1.StreamResponse.data")
}

/// Gives a JSON form to each message that an item or a result of a batch can hold.
fn add_batch_json(mut builder: Builder, descriptors: &FileDescriptorSet) -> Builder {
    for (_, batch) in messages(descriptors) {
        let is_request = match batch.name() {
            "BatchItem" => true,
            "BatchResult" => false,
            _ => continue,
        };

        for (package, message) in messages(descriptors) {
            let path = path_of(package, message);
            if batch.field.iter().any(|field| field.type_name() == path) {
                builder = add_json(builder, &path, message, is_request);
            }
        }
    }
    builder
}

fn add_json(
    mut builder: Builder,
    path: &str,
    message: &DescriptorProto,
    is_request: bool,
) -> Builder {
    let derive = if is_request {
        DERIVE_REQUEST
    } else {
        DERIVE_ANSWER
    };
    builder = builder.message_attribute(path, derive);

    for field in &message.field {
        let attribute = match (field.name(), field.r#type(), field.label()) {
            // Over HTTP the key is in the path, and a batch reads it apart from the other fields.
            ("key", ..) => "#[serde(skip)]".to_owned(),
            ("jwk" | "keys", ..) => AS_EMBEDDED_JSON.to_owned(),
            ("claims", ..) => FROM_EMBEDDED_OBJECT.to_owned(),
            (_, Type::Bytes, Label::Repeated) => AS_BASE64_LIST.to_owned(),
            // A caller may ask for a data key without its plaintext.
            ("plaintext", ..) if !is_request && message.name().starts_with("DataKey") => {
                format!("{AS_BASE64} {SKIP_IF_EMPTY}")
            }
            (_, Type::Bytes, _) => AS_BASE64.to_owned(),
            // Protobuf describes a map as a repeated message, and each map here is a context.
            (_, Type::Message, Label::Repeated) => AS_CONTEXT.to_owned(),
            _ if field.proto3_optional() => SKIP_IF_NONE.to_owned(),
            _ => continue,
        };
        builder = builder.field_attribute(format!("{path}.{}", field.name()), attribute);
    }
    builder
}
