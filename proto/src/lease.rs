//! Leases and their terms as messages, and back. The subkeys travel wrapped for the one sidecar
//! that asked.

use std::time::Duration;

use keyfold_core::access::aws::Conditions;
use keyfold_core::access::{ContextLimit, Effect, Purpose, Rule};
use keyfold_core::leasing::handover::Party;
use keyfold_core::leasing::lease::{Lease, MAX_LEASE, Subkey};
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::version::VersionRef;
use keyfold_core::{ErrorCode, KeyName, KmsError, Operation, Terms};

use crate::v1::rule::Context;
use crate::{keyword, keyword_or_default, malformed, parsed, transit_in, transit_json, v1};

impl From<KeyName> for v1::KeyName {
    fn from(KeyName { namespace, name }: KeyName) -> Self {
        Self { namespace, name }
    }
}

impl From<v1::KeyName> for KeyName {
    fn from(v1::KeyName { namespace, name }: v1::KeyName) -> Self {
        Self { namespace, name }
    }
}

impl v1::LeaseResponse {
    /// The operator's answer: the lease, with its subkeys wrapped for the holder of a one-time
    /// X25519 key.
    pub fn wrapped_for(lease: Lease, their_public_key: &[u8]) -> Result<Self, KmsError> {
        let party = Party::random();
        let public_key = party.public_key.clone();
        let handover = party
            .meet(their_public_key)
            .ok_or_else(|| ErrorCode::Validation.because("public_key is not an X25519 key"))?;

        let wrapped = |purpose| {
            let of_purpose = lease
                .subkeys
                .iter()
                .filter(|subkey| subkey.key.purpose() == purpose);
            Vec::from_iter(of_purpose.map(|subkey| v1::Subkey {
                version_id: subkey.version.to_string(),
                wrapped_key: handover.wrap(&subkey.key),
                partition: subkey.partition.clone(),
            }))
        };

        // Each purpose has a field of its own, so that an older sidecar cannot mistake another
        // subkey for one that encrypts.
        Ok(Self {
            subkeys: wrapped(Purpose::Encryption),
            derivation_subkeys: wrapped(Purpose::Derivation),
            mac_subkeys: wrapped(Purpose::Mac),
            transit_subkeys: wrapped(Purpose::Transit),
            public_subkeys: wrapped(Purpose::Public),
            terms: Some(lease.terms.into()),
            lifetime_ms: lease.lifetime.min(MAX_LEASE).as_millis() as u32,
            public_key,
        })
    }

    /// The lease in this answer. `party` holds the one-time key that the request was made with.
    pub fn unwrap_as(self, party: Party) -> Result<Lease, KmsError> {
        let handover = party
            .meet(&self.public_key)
            .ok_or_else(|| malformed("public key"))?;
        let unwrap_subkey = |(purpose, subkey): (Purpose, v1::Subkey)| {
            Ok(Subkey {
                key: handover
                    .unwrap(purpose, &subkey.wrapped_key)
                    .ok_or_else(|| malformed("subkey"))?,
                version: parsed(&subkey.version_id, "version id")?,
                partition: subkey.partition,
            })
        };

        let lists = [
            (Purpose::Encryption, self.subkeys),
            (Purpose::Derivation, self.derivation_subkeys),
            (Purpose::Mac, self.mac_subkeys),
            (Purpose::Transit, self.transit_subkeys),
            (Purpose::Public, self.public_subkeys),
        ];
        let subkeys = lists
            .into_iter()
            .flat_map(|(purpose, list)| list.into_iter().map(move |subkey| (purpose, subkey)));

        Ok(Lease {
            subkeys: subkeys
                .map(unwrap_subkey)
                .collect::<Result<_, KmsError>>()?,
            terms: self.terms.ok_or_else(|| malformed("lease"))?.try_into()?,
            lifetime: Duration::from_millis(self.lifetime_ms.into()).min(MAX_LEASE),
        })
    }
}

impl From<VersionRef> for v1::Version {
    fn from(version: VersionRef) -> Self {
        Self {
            key_id: version.key_id.to_string(),
            id: version.id.to_string(),
            number: version.number,
        }
    }
}

impl TryFrom<v1::Version> for VersionRef {
    type Error = KmsError;

    fn try_from(version: v1::Version) -> Result<Self, KmsError> {
        Ok(Self {
            key_id: parsed(&version.key_id, "key id")?,
            id: parsed(&version.id, "version id")?,
            number: version.number,
        })
    }
}

