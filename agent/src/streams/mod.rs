//! `seal` and `open`: streams of any size in constant memory.
//!
//! A client may send its whole body before it reads. What then has to wait is always the ciphertext side: the
//! output of `seal`, the input of `open`.

mod input;
mod relay;
mod spool;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use keyfold_core::envelope::{CHUNK_BYTES, ChunkCipher, Opener, Preamble, Sealer};
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError, Outcome, Request, SecretKey};
use keyfold_runtime::audit::Entry;
use prometheus::IntGauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub use self::input::drained_on_drop;
use self::relay::relay;
use self::spool::Disk;
pub use self::spool::SpoolOptions;
use crate::agent::{Agent, Call};

const MAX_STREAMS: usize = 32;
/// The answer's status waits for this much output, so that a small envelope that is damaged gets a plain error.
const HELD_BACK_BYTES: usize = 4 * CHUNK_BYTES;

pub type ByteStream = BoxStream<'static, Result<Bytes, KmsError>>;

pub enum StreamJob {
    Seal { key: KeyRef, context: Context },
    Open { key: Option<KeyRef>, context: Context },
}

pub struct Streams {
    disk: Arc<Disk>,
    places: Arc<Semaphore>,
}

impl Streams {
    pub fn new(options: SpoolOptions, spooled_bytes: IntGauge) -> Self {
        Self { disk: Arc::new(Disk::new(options, spooled_bytes)), places: Arc::new(Semaphore::new(MAX_STREAMS)) }
    }
}

impl Agent {
    /// The output is whole only if it ends without an error.
    pub(crate) async fn stream(
        self: &Arc<Self>,
        call: Call,
        job: Result<StreamJob, KmsError>,
        input: ByteStream,
    ) -> Result<ByteStream, KmsError> {
        let admitted = job.and_then(|job| {
            self.audit.check_room()?;
            let busy = |_| {
                ErrorCode::Throttling
                    .because(format!("{MAX_STREAMS} streams are open, which is the limit"))
                    .retry_after(Duration::from_secs(1))
            };
            Ok((job, self.streams.places.clone().try_acquire_owned().map_err(busy)?))
        });
        let (job, _place) = admitted.or_else(|error| self.refuse(call, error))?;
        let (StreamJob::Seal { context, .. } | StreamJob::Open { context, .. }) = &job;
        let context = context.clone();
        let mut open = OpenStream {
            agent: self.clone(),
            call: Some(call),
            context,
            key: None,
            environment: None,
            version: None,
            _place,
        };
        let started = match job {
            StreamJob::Seal { key, context } => open.seal(call, key, context, input).await,
            StreamJob::Open { key, context } => open.open(call, key, context, input).await,
        };
        let output = started.unwrap_or_else(|error| stream::iter([Err(error)]).boxed());
        hold_back(open.audit_at_end(output)).await
    }
}

/// A stream that has yet to be audited. However it ends, it leaves one line.
struct OpenStream {
    agent: Arc<Agent>,
    call: Option<Call>,
    context: Context,
    key: Option<String>,
    environment: Option<String>,
    version: Option<u32>,
    _place: OwnedSemaphorePermit,
}

impl OpenStream {
    async fn seal(
        &mut self,
        call: Call,
        key: KeyRef,
        context: Context,
        input: ByteStream,
    ) -> Result<ByteStream, KmsError> {
        let outcome = self.perform(call, &Request::generate_data_key(key, None, true, context)?).await?;
        let data_key = data_key(&outcome)?;
        let wrapped = outcome.ciphertext.ok_or_else(|| ErrorCode::Internal.because("the data key came unwrapped"))?;
        let preamble = Preamble::new(&data_key, vec![wrapped]).to_bytes();
        let envelope = stream::iter([Ok(preamble.into())]).chain(transform(Sealer::new(data_key), input));
        Ok(relay(envelope.boxed(), self.agent.streams.disk.clone()))
    }

