//! The speed of small calls: on a leased key by each protocol, in batches, and in the operator.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, bail, ensure};
use keyfold_proto::json::to_base64;
use keyfold_proto::v1;
use keyfold_testkit::{from_base64, granted_key};
use prost::Message;
use serde_json::{Value, json};

use crate::bare_hsm;
use crate::load::{ROUNDS, Sample, Target};
use crate::process::{Server, in_role};
use crate::protocol::Protocol;
use crate::report::{Bound, Report};
use crate::rig::{Operator, Sidecar};

/// How many callers the load has at once.
pub const CONNECTIONS: usize = 16;
const BATCH_ITEMS: usize = 1000;
pub const PER_CPU_SECOND: &str = "calls a CPU second";

// The goals of a warm call. docs/performance.md says why they are no higher.
const OF_THE_EMPTY_SERVER: f64 = 0.6;
const OF_THE_FLOOR: f64 = 0.4;
const OF_THE_FLOOR_WITH_A_SUMMARY: f64 = 0.45;

/// gRPC puts a compression flag and a length before each message.
const GRPC_PREFIX_BYTES: usize = 5;

/// The encryption context of the benchmark's calls.
pub fn context() -> Value {
    json!({"tenant": "acme"})
}

/// The HTTP call that generates a data key under `key`.
pub fn data_keys(sidecar: &Sidecar, key: &str) -> anyhow::Result<Target> {
    let path = format!("/keys/{key}/generate-data-key");
    let body = json!({"context": context()}).to_string();
    Target::new(Protocol::Http, &sidecar.socket, &path, body)
}

/// Measures Keyfold and its baseline in turn, once for each round.
pub fn rounds(
    ours: impl Fn() -> anyhow::Result<Sample>,
    baseline: impl Fn() -> anyhow::Result<Sample>,
) -> anyhow::Result<Vec<(Sample, Sample)>> {
    (0..ROUNDS).map(|_| Ok((ours()?, baseline()?))).collect()
}

/// Picks one figure from both samples of each round.
pub fn pairs(
    rounds: &[(Sample, Sample)],
    figure: fn(&Sample) -> f64,
) -> impl Iterator<Item = (f64, f64)> {
    rounds
        .iter()
        .map(move |(ours, baseline)| (figure(ours), figure(baseline)))
}

/// Checks that the data key in an answer, or the last one in a batch, decrypts to itself.
fn check_data_key(sidecar: &Sidecar, protocol: Protocol, answer: &[u8]) -> anyhow::Result<()> {
    let fields: Value = serde_json::from_slice(answer).unwrap_or_default();
    let fields = fields
        .get("items")
        .map_or(&fields, |items| &items[BATCH_ITEMS - 1]);

    let (plaintext, ciphertext) = match protocol {
        Protocol::Http => (
            from_base64(&fields["plaintext"]),
            from_base64(&fields["ciphertext"]),
        ),
        Protocol::Aws => (
            from_base64(&fields["Plaintext"]),
            from_base64(&fields["CiphertextBlob"]),
        ),
        Protocol::Transit => bail!("its data keys are in another format"),
        Protocol::Grpc => {
            let key = v1::DataKeyResponse::decode(&answer[GRPC_PREFIX_BYTES..])?;
            (key.plaintext, key.ciphertext)
        }
    };

    let opened = sidecar.post(
        "/decrypt",
        json!({"ciphertext": to_base64(&ciphertext), "context": context()}),
    );
    ensure!(
        plaintext.len() == 32 && from_base64(&opened["plaintext"]) == plaintext,
        "a data key does not decrypt to itself"
    );
    Ok(())
}

/// Encodes a message as the body of a gRPC call.
pub fn framed(message: impl Message) -> Vec<u8> {
    [
        &[0],
        &(message.encoded_len() as u32).to_be_bytes()[..],
        &message.encode_to_vec(),
    ]
    .concat()
}

