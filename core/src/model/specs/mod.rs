//! The kinds of key, what each may be used for, and by which algorithms.

mod parameters;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::parameters::{
    Curve, HmacHash, MlDsaSet, MlKemSet, OaepHash, Parameters, RsaSize, Scheme, SignatureHash,
    SignatureScheme,
};
use crate::error::{ErrorCode, KmsError};

/// The kind and size of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
pub enum KeySpec {
    #[default]
    #[serde(rename = "AES_256")]
    Aes256,
    #[serde(rename = "AES_256_SIV")]
    Aes256Siv,
    #[serde(rename = "HMAC_224")]
    Hmac224,
    #[serde(rename = "HMAC_256")]
    Hmac256,
    #[serde(rename = "HMAC_384")]
    Hmac384,
    #[serde(rename = "HMAC_512")]
    Hmac512,
    #[serde(rename = "RSA_2048")]
    Rsa2048,
    #[serde(rename = "RSA_3072")]
    Rsa3072,
    #[serde(rename = "RSA_4096")]
    Rsa4096,
    #[serde(rename = "ECC_P256")]
    P256,
    #[serde(rename = "ECC_P384")]
    P384,
    #[serde(rename = "ECC_P521")]
    P521,
    #[serde(rename = "ECC_SECG_P256K1")]
    P256K1,
    #[serde(rename = "ED25519")]
    Ed25519,
    #[serde(rename = "ML_DSA_44")]
    MlDsa44,
    #[serde(rename = "ML_DSA_65")]
    MlDsa65,
    #[serde(rename = "ML_DSA_87")]
    MlDsa87,
    #[serde(rename = "ML_KEM_512")]
    MlKem512,
    #[serde(rename = "ML_KEM_768")]
    MlKem768,
    #[serde(rename = "ML_KEM_1024")]
    MlKem1024,
}

/// A kind of key, whatever its size, curve or parameter set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    Aes,
    Hmac,
    Rsa,
    EllipticCurve,
    Edwards,
    MlDsa,
    MlKem,
}

/// The one thing that a key is used for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[schemars(description = "")]
pub enum KeyUsage {
    #[default]
    EncryptDecrypt,
    SignVerify,
    GenerateHmac,
    KeyAgreement,
    EncapsulateDecapsulate,
}

/// By AWS KMS's names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Algorithm {
    #[default]
    #[serde(rename = "SYMMETRIC_DEFAULT")]
    AesGcm,
    #[serde(rename = "RSAES_OAEP_SHA_256")]
    OaepSha256,
    #[serde(rename = "RSAES_OAEP_SHA_1")]
    OaepSha1,
    #[serde(rename = "RSASSA_PSS_SHA_256")]
    PssSha256,
    #[serde(rename = "RSASSA_PSS_SHA_384")]
    PssSha384,
    #[serde(rename = "RSASSA_PSS_SHA_512")]
    PssSha512,
    #[serde(rename = "RSASSA_PKCS1_V1_5_SHA_256")]
    Pkcs1Sha256,
    #[serde(rename = "RSASSA_PKCS1_V1_5_SHA_384")]
    Pkcs1Sha384,
    #[serde(rename = "RSASSA_PKCS1_V1_5_SHA_512")]
    Pkcs1Sha512,
    #[serde(rename = "ECDSA_SHA_256")]
    EcdsaSha256,
    #[serde(rename = "ECDSA_SHA_384")]
    EcdsaSha384,
    #[serde(rename = "ECDSA_SHA_512")]
    EcdsaSha512,
    #[serde(rename = "ED25519_SHA_512")]
    Ed25519,
    #[serde(rename = "ED25519_PH_SHA_512")]
    Ed25519Ph,
    #[serde(rename = "ML_DSA_SHAKE_256")]
    MlDsa,
    #[serde(rename = "HMAC_SHA_224")]
    HmacSha224,
    #[serde(rename = "HMAC_SHA_256")]
    HmacSha256,
    #[serde(rename = "HMAC_SHA_384")]
    HmacSha384,
    #[serde(rename = "HMAC_SHA_512")]
    HmacSha512,
    #[serde(rename = "ECDH")]
    Ecdh,
    #[serde(rename = "ML_KEM")]
    MlKem,
    #[serde(rename = "AES_SIV")]
    AesSiv,
}

/// Whether a caller gives the message itself to be signed, its digest, or ML-DSA's μ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[schemars(description = "")]
pub enum MessageType {
    #[default]
    Raw,
    Digest,
    ExternalMu,
}

impl KeyUsage {
    pub const ALL: [Self; 5] = [
        Self::EncryptDecrypt,
        Self::SignVerify,
        Self::GenerateHmac,
        Self::KeyAgreement,
        Self::EncapsulateDecapsulate,
    ];
}

impl KeySpec {
    pub fn family(self) -> Family {
        match self.parameters() {
            Parameters::Aes => Family::Aes,
            Parameters::Hmac(_) => Family::Hmac,
            Parameters::Rsa(_) => Family::Rsa,
            Parameters::EllipticCurve(_) => Family::EllipticCurve,
            Parameters::Edwards => Family::Edwards,
            Parameters::MlDsa(_) => Family::MlDsa,
            Parameters::MlKem(_) => Family::MlKem,
        }
    }

