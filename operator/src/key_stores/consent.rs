//! What a tenant last said about one key.

use std::collections::HashMap;
use std::time::Duration;

use keyfold_core::VersionId;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::TenantError;

#[derive(Clone)]
pub struct Answer {
    /// When the question was sent, since the tenant may have revoked at any time after that.
    pub asked_at: Instant,
    pub refusal: Option<TenantError>,
}

impl Answer {
    /// The age of the consent, or the refusal.
    pub fn consent(self) -> Result<Duration, TenantError> {
        self.refusal.map_or(Ok(self.asked_at.elapsed()), Err)
    }
}

#[derive(Default)]
pub struct Consent {
    /// Held while the tenant is asked, so that callers share one question and answers keep their order.
    pub asking: tokio::sync::Mutex<()>,
    answer: Mutex<Option<Answer>>,
    wanted_at: Mutex<Option<Instant>>,
    /// The tenant may retire old versions of its key, and so refuse some locks and not the newest.
    refused_versions: Mutex<HashMap<VersionId, (Instant, TenantError)>>,
}

impl Consent {
    pub fn asked_at(&self) -> Option<Instant> {
        Some(self.answer.lock().as_ref()?.asked_at)
    }

    pub fn answer_within(&self, age: Duration) -> Option<Answer> {
        let answer = self.answer.lock().clone();
        answer.filter(|answer| answer.asked_at.elapsed() < age)
    }

    pub fn note_answer(&self, answer: Answer) {
        *self.answer.lock() = Some(answer);
    }

    pub fn note_wanted(&self) {
        *self.wanted_at.lock() = Some(Instant::now());
    }

    pub fn is_wanted_within(&self, age: Duration) -> bool {
        self.wanted_at.lock().is_some_and(|at| at.elapsed() < age)
    }

    pub fn refusal_of(&self, version: VersionId, age: Duration) -> Option<TenantError> {
        let refused = self.refused_versions.lock();
        let (_, refusal) = refused.get(&version).filter(|(at, _)| at.elapsed() < age)?;
        Some(refusal.clone())
    }

    pub fn note_refusal_of(&self, version: VersionId, refusal: TenantError) {
        let mut refused = self.refused_versions.lock();
        refused.insert(version, (Instant::now(), refusal));
    }

    pub fn forget_refused_versions(&self) {
        self.refused_versions.lock().clear();
    }
}
