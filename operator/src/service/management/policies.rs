//! A key's policy as an AWS document. It is stored as `spec.awsPolicy`. Where the spec is not just
//! that, an annotation keeps the document, so that it can be read back as it was given.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, digest};
use jiff::Timestamp;
use keyfold_core::access::aws::{MAX_DOCUMENT_BYTES, Policy};
use keyfold_core::access::{Call, Effect};
use keyfold_core::model::metadata::KeyShape;
use keyfold_core::model::names::account_in_arn;
use keyfold_core::{Context, ErrorCode, KeyName, KmsError, Operation};
use keyfold_proto::Managed;
use parking_lot::Mutex;
use serde_json::json;

use super::Manager;
use crate::catalog::KeyView;
use crate::policy_document::{Renderer, Split, is_same_document};
use crate::resources::{AwsPolicy, KmsKeySpec, PrincipalPattern, Statement};

const DOCUMENT_ANNOTATION: &str = "keyfold.dev/aws-policy";
/// The digest of what the document became in the spec.
const DIGEST_ANNOTATION: &str = "keyfold.dev/aws-policy-digest";
const DIGEST_BYTES: usize = 16;

type Annotations = BTreeMap<String, String>;

fn digest_of(spec: &KmsKeySpec) -> String {
    let policies = match &spec.aws_policy {
        Some(document) => json!([spec.policy, document]),
        None => json!(spec.policy),
    };
    let hash = digest(&SHA256, policies.to_string().as_bytes());
    hex::encode(&hash.as_ref()[..DIGEST_BYTES])
}

fn renderer<'a>(key: &'a KeyName, arn: &'a str) -> Renderer<'a> {
    Renderer {
        key_namespace: &key.namespace,
        account: account_in_arn(arn),
    }
}

/// The document that was given, unless the spec's policies have been edited since.
fn shown(spec: &KmsKeySpec, annotations: &Annotations, renderer: &Renderer<'_>) -> String {
    let given = annotations
        .get(DOCUMENT_ANNOTATION)
        .filter(|_| annotations.get(DIGEST_ANNOTATION) == Some(&digest_of(spec)));
    given.cloned().unwrap_or_else(|| renderer.render(spec))
}

/// What keeps a document that the spec would not be shown as.
fn annotations_for(spec: &KmsKeySpec, document: &str, renderer: &Renderer<'_>) -> Annotations {
    if renderer.render(spec) == document {
        return Annotations::new();
    }
    Annotations::from([
        (DOCUMENT_ANNOTATION.to_owned(), document.to_owned()),
        (DIGEST_ANNOTATION.to_owned(), digest_of(spec)),
    ])
}

/// The key's policy as a document.
pub(super) fn document_of(key: &KeyView<'_>, arn: &str) -> String {
    let unreadable = KmsKeySpec::default();
    shown(
        key.spec().unwrap_or(&unreadable),
        &key.resource.meta.annotations,
        &renderer(&key.name, arn),
    )
}

fn malformed(problem: impl Into<String>) -> KmsError {
    ErrorCode::MalformedPolicy.because(problem)
}

/// The API server can read only `spec.policy`, and refuses a deletion by YAML for what it finds there.
fn deletion_guard() -> Statement {
    Statement {
        effect: Effect::Deny,
        principals: vec![PrincipalPattern {
            namespace: Some("*".to_owned()),
            service_account: None,
        }],
        operations: vec![Operation::ScheduleKeyDeletion],
        context: None,
    }
}

