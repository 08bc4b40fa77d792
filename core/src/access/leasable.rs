//! Which subkeys a caller may hold. A lease must be worth no more than the grant.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{ContextLimit, Effect, Operation, Rule, Terms};
use crate::metadata::{Caching, KeyState, Origin};

/// Why a caller's operations run in the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RemoteReason {
    #[error("the key has caching: Never")]
    CachingNever,
    #[error("the key's material never leaves the HSM")]
    InHsm,
    #[error("the key is not enabled")]
    NotEnabled,
    #[error("a Deny in the key's policy applies to this caller")]
    Denied,
    #[error("a cached key would both encrypt and decrypt, and this caller may not do both")]
    OneWay,
    #[error("a cached key could not be held to this context limit; only a subset of leading partitionBy names can")]
    ContextLimited,
}

impl Terms {
    /// The partitions whose keys the caller may hold, each as its leading values. The empty one is the whole key.
    pub fn leasable_partitions(&self, now: Timestamp) -> BTreeSet<Vec<String>> {
        self.rules_with(Effect::Allow).filter_map(|rule| self.leased_for(rule, now).ok()).collect()
    }

    /// The partition whose key lets the sidecar serve `rule` by itself.
    pub fn leased_for(&self, rule: &Rule, now: Timestamp) -> Result<Vec<String>, RemoteReason> {
        let uses_material = |rule: &Rule| rule.is_live(now) && rule.operations.iter().any(|op| op.uses_material());
        match self.caching {
            _ if self.crosses_environments() => return Err(RemoteReason::Denied),
            _ if self.origin == Origin::Hsm => return Err(RemoteReason::InHsm),
            Caching::Never => return Err(RemoteReason::CachingNever),
            _ if self.state != KeyState::Enabled => return Err(RemoteReason::NotEnabled),
            _ if !uses_material(rule) => return Err(RemoteReason::OneWay),
            Caching::Always => return Ok(Vec::new()),
            Caching::Auto if self.rules_with(Effect::Deny).any(uses_material) => return Err(RemoteReason::Denied),
            Caching::Auto => {}
        }
        let (values, exact) = self.enclosing_partition(&rule.context);
        let allowed_throughout = |partition: &[String], operation: Operation| {
            self.rules_with(Effect::Allow).filter(|other| other.is_live(now) && other.lists(operation)).any(|other| {
                matches!(self.enclosing_partition(&other.context), (wider, true) if partition.starts_with(&wider))
            })
        };
        (0..=values.len())
            .map(|depth| &values[..depth])
            .find(|partition| {
                [Operation::Encrypt, Operation::Decrypt].iter().all(|&op| allowed_throughout(partition, op))
            })
            .map(<[String]>::to_vec)
            .ok_or(if exact { RemoteReason::OneWay } else { RemoteReason::ContextLimited })
    }

    /// The narrowest partition that holds every context within `limit`, and whether it holds no others.
    fn enclosing_partition(&self, limit: &ContextLimit) -> (Vec<String>, bool) {
        let (ContextLimit::Subset(pairs) | ContextLimit::Equals(pairs)) = limit else { return (Vec::new(), true) };
        let values: Vec<String> = self.partition_by.iter().map_while(|name| pairs.get(name).cloned()).collect();
        let exact = matches!(limit, ContextLimit::Subset(_)) && values.len() == pairs.len();
        (values, exact)
    }
}
