//! Setting up a server's process: logging, resource limits, signals and listening ports.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

/// How log lines are written.
pub enum LogFormat {
    Json,
    Text,
}

/// Sends logs to standard error, since standard output is for audit lines. `KEYFOLD_LOG` sets the
/// level.
pub fn init_logging(format: LogFormat) {
    let level = std::env::var("KEYFOLD_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(Level::INFO);

    // Libraries stay at WARN whatever the level: their debug output has frames and Secrets in it.
    let filter = Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target("keyfold", level)
        // This logs each failed request to the API server, without a cause. Its caller logs that.
        .with_target("kube_client::client::builder", LevelFilter::OFF);

    let lines = fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = match format {
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
        LogFormat::Text => lines.boxed(),
    };

    tracing_subscriber::registry()
        .with(lines.with_filter(filter))
        .init();
}

/// Keeps unwrapped keys out of core dumps, and away from other processes of the same user.
pub fn forbid_core_dumps() -> io::Result<()> {
    let no_dumps = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    setrlimit(Resource::Core, no_dumps)?;

    // A core handler behind a pipe ignores the limit above.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;

    Ok(())
}

/// Raises the limit on open files. A container runtime's default of 1,024 would be reached long
/// before a server's own limit on connections.
pub fn allow_more_open_files() {
    const WANTED: u64 = 16_384;

    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let allowed = maximum.map_or(WANTED, |maximum| maximum.min(WANTED));

    if current.is_some_and(|current| current < allowed) {
        let raised = Rlimit {
            current: Some(allowed),
            maximum,
        };
        // If this is refused, the limit on connections follows the lower number.
        let _ = setrlimit(Resource::Nofile, raised);
    }
}

/// Listens from now on, and resolves at the first SIGTERM, SIGINT or SIGHUP.
pub fn termination() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(if heeds_hangups() {
        SignalKind::hangup()
    } else {
        SignalKind::terminate()
    })?;

    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

/// Under `nohup` the signal is ignored, and listening for it would undo that.
fn heeds_hangups() -> bool {
    const HANGUP_BIT: u64 = 1;

    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|signals| signals & HANGUP_BIT == 0)
}

/// Listens on every address of the pod, whether or not it has IPv6.
pub fn listen(port: u16) -> io::Result<TcpListener> {
    listen_on((Ipv6Addr::UNSPECIFIED, port).into())
        .or_else(|_| listen_on((Ipv4Addr::UNSPECIFIED, port).into()))
}

/// Listens on one address, with a long backlog.
pub fn listen_on(address: SocketAddr) -> io::Result<TcpListener> {
    /// Room for the sidecars that all come back when a replica restarts.
    const BACKLOG: u32 = 4096;

    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };

    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
