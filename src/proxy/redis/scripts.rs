//! Scripts by their digest.
//!
//! If only some of a key's replicas knew a digest, they would run the script and the rest would not,
//! and the client's retry would run it twice. So on a replicated ring no server is sent a digest: the
//! proxy sends the script itself, or answers `NOSCRIPT` for them all.

use std::collections::HashMap;

use bytes::Bytes;
use parking_lot::Mutex;
use sha1::{Digest, Sha1};

use super::error::CommandError;
use super::parse::Command;
use super::reply::Reply;
use super::{Request, encode, message};
use crate::proxy::cache::route::Router;

const MOST_BYTES: usize = 4 << 20;
const OVERHEAD_PER_SCRIPT: usize = 128;

#[derive(Default)]
pub(super) struct Scripts(Mutex<Known>);

#[derive(Default)]
struct Known {
    by_digest: HashMap<Vec<u8>, Bytes>,
    bytes: usize,
}

impl Scripts {
    /// `SCRIPT LOAD` and `SCRIPT EXISTS`, which concern every member.
    pub(super) fn plan(&self, command: &Command, router: Router) -> Result<Request, CommandError> {
        let reply = if command.says(1, "load") {
            self.remember(command.argument(2));
            Reply::Any
        } else if !command.says(1, "exists") {
            return Err(CommandError::unknown_subcommand(command.argument(1)));
        } else if router.replicates() && command.len() > 2 {
            let known = command
                .arguments_from(2)
                .map(|digest| self.recall(digest).is_some());
            return Ok(Request::local(Reply::flags(known)));
        } else {
            Reply::EveryFlag {
                count: command.len() - 2,
            }
        };
        Ok(Request::everywhere(
            router,
            &message(command.bytes.clone()),
            reply,
        ))
    }

    /// A command of the `EVAL` family as one that carries its script.
    pub(super) fn spell_out(&self, name: &str, command: Command) -> Result<Bytes, CommandError> {
        let Some(suffix) = name.strip_prefix("evalsha") else {
            self.remember(command.argument(1));
            return Ok(command.bytes);
        };
        let script = self.recall(command.argument(1));
        let script = script.ok_or(CommandError::Other(
            "NOSCRIPT No matching script. Please use EVAL.",
        ))?;
        let name = format!("eval{suffix}");
        let arguments: Vec<&[u8]> = [name.as_bytes(), &script]
            .into_iter()
            .chain(command.arguments_from(2))
            .collect();
        Ok(encode::command(&arguments).into())
    }

    fn remember(&self, script: &[u8]) {
        let cost = script.len() + OVERHEAD_PER_SCRIPT;
        if cost > MOST_BYTES {
            return;
        }
        let nibbles = Sha1::digest(script)
            .into_iter()
            .flat_map(|byte| [byte >> 4, byte & 15]);
        let digest: Vec<u8> = nibbles
            .map(|nibble| b"0123456789abcdef"[usize::from(nibble)])
            .collect();
        let mut known = self.0.lock();
        if known.by_digest.contains_key(&digest) {
            return;
        }
        // Clients load a script again when it is missing, as they must after a server's restart.
        if known.bytes + cost > MOST_BYTES {
            *known = Known::default();
        }
        known.bytes += cost;
        known
            .by_digest
            .insert(digest, Bytes::copy_from_slice(script));
    }

    fn recall(&self, digest: &[u8]) -> Option<Bytes> {
        self.0
            .lock()
            .by_digest
            .get(&digest.to_ascii_lowercase())
            .cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_scripts_displaces_the_old_ones() {
        let scripts = Scripts::default();
        let digest = b"E0E1F9FABFC9D4800C877A703B823AC0578FF8DB";
        scripts.remember(b"return 1");
        assert_eq!(scripts.recall(digest), Some("return 1".into()));
        (0..5).for_each(|byte| scripts.remember(&vec![byte; MOST_BYTES / 4]));
        assert_eq!(scripts.recall(digest), None);
        assert!(scripts.0.lock().bytes <= MOST_BYTES);
    }
}
