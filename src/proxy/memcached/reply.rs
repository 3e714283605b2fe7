//! From the servers' replies to the client's.

use bytes::{Buf, Bytes};

use super::parse::{flags, reopen};
use super::scan::SENTINEL_REPLY;
use crate::net::Outbox;
use crate::proxy::cache::exchange::Outcome;
use crate::proxy::cache::failure::Failure;
use crate::proxy::cache::framing::{decimal, reply_line};

const END: &[u8] = b"END\r\n";

pub(crate) enum Reply {
    Nothing,
    /// The proxy's own, without its CRLF.
    Line(&'static str),
    Raw(Vec<u8>),
    /// The first server's, or an error if any fails.
    Forward,
    /// The server's, or a miss.
    Value,
    /// The values of several keys, in the order asked. `order` has each key's exchange.
    Values {
        keys: Vec<u8>,
        order: Vec<u32>,
    },
    /// If a failure counts as a miss, `miss` is the request to word it from; empty for silence.
    Meta {
        quiet: bool,
        miss: Option<Bytes>,
    },
}

impl Reply {
    pub(super) fn render(self, outcomes: &[Outcome], output: &mut Outbox) {
        let mut failures = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        let dropped = failures
            .clone()
            .find(|it| matches!(it, Failure::ReplyTooLarge | Failure::OutOfMemory));
        match (self, outcomes) {
            (Self::Nothing, _) => {}
            (Self::Line(line), _) => {
                output.put(line.as_bytes());
                output.put(b"\r\n");
            }
            (Self::Raw(bytes), _) => output.put(&bytes),
            // Calling it a miss would have the client store the value again, for ever.
            _ if let Some(failure) = dropped => put_error(failure, output),
            (Self::Forward, _) if let Some(failure) = failures.next() => put_error(failure, output),
            (Self::Values { order, .. }, _)
                if !Outbox::fits_pieces(outcomes.iter().flatten(), order.len()) =>
            {
                put_error(&Failure::OutOfMemory, output)
            }
            (Self::Values { keys, order }, _) => merge_values(&keys, &order, outcomes, output),
            (Self::Meta { quiet: true, .. }, [Ok(reply)]) => {
                output.share(&reply.slice(..reply.len() - SENTINEL_REPLY.len()))
            }
            (_, [Ok(reply), ..]) => output.share(reply),
            (Self::Value, _) => output.put(END),
            (
                Self::Meta {
                    miss: Some(request),
                    ..
                },
                _,
            ) => output.put(&miss_for(&request).unwrap_or_default()),
            (_, [Err(failure), ..]) => put_error(failure, output),
            (_, []) => put_error(&Failure::NoMembers, output),
        }
    }
}

fn put_error(failure: &Failure, output: &mut Outbox) {
    output.put(format!("SERVER_ERROR {failure}\r\n").as_bytes());
}

/// A server lists its hits in the order asked, so each key is either next in its reply or a miss.
fn merge_values(keys: &[u8], order: &[u32], outcomes: &[Outcome], output: &mut Outbox) {
    let mut replies: Vec<Bytes> = outcomes
        .iter()
        .map(|outcome| outcome.clone().unwrap_or_default())
        .collect();
    for (key, &exchange) in keys.split(|&byte| byte == b' ').zip(order) {
        let reply = &mut replies[exchange as usize];
        if let Some(length) = leading_value(reply, key) {
            output.share(&reply.slice(..length));
            reply.advance(length);
        }
    }
    output.put(END);
}

/// The length of the value that `reply` starts with, if it is that of `key`.
fn leading_value(reply: &[u8], key: &[u8]) -> Option<usize> {
    let numbers = reply
        .strip_prefix(b"VALUE ")?
        .strip_prefix(key)?
        .strip_prefix(b" ")?;
    let (line, length) = reply_line(numbers).ok()??;
    let size = usize::try_from(decimal(line.split(|&byte| byte == b' ').nth(1)?)?).ok()?;
    (reply.len() - numbers.len() + length + 2)
        .checked_add(size)
        .filter(|&end| end <= reply.len())
}

/// What a server answers to the `mg` or `me` in `request` when it has no such item.
fn miss_for(request: &[u8]) -> Option<Vec<u8>> {
    let (words, _) = reopen(request)?;
    let encoded: &[u8] = if flags(&words).iter().any(|flag| flag[0] == b'b') {
        b" b"
    } else {
        b""
    };
    let mut line = b"EN".to_vec();
    for flag in flags(&words).iter().filter(|_| words[0] == b"mg") {
        match flag[0] {
            b'O' => line.extend([b" ", *flag].concat()),
            b'k' => line.extend([b" k", words[1], encoded].concat()),
            _ => {}
        }
    }
    line.extend(b"\r\n");
    Some(line)
}
