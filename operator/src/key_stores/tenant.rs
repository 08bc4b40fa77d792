//! One store: the links to its keys, and what it has said about each Keyfold key.

use std::collections::HashMap;
use std::path::Component;
use std::sync::Arc;
use std::time::Duration;

use keyfold_core::formats::lock::Lock;
use keyfold_core::{KeyName, SecretKey};
use keyfold_protectors::Context;
use keyfold_protectors::tenant::TenantKey;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;

use super::consent::{Answer, Consent};
use super::link::{Link, Tally};
use super::{Shared, TenantError};
use crate::resources::CREDENTIALS_TYPE;

/// How many of the controllers' workers may be busy with one store.
const PARALLEL_WRITES: usize = 8;

pub struct Tenant {
    pub name: String,
    pub shared: Arc<Shared>,
    pub tally: Arc<Tally>,
    /// Starts the next round at once.
    pub wake: Notify,
    /// Has the next round ask about every key, since an answer has changed.
    pub needs_sweep: Mutex<bool>,
    pub turns: Arc<Semaphore>,
    /// Each with the time of its last use. There is more than one during a move.
    links: Mutex<Vec<(Instant, Arc<Link>)>>,
    consents: Mutex<HashMap<KeyName, Arc<Consent>>>,
}

impl Tenant {
    pub fn new(name: &str, shared: Arc<Shared>) -> Self {
        Self {
            name: name.to_owned(),
            shared,
            tally: Arc::default(),
            wake: Notify::new(),
            needs_sweep: Mutex::default(),
            turns: Arc::new(Semaphore::new(PARALLEL_WRITES)),
            links: Mutex::default(),
            consents: Mutex::default(),
        }
    }

    pub fn consent(&self, key: &KeyName) -> Arc<Consent> {
        self.consents.lock().entry(key.clone()).or_default().clone()
    }

    /// Drops the keys that are no longer the store's, and the links that nothing has used of late.
    pub fn forget_all_but(&self, is_held: impl Fn(&KeyName) -> bool) {
        self.consents.lock().retain(|key, _| is_held(key));

        let patience = self.shared.timing.trial();
        self.links
            .lock()
            .retain(|(used_at, _)| used_at.elapsed() < patience);
    }

    /// The link to the key that the spec names.
    pub fn link(&self) -> Result<Arc<Link>, TenantError> {
        self.link_to(&self.key()?)
    }

    /// The context of a call that concerns no key.
    pub fn probe_context(&self, link: &Link) -> Context {
        let mut context = link.key.context();
        context.insert("keyfold-probe".to_owned(), self.name.clone());
        context
    }

    pub async fn names_root_key(
        &self,
        link: &Link,
        context: &Context,
    ) -> Result<bool, TenantError> {
        self.shared
            .root_keys
            .include(&self.name, link, context)
            .await
    }

    /// Has the tenant open a lock.
    pub async fn open(&self, lock: &Lock) -> Result<SecretKey, TenantError> {
        let named = self.key()?;
        let recorded = self.key_of(lock, &named)?;
        let open_with = async |key: &TenantKey| {
            let link = self.link_to(key)?;
            link.unwrap(&lock.context, &lock.wrapped).await
        };

        match open_with(&recorded).await {
            // The spec may name the same key at a new address, such as a replica in another region.
            Err(error) if recorded != named && recorded.kind() == named.kind() => {
                open_with(&named).await.map_err(|_| error)
            }
            opened => opened,
        }
    }

    /// Whether the service that has this lock's key is known to be down.
    pub fn is_silent_on(&self, lock: &Lock) -> bool {
        let link = || self.link_to(&self.key_of(lock, &self.key()?)?);
        link().map_or(true, |link| link.outage().is_some())
    }

