//! Making a key, tagging it, and scheduling or cancelling its deletion.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyfold_core::lifecycle::deletion::WINDOW_DAYS;
use keyfold_core::model::metadata::KeyShape;
use keyfold_core::{ErrorCode, KeyName, KmsError};
use keyfold_proto::{Managed, v1};
use serde_json::{Value, json};

use super::Manager;
use super::spec_json::parse_spec;
use super::writing::Change;
use crate::catalog::View;
use crate::resources::{ID_SEED, Kind, KmsKeySpec, MAX_TAGS, ObjectName, id_from_seed};
use crate::yaml;

/// A new `KmsKey` adopts the records that a removed one left under its name, so this checks that
/// they are what the caller asked for.
fn check_kept_records(view: &View, key: &KeyName, wanted: &KeyShape) -> Result<(), KmsError> {
    // If the key exists, the attempt to create it tells a repeated request from a clash.
    if view.key(key).is_some() {
        return Ok(());
    }

    let kept = view.records.of(key);
    let problem = match kept.history.newest().map(|version| &version.shape) {
        _ if kept.tombstone.is_some() => {
            "was destroyed, and its name gets no new material; use another name".to_owned()
        }
        Some(shape) if shape != wanted => format!(
            "was removed, and its versions are kept, with {shape}; ask for those to get it back, \
             or use another name"
        ),
        _ => return Ok(()),
    };

    Err(ErrorCode::AlreadyExists.because(format!("key {key} {problem}")))
}

impl Manager<'_> {
    /// The name of a key that is made through the AWS front end. It follows from the request's id,
    /// so a repeated request names the same key.
    pub(super) fn name_for_new_key(self) -> KeyName {
        let namespace = &self.caller.namespace;
        let id = id_from_seed(namespace, &self.id.to_string());
        KeyName::new(namespace, &format!("key-{id}"))
    }

    pub(super) async fn create_key(
        self,
        key: &KeyName,
        spec_json: &str,
    ) -> Result<Managed, KmsError> {
        let mut spec: KmsKeySpec = yaml::typed(&parse_spec(spec_json)?.into(), "spec")
            .map_err(|problem| ErrorCode::Validation.because(problem))?;
        check_kept_records(&self.service.catalog.view(), key, &spec.shape())?;

        // A key that adopts kept records is already counted in the quota.
        let quota = self.service.keys_per_namespace;
        let has_no_room = |view: &View| {
            view.records.of(key).history.newest().is_none() && !view.is_within_quota(key, quota)
        };
        if has_no_room(&self.service.catalog.view()) {
            return Err(ErrorCode::LimitExceeded
                .because(format!("namespace {} has its {quota} keys", key.namespace)));
        }

        let mut annotations = BTreeMap::new();
        match self.aws.and_then(|aws| aws.policy_document.as_ref()) {
            Some(document) => {
                let arn = self.service.catalog.view().arn_of_new_key();
                (spec, annotations) = self.with_document(spec, document, key, &arn)?;
            }
            None => spec.policy.push(self.allow_for_caller(key, &spec.shape())),
        }
        if self.aws.is_some() {
            let seed = format!("{}@{}", self.id, Timestamp::now().as_second());
            annotations.insert(ID_SEED.to_owned(), seed);
        }

        let name = ObjectName::new(Kind::KmsKey, &key.namespace, &key.name);
        self.create::<KmsKeySpec>(&name, json!(spec), annotations)
            .await?;

        if spec
            .transit
            .is_some_and(|transit| transit.imported_versions.is_some())
        {
            return self.awaiting_import(key).await;
        }
        self.settled(key, Change::Creation, |key| {
            key.records.history.newest().is_some()
        })
        .await
    }

    pub(super) async fn set_min_decrypt_version(
        self,
        key: &KeyName,
        version: u32,
    ) -> Result<Managed, KmsError> {
        let current = self.service.with_key(key, |key| {
            Ok(key
                .latest_active(Timestamp::now())
                .map(|current| current.version))
        })?;
        let current = current.unwrap_or(1);
        if !(1..=current).contains(&version) {
            let problem = format!(
                "the lowest version that decrypts must be from 1 to the current one, {current}"
            );
            return Err(ErrorCode::Validation.because(problem));
        }

        self.change_spec(key, json!({"minDecryptVersion": version}))
            .await
    }

    /// Sets the request's tags if `adds`, and removes them otherwise.
    pub(super) async fn change_tags(
        self,
        key: &KeyName,
        request: &v1::TagRequest,
        adds: bool,
    ) -> Result<Managed, KmsError> {
        // In a merge patch, null removes a field.
        let changes: BTreeMap<&String, Value> = request
            .tags
            .iter()
            .map(|(name, value)| (name, json!(adds.then_some(value))))
            .collect();
        let patch = |mut spec: KmsKeySpec| {
            spec.tags.extend(request.tags.clone());
            if adds && spec.tags.len() > MAX_TAGS {
                return Err(
                    ErrorCode::LimitExceeded.because(format!("a key has at most {MAX_TAGS} tags"))
                );
            }
            Ok(json!({"spec": {"tags": changes}}))
        };

        let change = self.edit_key(key, patch).await?;
        self.settled(key, change, |_| true).await
    }

    pub(super) async fn schedule_deletion(
        self,
        key: &KeyName,
        window_days: Option<u32>,
    ) -> Result<Managed, KmsError> {
        let days = window_days.unwrap_or(*WINDOW_DAYS.end());
        if !WINDOW_DAYS.contains(&days) {
            let problem = format!("window_days is {days}, and must be 7 to 30");
            return Err(ErrorCode::Validation.because(problem));
        }

        let patch = json!({"scheduledDeletion": {"windowDays": days}});
        let change = self.edit_key(key, |_| Ok(json!({"spec": patch}))).await?;
        self.settled(key, change, |key| key.deletion_at().is_some())
            .await
    }

    pub(super) async fn cancel_deletion(self, key: &KeyName) -> Result<Managed, KmsError> {
        // AWS KMS leaves a key disabled when its deletion is cancelled.
        let patch = if self.aws.is_some() {
            json!({"scheduledDeletion": null, "enabled": false})
        } else {
            json!({"scheduledDeletion": null})
        };

        self.change_spec(key, patch).await
    }
}
