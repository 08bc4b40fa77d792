//! A database export: JSON lines that each have a wrapped key. Every other byte of a line stays as
//! it is.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use keyfold_core::crypto::primitives::sha256;
use keyfold_core::formats::vault::DERIVATION_CONTEXT;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_proto::export::{ExportLine, VaultLine};
use keyfold_proto::json::to_base64;
use keyfold_proto::{Answer, Operation, v1};
use serde_json::json;

use super::checkpoint::Position;
use super::staging::{Stamp, copy_ownership, folder_of, warn_of_hard_links};
use super::{Job, full_name};

pub const LINES_IN_A_BATCH: usize = 500;
const MAX_LINE_BYTES: usize = 1 << 20;
const BYTES_IN_A_BATCH: usize = 4 << 20;

/// Where a line has its ciphertext, its key id and its version.
type Places = [Option<Range<usize>>; 3];

/// One batch of lines, after its wrapped keys have been moved.
#[derive(Default)]
pub struct Rewritten {
    /// The text of each line.
    pub texts: Vec<Vec<u8>>,
    read_bytes: u64,
    lines: u64,
    pub moved: u64,
    /// Each with its line's number in the batch, from 1.
    pub failures: Vec<(u64, KmsError)>,
}

/// Moves the wrapped keys of one export. The new file grows beside the old one, and the checkpoint
/// says how much of it is on disk.
pub async fn rewrap_export(job: &Job, path: &Path) -> anyhow::Result<()> {
    ensure!(
        !job.options.keep,
        "--keep is for envelopes, and this is not one"
    );

    let mut original = File::open(path)?;
    let metadata = original.metadata()?;
    let staged_path = staged_path_of(path);
    let mut staged = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(&staged_path)?;
    staged
        .try_lock()
        .context("another keyfold rewrap is working on it")?;

    // Resume only if the original is unchanged and the new file has all that the checkpoint claims.
    let stamp = Stamp::of(&metadata);
    let staged_bytes = staged.metadata()?.len();
    let resumed = job
        .checkpoint
        .position(path)
        .filter(|position| position.stamp == stamp && position.written <= staged_bytes);
    let mut position = resumed.unwrap_or_else(|| Position::start_of(path, stamp));
    job.progress.resumed(&position);

    // Whatever was written after the last checkpoint is cut off and done again.
    staged.set_len(position.written)?;
    staged.seek(SeekFrom::End(0))?;
    original.seek(SeekFrom::Start(position.read))?;

    let mut reader = BufReader::new(original);
    let batches = stream::iter(std::iter::from_fn(|| read_batch(&mut reader).transpose()));
    let mut rewritten = batches
        .map(async |lines| rewrite(job, lines?).await)
        .buffered(job.options.jobs.into());

    // The lines reach the disk before the checkpoint that counts them.
    while let Some(batch) = rewritten.try_next().await? {
        let text = batch.texts.concat();
        staged.write_all(&text)?;
        staged.sync_data()?;

        let failed = batch.failures.len() as u64;
        job.progress.moved(batch.moved);
        job.progress.left_alone(batch.lines - batch.moved - failed);
        for (line, error) in batch.failures {
            let place = format!("{}:{}", path.display(), position.lines + line);
            job.progress.failed(place, error.into());
        }

        position.read += batch.read_bytes;
        position.written += text.len() as u64;
        position.lines += batch.lines;
        position.moved += batch.moved;
        position.failed += failed;
        job.checkpoint
            .save(job.progress.percent(), Some(position.clone()))?;
    }

    if position.moved == 0 {
        return Ok(fs::remove_file(staged_path)?);
    }

    copy_ownership(&metadata, &staged)?;
    warn_of_hard_links(path, &metadata);
    staged.sync_all()?;
    stamp.check(path)?;
    fs::rename(staged_path, path)?;
    Ok(File::open(folder_of(path))?.sync_all()?)
}

/// The name follows from the export's, so that a later run finds the same file.
fn staged_path_of(export: &Path) -> PathBuf {
    let name = export.file_name().unwrap_or_default().to_string_lossy();
    let digest = hex::encode(&sha256(name.as_bytes())[..8]);
    folder_of(export).join(format!(".keyfold-lines-{digest}"))
}