impl From<Terms> for v1::Terms {
    fn from(terms: Terms) -> Self {
        let is_conditional_deny =
            |rule: &Rule| rule.effect == Effect::Deny && rule.conditions.is_some();
        let (conditional_denies, rules): (Vec<_>, Vec<_>) =
            terms.rules.into_iter().partition(is_conditional_deny);

        Self {
            key: Some(terms.key.into()),
            caller: terms.caller.to_string(),
            environment: terms.environment,
            caller_environment: terms.caller_environment,
            arn: terms.arn,
            home: terms.home,
            policy_notes: terms.policy_notes,
            key_spec: terms.key_spec.to_string(),
            usage: terms.usage.to_string(),
            has_unique_numbers: terms.has_unique_numbers,
            origin: terms.origin.to_string(),
            transit_json: terms.transit.map(transit_json),
            aliases: terms.aliases,
            state: terms.state.to_string(),
            key_store_refusal: terms.key_store_refusal,
            caching: terms.caching.to_string(),
            partition_by: terms.partition_by,
            rules: rules.into_iter().map(Into::into).collect(),
            conditional_denies: conditional_denies.into_iter().map(Into::into).collect(),
            versions: terms.versions.into_iter().map(Into::into).collect(),
            current_version_id: terms.current.map(|id| id.to_string()),
        }
    }
}

impl TryFrom<v1::Terms> for Terms {
    type Error = KmsError;

    fn try_from(terms: v1::Terms) -> Result<Self, KmsError> {
        Ok(Self {
            key: terms.key.ok_or_else(|| malformed("key name"))?.into(),
            caller: parsed(&terms.caller, "caller")?,
            environment: terms.environment,
            caller_environment: terms.caller_environment,
            arn: terms.arn,
            home: terms.home,
            policy_notes: terms.policy_notes,
            key_spec: keyword_or_default(&terms.key_spec, "key spec")?,
            usage: keyword_or_default(&terms.usage, "usage")?,
            has_unique_numbers: terms.has_unique_numbers,
            origin: keyword(&terms.origin, "origin")?,
            transit: transit_in(terms.transit_json)?,
            aliases: terms.aliases,
            state: keyword(&terms.state, "state")?,
            key_store_refusal: terms.key_store_refusal,
            caching: keyword(&terms.caching, "caching")?,
            partition_by: terms.partition_by,
            rules: terms
                .rules
                .into_iter()
                .chain(terms.conditional_denies)
                .map(TryInto::try_into)
                .collect::<Result<_, _>>()?,
            versions: terms
                .versions
                .into_iter()
                .map(TryInto::try_into)
                .collect::<Result<_, _>>()?,
            current: terms
                .current_version_id
                .map(|id| parsed(&id, "version id"))
                .transpose()?,
        })
    }
}

impl From<Rule> for v1::Rule {
    fn from(rule: Rule) -> Self {
        Self {
            source: rule.source,
            ignores_case: rule.ignores_case,
            effect: rule.effect.to_string(),
            is_literal: rule.is_literal,
            conditions_json: rule.conditions.map(|conditions| conditions.to_json()),
            operations: rule.operations.iter().map(Operation::to_string).collect(),
            context: match rule.context {
                ContextLimit::Any => None,
                ContextLimit::Subset(pairs) => Some(Context::Subset(v1::Pairs { pairs })),
                ContextLimit::Equals(pairs) => Some(Context::Equals(v1::Pairs { pairs })),
            },
            expires_at: rule.expires_at.map(|time| time.to_string()),
        }
    }
}

impl TryFrom<v1::Rule> for Rule {
    type Error = KmsError;

    fn try_from(rule: v1::Rule) -> Result<Self, KmsError> {
        Ok(Self {
            source: rule.source,
            ignores_case: rule.ignores_case,
            effect: keyword(&rule.effect, "effect")?,
            is_literal: rule.is_literal,
            conditions: rule
                .conditions_json
                .map(|json| Conditions::from_json(&json).into()),
            // A sidecar ignores the operations that it does not know.
            operations: rule
                .operations
                .iter()
                .filter_map(|name| Operation::from_keyword(name))
                .collect(),
            context: match rule.context {
                None => ContextLimit::Any,
                Some(Context::Subset(limit)) => ContextLimit::Subset(limit.pairs),
                Some(Context::Equals(limit)) => ContextLimit::Equals(limit.pairs),
            },
            expires_at: rule
                .expires_at
                .map(|time| parsed(&time, "time"))
                .transpose()?,
        })
    }
}
