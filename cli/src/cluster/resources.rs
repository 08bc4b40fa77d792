//! Managing keys by writing their resources, as kubectl would, and waiting for the operator's
//! answer.

use std::time::Duration;

use keyfold_core::model::metadata::{KeyMetadata, KeyState, Origin};
use keyfold_core::{ErrorCode, KeyRef, KmsError, RequestId};
use keyfold_operator::catalog::KEY_STORE_REFUSED;
use keyfold_operator::cluster::ownership;
use keyfold_operator::resources::{
    Kind, KmsKeySpec, KmsKeyStatus, ObjectName, Resource, VersionStatus, ready_condition,
};
use keyfold_operator::service::parse_spec;
use keyfold_proto::{Action, Managed, v1};
use kube::Api;
use kube::api::DynamicObject;
use serde_json::{Value, json};

use super::{Cluster, cluster_error};

/// How long to wait for the operator to act on a change.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

type Key = Resource<KmsKeySpec>;

/// Describes a key from its resource, or returns `None` until the key has a version.
fn metadata(key: &Key) -> Option<KeyMetadata> {
    let ObjectName {
        namespace, name, ..
    } = key.meta.object.clone();
    let spec = key.spec.clone().ok()?;
    let status = key.status.clone();
    let shape = spec.shape();
    let current = current_version(&status).cloned();
    let refusal = key
        .status
        .conditions
        .iter()
        .find(|condition| condition.reason == KEY_STORE_REFUSED);

    Some(KeyMetadata {
        namespace,
        name,
        key_id: status.key_id?.parse().ok()?,
        arn: status.arn?,
        key_spec: shape.key_spec,
        usage: shape.usage,
        algorithms: shape.key_spec.algorithms(shape.usage).to_vec(),
        origin: shape.origin,
        transit: shape.transit,
        partition_by: shape.partition_by,
        key_store_refusal: refusal.map(|condition| condition.message.clone()),
        key_store: shape.key_store,
        aliases: status.aliases,
        state: status.state?,
        created_at: status.created_at?.0,
        current_version: status.current_version,
        current_version_id: current.as_ref().and_then(|version| version.id.parse().ok()),
        min_decrypt_version: spec.min_decrypt_version(),
        next_rotation_at: status.next_rotation_at.map(|time| time.0),
        deletion_at: status.deletion_at.map(|time| time.0),
        deletion_window_days: spec.deletion_days(),
        expires_at: current.and_then(|version| Some(version.expires_at.as_ref()?.0)),
        description: spec.description.unwrap_or_default(),
        tags: spec.tags,
        alias_dates: Default::default(),
    })
}

/// Finds the current version in a status. An older operator gives only its number, which is enough
/// if no other version has that number.
fn current_version(status: &KmsKeyStatus) -> Option<&VersionStatus> {
    let mut matching = status
        .versions
        .iter()
        .filter(|version| match &status.current_version_id {
            Some(id) => version.id == *id,
            None => Some(version.version) == status.current_version,
        });
    matching.next().filter(|_| matching.next().is_none())
}

fn not_ready(key: &Key) -> KmsError {
    let cause = ready_condition(&key.status.conditions)
        .map_or("the operator has not answered", |ready| &ready.message);
    ErrorCode::KeyUnavailable.because(format!("{}: {cause}", key.meta.object))
}