/// Reads the next lines with their line endings, or returns `None` at the end of the file.
fn read_batch(reader: &mut impl BufRead) -> anyhow::Result<Option<Vec<Vec<u8>>>> {
    let mut lines = Vec::new();
    let mut bytes = 0;

    while lines.len() < LINES_IN_A_BATCH && bytes < BYTES_IN_A_BATCH {
        let mut line = Vec::new();
        let mut limited = reader.by_ref().take(MAX_LINE_BYTES as u64 + 1);
        let length = limited.read_until(b'\n', &mut line)?;
        if length == 0 {
            break;
        }
        bytes += length;

        ensure!(
            line.len() <= MAX_LINE_BYTES,
            "it is no envelope, and has a line of over {MAX_LINE_BYTES} bytes"
        );
        ensure!(
            !line.contains(&0),
            "it is neither an envelope nor text in UTF-8; if it is UTF-16, convert it"
        );
        lines.push(line);
    }
    Ok((!lines.is_empty()).then_some(lines))
}

/// Moves the wrapped key in each of these JSON objects.
pub async fn rewrite(job: &Job, mut lines: Vec<Vec<u8>>) -> anyhow::Result<Rewritten> {
    let mut batch = Rewritten {
        read_bytes: lines.iter().map(|line| line.len() as u64).sum(),
        lines: lines.len() as u64,
        ..Default::default()
    };

    let mut due = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        if let Some(of_vault) = VaultLine::parse(line, &job.options.field) {
            match of_vault.and_then(|line| from_vault(job, line)) {
                Ok((operation, places)) => due.push((index, operation, places)),
                Err(error) => batch.failures.push((index as u64 + 1, error)),
            }
            continue;
        }

        match ExportLine::parse(line, &job.options.field) {
            Ok(Some(line)) if job.is_due(std::slice::from_ref(&line.ciphertext)).await? => {
                let operation = re_encryption(job, &line);
                due.push((
                    index,
                    operation,
                    [Some(line.ciphertext_at), line.key_id_at, line.version_at],
                ))
            }
            Ok(_) => {}
            Err(error) => batch.failures.push((index as u64 + 1, error)),
        }
    }

    let requests = due.iter().map(|(_, operation, _)| operation.clone());
    let answers = job.send_batch(requests.collect()).await?;

    for ((index, _, places), answer) in due.into_iter().zip(answers) {
        match answer {
            Ok(Answer::Ciphertext(new)) => {
                edit_line(&mut lines[index], places, &new);
                batch.moved += 1;
            }
            Ok(_) => anyhow::bail!("the agent's answer is of another kind"),
            Err(error) => batch.failures.push((index as u64 + 1, error)),
        }
    }

    Ok(Rewritten {
        texts: lines,
        ..batch
    })
}

/// The operation that moves a line's wrapped key. A line's own context takes the place of
/// `--context`.
fn re_encryption(job: &Job, line: &ExportLine) -> Operation {
    let context = match &line.context {
        Some(own) => own.clone().into_pairs(),
        None => job.context.clone(),
    };

    job.re_encryption(&line.ciphertext, context)
}

/// The operation that moves a ciphertext in Vault's format, which does not name its key.
fn from_vault(job: &Job, line: VaultLine) -> Result<(Operation, Places), KmsError> {
    let from = job.from.as_ref().ok_or_else(|| {
        ErrorCode::Validation
            .because("it has a ciphertext in Vault's format; name its key with --from")
    })?;

    let context = if line.context.is_empty() {
        job.context.clone()
    } else {
        line.context
    };

    // As in Vault, a key that is not derived ignores `context`.
    let mut source_context = context.clone();
    if !from.transit.is_some_and(|transit| transit.derived) {
        source_context.remove(DERIVATION_CONTEXT);
    }

    let operation = Operation::ReEncrypt(v1::ReEncryptRequest {
        key: full_name(&job.to),
        source_key: Some(full_name(from)),
        ciphertext: line.ciphertext.into_bytes(),
        source_context,
        context,
        ..Default::default()
    });
    Ok((operation, [Some(line.ciphertext_at), None, None]))
}

/// Puts the new wrapped key into a line's text, with its key id and version if the line has them.
fn edit_line(text: &mut Vec<u8>, places: Places, new: &v1::CiphertextResponse) {
    let values = [
        json!(to_base64(&new.ciphertext)),
        json!(new.key_id),
        json!(new.version),
    ];
    let mut edits: Vec<(Range<usize>, _)> = places
        .into_iter()
        .zip(values)
        .filter_map(|(place, value)| Some((place?, value)))
        .collect();

    // Edit from the end, so that a value of another length does not shift the other places.
    edits.sort_by_key(|(place, _)| Reverse(place.start));
    for (place, value) in edits {
        text.splice(place, value.to_string().into_bytes());
    }
}
