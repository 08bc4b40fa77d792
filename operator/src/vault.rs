//! Sealing and opening records with the HSM's hierarchy.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use jiff::{SignedDuration, Timestamp};
use keyfold_core::SecretBytes;
use keyfold_core::record::{Content, Domain, Header, KeyWrap, SealedRecord};
use keyfold_hsm::{Hsm, HsmError};
use parking_lot::Mutex;

use crate::metrics::Metrics;

pub const DEFAULT_ROOT_LABEL: &str = "keyfold-default-main-1";
const ENVIRONMENT: &str = "default";
const DOMAIN_LIFETIME: SignedDuration = SignedDuration::from_hours(24);

#[async_trait]
pub trait Vault: Send + Sync {
    /// Seals under today's domain key of `namespace`.
    async fn seal(&self, namespace: &str, content: Content, material: SecretBytes) -> Result<SealedRecord, HsmError>;

    async fn open(&self, record: &SealedRecord) -> Result<SecretBytes, HsmError>;
}

pub struct HsmVault {
    hsm: Hsm,
    root_label: String,
    domains: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Domain>>>>>,
    metrics: Metrics,
}

impl HsmVault {
    pub(crate) fn new(hsm: Hsm, root_label: String, metrics: Metrics) -> Self {
        Self { hsm, root_label, domains: Mutex::default(), metrics }
    }

    pub async fn check(&self) -> Result<(), HsmError> {
        let checked = self.metrics.hsm_call("check", self.hsm.check_root(&self.root_label)).await;
        self.metrics.hsm_up.set(checked.is_ok().into());
        checked.map(drop)
    }

    /// For the first install only: a new root opens nothing that exists.
    pub async fn create_root(&self) -> Result<(), HsmError> {
        self.metrics.hsm_call("create_root", self.hsm.create_root(&self.root_label)).await.map(drop)
    }

    async fn todays_domain(&self, namespace: &str) -> Result<Domain, HsmError> {
        let slot = self.domains.lock().entry(namespace.to_owned()).or_default().clone();
        let mut slot = slot.lock().await;
        let now = Timestamp::now();
        if let Some(domain) =
            slot.as_ref().filter(|domain| now.duration_since(domain.created_at).abs() < DOMAIN_LIFETIME)
        {
            return Ok(domain.clone());
        }
        let keys = self.metrics.hsm_call("new_domain", self.hsm.new_domain(&self.root_label)).await?;
        let domain = Domain {
            environment: ENVIRONMENT.to_owned(),
            created_at: now,
            root: keys.root,
            key_wrap: KeyWrap::AesKwp,
            wrapping_key: keys.wrapping_key,
            sealing_key: keys.sealing_key,
        };
        Ok(slot.insert(domain).clone())
    }
}

#[async_trait]
impl Vault for HsmVault {
    async fn seal(&self, namespace: &str, content: Content, material: SecretBytes) -> Result<SealedRecord, HsmError> {
        let domain = self.todays_domain(namespace).await?;
        let header = Header::new(content, domain.clone()).to_bytes();
        self.metrics.hsm_call("seal", self.hsm.seal(domain, header, material)).await
    }

    async fn open(&self, record: &SealedRecord) -> Result<SecretBytes, HsmError> {
        let header = Header::parse(&record.header).map_err(|_| HsmError::NotAuthentic)?;
        self.metrics.hsm_call("open", self.hsm.open(header.domain, record.clone())).await
    }
}
