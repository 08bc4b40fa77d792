//! The operator's config file. `config/operator.yaml` is an annotated example.

mod hsm;
mod location;
mod mirror;
mod root;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use keyfold_core::KeyId;
use keyfold_core::access::aws::Mapping;
use keyfold_core::leasing::lease::MAX_LEASE;
use keyfold_core::model::names::is_namespace;
use keyfold_core::roots::DEFAULT_ENVIRONMENT;
use keyfold_runtime::audit::{Detail, WhenFull};
use serde::Deserialize;
use serde_json::{Value, json};

pub use self::hsm::{ModuleConfig, SOFTHSM_PARTITION};
pub use self::location::Location;
pub(crate) use self::location::Service;
pub use self::mirror::MirrorConfig;
pub use self::root::{RecoveryConfig, RootConfig};
use crate::resources::Period;
use crate::yaml;

/// The settings of the operator and of `keyfold dev`. Every field has a default.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Config {
    /// The HSMs. Entries with the same partition hold the same roots, and stand in for each other.
    pub hsms: Vec<ModuleConfig>,
    /// The partitions whose roots are wrapped by outside keys.
    pub roots: Vec<RootConfig>,
    pub recovery: RecoveryConfig,
    /// Where every record and resource is copied to.
    pub mirror: Option<MirrorConfig>,
    /// How many replicas the chart runs. It is only for the report of which losses are survived.
    pub replicas: u32,
    /// Whether Keyfold keeps a SoftHSM2 token of its own. By default it does if there is no other root.
    pub softhsm: Option<bool>,
    pub softhsm_folder: PathBuf,
    pub environments: Vec<String>,
    pub retired_partitions: Vec<String>,
    pub root_rotation: RootRotationConfig,
    /// Serve the keys that have records, and make no roots or versions.
    pub adopt_only: bool,
    pub limits: Limits,
    /// What the sidecars log, unless a pod says otherwise. The operator logs every call.
    pub audit: Detail,
    pub audit_when_full: WhenFull,
    /// Check pods' tokens against a watch of pods and service accounts, and not each by a review.
    pub watch_pods: bool,
    /// The namespace of the Secrets that hold the records.
    pub key_namespace: String,
    pub arn: ArnConfig,
    pub aws: AwsConfig,
    pub lease_time: Period,
    pub certificate_lifetime: Period,
    /// The name of the Service, the leader's Lease and the MutatingWebhookConfiguration.
    pub name: String,
    pub ports: Ports,
    pub sidecar: SidecarConfig,
    /// The only folder whose files a `KeyStore` may name. `keyfold dev` has no such limit.
    #[serde(skip)]
    pub key_store_files: Option<std::path::PathBuf>,
}

/// The ports that an operator pod listens on.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ports {
    pub keys: u16,
    pub webhook: u16,
    pub metrics: u16,
}

impl Default for Ports {
    fn default() -> Self {
        Self {
            keys: 8443,
            webhook: 9443,
            metrics: 8080,
        }
    }
}

/// What a request to rotate a root must satisfy.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct RootRotationConfig {
    pub min_interval: Period,
    /// Attributes that the user's `extra` must have.
    pub required_extra: BTreeMap<String, String>,
}

/// How much one caller or namespace may use. The rates are for each replica.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Limits {
    /// For each service account.
    pub calls_per_second: u32,
    /// For each namespace.
    pub hsm_calls_per_second: u32,
    pub keys_per_namespace: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            calls_per_second: 10_000,
            hsm_calls_per_second: 1000,
            keys_per_namespace: 1000,
        }
    }
}

impl Default for RootRotationConfig {
    fn default() -> Self {
        Self {
            min_interval: Period::from_seconds(3600),
            required_extra: BTreeMap::new(),
        }
    }
}

/// The region and account that appear in keys' ARNs.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ArnConfig {
    pub region: String,
    pub account: String,
}

/// How the IAM names in AWS policies and grants are understood.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AwsConfig {
    pub principals: Vec<Mapping>,
}

