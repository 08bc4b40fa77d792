//! The `RotationPolicy` resource, which gives keys a new version at intervals.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use keyfold_core::lifecycle::Schedule;
use keyfold_core::model::names::is_object_name;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::access::NAME_PATTERN;
use super::{Kind, Meta, Period, Spec, require};

const DEFAULT_PERIOD: Period = Period::from_days(365);

// The `schemars` attributes and the error messages below repeat these limits.
const MIN_PERIOD: Period = Period::from_seconds(60);
const MAX_PERIOD: Period = Period::from_days(2560);
const MAX_NAMED_KEYS: usize = 1000;

/// Which keys rotate, and how often.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "kms.keyfold.dev",
    version = "v1",
    kind = "RotationPolicy",
    namespaced,
    status = "RotationPolicyStatus"
)]
#[kube(
    category = "keyfold",
    doc = "Gives KmsKeys of this namespace a new version at intervals."
)]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].status"
))]
#[kube(printcolumn(name = "Period", type_ = "string", json_path = ".status.period"))]
#[kube(printcolumn(name = "Keys", type_ = "integer", json_path = ".status.matchedKeys"))]
#[kube(printcolumn(
    name = "Age",
    type_ = "date",
    json_path = ".metadata.creationTimestamp"
))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.keys) != has(self.selector)", "message": "give either keys or selector"},
]))]
pub struct RotationPolicySpec {
    /// The names of the keys to rotate.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1000), inner(length(max = 253), regex(pattern = NAME_PATTERN)))]
    pub keys: Option<Vec<String>>,
    /// Picks the keys to rotate by their labels. An empty selector picks all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<Selector>,
    /// The time between versions, from 1m to 2560d. The default is 365d. Of several policies, the shortest wins.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "!self.matches('^[0-9]{1,9}[dhms]$') || [int(self.substring(0, self.size() - 1)) * {'d': 86400, 'h': 3600, 'm': 60, 's': 1}[self.substring(self.size() - 1)]].all(s, s >= 60 && s <= 221184000)",
        "message": "period must be from 1m to 2560d",
    }]))]
    pub period: Option<Period>,
    /// How long a scheduled version waits before it encrypts, so that a backup has it first. The default is 0s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub activation_delay: Option<Period>,
    /// If set, rotations fall at whole periods from this time. Otherwise each comes one period after the newest version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count_from: Option<Time>,
}

/// Picks the keys of a `RotationPolicy` by their labels.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Selector {
    /// Labels that a key must all have.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
}

/// What the operator found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RotationPolicyStatus {
    /// The period in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period: Option<Period>,
    /// How many keys the policy applies to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matched_keys: Option<i64>,
    /// Ready is False if the policy names a key that does not exist.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this status answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

impl RotationPolicySpec {
    /// Whether the policy applies to a key of its namespace, by name or by labels.
    pub fn selects(&self, key: &Meta) -> bool {
        let has_labels = |selector: &Selector| {
            selector
                .match_labels
                .iter()
                .all(|(name, value)| key.labels.get(name) == Some(value))
        };
        let is_named = self
            .keys
            .iter()
            .flatten()
            .any(|name| *name == key.object.name);

        is_named || self.selector.as_ref().is_some_and(has_labels)
    }

    /// The period and the activation delay, with their defaults filled in.
    pub fn schedule(&self) -> Schedule {
        Schedule {
            period: self.period.unwrap_or(DEFAULT_PERIOD).0,
            count_from: self.count_from.as_ref().map(|time| time.0),
            activation_delay: self
                .activation_delay
                .map(|delay| delay.0)
                .unwrap_or_default(),
        }
    }
}

impl Spec for RotationPolicySpec {
    const KIND: Kind = Kind::RotationPolicy;
    type Status = RotationPolicyStatus;

    fn validate(&self) -> Result<(), String> {
        require(
            self.keys.is_some() != self.selector.is_some(),
            "spec: give either keys or selector",
        )?;
        require(
            self.keys.as_ref().is_none_or(|keys| {
                (1..=MAX_NAMED_KEYS).contains(&keys.len())
                    && keys.iter().all(|key| is_object_name(key))
            }),
            "spec.keys: give 1 to 1000 names of KmsKeys",
        )?;

        let Schedule {
            period,
            activation_delay,
            ..
        } = self.schedule();
        require(
            (MIN_PERIOD..=MAX_PERIOD).contains(&Period(period)),
            "spec.period: must be from 1m to 2560d",
        )?;
        require(
            activation_delay < period,
            "spec.activationDelay: must be shorter than the period",
        )
    }
}
