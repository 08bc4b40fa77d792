//! A key's whole policy as one AWS document, and back.
//!
//! The statements of `spec.policy` have no exact form in AWS's language, where the names of a context
//! ignore case, for one. So a statement that comes back as it was shown stays what it was.

mod first_translation;

use keyfold_core::Operation;
use keyfold_core::access::aws::{CURRENT_VERSION, Outline};
use keyfold_core::model::names::role_arn;
use serde_json::value::RawValue;
use serde_json::{Value, json};

pub use self::first_translation::translate;
use crate::resources::{ContextSpec, KmsKeySpec, PrincipalPattern, Statement};

const CONTEXT_PREFIX: &str = "kms:EncryptionContext:";
const CONTEXT_NAMES: &str = "kms:EncryptionContextKeys";

/// Shows the policies of one key.
pub struct Renderer<'a> {
    pub key_namespace: &'a str,
    pub account: &'a str,
}

/// A document, sorted by where its statements are to be stored.
pub struct Split {
    /// Those of `spec.policy` that the document still has.
    pub kept: Vec<Statement>,
    /// A document with all the others, if there are any.
    pub rest: Option<String>,
}

/// Writes statements as an AWS policy document.
pub fn render(statements: &[Statement], key_namespace: &str, account: &str) -> String {
    let spec = KmsKeySpec {
        policy: statements.to_vec(),
        ..KmsKeySpec::default()
    };
    Renderer {
        key_namespace,
        account,
    }
    .render(&spec)
}

/// Whether two documents differ in nothing but layout, order, and lists of one.
pub fn is_same_document(left: &str, right: &str) -> bool {
    let read = |document| serde_json::from_str(document).ok().map(canonical);
    left == right || read(left).is_some_and(|left| Some(left) == read(right))
}

impl Renderer<'_> {
    /// Both `spec.policy` and `spec.awsPolicy`, in one document.
    pub fn render(&self, spec: &KmsKeySpec) -> String {
        let outline = spec
            .aws_policy
            .as_ref()
            .and_then(|policy| Some((policy.text(), Outline::parse(policy.text()).ok()?)));
        let own = spec
            .policy
            .iter()
            .map(|statement| self.statement(&spelled_out(statement)).to_string());

        let (version, statements): (&str, Vec<String>) = match &outline {
            Some((text, _)) if spec.policy.is_empty() => return (*text).to_owned(),
            Some((_, outline)) => {
                let given = outline
                    .statements()
                    .into_iter()
                    .map(|raw| raw.get().to_owned());
                (&outline.version, given.chain(own).collect())
            }
            None => (
                CURRENT_VERSION,
                [self.account_statement().to_string()]
                    .into_iter()
                    .chain(own)
                    .collect(),
            ),
        };
        document(version, &statements)
    }

    /// Sorts a document that is to replace the policies in `spec`.
    pub fn split(&self, given: &str, spec: &KmsKeySpec) -> Result<Split, String> {
        let outline = Outline::parse(given)?;
        let read = |raw: &RawValue| canonical(serde_json::from_str(raw.get()).unwrap_or_default());
        let statements =
            Vec::from_iter(outline.statements().into_iter().map(|raw| (raw, read(raw))));

        let mut shown = vec![canonical(self.account_statement())];
        let mut kept = Vec::new();
        for statement in &spec.policy {
            // The first release showed a statement without the operations that it includes.
            let forms =
                [&spelled_out(statement), statement].map(|form| canonical(self.statement(form)));
            if statements.iter().any(|(_, given)| forms.contains(given)) {
                kept.push(statement.clone());
                shown.extend(forms);
            }
        }

        let others = statements.iter().filter(|(_, form)| !shown.contains(form));
        let others = Vec::from_iter(others.map(|(raw, _)| raw.get().to_owned()));
        let rest = match others.len() {
            0 => None,
            count if count == statements.len() => Some(given.to_owned()),
            _ => Some(document(&outline.version, &others)),
        };
        Ok(Split { kept, rest })
    }

    fn account_statement(&self) -> Value {
        json!({
            "Sid": "Kubernetes RBAC and grants apply",
            "Effect": "Allow",
            "Principal": {"AWS": root_arn(self.account)},
            "Action": "kms:*",
            "Resource": "*",
        })
    }

    fn statement(&self, statement: &Statement) -> Value {
        let principal = |pattern: &PrincipalPattern| {
            let namespace = pattern.namespace.as_deref().unwrap_or(self.key_namespace);
            match pattern.service_account.as_deref() {
                None if namespace == "*" => "*".to_owned(),
                name => role_arn(self.account, namespace, name.unwrap_or("*")),
            }
        };
        let action = |operation: &Operation| format!("kms:{operation}");
        let mut rendered = json!({
            "Effect": statement.effect,
            "Principal": {"AWS": Vec::from_iter(statement.principals.iter().map(principal))},
            "Action": Vec::from_iter(statement.operations.iter().map(action)),
            "Resource": "*",
        });

        let ContextSpec { subset, equals, .. } = statement.context.clone().unwrap_or_default();
        for (name, value) in subset.iter().chain(&equals).flatten() {
            rendered["Condition"]["StringEquals"][format!("{CONTEXT_PREFIX}{name}")] =
                json!(escaped(value));
        }
        match &equals {
            Some(pairs) if pairs.is_empty() => {
                rendered["Condition"]["Null"][CONTEXT_NAMES] = json!("true")
            }
            Some(pairs) => {
                let names = Vec::from_iter(pairs.keys().map(|name| escaped(name)));
                rendered["Condition"]["ForAllValues:StringEquals"][CONTEXT_NAMES] = json!(names);
            }
            None => {}
        }
        rendered
    }
}

/// Adds the operations that those of the statement include, since each of AWS's stands alone.
fn spelled_out(statement: &Statement) -> Statement {
    let is_listed = |operation| statement.operations.contains(&operation);
    let is_included = |operation: &Operation| {
        !is_listed(*operation) && operation.included_in().is_some_and(is_listed)
    };

    let mut spelled_out = statement.clone();
    spelled_out
        .operations
        .extend(Operation::ALL.iter().copied().filter(is_included));
    spelled_out
}

fn document(version: &str, statements: &[String]) -> String {
    format!(
        r#"{{"Version":{},"Statement":[{}]}}"#,
        json!(version),
        statements.join(",")
    )
}

/// Keeps text from being read as a variable.
fn escaped(text: &str) -> String {
    text.replace("${", "${$}{")
}

/// Tools such as Terraform reorder lists, and write a list of one as its item.
fn canonical(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .map(|(name, value)| (name, canonical(value)))
            .collect(),
        Value::Array(items) => {
            let mut items = Vec::from_iter(items.into_iter().map(canonical));
            items.sort_by_cached_key(Value::to_string);
            items.dedup();
            <[Value; 1]>::try_from(items).map_or_else(Value::Array, |[only]| only)
        }
        other => other,
    }
}

fn root_arn(account: &str) -> String {
    format!("arn:aws:iam::{account}:root")
}
