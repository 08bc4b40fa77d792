//! `keyfold-agent`, the sidecar program that the injection webhook adds to a pod.
//!
//! Start at `serve`, which builds the agent of this package's library and binds its listeners.
//! `probe` asks a running agent whether it is healthy.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, Parser};
use keyfold_agent::{
    Agent, AgentOptions, AwsListener, OperatorLink, Socket, SpoolOptions, VaultListener,
};
use keyfold_core::Principal;
use keyfold_proto::POD_SOCKET;
use keyfold_runtime::audit::{AuditLog, Detail, WhenFull};
use keyfold_runtime::drain::Drain;
use keyfold_runtime::process::{self, LogFormat};
use prometheus::Registry;

/// How long open calls have to finish after SIGTERM.
const DRAIN_TIME: Duration = Duration::from_secs(20);
const RUNTIME_SHUTDOWN_TIME: Duration = Duration::from_secs(1);
const AUDIT_FLUSH_TIME: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// Any user id may connect. Who can call is decided by which containers mount the socket.
const SOCKET_MODE: u32 = 0o666;

/// The Keyfold sidecar: serves envelope encryption on a Unix socket.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve until SIGTERM.
    Serve(Box<Serve>),
    /// Exit with 0 if the agent on the socket is ready.
    Probe {
        #[arg(long, default_value = POD_SOCKET)]
        socket: PathBuf,
        /// Ask only whether it listens, not whether it has reached the operator.
        #[arg(long)]
        live: bool,
    },
}

#[derive(Args)]
struct Serve {
    #[arg(long, default_value = POD_SOCKET)]
    socket: PathBuf,
    /// The key service, as https://HOST:PORT.
    #[arg(long)]
    operator: String,
    /// The certificate of the operator's CA, as PEM text.
    #[arg(
        long,
        env = "KEYFOLD_CA",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    ca: String,
    /// A service account token for the audience `keyfold`.
    #[arg(long)]
    token_file: PathBuf,
    /// This pod's NAMESPACE:SERVICE_ACCOUNT, for audit lines.
    #[arg(long)]
    caller: Principal,
    /// Append audit lines here, and not to standard output.
    #[arg(long)]
    audit: Option<PathBuf>,
    /// Let operations go unrecorded, and not fail, while the audit sink is behind.
    #[arg(long)]
    audit_drops_when_full: bool,
    /// Count successful uses of keys over a few seconds, and give them no lines of their own.
    #[arg(long)]
    audit_summary: bool,
    /// Where ciphertext waits for a client that sends everything before it reads.
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    spool_folder: PathBuf,
    #[arg(long, default_value_t = SpoolOptions::DEFAULT_LIMIT_BYTES)]
    spool_limit_bytes: u64,
    /// Also serve /metrics on this TCP port.
    #[arg(long)]
    metrics_port: Option<u16>,
    /// Also serve the AWS KMS protocol on this loopback address.
    #[arg(long)]
    aws: Option<std::net::SocketAddr>,
    /// Also serve the protocol of Vault's transit engine on this loopback address.
    #[arg(long)]
    vault: Option<std::net::SocketAddr>,
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Probe { socket, live } => probe(&socket, if live { "/livez" } else { "/healthz" }),
        Command::Serve(options) => run(*options),
    }
}

/// Sets the process up, serves until SIGTERM, and then writes out the rest of the audit log.
fn run(options: Serve) -> anyhow::Result<()> {
    process::init_logging(LogFormat::Json);
    process::forbid_core_dumps()?;
    process::allow_more_open_files();

    let when_full = if options.audit_drops_when_full {
        WhenFull::Drop
    } else {
        WhenFull::Refuse
    };
    let audit = AuditLog::open("agent", options.audit.as_deref(), when_full)
        .context("cannot open the audit log")?;
    if options.audit_summary {
        audit.set_detail(Detail::Summary)?;
    }

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let served = runtime.block_on(serve(options, audit.clone()));

    // Streams that the drain cut short write their audit lines as they are dropped, so the runtime
    // shuts down before the log is finished.
    runtime.shutdown_timeout(RUNTIME_SHUTDOWN_TIME);
    let audited = audit.finish(AUDIT_FLUSH_TIME);
    served.and(audited.map_err(Into::into))
}

async fn serve(options: Serve, audit: AuditLog) -> anyhow::Result<()> {
    let termination = process::termination()?;

    let registry = Registry::new();
    let agent = Agent::start(AgentOptions {
        caller: options.caller,
        operator: OperatorLink::over_tls(&options.operator, &options.ca, options.token_file)?,
        audit,
        spool: SpoolOptions {
            folder: options.spool_folder,
            limit_bytes: options.spool_limit_bytes,
        },
        registry: registry.clone(),
    });

    if let Some(port) = options.metrics_port {
        let agent = agent.clone();
        match process::listen(port) {
            Ok(listener) => {
                let readiness = move || agent.readiness();
                tokio::spawn(keyfold_runtime::metrics::serve(
                    listener, registry, readiness,
                ));
            }
            Err(error) => tracing::warn!(port, %error, "metrics are on the socket only"),
        }
    }

    let drain = Drain::default();
    if let Some(address) = options.aws {
        let listener = AwsListener::bind(address).await?;
        drain.spawn(listener.serve(agent.clone(), drain.clone()));
    }
    if let Some(address) = options.vault {
        let listener = VaultListener::bind(address).await?;
        drain.spawn(listener.serve(agent.clone(), drain.clone()));
    }
    let socket = Socket::bind(&options.socket, SOCKET_MODE)?;
    drain.spawn(socket.serve(agent.clone(), drain.clone()));
    tracing::info!(socket = %options.socket.display(), "serving");

    termination.await;
    drain.finish(DRAIN_TIME).await;
    agent.sign_off().await;
    Ok(())
}

/// Succeeds if the agent answers a GET of `path` with status 200.
fn probe(socket: &Path, path: &str) -> anyhow::Result<()> {
    let mut connection = UnixStream::connect(socket)
        .with_context(|| format!("cannot reach {}", socket.display()))?;
    connection.set_read_timeout(Some(PROBE_TIMEOUT))?;

    // With HTTP/1.0 the agent closes the connection after its answer, which ends the read.
    connection.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    connection.read_to_string(&mut answer)?;

    ensure!(
        answer.split(' ').nth(1) == Some("200"),
        "{}",
        answer.lines().last().unwrap_or("no answer")
    );
    Ok(())
}
