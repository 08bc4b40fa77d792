//! Tenant-held keys, with a real Vault on loopback: what a call costs, how often a store is asked,
//! what a hung store does to others, and a thousand stores on one operator.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use keyfold_runtime::audit::{AuditLog, WhenFull};
use keyfold_testkit::proxy::Mode;
use keyfold_testkit::tenant::{Tenant, key_store};
use keyfold_testkit::vault::Vault;
use keyfold_testkit::{Connection, granted_key, manifest};
use serde_json::json;

use crate::calls::{CONNECTIONS, data_keys, pairs, rounds};
use crate::fleet::Member;
use crate::load::ROUNDS;
use crate::report::{Bound, Report, Spread};
use crate::rig::{Operator, Sidecar};

const PODS: usize = 200;
const WATCHED_TIME: Duration = Duration::from_secs(45);
const HUNG_STORES: usize = 50;
const COLD_CALLS_PER_ROUND: usize = 30;
const STORES: usize = 1000;
const PATIENCE: Duration = Duration::from_secs(180);

const OK: &str = "ok";
const REFUSED: &str = "CustomKeyStoreInvalidStateException";

pub fn run(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let vault = Vault::start();

    warm_calls(program, &vault, report)?;

    let [many, one] = [PODS, 1].map(|pods| calls_to_a_store(&vault, pods));
    let name = format!("calls to a store with {PODS} busy pods, against one");
    report.ratio(&name, "calls in 45 s", [(many?, one?)], Bound::AtMost(1.5));

    beside_hung_stores(program, &vault, report)?;
    many_stores(program, &vault, report)
}

fn held_key(name: &str, store: &str) -> String {
    granted_key(name, &format!("keyStore: {store}"))
}

/// The outcome of one call with a key.
fn call(connection: &mut Connection, key: &str) -> String {
    connection
        .post(&format!("/keys/{key}/generate-data-key"), json!({}))
        .code()
}