/// A call to generate a data key and a call to decrypt `wrapped`, by each protocol. Each has its
/// name, protocol, path and body.
fn warm_calls(wrapped: &Value) -> [(&'static str, Protocol, &'static str, Vec<u8>); 6] {
    let json_body = |value: Value| value.to_string().into_bytes();
    let grpc_context = || [("tenant".to_owned(), "acme".to_owned())].into();

    let grpc_key = v1::GenerateDataKeyRequest {
        key: "orders".to_owned(),
        context: grpc_context(),
        ..Default::default()
    };
    let grpc_decrypt = v1::DecryptRequest {
        ciphertext: from_base64(wrapped),
        context: grpc_context(),
        ..Default::default()
    };
    let aws_key =
        json!({"KeyId": "alias/orders", "KeySpec": "AES_256", "EncryptionContext": context()});

    [
        (
            "HTTP, generate-data-key",
            Protocol::Http,
            "/keys/orders/generate-data-key",
            json_body(json!({"context": context()})),
        ),
        (
            "HTTP, decrypt",
            Protocol::Http,
            "/decrypt",
            json_body(json!({"ciphertext": wrapped, "context": context()})),
        ),
        (
            "gRPC, generate-data-key",
            Protocol::Grpc,
            "http://localhost/keyfold.v1.Kms/GenerateDataKey",
            framed(grpc_key),
        ),
        (
            "gRPC, decrypt",
            Protocol::Grpc,
            "http://localhost/keyfold.v1.Kms/Decrypt",
            framed(grpc_decrypt),
        ),
        (
            "AWS, generate-data-key",
            Protocol::Aws,
            "TrentService.GenerateDataKey",
            json_body(aws_key),
        ),
        (
            "AWS, decrypt",
            Protocol::Aws,
            "TrentService.Decrypt",
            json_body(json!({"CiphertextBlob": wrapped, "EncryptionContext": context()})),
        ),
    ]
}

/// The call that decrypts a data key of this sidecar's, by HTTP.
pub fn decrypts(sidecar: &Sidecar) -> anyhow::Result<Target> {
    let data_key = sidecar.post(
        "/keys/orders/generate-data-key",
        json!({"context": context()}),
    );
    let body = json!({"ciphertext": data_key["ciphertext"], "context": context()});
    Target::new(
        Protocol::Http,
        &sidecar.socket,
        "/decrypt",
        body.to_string(),
    )
}

/// Measures calls on a key that the sidecar has leased, against the floor and the empty server.
pub fn warm(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(&granted_key("orders", "aliases: [orders]"))?;
    let sidecar = Sidecar::start(program, &operator)?;
    let summarizing = Sidecar::summarizing(program, &operator)?;
    let data_key = sidecar.post(
        "/keys/orders/generate-data-key",
        json!({"context": context()}),
    );

    for (name, protocol, path, body) in warm_calls(&data_key["ciphertext"]) {
        // A decrypt gives the same answer each time, while every data key is new.
        let ours = Target {
            is_exact: name.ends_with("decrypt"),
            ..Target::new(protocol, sidecar.address(protocol), path, body)?
        };
        let summarized = Target {
            address: summarizing.address(protocol).to_owned(),
            ..ours.clone()
        };
        let (empty_server, empty) = ours.with_empty_server(program, &operator)?;
        let (floor_server, floor) = ours.with_floor(program, &operator)?;

        // The floor cannot speak HTTP/2.
        let mut turns = vec![(&ours, &sidecar.process), (&empty, &empty_server)];
        if protocol != Protocol::Grpc {
            turns.extend([(&floor, &floor_server), (&summarized, &summarizing.process)]);
        }
        let measured = in_turns(&turns, CONNECTIONS)?;
        let mut compare = |suffix: &str, ours: usize, baseline: usize, least| {
            let rates = measured
                .iter()
                .map(|round| (round[ours].per_cpu_second, round[baseline].per_cpu_second));
            report.ratio(
                &format!("{name}{suffix}"),
                PER_CPU_SECOND,
                rates,
                Bound::AtLeast(least),
            );
        };

        compare(", of hyper", 0, 1, OF_THE_EMPTY_SERVER);
        if protocol != Protocol::Grpc {
            compare("", 0, 2, OF_THE_FLOOR);
            compare(", summary", 3, 2, OF_THE_FLOOR_WITH_A_SUMMARY);
        }

        if !ours.is_exact {
            for round in &measured {
                check_data_key(&sidecar, protocol, &round[0].last_answer)?;
            }
        }
        if protocol == Protocol::Http && !ours.is_exact {
            let alone = in_turns(&turns[..2], 1)?;
            let latencies = alone
                .iter()
                .map(|round| (round[0].p99_micros, round[1].p99_micros));
            report.ratio("one caller", "p99 in µs", latencies, Bound::AtMost(1.5));
        }

        sidecar.truncate_audit()?;
    }

    Ok(())
}

