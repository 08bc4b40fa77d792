//! The `KmsKey` resource: what a key's owner wants, and what the operator found.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use keyfold_core::Operation;
use keyfold_core::lifecycle::deletion::WINDOW_DAYS;
use keyfold_core::model::metadata::{Caching, KeyShape, KeySpec, KeyState, KeyUsage, Origin};
use keyfold_core::model::names::is_alias;
use keyfold_core::model::names::is_object_name;
use keyfold_core::model::specs::either_of;
use keyfold_core::model::transit::Transit;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::access::NAME_PATTERN;
use super::access::Statement;
use super::{AwsPolicy, Kind, Spec, require};

/// How many of a key's newest versions its status lists. The limit keeps the status bounded.
pub const LISTED_VERSIONS: usize = 32;

// The `schemars` attributes and the error messages below repeat these limits.
pub const MAX_ALIASES: usize = 50;
pub const MAX_TAGS: usize = 50;
pub const MAX_STATEMENTS: usize = 64;
const MAX_PARTITION_NAMES: usize = 4;
const MAX_PARTITION_NAME_CHARACTERS: usize = 128;
const MAX_TAG_NAME_CHARACTERS: usize = 128;
const MAX_TAG_VALUE_CHARACTERS: usize = 256;
const MAX_DESCRIPTION_CHARACTERS: usize = 8192;
const MAX_ROTATION_REQUEST_CHARACTERS: usize = 253;

