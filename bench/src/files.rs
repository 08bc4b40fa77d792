//! `keyfold seal` and `open` of a file of 1 GiB, against `age`. Every process may use both cores.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::ensure;
use keyfold_testkit::granted_key;
use tempfile::TempDir;

use crate::process::place;
use crate::report::{Bound, Report};
use crate::rig::{Operator, Sidecar};

const ROUNDS: usize = 5;

/// Each verb, with Keyfold's command and age's. Their files end in the verb.
const COMMANDS: [(&str, &str, &str); 2] = [
    (
        "seal",
        "$KEYFOLD seal orders -i plain -o ours.seal",
        "age --encrypt -i identity -o theirs.seal plain",
    ),
    (
        "open",
        "$KEYFOLD open -i ours.seal -o ours.open",
        "age --decrypt -i identity -o theirs.open theirs.seal",
    ),
];

pub fn run(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(&granted_key("orders", ""))?;
    let sidecar = Sidecar::start(program, &operator)?;
    place(sidecar.process.0.id(), false)?;
    place(std::process::id(), false)?;
    let keyfold = program.with_file_name("keyfold").canonicalize()?;

    // docs/performance.md says why these goals are no better.
    for (medium, folder, most) in [
        ("in memory", TempDir::new_in("/dev/shm")?, 3.0),
        ("on the disk", TempDir::new()?, 1.5),
    ] {
        let seconds_for = |script: &str| {
            let mut shell = Command::new("bash");
            shell.args(["-ec", script]).current_dir(&folder);
            shell
                .env("KEYFOLD", &keyfold)
                .env("KEYFOLD_SOCKET", &sidecar.socket);

            let started = Instant::now();
            ensure!(shell.status()?.success(), "{script} failed");
            Ok(started.elapsed().as_secs_f64())
        };
        seconds_for("age-keygen -o identity 2>/dev/null; head -c 1G /dev/urandom >plain; sync")?;

        for (verb, ours, theirs) in COMMANDS {
            // Each removes its last file just before it runs, so that both find memory alike.
            let round = |_| {
                seconds_for(&format!("rm -f ours.{verb}; sync"))?;
                let ours = seconds_for(ours)?;

                // Keyfold's file is on the disk when the command ends, so age's must be too.
                seconds_for(&format!("rm -f theirs.{verb}; sync"))?;
                anyhow::Ok((ours, seconds_for(&format!("{theirs}; sync theirs.{verb}"))?))
            };

            let times = (0..ROUNDS).map(round).collect::<anyhow::Result<Vec<_>>>()?;
            let name = format!("keyfold {verb} {medium}, against age");
            report.ratio(&name, "seconds", times, Bound::AtMost(most));
        }

        seconds_for("cmp plain ours.open")?;
    }

    Ok(())
}