/// Calls each key until it gives this outcome, and returns the seconds that it took.
fn await_all(sidecar: &Sidecar, keys: &[String], outcome: &str) -> anyhow::Result<f64> {
    let started = Instant::now();
    let mut connection = Connection::open(&sidecar.socket);

    for key in keys {
        while call(&mut connection, key) != outcome {
            ensure!(
                started.elapsed() < PATIENCE,
                "key {key} never gave {outcome}"
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    Ok(started.elapsed().as_secs_f64())
}

fn warm_calls(program: &Path, vault: &Vault, report: &mut Report) -> anyhow::Result<()> {
    let tenant = Tenant::new(vault, "warm");
    let operator = Operator::start(
        &(tenant.manifests() + &held_key("them", "warm") + &granted_key("ours", "")),
    )?;
    let sidecar = Sidecar::start(program, &operator)?;
    await_all(&sidecar, &["them".to_owned()], OK)?;

    let (held, other) = (data_keys(&sidecar, "them")?, data_keys(&sidecar, "ours")?);
    let samples = rounds(
        || held.measure(&[&sidecar.process], CONNECTIONS),
        || other.measure(&[&sidecar.process], CONNECTIONS),
    )?;
    report.ratio(
        "a tenant-held key, against another",
        "calls a CPU second",
        pairs(&samples, |sample| sample.per_cpu_second),
        Bound::AtLeast(0.95),
    );
    Ok(())
}

/// Counts the requests that reach a store while pods start, and then call as fast as they can.
#[tokio::main(flavor = "current_thread")]
async fn calls_to_a_store(vault: &Vault, pods: usize) -> anyhow::Result<f64> {
    let tenant = Tenant::new(vault, &format!("pods-{pods}"));
    let spec = format!(
        "keyStore: {}, policy: [{{effect: Allow, principals: [{{namespace: default}}], \
         operations: [Encrypt, Decrypt, GenerateDataKey]}}]",
        tenant.name
    );
    let operator = Operator::start(&(tenant.manifests() + &manifest("KmsKey", "orders", &spec)))?;
    let audit = AuditLog::open(
        "agent",
        Some(&operator.path("agents.log")),
        WhenFull::Refuse,
    )?;
    tokio::time::sleep(Duration::from_secs(2)).await;

    let (before, started) = (tenant.proxy.bodies().len(), Instant::now());
    let mut members = Vec::new();
    for number in 0..pods {
        members.push(Member::join(&operator, &audit, number).await?);
    }
    while started.elapsed() < WATCHED_TIME {
        for member in &members {
            member.call().await?;
        }
    }
    Ok((tenant.proxy.bodies().len() - before) as f64)
}

/// Each round times first calls on fresh keys of one store, with and without callers who wait for
/// other stores that hang. Each half has an operator that has just started.
fn beside_hung_stores(program: &Path, vault: &Vault, report: &mut Report) -> anyhow::Result<()> {
    let (well, slow) = (Tenant::new(vault, "well"), Tenant::new(vault, "slow"));
    let well_keys =
        Vec::from_iter((0..COLD_CALLS_PER_ROUND).map(|number| format!("well-{number}")));
    let slow_keys = Vec::from_iter((0..HUNG_STORES).map(|number| format!("slow-{number}")));

    let mut manifests = well.manifests() + &slow.secret();
    manifests.extend(well_keys.iter().map(|key| held_key(key, "well")));
    for name in &slow_keys {
        let transit =
            json!({"address": slow.proxy.url, "key": "slow", "credentialsSecret": "slow"});
        manifests += &(key_store(name, json!({"vaultTransit": transit})) + &held_key(name, name));
    }
    let mut operator = Operator::start(&manifests)?;
    await_all(
        &Sidecar::start(program, &operator)?,
        &[&well_keys[..], &slow_keys].concat(),
        OK,
    )?;

    let mut median_micros = |mode: Mode| {
        slow.proxy.set(mode);
        operator.restart()?;
        let sidecar = Sidecar::start(program, &operator)?;

        // These calls are sent, and their answers are never awaited.
        let mut waiting =
            Vec::from_iter(slow_keys.iter().map(|_| Connection::open(&sidecar.socket)));
        for (connection, key) in waiting.iter_mut().zip(&slow_keys) {
            connection.send(&format!("/keys/{key}/generate-data-key"), &json!({}))?;
        }
        std::thread::sleep(Duration::from_secs(1));

        let mut connection = Connection::open(&sidecar.socket);
        let mut times = Vec::new();
        for key in &well_keys {
            let started = Instant::now();
            ensure!(call(&mut connection, key) == OK, "a cold call failed");
            times.push(started.elapsed().as_secs_f64() * 1e6);
        }
        Ok(Spread::of(times).median)
    };

    let samples: anyhow::Result<Vec<_>> = (0..ROUNDS)
        .map(|_| Ok((median_micros(Mode::Hang)?, median_micros(Mode::Pass)?)))
        .collect();
    let name = format!("a cold call beside {HUNG_STORES} hung stores, against none");
    report.ratio(&name, "µs", samples?, Bound::AtMost(1.2));
    Ok(())
}

/// The stores have a transit key each, and share one token, so that one change revokes them all.
fn many_stores(program: &Path, vault: &Vault, report: &mut Report) -> anyhow::Result<()> {
    let tenant = Tenant::new(vault, "many");
    let names = Vec::from_iter((0..STORES).map(|number| format!("many-{number}")));

    let mut manifests = tenant.secret();
    for name in &names {
        vault.post(&format!("transit/keys/{name}"), json!({}));
        let transit = json!({"address": vault.address, "key": name, "credentialsSecret": "many"});
        manifests += &(key_store(name, json!({"vaultTransit": transit})) + &held_key(name, name));
    }

    let started = Instant::now();
    let operator = Operator::start(&manifests)?;
    let sidecar = Sidecar::start(program, &operator)?;
    await_all(&sidecar, &names, OK)?;
    let mut figure = |name: &str, value: f64, bound| {
        report.figure(&format!("{STORES} stores, {name}"), [value], bound)
    };
    figure(
        "seconds to make and use a key in each",
        started.elapsed().as_secs_f64(),
        Bound::None,
    );

    let cpu_before = operator.process.cpu_seconds()?;
    std::thread::sleep(WATCHED_TIME);
    let busy = (operator.process.cpu_seconds()? - cpu_before) / WATCHED_TIME.as_secs_f64();
    figure(
        "the operator's percent of a core at rest",
        busy * 100.0,
        Bound::None,
    );

    tenant.revoke();
    figure(
        "seconds until all have stopped",
        await_all(&sidecar, &names, REFUSED)?,
        Bound::AtMost(60.0),
    );
    tenant.allow();
    figure(
        "seconds until all have resumed",
        await_all(&sidecar, &names, OK)?,
        Bound::AtMost(60.0),
    );
    figure(
        "the operator's peak in MiB",
        operator.process.peak_mebibytes()?,
        Bound::None,
    );
    Ok(())
}
