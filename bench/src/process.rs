//! Placing processes on cores, and reading what they used.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command};

use anyhow::Context;
use rustix::thread::{CpuSet, Pid, sched_setaffinity};

const SERVER_CORE: usize = 0;
const LOAD_CORE: usize = 1;

/// Linux's `USER_HZ`.
const TICKS_PER_SECOND: f64 = 100.0;

/// Keeps this thread on one core. The processes that it starts afterwards inherit that core.
fn pin_to(core: usize) -> anyhow::Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core);
    sched_setaffinity(None, &cores).context("the benchmark needs cores 0 and 1")
}

/// A loopback address whose port was free a moment ago.
pub fn free_address() -> anyhow::Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// A command that runs this program in one of its other roles.
pub fn in_role(role: &str) -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(role);
    Ok(command)
}

/// The user and system time of all of a process's threads.
pub fn cpu_seconds_of(process: u32) -> anyhow::Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;

    // The process's name may hold spaces, so fields are counted from its end. The two that are
    // taken are `utime` and `stime`.
    let (_, fields) = stat.rsplit_once(") ").context("no process name")?;
    let times = fields.split(' ').skip(11).take(2);
    Ok(times.map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}

pub fn peak_kibibytes_of(process: u32) -> anyhow::Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(kibibytes.context("no VmHWM")?.trim().parse()?)
}

/// Moves every thread of a running process to the servers' core, or else lets it use both cores.
pub fn place(process: u32, is_pinned: bool) -> anyhow::Result<()> {
    let mut cores = CpuSet::new();
    cores.set(SERVER_CORE);
    if !is_pinned {
        cores.set(LOAD_CORE);
    }

    for thread in fs::read_dir(format!("/proc/{process}/task"))? {
        let id = thread?.file_name().to_string_lossy().parse()?;
        sched_setaffinity(Pid::from_raw(id), &cores)?;
    }
    Ok(())
}

/// A process on the servers' core, which is killed when this is dropped.
pub struct Server(pub Child);

impl Server {
    /// Starts the process, and leaves this thread on the load's core.
    pub fn start(command: &mut Command) -> anyhow::Result<Self> {
        pin_to(SERVER_CORE)?;
        let server = Self(command.spawn()?);
        pin_to(LOAD_CORE)?;
        Ok(server)
    }

    /// Waits for the line by which the process says that it is ready. If its output, which must be
    /// piped, ends first, the error is `if_ended`.
    pub fn await_first_line(&mut self, if_ended: &'static str) -> anyhow::Result<()> {
        let output = self.0.stdout.take().context("it was piped")?;
        BufReader::new(output).lines().next().context(if_ended)??;
        Ok(())
    }

    pub fn cpu_seconds(&self) -> anyhow::Result<f64> {
        cpu_seconds_of(self.0.id())
    }

    /// The most memory that it has had resident.
    pub fn peak_mebibytes(&self) -> anyhow::Result<f64> {
        Ok(peak_kibibytes_of(self.0.id())? / 1024.0)
    }

    pub fn stop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
