//! `seal` and `open` of 1 GiB beside an echo server, and small calls meanwhile.

use std::cell::Cell;
use std::convert::Infallible;
use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper_util::rt::TokioIo;
use keyfold_testkit::granted_key;
use tokio::net::UnixStream;

use crate::calls::data_keys;
use crate::load::{Target, start_baseline};
use crate::protocol::Protocol;
use crate::report::{Bound, Report};
use crate::rig::{Operator, Sidecar};

const BYTES: usize = 1 << 30;
const PIECE_BYTES: usize = 1 << 20;
const ROUNDS: usize = 5;

/// Posts `input` while it reads the answer, and returns the speed in MiB a second.
///
/// `take` gets each piece of the answer with its offset, and says whether the piece is right. The
/// answer must have at least `length` bytes.
async fn transfer(
    socket: &str,
    path: &str,
    input: &Bytes,
    mut take: impl FnMut(usize, &[u8]) -> bool,
    length: usize,
) -> anyhow::Result<f64> {
    let stream = TokioIo::new(UnixStream::connect(socket).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);

    let pieces = Vec::from_iter(
        input
            .chunks(PIECE_BYTES)
            .map(|piece| Ok::<_, Infallible>(Frame::data(input.slice_ref(piece)))),
    );
    let request = Request::post(path)
        .header("host", "localhost")
        .header("content-length", input.len());

    let started = Instant::now();
    let mut received = 0;
    let mut answer = sender
        .send_request(request.body(StreamBody::new(futures::stream::iter(pieces)))?)
        .await?
        .into_body();
    while let Some(frame) = answer.frame().await {
        let piece = frame?.into_data().unwrap_or_default();
        ensure!(take(received, &piece), "{path} gave wrong bytes");
        received += piece.len();
    }

    ensure!(received >= length, "{path} gave {received} bytes");
    Ok((BYTES >> 20) as f64 / started.elapsed().as_secs_f64())
}

pub fn run(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(&granted_key("orders", ""))?;
    let sidecar = Sidecar::start(program, &operator)?;
    let (_echo_server, echo) = start_baseline(program, &operator, "echo", Protocol::Http, b"")?;
    let small_calls = data_keys(&sidecar, "orders")?;

    let file = Bytes::from(Vec::from_iter(0..=250_u8).repeat(BYTES / 251 + 1)).slice(..BYTES);
    let is_the_file =
        |offset: usize, piece: &[u8]| file.get(offset..offset + piece.len()) == Some(piece);

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let mut sealing = Vec::new();
        let mut opening = Vec::new();
        let mut latencies = Vec::new();

        // Ones make the kernel map every page beforehand. Filling the buffer then costs about as
        // much as the comparing that the other transfers do.
        let mut buffer = vec![1; BYTES + BYTES / 1000];

        for _ in 0..ROUNDS {
            buffer.clear();
            let keep = |_, piece: &[u8]| {
                buffer.extend_from_slice(piece);
                true
            };
            let seal_speed =
                transfer(&sidecar.socket, "/keys/orders/seal", &file, keep, BYTES).await?;
            let envelope = Bytes::from(buffer);
            let echo_speed = transfer(&echo, "/", &file, is_the_file, BYTES).await?;
            sealing.push((seal_speed, echo_speed));

            let open_speed =
                transfer(&sidecar.socket, "/open", &envelope, is_the_file, BYTES).await?;
            let echo_speed = transfer(&echo, "/", &file, is_the_file, BYTES).await?;
            opening.push((open_speed, echo_speed));
            buffer = envelope.into();

            latencies.push(p99_millis_during_seal(&sidecar, &file, &small_calls).await?);
        }

        report.ratio("seal", "MiB a second", sealing, Bound::AtLeast(0.4));
        report.ratio("open", "MiB a second", opening, Bound::AtLeast(0.4));
        report.figure(
            "small calls during a seal, p99 in ms",
            latencies,
            Bound::AtMost(5.0),
        );
        report.figure(
            "the agent's peak, MiB",
            [sidecar.process.peak_mebibytes()?],
            Bound::AtMost(24.0),
        );

        Ok(())
    })
}

/// The latency of one caller's small calls while the sidecar seals `file`.
async fn p99_millis_during_seal(
    sidecar: &Sidecar,
    file: &Bytes,
    small_calls: &Target,
) -> anyhow::Result<f64> {
    let is_sealing = Cell::new(true);
    let seal = async {
        let speed = transfer(
            &sidecar.socket,
            "/keys/orders/seal",
            file,
            |_, _| true,
            BYTES,
        )
        .await;
        is_sealing.set(false);
        speed
    };
    let calls = small_calls.measure_while(&[], 1, || is_sealing.get());

    let (_, sample) = tokio::try_join!(seal, calls)?;
    Ok(sample.p99_micros / 1e3)
}
