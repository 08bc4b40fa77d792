//! A closed loop of requests on kept-alive connections. Every answer's status and length are checked.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::ensure;
use bytes::Bytes;
use futures::future::try_join_all;
use http::Request;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;

use crate::process::cpu_seconds;

const ROUND_TIME: Duration = Duration::from_secs(1);

pub struct Target {
    pub socket: PathBuf,
    pub pid: u32,
    pub path: &'static str,
    pub body: &'static str,
    pub answer_bytes: usize,
}

pub struct Sample {
    pub per_second: f64,
    pub per_cpu_second: f64,
    pub p50_micros: f64,
    pub p99_micros: f64,
    pub last_answer: Bytes,
}

impl Target {
    #[tokio::main(flavor = "current_thread")]
    pub async fn measure(&self, connections: usize) -> anyhow::Result<Sample> {
        let (started, cpu_before) = (Instant::now(), cpu_seconds(self.pid)?);
        let mut results = try_join_all((0..connections).map(|_| self.call_until(started + ROUND_TIME))).await?;
        let (elapsed, cpu) = (started.elapsed().as_secs_f64(), cpu_seconds(self.pid)? - cpu_before);
        let mut latencies: Vec<Duration> = results.iter_mut().flat_map(|(latencies, _)| latencies.drain(..)).collect();
        latencies.sort_unstable();
        let percentile = |percent: usize| latencies[latencies.len() * percent / 100].as_secs_f64() * 1e6;
        Ok(Sample {
            per_second: latencies.len() as f64 / elapsed,
            per_cpu_second: latencies.len() as f64 / cpu,
            p50_micros: percentile(50),
            p99_micros: percentile(99),
            last_answer: results.swap_remove(0).1,
        })
    }

    async fn call_until(&self, end: Instant) -> anyhow::Result<(Vec<Duration>, Bytes)> {
        let stream = TokioIo::new(UnixStream::connect(&self.socket).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let mut latencies = Vec::new();
        loop {
            let started = Instant::now();
            let request = Request::post(self.path).header("host", "localhost").body(Full::<Bytes>::from(self.body))?;
            sender.ready().await?;
            let (head, body) = sender.send_request(request).await?.into_parts();
            let answer = body.collect().await?.to_bytes();
            latencies.push(started.elapsed());
            ensure!(head.status == 200 && answer.len() == self.answer_bytes, "a wrong answer: {}", head.status);
            if started >= end {
                return Ok((latencies, answer));
            }
        }
    }
}
