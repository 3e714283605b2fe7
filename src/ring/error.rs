use std::fmt::Display;

/// Why a document is not a usable ring.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The document was written in a format that this release does not read.
    #[error("formatVersion {0} is not supported; this release reads version 1, so upgrade it")]
    UnsupportedVersion(u64),
    /// The document is truncated, damaged, contradicts itself or is past a limit.
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    pub(super) fn invalid(cause: impl Display) -> Self {
        Self::Invalid(cause.to_string())
    }
}

/// Returns [`Error::Invalid`] unless a condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::ring::Error::Invalid(format!($($message)+)));
        }
    };
}
pub(super) use require;
