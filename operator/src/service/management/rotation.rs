//! Rotating a key on demand, and giving it a `RotationPolicy` of its own.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keyfold_core::lifecycle::MAX_VERSIONS;
use keyfold_core::model::metadata::Origin;
use keyfold_core::model::version::KeyVersion;
use keyfold_core::{ErrorCode, KeyName, KmsError};
use keyfold_proto::Managed;
use serde_json::json;

use super::Manager;
use super::writing::Change;
use crate::catalog::{KeyView, View};
use crate::records::key_digest;
use crate::resources::{Kind, ObjectName, Period, RotationPolicySpec};
use crate::service::Permission;

/// How many rotations on demand a key may have before the AWS front end refuses another.
const AWS_ON_DEMAND_ROTATIONS: usize = 25;
/// Starts each `rotationRequest` that a management call writes.
const REQUEST_PREFIX: &str = "api-";

/// Each version that a rotation made, newest first, and whether that was on demand.
///
/// A scheduled version repeats the `rotationRequest` of the one before it, so a new request marks a
/// rotation on demand.
pub(super) fn rotations<'v>(key: &KeyView<'v>) -> impl Iterator<Item = (&'v KeyVersion, bool)> {
    let history = &key.records.history;
    let pairs = history
        .newest_first()
        .zip(history.newest_first().skip(1))
        .filter(|(newer, older)| newer.key_id == older.key_id);

    pairs.map(|(newer, older)| {
        let on_demand =
            newer.rotation_request.is_some() && newer.rotation_request != older.rotation_request;
        (newer, on_demand)
    })
}

impl Manager<'_> {
    pub(super) async fn rotate(self, key: &KeyName) -> Result<Managed, KmsError> {
        let (version_before, served_request) = self.service.with_key(key, |key| {
            self.check_can_rotate(key)?;

            let newest = key.records.history.newest();
            let number = newest.map(|version| version.version);
            let request = newest.and_then(|version| version.rotation_request.clone());
            Ok((number, request))
        })?;

        let request = format!("{REQUEST_PREFIX}{}", self.id);

        // A rotation that overtakes this one serves both.
        let has_rotated = |key: &KeyView<'_>| {
            let newest = key.records.history.newest();
            newest.is_some_and(|newest| {
                Some(newest.version) > version_before
                    || newest.rotation_request.as_ref() == Some(&request)
            })
        };

        let mut change = self
            .edit_key(key, |_| Ok(json!({"spec": {"rotationRequest": request}})))
            .await?;

        // If this change is taken back, it must not restore another call's request. That may be an
        // earlier try of this call, or a call that is being refused too.
        if let Change::Edit { before, .. } = &mut change
            && before["rotationRequest"]
                .as_str()
                .is_some_and(|earlier| earlier.starts_with(REQUEST_PREFIX))
        {
            before["rotationRequest"] = json!(served_request);
        }

        self.settled(key, change, has_rotated).await
    }

    fn check_can_rotate(self, key: &KeyView<'_>) -> Result<(), KmsError> {
        if key.shape().origin == Origin::External {
            let problem = "Keyfold never makes material for origin EXTERNAL";
            return Err(ErrorCode::UnsupportedOperation.because(problem));
        }

        if self.aws.is_some()
            && rotations(key).filter(|(_, on_demand)| *on_demand).count() >= AWS_ON_DEMAND_ROTATIONS
        {
            let problem = format!(
                "the key has had its {AWS_ON_DEMAND_ROTATIONS} rotations on demand; keyfold rotate \
                 has no limit"
            );
            return Err(ErrorCode::LimitExceeded.because(problem));
        }

        if key.records.history.is_full() {
            let problem = format!(
                "key {} has its {MAX_VERSIONS} versions; move its alias to a new key",
                key.name
            );
            return Err(ErrorCode::LimitExceeded.because(problem));
        }
        Ok(())
    }

    /// Gives the key a `RotationPolicy` of its own with a period of `days`, or deletes that policy
    /// if `days` is `None`.
    pub(super) async fn set_rotation(
        self,
        key: &KeyName,
        days: Option<u32>,
    ) -> Result<Managed, KmsError> {
        let own = ObjectName::new(
            Kind::RotationPolicy,
            &key.namespace,
            &format!("rotate-{}", key_digest(key)),
        );
        let period = days.map(|days| Period::from_days(days.into()));

        // Of several policies the shortest wins, so another one could make this call pointless.
        let overruling = self.service.with_key(key, |key| {
            let mut others = key.policies().filter(|(name, _)| **name != own.name);
            let faster = others
                .find(|(_, other)| period.is_none_or(|period| other.schedule().period < period.0));
            Ok(faster.map(|(name, _)| name.clone()))
        })?;
        if let Some(other) = overruling {
            let problem = format!(
                "RotationPolicy {other} rotates key {key} more often than that; change it there"
            );
            return Err(ErrorCode::UnsupportedOperation.because(problem));
        }

        let exists = self.service.store.object(&own).await?.is_some();
        let verb = if period.is_none() {
            "delete"
        } else if exists {
            "patch"
        } else {
            "create"
        };
        let named = (verb != "create").then_some(own.name.as_str());
        let permission = Permission::new(verb, own.kind, &own.namespace, named);
        self.require(permission, key).await?;

        let spec = json!({"keys": [key.name], "period": period});
        match period {
            None if exists => self.service.editor.delete(&own).await?,
            None => {}
            Some(_) if exists => {
                let patch = json!({"spec": spec});
                self.service.editor.patch(&own, patch).await?;
            }
            Some(_) => {
                // As at AWS, the schedule runs from now, and a rotation on demand does not move it.
                let mut spec = spec;
                spec["countFrom"] = json!(Time(Timestamp::now()));
                self.create::<RotationPolicySpec>(&own, spec, Default::default())
                    .await?;
            }
        }

        let period_in = |view: &View| {
            let policy = view.namespace(&own.namespace)?.policies.get(&own.name)?;
            policy.spec.as_ref().ok()?.period
        };
        self.in_force(|view| period_in(view) == period).await?;
        self.described_when(key, |_| true).await
    }
}
