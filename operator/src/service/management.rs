//! The routes that manage keys. Each is checked against Kubernetes RBAC and the key's policy, and written as a
//! resource, so that YAML stays the one source of truth.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use keyfold_core::deletion::WINDOW_DAYS;
use keyfold_core::error::quoted;
use keyfold_core::metadata::{KeyState, Origin};
use keyfold_core::names::is_object_name;
use keyfold_core::{Context, ErrorCode, KeyName, KeyRef, KmsError, Operation, Principal, RequestId};
use keyfold_proto::{Action, Managed, v1};
use keyfold_runtime::audit::Entry;
use kube::api::DynamicObject;
use serde_json::{Map, Value, json};

use super::lookup::not_found;
use super::{KeyService, Permission};
use crate::catalog::{KeyView, View};
use crate::resources::{KeyGrantSpec, Kind, KmsKeySpec, ObjectName, Resource, Spec, ready_condition};
use crate::store::StoreError;

/// Lets a repeated request recognize what it made the first time.
const REQUEST_ANNOTATION: &str = "keyfold.dev/request-id";
const SETTLING_TIME: Duration = Duration::from_secs(8);

impl From<StoreError> for KmsError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Refused(problem) => ErrorCode::Validation.because(problem),
            other => ErrorCode::DependencyTimeout.because(other.to_string()),
        }
    }
}

impl KeyService {
    pub(super) async fn manage(
        &self,
        caller: &Principal,
        action: &Action,
        entry: &mut Entry<'_>,
    ) -> Result<v1::ManageResponse, KmsError> {
        let id = entry.request_id;
        let key = self.authorize_management(caller, action, entry).await?;
        // Most of these end in a call to the HSM.
        self.hsm_calls.admit(&caller.namespace, Instant::now())?;
        let grant = |name: &str| ObjectName::new(Kind::KeyGrant, &key.namespace, name);
        let answer = match action {
            Action::CreateKey(request) => self.create_key(caller, &key, &request.spec_json, id).await?,
            Action::RotateKey(_) => self.rotate(&key, id).await?,
            Action::EnableKey(_) => self.change_spec(&key, json!({"enabled": true}), |_| true).await?,
            Action::DisableKey(_) => self.change_spec(&key, json!({"enabled": false}), |_| true).await?,
            Action::ScheduleKeyDeletion(request) => {
                let days = request.window_days.unwrap_or(*WINDOW_DAYS.end());
                if !WINDOW_DAYS.contains(&days) {
                    return Err(ErrorCode::Validation.because(format!("window_days is {days}, and must be 7 to 30")));
                }
                self.change_spec(&key, json!({"scheduledDeletion": {"windowDays": days}}), |key| {
                    key.deletion_at().is_some()
                })
                .await?
            }
            Action::CancelKeyDeletion(_) => {
                self.change_spec(&key, json!({"scheduledDeletion": null}), |_| true).await?
            }
            Action::CreateGrant(request) => {
                let name = if request.name.is_empty() { format!("grant-{id}") } else { request.name.clone() };
                self.create_grant(&key, grant(&name), &request.spec_json, id).await?
            }
            Action::RevokeGrant(request) => self.revoke_grant(&key, grant(&request.name)).await?,
            Action::GetParametersForImport(request) => self.import_parameters(&key, request).await?,
            Action::ImportKeyMaterial(request) => self.import(&key, request).await?,
            Action::DeleteImportedKeyMaterial(_) => self.delete_imported(&key).await?,
        };
        Ok(v1::ManageResponse { key: Some(key.into()), answer: Some(answer) })
    }

    async fn authorize_management(
        &self,
        caller: &Principal,
        action: &Action,
        entry: &mut Entry<'_>,
    ) -> Result<KeyName, KmsError> {
        let (wanted, operation) = action.subject();
        let Some(operation) = operation else {
            let key = KeyName::new(&caller.namespace, checked_name(wanted)?);
            entry.key = Some(key.to_string());
            self.require(caller, Permission::new("create", Kind::KmsKey, &key.namespace, None), &key.name).await?;
            return Ok(key);
        };
        let wanted: KeyRef = wanted.parse()?;
        let key = self.catalog.view().resolve(&wanted, caller).map(|key| key.name);
        entry.key = Some(key.as_ref().map_or_else(|| wanted.to_string(), KeyName::to_string));
        let key = key.ok_or_else(|| not_found(&wanted, caller).unwrap_or_else(|| lacks_rbac(caller, &wanted)))?;
        let permission = match action {
            Action::CreateGrant(_) => Permission::new("create", Kind::KeyGrant, &key.namespace, None),
            Action::RevokeGrant(grant) => {
                Permission::new("delete", Kind::KeyGrant, &key.namespace, Some(checked_name(&grant.name)?))
            }
            _ => Permission::new("patch", Kind::KmsKey, &key.namespace, Some(&key.name)),
        };
        self.require(caller, permission, &wanted).await?;

        let now = Timestamp::now();
        self.with_key(&key, |key| {
            key.terms(caller, now).forbid(operation, &Context::default(), now)?;
            let state = key.state(now);
            let fits = match operation {
                Operation::RevokeGrant => true,
                Operation::CancelKeyDeletion => state == KeyState::PendingDeletion,
                Operation::DeleteImportedKeyMaterial => state != KeyState::Destroyed,
                _ => !matches!(state, KeyState::PendingDeletion | KeyState::Destroyed),
            };
            fits.then_some(()).ok_or_else(|| {
                ErrorCode::InvalidState.because(format!("cannot {operation}: key {} is {state}", key.name))
            })
        })?;
        Ok(key)
    }

