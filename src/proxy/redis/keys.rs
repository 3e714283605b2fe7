//! Which of a command's arguments are keys.

use smallvec::{SmallVec, smallvec};

use super::parse::Command;
use crate::proxy::cache::framing::decimal;

pub(super) const BLOCKING: &str = "it would block a connection that clients share";
pub(super) const ONE_DATABASE: &str = "a ring has only one database, which --redis-db chooses";
pub(super) const ONE_SERVER: &str = "it is about one server; send it to a member";

pub(super) type Indexes = SmallVec<[usize; 4]>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Keys {
    None,
    /// This many, straight after the name.
    Leading(usize),
    /// This argument and all after it.
    From(usize),
    /// Keys and values in turn.
    Pairs,
    /// This argument says how many follow it.
    Counted(usize),
    /// A destination, and then a count as above.
    FirstAndCounted,
    /// One, after a subcommand.
    Subcommand,
    /// A source and a destination, which an option can put in another database.
    Copy,
    /// One, and any `STORE` among the options.
    Sort,
    /// One, and any `STORE` or `STOREDIST` from this argument on.
    Radius(usize),
    /// The first half of what follows `STREAMS`.
    Streams,
    /// As a server's `COMMAND` has them.
    Described(&'static [KeySpec]),
}

#[derive(Debug)]
pub(super) struct KeySpec {
    pub begin: Begin,
    pub extent: Extent,
    pub step: usize,
}

#[derive(Debug)]
pub(super) enum Begin {
    Index(usize),
    /// After this word, which is looked for from an index on, or if that is negative, back from the end.
    Keyword(Box<str>, i64),
}

/// Its indexes count from where the keys begin.
#[derive(Debug)]
pub(super) enum Extent {
    /// A negative `last` counts from the end. With a `limit`, only that fraction of the rest is keys.
    Range {
        last: i64,
        limit: usize,
    },
    Counted {
        count: usize,
        first: usize,
    },
}

impl KeySpec {
    fn find(&self, command: &Command) -> Option<impl Iterator<Item = usize> + use<>> {
        let length = command.len();
        let from_end = |index: i64| length.checked_sub(index.unsigned_abs() as usize);
        let begin = match &self.begin {
            Begin::Index(index) => *index,
            Begin::Keyword(word, start @ 0..) => {
                (*start as usize..length).find(|&it| command.says(it, word))? + 1
            }
            Begin::Keyword(word, start) => {
                (1..=from_end(*start)?).rfind(|&it| command.says(it, word))? + 1
            }
        };
        let rest = length.checked_sub(begin)?;
        let (first, count) = match self.extent {
            Extent::Range {
                last: last @ 0.., ..
            } => (0, last as usize + 1),
            Extent::Range { last, limit } => (
                0,
                (rest / limit.max(1) + 1).checked_sub(last.unsigned_abs() as usize)?,
            ),
            Extent::Counted { count, first } => {
                let keys = decimal(command.argument(begin.checked_add(count)?))?;
                (first, (keys as usize).saturating_mul(self.step))
            }
        };
        let end = begin + rest.min(first.saturating_add(count));
        Some((begin + rest.min(first)..end).step_by(self.step.max(1)))
    }
}

impl Keys {
    /// Their indexes, or why the command cannot be sharded. A command whose syntax is wrong may
    /// come out with too few; whichever server gets it will reject it in its own words.
    pub(super) fn find(self, command: &Command, database: u16) -> Result<Indexes, &'static str> {
        Ok(match self {
            Self::None => smallvec![],
            Self::Leading(count) => (1..=count).collect(),
            Self::From(first) => (first..command.len()).collect(),
            Self::Pairs => (1..command.len()).step_by(2).collect(),
            Self::Counted(index) => counted(command, index).collect(),
            Self::FirstAndCounted => [1].into_iter().chain(counted(command, 2)).collect(),
            Self::Subcommand if command.says(0, "memory") && !command.says(1, "usage") => {
                return Err(ONE_SERVER);
            }
            Self::Subcommand => (2..command.len().min(3)).collect(),
            Self::Copy if copies_to_another_database(command, database) => {
                return Err(ONE_DATABASE);
            }
            Self::Copy => smallvec![1, 2],
            Self::Sort => sort(command)?,
            Self::Radius(first_option) => radius(command, first_option),
            Self::Streams => streams(command)?,
            Self::Described(specs) => specs
                .iter()
                .filter_map(|it| it.find(command))
                .flatten()
                .collect(),
        })
    }
}

fn counted(command: &Command, index: usize) -> std::ops::Range<usize> {
    let available = command.len().saturating_sub(index + 1) as u64;
    let count = decimal(command.argument(index))
        .filter(|&count| count <= available)
        .unwrap_or(0);
    index + 1..index + 1 + count as usize
}

fn copies_to_another_database(command: &Command, database: u16) -> bool {
    (3..command.len() - 1).any(|index| {
        command.says(index, "db") && decimal(command.argument(index + 1)) != Some(database.into())
    })
}

fn sort(command: &Command) -> Result<Indexes, &'static str> {
    let (mut index, mut store) = (2, None);
    while index + 1 < command.len() {
        if command.says(index, "store") {
            store = Some(index + 1);
            index += 1;
        } else if command.says(index, "by") || command.says(index, "get") {
            if command.argument(index + 1).contains(&b'*') {
                return Err("a BY or GET pattern reads keys that other members may own");
            }
            index += 1;
        }
        index += 1;
    }
    Ok([1].into_iter().chain(store).collect())
}

fn radius(command: &Command, mut index: usize) -> Indexes {
    let mut store = None;
    while index + 1 < command.len() {
        if command.says(index, "store") || command.says(index, "storedist") {
            index += 1;
            store = Some(index);
        }
        index += 1;
    }
    [1].into_iter().chain(store).collect()
}

fn streams(command: &Command) -> Result<Indexes, &'static str> {
    let mut index = 1;
    while index < command.len() && !command.says(index, "streams") {
        if command.says(index, "block") {
            return Err(BLOCKING);
        }
        // A group or a consumer may have any name, even that of an option.
        index += if command.says(index, "group") { 3 } else { 1 };
    }
    let first = index + 1;
    Ok((first..first + command.len().saturating_sub(first) / 2).collect())
}
