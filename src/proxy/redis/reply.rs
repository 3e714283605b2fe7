//! From the servers' replies to the client's.

use std::fmt::Display;

use bytes::Bytes;

use super::parse::Command;
use super::scan::{contents, elements};
use super::{cursor, encode};
use crate::net::{Outbox, memory};
use crate::proxy::cache::exchange::Outcome;
use crate::proxy::cache::failure::Failure;
use crate::proxy::cache::framing::decimal;
use crate::proxy::cache::route::Router;
use crate::ring::MemberId;

const UNEXPECTED: &str = "ERR a member's reply does not fit the command";

pub(crate) enum Reply {
    /// The proxy's own.
    Local(Bytes),
    /// The server's. Where several were asked, they all say the same unless one fails.
    Forward,
    /// The last of a server's several: that of `EXEC`.
    Last,
    /// An element for each key, in the order asked. `order` has each key's exchange.
    Values {
        order: Vec<u32>,
    },
    Sum,
    /// That of any member that could be reached.
    Any,
    /// Flags that are set if they are on every member that could be reached.
    EveryFlag {
        count: usize,
    },
    /// An array, with each element made from so many of the exchanges.
    Each(Vec<(Reply, usize)>),
    /// One member's part of a `SCAN`.
    Page(MemberId),
    /// It is for the session, and not the client.
    Description,
}

impl Reply {
    pub(super) const OK: Self = Self::fixed("+OK\r\n");

    pub(super) const fn fixed(resp: &'static str) -> Self {
        Self::Local(Bytes::from_static(resp.as_bytes()))
    }

    pub(super) fn error(text: impl Display) -> Self {
        Self::Local(format!("-{text}\r\n").into())
    }

    pub(super) fn built(write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut resp = Vec::new();
        write(&mut resp);
        Self::Local(resp.into())
    }

    pub(super) fn bulk(bytes: &[u8]) -> Self {
        Self::built(|resp| encode::bulk(bytes, resp))
    }

    /// A command's last argument, which is a bulk string already.
    pub(super) fn echo(command: &Command) -> Self {
        let last = elements(contents(&command.bytes)).last();
        Self::Local(command.bytes.slice_ref(last.unwrap_or_default()))
    }

    pub(super) fn flags(flags: impl ExactSizeIterator<Item = bool>) -> Self {
        Self::built(|resp| {
            encode::header(b'*', flags.len(), resp);
            flags.for_each(|flag| encode::header(b':', u8::from(flag), resp));
        })
    }

    pub(super) fn render(self, outcomes: &[Outcome], router: Router, output: &mut Outbox) {
        let replies = || outcomes.iter().flatten();
        let tolerant =
            matches!(self, Self::Any | Self::EveryFlag { .. }) && replies().next().is_some();
        let failure = outcomes
            .iter()
            .find_map(|outcome| outcome.as_ref().err())
            .filter(|_| !tolerant);
        let fits = match &self {
            Self::Values { order } => Outbox::fits_pieces(replies(), order.len()),
            Self::Each(parts) => Outbox::fits_pieces(replies(), parts.len()),
            Self::Page(_) => replies().all(|reply| memory::fits_copy(reply.len(), 0)),
            _ => true,
        };
        let error = replies().find(|reply| reply.starts_with(b"-"));
        let merged = match (self, failure, error.or(replies().next())) {
            (Self::Local(resp), ..) => return output.share(&resp),
            _ if !fits => Some(Self::error(format_args!("ERR {}", Failure::OutOfMemory))),
            (Self::Each(parts), ..) => {
                encode::header(b'*', parts.len(), output.tail());
                let mut outcomes = outcomes;
                for (reply, count) in parts {
                    reply.render(
                        outcomes.split_off(..count).unwrap_or_default(),
                        router,
                        output,
                    );
                }
                return;
            }
            (_, Some(failure), _) => Some(Self::error(format_args!("ERR {failure}"))),
            (_, _, None) => Some(Self::error(format_args!("ERR {}", Failure::NoMembers))),
            (Self::Last, _, Some(all)) => elements(all)
                .last()
                .map(|last| Self::Local(all.slice_ref(last))),
            (Self::Values { order }, ..) if error.is_none() => match in_order(&order, outcomes) {
                Some(values) => return put_array(&values, output),
                None => None,
            },
            (Self::Page(member), _, Some(reply)) if error.is_none() => router
                .ring
                .and_then(|ring| cursor::page(reply, member, ring))
                .map(|page| Self::Local(page.into())),
            (Self::Sum, ..) if error.is_none() => sum(replies()),
            (Self::EveryFlag { count }, ..) if error.is_none() => {
                Some(every_flag(count, replies()))
            }
            (_, _, Some(reply)) => return output.share(reply),
        };
        merged
            .unwrap_or_else(|| Self::error(UNEXPECTED))
            .render(&[], router, output);
    }
}

fn in_order(order: &[u32], outcomes: &[Outcome]) -> Option<Vec<Bytes>> {
    let mut arrays: Vec<_> = outcomes
        .iter()
        .flatten()
        .map(|reply| (reply, elements(contents(reply))))
        .collect();
    let next_of = |&exchange: &u32| {
        let (reply, values) = arrays.get_mut(exchange as usize)?;
        Some(reply.slice_ref(values.next()?))
    };
    order.iter().map(next_of).collect()
}

fn put_array(values: &[Bytes], output: &mut Outbox) {
    encode::header(b'*', values.len(), output.tail());
    values.iter().for_each(|value| output.share(value));
}

fn sum<'a>(mut replies: impl Iterator<Item = &'a Bytes>) -> Option<Reply> {
    let add = |total: u64, reply: &Bytes| {
        total.checked_add(decimal(reply.strip_prefix(b":")?.trim_ascii_end())?)
    };
    let total = replies.try_fold(0, add)?;
    Some(Reply::built(|resp| encode::header(b':', total, resp)))
}

fn every_flag<'a>(count: usize, replies: impl Iterator<Item = &'a Bytes>) -> Reply {
    let mut flags = vec![true; count];
    for reply in replies {
        flags
            .iter_mut()
            .zip(elements(contents(reply)))
            .for_each(|(flag, element)| *flag &= element == b":1\r\n");
    }
    Reply::flags(flags.into_iter())
}
