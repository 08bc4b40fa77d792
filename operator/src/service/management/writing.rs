//! Writing a resource, and waiting until this replica would act on it.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use keyfold_core::error::quoted;
use keyfold_core::model::names::is_object_name;
use keyfold_core::{ErrorCode, KeyName, KmsError};
use keyfold_proto::Managed;
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::{Value, json};

use super::Manager;
use crate::catalog::{KEY_STORE_REFUSED, KeyView, View};
use crate::merge_patch::{difference, or_empty};
use crate::resources::{Kind, KmsKeySpec, ObjectName, Resource, Spec, ready_condition};
use crate::store::StoreError;

/// Lets a repeated request recognize what it made the first time.
const REQUEST_ANNOTATION: &str = "keyfold.dev/request-id";
/// How long a call waits for its change to come into force.
const SETTLING_TIME: Duration = Duration::from_secs(8);
/// How often a patch is tried while others keep changing the key.
const EDIT_ATTEMPTS: usize = 20;
const RETRY_HINT: Duration = Duration::from_millis(100);

/// A write to a `KmsKey` that is stored, with what it takes to undo it.
pub(super) enum Change {
    Creation,
    Edit {
        generation: i64,
        before: Value,
        after: Value,
    },
}

impl Change {
    pub fn generation(&self) -> i64 {
        match self {
            Self::Creation => 1,
            Self::Edit { generation, .. } => *generation,
        }
    }
}

impl From<StoreError> for KmsError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Refused(problem) => ErrorCode::Validation.because(problem),
            other => ErrorCode::DependencyTimeout.because(other.to_string()),
        }
    }
}

