//! One client's commands, from their names to their plans.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::connection::{self, Connection, RESP3};
use super::error::{CommandError, NO_MEMORY};
use super::keyed::{Keyed, require_memory};
use super::parse::{Command, Malformed, Parser, spans};
use super::reply::Reply;
use super::scan::{self, ReplyScanner};
use super::spec::{Kind, Spec, Verb};
use super::transaction::Transaction;
use super::{Message, Request, Settings, cursor, encode, message, table};
use crate::net::Outbox;
use crate::proxy::cache::exchange::{Access, Exchange, Outcome};
use crate::proxy::cache::protocol::{HandshakeError, Protocol, Then};
use crate::proxy::cache::route::{Route, Router};

/// Enough to log in with, and no more.
const MAX_SIZE_BEFORE_AUTH: usize = 16 << 10;
const LONGEST_NAME: usize = 128;

pub(crate) struct Session {
    parser: Parser,
    state: State,
}

/// All of a session but its parser, which a command borrows from.
struct State {
    settings: Arc<Settings>,
    max_size: usize,
    connection: Connection,
    transaction: Option<Transaction>,
    /// A command that a server is being asked to describe, and then the answer.
    held: Option<Bytes>,
    description: Option<Outcome>,
}

impl Protocol for Session {
    const NAME: &'static str = "redis";
    const DEFAULT_PORT: u16 = 6379;
    /// A RESP2 reply cannot be put into RESP3 without knowing every command's types.
    const DIALECTS: usize = 2;
    const NO_MEMORY: &'static str = NO_MEMORY;
    const TOO_MANY_CLIENTS: &'static str = "-ERR max number of clients reached:";

    type Settings = Settings;
    type Scanner = ReplyScanner;
    type Reply = Reply;

    fn new(settings: Arc<Settings>, max_size: usize) -> Self {
        let connection = Connection::new(&settings.credentials);
        let state = State {
            settings,
            max_size,
            connection,
            transaction: None,
            held: None,
            description: None,
        };
        Self {
            parser: Parser::default(),
            state,
        }
    }

    fn next_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request> {
        let state = &mut self.state;
        let max_size = if state.connection.authenticated {
            state.max_size
        } else {
            MAX_SIZE_BEFORE_AUTH
        };
        let planned = match state
            .description
            .take()
            .and_then(|it| Some((it, state.held.take()?)))
        {
            Some((description, bytes)) => state.resume(
                Command::new(bytes.clone(), &spans(&bytes)),
                description,
                router,
            ),
            None => match self.parser.parse(input, max_size) {
                Ok(command) => state.begin(command?, router),
                Err(Malformed(what)) => Err(CommandError::Protocol(what)),
            },
        };
        self.parser.release();
        let mut request = planned.unwrap_or_else(|error| state.refuse(&error));
        request.dialect = state.connection.dialect;
        Some(request)
    }

    /// What follows a refused `MULTI` must not run by itself, and a refused `EXEC` ends it all the same.
    fn refuse_request(&mut self, input: &mut BytesMut, _: Router) -> Option<Request> {
        let state = &mut self.state;
        let error = match self.parser.skip(input) {
            Err(Malformed(what)) => CommandError::Protocol(what),
            Ok(name) => {
                match &name?[..] {
                    b"multi" => state.transaction = Some(Transaction::new(state.max_size)),
                    b"exec" | b"discard" => state.transaction = None,
                    _ => {}
                }
                CommandError::OutOfMemory
            }
        };
        self.parser.release();
        Some(state.refuse(&error))
    }

    fn expected_bytes(&self) -> usize {
        self.parser.expected_bytes()
    }

    fn render(&mut self, reply: Reply, outcomes: &[Outcome], router: Router, output: &mut Outbox) {
        match reply {
            Reply::Description => self.state.description = outcomes.first().cloned(),
            reply => reply.render(outcomes, router, output),
        }
    }

    fn handshake(settings: &Settings, dialect: usize) -> Message {
        let Settings {
            credentials,
            database,
            ..
        } = settings;
        let auth = credentials
            .password()
            .map(|password| match &credentials.username {
                Some(username) => encode::command(&[b"AUTH", username.as_bytes(), &password]),
                None => encode::command(&[b"AUTH", &password[..]]),
            });
        let commands = [
            auth,
            (dialect == RESP3).then(|| encode::command(&["HELLO", "3"])),
            (*database != 0).then(|| encode::command(&["SELECT", &database.to_string()])),
            Some(encode::command(&["PING"])),
        ];
        let commands: Vec<_> = commands.into_iter().flatten().collect();
        Message::new(commands.concat(), ReplyScanner::new(commands.len()))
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
                b"ERR" if error.starts_with(b"ERR DB index") => {
                    HandshakeError::Other("it has no database of the number in --redis-db".into())
                }
                code => HandshakeError::Other(format!(
                    "it answers the handshake with {}",
                    code.escape_ascii()
                )),
            },
        )
    }
}

