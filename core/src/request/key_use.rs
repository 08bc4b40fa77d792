//! One use of one key: whether it fits the key, and which version, subkey and algorithm it needs.

use std::borrow::Cow;

use super::VersionChoice;
use crate::access::{Operation, Purpose, Terms};
use crate::error::{ErrorCode, KmsError};
use crate::formats::ciphertext::Ciphertext;
use crate::formats::{jwt, vault};
use crate::model::context::Context;
use crate::model::names::KeyRef;
use crate::model::specs::{Algorithm, Family, KeySpec, KeyUsage, either_of};
use crate::model::transit::Transit;

/// A request has one, except re-encrypt and rewrap, which have two.
pub struct KeyUse<'a> {
    /// Borrowed from the request if the caller named the key, owned if it was read from the
    /// ciphertext.
    pub key: Cow<'a, KeyRef>,
    pub operation: Operation,
    pub context: &'a Context,
    pub algorithm: Option<Algorithm>,
    /// Whether the answer is wrong unless it covers every version that is in use.
    pub needs_every_version: bool,
    pub(super) is_in_vaults_format: bool,
    pub(super) is_for_tokens: bool,
    pub(super) version: Option<VersionChoice>,
    pub(super) ciphertext: Option<&'a [u8]>,
}

impl<'a> KeyUse<'a> {
    pub(super) fn new(
        key: Option<&'a KeyRef>,
        operation: Operation,
        context: &'a Context,
        ciphertext: Option<&'a [u8]>,
    ) -> Result<Self, KmsError> {
        let key = match (key, ciphertext) {
            (Some(key), _) => Cow::Borrowed(key),
            (None, Some(bytes)) => Cow::Owned(KeyRef::Id(Ciphertext::parse(bytes)?.key_id())),
            (None, None) => return Err(ErrorCode::Validation.because("the request names no key")),
        };

        Ok(Self {
            key,
            operation,
            context,
            algorithm: None,
            needs_every_version: false,
            is_in_vaults_format: ciphertext.is_some_and(vault::has_prefix),
            is_for_tokens: false,
            version: None,
            ciphertext,
        })
    }

    /// Checks that the use fits the key, and says which version it needs.
    pub fn fit(&self, terms: &Terms) -> Result<VersionChoice, KmsError> {
        let (key, spec) = (&terms.key, terms.key_spec);
        if let Some(problem) = self.misfit(terms) {
            return Err(
                ErrorCode::InvalidKeyUsage.because(format!("key {key} is {spec}, and {problem}"))
            );
        }
        if !spec.is_aes() && !self.context.pairs().is_empty() {
            return Err(ErrorCode::Validation
                .because(format!("key {key} is {spec}, and cannot bind a context")));
        }

        // A version that was rotated out may be compromised. Only Vault's callers count on using one.
        let may_use_old = self.is_in_vaults_format && terms.transit.is_some();
        if self.version.is_some() && self.makes_something() && !may_use_old {
            let problem =
                "only a transit key makes anything with a version other than its current one";
            return Err(ErrorCode::Validation.because(problem));
        }

        Ok(match (self.ciphertext, self.version) {
            (Some(_), Some(_)) if spec.is_aes() || self.is_in_vaults_format => {
                return Err(ErrorCode::Validation
                    .because("this ciphertext names its own version; leave version out"));
            }
            (Some(text), None) if self.is_in_vaults_format => {
                VersionChoice::Number(vault::split_prefix(text)?.0)
            }
            (Some(bytes), None) if spec.is_aes() => {
                let ciphertext = Ciphertext::parse(bytes)?;
                VersionChoice::Sealed(ciphertext.key_id(), ciphertext.version_id())
            }
            (_, Some(named)) => named,
            // An RSA ciphertext names no version, and neither does a signature or a MAC.
            (Some(_), None) => VersionChoice::Any,
            _ if matches!(self.operation, Operation::Verify | Operation::VerifyMac) => {
                VersionChoice::Any
            }
            _ if self.needs_every_version => VersionChoice::Any,
            _ => VersionChoice::Current,
        })
    }

