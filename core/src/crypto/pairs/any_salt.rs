//! RSA-PSS with a salt of any length. Vault signs with the longest that fits, and the safe interface
//! to AWS-LC verifies only one that is as long as the hash.

#![allow(unsafe_code, reason = "FFI to the same AWS-LC that aws-lc-rs wraps")]

use aws_lc_sys::{
    ERR_clear_error, EVP_sha256, EVP_sha384, EVP_sha512, RSA_free, RSA_public_key_from_bytes,
    RSA_verify_pss_mgf1,
};

use super::{Message, PublicKey};
use crate::model::specs::{Algorithm, SignatureHash, SignatureScheme};

/// Has the library take the salt's length from the signature.
const AS_IN_SIGNATURE: i32 = -2;

impl PublicKey {
    /// As [`Self::verifies`], but a PSS signature may have any salt.
    pub fn verifies_with_any_salt(
        &self,
        algorithm: Algorithm,
        message: &Message,
        signature: &[u8],
    ) -> bool {
        let Some(SignatureScheme::Pss(hash)) = algorithm.signature_scheme() else {
            return self.verifies(algorithm, message, signature);
        };
        let Ok(digest) = message.digest(algorithm) else {
            return false;
        };
        let (key, digest) = (self.bare(), digest.as_ref());

        aws_lc_rs::init();
        // SAFETY: Each pointer comes with the length of its slice, and is only read during the call.
        // The hashes are static. The key is checked for null, used by this thread alone, and freed once.
        unsafe {
            let hash = match hash {
                SignatureHash::Sha256 => EVP_sha256(),
                SignatureHash::Sha384 => EVP_sha384(),
                SignatureHash::Sha512 => EVP_sha512(),
            };
            let rsa = RSA_public_key_from_bytes(key.as_ptr(), key.len());
            let is_valid = !rsa.is_null()
                && RSA_verify_pss_mgf1(
                    rsa,
                    digest.as_ptr(),
                    digest.len(),
                    hash,
                    hash,
                    AS_IN_SIGNATURE,
                    signature.as_ptr(),
                    signature.len(),
                ) == 1;

            RSA_free(rsa);
            ERR_clear_error();
            is_valid
        }
    }
}
