//! `keyfold dev`: the operator and the agent in one process, joined by the protocol that they speak
//! on a cluster.

mod banner;
mod readable_audit;

use std::env;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use hyper_util::rt::TokioIo;
use keyfold_agent::{
    Agent, AgentOptions, AwsListener, Credential, OperatorLink, Socket, SpoolOptions, VaultListener,
};
use keyfold_core::{KeyRef, Principal};
use keyfold_operator::config::Config;
use keyfold_operator::engine::Engine;
use keyfold_operator::folder::{DataFolder, Manifests};
use keyfold_operator::service::GrpcService;
use keyfold_runtime::audit::{AuditLog, WhenFull};
use keyfold_runtime::drain::Drain;
use keyfold_runtime::process::{self, LogFormat};
use prometheus::Registry;
use tonic::transport::Endpoint;

use self::readable_audit::ReadableAudit;
use crate::report::printable;

/// The name of the agent's socket in the data folder.
pub const SOCKET_NAME: &str = "agent.sock";
/// File permissions are the socket's only guard, so only its owner may connect.
const SOCKET_MODE: u32 = 0o600;
const DRAIN_TIME: Duration = Duration::from_secs(5);
/// How long the exit waits for blocking work, such as a call that is stuck in the HSM.
const SHUTDOWN_TIME: Duration = Duration::from_secs(1);
const PIPE_BYTES: usize = 64 * 1024;

// The arguments of `keyfold dev`.
#[derive(Args)]
pub struct Options {
    /// A manifest, or a folder of them; edits apply as they are saved
    #[arg(short, long = "filename", value_name = "FILE_OR_FOLDER")]
    pub files: Vec<PathBuf>,
    /// Where the keys and the SoftHSM2 token are kept [default: ~/.local/share/keyfold]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Where to listen [default: agent.sock in the data folder]
    #[arg(long, env = "KEYFOLD_SOCKET", value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Whose grants apply to callers
    #[arg(
        long = "as",
        value_name = "NAMESPACE:SERVICE_ACCOUNT",
        default_value = "default:default"
    )]
    pub caller: Principal,
    /// Also serve the AWS KMS protocol on this loopback address
    #[arg(long, value_name = "ADDR")]
    pub aws: Option<std::net::SocketAddr>,
    /// Also serve the protocol of Vault's transit engine on this loopback address
    #[arg(long, value_name = "ADDR")]
    pub vault: Option<std::net::SocketAddr>,
    /// Append audit lines to this file [default: standard output]
    #[arg(long, value_name = "FILE")]
    pub audit: Option<PathBuf>,
    /// The operator's config, to use an HSM, a wrapped root, a recovery key or a mirror
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Serve the keys of this backup or mirror, and make no versions [default --data: a temporary folder]
    #[arg(long, value_name = "FILE_OR_URL")]
    pub backup: Option<PathBuf>,
    /// Also serve the backup's grants that a key in --data no longer has; they may have been revoked on purpose
    #[arg(long, requires = "backup")]
    pub grants: bool,
}

/// What `keyfold kms-plugin` adds to `keyfold dev`.
#[derive(Default)]
pub struct Extras {
    /// Resources that are served beside those of the manifests.
    pub built_in: Vec<serde_json::Value>,
    /// A socket for the KMS v2 protocol, and its key.
    pub kubernetes: Option<(PathBuf, KeyRef)>,
}

