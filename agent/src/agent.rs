//! The operations behind every front end: each runs from a lease or in the operator, and is audited once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keyfold_core::metadata::KeyMetadata;
use keyfold_core::request::{KeyUse, UnlockedKey};
use keyfold_core::{ErrorCode, KeyName, KeyRef, KmsError, Outcome, Principal, Request, RequestId};
use keyfold_proto::{Action, KeyPage, Managed, from_status, v1};
use keyfold_runtime::audit::{AuditLog, CHECKPOINT_INTERVAL, Entry};
use prometheus::Registry;

use crate::check::Question;
use crate::leases::LeaseCache;
use crate::metrics::Metrics;
use crate::operator::{Operator, OperatorLink};
use crate::streams::{SpoolOptions, Streams};
use crate::usage::UsageReports;

const MAX_LEASES: usize = 4096;
const MAX_AUDITED_NAME: usize = 320;
const SIGN_OFF_TIME: Duration = Duration::from_secs(2);
const RECONNECT_SPREAD: Duration = Duration::from_millis(250);

pub struct AgentOptions {
    /// For audit lines. The operator goes by the token.
    pub caller: Principal,
    pub operator: OperatorLink,
    pub audit: AuditLog,
    pub spool: SpoolOptions,
    pub registry: Registry,
}

pub struct Agent {
    caller: String,
    operator: Arc<Operator>,
    leases: Arc<LeaseCache>,
    usage: Arc<UsageReports>,
    metrics: Metrics,
    has_connected: AtomicBool,
    pub(crate) audit: AuditLog,
    pub(crate) streams: Streams,
    pub(crate) registry: Registry,
}

/// One call on the socket.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub id: RequestId,
    pub operation: &'static str,
    started: Instant,
}

impl Call {
    pub fn begin(operation: &'static str) -> Self {
        Self { id: RequestId::random(), operation, started: Instant::now() }
    }
}

impl Agent {
    /// Starts following the operator's pushes.
    pub fn start(options: AgentOptions) -> Arc<Self> {
        keyfold_runtime::metrics::register_process(&options.registry, &options.audit);
        let metrics = Metrics::new(&options.registry);
        let operator = Arc::new(Operator::new(options.operator, metrics.operator_calls.clone()));
        let agent = Arc::new(Self {
            caller: options.caller.to_string(),
            leases: LeaseCache::new(operator.clone(), MAX_LEASES, metrics.leases.clone()),
            usage: UsageReports::start(operator.clone()),
            streams: Streams::new(options.spool, metrics.spooled_bytes.clone()),
            operator,
            metrics,
            has_connected: AtomicBool::new(false),
            audit: options.audit,
            registry: options.registry,
        });
        tokio::spawn(agent.clone().follow_pushes());
        tokio::spawn(agent.clone().checkpoint_forever());
        agent
    }

    /// Ready from the operator's first answer on: warm keys outlive an outage.
    pub fn readiness(&self) -> Result<(), String> {
        let ready = self.has_connected.load(Ordering::Relaxed);
        ready.then_some(()).ok_or_else(|| "the Keyfold operator has not answered yet".to_owned())
    }

    pub(crate) async fn run(&self, call: Call, request: Result<Request, KmsError>) -> Result<Outcome, KmsError> {
        let request = request.or_else(|error| self.refuse(call, error))?;
        let mut entry = self.entry(call);
        let result = self.perform(&request, &mut entry).await;
        self.finish(call, &entry, result)
    }

    pub(crate) async fn describe(&self, call: Call, key: Result<KeyRef, KmsError>) -> Result<KeyMetadata, KmsError> {
        let key = key.or_else(|error| self.refuse(call, error))?;
        let result = self.operator.describe(call.id, &key).await;
        let name = result.as_ref().map_or_else(|_| key.to_string(), |key| format!("{}:{}", key.namespace, key.name));
        self.finish(call, &Entry { key: Some(name), ..self.entry(call) }, result)
    }

    pub(crate) async fn list(
        &self,
        call: Call,
        page: Result<v1::ListKeysRequest, KmsError>,
    ) -> Result<KeyPage, KmsError> {
        let page = page.or_else(|error| self.refuse(call, error))?;
        self.finish(call, &self.entry(call), self.operator.list(call.id, &page).await)
    }

    pub(crate) async fn manage(&self, call: Call, action: Result<Action, KmsError>) -> Result<Managed, KmsError> {
        let action = action.or_else(|error| self.refuse(call, error))?;
        self.audit.check_room()?;
        let mut entry =
            Entry { key: Some(action.subject().0.chars().take(MAX_AUDITED_NAME).collect()), ..self.entry(call) };
        let result = self.operator.manage(call.id, &action).await.and_then(|response| {
            // The push may still be on its way, and the caller's next call must see the change.
            if let Some(key) = response.key.map(KeyName::from) {
                self.leases.drop_key(&key);
                entry.key = Some(key.to_string());
            }
            response.answer.ok_or_else(|| ErrorCode::Internal.because("the operator's answer is empty"))
        });
        self.finish(call, &entry, result)
    }

