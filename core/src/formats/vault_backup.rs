//! Reads the output of transit's `backup`. Anything that Keyfold could not serve exactly as Vault
//! does is refused by name.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crypto_bigint::BoxedUint;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use crate::lifecycle::MAX_VERSIONS;
use crate::model::specs::{Family, KeySpec};
use crate::model::transit::{ImportedVersions, Transit};
use crate::secret::SecretBytes;

/// `policy.type`, and Vault's name for it.
const TYPES: [(i64, &str); 11] = [
    (0, "aes256-gcm96"),
    (1, "ecdsa-p256"),
    (2, "ed25519"),
    (3, "rsa-2048"),
    (4, "rsa-4096"),
    (5, "chacha20-poly1305"),
    (6, "ecdsa-p384"),
    (7, "ecdsa-p521"),
    (8, "aes128-gcm96"),
    (9, "rsa-3072"),
    (11, "hmac"),
];
const HKDF: i64 = 1;
const CONVERGENT_VERSION: i64 = 3;
const USUAL_TEMPLATE: &str = "vault:v{{version}}:";
/// Enough for a number of 4,096 bits.
const MAX_DIGITS: usize = 1300;

pub struct VaultBackup {
    pub name: String,
    pub key_spec: KeySpec,
    pub transit: Transit,
    pub min_decryption_version: u32,
    /// The settings of the key that are not carried over.
    pub dropped_settings: Vec<&'static str>,
    /// Oldest first.
    pub versions: Vec<VaultVersion>,
}

pub struct VaultVersion {
    pub number: u32,
    pub created_at: Timestamp,
    pub secret: VaultSecret,
    pub hmac_key: SecretBytes,
}

/// A version's key, with numbers as big-endian bytes.
pub enum VaultSecret {
    Cipher(SecretBytes),
    /// The key of type `hmac` has only its HMAC key.
    None,
    Ed25519 {
        seed: SecretBytes,
        public: Vec<u8>,
    },
    Ecdsa {
        scalar: SecretBytes,
        point: Vec<u8>,
    },
    Rsa {
        modulus: SecretBytes,
        public_exponent: SecretBytes,
        private_exponent: SecretBytes,
        primes: [SecretBytes; 2],
    },
}

#[derive(Deserialize)]
struct Backup<'a> {
    #[serde(borrow)]
    policy: Policy<'a>,
    #[serde(borrow)]
    archived_keys: Option<Archive<'a>>,
}

#[derive(Deserialize)]
struct Archive<'a> {
    #[serde(borrow)]
    keys: Option<Vec<Entry<'a>>>,
}

#[derive(Deserialize)]
struct Policy<'a> {
    name: String,
    #[serde(rename = "type")]
    kind: i64,
    #[serde(borrow)]
    keys: BTreeMap<u32, Entry<'a>>,
    latest_version: u32,
    derived: bool,
    kdf: i64,
    convergent_encryption: bool,
    #[serde(default)]
    convergent_version: i64,
    min_decryption_version: u32,
    #[serde(default)]
    min_encryption_version: u32,
    #[serde(default)]
    min_available_version: u32,
    #[serde(default)]
    version_template: String,
    #[serde(default)]
    auto_rotate_period: i64,
}

#[derive(Deserialize)]
struct Entry<'a> {
    key: Option<Zeroizing<String>>,
    hmac_key: Option<Zeroizing<String>>,
    time: Option<Timestamp>,
    #[serde(default)]
    convergent_version: i64,
    #[serde(borrow)]
    ec_d: Option<&'a RawValue>,
    #[serde(borrow)]
    ec_x: Option<&'a RawValue>,
    #[serde(borrow)]
    ec_y: Option<&'a RawValue>,
    #[serde(borrow)]
    rsa_key: Option<RsaKey<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct RsaKey<'a> {
    #[serde(borrow)]
    n: &'a RawValue,
    #[serde(borrow)]
    e: &'a RawValue,
    #[serde(borrow)]
    d: &'a RawValue,
    #[serde(borrow)]
    primes: [&'a RawValue; 2],
}

