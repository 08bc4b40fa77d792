//! The condition operators, and how each compares one value of a call with one of a policy.

use std::cmp::Ordering;
use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ipnet::IpNet;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

use super::Truth;
use super::pattern::{Budget, Pattern};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Comparison {
    Equals,
    EqualsIgnoreCase,
    Like,
    ArnLike,
    Numeric(Order),
    Date(Order),
    Bool,
    Binary,
    IpAddress,
    Null,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Order {
    Equals,
    LessThan,
    LessThanEquals,
    GreaterThan,
    GreaterThanEquals,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Quantifier {
    ForAllValues,
    ForAnyValue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Operator {
    pub quantifier: Option<Quantifier>,
    pub comparison: Comparison,
    pub is_negated: bool,
    pub if_exists: bool,
}

impl Operator {
    /// Reads a name such as `ForAnyValue:StringNotLikeIfExists`.
    pub fn parse(name: &str) -> Option<Self> {
        let (quantifier, name) = match name.split_once(':') {
            Some(("ForAllValues", name)) => (Some(Quantifier::ForAllValues), name),
            Some(("ForAnyValue", name)) => (Some(Quantifier::ForAnyValue), name),
            _ => (None, name),
        };
        let bare = name.strip_suffix("IfExists");

        let (comparison, is_negated) = match bare.unwrap_or(name) {
            "StringEquals" => (Comparison::Equals, false),
            "StringNotEquals" => (Comparison::Equals, true),
            "StringEqualsIgnoreCase" => (Comparison::EqualsIgnoreCase, false),
            "StringNotEqualsIgnoreCase" => (Comparison::EqualsIgnoreCase, true),
            "StringLike" => (Comparison::Like, false),
            "StringNotLike" => (Comparison::Like, true),
            "ArnEquals" | "ArnLike" => (Comparison::ArnLike, false),
            "ArnNotEquals" | "ArnNotLike" => (Comparison::ArnLike, true),
            "NumericNotEquals" => (Comparison::Numeric(Order::Equals), true),
            "DateNotEquals" => (Comparison::Date(Order::Equals), true),
            "Bool" => (Comparison::Bool, false),
            "BinaryEquals" => (Comparison::Binary, false),
            "IpAddress" => (Comparison::IpAddress, false),
            "NotIpAddress" => (Comparison::IpAddress, true),
            "Null" if bare.is_none() && quantifier.is_none() => (Comparison::Null, false),
            other => {
                let numeric = other.strip_prefix("Numeric").and_then(Order::parse);
                let date = other.strip_prefix("Date").and_then(Order::parse);
                (
                    numeric
                        .map(Comparison::Numeric)
                        .or(date.map(Comparison::Date))?,
                    false,
                )
            }
        };

        Some(Self {
            quantifier,
            comparison,
            is_negated,
            if_exists: bare.is_some(),
        })
    }

    /// The result when the call lacks the key. `Null` has a rule of its own.
    pub fn when_absent(self) -> bool {
        self.if_exists
            || match self.quantifier {
                Some(Quantifier::ForAllValues) => true,
                Some(Quantifier::ForAnyValue) => false,
                None => self.is_negated,
            }
    }
}

impl Order {
    fn parse(name: &str) -> Option<Self> {
        Some(match name {
            "Equals" => Self::Equals,
            "LessThan" => Self::LessThan,
            "LessThanEquals" => Self::LessThanEquals,
            "GreaterThan" => Self::GreaterThan,
            "GreaterThanEquals" => Self::GreaterThanEquals,
            _ => return None,
        })
    }

    fn holds<T: PartialOrd>(self, given: Option<T>, wanted: Option<T>) -> Option<bool> {
        let ordering: Ordering = given?.partial_cmp(&wanted?)?;
        Some(match self {
            Self::Equals => ordering.is_eq(),
            Self::LessThan => ordering.is_lt(),
            Self::LessThanEquals => ordering.is_le(),
            Self::GreaterThan => ordering.is_gt(),
            Self::GreaterThanEquals => ordering.is_ge(),
        })
    }
}

impl Comparison {
    pub fn takes_variables(self) -> bool {
        matches!(
            self,
            Self::Equals | Self::EqualsIgnoreCase | Self::Like | Self::ArnLike
        )
    }

    /// What a policy's value should have been, if it does not suit the comparison.
    pub fn expected_instead_of(self, value: &str) -> Option<&'static str> {
        let (is_fine, expected) = match self {
            Self::Equals | Self::EqualsIgnoreCase | Self::Like | Self::ArnLike => return None,
            Self::Numeric(_) => (number(value).is_some(), "a number"),
            Self::Date(_) => (
                date(value).is_some(),
                "a time in ISO 8601 or in epoch seconds",
            ),
            Self::Bool | Self::Null => (boolean(value).is_some(), "true or false"),
            Self::Binary => (STANDARD.decode(value).is_ok(), "base64"),
            Self::IpAddress => (network(value).is_some(), "an IP address or a range"),
        };
        (!is_fine).then_some(expected)
    }

    /// A given value of the wrong type, such as a word for a number, gives `Unknown`.
    pub fn holds(self, given: &str, wanted: &Pattern, budget: &Budget) -> Truth {
        if budget.spend(given.len() + wanted.size() + 1).is_none() {
            return Truth::Unknown;
        }

        let text = wanted.text();
        match self {
            Self::Like => wanted.matches(given, budget),
            Self::ArnLike => wanted.matches_arn(given, budget),
            Self::Equals => (given == text).into(),
            Self::EqualsIgnoreCase => (given.to_lowercase() == text.to_lowercase()).into(),
            Self::Numeric(order) => order.holds(number(given), number(&text)).into(),
            Self::Date(order) => order.holds(date(given), date(&text)).into(),
            Self::Bool | Self::Null => Order::Equals.holds(boolean(given), boolean(&text)).into(),
            Self::Binary => STANDARD
                .decode(text)
                .ok()
                .map(|bytes| bytes == given.as_bytes())
                .into(),
            Self::IpAddress => {
                let both = given.parse::<IpAddr>().ok().zip(network(&text));
                both.map(|(address, network)| network.contains(&address))
                    .into()
            }
        }
    }

    /// As [`Self::holds`], for a name of the caller's that may stand for many.
    pub fn holds_for_name(self, name: &str, wanted: &Pattern, budget: &Budget) -> Truth {
        if !name.contains(['*', '?']) {
            return self.holds(name, wanted, budget);
        }

        let (name, wanted) = match self {
            Self::Like | Self::ArnLike => (Pattern::new(name), Some(wanted.clone())),
            Self::Equals => (
                Pattern::new(name),
                Pattern::default().and_literal(&wanted.text()),
            ),
            Self::EqualsIgnoreCase => (
                Pattern::new(&name.to_lowercase()),
                Pattern::default().and_literal(&wanted.text().to_lowercase()),
            ),
            _ => return Truth::Unknown,
        };
        name.zip(wanted).map_or(Truth::Unknown, |(name, wanted)| {
            wanted.names_any_of(&name, budget)
        })
    }
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn boolean(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

/// A time without an offset is in UTC.
fn date(text: &str) -> Option<Timestamp> {
    let epoch = || Timestamp::from_second(number(text)? as i64).ok();
    let civil = || {
        Offset::UTC
            .to_timestamp(text.parse::<DateTime>().ok()?)
            .ok()
    };

    text.parse().ok().or_else(epoch).or_else(civil)
}

fn network(text: &str) -> Option<IpNet> {
    text.parse()
        .ok()
        .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}
