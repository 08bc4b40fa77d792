//! A real Vault, with a transit key and the least policy that a protector needs.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::server::{Server, free_port, installed};
use crate::{eventually, run};

const ROOT_TOKEN: &str = "root";

/// The policy `keyfold`, which the manual gives.
pub const POLICY: &str = r#"
    path "transit/encrypt/keyfold" { capabilities = ["update"] }
    path "transit/decrypt/keyfold" { capabilities = ["update"] }
"#;

/// `vault server -dev`, which keeps everything in memory.
pub struct Vault {
    pub port: u16,
    pub address: String,
    folder: TempDir,
    _server: Server,
}

impl Vault {
    pub fn start() -> Self {
        Self::start_at("http", "127.0.0.1")
    }

    /// Starts one with a certificate for this address of the test's own network.
    pub fn start_with_tls(host: &str) -> Self {
        Self::start_at("https", host)
    }

    fn start_at(scheme: &str, host: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let port = free_port();

        let mut command = Command::new(installed("vault"));
        command
            .args([
                "server",
                "-dev",
                "-dev-no-store-token",
                "-dev-root-token-id",
                ROOT_TOKEN,
            ])
            .args(["-dev-listen-address", &format!("{host}:{port}")])
            .env("HOME", folder.path());
        if scheme == "https" {
            command
                .args(["-dev-tls", "-dev-tls-san", host, "-dev-tls-cert-dir"])
                .arg(folder.path());
        }

        let vault = Self {
            port,
            address: format!("{scheme}://{host}:{port}"),
            _server: Server::start(&mut command),
            folder,
        };
        eventually("Vault", || {
            vault.try_call("POST", "sys/mounts/transit", &json!({"type": "transit"}))
        });
        vault.post("transit/keys/keyfold", json!({}));
        vault.set_policy(POLICY);
        vault
    }

    pub fn ca_file(&self) -> std::path::PathBuf {
        self.folder.path().join("vault-ca.pem")
    }

    pub fn set_policy(&self, policy: &str) {
        self.post("sys/policies/acl/keyfold", json!({"policy": policy}));
    }

    /// A token with the policy `keyfold`.
    pub fn new_token(&self, lifetime: &str) -> String {
        let created = self.post(
            "auth/token/create",
            json!({"policies": ["keyfold"], "ttl": lifetime}),
        );
        created["auth"]["client_token"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Value {
        self.try_call("POST", path, &body).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.try_call("GET", path, &json!({})).unwrap()
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.try_call("DELETE", path, &json!({})).unwrap();
    }

    fn try_call(&self, method: &str, path: &str, body: &Value) -> Result<Value, String> {
        let mut curl = Command::new("curl");
        curl.args([
            "-sS",
            "--fail-with-body",
            "--noproxy",
            "*",
            "-X",
            method,
            "-d",
            "@-",
        ])
        .args(["-H", &format!("X-Vault-Token: {ROOT_TOKEN}")])
        .arg(format!("{}/v1/{path}", self.address));
        if self.address.starts_with("https") {
            curl.arg("--cacert").arg(self.ca_file());
        }

        let answer = run(&mut curl, body.to_string().as_bytes()).result()?;
        Ok(serde_json::from_str(&answer).unwrap_or_default())
    }
}
