//! The audit log: one JSON line for each operation, chained by hash. A thread does the writing, so
//! a slow sink never hangs a request.

mod line;
mod sink;
mod summary;
mod tap;

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::formats::audit::{ChainSecret, Checkpoint, Head};
use keyfold_core::{ErrorCode, KmsError};
use parking_lot::Mutex;
use prometheus::IntCounter;
use serde::Deserialize;

pub use self::line::Entry;
use self::line::{Body, LineWriter};
use self::sink::{BUFFER_BYTES, Buffer, BufferState, ends_in_torn_line};
pub use self::summary::Detail;
use self::summary::{SUMMARY_INTERVAL, Tally};
pub use self::tap::{Excerpt, Tap};

/// How often a chain that has grown is checkpointed.
pub const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);

/// Beyond the buffer, room for the lines of changes and streams that were under way when it filled.
const RESERVE_BYTES: usize = 4 << 20;
/// How long [`AuditLog::written`] waits. The change has already taken effect, so a slow sink must
/// not hold its answer back for long.
const WRITE_PATIENCE: Duration = Duration::from_secs(1);
/// Pipes keep writes up to this size whole, so lines do not mix with those of another writer.
const WHOLE_WRITE_BYTES: usize = 4096;

/// The `result` of an audit line and of the request metrics.
pub fn result_name<T>(result: &Result<T, KmsError>) -> &'static str {
    result
        .as_ref()
        .map_or_else(|error| error.code.name(), |_| "ok")
}

/// What happens to operations while the buffer is full, or the sink fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    /// They fail with a throttling error.
    #[default]
    Refuse,
    /// They go ahead unrecorded, and the next line says how many did.
    Drop,
}

/// Records operations in one hash chain. Clones add to the same chain.
#[derive(Clone)]
pub struct AuditLog {
    component: &'static str,
    chain: Arc<Mutex<Chain>>,
    queue: Arc<Queue>,
}

/// Where one component's hash chain stands.
struct Chain {
    head: Head,
    secret: ChainSecret,
    /// The last line that a checkpoint must cover. A chain's own checkpoint does not call for
    /// another.
    needs_cover: u64,
    /// The last line that a checkpoint has covered.
    covered: u64,
    /// How many lines did not fit since the last one that did. The next line reports them.
    dropped: u64,
    writer: LineWriter,
    tap: Option<Arc<Tap>>,
    /// Present if uses are summarized.
    tally: Option<Tally>,
}

/// The way to the sink, which all chains of a process share.
struct Queue {
    when_full: WhenFull,
    dropped: IntCounter,
    /// Operations that took effect, and whose lines did not even fit in the reserve.
    lost: AtomicU64,
    buffer: Buffer,
}

/// What becomes of an operation if its line cannot be written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Its result can still be withheld.
    Unanswered,
    /// It cannot be undone, so its line may use the reserve.
    TookEffect,
}

impl AuditLog {
    /// Appends to the file, or writes to standard output if there is none.
    pub fn open(
        component: &'static str,
        file: Option<&Path>,
        when_full: WhenFull,
    ) -> io::Result<Self> {
        let sink = match file {
            Some(path) => OpenOptions::new()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path)?,
            // Not through `Stdout`, whose own buffer would hide a failed write.
            None => File::from(io::stdout().as_fd().try_clone_to_owned()?),
        };

        let is_torn = ends_in_torn_line(&sink, file.unwrap_or(Path::new("/dev/stdout")))?;
        // Only a regular file takes a write of any size whole.
        let write_bytes = if sink.metadata()?.is_file() {
            BUFFER_BYTES
        } else {
            WHOLE_WRITE_BYTES
        };

        let log = Self::writing_at_most(write_bytes, component, sink, when_full)?;
        // Ending the torn line keeps it from damaging the first new one.
        if is_torn {
            log.queue.buffer.state.lock().waiting.push(b'\n');
            log.queue.buffer.changed.notify_all();
        }

