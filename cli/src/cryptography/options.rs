//! The commands' arguments. Those that several commands have are groups of their own.

use std::path::PathBuf;
use std::str::FromStr;

use clap::{Args, Subcommand, ValueEnum};
use keyfold_core::{KeyRef, VersionId};

use crate::client::{Connection, ContextOption};

// The subcommands that use a key.
#[derive(Subcommand)]
pub enum Command {
    /// Encrypt up to 4,096 bytes
    #[command(
        after_help = "Example:\n  printf secret | keyfold encrypt orders --context tenant=acme"
    )]
    Encrypt(Options<Keyed, ContextOption>),
    /// Decrypt a ciphertext or a wrapped key
    #[command(after_help = "Example:\n  keyfold decrypt -i ciphertext --context tenant=acme")]
    Decrypt(Options<Decrypting, ContextOption>),
    /// Move a ciphertext to another key or version, without seeing its plaintext
    #[command(
        after_help = "Example:\n  keyfold re-encrypt orders -i ciphertext --source-context tenant=acme --context tenant=acme"
    )]
    ReEncrypt(Options<ReEncrypting, ContextOption>),
    /// Make a data key, and wrap it
    #[command(
        after_help = "Example:\n  keyfold generate-data-key orders --context tenant=acme --output json"
    )]
    GenerateDataKey(Options<Generating, Length>),
    /// Make a key pair, and wrap its private key
    #[command(
        after_help = "Example:\n  keyfold generate-data-key-pair orders --spec ECC_P256 --no-plaintext"
    )]
    GenerateDataKeyPair(Options<Generating, PairSpec>),
    /// Get random bytes
    #[command(after_help = "Example:\n  keyfold random --bytes 16")]
    Random(Options<Length, Nothing>),
    /// Derive an entity's key for a purpose
    #[command(
        after_help = "Example:\n  keyfold derive-key orders user-7 --purpose search --version 1"
    )]
    DeriveKey(Options<Deriving, Length>),
    /// Sign a file
    #[command(after_help = "Example:\n  keyfold sign releases -i app.tar -o app.tar.sig")]
    Sign(Options<Keyed, Signed>),
    /// Verify a file's signature
    #[command(
        after_help = "Example:\n  keyfold verify releases -i app.tar --signature app.tar.sig"
    )]
    Verify(Options<Verifying, Signed>),
    /// Compute the HMAC of up to 4,096 bytes
    #[command(after_help = "Example:\n  keyfold generate-mac tokens -i claims.json -o claims.mac")]
    GenerateMac(Options<Keyed, Nothing>),
    /// Verify an HMAC
    #[command(after_help = "Example:\n  keyfold verify-mac tokens -i claims.json --mac claims.mac")]
    VerifyMac(Options<Verifying, Nothing>),
    /// Agree on a secret with the owner of a public key, by ECDH
    #[command(after_help = "Example:\n  keyfold derive-shared-secret exchange -i theirs.pem")]
    DeriveSharedSecret(Options<Versioned, Source>),
    /// Make a secret and its ciphertext, by ML-KEM
    #[command(after_help = "Example:\n  keyfold encapsulate sessions --output json")]
    Encapsulate(Options<Named, Nothing>),
    /// Recover the secret in an ML-KEM ciphertext
    #[command(after_help = "Example:\n  keyfold decapsulate sessions -i ciphertext --version 1")]
    Decapsulate(Options<Versioned, Source>),
    /// Print a pair's public key
    #[command(after_help = "Example:\n  keyfold public-key releases --format jwk")]
    PublicKey(Options<Versioned, Encoding>),
    /// Print a value's ciphertext under each version of an AES_256_SIV key, to look it up
    #[command(after_help = "Example:\n  printf ada@example.com | keyfold encrypt-under-all emails")]
    EncryptUnderAll(Options<Keyed, ContextOption>),
    /// Sign a JSON object of claims as a JWT
    #[command(after_help = "Example:\n  echo '{\"sub\": \"ada\"}' | keyfold sign-jwt sessions")]
    SignJwt(Options<Keyed, TokenType>),
    /// Print the key set that verifies a key's JWTs
    #[command(after_help = "Example:\n  keyfold jwks sessions -o jwks.json")]
    Jwks(Options<Named, Nothing>),
    /// Run up to 1,000 operations, given as the JSON of POST /batch
    #[command(
        after_help = "Example:\n  echo '{\"items\": [{\"operation\": \"random\"}]}' | keyfold batch"
    )]
    Batch(Options<Source, Nothing>),
}

// A command's arguments: its own group, a second that it may share with other commands, and
// those that every command has.
#[derive(Args)]
pub struct Options<A: Args, B: Args> {
    #[command(flatten)]
    pub subject: A,
    #[command(flatten)]
    pub more: B,
    #[command(flatten)]
    pub delivery: Delivery,
}

// Which agent to call, and where the result goes.
#[derive(Args)]
pub struct Delivery {
    /// Write the result to this file, as raw bytes [default: standard output; base64 unless it is a plaintext]
    #[arg(short, long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub connection: Connection,
}

// Fills the second group of a command that needs only one.
#[derive(Args)]
pub struct Nothing {}