    /// The subkey that serves it.
    pub fn purpose(&self, spec: KeySpec, transit: Option<Transit>) -> Purpose {
        match Purpose::serving(self.operation) {
            _ if spec.is_pair() && Purpose::Public.powers().contains(&self.operation) => {
                Purpose::Public
            }
            Purpose::Encryption if self.is_in_vaults_format && transit.is_some() => {
                Purpose::Transit
            }
            purpose => purpose,
        }
    }

    /// The algorithm that was asked for, or else the default. `lacking` are those that the
    /// version's HSM cannot run.
    pub fn algorithm_for(
        &self,
        spec: KeySpec,
        usage: KeyUsage,
        transit: Option<Transit>,
        lacking: &[Algorithm],
    ) -> Result<Algorithm, KmsError> {
        // Verifiers of tokens expect RS256 of an RSA key, unless they are told otherwise.
        let signs_token = self.is_for_tokens && self.operation == Operation::Sign;
        let usual = (signs_token && spec.family() == Family::Rsa).then_some(Algorithm::Pkcs1Sha256);

        let all = self.algorithms_of(spec, usage, transit);
        if lacking.is_empty() {
            return Algorithm::choose(self.algorithm.or(usual), all);
        }
        let able = Vec::from_iter(
            all.iter()
                .copied()
                .filter(|algorithm| !lacking.contains(algorithm)),
        );
        Algorithm::choose(self.algorithm.or(usual), &able)
    }

    fn algorithms_of(
        &self,
        spec: KeySpec,
        usage: KeyUsage,
        transit: Option<Transit>,
    ) -> &'static [Algorithm] {
        use Algorithm::{HmacSha224, HmacSha256, HmacSha384, HmacSha512, OaepSha256};

        let is_added =
            self.is_in_vaults_format && transit.is_some() && Transit::adds(spec, self.operation);
        match Purpose::serving(self.operation) {
            Purpose::Mac if is_added => &[HmacSha256, HmacSha224, HmacSha384, HmacSha512],
            _ if is_added => &[OaepSha256],
            _ => spec.algorithms(usage),
        }
    }

    /// Why the key cannot serve it, as the end of a sentence.
    fn misfit(&self, terms: &Terms) -> Option<String> {
        let (spec, operation) = (terms.key_spec, self.operation);
        let algorithms = self.algorithms_of(spec, terms.usage, terms.transit);
        let signs_tokens = jwt::signs_tokens(spec) && terms.usage == KeyUsage::SignVerify;

        Some(
            if let Some(unfit) = self.algorithm.filter(|asked| !algorithms.contains(asked)) {
                format!("takes {}, not {unfit}", either_of(algorithms))
            } else if !self.is_in_vaults_format && !operation.fits(spec, terms.usage) {
                format!("can {operation} only in Vault's format")
            } else if self.is_in_vaults_format && Transit::default().type_of(spec).is_none() {
                "Vault has no such keys".to_owned()
            } else if self.is_for_tokens && !signs_tokens {
                "signs no tokens; use a signing key that is RSA, ED25519 or on a NIST curve"
                    .to_owned()
            } else if self.needs_every_version && !self.is_for_tokens && spec != KeySpec::Aes256Siv
            {
                "its ciphertexts cannot be looked up; use a key that is AES_256_SIV".to_owned()
            } else {
                return None;
            },
        )
    }

    fn makes_something(&self) -> bool {
        use Operation::{
            Encrypt, GenerateDataKey, GenerateDataKeyWithoutPlaintext, GenerateMac, ReEncryptTo,
            Sign,
        };

        matches!(
            self.operation,
            Encrypt
                | GenerateDataKey
                | GenerateDataKeyWithoutPlaintext
                | ReEncryptTo
                | Sign
                | GenerateMac
        )
    }

    /// Rewords a failed look-up of a key that only the ciphertext named.
    pub fn explain(&self, error: KmsError) -> KmsError {
        match (&self.key, error.code) {
            (Cow::Owned(key), ErrorCode::NotFound) => {
                ErrorCode::InvalidCiphertext.because(format!(
                    "the data names key {key}, which is not here: the data is damaged or from \
                     another cluster, the key's records are missing or do not open, or its \
                     KmsKey must be applied again"
                ))
            }
            _ => error,
        }
    }
}
