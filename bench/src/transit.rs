//! The transit endpoint against a real Vault, both with audit on.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::ensure;
use keyfold_testkit::server::installed;
use keyfold_testkit::{eventually, granted_key};
use serde_json::{Value, json};

use crate::calls::{CONNECTIONS, PER_CPU_SECOND, data_keys, decrypts, pairs, rounds};
use crate::load::Target;
use crate::process::{Server, free_address};
use crate::protocol::Protocol;
use crate::report::{Bound, Report};
use crate::rig::{Operator, Sidecar};

const PLAINTEXT: &str = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

/// A Vault on the servers' core, with its storage in memory, the key `orders`, and an audit file.
pub struct Vault {
    pub process: Server,
    address: String,
    audit: PathBuf,
}

impl Vault {
    pub fn start(folder: &Path) -> anyhow::Result<Self> {
        let address = free_address()?.to_string();
        let vault = |arguments: &[&str]| {
            let mut command = Command::new(installed("vault"));
            command
                .args(arguments)
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            command
                .env("HOME", folder)
                .env("VAULT_ADDR", format!("http://{address}"));
            command
                .env("VAULT_TOKEN", "root")
                .env("NO_PROXY", "127.0.0.1");
            command
        };

        let mut server = vault(&[
            "server",
            "-dev",
            "-dev-no-store-token",
            "-dev-root-token-id=root",
        ]);
        let process = Server::start(server.args(["-dev-listen-address", &address]))?;

        let audit = folder.join("vault.log");
        let file = format!("file_path={}", audit.display());
        for step in [
            &["secrets", "enable", "transit"][..],
            &["write", "-f", "transit/keys/orders"],
            &["audit", "enable", "file", &file],
        ] {
            eventually("Vault", || {
                vault(step)
                    .status()
                    .ok()
                    .filter(|status| status.success())
                    .ok_or(step)
            });
        }
        Ok(Self {
            process,
            address,
            audit,
        })
    }

    pub fn target(&self, path: &str, body: Value) -> anyhow::Result<Target> {
        target(&self.address, path, body)
    }

    pub fn has_audited(&self) -> bool {
        self.audit.metadata().is_ok_and(|file| file.len() > 1 << 20)
    }
}

fn target(address: &str, path: &str, body: Value) -> anyhow::Result<Target> {
    Target::new(
        Protocol::Transit,
        address,
        &format!("/v1/transit/{path}/orders"),
        body.to_string(),
    )
}

fn data_in(answer: &[u8]) -> anyhow::Result<Value> {
    Ok(serde_json::from_slice::<Value>(answer)?["data"].take())
}

pub fn run(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(&granted_key("orders", "transit: {}"))?;
    let sidecar = Sidecar::start(program, &operator)?;
    let vault = Vault::start(&operator.path(""))?;

    let request = json!({"plaintext": PLAINTEXT});
    let ours = target(&sidecar.transit, "encrypt", request.clone())?;
    let theirs = vault.target("encrypt", request)?;
    let measured = rounds(
        || ours.measure(&[&sidecar.process, &operator.process], CONNECTIONS),
        || theirs.measure(&[&vault.process], CONNECTIONS),
    )?;
    report.ratio(
        "transit encrypt, against Vault",
        PER_CPU_SECOND,
        pairs(&measured, |sample| sample.per_cpu_second),
        Bound::AtLeast(10.0),
    );

    for (sample, _) in &measured {
        let opened = target(&sidecar.transit, "decrypt", data_in(&sample.last_answer)?)?;
        ensure!(
            data_in(&opened.answer)?["plaintext"] == PLAINTEXT,
            "a ciphertext does not decrypt"
        );
    }

    let data_key = vault.target("datakey/plaintext", json!({}))?;
    let decrypt = vault.target(
        "decrypt",
        json!({"ciphertext": data_in(&data_key.answer)?["ciphertext"]}),
    )?;
    for (name, ours, theirs) in [
        (
            "HTTP, generate-data-key, against Vault",
            data_keys(&sidecar, "orders")?,
            data_key,
        ),
        ("HTTP, decrypt, against Vault", decrypts(&sidecar)?, decrypt),
    ] {
        let measured = rounds(
            || ours.measure(&[&sidecar.process], CONNECTIONS),
            || theirs.measure(&[&vault.process], CONNECTIONS),
        )?;
        report.ratio(
            name,
            PER_CPU_SECOND,
            pairs(&measured, |sample| sample.per_cpu_second),
            Bound::AtLeast(20.0),
        );
    }

    ensure!(vault.has_audited(), "Vault wrote no audit log");
    Ok(())
}
