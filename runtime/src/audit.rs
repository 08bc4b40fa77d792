//! One JSON line for each operation. A thread does the writing, so a slow sink never hangs a request.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::audit::{Checkpoint, Head};
use keyfold_core::{ErrorCode, KmsError};
use parking_lot::{Condvar, Mutex};
use prometheus::{IntCounter, Registry};
use serde::Deserialize;

pub use crate::audit_line::Entry;
use crate::audit_line::{Body, LineWriter};
use crate::metrics::register;

/// How often a chain that has grown is checkpointed.
pub const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);

const BUFFER_BYTES: usize = 4 << 20;
/// Lines gather for this long, so that a busy process makes few system calls.
const GATHERING: Duration = Duration::from_millis(5);
/// Pipes keep writes up to this size whole, so lines do not mix with those of another writer.
const WHOLE_WRITE_BYTES: usize = 4096;

/// The `result` of an audit line and of the request metrics.
pub fn result_name<T>(result: &Result<T, KmsError>) -> &'static str {
    result.as_ref().map_or_else(|error| error.code.name(), |_| "ok")
}

/// What happens to operations while the buffer is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    #[default]
    Refuse,
    /// They go ahead unrecorded, and the next line says how many did.
    Drop,
}

#[derive(Clone)]
pub struct AuditLog {
    component: &'static str,
    chain: Arc<Mutex<Chain>>,
    queue: Arc<Queue>,
}

struct Chain {
    head: Head,
    /// The last line that a checkpoint must cover. A chain's own checkpoint does not call for another.
    needs_cover: u64,
    covered: u64,
    dropped: u64,
    writer: LineWriter,
}

struct Queue {
    when_full: WhenFull,
    dropped: IntCounter,
    state: Mutex<QueueState>,
    changed: Condvar,
}

#[derive(Default)]
struct QueueState {
    waiting: Vec<u8>,
    bytes_in_flight: usize,
}

impl AuditLog {
    /// Appends to the file, or writes to standard output if there is none.
    pub fn open(component: &'static str, file: Option<&Path>, when_full: WhenFull) -> io::Result<Self> {
        let Some(path) = file else { return Self::new(component, io::stdout(), when_full) };
        let file = OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
        let write_bytes = if file.metadata()?.is_file() { BUFFER_BYTES } else { WHOLE_WRITE_BYTES };
        Self::writing_at_most(write_bytes, component, file, when_full)
    }

    pub fn new(component: &'static str, sink: impl Write + Send + 'static, when_full: WhenFull) -> io::Result<Self> {
        Self::writing_at_most(WHOLE_WRITE_BYTES, component, sink, when_full)
    }

    fn writing_at_most(
        write_bytes: usize,
        component: &'static str,
        sink: impl Write + Send + 'static,
        when_full: WhenFull,
    ) -> io::Result<Self> {
        let dropped = IntCounter::new("keyfold_audit_dropped_total", "Audit lines that did not fit in the buffer.")
            .map_err(io::Error::other)?;
        let queue = Arc::new(Queue { when_full, dropped, state: Mutex::default(), changed: Condvar::new() });
        let writer = queue.clone();
        std::thread::Builder::new().name("audit".to_owned()).spawn(move || writer.write_forever(sink, write_bytes))?;
        Ok(Self::chain_on(component, queue))
    }

    /// Another chain in the same sink, for another part of this process.
    pub fn for_component(&self, component: &'static str) -> Self {
        Self::chain_on(component, self.queue.clone())
    }

    fn chain_on(component: &'static str, queue: Arc<Queue>) -> Self {
        let chain =
            Chain { head: Head::of_new_chain(), needs_cover: 0, covered: 0, dropped: 0, writer: LineWriter::default() };
        Self { component, chain: Arc::new(Mutex::new(chain)), queue }
    }

    pub(crate) fn register_metrics(&self, registry: &Registry) {
        register(registry, Ok(self.queue.dropped.clone()));
    }

    /// Lets work that cannot be undone fail before it starts.
    pub fn check_room(&self) -> Result<(), KmsError> {
        if self.queue.state.lock().is_full() { self.overflow() } else { Ok(()) }
    }

    /// Records the result and hands it back. A result that cannot be recorded is withheld.
    pub fn record<T>(&self, entry: &Entry<'_>, result: Result<T, KmsError>) -> Result<T, KmsError> {
        self.write(Body::Operation { entry, result: result_name(&result) })?;
        result
    }

