//! Making, reading, listing, rotating and configuring keys.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use keyfold_core::crypto::pairs::PublicKey;
use keyfold_core::crypto::primitives::sha256;
use keyfold_core::error::quoted;
use keyfold_core::model::metadata::{KeyMetadata, KeyState};
use keyfold_core::model::specs::{Family, KeySpec, KeyUsage};
use keyfold_core::model::transit::Transit;
use keyfold_core::{ErrorCode, KeyRef, KmsError, Operation};
use keyfold_proto::json::to_base64;
use keyfold_proto::{Action, LIST_VERSIONS, Managed, v1};
use serde_json::{Map, Value, json};

use super::fields::Fields;
use super::route::{Managing, key_named};
use super::{Answer, invalid};
use crate::operations::{Agent, Call};

const SECONDS_IN_A_DAY: i64 = 86_400;
const KEYS_IN_A_FETCH: u32 = 200;

pub async fn serve(
    agent: &Agent,
    call: Call,
    managing: Managing,
    name: &str,
    fields: &mut Fields,
) -> Result<Answer, KmsError> {
    let key = key_named(name).or_else(|error| agent.refuse(call, error))?;
    let changes = changes(managing, name, fields).or_else(|error| agent.refuse(call, error))?;

    // Programs make their key at each start, and need no right to do so once it exists.
    let is_creation = managing == Managing::Create;
    if !is_creation || agent.leases.get(call.id, &key).await.is_err() {
        for change in changes {
            match manage(agent, change).await {
                Err(error) if is_creation && error.code == ErrorCode::AlreadyExists => {
                    describe(agent, name, &key).await.map_err(|_| error)?;
                    break;
                }
                changed => changed.map(drop)?,
            }
        }
    }

    match describe(agent, name, &key).await {
        Err(error) if error.code == ErrorCode::NotFound && managing == Managing::Read => {
            Ok(Answer::Nothing)
        }
        Ok(data) if is_creation && !is_as_asked(&data, fields)? => {
            fields.warn(format!(
                "key {name} already existed, and is of another kind"
            ));
            Ok(Answer::ok(data))
        }
        described => described.map(Answer::ok),
    }
}

fn is_as_asked(described: &Value, fields: &mut Fields) -> Result<bool, KmsError> {
    Ok(fields
        .word("type")?
        .is_none_or(|kind| described["type"] == kind)
        && described["derived"] == fields.flag("derived")?
        && (described["convergent_encryption"] == true) == fields.flag("convergent_encryption")?)
}

/// The management calls that a request comes to.
pub fn changes(
    managing: Managing,
    name: &str,
    fields: &mut Fields,
) -> Result<Vec<Action>, KmsError> {
    let key = key_named(name)?;

    match managing {
        Managing::Read => Ok(Vec::new()),
        Managing::Rotate => Ok(vec![Action::RotateKey(v1::KeyRequest {
            key: key.to_string(),
        })]),
        Managing::Create => {
            let schedule = schedule(&key, fields)?
                .filter(|change| matches!(change, Action::EnableKeyRotation(_)));
            Ok([creation(name, fields)?]
                .into_iter()
                .chain(schedule)
                .collect())
        }
        Managing::Configure => configuration(&key, fields),
    }
}

async fn manage(agent: &Agent, action: Action) -> Result<Managed, KmsError> {
    agent
        .manage(Call::begin(action.name()), Ok(action.into()))
        .await
}

/// Makes the key that an encrypt names. It is derived if the encrypt has a context.
pub async fn create_for_encryption(
    agent: &Agent,
    name: &str,
    item: &mut Fields,
    fields: &mut Fields,
) -> Result<(), KmsError> {
    let mut plan = || {
        let is_derived = item.word("context")?.is_some();
        let kind = fields.word("type")?;
        if kind
            .as_deref()
            .and_then(Transit::of_type)
            .is_some_and(|(spec, _)| !spec.is_aes())
        {
            return Err(invalid("an encrypt makes only keys that have a cipher"));
        }
        new_key(
            name,
            kind,
            is_derived,
            fields.flag("convergent_encryption")?,
        )
    };
    let action = plan().or_else(|error| agent.refuse(Call::begin("CreateKey"), error))?;

    match manage(agent, action).await {
        Err(error) if error.code == ErrorCode::AlreadyExists => Ok(()),
        made => made.map(drop),
    }
}

