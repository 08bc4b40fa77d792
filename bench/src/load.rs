//! The load: each kept-alive connection sends its next request as soon as it has an answer. Every
//! answer is checked.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures::future::try_join_all;
use http::Request;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpStream, UnixStream};

use crate::process::{Server, free_address};
use crate::protocol::Protocol;
use crate::rig::Operator;

/// How many times a figure is measured. The report gives the median and the spread.
pub const ROUNDS: usize = 7;
pub const ROUND_TIME: Duration = Duration::from_secs(1);

/// A dummy `Authorization` header, in the shape that an AWS SDK sends.
const SIGNATURE: &str = "AWS4-HMAC-SHA256 Credential=dummy/20270101/local/kms/aws4_request, \
                         SignedHeaders=content-type;host;x-amz-date;x-amz-target, \
                         Signature=0000000000000000000000000000000000000000000000000000000000000000";

/// A call to make again and again, where to send it, and what its answer must be like.
#[derive(Clone)]
pub struct Target {
    pub protocol: Protocol,
    pub address: String,
    /// The paths to call, in turn. For AWS they are the names of operations.
    pub paths: Vec<String>,
    pub body: Bytes,
    /// Every answer must have this one's length, and if `is_exact` its very bytes.
    pub answer: Bytes,
    pub is_exact: bool,
}

/// What one round of load measured.
pub struct Sample {
    pub calls: usize,
    pub per_second: f64,
    /// Calls for each second of the servers' CPU time.
    pub per_cpu_second: f64,
    pub p99_micros: f64,
    pub last_answer: Bytes,
}

enum Sender {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

/// Starts the empty server, whose program is beside the agent's, and returns it with its address.
pub fn start_baseline(
    agent: &Path,
    operator: &Operator,
    kind: &str,
    protocol: Protocol,
    answer: &[u8],
) -> anyhow::Result<(Server, String)> {
    // For a Unix socket, the free port serves only to make up a name.
    let port = free_address()?;
    let address = if matches!(protocol, Protocol::Aws | Protocol::Transit) {
        port.to_string()
    } else {
        let socket = operator.path(&format!("{}.sock", port.port()));
        socket.display().to_string()
    };

    std::fs::write(operator.path("answer"), answer)?;
    let mut server = Server::start(
        Command::new(agent.with_file_name("keyfold-empty-server"))
            .args([kind, &address])
            .arg(operator.path("answer"))
            .stdout(Stdio::piped()),
    )?;
    server.await_first_line("the baseline ended")?;

    Ok((server, address))
}

impl Target {
    /// Describes a call and makes it once. Later answers are checked against that first one.
    #[tokio::main(flavor = "current_thread")]
    pub async fn new(
        protocol: Protocol,
        address: &str,
        path: &str,
        body: impl Into<Bytes>,
    ) -> anyhow::Result<Self> {
        let target = Self {
            protocol,
            address: address.to_owned(),
            paths: vec![path.to_owned()],
            body: body.into(),
            answer: Bytes::new(),
            is_exact: false,
        };

        let answer = target.call(&mut target.connect().await?, path).await?;
        ensure!(!answer.is_empty(), "{path} failed");
        Ok(Self { answer, ..target })
    }

    /// Starts an empty server that gives this call's answer, and returns the same call to it.
    pub fn with_empty_server(
        &self,
        agent: &Path,
        operator: &Operator,
    ) -> anyhow::Result<(Server, Self)> {
        let kind = match self.protocol {
            Protocol::Http => "http",
            Protocol::Grpc => "grpc",
            Protocol::Aws | Protocol::Transit => "aws",
        };
        self.with_baseline(agent, operator, kind)
    }

    /// As [`Self::with_empty_server`], for the server that does one read and one write.
    pub fn with_floor(&self, agent: &Path, operator: &Operator) -> anyhow::Result<(Server, Self)> {
        self.with_baseline(agent, operator, "floor")
    }

    fn with_baseline(
        &self,
        agent: &Path,
        operator: &Operator,
        kind: &str,
    ) -> anyhow::Result<(Server, Self)> {
        let (server, address) = start_baseline(agent, operator, kind, self.protocol, &self.answer)?;

        let baseline = Self {
            address,
            ..self.clone()
        };
        Ok((server, baseline))
    }

    /// Runs the load for one round. The CPU time that counts is that of `servers`.
    #[tokio::main(flavor = "current_thread")]
    pub async fn measure(&self, servers: &[&Server], connections: usize) -> anyhow::Result<Sample> {
        let end = Instant::now() + ROUND_TIME;
        self.measure_while(servers, connections, || Instant::now() < end)
            .await
    }

