//! The one error that callers see, on every front end.

use std::fmt;
use std::time::Duration;

/// Defines `ErrorCode` from a table of each variant's name and HTTP status.
macro_rules! error_codes {
    ($($variant:ident = $name:literal, $status:literal;)*) => {
        /// The kind of a failure, named as AWS KMS names its exceptions.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum ErrorCode {
            $($variant,)*
        }

        impl ErrorCode {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }

            pub fn http_status(self) -> u16 {
                match self {
                    $(Self::$variant => $status,)*
                }
            }
        }
    };
}

error_codes! {
    AccessDenied = "AccessDeniedException", 403;
    AlreadyExists = "AlreadyExistsException", 409;
    DependencyTimeout = "DependencyTimeoutException", 503;
    Disabled = "DisabledException", 409;
    DryRun = "DryRunOperationException", 412;
    ExpiredImportToken = "ExpiredImportTokenException", 400;
    IncorrectKey = "IncorrectKeyException", 400;
    IncorrectKeyMaterial = "IncorrectKeyMaterialException", 400;
    Internal = "KMSInternalException", 500;
    InvalidCiphertext = "InvalidCiphertextException", 400;
    InvalidAliasName = "InvalidAliasNameException", 400;
    InvalidArn = "InvalidArnException", 400;
    InvalidGrantToken = "InvalidGrantTokenException", 400;
    InvalidImportToken = "InvalidImportTokenException", 400;
    InvalidKeyUsage = "InvalidKeyUsageException", 400;
    InvalidMac = "KMSInvalidMacException", 400;
    InvalidMarker = "InvalidMarkerException", 400;
    InvalidSignature = "KMSInvalidSignatureException", 400;
    InvalidState = "KMSInvalidStateException", 409;
    KeyStoreRefused = "CustomKeyStoreInvalidStateException", 409;
    KeyUnavailable = "KeyUnavailableException", 503;
    LimitExceeded = "LimitExceededException", 413;
    MalformedPolicy = "MalformedPolicyDocumentException", 400;
    NotFound = "NotFoundException", 404;
    Tag = "TagException", 400;
    Throttling = "ThrottlingException", 429;
    UnknownOperation = "UnknownOperationException", 404;
    UnsupportedOperation = "UnsupportedOperationException", 400;
    Validation = "ValidationException", 400;
}

impl ErrorCode {
    /// Makes an error of this kind, with a message for the caller.
    pub fn because(self, message: impl Into<String>) -> KmsError {
        KmsError {
            code: self,
            message: message.into(),
            retry_after: None,
        }
    }

    /// Whether the same request may succeed later with nothing changed by the caller or the key's
    /// owner.
    pub fn is_transient(self) -> bool {
        matches!(
            self,
            Self::DependencyTimeout | Self::Internal | Self::KeyUnavailable | Self::Throttling
        )
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// A failed call, as its caller sees it: a code for programs and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {message}")]
pub struct KmsError {
    pub code: ErrorCode,
    pub message: String,
    /// How long to wait before the call is worth repeating.
    pub retry_after: Option<Duration>,
}

impl KmsError {
    pub fn retry_after(self, wait: Duration) -> Self {
        Self {
            retry_after: Some(wait),
            ..self
        }
    }

    /// The wait in milliseconds. It is rounded up, so that a retry never comes too soon.
    pub fn retry_after_ms(&self) -> Option<u64> {
        self.retry_after
            .map(|wait| wait.as_nanos().div_ceil(1_000_000) as u64)
    }

    /// The answer to a dry run that passed every check.
    pub fn dry_run() -> Self {
        ErrorCode::DryRun.because("the request would have succeeded, and DryRun is set")
    }

    /// The error for data that does not decrypt. Every failed tag check reads the same, so that the
    /// message is no oracle.
    pub fn not_authentic() -> Self {
        ErrorCode::InvalidCiphertext.because(
            "the data is damaged or cut short, or the context is not the one it was encrypted with",
        )
    }
}

/// Makes a user's text safe to put in a message: quoted, escaped and of bounded length.
pub fn quoted(text: &str) -> String {
    const SHOWN_CHARACTERS: usize = 100;

    match text.char_indices().nth(SHOWN_CHARACTERS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Escapes control characters, so that users' text cannot move the cursor, break a table or forge a
/// line of a log.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| {
            if letter.is_control() {
                letter.escape_default().to_string()
            } else {
                letter.into()
            }
        })
        .collect()
}
