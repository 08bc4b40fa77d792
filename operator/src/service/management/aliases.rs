//! Making, moving and deleting an alias, which is an entry in its key's spec.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyfold_core::model::metadata::AliasDates;
use keyfold_core::{ErrorCode, KeyName, KeyRef, KmsError, Operation};
use keyfold_proto::Managed;
use serde_json::json;

use super::Manager;
use super::writing::Change;
use crate::catalog::KeyView;
use crate::resources::{ALIAS_DATES, Kind, KmsKeySpec, MAX_ALIASES};
use crate::service::Permission;

/// What a call does to one key's claim to an alias.
#[derive(Clone, Copy)]
enum Claim {
    New,
    Moved { created_at: Timestamp },
    Released,
}

fn holds(alias: &str) -> impl Fn(&KeyView<'_>) -> bool {
    move |key| key.aliases().iter().any(|held| held == alias)
}

impl Manager<'_> {
    pub(super) async fn create_alias(
        self,
        key: &KeyName,
        alias: &str,
    ) -> Result<Managed, KmsError> {
        if self.holder(key, alias).is_some() {
            return Err(exists(key, alias));
        }

        // Once this claim is in the catalog, so is every earlier one, and the earliest wins.
        let change = self.change_claim(key, alias, Claim::New).await?;
        self.described_when(key, |key| {
            key.resource.meta.generation >= change.generation()
        })
        .await?;
        if self.holder(key, alias).as_ref() != Some(key) {
            self.change_claim(key, alias, Claim::Released).await?;
            return Err(exists(key, alias));
        }

        self.settled(key, change, holds(alias)).await
    }

    /// Moves an alias to `key` from the key that holds it.
    pub(super) async fn move_alias(self, key: &KeyName, alias: &str) -> Result<Managed, KmsError> {
        let unknown = || {
            ErrorCode::NotFound.because(format!(
                "there is no alias/{alias} in namespace {}",
                key.namespace
            ))
        };
        let old = self.holder(key, alias).ok_or_else(unknown)?;

        // The old key changes too, so the caller needs the same rights to it.
        let permission = Permission::new("patch", Kind::KmsKey, &old.namespace, Some(&old.name));
        self.require(permission, &old).await?;
        let now = Timestamp::now();
        self.service.with_key(&old, |old| {
            old.terms(self.caller, now)
                .forbid(Operation::UpdateAlias, &Default::default(), now)
        })?;

        let type_and_usage = |key| {
            self.service.with_key(key, |key| {
                Ok((key.shape().key_spec.is_pair(), key.shape().usage))
            })
        };
        if type_and_usage(&old)? != type_and_usage(key)? {
            return Err(ErrorCode::Validation
                .because("an alias moves only between keys of one type and usage"));
        }

        // The new key claims the alias first, so that it leads somewhere throughout.
        let created_at = self.service.with_key(&old, |old| {
            let known = old.alias_dates().get(alias).map(|dates| dates.created_at);
            Ok(known
                .or(old.metadata(now).map(|old| old.created_at))
                .unwrap_or(now))
        })?;
        let claim = self
            .change_claim(key, alias, Claim::Moved { created_at })
            .await?;
        if old != *key {
            let release = self.change_claim(&old, alias, Claim::Released).await?;
            self.settled(&old, release, |_| true).await?;
        }
        self.settled(key, claim, holds(alias)).await
    }

    pub(super) async fn delete_alias(
        self,
        key: &KeyName,
        wanted: &str,
    ) -> Result<Managed, KmsError> {
        let KeyRef::Alias { alias, .. } = wanted.parse()? else {
            return Err(ErrorCode::Validation.because("that is no alias"));
        };

        let change = self.change_claim(key, &alias, Claim::Released).await?;
        self.settled(key, change, |_| true).await
    }

    /// The key that holds the alias in the namespace of `neighbour`.
    fn holder(self, neighbour: &KeyName, alias: &str) -> Option<KeyName> {
        let namespace = &neighbour.namespace;
        let view = self.service.catalog.view();

        let holder = view.namespace(namespace)?.alias_holder(alias)?;
        Some(KeyName::new(namespace, holder))
    }

    /// Adds the alias to the key's spec or removes it, and keeps its dates.
    async fn change_claim(
        self,
        key: &KeyName,
        alias: &str,
        claim: Claim,
    ) -> Result<Change, KmsError> {
        let patch = |KmsKeySpec { mut aliases, .. }, annotations: &BTreeMap<String, String>| {
            if matches!(claim, Claim::New) && aliases.iter().any(|claimed| claimed == alias) {
                return Err(exists(key, alias));
            }

            let noted = annotations
                .get(ALIAS_DATES)
                .and_then(|json| serde_json::from_str(json).ok());
            let mut dates: BTreeMap<String, AliasDates> = noted.unwrap_or_default();
            let updated_at = Timestamp::now();

            aliases.retain(|claimed| claimed != alias);
            dates.retain(|dated, _| aliases.contains(dated));
            let created_at = match claim {
                Claim::New => Some(updated_at),
                Claim::Moved { created_at } => Some(created_at),
                Claim::Released => None,
            };
            if let Some(created_at) = created_at {
                aliases.push(alias.to_owned());
                dates.insert(
                    alias.to_owned(),
                    AliasDates {
                        created_at,
                        updated_at,
                    },
                );
            }

            if aliases.len() > MAX_ALIASES {
                return Err(ErrorCode::LimitExceeded
                    .because(format!("a key has at most {MAX_ALIASES} aliases")));
            }
            let dates = (!dates.is_empty()).then(|| json!(dates).to_string());
            Ok(
                json!({"metadata": {"annotations": {ALIAS_DATES: dates}}, "spec": {"aliases": aliases}}),
            )
        };

        self.edit_annotated_key(key, patch).await
    }
}

fn exists(key: &KeyName, alias: &str) -> KmsError {
    ErrorCode::AlreadyExists.because(format!(
        "alias/{alias} exists in namespace {}",
        key.namespace
    ))
}