    /// Runs the load for as long as `goes_on` returns true.
    pub async fn measure_while(
        &self,
        servers: &[&Server],
        connections: usize,
        goes_on: impl Fn() -> bool,
    ) -> anyhow::Result<Sample> {
        let cpu_seconds = || {
            servers
                .iter()
                .map(|server| server.cpu_seconds())
                .sum::<anyhow::Result<f64>>()
        };

        let started = Instant::now();
        let cpu_before = cpu_seconds()?;
        let mut results = try_join_all((0..connections).map(|_| self.call_while(&goes_on))).await?;
        let elapsed = started.elapsed().as_secs_f64();
        let cpu = cpu_seconds()? - cpu_before;

        let mut latencies: Vec<Duration> = results
            .iter_mut()
            .flat_map(|(latencies, _)| latencies.drain(..))
            .collect();
        latencies.sort_unstable();

        let calls = latencies.len();
        Ok(Sample {
            calls,
            per_second: calls as f64 / elapsed,
            per_cpu_second: calls as f64 / cpu,
            p99_micros: latencies[calls * 99 / 100].as_secs_f64() * 1e6,
            last_answer: results.swap_remove(0).1,
        })
    }

    /// How long one call takes to fail, with `cause` in its message.
    #[tokio::main(flavor = "current_thread")]
    pub async fn time_refusal(&self, path: &str, cause: &str) -> anyhow::Result<Duration> {
        let started = Instant::now();
        let error = self
            .call(&mut self.connect().await?, path)
            .await
            .err()
            .context("it was not refused")?;

        ensure!(
            error.to_string().contains(cause),
            "{path:.60} was not refused for {cause}: {error}"
        );
        Ok(started.elapsed())
    }

    /// Calls on one connection, and returns each call's latency and the last answer.
    async fn call_while(
        &self,
        goes_on: impl Fn() -> bool,
    ) -> anyhow::Result<(Vec<Duration>, Bytes)> {
        let mut sender = self.connect().await?;
        let mut latencies = Vec::new();

        loop {
            let started = Instant::now();
            let path = &self.paths[latencies.len() % self.paths.len()];
            let answer = self.call(&mut sender, path).await?;
            latencies.push(started.elapsed());

            ensure!(
                answer.len() == self.answer.len() && (!self.is_exact || answer == self.answer),
                "a wrong answer: {answer:?}"
            );
            if !goes_on() {
                return Ok((latencies, answer));
            }
        }
    }

    async fn connect(&self) -> anyhow::Result<Sender> {
        /// Runs a new connection in the background, and returns its sending half.
        fn drive<S>((sender, connection): (S, impl Future<Output: Send> + Send + 'static)) -> S {
            tokio::spawn(connection);
            sender
        }

        let socket = async || UnixStream::connect(&self.address).await.map(TokioIo::new);
        Ok(match self.protocol {
            Protocol::Http => Sender::Http1(drive(http1::handshake(socket().await?).await?)),
            Protocol::Grpc => Sender::Http2(drive(
                http2::handshake(TokioExecutor::new(), socket().await?).await?,
            )),
            Protocol::Aws | Protocol::Transit => {
                let connection = TcpStream::connect(&self.address).await?;
                connection.set_nodelay(true)?;
                Sender::Http1(drive(http1::handshake(TokioIo::new(connection)).await?))
            }
        })
    }

    async fn call(&self, sender: &mut Sender, path: &str) -> anyhow::Result<Bytes> {
        let request = match self.protocol {
            Protocol::Http => Request::post(path).header("host", "localhost"),
            Protocol::Grpc => Request::post(path)
                .header("content-type", "application/grpc")
                .header("te", "trailers"),
            Protocol::Transit => Request::post(path)
                .header("host", "127.0.0.1")
                .header("x-vault-token", "root"),
            Protocol::Aws => Request::post("/")
                .header("host", "127.0.0.1")
                .header("content-type", "application/x-amz-json-1.1")
                .header("x-amz-target", path)
                .header("x-amz-date", "20270101T000000Z")
                .header("authorization", SIGNATURE),
        };
        let request = request.body(Full::new(self.body.clone()))?;

        let response = match sender {
            Sender::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request).await?
            }
            Sender::Http2(sender) => sender.send_request(request).await?,
        };

        // A gRPC call that fails at once has its status in the headers, and not in the trailers.
        let (head, body) = response.into_parts();
        ensure!(
            !head.headers.contains_key("grpc-status"),
            "{:?}",
            head.headers.get("grpc-message")
        );

        let answer = body.collect().await?.to_bytes();
        ensure!(head.status == 200, "{}: {answer:?}", head.status);
        Ok(answer)
    }
}
