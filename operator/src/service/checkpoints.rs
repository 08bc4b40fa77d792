//! Signs the heads of audit chains with a key in the HSM, and logs each checkpoint in the
//! operator's own chain.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::formats::audit::{AuditKey, Checkpoint, Head};
use keyfold_core::formats::record::Content;
use keyfold_core::formats::resident::WrappedVersion;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_runtime::audit::{AuditLog, CHECKPOINT_INTERVAL};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::CATCH_UP_TIME;
use crate::catalog::{Catalog, Record};
use crate::records::{AUDIT_KEY_RECORD, StoredRecord};
use crate::roots::Roots;
use crate::step_error::StepError;
use crate::store::{Store, StoreError};

/// The `caller` in the operator's checkpoints of its own chain. No service account can be mistaken
/// for it, since their names have a colon.
const OWN_NAME: &str = "operator";

/// The least time between two trees' signatures, however many sidecars ask. A sidecar that is
/// stopping waits two seconds for its checkpoint.
const TREE_INTERVAL: Duration = Duration::from_millis(500);

/// The heads that wait for the next tree, each with its caller and the way back to it.
#[derive(Default)]
pub struct Waiting {
    heads: Mutex<Vec<((Head, String), Answer)>>,
    arrived: Notify,
}

type Answer = oneshot::Sender<Result<Checkpoint, KmsError>>;

/// Signs checkpoints for the sidecars and for the operator itself, with the install's audit key.
pub struct CheckpointSigner {
    pub catalog: Arc<Catalog>,
    pub store: Arc<dyn Store>,
    pub roots: Arc<dyn Roots>,
    pub audit: AuditLog,
    /// The seal of the audit key's record, and the signing key from it, still wrapped.
    pub opened: Mutex<Option<(Vec<u8>, WrappedVersion)>>,
    pub waiting: Waiting,
}

impl CheckpointSigner {
    /// Spawns the task that checkpoints the operator's own log.
    ///
    /// The audit key is made first, so that it can be pinned before there is anything to verify.
    pub async fn start(self) -> Arc<Self> {
        if let Err(error) = self.key_record().await {
            tracing::warn!(%error, "audit logs are not being checkpointed yet");
        }

        let signer = Arc::new(self);
        let own_signer = signer.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(CHECKPOINT_INTERVAL).await;
                own_signer.sign_own_head().await;
            }
        });
        tokio::spawn(signer.clone().sign_trees());

        signer
    }

    /// Checkpoints the operator's own log, if it has grown since the last checkpoint.
    pub async fn sign_own_head(&self) {
        if let Some(head) = self.audit.uncovered_head()
            && let Err(error) = self.sign(head, OWN_NAME).await
        {
            tracing::warn!(%error, "cannot checkpoint the audit log");
        }
    }

    /// Signs one head at once, with a signature of its own.
    pub async fn sign(&self, head: Head, caller: &str) -> Result<Checkpoint, KmsError> {
        let checkpoint = self
            .sign_all(vec![(head, caller.to_owned())])
            .await?
            .remove(0);
        self.audit.record_checkpoint(&checkpoint)?;
        Ok(checkpoint)
    }

    /// Signs a head in the next tree.
    pub async fn sign_with_others(&self, head: Head, caller: &str) -> Result<Checkpoint, KmsError> {
        let (send, answer) = oneshot::channel();
        self.waiting
            .heads
            .lock()
            .push(((head, caller.to_owned()), send));
        self.waiting.arrived.notify_one();

        let stopping = |_| ErrorCode::DependencyTimeout.because("the operator is stopping");
        let checkpoint = answer.await.map_err(stopping)??;
        self.audit.record_checkpoint(&checkpoint)?;
        Ok(checkpoint)
    }

    async fn sign_trees(self: Arc<Self>) {
        loop {
            self.waiting.arrived.notified().await;
            let waiting = std::mem::take(&mut *self.waiting.heads.lock());
            let (heads, answers): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
            if heads.is_empty() {
                continue;
            }

            let signed = self.sign_all(heads).await;
            for (index, answer) in answers.into_iter().enumerate() {
                // This fails only if the caller has hung up.
                let _ = answer.send(
                    signed
                        .as_ref()
                        .map(|all| all[index].clone())
                        .map_err(Clone::clone),
                );
            }
            tokio::time::sleep(TREE_INTERVAL).await;
        }
    }

    /// Signs at least one head, with one call to the HSM.
    async fn sign_all(&self, heads: Vec<(Head, String)>) -> Result<Vec<Checkpoint>, KmsError> {
        let (record, key) = self.key_record().await?;
        let wrapped = self.wrapped_key(&record).await?;

        let signed_at = Timestamp::now();
        let unsigned = |(head, caller)| Checkpoint {
            head,
            caller,
            signed_at,
            key: key.clone(),
            signature: Vec::new(),
            proof: None,
        };
        let mut checkpoints = Vec::from_iter(heads.into_iter().map(unsigned));
        Checkpoint::join(&mut checkpoints);

        let signed = self
            .roots
            .sign_checkpoint(&wrapped, &checkpoints[0].digest())
            .await;
        let signature = signed.map_err(StepError::from)?;
        for checkpoint in &mut checkpoints {
            checkpoint.signature.clone_from(&signature);
        }
        Ok(checkpoints)
    }

    /// The signing key in `record`. Every busy pod asks for a checkpoint each minute, so the record
    /// is opened only once.
    async fn wrapped_key(&self, record: &Record) -> Result<WrappedVersion, KmsError> {
        let sealed = &record.stored.sealed;
        if let Some((seal, key)) = self.opened.lock().as_ref()
            && *seal == sealed.seal
        {
            return Ok(key.clone());
        }

        let domain = record.header.as_ref().ok_or_else(no_key)?.domain.clone();
        let material = self.roots.open(sealed).await.map_err(StepError::from)?;
        let wrapped = material.expose().to_vec();

        let mut opened = self.opened.lock();
        let (_, key) = opened.insert((sealed.seal.clone(), WrappedVersion { domain, wrapped }));
        Ok(key.clone())
    }

    /// The audit key's record, which is made if there is none, and the newest public key in it.
    async fn key_record(&self) -> Result<(Arc<Record>, AuditKey), KmsError> {
        if self.catalog.view().records.get(AUDIT_KEY_RECORD).is_none() {
            self.create_key_record().await?;
        }

        let record = self
            .catalog
            .view()
            .records
            .get(AUDIT_KEY_RECORD)
            .cloned()
            .ok_or_else(no_key)?;
        let Some(Content::AuditKey { keys }) = record.verified() else {
            return Err(no_key());
        };

        let key = keys.last().cloned().ok_or_else(no_key)?;
        Ok((record, key))
    }

    async fn create_key_record(&self) -> Result<(), KmsError> {
        let sealed = self
            .roots
            .new_audit_key(Vec::new())
            .await
            .map_err(StepError::from)?;
        let record = StoredRecord::new(AUDIT_KEY_RECORD.to_owned(), sealed);

        // A conflict means that a record was stored first by someone else, and that one is used.
        match self.store.create_record(&record).await {
            Ok(()) | Err(StoreError::Conflict) => {}
            Err(error) => return Err(error.into()),
        }

        self.catalog
            .wait_at_most(CATCH_UP_TIME, |view| {
                view.records.has_checked(&[AUDIT_KEY_RECORD.to_owned()])
            })
            .await;
        Ok(())
    }
}

fn no_key() -> KmsError {
    ErrorCode::KeyUnavailable.because(format!("Secret {AUDIT_KEY_RECORD} does not open"))
}
