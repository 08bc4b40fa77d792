//! The stored form of a key version: a readable header, and material sealed to it. docs/formats.md
//! specifies it.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::audit::AuditKey;
use super::wrapped_root::RootCopy;
use crate::crypto::import::ImportToken;
use crate::error::quoted;
use crate::lifecycle::deletion::{Countdown, Tombstone};
use crate::model::metadata::Origin;
use crate::model::names::KeyName;
use crate::model::version::KeyVersion;
use crate::roots::RootChange;

const FORMAT: u32 = 1;
/// The format of a tenant-held or a transit version, whose sealed bytes are not simply its material.
/// An earlier release must refuse such a record: it would take them for that, and drop the fields
/// that say otherwise when it sealed them again.
const LAYERED_FORMAT: u32 = 2;
/// What a record seals when it has no material. Some modules refuse an empty message.
pub const NO_MATERIAL: [u8; 1] = [0];

/// The two entries of a record's Secret. The header's exact bytes are the seal's associated data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SealedRecord {
    pub header: Vec<u8>,
    pub seal: Vec<u8>,
}

/// The readable half of a record: what it holds, and the domain that sealed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    format: u32,
    pub content: Content,
    pub domain: Domain,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovery: Option<RecoveryCopy>,
}

/// A record's content and material, encrypted to the install's recovery key. It is part of the
/// record so that it exists before the version encrypts, and goes when the version is destroyed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoveryCopy {
    /// The id of the install that made it.
    pub install: String,
    /// A digest of the recipients, which shows when the config has changed.
    pub recipients: String,
    /// A file in the age format.
    #[serde(with = "super::base64_text")]
    pub age: Vec<u8>,
}

/// What a record is about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind")]
pub enum Content {
    KeyVersion(KeyVersion),
    /// The sealed material is the private key of this PEM certificate.
    CertificateAuthority {
        certificate: String,
    },
    /// The keys that have signed audit checkpoints, oldest first. The sealed material is the last
    /// key's private half, wrapped by the domain.
    AuditKey {
        keys: Vec<AuditKey>,
    },
    Countdown(Countdown),
    Tombstone(Tombstone),
    RootChange(RootChange),
    /// Handed to the importer and never stored. The sealed material is the private wrapping key.
    ImportToken(ImportToken),
    /// The copies of the wrapped root that this very record is sealed under.
    WrappedRoot {
        copies: Vec<RootCopy>,
    },
    /// The sealed material is the secret by which recovery knows this install's copies.
    RecoveryMark,
    /// The sealed material is the private half of the P-256 key that signs the mirror's objects.
    MirrorKey {
        #[serde(rename = "publicKey", with = "hex")]
        public_key: Vec<u8>,
    },
    MirrorFence(MirrorFence),
}

/// A cluster's note that another has taken its mirror over. It outlasts the mirror's own journal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MirrorFence {
    pub url: String,
    /// The cluster's `mirror.takeOver` at the time, which is spent.
    pub take_over: Option<String>,
}

impl Content {
    /// The key that the record belongs to, if it belongs to one.
    pub fn key(&self) -> Option<KeyName> {
        match self {
            Self::KeyVersion(version) => Some(version.key()),
            Self::Countdown(Countdown {
                namespace, name, ..
            })
            | Self::Tombstone(Tombstone {
                namespace, name, ..
            }) => Some(KeyName::new(namespace, name)),
            Self::CertificateAuthority { .. }
            | Self::AuditKey { .. }
            | Self::RootChange(_)
            | Self::ImportToken(_)
            | Self::WrappedRoot { .. }
            | Self::RecoveryMark
            | Self::MirrorKey { .. }
            | Self::MirrorFence(_) => None,
        }
    }

    /// Whether such a record gets a [`RecoveryCopy`]. A tombstone does, so that a destroyed key's
    /// name gets no new material after a recovery.
    pub fn is_recoverable(&self) -> bool {
        match self {
            Self::KeyVersion(version) => {
                version.shape.origin != Origin::Hsm && version.shape.key_store.is_none()
            }
            Self::Tombstone(_) => true,
            Self::CertificateAuthority { .. }
            | Self::AuditKey { .. }
            | Self::Countdown(_)
            | Self::RootChange(_)
            | Self::ImportToken(_)
            | Self::WrappedRoot { .. }
            | Self::RecoveryMark
            | Self::MirrorKey { .. }
            | Self::MirrorFence(_) => false,
        }
    }
}

