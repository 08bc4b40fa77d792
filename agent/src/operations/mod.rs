//! The operations behind every front end. Each is a method of [`Agent`], and each call is audited
//! once.

pub(crate) mod check;
pub(crate) mod key_use;
mod management;
mod pushes;
pub(crate) mod streams;

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use keyfold_core::model::metadata::KeyMetadata;
use keyfold_core::{KeyRef, KmsError, Principal, RequestId};
use keyfold_proto::{KeyPage, v1};
use keyfold_runtime::audit::{AuditLog, CHECKPOINT_INTERVAL, Entry};
use keyfold_runtime::blocking::BlockingPool;
use keyfold_runtime::clients::{Clients, Limits};
use prometheus::Registry;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use self::streams::{SpoolOptions, Streams};
use crate::leases::LeaseCache;
use crate::metrics::{Metrics, register_clients};
use crate::operator::usage::UsageReports;
use crate::operator::{Credential, Operator, OperatorLink};

const MAX_LEASES: usize = 4096;
/// Together with the leases, the audit buffer and the program itself, this stays inside the chart's
/// memory limit of 96 MiB.
const CLIENT_LIMITS: Limits = Limits {
    connections: 4096,
    bytes: 48 << 20,
};
/// How many batches have a turn at once.
const MAX_BATCHES: usize = 2;
/// How many management calls run at once. Further ones wait for their turn.
const MAX_CHANGES: u32 = 32;
/// The limit on each of the two steps of signing off.
const SIGN_OFF_TIME: Duration = Duration::from_secs(2);

/// What [`Agent::start`] needs to know.
pub struct AgentOptions {
    /// The caller that audit lines name. The operator identifies the caller by its token instead.
    pub caller: Principal,
    pub operator: OperatorLink,
    pub audit: AuditLog,
    pub spool: SpoolOptions,
    pub registry: Registry,
}

/// The state that all of a sidecar's connections share: the leases, the client of the operator, the
/// audit log and the limits.
pub struct Agent {
    /// Lets a method that has only `&self` hand the agent to a task.
    weak_self: Weak<Self>,
    /// A permit for each management call that is under way.
    changes: Arc<Semaphore>,
    /// The caller as `NAMESPACE:SERVICE_ACCOUNT`.
    caller: String,
    pub(crate) clients: Arc<Clients>,
    pub(crate) operator: Arc<Operator>,
    pub(crate) leases: Arc<LeaseCache>,
    pub(crate) usage: Arc<UsageReports>,
    /// Generates data key pairs, the slow ones off the async thread.
    pub(crate) pair_pool: BlockingPool,
    /// A permit for each batch that has a turn.
    pub(crate) batches: Semaphore,
    metrics: Metrics,
    has_connected: watch::Sender<bool>,
    pub(crate) audit: AuditLog,
    pub(crate) streams: Streams,
    pub(crate) registry: Registry,
}

/// One call on the socket.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub id: RequestId,
    pub operation: &'static str,
    pub started: Instant,
}

impl Call {
    pub fn begin(operation: &'static str) -> Self {
        Self {
            id: RequestId::fresh(),
            operation,
            started: Instant::now(),
        }
    }
}

impl Agent {
    /// Builds an agent, and spawns its tasks that follow the operator's pushes, report use and
    /// checkpoint the audit log.
    pub fn start(options: AgentOptions) -> Arc<Self> {
        keyfold_runtime::metrics::register_process(&options.registry, &options.audit);
        let metrics = Metrics::new(&options.registry);
        let clients = Clients::new(CLIENT_LIMITS);
        register_clients(&options.registry, &clients);

        let keeps_a_log = !matches!(options.operator.credential, Credential::Borrowed(_));
        let operator = Arc::new(Operator::new(
            options.operator,
            metrics.operator_calls.clone(),
        ));

        let agent = Arc::new_cyclic(|weak_self| Self {
            weak_self: weak_self.clone(),
            clients,
            changes: Arc::new(Semaphore::new(MAX_CHANGES as usize)),
            caller: options.caller.to_string(),
            leases: LeaseCache::new(operator.clone(), MAX_LEASES, metrics.leases.clone()),
            usage: UsageReports::start(operator.clone()),
            streams: Streams::new(options.spool, metrics.spooled_bytes.clone()),
            operator,
            metrics,
            has_connected: watch::Sender::new(false),
            pair_pool: BlockingPool::new(1),
            batches: Semaphore::new(MAX_BATCHES),
            audit: options.audit,
            registry: options.registry,
        });

        tokio::spawn(agent.clone().follow_pushes());
        if keeps_a_log {
            tokio::spawn(agent.clone().checkpoint_forever());
        }
        agent
    }

