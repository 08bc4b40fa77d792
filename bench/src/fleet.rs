//! Many sidecars on one operator. Each is a whole agent in this process, with a TLS connection and
//! an identity of its own.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use futures::future::try_join_all;
use hyper_util::rt::TokioIo;
use keyfold_agent::{Agent, AgentOptions, OperatorLink, SpoolOptions, serve_connection};
use keyfold_proto::v1::kms_client::KmsClient;
use keyfold_proto::v1::{GenerateDataKeyRequest, KeyRequest};
use keyfold_runtime::audit::{AuditLog, WhenFull};
use keyfold_testkit::manifest;
use prometheus::Registry;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tonic::transport::{Channel, Endpoint};

use crate::report::{Bound, Report};
use crate::rig::Operator;

const SIDECARS: usize = 2000;
const ROUNDS: usize = 3;
/// After a revocation, so many sidecars are asked whether they refuse.
const CHECKED_SIDECARS: usize = 2000;
/// The spec of a key that every sidecar of a fleet may lease.
pub const FOR_EVERYONE: &str = "policy: [{effect: Allow, principals: [{namespace: default}], \
                                operations: [Encrypt, Decrypt, GenerateDataKey]}]";
const PATIENCE: Duration = Duration::from_secs(120);

/// One sidecar of the fleet: a client of its agent, and that agent's metrics.
pub struct Member {
    client: KmsClient<Channel>,
    agent: Arc<Agent>,
    registry: Registry,
}

impl Member {
    /// Starts sidecar number `n`, and makes its first call, which leases the key.
    pub async fn join(operator: &Operator, audit: &AuditLog, n: usize) -> anyhow::Result<Self> {
        let caller = format!("default:s{n}");
        let token = operator.path(&format!("token-{n}"));
        let registry = Registry::new();
        if !token.exists() {
            std::fs::write(&token, &caller)?;
        }

        let agent = Agent::start(AgentOptions {
            caller: caller.parse()?,
            operator: OperatorLink::over_tls(
                &format!("https://{}", operator.address),
                &operator.certificate,
                token,
            )?,
            audit: audit.for_component("agent"),
            spool: SpoolOptions {
                folder: std::env::temp_dir(),
                limit_bytes: 0,
            },
            registry: registry.clone(),
        });
        agent.ready().await;

        // The client reaches its agent through a pipe in memory.
        let served = agent.clone();
        let connector = tower::service_fn(move |_| {
            let agent = served.clone();
            let (near, far) = tokio::io::duplex(4096);
            async move {
                serve_connection(agent, far).await;
                anyhow::Ok(TokioIo::new(near))
            }
        });
        let channel =
            Endpoint::from_static("http://localhost").connect_with_connector_lazy(connector);
        let member = Self {
            client: KmsClient::new(channel),
            agent,
            registry,
        };

        member.call().await?;
        Ok(member)
    }

    pub async fn call(&self) -> anyhow::Result<()> {
        let request = GenerateDataKeyRequest {
            key: "orders".to_owned(),
            ..Default::default()
        };

        let answer = self.client.clone().generate_data_key(request).await?;
        ensure!(answer.get_ref().plaintext.len() == 32, "a wrong answer");
        Ok(())
    }

    /// The sum of the series of a metric that have all these labels.
    fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let family = self
            .registry
            .gather()
            .into_iter()
            .find(|family| family.name() == name)
            .unwrap_or_default();

        let series = family.get_metric().iter().filter(|series| {
            labels.iter().all(|&value| {
                series
                    .get_label()
                    .iter()
                    .any(|label| label.value() == value)
            })
        });
        series
            .map(|series| series.get_gauge().get_value() + series.get_counter().get_value())
            .sum()
    }

    fn leases_fetched(&self) -> f64 {
        self.metric("keyfold_agent_operator_calls_total", &["Lease", "ok"])
    }
}