/// Where the keys are kept without `--data`. It is not in the working folder, where `git clean`
/// would remove them.
pub fn default_data_folder() -> Option<PathBuf> {
    let configured = env::var_os("XDG_DATA_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    let data_home = configured.or_else(|| Some(env::home_dir()?.join(".local/share")))?;
    Some(data_home.join("keyfold"))
}

/// Opens the data folder, and serves its keys until the process is told to stop.
pub fn run(options: Options, extras: Extras) -> anyhow::Result<()> {
    process::init_logging(LogFormat::Text);
    process::allow_more_open_files();

    let mut config = options
        .config
        .as_deref()
        .map(Config::load)
        .transpose()?
        .unwrap_or_default();
    let mut backup = options
        .backup
        .as_deref()
        .map(crate::source::read)
        .transpose()?;
    if let Some(backup) = backup.as_mut().filter(|_| options.grants) {
        backup.put_back_dropped_grants();
    }
    config.adopt_only |= backup.is_some();
    if backup.is_some() && config.mirror.take_if(|mirror| !mirror.follow).is_some() {
        tracing::warn!("with --backup nothing is written to the config's mirror");
    }

    // Without `--data`, a backup is served from a temporary folder, which has no SoftHSM2 token
    // that could open it.
    let scratch = (backup.is_some() && options.data.is_none())
        .then(tempfile::tempdir)
        .transpose()?;
    ensure!(
        scratch.is_none() || !config.uses_softhsm(),
        "a backup needs its HSM: give --config, or the --data folder that has the token"
    );
    let data_path = scratch
        .as_ref()
        .map(|folder| folder.path().to_owned())
        .or(options.data.clone())
        .or_else(default_data_folder);
    let data_path = data_path.context("there is no home folder; give --data")?;

    let mut manifests = Manifests::open(options.files.clone())?;
    manifests.build_in(&extras.built_in)?;

    let data = DataFolder::open(&data_path, &config)?;
    if let Some(backup) = backup.as_mut().filter(|_| !options.grants) {
        for grant in data.leave_out_revoked_grants(backup)? {
            tracing::warn!(
                "left out: {}; its key is here without it, and --grants puts it back",
                printable(&grant)
            );
        }
    }
    if config.uses_softhsm() {
        tracing::info!(
            data = ?data_path,
            "the root key is in SoftHSM2, beside its PIN: this is no hardware root"
        );
    }

    let audit = open_audit_log(options.audit.as_deref(), config.audit_when_full)?;
    audit.set_detail(config.audit)?;

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()?;
    let registry = Registry::new();
    let start = data.start(&config, manifests, backup, &registry);
    let served = runtime.block_on(serve(
        options,
        extras,
        &data_path,
        start,
        registry.clone(),
        audit.clone(),
    ));

    runtime.shutdown_timeout(SHUTDOWN_TIME);
    let audited = audit.finish(DRAIN_TIME);
    served.and(audited.map_err(Into::into))
}

/// At a terminal, a person reads the lines. Anywhere else they stay JSON.
fn open_audit_log(file: Option<&Path>, when_full: WhenFull) -> anyhow::Result<AuditLog> {
    let log = if file.is_none() && io::stdout().is_terminal() {
        AuditLog::new("agent", ReadableAudit::to(io::stdout()), when_full)
    } else {
        AuditLog::open("agent", file, when_full)
    };

    log.with_context(|| {
        let path = file.unwrap_or(Path::new("on standard output"));
        format!("cannot open the audit log {}", path.display())
    })
}

async fn serve(
    options: Options,
    extras: Extras,
    data_path: &Path,
    start: impl Future<Output = anyhow::Result<Engine>>,
    registry: Registry,
    audit: AuditLog,
) -> anyhow::Result<()> {
    let termination = process::termination()?;

    let socket_path = options
        .socket
        .unwrap_or_else(|| data_path.join(SOCKET_NAME));
    let socket = Socket::bind(&socket_path, SOCKET_MODE)?;
    let is_for_a_person = extras.kubernetes.is_none();
    let kubernetes = extras
        .kubernetes
        .map(|(path, key)| Socket::bind(&path, SOCKET_MODE).map(|socket| (socket, key)))
        .transpose()?;
    let aws = match options.aws {
        Some(address) => Some(AwsListener::bind(address).await?),
        None => None,
    };
    let vault = match options.vault {
        Some(address) => Some(VaultListener::bind(address).await?),
        None => None,
    };

    let engine = start.await?;
    let drain = Drain::default();

    // The key service has a drain of its own, so that it outlives the socket's drain and calls in
    // flight can finish.
    let keys = engine
        .key_service(
            Arc::new(options.caller.clone()),
            audit.for_component("operator"),
            Drain::default(),
        )
        .await;
    let agent = Agent::start(AgentOptions {
        caller: options.caller.clone(),
        operator: in_process(keys.clone()),
        audit,
        spool: SpoolOptions {
            folder: data_path.to_owned(),
            limit_bytes: SpoolOptions::DEFAULT_LIMIT_BYTES,
        },
        registry,
    });

    if let Some(listener) = aws {
        tracing::info!(
            "serving the AWS KMS protocol on http://{}",
            listener.address()?
        );
        drain.spawn(listener.serve(agent.clone(), drain.clone()));
    }
    if let Some(listener) = vault {
        tracing::info!(
            "serving Vault's transit protocol on http://{}",
            listener.address()?
        );
        drain.spawn(listener.serve(agent.clone(), drain.clone()));
    }
    if let Some((socket, key)) = kubernetes {
        drain.spawn(socket.serve_kubernetes(agent.clone(), key, drain.clone()));
    }
    drain.spawn(socket.serve(agent.clone(), drain.clone()));
    tracing::info!(socket = ?socket_path, "serving as {}", options.caller);
    if is_for_a_person {
        banner::print(
            &engine.catalog.view(),
            &options.caller,
            &socket_path,
            data_path,
        );
    }

    termination.await;
    drain.finish(DRAIN_TIME).await;
    agent.sign_off().await;
    keys.sign_off().await;
    Ok(())
}

/// Links the agent to the key service by pipes in memory.
fn in_process(keys: Arc<GrpcService>) -> OperatorLink {
    let connector = tower::service_fn(move |_| {
        let (agent_end, operator_end) = tokio::io::duplex(PIPE_BYTES);
        keys.serve(operator_end);
        std::future::ready(Ok::<_, std::io::Error>(TokioIo::new(agent_end)))
    });

    OperatorLink {
        channel: Endpoint::from_static("http://operator").connect_with_connector_lazy(connector),
        credential: Credential::None,
    }
}
