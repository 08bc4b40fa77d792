//! Runs an operation in the operator, for a caller whose lease cannot serve it.

use std::sync::Arc;

use jiff::Timestamp;
use keyfold_core::access::{Call, Parameters};
use keyfold_core::model::metadata::KeyState;
use keyfold_core::model::specs::Algorithm;
use keyfold_core::model::version::KeyVersion;
use keyfold_core::request::{KeyUse, VersionChoice};
use keyfold_core::{ErrorCode, KmsError, Outcome, Principal, Request, Terms};
use keyfold_runtime::audit::Entry;

use super::KeyService;
use super::lookup::{choose_versions, find};
use super::served_key::ServedKey;
use crate::catalog::{KeyView, Record, View};

/// A use of a key that the caller's terms allow.
struct AuthorizedUse {
    terms: Terms,
    /// The records of the versions to try, or why this replica has none.
    records: Result<Vec<Arc<Record>>, KmsError>,
}

impl AuthorizedUse {
    /// Whether the failure could come from a version that another replica has handed out, and that
    /// this one has yet to see.
    fn may_need_unseen_version(&self) -> bool {
        self.records.as_ref().is_err_and(|error| {
            matches!(
                error.code,
                ErrorCode::KeyUnavailable | ErrorCode::InvalidCiphertext | ErrorCode::NotFound
            )
        })
    }
}

