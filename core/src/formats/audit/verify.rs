//! Checking audit logs: each chain by its hashes, and its head by the checkpoints in any of the
//! logs.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{AuditKey, Checkpoint, HASH_FIELD, Head, LineHash, link};
use crate::model::ids::ChainId;

/// Every audit line starts so. `kubectl logs` may put a pod's name and a time before it.
const LINE_START: &str = r#"{"time":""#;
/// Tells the start of one of our lines from another program's line that begins with a time.
const OUR_FIELD: &str = r#"","component":""#;
/// How many torn lines may precede a whole one with no line break between them.
const MAX_GLUED_LINES: usize = 16;

/// The fields of an audit line that verification reads.
#[derive(Deserialize)]
struct Line {
    #[serde(flatten)]
    head: Head,
    component: String,
    checkpoint: Option<Checkpoint>,
    dropped_before: Option<u64>,
}

/// What the logs show of one process's chain.
#[derive(Debug, Default)]
pub struct ChainReport {
    pub component: String,
    pub first_seq: u64,
    pub last_seq: u64,
    /// The latest valid checkpoint. Lines after it could have been changed unnoticed.
    pub covered_by: Option<Checkpoint>,
    /// Operations that the writer says it could not record.
    pub dropped: u64,
    hashes: BTreeMap<u64, LineHash>,
}

/// The result of verifying a set of logs.
#[derive(Debug, Default)]
pub struct Report {
    pub chains: BTreeMap<ChainId, ChainReport>,
    /// Chains that checkpoints name and that have no line here, with their callers.
    pub absent_chains: BTreeMap<ChainId, String>,
    /// The chains that only an audit store had.
    pub stored_chains: BTreeSet<ChainId>,
    pub signing_keys: BTreeSet<AuditKey>,
    pub problems: Vec<String>,
    /// Where a crash left part of a line. If a checkpoint had covered it, that is a problem as
    /// well.
    pub torn_lines: Vec<String>,
}

/// Checks audit logs. Give it each line with [`Self::read_line`], then call [`Self::finish`].
#[derive(Default)]
pub struct Verifier {
    /// The keys that may sign. Without them, a checkpoint is checked only against the key that it
    /// carries.
    trusted_keys: Option<BTreeSet<AuditKey>>,
    /// Whether a chain may begin after line 1, as in a log whose start was rotated away.
    allows_missing_start: bool,
    report: Report,
    /// Each checkpoint with its place. They wait until every log has been read, since the chain
    /// that one covers may be in any of them.
    checkpoints: Vec<(String, Checkpoint)>,
}

impl Verifier {
    pub fn new(trusted_keys: Option<BTreeSet<AuditKey>>, allows_missing_start: bool) -> Self {
        Self {
            trusted_keys,
            allows_missing_start,
            ..Self::default()
        }
    }

    /// Checks one line of a log, and passes over those of other programs. `place` names the line in
    /// a problem.
    pub fn read_line(&mut self, text: &str, place: impl Fn() -> String) {
        let Some(text) = text.find(LINE_START).map(|start| text[start..].trim_end()) else {
            return;
        };

        if let Err(error) = serde_json::from_str::<IgnoredAny>(text) {
            // The next start of the process may have written on straight after a torn line.
            let mut later_starts = text.match_indices(LINE_START).skip(1).take(MAX_GLUED_LINES);
            let whole = later_starts
                .find(|(start, _)| serde_json::from_str::<Line>(&text[*start..]).is_ok());
            if let Some((start, _)) = whole {
                self.report.torn_lines.push(place());
                self.read_whole_line(&text[start..], place);
                return;
            }

            if error.is_eof() && text.contains(OUR_FIELD) {
                self.report.torn_lines.push(place());
                return;
            }
        }

        self.read_whole_line(text, place);
    }

