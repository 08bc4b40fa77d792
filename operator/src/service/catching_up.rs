//! Looking for a version that another replica or another region has used, and that this replica has
//! yet to see.

use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use jiff::Timestamp;
use keyfold_core::model::metadata::KeyState;
use keyfold_core::{ErrorCode, KeyName, KeyRef, KmsError, Principal};
use tokio::time::timeout;

use super::{CATCH_UP_TIME, KeyService};
use crate::catalog::{KeyView, View};
use crate::mirror::{Mirror, MirrorError};

const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Shorter than a sidecar's patience.
const FIRST_CHECK_TIME: Duration = Duration::from_secs(8);

impl KeyService {
    /// After a start, has the records of the key that a caller means checked before any others.
    pub(super) async fn await_verdicts(
        &self,
        caller: &Principal,
        wanted: &KeyRef,
    ) -> Result<(), KmsError> {
        if !self.catalog.view().records.has_backlog() {
            return Ok(());
        }

        let names = self.catalog.view().unchecked_for(wanted, caller);
        Box::pin(self.check_now(names)).await
    }

    pub(super) async fn check_now(&self, names: Vec<String>) -> Result<(), KmsError> {
        if names.is_empty() {
            return Ok(());
        }
        self.catalog.hasten(&names);

        let are_checked = |view: &View| view.records.has_checked(&names);
        if self
            .catalog
            .wait_at_most(FIRST_CHECK_TIME, are_checked)
            .await
        {
            return Ok(());
        }
        Err(ErrorCode::KeyUnavailable.because(
            "the operator has just started, and is still opening the key's versions; try again",
        ))
    }

    /// Reads live which records the key has, and waits until this replica has checked them all.
    ///
    /// If that fails or takes too long, the call goes on with what the replica knows. Only a
    /// follower that cannot ask its mirror fails, since it cannot tell new data from damaged data.
    pub(super) async fn catch_up(&self, key: &KeyName) -> Result<(), KmsError> {
        if let Some(mirror) = &self.mirror {
            ask(mirror, fetch(mirror, key)).await?;
        }

        let read_live = async {
            let _permit = self.live_reads.acquire().await;
            self.store.record_names(key).await
        };
        if let Ok(Ok(names)) = timeout(CATCH_UP_TIME, read_live).await {
            self.catalog
                .wait_at_most(CATCH_UP_TIME, |view| view.records.has_checked(&names))
                .await;
        }
        Ok(())
    }

    /// Brings in the key with this id, if only the mirror knows it so far.
    pub(super) async fn catch_up_on_id(&self, wanted: &KeyRef) -> Result<(), KmsError> {
        let (Some(mirror), KeyRef::Id(id)) = (&self.mirror, wanted) else {
            return Ok(());
        };
        if self.catalog.view().records.key_with_id(*id).is_some() {
            return Ok(());
        }

        match ask(mirror, mirror.key_with_id(*id)).await? {
            Some(key) => self.catch_up(&key).await,
            None => Ok(()),
        }
    }

    /// Looks for a key's material, if the leader may have just imported it.
    pub(super) async fn catch_up_on_import(&self, wanted: &KeyRef, caller: &Principal) {
        if !self.follows_a_mirror() {
            return;
        }

        let awaits_import =
            |key: &KeyView<'_>| key.state(Timestamp::now()) == KeyState::PendingImport;
        let key = self
            .catalog
            .view()
            .resolve(wanted, caller)
            .filter(awaits_import)
            .map(|key| key.name);
        if let Some(key) = key {
            // Without an answer, the caller hears that the key has no material.
            let _ = self.catch_up(&key).await;
        }
    }

    /// Whether versions are made elsewhere, and can be in use before they are here.
    pub(super) fn follows_a_mirror(&self) -> bool {
        self.mirror
            .as_ref()
            .is_some_and(|mirror| mirror.role().follows())
    }
}

/// Fetches a key. Another task may be storing the same records, or their root.
async fn fetch(mirror: &Mirror, key: &KeyName) -> Result<(), MirrorError> {
    let pauses = ConstantBuilder::new()
        .with_delay(RETRY_PAUSE)
        .without_max_times();
    (|| mirror.fetch(key))
        .retry(pauses)
        .when(|error| *error == MirrorError::Outdated)
        .await
}

/// Waits a short while for the mirror. A leader has every version that it has used, so it does
/// without the answer.
async fn ask<T: Default>(
    mirror: &Mirror,
    question: impl Future<Output = Result<T, MirrorError>>,
) -> Result<T, KmsError> {
    let cause = match timeout(CATCH_UP_TIME, question).await {
        Ok(Ok(answer)) => return Ok(answer),
        _ if !mirror.role().follows() => return Ok(T::default()),
        Ok(Err(MirrorError::Refused(_))) => "one of the key's objects there is refused",
        Ok(Err(_)) | Err(_) => "that cannot be read now",
    };

    // The caller may be a stranger, so the log alone has the URL and the details.
    Err(ErrorCode::KeyUnavailable.because(format!(
        "this may need a version that has yet to come from the mirror, and {cause}"
    )))
}
