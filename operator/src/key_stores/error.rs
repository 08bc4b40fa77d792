//! Why a tenant's key gave nothing.

use keyfold_core::{ErrorCode, KmsError};
use keyfold_protectors::ProtectorError;

use crate::catalog::{KEY_STORE_REFUSED, KEY_STORE_UNAVAILABLE};
use crate::resources::Health;

/// Each variant holds a whole sentence that names the store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TenantError {
    /// The store said no, and every use must stop.
    Refused(String),
    /// The store said nothing, so leases run to their end.
    Unavailable(String),
}

impl TenantError {
    /// A key that does not open its own lock has been replaced or has had a version retired, which
    /// is as final as a refusal.
    pub(super) fn of(store: &str, address: &str, error: &ProtectorError) -> Self {
        let sentence = format!("KeyStore {store}: the tenant's key {address} {error}");
        match error {
            ProtectorError::Unavailable(_) => Self::Unavailable(sentence),
            ProtectorError::Refused(_) | ProtectorError::WrongCopy(_) => Self::Refused(sentence),
        }
    }

    /// For a fault on the platform's side, which says nothing of what the tenant wants.
    pub(super) fn unusable(store: &str, problem: &str) -> Self {
        Self::Unavailable(format!("KeyStore {store} cannot be asked: {problem}"))
    }

    pub fn message(&self) -> &str {
        let (Self::Refused(message) | Self::Unavailable(message)) = self;
        message
    }

    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused(_))
    }
}

impl From<TenantError> for KmsError {
    fn from(error: TenantError) -> Self {
        match error {
            TenantError::Refused(message) => ErrorCode::KeyStoreRefused.because(message),
            TenantError::Unavailable(message) => ErrorCode::KeyUnavailable.because(message),
        }
    }
}

/// The condition of a key.
impl From<TenantError> for Health {
    fn from(error: TenantError) -> Self {
        match error {
            TenantError::Refused(message) => Self::not_ready(KEY_STORE_REFUSED, message),
            TenantError::Unavailable(message) => Self::not_ready(KEY_STORE_UNAVAILABLE, message),
        }
    }
}
