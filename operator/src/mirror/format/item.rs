//! What a slot holds, and how its forms are told apart.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest::{SHA256, digest};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use keyfold_core::formats::record::{Content, SealedRecord};
use keyfold_core::model::version::KeyVersion;
use kube::api::DynamicObject;
use serde::{Deserialize, Serialize};

use crate::records::StoredRecord;

const DIGEST_BYTES: usize = 16;

/// The first half of a SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "hex")] pub(super) [u8; DIGEST_BYTES]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let mut start = [0; DIGEST_BYTES];
        start.copy_from_slice(&digest(&SHA256, bytes).as_ref()[..DIGEST_BYTES]);
        Self(start)
    }
}

impl FromStr for Digest {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

/// One state of what a slot holds. A record gets a new form each time that it is sealed again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Form {
    pub digest: Digest,
    /// When imported material was last put in or taken out. The later of two forms always wins.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub import_changed_at: Option<Timestamp>,
    /// When a tenant-held version's lock last moved. With the same import, the later form wins.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_at: Option<Timestamp>,
}

impl Form {
    /// The seal is enough, since it covers the header.
    pub fn of_record(sealed: &SealedRecord, version: Option<&KeyVersion>) -> Self {
        Self {
            digest: Digest::of(&sealed.seal),
            import_changed_at: version
                .and_then(|version| Some(version.import.as_ref()?.changed_at)),
            moved_at: version.and_then(KeyVersion::moved_at),
        }
    }

    /// Orders the forms of one slot. Those that only a new seal tells apart are equal.
    pub fn precedence(&self) -> impl Ord + use<> {
        (self.import_changed_at, self.moved_at)
    }
}

/// A record, a resource or a namespace's environment.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Item {
    Record(Box<Secret>),
    Resource(Box<DynamicObject>),
    Environment(String),
}

impl Item {
    pub fn of_record(record: &StoredRecord) -> Self {
        let portable = StoredRecord {
            resource_version: None,
            ..record.clone()
        };
        Self::Record(portable.to_secret().into())
    }

    pub fn into_record(self) -> Option<StoredRecord> {
        match self {
            Self::Record(secret) => Some(StoredRecord::from_secret(*secret)),
            Self::Resource(_) | Self::Environment(_) => None,
        }
    }

    pub fn form(&self) -> Form {
        let Some(record) = self.clone().into_record() else {
            let json = serde_json::to_vec(self).expect("an item has only string keys");
            return Form {
                digest: Digest::of(&json),
                import_changed_at: None,
                moved_at: None,
            };
        };

        match record.claimed_header().map(|header| header.content) {
            Some(Content::KeyVersion(version)) => Form::of_record(&record.sealed, Some(&version)),
            _ => Form::of_record(&record.sealed, None),
        }
    }
}

/// The body of an object in a slot.
#[derive(Serialize, Deserialize)]
pub struct ItemObject {
    /// The journal's last entry when this was written. It orders a slot's forms if entries are lost.
    pub after: u64,
    #[serde(flatten)]
    pub item: Item,
}
