//! Making, ending and listing grants.

use jiff::Timestamp;
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::metadata::KeyShape;
use keyfold_core::{ErrorCode, KeyName, KmsError, Operation, Principal};
use keyfold_proto::{Managed, v1};
use serde_json::json;

use super::Manager;
use super::principals::given_arns;
use super::spec_json::parse_spec;
use crate::catalog::View;
use crate::resources::{KeyGrantSpec, Kind, ObjectName, Resource};
use crate::service::Permission;

/// Describes a grant, with the namespace of each service account written out. It is `None` if the
/// grant's spec is unreadable.
pub(super) fn details(
    view: &View,
    grant: &Resource<KeyGrantSpec>,
    key_arn: &str,
) -> Option<v1::GrantDetails> {
    let ObjectName {
        namespace, name, ..
    } = grant.meta.object.clone();
    let mut spec = grant.spec.clone().ok()?;

    let accounts = [&mut spec.grantee]
        .into_iter()
        .chain(&mut spec.retiring_principal);
    for account in accounts {
        account.namespace.get_or_insert_with(|| namespace.clone());
    }

    let created_at = grant
        .meta
        .created_at
        .map(|time| time.to_string())
        .unwrap_or_default();
    let [grantee_arn, retiring_arn] = given_arns(view, grant, key_arn);
    Some(v1::GrantDetails {
        grantee_arn,
        retiring_arn,
        namespace,
        name,
        key_arn: key_arn.to_owned(),
        spec_json: json!(spec).to_string(),
        created_at,
    })
}

impl Manager<'_> {
    pub(super) fn name_for_grant(self, request: &v1::CreateGrantRequest) -> String {
        if request.name.is_empty() {
            format!("grant-{}", self.id)
        } else {
            request.name.clone()
        }
    }

    pub(super) async fn create_grant(
        self,
        key: &KeyName,
        request: &v1::CreateGrantRequest,
    ) -> Result<Managed, KmsError> {
        let name = self.name_for_grant(request);
        let grant = ObjectName::new(Kind::KeyGrant, &key.namespace, &name);

        let mut spec = parse_spec(&request.spec_json)?;
        let given_key = spec.insert("key".to_owned(), key.name.clone().into());
        if given_key.is_some() {
            let problem = "the route names the key; leave the field key out";
            return Err(ErrorCode::Validation.because(problem));
        }

        let (spec, annotations) = self.with_service_accounts(key, spec)?;
        let KeyShape {
            key_spec, usage, ..
        } = self.service.with_key(key, |key| Ok(key.shape()))?;

        let names = spec
            .get("operations")
            .and_then(|list| list.as_array())
            .into_iter()
            .flatten();
        let mut operations = names.filter_map(|name| Operation::from_keyword(name.as_str()?));
        if self.aws.is_some()
            && let Some(unfit) = operations.find(|operation| !operation.fits(key_spec, usage))
        {
            return Err(ErrorCode::Validation.because(format!(
                "key {key} is {key_spec} for {usage}, so a grant cannot allow {unfit}"
            )));
        }

        let limits_context = spec
            .get("context")
            .is_some_and(|context| !context.is_null());
        if !key_spec.is_aes() && limits_context {
            return Err(ErrorCode::Validation.because(format!(
                "an {key_spec} key has no context for a grant to limit"
            )));
        }

        let created = self
            .create::<KeyGrantSpec>(&grant, spec.into(), annotations)
            .await;
        match created {
            // The AWS front end derives a grant's name from all its content, so the grant that
            // exists is the same one.
            Err(error) if error.code == ErrorCode::AlreadyExists && self.aws.is_some() => {}
            created => created?,
        }

        self.grant_settled(grant, true).await
    }

    pub(super) async fn revoke_grant(self, key: &KeyName, name: &str) -> Result<Managed, KmsError> {
        let grant = ObjectName::new(Kind::KeyGrant, &key.namespace, name);
        let live = self.service.store.object(&grant).await?;
        let is_for_key = live.is_some_and(|live| live.data["spec"]["key"] == key.name);
        if !is_for_key {
            return Err(ErrorCode::NotFound.because(format!("key {key} has no grant {name}")));
        }

        self.stop_if_dry_run()?;
        self.service.editor.delete(&grant).await?;
        self.grant_settled(grant, false).await
    }

    /// Whether the grant itself lets the caller end it.
    pub(super) fn may_retire(self, key: &KeyName, grant: &str) -> bool {
        let view = self.service.catalog.view();
        let spec = view
            .namespace(&key.namespace)
            .and_then(|objects| objects.grants.get(grant)?.spec.as_ref().ok());
        let Some(spec) = spec.filter(|spec| spec.key == key.name) else {
            return false;
        };

        let is_retiring_principal = spec
            .retiring_principal
            .as_ref()
            .is_some_and(|account| account.principal(&key.namespace) == *self.caller);
        is_retiring_principal
            || (spec.operations.contains(&Operation::RetireGrant)
                && spec.principal(&key.namespace) == *self.caller)
    }

    /// Lists the grants that have `retiring` as their retiring principal.
    ///
    /// A caller sees its own in every namespace. It sees another's only in its own namespace, and
    /// only if RBAC lets it list grants.
    pub(super) async fn retirable_grants(
        self,
        retiring: &Principal,
    ) -> Result<v1::Details, KmsError> {
        let own_namespace = &self.caller.namespace;
        if retiring != self.caller {
            let permission = Permission::new("list", Kind::KeyGrant, own_namespace, None);
            self.require(permission, &"grants").await?;
        }

        let view = self.service.catalog.view();
        let now = Timestamp::now();
        let retirable = |grant: &Resource<KeyGrantSpec>| {
            let namespace = &grant.meta.object.namespace;
            let spec = grant.spec.as_ref().ok()?;
            let is_theirs = spec.retiring_principal.as_ref()?.principal(namespace) == *retiring;
            let is_visible = retiring == self.caller || namespace == own_namespace;
            if !(is_theirs && is_visible) {
                return None;
            }

            let key = view.key(&KeyName::new(namespace, &spec.key))?;
            key.terms(self.caller, now)
                .forbid(Operation::ListGrants, &Default::default(), now)
                .ok()?;
            details(&view, grant, &key.metadata(now)?.arn)
        };

        Ok(v1::Details {
            grants: view.grants().filter_map(|grant| retirable(grant)).collect(),
            ..Default::default()
        })
    }

    /// Waits until this replica's catalog agrees on whether the grant `exists`.
    async fn grant_settled(self, grant: ObjectName, exists: bool) -> Result<Managed, KmsError> {
        let is_there = |view: &View| {
            view.namespace(&grant.namespace)
                .is_some_and(|objects| objects.grants.contains_key(&grant.name))
        };
        self.in_force(|view| is_there(view) == exists).await?;

        Ok(Managed::Grant(v1::Grant {
            namespace: grant.namespace,
            name: grant.name,
        }))
    }
}
