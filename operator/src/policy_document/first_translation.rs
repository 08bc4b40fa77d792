//! How releases without `spec.awsPolicy` turned a document into `spec.policy`. Keys keep the
//! statements that it gave them, and nothing but tests calls it any more.

use std::collections::{BTreeMap, BTreeSet};

use keyfold_core::Operation;
use keyfold_core::access::Effect;
use keyfold_core::error::quoted;
use keyfold_core::model::names::{role_arn, role_in_arn};
use keyfold_proto::json::Fields;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use wildmatch::WildMatch;

use super::{CONTEXT_NAMES, CONTEXT_PREFIX, root_arn};
use crate::resources::{ContextSpec, MAX_STATEMENTS, PrincipalPattern, Statement};

const MAX_ACTION_BYTES: usize = 64;
/// How much of the JSON parser's message goes into an error.
const MAX_PROBLEM_CHARS: usize = 300;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "PascalCase")]
struct Document<'a> {
    #[serde(default)]
    version: String,
    #[serde(rename = "Id")]
    _id: Option<String>,
    #[serde(borrow)]
    statement: &'a RawValue,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "PascalCase")]
struct AwsStatement<'a> {
    #[serde(rename = "Sid")]
    _sid: Option<String>,
    effect: Effect,
    #[serde(borrow)]
    principal: &'a RawValue,
    action: Texts,
    resource: Texts,
    #[serde(default)]
    condition: Fields<String, Fields<String, Value>>,
}

/// A field that AWS lets hold one string or a list of them.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a string or a list of strings")]
enum Texts {
    One(String),
    Many(Vec<String>),
}

impl Texts {
    fn all(&self) -> &[String] {
        match self {
            Self::One(text) => std::slice::from_ref(text),
            Self::Many(texts) => texts,
        }
    }
}

/// Turns an AWS policy document into the statements of `spec.policy`. `key_arn` is empty for a key
/// that has yet to be made.
///
/// An Allow for the account's root gives no statement. At AWS it lets IAM policies apply. Here
/// Kubernetes RBAC and grants take IAM's place, and they always apply.
pub fn translate(document: &str, account: &str, key_arn: &str) -> Result<Vec<Statement>, String> {
    let document: Document<'_> = serde_json::from_str(document)
        .map_err(|error| format!("the policy is unreadable: {error}"))?;
    if !["", "2008-10-17", "2012-10-17"].contains(&document.version.as_str()) {
        return Err(format!(
            "the policy's Version {} is unknown",
            quoted(&document.version)
        ));
    }

    // `Statement` is a list, or one statement by itself.
    let given: Vec<&RawValue> =
        serde_json::from_str(document.statement.get()).unwrap_or_else(|_| vec![document.statement]);
    if given.is_empty() {
        return Err("the policy has no statement".to_owned());
    }

    let mut statements = Vec::new();
    for (index, raw) in given.iter().enumerate() {
        let translated = translate_statement(raw, account, key_arn).map_err(|problem| {
            let name = statement_name(raw, index);
            format!("statement {name} cannot be enforced: {problem}")
        })?;

        statements.extend(translated);
        if statements.len() > MAX_STATEMENTS {
            return Err(too_many());
        }
    }
    Ok(statements)
}

fn translate_statement(
    raw: &RawValue,
    account: &str,
    key_arn: &str,
) -> Result<Vec<Statement>, String> {
    match serde_json::from_str::<AwsStatement<'_>>(raw.get()) {
        Ok(statement) => statement.translate(account, key_arn),
        Err(error) => Err(error.to_string().chars().take(MAX_PROBLEM_CHARS).collect()),
    }
}

/// What an error calls a statement: its `Sid`, or else its number.
fn statement_name(raw: &RawValue, index: usize) -> String {
    let sid = serde_json::from_str::<Value>(raw.get())
        .ok()
        .and_then(|fields| fields["Sid"].as_str().map(quoted));
    sid.unwrap_or_else(|| (index + 1).to_string())
}

