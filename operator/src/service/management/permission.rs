//! Whether a caller may make a change: by RBAC, by the key's policy, and by the key's state.

use std::fmt::Display;

use jiff::Timestamp;
use keyfold_core::access::{Call, Parameters};
use keyfold_core::model::aws_names::{check_place, material_id};
use keyfold_core::model::metadata::{KeyState, Origin};
use keyfold_core::{Context, ErrorCode, KeyName, KeyRef, KmsError, Operation, Principal};
use keyfold_proto::Action;
use keyfold_runtime::audit::Entry;

use super::Manager;
use super::writing::checked_name;
use crate::catalog::KeyView;
use crate::resources::Kind;
use crate::service::Permission;
use crate::service::lookup::not_found;

impl Manager<'_> {
    /// Returns the name of the key that the action is about, if the caller may perform it.
    pub(super) async fn authorize(
        self,
        action: &Action,
        entry: &mut Entry<'_>,
    ) -> Result<KeyName, KmsError> {
        let (wanted, operation) = action.subject();
        let Some(operation) = operation else {
            return self.authorize_creation(wanted, entry).await;
        };

        let wanted: KeyRef = wanted.parse()?;
        self.service.await_verdicts(self.caller, &wanted).await?;
        let key = self
            .service
            .catalog
            .view()
            .resolve(&wanted, self.caller)
            .map(|key| key.name);
        let audited_name = key
            .as_ref()
            .map_or_else(|| wanted.to_string(), KeyName::to_string);
        entry.key = Some(audited_name.into());

        let key = key.ok_or_else(|| {
            not_found(&wanted, self.caller).unwrap_or_else(|| lacks_rbac(self.caller, &wanted))
        })?;

        if let Some(permission) = self.required_permission(action, &key)? {
            self.require(permission, &wanted).await?;
        }
        let parameters = self.service.with_key(&key, |key| {
            self.check_place(key)?;
            Ok(self.parameters_of(action, key))
        })?;
        self.check_policy_and_state(&key, operation, &parameters)?;
        Ok(key)
    }

    /// An ARN of another region or account reaches no key here, and nor does the id of other material.
    pub(super) fn check_place(self, key: &KeyView<'_>) -> Result<(), KmsError> {
        let Some(aws) = self.aws else {
            return Ok(());
        };
        if let Some(place) = &aws.place {
            check_place(place, &key.arn_or_stand_in(), key.view().home())?;
        }

        let own = key
            .records
            .history
            .newest()
            .map(|newest| material_id(newest.key_id, newest.version_id));
        match &aws.key_material_id {
            Some(id) if Some(id) != own.as_ref() => Err(ErrorCode::NotFound.because(format!(
                "an imported key has one material, and that of key {} has another KeyMaterialId",
                key.name
            ))),
            _ => Ok(()),
        }
    }

    /// A new key has no policy or state yet, so only RBAC decides.
    async fn authorize_creation(
        self,
        name: &str,
        entry: &mut Entry<'_>,
    ) -> Result<KeyName, KmsError> {
        let key = match self.aws {
            Some(_) => self.name_for_new_key(),
            None => KeyName::new(&self.caller.namespace, checked_name(name)?),
        };
        entry.key = Some(key.to_string().into());

        let permission = Permission::new("create", Kind::KmsKey, &key.namespace, None);
        self.require(permission, &key.name).await?;
        Ok(key)
    }

    /// The RBAC right that an action on an existing key needs. It is `None` for retiring a grant
    /// that itself lets the caller do so.
    fn required_permission(
        self,
        action: &Action,
        key: &KeyName,
    ) -> Result<Option<Permission>, KmsError> {
        let namespace = &key.namespace;
        let permission = match action {
            Action::CreateGrant(_) => Permission::new("create", Kind::KeyGrant, namespace, None),
            Action::RetireGrant(grant) if self.may_retire(key, &grant.name) => return Ok(None),
            Action::RevokeGrant(grant) | Action::RetireGrant(grant) => {
                let name = checked_name(&grant.name)?;
                Permission::new("delete", Kind::KeyGrant, namespace, Some(name))
            }
            Action::CreateKey(_)
            | Action::RotateKey(_)
            | Action::EnableKey(_)
            | Action::DisableKey(_)
            | Action::ScheduleKeyDeletion(_)
            | Action::CancelKeyDeletion(_)
            | Action::GetParametersForImport(_)
            | Action::ImportKeyMaterial(_)
            | Action::DeleteImportedKeyMaterial(_)
            | Action::SetMinDecryptVersion(_)
            | Action::UpdateKeyDescription(_)
            | Action::PutKeyPolicy(_)
            | Action::TagResource(_)
            | Action::UntagResource(_)
            | Action::CreateAlias(_)
            | Action::UpdateAlias(_)
            | Action::DeleteAlias(_)
            | Action::EnableKeyRotation(_)
            | Action::DisableKeyRotation(_)
            | Action::Inquire(_)
            | Action::ListRetirableGrants(_) => {
                Permission::new("patch", Kind::KmsKey, namespace, Some(&key.name))
            }
        };

        Ok(Some(permission))
    }

    /// Fails if the key's policy denies the operation to the caller, or its state rules it out.
    pub(super) fn check_policy_and_state(
        self,
        key: &KeyName,
        operation: Operation,
        parameters: &Parameters,
    ) -> Result<(), KmsError> {
        let (now, context) = (Timestamp::now(), Context::default());
        let call = Call::new(operation, &context, now).with(parameters);

        self.service.with_key(key, |key| {
            key.terms(self.caller, now).forbid_call(&call)?;

            if operation == Operation::RotateKeyOnDemand && key.next_to_import().is_some() {
                let problem = format!(
                    "key {} awaits versions from Vault; finish its import first",
                    key.name
                );
                return Err(ErrorCode::InvalidState.because(problem));
            }

            let state = key.state(now);
            let refusal = if state_allows(state, operation) {
                self.aws.and_then(|_| aws_refusal(key, state, operation))
            } else {
                Some(ErrorCode::InvalidState)
            };
            let Some(code) = refusal else {
                return Ok(());
            };

            let cause = if code == ErrorCode::UnsupportedOperation {
                let shape = key.shape();
                format!("{} with origin {}", shape.key_spec, shape.origin)
            } else {
                state.to_string()
            };
            Err(code.because(format!("cannot {operation}: key {} is {cause}", key.name)))
        })
    }

    /// Fails unless RBAC gives the caller the permission. The error names the key as `wanted`.
    pub(super) async fn require(
        self,
        permission: Permission,
        wanted: &(dyn Display + Sync),
    ) -> Result<(), KmsError> {
        let authenticator = &self.service.authenticator;
        if authenticator.may(self.caller, permission).await? {
            Ok(())
        } else {
            Err(lacks_rbac(self.caller, wanted))
        }
    }
}

