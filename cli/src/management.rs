//! The commands that list and manage keys: through the socket, or on a cluster with the user's own
//! rights.

use clap::{Args, Subcommand};
use keyfold_core::model::metadata::KeyMetadata;
use keyfold_core::{Context, ErrorCode, KmsError};
use keyfold_proto::{Action, KeyPage, Managed, v1};
use serde_json::{Map, Value, json};

use crate::client::{Client, Connection, ContextOption, agent_error};
use crate::cryptography::Named;
use crate::report::note;
use crate::report::warn;
use crate::report::{Format, columns};
use jiff::{SignedDuration, Timestamp};
use keyfold_core::error::quoted;

// The subcommands that list and manage keys.
#[derive(Subcommand)]
pub enum Command {
    /// List keys
    #[command(after_help = "Example:\n  keyfold list --output json")]
    List {
        /// On a cluster, in every namespace
        #[arg(short = 'A', long)]
        all_namespaces: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// Show a key
    #[command(after_help = "Example:\n  keyfold describe orders")]
    Describe(OnKey),
    /// Make a key
    #[command(after_help = "Example:\n  keyfold create releases --spec ECC_P256")]
    Create(Creation),
    /// Give a key a new version
    #[command(after_help = "Example:\n  keyfold rotate orders")]
    Rotate(OnKey),
    /// Let a disabled key be used again
    #[command(after_help = "Example:\n  keyfold enable orders")]
    Enable(OnKey),
    /// Refuse every use of a key, and keep it
    #[command(after_help = "Example:\n  keyfold disable orders")]
    Disable(OnKey),
    /// Refuse every use of a key, and destroy it after a waiting period
    #[command(after_help = "Example:\n  keyfold schedule-deletion orders --window-days 30")]
    ScheduleDeletion {
        #[command(flatten)]
        on: OnKey,
        /// From 7 to 30 [default: 30]
        #[arg(long, value_name = "DAYS")]
        window_days: Option<u32>,
    },
    /// Keep a key that is pending deletion
    #[command(after_help = "Example:\n  keyfold cancel-deletion orders")]
    CancelDeletion(OnKey),
    /// Let a service account use a key
    #[command(
        after_help = "Example:\n  keyfold grant orders Encrypt Decrypt --to api --context tenant=acme"
    )]
    Grant(Granting),
    /// Delete a grant
    #[command(after_help = "Example:\n  keyfold revoke orders orders-api")]
    Revoke {
        #[command(flatten)]
        on: OnKey,
        /// The grant's name
        grant: String,
    },
}

// The arguments of a command that acts on one existing key.
#[derive(Args)]
pub struct OnKey {
    #[command(flatten)]
    named: Named,
    #[command(flatten)]
    connection: Connection,
}