    /// Asks whether a key may be used, by having its newest lock opened. An answer within
    /// `good_for` serves instead. Only silence is an error here.
    pub async fn ask(
        &self,
        key: &KeyName,
        newest: &Lock,
        good_for: Duration,
    ) -> Result<Answer, TenantError> {
        let consent = self.consent(key);
        let _asking = consent.asking.lock().await;
        if let Some(answer) = consent.answer_within(good_for) {
            return Ok(answer);
        }

        let asked_at = Instant::now();
        let refusal = match self.open(newest).await {
            Ok(_) => None,
            Err(refusal @ TenantError::Refused(_)) => Some(refusal),
            Err(silence) => return Err(silence),
        };

        // The catalog comes first, so that whoever sees the answer also reads terms that show it.
        let message = refusal.as_ref().map(TenantError::message);
        if self.shared.catalog.set_refusal(&self.name, key, message) {
            self.note_change_of_mind(key, message);
            consent.forget_refused_versions();
        }

        let answer = Answer { asked_at, refusal };
        consent.note_answer(answer.clone());
        Ok(answer)
    }

    /// What a tenant does to one key, it has most likely done to all.
    fn note_change_of_mind(&self, key: &KeyName, refusal: Option<&str>) {
        let store = self.name.as_str();
        match refusal {
            Some(cause) => tracing::warn!(store, %key, cause, "the tenant refuses a key"),
            None => tracing::info!(store, %key, "the tenant allows a key again"),
        }

        *self.needs_sweep.lock() = true;
        self.wake.notify_one();
    }

    pub fn key(&self) -> Result<TenantKey, TenantError> {
        let view = self.shared.catalog.view();
        let store = view.key_store(&self.name);
        let spec = store.and_then(|store| store.spec.as_ref().ok());

        spec.and_then(|spec| spec.tenant_key().ok())
            .ok_or_else(|| self.unusable("it is gone, or cannot be read"))
    }

    /// The key that made a lock. If the spec still names it, the spec says how to reach it.
    fn key_of(&self, lock: &Lock, named: &TenantKey) -> Result<TenantKey, TenantError> {
        let recorded: TenantKey = serde_json::from_value(lock.tenant_key.clone())
            .map_err(|error| self.unusable(&format!("a newer release made the lock: {error}")))?;

        let is_same = recorded.address() == named.address();
        Ok(if is_same { named.clone() } else { recorded })
    }

    fn link_to(&self, key: &TenantKey) -> Result<Arc<Link>, TenantError> {
        let credentials = key.credentials_secret().map(|secret| {
            let found = self.shared.catalog.view().credentials(secret).cloned();
            found.ok_or_else(|| {
                self.unusable(&format!(
                    "the operator's namespace has no Secret {secret} of type {CREDENTIALS_TYPE}"
                ))
            })
        });
        let credentials = credentials.transpose()?;

        let mut links = self.links.lock();
        let is_it = |link: &Link| link.key == *key && link.credentials == credentials;
        if let Some((used_at, link)) = links.iter_mut().find(|(_, link)| is_it(link)) {
            *used_at = Instant::now();
            return Ok(link.clone());
        }

        self.check_files(key)?;
        let protector = self.shared.connector.connect(key, credentials.as_ref());
        let link = Arc::new(Link::new(
            &self.name,
            key.clone(),
            credentials,
            protector.map_err(|problem| self.unusable(&problem))?,
            self.shared.timing,
            self.tally.clone(),
        ));

        links.retain(|(_, other)| other.key != *key);
        links.push((Instant::now(), link.clone()));
        Ok(link)
    }

    /// What is in such a file is sent to the tenant, so it must not be one of the operator's own.
    fn check_files(&self, key: &TenantKey) -> Result<(), TenantError> {
        let Some(folder) = &self.shared.files_folder else {
            return Ok(());
        };

        let is_inside = key.files().iter().all(|file| {
            file.starts_with(folder) && file.components().all(|part| part != Component::ParentDir)
        });
        if is_inside {
            return Ok(());
        }
        Err(self.unusable(&format!("its files must be under {}", folder.display())))
    }

    fn unusable(&self, problem: &str) -> TenantError {
        TenantError::unusable(&self.name, problem)
    }
}
