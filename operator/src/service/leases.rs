//! Leases: a caller's terms for a key, and the subkeys that let its sidecar serve calls by itself.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use keyfold_core::leasing::lease::{Lease, MAX_LEASED_PARTITIONS, Subkey};
use keyfold_core::leasing::subkey::PurposeKey;
use keyfold_core::model::metadata::KeyState;
use keyfold_core::model::version::{KeyVersion, VersionRef};
use keyfold_core::roots::RootError;
use keyfold_core::{KeyRef, KmsError, Principal, Terms, VersionId};
use keyfold_runtime::audit::Entry;
use tokio::time::Instant;

use super::lookup::find;
use super::versions::{OpenVersion, Unopened};
use super::{Caller, KeyService};
use crate::catalog::{KeyRecords, Record};
use crate::clock::until;
use crate::key_stores::TenantError;

/// Each version of a tenant-held key takes a call to the tenant, so several are opened at once.
const PARALLEL_TENANT_VERSIONS: usize = 8;

/// What a lease's public keys may add to a sidecar's memory.
const PUBLIC_KEY_BYTES: usize = 6 * 1024;

impl KeyService {
    pub(super) async fn lease(
        &self,
        caller: &Caller,
        key: &KeyRef,
        terms_only: bool,
        entry: &mut Entry<'_>,
    ) -> Result<Lease, KmsError> {
        self.await_verdicts(&caller.principal, key).await?;
        if self.mirror.is_some() {
            Box::pin(self.catch_up_on_id(key)).await?;
            Box::pin(self.catch_up_on_import(key, &caller.principal)).await;
        }

        let mut now = Timestamp::now();
        let (mut terms, mut records) = match self.watch_terms(caller, key, now, entry) {
            Ok(found) => found,
            Err(refusal) => {
                return Err(
                    Box::pin(self.with_policy_notes(&caller.principal, key, refusal)).await,
                );
            }
        };

        let mut consented_at = None;
        if needs_consent(&terms, &records) {
            match Box::pin(self.key_stores.consent(&terms.key)).await {
                Ok(age) => consented_at = Instant::now().checked_sub(age),
                // The terms tell of a refusal, and the sidecar goes on with its lease through an outage.
                Err(TenantError::Refused(_)) => {}
                Err(_) if terms_only || terms.key_store_refusal.is_some() => {}
                Err(outage) => return Err(outage.into()),
            }

            now = Timestamp::now();
            (terms, records) = self.watch_terms(caller, key, now, entry)?;
        }

        let leasable: Vec<_> = terms
            .leasable_subkeys(now)
            .into_iter()
            .take(MAX_LEASED_PARTITIONS)
            .collect();

        let mut subkeys = Vec::new();
        if !leasable.is_empty() && !terms_only {
            let opened = self.open_all_for_lease(&records, &terms.versions).await?;
            for (version, opened) in terms.versions.iter().zip(opened) {
                let Some(opened) = opened else {
                    continue;
                };

                subkeys.extend(leasable.iter().filter_map(|(partition, purpose)| {
                    Some(Subkey {
                        version: version.id,
                        key: opened.subkey(*purpose)?.for_partition(partition),
                        partition: partition.clone(),
                    })
                }));
            }
        }

        if terms.leases_public_keys(now) && !terms_only {
            subkeys.extend(public_keys(&records, &terms.versions));
        }

        // The lease ends early if a grant expires or the key's versions are due to change.
        let changes_at = [terms.next_expiry(now), records.history.next_change(now)];
        let lifetime = changes_at
            .into_iter()
            .flatten()
            .map(|time| until(time, now))
            .fold(self.longest_lifetime(caller, consented_at), Duration::min);

        Ok(Lease {
            terms,
            subkeys,
            lifetime,
        })
    }

    /// Reads a caller's terms, and has it told of any later change to them.
    fn watch_terms(
        &self,
        caller: &Caller,
        key: &KeyRef,
        now: Timestamp,
        entry: &mut Entry<'_>,
    ) -> Result<(Terms, Arc<KeyRecords>), KmsError> {
        let view = self.catalog.view();
        let (key, terms) = find(&view, &caller.principal, key, now, &mut entry.key)?;

        // The view is still held, so no change can fall between reading the terms and starting to
        // watch them.
        self.pushes.note_lease(&terms);
        Ok((terms, key.records.clone()))
    }

