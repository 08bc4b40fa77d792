//! A policy's value, which may hold variables such as `${aws:PrincipalAccount}`.

use serde::{Deserialize, Serialize};

use super::facts::Values;
use super::pattern::{Budget, Pattern};
use crate::error::quoted;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Part {
    /// Text whose `*` and `?` are wildcards, for the operators that have those.
    Text(String),
    /// `${*}`, `${?}` or `${$}`.
    Escaped(String),
    Variable {
        key: String,
        default: Option<String>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Template(Vec<Part>);

impl Template {
    pub fn plain(text: &str) -> Self {
        Self(vec![Part::Text(text.to_owned())])
    }

    pub fn with_variables(text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut rest = text;

        while let Some((before, opened)) = rest.split_once("${") {
            let (inside, after) = opened
                .split_once('}')
                .ok_or_else(|| format!("{} has a variable that is not closed", quoted(text)))?;

            parts.push(Part::Text(before.to_owned()));
            parts.push(Part::in_braces(inside).ok_or_else(|| {
                format!(
                    "{} has a variable that is not ${{KEY}} or ${{KEY, 'DEFAULT'}}",
                    quoted(text)
                )
            })?);
            rest = after;
        }

        parts.push(Part::Text(rest.to_owned()));
        Ok(Self(parts))
    }

    /// The condition keys that its variables name, in lower case.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Variable { key, .. } => Some(key.as_str()),
            Part::Text(_) | Part::Escaped(_) => None,
        })
    }

    /// What it comes to. That is nothing if a variable is unset, and several patterns if the caller
    /// has several names. `None` if it cannot be known.
    pub fn expand(
        &self,
        look_up: &dyn Fn(&str) -> Values,
        budget: &Budget,
    ) -> Option<Vec<Pattern>> {
        let mut patterns = vec![Pattern::default()];

        for part in &self.0 {
            let literals = match part {
                Part::Text(text) => {
                    let extended = patterns.into_iter().map(|start| start.and_wildcards(text));
                    patterns = extended.collect::<Option<_>>()?;
                    continue;
                }
                Part::Escaped(character) => vec![character.clone()],
                Part::Variable { key, default } => match single_values(look_up(key))? {
                    unset if unset.is_empty() => Vec::from_iter(default.clone()),
                    values => values,
                },
            };

            let mut extended = Vec::new();
            for start in &patterns {
                for literal in &literals {
                    budget.spend(start.size() + literal.len() + 1)?;
                    extended.push(start.clone().and_literal(literal)?);
                }
            }
            patterns = extended;
        }
        Some(patterns)
    }
}

impl Part {
    fn in_braces(inside: &str) -> Option<Self> {
        if matches!(inside, "*" | "?" | "$") {
            return Some(Self::Escaped(inside.to_owned()));
        }

        let (key, default) = match inside.split_once(',') {
            Some((key, default)) => (
                key,
                Some(default.trim().strip_prefix('\'')?.strip_suffix('\'')?),
            ),
            None => (inside, None),
        };
        key.contains(':').then(|| Self::Variable {
            key: key.trim().to_lowercase(),
            default: default.map(str::to_owned),
        })
    }
}

/// A variable stands for one value, so a set or an ambiguous spelling gives it none that is known.
fn single_values(values: Values) -> Option<Vec<String>> {
    match values {
        Values::Set(values) | Values::Alternatives(values) if values.len() <= 1 => Some(values),
        Values::Names(names) if !names.iter().any(|name| name.contains(['*', '?'])) => Some(names),
        _ => None,
    }
}
