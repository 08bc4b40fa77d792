//! Warm calls on sidecars in real pods, against the same program outside one. e2e/tests/pod.rs makes
//! the pods, and runs this on their node.

use std::path::Path;

use anyhow::Context;
use keyfold_proto::POD_SOCKET;
use keyfold_testkit::granted_key;

use crate::calls::{CONNECTIONS, PER_CPU_SECOND, data_keys};
use crate::load::Target;
use crate::process::{cpu_seconds_of, place};
use crate::report::{Bound, Report};
use crate::rig::{Operator, Sidecar};

/// More than elsewhere, since the goal leaves little room for a noisy machine.
const ROUNDS: usize = 21;

/// The processes whose command line has this text.
fn processes_with(text: &str) -> anyhow::Result<Vec<u32>> {
    let ids = std::fs::read_dir("/proc")?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let has_it = |id: &u32| {
        std::fs::read_to_string(format!("/proc/{id}/cmdline")).is_ok_and(|line| line.contains(text))
    };
    Ok(ids.filter(has_it).collect())
}

pub fn run(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(&granted_key("orders", ""))?;
    let runtime = processes_with("containerd")?;

    // The summary goes first, or it would pay for what the runtime still does with the other log.
    // With every line written, more callers would outrun the runtime, and be refused.
    for (audit, outside, connections, bound) in [
        (
            "summary",
            Sidecar::summarizing(program, &operator)?,
            CONNECTIONS,
            Bound::AtLeast(0.9),
        ),
        ("full", Sidecar::start(program, &operator)?, 1, Bound::None),
    ] {
        let sidecar = processes_with(&format!("--caller=audit-{audit}:"))?.pop();
        let sidecar = sidecar.context("there is no such pod; run SUITE=pod e2e/run")?;
        place(sidecar, true)?;

        let baseline = data_keys(&outside, "orders")?;
        let in_pod = Target {
            address: format!("/proc/{sidecar}/root{POD_SOCKET}"),
            ..baseline.clone()
        };
        let cpu_seconds = || {
            runtime
                .iter()
                .chain([&sidecar])
                .map(|&id| cpu_seconds_of(id))
                .sum::<anyhow::Result<f64>>()
        };

        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            let before = cpu_seconds()?;
            let calls = in_pod.measure(&[], connections)?.calls as f64;
            let rate = calls / (cpu_seconds()? - before);
            rates.push((
                rate,
                baseline
                    .measure(&[&outside.process], connections)?
                    .per_cpu_second,
            ));
        }
        report.ratio(
            &format!("in a pod, audit: {audit}"),
            PER_CPU_SECOND,
            rates,
            bound,
        );
    }
    Ok(())
}
