//! The place of each record and resource in the bucket.

use std::fmt;

use keyfold_core::formats::record::{Content, Header, RootRef};
use keyfold_core::{KeyId, KeyName, VersionId};
use serde::{Deserialize, Serialize};

use super::Digest;
use crate::resources::{Kind, ObjectName};

/// One thing that is mirrored. A record's slot follows from what is sealed in it, since the name of
/// its Secret may differ between clusters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum Slot {
    /// The copies of a wrapped root. The id is in hex.
    Root {
        label: String,
        id: String,
    },
    /// A record that belongs to no key, by its name.
    Install(String),
    /// A namespace's environment.
    Namespace(String),
    Key(KeyName, Part),
    Resource(ObjectName),
    /// Something that only a later release knows. It is left alone.
    Unknown(String),
}

/// One of a key's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Tombstone,
    Version {
        number: u32,
        key_id: KeyId,
        id: VersionId,
    },
}

impl Slot {
    /// `None` for what holds only in this cluster, such as the progress of a deletion's waiting period.
    pub fn of_record(name: &str, header: &Header) -> Option<Self> {
        Some(match &header.content {
            Content::KeyVersion(version) => {
                let part = Part::Version {
                    number: version.version,
                    key_id: version.key_id,
                    id: version.version_id,
                };
                Self::Key(version.key(), part)
            }
            Content::Tombstone(_) => Self::Key(header.content.key()?, Part::Tombstone),
            Content::WrappedRoot { .. } => Self::of_root(&header.domain.root),
            Content::CertificateAuthority { .. }
            | Content::AuditKey { .. }
            | Content::RootChange(_)
            | Content::RecoveryMark
            | Content::MirrorKey { .. } => Self::Install(name.to_owned()),
            Content::Countdown(_) | Content::MirrorFence(_) | Content::ImportToken(_) => {
                return None;
            }
        })
    }

    pub fn of_root(root: &RootRef) -> Self {
        Self::Root {
            label: root.label.clone(),
            id: hex::encode(&root.id),
        }
    }

    /// The folder with all of a key's records.
    pub fn folder_of(key: &KeyName) -> String {
        format!("keys/{}/{}", key.namespace, key.name)
    }

    /// The path of one form.
    pub fn path(&self, digest: Digest) -> String {
        format!("{self}/{digest}.json")
    }

    /// The reverse of [`Self::path`].
    pub fn in_path(path: &str) -> Option<(Self, Digest)> {
        let (slot, file) = path.rsplit_once('/')?;
        let digest = file.strip_suffix(".json")?.parse().ok()?;
        Some((slot.to_owned().into(), digest))
    }

    /// Whether the slot holds what users declare, and not a record.
    pub fn is_declared(&self) -> bool {
        matches!(self, Self::Resource(_) | Self::Namespace(_))
    }

    /// The object whose reconcile covers this slot.
    pub fn object(&self) -> Option<ObjectName> {
        match self {
            Self::Key(key, _) => Some(ObjectName::new(Kind::KmsKey, &key.namespace, &key.name)),
            Self::Resource(name) => Some(name.clone()),
            _ => None,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        Some(match text.split('/').collect::<Vec<_>>()[..] {
            ["roots", label, id] => Self::Root {
                label: label.to_owned(),
                id: id.to_owned(),
            },
            ["install", name] => Self::Install(name.to_owned()),
            ["namespaces", name] => Self::Namespace(name.to_owned()),
            ["keys", namespace, name, "destroyed"] => {
                Self::Key(KeyName::new(namespace, name), Part::Tombstone)
            }
            ["keys", namespace, name, key_id, version] => {
                let (number, id) = version.strip_prefix('v')?.split_once('-')?;
                let part = Part::Version {
                    number: number.parse().ok()?,
                    key_id: key_id.parse().ok()?,
                    id: id.parse().ok()?,
                };
                Self::Key(KeyName::new(namespace, name), part)
            }
            ["resources", "KeyStore", name] => Self::Resource(ObjectName::of_key_store(name)),
            ["resources", kind, namespace, name] => {
                Self::Resource(ObjectName::new(Kind::named(kind)?, namespace, name))
            }
            _ => return None,
        })
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root { label, id } => write!(formatter, "roots/{label}/{id}"),
            Self::Install(name) => write!(formatter, "install/{name}"),
            Self::Namespace(name) => write!(formatter, "namespaces/{name}"),
            Self::Key(key, Part::Tombstone) => {
                write!(formatter, "{}/destroyed", Self::folder_of(key))
            }
            Self::Key(key, Part::Version { number, key_id, id }) => {
                write!(
                    formatter,
                    "{}/{key_id}/v{number}-{id}",
                    Self::folder_of(key)
                )
            }
            Self::Resource(name) if name.kind == Kind::KeyStore => {
                write!(formatter, "resources/KeyStore/{}", name.name)
            }
            Self::Resource(ObjectName {
                kind,
                namespace,
                name,
            }) => write!(formatter, "resources/{kind}/{namespace}/{name}"),
            Self::Unknown(text) => formatter.write_str(text),
        }
    }
}

impl From<String> for Slot {
    fn from(text: String) -> Self {
        // Only one spelling counts, or two paths could claim one slot.
        let slot = Self::parse(&text).filter(|slot| slot.to_string() == text);
        slot.unwrap_or(Self::Unknown(text))
    }
}

impl From<Slot> for String {
    fn from(slot: Slot) -> Self {
        slot.to_string()
    }
}