        Ok(log)
    }

    /// Writes to any sink, in pieces small enough for a pipe to keep whole.
    pub fn new(
        component: &'static str,
        sink: impl Write + Send + 'static,
        when_full: WhenFull,
    ) -> io::Result<Self> {
        Self::writing_at_most(WHOLE_WRITE_BYTES, component, sink, when_full)
    }

    fn writing_at_most(
        write_bytes: usize,
        component: &'static str,
        sink: impl Write + Send + 'static,
        when_full: WhenFull,
    ) -> io::Result<Self> {
        let dropped = IntCounter::new(
            "keyfold_audit_dropped_total",
            "Audit lines that did not fit in the buffer.",
        )
        .map_err(io::Error::other)?;
        let queue = Arc::new(Queue {
            when_full,
            dropped,
            lost: AtomicU64::new(0),
            buffer: Buffer::default(),
        });

        let writer = queue.clone();
        std::thread::Builder::new()
            .name("audit".to_owned())
            .spawn(move || writer.buffer.write_forever(sink, write_bytes))?;

        Ok(Self::chain_on(component, queue))
    }

    /// Another chain in the same sink, for another part of this process.
    pub fn for_component(&self, component: &'static str) -> Self {
        Self::chain_on(component, self.queue.clone())
    }

    fn chain_on(component: &'static str, queue: Arc<Queue>) -> Self {
        let secret = ChainSecret::random();
        let head = Head {
            chain: secret.chain_id(),
            ..Head::of_new_chain()
        };
        let chain = Chain {
            head,
            secret,
            needs_cover: 0,
            covered: 0,
            dropped: 0,
            writer: LineWriter::default(),
            tap: None,
            tally: None,
        };

        Self {
            component,
            chain: Arc::new(Mutex::new(chain)),
            queue,
        }
    }

    /// Sets how this chain records uses. Call it once, before any is recorded.
    pub fn set_detail(&self, detail: Detail) -> io::Result<()> {
        if detail == Detail::Full {
            return Ok(());
        }
        self.chain.lock().tally = Some(Tally::default());

        let log = self.clone();
        let keep_summarizing = move || {
            loop {
                std::thread::sleep(SUMMARY_INTERVAL);
                log.summarize(&mut log.chain.lock());
            }
        };
        std::thread::Builder::new()
            .name("audit summary".to_owned())
            .spawn(keep_summarizing)
            .map(drop)
    }

    /// Returns a copy of each line that this chain gets from here on. `dropped` counts those that
    /// the copy has no room for.
    pub fn tap(&self, dropped: IntCounter) -> Arc<Tap> {
        let tap = Arc::new(Tap::new(dropped));
        self.chain.lock().tap = Some(tap.clone());
        tap
    }

    pub(crate) fn dropped_lines(&self) -> IntCounter {
        self.queue.dropped.clone()
    }

    /// Fails if the log would refuse a line. Work that cannot be undone calls this before it
    /// starts.
    pub fn check_room(&self) -> Result<(), KmsError> {
        self.queue.admit(&self.queue.buffer.state.lock())
    }

    /// Records the result and hands it back. A result that cannot be recorded is withheld.
    pub fn record<T>(&self, entry: &Entry<'_>, result: Result<T, KmsError>) -> Result<T, KmsError> {
        let body = Body::Operation {
            entry,
            result: result_name(&result),
        };
        self.write(body, Stage::Unanswered)?;

        result
    }

    /// Records work that began after [`Self::check_room`] and cannot be undone. Its caller gets the
    /// true result.
    pub fn record_effect<T>(&self, entry: &Entry<'_>, result: &Result<T, KmsError>) {
        let body = Body::Operation {
            entry,
            result: result_name(result),
        };

        if self.write(body, Stage::TookEffect).is_err() {
            self.queue.lost.fetch_add(1, Ordering::Relaxed);
            tracing::error!(
                request_id = %entry.request_id,
                entry.operation,
                "an audit line is lost"
            );
        }
    }

    /// Waits a moment for the lines so far to reach the sink, so that a kill cannot lose the line
    /// of a change that its caller has been told of.
    pub async fn written(&self) {
        let queue = self.queue.clone();
        let wait = move || {
            let mut state = queue.buffer.state.lock();
            let goal = state.bytes_written + state.unwritten();
            let is_pending =
                |state: &mut BufferState| state.bytes_written < goal && state.failure.is_none();
            queue
                .buffer
                .changed
                .wait_while_for(&mut state, is_pending, WRITE_PATIENCE);
        };

        // The caller gets its answer whether or not the wait succeeds.
        let _ = tokio::task::spawn_blocking(wait).await;
    }

    /// Records a signed checkpoint, of this chain or of another.
    pub fn record_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), KmsError> {
        self.write(Body::Checkpoint(checkpoint), Stage::Unanswered)
    }

    /// The head, if lines have been added since the last checkpoint.
    pub fn uncovered_head(&self) -> Option<Head> {
        let mut chain = self.chain.lock();
        self.summarize(&mut chain);
        (chain.needs_cover > chain.covered).then_some(chain.head)
    }

    /// The secret whose hash is the chain's id. It shows the operator that this process began the
    /// chain.
    pub fn chain_secret(&self) -> ChainSecret {
        self.chain.lock().secret.clone()
    }

    /// Blocks until every line is written, or the deadline passes.
    pub fn flush(&self, deadline: Duration) {
        if let Err(error) = self.finish(deadline) {
            tracing::error!("{error}");
        }
    }

    /// As [`Self::flush`], for the end of the process. It fails if lines are lost, unless they may
    /// be dropped.
    pub fn finish(&self, deadline: Duration) -> io::Result<()> {
        self.summarize(&mut self.chain.lock());

        let Queue {
            buffer,
            lost,
            when_full,
            ..
        } = &*self.queue;
        let mut state = buffer.state.lock();
        buffer
            .changed
            .wait_while_for(&mut state, |state| state.unwritten() > 0, deadline);

        let problem = match (state.unwritten(), lost.load(Ordering::Relaxed)) {
            (0, 0) => return Ok(()),
            (0, lines) => format!("{lines} audit lines are lost: they did not fit in the buffer"),
            (bytes, _) => {
                let cause = state.failure.as_deref().unwrap_or("it is not being read");
                format!(
                    "audit lines are lost: the log did not take their last {bytes} bytes: {cause}"
                )
            }
        };

        match when_full {
            WhenFull::Refuse => Err(io::Error::other(problem)),
            WhenFull::Drop => {
                tracing::error!("{problem}");
                Ok(())
            }
        }
    }

    /// Counts a successful use if uses are summarized, and gives anything else its line.
    fn write(&self, body: Body<'_>, stage: Stage) -> Result<(), KmsError> {
        let chain = &mut *self.chain.lock();
        let entry = match body {
            Body::Operation {
                entry,
                result: "ok",
            } if chain.tally.is_some() && Tally::takes(entry) => entry,
            _ => return self.append(chain, body, stage),
        };

        if stage == Stage::Unanswered && self.check_room().is_err() {
            return self.append(chain, body, stage);
        }
        if chain
            .tally
            .as_ref()
            .is_some_and(|tally| tally.is_due_before(entry))
        {
            self.summarize(chain);
        }
        chain.tally.get_or_insert_default().add(entry);
        Ok(())
    }

    /// Writes the counts so far. Their uses have been answered, so the lines may use the reserve.
    fn summarize(&self, chain: &mut Chain) {
        for summary in chain.tally.as_mut().map(Tally::take).unwrap_or_default() {
            if self
                .append(chain, Body::Summary(&summary), Stage::TookEffect)
                .is_err()
            {
                self.queue.lost.fetch_add(1, Ordering::Relaxed);
                tracing::error!(uses = summary.count, "an audit summary is lost");
            }
        }
    }

    /// Adds a line to the chain, or counts it as dropped if it does not fit.
    fn append(&self, chain: &mut Chain, body: Body<'_>, stage: Stage) -> Result<(), KmsError> {
        let mut state = self.queue.buffer.state.lock();

        let admitted = self.queue.admit(&state);
        let fits = match stage {
            Stage::Unanswered => admitted.is_ok() && state.unwritten() < BUFFER_BYTES,
            Stage::TookEffect => state.unwritten() < BUFFER_BYTES + RESERVE_BYTES,
        };
        if !fits {
            self.queue.dropped.inc();
            chain.dropped += match body {
                Body::Summary(summary) => summary.count,
                Body::Operation { .. } | Body::Checkpoint(_) => 1,
            };
            // Under `WhenFull::Drop` this is `Ok`, so the operation goes ahead unrecorded.
            return admitted;
        }

        // The writing thread waits only while the buffer is empty.
        if state.waiting.is_empty() {
            self.queue.buffer.changed.notify_all();
        }

        match body {
            Body::Checkpoint(checkpoint) if checkpoint.head.chain == chain.head.chain => {
                chain.covered = checkpoint.head.seq
            }
            _ => chain.needs_cover = chain.head.seq + 1,
        }

        let Chain {
            head,
            dropped,
            writer,
            tap,
            ..
        } = chain;
        let start = state.waiting.len();
        head.append(&mut state.waiting, |output| {
            writer.write(
                output,
                Timestamp::now(),
                self.component,
                body,
                std::mem::take(dropped),
            )
        });

        if let Some(tap) = tap {
            tap.add(head, &state.waiting[start..]);
        }
        Ok(())
    }
}

