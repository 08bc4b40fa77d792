//! How soon a replica serves, and how much memory it needs, with 100,000 keys against 1,000.

use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use keyfold_testkit::in_memory::{
    MemoryStore, engine, key_service, lease, list_into, make_install,
};
use serde_json::json;
use tempfile::TempDir;

use crate::process::{Server, in_role, peak_kibibytes_of};
use crate::report::{Bound, Report};

/// The first argument that makes this program run [`start_replica`].
pub const ROLE: &str = "replica";

const KEYS: usize = 100_000;
const ROUNDS: usize = 3;

/// Prints the seconds to list, the seconds from then until a lease is out, and the peak KiB once
/// every record has been checked and every resource reconciled.
#[tokio::main(flavor = "current_thread")]
pub async fn start_replica(folder: &Path) -> anyhow::Result<()> {
    let store = Arc::<MemoryStore>::default();
    let catalog = store.catalog.clone();
    let started = Instant::now();
    list_into(&catalog, folder)?;
    let listing = started.elapsed();

    let engine = engine(folder, store)?;
    let first = lease(&mut key_service(&engine).await?, "key-7").await?;
    ensure!(!first.subkeys.is_empty(), "the lease has no subkey");
    let serving = started.elapsed() - listing;

    // At its usual rate, the backlog would take minutes.
    tokio::spawn(engine.reconcile());
    while !catalog.view().records.has_checked_all() {
        let next = Vec::from_iter(
            catalog
                .view()
                .records
                .unchecked()
                .take(500)
                .map(|record| record.stored.name.clone()),
        );
        catalog.hasten(&next);
        catalog
            .wait_until(|view| view.records.urgent().next().is_none())
            .await;
    }
    tokio::time::sleep(Duration::from_secs(2)).await;

    println!(
        "{}",
        json!([
            listing.as_secs_f64(),
            serving.as_secs_f64(),
            peak_kibibytes_of(std::process::id())?
        ])
    );
    Ok(())
}

fn measure(install: &TempDir) -> anyhow::Result<[f64; 3]> {
    let mut replica = Server::start(in_role(ROLE)?.arg(install.path()).stdout(Stdio::piped()))?;
    Ok(serde_json::from_reader(
        replica.0.stdout.take().context("it was piped")?,
    )?)
}

pub fn run(_: &Path, report: &mut Report) -> anyhow::Result<()> {
    let (large, small) = (make_install(KEYS)?, make_install(KEYS / 100)?);
    let rounds = (0..ROUNDS).map(|_| Ok((measure(&large)?, measure(&small)?)));
    let rounds = rounds.collect::<anyhow::Result<Vec<_>>>()?;
    let both = |index: usize, scale: f64| {
        rounds
            .iter()
            .map(move |(large, small)| (large[index] * scale, small[index] * scale))
    };

    let name = "100,000 keys, against 1,000";
    report.ratio(name, "seconds to list", both(0, 1.0), Bound::None);
    report.ratio(
        name,
        "ms from then to the first lease",
        both(1, 1e3),
        Bound::AtMost(2.0),
    );

    let for_each = both(2, 1.0).map(|(large, small)| (large - small) / (KEYS - KEYS / 100) as f64);
    report.figure(
        "the operator's KiB for a key with a grant",
        for_each,
        Bound::AtMost(11.0),
    );
    Ok(())
}
