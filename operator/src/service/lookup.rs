//! Finding the key and version that a request needs, and saying why not without telling a stranger anything.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::record::KeyVersion;
use keyfold_core::request::KeyUse;
use keyfold_core::{ErrorCode, KeyRef, KmsError, Principal, Terms};

use crate::catalog::{KeyView, Record, View};
use crate::resources::ready_condition;

/// Finds a key for a caller who has some right to it.
pub fn find<'v>(
    view: &'v View,
    caller: &Principal,
    wanted: &KeyRef,
    now: Timestamp,
    audited_name: &mut Option<String>,
) -> Result<(KeyView<'v>, Terms), KmsError> {
    let key = view.resolve(wanted, caller);
    *audited_name = Some(key.as_ref().map_or_else(|| wanted.to_string(), |key| key.name.to_string()));
    let no_grant = || {
        ErrorCode::AccessDenied.because(format!(
            "{caller} has no grant for key {wanted}; its owner can apply a KeyGrant for this service account"
        ))
    };
    let key = key.ok_or_else(|| not_found(wanted, caller).unwrap_or_else(no_grant))?;
    let terms = key.terms(caller, now);
    if terms.is_stranger() { Err(no_grant()) } else { Ok((key, terms)) }
}

/// `None` outside the caller's own namespace, where a key that does not exist must look like one it has no right to.
pub fn not_found(wanted: &KeyRef, caller: &Principal) -> Option<KmsError> {
    let problem = match wanted {
        KeyRef::Id(id) => format!("there is no key with the id {id}"),
        KeyRef::Name { namespace: Some(other), .. } | KeyRef::Alias { namespace: Some(other), .. }
            if *other != caller.namespace =>
        {
            return None;
        }
        _ => format!("there is no key {wanted} in namespace {}; apply a KmsKey for it", caller.namespace),
    };
    Some(ErrorCode::NotFound.because(problem))
}

pub fn choose_version(
    key: &KeyView<'_>,
    key_use: &KeyUse<'_>,
    now: Timestamp,
) -> Result<(KeyVersion, Arc<Record>), KmsError> {
    let history = &key.records.history;
    let version = match key_use.ciphertext {
        None => key.current(now).ok_or_else(|| unavailable(key, "has no version that can encrypt"))?,
        Some(ciphertext) => match history.find(ciphertext.version_id()) {
            Some(version) => version,
            None if history.newest().is_some() && !history.key_ids().contains(&ciphertext.key_id()) => {
                let problem = format!("the data was encrypted under key {}, not {}", ciphertext.key_id(), key.name);
                return Err(ErrorCode::IncorrectKey.because(problem));
            }
            None => {
                let id = ciphertext.version_id();
                let known = key.resource.status.versions.iter().find(|version| version.id == id.to_string());
                return Err(match known {
                    Some(known) => unavailable(key, &format!("cannot use version {} ({id})", known.version)),
                    None => ErrorCode::InvalidCiphertext.because(format!(
                        "key {} has no version with the id {id}: the data is damaged, or that version must be restored \
                         from a backup",
                        key.name
                    )),
                });
            }
        },
    };
    if version.version < key.min_decrypt_version() {
        let problem = format!("version {} of key {} is below its spec.minDecryptVersion", version.version, key.name);
        return Err(ErrorCode::Disabled.because(problem));
    }
    Ok((version.clone(), key.records.by_version[&version.version_id].clone()))
}

pub fn unavailable(key: &KeyView<'_>, problem: &str) -> KmsError {
    let trouble = ready_condition(&key.resource.status.conditions).filter(|condition| condition.status == "False");
    let cause = trouble.map_or("try again in a moment", |condition| &condition.message);
    ErrorCode::KeyUnavailable.because(format!("key {} {problem}: {cause}", key.name))
}
