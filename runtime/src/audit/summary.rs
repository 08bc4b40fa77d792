//! Counts successful uses of keys, for `audit: summary`.

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::formats::json_text::{number, raw};
use serde::Deserialize;

use super::line::{Entry, write_use};

/// The longest that a use waits for its line.
pub const SUMMARY_INTERVAL: Duration = Duration::from_secs(5);
/// The counts are written early once their descriptions are this large, which bounds the memory.
const MAX_TALLY_BYTES: usize = 256 * 1024;
/// With the rest of its line, this stays within what a pipe keeps whole.
const MAX_LIST_BYTES: usize = 3400;

/// Which operations get an audit line of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Detail {
    #[default]
    Full,
    /// Successful uses of keys are only counted.
    Summary,
}

/// The uses since the last summary. They are all one caller's.
#[derive(Default)]
pub struct Tally {
    caller: Option<String>,
    since: Timestamp,
    /// By the start of the JSON object that describes the use.
    counts: HashMap<Vec<u8>, u64>,
    bytes: usize,
    scratch: Vec<u8>,
}

/// What one line of a summary says.
pub struct Summary {
    pub caller: Option<String>,
    pub since: Timestamp,
    /// JSON objects, with commas between them.
    pub uses: Vec<u8>,
    pub count: u64,
}

impl Tally {
    /// Whether a successful operation may be counted. A use has a version, and so has a management
    /// call that makes one, but that also has a change.
    pub fn takes(entry: &Entry<'_>) -> bool {
        entry.change.is_none() && (entry.version.is_some() || entry.operation == "GenerateRandom")
    }

    /// Whether the counts must be written before this entry is added.
    pub fn is_due_before(&self, entry: &Entry<'_>) -> bool {
        self.bytes >= MAX_TALLY_BYTES || self.caller.as_deref() != entry.caller
    }

    pub fn add(&mut self, entry: &Entry<'_>) {
        if self.counts.is_empty() {
            self.caller = entry.caller.map(str::to_owned);
            self.since = Timestamp::now();
        }

        self.scratch.clear();
        write_use(&mut self.scratch, entry);
        match self.counts.get_mut(&self.scratch) {
            Some(count) => *count += 1,
            None => {
                self.bytes += self.scratch.len();
                self.counts.insert(self.scratch.clone(), 1);
            }
        }
    }

    /// Empties the tally into as many lines as it takes.
    pub fn take(&mut self) -> Vec<Summary> {
        self.bytes = 0;
        let mut lines: Vec<Summary> = Vec::new();

        for (mut described, count) in self.counts.drain() {
            raw(&mut described, r#","count":"#);
            number(&mut described, count);
            described.push(b'}');

            match lines.last_mut() {
                Some(line) if line.uses.len() + described.len() < MAX_LIST_BYTES => {
                    line.uses.push(b',');
                    line.uses.append(&mut described);
                    line.count += count;
                }
                _ => lines.push(Summary {
                    caller: self.caller.clone(),
                    since: self.since,
                    uses: described,
                    count,
                }),
            }
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use keyfold_core::formats::audit::Verifier;
    use keyfold_core::{Context, RequestId};
    use serde_json::Value;

    use super::*;
    use crate::audit::{AuditLog, WhenFull};

    #[test]
    fn every_use_is_counted_in_lines_that_a_pipe_keeps_whole_when_each_context_differs() {
        const USES: u64 = 20_000;
        let (reader, writer) = std::io::pipe().unwrap();
        let log = AuditLog::new("agent", writer, WhenFull::Refuse).unwrap();
        log.set_detail(Detail::Summary).unwrap();

        for row in 0..USES {
            let context = Context::from_pairs([("row", row.to_string().as_str())]).unwrap();
            let entry = Entry {
                version: Some(1),
                context: Some(&context),
                ..Entry::new(RequestId::random(), Some("shop:api"), "Encrypt")
            };
            log.record(&entry, Ok(())).unwrap();

            let held = log.chain.lock().tally.as_ref().unwrap().bytes;
            assert!(held < MAX_TALLY_BYTES + 200);
        }
        log.uncovered_head().unwrap();

        let mut lines = BufReader::new(reader).lines();
        let mut verifier = Verifier::default();
        let mut counted = 0;
        while counted < USES {
            let text = lines.next().unwrap().unwrap();
            assert!(text.len() < 4096);
            verifier.read_line(&text, String::new);

            let line: Value = serde_json::from_str(&text).unwrap();
            let uses = line["summary"].as_array().unwrap().iter();
            counted += uses
                .map(|each| each["count"].as_u64().unwrap())
                .sum::<u64>();
        }
        assert_eq!((counted, verifier.finish().problems.len()), (USES, 0));
    }
}
