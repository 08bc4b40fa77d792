//! The processes under test: the sidecar's own program and an operator. They are joined by TLS on
//! loopback, and each writes its audit log to a file.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use keyfold_testkit::Connection;
use serde_json::Value;
use tempfile::TempDir;

use crate::operator;
use crate::process::{Server, free_address, in_role};
use crate::protocol::Protocol;

/// A running operator, with the temporary folder that holds its files and its sidecar's.
pub struct Operator {
    pub process: Server,
    pub address: SocketAddr,
    /// Its self-signed certificate, in PEM.
    pub certificate: String,
    folder: TempDir,
}

impl Operator {
    pub fn start(manifests: &str) -> anyhow::Result<Self> {
        Self::start_in(TempDir::new()?, manifests)
    }

    pub fn start_in(folder: TempDir, manifests: &str) -> anyhow::Result<Self> {
        let address = free_address()?;

        let made = rcgen::generate_simple_self_signed([address.ip().to_string()])?;
        for (name, text) in [
            ("manifests.yaml", manifests),
            ("tls.crt", &made.cert.pem()),
            ("tls.key", &made.signing_key.serialize_pem()),
        ] {
            fs::write(folder.path().join(name), text)?;
        }

        Ok(Self {
            process: Self::spawn(folder.path(), address)?,
            address,
            certificate: made.cert.pem(),
            folder,
        })
    }

    /// Kills the operator and starts it again. Returns the seconds until it serves.
    pub fn restart(&mut self) -> anyhow::Result<f64> {
        self.process.stop();

        let started = Instant::now();
        self.process = Self::spawn(self.folder.path(), self.address)?;
        Ok(started.elapsed().as_secs_f64())
    }

    fn spawn(folder: &Path, address: SocketAddr) -> anyhow::Result<Server> {
        let mut process = Server::start(
            in_role(operator::ROLE)?
                .arg(folder)
                .arg(address.to_string())
                .stdout(Stdio::piped()),
        )?;
        process.await_first_line("the operator ended")?;
        Ok(process)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

/// A running agent, which calls as the service account `default:default`.
pub struct Sidecar {
    pub process: Server,
    pub socket: String,
    /// The TCP address of its AWS KMS API.
    pub aws: String,
    pub transit: String,
    pub milliseconds_to_ready: f64,
    audit: PathBuf,
}

impl Sidecar {
    pub fn start(program: &Path, operator: &Operator) -> anyhow::Result<Self> {
        Self::start_with(program, operator, &[])
    }

    pub fn summarizing(program: &Path, operator: &Operator) -> anyhow::Result<Self> {
        Self::start_with(program, operator, &["--audit-summary"])
    }

    fn start_with(program: &Path, operator: &Operator, arguments: &[&str]) -> anyhow::Result<Self> {
        let aws = free_address()?.to_string();
        let socket = operator
            .path(&format!("agent{}.sock", arguments.concat()))
            .display()
            .to_string();
        let transit = free_address()?.to_string();
        let audit = operator.path(&format!("agent{}.log", arguments.concat()));
        fs::write(operator.path("token"), "default:default")?;

        let mut command = Command::new(program);
        command.args([
            "serve",
            "--caller",
            "default:default",
            "--socket",
            &socket,
            "--aws",
            &aws,
            "--vault",
            &transit,
            "--ca",
            &operator.certificate,
        ]);
        command
            .args(arguments)
            .arg(format!("--operator=https://{}", operator.address))
            .arg("--token-file")
            .arg(operator.path("token"));

        let started = Instant::now();
        let process = Server::start(
            command
                .arg("--audit")
                .arg(&audit)
                .env("KEYFOLD_LOG", "error"),
        )?;
        while !Command::new(program)
            .args(["probe", "--socket", &socket])
            .stderr(Stdio::null())
            .status()?
            .success()
        {
            ensure!(
                started.elapsed() < Duration::from_secs(30),
                "the agent is not ready"
            );
        }

        Ok(Self {
            process,
            socket,
            aws,
            transit,
            milliseconds_to_ready: started.elapsed().as_secs_f64() * 1e3,
            audit,
        })
    }

    /// Where it serves a protocol.
    pub fn address(&self, protocol: Protocol) -> &str {
        match protocol {
            Protocol::Http | Protocol::Grpc => &self.socket,
            Protocol::Aws => &self.aws,
            Protocol::Transit => &self.transit,
        }
    }

    pub fn post(&self, path: &str, body: Value) -> Value {
        Connection::open(&self.socket).post(path, body).expect_ok()
    }

    /// Empties the audit log as a log rotation would, so that a long run does not fill the disk.
    pub fn truncate_audit(&self) -> anyhow::Result<()> {
        fs::File::create(&self.audit).context("cannot truncate the audit log")?;
        Ok(())
    }
}
