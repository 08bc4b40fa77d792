//! What the text of one manifest declares, and where its mistakes are.

use std::path::Path;

use k8s_openapi::api::core::v1::Secret;
use keyfold_core::error::{printable, quoted};
use keyfold_core::model::names::{is_namespace, is_object_name};
use keyfold_core::suggestion::did_you_mean;
use keyfold_protectors::tenant::Credentials;
use kube::api::{DynamicObject, ObjectMeta};
use serde_json::{Value, json};

use crate::resources::{
    API_VERSION, CREDENTIALS_TYPE, ENVIRONMENT_LABEL, KeyGrantSpec, KeyStoreSpec, Kind, KmsKeySpec,
    ObjectName, Resource, RootRotationSpec, RotationPolicySpec, credentials_in,
};
use crate::yaml;

const TOP_LEVEL_FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
const METADATA_FIELDS: [&str; 15] = [
    "name",
    "namespace",
    "labels",
    "annotations",
    "generateName",
    "uid",
    "resourceVersion",
    "generation",
    "creationTimestamp",
    "deletionTimestamp",
    "deletionGracePeriodSeconds",
    "finalizers",
    "managedFields",
    "ownerReferences",
    "selfLink",
];
/// Finding a line takes another pass over the file, so only the first mistakes get one.
const LOCATED_MISTAKES: usize = 20;

/// What one document of a manifest declares.
pub enum Item {
    Object(ObjectName, Box<DynamicObject>),
    Environment {
        namespace: String,
        environment: String,
    },
    Credentials {
        secret: String,
        credentials: Credentials,
    },
}

/// Reads a file's objects. A mistake in one of them is logged, and does not stop the others.
pub fn parse(path: &Path, text: &[u8]) -> Result<Vec<Item>, String> {
    let documents = yaml::documents(text)?;
    if documents.is_empty() {
        tracing::warn!(file = ?path, "the file has no objects");
    }

    let mut mistakes = 0;
    let mut items = Vec::new();
    for (index, document) in documents.iter().enumerate() {
        for (prefix, object) in objects_in(document) {
            // Each problem begins with the path of its field.
            let mut report = |problem: String, consequence: &str| {
                mistakes += 1;
                let field = prefix.clone() + problem.split([':', ' ']).next().unwrap_or_default();
                let line =
                    (mistakes <= LOCATED_MISTAKES).then(|| yaml::line_of(text, index, &field));
                let place = match line.flatten() {
                    Some(line) => format!("{}:{line}", path.display()),
                    None => format!("{}, document {}", path.display(), index + 1),
                };
                tracing::error!(
                    "{}",
                    printable(&format!("{place}: {problem} ({consequence})"))
                );
            };

            match parse_item(object) {
                Ok(Some(Item::Object(name, parsed))) => {
                    if let Some(problem) =
                        unknown_field(&object["metadata"], "metadata.", &METADATA_FIELDS)
                    {
                        report(problem, "the field is ignored");
                    }
                    if let Some(problem) = spec_problem(name.kind, &parsed) {
                        report(
                            problem,
                            &format!("{name} does nothing until this is corrected"),
                        );
                    }
                    items.push(Item::Object(name, parsed));
                }
                Ok(item) => items.extend(item),
                Err(problem) => report(problem, "the object is not applied"),
            }
        }
    }
    Ok(items)
}

/// The items of a `List`, or else the document itself, each with the start of its fields' paths.
fn objects_in(document: &Value) -> Vec<(String, &Value)> {
    let is_list = document["kind"]
        .as_str()
        .is_some_and(|kind| kind.ends_with("List"));

    match document["items"].as_array() {
        Some(items) if is_list => items
            .iter()
            .enumerate()
            .map(|(index, item)| (format!("items[{index}]."), item))
            .collect(),
        _ => vec![(String::new(), document)],
    }
}

fn unknown_field(object: &Value, prefix: &str, known: &[&str]) -> Option<String> {
    let field = object
        .as_object()?
        .keys()
        .find(|field| !known.contains(&field.as_str()))?;

    let mut hint = did_you_mean(field, known.iter().copied());
    if hint.is_empty() {
        hint = "; does it belong under spec?".to_owned();
    }
    Some(format!(
        "{prefix}{field}: unknown field {}{hint}",
        quoted(field)
    ))
}

