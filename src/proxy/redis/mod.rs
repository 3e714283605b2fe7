//! Redis, in RESP2 and RESP3.

mod connection;
mod credentials;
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
mod spec;
mod table;
#[cfg(test)]
mod tests;
mod transaction;

use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use crate::net::Outbox;
use crate::proxy::cache::exchange::Outcome;
use crate::proxy::cache::framing;
use crate::proxy::cache::protocol::{self, HandshakeError, Protocol};
use crate::proxy::cache::route::Router;
use connection::{Connection, RESP3};
pub(super) use credentials::Credentials;
use error::CommandError;
use parse::{Command, Malformed, Parser};
use reply::Reply;
use scan::ReplyScanner;
use scripts::Scripts;
use spec::{Kind, Spec, Verb};
use transaction::Transaction;

type Message = framing::Message<ReplyScanner>;
type Request = protocol::Request<Session>;

/// Enough to log in with, and no more.
const MAX_SIZE_BEFORE_AUTH: usize = 16 << 10;

pub(super) struct Settings {
    credentials: Credentials,
    scripts: Scripts,
}

impl Settings {
    pub(super) fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            scripts: Scripts::default(),
        }
    }
}

pub(super) struct Session {
    parser: Parser,
    state: State,
}

/// All of a session but its parser, which a command borrows from.
struct State {
    settings: Arc<Settings>,
    max_size: usize,
    connection: Connection,
    transaction: Option<Transaction>,
}

impl Protocol for Session {
    const NAME: &'static str = "redis";
    const DEFAULT_PORT: u16 = 6379;
    /// A RESP2 reply cannot be put into RESP3 without knowing every command's types.
    const DIALECTS: usize = 2;

    type Settings = Settings;
    type Scanner = ReplyScanner;
    type Reply = Reply;

    fn new(settings: Arc<Settings>, max_size: usize) -> Self {
        let connection = Connection::new(&settings.credentials);
        Self {
            parser: Parser::default(),
            state: State {
                settings,
                max_size,
                connection,
                transaction: None,
            },
        }
    }

    fn next_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request> {
        let state = &mut self.state;
        let max_size = if state.connection.authenticated {
            state.max_size
        } else {
            MAX_SIZE_BEFORE_AUTH
        };
        let mut request = match self.parser.parse(input, max_size) {
            Ok(command) => state
                .plan(command?, router)
                .unwrap_or_else(|error| state.refuse(&error)),
            Err(Malformed(what)) => state.refuse(&CommandError::Protocol(what)),
        };
        request.dialect = state.connection.dialect;
        Some(request)
    }

    fn render(reply: Reply, outcomes: &[Outcome], output: &mut Outbox) {
        reply.render(outcomes, output);
    }

    fn handshake(settings: &Settings, dialect: usize) -> Message {
        let hello = (dialect == RESP3).then(|| encode::command(&["HELLO", "3"]));
        let commands = [
            settings.credentials.auth_command(),
            hello,
            Some(encode::command(&["PING"])),
        ];
        let commands: Vec<_> = commands.into_iter().flatten().collect();
        Message {
            bytes: commands.concat().into(),
            scanner: ReplyScanner::new(commands.len()),
        }
    }

    fn check_handshake(replies: &[u8]) -> Result<(), HandshakeError> {
        let Some(error) = scan::elements(replies).find_map(|reply| reply.strip_prefix(b"-")) else {
            return Ok(());
        };
        // Only the code is passed on: the rest of an error can quote the command.
        Err(
            match error
                .split(u8::is_ascii_whitespace)
                .next()
                .unwrap_or_default()
            {
                b"NOAUTH" | b"WRONGPASS" | b"NOPERM" => HandshakeError::Credentials,
                b"ERR" if error.starts_with(b"ERR AUTH") => HandshakeError::Credentials,
                code => HandshakeError::Other(format!(
                    "it answers the handshake with {}",
                    code.escape_ascii()
                )),
            },
        )
    }
}

impl State {
    fn plan(&mut self, command: Command, router: Router) -> Result<Request, CommandError> {
        let spec = table::find(command.argument(0))
            .ok_or_else(|| CommandError::unknown(command.argument(0)))?;
        if !spec.takes(command.len()) {
            return Err(CommandError::Arity(spec.name));
        }
        let opens_session = matches!(
            spec.kind,
            Kind::Session(Verb::Auth | Verb::Hello | Verb::Quit | Verb::Reset)
        );
        if !self.connection.authenticated && !opens_session {
            return Err(CommandError::NoAuth);
        }
        match spec.kind {
            Kind::Unsupported(why) => Err(CommandError::Unsupported(spec.name, why)),
            Kind::Keyed(keys, effect, merge) => {
                let keyed = keyed::Keyed::new(spec, keys, effect, command)?;
                match &mut self.transaction {
                    Some(transaction) => {
                        transaction.queue_keyed(keyed, &self.settings.scripts, router)
                    }
                    None => keyed.plan(merge, &self.settings.scripts, router),
                }
            }
            Kind::Session(verb) => self.plan_verb(spec, verb, &command, router),
        }
    }

    fn plan_verb(
        &mut self,
        spec: &Spec,
        verb: Verb,
        command: &Command,
        router: Router,
    ) -> Result<Request, CommandError> {
        let Settings {
            credentials,
            scripts,
        } = &*self.settings;
        let reply = match (verb, &mut self.transaction) {
            (Verb::Quit, _) => return Ok(Request::local(Reply::OK).then_close()),
            (Verb::Reset, _) => {
                self.transaction = None;
                self.connection.reset(credentials)
            }
            (Verb::Multi, None) => {
                self.transaction = Some(Transaction::new(self.max_size));
                Reply::OK
            }
            // Unlike other errors, this leaves the transaction standing.
            (Verb::Multi, Some(_)) => Reply::error("ERR MULTI calls can not be nested"),
            (Verb::Exec, open) => {
                return open
                    .take()
                    .ok_or(CommandError::Other("ERR EXEC without MULTI"))?
                    .execute(router);
            }
            (Verb::Discard, open) => open
                .take()
                .map(|_| Reply::OK)
                .ok_or(CommandError::Other("ERR DISCARD without MULTI"))?,
            (Verb::Ping | Verb::Echo | Verb::Unwatch, Some(open)) => {
                return open.queue(&command.bytes);
            }
            (_, Some(_)) => {
                return Err(CommandError::Unsupported(
                    spec.name,
                    "the sidecar answers it, so not inside MULTI",
                ));
            }
            (Verb::Script, None) => return scripts.plan(command, router),
            (Verb::Ping, None) => connection::ping(command)?,
            (Verb::Echo, None) => Reply::bulk(command.argument(1)),
            (Verb::Select, None) => connection::select(command)?,
            (Verb::Unwatch, None) => Reply::OK,
            (Verb::Auth, None) => self.connection.auth(command, credentials)?,
            (Verb::Hello, None) => self.connection.hello(command, credentials)?,
            (Verb::Client, None) => self.connection.client(command)?,
            (Verb::Info, None) => self.connection.info(),
        };
        Ok(Request::local(reply))
    }

    /// As on a server, a command that cannot be queued dooms its transaction.
    fn refuse(&mut self, error: &CommandError) -> Request {
        if let Some(transaction) = &mut self.transaction {
            transaction.doom();
        }
        error.to_request()
    }
}

/// A message that is one command.
fn message(bytes: impl Into<Bytes>) -> Message {
    Message {
        bytes: bytes.into(),
        scanner: ReplyScanner::new(1),
    }
}
