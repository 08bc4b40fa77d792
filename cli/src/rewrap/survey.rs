//! Finds the files that a run was given, and tells what each of them holds.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::formats::envelope::MAGIC;
use keyfold_proto::export::{ExportLine, VaultLine};
use walkdir::WalkDir;

use super::arrays::{MAX_ARRAY_BYTES, rows_in};
use super::staging::{STAGED_PREFIX, folder_of};
use crate::input::{MAX_SMALL_BYTES, raw_or_base64};

/// How the names of the command's own files start: its checkpoint, and an unfinished export.
const OWN_PREFIXES: [&str; 2] = [".keyfold-checkpoint", ".keyfold-lines-"];

/// What the paths of a run hold.
#[derive(Default)]
pub struct Survey {
    pub envelopes: Vec<PathBuf>,
    /// Files that hold one ciphertext, as `keyfold encrypt` writes it.
    pub ciphertexts: Vec<PathBuf>,
    pub exports: Vec<Export>,
    /// Files of any other kind, links and devices. These are searched, and never changed.
    pub others: Vec<PathBuf>,
}

/// A file of rows that each have a wrapped key.
pub struct Export {
    pub path: PathBuf,
    pub rows: u64,
    /// Whether it is one JSON array, and not JSON lines.
    pub is_array: bool,
}

enum Kind {
    Envelope,
    Ciphertext,
    Lines,
    Array { rows: u64 },
    Other,
}

/// Finds the files under `paths`. `field` is that of an export's lines. This also removes what an
/// earlier run had staged when it was killed.
pub fn survey(paths: &[PathBuf], field: &str) -> anyhow::Result<Survey> {
    let mut named = BTreeSet::new();
    let mut found = BTreeSet::new();

    for given in paths {
        let unreadable = || format!("cannot read {}", given.display());
        let path = fs::canonicalize(given).with_context(unreadable)?;
        if path.is_dir() {
            walk(&path, &mut found).with_context(unreadable)?;
        } else {
            named.insert(path);
        }
    }

    // The folders of files that were named by themselves may have staged files too.
    let folders: BTreeSet<&Path> = named.iter().map(|path| folder_of(path)).collect();
    for entry in folders.iter().flat_map(fs::read_dir).flatten().flatten() {
        if name_starts_with(&entry.path(), STAGED_PREFIX) {
            fs::remove_file(entry.path())?;
        }
    }

    let mut survey = Survey::default();
    for path in named.union(&found).cloned() {
        // A file that cannot be read fails later, with its cause, and stops no other.
        match kind_of(&path, field).unwrap_or(Kind::Other) {
            Kind::Envelope => survey.envelopes.push(path),
            Kind::Ciphertext => survey.ciphertexts.push(path),
            Kind::Array { rows } => survey.exports.push(Export {
                path,
                rows,
                is_array: true,
            }),
            // A file that was named is taken for an export, so that each bad line is explained.
            Kind::Other if !named.contains(&path) => survey.others.push(path),
            Kind::Lines | Kind::Other => {
                let lines = count_lines(&path)
                    .with_context(|| format!("cannot read {}", path.display()))?;
                survey.exports.push(Export {
                    path,
                    rows: lines,
                    is_array: false,
                });
            }
        }
    }
    Ok(survey)
}

fn walk(folder: &Path, found: &mut BTreeSet<PathBuf>) -> anyhow::Result<()> {
    for entry in WalkDir::new(folder) {
        let entry = entry?;
        let is_own = OWN_PREFIXES
            .iter()
            .any(|prefix| name_starts_with(entry.path(), prefix));

        if name_starts_with(entry.path(), STAGED_PREFIX) {
            fs::remove_file(entry.path())?;
        } else if !entry.file_type().is_dir() && !is_own {
            found.insert(entry.into_path());
        }
    }
    Ok(())
}

fn name_starts_with(path: &Path, prefix: &str) -> bool {
    path.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
}

fn kind_of(path: &Path, field: &str) -> io::Result<Kind> {
    if !fs::symlink_metadata(path)?.is_file() {
        return Ok(Kind::Other);
    }

    let mut start = Vec::new();
    File::open(path)?
        .take(MAX_SMALL_BYTES as u64)
        .read_to_end(&mut start)?;

    let has_wrapped_key = |line: &[u8]| {
        matches!(ExportLine::parse(line, field), Ok(Some(_)))
            || VaultLine::parse(line, field).is_some()
    };
    if start.starts_with(MAGIC) {
        return Ok(Kind::Envelope);
    }
    if is_one_ciphertext(&start) {
        return Ok(Kind::Ciphertext);
    }

    let text = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&start);
    if text.trim_ascii_start().starts_with(b"[") {
        if fs::metadata(path)?.len() > MAX_ARRAY_BYTES {
            return Ok(Kind::Other);
        }
        let text = fs::read(path)?;
        let rows = rows_in(&text).unwrap_or_default();
        let is_export = rows.iter().any(|row| has_wrapped_key(&text[row.clone()]));
        return Ok(if is_export {
            Kind::Array {
                rows: rows.len() as u64,
            }
        } else {
            Kind::Other
        });
    }

    // The first rows may have a null, or a mistake, in place of their wrapped key.
    let is_export = start.split(|&byte| byte == b'\n').any(has_wrapped_key);
    Ok(if is_export { Kind::Lines } else { Kind::Other })
}

fn is_one_ciphertext(bytes: &[u8]) -> bool {
    /// Where `base64` breaks its lines. A whole ciphertext is longer.
    const WRAPPED_LINE: usize = 76;

    let Ok(ciphertext) = Ciphertext::parse(raw_or_base64(bytes)) else {
        return false;
    };
    let is_text = ciphertext.as_bytes() != bytes;
    let first_break = bytes
        .trim_ascii()
        .iter()
        .position(|byte| b"\r\n".contains(byte));
    let has_one_to_a_line = is_text && first_break.is_some_and(|length| length > WRAPPED_LINE);

    // Two bytes mark a ciphertext, and another file may begin with them. A version's id is also a
    // random UUID, which has six fixed bits.
    let version_id = ciphertext.version_id();
    let is_random_uuid = version_id.as_bytes()[6] >> 4 == 4 && version_id.as_bytes()[8] >> 6 == 2;
    is_random_uuid && !has_one_to_a_line
}

fn count_lines(path: &Path) -> io::Result<u64> {
    let mut reader = BufReader::new(File::open(path)?);
    let mut lines = 0;
    while reader.skip_until(b'\n')? > 0 {
        lines += 1;
    }
    Ok(lines)
}
