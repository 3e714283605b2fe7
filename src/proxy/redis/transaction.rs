//! `MULTI` to `EXEC`. The proxy holds the commands and sends them all at once, so that no other
//! client's can fall among them on the shared connection.

use super::error::CommandError;
use super::keyed::{Keyed, keyless_position};
use super::reply::Reply;
use super::scan::ReplyScanner;
use super::scripts::Scripts;
use super::{Message, Request, encode};
use crate::proxy::cache::exchange::Access;
use crate::proxy::cache::route::Router;

pub(super) struct Transaction {
    max_size: usize,
    bytes: Vec<u8>,
    commands: usize,
    position: Option<u64>,
    writes: bool,
    doomed: bool,
}

impl Transaction {
    pub(super) fn new(max_size: usize) -> Self {
        let bytes = encode::command(&["MULTI"]);
        Self {
            max_size,
            bytes,
            commands: 0,
            position: None,
            writes: false,
            doomed: false,
        }
    }

    pub(super) fn queue_keyed(
        &mut self,
        keyed: Keyed,
        scripts: &Scripts,
        router: Router,
    ) -> Result<Request, CommandError> {
        // Without a ring there is no telling whether the keys belong together.
        if router.ring.is_none() {
            return Err(CommandError::Other("ERR the ring has no members yet"));
        }
        if let Some(position) = keyed.position(router)?
            && *self.position.get_or_insert(position) != position
        {
            return Err(CommandError::KeysApart);
        }
        if matches!(keyed.access, Access::LeaderFirst(_)) && router.replicates() {
            return Err(CommandError::Unsupported(
                keyed.name,
                "inside MULTI, each replica would choose differently",
            ));
        }
        self.writes |= !matches!(keyed.access, Access::Read);
        self.queue(&keyed.into_bytes(scripts, router)?)
    }

    pub(super) fn queue(&mut self, command: &[u8]) -> Result<Request, CommandError> {
        if self.bytes.len() + command.len() > self.max_size {
            return Err(CommandError::Other(
                "ERR the transaction is larger than the sidecar's limit",
            ));
        }
        if !self.doomed {
            self.bytes.extend_from_slice(command);
            self.commands += 1;
        }
        Ok(Request::local(Reply::fixed("+QUEUED\r\n")))
    }

    pub(super) fn doom(&mut self) {
        (self.doomed, self.bytes) = (true, Vec::new());
    }

    pub(super) fn execute(mut self, router: Router) -> Result<Request, CommandError> {
        if self.doomed {
            return Err(CommandError::Other(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        self.bytes.extend(encode::command(&["EXEC"]));
        let message = Message {
            bytes: self.bytes.into(),
            scanner: ReplyScanner::new(self.commands + 2),
        };
        let position = self.position.unwrap_or_else(|| keyless_position(router));
        let access = if self.writes {
            Access::Write
        } else {
            Access::Read
        };
        Ok(Request::at(router, position, access, message, Reply::Last))
    }
}