    async fn open(
        &mut self,
        call: Call,
        key: Option<KeyRef>,
        context: Context,
        input: ByteStream,
    ) -> Result<ByteStream, KmsError> {
        let (preamble, body) = read_preamble(input).await?;
        let mut outcome = Err(KmsError::not_authentic());
        for wrapped in preamble.wrapped_keys() {
            let request = Request::Decrypt { key: key.clone(), ciphertext: wrapped.clone(), context: context.clone() };
            outcome = self.perform(call, &request).await;
            if outcome.is_ok() {
                break;
            }
        }
        let opener = Opener::new(data_key(&outcome?)?, &preamble)?;
        Ok(transform(opener, relay(body, self.agent.streams.disk.clone())))
    }

    async fn perform(&mut self, call: Call, request: &Request) -> Result<Outcome, KmsError> {
        let mut entry = self.agent.entry(call);
        let outcome = self.agent.perform(request, &mut entry).await;
        (self.key, self.environment, self.version) = (entry.key, entry.environment, entry.version);
        outcome
    }

    fn audit_at_end(self, output: ByteStream) -> ByteStream {
        stream::try_unfold((self, output), |(mut open, mut output)| async move {
            match output.try_next().await {
                Ok(Some(piece)) => Ok(Some((piece, (open, output)))),
                end => open.finish(end.map(drop)).map(|()| None),
            }
        })
        .boxed()
    }

    fn finish(&mut self, result: Result<(), KmsError>) -> Result<(), KmsError> {
        let Some(call) = self.call.take() else { return result };
        let entry = Entry {
            key: self.key.take(),
            environment: self.environment.take(),
            version: self.version,
            context: Some(&self.context),
            ..self.agent.entry(call)
        };
        self.agent.finish(call, &entry, result)
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        let _ = self.finish(Err(input::interrupted("the client went away")));
    }
}

fn data_key(outcome: &Outcome) -> Result<SecretKey, KmsError> {
    let plaintext = outcome.plaintext.as_ref();
    plaintext.and_then(|bytes| SecretKey::from_slice(bytes.expose())).ok_or_else(KmsError::not_authentic)
}

async fn read_preamble(mut input: ByteStream) -> Result<(Preamble, ByteStream), KmsError> {
    let mut start = Vec::new();
    while let Some(piece) = input.try_next().await? {
        start.extend_from_slice(&piece);
        if let Some((preamble, length)) = Preamble::parse(&start)? {
            return Ok((preamble, stream::iter([Ok(Bytes::from(start).slice(length..))]).chain(input).boxed()));
        }
    }
    Err(if start.is_empty() {
        ErrorCode::InvalidCiphertext.because("the envelope is empty")
    } else {
        KmsError::not_authentic()
    })
}

fn transform(cipher: impl ChunkCipher, input: ByteStream) -> ByteStream {
    stream::try_unfold(Some((cipher, input, Bytes::new())), |state| async move {
        let Some((mut cipher, mut input, mut piece)) = state else { return Ok(None) };
        loop {
            let mut rest = &piece[..];
            if let Some(chunk) = cipher.feed(&mut rest)? {
                let rest = piece.slice_ref(rest);
                return Ok(Some((chunk.into(), Some((cipher, input, rest)))));
            }
            match input.try_next().await? {
                Some(next) => piece = next,
                None => return Ok(Some((cipher.finish()?.into(), None))),
            }
        }
    })
    .boxed()
}

async fn hold_back(mut output: ByteStream) -> Result<ByteStream, KmsError> {
    let (mut held, mut bytes) = (Vec::new(), 0);
    while bytes < HELD_BACK_BYTES {
        let Some(piece) = output.try_next().await? else { return Ok(stream::iter(held).boxed()) };
        bytes += piece.len();
        held.push(Ok(piece));
    }
    Ok(stream::iter(held).chain(output).boxed())
}
