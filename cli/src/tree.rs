//! `keyfold tree`: roots, domains, keys, versions and grants, as the records' headers claim them.
//! It needs no HSM.

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::Args;
use jiff::Timestamp;
use keyfold_core::KeyName;
use keyfold_core::model::version::KeyVersion;
use keyfold_operator::backup::{Backup, ClusterKeys};
use keyfold_operator::catalog::{Catalog, KeyView, View};
use keyfold_operator::config::Config;
use keyfold_operator::resources::Kind;
use kube::api::DynamicObject;
use serde::Serialize;
use serde_json::json;

use crate::backup::open_without_hsm;
use crate::cluster::ClusterOptions;
use crate::report::note;
use crate::report::{Format, cell, printable};
use keyfold_core::Operation;
use keyfold_core::access::Effect;
use keyfold_core::model::metadata::KeyState;
use keyfold_operator::resources::{ContextSpec, KeyGrantSpec, PrincipalPattern, Statement};

// The arguments of `keyfold tree`.
#[derive(Args)]
pub struct Options {
    /// Draw this folder of `keyfold dev` [default: its default folder if that exists, or else the cluster]
    #[arg(long, value_name = "DIR", conflicts_with = "backup")]
    data: Option<PathBuf>,
    /// Draw this backup or mirror
    #[arg(long, value_name = "FILE")]
    backup: Option<PathBuf>,
    /// The namespace of the sealed keys
    #[arg(long, value_name = "NAME", default_value_t = Config::default().key_namespace)]
    key_namespace: String,
    #[command(flatten)]
    cluster: ClusterOptions,
}

/// The versions under one domain, by key.
type Keys<'v> = BTreeMap<KeyName, Vec<&'v KeyVersion>>;
/// The domains under one root, by namespace and by the time when they were made.
type Domains<'v> = BTreeMap<(&'v str, Timestamp), Keys<'v>>;

#[derive(Serialize)]
struct Node {
    kind: &'static str,
    name: String,
    detail: String,
    children: Vec<Node>,
}

pub async fn run(options: Options, format: Format) -> anyhow::Result<()> {
    let default_folder = crate::dev::default_data_folder()
        .filter(|folder| folder.exists() && !options.cluster.is_wanted());
    if let Some(folder) = &default_folder
        && options.data.is_none()
        && options.backup.is_none()
    {
        note(format_args!(
            "this is the folder {} of `keyfold dev`; give --data for another, or --cluster",
            folder.display()
        ));
    }

    let (backup, grants) = match (&options.backup, options.data.or(default_folder)) {
        (Some(file), _) => (crate::source::fetch(file).await?, Vec::new()),
        (None, Some(path)) => {
            // A folder's backup lacks the grants that came from `-f`, so they are read separately.
            let folder = open_without_hsm(&path)?;
            (folder.back_up()?, folder.last_grants()?)
        }
        (None, None) => {
            let client = options.cluster.connect().await?.client;
            let cluster = ClusterKeys::new(client, &options.key_namespace);
            (cluster.back_up().await?, Vec::new())
        }
    };

    let catalog = unverified_catalog(&backup, &grants);
    let roots = root_nodes(&catalog.view(), options.cluster.namespace.as_deref());

    format.print(&json!({"roots": roots}), |_| {
        let mut lines = Vec::new();
        for root in &roots {
            root.draw("", "", &mut lines);
        }
        lines
    })
}

/// Fills a catalog that believes every record's header, since there is no HSM to open the seals.
fn unverified_catalog(backup: &Backup, grants: &[DynamicObject]) -> Catalog {
    let catalog = Catalog::default();
    for (name, object) in backup.resources() {
        catalog.put_object(name.kind, object);
    }
    for grant in grants {
        catalog.put_object(Kind::KeyGrant, grant);
    }
    for record in backup.records() {
        catalog.put_record(record);
    }

    // Collect first: the view holds a lock that judging a record needs.
    let unchecked: Vec<_> = catalog.view().records.unchecked().cloned().collect();
    for record in &unchecked {
        catalog.judge_record(record, Ok(()));
    }
    catalog
}

