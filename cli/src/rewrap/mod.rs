//! `keyfold rewrap`: moves envelopes and wrapped data keys to a key's current version. No data key
//! reaches this process, and a file is replaced whole or not at all.

mod arrays;
mod checkpoint;
mod ciphertexts;
mod envelopes;
mod leftovers;
mod lines;
mod progress;
mod staging;
mod survey;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::Args;
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::model::metadata::KeyMetadata;
use keyfold_core::{ErrorCode, KeyId, KeyRef, KmsError};
use keyfold_proto::{Answer, Operation, v1};

use self::checkpoint::Checkpoint;
use self::leftovers::Search;
use self::progress::Progress;
use self::survey::{Export, Survey};
use crate::client::{Client, Connection, ContextOption, describe, run_batch};
use crate::management::list_from_agent;
use crate::report::Format;
use crate::report::warn;
use keyfold_core::error::quoted;
use std::sync::Arc;
use tokio::task::spawn_blocking;

/// How often the operations that were asked to wait are sent again.
const THROTTLED_ROUNDS: usize = 600;
const SHORTEST_WAIT: Duration = Duration::from_millis(250);

// The arguments of `keyfold rewrap`.
#[derive(Args)]
pub struct Options {
    /// Envelopes, ciphertexts, files of JSON lines that each have a wrapped key, or folders of these
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// The key to move to, at its current version
    #[arg(long, value_name = "KEY")]
    to: KeyRef,
    /// Move only what is under this key; an envelope's other keys stay
    #[arg(long, value_name = "KEY")]
    from: Option<KeyRef>,
    /// Add the key to each envelope, and replace none
    #[arg(long, conflicts_with = "from")]
    keep: bool,
    #[command(flatten)]
    context: ContextOption,
    /// The field of a JSON line that has the wrapped key, in base64
    #[arg(long, value_name = "NAME", default_value = "ciphertext")]
    field: String,
    /// How many batches are worked on at once
    #[arg(short, long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=64))]
    jobs: u8,
    /// Where to note how far it got [default: .keyfold-checkpoint, in or beside the first path]
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    /// Serve dek_rotation_progress_pct on this address
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
    /// The label `service` of that metric
    #[arg(long, value_name = "NAME", default_value = "keyfold-rewrap")]
    service: String,
    #[command(flatten)]
    connection: Connection,
}

/// What the batches of one run share.
struct Job {
    client: Client,
    to: KeyMetadata,
    from: Option<KeyMetadata>,
    /// For each key id that has been looked up, whether it belongs to the key `from`.
    ids_of_source: RefCell<HashMap<KeyId, bool>>,
    context: BTreeMap<String, String>,
    progress: Progress,
    checkpoint: Checkpoint,
    options: Options,
}

fn full_name(key: &KeyMetadata) -> String {
    format!("{}:{}", key.namespace, key.name)
}

pub async fn run(options: Options, format: Format) -> anyhow::Result<()> {
    let mut client = options.connection.connect().await?;
    let to = describe(&mut client, &options.to).await?;
    if !to.key_spec.is_aes() {
        return Err(ErrorCode::InvalidKeyUsage
            .because(format!(
                "key {} is {}, and wraps no data keys",
                options.to, to.key_spec
            ))
            .into());
    }
    let from = match &options.from {
        Some(key) => Some(describe(&mut client, key).await?),
        None => None,
    };
    if let Some(from) = from
        .as_ref()
        .filter(|from| !from.key_spec.is_aes() && from.transit.is_none())
    {
        let problem = format!(
            "key {} is {}, and its results do not name their key, so rewrap \
                 cannot find them; move each ciphertext with `keyfold re-encrypt \
                 --source-key`",
            from.name, from.key_spec
        );
        return Err(ErrorCode::InvalidKeyUsage.because(problem).into());
    }

    let progress = Progress::start(&options, from.as_ref().map(full_name), full_name(&to)).await?;
    let paths = options.paths.clone();
    let field = options.field.clone();
    let found = spawn_blocking(move || survey::survey(&paths, &field)).await??;
    let lines: u64 = found.exports.iter().map(|export| export.rows).sum();
    let files = found.envelopes.len() + found.ciphertexts.len() + found.others.len();
    progress.expect(files as u64 + lines);

    // Only a run with the same purpose resumes from the checkpoint.
    let purpose = format!(
        "{:?} {:?} {} {:?}",
        to.current_version_id,
        options.from,
        options.field,
        options.context.pairs()?
    );
    let checkpoint = Checkpoint::open(&options, purpose)?;
    let job = Job {
        client,
        to,
        from,
        ids_of_source: RefCell::default(),
        context: options.context.pairs()?,
        progress,
        checkpoint,
        options,
    };

    if let Err(error) = job.move_all(found).await {
        job.progress.stopped();
        return Err(error);
    }
    job.checkpoint.remove()?;
    job.progress.finish(format)
}

impl Job {
    async fn move_all(&self, found: Survey) -> anyhow::Result<()> {
        envelopes::rewrap_all(self, &found.envelopes).await?;
        ciphertexts::rewrap_all(self, &found.ciphertexts).await?;

        let mut whole_exports = Vec::new();
        for Export { path, is_array, .. } in found.exports {
            let failed_before = self.progress.failures();
            let rewrapped = if is_array {
                arrays::rewrap_array(self, &path).await
            } else {
                lines::rewrap_export(self, &path).await
            };
            rewrapped.with_context(|| format!("cannot re-wrap {}", path.display()))?;

            if self.progress.failures() == failed_before {
                whole_exports.push(path);
            }
        }

        // The search comes last, since a link may lead to a file that has just been moved.
        self.search_the_rest(found.others, whole_exports).await
    }

