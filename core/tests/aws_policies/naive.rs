//! AWS's rules for a key policy, as plainly as they can be written.

use std::collections::BTreeMap;

use base64::Engine;
use serde_json::Value;

/// The keys that the tests use, and that Keyfold cannot know.
const UNKNOWABLE: [&str; 3] = [
    "aws:SourceIp",
    "aws:PrincipalOrgID",
    "aws:MultiFactorAuthPresent",
];

pub struct Request {
    pub action: String,
    pub resource: String,
    pub account: String,
    pub roles: Vec<String>,
    /// By the condition key's name in lower case.
    pub keys: BTreeMap<String, Vec<String>>,
}

pub struct Verdict {
    pub is_allowed: bool,
    pub is_denied: bool,
}

pub fn evaluate(document: &Value, request: &Request) -> Verdict {
    let has = |effect: &str| {
        let mut statements = document["Statement"].as_array().unwrap().iter();
        statements.any(|statement| statement["Effect"] == effect && applies(statement, request))
    };
    Verdict {
        is_allowed: has("Allow"),
        is_denied: has("Deny"),
    }
}

fn list(value: &Value) -> Vec<&str> {
    match value {
        Value::Array(items) => items.iter().flat_map(list).collect(),
        Value::Object(kinds) => kinds.values().flat_map(list).collect(),
        one => vec![one.as_str().unwrap()],
    }
}

fn applies(statement: &Value, request: &Request) -> bool {
    let is_deny = statement["Effect"] == "Deny";
    let element = |name: &str, fits: &dyn Fn(&str, bool) -> bool| match statement.get(name) {
        Some(listed) => list(listed).iter().any(|entry| fits(entry, false)),
        None => !list(&statement[format!("Not{name}")])
            .iter()
            .any(|entry| fits(entry, true)),
    };

    // The account gives a role nothing, and exempts none from a Deny.
    let root = format!("arn:aws:iam::{}:root", request.account);
    let is_caller = |name: &str, is_negated: bool| {
        name == "*"
            || request.roles.iter().any(|role| role == name)
            || ((name == request.account || name == root) && is_deny != is_negated)
    };
    let is_action = |action: &str, _| {
        like(
            &pattern(&action.to_lowercase()),
            &request.action.to_lowercase(),
        )
    };
    let is_resource = |resource: &str, _| like(&pattern(resource), &request.resource);

    let conditions = statement["Condition"].as_object().into_iter().flatten();
    let mut tests = conditions.flat_map(|(operator, keys)| {
        keys.as_object()
            .unwrap()
            .iter()
            .map(move |test| (operator, test))
    });

    element("Principal", &is_caller)
        && element("Action", &is_action)
        && element("Resource", &is_resource)
        && tests.all(|(operator, (key, values))| {
            if UNKNOWABLE.contains(&key.as_str()) {
                is_deny
            } else {
                holds(operator, key, &list(values), request)
            }
        })
}

fn holds(operator: &str, key: &str, values: &[&str], request: &Request) -> bool {
    let given = request.keys.get(&key.to_lowercase());
    if operator == "Null" {
        return values.contains(&given.is_none().to_string().as_str());
    }

    let is_negated = operator.contains("Not");
    let Some(given) = given else {
        return operator.ends_with("IfExists")
            || operator.starts_with("ForAllValues:")
            || (is_negated && !operator.starts_with("ForAnyValue:"));
    };

    let bare = operator
        .rsplit(':')
        .next()
        .unwrap()
        .replace("IfExists", "")
        .replace("Not", "");
    let fits = |given: &String| {
        values
            .iter()
            .any(|value| compare(&bare, given, value, request))
    };
    if operator.starts_with("ForAllValues:") {
        given.iter().all(|given| fits(given) != is_negated)
    } else if operator.starts_with("ForAnyValue:") {
        given.iter().any(|given| fits(given) != is_negated)
    } else {
        given.iter().any(fits) != is_negated
    }
}

fn compare(operator: &str, given: &str, value: &str, request: &Request) -> bool {
    let Some(wanted) = with_variables(value, request) else {
        return false;
    };
    let text: String = wanted.iter().map(|(character, _)| character).collect();

    let number = |text: &str| {
        text.parse()
            .unwrap_or_else(|_| text.parse::<jiff::Timestamp>().unwrap().as_second() as f64)
    };
    match operator
        .trim_start_matches("Numeric")
        .trim_start_matches("Date")
    {
        "StringEquals" | "Bool" => given == text,
        "StringEqualsIgnoreCase" => given.eq_ignore_ascii_case(&text),
        "StringLike" => like(&wanted, given),
        "ArnEquals" | "ArnLike" => {
            let parts = Vec::from_iter(wanted.splitn(6, |(character, _)| *character == ':'));
            parts.len() == 6
                && parts
                    .iter()
                    .zip(given.splitn(6, ':'))
                    .all(|(part, given)| like(part, given))
        }
        "Equals" => number(given) == number(value),
        "LessThan" => number(given) < number(value),
        "LessThanEquals" => number(given) <= number(value),
        "GreaterThan" => number(given) > number(value),
        "GreaterThanEquals" => number(given) >= number(value),
        "BinaryEquals" => base64::engine::general_purpose::STANDARD.encode(given) == value,
        "IpAddress" => given == value || (value == "10.0.0.0/8" && given.starts_with("10.")),
        other => panic!("{other} is not known"),
    }
}

/// Each character, with whether it may be a wildcard.
type Pattern = Vec<(char, bool)>;

fn pattern(text: &str) -> Pattern {
    text.chars().map(|character| (character, true)).collect()
}

/// `None` if a variable is unset.
fn with_variables(value: &str, request: &Request) -> Option<Pattern> {
    let Some((before, rest)) = value.split_once("${") else {
        return Some(pattern(value));
    };
    let (variable, after) = rest.split_once('}').unwrap();
    let (key, default) = variable
        .split_once(", ")
        .map_or((variable, None), |(key, default)| {
            (key, Some(default.trim_matches('\'')))
        });

    let set = request
        .keys
        .get(&key.to_lowercase())
        .map(|values| values[0].as_str());
    let text = if key == "*" { "*" } else { set.or(default)? };
    let literal = text.chars().map(|character| (character, false)).collect();
    Some([pattern(before), literal, with_variables(after, request)?].concat())
}

fn like(pattern: &[(char, bool)], text: &str) -> bool {
    match (pattern.first(), text.chars().next()) {
        (None, next) => next.is_none(),
        (Some(('*', true)), next) => {
            like(&pattern[1..], text) || (next.is_some() && like(pattern, &text[1..]))
        }
        (Some(&wanted), Some(next)) => {
            (wanted == ('?', true) || wanted.0 == next) && like(&pattern[1..], &text[1..])
        }
        (Some(_), None) => false,
    }
}
