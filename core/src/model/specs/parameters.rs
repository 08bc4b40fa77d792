//! Key specs and algorithms, taken apart into a family and its parameters.
//!
//! Code that picks a curve, a size or a hash matches on these small types, with no catch-all arm. A
//! new spec or algorithm then fails to compile until each of those places has decided.

use super::{Algorithm, KeySpec};

/// A key spec's family, with the size, curve or parameter set within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameters {
    Aes,
    Hmac(HmacHash),
    Rsa(RsaSize),
    EllipticCurve(Curve),
    Edwards,
    MlDsa(MlDsaSet),
    MlKem(MlKemSet),
}

/// An algorithm's construction, with the hash that it uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    AesGcm,
    AesSiv,
    Oaep(OaepHash),
    Signature(SignatureScheme),
    Hmac(HmacHash),
    Ecdh,
    MlKem,
}

/// A way to sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignatureScheme {
    Pss(SignatureHash),
    Pkcs1(SignatureHash),
    Ecdsa(SignatureHash),
    Ed25519,
    Ed25519Ph,
    MlDsa,
}

/// The length of an RSA modulus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RsaSize {
    Bits2048,
    Bits3072,
    Bits4096,
}

/// A Weierstrass curve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
    Secp256k1,
}

/// A parameter set of FIPS 204.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MlDsaSet {
    MlDsa44,
    MlDsa65,
    MlDsa87,
}

/// A parameter set of FIPS 203.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MlKemSet {
    MlKem512,
    MlKem768,
    MlKem1024,
}

/// The hash inside an HMAC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HmacHash {
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

/// The hash of RSA-OAEP, and of its mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OaepHash {
    Sha1,
    Sha256,
}

/// The hash that makes the digest for an RSA or ECDSA signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignatureHash {
    Sha256,
    Sha384,
    Sha512,
}

impl KeySpec {
    pub fn parameters(self) -> Parameters {
        match self {
            Self::Aes256 | Self::Aes256Siv => Parameters::Aes,
            Self::Hmac224 => Parameters::Hmac(HmacHash::Sha224),
            Self::Hmac256 => Parameters::Hmac(HmacHash::Sha256),
            Self::Hmac384 => Parameters::Hmac(HmacHash::Sha384),
            Self::Hmac512 => Parameters::Hmac(HmacHash::Sha512),
            Self::Rsa2048 => Parameters::Rsa(RsaSize::Bits2048),
            Self::Rsa3072 => Parameters::Rsa(RsaSize::Bits3072),
            Self::Rsa4096 => Parameters::Rsa(RsaSize::Bits4096),
            Self::P256 => Parameters::EllipticCurve(Curve::P256),
            Self::P384 => Parameters::EllipticCurve(Curve::P384),
            Self::P521 => Parameters::EllipticCurve(Curve::P521),
            Self::P256K1 => Parameters::EllipticCurve(Curve::Secp256k1),
            Self::Ed25519 => Parameters::Edwards,
            Self::MlDsa44 => Parameters::MlDsa(MlDsaSet::MlDsa44),
            Self::MlDsa65 => Parameters::MlDsa(MlDsaSet::MlDsa65),
            Self::MlDsa87 => Parameters::MlDsa(MlDsaSet::MlDsa87),
            Self::MlKem512 => Parameters::MlKem(MlKemSet::MlKem512),
            Self::MlKem768 => Parameters::MlKem(MlKemSet::MlKem768),
            Self::MlKem1024 => Parameters::MlKem(MlKemSet::MlKem1024),
        }
    }
}

impl Algorithm {
    pub fn scheme(self) -> Scheme {
        use SignatureScheme::{Ecdsa, Ed25519, Ed25519Ph, MlDsa, Pkcs1, Pss};

        match self {
            Self::AesGcm => Scheme::AesGcm,
            Self::AesSiv => Scheme::AesSiv,
            Self::OaepSha256 => Scheme::Oaep(OaepHash::Sha256),
            Self::OaepSha1 => Scheme::Oaep(OaepHash::Sha1),
            Self::PssSha256 => Scheme::Signature(Pss(SignatureHash::Sha256)),
            Self::PssSha384 => Scheme::Signature(Pss(SignatureHash::Sha384)),
            Self::PssSha512 => Scheme::Signature(Pss(SignatureHash::Sha512)),
            Self::Pkcs1Sha256 => Scheme::Signature(Pkcs1(SignatureHash::Sha256)),
            Self::Pkcs1Sha384 => Scheme::Signature(Pkcs1(SignatureHash::Sha384)),
            Self::Pkcs1Sha512 => Scheme::Signature(Pkcs1(SignatureHash::Sha512)),
            Self::EcdsaSha256 => Scheme::Signature(Ecdsa(SignatureHash::Sha256)),
            Self::EcdsaSha384 => Scheme::Signature(Ecdsa(SignatureHash::Sha384)),
            Self::EcdsaSha512 => Scheme::Signature(Ecdsa(SignatureHash::Sha512)),
            Self::Ed25519 => Scheme::Signature(Ed25519),
            Self::Ed25519Ph => Scheme::Signature(Ed25519Ph),
            Self::MlDsa => Scheme::Signature(MlDsa),
            Self::HmacSha224 => Scheme::Hmac(HmacHash::Sha224),
            Self::HmacSha256 => Scheme::Hmac(HmacHash::Sha256),
            Self::HmacSha384 => Scheme::Hmac(HmacHash::Sha384),
            Self::HmacSha512 => Scheme::Hmac(HmacHash::Sha512),
            Self::Ecdh => Scheme::Ecdh,
            Self::MlKem => Scheme::MlKem,
        }
    }

    /// How the algorithm signs, or `None` if it does not.
    pub fn signature_scheme(self) -> Option<SignatureScheme> {
        match self.scheme() {
            Scheme::Signature(scheme) => Some(scheme),
            Scheme::AesGcm
            | Scheme::AesSiv
            | Scheme::Oaep(_)
            | Scheme::Hmac(_)
            | Scheme::Ecdh
            | Scheme::MlKem => None,
        }
    }
}