impl Manager<'_> {
    /// A statement that allows the caller every use of a key of this shape.
    pub(super) fn allow_for_caller(self, key: &KeyName, shape: &KeyShape) -> Statement {
        let caller = self.caller.clone();
        let namespace = Some(caller.namespace).filter(|namespace| *namespace != key.namespace);

        let usual = Vec::from_iter(Operation::all_uses_of(shape.key_spec, shape.usage));
        let is_added = |operation: &Operation| {
            shape.fits(*operation) && !operation.fits(shape.key_spec, shape.usage)
        };
        let of_transit = Operation::ALL.iter().copied().filter(is_added);

        Statement {
            effect: Effect::Allow,
            principals: vec![PrincipalPattern {
                namespace,
                service_account: Some(caller.service_account),
            }],
            operations: usual.into_iter().chain(of_transit).collect(),
            context: None,
        }
    }

    /// The spec with a document in place of its policies, and the annotations that go with it.
    pub(super) fn with_document(
        self,
        spec: KmsKeySpec,
        document: &str,
        key: &KeyName,
        arn: &str,
    ) -> Result<(KmsKeySpec, Annotations), KmsError> {
        if document.len() > MAX_DOCUMENT_BYTES {
            return Err(ErrorCode::LimitExceeded
                .because(format!("a policy has at most {MAX_DOCUMENT_BYTES} bytes")));
        }
        let whole = Policy::parse(document).map_err(malformed)?;

        let renderer = renderer(key, arn);
        let Split { mut kept, rest } = renderer.split(document, &spec).map_err(malformed)?;

        // AWS's default policy, which names only the account, means what no policy means.
        let is_new_key = arn.ends_with('/');
        if whole.is_default_for(renderer.account) && (rest.is_some() || is_new_key) {
            kept.push(self.allow_for_caller(key, &spec.shape()));
        }
        let guards_deletion =
            |statement: &Statement| statement.denies_to_everyone(Operation::ScheduleKeyDeletion);
        if whole.denies_to_everyone(Operation::ScheduleKeyDeletion, Some(renderer.account))
            && !kept.iter().any(guards_deletion)
        {
            kept.push(deletion_guard());
        }

        let spec = KmsKeySpec {
            policy: kept,
            aws_policy: rest
                .map(AwsPolicy::try_from)
                .transpose()
                .map_err(malformed)?,
            ..spec
        };
        self.check_for_lockout(&spec, key, arn)?;

        let annotations = annotations_for(&spec, document, &renderer);
        Ok((spec, annotations))
    }

    /// Fails if the spec would keep the caller from changing the policy again, unless that is meant.
    fn check_for_lockout(
        self,
        spec: &KmsKeySpec,
        key: &KeyName,
        arn: &str,
    ) -> Result<(), KmsError> {
        if self.aws.is_some_and(|aws| aws.allows_lockout) {
            return Ok(());
        }

        let mut rules =
            self.service
                .catalog
                .view()
                .aws_rules(spec, &spec.shape(), arn, self.caller);
        let statements = spec.policy.iter().enumerate();
        rules.extend(statements.filter_map(|(index, statement)| {
            statement.rule_for(index, self.caller, &key.namespace)
        }));

        let (context, parameters) = (Context::default(), self.parameters_of_policy_change());
        let call = Call::new(Operation::PutKeyPolicy, &context, Timestamp::now()).with(&parameters);
        match rules.iter().find(|rule| rule.denies(&call)) {
            Some(rule) => Err(malformed(format!(
                "the policy would deny PutKeyPolicy to its author, by {}; set BypassPolicyLockoutSafetyCheck to mean it",
                rule.source
            ))),
            None => Ok(()),
        }
    }

    pub(super) async fn put_policy(
        self,
        key: &KeyName,
        document: &str,
    ) -> Result<Managed, KmsError> {
        let arn = self
            .service
            .with_key(key, |key| Ok(key.arn_or_stand_in()))?;
        let written = Mutex::new(String::new());

        let patch = |spec: KmsKeySpec, annotations: &Annotations| {
            // What was only read and put back changes nothing, whatever it would mean as a new policy.
            let present = shown(&spec, annotations, &renderer(key, &arn));
            if present == document
                || (is_same_document(&present, document) && Policy::parse(document).is_ok())
            {
                *written.lock() = present;
                return Ok(json!({"spec": {}}));
            }

            let deletion_days = spec.deletion_days();
            let old_statements = spec.policy.clone();
            let (mut spec, mut annotations) = self.with_document(spec, document, key, &arn)?;

            // Rewording the default policy does not take the key from the one who put it.
            let is_default = |text| {
                Policy::parse(text).is_ok_and(|policy| policy.is_default_for(account_in_arn(&arn)))
            };
            if is_default(&present) && is_default(document) && !old_statements.is_empty() {
                spec.policy = old_statements;
                annotations = annotations_for(&spec, document, &renderer(key, &arn));
            }

            // A policy that denies deletion to everyone suspends `spec.scheduledDeletion`.
            if spec.deletion_days() != deletion_days {
                let problem = "the policy would start or stop the key's deletion; remove \
                               spec.scheduledDeletion first";
                return Err(ErrorCode::InvalidState.because(problem));
            }

            // In a merge patch, null removes a field.
            document.clone_into(&mut written.lock());
            let annotations = BTreeMap::from(
                [DOCUMENT_ANNOTATION, DIGEST_ANNOTATION].map(|name| (name, annotations.get(name))),
            );
            let policy = Some(spec.policy).filter(|statements| !statements.is_empty());
            Ok(json!({
                "metadata": {"annotations": annotations},
                "spec": {"policy": policy, "awsPolicy": spec.aws_policy},
            }))
        };
        let change = self.edit_annotated_key(key, patch).await?;

        // A change to the annotation alone raises no generation, so the document itself is awaited.
        let written = written.into_inner();
        let generation = change.generation();
        let is_done = |key: &KeyView<'_>| {
            key.resource.meta.generation > generation || document_of(key, &arn) == written
        };
        self.in_force(|view| {
            view.key(key)
                .is_none_or(|key| key.resource.meta.generation >= generation && is_done(&key))
        })
        .await?;
        self.described_when(key, |_| true).await
    }
}
