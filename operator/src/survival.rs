//! Which losses an install survives, for `keyfold doctor` and the metrics.

use std::collections::BTreeSet;

use keyfold_core::KeyName;
use keyfold_core::formats::record::Content;
use serde::Serialize;

use crate::catalog::{Verdict, View};
use crate::config::{Config, Location};
use crate::recovery::Recipients;
use crate::roots::Roots;

/// What the config does against a loss, beyond its roots.
#[derive(Clone)]
pub struct Safeguards {
    uses_own_token: bool,
    replicas: u32,
    environments: Vec<String>,
    recipients: Recipients,
    mirror: Option<Location>,
}

/// One kind of loss, and whether the keys would come back from it.
#[derive(Serialize)]
pub struct Loss {
    /// The value of the metric's label.
    pub name: &'static str,
    pub what: &'static str,
    pub survived: bool,
    /// What brings the keys back, or the setting that would.
    pub detail: String,
}

/// What an install survives.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Survival {
    pub losses: Vec<Loss>,
    /// The ids in the recovery copies. There is one, except for a while after a restore.
    pub installs: BTreeSet<String>,
    /// How many versions have no copy for the present recipients.
    pub versions_without_recovery: usize,
    /// The `origin: HSM` keys, which the recovery key cannot cover.
    pub keys_left_out: BTreeSet<String>,
    /// The tenant-held keys, which it does not cover either.
    pub tenant_held_keys: BTreeSet<String>,
}

impl Safeguards {
    pub fn of(config: &Config) -> Self {
        Self {
            uses_own_token: config.uses_softhsm(),
            replicas: config.replicas,
            environments: config.environments.clone(),
            recipients: config.recovery.recipients.clone(),
            mirror: config.mirror.as_ref().map(|mirror| mirror.url.clone()),
        }
    }

    /// As [`Self::judge_with_mirror`], when the mirror has not been read.
    pub fn judge(&self, view: &View, roots: &dyn Roots) -> Survival {
        self.judge_with_mirror(view, roots, None)
    }

    /// `unmirrored` is how many records the mirror lacks, if it was read and is this install's.
    pub fn judge_with_mirror(
        &self,
        view: &View,
        roots: &dyn Roots,
        unmirrored: Option<usize>,
    ) -> Survival {
        let mut survival = Survival {
            losses: Vec::new(),
            installs: BTreeSet::new(),
            versions_without_recovery: 0,
            keys_left_out: BTreeSet::new(),
            tenant_held_keys: BTreeSet::new(),
        };

        // The partitions that new versions will go to count as much as those that old ones are in.
        let serving = self
            .environments
            .iter()
            .flat_map(|environment| roots.partitions(environment));
        let mut partitions: BTreeSet<String> = serving.map(str::to_owned).collect();

        // A planted record says nothing about this install.
        for record in view
            .records
            .all()
            .filter(|record| record.verdict == Verdict::Verified)
        {
            let Some(header) = record
                .header
                .as_ref()
                .filter(|header| matches!(header.content, Content::KeyVersion(_)))
            else {
                continue;
            };
            partitions.extend(record.root().map(|root| root.partition));

            let copy = header.recovery.as_ref();
            survival
                .installs
                .extend(copy.map(|copy| copy.install.clone()));
            if !header.content.is_recoverable() {
                let left_out = match &header.content {
                    Content::KeyVersion(version) if version.lock.is_some() => {
                        &mut survival.tenant_held_keys
                    }
                    _ => &mut survival.keys_left_out,
                };
                left_out.extend(header.content.key().as_ref().map(KeyName::to_string));
            } else if copy.is_none_or(|copy| copy.recipients != self.recipients.digest()) {
                survival.versions_without_recovery += 1;
            }
        }

        partitions.retain(|partition| !roots.is_redundant(partition));
        survival.losses = self.losses(&partitions, &survival, unmirrored);
        survival
    }

    /// `single` are the partitions whose roots have only one holder.
    fn losses(
        &self,
        single: &BTreeSet<String>,
        survival: &Survival,
        unmirrored: Option<usize>,
    ) -> Vec<Loss> {
        let loss = |name, what, outcome: Result<String, String>| Loss {
            name,
            what,
            survived: outcome.is_ok(),
            detail: outcome.unwrap_or_else(|remedy| remedy),
        };

        let recovery = self.recovery(survival);
        let root = if single.is_empty() {
            Ok("each root has a second protector or HSM".to_owned())
        } else {
            let names = Vec::from_iter(single.iter().map(String::as_str)).join(", ");
            recovery.clone().map_err(|remedy| {
                format!("{remedy}, or give partition {names} a second protector or HSM")
            })
        };

        let mirror = self.mirror(unmirrored);
        let both = match (mirror.clone(), recovery) {
            (Ok(mirror), Ok(recovery)) => Ok(format!("{mirror}, and {recovery}")),
            (Err(mirror), Err(recovery)) => Err(format!("{mirror}, and {recovery}")),
            (Err(remedy), Ok(_)) | (Ok(_), Err(remedy)) => Err(remedy),
        };
        let cluster = match mirror {
            Ok(_) if self.uses_own_token => both.clone().map_err(|remedy| {
                format!("the default token goes with it; set roots or hsms, or {remedy}")
            }),
            outcome => outcome,
        };

        vec![
            loss("zone", "a pod, a node or a zone", self.other_replicas()),
            loss("cluster", "the cluster", cluster),
            loss("root", "the root", root),
            loss("cluster_and_root", "the cluster and the root", both),
        ]
    }

    fn mirror(&self, unmirrored: Option<usize>) -> Result<String, String> {
        let Some(location) = &self.mirror else {
            return Err("set mirror.url".to_owned());
        };

        match unmirrored {
            None => Err("make the mirror work".to_owned()),
            Some(0) if location.is_folder() => {
                Ok("the mirror has every version, if its folder is on another machine".to_owned())
            }
            Some(0) => Ok("the mirror has every version".to_owned()),
            Some(count) => Err(format!(
                "the mirror lacks {count} records; if that lasts, mend what is reported about it"
            )),
        }
    }

    fn other_replicas(&self) -> Result<String, String> {
        if self.uses_own_token {
            Err("the default token is on one volume; set roots or hsms".to_owned())
        } else if self.replicas < 2 {
            Err("one replica serves; on a cluster, set operator.replicas to 3".to_owned())
        } else {
            Ok("the other replicas serve".to_owned())
        }
    }

    fn recovery(&self, survival: &Survival) -> Result<String, String> {
        let behind = survival.versions_without_recovery;

        if self.recipients.is_empty() {
            Err("set recovery.recipients".to_owned())
        } else if behind > 0 {
            Err(format!(
                "wait until the operator has given {behind} more versions a copy for recovery.recipients"
            ))
        } else {
            let exception = match (
                survival.keys_left_out.len(),
                survival.tenant_held_keys.len(),
            ) {
                (0, 0) => "",
                (_, 0) => ", but for those of origin: HSM keys",
                (0, _) => ", but for those of tenant-held keys",
                _ => ", but for those of origin: HSM keys and tenant-held keys",
            };
            Ok(format!("the recovery key opens every version{exception}"))
        }
    }
}
