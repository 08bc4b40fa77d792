//! Reads a JSON object without losing a field that is repeated.

use std::fmt;

use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// An object's fields in order, with any that are repeated: a map would keep only the last.
pub struct Fields<N, V>(pub Vec<(N, V)>);

const MAX_FIELDS: usize = 2048;

impl<N, V> Default for Fields<N, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, N: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Fields<N, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de, N: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de> for Fields<N, V> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            if self.0.len() == MAX_FIELDS {
                return Err(de::Error::custom(format_args!(
                    "an object has more than {MAX_FIELDS} fields"
                )));
            }
            self.0.push(field);
        }
        Ok(self)
    }
}
