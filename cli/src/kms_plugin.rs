//! `keyfold kms-plugin`: a Kubernetes KMS v2 provider. It needs only its folder and the HSM, never
//! the cluster.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use keyfold_core::{KeyRef, Principal};
use keyfold_operator::resources::API_VERSION;
use serde_json::{Value, json};

use crate::dev::{self, Extras};

// The arguments of `keyfold kms-plugin`.
#[derive(Args)]
pub struct Options {
    /// The socket that the EncryptionConfiguration names
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// Where the sealed key is kept; losing it loses every Secret in the cluster
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The operator's config, which names the root and the mirror [default: a SoftHSM2 token in the data folder]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The key's name, in the namespace `default`; it is made if it is not there
    #[arg(long, value_name = "NAME", default_value = "kubernetes")]
    key: String,
    /// More manifests, such as a RotationPolicy
    #[arg(short, long = "filename", value_name = "FILE_OR_FOLDER")]
    files: Vec<PathBuf>,
    /// Serve the key of this backup or mirror as it is now, and make no versions
    #[arg(long, value_name = "FILE_OR_URL")]
    backup: Option<PathBuf>,
    /// Also serve the backup's grants that the key in --data no longer has
    #[arg(long, requires = "backup")]
    grants: bool,
    /// Append audit lines to this file [default: standard output]
    #[arg(long, value_name = "FILE")]
    audit: Option<PathBuf>,
}

/// Runs `keyfold dev` with a built-in key, a grant for the API server, and a KMS v2 socket.
pub fn run(options: Options) -> anyhow::Result<()> {
    let caller = Principal {
        namespace: "default".to_owned(),
        service_account: "kube-apiserver".to_owned(),
    };
    let key = format!("{}:{}", caller.namespace, options.key)
        .parse::<KeyRef>()
        .ok()
        .filter(|key| matches!(key, KeyRef::Name { .. }));
    let key = key.context("--key must be a lower-case name")?;

    let grant = json!({
        "key": options.key,
        "grantee": {"serviceAccount": caller.service_account},
        "operations": ["Encrypt", "Decrypt"],
    });
    let extras = Extras {
        built_in: vec![
            resource("KmsKey", &options.key, json!({})),
            resource("KeyGrant", &caller.service_account, grant),
        ],
        kubernetes: Some((options.socket, key)),
    };

    let dev_options = dev::Options {
        files: options.files,
        data: Some(options.data),
        socket: None,
        caller,
        aws: None,
        vault: None,
        audit: options.audit,
        config: options.config,
        backup: options.backup,
        grants: options.grants,
    };
    dev::run(dev_options, extras)
}

fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({
        "apiVersion": API_VERSION,
        "kind": kind,
        "metadata": {"name": name},
        "spec": spec,
    })
}
