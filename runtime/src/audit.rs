//! One JSON line for each operation. A thread does the writing, so a slow sink fails requests and never hangs them.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::{Context, ErrorCode, KmsError, RequestId};
use parking_lot::{Condvar, Mutex};
use serde::Serialize;

const BUFFER_BYTES: usize = 4 << 20;
/// Lines gather for this long, so that a busy process makes few system calls.
const GATHERING: Duration = Duration::from_millis(5);
/// Pipes keep writes up to this size whole, so lines do not mix with those of another writer.
const WHOLE_WRITE_BYTES: usize = 4096;

/// The parts of an audit line that the operation fills in as it learns them.
#[derive(Serialize)]
pub struct Entry<'a> {
    pub request_id: RequestId,
    pub caller: Option<&'a str>,
    pub operation: &'static str,
    /// `NAMESPACE:NAME`, or the caller's words if they were not resolved to a key.
    pub key: Option<String>,
    pub version: Option<u32>,
    pub context: Option<&'a Context>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_context: Option<&'a Context>,
}

impl<'a> Entry<'a> {
    pub fn new(request_id: RequestId, caller: Option<&'a str>, operation: &'static str) -> Self {
        Self {
            request_id,
            caller,
            operation,
            key: None,
            version: None,
            context: None,
            source_key: None,
            source_context: None,
        }
    }
}

#[derive(Serialize)]
struct Line<'a> {
    time: Timestamp,
    component: &'static str,
    #[serde(flatten)]
    entry: &'a Entry<'a>,
    result: &'static str,
}

/// The `result` of an audit line and of the request metrics.
pub fn result_name<T>(result: &Result<T, KmsError>) -> &'static str {
    result.as_ref().map_or_else(|error| error.code.name(), |_| "ok")
}

#[derive(Clone)]
pub struct AuditLog {
    component: &'static str,
    queue: Arc<Queue>,
}

#[derive(Default)]
struct Queue {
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
    pub fn open(component: &'static str, file: Option<&Path>) -> io::Result<Self> {
        match file {
            Some(path) => Self::new(component, OpenOptions::new().create(true).append(true).mode(0o600).open(path)?),
            None => Self::new(component, io::stdout()),
        }
    }

    pub fn new(component: &'static str, sink: impl Write + Send + 'static) -> io::Result<Self> {
        let queue = Arc::<Queue>::default();
        let writer = queue.clone();
        std::thread::Builder::new().name("audit".to_owned()).spawn(move || writer.write_forever(sink))?;
        Ok(Self { component, queue })
    }

    /// The same sink, for another part of this process.
    pub fn for_component(&self, component: &'static str) -> Self {
        Self { component, queue: self.queue.clone() }
    }

    /// Lets long work fail before it starts.
    pub fn check_room(&self) -> Result<(), KmsError> {
        self.queue.state.lock().check_room()
    }

    /// Records the result and hands it back. A result that cannot be recorded is withheld.
    pub fn record<T>(&self, entry: &Entry<'_>, result: Result<T, KmsError>) -> Result<T, KmsError> {
        let mut state = self.queue.state.lock();
        state.check_room()?;
        if state.waiting.is_empty() {
            self.queue.changed.notify_all();
        }
        let line = Line { time: Timestamp::now(), component: self.component, entry, result: result_name(&result) };
        serde_json::to_writer(&mut state.waiting, &line).expect("a line has only string keys");
        state.waiting.push(b'\n');
        result
    }

    /// Blocks until every line is written, or the deadline passes.
    pub fn flush(&self, deadline: Duration) {
        let mut state = self.queue.state.lock();
        if self.queue.changed.wait_while_for(&mut state, |state| state.unwritten() > 0, deadline).timed_out() {
            tracing::error!(bytes = state.unwritten(), "audit lines are lost: the sink did not take them");
        }
    }
}

impl QueueState {
    fn unwritten(&self) -> usize {
        self.waiting.len() + self.bytes_in_flight
    }

    fn check_room(&self) -> Result<(), KmsError> {
        if self.unwritten() < BUFFER_BYTES {
            return Ok(());
        }
        Err(ErrorCode::Throttling.because("the audit log is not being read fast enough; try again"))
    }
}

impl Queue {
    fn write_forever(&self, mut sink: impl Write) {
        let mut batch = Vec::new();
        loop {
            self.changed.wait_while(&mut self.state.lock(), |state| state.waiting.is_empty());
            std::thread::sleep(GATHERING);
            {
                let mut state = self.state.lock();
                std::mem::swap(&mut batch, &mut state.waiting);
                state.bytes_in_flight = batch.len();
            }
            write_lines(&mut sink, &batch);
            batch.clear();
            self.state.lock().bytes_in_flight = 0;
            self.changed.notify_all();
        }
    }
}

/// Keeps trying: a full disk may be cleared, and meanwhile the buffer fills and requests fail.
fn write_lines(sink: &mut impl Write, mut lines: &[u8]) {
    while !lines.is_empty() {
        let window = &lines[..lines.len().min(WHOLE_WRITE_BYTES)];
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

    use super::*;

    #[test]
    fn a_sink_that_nobody_reads_fails_requests_and_loses_no_line() {
        let (reader, writer) = io::pipe().unwrap();
        let log = AuditLog::new("agent", writer).unwrap();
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
}
