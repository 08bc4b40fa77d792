//! The condition keys: what each says of a caller, a key or a call.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Identity;
use crate::access::{Call, Operation};
use crate::model::aws_names::{origin_name, spec_name, usage_name};
use crate::model::metadata::{KeySpec, KeyUsage, Origin};
use crate::model::names::account_in_arn;
use crate::model::specs::MessageType;

// Names of keys ignore case, so all of these are in lower case.
pub const CONTEXT_PREFIX: &str = "kms:encryptioncontext:";
pub const REQUEST_TAG_PREFIX: &str = "aws:requesttag/";
const RESOURCE_TAG_PREFIX: &str = "aws:resourcetag/";
const ATTESTATION_PREFIX: &str = "kms:recipientattestation:";

/// What stays the same from one call of a caller on a key to the next.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Setting {
    pub identity: Identity,
    pub key_arn: String,
    pub key_spec: KeySpec,
    pub usage: KeyUsage,
    pub origin: Origin,
    pub tags: BTreeMap<String, String>,
}

/// What a condition key has, for one call.
pub enum Values {
    Unknown,
    /// None means that the call lacks the key. A single value is a set of one.
    Set(Vec<String>),
    /// What should be one value, such as that of a name which is spelled in several cases.
    Alternatives(Vec<String>),
    /// What the caller is, under each of its names. These may have wildcards.
    Names(Vec<String>),
}

impl Values {
    fn one(value: impl ToString) -> Self {
        Self::Set(vec![value.to_string()])
    }

    fn maybe(value: Option<impl ToString>) -> Self {
        Self::Set(value.iter().map(ToString::to_string).collect())
    }

    fn names<'n>(names: impl Iterator<Item = &'n str>) -> Self {
        Self::Names(
            BTreeSet::from_iter(names)
                .into_iter()
                .map(str::to_owned)
                .collect(),
        )
    }

    fn named<'p>(name: &str, pairs: impl Iterator<Item = (&'p String, &'p String)>) -> Self {
        let spellings = pairs.filter(|(given, _)| given.to_lowercase() == name);
        Self::Alternatives(spellings.map(|(_, value)| value.clone()).collect())
    }
}

