//! `keyfold import --from-vault`: checks a whole backup here, and only then makes the key and sends
//! each version.

use std::path::Path;

use anyhow::Context;
use backon::{ConstantBuilder, Retryable};
use crypto_bigint::{BoxedUint, Odd, Resize};
use keyfold_core::crypto::import::WrappingAlgorithm;
use keyfold_core::crypto::pairs::PublicKey;
use keyfold_core::formats::vault::TransitMaterial;
use keyfold_core::formats::vault_backup::{VaultBackup, VaultSecret, VaultVersion};
use keyfold_core::model::metadata::{KeyMetadata, KeySpec};
use keyfold_core::model::names::{is_alias, is_object_name};
use keyfold_core::model::transit::Transit;
use keyfold_core::{ErrorCode, KeyRef, KmsError, SecretBytes};
use keyfold_operator::resources::API_VERSION;
use keyfold_proto::transit_in;
use keyfold_proto::v1::{
    CreateKeyRequest, ImportParameters, ImportParametersRequest, ImportRequest,
};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::pkcs8::{self, RsaParts};
use super::{Options, as_text, refuse};
use crate::client::{Client, agent_error, describe};
use crate::input;
use crate::report::{Format, warn};

/// Enough for a thousand versions of the largest RSA key.
const MAX_BACKUP_BYTES: usize = 32 << 20;
const WRAPPING: WrappingAlgorithm = WrappingAlgorithm::RsaAesSha256;

pub async fn run(options: &Options, path: &Path, format: Format) -> anyhow::Result<()> {
    let KeyRef::Name {
        namespace: None,
        name,
    } = &options.key
    else {
        let problem = "--from-vault makes the key in the caller's own namespace; give just a name, in lower case";
        return Err(ErrorCode::Validation.because(problem).into());
    };

    let file = input::bytes(Some(path), MAX_BACKUP_BYTES).await?;
    let (backup, materials) =
        read(&file).with_context(|| format!("cannot import {}", input::name(Some(path))))?;
    let spec = spec_of(&backup);
    warn_of_differences(&backup, name);

    if options.dry_run {
        let manifest = json!({"apiVersion": API_VERSION, "kind": "KmsKey", "metadata": {"name": name}, "spec": spec});
        return format.print(&manifest, |manifest| vec![vec![manifest.to_string()]]);
    }

    let mut client = options.connection.connect().await?;
    let parameters = prepare(&mut client, name, &spec, &backup).await?;
    let mut described = None;
    for (version, material) in backup.versions.iter().zip(&materials) {
        let sent = send(&client, name, &parameters, version, material).await;
        described = Some(sent.with_context(|| {
            format!(
                "cannot import version {}; the same command goes on from there",
                version.number
            )
        })?);
    }

    let key = described.context("the backup has no version")?;
    warn_of_surroundings(&backup, &key);
    format.print(&key, |_| {
        let line = format!(
            "key {}:{} is {}, with {} of Vault's versions",
            key.namespace,
            key.name,
            key.state,
            materials.len()
        );
        vec![vec![line]]
    })
}

/// The backup, and each version's material as the operator takes it.
fn read(file: &SecretBytes) -> Result<(VaultBackup, Vec<SecretBytes>), KmsError> {
    let text = as_text(file.expose()).ok_or_else(|| refuse("it is not text"))?;
    let backup = VaultBackup::parse(&text).map_err(refuse)?;

    let material = |version: &VaultVersion| {
        material_of(version, backup.key_spec, backup.transit).map_err(|error| {
            refuse(format!(
                "version {} is damaged: {}",
                version.number, error.message
            ))
        })
    };
    let materials = backup
        .versions
        .iter()
        .map(material)
        .collect::<Result<_, _>>()?;
    Ok((backup, materials))
}

fn material_of(
    version: &VaultVersion,
    spec: KeySpec,
    transit: Transit,
) -> Result<SecretBytes, KmsError> {
    let none = SecretBytes::default;
    let (own, cipher_key) = match &version.secret {
        VaultSecret::Cipher(key) => (none(), key.clone()),
        VaultSecret::None => (none(), none()),
        VaultSecret::Ed25519 { seed, .. } => (pkcs8::of_ed25519(seed.expose())?, none()),
        VaultSecret::Ecdsa { scalar, point } => (
            pkcs8::of_ec(pkcs8::identifier_of(spec)?, scalar.expose(), Some(point))?,
            none(),
        ),
        VaultSecret::Rsa {
            modulus,
            public_exponent,
            private_exponent,
            primes,
        } => {
            let coefficient =
                coefficient(primes).ok_or_else(|| refuse("its primes do not go together"))?;
            let parts = RsaParts {
                modulus: modulus.expose(),
                public_exponent: public_exponent.expose(),
                private_exponent: private_exponent.expose(),
                primes: primes.each_ref().map(SecretBytes::expose),
                coefficient: coefficient.expose(),
            };
            (pkcs8::of_rsa_parts(&parts)?, none())
        }
    };

    let material = TransitMaterial {
        own,
        cipher_key,
        hmac_key: version.hmac_key.clone(),
    };
    let (material, public_key) = material.checked(spec, transit)?;
    if let VaultSecret::Ed25519 { public, .. } = &version.secret
        && PublicKey::from_der(spec, &public_key).is_none_or(|derived| derived.bare() != public)
    {
        return Err(refuse("its private key is not that of its public key"));
    }
    Ok(material.pack())
}