impl Cluster {
    fn api(&self, kind: Kind, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) => {
                Api::namespaced_with(self.client.clone(), namespace, &kind.api_resource())
            }
            None => Api::all_with(self.client.clone(), &kind.api_resource()),
        }
    }

    async fn keys(&self, namespace: Option<&str>) -> Result<Vec<Key>, KmsError> {
        let api = self.api(Kind::KmsKey, namespace);
        let objects = api.list(&Default::default()).await.map_err(cluster_error)?;
        Ok(objects.iter().map(Key::decode).collect())
    }

    async fn find(&self, wanted: &KeyRef) -> Result<Key, KmsError> {
        let own_namespace = Some(self.namespace.as_str());
        let found = match wanted {
            KeyRef::Name { namespace, name } => {
                let api = self.api(Kind::KmsKey, namespace.as_deref().or(own_namespace));
                let object = api.get(name).await.map_err(cluster_error)?;
                return Ok(Key::decode(&object));
            }
            KeyRef::Alias { namespace, alias } => {
                let keys = self.keys(namespace.as_deref().or(own_namespace)).await?;
                keys.into_iter()
                    .find(|key| key.status.aliases.contains(alias))
            }
            KeyRef::Id(id) => {
                let keys = self.keys(own_namespace).await?;
                keys.into_iter()
                    .find(|key| key.status.key_id == Some(id.to_string()))
            }
        };

        found.ok_or_else(|| {
            ErrorCode::NotFound.because(format!(
                "there is no key {wanted} in namespace {}",
                self.namespace
            ))
        })
    }

    /// Lists the keys that have a version.
    pub async fn list(&self, all_namespaces: bool) -> Result<Vec<KeyMetadata>, KmsError> {
        let namespace = (!all_namespaces).then_some(self.namespace.as_str());
        let keys = self.keys(namespace).await?;
        Ok(keys.iter().filter_map(metadata).collect())
    }

    pub async fn describe(&self, wanted: &KeyRef) -> Result<KeyMetadata, KmsError> {
        let key = self.find(wanted).await?;
        metadata(&key).ok_or_else(|| not_ready(&key))
    }

    /// Carries out the action. A change to a key returns once the operator has acted on it.
    pub async fn manage(&self, action: Action) -> Result<Managed, KmsError> {
        if let Action::CreateKey(request) = &action {
            let spec = Value::from(parse_spec(&request.spec_json)?);
            let made = self
                .create(Kind::KmsKey, &self.namespace, &request.name, spec)
                .await?;
            return self.confirm_or_delete(Key::decode(&made)).await;
        }

        let key = self.find(&action.subject().0.parse()?).await?;
        let patch = match action {
            Action::CreateGrant(request) => return self.create_grant(&key, request).await,
            Action::RevokeGrant(request) => return self.revoke_grant(&key, request).await,
            Action::RotateKey(_) => return self.rotate(&key).await,
            Action::EnableKey(_) => json!({"enabled": true}),
            Action::DisableKey(_) => json!({"enabled": false}),
            Action::ScheduleKeyDeletion(request) => {
                return self.schedule_deletion(&key, request.window_days).await;
            }
            Action::CancelKeyDeletion(_) => json!({"scheduledDeletion": null}),
            other => {
                return Err(
                    ErrorCode::UnknownOperation.because(format!("{} has no command", other.name()))
                );
            }
        };

        let key = self
            .wait_for_operator(self.patch(&key, patch).await?)
            .await?;
        metadata(&key)
            .map(|key| Managed::Metadata(key.into()))
            .ok_or_else(|| stored_but(not_ready(&key)))
    }

    async fn create_grant(
        &self,
        key: &Key,
        request: v1::CreateGrantRequest,
    ) -> Result<Managed, KmsError> {
        let namespace = &key.meta.object.namespace;
        let name = if request.name.is_empty() {
            format!("grant-{}", RequestId::fresh())
        } else {
            request.name
        };
        let mut spec = Value::from(parse_spec(&request.spec_json)?);
        spec["key"] = json!(key.meta.object.name);

        self.create(Kind::KeyGrant, namespace, &name, spec).await?;
        Ok(Managed::Grant(v1::Grant {
            namespace: namespace.clone(),
            name,
        }))
    }

    async fn revoke_grant(
        &self,
        key: &Key,
        request: v1::RevokeGrantRequest,
    ) -> Result<Managed, KmsError> {
        let namespace = &key.meta.object.namespace;
        let name = request.name;
        let grants = self.api(Kind::KeyGrant, Some(namespace));

        let grant = grants.get(&name).await.map_err(cluster_error)?;
        if grant.data["spec"]["key"] != key.meta.object.name {
            return Err(ErrorCode::NotFound.because(format!("the grant {name} is for another key")));
        }

        grants
            .delete(&name, &Default::default())
            .await
            .map_err(cluster_error)?;
        Ok(Managed::Grant(v1::Grant {
            namespace: namespace.clone(),
            name,
        }))
    }

    async fn rotate(&self, key: &Key) -> Result<Managed, KmsError> {
        let spec = key.spec.as_ref().ok();
        if spec.is_some_and(|spec| spec.shape().origin == Origin::External) {
            return Err(ErrorCode::UnsupportedOperation
                .because("Keyfold never makes material for origin EXTERNAL"));
        }

        let patch = json!({"rotationRequest": format!("cli-{}", RequestId::fresh())});
        let undo = json!({"rotationRequest": spec.map(|spec| &spec.rotation_request)});
        let has_rotated = |after: &Key| after.status.current_version > key.status.current_version;
        self.change_or_take_back(key, patch, undo, has_rotated)
            .await
    }

    async fn schedule_deletion(
        &self,
        key: &Key,
        window_days: Option<u32>,
    ) -> Result<Managed, KmsError> {
        let spec = key.spec.as_ref().ok();
        let patch = json!({"scheduledDeletion": {"windowDays": window_days}});
        let undo = json!({"scheduledDeletion": spec.map(|spec| &spec.scheduled_deletion)});
        let is_pending = |after: &Key| after.status.state == Some(KeyState::PendingDeletion);
        self.change_or_take_back(key, patch, undo, is_pending).await
    }

    /// Patches the key's spec. A change that the operator refuses is taken back with `undo`, so
    /// that it does not apply by surprise later.
    async fn change_or_take_back(
        &self,
        key: &Key,
        patch: Value,
        undo: Value,
        is_done: impl Fn(&Key) -> bool,
    ) -> Result<Managed, KmsError> {
        let key = self
            .wait_for_operator(self.patch(key, patch).await?)
            .await?;
        if let Some(metadata) = metadata(&key).filter(|_| is_done(&key)) {
            return Ok(Managed::Metadata(metadata.into()));
        }

        self.patch(&key, undo).await.map_err(stored_but)?;
        Err(not_ready(&key))
    }

    /// Waits for a key that was just created. If it does not come out as it was asked for, its
    /// resource is deleted again. Records that it adopted are kept.
    async fn confirm_or_delete(&self, key: Key) -> Result<Managed, KmsError> {
        let key = self.wait_for_operator(key).await?;
        let reason = ready_condition(&key.status.conditions).map(|ready| ready.reason.as_str());
        let is_another_key = matches!(reason, Some("ImmutableFieldChanged" | "Destroyed"));
        if let Some(metadata) = metadata(&key).filter(|_| !is_another_key) {
            return Ok(Managed::Metadata(metadata.into()));
        }

        let ObjectName {
            namespace, name, ..
        } = &key.meta.object;
        let deleted = self
            .api(Kind::KmsKey, Some(namespace))
            .delete(name, &Default::default())
            .await;
        deleted.map_err(cluster_error).map_err(stored_but)?;

        let refusal = not_ready(&key);
        Err(match reason {
            Some("ImmutableFieldChanged") => ErrorCode::AlreadyExists.because(format!(
                "a key of this name was removed, and its versions are kept; {}",
                refusal.message
            )),
            Some("Destroyed") => ErrorCode::AlreadyExists.because(refusal.message),
            _ => refusal,
        })
    }

    async fn patch(&self, key: &Key, spec: Value) -> Result<Key, KmsError> {
        let ObjectName {
            namespace, name, ..
        } = &key.meta.object;
        let api = self.api(Kind::KmsKey, Some(namespace));

        let patched = ownership::patch(&api, name, json!({"spec": spec})).await;
        Ok(Key::decode(&patched.map_err(cluster_error)?))
    }

    async fn create(
        &self,
        kind: Kind,
        namespace: &str,
        name: &str,
        spec: Value,
    ) -> Result<DynamicObject, KmsError> {
        let object = DynamicObject::new(name, &kind.api_resource()).data(json!({"spec": spec}));
        ownership::create(&self.api(kind, Some(namespace)), &object)
            .await
            .map_err(cluster_error)
    }

    /// Polls until the operator has seen this generation of the key, and returns the key as it is
    /// then.
    async fn wait_for_operator(&self, mut key: Key) -> Result<Key, KmsError> {
        let generation = key.meta.generation;
        let started = tokio::time::Instant::now();

        while key.status.observed_generation < Some(generation) {
            if started.elapsed() >= ANSWER_TIMEOUT {
                let silence = format!("the operator has not answered in {ANSWER_TIMEOUT:?}");
                return Err(stored_but(ErrorCode::KeyUnavailable.because(silence)));
            }
            tokio::time::sleep(POLL_INTERVAL).await;

            let ObjectName {
                namespace, name, ..
            } = key.meta.object;
            let wanted = KeyRef::Name {
                namespace: Some(namespace),
                name,
            };
            key = self.find(&wanted).await.map_err(stored_but)?;
        }
        Ok(key)
    }
}

/// Adds to an error that the change was written all the same.
fn stored_but(error: KmsError) -> KmsError {
    error.code.because(format!(
        "the change is stored and will apply when it can, but: {}",
        error.message
    ))
}