impl Queue {
    /// Whether an operation may go ahead. Lines behind a failing sink may never be written, so none
    /// is added.
    fn admit(&self, state: &BufferState) -> Result<(), KmsError> {
        let problem = match &state.failure {
            _ if self.when_full == WhenFull::Drop => return Ok(()),
            Some(failure) => format!("the audit log cannot be written: {failure}"),
            None if state.unwritten() >= BUFFER_BYTES => {
                "the audit log is not being read fast enough".to_owned()
            }
            None => return Ok(()),
        };

        Err(ErrorCode::Throttling
            .because(problem)
            .retry_after(Duration::from_secs(1)))
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use keyfold_core::formats::audit::Verifier;
    use keyfold_core::{Context, RequestId};

    use super::*;

    #[test]
    fn a_sink_that_nobody_reads_fails_requests_and_loses_no_line() {
        let (reader, writer) = io::pipe().unwrap();
        let log = AuditLog::new("agent", writer, WhenFull::Refuse).unwrap();
        let value = format!("line\nbreak \"quoted\" {}", "x".repeat(4000));
        let context = Context::from_pairs([("note", value.as_str())]).unwrap();
        let entry = Entry {
            context: Some(&context),
            ..Entry::new(RequestId::random(), Some("shop:api"), "Encrypt")
        };

        // The buffer holds about a thousand lines of this size.
        let accepted = (0..10_000)
            .take_while(|_| log.record(&entry, Ok(())).is_ok())
            .count();
        assert!((900..1100).contains(&accepted), "{accepted}");
        assert_eq!(
            log.record(&entry, Ok(())).unwrap_err().code,
            ErrorCode::Throttling
        );

        // Once the sink is read, every accepted line arrives whole.
        for line in BufReader::new(reader).lines().take(accepted) {
            let line: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
            assert_eq!(line["context"]["note"], value.as_str());
            assert_eq!(line["result"], "ok");
        }

        log.flush(Duration::from_secs(60));
        assert_eq!(log.check_room(), Ok(()));
    }

    #[test]
    fn work_that_took_effect_gets_its_line_from_the_reserve() {
        let (reader, writer) = io::pipe().unwrap();
        let log = AuditLog::new("agent", writer, WhenFull::Refuse).unwrap();
        let entry = |operation| Entry {
            key: Some("k".repeat(4000).into()),
            ..Entry::new(RequestId::random(), None, operation)
        };

        // Fill the buffer, which nobody reads yet.
        while log.record(&entry("Encrypt"), Ok(())).is_ok() {}

        log.record_effect(&entry("DisableKey"), &Ok(()));
        let error = log.finish(Duration::ZERO).unwrap_err();
        assert!(error.to_string().contains("audit lines are lost"));

        // The line was only waiting in the reserve, and arrives once the sink is read.
        let mut lines = BufReader::new(reader).lines();
        assert!(lines.any(|line| line.unwrap().contains("DisableKey")));
        log.finish(Duration::from_secs(60)).unwrap();
    }

    #[test]
    fn by_choice_lines_are_dropped_and_the_chain_says_how_many() {
        let (reader, writer) = io::pipe().unwrap();
        let log = AuditLog::new("agent", writer, WhenFull::Drop).unwrap();
        let entry = Entry {
            key: Some("k".repeat(4000).into()),
            ..Entry::new(RequestId::random(), None, "Encrypt")
        };

        // Only about half of these fit, and yet none fails.
        for _ in 0..2000 {
            log.record(&entry, Ok(())).unwrap();
        }
        let dropped = log.queue.dropped.get();
        assert!(dropped > 900);

        let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
        let mut verifier = Verifier::default();
        for line in lines.by_ref().take(2000 - dropped as usize) {
            verifier.read_line(&line, String::new);
        }
        log.flush(Duration::from_secs(60));

        // The next line that fits reports the dropped ones.
        log.record(&entry, Ok(())).unwrap();
        verifier.read_line(&lines.next().unwrap(), String::new);

        let report = verifier.finish();
        assert_eq!(report.problems.len(), 0);
        assert_eq!(report.chains.values().next().unwrap().dropped, dropped);
    }
}
