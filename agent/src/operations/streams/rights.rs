//! A stream has its data key from the start, so its right to go on is checked again whenever its
//! lease changes.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::access::Call;
use keyfold_core::leasing::lease::MAX_LEASED_VERSIONS;
use keyfold_core::request::KeyUse;
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError, Operation, RequestId};
use tokio_util::sync::CancellationToken;

use super::places::Place;
use crate::operations::Agent;

/// One use of a key that an open stream rests on.
pub struct Right {
    key: KeyRef,
    operation: Operation,
    context: Context,
    /// The number of the version, where it is known. It is only compared with the lowest that is
    /// still enabled.
    version: Option<u32>,
}

impl Right {
    pub fn new(key_use: &KeyUse<'_>, version: Option<u32>) -> Self {
        let key = key_use.key.clone().into_owned();
        Self {
            key,
            operation: key_use.operation,
            context: key_use.context.clone(),
            version,
        }
    }

    /// Ends the stream at `place` as soon as the right is lost, or can no longer be shown.
    pub async fn enforce(
        mut self,
        agent: Arc<Agent>,
        id: RequestId,
        place: Arc<Place>,
    ) -> Result<(), KmsError> {
        let mut lease_ended = self.check(&agent, id).await?;
        let index = place.add_lease(lease_ended.clone());

        tokio::spawn(async move {
            let closed = &place.closed;
            while closed
                .run_until_cancelled(lease_ended.cancelled())
                .await
                .is_some()
            {
                match self.check(&agent, id).await {
                    Ok(next) => lease_ended = next,
                    Err(error) => return place.end(error),
                }
                place.renew_lease(index, lease_ended.clone());
            }
        });
        Ok(())
    }

    /// Checks the right against the current lease, and returns the token for that lease's end.
    async fn check(&mut self, agent: &Agent, id: RequestId) -> Result<CancellationToken, KmsError> {
        let lease = agent.leases.get(id, &self.key).await?;
        let terms = &lease.terms;

        // An alias may move on, and the stream stays with its key.
        self.key = terms.key.clone().into();

        // The call that began the stream was decided with all its parameters.
        let call = Call::new(self.operation, &self.context, Timestamp::now());
        terms.authorize_call(&call.with_any_parameters())?;

        // A lease lists only the newest versions, so a full list says nothing of older ones.
        let lists_every_version = terms.versions.len() < MAX_LEASED_VERSIONS;
        let lowest_enabled = terms.versions.iter().map(|version| version.number).min();
        if let Some(version) = self.version
            && lists_every_version
            && lowest_enabled.is_none_or(|lowest| version < lowest)
        {
            return Err(ErrorCode::Disabled.because(format!(
                "version {version} of key {} is disabled",
                terms.key
            )));
        }

        Ok(lease.ended.clone())
    }
}
