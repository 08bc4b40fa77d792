//! Reads a policy document. A mistake is refused, and never left out.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use wildmatch::WildMatch;

use super::condition::Test;
use super::principal::Named;
use super::{Listed, Policy, Statement};
use crate::access::{Effect, Operation};
use crate::error::quoted;
use crate::formats::json_fields::Fields;

/// The version of the language that has variables.
pub const CURRENT_VERSION: &str = "2012-10-17";
const FIRST_VERSION: &str = "2008-10-17";
pub const MAX_DOCUMENT_BYTES: usize = 32_768;
const MAX_ACTION_BYTES: usize = 128;
/// How much of the JSON parser's message goes into an error.
const MAX_PROBLEM_CHARACTERS: usize = 300;

/// The actions of AWS KMS that are about no key here. A policy may list them, to no effect.
const OTHER_ACTIONS: [&str; 14] = [
    "CreateKey",
    "ListKeys",
    "ListAliases",
    "GenerateRandom",
    "ListRetirableGrants",
    "ReplicateKey",
    "UpdatePrimaryRegion",
    "SynchronizeMultiRegionKey",
    "CreateCustomKeyStore",
    "ConnectCustomKeyStore",
    "DisconnectCustomKeyStore",
    "UpdateCustomKeyStore",
    "DeleteCustomKeyStore",
    "DescribeCustomKeyStores",
];

/// A document whose statements are still text.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "PascalCase")]
pub struct Outline<'a> {
    #[serde(default = "first_version")]
    pub version: String,
    #[serde(rename = "Id")]
    _id: Option<String>,
    #[serde(borrow)]
    statement: &'a RawValue,
}

fn first_version() -> String {
    FIRST_VERSION.to_owned()
}

impl<'a> Outline<'a> {
    pub fn parse(document: &'a str) -> Result<Self, String> {
        serde_json::from_str(document)
            .map_err(|error| format!("the policy is unreadable: {}", shortened(&error)))
    }

    /// `Statement` is a list, or one statement by itself.
    pub fn statements(&self) -> Vec<&'a RawValue> {
        serde_json::from_str(self.statement.get()).unwrap_or_else(|_| vec![self.statement])
    }
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "PascalCase",
    expecting = "a statement"
)]
struct Written<'a> {
    #[serde(rename = "Sid")]
    _sid: Option<String>,
    effect: Effect,
    #[serde(borrow)]
    principal: Option<&'a RawValue>,
    #[serde(borrow)]
    not_principal: Option<&'a RawValue>,
    action: Option<Texts>,
    not_action: Option<Texts>,
    resource: Option<Texts>,
    not_resource: Option<Texts>,
    #[serde(default)]
    condition: Fields<String, Fields<String, Value>>,
}

/// A field that holds one string or a list of them.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a string or a list of strings")]
enum Texts {
    One(String),
    Many(Vec<String>),
}

impl From<Texts> for Vec<String> {
    fn from(texts: Texts) -> Self {
        match texts {
            Texts::One(text) => vec![text],
            Texts::Many(texts) => texts,
        }
    }
}

impl Policy {
    pub fn parse(document: &str) -> Result<Self, String> {
        if document.len() > MAX_DOCUMENT_BYTES {
            return Err(format!("a policy has at most {MAX_DOCUMENT_BYTES} bytes"));
        }

        let outline = Outline::parse(document)?;
        if !["", FIRST_VERSION, CURRENT_VERSION].contains(&outline.version.as_str()) {
            return Err(format!(
                "the policy's Version {} is unknown",
                quoted(&outline.version)
            ));
        }
        let given = outline.statements();
        if given.is_empty() {
            return Err("the policy has no statement".to_owned());
        }

        let statement = |(index, raw): (usize, &RawValue)| {
            let name = statement_name(raw, index);
            parse_statement(raw, &name, outline.version == CURRENT_VERSION)
                .map_err(|problem| format!("statement {name}: {problem}"))
        };
        let statements = given
            .into_iter()
            .enumerate()
            .map(statement)
            .collect::<Result<_, _>>()?;
        Ok(Self { statements })
    }
}

/// What messages call a statement: its `Sid`, or else its number.
fn statement_name(raw: &RawValue, index: usize) -> String {
    let fields = serde_json::from_str::<Value>(raw.get()).unwrap_or_default();
    let sid = fields["Sid"].as_str().filter(|sid| !sid.is_empty());
    sid.map_or_else(|| (index + 1).to_string(), quoted)
}