// The key that a command acts on.
#[derive(Args)]
pub struct Named {
    /// A name, NAMESPACE:NAME, a key id, alias/NAME or an ARN
    pub key: KeyRef,
}

// The file that a command reads.
#[derive(Args)]
pub struct Source {
    /// Read this file [default: standard input]
    #[arg(short, long = "in", value_name = "FILE")]
    pub input: Option<PathBuf>,
}

// A key, an input and an algorithm.
#[derive(Args)]
pub struct Keyed {
    #[command(flatten)]
    pub named: Named,
    #[command(flatten)]
    pub source: Source,
    /// By AWS KMS's name [default: the first that `keyfold describe` lists]
    #[arg(long)]
    pub algorithm: Option<String>,
}

// A key and one of its versions.
#[derive(Args)]
pub struct Versioned {
    #[command(flatten)]
    pub named: Named,
    /// The key's version, by its number or its id [default: the current one]
    #[arg(long)]
    pub version: Option<Version>,
}

// The arguments of `keyfold decrypt`.
#[derive(Args)]
pub struct Decrypting {
    /// Only an RSA key must be named
    pub key: Option<KeyRef>,
    #[command(flatten)]
    pub source: Source,
    /// For an RSA key
    #[arg(long)]
    pub algorithm: Option<String>,
    /// For an RSA key, the version's number or id [default: each is tried]
    #[arg(long)]
    pub version: Option<Version>,
}

// The arguments of `keyfold re-encrypt`.
#[derive(Args)]
pub struct ReEncrypting {
    #[command(flatten)]
    pub keyed: Keyed,
    /// A pair of the context that the ciphertext has now
    #[arg(long, value_name = "NAME=VALUE", value_parser = crate::pairs::source_context)]
    pub source_context: Vec<(String, String)>,
    /// Say that the result is meant to have no context
    #[arg(long, conflicts_with = "context")]
    pub no_context: bool,
    /// The key that it has now, if that is an RSA key
    #[arg(long, value_name = "KEY")]
    pub source_key: Option<String>,
}

// The arguments of the commands that make a data key or a pair.
#[derive(Args)]
pub struct Generating {
    #[command(flatten)]
    pub named: Named,
    #[command(flatten)]
    pub context: ContextOption,
    /// Give only the wrapped key
    #[arg(long)]
    pub no_plaintext: bool,
}

// The arguments of `keyfold derive-key`.
#[derive(Args)]
pub struct Deriving {
    #[command(flatten)]
    pub versioned: Versioned,
    /// Whose key it is
    pub entity: String,
    /// What it is for
    #[arg(long)]
    pub purpose: Option<String>,
    #[command(flatten)]
    pub context: ContextOption,
}

// The arguments of the commands that verify a signature or a MAC.
#[derive(Args)]
pub struct Verifying {
    #[command(flatten)]
    pub keyed: Keyed,
    /// The signature or MAC, as raw bytes or base64
    #[arg(long, visible_alias = "mac", value_name = "FILE")]
    pub signature: PathBuf,
    /// The key's version, by its number or its id [default: each is tried]
    #[arg(long)]
    pub version: Option<Version>,
}

// How many bytes to make.
#[derive(Args)]
pub struct Length {
    /// From 1 to 1,024 [default: 32]
    #[arg(long)]
    pub bytes: Option<u32>,
}

// The kind of key pair to make.
#[derive(Args)]
pub struct PairSpec {
    /// Such as RSA_2048, ECC_P256, ED25519 or ML_KEM_768
    #[arg(long)]
    pub spec: String,
}

// Whether the input to sign is the message itself, or was computed from it.
#[derive(Args)]
pub struct Signed {
    /// DIGEST or EXTERNAL_MU if the input is one [default: RAW]
    #[arg(long, value_name = "TYPE")]
    pub message_type: Option<String>,
    /// RAW for an ECDSA signature as r and s, or VAULT to verify RSA-PSS with any salt [default: KEYFOLD, in which ECDSA is DER]
    #[arg(long, value_name = "FORMAT")]
    pub format: Option<String>,
}

// The `--typ` argument of `keyfold sign-jwt`.
#[derive(Args)]
pub struct TokenType {
    /// The header's typ [default: JWT]
    #[arg(long, value_name = "TYPE")]
    pub typ: Option<String>,
}

// The `--format` argument of `keyfold public-key`.
#[derive(Args)]
pub struct Encoding {
    #[arg(long, value_enum, default_value_t)]
    pub format: KeyFormat,
}

// How a public key is written.
#[derive(Clone, Copy, Default, ValueEnum)]
pub enum KeyFormat {
    #[default]
    Pem,
    Der,
    Jwk,
}

/// A version as a user names it. After a restore, two versions may share a number, and then only
/// the id tells them apart.
#[derive(Clone, Copy)]
pub enum Version {
    Number(u32),
    Id(VersionId),
}

impl Version {
    pub fn number(self) -> Option<u32> {
        if let Self::Number(number) = self {
            Some(number)
        } else {
            None
        }
    }

    pub fn id(self) -> Option<String> {
        if let Self::Id(id) = self {
            Some(id.to_string())
        } else {
            None
        }
    }
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let version = text
            .parse()
            .map(Self::Number)
            .or_else(|_| text.parse().map(Self::Id));
        version.map_err(|_| "it is neither a version's number nor its id")
    }
}
