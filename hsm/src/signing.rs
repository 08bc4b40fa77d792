//! An ECDSA P-256 key that signs inside the token, and is stored wrapped by a domain.

use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType};
use keyfold_core::record::Domain;

use crate::connection::Call;
use crate::error::HsmError;
use crate::hierarchy::WrappedVersion;
use crate::key_wrap::Temporary;
use crate::templates::{self, Role};

/// The DER of the curve's object identifier.
const P256: [u8; 10] = [0x06, 0x08, 0x2a, 0x86, 0x48, 0xce, 0x3d, 0x03, 0x01, 0x07];
const POINT_BYTES: usize = 65;

pub struct SigningKey {
    pub wrapped: Vec<u8>,
    /// Uncompressed.
    pub point: Vec<u8>,
}

impl Call<'_> {
    pub fn generate_signing_key(&self, domain: &Domain) -> Result<SigningKey, HsmError> {
        let public = [Attribute::Token(false), Attribute::EcParams(P256.to_vec()), Attribute::Verify(true)];
        let (public, private) =
            self.session.generate_key_pair(&Mechanism::EccKeyPairGen, &public, &templates::signing_key(true))?;
        let [public, private] = [public, private].map(|handle| Temporary::own(self.session, handle));
        // Modules differ on whether a DER header precedes the point.
        let point = match self.session.get_attributes(public.handle, &[AttributeType::EcPoint])?.pop() {
            Some(Attribute::EcPoint(encoded)) if encoded.len() >= POINT_BYTES => {
                encoded[encoded.len() - POINT_BYTES..].to_vec()
            }
            _ => return Err(HsmError::Misconfigured("the HSM gives no public key for its P-256 pair".to_owned())),
        };
        Ok(SigningKey { wrapped: self.wrap(*self.domain_key(domain, Role::Wrapping)?, private.handle)?, point })
    }

    /// Returns r and s, 32 bytes each.
    pub fn sign(&self, key: &WrappedVersion, digest: &[u8]) -> Result<Vec<u8>, HsmError> {
        let handle = self.handle(&key.wrapped, Role::Signing, || {
            self.unwrap(*self.domain_key(&key.domain, Role::Wrapping)?, &key.wrapped, &templates::signing_key(false))
        })?;
        Ok(self.session.sign(&Mechanism::Ecdsa, *handle, digest)?)
    }
}