impl KeyService {
    /// Fills in `entry` along the way, so that the audit line of a failure has all that was known.
    pub(super) async fn execute<'r>(
        &self,
        caller: &Principal,
        request: &'r Request,
        entry: &mut Entry<'r>,
    ) -> Result<Outcome, KmsError> {
        let result = self.execute_once(caller, request, entry).await;

        // A signature, a MAC and an RSA ciphertext name no version, so a new one looks like a misfit.
        let fits_no_version = result.as_ref().is_err_and(|error| {
            matches!(
                error.code,
                ErrorCode::InvalidSignature | ErrorCode::InvalidMac | ErrorCode::InvalidCiphertext
            )
        });
        if fits_no_version
            && self.follows_a_mirror()
            && Box::pin(self.catch_up_on_all_versions(caller, request)).await?
        {
            return Box::pin(self.execute_once(caller, request, entry)).await;
        }
        result
    }

    /// Catches up on the keys that a request tries every version of. Returns whether there are any.
    async fn catch_up_on_all_versions(
        &self,
        caller: &Principal,
        request: &Request,
    ) -> Result<bool, KmsError> {
        let mut has_caught_up = false;
        for key_use in [Some(request.main_use()?), request.source_use()?]
            .into_iter()
            .flatten()
        {
            let terms = self
                .authorize_use(caller, request, &key_use, &mut None)?
                .terms;

            if key_use.fit(&terms)? == VersionChoice::Any {
                self.catch_up(&terms.key).await?;
                has_caught_up = true;
            }
        }
        Ok(has_caught_up)
    }

    async fn execute_once<'r>(
        &self,
        caller: &Principal,
        request: &'r Request,
        entry: &mut Entry<'r>,
    ) -> Result<Outcome, KmsError> {
        entry.context = Some(&request.context);
        let main_use = request.main_use()?;
        let source_use = request.source_use()?;
        entry.source_context = source_use.as_ref().map(|source| source.context);

        // With several versions to try, only the outcome can say which one was used.
        let main = self
            .unlock(caller, request, &main_use, &mut entry.key)
            .await?;
        entry.version = match main.as_slice() {
            [only] => Some(only.version.version),
            _ => None,
        };

        let sources = match &source_use {
            Some(source) => {
                self.unlock(caller, request, source, &mut entry.source_key)
                    .await?
            }
            None => Vec::new(),
        };

        let outcome = request
            .execute(&main, &sources, |spec| {
                self.data_key_pairs.generate_pair(spec)
            })
            .await?;
        entry.version = Some(outcome.version.number);

        let used_keys = main
            .iter()
            .filter(|key| key.version.version_id == outcome.version.id)
            .chain(&sources);
        for used in used_keys {
            let version = &used.version;
            self.usage
                .note(version.key(), version.version_id, Timestamp::now());
        }

        Ok(outcome)
    }

    /// Authorizes one use of a key, and returns the versions that may serve it, newest first.
    async fn unlock<'a>(
        &'a self,
        caller: &'a Principal,
        request: &Request,
        key_use: &KeyUse<'a>,
        audited_name: &mut Option<Arc<str>>,
    ) -> Result<Vec<ServedKey<'a>>, KmsError> {
        self.await_verdicts(caller, &key_use.key).await?;
        if self.mirror.is_some() {
            Box::pin(self.catch_up_on_id(&key_use.key)).await?;
        }

        let mut authorized = self.authorize_use(caller, request, key_use, audited_name)?;
        if authorized.may_need_unseen_version() {
            let caught_up = Box::pin(self.catch_up(&authorized.terms.key)).await;
            authorized = self.authorize_use(caller, request, key_use, audited_name)?;
            if authorized.may_need_unseen_version() {
                caught_up?;
            }
        }
        let AuthorizedUse { mut terms, records } = authorized;

        let mut served = Vec::new();
        for record in records? {
            let Some(version) = record.version.clone() else {
                continue;
            };

            // The first version must support the algorithm. An older one that does not is skipped.
            let algorithm = match algorithm_of(key_use, &version) {
                Err(_) if !served.is_empty() => continue,
                chosen => chosen?,
            };

            // The terms have the newest version's `partitionBy`, and each version goes by its own.
            terms.partition_by.clone_from(&version.shape.partition_by);
            let purpose = key_use.purpose(version.shape.key_spec, version.shape.transit);
            let partition = terms.partition_of(key_use.context)?;

            served.push(ServedKey {
                service: self,
                caller,
                version,
                record,
                algorithm,
                purpose,
                partition,
            });
        }

        Ok(served)
    }

    fn authorize_use(
        &self,
        caller: &Principal,
        request: &Request,
        key_use: &KeyUse<'_>,
        audited_name: &mut Option<Arc<str>>,
    ) -> Result<AuthorizedUse, KmsError> {
        let view = self.catalog.view();
        let now = Timestamp::now();
        let (key, terms) = find(&view, caller, &key_use.key, now, audited_name)
            .map_err(|error| key_use.explain(error))?;

        let parameters = if terms.has_conditions() {
            parameters_of(&view, &key, caller, request, key_use)?
        } else {
            Parameters::default()
        };
        let call = Call::new(key_use.operation, key_use.context, now).with(&parameters);

        // The owner is warned only of a use that the grants allow.
        if terms.state == KeyState::PendingDeletion && terms.decide_call(&call).is_ok() {
            self.usage.warn_of_use(&key, caller, key_use.operation);
        }
        terms.authorize_call(&call)?;

        let records = choose_versions(&key, key_use.fit(&terms)?, now);
        Ok(AuthorizedUse { terms, records })
    }
}

fn algorithm_of(key_use: &KeyUse<'_>, version: &KeyVersion) -> Result<Algorithm, KmsError> {
    let shape = &version.shape;
    key_use.algorithm_for(shape.key_spec, shape.usage, shape.transit, &version.lacks)
}

/// All that a condition may ask about one use of `key`.
fn parameters_of(
    view: &View,
    key: &KeyView<'_>,
    caller: &Principal,
    request: &Request,
    key_use: &KeyUse<'_>,
) -> Result<Parameters, KmsError> {
    let mut parameters = request.parameters_of(key_use);

    // A version's HSM may lack the spec's usual algorithm, and then it has another default.
    let default_algorithm = || algorithm_of(key_use, key.records.history.newest()?).ok();
    parameters.algorithm = parameters.algorithm.or_else(default_algorithm);

    if let Some(source) = request.source_use()? {
        let name_of = |key_use: &KeyUse<'_>| view.resolve(&key_use.key, caller).map(|key| key.name);
        parameters.is_same_key = Some(name_of(&source) == name_of(&request.main_use()?));
    }
    Ok(parameters)
}
