//! The calls that manage keys.
//!
//! Each is checked against Kubernetes RBAC and the key's policy. It is then written as a resource,
//! so that YAML stays the one source of truth.

mod aliases;
mod grants;
mod import;
mod inquiries;
mod keys;
mod parameters;
mod permission;
mod policies;
mod principals;
mod rotation;
mod spec_json;
mod vault_import;
mod writing;

use std::time::Instant;

use keyfold_core::lifecycle::deletion::WINDOW_DAYS;
use keyfold_core::{ErrorCode, KeyName, KmsError, Principal, RequestId};
use keyfold_proto::{Action, Managed, grant_change, v1};
use keyfold_runtime::audit::Entry;
use serde_json::{Value, json};

pub use self::spec_json::parse_spec;
use super::KeyService;

/// Carries out one management call for one caller.
#[derive(Clone, Copy)]
pub struct Manager<'a> {
    pub service: &'a KeyService,
    pub caller: &'a Principal,
    pub id: RequestId,
    /// Present for a call from the AWS front end, which follows AWS KMS's rules where they differ.
    pub aws: Option<&'a v1::AwsRequest>,
}

impl Manager<'_> {
    /// Authorizes and performs the action, and fills in its audit entry.
    pub async fn manage(
        self,
        action: &Action,
        entry: &mut Entry<'_>,
    ) -> Result<v1::ManageResponse, KmsError> {
        // These two only read, and check the caller's rights themselves.
        let details = match action {
            Action::Inquire(_) => Some(self.inquire(action, entry).await?),
            Action::ListRetirableGrants(principal) => Some(
                self.retirable_grants(&self.principal_named(principal)?)
                    .await?,
            ),
            _ => None,
        };
        if let Some(details) = details {
            return Ok(v1::ManageResponse {
                answer: Some(Managed::Details(details)),
                ..Default::default()
            });
        }

        // The change is noted first, so that the audit line of a refusal says what was asked for.
        entry.change = action.change().map(Box::new);
        let key = self.authorize(action, entry).await?;
        if let Some(resolved) = self.resolved_change(&key, action) {
            entry.change = Some(resolved.into());
        }

        // Most of these end in a call to the HSM.
        self.service
            .hsm_calls
            .admit(&self.caller.namespace, Instant::now())?;

        let answer = self.change(&key, action).await?;
        if let (Action::RotateKey(_) | Action::CreateKey(_), Managed::Metadata(key)) =
            (action, &answer)
        {
            entry.version = key.current_version;
        }

        let change_json = entry
            .change
            .as_ref()
            .map(|change| change.to_string())
            .unwrap_or_default();
        Ok(v1::ManageResponse {
            key: Some(key.into()),
            answer: Some(answer),
            change_json,
        })
    }

    /// The change for the audit line, where the request alone does not say it all: a generated
    /// name, a default, or what a revoked grant allowed.
    fn resolved_change(self, key: &KeyName, action: &Action) -> Option<Value> {
        match action {
            Action::CreateGrant(request) => {
                let name = self.name_for_grant(request);
                let (spec, _) = self
                    .with_service_accounts(key, parse_spec(&request.spec_json).ok()?)
                    .ok()?;
                Some(grant_change(&name, spec))
            }
            Action::RevokeGrant(request) | Action::RetireGrant(request) => {
                let view = self.service.catalog.view();
                let grant = view.namespace(&key.namespace)?.grants.get(&request.name)?;
                let spec = grant.spec.as_ref().ok()?;
                if spec.key != key.name {
                    return None;
                }

                let fields = json!(spec).as_object()?.clone();
                Some(grant_change(&request.name, fields))
            }
            Action::ScheduleKeyDeletion(request) => {
                let days = request.window_days.unwrap_or(*WINDOW_DAYS.end());
                Some(json!({"window_days": days}))
            }
            Action::CreateKey(_) => {
                let mut change = action.change()?;
                change["policy"] = self.aws?.policy_document.clone()?.into();
                Some(change)
            }
            _ => None,
        }
    }

    async fn change(self, key: &KeyName, action: &Action) -> Result<Managed, KmsError> {
        match action {
            Action::CreateKey(request) => self.create_key(key, &request.spec_json).await,
            Action::RotateKey(_) => self.rotate(key).await,
            Action::EnableKey(_) => self.change_spec(key, json!({"enabled": true})).await,
            Action::DisableKey(_) => self.change_spec(key, json!({"enabled": false})).await,
            Action::ScheduleKeyDeletion(request) => {
                self.schedule_deletion(key, request.window_days).await
            }
            Action::CancelKeyDeletion(_) => self.cancel_deletion(key).await,
            Action::SetMinDecryptVersion(request) => {
                self.set_min_decrypt_version(key, request.version).await
            }
            Action::UpdateKeyDescription(request) => {
                let patch = json!({"description": request.text});
                self.change_spec(key, patch).await
            }
            Action::TagResource(request) => self.change_tags(key, request, true).await,
            Action::UntagResource(request) => self.change_tags(key, request, false).await,
            Action::PutKeyPolicy(request) => self.put_policy(key, &request.text).await,
            Action::CreateAlias(request) => self.create_alias(key, &request.text).await,
            Action::UpdateAlias(request) => self.move_alias(key, &request.text).await,
            Action::DeleteAlias(request) => self.delete_alias(key, &request.key).await,
            Action::EnableKeyRotation(request) => {
                self.set_rotation(key, Some(request.period_days)).await
            }
            Action::DisableKeyRotation(_) => self.set_rotation(key, None).await,
            Action::CreateGrant(request) => self.create_grant(key, request).await,
            Action::RevokeGrant(request) | Action::RetireGrant(request) => {
                self.revoke_grant(key, &request.name).await
            }
            Action::GetParametersForImport(request) => self.import_parameters(key, request).await,
            Action::ImportKeyMaterial(request) if request.version.is_some() => {
                self.import_from_vault(key, request).await
            }
            Action::ImportKeyMaterial(request) => self.import(key, request).await,
            Action::DeleteImportedKeyMaterial(_) => self.delete_imported(key).await,
            Action::Inquire(_) | Action::ListRetirableGrants(_) => {
                Err(ErrorCode::Internal.because("that changes nothing"))
            }
        }
    }

    /// Ends an AWS dry run, with the error that tells its caller that the call would have worked.
    fn stop_if_dry_run(self) -> Result<(), KmsError> {
        if self.aws.is_some_and(|aws| aws.dry_run) {
            Err(KmsError::dry_run())
        } else {
            Ok(())
        }
    }
}
