//! The text of an audit line. It is laid out by hand, since it is most of the cost of a warm call.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::formats::audit::Checkpoint;
use keyfold_core::formats::json_text::{number, raw, string};
use keyfold_core::{Context, RequestId};

use super::summary::Summary;

/// The parts of an audit line that the operation fills in as it learns them.
pub struct Entry<'a> {
    pub request_id: RequestId,
    pub caller: Option<&'a str>,
    pub operation: &'static str,
    /// `NAMESPACE:NAME`, or the caller's words if they were not resolved to a key.
    pub key: Option<Arc<str>>,
    /// For metrics. Present only if `key` was resolved.
    pub environment: Option<Arc<str>>,
    pub version: Option<u32>,
    pub context: Option<&'a Context>,
    pub source_key: Option<Arc<str>>,
    pub source_context: Option<&'a Context>,
    /// What a management call changed, or asked to.
    pub change: Option<Box<serde_json::Value>>,
}

impl<'a> Entry<'a> {
    /// An entry with only what is known when a request arrives.
    pub fn new(request_id: RequestId, caller: Option<&'a str>, operation: &'static str) -> Self {
        Self {
            request_id,
            caller,
            operation,
            key: None,
            environment: None,
            version: None,
            context: None,
            source_key: None,
            source_context: None,
            change: None,
        }
    }
}

/// What one audit line records.
#[derive(Clone, Copy)]
pub enum Body<'a> {
    Operation {
        entry: &'a Entry<'a>,
        result: &'static str,
    },
    Checkpoint(&'a Checkpoint),
    Summary(&'a Summary),
}

/// Writes the text of audit lines. It keeps the text of the last second that it wrote, so that the
/// date is formatted at most once a second.
#[derive(Default)]
pub struct LineWriter {
    second: i64,
    second_text: String,
}

/// Appends Keyfold's own words, which need no escapes.
#[inline(always)]
fn plain<const N: usize>(output: &mut Vec<u8>, parts: [&str; N]) {
    for part in parts {
        raw(output, part);
    }
}

/// Appends `label`, and then the value or `null`.
#[inline(always)]
fn field<T>(
    output: &mut Vec<u8>,
    label: &str,
    value: Option<T>,
    write: impl FnOnce(&mut Vec<u8>, T),
) {
    raw(output, label);
    match value {
        Some(value) => write(output, value),
        None => raw(output, "null"),
    }
}

fn pairs(output: &mut Vec<u8>, context: &Context) {
    output.push(b'{');
    for (name, value) in context.pairs() {
        string(output, name);
        output.push(b':');
        string(output, value);
        output.push(b',');
    }

    // The last pair has no comma after it.
    output.pop_if(|last| *last == b',');
    output.push(b'}');
}

impl LineWriter {
    /// Appends the start of a line. The JSON object is left open, for the chain to add its fields.
    ///
    /// Where a label starts with a quote, that quote closes the string before it.
    pub fn write(
        &mut self,
        output: &mut Vec<u8>,
        time: Timestamp,
        component: &str,
        body: Body<'_>,
        dropped_before: u64,
    ) {
        self.write_time(output, time);
        plain(output, [r#"Z","component":""#, component]);

        match body {
            Body::Checkpoint(checkpoint) => {
                raw(output, r#"","checkpoint":"#);
                serde_json::to_writer(&mut *output, checkpoint)
                    .expect("a checkpoint has only string keys");
            }
            Body::Operation { entry, result } => write_operation(output, entry, result),
            Body::Summary(summary) => {
                field(output, r#"","caller":"#, summary.caller.as_deref(), string);
                plain(
                    output,
                    [
                        r#","since":""#,
                        &summary.since.to_string(),
                        r#"","summary":["#,
                    ],
                );
                output.extend_from_slice(&summary.uses);
                output.push(b']');
            }
        }

        if dropped_before > 0 {
            raw(output, r#","dropped_before":"#);
            number(output, dropped_before);
        }
    }

    /// Opens the object, and writes the time up to its last digit.
    fn write_time(&mut self, output: &mut Vec<u8>, time: Timestamp) {
        if self.second != time.as_second() || self.second_text.is_empty() {
            self.second = time.as_second();
            self.second_text = time.strftime("%Y-%m-%dT%H:%M:%S").to_string();
        }
        plain(output, [r#"{"time":""#, &self.second_text]);

        // The nanoseconds need nine digits. Adding 10^9 keeps their leading zeros, and the extra
        // digit is then overwritten with the decimal point.
        let point = output.len();
        let nanoseconds = time.subsec_nanosecond().unsigned_abs();
        number(output, 1_000_000_000 + nanoseconds);
        output[point] = b'.';
    }
}

fn write_operation(output: &mut Vec<u8>, entry: &Entry<'_>, result: &str) {
    raw(output, r#"","request_id":""#);
    raw(output, entry.request_id.write_text(&mut [0; _]));
    field(output, r#"","caller":"#, entry.caller, string);
    output.push(b',');
    write_subject(output, entry);

    if let Some(change) = &entry.change {
        raw(output, r#","change":"#);
        serde_json::to_writer(&mut *output, change).expect("a Vec takes every write");
    }
    plain(output, [r#","result":""#, result, "\""]);
}

/// Opens an object with what a summary counts a use by.
pub fn write_use(output: &mut Vec<u8>, entry: &Entry<'_>) {
    output.push(b'{');
    write_subject(output, entry);
}

/// The operation, and what it worked on.
fn write_subject(output: &mut Vec<u8>, entry: &Entry<'_>) {
    plain(output, [r#""operation":""#, entry.operation]);
    field(output, r#"","key":"#, entry.key.as_deref(), string);
    field(output, r#","version":"#, entry.version, number);
    field(output, r#","context":"#, entry.context, pairs);

    // Few operations have these fields, and the others leave them out.
    if let Some(source_key) = entry.source_key.as_deref() {
        raw(output, r#","source_key":"#);
        string(output, source_key);
    }
    if let Some(source_context) = entry.source_context {
        raw(output, r#","source_context":"#);
        pairs(output, source_context);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_json_whatever_the_caller_wrote_and_its_time_is_exact() {
        let context = Context::from_pairs([("a\"", "\n")]).unwrap();
        let entry = Entry {
            key: Some("\\".into()),
            source_context: Some(&context),
            ..Entry::new(RequestId::default(), None, "Sign")
        };
        let body = Body::Operation {
            entry: &entry,
            result: "ok",
        };
        let mut writer = LineWriter::default();

        // The first time needs leading zeros, and the second needs the text of a new second.
        for time in [
            "2027-01-01T00:00:59.000000007Z",
            "2027-01-01T00:01:00.900000000Z",
        ] {
            let mut line = Vec::new();
            writer.write(&mut line, time.parse().unwrap(), "agent", body, 2);
            line.push(b'}');

            let expected = serde_json::json!({
                "time": time,
                "component": "agent",
                "request_id": RequestId::default(),
                "caller": null,
                "operation": "Sign",
                "key": "\\",
                "version": null,
                "context": null,
                "source_context": {"a\"": "\n"},
                "result": "ok",
                "dropped_before": 2,
            });
            let written: serde_json::Value = serde_json::from_slice(&line).unwrap();
            assert_eq!(written, expected);
        }
    }
}