fn state_allows(state: KeyState, operation: Operation) -> bool {
    match operation {
        Operation::RevokeGrant | Operation::RetireGrant | Operation::DeleteAlias => true,
        Operation::CancelKeyDeletion => state == KeyState::PendingDeletion,
        Operation::DeleteImportedKeyMaterial | Operation::PutKeyPolicy => {
            state != KeyState::Destroyed
        }
        // Anything else gets the strictest rule.
        _ => !matches!(state, KeyState::PendingDeletion | KeyState::Destroyed),
    }
}

/// The error for an operation that AWS KMS refuses, although the socket's routes allow it.
fn aws_refusal(key: &KeyView<'_>, state: KeyState, operation: Operation) -> Option<ErrorCode> {
    use Operation::{
        CreateGrant, DisableKey, DisableKeyRotation, EnableKey, EnableKeyRotation,
        RotateKeyOnDemand,
    };

    let shape = key.shape();
    let rotates = shape.key_spec.is_aes() && shape.origin != Origin::External;

    match (operation, state) {
        (
            EnableKeyRotation | DisableKeyRotation | RotateKeyOnDemand | CreateGrant,
            KeyState::Disabled,
        ) => Some(ErrorCode::Disabled),
        (EnableKey | DisableKey | CreateGrant | RotateKeyOnDemand, KeyState::PendingImport) => {
            Some(ErrorCode::InvalidState)
        }
        (EnableKeyRotation | DisableKeyRotation | RotateKeyOnDemand, _) if !rotates => {
            Some(ErrorCode::UnsupportedOperation)
        }
        _ => None,
    }
}

fn lacks_rbac(caller: &Principal, key: &dyn Display) -> KmsError {
    ErrorCode::AccessDenied.because(format!(
        "{caller} may not manage key {key}; it needs a Role to create or patch kmskeys, or to \
         create or delete keygrants or rotationpolicies"
    ))
}
