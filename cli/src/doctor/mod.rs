//! `keyfold doctor`: checks each HSM and protector, the mirror, that every record opens, the
//! sidecars' releases, and which losses the install survives. It writes nothing.

mod sidecars;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use keyfold_core::roots::{Check, Outcome};
use keyfold_operator::backup::{Backup, ClusterKeys};
use keyfold_operator::catalog::Verdict;
use keyfold_operator::config::Config;
use keyfold_operator::folder::DataFolder;
use keyfold_operator::mirror::Reading;
use keyfold_operator::offline::Offline;
use keyfold_operator::resources::ObjectName;
use keyfold_operator::roots::{Diagnosis, Roots, Scope};
use keyfold_operator::survival::{Safeguards, Survival};
use serde::Serialize;

use self::sidecars::Sidecars;
use crate::install::{ClusterTokens, is_operator_pod, load_config};
use crate::report::{Format, printable};
use crate::stdout::say;

// The arguments of `keyfold doctor`.
#[derive(Args)]
pub struct Options {
    /// The operator's config [default: the pod's own, in the operator's pod]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check this folder of `keyfold dev`, and not a cluster
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Check the records of this backup or mirror, and not the live ones
    #[arg(long, value_name = "FILE_OR_URL")]
    backup: Option<PathBuf>,
    /// Check only what the config names, before there is a cluster or a folder
    #[arg(long, conflicts_with_all = ["data", "backup"])]
    no_records: bool,
    /// Leave out the trial of each key spec, which makes RSA keys and takes seconds
    #[arg(long)]
    quick: bool,
}

impl Options {
    fn is_for_the_live_cluster(&self) -> bool {
        self.data.is_none() && self.backup.is_none() && !self.no_records
    }
}

/// Where the install is.
enum Place {
    Folder(DataFolder),
    Cluster(ClusterTokens),
}

/// Everything that was found, as `--output json` prints it.
#[derive(Serialize)]
struct Report {
    keyfold: &'static str,
    passed: bool,
    #[serde(flatten)]
    diagnosis: Diagnosis,
    records: RecordCount,
    survival: Survival,
    /// How many sidecars of each release are connected. Only the operator's pod can tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    sidecars: Option<BTreeMap<String, u64>>,
}

#[derive(Serialize)]
struct RecordCount {
    opened: usize,
    total: usize,
}

pub fn run(options: Options, format: Format) -> anyhow::Result<()> {
    let config = load_config(options.config.as_deref(), options.data.as_deref())?;
    let backup = options
        .backup
        .as_deref()
        .map(crate::source::read)
        .transpose()?;
    ensure!(
        !(options.no_records && config.uses_softhsm()),
        "--no-records needs a config that does not use Keyfold's own token"
    );

    let place = match &options.data {
        Some(path) => Place::Folder(DataFolder::beside_its_user(path, &config)?),
        None => Place::Cluster(ClusterTokens::prepare(&config)?),
    };

    crate::client::block_on(async {
        let (records, backup) = match (backup, &place) {
            (Some(backup), _) => (backup.records(), backup),
            (None, Place::Folder(folder)) => {
                folder.back_up().map(|backup| (backup.records(), backup))?
            }
            (None, Place::Cluster(_)) if options.no_records => (Vec::new(), Backup::default()),
            (None, Place::Cluster(_)) => {
                let cluster = ClusterKeys::connect(&config.key_namespace).await?;
                (cluster.records().await?, cluster.back_up().await?)
            }
        };
        let live = match &place {
            Place::Folder(folder) if config.mirror.is_some() => folder.known_objects()?,
            _ => backup.resources().map(|(name, _)| name).collect(),
        };
        let partitions = match place {
            Place::Folder(folder) => folder.partitions(&config)?,
            Place::Cluster(tokens) => tokens.open(&config).await?,
        };

        let install = Offline::read_only(&config, partitions, records).await;
        let report = examine(&install, &config, &backup, &live, &options).await;
        print(&report, format)
    })
}