/// A namespace's pair of HSM keys, each wrapped by the root. Every record carries its own copy.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Domain {
    pub environment: String,
    pub created_at: Timestamp,
    pub root: RootRef,
    pub key_wrap: KeyWrap,
    #[serde(with = "hex")]
    pub wrapping_key: Vec<u8>,
    #[serde(with = "hex")]
    pub sealing_key: Vec<u8>,
}

/// How the root wraps a domain's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum KeyWrap {
    /// RFC 5649.
    #[serde(rename = "AES-KWP")]
    AesKwp,
}

/// Identifies the root that wrapped a domain's keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RootRef {
    pub label: String,
    /// `CKA_ID`.
    #[serde(with = "hex")]
    pub id: Vec<u8>,
    /// `CKA_CHECK_VALUE`, or empty where the module has none.
    #[serde(with = "hex")]
    pub check_value: Vec<u8>,
}

impl RootRef {
    /// Begins the id of a wrapped root.
    pub(crate) const WRAPPED_PREFIX: &[u8] = b"wrapped:";

    /// Whether the root is kept by protectors, and not in a token.
    pub fn is_wrapped(&self) -> bool {
        self.id.starts_with(Self::WRAPPED_PREFIX)
    }
}

impl Domain {
    /// How long a domain takes new records.
    const LIFETIME: SignedDuration = SignedDuration::from_hours(24);

    /// Whether the domain is under a day old. The age counts in both directions, so that a clock
    /// that was set back does not keep a domain in use.
    pub fn is_of_today(&self, now: Timestamp) -> bool {
        now.duration_since(self.created_at).abs() < Self::LIFETIME
    }
}

/// Why a header cannot be read.
enum Unreadable {
    Damaged(serde_json::Error),
    NewerFormat(u32),
    NewerValue(String),
}

impl Header {
    pub fn new(content: Content, domain: Domain) -> Self {
        let format = match &content {
            Content::KeyVersion(version)
                if version.lock.is_some() || version.shape.transit.is_some() =>
            {
                LAYERED_FORMAT
            }
            _ => FORMAT,
        };

        Self {
            format,
            content,
            domain,
            recovery: None,
        }
    }

    pub fn with_recovery(self, recovery: Option<RecoveryCopy>) -> Self {
        Self { recovery, ..self }
    }

    /// Reads what a header claims. It can be trusted only once the seal has opened.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        Self::read(bytes).map_err(|unreadable| match unreadable {
            Unreadable::Damaged(error) => format!("its header is unreadable: {error}"),
            Unreadable::NewerFormat(format) => {
                format!("it has format {format}, which needs a newer release")
            }
            Unreadable::NewerValue(error) => {
                format!("it holds something that needs a newer release ({error})")
            }
        })
    }

    /// Whether a header is well formed, and has a format or a value that this release lacks.
    pub fn needs_newer_release(bytes: &[u8]) -> bool {
        matches!(
            Self::read(bytes),
            Err(Unreadable::NewerFormat(_) | Unreadable::NewerValue(_))
        )
    }

    fn read(bytes: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }

        // The format is read by itself first, so that a newer header is not called damaged.
        let versioned = serde_json::from_slice::<Versioned>(bytes).map_err(Unreadable::Damaged)?;
        if ![FORMAT, LAYERED_FORMAT].contains(&versioned.format) {
            return Err(Unreadable::NewerFormat(versioned.format));
        }

        // A new kind of record or of key comes without a new format. Serde tells of that only in words.
        serde_json::from_slice(bytes).map_err(|error| {
            let text = error.to_string();
            match text.split_once(", expected") {
                Some((value, _)) if value.starts_with("unknown variant") => {
                    Unreadable::NewerValue(quoted(value).to_string())
                }
                _ => Unreadable::Damaged(error),
            }
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a header has only string keys")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_takes_new_records_for_a_day() {
        let domain = Domain {
            environment: String::new(),
            created_at: Timestamp::UNIX_EPOCH,
            root: RootRef {
                label: String::new(),
                id: vec![],
                check_value: vec![],
            },
            key_wrap: KeyWrap::AesKwp,
            wrapping_key: vec![],
            sealing_key: vec![],
        };
        let at = |second| domain.is_of_today(Timestamp::from_second(second).unwrap());

        // The last is a clock that was set back by a day.
        assert_eq!(
            [at(0), at(86_399), at(86_400), at(-86_400)],
            [true, true, false, false]
        );
    }
}