fn creation(name: &str, fields: &mut Fields) -> Result<Action, KmsError> {
    refuse_export(fields)?;
    if fields
        .number("key_size")?
        .is_some_and(|size| ![0, 32].contains(&size))
    {
        return Err(invalid("key_size must be 32"));
    }
    new_key(
        name,
        fields.word("type")?,
        fields.flag("derived")?,
        fields.flag("convergent_encryption")?,
    )
}

fn new_key(
    name: &str,
    kind: Option<String>,
    derived: bool,
    convergent: bool,
) -> Result<Action, KmsError> {
    let kind = kind.unwrap_or_else(|| "aes256-gcm96".to_owned());
    let (spec, cipher) = Transit::of_type(&kind)
        .ok_or_else(|| invalid(format!("unknown key type {}", quoted(&kind))))?;

    let transit = Transit {
        cipher,
        derived,
        convergent,
        imported_versions: None,
    };
    let usage = Transit::usage_of(spec);
    transit.check(spec, usage).map_err(invalid)?;

    let (name, aliases) = match key_named(name)? {
        KeyRef::Name {
            namespace: None,
            name,
        } => (name, Vec::new()),
        KeyRef::Alias {
            namespace: None,
            alias,
        } => (
            format!("transit-{}", hex::encode(&sha256(alias.as_bytes())[..10])),
            vec![alias],
        ),
        _ => return Err(invalid("a key is made in the caller's own namespace")),
    };
    let spec = json!({"keySpec": spec, "usage": usage, "transit": transit, "aliases": aliases});
    Ok(Action::CreateKey(v1::CreateKeyRequest {
        name,
        spec_json: spec.to_string(),
    }))
}

fn refuse_export(fields: &mut Fields) -> Result<(), KmsError> {
    if fields.flag("exportable")? | fields.flag("allow_plaintext_backup")? {
        return Err(ErrorCode::UnsupportedOperation.because(
            "Keyfold never exports a key; leave exportable and allow_plaintext_backup out",
        ));
    }
    Ok(())
}

/// Every field is checked before anything is changed.
fn configuration(key: &KeyRef, fields: &mut Fields) -> Result<Vec<Action>, KmsError> {
    let unsupported = |problem: &str| Err(ErrorCode::UnsupportedOperation.because(problem));

    refuse_export(fields)?;
    if fields.flag("deletion_allowed")? {
        return unsupported("Keyfold deletes no key at once; use keyfold schedule-deletion");
    }
    if fields
        .number("min_encryption_version")?
        .is_some_and(|version| version > 1)
    {
        return unsupported("Keyfold has no min_encryption_version; raise min_decryption_version");
    }

    let lowest = fields.number("min_decryption_version")?.map(|version| {
        Action::SetMinDecryptVersion(v1::MinDecryptVersionRequest {
            key: key.to_string(),
            version: version.max(1),
        })
    });
    Ok(lowest.into_iter().chain(schedule(key, fields)?).collect())
}

/// The change that `auto_rotate_period` asks for.
fn schedule(key: &KeyRef, fields: &mut Fields) -> Result<Option<Action>, KmsError> {
    let Some(text) = fields.word("auto_rotate_period")? else {
        return Ok(None);
    };

    let in_days = || {
        text.strip_suffix('d')?
            .parse::<i64>()
            .ok()?
            .checked_mul(SECONDS_IN_A_DAY)
    };
    let with_units = || {
        text.parse::<SignedDuration>()
            .ok()
            .map(|period| period.as_secs())
    };
    let seconds = text.parse().ok().or_else(in_days).or_else(with_units);
    let days = seconds
        .filter(|seconds| seconds % SECONDS_IN_A_DAY == 0)
        .and_then(|seconds| u32::try_from(seconds / SECONDS_IN_A_DAY).ok());

    let key = key.to_string();
    match days {
        Some(0) => Ok(Some(Action::DisableKeyRotation(v1::KeyRequest { key }))),
        Some(period_days @ ..=2560) => Ok(Some(Action::EnableKeyRotation(v1::RotationRequest {
            key,
            period_days,
        }))),
        _ => Err(invalid(
            "auto_rotate_period must be up to 2,560 whole days, such as 720h; a RotationPolicy takes other periods",
        )),
    }
}