async fn examine(
    install: &Offline,
    config: &Config,
    backup: &Backup,
    live: &BTreeSet<ObjectName>,
    options: &Options,
) -> Report {
    let needed = install
        .catalog
        .view()
        .records
        .under_roots(|_| true)
        .filter_map(|record| record.root())
        .collect();
    let scope = Scope {
        needed,
        with_key_specs: !options.quick,
    };
    let mut diagnosis = install.roots.diagnose(&scope).await;
    let checks = &mut diagnosis.checks;

    for version in backup.missing_versions() {
        checks.push(Check::new(
            version,
            Outcome::Fails,
            "it has no record; restore it from a backup",
        ));
    }

    let mut unmirrored = None;
    match (backup.mirror(), &config.mirror) {
        (Some(source), _) => {
            let refused = source.refused.iter();
            checks.extend(refused.map(|refusal| Check::new("the mirror", Outcome::Fails, refusal)));
            unmirrored = Some(source.refused.len());
        }
        (None, Some(mirror)) => {
            let examination =
                Reading::of(mirror)
                    .await
                    .compare(mirror, &install.catalog.view(), live);
            // An older backup is not expected to agree with the mirror.
            if options.backup.is_none() {
                checks.extend(examination.checks);
            }
            unmirrored = examination.unmirrored;
        }
        (None, None) => {}
    }

    let mut sidecars = None;
    if options.is_for_the_live_cluster() && is_operator_pod() {
        let counted = Sidecars::count(config).await;
        checks.extend(counted.checks);
        sidecars = Some(counted.by_release);
    }

    let view = install.catalog.view();
    let mut records = RecordCount {
        opened: 0,
        total: 0,
    };
    for record in view.records.all() {
        // A wrapped root that no record needs may have lost its protectors on purpose.
        let is_unused_root = record.wrapped_root().is_some()
            && record
                .root()
                .is_some_and(|root| !scope.needed.contains(&root));
        let problem = match &record.verdict {
            Verdict::Verified => None,
            _ if is_unused_root => continue,
            Verdict::Unopened(error) => Some(error.to_string()),
            Verdict::Unreadable(problem) => Some(problem.clone()),
            Verdict::Unchecked => Some("it was not checked".to_owned()),
        };

        records.total += 1;
        match problem {
            None => records.opened += 1,
            Some(problem) => checks.push(Check::new(
                format!("record {:?}", record.stored.name),
                Outcome::Fails,
                problem,
            )),
        }
    }

    Report {
        keyfold: env!("CARGO_PKG_VERSION"),
        passed: failures(checks) == 0,
        diagnosis,
        records,
        sidecars,
        survival: Safeguards::of(config).judge_with_mirror(
            &view,
            install.roots.as_ref(),
            unmirrored,
        ),
    }
}

fn failures(checks: &[Check]) -> usize {
    checks
        .iter()
        .filter(|check| check.outcome == Outcome::Fails)
        .count()
}

/// Prints the report, and fails if any of its checks has.
fn print(report: &Report, format: Format) -> anyhow::Result<()> {
    let checks = &report.diagnosis.checks;

    match format {
        Format::Json => say!("{}", serde_json::to_string_pretty(report)?),
        Format::Table => {
            for check in checks {
                say!("{}", line(check));
            }
            say!(
                "{} of {} records open",
                report.records.opened,
                report.records.total
            );
            print_survival(&report.survival)?;
            if !report.passed {
                say!("The table covers only the versions that open now. Mend the failures first.");
            }
        }
    }

    ensure!(report.passed, "{} checks failed", failures(checks));
    Ok(())
}

fn print_survival(survival: &Survival) -> anyhow::Result<()> {
    let mut rows = vec![
        vec![String::new()],
        vec!["WHAT IS LOST".to_owned(), "THE KEYS".to_owned()],
    ];
    for loss in &survival.losses {
        let verdict = if loss.survived {
            "survived"
        } else {
            "not survived"
        };
        rows.push(vec![
            loss.what.to_owned(),
            format!("{verdict}: {}", loss.detail),
        ]);
    }
    Format::Table.print(&(), |_| rows)?;

    for install in &survival.installs {
        say!(
            "This install's id is {}. Keep it with the recovery key.",
            printable(install)
        );
    }
    for key in &survival.keys_left_out {
        say!("Key {key} has origin HSM, so no recovery key can cover it.");
    }
    for key in &survival.tenant_held_keys {
        say!(
            "Key {key} is tenant-held, so no recovery key covers it. Its tenant's key was not tried: see its KeyStore."
        );
    }
    Ok(())
}

fn line(check: &Check) -> String {
    let mark = match check.outcome {
        Outcome::Works => "ok",
        Outcome::Fallback => "warn",
        Outcome::Unsupported => "no",
        Outcome::Fails => "FAIL",
    };
    let remedy = check.remedy.as_ref().map(|remedy| format!(". {remedy}"));

    printable(&format!(
        "{mark:6}{}: {}{}",
        check.subject,
        check.detail,
        remedy.unwrap_or_default()
    ))
}
