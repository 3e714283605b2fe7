//! Commands for the owner of their keys.

use bytes::Bytes;

use super::error::CommandError;
use super::keys::{Indexes, Keys};
use super::parse::Command;
use super::reply::Reply;
use super::scan::ReplyScanner;
use super::scripts::Scripts;
use super::spec::{Effect, Merge, Spec};
use super::{Request, Settings, encode, message, replay};
use crate::net::memory;
use crate::proxy::cache::exchange::{Access, Exchange};
use crate::proxy::cache::route::{Router, Split};

pub(super) struct Keyed<'a> {
    pub name: &'static str,
    pub access: Access<ReplyScanner>,
    pub merge: Option<Merge>,
    command: Command<'a>,
    keys: Indexes,
}

impl<'a> Keyed<'a> {
    pub(super) fn new(
        spec: &Spec,
        (keys, effect, merge): (Keys, Effect, Option<Merge>),
        command: Command<'a>,
        settings: &Settings,
        router: Router,
    ) -> Result<Self, CommandError> {
        // A server finds a missing value only when it runs the command, which matters inside MULTI.
        let (keys, merge) = match keys {
            Keys::Pairs if command.len().is_multiple_of(2) => (Keys::Leading(1), None),
            _ => (keys, merge),
        };
        let keys = keys
            .find(&command, settings.database)
            .map_err(|why| CommandError::Unsupported(spec.name, why))?;
        let access = match effect {
            Effect::Read => Access::Read,
            Effect::RandomWrite if router.replicates() => {
                return Err(CommandError::Unsupported(
                    spec.name,
                    "each replica would choose differently",
                ));
            }
            Effect::Write | Effect::RandomWrite => {
                replay::needed_for(spec.name, &command).map_or(Access::Write, Access::LeaderFirst)
            }
        };
        Ok(Self {
            name: spec.name,
            access,
            merge,
            command,
            keys,
        })
    }

    /// The one position of all its keys, if it has any.
    pub(super) fn position(&self, router: Router) -> Result<Option<u64>, CommandError> {
        let mut positions = self
            .keys
            .iter()
            .map(|&index| router.position(self.command.argument(index)));
        let first = positions.next();
        if positions.all(|position| Some(position) == first) {
            Ok(first)
        } else {
            Err(CommandError::KeysApart)
        }
    }

    /// What to send to the servers.
    pub(super) fn into_bytes(
        self,
        scripts: &Scripts,
        router: Router,
    ) -> Result<Bytes, CommandError> {
        // Both are written anew, for each replica to get the same.
        let is_script = self.name.starts_with("eval");
        if (is_script || matches!(self.access, Access::LeaderFirst(_))) && router.replicates() {
            require_memory(self.command.bytes.len(), self.command.len())?;
        }
        if is_script && router.replicates() {
            return scripts.spell_out(self.name, self.command);
        }
        Ok(self.command.bytes)
    }

    pub(super) fn plan(self, scripts: &Scripts, router: Router) -> Result<Request, CommandError> {
        let position = match (self.position(router), self.merge) {
            (Ok(position), _) => position.unwrap_or_else(|| keyless_position(router)),
            (Err(_), Some(merge)) => return self.split(merge, router),
            (Err(error), None) => return Err(error),
        };
        let access = self.access;
        Ok(Request::at(
            router,
            position,
            access,
            message(self.into_bytes(scripts, router)?),
            Reply::Forward,
        ))
    }

    fn split(&self, merge: Merge, router: Router) -> Result<Request, CommandError> {
        require_memory(2 * self.command.bytes.len(), self.keys.len())?;
        let arguments_per_key = (self.command.len() - 1) / self.keys.len();
        let mut split = Split::default();
        for &key in &self.keys {
            let body = split.add(router, self.command.argument(key), usize::MAX);
            (key..key + arguments_per_key)
                .for_each(|index| encode::bulk(self.command.argument(index), body));
        }
        let exchanges = split.batches.into_iter().map(|batch| {
            let mut bytes = Vec::with_capacity(32 + batch.body.len());
            encode::header(b'*', 1 + batch.keys * arguments_per_key, &mut bytes);
            encode::bulk(self.name.as_bytes(), &mut bytes);
            bytes.extend_from_slice(&batch.body);
            Exchange::new(batch.route, self.access, message(bytes))
        });
        let reply = match merge {
            Merge::Values => Reply::Values { order: split.order },
            Merge::Sum => Reply::Sum,
            Merge::Status => Reply::Forward,
        };
        Ok(Request {
            exchanges: exchanges.collect(),
            positions: split.positions,
            ..Request::local(reply)
        })
    }
}

/// A command without keys could go anywhere. Going where the empty key would keeps it in one place.
pub(super) fn keyless_position(router: Router) -> u64 {
    router.position(b"")
}

pub(super) fn require_memory(bytes: usize, keys: usize) -> Result<(), CommandError> {
    memory::fits_copy(bytes, keys)
        .then_some(())
        .ok_or(CommandError::OutOfMemory)
}
