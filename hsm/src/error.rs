//! PKCS#11 return codes, sorted by what the caller does next.

use cryptoki::error::{Error, RvError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HsmError {
    /// The session, the device or the connection is gone. Trying again may work.
    #[error("the HSM is unavailable: {0}")]
    Unavailable(String),
    /// Someone must change the configuration or the token.
    #[error("{0}")]
    Misconfigured(String),
    #[error("root key {label:?} is not on the HSM token; restore the token that holds it")]
    RootMissing { label: String },
    #[error("root key {label:?} on the HSM token is not the one that sealed this; restore the token that holds it")]
    RootDiffers { label: String },
    #[error("origin: HSM material cannot leave its token, and the token lacks root key {label:?}")]
    Immovable { label: String },
    #[error("the HSM lacks {0}")]
    Lacks(String),
    #[error("it does not match its seal, so it was edited or damaged")]
    NotAuthentic,
}

impl From<Error> for HsmError {
    fn from(error: Error) -> Self {
        use RvError::{
            ActionProhibited, AttributeReadOnly, AttributeTypeInvalid, AttributeValueInvalid, KeyFunctionNotPermitted,
            MechanismInvalid, MechanismParamInvalid, TemplateIncomplete, TemplateInconsistent, TokenWriteProtected,
        };
        match error {
            Error::Pkcs11(
                code @ (ActionProhibited
                | AttributeReadOnly
                | AttributeTypeInvalid
                | AttributeValueInvalid
                | KeyFunctionNotPermitted
                | MechanismInvalid
                | MechanismParamInvalid
                | TemplateIncomplete
                | TemplateInconsistent
                | TokenWriteProtected),
                function,
            ) => Self::Misconfigured(format!("the HSM refused C_{function:?} with {code:?}")),
            // Vendors report a lost connection with many codes, so the rest all mean "connect again".
            Error::Pkcs11(code, function) => Self::Unavailable(format!("C_{function:?} returned {code:?}")),
            other => Self::Misconfigured(format!("the PKCS#11 module is unusable: {other}")),
        }
    }
}
