//! The audit log for a person at a terminal: one short line for each operation.

use std::io::{self, Write};

use serde_json::Value;

use crate::report::cell;

/// A sink for the audit log that turns its JSON lines into readable ones.
pub struct ReadableAudit<W> {
    output: W,
    /// The start of a line whose end has yet to come.
    partial: Vec<u8>,
}

impl<W> ReadableAudit<W> {
    pub fn to(output: W) -> Self {
        Self {
            output,
            partial: Vec::new(),
        }
    }
}

impl<W: Write> Write for ReadableAudit<W> {
    /// Takes at most one line at a time, so that a write which fails can be repeated.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else {
            self.partial.extend_from_slice(bytes);
            return Ok(bytes.len());
        };

        let line = [&self.partial, &bytes[..end]].concat();
        if let Some(text) = readable(&serde_json::from_slice(&line)?) {
            writeln!(self.output, "{text}")?;
        }
        self.partial.clear();
        Ok(end + 1)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// `None` for a checkpoint, and for the operator's own line about a call that the agent has logged.
fn readable(line: &Value) -> Option<String> {
    let time = line["time"]
        .as_str()
        .filter(|_| line["component"] == "agent")?;
    let time_of_day = time.get(11..19)?;

    match line["summary"].as_array() {
        Some(uses) => Some(
            Vec::from_iter(uses.iter().filter_map(|each| describe(time_of_day, each))).join("\n"),
        ),
        None => describe(time_of_day, line),
    }
}

/// One operation's line, or one count of a summary.
fn describe(time_of_day: &str, line: &Value) -> Option<String> {
    let operation = line["operation"].as_str()?;
    let count = line["count"]
        .as_u64()
        .map(|count| format!("ok, {count} times"));
    let version = line["version"]
        .as_u64()
        .map(|number| format!("version {number}"));
    let parts = [
        cell(&line["key"]),
        version.unwrap_or_default(),
        cell(&line["context"]),
        cell(&line["change"]),
        count.unwrap_or_else(|| cell(&line["result"])),
    ];
    let details = Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty()));

    Some(format!(
        "{time_of_day}Z  {operation:<15}  {}",
        details.join("  ")
    ))
}
