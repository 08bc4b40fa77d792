//! Checks that the committed CRDs and the sample config agree with the Rust types.

use std::path::Path;

use keyfold_operator::config::Config;
use keyfold_operator::resources::Kind;
use keyfold_operator::yaml;
use serde_json::Value;

/// Reads a file by its path from the root of the repository.
fn project_file(path: &str) -> Vec<u8> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    std::fs::read(root.join(path)).unwrap()
}

/// Checks every field of `schema`, and the fields of the objects and lists inside it.
fn assert_fields_are_described(schema: &Value, path: &str) {
    let Some(fields) = schema["properties"].as_object() else {
        return;
    };

    for (name, field) in fields {
        assert!(field["description"].is_string(), "{path}.{name}");
        assert_fields_are_described(field, &format!("{path}.{name}"));
        assert_fields_are_described(&field["items"], &format!("{path}.{name}[]"));
    }
}

#[test]
fn the_crds_are_current() {
    for kind in Kind::ALL {
        for folder in ["crds", "charts/keyfold/definitions"] {
            let path = format!("{folder}/{}.yaml", kind.api_resource().plural);
            let committed = yaml::documents(&project_file(&path));
            let generated = serde_json::to_value(kind.definition()).unwrap();

            assert!(committed == Ok(vec![generated]), "run `make generate`");
        }
    }
}

/// A team may run `kubectl get keyfold` with rights in its namespace alone, and
/// `kubectl delete keyfold --all` there must leave other teams' things alone.
#[test]
fn the_category_has_just_the_kinds_that_live_in_a_namespace() {
    for kind in Kind::ALL {
        let spec = kind.definition().spec;
        let categories = spec.names.categories.unwrap_or_default();

        assert_eq!(
            categories == ["keyfold"],
            spec.scope == "Namespaced",
            "{kind}"
        );
    }
}

#[test]
fn every_field_has_a_description() {
    for kind in Kind::ALL {
        let definition = serde_json::to_value(kind.definition()).unwrap();
        let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];

        assert_fields_are_described(schema, &kind.to_string());
    }
}

#[test]
fn the_sample_config_loads_and_a_mistake_in_it_is_named() {
    let sample = String::from_utf8(project_file("config/operator.yaml")).unwrap();

    let config = Config::parse(sample.as_bytes()).unwrap();
    assert_eq!(config.key_namespace, Config::default().key_namespace);

    let mistakes = [
        (sample.as_str(), "", "it is empty"),
        ("pinFile", "pinfile", "unknown field `pinfile`"),
        (
            "leaseTime: 10m",
            "leaseTime: 11m",
            "leaseTime must be from 30s to 10m",
        ),
        (
            "tokenLabel: keyfold",
            "",
            "either tokenLabel or tokenSerial",
        ),
    ];
    for (right, wrong, cause) in mistakes {
        let mistaken = sample.replace(right, wrong);
        let error = Config::parse(mistaken.as_bytes())
            .err()
            .unwrap()
            .to_string();

        assert!(error.contains(cause), "{error}");
    }
}
