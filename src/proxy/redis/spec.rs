//! What kind of command a name stands for.

use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64;

use super::keys::Keys;
use super::table::COMMANDS;

const LONGEST_NAME: usize = 24;
/// A power of two, and several times the number of commands.
const SLOTS: usize = 1024;

#[derive(Debug)]
pub(super) struct Spec {
    pub name: &'static str,
    /// As a server gives it: the number of arguments with the name, or minus the least number.
    pub arity: i8,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    /// For the owner of its keys. If it has a `Merge`, they may have different owners.
    Keyed(Keys, Effect, Option<Merge>),
    Session(Verb),
    Unsupported(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Read,
    Write,
}

/// How the replies to the parts of a split command become one.
#[derive(Clone, Copy, Debug)]
pub(super) enum Merge {
    Values,
    Sum,
    Status,
}

/// The commands that name no key, and that the session deals with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    Auth,
    Client,
    Discard,
    Echo,
    Exec,
    Hello,
    Info,
    Multi,
    Ping,
    Quit,
    Reset,
    Script,
    Select,
    Unwatch,
}

/// An open-addressed table of the commands. Its keys are fixed, so no input can lengthen a search.
static INDEX: LazyLock<[Option<&Spec>; SLOTS]> = LazyLock::new(|| {
    let mut index = [None; SLOTS];
    for spec in COMMANDS {
        if let Some(slot) = slots_for(spec.name.as_bytes()).find(|&slot| index[slot].is_none()) {
            index[slot] = Some(spec);
        }
    }
    index
});

fn slots_for(name: &[u8]) -> impl Iterator<Item = usize> + use<> {
    let first = xxh3_64(name) as usize % SLOTS;
    (first..first + SLOTS).map(|slot| slot % SLOTS)
}

impl Spec {
    pub(super) fn find(name: &[u8]) -> Option<&'static Self> {
        let mut buffer = [0; LONGEST_NAME];
        let lowered = buffer.get_mut(..name.len())?;
        lowered
            .iter_mut()
            .zip(name)
            .for_each(|(to, from)| *to = from.to_ascii_lowercase());
        slots_for(lowered)
            .map_while(|slot| INDEX[slot])
            .find(|spec| spec.name.as_bytes() == lowered)
    }

    pub(super) fn takes(&self, arguments: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        if self.arity < 0 {
            arguments >= arity
        } else {
            arguments == arity
        }
    }
}
