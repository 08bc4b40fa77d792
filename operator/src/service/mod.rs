//! The key service: the one place that decides what a caller gets. Sidecars are not trusted.

mod grpc;
mod pushes;
mod subkeys;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::derive::partition_key;
use keyfold_core::lease::{Lease, MAX_LEASED_PARTITIONS, Subkey};
use keyfold_core::metadata::KeyMetadata;
use keyfold_core::record::KeyVersion;
use keyfold_core::request::{KeyUse, UnlockedKey};
use keyfold_core::{Context, ErrorCode, KeyName, KeyRef, KmsError, Operation, Outcome, Principal, Request, Terms};
use keyfold_proto::{KeyPage, PageRequest};
use keyfold_runtime::audit::Entry;
use tokio::sync::Semaphore;

pub use self::grpc::{Authenticator, Caller, GrpcService};
use self::pushes::Pushes;
use self::subkeys::Subkeys;
use crate::catalog::{Catalog, KeyView, Record, View};
use crate::clock::until;
use crate::metrics::Metrics;
use crate::resources::ready_condition;
use crate::store::Store;
use crate::vault::Vault;

/// How long a call waits for this replica's watch to bring a record that exists.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);
const PARALLEL_LIVE_READS: usize = 2;

pub struct KeyService {
    catalog: Arc<Catalog>,
    store: Arc<dyn Store>,
    subkeys: Arc<Subkeys>,
    pushes: Arc<Pushes>,
    live_reads: Semaphore,
    lease_time: Duration,
}

impl KeyService {
    pub(crate) fn start(
        catalog: Arc<Catalog>,
        store: Arc<dyn Store>,
        vault: Arc<dyn Vault>,
        lease_time: Duration,
        metrics: &Metrics,
    ) -> Self {
        Self {
            pushes: Pushes::start(catalog.clone(), metrics.sidecars.clone()),
            subkeys: Subkeys::start(vault),
            live_reads: Semaphore::new(PARALLEL_LIVE_READS),
            catalog,
            store,
            lease_time,
        }
    }

    async fn lease(&self, caller: &Caller, key: &KeyRef, entry: &mut Entry<'_>) -> Result<Lease, KmsError> {
        let now = Timestamp::now();
        let (terms, records) = {
            let view = self.catalog.view();
            let (key, terms) = find(&view, &caller.principal, key, now, &mut entry.key)?;
            // While the view is held, so that no change falls between reading the terms and watching them.
            self.pushes.note_lease(&terms);
            (terms, key.records.clone())
        };
        let partitions: Vec<_> = terms.leasable_partitions(now).into_iter().take(MAX_LEASED_PARTITIONS).collect();
        let mut subkeys = Vec::new();
        for version in terms.versions.iter().filter(|_| !partitions.is_empty()) {
            let whole = self.subkeys.of(&records.by_version[&version.id]).await?;
            subkeys.extend(partitions.iter().map(|partition| Subkey {
                version: version.id,
                key: partition_key(&whole, partition),
                partition: partition.clone(),
            }));
        }
        let changes_at = [terms.next_expiry(now), records.history.next_activation(now)].into_iter().flatten();
        // Counted from the token's review, so that a deleted service account loses access within one lease.
        let full_time = self.lease_time.saturating_sub(caller.verified_at.elapsed());
        let lifetime = changes_at.map(|time| until(time, now)).fold(full_time, Duration::min);
        Ok(Lease { terms, subkeys, lifetime })
    }