fn root_nodes(view: &View, namespace: Option<&str>) -> Vec<Node> {
    let versions = view
        .records
        .all()
        .filter_map(|record| record.version.as_ref().zip(record.header.as_ref()));

    let mut roots: BTreeMap<(&str, &str), Domains<'_>> = BTreeMap::new();
    for (version, header) in versions {
        if namespace.is_none_or(|namespace| namespace == version.namespace) {
            let domains = roots
                .entry((&header.domain.root.label, &header.domain.environment))
                .or_default();
            let keys = domains
                .entry((&version.namespace, header.domain.created_at))
                .or_default();
            keys.entry(version.key()).or_default().push(version);
        }
    }

    let domain = |((namespace, made_at), keys): ((&str, Timestamp), Keys<'_>)| {
        let children = keys
            .into_iter()
            .map(|(name, versions)| key_node(&name, view.key(&name), versions))
            .collect();
        Node {
            kind: "domain",
            name: namespace.to_owned(),
            detail: format!("made {made_at:.0}"),
            children,
        }
    };
    let root = |((label, environment), domains): ((&str, &str), BTreeMap<_, _>)| Node {
        kind: "root",
        name: label.to_owned(),
        detail: format!("environment {environment}"),
        children: domains.into_iter().map(domain).collect(),
    };
    roots.into_iter().map(root).collect()
}

/// A key appears under each domain that has a version of it. Its grants appear once, under the
/// domain of its newest version.
fn key_node(name: &KeyName, key: Option<KeyView<'_>>, mut versions: Vec<&KeyVersion>) -> Node {
    let now = Timestamp::now();
    versions.sort_by_key(|version| version.version);
    let current = key
        .as_ref()
        .and_then(|key| key.current(now))
        .map(|version| version.version_id);

    let oldest_in_use = key.as_ref().map_or(1, KeyView::min_decrypt_version);
    let mark = |version: &KeyVersion| match version.activates_at {
        _ if current == Some(version.version_id) => ", current".to_owned(),
        _ if version.version < oldest_in_use => ", disabled by minDecryptVersion".to_owned(),
        Some(start) if start > now => format!(", encrypts from {start:.0}"),
        _ => String::new(),
    };

    let mut children: Vec<Node> = versions
        .iter()
        .map(|version| version_node(version, &mark(version)))
        .collect();
    if let Some(key) = &key
        && let Some(newest) = key.records.history.newest()
        && versions.contains(&newest)
    {
        children.extend(grant_nodes(name, key, now));
        children.extend(policy_nodes(name, key));
    }

    let shape = &versions[0].shape;
    let state = match &key {
        Some(key) if key.spec().is_none() => "invalid spec".to_owned(),
        Some(key) => key.state(now).to_string(),
        None => "no KmsKey".to_owned(),
    };
    let holder = shape
        .key_store
        .as_ref()
        .map(|store| format!(", held by KeyStore {store}"))
        .unwrap_or_default();
    let detail = format!(
        "{}, {}, origin {}{holder}, {state}, {}",
        shape.key_spec, shape.usage, shape.origin, versions[0].key_id
    );
    Node {
        kind: "key",
        name: name.to_string(),
        detail,
        children,
    }
}

fn version_node(version: &KeyVersion, mark: &str) -> Node {
    let detail = format!(
        "{}, made {:.0}{mark}",
        version.version_id, version.created_at
    );
    Node::leaf("version", version.version.to_string(), detail)
}

/// The key's grants, in the order of their names. One that allows nothing says why.
fn grant_nodes(name: &KeyName, key: &KeyView<'_>, now: Timestamp) -> Vec<Node> {
    let mut nodes = Vec::new();
    for grant in key.grants() {
        let detail = match &grant.spec {
            Ok(spec) => grant_detail(name, key, spec, now),
            Err(problem) => format!("NOT IN FORCE: {problem}"),
        };
        nodes.push(Node::leaf("grant", grant.meta.object.name.clone(), detail));
    }

    nodes.sort_by(|left, right| left.name.cmp(&right.name));
    nodes
}