async fn describe(agent: &Agent, name: &str, key: &KeyRef) -> Result<Value, KmsError> {
    let inquiry = Action::Inquire(v1::TextRequest {
        key: key.to_string(),
        text: LIST_VERSIONS.to_owned(),
    });
    let Managed::Details(v1::Details {
        metadata: Some(metadata),
        versions,
        rotation_period_days,
        ..
    }) = manage(agent, inquiry).await?
    else {
        return Err(ErrorCode::Internal.because("the operator's answer is of another kind"));
    };
    let key = KeyMetadata::try_from(metadata)?;

    let (spec, transit) = (key.key_spec, key.transit.unwrap_or_default());
    let kind = transit
        .type_of(spec)
        .ok_or_else(|| invalid(format!("key {name} is {spec}, and Vault has no such keys")))?;
    let encrypts = Operation::Encrypt.fits(spec, key.usage)
        || (key.transit.is_some() && Transit::adds(spec, Operation::Encrypt));
    let first_imported = transit
        .imported_versions
        .map_or(1, |versions| versions.first);

    let mut data = json!({
        "name": name,
        "type": kind,
        "latest_version": key.current_version,
        "min_decryption_version": key.min_decrypt_version,
        "min_encryption_version": 0,
        "min_available_version": if first_imported > 1 { first_imported } else { 0 },
        "auto_rotate_period": i64::from(rotation_period_days.unwrap_or(0)) * SECONDS_IN_A_DAY,
        "derived": transit.derived,
        "deletion_allowed": false,
        "exportable": false,
        "allow_plaintext_backup": false,
        "imported_key": false,
        "supports_encryption": encrypts,
        "supports_decryption": encrypts,
        "supports_derivation": spec.is_aes() || spec == KeySpec::Ed25519,
        "supports_signing": key.usage == KeyUsage::SignVerify,
    });
    if spec.family() != Family::Hmac {
        let described = versions.iter().map(|version| {
            (
                version.number.to_string(),
                describe_version(version, spec, &kind),
            )
        });
        data["keys"] = Map::from_iter(described).into();
    } else {
        data["key_size"] = spec.bytes().into();
    }
    if transit.derived {
        data["kdf"] = "hkdf_sha256".into();
        data["convergent_encryption"] = transit.convergent.into();
    }
    if transit.convergent {
        data["convergent_encryption_version"] = (-1).into();
    }
    Ok(data)
}

/// A secret key's version is just its time.
fn describe_version(version: &v1::VersionDetails, spec: KeySpec, kind: &str) -> Value {
    if !spec.is_pair() {
        return json!(version.created_at.parse().map(Timestamp::as_second).ok());
    }

    let public_key =
        PublicKey::from_der(spec, &version.public_key).map(|key| match spec.family() {
            Family::Edwards => to_base64(key.bare()),
            _ => key.to_pem(),
        });
    json!({
        "name": kind.strip_prefix("ecdsa-p").map_or(kind.to_owned(), |bits| format!("P-{bits}")),
        "public_key": public_key.unwrap_or_default(),
        "certificate_chain": "",
        "hybrid_public_key": "",
        "creation_time": version.created_at,
    })
}

/// Lists the keys of the caller's namespace that it may see, by the names that reach them here.
pub async fn list(agent: &Agent, call: Call) -> Result<Answer, KmsError> {
    let listed = names_in_namespace(agent, call).await;
    let names = agent.finish(call, &agent.audit_entry(call), listed)?;

    Ok(if names.is_empty() {
        Answer::Nothing
    } else {
        Answer::ok(json!({"keys": names}))
    })
}

async fn names_in_namespace(agent: &Agent, call: Call) -> Result<BTreeSet<String>, KmsError> {
    let namespace = agent.namespace();
    let mut names = BTreeSet::new();

    // A marker is `NAMESPACE:NAME`, so start just before this namespace and stop on leaving it.
    let mut marker = Some(format!("{namespace}:"));
    while let Some(after) = marker.filter(|marker| marker.split(':').next() == Some(namespace)) {
        let request = v1::ListKeysRequest {
            limit: Some(KEYS_IN_A_FETCH),
            marker: after,
        };
        let page = agent.operator.list(call.id, &request).await?;

        for key in page
            .keys
            .into_iter()
            .filter(|key| key.namespace == namespace && key.state != KeyState::Destroyed)
        {
            let is_vaults = |alias: &&String| {
                key.transit.is_some() && matches!(key_named(alias), Ok(KeyRef::Alias { .. }))
            };
            names.insert(
                key.aliases
                    .iter()
                    .find(is_vaults)
                    .unwrap_or(&key.name)
                    .clone(),
            );
        }
        marker = page.next_marker;
    }
    Ok(names)
}
