//! Leases.

use std::time::Duration;

use keyfold_core::access::{ContextLimit, Rule, VersionRef};
use keyfold_core::handover::Party;
use keyfold_core::lease::{Lease, MAX_LEASE, Subkey};
use keyfold_core::metadata::Keyword;
use keyfold_core::{ErrorCode, KeyName, KmsError, Operation, Terms};

use crate::v1::rule::Context;
use crate::{keyword, malformed, parsed, v1};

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
    pub fn wrapped_for(lease: Lease, their_public_key: &[u8]) -> Result<Self, KmsError> {
        let party = Party::random();
        let public_key = party.public_key.clone();
        let handover = party
            .meet(their_public_key)
            .ok_or_else(|| ErrorCode::Validation.because("public_key is not an X25519 key"))?;
        let subkey = |subkey: Subkey| v1::Subkey {
            version_id: subkey.version.to_string(),
            wrapped_key: handover.wrap(&subkey.key),
            partition: subkey.partition,
        };
        Ok(Self {
            terms: Some(lease.terms.into()),
            subkeys: lease.subkeys.into_iter().map(subkey).collect(),
            lifetime_ms: lease.lifetime.min(MAX_LEASE).as_millis() as u32,
            public_key,
        })
    }

    pub fn unwrap_as(self, party: Party) -> Result<Lease, KmsError> {
        let handover = party.meet(&self.public_key).ok_or_else(|| malformed("public key"))?;
        let subkey = |subkey: v1::Subkey| {
            Ok(Subkey {
                key: handover.unwrap(&subkey.wrapped_key).ok_or_else(|| malformed("subkey"))?,
                version: parsed(&subkey.version_id, "version id")?,
                partition: subkey.partition,
            })
        };
        Ok(Lease {
            subkeys: self.subkeys.into_iter().map(subkey).collect::<Result<_, KmsError>>()?,
            terms: self.terms.ok_or_else(|| malformed("lease"))?.try_into()?,
            lifetime: Duration::from_millis(self.lifetime_ms.into()).min(MAX_LEASE),
        })
    }
}

impl From<VersionRef> for v1::Version {
    fn from(version: VersionRef) -> Self {
        Self { key_id: version.key_id.to_string(), id: version.id.to_string(), number: version.number }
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
        Self {
            key: Some(terms.key.into()),
            caller: terms.caller.to_string(),
            environment: terms.environment,
            caller_environment: terms.caller_environment,
            origin: terms.origin.to_string(),
            aliases: terms.aliases,
            state: terms.state.to_string(),
            caching: terms.caching.to_string(),
            partition_by: terms.partition_by,
            rules: terms.rules.into_iter().map(Into::into).collect(),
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
            origin: keyword(&terms.origin, "origin")?,
            aliases: terms.aliases,
            state: keyword(&terms.state, "state")?,
            caching: keyword(&terms.caching, "caching")?,
            partition_by: terms.partition_by,
            rules: terms.rules.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?,
            versions: terms.versions.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?,
            current: terms.current_version_id.map(|id| parsed(&id, "version id")).transpose()?,
        })
    }
}

impl From<Rule> for v1::Rule {
    fn from(rule: Rule) -> Self {
        Self {
            source: rule.source,
            effect: rule.effect.to_string(),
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
            effect: keyword(&rule.effect, "effect")?,
            operations: rule.operations.iter().filter_map(|name| Operation::from_keyword(name)).collect(),
            context: match rule.context {
                None => ContextLimit::Any,
                Some(Context::Subset(limit)) => ContextLimit::Subset(limit.pairs),
                Some(Context::Equals(limit)) => ContextLimit::Equals(limit.pairs),
            },
            expires_at: rule.expires_at.map(|time| parsed(&time, "time")).transpose()?,
        })
    }
}
