//! `keyfold dev` with its transit endpoint on.

use std::process::Command;

use serde_json::Value;

use crate::server::free_port;
use crate::{Answer, Dev, python, run};

pub struct Endpoint {
    pub dev: Dev,
    pub url: String,
    program: &'static str,
}

impl Endpoint {
    pub fn start(program: &'static str, manifests: &str) -> Self {
        let dev = Dev::new(program);
        dev.apply(manifests);
        Self::on(program, dev, &[])
    }

    /// Starts `dev`, with these further arguments.
    pub fn on(program: &'static str, mut dev: Dev, arguments: &[&str]) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        dev.start(&[arguments, &["--vault", &address]].concat());

        let url = format!("http://{address}");
        Self { dev, url, program }
    }

    /// Calls a path below the mount `transit`.
    pub fn post(&self, path: &str, body: Value) -> Answer {
        self.post_with(path, body, "X-Vault-Token: none")
    }

    pub fn post_with(&self, path: &str, body: Value, header: &str) -> Answer {
        let mut curl = Command::new("curl");
        curl.args([
            "-sS",
            "--noproxy",
            "*",
            "-w",
            "%{http_code}",
            "--data-binary",
            "@-",
            "-H",
            header,
        ])
        .arg(format!("{}/v1/transit/{path}", self.url));
        run(&mut curl, body.to_string().as_bytes()).into()
    }

    /// A script of cli/tests/python, to run in the folder of `dev`.
    pub fn script(&self, name: &str) -> Command {
        let mut script = python(&format!("cli/tests/python/{name}"));
        script
            .current_dir(self.dev.path(""))
            .env("KEYFOLD", self.program)
            .env("KEYFOLD_SOCKET", self.dev.socket())
            .env("KEYFOLD_ADDR", &self.url);
        script
    }
}
