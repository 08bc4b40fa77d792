//! What a request's method and path ask for. The mount's name is ignored.

use http::{Method, Uri};
use keyfold_core::error::quoted;
use keyfold_core::model::names::{is_alias, is_object_name};
use keyfold_core::{ErrorCode, KeyRef, KmsError};
use percent_encoding::percent_decode_str;

use super::invalid;
use super::session::Session;

pub enum Route {
    Use(Using),
    /// With the number of bytes, if the path has it.
    Random(Option<String>),
    Manage(Managing, String),
    List,
    Session(Session),
}

/// A use of a key.
pub struct Using {
    pub verb: Verb,
    pub name: String,
    /// The hash algorithm, if the path ends in one.
    pub hash: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Encrypt,
    Decrypt,
    Rewrap,
    DataKey { with_plaintext: bool },
    Sign,
    Verify,
    Hmac,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Managing {
    Create,
    Read,
    Rotate,
    Configure,
}

const NO_EXPORT: &str = "Keyfold never exports a key; keyfold backup saves them sealed";
const NO_DELETION: &str =
    "Keyfold deletes no key at once; use keyfold schedule-deletion, which has a waiting period";
const NO_TRIM: &str = "Keyfold keeps every version; min_decryption_version disables the old ones";
const BY_IMPORT: &str = "use keyfold import, which takes a backup of Vault's with --from-vault";

impl Route {
    pub fn of(method: &Method, uri: &Uri) -> Result<Self, KmsError> {
        let path = percent_decode_str(uri.path())
            .decode_utf8()
            .map_err(|_| invalid("the path is not UTF-8"))?;
        let segments = Vec::from_iter(path.split('/').filter(|segment| !segment.is_empty()));

        let asks_for_list = uri.query().is_some_and(|query| {
            query
                .split('&')
                .any(|pair| pair.eq_ignore_ascii_case("list=true"))
        });
        let method = match method.as_str() {
            "GET" if asks_for_list => "LIST",
            "PUT" => "POST",
            "HEAD" => "GET",
            other => other,
        };

        // A mount's name has one segment or more, and so the shortest that leaves a route is taken.
        let found = match &segments[..] {
            ["v1", "sys", "tools", rest @ ..] => {
                Self::in_mount(method, rest).filter(|found| matches!(found, Ok(Self::Random(_))))
            }
            ["v1", rest @ ..] if matches!(rest.first(), Some(&("sys" | "auth"))) => {
                Session::of(method, rest).map(|asked| Ok(Self::Session(asked)))
            }
            ["v1", rest @ ..] => {
                (1..rest.len()).find_map(|mount| Self::in_mount(method, &rest[mount..]))
            }
            _ => None,
        };
        found.unwrap_or_else(|| {
            Err(ErrorCode::UnknownOperation.because(format!(
                "unsupported path {} {}: Keyfold serves only Vault's transit engine",
                quoted(method),
                quoted(&path)
            )))
        })
    }

    fn in_mount(method: &str, segments: &[&str]) -> Option<Result<Self, KmsError>> {
        let using = |verb, name: &str, hash: &[&str]| {
            Self::Use(Using {
                verb,
                name: name.to_owned(),
                hash: hash.first().map(|&hash| hash.to_owned()),
            })
        };
        let managing = |action, name: &str| Self::Manage(action, name.to_owned());
        let refused = |why: &str| Some(Err(ErrorCode::UnsupportedOperation.because(why)));

        Some(Ok(match (method, segments) {
            ("POST", ["encrypt", name]) => using(Verb::Encrypt, name, &[]),
            ("POST", ["decrypt", name]) => using(Verb::Decrypt, name, &[]),
            ("POST", ["rewrap", name]) => using(Verb::Rewrap, name, &[]),
            ("POST", ["datakey", "plaintext", name]) => using(
                Verb::DataKey {
                    with_plaintext: true,
                },
                name,
                &[],
            ),
            ("POST", ["datakey", "wrapped", name]) => using(
                Verb::DataKey {
                    with_plaintext: false,
                },
                name,
                &[],
            ),
            ("POST", ["datakey", _, _]) => {
                return refused("invalid path, must be 'plaintext' or 'wrapped'");
            }
            ("POST", ["sign", name, hash @ ..]) if hash.len() <= 1 => using(Verb::Sign, name, hash),
            ("POST", ["verify", name, hash @ ..]) if hash.len() <= 1 => {
                using(Verb::Verify, name, hash)
            }
            ("POST", ["hmac", name, hash @ ..]) if hash.len() <= 1 => using(Verb::Hmac, name, hash),
            ("POST", ["random"] | ["random", "platform" | "seal" | "all"]) => Self::Random(None),
            ("POST", ["random", bytes] | ["random", "platform" | "seal" | "all", bytes]) => {
                Self::Random(Some((*bytes).to_owned()))
            }
            ("LIST", ["keys"]) => Self::List,
            ("GET", ["keys", name]) => managing(Managing::Read, name),
            ("POST", ["keys", name]) => managing(Managing::Create, name),
            ("POST", ["keys", name, "rotate"]) => managing(Managing::Rotate, name),
            ("POST", ["keys", name, "config"]) => managing(Managing::Configure, name),
            ("DELETE", ["keys", _]) => return refused(NO_DELETION),
            (_, ["keys", _, "trim"]) => return refused(NO_TRIM),
            (_, ["export" | "byok-export", _, _, ..] | ["backup", _]) => return refused(NO_EXPORT),
            (
                _,
                ["keys", _, "import" | "import_version"]
                | ["restore"]
                | ["restore", _]
                | ["wrapping_key"],
            ) => return refused(BY_IMPORT),
            _ => return None,
        }))
    }

    /// The name in audit lines and metrics, which is that of the same operation on the socket.
    pub fn operation(&self) -> &'static str {
        match self {
            Self::Use(using) => using.verb.operation(),
            Self::Random(_) => "GenerateRandom",
            Self::Manage(Managing::Create, _) => "CreateKey",
            Self::Manage(Managing::Rotate, _) => "RotateKeyOnDemand",
            Self::Manage(Managing::Read | Managing::Configure, _) => "DescribeKey",
            Self::List => "ListKeys",
            Self::Session(_) => "Unknown",
        }
    }
}

impl Verb {
    pub fn operation(self) -> &'static str {
        match self {
            Self::Encrypt => "Encrypt",
            Self::Decrypt => "Decrypt",
            Self::Rewrap => "ReEncrypt",
            Self::DataKey { .. } => "GenerateDataKey",
            Self::Sign => "Sign",
            Self::Verify => "Verify",
            Self::Hmac => "GenerateMac",
        }
    }
}

/// The key that a name of Vault's means. A name that no `KmsKey` can have, such as one with capitals,
/// is an alias.
pub fn key_named(name: &str) -> Result<KeyRef, KmsError> {
    let (namespace, bare) = match name.split_once(':') {
        Some((namespace, bare)) => (Some(namespace.to_owned()), bare),
        None => (None, name),
    };

    if is_object_name(bare) {
        Ok(KeyRef::Name {
            namespace,
            name: bare.to_owned(),
        })
    } else if is_alias(bare) {
        Ok(KeyRef::Alias {
            namespace,
            alias: bare.to_owned(),
        })
    } else {
        Err(invalid(format!(
            "no key can be called {}: a name with a dot may have no capitals or underscores",
            quoted(name)
        )))
    }
}