impl VaultBackup {
    /// Takes the backup itself, or the table or the JSON that `vault read` prints it in. No error
    /// quotes the text, which is full of keys.
    pub fn parse(text: &str) -> Result<Self, String> {
        let json = decoded(text)?;
        let backup: Backup<'_> =
            serde_json::from_slice(json.expose()).map_err(|error| match error.is_eof() {
                true => "it is cut short".to_owned(),
                false => format!(
                    "it is damaged, or is no backup of a transit key: its JSON is wrong at byte {}",
                    error.column()
                ),
            })?;
        let policy = &backup.policy;

        let named = TYPES.iter().find(|(number, _)| *number == policy.kind);
        let (key_spec, cipher) = named
            .and_then(|(_, name)| Transit::of_type(name))
            .ok_or_else(|| {
                format!(
                    "its key has the type {}, which Keyfold does not have",
                    policy.kind
                )
            })?;
        policy.check_is_supported(key_spec)?;

        let (first, last) = (policy.min_available_version.max(1), policy.latest_version);
        let transit = Transit {
            cipher,
            derived: policy.derived,
            convergent: policy.convergent_encryption,
            imported_versions: Some(ImportedVersions { first, last }),
        };
        if last as usize > MAX_VERSIONS || first > last || policy.min_decryption_version > last {
            return Err(format!(
                "its versions are {first} to {last}, and must be within 1 to {MAX_VERSIONS}"
            ));
        }
        if policy.keys.keys().any(|&number| number > last) {
            return Err(
                "it has a version that is newer than its latest_version, so it is damaged"
                    .to_owned(),
            );
        }
        transit.check(key_spec, Transit::usage_of(key_spec))?;

        let version = |number| {
            backup
                .version(number, key_spec)
                .map_err(|problem| format!("version {number} {problem}"))
        };
        let dropped = [
            ("auto_rotate_period", policy.auto_rotate_period != 0),
            ("min_encryption_version", policy.min_encryption_version > 1),
        ];
        Ok(Self {
            name: policy.name.clone(),
            key_spec,
            transit,
            min_decryption_version: policy.min_decryption_version.max(1),
            dropped_settings: dropped
                .into_iter()
                .filter_map(|(name, is_set)| is_set.then_some(name))
                .collect(),
            versions: (first..=last).map(version).collect::<Result<_, _>>()?,
        })
    }
}

fn decoded(text: &str) -> Result<SecretBytes, String> {
    #[derive(Deserialize)]
    struct Printed {
        backup: Option<Zeroizing<String>>,
        data: Option<Box<Printed>>,
    }

    let text = text.trim();
    let printed = serde_json::from_str::<Printed>(text).ok();
    let in_json = printed.and_then(|printed| printed.backup.or(printed.data?.backup));
    if text.starts_with('{') && in_json.is_none() {
        return match text.contains("\"policy\"") {
            true => Ok(text.as_bytes().to_vec().into()),
            false => Err("it is JSON that is cut short, or has no field backup".to_owned()),
        };
    }

    let in_table = text.lines().find_map(|line| line.strip_prefix("backup "));
    let encoded = in_json
        .as_ref()
        .map(|text| text.as_str())
        .or(in_table)
        .unwrap_or(text);
    let encoded = Zeroizing::new(String::from_iter(encoded.split_whitespace()));
    match STANDARD.decode(&*encoded) {
        Ok(json) if !json.is_empty() => Ok(json.into()),
        Ok(_) => Err("it is empty".to_owned()),
        Err(_) => Err(
            "it is not whole base64, so it is cut short, or is no backup of a transit key"
                .to_owned(),
        ),
    }
}

impl Policy<'_> {
    fn check_is_supported(&self, spec: KeySpec) -> Result<(), String> {
        let feature = if self.derived && !spec.is_aes() {
            "a derived signing key"
        } else if self.derived && self.kdf != HKDF {
            "derived with kdf 0, as Vault did before 0.6.2"
        } else if !["", USUAL_TEMPLATE].contains(&self.version_template.as_str()) {
            "given a version_template of its own"
        } else {
            return Ok(());
        };
        Err(format!(
            "its key is {feature}, which Keyfold cannot serve; move its data by decrypting it in Vault"
        ))
    }
}