fn grant_detail(name: &KeyName, key: &KeyView<'_>, spec: &KeyGrantSpec, now: Timestamp) -> String {
    let grantee = spec.principal(&name.namespace);
    let shape = key.shape();
    let fits = |operation: &Operation| operation.fits(shape.key_spec, shape.usage);
    let fitting: Vec<Operation> = spec.operations.iter().copied().filter(fits).collect();
    if fitting.is_empty() {
        let operations = cell(&json!(spec.operations));
        return format!(
            "NOT IN FORCE, since this kind of key cannot {operations}: it lets \
                 {grantee} only describe the key"
        );
    }

    let rights = rights(&fitting, spec.context.as_ref());
    let expiry = spec.expires_at.as_ref().map(|time| time.0);

    let obstacle = match expiry {
        Some(expiry) if expiry <= now => Some(format!("it expired at {expiry:.0}")),
        _ if key.spec().is_none() => Some("the key's spec is invalid".to_owned()),
        _ if key.state(now) != KeyState::Enabled => Some(format!("the key is {}", key.state(now))),
        _ if key.terms(&grantee, now).crosses_environments() => {
            Some("the grantee is in another environment".to_owned())
        }
        _ => None,
    };
    match (obstacle, expiry) {
        (Some(obstacle), _) => format!("NOT IN FORCE, since {obstacle}: {grantee} could {rights}"),
        (None, Some(expiry)) => format!("{grantee} may {rights} until {expiry:.0}"),
        (None, None) => format!("{grantee} may {rights}"),
    }
}

/// The statements of the key's own policy. An Allow is as good as a grant, and a Deny beats both.
fn policy_nodes(name: &KeyName, key: &KeyView<'_>) -> Vec<Node> {
    let principal = |pattern: &PrincipalPattern| {
        let namespace = pattern.namespace.as_deref().unwrap_or(&name.namespace);
        format!(
            "{namespace}:{}",
            pattern.service_account.as_deref().unwrap_or("*")
        )
    };
    let node = |statement: &Statement| {
        let principals = Vec::from_iter(statement.principals.iter().map(principal)).join(", ");
        let rights = rights(&statement.operations, statement.context.as_ref());
        match statement.effect {
            Effect::Allow => Node::leaf(
                "policy",
                "Allow".to_owned(),
                format!("{principals} may {rights}"),
            ),
            Effect::Deny => Node::leaf(
                "policy",
                "Deny".to_owned(),
                format!("{principals} may not {rights}, whatever the grants say"),
            ),
        }
    };

    let aws_node = |(name, effect, operations): (&str, Effect, &[Operation])| {
        let operations = if operations == Operation::ALL {
            "every operation".to_owned()
        } else {
            rights(operations, None)
        };
        let detail = format!("statement {name} of spec.awsPolicy is about {operations}");
        Node::leaf("policy", effect.to_string(), detail)
    };

    let Some(spec) = key.spec() else {
        return Vec::new();
    };
    let of_aws = spec
        .aws_policy
        .iter()
        .flat_map(|policy| policy.parsed().summary());
    spec.policy
        .iter()
        .map(node)
        .chain(of_aws.map(aws_node))
        .collect()
}

fn rights(operations: &[Operation], context: Option<&ContextSpec>) -> String {
    let operations = cell(&json!(operations));
    match context {
        Some(limit) => format!("{operations} within {}", cell(&json!(limit))),
        None => operations,
    }
}

impl Node {
    fn leaf(kind: &'static str, name: String, detail: String) -> Self {
        Self {
            kind,
            name,
            detail,
            children: Vec::new(),
        }
    }

    /// Adds this node's line after `own_prefix`, and the lines of its descendants after `prefix`.
    fn draw(&self, own_prefix: &str, prefix: &str, lines: &mut Vec<Vec<String>>) {
        let line = format!("{own_prefix}{} {}  ({})", self.kind, self.name, self.detail);
        lines.push(vec![printable(&line)]);

        for (index, child) in self.children.iter().enumerate() {
            let is_last = index + 1 == self.children.len();
            let branch = if is_last { "└── " } else { "├── " };
            let indent = if is_last { "    " } else { "│   " };
            child.draw(
                &format!("{prefix}{branch}"),
                &format!("{prefix}{indent}"),
                lines,
            );
        }
    }
}
