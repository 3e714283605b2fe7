use super::Request;
use super::parse::Command;
use super::reply::Reply;

pub(super) const NO_MEMORY: &str =
    "-OOM the sidecar has no memory for the command within its --memory-limit\r\n";
const LONGEST_QUOTE: usize = 64;

/// Why the proxy will not forward a command. Where a server has words for it, these are the same.
#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error("ERR Protocol error: {0}")]
    Protocol(&'static str),
    #[error("ERR unknown command '{0}', with args beginning with: {1}")]
    Unknown(String, String),
    #[error("ERR the sidecar cannot tell which member the command is for: {0}")]
    Undescribed(String),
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
    #[error(
        "{}, or run them apart with --redis-split-transactions",
        Self::KeysApart
    )]
    TransactionApart,
    #[error("out of memory")]
    OutOfMemory,
    #[error("{0}")]
    Other(&'static str),
}

impl CommandError {
    /// In a server's words, which quote 128 bytes of the name and as many of the arguments.
    pub(super) fn unknown(command: &Command) -> Self {
        let cut = |text: &[u8], most: usize| {
            let text = text.iter().take(most).take_while(|&&byte| byte != 0);
            String::from_utf8_lossy(&text.copied().collect::<Vec<_>>()).replace(['\r', '\n'], " ")
        };
        let mut quoted = String::new();
        for argument in command.arguments_from(1) {
            if let Some(room @ 1..) = 128_usize.checked_sub(quoted.len()) {
                quoted += &format!("'{}' ", cut(argument, room));
            }
        }
        Self::Unknown(cut(command.argument(0), 128), quoted)
    }

    pub(super) fn unknown_subcommand(name: &[u8]) -> Self {
        Self::UnknownSubcommand(quote(name))
    }

    pub(super) fn to_request(&self) -> Request {
        let reply = Reply::error(self);
        match self {
            Self::OutOfMemory => Request::out_of_memory(Reply::fixed(NO_MEMORY)),
            Self::Protocol(_) => Request::invalid(reply).then_close(),
            Self::Arity(_) | Self::NoAuth | Self::Other(_) => Request::invalid(reply),
            Self::Unknown(..)
            | Self::Undescribed(_)
            | Self::TransactionApart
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
