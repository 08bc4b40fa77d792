//! The operator's config file. config/operator.yaml is an annotated example.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use keyfold_core::KeyId;
use keyfold_core::lease::MAX_LEASE;
use keyfold_core::names::is_namespace;
use keyfold_hsm::{HsmConfig, PinSource, TokenSelector};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::resources::Period;
use crate::vault::DEFAULT_ROOT_LABEL;
use crate::yaml;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Config {
    /// Without it, the operator keeps a SoftHSM2 token in `softhsm_folder`.
    pub hsm: Option<ModuleConfig>,
    pub softhsm_folder: PathBuf,
    pub root_label: String,
    pub key_namespace: String,
    pub arn: ArnConfig,
    pub lease_time: Period,
    pub certificate_lifetime: Period,
    /// The name of the Service, the leader's Lease and the MutatingWebhookConfiguration.
    pub name: String,
    pub sidecar: SidecarConfig,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ModuleConfig {
    module: PathBuf,
    token_label: Option<String>,
    token_serial: Option<String>,
    pin_file: PathBuf,
    sessions: Option<u8>,
    timeout: Option<Period>,
    key_wrap_mechanism: Option<u64>,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ArnConfig {
    region: String,
    account: String,
}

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
            hsm: None,
            softhsm_folder: "/var/lib/keyfold/softhsm".into(),
            root_label: DEFAULT_ROOT_LABEL.to_owned(),
            key_namespace: "keyfold-keys".to_owned(),
            arn: ArnConfig::default(),
            lease_time: Period::from_seconds(600),
            certificate_lifetime: Period::from_days(30),
            name: "keyfold".to_owned(),
            sidecar: SidecarConfig::default(),
        }
    }
}

impl Default for ArnConfig {
    fn default() -> Self {
        Self { region: "local".to_owned(), account: "000000000000".to_owned() }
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
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(&bytes).with_context(|| format!("{} is not a valid config", path.display()))
    }

    pub fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let config: Self = match &yaml::documents(bytes).map_err(anyhow::Error::msg)?[..] {
            [] => Self::default(),
            [document] => yaml::typed(document, "config").map_err(anyhow::Error::msg)?,
            _ => bail!("it has more than one YAML document"),
        };
        let lease_times = Period::from_seconds(10)..=Period::from_seconds(MAX_LEASE.as_secs() as i64);
        ensure!(lease_times.contains(&config.lease_time), "leaseTime must be from 10s to 10m");
        let lifetimes = Period::from_seconds(10)..=Period::from_days(365);
        ensure!(lifetimes.contains(&config.certificate_lifetime), "certificateLifetime must be from 10s to 365d");
        ensure!(is_namespace(&config.key_namespace), "keyNamespace is not a valid namespace");
        ensure!(is_namespace(&config.arn.region), "arn.region may have lower-case letters, digits and hyphens");
        let account = &config.arn.account;
        ensure!(
            account.len() == 12 && account.bytes().all(|byte| byte.is_ascii_digit()),
            "arn.account must have 12 digits"
        );
        ensure!(config.sidecar.resources.is_object(), "sidecar.resources must be a map");
        config.hsm.as_ref().map(ModuleConfig::to_hsm_config).transpose()?;
        Ok(config)
    }
}

impl ModuleConfig {
    pub fn to_hsm_config(&self) -> anyhow::Result<HsmConfig> {
        let token = match (&self.token_label, &self.token_serial) {
            (Some(label), None) => TokenSelector::Label(label.clone()),
            (None, Some(serial)) => TokenSelector::Serial(serial.clone()),
            _ => bail!("hsm needs either tokenLabel or tokenSerial"),
        };
        let defaults = HsmConfig::new(self.module.clone(), token, PinSource::File(self.pin_file.clone()));
        let config = HsmConfig {
            sessions: self.sessions.map_or(defaults.sessions, usize::from),
            timeout: self.timeout.map_or(defaults.timeout, Into::into),
            key_wrap_mechanism: self.key_wrap_mechanism,
            ..defaults
        };
        ensure!((1..=64).contains(&config.sessions), "hsm.sessions must be from 1 to 64");
        ensure!(!config.timeout.is_zero(), "hsm.timeout must be at least 1s");
        Ok(config)
    }
}

impl ArnConfig {
    pub fn of(&self, key_id: KeyId) -> String {
        format!("arn:aws:kms:{}:{}:key/{key_id}", self.region, self.account)
    }
}