/// Where a condition key's values come from.
#[derive(Clone, Copy)]
pub enum Source {
    Setting(fn(&Setting, &str) -> Values),
    Call(fn(&Setting, &Call<'_>, &str) -> Values),
    /// Only AWS could know, such as of the caller's network or organization.
    Nowhere,
}

/// Classifies a condition key, which is in lower case.
pub fn source_of(key: &str) -> Source {
    of_setting(key)
        .map(Source::Setting)
        .or_else(|| of_call(key).map(Source::Call))
        .unwrap_or(Source::Nowhere)
}

fn of_setting(key: &str) -> Option<fn(&Setting, &str) -> Values> {
    Some(match key {
        "aws:principalarn" => |setting, _| Values::names(setting.identity.arns()),
        "aws:principalaccount" | "kms:calleraccount" => |setting, _| {
            Values::Alternatives(
                setting
                    .identity
                    .accounts()
                    .into_iter()
                    .map(str::to_owned)
                    .collect(),
            )
        },
        "aws:username" => |setting, _| Values::names(setting.identity.user_names()),
        "aws:requestedregion" => |setting, _| Values::maybe(setting.key_arn.split(':').nth(3)),
        "aws:resourceaccount" => |setting, _| Values::one(account_in_arn(&setting.key_arn)),
        "kms:keyspec" | "kms:customermasterkeyspec" => {
            |setting, _| Values::one(spec_name(setting.key_spec))
        }
        "kms:keyusage" | "kms:customermasterkeyusage" => {
            |setting, _| Values::one(usage_name(setting.usage))
        }
        "kms:keyorigin" => |setting, _| Values::one(origin_name(setting.origin)),
        _ if key.starts_with(RESOURCE_TAG_PREFIX) => {
            |setting, key| Values::named(&key[RESOURCE_TAG_PREFIX.len()..], setting.tags.iter())
        }

        // A call stays in its pod, or goes to the operator over TLS.
        "aws:securetransport" => |_, _| Values::one(true),
        "kms:multiregion" | "aws:viaawsservice" | "aws:principalisawsservice" => {
            |_, _| Values::one(false)
        }

        // No call comes through an AWS service or from an enclave, and no key has replicas.
        "kms:viaservice"
        | "aws:sourcearn"
        | "aws:sourceaccount"
        | "aws:calledvia"
        | "aws:principalservicename"
        | "kms:multiregionkeytype"
        | "kms:replicaregion"
        | "kms:primaryregion" => |_, _| Values::Set(Vec::new()),
        _ if key.starts_with(ATTESTATION_PREFIX) => |_, _| Values::Set(Vec::new()),
        _ => return None,
    })
}

fn of_call(key: &str) -> Option<fn(&Setting, &Call<'_>, &str) -> Values> {
    Some(match key {
        "aws:currenttime" => |_, call, _| Values::one(format_args!("{:.0}", call.now)),
        "aws:epochtime" => |_, call, _| Values::one(call.now.as_second()),
        "kms:encryptioncontextkeys" => |_, call, _| {
            from_context(call, || {
                Values::Set(context_of(call).map(|(name, _)| name.clone()).collect())
            })
        },
        _ if key.starts_with(CONTEXT_PREFIX) => |_, call, key| {
            from_context(call, || {
                Values::named(&key[CONTEXT_PREFIX.len()..], context_of(call))
            })
        },
        "kms:encryptionalgorithm"
        | "kms:signingalgorithm"
        | "kms:macalgorithm"
        | "kms:keyagreementalgorithm"
        | "kms:messagetype"
        | "kms:requestalias"
        | "kms:reencryptonsamekey"
        | "kms:datakeypairspec" => of_use,
        "kms:grantoperations"
        | "kms:granteeprincipal"
        | "kms:retiringprincipal"
        | "kms:grantconstrainttype"
        | "kms:grantisforawsresource"
        | "kms:wrappingalgorithm"
        | "kms:wrappingkeyspec"
        | "kms:expirationmodel"
        | "kms:validto"
        | "kms:bypasspolicylockoutsafetycheck"
        | "kms:rotationperiodindays"
        | "kms:schedulekeydeletionpendingwindowindays"
        | "aws:tagkeys" => of_management,
        _ if key.starts_with(REQUEST_TAG_PREFIX) => |_, call, key| {
            if call.parameters.are_unknown {
                return Values::Unknown;
            }
            Values::named(
                &key[REQUEST_TAG_PREFIX.len()..],
                call.parameters.tags.iter(),
            )
        },
        _ => return None,
    })
}

/// A call that only stands for others has no context, and yet those others may have any.
fn from_context(call: &Call<'_>, read: impl FnOnce() -> Values) -> Values {
    if call.parameters.are_unknown && !call.operation.uses_material() {
        Values::Unknown
    } else {
        read()
    }
}

/// The pairs of an encryption, or those that a new grant is to be held to.
fn context_of<'c>(call: &'c Call<'_>) -> impl Iterator<Item = (&'c String, &'c String)> {
    let of_use = call
        .context
        .pairs()
        .iter()
        .filter(|_| call.operation.uses_material());
    of_use.chain(&call.parameters.grant_constraint)
}

fn of_use(setting: &Setting, call: &Call<'_>, key: &str) -> Values {
    use Operation::*;

    let parameters = call.parameters;
    if parameters.are_unknown {
        return Values::Unknown;
    }

    let default_algorithm = setting.key_spec.algorithms(setting.usage).first().copied();
    let algorithm = || Values::maybe(parameters.algorithm.or(default_algorithm));
    let given = |value: Option<String>| value.map_or(Values::Unknown, Values::one);

    match (key, call.operation) {
        (
            "kms:encryptionalgorithm",
            Encrypt
            | Decrypt
            | ReEncryptFrom
            | ReEncryptTo
            | GenerateDataKey
            | GenerateDataKeyWithoutPlaintext
            | GenerateDataKeyPair
            | GenerateDataKeyPairWithoutPlaintext,
        )
        | ("kms:signingalgorithm", Sign | Verify)
        | ("kms:macalgorithm", GenerateMac | VerifyMac)
        | ("kms:keyagreementalgorithm", DeriveSharedSecret) => algorithm(),
        ("kms:messagetype", Sign | Verify) => Values::one(match parameters.message_type {
            MessageType::Raw => "RAW",
            MessageType::Digest => "DIGEST",
            MessageType::ExternalMu => "EXTERNAL_MU",
        }),
        ("kms:requestalias", operation)
            if operation.uses_material() || operation == DescribeKey =>
        {
            Values::maybe(
                parameters
                    .alias
                    .as_ref()
                    .map(|alias| format!("alias/{alias}")),
            )
        }
        ("kms:reencryptonsamekey", ReEncryptFrom | ReEncryptTo) => {
            given(parameters.is_same_key.map(|is_same| is_same.to_string()))
        }
        ("kms:datakeypairspec", GenerateDataKeyPair | GenerateDataKeyPairWithoutPlaintext) => {
            given(parameters.pair_spec.map(spec_name))
        }
        _ => Values::Set(Vec::new()),
    }
}

fn of_management(_: &Setting, call: &Call<'_>, key: &str) -> Values {
    let parameters = call.parameters;
    let is_about_grants = matches!(
        call.operation,
        Operation::CreateGrant | Operation::ListGrants | Operation::RevokeGrant
    );

    match key {
        "kms:grantisforawsresource" => Values::maybe(is_about_grants.then_some(false)),
        _ if call.operation.is_grantable() => Values::Set(Vec::new()),
        _ if parameters.are_unknown => Values::Unknown,
        "aws:tagkeys" => Values::Set(parameters.tag_names.clone()),
        _ => {
            let fields = parameters
                .fields
                .iter()
                .filter(|(name, _)| name.eq_ignore_ascii_case(key));
            let values = fields.map(|(_, value)| value.clone()).collect();
            if key.ends_with("principal") {
                Values::Names(values)
            } else {
                Values::Set(values)
            }
        }
    }
}
