//! Redis, in RESP2 and RESP3.

mod catalog;
mod connection;
mod cursor;
mod encode;
mod error;
mod inline;
mod keyed;
mod keys;
mod parse;
#[cfg(test)]
mod properties;
mod replay;
mod reply;
mod scan;
mod scripts;
mod session;
mod spec;
mod table;
#[cfg(test)]
mod tests;
mod transaction;

use bytes::Bytes;

use crate::proxy::cache::credentials::Credentials;
use crate::proxy::cache::{Options, framing, protocol};
use scan::ReplyScanner;
pub(super) use session::Session;

type Message = framing::Message<ReplyScanner>;
type Request = protocol::Request<Session>;

#[derive(Default)]
pub(crate) struct Settings {
    credentials: Credentials,
    database: u16,
    allows_flush: bool,
    splits_transactions: bool,
    scripts: scripts::Scripts,
    catalog: catalog::Catalog,
}

impl Settings {
    pub(super) fn new(credentials: Credentials, options: &Options) -> Self {
        Self {
            credentials,
            database: options.redis_db,
            allows_flush: options.cache_allow_flush,
            splits_transactions: options.redis_split_transactions,
            ..Self::default()
        }
    }
}

/// A message that is one command.
fn message(bytes: impl Into<Bytes>) -> Message {
    Message::new(bytes, ReplyScanner::new(1))
}
