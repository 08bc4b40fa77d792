//! The custom resources. Each object is decoded by itself, so that a bad one stops no other.

#![allow(
    clippy::duplicated_attributes,
    reason = "printer columns repeat their type"
)]

mod access;
mod aws_policy;
mod condition;
mod duration;
mod grant;
mod key;
mod key_id;
mod key_store;
mod policy;
mod root_rotation;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON,
};
use kube::CustomResourceExt;
use kube::api::{ApiResource, DynamicObject};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::access::{ContextSpec, PrincipalPattern, Statement};
pub use self::aws_policy::AwsPolicy;
pub use self::condition::{Health, ready_condition};
pub use self::duration::Period;
pub use self::grant::{GrantMode, KeyGrant, KeyGrantSpec, KeyGrantStatus};
pub use self::key::{
    KmsKey, KmsKeySpec, KmsKeyStatus, LISTED_VERSIONS, MAX_ALIASES, MAX_STATEMENTS, MAX_TAGS,
    VersionStatus,
};
pub use self::key_id::chosen_key_id;
pub(crate) use self::key_id::{ID_SEED, id_from_seed};
pub use self::key_store::{
    CREDENTIALS_TYPE, KeyStore, KeyStoreSpec, KeyStoreStatus, credentials_in,
};
pub use self::policy::{RotationPolicy, RotationPolicySpec, RotationPolicyStatus};
pub use self::root_rotation::{RootRotation, RootRotationSpec, RootRotationStatus};
use crate::yaml;

/// The API group of every Keyfold resource.
pub const GROUP: &str = "kms.keyfold.dev";
pub const API_VERSION: &str = "kms.keyfold.dev/v1";
/// The label that puts a namespace in an environment.
pub const ENVIRONMENT_LABEL: &str = "keyfold.dev/environment";
/// The annotation on a `KmsKey` that gives up versions whose records are lost for good. It holds
/// their numbers, separated by commas.
pub const LOST_VERSIONS: &str = "keyfold.dev/lost-versions";
/// The annotation on a `KmsKey` that says, as JSON, when calls made and last moved its aliases.
pub const ALIAS_DATES: &str = "keyfold.dev/alias-dates";

/// The kinds of custom resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Kind {
    KmsKey,
    KeyGrant,
    RotationPolicy,
    RootRotation,
    KeyStore,
}

impl Kind {
    pub const NAMESPACED: [Self; 3] = [Self::KmsKey, Self::KeyGrant, Self::RotationPolicy];
    /// The kinds that a backup holds.
    pub const BACKED_UP: [Self; 4] = [
        Self::KmsKey,
        Self::KeyGrant,
        Self::RotationPolicy,
        Self::KeyStore,
    ];
    pub const ALL: [Self; 5] = [
        Self::KmsKey,
        Self::KeyGrant,
        Self::RotationPolicy,
        Self::RootRotation,
        Self::KeyStore,
    ];

    /// The kind that a manifest's `kind` field names.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.to_string() == name)
    }

    pub fn api_resource(self) -> ApiResource {
        match self {
            Self::KmsKey => KmsKey::api_resource(),
            Self::KeyGrant => KeyGrant::api_resource(),
            Self::RotationPolicy => RotationPolicy::api_resource(),
            Self::RootRotation => RootRotation::api_resource(),
            Self::KeyStore => KeyStore::api_resource(),
        }
    }

    /// The CRD, as it is installed.
    pub fn definition(self) -> CustomResourceDefinition {
        match self {
            Self::KmsKey => with_optional_spec(KmsKey::crd()),
            Self::KeyGrant => KeyGrant::crd(),
            Self::RotationPolicy => RotationPolicy::crd(),
            Self::RootRotation => with_optional_spec(RootRotation::crd()),
            Self::KeyStore => KeyStore::crd(),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

/// Makes an absent spec default to an empty one, so that the rules on immutable fields have
/// something to compare with.
fn with_optional_spec(mut definition: CustomResourceDefinition) -> CustomResourceDefinition {
    let schemas = definition
        .spec
        .versions
        .iter_mut()
        .filter_map(|version| version.schema.as_mut()?.open_api_v3_schema.as_mut());

    for root in schemas {
        root.required = None;
        if let Some(properties) = &mut root.properties
            && let Some(spec) = properties.get_mut("spec")
        {
            spec.default = Some(JSON(json!({})));
        }
    }

    definition
}

/// Names one object. It is also the unit of the controllers' work.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectName {
    pub kind: Kind,
    /// Empty for a `RootRotation` or a `KeyStore`.
    pub namespace: String,
    pub name: String,
}

impl ObjectName {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self {
            kind,
            namespace: namespace.to_owned(),
            name: name.to_owned(),
        }
    }

    pub fn of_key_store(name: &str) -> Self {
        Self::new(Kind::KeyStore, "", name)
    }

    pub fn of(kind: Kind, object: &DynamicObject) -> Self {
        let text = |field: &Option<String>| field.clone().unwrap_or_default();
        Self {
            kind,
            namespace: text(&object.metadata.namespace),
            name: text(&object.metadata.name),
        }
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.namespace.is_empty() { "" } else { "/" };
        write!(
            formatter,
            "{} {}{slash}{}",
            self.kind, self.namespace, self.name
        )
    }
}