impl Backup<'_> {
    /// The policy lacks the versions that may not decrypt. The archive has every one.
    fn version(&self, number: u32, spec: KeySpec) -> Result<VaultVersion, String> {
        let policy = &self.policy;
        let archive = self
            .archived_keys
            .as_ref()
            .and_then(|archive| archive.keys.as_ref());
        let archived =
            archive.and_then(|keys| keys.get((number - policy.min_available_version) as usize));

        let live = policy.keys.get(&number);
        let entry = live.or(archived).ok_or("is missing")?;
        if live.zip(archived).is_some_and(|(live, archived)| {
            live.key != archived.key || live.hmac_key != archived.hmac_key
        }) {
            return Err(
                "differs from its own copy in the archive, so the backup is damaged".to_owned(),
            );
        }

        let convergent_version = match policy.convergent_version {
            ..=0 => entry.convergent_version,
            version => version,
        };
        if policy.convergent_encryption && convergent_version != CONVERGENT_VERSION {
            return Err(format!(
                "has convergent_version {convergent_version}, and Keyfold can serve only {CONVERGENT_VERSION}"
            ));
        }

        let hmac_key = if spec.family() == Family::Hmac {
            &entry.key
        } else {
            &entry.hmac_key
        };
        Ok(VaultVersion {
            number,
            created_at: entry.time.ok_or("has no time")?,
            secret: entry
                .secret(spec)
                .ok_or("has no private key, or a damaged one")?,
            hmac_key: from_base64(hmac_key).ok_or("has no hmac_key, or a damaged one")?,
        })
    }
}

impl Entry<'_> {
    fn secret(&self, spec: KeySpec) -> Option<VaultSecret> {
        let sized = |number: Option<&RawValue>| padded(&big_endian(number?)?, spec.bytes());

        Some(match spec.family() {
            Family::Aes => VaultSecret::Cipher(from_base64(&self.key)?),
            Family::Edwards => {
                let key = from_base64(&self.key)?;
                let (seed, public) = key.expose().split_at_checked(spec.bytes())?;
                VaultSecret::Ed25519 {
                    seed: seed.to_vec().into(),
                    public: public.to_vec(),
                }
            }
            Family::EllipticCurve => VaultSecret::Ecdsa {
                scalar: sized(self.ec_d)?,
                // 4 marks a point that has both its coordinates.
                point: [&[4], sized(self.ec_x)?.expose(), sized(self.ec_y)?.expose()].concat(),
            },
            Family::Rsa => {
                let key = self.rsa_key.as_ref()?;
                VaultSecret::Rsa {
                    modulus: big_endian(key.n)?,
                    public_exponent: big_endian(key.e)?,
                    private_exponent: big_endian(key.d)?,
                    primes: [big_endian(key.primes[0])?, big_endian(key.primes[1])?],
                }
            }
            Family::Hmac | Family::MlDsa | Family::MlKem => VaultSecret::None,
        })
    }
}

fn from_base64(text: &Option<Zeroizing<String>>) -> Option<SecretBytes> {
    STANDARD
        .decode(text.as_ref()?.as_bytes())
        .ok()
        .map(Into::into)
}

/// A JSON integer of any size, without leading zeros.
fn big_endian(number: &RawValue) -> Option<SecretBytes> {
    let digits = Some(number.get()).filter(|digits| digits.len() <= MAX_DIGITS)?;
    let number = Zeroizing::new(BoxedUint::from_str_radix_vartime(digits, 10).ok()?);

    let bytes = Zeroizing::new(number.to_be_bytes());
    let start = bytes.iter().position(|&byte| byte != 0)?;
    Some(bytes[start..].to_vec().into())
}

fn padded(number: &SecretBytes, length: usize) -> Option<SecretBytes> {
    let zeros = vec![0; length.checked_sub(number.expose().len())?];
    Some([&zeros, number.expose()].concat().into())
}