    async fn execute<'r>(
        &self,
        caller: &Principal,
        request: &'r Request,
        entry: &mut Entry<'r>,
    ) -> Result<Outcome, KmsError> {
        let (main_use, source_use) = (request.main_use(), request.source_use());
        entry.context = Some(main_use.context);
        entry.source_context = source_use.as_ref().map(|source| source.context);
        let main = self.unlock(caller, &main_use, &mut entry.key).await?;
        entry.version = Some(main.version.number);
        let source = match &source_use {
            Some(source) => Some(self.unlock(caller, source, &mut entry.source_key).await?),
            None => None,
        };
        request.execute(&main, source.as_ref())
    }

    fn describe(&self, caller: &Principal, key: &KeyRef, entry: &mut Entry<'_>) -> Result<KeyMetadata, KmsError> {
        let (view, now) = (self.catalog.view(), Timestamp::now());
        let (key, terms) = find(&view, caller, key, now, &mut entry.key)?;
        terms.decide(Operation::DescribeKey, &Context::default(), now)?;
        key.metadata(now).ok_or_else(|| unavailable(&key, "has no version"))
    }

    fn list(&self, caller: &Principal, page: &PageRequest) -> KeyPage {
        let (view, now) = (self.catalog.view(), Timestamp::now());
        let may_see =
            |key: &KeyView<'_>| key.terms(caller, now).decide(Operation::DescribeKey, &Context::default(), now).is_ok();
        let mut visible = view.keys_after(page.after.as_ref()).filter(may_see).filter_map(|key| key.metadata(now));
        let keys: Vec<KeyMetadata> = visible.by_ref().take(page.limit).collect();
        let next_marker =
            visible.next().and(keys.last()).map(|last| KeyName::new(&last.namespace, &last.name).to_string());
        KeyPage { keys, next_marker }
    }

    async fn unlock(
        &self,
        caller: &Principal,
        key_use: &KeyUse<'_>,
        audited_name: &mut Option<String>,
    ) -> Result<UnlockedKey, KmsError> {
        let mut choose = || {
            let (view, now) = (self.catalog.view(), Timestamp::now());
            let (key, terms) =
                find(&view, caller, &key_use.key, now, audited_name).map_err(|error| key_use.explain(error))?;
            terms.authorize(key_use.operation, key_use.context, now)?;
            Ok::<_, KmsError>((choose_version(&key, key_use, now), terms))
        };
        let (chosen, terms) = match choose()? {
            // Another replica may have handed out a version that this one has yet to see.
            (Err(error), terms) if matches!(error.code, ErrorCode::KeyUnavailable | ErrorCode::InvalidCiphertext) => {
                self.catch_up(&terms.key).await;
                choose()?
            }
            chosen => chosen,
        };
        let (version, record) = chosen?;
        let terms = Terms { partition_by: version.shape.partition_by.clone(), ..terms };
        let key = partition_key(&*self.subkeys.of(&record).await?, &terms.partition_of(key_use.context)?);
        Ok(UnlockedKey { version: version.reference(), key })
    }

    async fn catch_up(&self, key: &KeyName) {
        let read_live = async {
            let _turn = self.live_reads.acquire().await;
            self.store.record_names(key).await
        };
        if let Ok(Ok(names)) = tokio::time::timeout(CATCH_UP_TIME, read_live).await {
            self.catalog.wait_at_most(CATCH_UP_TIME, |view| view.records.has_checked(&names)).await;
        }
    }
}

/// Finds a key for a caller who has some right to it. Outside its own namespace, a caller cannot tell a key that it
/// has no right to from one that does not exist.
fn find<'v>(
    view: &'v View,
    caller: &Principal,
    wanted: &KeyRef,
    now: Timestamp,
    audited_name: &mut Option<String>,
) -> Result<(KeyView<'v>, Terms), KmsError> {
    let key = view.resolve(wanted, caller);
    *audited_name = Some(key.as_ref().map_or_else(|| wanted.to_string(), |key| key.name.to_string()));
    let is_foreign = match wanted {
        KeyRef::Name { namespace, .. } | KeyRef::Alias { namespace, .. } => {
            namespace.as_ref().is_some_and(|name| *name != caller.namespace)
        }
        KeyRef::Id(_) => false,
    };
    match key.map(|key| (key.terms(caller, now), key)) {
        Some((terms, key)) if !terms.is_stranger() => Ok((key, terms)),
        None if !is_foreign => Err(ErrorCode::NotFound.because(match wanted {
            KeyRef::Id(id) => format!("there is no key with the id {id}"),
            _ => format!("there is no key {wanted} in namespace {}; apply a KmsKey for it", caller.namespace),
        })),
        _ => Err(ErrorCode::AccessDenied.because(format!(
            "{caller} has no grant for key {wanted}; its owner can apply a KeyGrant for this service account"
        ))),
    }
}

fn choose_version(
    key: &KeyView<'_>,
    key_use: &KeyUse<'_>,
    now: Timestamp,
) -> Result<(KeyVersion, Arc<Record>), KmsError> {
    let history = &key.records.history;
    let version = match key_use.ciphertext {
        None => key.current(now).ok_or_else(|| unavailable(key, "has no version that can encrypt"))?,
        Some(ciphertext) => match history.find(ciphertext.version_id()) {
            Some(version) => version,
            None if history.newest().is_some() && !history.key_ids().contains(&ciphertext.key_id()) => {
                let problem = format!("the data was encrypted under key {}, not {}", ciphertext.key_id(), key.name);
                return Err(ErrorCode::IncorrectKey.because(problem));
            }
            None => {
                let id = ciphertext.version_id();
                let known = key.resource.status.versions.iter().find(|version| version.id == id.to_string());
                return Err(match known {
                    Some(known) => unavailable(key, &format!("cannot use version {} ({id})", known.version)),
                    None => ErrorCode::InvalidCiphertext.because(format!(
                        "key {} has no version with the id {id}: the data is damaged, or that version must be restored \
                         from a backup",
                        key.name
                    )),
                });
            }
        },
    };
    if version.version < key.min_decrypt_version() {
        let problem = format!("version {} of key {} is below its spec.minDecryptVersion", version.version, key.name);
        return Err(ErrorCode::Disabled.because(problem));
    }
    Ok((version.clone(), key.records.by_version[&version.version_id].clone()))
}

fn unavailable(key: &KeyView<'_>, problem: &str) -> KmsError {
    let trouble = ready_condition(&key.resource.status.conditions).filter(|condition| condition.status == "False");
    let cause = trouble.map_or("try again in a moment", |condition| &condition.message);
    ErrorCode::KeyUnavailable.because(format!("key {} {problem}: {cause}", key.name))
}