/// An object whose spec is invalid is still declared, so that a broken `KmsKey` refuses every use.
fn spec_problem(kind: Kind, object: &DynamicObject) -> Option<String> {
    match kind {
        Kind::KmsKey => Resource::<KmsKeySpec>::decode(object).spec.err(),
        Kind::KeyGrant => Resource::<KeyGrantSpec>::decode(object).spec.err(),
        Kind::RotationPolicy => Resource::<RotationPolicySpec>::decode(object).spec.err(),
        Kind::RootRotation => Resource::<RootRotationSpec>::decode(object).spec.err(),
        Kind::KeyStore => Resource::<KeyStoreSpec>::decode(object).spec.err(),
    }
}

/// Checks one object of a manifest. `None` for an object that is not Keyfold's.
pub fn parse_item(document: &Value) -> Result<Option<Item>, String> {
    let api_version = document["apiVersion"].as_str();
    let kind_name = document["kind"].as_str();
    let Some((api_version, kind_name)) = api_version.zip(kind_name) else {
        let problem = "it needs an apiVersion and a kind";
        return Err(match unknown_field(document, "", &TOP_LEVEL_FIELDS) {
            Some(mistyped) if mistyped.contains("did you mean") => mistyped,
            _ => problem.to_owned(),
        });
    };

    let kind = match Kind::named(kind_name) {
        Some(kind) if api_version == API_VERSION => kind,
        Some(_) => {
            return Err(format!(
                "apiVersion is {}; Keyfold's is {API_VERSION}",
                quoted(api_version)
            ));
        }
        // A mistake in both fields must not make the object look like someone else's.
        None if api_version.to_lowercase().contains("keyfold") => {
            let kinds = Kind::ALL.map(|kind| kind.to_string());
            let hint = did_you_mean(kind_name, kinds.iter().map(String::as_str));
            return Err(format!(
                "kind {} is not one of {:?}{hint}",
                quoted(kind_name),
                Kind::ALL
            ));
        }
        None if kind_name == "Namespace" => return Ok(environment_of(document)),
        None if kind_name == "Secret" && document["type"] == CREDENTIALS_TYPE => {
            return credentials_of(document).map(Some);
        }
        None => return Ok(None),
    };

    if let Some(problem) = unknown_field(document, "", &TOP_LEVEL_FIELDS) {
        return Err(problem);
    }

    let metadata: ObjectMeta = yaml::typed(&document["metadata"], "metadata")?;
    let name = metadata
        .name
        .filter(|name| is_object_name(name))
        .ok_or("metadata.name: give a lower-case DNS name")?;
    let namespace = metadata.namespace.unwrap_or_else(|| "default".to_owned());
    if !is_namespace(&namespace) {
        return Err(format!(
            "metadata.namespace: {} is not a valid namespace",
            quoted(&namespace)
        ));
    }

    let mut object =
        DynamicObject::new(&name, &kind.api_resource()).data(json!({"spec": document["spec"]}));
    object.metadata.namespace = Kind::NAMESPACED.contains(&kind).then_some(namespace);
    object.metadata.labels = metadata.labels;
    object.metadata.annotations = metadata.annotations;
    Ok(Some(Item::Object(
        ObjectName::of(kind, &object),
        object.into(),
    )))
}

/// The environment that a `Namespace` declares, if it has the label.
fn environment_of(namespace: &Value) -> Option<Item> {
    let metadata = &namespace["metadata"];
    Some(Item::Environment {
        namespace: metadata["name"].as_str()?.into(),
        environment: metadata["labels"][ENVIRONMENT_LABEL].as_str()?.into(),
    })
}

/// A folder has no namespace of the operator's, so the Secret's own does not matter.
fn credentials_of(document: &Value) -> Result<Item, String> {
    let mut texts = document["stringData"].as_object().into_iter().flatten();
    if let Some((name, _)) = texts.find(|(_, value)| !value.is_string()) {
        return Err(format!(
            "stringData.{name}: must be text; put it in quotation marks"
        ));
    }

    // The parser's own message could quote a token.
    let secret: Secret = serde_json::from_value(document.clone())
        .map_err(|_| "data: must be a map whose values are base64; stringData takes plain text")?;
    let name = secret
        .metadata
        .name
        .clone()
        .filter(|name| is_object_name(name));

    Ok(Item::Credentials {
        secret: name.ok_or("metadata.name: give a lower-case DNS name")?,
        credentials: credentials_in(secret),
    })
}
