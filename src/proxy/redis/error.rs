use super::Request;
use super::reply::Reply;

const LONGEST_QUOTE: usize = 64;

/// Why the proxy will not forward a command. Where a server has words for it, these are the same.
#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error("ERR Protocol error: {0}")]
    Protocol(&'static str),
    #[error("ERR unknown command '{0}': the sidecar cannot tell which member it is for")]
    Unknown(String),
    #[error("ERR unknown subcommand '{0}': the sidecar cannot shard it")]
    UnknownSubcommand(String),
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("NOAUTH Authentication required.")]
    NoAuth,
    #[error("ERR '{0}' cannot be sharded: {1}")]
    Unsupported(&'static str, &'static str),
    #[error(
        "CROSSSLOT Keys in request don't hash to the same slot; give them one hash tag (the ring's hashTag)"
    )]
    KeysApart,
    #[error("{0}")]
    Other(&'static str),
}

impl CommandError {
    pub(super) fn unknown(name: &[u8]) -> Self {
        // A web page can make a browser post commands to loopback. Servers hang up on these too.
        if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
            return Self::Protocol("this is HTTP");
        }
        Self::Unknown(quote(name))
    }

    pub(super) fn unknown_subcommand(name: &[u8]) -> Self {
        Self::UnknownSubcommand(quote(name))
    }

    pub(super) fn to_request(&self) -> Request {
        let reply = Reply::error(self);
        match self {
            Self::Protocol(_) => Request::invalid(reply).then_close(),
            Self::Arity(_) | Self::NoAuth | Self::Other(_) => Request::invalid(reply),
            Self::Unknown(_)
            | Self::UnknownSubcommand(_)
            | Self::Unsupported(..)
            | Self::KeysApart => Request::unsupported(reply),
        }
    }
}

/// A client's text, made safe to put in an error line.
fn quote(text: &[u8]) -> String {
    text[..text.len().min(LONGEST_QUOTE)]
        .escape_ascii()
        .to_string()
}