impl Manager<'_> {
    /// Validates and creates a resource. Repeating a request that has made it is no error.
    pub(super) async fn create<S: Spec>(
        self,
        name: &ObjectName,
        spec: Value,
        mut annotations: BTreeMap<String, String>,
    ) -> Result<(), KmsError> {
        let mut object = DynamicObject::new(checked_name(&name.name)?, &S::KIND.api_resource())
            .within(&name.namespace)
            .data(json!({"spec": spec}));
        annotations.insert(REQUEST_ANNOTATION.to_owned(), self.id.to_string());
        object.metadata.annotations = Some(annotations);

        valid_spec::<S>(&object)?;
        self.stop_if_dry_run()?;

        match self.service.editor.create(S::KIND, &object).await {
            Err(StoreError::Conflict) => self.check_made_by_this_request(name).await,
            created => Ok(created?),
        }
    }

    async fn check_made_by_this_request(self, name: &ObjectName) -> Result<(), KmsError> {
        let live = self.service.store.object(name).await?;
        let made_by = live.and_then(|live| live.metadata.annotations?.remove(REQUEST_ANNOTATION));

        if made_by == Some(self.id.to_string()) {
            Ok(())
        } else {
            Err(ErrorCode::AlreadyExists.because(format!("{name} exists already")))
        }
    }

    /// Merges `patch` into the key's spec, and waits until this replica has seen it.
    pub(super) async fn change_spec(
        self,
        key: &KeyName,
        patch: Value,
    ) -> Result<Managed, KmsError> {
        let change = self.edit_key(key, |_| Ok(json!({"spec": patch}))).await?;
        self.settled(key, change, |_| true).await
    }

    /// Patches a key whose spec is valid both before and after.
    ///
    /// The patch may depend on the spec, since it is applied only to the spec it was made from.
    pub(super) async fn edit_key(
        self,
        key: &KeyName,
        make_patch: impl Fn(KmsKeySpec) -> Result<Value, KmsError>,
    ) -> Result<Change, KmsError> {
        self.edit_annotated_key(key, |spec, _| make_patch(spec))
            .await
    }

    /// As [`Self::edit_key`], for a patch that also depends on the key's annotations.
    pub(super) async fn edit_annotated_key(
        self,
        key: &KeyName,
        make_patch: impl Fn(KmsKeySpec, &BTreeMap<String, String>) -> Result<Value, KmsError>,
    ) -> Result<Change, KmsError> {
        let checked_patch = |live: &DynamicObject| {
            let patch = make_patch(valid_spec::<KmsKeySpec>(live)?, live.annotations())?;

            let new_spec = patched(&live.data["spec"], &patch);
            let edited = live.clone().data(json!({"spec": new_spec}));
            valid_spec::<KmsKeySpec>(&edited)?;
            Ok(patch)
        };

        self.patch_key(key, checked_patch).await
    }

    /// Reads the key live and patches it, and starts again if someone changed it in between.
    async fn patch_key(
        self,
        key: &KeyName,
        make_patch: impl Fn(&DynamicObject) -> Result<Value, KmsError>,
    ) -> Result<Change, KmsError> {
        let name = ObjectName::new(Kind::KmsKey, &key.namespace, &key.name);

        for _ in 0..EDIT_ATTEMPTS {
            let live = self
                .service
                .store
                .object(&name)
                .await?
                .ok_or(StoreError::Conflict)?;
            let mut patch = make_patch(&live)?;
            let before = or_empty(&live.data["spec"]);
            let after = patched(&before, &patch);

            patch["metadata"]["resourceVersion"] = json!(live.metadata.resource_version);
            match self.service.editor.patch(&name, patch).await {
                Err(StoreError::Conflict) => {}
                generation => {
                    return Ok(Change::Edit {
                        generation: generation?,
                        before,
                        after,
                    });
                }
            }
        }

        Err(StoreError::Conflict.into())
    }

    /// Waits until this replica would act on the change, and returns the key's metadata.
    ///
    /// If the controller says that the change cannot be made, it is taken back, so that it does not
    /// apply by surprise on the day when the obstacle is gone.
    pub(super) async fn settled(
        self,
        name: &KeyName,
        change: Change,
        is_done: impl Fn(&KeyView<'_>) -> bool,
    ) -> Result<Managed, KmsError> {
        let obstacle = match self.answer_to(name, change.generation(), &is_done).await? {
            Ok(done) => return Ok(done),
            Err(obstacle) => obstacle,
        };
        let (code, obstacle) = (obstacle.code, obstacle.message);

        match self.take_back(name, change).await {
            Ok(Some(undone)) => {
                let has_seen_it = |key: KeyView<'_>| {
                    key.resource.status.observed_generation >= Some(undone.generation())
                };

                // The change is undone whether or not the controller sees that in time.
                let _ = self
                    .in_force(|view| view.key(name).is_none_or(has_seen_it))
                    .await;

                // The controller may have made the change just before it was taken back.
                if let Some(Ok(done)) = answer(&self.service.catalog.view(), name, 0, &is_done) {
                    return Ok(done);
                }
            }
            Ok(None) => {}
            Err(error) => {
                let problem = format!(
                    "the change is stored and cannot be taken back ({error}); it waits for: \
                     {obstacle}"
                );
                return Err(ErrorCode::InvalidState.because(problem));
            }
        }

        Err(code.because(format!("nothing was changed: {obstacle}")))
    }

    /// Waits for the outcome of a change. The inner error is the controller's reason for not making
    /// it.
    async fn answer_to(
        self,
        name: &KeyName,
        generation: i64,
        is_done: &impl Fn(&KeyView<'_>) -> bool,
    ) -> Result<Result<Managed, KmsError>, KmsError> {
        self.in_force(|view| answer(view, name, generation, is_done).is_some())
            .await?;
        answer(&self.service.catalog.view(), name, generation, is_done).ok_or_else(not_yet_in_force)
    }

    /// Undoes a change. Returns the edit that undid it, or `None` if a new key was deleted again.
    async fn take_back(self, key: &KeyName, change: Change) -> Result<Option<Change>, KmsError> {
        let Change::Edit { before, after, .. } = change else {
            let name = ObjectName::new(Kind::KmsKey, &key.namespace, &key.name);
            self.service.editor.delete(&name).await?;
            self.in_force(|view| view.key(key).is_none()).await?;
            return Ok(None);
        };

        // A field that someone else has changed since is left as it is.
        let undo = |live: &DynamicObject| {
            let mut fields = difference(&after, &before)
                .as_object()
                .cloned()
                .unwrap_or_default();
            fields.retain(|name, _| live.data["spec"][name] == after[name]);
            Ok(json!({"spec": fields}))
        };
        self.patch_key(key, undo).await.map(Some)
    }

    /// Waits for a change that needs no controller, and returns the key's metadata. Such a change
    /// is not held up by whatever else is wrong with the key.
    pub(super) async fn described_when(
        self,
        name: &KeyName,
        is_done: impl Fn(&KeyView<'_>) -> bool,
    ) -> Result<Managed, KmsError> {
        self.in_force(|view| view.key(name).is_none_or(|key| is_done(&key)))
            .await?;

        self.service.with_key(name, |key| {
            let metadata = key
                .metadata(Timestamp::now())
                .ok_or_else(not_yet_in_force)?;
            Ok(Managed::Metadata(metadata.into()))
        })
    }

    /// Waits until `holds` is true of this replica's catalog, and fails if that takes too long.
    pub(super) async fn in_force(self, holds: impl Fn(&View) -> bool) -> Result<(), KmsError> {
        let catalog = &self.service.catalog;
        if catalog.wait_at_most(SETTLING_TIME, holds).await {
            Ok(())
        } else {
            Err(not_yet_in_force())
        }
    }
}

/// The outcome of the change that gave the key this `generation`: the key's metadata, or the
/// controller's reason for not making the change. It is `None` until one of those is known.
fn answer(
    view: &View,
    name: &KeyName,
    generation: i64,
    is_done: &impl Fn(&KeyView<'_>) -> bool,
) -> Option<Result<Managed, KmsError>> {
    let key = view
        .key(name)
        .filter(|key| key.resource.meta.generation >= generation)?;
    if let Some(metadata) = key.metadata(Timestamp::now()).filter(|_| is_done(&key)) {
        return Some(Ok(Managed::Metadata(metadata.into())));
    }

    let ready = ready_condition(&key.resource.status.conditions)?;
    let is_obstacle = ready.reason == "AdoptOnly"
        || (ready.status == "False" && !ready.reason.starts_with("Pending"));
    let code = match ready.reason.as_str() {
        KEY_STORE_REFUSED => ErrorCode::KeyStoreRefused,
        _ => ErrorCode::InvalidState,
    };
    (is_obstacle && ready.observed_generation >= Some(generation))
        .then(|| Err(code.because(&ready.message)))
}

fn valid_spec<S: Spec>(object: &DynamicObject) -> Result<S, KmsError> {
    let spec = Resource::<S>::decode(object).spec;
    spec.map_err(|problem| ErrorCode::Validation.because(problem))
}

fn patched(spec: &Value, patch: &Value) -> Value {
    let mut spec = or_empty(spec);
    json_patch::merge(&mut spec, &or_empty(&patch["spec"]));
    spec
}

/// The error for a wait that ran out. Its retry hint tells the sidecar that asking again goes on
/// waiting.
fn not_yet_in_force() -> KmsError {
    ErrorCode::KeyUnavailable
        .because("the change is stored, but is not in force yet; see the resource's status")
        .retry_after(RETRY_HINT)
}

pub(super) fn checked_name(name: &str) -> Result<&str, KmsError> {
    if !is_object_name(name) {
        let problem = format!("name {} is not a lower-case DNS name", quoted(name));
        return Err(ErrorCode::Validation.because(problem));
    }
    Ok(name)
}