    async fn require(
        &self,
        caller: &Principal,
        permission: Permission,
        wanted: &(dyn std::fmt::Display + Sync),
    ) -> Result<(), KmsError> {
        self.authenticator.may(caller, permission).await?.then_some(()).ok_or_else(|| lacks_rbac(caller, wanted))
    }

    async fn create_key(
        &self,
        caller: &Principal,
        key: &KeyName,
        spec_json: &str,
        id: RequestId,
    ) -> Result<Managed, KmsError> {
        let mut spec = parse_spec(spec_json)?;
        let has_no_room = |view: &View| {
            view.records.of(key).history.newest().is_none() && !view.is_within_quota(key, self.keys_per_namespace)
        };
        if has_no_room(&self.catalog.view()) {
            return Err(ErrorCode::LimitExceeded
                .because(format!("namespace {} has its {} keys", key.namespace, self.keys_per_namespace)));
        }
        let operations = ["Encrypt", "Decrypt", "GenerateDataKey", "ReEncryptFrom", "ReEncryptTo"];
        let allow = json!({"effect": "Allow", "principals": [{"serviceAccount": caller.service_account}], "operations": operations});
        if let Value::Array(statements) = spec.entry("policy").or_insert(json!([])) {
            statements.push(allow);
        }
        self.create::<KmsKeySpec>(&ObjectName::new(Kind::KmsKey, &key.namespace, &key.name), spec, id).await?;
        self.settled(key, 1, |key| key.records.history.newest().is_some()).await
    }

