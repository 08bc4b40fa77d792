//! Has the HSM open each record once, so that an edited record is never believed.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout_at};

use crate::catalog::{Catalog, Record};
use crate::roots::Roots;

const PARALLEL_CHECKS: usize = 4;
const RETRY_INTERVAL: Duration = Duration::from_secs(3);

/// What the backlog of a start may add to the HSM's load.
const BACKLOG_CHECKS_IN_A_STEP: usize = 50;
const BACKLOG_STEP: Duration = Duration::from_millis(100);

/// Runs for ever.
pub async fn run(catalog: Arc<Catalog>, roots: Arc<dyn Roots>) {
    tokio::join!(
        follow(&catalog, roots.as_ref()),
        work_off_backlog(&catalog, roots.as_ref())
    );
}

/// Checks records as they arrive or are asked for. Those that the HSM failed on are tried again at
/// intervals.
async fn follow(catalog: &Catalog, roots: &dyn Roots) {
    let mut next_retry = Instant::now() + RETRY_INTERVAL;
    loop {
        // Wake for a new record or for the next retry, whichever comes first.
        let has_urgent = catalog.wait_until(|view| view.records.urgent().next().is_some());
        let _ = timeout_at(next_retry, has_urgent).await;

        let mut records: Vec<Arc<Record>> = catalog.view().records.urgent().cloned().collect();
        let retrying = Instant::now() >= next_retry;
        if retrying {
            records.extend(catalog.view().records.faulted().cloned());
        }

        check(catalog, roots, records).await;
        if retrying {
            next_retry = Instant::now() + RETRY_INTERVAL;
        }
    }
}

async fn work_off_backlog(catalog: &Catalog, roots: &dyn Roots) {
    while catalog.view().records.has_backlog() {
        let next = Vec::from_iter(
            catalog
                .view()
                .records
                .unchecked()
                .take(BACKLOG_CHECKS_IN_A_STEP)
                .cloned(),
        );
        tokio::join!(check(catalog, roots, next), sleep(BACKLOG_STEP));
    }
}

async fn check(catalog: &Catalog, roots: &dyn Roots, records: Vec<Arc<Record>>) {
    let check_one = |record: Arc<Record>| async move {
        let opened = roots.open(&record.stored.sealed).await.map(drop);
        catalog.judge_record(&record, opened);
    };
    stream::iter(records)
        .for_each_concurrent(PARALLEL_CHECKS, check_one)
        .await;
}
