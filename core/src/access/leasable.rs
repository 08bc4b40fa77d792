//! Which subkeys a caller may hold.
//!
//! Whoever holds a subkey can use all of its powers, whatever its grants say. So unless the key has
//! `caching: Always`, a subkey is leased only if the grants allow all of that anyway.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{ContextLimit, Effect, Operation, Purpose, Rule, Terms};
use crate::model::metadata::{Caching, KeyState, Origin};

/// Why a caller's operations run in the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RemoteReason {
    #[error("the key has caching: Never")]
    CachingNever,
    #[error("the key's material never leaves the HSM")]
    InHsm,
    #[error("a private key is never leased")]
    PrivateKey,
    #[error("the key is not enabled")]
    NotEnabled,
    #[error("a Deny in the key's policy applies to this caller")]
    Denied,
    #[error("a cached key would work both ways, and this caller may not do both")]
    OneWay,
    #[error(
        "a cached key could not be held to this context limit; \
         only a subset of leading partitionBy names can"
    )]
    ContextLimited,
}

impl Terms {
    /// The subkeys that the caller may hold, each with the leading `partitionBy` values that
    /// confine it. A subkey with no values covers the whole key.
    pub fn leasable_subkeys(&self, now: Timestamp) -> BTreeSet<(Vec<String>, Purpose)> {
        let subkeys_of_rule = |rule| {
            self.purposes_of(rule).filter_map(move |purpose| {
                let partition = self.partition_for(rule, purpose, now).ok()?;
                Some((partition, purpose))
            })
        };

        self.rules_with(Effect::Allow)
            .flat_map(subkeys_of_rule)
            .collect()
    }

    /// Whether the caller may hold the key's public keys, and so needs the operator only for what
    /// takes the private one.
    pub fn leases_public_keys(&self, now: Timestamp) -> bool {
        let needs_one = |rule: &Rule| {
            rule.is_live(now)
                && Purpose::Public
                    .powers()
                    .iter()
                    .any(|&power| rule.lists(power))
        };

        self.key_spec.is_pair()
            && self.caching != Caching::Never
            && self.state == KeyState::Enabled
            && !self.crosses_environments()
            && self.rules_with(Effect::Allow).any(needs_one)
    }

    /// The partition whose keys let the sidecar serve all of `rule` by itself.
    pub fn leased_for(&self, rule: &Rule, now: Timestamp) -> Result<Vec<String>, RemoteReason> {
        if self.key_spec.is_pair() {
            return Err(RemoteReason::PrivateKey);
        }

        // Every subkey that the rule needs must be leasable. The first refusal is the answer.
        let partitions = self
            .purposes_of(rule)
            .map(|purpose| self.partition_for(rule, purpose, now));
        partitions
            .reduce(Result::and)
            .unwrap_or(Err(RemoteReason::OneWay))
    }

    /// The purposes of the subkeys that serve the rule's operations on this key.
    fn purposes_of(&self, rule: &Rule) -> impl Iterator<Item = Purpose> {
        let uses = || {
            rule.operations
                .iter()
                .filter(|op| op.uses_material() && self.fits(**op))
        };

        let purposes = match self.transit {
            Some(_) => Purpose::all_of_transit(self.key_spec),
            None => Purpose::all_of(self.key_spec),
        };
        purposes
            .iter()
            .copied()
            .filter(move |&purpose| uses().any(|&op| purpose.serves(op)))
    }

    /// The widest partition around the rule's contexts whose subkey the caller may hold.
    fn partition_for(
        &self,
        rule: &Rule,
        purpose: Purpose,
        now: Timestamp,
    ) -> Result<Vec<String>, RemoteReason> {
        if self.crosses_environments() {
            return Err(RemoteReason::Denied);
        }
        if self.origin == Origin::Hsm {
            return Err(RemoteReason::InHsm);
        }
        let leases_whole_key = match self.caching {
            Caching::Never => return Err(RemoteReason::CachingNever),
            // An older sidecar would not enforce conditions.
            Caching::Always => !self.has_conditions(),
            Caching::Auto => false,
        };
        if self.state != KeyState::Enabled {
            return Err(RemoteReason::NotEnabled);
        }

        let uses_material =
            |rule: &Rule| rule.is_live(now) && rule.operations.iter().any(|op| op.uses_material());
        if !uses_material(rule) {
            return Err(RemoteReason::OneWay);
        }
        if leases_whole_key {
            return Ok(Vec::new());
        }
        // A Deny cannot be enforced on a caller that holds the subkey.
        if self.rules_with(Effect::Deny).any(uses_material) {
            return Err(RemoteReason::Denied);
        }

        // Start with the whole key, and narrow it by one `partitionBy` value at a time.
        let (values, is_exact) = self.enclosing_partition(rule);
        for depth in 0..=values.len() {
            let partition = &values[..depth];
            let is_allowed = |&op: &Operation| self.allows_throughout(partition, op, now);
            if purpose.powers().iter().all(is_allowed) {
                return Ok(partition.to_vec());
            }
        }

        if is_exact {
            Err(RemoteReason::OneWay)
        } else {
            Err(RemoteReason::ContextLimited)
        }
    }

    /// Whether a live Allow covers the operation in every context of the partition.
    fn allows_throughout(
        &self,
        partition: &[String],
        operation: Operation,
        now: Timestamp,
    ) -> bool {
        self.rules_with(Effect::Allow)
            .filter(|rule| rule.is_live(now) && rule.lists(operation) && rule.conditions.is_none())
            .any(|rule| {
                let (wider, is_exact) = self.enclosing_partition(rule);
                is_exact && partition.starts_with(&wider)
            })
    }

    /// The narrowest partition that holds every context within the rule's limit, and whether it
    /// holds no others.
    fn enclosing_partition(&self, rule: &Rule) -> (Vec<String>, bool) {
        let limit = &rule.context;
        let (ContextLimit::Subset(pairs) | ContextLimit::Equals(pairs)) = limit else {
            return (Vec::new(), true);
        };

        let values: Vec<String> = self
            .partition_by
            .iter()
            .map_while(|name| pairs.get(name).cloned())
            .collect();
        let is_exact = matches!(limit, ContextLimit::Subset(_))
            && values.len() == pairs.len()
            && (pairs.is_empty() || !rule.ignores_case);

        (values, is_exact)
    }
}