/// The sidecar that the webhook adds to pods.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct SidecarConfig {
    pub image: String,
    pub image_pull_policy: String,
    pub resources: Value,
    /// 0 serves metrics on the socket only.
    pub metrics_port: u16,
    pub spool_limit_mebibytes: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            hsms: Vec::new(),
            roots: Vec::new(),
            recovery: RecoveryConfig::default(),
            mirror: None,
            replicas: 1,
            softhsm: None,
            softhsm_folder: "/var/lib/keyfold/softhsm".into(),
            environments: vec![DEFAULT_ENVIRONMENT.to_owned()],
            retired_partitions: Vec::new(),
            root_rotation: RootRotationConfig::default(),
            adopt_only: false,
            limits: Limits::default(),
            audit: Detail::default(),
            watch_pods: true,
            audit_when_full: WhenFull::default(),
            key_namespace: "keyfold-keys".to_owned(),
            arn: ArnConfig::default(),
            aws: AwsConfig::default(),
            lease_time: Period::from_seconds(600),
            certificate_lifetime: Period::from_days(30),
            name: "keyfold".to_owned(),
            ports: Ports::default(),
            sidecar: SidecarConfig::default(),
            key_store_files: None,
        }
    }
}

impl Default for ArnConfig {
    fn default() -> Self {
        Self {
            // No real region is called so, and yet it has the form that Terraform insists on.
            region: "xx-local-1".to_owned(),
            account: "000000000000".to_owned(),
        }
    }
}

impl Default for SidecarConfig {
    fn default() -> Self {
        Self {
            image: concat!("localhost/keyfold-agent:", env!("CARGO_PKG_VERSION")).to_owned(),
            image_pull_policy: "IfNotPresent".to_owned(),
            resources: json!({}),
            metrics_port: 9471,
            spool_limit_mebibytes: 4096,
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(&bytes).with_context(|| format!("{} is not a valid config", path.display()))
    }

    /// Reads a config from YAML, and checks its values.
    pub fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let config: Self = match &yaml::documents(bytes).map_err(anyhow::Error::msg)?[..] {
            // An empty file is refused. The defaults would put the root in SoftHSM2, which someone
            // who names a config is unlikely to want.
            [] => bail!("it is empty"),
            [document] => {
                root::refuse_pasted_keys(document)?;
                yaml::typed(document, "config").map_err(anyhow::Error::msg)?
            }
            _ => bail!("it has more than one YAML document"),
        };

        config.check_values()?;
        config.check_environments()?;
        if let Some(mirror) = &config.mirror {
            mirror.check(config.adopt_only, config.names_a_root())?;
        }
        for entry in &config.hsms {
            config.check_hsm(entry)?;
        }
        for entry in &config.roots {
            config
                .check_root(entry)
                .with_context(|| format!("roots, partition {}", entry.partition))?;
        }
        config.check_partitions()?;
        Ok(config)
    }

    /// Whether Keyfold keeps a SoftHSM2 token of its own.
    pub fn uses_softhsm(&self) -> bool {
        self.softhsm.unwrap_or(!self.names_a_root())
    }

    /// Whether there is any root but Keyfold's own token.
    pub fn names_a_root(&self) -> bool {
        !self.hsms.is_empty() || !self.roots.is_empty()
    }

    /// The environments whose new records a partition takes, of those that its entry `lists`.
    pub fn environments_of(&self, partition: &str, lists: Option<&Vec<String>>) -> Vec<String> {
        if self
            .retired_partitions
            .iter()
            .any(|retired| retired == partition)
        {
            Vec::new()
        } else {
            lists.unwrap_or(&self.environments).clone()
        }
    }

    fn check_values(&self) -> anyhow::Result<()> {
        let lease_times =
            Period::from_seconds(30)..=Period::from_seconds(MAX_LEASE.as_secs() as i64);
        ensure!(
            lease_times.contains(&self.lease_time),
            "leaseTime must be from 30s to 10m"
        );
        let lifetimes = Period::from_seconds(10)..=Period::from_days(365);
        ensure!(
            lifetimes.contains(&self.certificate_lifetime),
            "certificateLifetime must be from 10s to 365d"
        );

        ensure!(
            is_namespace(&self.key_namespace),
            "keyNamespace is not a valid namespace"
        );
        ensure!(
            is_namespace(&self.arn.region),
            "arn.region may have lower-case letters, digits and hyphens"
        );
        let account = &self.arn.account;
        ensure!(
            account.len() == 12 && account.bytes().all(|byte| byte.is_ascii_digit()),
            "arn.account must have 12 digits"
        );
        for (index, mapping) in self.aws.principals.iter().enumerate() {
            mapping
                .check()
                .map_err(|problem| anyhow::anyhow!("aws.principals[{index}]: {problem}"))?;
        }

        let ports = BTreeSet::from([self.ports.keys, self.ports.webhook, self.ports.metrics]);
        ensure!(
            ports.len() == 3 && !ports.contains(&0),
            "ports must be three different ports, and none may be 0"
        );

        ensure!(
            self.sidecar.resources.is_object(),
            "sidecar.resources must be a map"
        );
        ensure!(
            self.limits.calls_per_second > 0 && self.limits.hsm_calls_per_second > 0,
            "a rate in limits must be at least 1"
        );
        Ok(())
    }