    /// Whether it encrypts with a secret key. Only such a key binds a context, and has ciphertexts
    /// that name their version.
    pub fn is_aes(self) -> bool {
        self.family() == Family::Aes
    }

    pub fn is_pair(self) -> bool {
        match self.family() {
            Family::Aes | Family::Hmac => false,
            Family::Rsa
            | Family::EllipticCurve
            | Family::Edwards
            | Family::MlDsa
            | Family::MlKem => true,
        }
    }

    /// Whether making such a key can keep a core busy for seconds.
    pub fn is_slow_to_make(self) -> bool {
        self.family() == Family::Rsa
    }

    /// The length of a secret key, a modulus, a coordinate or a seed.
    pub fn bytes(self) -> usize {
        match self {
            Self::Aes256 | Self::Aes256Siv | Self::Hmac224 | Self::Hmac256 => 32,
            Self::P256 | Self::P256K1 | Self::Ed25519 => 32,
            Self::MlDsa44 | Self::MlDsa65 | Self::MlDsa87 => 32,
            Self::Hmac384 | Self::P384 => 48,
            Self::Hmac512 | Self::MlKem512 | Self::MlKem768 | Self::MlKem1024 => 64,
            Self::P521 => 66,
            Self::Rsa2048 => 256,
            Self::Rsa3072 => 384,
            Self::Rsa4096 => 512,
        }
    }

    /// The usages that such a key can have, the default first.
    pub fn usages(self) -> impl Iterator<Item = KeyUsage> {
        KeyUsage::ALL
            .into_iter()
            .filter(move |&usage| !self.algorithms(usage).is_empty())
    }

    /// The algorithms for a usage, the default first. There are none for a usage that the spec
    /// cannot have.
    pub fn algorithms(self, usage: KeyUsage) -> &'static [Algorithm] {
        let mut by_usage = self.algorithms_by_usage().iter().copied();
        by_usage
            .find(|algorithms| algorithms[0].usage() == usage)
            .unwrap_or_default()
    }

    /// One list for each usage that the spec can have.
    fn algorithms_by_usage(self) -> &'static [&'static [Algorithm]] {
        use Algorithm::*;

        match self {
            Self::Aes256 => &[&[AesGcm]],
            Self::Aes256Siv => &[&[AesSiv]],
            Self::Hmac224 => &[&[HmacSha224]],
            Self::Hmac256 => &[&[HmacSha256]],
            Self::Hmac384 => &[&[HmacSha384]],
            Self::Hmac512 => &[&[HmacSha512]],
            Self::Rsa2048 | Self::Rsa3072 | Self::Rsa4096 => &[
                &[OaepSha256, OaepSha1],
                &[
                    PssSha256,
                    PssSha384,
                    PssSha512,
                    Pkcs1Sha256,
                    Pkcs1Sha384,
                    Pkcs1Sha512,
                ],
            ],
            Self::P256 => &[&[EcdsaSha256], &[Ecdh]],
            Self::P384 => &[&[EcdsaSha384], &[Ecdh]],
            Self::P521 => &[&[EcdsaSha512], &[Ecdh]],
            Self::P256K1 => &[&[EcdsaSha256]],
            Self::Ed25519 => &[&[Ed25519, Ed25519Ph]],
            Self::MlDsa44 | Self::MlDsa65 | Self::MlDsa87 => &[&[MlDsa]],
            Self::MlKem512 | Self::MlKem768 | Self::MlKem1024 => &[&[MlKem]],
        }
    }
}

impl Algorithm {
    pub fn usage(self) -> KeyUsage {
        match self.scheme() {
            Scheme::AesGcm | Scheme::AesSiv | Scheme::Oaep(_) => KeyUsage::EncryptDecrypt,
            Scheme::Signature(_) => KeyUsage::SignVerify,
            Scheme::Hmac(_) => KeyUsage::GenerateHmac,
            Scheme::Ecdh => KeyUsage::KeyAgreement,
            Scheme::MlKem => KeyUsage::EncapsulateDecapsulate,
        }
    }

    /// Picks the `asked` algorithm, or else the default, from those that a version is `able` to
    /// run.
    pub fn choose(asked: Option<Self>, able: &[Self]) -> Result<Self, KmsError> {
        let chosen = able
            .iter()
            .copied()
            .find(|&algorithm| asked.is_none_or(|asked| asked == algorithm));

        chosen.ok_or_else(|| {
            let problem = format!(
                "the key's HSM lacks {}; use {}",
                asked.unwrap_or_default(),
                either_of(able)
            );
            ErrorCode::UnsupportedOperation.because(problem)
        })
    }
}

/// Lists choices for a message, as in "a, b or c".
pub fn either_of<T: ToString>(choices: impl IntoIterator<Item = T>) -> String {
    let mut names = Vec::from_iter(choices.into_iter().map(|choice| choice.to_string()));
    let last = names.pop().unwrap_or_default();

    if names.is_empty() {
        last
    } else {
        format!("{} or {last}", names.join(", "))
    }
}
