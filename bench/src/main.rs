//! Keyfold's benchmarks, which `make bench` runs. `docs/performance.md` has the method and results.
//!
//! Each figure is taken beside its baseline in one run, with the servers and the load on separate
//! cores. Start at `SECTIONS`. The program also starts copies of itself in other roles: the
//! operator, a replica that only starts, and the baseline of bare PKCS#11 calls.

mod api_server;
mod bare_hsm;
mod busy_fleet;
mod calls;
mod files;
mod fleet;
mod growth;
mod limits;
mod load;
mod mirror;
mod operator;
mod pod;
mod process;
mod protocol;
mod report;
mod rig;
mod signatures;
mod size;
mod start;
mod stores;
mod streams;
mod transit;

use std::path::Path;

use anyhow::bail;

use self::report::Report;

/// A group of measurements. It is given the path of the agent's program.
type Section = fn(&Path, &mut Report) -> anyhow::Result<()>;

/// The one section that needs a cluster, and so runs only when it is named.
const ON_A_NODE: &str = "pod";

const SECTIONS: [(&str, Section); 16] = [
    ("calls", calls::warm),
    ("transit", transit::run),
    ("batch", calls::batch),
    ("remote", calls::remote),
    ("streams", streams::run),
    ("files", files::run),
    ("signatures", signatures::run),
    ("size", size::run),
    ("limits", limits::run),
    ("growth", growth::run),
    ("fleet", fleet::run),
    ("busy-fleet", busy_fleet::run),
    ("start", start::run),
    ("mirror", mirror::run),
    ("stores", stores::run),
    (ON_A_NODE, pod::run),
];

fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [bare_hsm::ROLE, data] => bare_hsm::call(Path::new(data)),
        [operator::ROLE, folder, address] => operator::serve(Path::new(folder), address),
        [start::ROLE, folder] => start::start_replica(Path::new(folder)),
        [agent, ref chosen @ ..] => run_sections(Path::new(agent), chosen),
        [] => bail!("usage: keyfold-bench PATH_OF_KEYFOLD_AGENT [SECTION...]"),
    }
}

/// Runs the chosen sections, or all of them if none is chosen.
fn run_sections(agent: &Path, chosen: &[&str]) -> anyhow::Result<()> {
    let mut report = Report::default();
    for (name, section) in SECTIONS {
        if (chosen.is_empty() && name != ON_A_NODE) || chosen.contains(&name) {
            println!("\n== {name}");
            section(agent, &mut report)?;
        }
    }

    let plot = if chosen.is_empty() {
        "performance.svg"
    } else {
        "partial.svg"
    };
    report.finish(&agent.with_file_name(plot))
}