    async fn rotate(&self, key: &KeyName, id: RequestId) -> Result<Managed, KmsError> {
        if self.with_key(key, |key| Ok(key.shape().origin))? == Origin::External {
            return Err(ErrorCode::UnsupportedOperation.because("Keyfold never makes material for origin EXTERNAL"));
        }
        let (request, asked_at) =
            (format!("api-{id}"), self.with_key(key, |key| Ok(key.records.history.newest().map(|v| v.version)))?);
        // A rotation that overtakes this one serves both.
        let has_rotated = |key: &KeyView<'_>| {
            let newest = key.records.history.newest();
            newest.is_some_and(|newest| {
                Some(newest.version) > asked_at || newest.rotation_request.as_ref() == Some(&request)
            })
        };
        self.change_spec(key, json!({"rotationRequest": request}), has_rotated).await
    }

    async fn change_spec(
        &self,
        key: &KeyName,
        patch: Value,
        is_done: impl Fn(&KeyView<'_>) -> bool,
    ) -> Result<Managed, KmsError> {
        let generation =
            self.editor.patch_spec(&ObjectName::new(Kind::KmsKey, &key.namespace, &key.name), patch).await?;
        self.settled(key, generation, is_done).await
    }

    /// Waits until this replica would act on the change, or the controller says why it cannot be made.
    pub(super) async fn settled(
        &self,
        name: &KeyName,
        generation: i64,
        is_done: impl Fn(&KeyView<'_>) -> bool,
    ) -> Result<Managed, KmsError> {
        let outcome = |view: &View| {
            let key = view.key(name).filter(|key| key.resource.meta.generation >= generation)?;
            let answered = ready_condition(&key.resource.status.conditions)
                .filter(|ready| ready.observed_generation >= Some(generation));
            let obstacle = answered.filter(|ready| {
                ready.reason == "AdoptOnly" || (ready.status == "False" && !ready.reason.starts_with("Pending"))
            });
            match key.metadata(Timestamp::now()).filter(|_| is_done(&key)) {
                Some(metadata) => Some(Ok(Managed::Metadata(metadata.into()))),
                None => obstacle.map(|ready| {
                    Err(ErrorCode::InvalidState.because(format!("the change is stored, but: {}", ready.message)))
                }),
            }
        };
        self.catalog.wait_at_most(SETTLING_TIME, |view| outcome(view).is_some()).await;
        outcome(&self.catalog.view()).unwrap_or_else(|| Err(not_yet_in_force()))
    }

    async fn create_grant(
        &self,
        key: &KeyName,
        grant: ObjectName,
        spec_json: &str,
        id: RequestId,
    ) -> Result<Managed, KmsError> {
        let mut spec = parse_spec(spec_json)?;
        if spec.insert("key".to_owned(), key.name.clone().into()).is_some() {
            return Err(ErrorCode::Validation.because("the route names the key; leave the field key out"));
        }
        self.create::<KeyGrantSpec>(&grant, spec, id).await?;
        self.grant_settled(grant, true).await
    }

    async fn revoke_grant(&self, key: &KeyName, grant: ObjectName) -> Result<Managed, KmsError> {
        let live = self.store.object(&grant).await?.filter(|live| live.data["spec"]["key"] == key.name);
        live.ok_or_else(|| ErrorCode::NotFound.because(format!("key {key} has no grant {}", grant.name)))?;
        self.editor.delete(&grant).await?;
        self.grant_settled(grant, false).await
    }

    async fn grant_settled(&self, grant: ObjectName, exists: bool) -> Result<Managed, KmsError> {
        let is_there = |view: &View| {
            view.namespace(&grant.namespace).is_some_and(|objects| objects.grants.contains_key(&grant.name))
        };
        if !self.catalog.wait_at_most(SETTLING_TIME, |view| is_there(view) == exists).await {
            return Err(not_yet_in_force());
        }
        Ok(Managed::Grant(v1::Grant { namespace: grant.namespace, name: grant.name }))
    }

    async fn create<S: Spec>(
        &self,
        name: &ObjectName,
        spec: Map<String, Value>,
        id: RequestId,
    ) -> Result<(), KmsError> {
        let mut object = DynamicObject::new(checked_name(&name.name)?, &S::KIND.api_resource())
            .within(&name.namespace)
            .data(json!({"spec": spec}));
        object.metadata.annotations = Some([(REQUEST_ANNOTATION.to_owned(), id.to_string())].into());
        Resource::<S>::decode(&object).spec.map_err(|problem| ErrorCode::Validation.because(problem))?;
        match self.editor.create(S::KIND, &object).await {
            Err(StoreError::Conflict) => {
                let is_ours = self
                    .store
                    .object(name)
                    .await?
                    .is_some_and(|live| live.metadata.annotations == object.metadata.annotations);
                is_ours.then_some(()).ok_or_else(|| ErrorCode::AlreadyExists.because(format!("{name} exists already")))
            }
            created => Ok(created?),
        }
    }

    pub(super) fn with_key<T>(
        &self,
        name: &KeyName,
        read: impl FnOnce(&KeyView<'_>) -> Result<T, KmsError>,
    ) -> Result<T, KmsError> {
        read(
            &self
                .catalog
                .view()
                .key(name)
                .ok_or_else(|| ErrorCode::NotFound.because(format!("key {name} has just been deleted")))?,
        )
    }
}

fn lacks_rbac(caller: &Principal, key: &dyn std::fmt::Display) -> KmsError {
    ErrorCode::AccessDenied.because(format!(
        "{caller} may not manage key {key}; it needs a Role to create or patch kmskeys, or to create or delete keygrants"
    ))
}

fn not_yet_in_force() -> KmsError {
    ErrorCode::KeyUnavailable.because("the change is stored, but is not in force yet; see the resource's status")
}

fn checked_name(name: &str) -> Result<&str, KmsError> {
    let problem = || ErrorCode::Validation.because(format!("name {} is not a lower-case DNS name", quoted(name)));
    is_object_name(name).then_some(name).ok_or_else(problem)
}

fn parse_spec(json: &str) -> Result<Map<String, Value>, KmsError> {
    let spec = serde_json::from_str(if json.is_empty() { "{}" } else { json });
    spec.map(in_camel_case)
        .map_err(|error| ErrorCode::Validation.because(format!("the spec is not a JSON object: {error}")))
}

/// The socket's JSON is in snake case and manifests are not, so both spellings are taken. Users' own names are kept.
fn in_camel_case(fields: Map<String, Value>) -> Map<String, Value> {
    fn nested(value: Value) -> Value {
        match value {
            Value::Object(fields) => in_camel_case(fields).into(),
            Value::Array(items) => items.into_iter().map(nested).collect(),
            other => other,
        }
    }
    let field = |(name, value): (String, Value)| {
        let value = if ["tags", "subset", "equals"].contains(&name.as_str()) { value } else { nested(value) };
        let capitalized = |word: &str| {
            word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect::<String>()
        };
        let (first, rest) = name.split_once('_').unwrap_or((&name, ""));
        (first.to_owned() + &rest.split('_').map(capitalized).collect::<String>(), value)
    };
    fields.into_iter().map(field).collect()
}
