//! Bringing in key material under a one-time RSA key, in the ways that AWS KMS does.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{
    KeySize, OAEP_SHA1_MGF1SHA1, OAEP_SHA256_MGF1SHA256, OaepAlgorithm, OaepPublicEncryptingKey, PrivateDecryptingKey,
    PublicEncryptingKey,
};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::error::{ErrorCode, KmsError, quoted};
use crate::ids::KeyId;
use crate::primitives::{kwp_unwrap, kwp_wrap, oaep_decrypt};
use crate::secret::{SecretBytes, SecretKey};

pub const TOKEN_LIFETIME: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Import {
    /// Stays when the material is removed, so that only the same material can come back.
    #[serde(with = "hex")]
    pub fingerprint: Vec<u8>,
    pub present: bool,
    pub changed_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
}

impl Import {
    pub fn is_usable(&self, now: Timestamp) -> bool {
        self.present && self.expires_at.is_none_or(|expiry| now < expiry)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ImportToken {
    pub key_id: KeyId,
    pub algorithm: WrappingAlgorithm,
    pub expires_at: Timestamp,
}

impl ImportToken {
    pub fn check(&self, key_id: KeyId, now: Timestamp) -> Result<(), KmsError> {
        if self.key_id != key_id {
            return Err(ErrorCode::InvalidImportToken.because("the import token was made for another key"));
        }
        if now >= self.expires_at {
            let problem = format!("the import token expired at {}; get new import parameters", self.expires_at);
            return Err(ErrorCode::ExpiredImportToken.because(problem));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WrappingAlgorithm {
    #[default]
    #[serde(rename = "RSAES_OAEP_SHA_256")]
    OaepSha256,
    #[serde(rename = "RSAES_OAEP_SHA_1")]
    OaepSha1,
    /// A one-time AES-256 key under OAEP, then the material under that key by AES-KWP.
    #[serde(rename = "RSA_AES_KEY_WRAP_SHA_256")]
    RsaAesSha256,
    #[serde(rename = "RSA_AES_KEY_WRAP_SHA_1")]
    RsaAesSha1,
}

pub struct WrappingKey {
    pub private_pkcs8: SecretBytes,
    pub public_der: Vec<u8>,
}

impl WrappingKey {
    /// Takes up to a few seconds.
    pub fn generate(spec: &str) -> Result<Self, KmsError> {
        let size = match spec {
            "RSA_2048" => KeySize::Rsa2048,
            "" | "RSA_3072" => KeySize::Rsa3072,
            "RSA_4096" => KeySize::Rsa4096,
            _ => {
                let problem = format!("wrapping_key_spec {} is not RSA_2048, RSA_3072 or RSA_4096", quoted(spec));
                return Err(ErrorCode::Validation.because(problem));
            }
        };
        let generated = PrivateDecryptingKey::generate(size).and_then(|key| {
            let (private, public) = (key.as_der()?, key.public_key().as_der()?);
            Ok(Self { private_pkcs8: private.as_ref().to_vec().into(), public_der: public.as_ref().to_vec() })
        });
        generated.map_err(|_| ErrorCode::Internal.because("cannot make an RSA key"))
    }
}

impl WrappingAlgorithm {
    pub fn wrap(self, public_der: &[u8], material: &SecretBytes) -> Option<Vec<u8>> {
        let key = OaepPublicEncryptingKey::new(PublicEncryptingKey::from_der(public_der).ok()?).ok()?;
        let encrypt = |message: &[u8]| {
            Some(key.encrypt(self.oaep(), message, &mut vec![0; key.ciphertext_size()], None).ok()?.to_vec())
        };
        if !self.uses_aes() {
            return encrypt(material.expose());
        }
        let one_time = SecretKey::random();
        Some([encrypt(one_time.expose())?, kwp_wrap(&one_time, material.expose())?].concat())
    }

    /// Every failure reads the same, so that it is no padding oracle.
    pub fn unwrap(self, private_pkcs8: &SecretBytes, wrapped: &[u8]) -> Result<SecretBytes, KmsError> {
        let unwrapped = || {
            let key = PrivateDecryptingKey::from_pkcs8(private_pkcs8.expose()).ok()?;
            if !self.uses_aes() {
                return oaep_decrypt(&key, self.oaep(), wrapped, None);
            }
            let (one_time, rest) = wrapped.split_at_checked(key.key_size_bytes())?;
            kwp_unwrap(&SecretKey::from_slice(oaep_decrypt(&key, self.oaep(), one_time, None)?.expose())?, rest)
        };
        unwrapped().ok_or_else(|| {
            ErrorCode::InvalidCiphertext
                .because(format!("the material was not wrapped by {self} under this token's public key"))
        })
    }

    fn uses_aes(self) -> bool {
        matches!(self, Self::RsaAesSha256 | Self::RsaAesSha1)
    }

    fn oaep(self) -> &'static OaepAlgorithm {
        match self {
            Self::OaepSha256 | Self::RsaAesSha256 => &OAEP_SHA256_MGF1SHA256,
            Self::OaepSha1 | Self::RsaAesSha1 => &OAEP_SHA1_MGF1SHA1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_good_for_its_key_until_it_expires() {
        let (key_id, made) = (KeyId::random(), Timestamp::UNIX_EPOCH);
        let token = ImportToken { key_id, algorithm: Default::default(), expires_at: made + TOKEN_LIFETIME };
        let check = |key_id, seconds| {
            token.check(key_id, made + SignedDuration::from_secs(seconds)).map_err(|error| error.code)
        };
        assert_eq!(check(key_id, 86_399), Ok(()));
        assert_eq!(check(key_id, 86_400), Err(ErrorCode::ExpiredImportToken));
        assert_eq!(check(KeyId::random(), 0), Err(ErrorCode::InvalidImportToken));
    }
}
