//! What 20,000 busy sidecars cost the operator, its HSM and the API server, against a tenth as many.

use std::path::Path;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use keyfold_runtime::audit::{AuditLog, CHECKPOINT_INTERVAL, WhenFull};
use keyfold_testkit::manifest;
use rustix::process::{Resource, getrlimit};
use tempfile::TempDir;
use tokio::time::{Instant, sleep_until};

use crate::api_server::describe_cluster;
use crate::fleet::{FOR_EVERYONE, Member, raise_open_file_limit, seconds_to_revoke};
use crate::operator::COUNTS_FILE;
use crate::report::{Bound, Report};
use crate::rig::Operator;

const SIDECARS: usize = 20_000;
/// The files that a process needs beside its connections.
const SPARE_FILES: usize = 200;
const AT_ONCE: usize = 64;
/// A rate that does not grow may differ by this much, as the window cuts a period short.
const NO_MORE: f64 = 1.15;

/// The rates are for each second of the window.
struct Figures {
    signatures: f64,
    requests: f64,
    cpu: f64,
    kibibytes_for_each: f64,
    seconds_to_revoke: f64,
}

/// Has each of `count` things happen at its own moment of a checkpoint's interval, as in a fleet
/// whose pods did not start together.
async fn spread<T>(
    count: usize,
    work: impl AsyncFn(usize) -> anyhow::Result<T>,
) -> anyhow::Result<Vec<T>> {
    let started = Instant::now();
    let in_its_turn = async |n| {
        sleep_until(started + CHECKPOINT_INTERVAL.mul_f64(n as f64 / count as f64)).await;
        work(n).await
    };
    stream::iter(0..count)
        .map(in_its_turn)
        .buffered(AT_ONCE)
        .try_collect()
        .await
}

#[tokio::main(flavor = "current_thread")]
async fn measure(count: usize) -> anyhow::Result<Figures> {
    let folder = TempDir::new()?;
    describe_cluster(folder.path(), count)?;
    let operator = Operator::start_in(folder, &manifest("KmsKey", "orders", FOR_EVERYONE))?;
    let audit = AuditLog::open(
        "agent",
        Some(&operator.path("agents.log")),
        WhenFull::Refuse,
    )?;

    // The operator lists the pods meanwhile.
    tokio::time::sleep(Duration::from_secs(2)).await;
    let mebibytes_before = operator.process.peak_mebibytes()?;
    let fleet = spread(count, async |n| Member::join(&operator, &audit, n).await).await?;

    let totals = || {
        let [signatures, requests]: [f64; 2] =
            serde_json::from_slice(&std::fs::read(operator.path(COUNTS_FILE))?)?;
        anyhow::Ok([signatures, requests, operator.process.cpu_seconds()?])
    };

    // One call in an interval asks as much of the operator as any number would.
    let (started, before) = (Instant::now(), totals()?);
    spread(count, async |n| fleet[(n + count / 2) % count].call().await).await?;
    let (seconds, after) = (started.elapsed().as_secs_f64(), totals()?);
    let [signatures, requests, cpu] =
        std::array::from_fn(|index| (after[index] - before[index]) / seconds);

    Ok(Figures {
        signatures,
        requests,
        cpu,
        kibibytes_for_each: (operator.process.peak_mebibytes()? - mebibytes_before) * 1024.0
            / count as f64,
        seconds_to_revoke: seconds_to_revoke(&fleet).await?,
    })
}

pub fn run(_: &Path, report: &mut Report) -> anyhow::Result<()> {
    raise_open_file_limit()?;
    let open_files = getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |limit| limit as usize);
    let count = SIDECARS.min(open_files - SPARE_FILES);
    if count < SIDECARS {
        println!("A process may open only {open_files} files here, so there are {count} sidecars.");
    }

    let (few, many) = (measure(count / 10)?, measure(count)?);
    let name = format!("{count} busy sidecars, against a tenth");
    report.ratio(
        &name,
        "HSM signatures a second",
        [(many.signatures, few.signatures)],
        Bound::AtMost(NO_MORE),
    );
    report.ratio(
        &name,
        "API server requests a second",
        [(many.requests, few.requests)],
        Bound::AtMost(NO_MORE),
    );
    report.ratio(
        &name,
        "percent of a core",
        [(100.0 * many.cpu, 100.0 * few.cpu)],
        Bound::AtMost(12.0),
    );
    report.figure(
        "the operator's KiB for a sidecar",
        [many.kibibytes_for_each],
        Bound::AtMost(45.0),
    );
    report.figure(
        "seconds for a revocation to reach all",
        [many.seconds_to_revoke],
        Bound::AtMost(2.0),
    );
    Ok(())
}
