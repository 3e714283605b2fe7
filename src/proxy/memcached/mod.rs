//! memcached's text protocol, with the meta commands.

mod meta;
mod parse;
#[cfg(test)]
mod properties;
mod reply;
mod scan;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};

use crate::net::Outbox;
use crate::proxy::cache::exchange::{Access, Exchange, Outcome};
use crate::proxy::cache::framing;
use crate::proxy::cache::protocol::{self, HandshakeError, Protocol};
use crate::proxy::cache::route::{Router, Split};
use parse::{Command, Frame, MAX_KEY, MAX_LINE, Parser, Words, reopen};
use reply::Reply;
use scan::{ReplyScanner, SENTINEL};

type Message = framing::Message<ReplyScanner>;
type Request = protocol::Request<Session>;

/// Clients read the number to learn whether they may use the meta commands.
const VERSION: &str = concat!("VERSION 1.6.0-hashring-", env!("CARGO_PKG_VERSION"));
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

pub(super) struct Session {
    parser: Parser,
}

impl Protocol for Session {
    const NAME: &'static str = "memcached";
    const DEFAULT_PORT: u16 = 11211;
    const DIALECTS: usize = 1;

    type Settings = ();
    type Scanner = ReplyScanner;
    type Reply = Reply;

    fn new(_: Arc<()>, max_size: usize) -> Self {
        Self {
            parser: Parser::new(max_size),
        }
    }

    fn next_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request> {
        input.advance(self.parser.take_unwanted(input.len()));
        let Frame {
            length,
            command,
            noreply,
        } = self.parser.parse(input)?;
        let mut request = plan(command, router);
        // The server is always asked to reply, or a failure could not be told from a success.
        if noreply {
            request.reply = Reply::Nothing;
        }
        input.advance(length);
        Some(request)
    }

    fn render(reply: Reply, outcomes: &[Outcome], output: &mut Outbox) {
        reply.render(outcomes, output);
    }

    fn handshake((): &(), _: usize) -> Message {
        message(&[b"version"], &[], false)
    }

    fn check_handshake(reply: &[u8]) -> Result<(), HandshakeError> {
        let unexpected =
            || HandshakeError::Other("it does not answer `version` as memcached does".into());
        reply
            .starts_with(b"VERSION ")
            .then_some(())
            .ok_or_else(unexpected)
    }
}

fn plan(command: Command, router: Router) -> Request {
    match command {
        Command::Retrieve { head, keys } => retrieve(&head, &keys, router),
        Command::Update { words, data } => {
            let access = if words[0] == b"cas" {
                Access::LeaderFirst(replay_cas)
            } else {
                Access::Write
            };
            Request::at(
                router,
                router.position(words[1]),
                access,
                message(&words, data, false),
                Reply::Forward,
            )
        }
        Command::Meta { words, data } => meta::plan(&words, data, router),
        // As memcached does, drop the value that this one was meant to replace.
        Command::Oversized { words } if words[0] == b"set" => {
            let delete = message(&[b"delete", words[1]], &[], false);
            let request = Request::at(
                router,
                router.position(words[1]),
                Access::Write,
                delete,
                Reply::Line(TOO_LARGE),
            );
            Request {
                refusal: Some("invalid"),
                ..request
            }
        }
        Command::Oversized { .. } => Request::invalid(Reply::Line(TOO_LARGE)),
        Command::NoOp => Request::local(Reply::Line("MN")),
        Command::Version => Request::local(Reply::Line(VERSION)),
        Command::Quit => Request::local(Reply::Nothing).then_close(),
        Command::Administrative(name) => {
            let advice = b" is about one server, and cannot be sharded; send it to a member\r\n";
            Request::unsupported(Reply::Raw([b"SERVER_ERROR ", name, advice].concat()))
        }
        Command::Invalid(error) => Request::invalid(Reply::Line(error)),
        Command::LineTooLong => {
            Request::invalid(Reply::Line("CLIENT_ERROR line too long")).then_close()
        }
        Command::Binary { header } => {
            Request::unsupported(Reply::Raw(binary_refusal(header))).then_close()
        }
    }
}

fn retrieve(head: &[&[u8]], keys: &[&[u8]], router: Router) -> Request {
    // A new expiry must reach every copy. And only `get` and `gets` may have long lines.
    let touches = head.len() > 1;
    let (access, full) = if touches {
        (Access::Write, MAX_LINE - MAX_KEY - 64)
    } else {
        (Access::Read, usize::MAX)
    };
    if let [key] = keys {
        let position = router.position(key);
        let words: Words = head.iter().copied().chain([*key]).collect();
        return Request::at(
            router,
            position,
            access,
            message(&words, &[], false),
            Reply::Value,
        );
    }
    let mut split = Split::default();
    for key in keys {
        let body = split.add(router, key, full);
        if !body.is_empty() {
            body.push(b' ');
        }
        body.extend_from_slice(key);
    }
    let exchanges = split.batches.iter().map(|batch| {
        let words: Words = head.iter().copied().chain([&batch.body[..]]).collect();
        Exchange::new(batch.route, access, message(&words, &[], false))
    });
    let reply = Reply::Values {
        keys: keys.join(&b' '),
        order: split.order,
    };
    Request {
        exchanges: exchanges.collect(),
        positions: split.positions,
        ..Request::local(reply)
    }
}

/// A command in its plainest spelling.
fn message(words: &[&[u8]], data: &[u8], has_sentinel: bool) -> Message {
    let sentinel = if has_sentinel { SENTINEL } else { &[] };
    let line: usize = words.iter().map(|word| word.len() + 1).sum();
    let mut bytes = Vec::with_capacity(line + 1 + data.len() + sentinel.len());
    for word in words {
        bytes.extend_from_slice(word);
        bytes.push(b' ');
    }
    bytes.pop();
    bytes.extend_from_slice(b"\r\n");
    bytes.extend_from_slice(data);
    bytes.extend_from_slice(sentinel);
    Message {
        bytes: Bytes::from(bytes),
        scanner: ReplyScanner::new(has_sentinel),
    }
}

/// Each server numbers its own CAS tokens, so the others get a plain `set`.
fn replay_cas(request: &[u8], reply: &[u8]) -> Option<Message> {
    let (mut words, data) = reopen(request).filter(|_| reply == b"STORED\r\n")?;
    words[0] = b"set";
    words.pop();
    Some(message(&words, data, false))
}

/// An error that a binary-protocol client can read: status "not supported", with a message.
fn binary_refusal(request: &[u8]) -> Vec<u8> {
    const TEXT: &[u8] = b"the binary protocol is not supported; use the text protocol";
    let (opcode, opaque) = (request[1], &request[12..16]);
    [
        &[0x81, opcode, 0, 0, 0, 0, 0x00, 0x83],
        &(TEXT.len() as u32).to_be_bytes()[..],
        opaque,
        &[0; 8],
        TEXT,
    ]
    .concat()
}