/// What the key's owner wants. Every field is optional.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "kms.keyfold.dev",
    version = "v1",
    kind = "KmsKey",
    namespaced,
    status = "KmsKeyStatus"
)]
#[kube(
    category = "keyfold",
    doc = "A key whose versions are sealed by the HSM. Deleting this object keeps them."
)]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].status"
))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = ".status.state"))]
#[kube(printcolumn(
    name = "Version",
    type_ = "integer",
    json_path = ".status.currentVersion"
))]
#[kube(printcolumn(
    name = "Next rotation",
    type_ = "string",
    json_path = ".status.nextRotationAt"
))]
#[kube(printcolumn(
    name = "Reason",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
))]
#[kube(printcolumn(
    name = "Age",
    type_ = "date",
    json_path = ".metadata.creationTimestamp"
))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "(has(self.keySpec) ? self.keySpec : 'AES_256') == (has(oldSelf.keySpec) ? oldSelf.keySpec : 'AES_256')", "message": "keySpec is immutable"},
    {"rule": "(has(self.usage) ? self.usage : !has(self.keySpec) || self.keySpec.startsWith('AES') || self.keySpec.startsWith('RSA') ? 'ENCRYPT_DECRYPT' : self.keySpec.startsWith('HMAC') ? 'GENERATE_HMAC' : self.keySpec.startsWith('ML_KEM') ? 'ENCAPSULATE_DECAPSULATE' : 'SIGN_VERIFY') == (has(oldSelf.usage) ? oldSelf.usage : !has(oldSelf.keySpec) || oldSelf.keySpec.startsWith('AES') || oldSelf.keySpec.startsWith('RSA') ? 'ENCRYPT_DECRYPT' : oldSelf.keySpec.startsWith('HMAC') ? 'GENERATE_HMAC' : oldSelf.keySpec.startsWith('ML_KEM') ? 'ENCAPSULATE_DECAPSULATE' : 'SIGN_VERIFY')", "message": "usage is immutable"},
    {"rule": "(has(self.origin) ? self.origin : 'KMS') == (has(oldSelf.origin) ? oldSelf.origin : 'KMS')", "message": "origin is immutable"},
    {"rule": "(has(self.partitionBy) ? self.partitionBy : []) == (has(oldSelf.partitionBy) ? oldSelf.partitionBy : [])", "message": "partitionBy is immutable"},
    {"rule": "(has(self.keyStore) ? self.keyStore : '') == (has(oldSelf.keyStore) ? oldSelf.keyStore : '')", "message": "keyStore is immutable; make a new key, and move data to it with keyfold rewrap"},
    {"rule": "!has(self.origin) || self.origin != 'HSM' || !has(self.keyStore)", "message": "origin HSM cannot have keyStore"},
    {"rule": "has(self.transit) == has(oldSelf.transit) && (!has(self.transit) || self.transit == oldSelf.transit)", "message": "transit is immutable"},
    {"rule": "!has(self.origin) || self.origin != 'HSM' || !has(self.keySpec) || self.keySpec != 'AES_256_SIV'", "message": "no HSM has AES_256_SIV"},
    {"rule": "!has(self.usage) || [has(self.keySpec) ? self.keySpec : 'AES_256'].all(s, self.usage == 'ENCRYPT_DECRYPT' ? s.startsWith('AES') || s.startsWith('RSA') : self.usage == 'SIGN_VERIFY' ? s.startsWith('RSA') || s.startsWith('E') || s.startsWith('ML_DSA') : s.startsWith(self.usage == 'GENERATE_HMAC' ? 'HMAC' : self.usage == 'KEY_AGREEMENT' ? 'ECC_P' : 'ML_KEM'))", "message": "a key of this keySpec cannot have this usage"},
    {"rule": "!has(self.keySpec) || self.keySpec.startsWith('AES') || !has(self.partitionBy) || size(self.partitionBy) == 0", "message": "only AES_256 and AES_256_SIV can have partitionBy"},
    {"rule": "!has(self.origin) || self.origin != 'HSM' || !has(self.partitionBy) || size(self.partitionBy) == 0", "message": "origin HSM cannot have partitionBy"},
    {"rule": "!has(self.scheduledDeletion) || !(has(self.policy) && self.policy.exists(s, s.effect == 'Deny' && !has(s.context) && 'ScheduleKeyDeletion' in s.operations && s.principals.exists(p, has(p.__namespace__) && p.__namespace__ == '*' && !has(p.serviceAccount))))", "message": "the policy denies ScheduleKeyDeletion to everyone"},
    {"rule": "!has(self.scheduledDeletion) || !(has(oldSelf.policy) && oldSelf.policy.exists(s, s.effect == 'Deny' && !has(s.context) && 'ScheduleKeyDeletion' in s.operations && s.principals.exists(p, has(p.__namespace__) && p.__namespace__ == '*' && !has(p.serviceAccount))))", "message": "the policy denies ScheduleKeyDeletion to everyone; remove that in a change of its own"},
]))]
pub struct KmsKeySpec {
    /// What the key protects, for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 8192))]
    pub description: Option<String>,
    /// The kind of key material. The default is AES_256. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_spec: Option<KeySpec>,
    /// What the key is for. The default follows from keySpec: ENCRYPT_DECRYPT for RSA, SIGN_VERIFY for ECC. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<KeyUsage>,
    /// KMS, the default: the operator makes the material. HSM: it never leaves the HSM. EXTERNAL: you import it. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// Context names, widest first, that get a derived key for each value. Every request must have them. Immutable.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 4), inner(length(min = 1, max = 128)))]
    pub partition_by: Vec<String>,
    /// The KeyStore whose tenant's key it takes, besides the root, to open this key. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub key_store: Option<String>,
    /// Makes the key behave as one of Vault's transit engine: it has an HMAC key, and may be derived. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transit: Option<Transit>,
    /// Other names for the key, used as alias/NAME. Each is unique in the namespace.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 50), inner(regex(pattern = "^[A-Za-z0-9/_-]{1,250}$")))]
    pub aliases: Vec<String>,
    /// Free text that describe returns.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 50))]
    pub tags: BTreeMap<String, String>,
    /// False refuses every use of the key, and keeps its material. The default is true.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
    /// Whether sidecars may hold subkeys. Auto, the default, allows it where the grant covers all that a subkey can do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caching: Option<Caching>,
    /// Each value that the key has not had before rotates it once.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub rotation_request: Option<String>,
    /// Older versions no longer decrypt. They are kept, and lowering this brings them back.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1))]
    pub min_decrypt_version: Option<u32>,
    /// Refuses every use, and destroys the material when the window has passed. Remove the field to cancel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheduled_deletion: Option<ScheduledDeletion>,
    /// Who may use the key besides the holders of grants, and who may not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub policy: Vec<Statement>,
    /// A key policy in AWS's language, as JSON. It applies together with policy and the grants.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", length(max = 32768))]
    pub aws_policy: Option<AwsPolicy>,
}