// The arguments of `keyfold create`.
#[derive(Args)]
pub struct Creation {
    name: String,
    /// Such as RSA_3072, ECC_P256, ED25519, HMAC_256 or ML_DSA_65 [default: AES_256]
    #[arg(long)]
    spec: Option<String>,
    /// For RSA also SIGN_VERIFY, and for ECC also KEY_AGREEMENT [default: as the spec suggests]
    #[arg(long)]
    usage: Option<String>,
    /// KMS, HSM or EXTERNAL [default: KMS]
    #[arg(long)]
    origin: Option<String>,
    #[arg(long)]
    description: Option<String>,
    /// Another name for it, used as alias/NAME
    #[arg(long, value_name = "NAME")]
    alias: Vec<String>,
    #[arg(long, value_name = "NAME=VALUE", value_parser = crate::pairs::tag)]
    tag: Vec<(String, String)>,
    /// A context name that gets a derived key for each value
    #[arg(long, value_name = "NAME")]
    partition_by: Vec<String>,
    /// The KeyStore of the tenant who is to hold the key
    #[arg(long, value_name = "NAME")]
    key_store: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

// The arguments of `keyfold grant`.
#[derive(Args)]
pub struct Granting {
    #[command(flatten)]
    on: OnKey,
    /// As a KeyGrant lists them
    #[arg(required = true)]
    operations: Vec<String>,
    /// The grantee
    #[arg(long, value_name = "[NAMESPACE:]SERVICE_ACCOUNT")]
    to: String,
    /// The grant's name [default: made up]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    context: ContextOption,
    /// When the grant ends, in RFC 3339
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
}

/// Writes a spec as JSON, without the fields that are null or empty.
fn spec_json(fields: Value) -> String {
    let is_set = |(_, value): &(&String, &Value)| {
        !(value.is_null() || **value == json!([]) || **value == json!({}))
    };
    let set_fields = fields
        .as_object()
        .into_iter()
        .flatten()
        .filter(is_set)
        .map(|(name, value)| (name.clone(), value.clone()));

    Value::from(Map::from_iter(set_fields)).to_string()
}

impl Creation {
    fn request(&self) -> Result<v1::CreateKeyRequest, KmsError> {
        // This cannot be changed later, and a context's name may have a comma.
        for name in self.partition_by.iter().filter(|name| name.contains(',')) {
            warn(format_args!(
                "--partition-by takes one name, so this is the name {}; for \
                     several, repeat --partition-by",
                quoted(name)
            ));
        }

        let spec_json = spec_json(json!({
            "keySpec": self.spec,
            "usage": self.usage,
            "origin": self.origin,
            "description": self.description,
            "aliases": self.alias,
            "tags": Context::from_pairs(self.tag.clone())?,
            "partitionBy": self.partition_by,
            "keyStore": self.key_store,
        }));

        Ok(v1::CreateKeyRequest {
            name: self.name.clone(),
            spec_json,
        })
    }
}

impl Granting {
    fn request(&self) -> Result<v1::CreateGrantRequest, KmsError> {
        if self.to.contains('/') {
            return Err(ErrorCode::Validation
                .because("write --to as NAMESPACE:SERVICE_ACCOUNT, with a colon"));
        }
        let expiry = self
            .expires_at
            .as_ref()
            .and_then(|time| time.parse::<Timestamp>().ok());
        if expiry.is_some_and(|expiry| expiry <= Timestamp::now()) {
            warn("--expires-at has passed, so the grant allows nothing");
        }

        let grantee = match self.to.split_once(':') {
            Some((namespace, name)) => json!({"namespace": namespace, "serviceAccount": name}),
            None => json!({"serviceAccount": self.to}),
        };
        let pairs = self.context.pairs()?;
        let context = (!pairs.is_empty()).then(|| json!({"subset": pairs}));
        let spec_json = spec_json(json!({
            "grantee": grantee,
            "operations": self.operations,
            "context": context,
            "expiresAt": self.expires_at,
        }));

        Ok(v1::CreateGrantRequest {
            key: self.on.key(),
            name: self.name.clone().unwrap_or_default(),
            spec_json,
        })
    }
}

impl OnKey {
    fn key(&self) -> String {
        self.named.key.to_string()
    }
}

impl Command {
    pub async fn run(self, format: Format) -> anyhow::Result<()> {
        let plain = |on: &OnKey| v1::KeyRequest { key: on.key() };
        let asked_aliases = match &self {
            Self::Create(creation) => Some(creation.alias.clone()),
            _ => None,
        };
        let began_at = Timestamp::now();

        let (action, connection) = match self {
            Self::List {
                all_namespaces,
                connection,
            } => return list(&connection, all_namespaces, format).await,
            Self::Describe(on) => return format.print_fields(&describe(&on).await?),
            Self::Create(creation) => (Action::CreateKey(creation.request()?), creation.connection),
            Self::Rotate(on) => (Action::RotateKey(plain(&on)), on.connection),
            Self::Enable(on) => (Action::EnableKey(plain(&on)), on.connection),
            Self::Disable(on) => (Action::DisableKey(plain(&on)), on.connection),
            Self::CancelDeletion(on) => (Action::CancelKeyDeletion(plain(&on)), on.connection),
            Self::ScheduleDeletion { on, window_days } => {
                let request = v1::ScheduleKeyDeletionRequest {
                    key: on.key(),
                    window_days,
                };
                (Action::ScheduleKeyDeletion(request), on.connection)
            }
            Self::Grant(granting) => {
                let request = granting.request()?;
                (Action::CreateGrant(request), granting.on.connection)
            }
            Self::Revoke { on, grant } => {
                let request = v1::RevokeGrantRequest {
                    key: on.key(),
                    name: grant,
                };
                (Action::RevokeGrant(request), on.connection)
            }
        };

        let answer = match connection.cluster.open().await? {
            Some(cluster) => cluster.manage(action).await?,
            None => manage(&mut connection.connect().await?, action).await?,
        };

        match answer {
            Managed::Grant(grant) => format.print_fields(&grant),
            other => {
                let key = KeyMetadata::try_from(v1::KeyMetadata::try_from(other)?)?;
                if let Some(aliases) = asked_aliases {
                    warn_of_surprises(&key, &aliases, began_at);
                }
                format.print_fields(&key)
            }
        }
    }
}

/// Says how a key that was just created differs from what the user would expect.
fn warn_of_surprises(key: &KeyMetadata, asked_aliases: &[String], began_at: Timestamp) {
    /// The operator's clock may be behind this machine's.
    const CLOCK_SLACK: SignedDuration = SignedDuration::from_secs(5);

    if began_at.duration_since(key.created_at) > CLOCK_SLACK {
        note(format_args!(
            "this is the key that was made under this name at {:.0}; its versions \
                 were kept when it was removed",
            key.created_at
        ));
    }

    let plain = |alias: &String| alias.trim_start_matches("alias/").to_owned();
    let held: Vec<String> = key.aliases.iter().map(plain).collect();
    for alias in asked_aliases
        .iter()
        .filter(|alias| !held.contains(&plain(alias)))
    {
        warn(format_args!(
            "the alias {alias} still leads to another key; remove it there to move it here"
        ));
    }
}

/// Sends the action to an agent.
async fn manage(client: &mut Client, action: Action) -> Result<Managed, KmsError> {
    let grant = |answer: tonic::Response<v1::Grant>| Managed::Grant(answer.into_inner());
    let key = match action {
        Action::CreateKey(request) => client.create_key(request).await,
        Action::RotateKey(request) => client.rotate_key(request).await,
        Action::EnableKey(request) => client.enable_key(request).await,
        Action::DisableKey(request) => client.disable_key(request).await,
        Action::ScheduleKeyDeletion(request) => client.schedule_key_deletion(request).await,
        Action::CancelKeyDeletion(request) => client.cancel_key_deletion(request).await,
        Action::CreateGrant(request) => {
            let answer = client.create_grant(request).await;
            return answer.map(grant).map_err(agent_error);
        }
        Action::RevokeGrant(request) => {
            let answer = client.revoke_grant(request).await;
            return answer.map(grant).map_err(agent_error);
        }
        other => {
            return Err(
                ErrorCode::UnknownOperation.because(format!("{} has no command", other.name()))
            );
        }
    };

    Ok(Managed::Metadata(key.map_err(agent_error)?.into_inner()))
}

async fn describe(on: &OnKey) -> anyhow::Result<KeyMetadata> {
    match on.connection.cluster.open().await? {
        Some(cluster) => Ok(cluster.describe(&on.named.key).await?),
        None => {
            let mut client = on.connection.connect().await?;
            Ok(crate::client::describe(&mut client, &on.named.key).await?)
        }
    }
}

/// Every key that the caller may list, from all pages.
pub async fn list_from_agent(client: &mut Client) -> anyhow::Result<Vec<KeyMetadata>> {
    let mut keys = Vec::new();
    let mut next_marker = Some(String::new());

    while let Some(marker) = next_marker {
        let request = v1::ListKeysRequest {
            limit: None,
            marker,
        };
        let response = client.list_keys(request).await.map_err(agent_error)?;
        let page = KeyPage::try_from(response.into_inner())?;

        keys.extend(page.keys);
        next_marker = page.next_marker;
    }
    Ok(keys)
}

async fn list(connection: &Connection, all_namespaces: bool, format: Format) -> anyhow::Result<()> {
    let keys = match connection.cluster.open().await? {
        Some(cluster) => cluster.list(all_namespaces).await?,
        None => list_from_agent(&mut connection.connect().await?).await?,
    };

    let fields = [
        "namespace",
        "name",
        "key_spec",
        "usage",
        "origin",
        "state",
        "current_version",
        "aliases",
    ];
    format.print(&json!({"keys": keys}), |page| {
        columns(&page["keys"], &fields)
    })
}