impl State {
    fn begin(&mut self, command: Command, router: Router) -> Result<Request, CommandError> {
        let name = command.argument(0);
        let listed = match self.settings.catalog.find(&command) {
            Ok(spec) => return self.plan(spec, command, router),
            Err(listed) => listed,
        };
        match listed.map(|spec| (spec.name, spec.kind)) {
            // A web page can make a browser post commands to loopback. Servers hang up on these too.
            None if command.says(0, "post") || command.says(0, "host:") => {
                Err(CommandError::Protocol("this is HTTP"))
            }
            None if name.len() > LONGEST_NAME || !self.connection.authenticated => {
                Err(CommandError::unknown(&command))
            }
            Some((_, Kind::Session(Verb::Exec))) => {
                self.transaction = None;
                Err(CommandError::Other(
                    "EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command",
                ))
            }
            None | Some((_, Kind::Keyed(.., None))) if self.connection.authenticated => {
                // The first argument is most often the key, and its owner's version is what counts.
                let (position, question) = (
                    router.position(command.argument(1)),
                    message(encode::command(&[b"COMMAND", &b"INFO"[..], name])),
                );
                self.held = Some(command.bytes);
                let request =
                    Request::at(router, position, Access::Read, question, Reply::Description);
                Ok(Request {
                    then: Then::Resume,
                    ..request
                })
            }
            listed => Err(CommandError::Arity(listed.map_or("", |(name, _)| name))),
        }
    }

    fn resume(
        &mut self,
        command: Command,
        description: Outcome,
        router: Router,
    ) -> Result<Request, CommandError> {
        let catalog = &self.settings.catalog;
        let described = description
            .as_ref()
            .ok()
            .and_then(|reply| catalog.learn(command.argument(0), reply));
        match (
            described.or_else(|| table::find(command.argument(0))),
            description,
        ) {
            (Some(spec), _) if spec.takes(command.len()) => self.plan(spec, command, router),
            (Some(spec), _) => Err(CommandError::Arity(spec.name)),
            (None, Err(failure)) => Err(CommandError::Undescribed(failure.to_string())),
            (None, Ok(reply)) if reply.starts_with(b"-") => Err(CommandError::Undescribed(
                "the server refuses COMMAND INFO".into(),
            )),
            (None, Ok(_)) => Err(CommandError::unknown(&command)),
        }
    }

    fn plan(
        &mut self,
        spec: &Spec,
        command: Command,
        router: Router,
    ) -> Result<Request, CommandError> {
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
                let keyed =
                    Keyed::new(spec, (keys, effect, merge), command, &self.settings, router)?;
                match &mut self.transaction {
                    Some(transaction) => transaction.queue_keyed(keyed, &self.settings, router),
                    None => keyed.plan(&self.settings.scripts, router),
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
        let settings = &*self.settings;
        let credentials = &settings.credentials;
        if !matches!(verb, Verb::Ping | Verb::Echo) {
            require_memory(command.bytes.len(), command.len())?;
        }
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
                    .execute(settings, router);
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
            (Verb::Script, None) => return settings.scripts.plan(command, router),
            (Verb::Flush, None) if settings.allows_flush => {
                return Ok(Request::everywhere(
                    router,
                    &message(command.bytes.clone()),
                    Reply::Forward,
                ));
            }
            (Verb::Flush, None) => {
                return Err(CommandError::Unsupported(
                    spec.name,
                    "it would empty every member; allow that with --cache-allow-flush",
                ));
            }
            (Verb::Scan, None) => {
                let ring = router
                    .ring
                    .ok_or(CommandError::Other("ERR the ring has no members yet"))?;
                let (member, scan) = cursor::next(command, ring).map_err(CommandError::Other)?;
                let mut request = Request::local(Reply::Page(member));
                request.exchanges.push(Exchange::new(
                    Route::new([member], 1),
                    Access::Read,
                    message(scan),
                ));
                return Ok(request);
            }
            (Verb::Ping, None) => connection::ping(command)?,
            (Verb::Echo, None) => Reply::echo(command),
            (Verb::Select, None) => connection::select(command, settings.database)?,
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