/// A request to destroy a key's material after a waiting period.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ScheduledDeletion {
    /// From 7 to 30. The default is 30. Any change to the spec starts the window again.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 7, max = 30))]
    pub window_days: Option<u32>,
}

/// What the operator found. Apart from the times of use, it can be rebuilt from the key's Secrets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KmsKeyStatus {
    /// The id that ciphertexts carry. It survives deleting and re-applying the KmsKey.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
    /// The key's name in the form of AWS KMS, fixed at creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arn: Option<String>,
    /// The environment that the key is sealed to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub environment: Option<String>,
    /// Whether the key can be used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<KeyState>,
    /// When version 1 was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Time>,
    /// The version that encrypts.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub current_version: Option<u32>,
    /// Its id. After a restore, two versions may share a number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub current_version_id: Option<String>,
    /// The newest versions, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub versions: Vec<VersionStatus>,
    /// When a version that is too old to be listed was last used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub older_versions_last_used_at: Option<Time>,
    /// The aliases that lead to this key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<String>,
    /// What in awsPolicy cannot apply here, and so allows nothing or denies more than at AWS.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub policy_notes: Vec<String>,
    /// When a RotationPolicy next rotates the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_rotation_at: Option<Time>,
    /// When the material will be destroyed, at the earliest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_at: Option<Time>,
    /// Ready is False when something needs attention, and its message says what to do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this status answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

/// One version, as its key's status lists it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
#[serde(rename_all = "camelCase")]
pub struct VersionStatus {
    /// The number that people see.
    #[schemars(with = "i32")]
    pub version: u32,
    /// The id that ciphertexts carry.
    pub id: String,
    /// The Secret, in the operator's key namespace, that holds the version.
    pub secret: String,
    /// When the version was made.
    pub created_at: Time,
    /// When a version with an activationDelay starts to encrypt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub activates_at: Option<Time>,
    /// When a later version took over encrypting.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaced_at: Option<Time>,
    /// When imported material is removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    /// When the version was last used. It may have been used for an hour and one lease after this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_used_at: Option<Time>,
}

impl KmsKeySpec {
    /// The key's immutable fields, with their defaults filled in.
    pub fn shape(&self) -> KeyShape {
        let key_spec = self.key_spec.unwrap_or_default();
        KeyShape {
            key_spec,
            usage: self.usage.or(key_spec.usages().next()).unwrap_or_default(),
            origin: self.origin.unwrap_or_default(),
            partition_by: self.partition_by.clone(),
            key_store: self.key_store.clone(),
            transit: self.transit,
        }
    }

    /// The waiting period in days, if deletion is scheduled and the policy does not deny it to
    /// everyone.
    pub fn deletion_days(&self) -> Option<u32> {
        let is_denied = self
            .policy
            .iter()
            .any(|statement| statement.denies_to_everyone(Operation::ScheduleKeyDeletion))
            || self.aws_policy.as_ref().is_some_and(|policy| {
                policy
                    .parsed()
                    .denies_to_everyone(Operation::ScheduleKeyDeletion, None)
            });

        self.scheduled_deletion
            .as_ref()
            .filter(|_| !is_denied)
            .map(|asked| asked.window_days.unwrap_or(*WINDOW_DAYS.end()))
    }

    pub fn min_decrypt_version(&self) -> u32 {
        self.min_decrypt_version.unwrap_or(1)
    }