/// Measures each target in turn, once for each round.
fn in_turns(turns: &[(&Target, &Server)], connections: usize) -> anyhow::Result<Vec<Vec<Sample>>> {
    let round = |_| {
        turns
            .iter()
            .map(|(target, server)| target.measure(&[server], connections))
            .collect()
    };
    (0..ROUNDS).map(round).collect()
}

/// Measures data keys in batches, against the same sidecar's single calls.
pub fn batch(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(&granted_key("orders", ""))?;
    let sidecar = Sidecar::start(program, &operator)?;
    let single = data_keys(&sidecar, "orders")?;

    for (name, are_alike, bound) in [
        ("batches of 1,000", true, Bound::AtLeast(2.0)),
        ("with a context for each", false, Bound::None),
    ] {
        // The items count down, and the last has the context that `check_data_key` decrypts with.
        let item = |left: usize| {
            let context = if are_alike || left == 0 {
                context()
            } else {
                json!({"tenant": format!("{left:04}")})
            };
            format!(r#"{{"operation":"generate-data-key","key":"orders","context":{context}}}"#)
        };
        let items = Vec::from_iter((0..BATCH_ITEMS).rev().map(item)).join(",");
        let body = format!(r#"{{"items":[{items}]}}"#);
        let batch = Target::new(Protocol::Http, &sidecar.socket, "/batch", body)?;

        // A sidecar runs only two batches at once.
        let measured = rounds(
            || batch.measure(&[&sidecar.process], 2),
            || single.measure(&[&sidecar.process], CONNECTIONS),
        )?;
        for (sample, _) in &measured {
            check_data_key(&sidecar, Protocol::Http, &sample.last_answer)?;
        }

        let keys = pairs(&measured, |sample| sample.per_second)
            .map(|(batches, singles)| (batches * BATCH_ITEMS as f64, singles));
        report.ratio(name, "keys a second", keys, bound);
        sidecar.truncate_audit()?;
    }

    Ok(())
}

/// Runs the bare PKCS#11 baseline on the operator's token, and returns its calls a second.
fn bare_hsm_rate(operator: &Operator) -> anyhow::Result<f64> {
    let mut process = Server::start(
        in_role(bare_hsm::ROLE)?
            .arg(operator.path("data"))
            .stdout(Stdio::piped()),
    )?;

    let output = process.0.stdout.take().context("it was piped")?;
    Ok(std::io::read_to_string(output)?.trim().parse::<f64>()?)
}

/// Measures the calls that a sidecar passes to the operator. The two share one core, and the time
/// of both counts.
pub fn remote(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let manifests = granted_key("local", "")
        + &granted_key("remote", "caching: Never")
        + &granted_key("inside", "origin: HSM");
    let operator = Operator::start(&manifests)?;
    let sidecar = Sidecar::start(program, &operator)?;
    let measure = |key| {
        data_keys(&sidecar, key)?.measure(&[&sidecar.process, &operator.process], CONNECTIONS)
    };

    let remote = rounds(|| measure("remote"), || measure("local"))?;
    report.ratio(
        "remote, against local",
        "calls a second",
        pairs(&remote, |sample| sample.per_second),
        Bound::AtLeast(0.2),
    );
    report.figure(
        "remote, p99 in ms",
        remote.iter().map(|(sample, _)| sample.p99_micros / 1e3),
        Bound::AtMost(5.0),
    );

    let inside = (0..ROUNDS)
        .map(|_| Ok((measure("inside")?, bare_hsm_rate(&operator)?)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    report.ratio(
        "origin: HSM, against bare PKCS#11",
        "calls a second",
        inside.iter().map(|(ours, bare)| (ours.per_second, *bare)),
        Bound::None,
    );
    report.figure(
        "origin: HSM, p99 in ms",
        inside.iter().map(|(sample, _)| sample.p99_micros / 1e3),
        Bound::AtMost(20.0),
    );

    let remote_samples = remote.iter().map(|(sample, _)| sample);
    let inside_samples = inside.iter().map(|(sample, _)| sample);
    for sample in remote_samples.chain(inside_samples) {
        check_data_key(&sidecar, Protocol::Http, &sample.last_answer)?;
    }

    Ok(())
}
