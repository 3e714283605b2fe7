//! What kind of command a name stands for.

use super::keys::Keys;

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
    /// The server chooses what it writes, in a way that the proxy cannot repeat.
    RandomWrite,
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
    Flush,
    Hello,
    Info,
    Multi,
    Ping,
    Quit,
    Reset,
    Scan,
    Script,
    Select,
    Unwatch,
}

impl Spec {
    pub(super) fn takes(&self, arguments: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        if self.arity < 0 {
            arguments >= arity
        } else {
            arguments == arity
        }
    }
}
