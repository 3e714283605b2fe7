use std::sync::Arc;

/// Why the proxy has no server's reply to give. The text is what the client reads.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the ring has no members yet")]
    NoMembers,
    #[error("no copy of the key survives")]
    NoCopy,
    #[error("member {0} is down")]
    Down(Arc<str>),
    #[error("cannot connect to member {0}")]
    Unreachable(Arc<str>),
    #[error("TLS to member {0} failed: {1}")]
    Tls(Arc<str>, Arc<str>),
    #[error("member {0} did not accept the sidecar's credentials")]
    Unauthorized(Arc<str>),
    #[error("member {0} did not answer in time")]
    Timeout(Arc<str>),
    #[error("lost the connection to member {0}")]
    Disconnected(Arc<str>),
    #[error("member {0} is loading its data or busy")]
    NotReady(Arc<str>),
    #[error("the write reached {acknowledged} of the {needed} replicas that it needs")]
    TooFewReplicas { acknowledged: u8, needed: u8 },
    #[error("the reply is larger than the sidecar's limit")]
    ReplyTooLarge,
    #[error("the sidecar has no memory for the reply within its --memory-limit")]
    OutOfMemory,
}

impl Failure {
    /// A fixed name, for metrics.
    pub(crate) fn reason(&self) -> &'static str {
        match self {
            Self::NoMembers => "no_members",
            Self::NoCopy => "no_copy",
            Self::Down(_) => "down",
            Self::Unreachable(_) => "unreachable",
            Self::Tls(..) => "tls",
            Self::Unauthorized(_) => "unauthorized",
            Self::Timeout(_) => "timeout",
            Self::Disconnected(_) => "disconnected",
            Self::NotReady(_) => "not_ready",
            Self::TooFewReplicas { .. } => "too_few_replicas",
            Self::ReplyTooLarge => "reply_too_large",
            Self::OutOfMemory => "out_of_memory",
        }
    }
}
