//! Helpers for Keyfold's tests and benchmarks. They panic on failure, as tests do.
//!
//! Start with [`Dev`], which runs `keyfold dev` and calls it. [`granted_key`] and [`manifest`]
//! write its manifests, [`run`] runs any other command, and [`eventually`] and [`becomes`] wait
//! for an effect.

pub mod conformance;
mod connection;
mod deprecated;
mod dev;
pub mod devices;
#[cfg(target_os = "linux")]
pub mod faults;
pub mod in_memory;
pub mod leaks;
pub mod manual;
pub mod mirror;
pub mod prometheus;
pub mod proxy;
pub mod seaweed;
pub mod server;
mod socket;
pub mod tenant;
pub mod tokens;
pub mod transit;
pub mod vault;
pub mod wrapped;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub use self::connection::Connection;
pub use self::dev::{Dev, shell};
pub use self::socket::{Answer, base64, curl_arguments, from_base64};

/// Generous, because it bounds a wait for something that must happen and measures nothing.
const PATIENCE: Duration = Duration::from_secs(150);

const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Resolves a path that is relative to the root of the repository.
pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Polls until `attempt` succeeds. On giving up, it shows the last failure.
#[track_caller]
pub fn eventually<T, E: std::fmt::Debug>(what: &str, attempt: impl FnMut() -> Result<T, E>) -> T {
    eventually_within(PATIENCE, what, attempt)
}

/// As [`eventually`], for something that is meant to take minutes.
#[track_caller]
pub fn eventually_within<T, E: std::fmt::Debug>(
    patience: Duration,
    what: &str,
    mut attempt: impl FnMut() -> Result<T, E>,
) -> T {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) if started.elapsed() > patience => {
                panic!("gave up waiting for {what}: {last:?}")
            }
            Err(_) => {
                let pause = (started.elapsed() / 10).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                std::thread::sleep(pause);
            }
        }
    }
}

/// Polls until `observe` gives `expected`.
#[track_caller]
pub fn becomes<T: PartialEq<U> + std::fmt::Debug, U: std::fmt::Debug>(
    expected: U,
    mut observe: impl FnMut() -> T,
) {
    eventually(&format!("{expected:?}"), || {
        let seen = observe();
        if seen == expected { Ok(()) } else { Err(seen) }
    });
}

/// Runs `work`, while each of `loads` is called over and over on a thread of its own.
pub fn under_load<T>(loads: &[&(dyn Fn() + Sync)], work: impl FnOnce() -> T) -> T {
    /// Ends the loads even if `work` panics, or the test would hang instead of failing.
    struct Finish<'a>(&'a AtomicBool);

    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::SeqCst);
        }
    }

    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for load in loads {
            scope.spawn(|| {
                while !is_done.load(Ordering::SeqCst) {
                    load();
                }
            });
        }

        let _finish = Finish(&is_done);
        work()
    })
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// A finished command.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    /// The output if the command succeeded, or else its exit code and all that it printed.
    pub fn result(self) -> Result<String, String> {
        let text = String::from_utf8_lossy(&self.stdout).into_owned();
        if self.code == Some(0) {
            Ok(text)
        } else {
            Err(format!("exit {:?}: {}{text}", self.code, self.stderr))
        }
    }

    #[track_caller]
    pub fn expect_bytes(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn expect_success(self) -> String {
        match self.result() {
            Ok(text) => text,
            Err(failure) => panic!("{failure}"),
        }
    }

    /// The error output of a command that must have failed.
    #[track_caller]
    pub fn expect_failure(self) -> String {
        assert_ne!(
            self.code,
            Some(0),
            "it succeeded: {}",
            String::from_utf8_lossy(&self.stdout)
        );
        self.stderr
    }
}

/// Runs a command to its end, with `input` as its standard input.
pub fn run(command: &mut Command, input: &[u8]) -> Ran {
    let spawned = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));

    // The input is written on a thread of its own, so that a command which prints while it reads
    // cannot block on a full pipe.
    let mut stdin = child.stdin.take().expect("it was piped");
    let Output {
        status,
        stdout,
        stderr,
    } = std::thread::scope(|scope| {
        // A command may fail before it has read everything.
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().expect("the child is ours")
    });

    Ran {
        code: status.code(),
        stdout,
        stderr: String::from_utf8_lossy(&stderr).into_owned(),
    }
}

/// A command that runs one of the project's scripts, with the Python that `make test` prepares.
pub fn python(script: &str) -> Command {
    let mut command = Command::new(project_file("target/venv/bin/python"));
    command.arg(project_file(script));
    command
}

/// The first shell block after a heading of the manual, so that a test runs what a reader would.
pub fn documented_commands(page: &str, heading: &str) -> String {
    let text = std::fs::read_to_string(project_file(page)).expect("the page exists");
    let block = text
        .split_once(&format!("\n{heading}\n"))
        .and_then(|(_, rest)| rest.split_once("```sh\n")?.1.split_once("```"));

    let (commands, _) = block.unwrap_or_else(|| panic!("{page} has no commands under {heading}"));
    commands.to_owned()
}

/// The header of a record's Secret.
pub fn header_of(secret: &serde_json::Value) -> serde_json::Value {
    serde_json::from_slice(&from_base64(&secret["data"]["header"])).expect("a header is JSON")
}

/// A manifest in YAML's flow style, which keeps a test's setup on one line.
pub fn manifest(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: kms.keyfold.dev/v1, kind: {kind}, metadata: {{name: {name}}}, \
         spec: {{{spec}}}}}\n"
    )
}

/// A grant to the service account `default`, named after its key.
pub fn grant(key: &str, spec: &str) -> String {
    let spec = format!("key: {key}, grantee: {{serviceAccount: default}}, {spec}");
    manifest("KeyGrant", key, &spec)
}

/// The part of a grant's spec that allows encryption, decryption, data keys and re-encryption.
pub const ALL_OPERATIONS: &str =
    "operations: [Encrypt, Decrypt, GenerateDataKey, ReEncryptFrom, ReEncryptTo]";

/// A key, with a grant of [`ALL_OPERATIONS`] to the service account `default`.
pub fn granted_key(name: &str, spec: &str) -> String {
    manifest("KmsKey", name, spec) + &grant(name, ALL_OPERATIONS)
}

/// Like [`granted_key`], for a key of any spec: it grants every operation that uses key material.
pub fn usable_key(name: &str, spec: &str) -> String {
    let uses = keyfold_core::Operation::ALL
        .iter()
        .filter(|operation| operation.uses_material());
    let operations = format!("operations: {:?}", Vec::from_iter(uses));

    manifest("KmsKey", name, spec) + &grant(name, &operations)
}

/// Dummy AWS credentials, and settings that keep a client from looking for others.
pub const AWS_ENVIRONMENT: [(&str, &str); 9] = [
    ("AWS_ACCESS_KEY_ID", "dummy"),
    ("AWS_SECRET_ACCESS_KEY", "dummy"),
    ("AWS_EC2_METADATA_DISABLED", "true"),
    ("AWS_REGION", "us-east-1"),
    ("AWS_DEFAULT_REGION", "us-east-1"),
    ("AWS_CONFIG_FILE", "/dev/null"),
    ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
    ("NO_PROXY", "127.0.0.1"),
    ("no_proxy", "127.0.0.1"),
];

/// Gives a command dummy AWS credentials, and hides the user's own AWS set-up from it. The caller
/// adds the endpoint.
pub fn aws_environment(command: &mut Command) -> &mut Command {
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("AWS_")) {
        command.env_remove(name);
    }

    command.envs(AWS_ENVIRONMENT)
}
