//! The failure of one step that seals or stores a record, in a controller or in the key service.

use keyfold_core::roots::RootError;
use keyfold_core::{ErrorCode, KmsError};

use crate::catalog::KEY_STORE_REFUSED;
use crate::key_stores::TenantError;
use crate::mirror::{Mirror, MirrorError};
use crate::resources::Health;
use crate::store::StoreError;

/// The reason of a condition that only another spec, or another HSM, can end.
pub const UNSUPPORTED_BY_HSM: &str = "UnsupportedByHsm";
/// The reason of a condition while no protector opens the root.
pub const ROOT_LOCKED: &str = "RootLocked";
/// The reason of a condition while the mirror lacks something, or does not take it.
pub const AWAITING_MIRROR: &str = "AwaitingMirror";

/// Why a step did not go through. The variant says what happens next.
pub(crate) enum StepError {
    /// The failure goes into the resource's condition, and the step is tried again in a while.
    Report(Health),
    /// The store did not take a read or a write, and the step is tried again.
    Retry(StoreError),
}

impl StepError {
    /// For new material that the mirror did not take.
    pub fn awaiting(mirror: &Mirror, error: MirrorError) -> Self {
        if error == MirrorError::Outdated {
            return Self::Retry(StoreError::Conflict);
        }

        let cause = || {
            format!(
                "new material waits for the mirror {}: {error}",
                mirror.location()
            )
        };
        let message = mirror.why_not_leading().unwrap_or_else(cause);
        Self::Report(Health::not_ready(AWAITING_MIRROR, message))
    }
}

impl From<RootError> for StepError {
    fn from(error: RootError) -> Self {
        Self::Report(match error {
            RootError::Lacks(_) => Health::not_ready(
                UNSUPPORTED_BY_HSM,
                format!("{error}; use origin KMS, or another keySpec"),
            ),
            RootError::RootLocked { .. } => Health::not_ready(ROOT_LOCKED, error.to_string()),
            _ => Health::not_ready("HsmError", error.to_string()),
        })
    }
}

impl From<TenantError> for StepError {
    fn from(error: TenantError) -> Self {
        Self::Report(error.into())
    }
}

impl From<StoreError> for StepError {
    fn from(error: StoreError) -> Self {
        Self::Retry(error)
    }
}

impl From<StepError> for KmsError {
    fn from(failure: StepError) -> Self {
        match failure {
            StepError::Report(health) if health.reason == KEY_STORE_REFUSED => {
                ErrorCode::KeyStoreRefused.because(health.message)
            }
            StepError::Report(health) => ErrorCode::KeyUnavailable.because(health.message),
            StepError::Retry(error) => error.into(),
        }
    }
}
