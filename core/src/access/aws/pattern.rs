//! Text with the wildcards `*` and `?`, and a limit on the work of matching it.

use std::cell::Cell;

use wildmatch::WildMatchPattern;

use super::Truth;

// Unicode keeps these two for a program's own use. With them as the wildcards, a `*` that comes from
// a request stays a plain character.
const ANY_TEXT: char = '\u{FDD0}';
const ANY_CHARACTER: char = '\u{FDD1}';

/// A few milliseconds' worth of compared characters.
const STEPS_PER_DECISION: usize = 4_000_000;
const ARN_PARTS: usize = 6;

/// The work that one decision may still do. Without it, a policy and a context that are made for
/// each other could keep the operator busy for seconds.
pub struct Budget(Cell<usize>);

impl Default for Budget {
    fn default() -> Self {
        Self(Cell::new(STEPS_PER_DECISION))
    }
}

impl Budget {
    /// Takes the steps out, unless too few are left.
    pub fn spend(&self, steps: usize) -> Option<()> {
        self.0.set(self.0.get().checked_sub(steps)?);
        Some(())
    }
}

#[derive(Clone, Debug, Default)]
pub struct Pattern(String);

impl Pattern {
    /// Reads text in which `*` and `?` are wildcards.
    pub fn new(text: &str) -> Option<Self> {
        Self::default().and_wildcards(text)
    }

    pub fn and_wildcards(self, text: &str) -> Option<Self> {
        let marked = |character| match character {
            '*' => ANY_TEXT,
            '?' => ANY_CHARACTER,
            other => other,
        };
        (!text.contains(is_wildcard))
            .then(|| Self(self.0 + &String::from_iter(text.chars().map(marked))))
    }

    /// Appends text in which every character stands for itself. `None` if that cannot be said.
    pub fn and_literal(self, text: &str) -> Option<Self> {
        (!text.contains(is_wildcard)).then(|| Self(self.0 + text))
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// The text that it was made from.
    pub fn text(&self) -> String {
        self.0.replace(ANY_TEXT, "*").replace(ANY_CHARACTER, "?")
    }

    pub fn matches(&self, text: &str, budget: &Budget) -> Truth {
        matches(&self.0, text, budget)
    }

    /// As [`Self::matches`], but a wildcard stays within one of an ARN's six parts.
    pub fn matches_arn(&self, arn: &str, budget: &Budget) -> Truth {
        if self.0.chars().eq([ANY_TEXT]) {
            return Truth::True;
        }

        let parts = |text| Vec::from_iter(str::splitn(text, ARN_PARTS, ':'));
        let (own, given) = (parts(&self.0), parts(arn));
        if given.len() != ARN_PARTS {
            return Truth::False;
        }
        // AWS does not say whether a last wildcard stands for the parts that a short pattern lacks.
        if own.len() != ARN_PARTS {
            let may_match = self.0.ends_with(ANY_TEXT) && self.matches(arn, budget) != Truth::False;
            return if may_match {
                Truth::Unknown
            } else {
                Truth::False
            };
        }
        Truth::all(
            own.iter()
                .zip(given)
                .map(|(own, given)| matches(own, given, budget)),
        )
    }

    /// Whether this names something that `other` stands for. Two patterns that merely overlap give
    /// `Unknown`, since neither's author may have meant what they have in common.
    pub fn names_any_of(&self, other: &Self, budget: &Budget) -> Truth {
        let covers = |wide: &Self, narrow: &Self| {
            // Matched as text, a wildcard for many characters could pass for a single one.
            let is_sound = !(wide.0.contains(ANY_CHARACTER) && narrow.0.contains(ANY_TEXT));
            if is_sound {
                wide.matches(&narrow.0, budget)
            } else {
                Truth::False
            }
        };
        let ((own_start, own_end), (other_start, other_end)) = match (self.ends(), other.ends()) {
            (Some(own), Some(others)) => (own, others),
            _ => return covers(self, other).max(covers(other, self)),
        };

        let may_overlap = (own_start.starts_with(other_start)
            || other_start.starts_with(own_start))
            && (own_end.ends_with(other_end) || other_end.ends_with(own_end));
        if !may_overlap {
            return Truth::False;
        }
        Truth::any([covers(self, other), covers(other, self), Truth::Unknown])
    }

    /// The text before the first wildcard and after the last, if there is a wildcard.
    fn ends(&self) -> Option<(&str, &str)> {
        let (start, _) = self.0.split_once(is_wildcard)?;
        let (_, end) = self.0.rsplit_once(is_wildcard)?;
        Some((start, end))
    }
}

fn is_wildcard(character: char) -> bool {
    matches!(character, ANY_TEXT | ANY_CHARACTER)
}

fn matches(pattern: &str, text: &str, budget: &Budget) -> Truth {
    // Only what follows a wildcard can be compared more than once.
    let Some((_, rest)) = pattern.split_once(is_wildcard) else {
        return (pattern == text).into();
    };

    let steps = pattern.len() + (rest.len() + 1) * text.len();
    let matched = || WildMatchPattern::<ANY_TEXT, ANY_CHARACTER>::new(pattern).matches(text);
    budget.spend(steps).map(|()| matched()).into()
}