    fn check_environments(&self) -> anyhow::Result<()> {
        ensure!(
            self.environments.iter().all(|name| is_namespace(name)),
            "an environment's name must be a DNS label"
        );
        ensure!(
            self.environments
                .iter()
                .any(|name| name == DEFAULT_ENVIRONMENT),
            "environments must include {DEFAULT_ENVIRONMENT}"
        );
        Ok(())
    }

    fn check_hsm(&self, entry: &ModuleConfig) -> anyhow::Result<()> {
        entry.to_hsm_config()?;

        let name = &entry.partition;
        let adopted = entry.adopt_roots.iter().map(|root| &root.environment);
        self.check_partition(name, entry.environments.iter().flatten().chain(adopted))?;

        let agrees = |other: &ModuleConfig| {
            other.partition != *name || other.environments == entry.environments
        };
        ensure!(
            self.hsms.iter().all(agrees),
            "the entries of partition {name} list different environments"
        );
        Ok(())
    }

    fn check_root(&self, entry: &RootConfig) -> anyhow::Result<()> {
        entry.check()?;

        let name = &entry.partition;
        self.check_partition(name, entry.environments.iter().flatten())?;

        let namesakes = self.roots.iter().filter(|other| other.partition == *name);
        ensure!(
            namesakes.count() == 1,
            "it has two entries; list all its protectors in one"
        );
        ensure!(
            self.hsms.iter().all(|hsm| hsm.partition != *name),
            "an HSM has that partition too; give this one another name"
        );
        Ok(())
    }

    fn check_partition<'e>(
        &self,
        name: &str,
        mut served: impl Iterator<Item = &'e String>,
    ) -> anyhow::Result<()> {
        ensure!(
            is_namespace(name) && !name.contains('-'),
            "the partition {name:?} may have lower-case letters and digits"
        );
        ensure!(
            !self.uses_softhsm() || name != SOFTHSM_PARTITION,
            "the partition {name} is SoftHSM2's; name this one otherwise"
        );
        if let Some(unknown) = served.find(|served| !self.environments.contains(served)) {
            bail!(
                "partition {name} lists an unknown environment, {unknown:?}; add it to environments"
            );
        }
        Ok(())
    }

    /// Checks that each retired partition exists, and that the others serve every environment.
    fn check_partitions(&self) -> anyhow::Result<()> {
        // Each partition's name and environments, where `None` stands for all of them.
        let own = self.uses_softhsm().then_some((SOFTHSM_PARTITION, None));
        let partitions: Vec<_> = self
            .hsms
            .iter()
            .map(|entry| (entry.partition.as_str(), entry.environments.as_ref()))
            .chain(
                self.roots
                    .iter()
                    .map(|entry| (entry.partition.as_str(), entry.environments.as_ref())),
            )
            .chain(own)
            .collect();

        for retired in &self.retired_partitions {
            ensure!(
                partitions.iter().any(|(name, _)| name == retired),
                "retiredPartitions names {retired:?}, which is not a partition"
            );
        }

        for environment in &self.environments {
            let serves = |&(name, served): &(&str, Option<&Vec<String>>)| {
                let is_active = self
                    .retired_partitions
                    .iter()
                    .all(|retired| retired != name);
                is_active && served.is_none_or(|served| served.contains(environment))
            };
            ensure!(
                partitions.iter().any(serves),
                "no partition serves the environment {environment}"
            );
        }
        Ok(())
    }
}

impl ArnConfig {
    /// The ARN of a key.
    pub fn of(&self, key_id: KeyId) -> String {
        format!("arn:aws:kms:{}:{}:key/{key_id}", self.region, self.account)
    }
}