    /// Whether the agent is ready, or why not. It stays ready from the operator's first answer on,
    /// because leased keys keep working during an outage.
    pub fn readiness(&self) -> Result<(), String> {
        if *self.has_connected.borrow() {
            Ok(())
        } else {
            Err("the Keyfold operator has not answered yet".to_owned())
        }
    }

    /// Resolves when [`Self::readiness`] is first met.
    pub fn ready(&self) -> impl Future<Output = ()> + use<> {
        let mut has_connected = self.has_connected.subscribe();
        async move {
            let _ = has_connected.wait_for(|&connected| connected).await;
        }
    }

    /// How many keys it has a lease on.
    pub fn lease_count(&self) -> i64 {
        self.metrics.leases.get()
    }

    /// The caller's namespace.
    pub(crate) fn namespace(&self) -> &str {
        self.caller.split(':').next().unwrap_or_default()
    }

    pub(crate) async fn describe(
        &self,
        call: Call,
        key: Result<KeyRef, KmsError>,
    ) -> Result<KeyMetadata, KmsError> {
        let key = key.or_else(|error| self.refuse(call, error))?;

        let result = self.operator.describe(call.id, &key).await;

        let name = match &result {
            Ok(metadata) => format!("{}:{}", metadata.namespace, metadata.name),
            Err(_) => key.to_string(),
        };
        let mut entry = self.audit_entry(call);
        entry.key = Some(name.into());
        self.finish(call, &entry, result)
    }

    pub(crate) async fn list(
        &self,
        call: Call,
        page: Result<v1::ListKeysRequest, KmsError>,
    ) -> Result<KeyPage, KmsError> {
        let page = page.or_else(|error| self.refuse(call, error))?;

        let entry = self.audit_entry(call);
        let result = self.operator.list(call.id, &page).await;
        self.finish(call, &entry, result)
    }

    /// Reports the last uses of keys and checkpoints the last audit lines. Call it at the end of a
    /// drain.
    pub async fn sign_off(&self) {
        // The drain does not wait for the changes of clients that have hung up. Taking every permit
        // does.
        let _ = timeout(SIGN_OFF_TIME, self.changes.acquire_many(MAX_CHANGES)).await;

        let last_reports = async { tokio::join!(self.usage.flush(), self.checkpoint()) };
        let _ = timeout(SIGN_OFF_TIME, last_reports).await;
    }

    /// Has the operator sign the head of the audit chain, if lines were added since the last time.
    async fn checkpoint(&self) {
        let Some(head) = self.audit.uncovered_head() else {
            return;
        };

        let signed = self
            .operator
            .checkpoint(head, &self.audit.chain_secret())
            .await;
        if let Err(error) = signed.and_then(|signed| self.audit.record_checkpoint(&signed)) {
            tracing::warn!(%error, "cannot checkpoint the audit log");
        }
    }

    async fn checkpoint_forever(self: Arc<Self>) {
        loop {
            let pause = CHECKPOINT_INTERVAL.mul_f64(0.75 + fastrand::f64() / 4.0);
            sleep(pause).await;
            self.checkpoint().await;
        }
    }

    /// Ends a call whose request could not be read.
    pub(crate) fn refuse<T>(&self, call: Call, error: KmsError) -> Result<T, KmsError> {
        self.finish(call, &self.audit_entry(call), Err(error))
    }

    /// The start of a call's audit line, which the operation fills in.
    pub(crate) fn audit_entry(&self, call: Call) -> Entry<'_> {
        Entry::new(call.id, Some(&self.caller), call.operation)
    }

    /// Audits and counts a call, and hands its result back. A result whose line cannot be written
    /// is withheld.
    pub(crate) fn finish<T>(
        &self,
        call: Call,
        entry: &Entry<'_>,
        result: Result<T, KmsError>,
    ) -> Result<T, KmsError> {
        self.conclude(call, entry, result.as_ref().err())
            .and(result)
    }

    /// Audits and counts a call. It fails if the call did, or if the line cannot be written.
    pub(crate) fn conclude(
        &self,
        call: Call,
        entry: &Entry<'_>,
        failure: Option<&KmsError>,
    ) -> Result<(), KmsError> {
        let outcome = failure.cloned().map_or(Ok(()), Err);
        let result = self.audit.record(entry, outcome);

        let seconds = call.started.elapsed().as_secs_f64();
        self.metrics.count(entry, &result, seconds);
        result
    }

    /// Audits and counts a call whose effect cannot be withheld any more.
    pub(crate) fn record_effect<T>(
        &self,
        call: Call,
        entry: &Entry<'_>,
        result: &Result<T, KmsError>,
    ) {
        self.audit.record_effect(entry, result);

        let seconds = call.started.elapsed().as_secs_f64();
        self.metrics.count(entry, result, seconds);
    }
}
