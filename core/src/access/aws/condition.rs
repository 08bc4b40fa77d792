//! One test of a `Condition`: an operator, a key and the values that it may have.

use serde::{Deserialize, Serialize};

use super::Truth;
use super::facts::{CONTEXT_PREFIX, REQUEST_TAG_PREFIX, Setting, Source, Values, source_of};
use super::operator::{Comparison, Operator, Quantifier};
use super::pattern::{Budget, Pattern};
use super::template::Template;
use crate::access::Call;
use crate::error::quoted;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Test {
    operator: Operator,
    /// In lower case.
    key: String,
    values: Vec<Template>,
}

impl Test {
    pub(super) fn parse(
        name: &str,
        key: &str,
        values: &[String],
        has_variables: bool,
    ) -> Result<Self, String> {
        let operator = Operator::parse(name)
            .ok_or_else(|| format!("{} is no condition operator", quoted(name)))?;
        if !key.contains(':') {
            return Err(format!(
                "{} is no condition key, such as kms:EncryptionContext:NAME",
                quoted(key)
            ));
        }

        let lower_key = key.to_lowercase();
        let has_one_value = [CONTEXT_PREFIX, REQUEST_TAG_PREFIX]
            .iter()
            .any(|prefix| lower_key.starts_with(prefix));
        if has_one_value && operator.quantifier == Some(Quantifier::ForAllValues) {
            return Err(format!(
                "OverlyPermissiveCondition: ForAllValues on {} also holds when a call lacks it",
                quoted(key)
            ));
        }

        let template = |value: &String| match operator.comparison.expected_instead_of(value) {
            Some(expected) => Err(format!(
                "{name} takes {expected}, and not {}",
                quoted(value)
            )),
            None if has_variables && operator.comparison.takes_variables() => {
                Template::with_variables(value)
            }
            None => Ok(Template::plain(value)),
        };
        Ok(Self {
            operator,
            key: lower_key,
            values: values.iter().map(template).collect::<Result<_, _>>()?,
        })
    }

    /// The first key that it names, itself or in a variable, and that Keyfold cannot know.
    pub(super) fn unknowable_key(&self) -> Option<&str> {
        self.keys()
            .find(|key| matches!(source_of(key), Source::Nowhere))
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }

    /// Its result if that is the same for every call, or else `None`.
    pub(super) fn settled_by(&self, setting: &Setting, budget: &Budget) -> Option<Truth> {
        if self.unknowable_key().is_some() {
            return Some(Truth::Unknown);
        }

        let depends_on_call = self
            .keys()
            .any(|key| matches!(source_of(key), Source::Call(_)));
        (!depends_on_call).then(|| self.evaluate(setting, None, budget))
    }

    pub(super) fn evaluate(
        &self,
        setting: &Setting,
        call: Option<&Call<'_>>,
        budget: &Budget,
    ) -> Truth {
        let look_up = |key: &str| match (source_of(key), call) {
            (Source::Setting(read), _) => read(setting, key),
            (Source::Call(read), Some(call)) => {
                let size = call.context.pairs().keys().map(String::len).sum();
                budget
                    .spend(size)
                    .map_or(Values::Unknown, |()| read(setting, call, key))
            }
            _ => Values::Unknown,
        };
        let Operator {
            comparison,
            is_negated,
            quantifier,
            ..
        } = self.operator;

        let given = look_up(&self.key);
        let (Values::Set(values) | Values::Alternatives(values) | Values::Names(values)) = &given
        else {
            return Truth::Unknown;
        };

        let wanted: Vec<_> = self
            .values
            .iter()
            .map(|value| value.expand(&look_up, budget))
            .collect();
        let fits = |holds: &dyn Fn(&Pattern) -> Truth| {
            let any_of = |patterns: &Vec<Pattern>| Truth::any(patterns.iter().map(holds));
            Truth::any(
                wanted
                    .iter()
                    .map(|value| value.as_ref().map_or(Truth::Unknown, any_of)),
            )
        };
        let value_fits = |value: &String| fits(&|wanted| comparison.holds(value, wanted, budget));
        let name_fits = |name: &String| {
            fits(
                &|wanted| match setting.identity.may_not_match(name, &wanted.text()) {
                    true if name.contains(['*', '?']) => Truth::False,
                    _ if setting.identity.is_chosen_to_fit(name, wanted, budget) => comparison
                        .holds_for_name(name, wanted, budget)
                        .min(Truth::Unknown),
                    _ => comparison.holds_for_name(name, wanted, budget),
                },
            )
        };

        if comparison == Comparison::Null {
            return value_fits(&values.is_empty().to_string());
        }
        if values.is_empty() {
            return self.operator.when_absent().into();
        }

        let each = || {
            values
                .iter()
                .map(|value| value_fits(value).negated_if(is_negated))
        };
        match (&given, quantifier) {
            // A second spelling or account must neither widen an Allow nor dodge a Deny.
            (Values::Alternatives(_), _) => Truth::agreed(each()),
            (Values::Names(_), _) => {
                Truth::any(values.iter().map(name_fits)).negated_if(is_negated)
            }
            (_, Some(Quantifier::ForAllValues)) => Truth::all(each()),
            (_, Some(Quantifier::ForAnyValue)) => Truth::any(each()),
            (_, None) => Truth::any(values.iter().map(value_fits)).negated_if(is_negated),
        }
    }

    fn keys(&self) -> impl Iterator<Item = &str> {
        let in_variables = self.values.iter().flat_map(Template::keys);
        [self.key.as_str()].into_iter().chain(in_variables)
    }
}

/// The tests of a statement that only a call can settle, with what else they need to know.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Conditions {
    pub(super) tests: Vec<Test>,
    /// `None` if the tests are a newer release's, and could not be read.
    pub(super) setting: Option<Setting>,
}

impl Conditions {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("conditions have only string keys")
    }

    /// Conditions that cannot be read cannot be evaluated, which is safe.
    pub fn from_json(json: &str) -> Self {
        serde_json::from_str(json).unwrap_or(Self {
            tests: Vec::new(),
            setting: None,
        })
    }

    pub(in crate::access) fn hold(&self, call: &Call<'_>, budget: &Budget) -> Truth {
        let Some(setting) = &self.setting else {
            return Truth::Unknown;
        };
        Truth::all(
            self.tests
                .iter()
                .map(|test| test.evaluate(setting, Some(call), budget)),
        )
    }
}