    /// Checks that `keySpec`, `usage`, `origin` and `partitionBy` go together.
    fn validate_shape(&self) -> Result<(), String> {
        require(
            self.origin != Some(Origin::Hsm) || self.partition_by.is_empty(),
            "spec.partitionBy: origin HSM cannot have it",
        )?;
        require(
            self.origin != Some(Origin::Hsm) || self.key_store.is_none(),
            "spec.keyStore: origin HSM cannot have it",
        )?;
        require(
            self.key_store.as_deref().is_none_or(is_object_name),
            "spec.keyStore: must be the name of a KeyStore",
        )?;

        let KeyShape {
            key_spec, usage, ..
        } = self.shape();
        require(
            !key_spec.algorithms(usage).is_empty(),
            &format!(
                "spec.usage: {key_spec} takes {}",
                either_of(key_spec.usages())
            ),
        )?;
        require(
            key_spec.is_aes() || self.partition_by.is_empty(),
            "spec.partitionBy: only AES_256 and AES_256_SIV can have it",
        )?;
        require(
            key_spec != KeySpec::Aes256Siv || self.origin != Some(Origin::Hsm),
            "spec.origin: no HSM has AES_256_SIV",
        )?;

        let Some(transit) = self.transit else {
            return Ok(());
        };
        require(
            self.origin.unwrap_or_default() == Origin::Kms && self.partition_by.is_empty(),
            "spec.transit: it goes with origin KMS, and with no partitionBy",
        )?;
        transit
            .check(key_spec, usage)
            .map_err(|problem| format!("spec.transit: {problem}"))
    }
}

impl Spec for KmsKeySpec {
    const KIND: Kind = Kind::KmsKey;
    type Status = KmsKeyStatus;

    fn validate(&self) -> Result<(), String> {
        // The set drops a name that is repeated or has a bad length, so the counts then differ.
        let names: BTreeSet<&String> = self
            .partition_by
            .iter()
            .filter(|name| has_length_up_to(name, MAX_PARTITION_NAME_CHARACTERS))
            .collect();
        require(
            names.len() == self.partition_by.len() && names.len() <= MAX_PARTITION_NAMES,
            "spec.partitionBy: give up to 4 different names of 1 to 128 characters",
        )?;

        let are_aliases_valid = self
            .aliases
            .iter()
            .all(|alias| is_alias(alias) && !alias.starts_with("alias/"));
        require(
            self.aliases.len() <= MAX_ALIASES && are_aliases_valid,
            "spec.aliases: give up to 50, each of 1 to 250 letters, digits, /, _ or -, without the \
             alias/ prefix",
        )?;

        let are_tags_valid = self.tags.iter().all(|(name, value)| {
            has_length_up_to(name, MAX_TAG_NAME_CHARACTERS)
                && value.chars().count() <= MAX_TAG_VALUE_CHARACTERS
        });
        require(
            self.tags.len() <= MAX_TAGS && are_tags_valid,
            "spec.tags: give up to 50, with names of 1 to 128 characters and values of up to 256",
        )?;

        let description = self.description.as_ref();
        require(
            description.is_none_or(|text| text.chars().count() <= MAX_DESCRIPTION_CHARACTERS),
            "spec.description: the limit is 8192 characters",
        )?;

        let request = self.rotation_request.as_ref();
        require(
            request.is_none_or(|text| has_length_up_to(text, MAX_ROTATION_REQUEST_CHARACTERS)),
            "spec.rotationRequest: give 1 to 253 characters",
        )?;

        let window = self
            .scheduled_deletion
            .as_ref()
            .and_then(|asked| asked.window_days);
        require(
            window.is_none_or(|days| WINDOW_DAYS.contains(&days)),
            "spec.scheduledDeletion.windowDays: must be 7 to 30",
        )?;

        self.validate_shape()?;
        require(
            self.min_decrypt_version() >= 1,
            "spec.minDecryptVersion: versions start at 1",
        )?;

        require(
            self.policy.len() <= MAX_STATEMENTS,
            "spec.policy: the limit is 64 statements",
        )?;
        for (index, statement) in self.policy.iter().enumerate() {
            statement.validate(index)?;
        }
        Ok(())
    }
}

/// Whether the text has from 1 to `most` characters.
fn has_length_up_to(text: &str, most: usize) -> bool {
    (1..=most).contains(&text.chars().count())
}
