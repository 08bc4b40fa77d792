//! Key pairs: the public half's operations, and the private half's when it is not in an HSM.

mod any_salt;
mod encoding;
mod message;
mod operation;
mod post_quantum;
mod private;
mod public;

pub use self::encoding::{
    curve_parameters, ecdsa_signature_der, ecdsa_signature_fixed, from_pem_or_der, to_pem,
};
pub use self::message::{Hasher, Message};
pub use self::operation::KeyOperation;
pub use self::private::PrivateKey;
pub use self::public::PublicKey;
use crate::error::{ErrorCode, KmsError};

/// The error for a call that cannot fail with a key that has been checked.
fn library_failure<E>(_: E) -> KmsError {
    ErrorCode::Internal.because("the cryptographic library failed")
}
