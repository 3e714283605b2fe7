//! `MULTI` to `EXEC`. The proxy holds the commands and sends them all at once, so that no other
//! client's can fall among them on the shared connection.

use bytes::{Bytes, BytesMut};

use super::error::CommandError;
use super::keyed::{Keyed, keyless_position, require_memory};
use super::parse::Parser;
use super::reply::Reply;
use super::scan::ReplyScanner;
use super::spec::Kind;
use super::{Message, Request, Settings, message};
use crate::net::memory::{self, Use};
use crate::proxy::cache::exchange::Access;
use crate::proxy::cache::route::Router;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

pub(super) struct Transaction {
    max_size: usize,
    bytes: Vec<u8>,
    commands: usize,
    scope: Scope,
    writes: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Scope {
    NoKeys,
    At(u64),
    /// Its commands run one by one, each on its own members.
    Split,
    Doomed,
}

impl Transaction {
    pub(super) fn new(max_size: usize) -> Self {
        Self {
            max_size,
            bytes: MULTI.into(),
            commands: 0,
            scope: Scope::NoKeys,
            writes: false,
        }
    }

    pub(super) fn queue_keyed(
        &mut self,
        keyed: Keyed,
        settings: &Settings,
        router: Router,
    ) -> Result<Request, CommandError> {
        // Without a ring there is no telling whether the keys belong together.
        if router.ring.is_none() {
            return Err(CommandError::Other("ERR the ring has no members yet"));
        }
        self.scope = match (self.scope, keyed.position(router)) {
            (_, Err(error)) if keyed.merge.is_none() => return Err(error),
            (scope @ (Scope::Split | Scope::Doomed), _) | (scope, Ok(None)) => scope,
            (Scope::NoKeys, Ok(Some(position))) => Scope::At(position),
            (Scope::At(known), Ok(Some(position))) if known == position => self.scope,
            _ if settings.splits_transactions => Scope::Split,
            _ => return Err(CommandError::TransactionApart),
        };
        if matches!(keyed.access, Access::LeaderFirst(_)) && router.replicates() {
            return Err(CommandError::Unsupported(
                keyed.name,
                "inside MULTI, each replica would choose differently",
            ));
        }
        self.writes |= !matches!(keyed.access, Access::Read);
        self.queue(&keyed.into_bytes(&settings.scripts, router)?)
    }

    pub(super) fn queue(&mut self, command: &[u8]) -> Result<Request, CommandError> {
        let size = self.bytes.len() + command.len();
        if size > self.max_size {
            return Err(CommandError::Other(
                "ERR the transaction is larger than the sidecar's limit",
            ));
        }
        if self.scope != Scope::Doomed {
            if size + EXEC.len() > self.bytes.capacity() {
                let more = command.len() + EXEC.len() + self.bytes.len() / 4 + 256;
                // It is held for as long as the client likes, so it leaves room for other messages.
                if size > 16 << 10
                    && !memory::fits(Use::Ahead, more)
                    && !memory::leaves_room_for_replies(size)
                {
                    return Err(CommandError::OutOfMemory);
                }
                self.bytes.reserve_exact(more);
            }
            self.bytes.extend_from_slice(command);
            self.commands += 1;
        }
        Ok(Request::local(Reply::fixed("+QUEUED\r\n")))
    }

    pub(super) fn doom(&mut self) {
        (self.scope, self.bytes) = (Scope::Doomed, Vec::new());
    }

    pub(super) fn execute(
        mut self,
        settings: &Settings,
        router: Router,
    ) -> Result<Request, CommandError> {
        let position = match self.scope {
            Scope::Doomed => {
                return Err(CommandError::Other(
                    "EXECABORT Transaction discarded because of previous errors.",
                ));
            }
            Scope::Split => return self.execute_split(settings, router),
            Scope::At(position) => position,
            Scope::NoKeys => keyless_position(router),
        };
        self.bytes.extend(EXEC);
        let message = Message::new(self.bytes, ReplyScanner::new(self.commands + 2));
        let access = if self.writes {
            Access::Write
        } else {
            Access::Read
        };
        Ok(Request::at(router, position, access, message, Reply::Last))
    }

    /// Nothing is sent unless every command can be planned.
    fn execute_split(self, settings: &Settings, router: Router) -> Result<Request, CommandError> {
        require_memory(0, 4 * self.commands)?;
        let mut input = BytesMut::from(Bytes::from(self.bytes)).split_off(MULTI.len());
        let (mut parser, mut parts) = (Parser::default(), Vec::new());
        let mut whole = Request::local(Reply::Forward);
        while let Ok(Some(command)) = parser.parse(&mut input, usize::MAX) {
            let part = match settings
                .catalog
                .find(&command)
                .map(|spec| (spec, spec.kind))
            {
                Ok((spec, Kind::Keyed(keys, effect, merge))) => {
                    let mut keyed =
                        Keyed::new(spec, (keys, effect, merge), command, settings, router)?;
                    // A read that failed over could find a later write of this same transaction.
                    if self.writes && matches!(keyed.access, Access::Read) {
                        keyed.access = Access::Write;
                    }
                    keyed.plan(&settings.scripts, router)?
                }
                _ => Request::at(
                    router,
                    keyless_position(router),
                    Access::Read,
                    message(command.bytes),
                    Reply::Forward,
                ),
            };
            parts.push((part.reply, part.exchanges.len()));
            whole.exchanges.extend(part.exchanges);
            whole.positions.extend(part.positions);
        }
        Ok(Request {
            reply: Reply::Each(parts),
            ..whole
        })
    }
}
