//! Gives each key version a recovery copy: a new one as it is sealed, and older ones afterwards.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use keyfold_core::formats::record::{Content, RecoveryCopy};
use keyfold_core::roots::{DEFAULT_ENVIRONMENT, RootError, RootName};
use keyfold_core::{KeyName, SecretKey};

use super::AllRoots;
use crate::catalog::Record;
use crate::records::{RECOVERY_MARK_RECORD, StoredRecord};
use crate::recovery::Mark;
use crate::resources::{Kind, ObjectName};
use crate::roots::{Material, OPERATOR_DOMAIN, Roots};

const CATCH_UP_INTERVAL: Duration = Duration::from_secs(2);
/// The pause after a round in which some copy could not be made.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
const PARALLEL_COPIES: usize = 4;

impl AllRoots {
    /// The copy for a record that is about to be sealed, if it gets one.
    pub(super) async fn recovery_copy(
        &self,
        root: &RootName,
        content: &Content,
        material: &Material,
    ) -> Result<Option<RecoveryCopy>, RootError> {
        let Material::Bytes(bytes) = material else {
            return Ok(None);
        };
        if self.recipients.is_empty() || !content.is_recoverable() {
            return Ok(None);
        }

        let mark = self.mark().await?;
        let copy = mark.make_copy(&self.recipients, &root.environment, content, bytes);
        copy.map(Some).map_err(|error| {
            RootError::Misconfigured(format!("cannot make the recovery copy: {error:#}"))
        })
    }

    /// Makes this the install's mark, unless it has one. A recovered install so keeps its id.
    pub async fn adopt_mark(&self, mark: &Mark) -> Result<(), RootError> {
        if self
            .catalog
            .view()
            .records
            .get(RECOVERY_MARK_RECORD)
            .is_some()
        {
            return Ok(());
        }

        let material = Material::Bytes(mark.0.expose().to_vec().into());
        let sealed = self
            .seal(
                DEFAULT_ENVIRONMENT,
                OPERATOR_DOMAIN,
                Content::RecoveryMark,
                material,
            )
            .await?;
        let record = StoredRecord::new(RECOVERY_MARK_RECORD.to_owned(), sealed);

        if self.writer.create(&self.catalog, &record).await? {
            tracing::info!(
                install = mark.install_id(),
                "keep this install's id with its recovery key"
            );
        }
        Ok(())
    }

    /// The install's mark. It is made only when the first copy needs it, so that a restore into a
    /// new install brings the old one.
    async fn mark(&self) -> Result<Mark, RootError> {
        self.adopt_mark(&Mark(SecretKey::random())).await?;

        let unusable = || {
            RootError::Misconfigured(format!(
                "Secret {RECOVERY_MARK_RECORD} is damaged, so no recovery copy can be made; restore it, or remove it for a new install id"
            ))
        };
        let record = self
            .catalog
            .view()
            .records
            .get(RECOVERY_MARK_RECORD)
            .cloned()
            .ok_or_else(unusable)?;
        let sealed = &record.stored.sealed;
        if let Some((_, mark)) = self
            .mark
            .lock()
            .as_ref()
            .filter(|(seal, _)| *seal == sealed.seal)
        {
            return Ok(mark.clone());
        }

        // Another record, such as a key whose material its importer knows, must not pass for the mark.
        if record
            .header
            .as_ref()
            .is_none_or(|header| header.content != Content::RecoveryMark)
        {
            return Err(unusable());
        }
        let secret = match self.open(sealed).await {
            Err(RootError::NotAuthentic) => return Err(unusable()),
            opened => opened?,
        };

        let mark = Mark(SecretKey::from_slice(secret.expose()).ok_or_else(unusable)?);
        *self.mark.lock() = Some((sealed.seal.clone(), mark.clone()));
        Ok(mark)
    }

    /// Runs for as long as there are recipients. Only the leader writes.
    pub(super) async fn keep_recovery_copies_up(&self) {
        if self.recipients.is_empty() {
            return;
        }

        let mut changes = self.catalog.subscribe();
        // The mark's seal at the last round that left nothing to do. While it stays the same, only
        // the keys that change are looked at.
        let mut settled_for = None;
        loop {
            let changed = BTreeSet::from_iter(std::iter::from_fn(|| changes.try_recv().ok()));
            let mark = self
                .catalog
                .view()
                .records
                .get(RECOVERY_MARK_RECORD)
                .map(|record| record.stored.sealed.seal.clone());
            let is_settled = settled_for.take().as_ref() == Some(&mark);

            if self.writer.is_leading() {
                let records = self.recoverable_records(is_settled.then_some(&changed));
                match self.catch_up(records).await {
                    Ok(()) => settled_for = Some(mark),
                    Err(error) => {
                        tracing::warn!(%error, "some versions have no recovery copy yet");
                        tokio::time::sleep(RETRY_INTERVAL).await;
                    }
                }
            }
            tokio::time::sleep(CATCH_UP_INTERVAL).await;
        }
    }

    /// The records that should have a copy: those of some keys, or else all.
    fn recoverable_records(&self, only: Option<&BTreeSet<ObjectName>>) -> Vec<Arc<Record>> {
        let view = self.catalog.view();
        let is_recoverable =
            |record: &&Arc<Record>| record.verified().is_some_and(Content::is_recoverable);
        let Some(objects) = only else {
            return view.records.all().filter(is_recoverable).cloned().collect();
        };

        let keys = objects.iter().filter(|object| object.kind == Kind::KmsKey);
        let records = keys.flat_map(|key| {
            let records = view.records.of(&KeyName::new(&key.namespace, &key.name));
            records
                .copies
                .iter()
                .chain(records.tombstone.iter().map(|(_, record)| record))
        });
        records.filter(is_recoverable).cloned().collect()
    }

    /// Seals each record again whose copy is missing, or is for other recipients or another install.
    async fn catch_up(&self, records: Vec<Arc<Record>>) -> Result<(), RootError> {
        if records.is_empty() {
            return Ok(());
        }

        let install = self.mark().await?.install_id();
        let is_behind = |record: &&Arc<Record>| {
            let copy = record
                .header
                .as_ref()
                .and_then(|header| header.recovery.as_ref());
            copy.is_none_or(|copy| {
                copy.install != install || copy.recipients != self.recipients.digest()
            })
        };
        let behind = Vec::from_iter(records.iter().filter(is_behind).cloned());
        if behind.is_empty() {
            return Ok(());
        }

        // A record that fails does not hold up the others.
        let resealed = stream::iter(behind).map(|record| self.reseal(record));
        let results: Vec<Result<(), RootError>> =
            resealed.buffer_unordered(PARALLEL_COPIES).collect().await;

        let count = results.iter().flatten().count();
        tracing::info!(count, "gave older versions their recovery copies");
        results.into_iter().collect()
    }

    async fn reseal(&self, record: Arc<Record>) -> Result<(), RootError> {
        let header = record.header.as_ref().ok_or(RootError::NotAuthentic)?;
        let key = header.content.key().ok_or(RootError::NotAuthentic)?;
        let material = Material::Bytes(self.open(&record.stored.sealed).await?);

        let sealed = self
            .seal(
                &header.domain.environment,
                &key.namespace,
                header.content.clone(),
                material,
            )
            .await?;
        self.writer.replace(&record.stored.resealed(sealed)).await
    }
}
