//! Operations that use a key. Each runs from a lease if it can, and in the operator otherwise.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keyfold_core::leasing::lease::MAX_LEASED_VERSIONS;
use keyfold_core::leasing::subkey::UnlockedKey;
use keyfold_core::request::{Format, KeyUse, Rewrap, VersionChoice};
use keyfold_core::{
    Context, ErrorCode, KeyRef, KmsError, Outcome, Request, RequestId, Task, Terms,
};
use keyfold_proto::{Operation, Verb, random_bytes, v1};
use keyfold_runtime::audit::Entry;
use tokio::time::timeout;

use super::{Agent, Call};
use crate::leases::HeldLease;

/// The items of a batch that are left after this fail, so that an outage does not hold a caller for
/// an hour.
const BATCH_TIME: Duration = Duration::from_secs(60);
/// A batch that runs for longer gives its turn up, and goes on without one.
const LONGEST_TURN: Duration = Duration::from_secs(1);
/// A batch that has waited this long starts without a turn.
const LONGEST_WAIT_FOR_A_TURN: Duration = Duration::from_secs(5);
/// Other calls get a turn after this many items.
const ITEMS_IN_A_TURN: usize = 64;

/// The outcome of a request, and the lease of the key that it used.
pub(crate) struct Served {
    pub outcome: Outcome,
    pub lease: Arc<HeldLease>,
}

/// A run of identical items in a batch, which is parsed once and run `count` times.
pub struct Items {
    /// `None` if the item could not be read as far as its operation.
    pub verb: Option<Verb>,
    pub operation: Result<Operation, KmsError>,
    pub count: usize,
}

/// An operation that has been validated, sorted by how it is served.
#[allow(clippy::large_enum_variant, reason = "the large one is the common one")]
enum CheckedOperation {
    Refuse(KmsError),
    Random(v1::GenerateRandomRequest),
    Use(Request),
}

impl CheckedOperation {
    fn of(operation: Result<Operation, KmsError>) -> Self {
        match operation {
            Ok(Operation::GenerateRandom(request)) => Self::Random(request),
            operation => operation
                .and_then(Request::try_from)
                .map_or_else(Self::Refuse, Self::Use),
        }
    }
}

impl Agent {
    /// Validates, runs and audits one operation, or audits why it could not be read.
    pub(crate) async fn serve_operation(
        &self,
        call: Call,
        operation: Result<Operation, KmsError>,
    ) -> Result<Outcome, KmsError> {
        self.serve_checked(call, &mut CheckedOperation::of(operation))
            .await
    }

    async fn serve_checked(
        &self,
        call: Call,
        checked: &mut CheckedOperation,
    ) -> Result<Outcome, KmsError> {
        match checked {
            CheckedOperation::Refuse(error) => self.refuse(call, error.clone()),
            CheckedOperation::Random(request) => {
                self.finish(call, &self.audit_entry(call), random_bytes(*request))
            }
            CheckedOperation::Use(request) => {
                let served = self.serve_request(call, request, false).await?;
                Ok(served.outcome)
            }
        }
    }

    /// Runs and audits one request. A dry run does all the work, and withholds the result.
    pub(crate) async fn serve_request(
        &self,
        call: Call,
        request: &mut Request,
        is_dry: bool,
    ) -> Result<Served, KmsError> {
        if let Task::Rewrap(_) = request.task {
            Box::pin(self.choose_wrapped_key(call.id, request))
                .await
                .or_else(|error| self.refuse(call, error))?;
        }

        let mut entry = self.audit_entry(call);
        let mut result = self.execute_unaudited(request, &mut entry).await;
        if is_dry && result.is_ok() {
            result = Err(KmsError::dry_run());
        }

        self.conclude(call, &entry, result.as_ref().err())?;
        result
    }

    /// Batches take turns to be read and run, so that a burst of large ones fits in memory. Neither
    /// the turn nor the wait for it lasts long, so that a stalled or slow batch holds up no other.
    pub(crate) async fn in_batch_turn<T>(&self, batch: impl Future<Output = T>) -> T {
        let turn = timeout(LONGEST_WAIT_FOR_A_TURN, self.batches.acquire()).await;

        let mut batch = pin!(batch);
        if let Ok(answer) = timeout(LONGEST_TURN, &mut batch).await {
            return answer;
        }
        drop(turn);
        batch.await
    }

