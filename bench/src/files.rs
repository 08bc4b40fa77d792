//! `keyfold seal` and `open` of a file of 1 GiB, against `age`. Every process may use both cores.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::ensure;
use keyfold_testkit::granted_key;

use crate::process::place;
use crate::report::{Bound, Report};
use crate::rig::{Operator, Sidecar};

const ROUNDS: usize = 5;

pub fn run(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(&granted_key("orders", ""))?;
    let sidecar = Sidecar::start(program, &operator)?;
    place(sidecar.process.0.id(), false)?;
    place(std::process::id(), false)?;

    let keyfold = program.with_file_name("keyfold").canonicalize()?;
    let seconds_for = |script: &str| {
        let mut shell = Command::new("bash");
        shell.args(["-ec", script]).current_dir(operator.path(""));
        shell
            .env("KEYFOLD", &keyfold)
            .env("KEYFOLD_SOCKET", &sidecar.socket);

        let started = Instant::now();
        ensure!(shell.status()?.success(), "{script} failed");
        Ok(started.elapsed().as_secs_f64())
    };
    seconds_for("age-keygen -o identity 2>/dev/null; head -c 1G /dev/urandom >plain; sync")?;

    for (name, ours, theirs) in [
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
    ] {
        let mut times = Vec::new();
        for _ in 0..ROUNDS {
            seconds_for(&format!("rm -f *.{name}; sync"))?;
            times.push([
                seconds_for(ours)?,
                seconds_for(theirs)?,
                seconds_for(&format!("sync theirs.{name}"))?,
            ]);
        }

        // Keyfold's file is on the disk when the command ends, and age leaves its own in memory.
        let to_disk = times.iter().map(|[ours, age, sync]| (*ours, age + sync));
        report.ratio(
            &format!("keyfold {name}, against age and sync"),
            "seconds",
            to_disk,
            Bound::AtMost(1.0),
        );
        let to_memory = times.iter().map(|[ours, age, _]| (*ours, *age));
        report.ratio(
            &format!("keyfold {name}, against age alone"),
            "seconds",
            to_memory,
            Bound::None,
        );
    }

    seconds_for("cmp plain ours.open").map(drop)
}
