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

use bytes::{Buf, BytesMut};

use crate::net::{Outbox, memory};
use crate::proxy::cache::credentials::Credentials;
use crate::proxy::cache::exchange::{Access, Exchange, Outcome};
use crate::proxy::cache::framing;
use crate::proxy::cache::protocol::{self, HandshakeError, Protocol};
use crate::proxy::cache::route::{Router, Split};
use parse::{Command, Frame, MAX_KEY, MAX_LINE, Parser, Room, Words, number, reopen};
use reply::Reply;
use scan::{ReplyScanner, SENTINEL};

type Message = framing::Message<ReplyScanner>;
type Request = protocol::Request<Session>;

/// Clients read the number to learn whether they may use the meta commands.
const VERSION: &str = concat!("VERSION 1.6.0-hashring-", env!("CARGO_PKG_VERSION"));
const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

/// A value of this size is sent from where it arrived.
const SMALLEST_UNCOPIED: usize = 64 << 10;
/// Enough to log in with, and no more.
const MAX_VALUE_BEFORE_AUTH: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Settings {
    pub credentials: Credentials,
    pub allows_flush: bool,
}

pub(super) struct Session {
    settings: Arc<Settings>,
    parser: Parser,
    max_value: usize,
    authenticated: bool,
}

impl Protocol for Session {
    const NAME: &'static str = "memcached";
    const DEFAULT_PORT: u16 = 11211;
    const DIALECTS: usize = 1;
    const NO_MEMORY: &'static str = "SERVER_ERROR out of memory: the sidecar has none for the command within its --memory-limit\r\n";
    const TOO_MANY_CLIENTS: &'static str = "SERVER_ERROR too many open connections:";

    type Settings = Settings;
    type Scanner = ReplyScanner;
    type Reply = Reply;

    fn new(settings: Arc<Settings>, max_value: usize) -> Self {
        let authenticated = !settings.credentials.required_of_clients;
        Self {
            settings,
            parser: Parser::default(),
            max_value,
            authenticated,
        }
    }

    fn next_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request> {
        let value = if self.authenticated {
            self.max_value
        } else {
            MAX_VALUE_BEFORE_AUTH
        };
        input.advance(self.parser.take_unwanted(input.len()));
        let Frame {
            length,
            mut command,
            noreply,
        } = self.parser.parse(
            input,
            Room {
                value,
                for_keys: memory::fits_copy,
            },
        )?;
        let uncopied = match &mut command {
            Command::Update { data, .. } | Command::Meta { data, .. }
                if data.len() >= SMALLEST_UNCOPIED =>
            {
                std::mem::take(data).len()
            }
            _ => 0,
        };
        let mut request = match self.authenticated {
            true => plan(command, &self.settings, router),
            false => self.log_in(command),
        };
        input.advance(length - uncopied);
        if uncopied > 0 {
            let value = input.split_to(uncopied).freeze();
            request
                .exchanges
                .iter_mut()
                .for_each(|it| it.attach(value.clone()));
        }
        Some(silenced(request, noreply))
    }

    fn refuse_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request> {
        input.advance(self.parser.take_unwanted(input.len()));
        let Frame {
            length,
            command,
            noreply,
        } = self.parser.parse(
            input,
            Room {
                value: 0,
                for_keys: |_, _| false,
            },
        )?;
        // An oversized `set` still drops the old value, and some commands still end the connection.
        let is_oversized = matches!(command, Command::Oversized { .. }) && self.authenticated;
        let planned = plan(command, &self.settings, router);
        let exchanges = if is_oversized {
            planned.exchanges
        } else {
            Default::default()
        };
        input.advance(length);
        Some(silenced(
            Request {
                exchanges,
                then: planned.then,
                ..out_of_memory()
            },
            noreply,
        ))
    }

    fn expected_bytes(&self) -> usize {
        self.parser.least_size
    }

    fn is_silent(reply: &Reply) -> bool {
        matches!(reply, Reply::Nothing)
    }

    fn render(&mut self, reply: Reply, outcomes: &[Outcome], _: Router, output: &mut Outbox) {
        reply.render(outcomes, output);
    }

    /// A server that wants no password takes this for a value, so it expires at once.
    fn handshake(Settings { credentials, .. }: &Settings, _: usize) -> Message {
        let Some((user, password)) = credentials.username.as_ref().zip(credentials.password())
        else {
            return message(&[b"version"], &[], false);
        };
        let data = [user.as_bytes(), b" ", &password, b"\r\n"].concat();
        let size = (data.len() - 2).to_string();
        message(
            &[b"set", b"hashring:auth", b"0", b"-1", size.as_bytes()],
            &data,
            false,
        )
    }

