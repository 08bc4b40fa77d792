//! Describes and lists keys, for a caller with a grant or with RBAC rights to the `KmsKey`.

use jiff::Timestamp;
use keyfold_core::access::{Call, Parameters};
use keyfold_core::model::metadata::KeyMetadata;
use keyfold_core::{Context, KeyName, KeyRef, KmsError, Operation, Principal};
use keyfold_proto::{KeyPage, PageRequest};
use keyfold_runtime::audit::Entry;

use super::lookup::{find, unavailable};
use super::{KeyService, Permission};
use crate::catalog::{KeyView, View};
use crate::resources::Kind;

const NOTES_IN_A_REFUSAL: usize = 4;

impl KeyService {
    pub(super) async fn describe(
        &self,
        caller: &Principal,
        wanted: &KeyRef,
        entry: &mut Entry<'_>,
    ) -> Result<KeyMetadata, KmsError> {
        let name = self
            .authorize_read(caller, wanted, Operation::DescribeKey, entry)
            .await?;

        self.with_key(&name, |key| {
            key.metadata(Timestamp::now())
                .ok_or_else(|| unavailable(key, "has no version"))
        })
    }

    /// Resolves `wanted` for a caller who has a grant for the inquiry, or the RBAC right to read
    /// the `KmsKey`.
    pub(super) async fn authorize_read(
        &self,
        caller: &Principal,
        wanted: &KeyRef,
        inquiry: Operation,
        entry: &mut Entry<'_>,
    ) -> Result<KeyName, KmsError> {
        self.await_verdicts(caller, wanted).await?;

        let now = Timestamp::now();
        let (context, parameters) = (Context::default(), Parameters::naming(wanted));
        let call = Call::new(inquiry, &context, now).with(&parameters);

        let granted = find(&self.catalog.view(), caller, wanted, now, &mut entry.key)
            .and_then(|(key, terms)| terms.decide_call(&call).map(|_| key.name));
        let Err(refusal) = granted else {
            return granted;
        };

        // A caller without the RBAC right gets the first refusal, which tells a stranger nothing.
        let resolved = self
            .catalog
            .view()
            .resolve(wanted, caller)
            .map(|key| key.name);
        let Some(name) = resolved else {
            return Err(refusal);
        };
        let permission = Permission::new("get", Kind::KmsKey, &name.namespace, Some(&name.name));
        if !self.authenticator.may(caller, permission).await? {
            return Err(refusal);
        }

        // RBAC stands in for a grant, but does not override a Deny in the key's policy.
        self.with_key(&name, |key| key.terms(caller, now).forbid_call(&call))?;
        Ok(name)
    }

    /// Adds to the refusal of a caller with no rights what in the key's policy cannot apply, since
    /// that is the likely cause. Only one who may read the `KmsKey` is told.
    pub(super) async fn with_policy_notes(
        &self,
        caller: &Principal,
        wanted: &KeyRef,
        refusal: KmsError,
    ) -> KmsError {
        let found = self
            .catalog
            .view()
            .resolve(wanted, caller)
            .map(|key| (key.policy_notes(), key.name));
        let Some((notes, name)) = found.filter(|(notes, _)| !notes.is_empty()) else {
            return refusal;
        };

        let permission = Permission::new("get", Kind::KmsKey, &name.namespace, Some(&name.name));
        if self.authenticator.may(caller, permission).await != Ok(true) {
            return refusal;
        }

        let shown = notes[..notes.len().min(NOTES_IN_A_REFUSAL)].join("; ");
        let more = if notes.len() > NOTES_IN_A_REFUSAL {
            "; the key's status has more"
        } else {
            ""
        };
        refusal
            .code
            .because(format!("{}. In its policy, {shown}{more}", refusal.message))
    }

    /// Lists the keys that the caller has a grant for, and all the keys of its own namespace if
    /// RBAC lets it list them.
    pub(super) async fn list(
        &self,
        caller: &Principal,
        page: &PageRequest,
    ) -> Result<KeyPage, KmsError> {
        let permission = Permission::new("list", Kind::KmsKey, &caller.namespace, None);
        let may_list_own = self.authenticator.may(caller, permission).await?;

        let now = Timestamp::now();
        let context = Context::default();
        let may_see = |key: &KeyView<'_>| {
            let terms = key.terms(caller, now);
            if may_list_own && key.name.namespace == caller.namespace {
                terms.forbid(Operation::DescribeKey, &context, now).is_ok()
            } else {
                terms.decide(Operation::DescribeKey, &context, now).is_ok()
            }
        };

        // After a start, a key whose versions are not checked yet would be left out of the page.
        let unchecked_on_page = |view: &View| {
            let is_listed =
                |key: &KeyView<'_>| key.records.awaits_a_verdict() || key.metadata(now).is_some();
            let keys = view
                .keys_after(page.after.as_ref())
                .filter(may_see)
                .filter(is_listed);
            Vec::from_iter(
                keys.take(page.limit + 1)
                    .flat_map(|key| view.records.unchecked_of(&key.name)),
            )
        };
        while self.catalog.view().records.has_backlog() {
            let unchecked = unchecked_on_page(&self.catalog.view());
            if unchecked.is_empty() {
                break;
            }
            self.check_now(unchecked).await?;
        }

        let view = self.catalog.view();
        let mut visible = view
            .keys_after(page.after.as_ref())
            .filter(may_see)
            .filter_map(|key| key.metadata(now));
        let keys: Vec<KeyMetadata> = visible.by_ref().take(page.limit).collect();

        let has_more = visible.next().is_some();
        let next_marker = keys
            .last()
            .filter(|_| has_more)
            .map(|last| KeyName::new(&last.namespace, &last.name).to_string());
        Ok(KeyPage { keys, next_marker })
    }
}