fn parse_statement(raw: &RawValue, name: &str, has_variables: bool) -> Result<Statement, String> {
    let written: Written<'_> =
        serde_json::from_str(raw.get()).map_err(|error| shortened(&error))?;

    let (principals, is_negated) = either("Principal", written.principal, written.not_principal)?
        .ok_or("it has no Principal")?;
    let principals = Listed {
        entries: parse_principals(principals)?,
        is_negated,
    };

    let actions = listed("Action", written.action, written.not_action)?;
    let (operations, unknown_actions) = operations_of(&actions)?;

    let mut tests = Vec::new();
    for (operator, keys) in &written.condition.0 {
        for (key, values) in &keys.0 {
            tests.push(Test::parse(
                operator,
                key,
                &condition_values(key, values)?,
                has_variables,
            )?);
        }
    }

    Ok(Statement {
        name: name.to_owned(),
        effect: written.effect,
        principals,
        operations,
        unknown_actions,
        resources: listed("Resource", written.resource, written.not_resource)?,
        tests,
    })
}

/// An element or its `Not` form, with whether it is the latter.
fn either<T>(
    element: &str,
    plain: Option<T>,
    negated: Option<T>,
) -> Result<Option<(T, bool)>, String> {
    match (plain, negated) {
        (Some(_), Some(_)) => Err(format!("it has both {element} and Not{element}")),
        (plain, negated) => Ok(plain
            .map(|plain| (plain, false))
            .or(negated.map(|negated| (negated, true)))),
    }
}

/// As at AWS, a statement that lacks the element is accepted, and applies to nothing.
fn listed(
    element: &str,
    plain: Option<Texts>,
    negated: Option<Texts>,
) -> Result<Listed<String>, String> {
    let Some((texts, is_negated)) = either(element, plain, negated)? else {
        return Ok(Listed {
            entries: Vec::new(),
            is_negated: false,
        });
    };

    let entries: Vec<String> = texts.into();
    if entries.is_empty() {
        return Err(format!("its {element} is an empty list"));
    }
    Ok(Listed {
        entries,
        is_negated,
    })
}

fn parse_principals(raw: &RawValue) -> Result<Vec<Named>, String> {
    if raw.get() == "\"*\"" {
        return Ok(vec![Named::Everyone]);
    }
    let kinds = serde_json::from_str::<Fields<String, Texts>>(raw.get())
        .map_err(|_| "its Principal must be \"*\", or a map such as {\"AWS\": ARN}")?;

    let mut principals = Vec::new();
    for (kind, texts) in kinds.0 {
        for text in Vec::from(texts) {
            principals.push(Named::parse(&kind, &text)?);
        }
    }

    if principals.is_empty() {
        return Err("its Principal is empty".to_owned());
    }
    Ok(principals)
}

/// The operations that the element comes to, and its entries that name no action of AWS KMS.
fn operations_of(actions: &Listed<String>) -> Result<(Vec<Operation>, Vec<String>), String> {
    let mut named = BTreeSet::<&Operation>::new();
    let mut unknown = Vec::new();

    for action in &actions.entries {
        if action.len() > MAX_ACTION_BYTES || (action != "*" && !action.contains(':')) {
            return Err(format!(
                "{} is no action, such as kms:Encrypt",
                quoted(action)
            ));
        }

        let pattern = WildMatch::new_case_insensitive(action);
        let fits = |name: &str| pattern.matches(&format!("kms:{name}"));
        let operations = Vec::from_iter(
            Operation::ALL
                .iter()
                .filter(|operation| fits(operation.name())),
        );
        if operations.is_empty() && !OTHER_ACTIONS.into_iter().any(fits) {
            unknown.push(action.clone());
        }
        named.extend(operations);
    }

    let all = Operation::ALL.iter();
    let operations = all.filter(|operation| named.contains(operation) != actions.is_negated);
    Ok((operations.copied().collect(), unknown))
}

/// Booleans and numbers come quoted or bare.
fn condition_values(key: &str, values: &Value) -> Result<Vec<String>, String> {
    let text = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        _ => None,
    };

    let values = values
        .as_array()
        .map_or(std::slice::from_ref(values), Vec::as_slice);
    let texts: Option<Vec<String>> = values.iter().map(text).collect();
    texts.filter(|texts| !texts.is_empty()).ok_or_else(|| {
        format!(
            "the condition on {} needs a value, or a list of values",
            quoted(key)
        )
    })
}

fn shortened(error: &serde_json::Error) -> String {
    error
        .to_string()
        .chars()
        .take(MAX_PROBLEM_CHARACTERS)
        .collect()
}
