//! Searches files that cannot be moved for data that still needs the old key, such as a CSV export,
//! a database file or an archive. Whoever sees a clean run may destroy that key next.
//!
//! Every ciphertext has its key's id and then its version's. This looks for those bytes as they
//! are, in hex and in base64. It cannot see into a file that is compressed.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use aho_corasick::{AhoCorasick, MatchKind};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use keyfold_core::KeyId;
use keyfold_core::model::metadata::KeyMetadata;
use std::collections::BTreeSet;

const CHUNK_BYTES: u64 = 1 << 20;
/// Two ids in base64, as UTF-16, fit in this. So much of each chunk is searched again with the next.
const LONGEST_PATTERN: usize = 96;

/// A search for any of some keys' ciphertexts, but for those under the version to move to.
pub struct Search {
    patterns: AhoCorasick,
    /// So many of the patterns, from the first, are of the version to move to.
    current_patterns: usize,
}

impl Search {
    /// A ciphertext in Vault's format names no key, so with `of_vault` each one counts.
    pub fn new(old_keys: &[KeyId], of_vault: bool, to: &KeyMetadata) -> anyhow::Result<Self> {
        let current = to
            .current_version_id
            .map(|version| [*to.key_id.as_bytes(), *version.as_bytes()].concat());
        let mut patterns: Vec<Vec<u8>> = current.iter().flat_map(|ids| spellings(ids)).collect();
        let current_patterns = patterns.len();
        patterns.extend(old_keys.iter().flat_map(|id| spellings(id.as_bytes())));
        if of_vault {
            patterns.extend(spellings_of_text(b"vault:v".to_vec()));
        }

        // The current version's patterns begin as its key's do, and win by their length.
        let patterns = AhoCorasick::builder()
            .match_kind(MatchKind::LeftmostLongest)
            .build(patterns)?;
        Ok(Self {
            patterns,
            current_patterns,
        })
    }

    /// Whether the file, or the file that a link leads to, has such a ciphertext.
    pub fn finds_in(&self, path: &Path) -> io::Result<bool> {
        match fs::metadata(path) {
            Ok(target) if target.is_file() => self.finds(File::open(path)?),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(false),
        }
    }

    fn finds(&self, mut file: impl Read) -> io::Result<bool> {
        let mut window = Vec::new();
        loop {
            let is_last = file.by_ref().take(CHUNK_BYTES).read_to_end(&mut window)? == 0;

            // A match near the end may be the start of a longer one.
            let settled = if is_last {
                window.len()
            } else {
                window.len().saturating_sub(LONGEST_PATTERN)
            };
            let mut matches = self
                .patterns
                .find_iter(&window)
                .take_while(|found| found.start() < settled);
            if matches.any(|found| found.pattern().as_usize() >= self.current_patterns) {
                return Ok(true);
            }

            if is_last {
                return Ok(false);
            }
            window.drain(..settled);
        }
    }
}

/// The ways in which these bytes can appear inside a longer value.
fn spellings(bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut spellings = vec![
        bytes.to_vec(),
        hex::encode(bytes).into(),
        hex::encode_upper(bytes).into(),
    ];

    spellings.extend(in_base64(bytes).into_iter().flat_map(spellings_of_text));
    spellings
}

/// A Kubernetes Secret encodes text in base64, and PowerShell saves it as UTF-16.
fn spellings_of_text(text: Vec<u8>) -> Vec<Vec<u8>> {
    let mut spellings = Vec::from_iter(in_base64(&text));
    spellings.push(text.chunks(1).collect::<Vec<_>>().join(&0));
    spellings.push(text);
    spellings
}

/// Base64 spells bytes in three ways, by their offset. The characters at either end also depend on
/// the bytes beside them, and are left out.
fn in_base64(bytes: &[u8]) -> BTreeSet<Vec<u8>> {
    let mut spellings = BTreeSet::new();
    for offset in 0..3 {
        let shifted = [&[0; 2][..offset], bytes].concat();
        let first = (offset * 8).div_ceil(6);
        let end = shifted.len() * 8 / 6;

        for alphabet in [STANDARD_NO_PAD, URL_SAFE_NO_PAD] {
            spellings.insert(alphabet.encode(&shifted)[first..end].into());
        }
    }
    spellings
}