    pub(crate) async fn check(
        &self,
        call: Call,
        question: Result<Question, KmsError>,
    ) -> Result<v1::CheckResponse, KmsError> {
        let question = question.or_else(|error| self.refuse(call, error))?;
        let lease = self.leases.get(call.id, &question.key).await;
        let key = lease.as_ref().map_or_else(|_| question.key.to_string(), |lease| lease.terms.key.to_string());
        let answer = match lease {
            Err(error) if error.code.is_transient() => Err(error),
            lease => Ok(question.answer(lease.as_ref().map(|lease| &lease.terms), Timestamp::now())),
        };
        self.finish(call, &Entry { key: Some(key), context: Some(&question.context), ..self.entry(call) }, answer)
    }

    /// Tells the operator of the uses and audit lines that it has yet to hear of. For the end of a drain.
    pub async fn sign_off(&self) {
        let _ =
            tokio::time::timeout(SIGN_OFF_TIME, async { tokio::join!(self.usage.flush(), self.checkpoint()) }).await;
    }

    async fn checkpoint(&self) {
        let Some(head) = self.audit.uncovered_head() else { return };
        if let Err(error) =
            self.operator.checkpoint(head).await.and_then(|signed| self.audit.record_checkpoint(&signed))
        {
            tracing::warn!(%error, "cannot checkpoint the audit log");
        }
    }

    async fn checkpoint_forever(self: Arc<Self>) {
        loop {
            tokio::time::sleep(CHECKPOINT_INTERVAL.mul_f64(0.75 + fastrand::f64() / 4.0)).await;
            self.checkpoint().await;
        }
    }

    /// Ends a call whose request could not be read.
    pub(crate) fn refuse<T>(&self, call: Call, error: KmsError) -> Result<T, KmsError> {
        self.finish(call, &self.entry(call), Err(error))
    }

    pub(crate) fn entry(&self, call: Call) -> Entry<'_> {
        Entry::new(call.id, Some(&self.caller), call.operation)
    }

    pub(crate) fn finish<T>(&self, call: Call, entry: &Entry<'_>, result: Result<T, KmsError>) -> Result<T, KmsError> {
        let result = self.audit.record(entry, result);
        self.metrics.count(entry, &result, call.started.elapsed().as_secs_f64());
        result
    }

    /// Runs a request and notes in `entry` what it touched. The caller finishes the call.
    pub(crate) async fn perform<'r>(&self, request: &'r Request, entry: &mut Entry<'r>) -> Result<Outcome, KmsError> {
        let (id, main_use, source_use) = (entry.request_id, request.main_use(), request.source_use());
        entry.context = Some(main_use.context);
        entry.source_context = source_use.as_ref().map(|source| source.context);
        let main = self.unlock(id, &main_use, &mut entry.key, &mut entry.environment).await?;
        let source = match &source_use {
            Some(source) => Some(self.unlock(id, source, &mut entry.source_key, &mut None).await?),
            None => None,
        };
        let outcome = match (main, source) {
            (Some(main), None) => request.execute(&main, None).await,
            (Some(main), Some(Some(source))) => request.execute(&main, Some(&source)).await,
            _ => self.operator.execute(id, request).await,
        }?;
        entry.version = Some(outcome.version);
        Ok(outcome)
    }

    async fn unlock(
        &self,
        id: RequestId,
        key_use: &KeyUse<'_>,
        audited_name: &mut Option<String>,
        environment: &mut Option<String>,
    ) -> Result<Option<UnlockedKey>, KmsError> {
        let lease = self.leases.get(id, &key_use.key).await;
        *audited_name =
            Some(lease.as_ref().map_or_else(|_| key_use.key.to_string(), |lease| lease.terms.key.to_string()));
        let lease = lease.map_err(|error| key_use.explain(error))?;
        *environment = Some(lease.terms.environment.clone());
        let unlocked = lease.unlock(key_use, Timestamp::now())?;
        if let Some(key) = unlocked.as_ref().filter(|key| lease.is_first_use_of(key.version.id)) {
            self.usage.note(key.version);
        }
        Ok(unlocked)
    }

    async fn follow_pushes(self: Arc<Self>) {
        let mut last_failure = None;
        loop {
            let failure = self.follow_one_connection().await.err();
            self.metrics.operator_connected.set(0);
            if let Some(error) = failure.as_ref().filter(|_| failure != last_failure) {
                tracing::warn!(%error, "no connection to the operator; leases serve until they end");
            }
            let pause =
                if failure.is_some() && last_failure.is_some() { 4 * RECONNECT_SPREAD } else { RECONNECT_SPREAD };
            last_failure = failure;
            tokio::time::sleep(pause.mul_f64(fastrand::f64())).await;
        }
    }

    async fn follow_one_connection(&self) -> Result<(), KmsError> {
        let mut pushes = self.operator.watch().await?;
        while let Some(push) = pushes.message().await.map_err(|status| from_status(&status, "the Keyfold operator"))? {
            match push.changed {
                Some(key) => self.leases.drop_key(&key.into()),
                None => {
                    self.leases.reconnected();
                    self.metrics.operator_connected.set(1);
                    self.has_connected.store(true, Ordering::Relaxed);
                    tracing::debug!("connected to the operator");
                }
            }
        }
        Ok(())
    }
}
