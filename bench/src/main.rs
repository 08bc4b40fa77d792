//! `make bench`. Each figure is taken beside its baseline in one run, with server and load on separate cores.

mod baseline;
mod load;
mod process;

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keyfold_testkit::{Dev, granted_key};
use serde_json::{Value, json};

use self::baseline::EmptyServer;
use self::load::{Sample, Target};
use self::process::{LOAD_CORE, SERVER_CORE, peak_memory_mebibytes, pin_to};

const ROUNDS: usize = 5;
const REQUEST: &str = r#"{"context":{"tenant":"acme"}}"#;
const GIBIBYTE: u64 = 1 << 30;
const MAX_P99_MICROS: f64 = 5000.0;
const MAX_HSM_P99_MICROS: f64 = 20_000.0;
const MAX_SEAL_MEBIBYTES: f64 = 32.0;

fn main() -> anyhow::Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [role, socket, answer] if role == baseline::ROLE => baseline::serve(Path::new(socket), answer.clone()),
        [keyfold] => {
            let keyfold = Path::new(keyfold);
            let leased = small_calls(keyfold, "origin: KMS", MAX_P99_MICROS);
            leased.and(small_calls(keyfold, "origin: HSM", MAX_HSM_P99_MICROS)).and(large_file(keyfold))
        }
        _ => bail!("usage: keyfold-bench PATH_OF_KEYFOLD"),
    }
}

fn small_calls(keyfold: &Path, spec: &str, max_p99_micros: f64) -> anyhow::Result<()> {
    pin_to(SERVER_CORE)?;
    let mut dev = Dev::new(keyfold);
    dev.apply(&granted_key("orders", spec));
    // The limits are checked as usual, and are out of the load's reach.
    std::fs::write(dev.path("config.yaml"), "limits: {callsPerSecond: 1000000, hsmCallsPerSecond: 1000000}")?;
    dev.start(&["--config", "config.yaml"]);
    let path = "/keys/orders/generate-data-key";
    let answer = String::from_utf8(dev.call("POST", path, REQUEST.as_bytes()).bytes())?;
    let empty = EmptyServer::start(&dev.path("empty.sock"), &answer)?;
    pin_to(LOAD_CORE)?;

    let target = |socket, pid| Target { socket, pid, path, body: REQUEST, answer_bytes: answer.len() };
    let (ours, baseline) = (target(dev.path("agent.sock"), dev.pid()), target(dev.path("empty.sock"), empty.pid()));
    println!("\ngenerate-data-key on the socket, {spec}: median of {ROUNDS} interleaved rounds (lowest to highest)");
    for connections in [16, 1] {
        let rounds = (0..ROUNDS).map(|_| Ok((ours.measure(connections)?, baseline.measure(connections)?)));
        let (ours, baseline): (Vec<Sample>, Vec<Sample>) = rounds.collect::<anyhow::Result<_>>()?;
        ours.iter().try_for_each(|sample| check_data_key(&dev, &sample.last_answer))?;
        println!("\n{:<26}{:<30}{:<30}ratio", format!("{connections} connection(s)"), "keyfold", "empty hyper server");
        let row = |name: &str, figure: fn(&Sample) -> f64| {
            let [ours, baseline] = [&ours, &baseline].map(|samples| Spread::of(samples.iter().map(figure)));
            println!(
                "{name:<26}{:<30}{:<30}{:.2}",
                ours.to_string(),
                baseline.to_string(),
                ours.median / baseline.median
            );
            ours.median
        };
        row("requests a second", |sample| sample.per_second);
        row("requests a CPU second", |sample| sample.per_cpu_second);
        row("p50, microseconds", |sample| sample.p50_micros);
        ensure!(
            row("p99, microseconds", |sample| sample.p99_micros) < max_p99_micros,
            "p99 is over {max_p99_micros} microseconds"
        );
    }
    Ok(())
}

fn check_data_key(dev: &Dev, answer: &[u8]) -> anyhow::Result<()> {
    let data_key: Value = serde_json::from_slice(answer)?;
    let opened =
        dev.post("/decrypt", json!({"ciphertext": data_key["ciphertext"], "context": {"tenant": "acme"}})).ok();
    ensure!(opened["plaintext"] == data_key["plaintext"], "a data key does not decrypt to itself");
    ensure!(
        STANDARD.decode(opened["plaintext"].as_str().context("no plaintext")?)?.len() == 32,
        "a data key is not 32 bytes"
    );
    Ok(())
}

fn large_file(keyfold: &Path) -> anyhow::Result<()> {
    pin_to(SERVER_CORE)?;
    let dev = Dev::with(keyfold, &granted_key("orders", ""));
    pin_to(LOAD_CORE)?;
    let before = peak_memory_mebibytes(dev.pid())?;
    let started = Instant::now();
    let curl = format!("curl -sS --fail --unix-socket {} -X POST -T - http://localhost", dev.socket());
    let script = format!(
        "head -c {GIBIBYTE} /dev/zero | {curl}/keys/orders/seal | {curl}/open | cmp - <(head -c {GIBIBYTE} /dev/zero)"
    );
    ensure!(
        Command::new("bash").args(["-o", "pipefail", "-c", &script]).status()?.success(),
        "1 GiB did not come back"
    );
    let peak = peak_memory_mebibytes(dev.pid())?;
    println!("\nseal and open of 1 GiB at once, through curl: {:.1} s", started.elapsed().as_secs_f64());
    println!("peak resident memory of keyfold dev (agent, operator and SoftHSM2): {peak:.1} MiB, from {before:.1} MiB");
    ensure!(peak < MAX_SEAL_MEBIBYTES, "sealing took over {MAX_SEAL_MEBIBYTES} MiB");
    Ok(())
}

struct Spread {
    lowest: f64,
    median: f64,
    highest: f64,
}

impl Spread {
    fn of(figures: impl Iterator<Item = f64>) -> Self {
        let mut figures: Vec<f64> = figures.collect();
        figures.sort_by(f64::total_cmp);
        Self { lowest: figures[0], median: figures[figures.len() / 2], highest: figures[figures.len() - 1] }
    }
}

impl std::fmt::Display for Spread {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:.0} ({:.0} to {:.0})", self.median, self.lowest, self.highest)
    }
}
