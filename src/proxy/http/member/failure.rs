use std::io::ErrorKind;
use std::time::Duration;

use crate::net::{DialError, tls};
use crate::proxy::http::message::Broken;

/// Why a member gave no response. It reads as the rest of a sentence that starts with its name.
#[derive(Debug, thiserror::Error)]
pub(in crate::proxy::http) enum Failure {
    #[error("cannot be reached: {0}")]
    Unreachable(DialError),
    #[error("cannot be reached: another request has just failed to connect")]
    Ejected,
    #[error("does not offer HTTP/2 in its TLS handshake")]
    NoHttp2,
    #[error("failed the HTTP/2 handshake: {0}")]
    Handshake(h2::Error),
    #[error("closed the connection before it took the request")]
    Closed,
    #[error("refused the request's stream")]
    Refused,
    #[error("failed before it responded: {0}")]
    Broken(Broken),
    #[error("did not respond within {0:?}")]
    Silent(Duration),
}

impl Failure {
    /// Whether the member may have acted on the request.
    pub(in crate::proxy::http) fn was_sent(&self) -> bool {
        matches!(self, Self::Broken(_) | Self::Silent(_))
    }

    pub(in crate::proxy::http) fn was_costly(&self) -> bool {
        !matches!(self, Self::Unreachable(DialError::Connect(error)) if error.kind() == ErrorKind::ConnectionRefused)
    }
}

impl From<Broken> for Failure {
    /// Two errors promise that a stream was not processed (RFC 9113, section 8.7).
    fn from(broken: Broken) -> Self {
        match broken {
            Broken::Io(error) if tls::is_refusal(&error) => {
                Self::Unreachable(DialError::Tls(error))
            }
            Broken::Http2(ref error)
                if error.is_remote()
                    && error.is_go_away()
                    && error.reason() == Some(h2::Reason::NO_ERROR) =>
            {
                Self::Closed
            }
            _ if broken.reset() == Some(h2::Reason::REFUSED_STREAM) => Self::Refused,
            _ => Self::Broken(broken),
        }
    }
}
