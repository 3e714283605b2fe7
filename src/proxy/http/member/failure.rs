use std::error::Error;
use std::io::{self, ErrorKind};
use std::time::Duration;

use hyper::client::conn::TrySendError;

/// Why a member gave no response. It reads as the rest of a sentence that starts with its name.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot be reached: {0}")]
    Unreachable(io::Error),
    #[error("closed the connection before it took the request")]
    Closed,
    #[error("refused the request's stream")]
    Refused,
    #[error("failed before it responded: {}", root_cause(.0))]
    Broken(hyper::Error),
    #[error("did not respond within {0:?}")]
    Silent(Duration),
}

impl Failure {
    /// Whether the member may have acted on the request.
    pub fn was_sent(&self) -> bool {
        matches!(self, Self::Broken(_) | Self::Silent(_))
    }

    pub fn was_costly(&self) -> bool {
        !matches!(self, Self::Unreachable(error) if error.kind() == ErrorKind::ConnectionRefused)
    }
}

impl<T> From<TrySendError<T>> for Failure {
    fn from(error: TrySendError<T>) -> Self {
        if error.message().is_some() {
            return Self::Closed;
        }
        // These two promise that a stream was not processed (RFC 9113, section 8.7).
        let http2 = root_cause(error.error())
            .downcast_ref::<h2::Error>()
            .filter(|cause| cause.is_remote());
        match http2.map(|cause| (cause.is_go_away(), cause.reason())) {
            Some((true, Some(h2::Reason::NO_ERROR))) => Self::Closed,
            Some((false, Some(h2::Reason::REFUSED_STREAM))) => Self::Refused,
            _ => Self::Broken(error.into_error()),
        }
    }
}

fn root_cause(error: &hyper::Error) -> &(dyn Error + 'static) {
    let mut cause: &(dyn Error + 'static) = error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause
}