    /// Runs a batch, and hands each item's result to `take`, in order. Each item is a call of its
    /// own, with its own request id and audit line.
    pub(crate) async fn batch(
        &self,
        items: impl Iterator<Item = Items>,
        mut take: impl FnMut(RequestId, Result<(Verb, Outcome), KmsError>),
    ) {
        let deadline = Instant::now() + BATCH_TIME;
        let mut done = 0;

        for run in items {
            let verb = run.verb;
            let mut checked = CheckedOperation::of(run.operation);

            for _ in 0..run.count {
                let call = Call::begin(verb.map_or("Batch", Verb::name));
                if call.started >= deadline {
                    let late = format!("the batch ran for {BATCH_TIME:?} before this item");
                    checked = CheckedOperation::Refuse(ErrorCode::DependencyTimeout.because(late));
                }

                let outcome = self.serve_checked(call, &mut checked).await;
                // An item with no verb was refused, so the stand-in verb never reaches `take`.
                let verb = verb.unwrap_or(Verb::GenerateRandom);
                take(call.id, outcome.map(|outcome| (verb, outcome)));

                done += 1;
                if done % ITEMS_IN_A_TURN == 0 {
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    /// Runs a request and notes in `entry` what it touched. The caller finishes the call.
    pub(crate) async fn execute_unaudited<'r>(
        &self,
        request: &'r Request,
        entry: &mut Entry<'r>,
    ) -> Result<Served, KmsError> {
        entry.context = Some(&request.context);
        let id = entry.request_id;
        let main_use = request.main_use()?;
        let source_use = request.source_use()?;

        let lease = self.lease_for(id, &main_use, &mut entry.key).await?;
        entry.environment = Some(lease.environment.clone());
        let now = Timestamp::now();
        let versions = lease.unlock(&main_use, now)?;

        // A re-encrypt or a rewrap also uses the key that its input is under.
        let mut sources = Vec::new();
        if let Some(source) = &source_use {
            entry.source_context = Some(source.context);
            let lease = self.lease_for(id, source, &mut entry.source_key).await?;
            sources = lease.unlock(source, now)?;
            for key in &sources {
                self.note_use(&lease, key);
            }
        }

        // A use that is allowed but unlocks no version must run in the operator.
        let lacks_source = source_use.is_some() && sources.is_empty();
        let local = if versions.is_empty() || lacks_source {
            None
        } else {
            let generate_pair = |spec| self.pair_pool.generate_pair(spec);
            Some(request.execute(&versions, &sources, generate_pair).await)
        };

        let outcome = match local {
            Some(Ok(outcome)) => {
                for key in &versions {
                    if key.version == outcome.version {
                        self.note_use(&lease, key);
                    }
                }
                outcome
            }
            Some(Err(error))
                if !matches!(
                    error.code,
                    ErrorCode::InvalidMac | ErrorCode::InvalidSignature
                ) || request.version.is_some() =>
            {
                return Err(error);
            }
            // A MAC or a signature that fits no version here may fit one that the lease lacks.
            Some(Err(error)) => match Box::pin(self.operator.execute(id, request)).await {
                // If the operator cannot say and the lease has every version, the local verdict stands.
                Err(remote)
                    if remote.code.is_transient()
                        && versions.len() == lease.terms.versions.len()
                        && versions.len() < MAX_LEASED_VERSIONS =>
                {
                    return Err(error);
                }
                remote => remote?,
            },
            None => Box::pin(self.operator.execute(id, request)).await?,
        };
        entry.version = Some(outcome.version.number);

        // An operator that gives no `home` is too old to know formats, and ignores them.
        if request.format != Format::Keyfold && lease.terms.home.is_empty() {
            return Err(ErrorCode::UnsupportedOperation
                .because("the operator is too old for format; upgrade it"));
        }

        // An older operator ignores a `version_id` that it does not know of, and answers for the
        // current version.
        if let Some(VersionChoice::Id(wanted)) = request.version
            && wanted != outcome.version.id
        {
            return Err(ErrorCode::UnsupportedOperation
                .because("the operator is too old for version_id; upgrade it"));
        }
        Ok(Served { outcome, lease })
    }

    /// Gets the lease for one use, and sets `audited_name` whether or not that succeeds.
    async fn lease_for(
        &self,
        id: RequestId,
        key_use: &KeyUse<'_>,
        audited_name: &mut Option<Arc<str>>,
    ) -> Result<Arc<HeldLease>, KmsError> {
        let lease = self.leases.get(id, &key_use.key).await;
        *audited_name = Some(match &lease {
            Ok(lease) => lease.name.clone(),
            Err(_) => key_use.key.to_string().into(),
        });

        lease.map_err(|error| key_use.explain(error))
    }

    fn note_use(&self, lease: &HeldLease, key: &UnlockedKey) {
        if lease.is_first_use_of(key.version.id) {
            self.usage.note(key.version);
        }
    }

    /// Picks the wrapped key that a rewrap starts from. It never guesses which of several keys to
    /// drop.
    pub(crate) async fn choose_wrapped_key(
        &self,
        id: RequestId,
        request: &mut Request,
    ) -> Result<(), KmsError> {
        let Task::Rewrap(rewrap) = &mut request.task else {
            return Ok(());
        };
        let Some(target) = &request.key else {
            return Ok(());
        };
        if rewrap.entry.is_some() || rewrap.preamble.wrapped_keys().len() == 1 {
            return Ok(());
        }

        // Adding a key drops none, so any wrapped key that the caller may use will do.
        if rewrap.keep && rewrap.from.is_none() {
            rewrap.entry = self
                .first_usable_wrapped_key(id, rewrap, &request.context)
                .await;
            return Ok(());
        }

        let replaced = rewrap.from.as_ref().unwrap_or(target);
        let lease = self.leases.get(id, replaced).await?;
        rewrap.entry = self.wrapped_key_under(id, rewrap, &lease.terms).await?;

        match (rewrap.entry, &rewrap.from) {
            (Some(_), _) => Ok(()),
            (None, Some(from)) => {
                let problem = format!("the envelope is not sealed for key {from}");
                Err(ErrorCode::IncorrectKey.because(problem))
            }
            (None, None) => Err(ErrorCode::Validation.because(
                "the envelope has several keys; name the one to replace with from, \
                 or add this one with keep",
            )),
        }
    }

    /// The index of the wrapped key that is under the key of `terms`, if there is one.
    async fn wrapped_key_under(
        &self,
        id: RequestId,
        rewrap: &Rewrap,
        terms: &Terms,
    ) -> Result<Option<usize>, KmsError> {
        let key_ids = || {
            rewrap
                .preamble
                .wrapped_keys()
                .iter()
                .map(|wrapped| wrapped.key_id())
        };
        let is_listed = |key_id| {
            terms
                .versions
                .iter()
                .any(|version| version.key_id == key_id)
        };
        if let Some(index) = key_ids().position(is_listed) {
            return Ok(Some(index));
        }

        // After a restore a key may have several ids, and a lease lists only those of its newest
        // versions. So look each id up.
        for (index, key_id) in Vec::from_iter(key_ids()).into_iter().enumerate() {
            match self.leases.get(id, &KeyRef::Id(key_id)).await {
                Ok(lease) if lease.terms.key == terms.key => return Ok(Some(index)),
                Err(error) if error.code.is_transient() => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }

    /// The index of the first wrapped key that the caller may re-encrypt from.
    async fn first_usable_wrapped_key(
        &self,
        id: RequestId,
        rewrap: &Rewrap,
        context: &Context,
    ) -> Option<usize> {
        for (index, wrapped) in rewrap.preamble.wrapped_keys().iter().enumerate() {
            let Ok(lease) = self.leases.get(id, &KeyRef::Id(wrapped.key_id())).await else {
                continue;
            };

            let operation = keyfold_core::Operation::ReEncryptFrom;
            let call = keyfold_core::access::Call::new(operation, context, Timestamp::now());
            if lease
                .terms
                .authorize_call(&call.with_any_parameters())
                .is_ok()
            {
                return Some(index);
            }
        }
        None
    }
}