    /// Fails each file that still has data under the old key, though nothing in it failed to move.
    async fn search_the_rest(
        &self,
        others: Vec<PathBuf>,
        exports: Vec<PathBuf>,
    ) -> anyhow::Result<()> {
        if others.is_empty() && exports.is_empty() {
            return Ok(());
        }
        let of_vault = self.from.as_ref().is_none_or(|from| from.transit.is_some());
        let search = Arc::new(Search::new(&self.old_key_ids().await?, of_vault, &self.to)?);
        let finds_in = async |path: &PathBuf| {
            let search = search.clone();
            let path = path.clone();
            spawn_blocking(move || search.finds_in(&path)).await?
        };

        for path in &others {
            match finds_in(path).await {
                Ok(false) if path.is_dir() => self
                    .progress
                    .skipped(path, "it is a link to a folder, which is not followed"),
                Ok(false) => self
                    .progress
                    .skipped(path, "nothing in it is seen to need the old key"),
                Ok(true) if path.is_symlink() => self.progress.failed(
                    path.display(),
                    anyhow!(
                        "it is a link to a file that still needs the old key; name that \
                     file too"
                    ),
                ),
                Ok(true) => self.progress.failed(
                    path.display(),
                    anyhow!(
                        "it has data that still needs the old key, in a form that rewrap \
                     cannot edit; unpack it, or export it as JSON lines and name the \
                     field with --field"
                    ),
                ),
                Err(error) => self.progress.failed(path.display(), error.into()),
            }
        }

        for path in &exports {
            if !finds_in(path).await? {
                continue;
            }

            // Whoever names a file and a field may move its other fields in another run.
            let problem = format!(
                "a field other than {} still needs the old key; run this again with --field",
                quoted(&self.options.field)
            );
            let is_named = |given: &PathBuf| given.canonicalize().is_ok_and(|given| given == *path);
            if self.options.paths.iter().any(is_named) {
                warn(format_args!("{}: {problem}", path.display()));
            } else {
                self.progress
                    .failed_after_all(path.display(), anyhow!(problem));
            }
        }
        Ok(())
    }

    /// The ids of `--from`, or without it of every key that the caller can list.
    async fn old_key_ids(&self) -> anyhow::Result<Vec<KeyId>> {
        let Some(from) = &self.from else {
            let keys = list_from_agent(&mut self.client.clone()).await?;
            return Ok(keys
                .iter()
                .chain([&self.to])
                .map(|key| key.key_id)
                .collect());
        };

        let known = self.ids_of_source.borrow();
        let other_ids = known
            .iter()
            .filter(|(_, is_source)| **is_source)
            .map(|(id, _)| *id);
        Ok(other_ids.chain([from.key_id]).collect())
    }

    /// The operation that moves a ciphertext to the key `to`, and keeps its context.
    fn re_encryption(
        &self,
        ciphertext: &Ciphertext,
        context: BTreeMap<String, String>,
    ) -> Operation {
        Operation::ReEncrypt(v1::ReEncryptRequest {
            key: full_name(&self.to),
            ciphertext: ciphertext.as_bytes().to_vec(),
            source_context: context.clone(),
            context,
            ..Default::default()
        })
    }

    /// Whether these wrapped keys, of one envelope or line, are to be moved.
    async fn is_due(&self, wrapped: &[Ciphertext]) -> Result<bool, KmsError> {
        let is_current =
            |wrapped: &Ciphertext| Some(wrapped.version_id()) == self.to.current_version_id;
        let Some(from) = &self.from else {
            return Ok(!wrapped.iter().any(is_current));
        };

        for old in wrapped.iter().filter(|wrapped| !is_current(wrapped)) {
            if self.is_id_of(from, old.key_id()).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether `id` belongs to the key `from`. A restore can leave a key with several ids, so each
    /// unfamiliar id is looked up, once.
    async fn is_id_of(&self, from: &KeyMetadata, id: KeyId) -> Result<bool, KmsError> {
        if id == from.key_id {
            return Ok(true);
        }
        if let Some(&known) = self.ids_of_source.borrow().get(&id) {
            return Ok(known);
        }

        let is_source = match describe(&mut self.client.clone(), &KeyRef::Id(id)).await {
            Ok(key) => full_name(&key) == full_name(from),
            // The caller may describe the source, so a key that it may not describe is another.
            Err(error) if matches!(error.code, ErrorCode::AccessDenied | ErrorCode::NotFound) => {
                false
            }
            Err(error) => return Err(error),
        };
        self.ids_of_source.borrow_mut().insert(id, is_source);
        Ok(is_source)
    }

    /// Sends a batch, and waits out a rate limit. An outage ends the run, which can then be
    /// resumed.
    async fn send_batch(
        &self,
        operations: Vec<Operation>,
    ) -> Result<Vec<Result<Answer, KmsError>>, KmsError> {
        let mut client = self.client.clone();
        let mut results = run_batch(&mut client, operations.clone()).await?;

        for _ in 0..THROTTLED_ROUNDS {
            let waits = results
                .iter()
                .enumerate()
                .filter_map(|(index, result)| Some((index, result.as_ref().err()?.retry_after?)));
            let (throttled, waits): (Vec<usize>, Vec<_>) = waits.unzip();
            let Some(wait) = waits.into_iter().max() else {
                break;
            };
            tokio::time::sleep(wait.max(SHORTEST_WAIT)).await;

            let again = throttled.iter().map(|&index| operations[index].clone());
            let retried = run_batch(&mut client, again.collect()).await?;
            for (index, result) in throttled.into_iter().zip(retried) {
                results[index] = result;
            }
        }

        for result in &results {
            if let Err(error) = result
                && error.code.is_transient()
            {
                return Err(error.clone());
            }
        }
        Ok(results)
    }
}
