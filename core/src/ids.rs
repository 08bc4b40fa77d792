//! Identifiers: 16 bytes in binary formats, a UUID in text.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::{Builder, Uuid};

use crate::primitives::random_array;

pub const ID_BYTES: usize = 16;

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(Uuid);

        impl $name {
            pub fn random() -> Self {
                Self(Builder::from_random_bytes(random_array()).into_uuid())
            }

            pub const fn from_bytes(bytes: [u8; ID_BYTES]) -> Self {
                Self(Uuid::from_bytes(bytes))
            }

            pub fn as_bytes(&self) -> &[u8; ID_BYTES] {
                self.0.as_bytes()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        impl FromStr for $name {
            type Err = uuid::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse::<uuid::fmt::Hyphenated>().map(|id| Self(id.into_uuid()))
            }
        }
    };
}

identifier!(
    /// Names a key for life, through deletion and adoption of its `KmsKey`.
    KeyId
);
identifier!(
    /// Random, so that a cluster restored from an old backup never mistakes a new version 3 for the lost one.
    VersionId
);
identifier!(
    /// Ties an answer to its audit lines in the agent and the operator.
    RequestId
);
identifier!(
    /// Names the audit lines of one process.
    ChainId
);