/// The inverse of the second prime modulo the first, which older backups lack.
fn coefficient([first, second]: &[SecretBytes; 2]) -> Option<SecretBytes> {
    let bits = 8 * first.expose().len().max(second.expose().len()) as u32;
    let number =
        |bytes: &SecretBytes| BoxedUint::from_be_slice_vartime(bytes.expose()).resize(bits);

    let first = Zeroizing::new(Odd::new(number(first)).into_option()?);
    let second = Zeroizing::new(number(second));
    let inverse = Zeroizing::new(second.invert_odd_mod(&first).into_option()?);
    Some(inverse.to_be_bytes().into_vec().into())
}

fn spec_of(backup: &VaultBackup) -> Value {
    let mut spec = json!({"keySpec": backup.key_spec, "usage": Transit::usage_of(backup.key_spec), "transit": backup.transit});
    if backup.min_decryption_version > 1 {
        spec["minDecryptVersion"] = backup.min_decryption_version.into();
    }
    if needs_alias(backup) {
        spec["aliases"] = json!([backup.name]);
    }
    spec
}

/// The transit endpoint looks a name up as an alias if no `KmsKey` could have it.
fn needs_alias(backup: &VaultBackup) -> bool {
    !is_object_name(&backup.name) && is_alias(&backup.name)
}

fn warn_of_differences(backup: &VaultBackup, name: &str) {
    for setting in &backup.dropped_settings {
        warn(format_args!("the key's {setting} is not carried over"));
    }
    if backup.name != name && !needs_alias(backup) {
        warn(format_args!(
            "Vault called the key {}, and its callers must now call it {name}",
            keyfold_core::error::quoted(&backup.name)
        ));
    }
}

fn warn_of_surroundings(backup: &VaultBackup, key: &KeyMetadata) {
    if needs_alias(backup) && !key.aliases.contains(&backup.name) {
        warn(format_args!(
            "the alias {} does not lead to this key, so callers that use Vault's name for it do not reach it",
            backup.name
        ));
    }
    if let Some(time) = key.next_rotation_at {
        warn(format_args!(
            "a RotationPolicy rotates the key at {time:.0}, and Vault cannot open what it encrypts from then on"
        ));
    }
}

/// Makes the key unless it is there, and gets the wrapping key for its versions.
async fn prepare(
    client: &mut Client,
    name: &str,
    spec: &Value,
    backup: &VaultBackup,
) -> anyhow::Result<ImportParameters> {
    let creation = CreateKeyRequest {
        name: name.to_owned(),
        spec_json: spec.to_string(),
    };
    let exists = match client.create_key(creation).await.map_err(agent_error) {
        Err(error) if error.code == ErrorCode::AlreadyExists => Some(error),
        made => made.map(|_| None)?,
    };

    let wanted = ImportParametersRequest {
        key: name.to_owned(),
        wrapping_algorithm: WRAPPING.to_string(),
        ..Default::default()
    };
    let is_another = || {
        let problem = format!(
            "key {name} exists, and is not the one that this backup implies; use another name"
        );
        ErrorCode::AlreadyExists.because(problem)
    };
    if exists.is_some() {
        // A key that has no version yet cannot be described, and is compared below.
        let described = describe(client, &name.parse()?).await;
        if described.is_ok_and(|key| key.transit != Some(backup.transit)) {
            return Err(is_another().into());
        }
    }

    let parameters = match (
        client
            .get_parameters_for_import(wanted)
            .await
            .map_err(agent_error),
        exists,
    ) {
        (Ok(parameters), _) => parameters.into_inner(),
        (Err(error), Some(exists)) if error.code == ErrorCode::NotFound => {
            return Err(exists.into());
        }
        (Err(error), _) => return Err(error.into()),
    };

    let is_implied = parameters.key_spec == backup.key_spec.to_string()
        && transit_in(parameters.transit_json.clone())? == Some(backup.transit);
    if !is_implied {
        return Err(is_another().into());
    }
    Ok(parameters)
}

async fn send(
    client: &Client,
    name: &str,
    parameters: &ImportParameters,
    version: &VaultVersion,
    material: &SecretBytes,
) -> anyhow::Result<KeyMetadata> {
    let request = ImportRequest {
        key: name.to_owned(),
        import_token: parameters.import_token.clone(),
        wrapped_material: WRAPPING
            .wrap(&parameters.public_key, material)
            .context("the wrapping key is unusable")?,
        expires_at: None,
        version: Some(version.number),
        created_at: Some(version.created_at.to_string()),
    };

    // Sending a version again is harmless, and many in a row can meet the operator's rate limit.
    let import = async || {
        client
            .clone()
            .import_key_material(request.clone())
            .await
            .map_err(agent_error)
    };
    let imported = import
        .retry(ConstantBuilder::new().with_max_times(5))
        .when(|error: &KmsError| error.code.is_transient())
        .await?;
    Ok(imported.into_inner().try_into()?)
}