fn too_many() -> String {
    format!(
        "the policy comes to more than {MAX_STATEMENTS} statements, \
         counting each combination of context values"
    )
}

impl AwsStatement<'_> {
    fn translate(&self, account: &str, key_arn: &str) -> Result<Vec<Statement>, String> {
        let is_this_key =
            |resource: &String| resource == "*" || (resource == key_arn && !key_arn.is_empty());
        if !self.resource.all().iter().any(is_this_key) {
            return Err("its Resource must be \"*\" or this key's ARN".to_owned());
        }

        let principals = self.principals(account)?;
        let operations = self.operations()?;
        let contexts = self.contexts()?;
        if principals.is_empty() {
            // The statement names only the account, for which RBAC and grants stand.
            return Ok(Vec::new());
        }

        let statement = |context| Statement {
            effect: self.effect,
            principals: principals.clone(),
            operations: operations.clone(),
            context,
        };
        let statements: Vec<Statement> = contexts.into_iter().map(statement).collect();
        for statement in &statements {
            statement.validate(0)?;
        }
        Ok(statements)
    }

    fn principals(&self, account: &str) -> Result<Vec<PrincipalPattern>, String> {
        let kinds = serde_json::from_str::<Fields<String, Texts>>(self.principal.get());
        let named = match kinds.map(|fields| fields.0) {
            Ok(mut kinds) if kinds.len() == 1 && kinds[0].0 == "AWS" => kinds.remove(0).1,
            _ if self.principal.get() == "\"*\"" => Texts::One("*".to_owned()),
            _ => return Err("its Principal must be \"*\" or {\"AWS\": ...}".to_owned()),
        };
        if named.all().is_empty() {
            return Err("its Principal is empty".to_owned());
        }

        let mut patterns = Vec::new();
        for name in named.all() {
            patterns.extend(self.principal_pattern(name, account)?);
        }
        Ok(patterns)
    }

    /// Translates one principal. An Allow of everything to the account needs no pattern.
    fn principal_pattern(
        &self,
        name: &str,
        account: &str,
    ) -> Result<Option<PrincipalPattern>, String> {
        if let Some((namespace, name)) = role_in_arn(name, account) {
            return Ok(Some(PrincipalPattern {
                namespace: Some(namespace.to_owned()),
                service_account: (name != "*").then(|| name.to_owned()),
            }));
        }

        let everyone = || PrincipalPattern {
            namespace: Some("*".to_owned()),
            service_account: None,
        };
        if name == "*" {
            return Ok(Some(everyone()));
        }
        if name != account && name != root_arn(account) {
            return Err(format!(
                "the principal {} is not {}",
                quoted(name),
                role_arn(account, "NAMESPACE", "NAME")
            ));
        }

        // What is left is the account itself, and every caller is in it.
        if self.effect == Effect::Deny {
            return Ok(Some(everyone()));
        }

        let is_unlimited = self.condition.0.is_empty()
            && self.action.all().iter().any(|action| is_everything(action));
        if !is_unlimited {
            return Err(
                "the account stands for Kubernetes RBAC and grants, which only a Deny can limit"
                    .to_owned(),
            );
        }
        Ok(None)
    }

    fn operations(&self) -> Result<Vec<Operation>, String> {
        let mut operations = BTreeSet::new();
        for action in self.action.all() {
            let unknown = || format!("the action {} is not one on a key", quoted(action));
            if action.len() > MAX_ACTION_BYTES {
                return Err(unknown());
            }

            let pattern = WildMatch::new_case_insensitive(action);
            let is_named = |operation: &&Operation| {
                (pattern.matches(&format!("kms:{operation}"))
                    && **operation != Operation::GetParametersForImport)
                    || (**operation == Operation::ImportKeyMaterial
                        && action == "kms:GetParametersForImport")
            };

            // A Deny may name any operation. An Allow may not name one that manages the key, and
            // `kms:*` allows only the others.
            let (usable, managing): (Vec<Operation>, Vec<Operation>) = Operation::ALL
                .iter()
                .filter(is_named)
                .partition(|operation| operation.is_grantable() || self.effect == Effect::Deny);
            if !managing.is_empty() && !is_everything(action) {
                return Err(format!(
                    "{} manages the key, which only Kubernetes RBAC can allow",
                    quoted(action)
                ));
            }
            if usable.is_empty() {
                return Err(unknown());
            }
            operations.extend(usable);
        }

        if operations.is_empty() {
            return Err("its Action is empty".to_owned());
        }
        Ok(operations.into_iter().collect())
    }

    /// Returns a context for each combination of the values that the conditions take. A statement
    /// without conditions has one, which is `None`.
    fn contexts(&self) -> Result<Vec<Option<ContextSpec>>, String> {
        // Every combination has the same names, so the first can stand for all of them.
        let mut combinations: Vec<BTreeMap<String, String>> = vec![BTreeMap::new()];
        let mut only_names: Option<BTreeSet<String>> = None;

        let tests = self
            .condition
            .0
            .iter()
            .flat_map(|(operator, tests)| tests.0.iter().map(move |test| (operator, test)));
        for (operator, (key, values)) in tests {
            let unsupported = || {
                format!(
                    "the condition {} on {} is not StringEquals on {CONTEXT_PREFIX}NAME",
                    quoted(operator),
                    quoted(key)
                )
            };
            let values = Texts::deserialize(values).map_err(|_| unsupported())?;
            let values = values.all();
            if values.is_empty() || values.iter().chain([key]).any(|text| text.contains("${")) {
                return Err(format!(
                    "the condition on {} has a variable, or no value",
                    quoted(key)
                ));
            }

            if operator == "ForAllValues:StringEquals"
                && key == CONTEXT_NAMES
                && only_names.is_none()
            {
                only_names = Some(BTreeSet::from_iter(values.to_vec()));
                continue;
            }

            let parts = key
                .split_at_checked(CONTEXT_PREFIX.len())
                .filter(|_| operator == "StringEquals");
            let (_, name) = parts
                .filter(|(prefix, _)| prefix.eq_ignore_ascii_case(CONTEXT_PREFIX))
                .ok_or_else(unsupported)?;
            if combinations[0].contains_key(name) {
                return Err(format!("it has two conditions on {}", quoted(key)));
            }
            if combinations.len() * values.len() > MAX_STATEMENTS {
                return Err(too_many());
            }
            combinations = with_each_value(&combinations, name, values);
        }

        if only_names
            .as_ref()
            .is_some_and(|names| !names.iter().eq(combinations[0].keys()))
        {
            return Err(format!(
                "{CONTEXT_NAMES} must list exactly the names that its other conditions test"
            ));
        }

        let spec = |pairs: BTreeMap<String, String>| {
            // A condition on the names allows no pair beyond those that are tested.
            let (subset, equals) = if only_names.is_some() {
                (None, Some(pairs))
            } else {
                (Some(pairs), None)
            };
            ContextSpec {
                subset,
                equals,
                ignore_name_case: Some(true),
            }
        };
        Ok(combinations
            .into_iter()
            .map(|pairs| (!pairs.is_empty()).then(|| spec(pairs)))
            .collect())
    }
}

/// Extends every combination with `name`, once for each of its values.
fn with_each_value(
    combinations: &[BTreeMap<String, String>],
    name: &str,
    values: &[String],
) -> Vec<BTreeMap<String, String>> {
    let mut extended = Vec::new();
    for pairs in combinations {
        for value in values {
            let mut pairs = pairs.clone();
            pairs.insert(name.to_owned(), value.clone());
            extended.push(pairs);
        }
    }
    extended
}

fn is_everything(action: &str) -> bool {
    action == "*" || action.eq_ignore_ascii_case("kms:*")
}