    fn read_whole_line(&mut self, text: &str, place: impl Fn() -> String) {
        let Some((hashed, _)) = text
            .rsplit_once(HASH_FIELD)
            .filter(|(hashed, _)| hashed.contains(r#","chain":""#))
        else {
            return;
        };

        let mut complain =
            |problem: String| self.report.problems.push(format!("{}: {problem}", place()));

        // Nothing may follow the hash, since it would not be covered.
        let after_hash_field = &text[hashed.len() + HASH_FIELD.len()..];
        let ends_with_hash = |line: &Line| *after_hash_field == hex::encode(line.head.hash) + "\"}";
        let line = serde_json::from_str::<Line>(text).ok();
        let Some(line) = line.filter(ends_with_hash) else {
            complain("an audit line is damaged".to_owned());
            return;
        };

        let Head {
            chain: id,
            seq,
            hash,
        } = line.head;
        let chain = self.report.chains.entry(id).or_insert_with(|| ChainReport {
            component: line.component,
            first_seq: seq,
            ..Default::default()
        });

        let previous = if seq == 1 {
            Some(&[0; 32])
        } else {
            chain.hashes.get(&seq.wrapping_sub(1))
        };
        let is_next = seq.checked_sub(1) == Some(chain.last_seq);
        let may_start_here = chain.hashes.is_empty() && self.allows_missing_start;
        if !is_next && !may_start_here {
            complain(format!(
                "line {seq} of chain {id} follows line {}: \
                 lines were removed, repeated or reordered",
                chain.last_seq
            ));
        } else if previous.is_some_and(|previous| link(previous, hashed.as_bytes()) != hash) {
            complain(format!("line {seq} of chain {id} was edited"));
        }

        chain.last_seq = seq;
        chain.dropped = chain
            .dropped
            .saturating_add(line.dropped_before.unwrap_or(0));
        chain.hashes.insert(seq, hash);

        if let Some(checkpoint) = line.checkpoint {
            self.checkpoints.push((place(), checkpoint));
        }
    }

    /// Takes in what another verifier has read from an audit store. A chain that both have read must
    /// agree, and its log must be no shorter than the store's copy.
    pub fn add_store(&mut self, store: Self) {
        let report = &mut self.report;
        report.problems.extend(store.report.problems);
        self.checkpoints.extend(store.checkpoints);

        for (id, stored) in store.report.chains {
            let Some(logged) = report.chains.get_mut(&id) else {
                report.stored_chains.insert(id);
                report.chains.insert(id, stored);
                continue;
            };

            let differs = |(seq, hash): &(&u64, &LineHash)| {
                logged.hashes.get(seq).is_some_and(|own| own != *hash)
            };
            if let Some((seq, _)) = stored.hashes.iter().find(differs) {
                report.problems.push(format!(
                    "chain {id} differs from the store's copy at line {seq}"
                ));
            } else if logged.last_seq < stored.last_seq {
                report.problems.push(format!(
                    "chain {id} was cut: it ends at line {}, and the store has line {}",
                    logged.last_seq, stored.last_seq
                ));
            }
        }
    }

    /// Checks every checkpoint against the lines that were read.
    pub fn finish(self) -> Report {
        let mut report = self.report;
        let trusted_keys = self.trusted_keys.as_ref();

        // A log and a store may both have a checkpoint.
        let mut seen = BTreeSet::new();
        let is_new = |(_, checkpoint): &(String, Checkpoint)| {
            seen.insert(Sha256::digest(json!(checkpoint).to_string()).to_vec())
        };

        for (place, checkpoint) in self.checkpoints.into_iter().filter(is_new) {
            if let Err(problem) = report.add_checkpoint(checkpoint, trusted_keys) {
                report.problems.push(format!("{place}: {problem}"));
            }
        }

        report
    }
}

impl Report {
    /// Notes what a checkpoint covers, or says what is wrong with it or with its chain.
    fn add_checkpoint(
        &mut self,
        checkpoint: Checkpoint,
        trusted_keys: Option<&BTreeSet<AuditKey>>,
    ) -> Result<(), String> {
        if !checkpoint.is_signed() {
            return Err("the checkpoint's signature is wrong".to_owned());
        }
        if trusted_keys.is_some_and(|keys| !keys.contains(&checkpoint.key)) {
            return Err("the checkpoint is signed by a key that is not trusted".to_owned());
        }

        let Head {
            chain: id,
            seq,
            hash,
        } = checkpoint.head;
        let Some(chain) = self.chains.get_mut(&id) else {
            self.absent_chains.insert(id, checkpoint.caller);
            return Ok(());
        };
        // The signed line is from before the log's start, so there is nothing to compare it with.
        if seq < chain.first_seq {
            return Ok(());
        }

        let Some(found) = chain.hashes.get(&seq) else {
            if seq < chain.last_seq {
                return Err(format!("chain {id} lacks line {seq}, which was signed"));
            }
            return Err(format!(
                "chain {id} was cut: it ends at line {}, and had reached line {seq}",
                chain.last_seq
            ));
        };
        if *found != hash {
            return Err(format!("chain {id} was rewritten at or before line {seq}"));
        }

        let latest = chain.covered_by.as_ref();
        if latest.is_some_and(|latest| latest.caller != checkpoint.caller) {
            return Err(format!(
                "chain {id} was signed for two callers, one of them {:?}",
                checkpoint.caller
            ));
        }

        self.signing_keys.insert(checkpoint.key.clone());
        if latest.is_none_or(|latest| latest.head.seq <= seq) {
            chain.covered_by = Some(checkpoint);
        }
        Ok(())
    }
}