    /// The lease time, counted from when the caller's token, the grants and the tenant's consent
    /// were last known to be good, so that any revocation takes effect within one lease time.
    fn longest_lifetime(&self, caller: &Caller, consented_at: Option<Instant>) -> Duration {
        let consent_age = consented_at.map(|time| time.elapsed()).unwrap_or_default();
        let staleness = caller.verified_at.elapsed().max(self.catalog.age());
        self.lease_time.saturating_sub(staleness.max(consent_age))
    }

    async fn open_all_for_lease(
        &self,
        records: &KeyRecords,
        versions: &[VersionRef],
    ) -> Result<Vec<Option<Arc<OpenVersion>>>, KmsError> {
        let at_once = if is_tenant_held(records) {
            PARALLEL_TENANT_VERSIONS
        } else {
            1
        };

        let ids: Vec<VersionId> = versions.iter().map(|version| version.id).collect();
        let opening = stream::iter(ids).map(|id| self.open_for_lease(records, id));
        opening.buffered(at_once).try_collect().await
    }

    /// Opens a version for a lease, or returns `None` to leave it out.
    ///
    /// The uses of a version that is left out go to the operator, and fail there. But if the HSM or
    /// the tenant's key of the newest version is down, the whole lease fails, so that the sidecar
    /// goes on with the lease that it has.
    async fn open_for_lease(
        &self,
        records: &KeyRecords,
        id: VersionId,
    ) -> Result<Option<Arc<OpenVersion>>, KmsError> {
        let record = &records.by_version[&id];
        let error = match self.versions.open(record).await {
            Ok(opened) => return Ok(Some(opened)),
            Err(error) => error,
        };

        let newest = records.history.newest();
        let newest = newest.map_or(record, |newest| &records.by_version[&newest.version_id]);

        match error {
            Unopened::ByRoot { ref cause, .. }
                if is_outage(cause) && record.root() == newest.root() =>
            {
                return Err(error.into());
            }
            // This makes the key's condition name the record, and the verifier retry it until it opens.
            Unopened::ByRoot { cause, .. } => self.catalog.judge_record(record, Err(cause)),
            Unopened::ByTenant(TenantError::Unavailable(_))
                if tenant_key(record) == tenant_key(newest) =>
            {
                return Err(error.into());
            }
            Unopened::ByTenant(_) => {}
        }
        Ok(None)
    }

    /// Notes the versions that a sidecar reports having used under its leases. A version that is
    /// unknown, or whose key the caller has no right to, is ignored.
    pub(super) fn note_use(&self, caller: &Principal, versions: &[VersionRef]) {
        let view = self.catalog.view();
        let now = Timestamp::now();

        for version in versions {
            let wanted = KeyRef::Id(version.key_id);
            if let Ok((key, _)) = find(&view, caller, &wanted, now, &mut None)
                && key.records.by_version.contains_key(&version.id)
            {
                self.usage.note(key.name, version.id, now);
            }
        }
    }
}

/// The public keys of the newest versions. A version whose HSM lacks an algorithm has a default of
/// its own, which only the operator knows, so such a key has none.
fn public_keys(records: &KeyRecords, versions: &[VersionRef]) -> Vec<Subkey> {
    let stored = versions
        .iter()
        .filter_map(|version| records.by_version[&version.id].version.as_deref());
    let Some(newest) = stored.clone().next() else {
        return Vec::new();
    };
    if stored
        .clone()
        .any(|version| !version.lacks.is_empty() || version.public_key.is_empty())
    {
        return Vec::new();
    }

    let subkey = |version: &KeyVersion| Subkey {
        version: version.version_id,
        partition: Vec::new(),
        key: PurposeKey::Public(version.public_key.as_slice().into()),
    };
    stored
        .take(PUBLIC_KEY_BYTES / newest.public_key.len())
        .map(subkey)
        .collect()
}

fn is_tenant_held(records: &KeyRecords) -> bool {
    records
        .history
        .newest()
        .is_some_and(|newest| newest.lock.is_some())
}

/// A key that is refused is asked about too, since the tenant may allow it again.
fn needs_consent(terms: &Terms, records: &KeyRecords) -> bool {
    is_tenant_held(records)
        && (terms.state == KeyState::Enabled || terms.key_store_refusal.is_some())
}

fn is_outage(cause: &RootError) -> bool {
    cause.is_outage() || matches!(cause, RootError::Misconfigured(_))
}

fn tenant_key(record: &Record) -> Option<&serde_json::Value> {
    Some(&record.version.as_ref()?.lock.as_ref()?.tenant_key)
}