/// The parts of an object's metadata that the operator uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Meta {
    pub object: ObjectName,
    pub uid: String,
    pub generation: i64,
    pub resource_version: String,
    pub labels: BTreeMap<String, String>,
    /// The numbers in the [`LOST_VERSIONS`] annotation.
    pub lost_versions: BTreeSet<u32>,
    /// Only those whose names start with `keyfold.dev/`.
    pub annotations: BTreeMap<String, String>,
    pub created_at: Option<jiff::Timestamp>,
}

impl Meta {
    fn of(kind: Kind, object: &DynamicObject) -> Self {
        let metadata = &object.metadata;
        let annotations: BTreeMap<String, String> = metadata
            .annotations
            .iter()
            .flatten()
            .filter(|(name, _)| name.starts_with("keyfold.dev/"))
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect();

        let lost_versions = annotations
            .get(LOST_VERSIONS)
            .into_iter()
            .flat_map(|list| list.split(','))
            .filter_map(|number| number.trim().parse::<u16>().ok())
            .map(u32::from)
            .collect();

        Self {
            object: ObjectName::of(kind, object),
            uid: metadata.uid.clone().unwrap_or_default(),
            generation: metadata.generation.unwrap_or_default(),
            resource_version: metadata.resource_version.clone().unwrap_or_default(),
            labels: metadata.labels.clone().unwrap_or_default(),
            lost_versions,
            annotations,
            created_at: metadata.creation_timestamp.as_ref().map(|time| time.0),
        }
    }
}

/// The spec of one kind of resource, which ties the kind to its status and its rules.
pub trait Spec: DeserializeOwned + PartialEq {
    const KIND: Kind;
    type Status: Clone + Default + PartialEq + Serialize + DeserializeOwned + Send + Sync;

    /// Checks the schema's rules again, since `keyfold dev` has no API server and an old CRD may
    /// lack a rule.
    fn validate(&self) -> Result<(), String>;
}

/// One decoded object.
pub struct Resource<S: Spec> {
    pub meta: Meta,
    /// The spec, or what is wrong with it. An unreadable spec allows nothing and makes nothing.
    pub spec: Result<S, String>,
    pub status: S::Status,
}

impl<S: Spec> Resource<S> {
    /// Decodes an object, and never fails. An absent spec, and a status that is absent or
    /// unreadable, count as empty.
    pub fn decode(object: &DynamicObject) -> Self {
        let empty = json!({});
        let spec = object
            .data
            .get("spec")
            .filter(|spec| !spec.is_null())
            .unwrap_or(&empty);
        let status = object.data.get("status").unwrap_or(&Value::Null);

        Self {
            meta: Meta::of(S::KIND, object),
            spec: yaml::typed::<S>(spec, "spec").and_then(|spec| spec.validate().map(|()| spec)),
            // A parsed list has room to spare, and a clone has none.
            status: yaml::typed::<S::Status>(status, "status")
                .unwrap_or_default()
                .clone(),
        }
    }
}

fn require(holds: bool, problem: &str) -> Result<(), String> {
    if holds {
        Ok(())
    } else {
        Err(problem.to_owned())
    }
}