    pub fn record_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), KmsError> {
        self.write(Body::Checkpoint(checkpoint))
    }

    /// The head, if lines have been added since the last checkpoint.
    pub fn uncovered_head(&self) -> Option<Head> {
        let chain = self.chain.lock();
        (chain.needs_cover > chain.covered).then_some(chain.head)
    }

    /// Blocks until every line is written, or the deadline passes.
    pub fn flush(&self, deadline: Duration) {
        let mut state = self.queue.state.lock();
        if self.queue.changed.wait_while_for(&mut state, |state| state.unwritten() > 0, deadline).timed_out() {
            tracing::error!(bytes = state.unwritten(), "audit lines are lost: the sink did not take them");
        }
    }

    fn write(&self, body: Body<'_>) -> Result<(), KmsError> {
        let (mut chain, mut state) = (self.chain.lock(), self.queue.state.lock());
        if state.is_full() {
            self.queue.dropped.inc();
            chain.dropped += 1;
            return self.overflow();
        }
        if state.waiting.is_empty() {
            self.queue.changed.notify_all();
        }
        match body {
            Body::Checkpoint(checkpoint) if checkpoint.head.chain == chain.head.chain => {
                chain.covered = checkpoint.head.seq
            }
            _ => chain.needs_cover = chain.head.seq + 1,
        }
        let Chain { head, dropped, writer, .. } = &mut *chain;
        head.append(&mut state.waiting, |output| {
            writer.write(output, Timestamp::now(), self.component, body, std::mem::take(dropped))
        });
        Ok(())
    }

    fn overflow(&self) -> Result<(), KmsError> {
        match self.queue.when_full {
            WhenFull::Refuse => Err(ErrorCode::Throttling
                .because("the audit log is not being read fast enough")
                .retry_after(Duration::from_secs(1))),
            WhenFull::Drop => Ok(()),
        }
    }
}

impl QueueState {
    fn unwritten(&self) -> usize {
        self.waiting.len() + self.bytes_in_flight
    }

    fn is_full(&self) -> bool {
        self.unwritten() >= BUFFER_BYTES
    }
}

impl Queue {
    fn write_forever(&self, mut sink: impl Write, write_bytes: usize) {
        let mut batch = Vec::new();
        loop {
            // After a batch more is likely, and sleeping through it saves the caller from waking this thread.
            if batch.is_empty() {
                self.changed.wait_while(&mut self.state.lock(), |state| state.waiting.is_empty());
            }
            batch.clear();
            std::thread::sleep(GATHERING);
            {
                let mut state = self.state.lock();
                std::mem::swap(&mut batch, &mut state.waiting);
                state.bytes_in_flight = batch.len();
            }
            write_lines(&mut sink, &batch, write_bytes);
            self.state.lock().bytes_in_flight = 0;
            self.changed.notify_all();
        }
    }
}

/// Keeps trying: a full disk may be cleared, and meanwhile the buffer fills and requests fail.
fn write_lines(sink: &mut impl Write, mut lines: &[u8], write_bytes: usize) {
    while !lines.is_empty() {
        let window = &lines[..lines.len().min(write_bytes)];
        let end = window.iter().rposition(|&byte| byte == b'\n').map_or(window.len(), |newline| newline + 1);
        match sink.write(&lines[..end]) {
            Ok(written) => lines = &lines[written..],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => {
                tracing::error!(%error, "cannot write the audit log");
                std::thread::sleep(Duration::from_secs(1));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use keyfold_core::audit::Verifier;
    use keyfold_core::{Context, RequestId};

    use super::*;

    #[test]
    fn a_sink_that_nobody_reads_fails_requests_and_loses_no_line() {
        let (reader, writer) = io::pipe().unwrap();
        let log = AuditLog::new("agent", writer, WhenFull::Refuse).unwrap();
        let value = format!("line\nbreak \"quoted\" {}", "x".repeat(4000));
        let context = Context::from_pairs([("note", value.as_str())]).unwrap();
        let entry = Entry { context: Some(&context), ..Entry::new(RequestId::random(), Some("shop:api"), "Encrypt") };

        let accepted = (0..10_000).take_while(|_| log.record(&entry, Ok(())).is_ok()).count();
        assert!((900..1100).contains(&accepted), "{accepted}");
        assert_eq!(log.record(&entry, Ok(())).unwrap_err().code, ErrorCode::Throttling);

        for line in BufReader::new(reader).lines().take(accepted) {
            let line: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
            assert_eq!((&line["context"]["note"], &line["result"]), (&value.as_str().into(), &"ok".into()));
        }
        log.flush(Duration::from_secs(60));
        assert_eq!(log.check_room(), Ok(()));
    }

    #[test]
    fn by_choice_lines_are_dropped_and_the_chain_says_how_many() {
        let (reader, writer) = io::pipe().unwrap();
        let log = AuditLog::new("agent", writer, WhenFull::Drop).unwrap();
        let entry = Entry { key: Some("k".repeat(4000).into()), ..Entry::new(RequestId::random(), None, "Encrypt") };
        (0..2000).for_each(|_| log.record(&entry, Ok(())).unwrap());
        let dropped = log.queue.dropped.get();
        assert!(dropped > 900);

        let (mut lines, mut verifier) = (BufReader::new(reader).lines().map(Result::unwrap), Verifier::default());
        lines.by_ref().take(2000 - dropped as usize).for_each(|line| verifier.read_line(&line, String::new));
        log.flush(Duration::from_secs(60));
        log.record(&entry, Ok(())).unwrap();
        verifier.read_line(&lines.next().unwrap(), String::new);
        let report = verifier.finish();
        assert_eq!((report.problems.len(), report.chains.values().next().unwrap().dropped), (0, dropped));
    }
}