/// Disables the key, and waits until no sidecar has a lease. Each can then only ask the operator,
/// which refuses.
pub async fn seconds_to_revoke(fleet: &[Member]) -> anyhow::Result<f64> {
    let started = Instant::now();
    let request = KeyRequest {
        key: "orders".to_owned(),
    };
    fleet[0].client.clone().disable_key(request).await?;

    for member in fleet {
        while member.agent.lease_count() > 0 {
            ensure!(started.elapsed() < PATIENCE, "a sidecar kept its lease");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
    let seconds = started.elapsed().as_secs_f64();

    for member in fleet.iter().step_by(fleet.len().div_ceil(CHECKED_SIDECARS)) {
        let result = member.call().await;
        ensure!(
            result.is_err_and(|error| error.to_string().contains("disabled")),
            "a sidecar was not refused"
        );
    }
    Ok(seconds)
}

/// What one run of a fleet measured.
struct Figures {
    seconds_to_join: f64,
    operator_mebibytes: f64,
    operator_micros_for_each: f64,
    seconds_to_recover: f64,
    warm_calls: usize,
    seconds_to_revoke: f64,
}

/// Starts `count` sidecars, kills and restarts their operator, and then disables their key.
///
/// Any call that fails while the operator is away ends the run.
#[tokio::main(flavor = "current_thread")]
async fn measure(count: usize) -> anyhow::Result<Figures> {
    let operator = Operator::start(&manifest("KmsKey", "orders", FOR_EVERYONE))?;
    let audit = AuditLog::open(
        "agent",
        Some(&operator.path("agents.log")),
        WhenFull::Refuse,
    )?;

    let started = Instant::now();
    let cpu_before = operator.process.cpu_seconds()?;
    let fleet = try_join_all((0..count).map(|n| Member::join(&operator, &audit, n))).await?;
    let seconds_to_join = started.elapsed().as_secs_f64();
    let operator_mebibytes = operator.process.peak_mebibytes()?;
    let operator_micros_for_each =
        (operator.process.cpu_seconds()? - cpu_before) * 1e6 / count as f64;

    let fetched_before = Vec::from_iter(fleet.iter().map(Member::leases_fetched));
    let started = Instant::now();
    let mut warm_calls = 0;
    let restart = tokio::task::spawn_blocking(move || {
        let mut operator = operator;
        operator.restart().map(|_| operator)
    });

    // A sidecar is back once it has fetched a lease again. Until all are, they take turns at calls.
    let mut waiting = Vec::from_iter(fleet.iter().zip(fetched_before));
    while let Some((member, before)) = waiting.last() {
        ensure!(
            started.elapsed() < PATIENCE,
            "{} sidecars did not come back",
            waiting.len()
        );

        fleet[warm_calls % count].call().await?;
        warm_calls += 1;

        if member.leases_fetched() > *before {
            waiting.pop();
        }
    }
    let seconds_to_recover = started.elapsed().as_secs_f64();

    // Dropping the operator would kill it, so it is kept to the end.
    let _operator = restart.await??;

    let seconds_to_revoke = seconds_to_revoke(&fleet).await?;

    Ok(Figures {
        seconds_to_join,
        operator_mebibytes,
        operator_micros_for_each,
        seconds_to_recover,
        warm_calls,
        seconds_to_revoke,
    })
}

/// Lets this process open as many files as it may, since each sidecar has a connection.
pub fn raise_open_file_limit() -> anyhow::Result<()> {
    let limit = getrlimit(Resource::Nofile);
    let raised = Rlimit {
        current: limit.maximum,
        ..limit
    };
    Ok(setrlimit(Resource::Nofile, raised)?)
}

pub fn run(_: &Path, report: &mut Report) -> anyhow::Result<()> {
    raise_open_file_limit()?;

    let rounds = (0..ROUNDS)
        .map(|_| Ok((measure(SIDECARS)?, measure(SIDECARS / 10)?)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let both = |figure: fn(&Figures) -> f64| {
        rounds
            .iter()
            .map(move |(many, few)| (figure(many), figure(few)))
    };
    let of_many = |figure: fn(&Figures) -> f64| both(figure).map(|(many, _)| many);

    let name = "2,000 sidecars, against 200";
    report.ratio(
        name,
        "seconds to connect and lease",
        both(|figures| figures.seconds_to_join),
        Bound::AtMost(12.0),
    );
    report.ratio(
        name,
        "the operator's peak MiB",
        both(|figures| figures.operator_mebibytes),
        Bound::AtMost(12.0),
    );

    report.figure(
        "the operator's CPU for one to connect and lease, µs",
        of_many(|figures| figures.operator_micros_for_each),
        Bound::None,
    );
    report.figure(
        "seconds for 2,000 to come back after a kill",
        of_many(|figures| figures.seconds_to_recover),
        Bound::None,
    );
    report.figure(
        "warm calls meanwhile, none failing",
        of_many(|figures| figures.warm_calls as f64),
        Bound::None,
    );
    report.figure(
        "seconds for a revocation to reach all afterwards",
        of_many(|figures| figures.seconds_to_revoke),
        Bound::AtMost(1.0),
    );

    Ok(())
}
