//! A `keyfold dev` process in a folder of its own.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Answer, Ran, base64, curl_arguments, eventually, run};

/// Runs `keyfold dev` in a temporary folder, and calls it by curl or the `keyfold` command.
///
/// Dropping it kills the process, and prints its log if the test is failing.
pub struct Dev {
    program: PathBuf,
    folder: TempDir,
    process: Option<Child>,
    /// Environment variables that every `keyfold` command gets.
    pub environment: Vec<(&'static str, PathBuf)>,
}

impl Dev {
    /// Lays out the folder, and starts nothing yet.
    pub fn new(program: impl AsRef<Path>) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        fs::create_dir(folder.path().join("manifests")).expect("a folder for manifests");
        // A process that is killed leaves its token's working copy here, and not on the machine.
        fs::create_dir(folder.path().join("tmp")).expect("a temporary folder");

        Self {
            program: fs::canonicalize(program).expect("the program is built"),
            folder,
            process: None,
            environment: Vec::new(),
        }
    }

    /// Starts `keyfold dev` on these manifests, and waits until it is ready.
    pub fn with(program: impl AsRef<Path>, manifests: &str) -> Self {
        let mut dev = Self::new(program);
        dev.apply(manifests);
        dev.start(&[]);
        dev
    }

    /// The path of a file in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn socket(&self) -> String {
        self.path("agent.sock").display().to_string()
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("it is running").id()
    }

    /// Replaces the one manifest file.
    pub fn apply(&self, manifests: &str) {
        fs::write(self.path("manifests/all.yaml"), manifests).expect("the folder is ours");
    }

    /// A `keyfold` command that runs in the folder and uses its socket.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command
            .args(arguments)
            .current_dir(self.folder.path())
            .env("KEYFOLD_SOCKET", self.socket())
            .env("TMPDIR", self.path("tmp"))
            .envs(self.environment.clone());
        command
    }

    /// Runs a `keyfold` command to its end.
    pub fn keyfold(&self, arguments: &[&str], input: &[u8]) -> Ran {
        run(&mut self.command(arguments), input)
    }

    /// Starts `keyfold dev` with these further arguments, and waits until it is ready.
    pub fn start(&mut self, arguments: &[&str]) {
        self.start_with(arguments, |_| {});
    }

    /// Like [`Self::start`], but lets `adjust` change the command first.
    pub fn start_with(&mut self, arguments: &[&str], adjust: impl FnOnce(&mut Command)) {
        let is_ready = self.try_start(arguments, |command| {
            adjust(command);
            command.spawn().expect("keyfold starts")
        });
        assert!(is_ready, "keyfold dev ended:\n{}", self.log());
    }

    /// Starts `keyfold dev` by `spawn`. Returns true once it is ready, or false if it ends first.
    pub fn try_start(
        &mut self,
        arguments: &[&str],
        spawn: impl FnOnce(&mut Command) -> Child,
    ) -> bool {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.path("log"))
            .expect("a log file");
        let mut command = self.command(&[
            "dev",
            "-f",
            "manifests",
            "--data",
            "data",
            "--audit",
            "audit",
        ]);
        self.process = Some(spawn(command.args(arguments).stderr(log)));

        eventually("/healthz", || {
            if self.exit_status().is_some() {
                return Ok(false);
            }

            let health = self.get("/healthz");
            if health.status == 200 {
                Ok(true)
            } else {
                Err(health)
            }
        })
    }

    /// How the process ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let process = self.process.as_mut().expect("it was started");
        process.try_wait().expect("the child is ours")
    }

    pub fn signal(&self, signal: Signal) {
        let process = self.process.as_ref().expect("it is running");
        kill_process(Pid::from_child(process), signal).expect("the child is ours");
    }

    /// Stops the process by SIGTERM, and asserts that it ends cleanly.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);

        let mut process = self.process.take().expect("it is running");
        let status = process.wait().expect("the child is ours");
        assert!(status.success(), "{}", self.log());
    }

    /// Ends the process by SIGKILL, if there is one.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Calls the socket with curl.
    pub fn call(&self, method: &str, path: &str, body: &[u8]) -> Answer {
        let arguments = curl_arguments(&self.socket(), method, path);
        run(Command::new("curl").args(arguments), body).into()
    }

    pub fn get(&self, path: &str) -> Answer {
        self.call("GET", path, b"")
    }

    pub fn post(&self, path: &str, body: Value) -> Answer {
        self.call("POST", path, body.to_string().as_bytes())
    }

    pub fn encrypt(&self, key: &str, plaintext: &str) -> Answer {
        self.post(
            &format!("/keys/{key}/encrypt"),
            json!({"plaintext": base64(plaintext)}),
        )
    }

    /// Decrypts the ciphertext in the answer of an encrypt.
    pub fn decrypt(&self, encrypted: &Value) -> Answer {
        self.post("/decrypt", json!({"ciphertext": encrypted["ciphertext"]}))
    }

    /// What `keyfold dev` has written to standard error, over all of its starts.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn await_log(&self, part: &str) {
        eventually(part, || {
            let log = self.log();
            if log.contains(part) { Ok(()) } else { Err(log) }
        });
    }

    /// The audit log's lines for operations, without its checkpoints. They are complete only after
    /// [`Self::stop`].
    pub fn audit(&self) -> Vec<Value> {
        let text = fs::read_to_string(self.path("audit")).expect("an audit log");
        text.lines()
            .map(|line| serde_json::from_str(line).expect("each line is JSON"))
            .filter(|line: &Value| line.get("operation").is_some())
            .collect()
    }

    /// The value of one series, such as `name{label="value"}`, or 0 if it has not appeared yet.
    pub fn metric(&self, series: &str) -> f64 {
        let text =
            String::from_utf8(self.get("/metrics").expect_bytes()).expect("metrics are text");
        text.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .unwrap_or(0.0)
    }

    /// A key's status as it was last written.
    pub fn status(&self, key: &str) -> Value {
        let files = fs::read_dir(self.path("data/keys"))
            .expect("a folder of keys")
            .flatten();
        let mut objects = files
            .filter_map(|file| serde_json::from_slice::<Value>(&fs::read(file.path()).ok()?).ok());

        objects
            .find(|object| object["metadata"]["name"] == key)
            .map(|mut object| object["status"].take())
            .unwrap_or_default()
    }

    /// The header of each of [`Self::records`].
    pub fn headers(&self) -> Vec<Value> {
        let secrets = self
            .records()
            .into_iter()
            .filter_map(|path| serde_json::from_slice(&fs::read(path).ok()?).ok());
        secrets.map(|secret| crate::header_of(&secret)).collect()
    }

    /// The files of all records except the audit key's and those of wrapped roots, in order of name.
    pub fn records(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path("data/records"))
            .expect("a folder of records")
            .flatten();
        let mut files: Vec<PathBuf> = entries
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some() && !path.ends_with("keyfold-audit.json"))
            .filter(|path| !path.to_string_lossy().contains("/records/wrapped-"))
            .collect();

        files.sort();
        files
    }
}

/// Runs a script in the folder of `dev`, with its program on the `PATH` and its socket in use.
pub fn shell(dev: &Dev, script: &str) -> Ran {
    let programs = dev.program.parent().expect("it is in a folder").display();

    let mut bash = Command::new("bash");
    bash.args(["-euc", &format!("PATH={programs}:$PATH\n{script}")]);
    bash.current_dir(dev.path(""))
        .env("KEYFOLD_SOCKET", dev.socket());
    run(&mut bash, b"")
}

impl Drop for Dev {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- keyfold dev ---\n{}", self.log());
        }
    }
}