    fn check_handshake(reply: &[u8]) -> Result<(), HandshakeError> {
        if reply.starts_with(b"VERSION ") || reply == b"STORED\r\n" {
            Ok(())
        } else if reply.starts_with(b"CLIENT_ERROR")
            && memchr::memmem::find(reply, b"auth").is_some()
        {
            Err(HandshakeError::Credentials)
        } else {
            Err(HandshakeError::Other(
                "it does not answer as memcached does".into(),
            ))
        }
    }
}

impl Session {
    /// As on a server, the first `set` has the user and the password for its value.
    fn log_in(&mut self, command: Command) -> Request {
        let token = match command {
            Command::Update { words, data } if words[0] == b"set" => &data[..data.len() - 2],
            Command::Unframed(_) | Command::Binary { .. } => {
                return Request::invalid(Reply::Line(UNAUTHENTICATED)).then_close();
            }
            _ => return Request::invalid(Reply::Line(UNAUTHENTICATED)),
        };
        let mut parts = token.splitn(2, |&byte| byte == b' ');
        self.authenticated =
            (self.settings.credentials).admit(parts.next(), parts.next().unwrap_or_default());
        match self.authenticated {
            true => Request::local(Reply::Line("STORED")),
            false => Request::invalid(Reply::Line("CLIENT_ERROR authentication failure")),
        }
    }
}

/// The server is always asked to reply, or a failure could not be told from a success.
fn silenced(request: Request, noreply: bool) -> Request {
    if noreply {
        Request {
            reply: Reply::Nothing,
            ..request
        }
    } else {
        request
    }
}

fn out_of_memory() -> Request {
    Request::out_of_memory(Reply::Raw(Session::NO_MEMORY.into()))
}

fn plan(command: Command, settings: &Settings, router: Router) -> Request {
    match command {
        Command::Retrieve { head, keys } => retrieve(&head, &keys, router),
        Command::Update { words, data } => {
            let message = update(&words, data);
            let access = if words[0] == b"cas" {
                Access::LeaderFirst(replay_cas)
            } else {
                Access::Write
            };
            Request::at(
                router,
                router.position(words[1]),
                access,
                message,
                Reply::Forward,
            )
        }
        Command::Meta { words, data } => meta::plan(&words, data, router),
        // As memcached does, drop the value that this one was meant to replace.
        Command::Oversized { words } if matches!(words[0], b"set" | b"ms") => Request {
            reply: Reply::Line(TOO_LARGE),
            refusal: Some("invalid"),
            ..meta::plan(&meta::deletion(&words), &[], router)
        },
        Command::Oversized { .. } => Request::invalid(Reply::Line(TOO_LARGE)),
        Command::NoOp => Request::local(Reply::Line("MN")),
        Command::Version => Request::local(Reply::Line(VERSION)),
        Command::Quit => Request::local(Reply::Nothing).then_close(),
        Command::Administrative(name) => {
            let advice = b" is about one server, and cannot be sharded; send it to a member\r\n";
            Request::unsupported(Reply::Raw([b"SERVER_ERROR ", name, advice].concat()))
        }
        Command::Invalid(error) => Request::invalid(Reply::Line(error)),
        Command::Unframed(error) => Request::invalid(Reply::Line(error)).then_close(),
        Command::TooManyKeys => out_of_memory(),
        Command::Flush { words } if settings.allows_flush => {
            Request::everywhere(router, &message(&words, &[], false), Reply::Forward)
        }
        Command::Flush { .. } => Request::unsupported(Reply::Line(
            "SERVER_ERROR flush_all would empty every member; allow that with --cache-allow-flush",
        )),
        Command::Binary { header } => {
            Request::unsupported(Reply::Raw(binary_refusal(header))).then_close()
        }
    }
}

/// Servers cut the flags and the expiry to 32 bits. One that refused them instead would run the value.
fn update(words: &[&[u8]], data: &[u8]) -> Message {
    match words {
        [name, key, flags, expiry, rest @ ..] if flags.len().max(expiry.len()) > 9 => {
            let cut = |word| number(word).unwrap_or(0);
            let numbers = format!("{} {}", cut(flags) as u32, cut(expiry) as i32);
            message(
                &[&[*name, key, numbers.as_bytes()], rest].concat(),
                data,
                false,
            )
        }
        _ => message(words, data, false),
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
    Message::new(bytes, ReplyScanner::new(has_sentinel))
}

/// Each server numbers its own CAS tokens, so the others get a plain `set`.
fn replay_cas(request: &Message, reply: &[u8]) -> Option<Message> {
    let (mut words, data) = reopen(&request.bytes).filter(|_| reply == b"STORED\r\n")?;
    words[0] = b"set";
    words.pop();
    Some(Message {
        value: request.value.clone(),
        ..message(&words, data, false)
    })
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
