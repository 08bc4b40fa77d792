//! Logic with a third value, for what Keyfold cannot know.

use std::ops::Not;

/// An Allow applies only if it is `True`, and a Deny unless it is `False`. The order makes `min`
/// the conjunction and `max` the disjunction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Truth {
    False,
    Unknown,
    True,
}

impl Truth {
    pub fn all(truths: impl IntoIterator<Item = Self>) -> Self {
        truths.into_iter().min().unwrap_or(Self::True)
    }

    pub fn any(truths: impl IntoIterator<Item = Self>) -> Self {
        truths.into_iter().max().unwrap_or(Self::False)
    }

    /// What they all say, or `Unknown` if they disagree.
    pub fn agreed(truths: impl IntoIterator<Item = Self>) -> Self {
        let agree = |left, right| if left == right { left } else { Self::Unknown };
        truths.into_iter().reduce(agree).unwrap_or(Self::Unknown)
    }

    pub fn negated_if(self, is_negated: bool) -> Self {
        if is_negated { !self } else { self }
    }
}

impl From<bool> for Truth {
    fn from(holds: bool) -> Self {
        if holds { Self::True } else { Self::False }
    }
}

impl From<Option<bool>> for Truth {
    fn from(holds: Option<bool>) -> Self {
        holds.map_or(Self::Unknown, Self::from)
    }
}

impl Not for Truth {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::False => Self::True,
            Self::Unknown => Self::Unknown,
            Self::True => Self::False,
        }
    }
}
