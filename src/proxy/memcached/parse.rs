//! Reading memcached commands.
//!
//! A server that rejects a storage line reads the data after it as commands, and one that stumbles
//! on a long line hangs up. So whatever it checks before the data is checked here, with the same
//! errors. The data of a rejected line is passed over, and if its end is in doubt, nothing more is read.

use smallvec::SmallVec;

use crate::proxy::cache::framing::decimal;

pub(super) const MAX_KEY: usize = 250;
/// The longest line that every memcached waits for, however it is split into packets.
pub(super) const MAX_LINE: usize = 1024;
/// Room for 10,000 of the longest keys.
const MAX_RETRIEVAL_LINE: usize = 4 << 20;
const MAX_META_WORDS: usize = 19;
const BINARY_MAGIC: u8 = 0x80;
const BINARY_HEADER: usize = 24;

const UNKNOWN: &str = "ERROR";
const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";

pub(super) type Words<'a> = SmallVec<[&'a [u8]; 8]>;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Frame<'a> {
    /// How much of the input it takes up.
    pub length: usize,
    pub command: Command<'a>,
    pub noreply: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Command<'a> {
    /// `get`, `gets`, `gat` or `gats`. `head` is the words before the keys.
    Retrieve {
        head: Words<'a>,
        keys: Words<'a>,
    },
    /// A classic command that changes the key in `words[1]`. Any `data` ends in CRLF.
    Update {
        words: Words<'a>,
        data: &'a [u8],
    },
    /// A meta command on the key in `words[1]`.
    Meta {
        words: Words<'a>,
        data: &'a [u8],
    },
    /// A value past the limit. The parser passes over its data without keeping it.
    Oversized {
        words: Words<'a>,
    },
    NoOp,
    Version,
    Quit,
    Flush {
        words: Words<'a>,
    },
    /// A command about one server rather than a key.
    Administrative(&'a [u8]),
    Invalid(&'static str),
    /// There is no memory to plan it.
    TooManyKeys,
    /// The next command cannot be found after these two.
    Unframed(&'static str),
    Binary {
        header: &'a [u8],
    },
}

/// How much of a command may be kept.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub value: usize,
    /// Given the length of a long retrieval, and its keys.
    pub for_keys: fn(usize, usize) -> bool,
}

#[derive(Default)]
pub(super) struct Parser {
    /// Of the command that is arriving.
    pub least_size: usize,
    /// The input has no line break before this.
    searched: usize,
    /// What is still to come of an oversized value.
    unwanted: usize,
}

impl Parser {
    /// How much of the `available` input to drop before the next [`parse`](Self::parse).
    pub(super) fn take_unwanted(&mut self, available: usize) -> usize {
        let count = self.unwanted.min(available);
        self.unwanted -= count;
        count
    }

    /// The command at the start of `input`, once all of it is there.
    pub(super) fn parse<'a>(&mut self, input: &'a [u8], room: Room) -> Option<Frame<'a>> {
        let fatal = |command| Frame {
            length: input.len(),
            command,
            noreply: false,
        };
        if input.first() == Some(&BINARY_MAGIC) {
            return input
                .get(..BINARY_HEADER)
                .map(|header| fatal(Command::Binary { header }));
        }
        let end =
            memchr::memchr(b'\n', &input[self.searched..]).map(|offset| self.searched + offset);
        let length = end.unwrap_or(input.len());
        if length >= MAX_LINE && (length >= MAX_RETRIEVAL_LINE || !is_retrieval(input)) {
            return Some(fatal(Command::Unframed("CLIENT_ERROR line too long")));
        }
        self.searched = length;
        let line = &input[..end?];
        let frame = self.parse_line(
            line.strip_suffix(b"\r").unwrap_or(line),
            &input[length + 1..],
            room,
        )?;
        (self.searched, self.least_size) = (0, 0);
        Some(Frame {
            length: length + 1 + frame.length,
            ..frame
        })
    }

    /// The frame's length counts only what it takes of `rest`.
    fn parse_line<'a>(&mut self, line: &'a [u8], rest: &'a [u8], room: Room) -> Option<Frame<'a>> {
        if line.len() > MAX_LINE
            && !(room.for_keys)(3 * line.len(), memchr::memchr_iter(b' ', line).count())
        {
            return Some(Frame {
                length: 0,
                command: Command::TooManyKeys,
                noreply: false,
            });
        }
        let mut words = split(line);
        let ends_in_noreply =
            words.len() > 2 && words.last().is_some_and(|word| *word == b"noreply");
        let frame = |command, noreply| {
            Some(Frame {
                length: 0,
                command,
                noreply,
            })
        };
        let declared = declared_size(&words, ends_in_noreply);
        let mut reject = |error, noreply| match declared {
            Declared::NoData => frame(Command::Invalid(error), noreply),
            Declared::Size(size) => {
                self.unwanted = size + 2;
                frame(Command::Invalid(error), noreply)
            }
            Declared::Doubtful => frame(Command::Unframed(error), noreply),
        };
        // The server would take a NUL for the end of the line.
        if memchr::memchr(0, line).is_some() {
            return reject(BAD_FORMAT, false);
        }
        let (checked, noreply) = match (words.first().copied().unwrap_or_default(), words.len()) {
            (b"get" | b"gets", 2..) => return frame(retrieval(words, 1), false),
            (b"gat" | b"gats", 2..) => return frame(retrieval(words, 2), false),
            (b"set" | b"add" | b"replace" | b"append" | b"prepend", 5 | 6) => {
                (storage(&mut words, 5), ends_in_noreply)
            }
            (b"cas", 6 | 7) => (storage(&mut words, 6), ends_in_noreply),
            (b"incr" | b"decr", 3 | 4) => (arithmetic(&mut words), ends_in_noreply),
            (b"touch", 3 | 4) => (touch(&mut words), ends_in_noreply),
            (b"delete", 2..=4) => (delete(&mut words, ends_in_noreply), ends_in_noreply),
            (b"mg" | b"ms" | b"md" | b"ma" | b"me", 2..) => (meta(&words), false),
            (b"mn", _) => return frame(Command::NoOp, false),
            (b"version", _) => return frame(Command::Version, false),
            (b"quit", _) => return frame(Command::Quit, false),
            (b"flush_all", 1..=3) => {
                let noreply = words.last().is_some_and(|word| *word == b"noreply");
                words.retain(|word| *word != b"noreply");
                return frame(Command::Flush { words }, noreply);
            }
            (
                name @ (b"stats" | b"verbosity" | b"cache_memlimit" | b"shutdown" | b"slabs"
                | b"lru" | b"lru_crawler" | b"watch" | b"extstore" | b"refresh_certs"),
                _,
            ) => {
                return frame(
                    Command::Administrative(name),
                    words.last().is_some_and(|word| *word == b"noreply"),
                );
            }
            _ => return reject(UNKNOWN, false),
        };
        let data = match checked {
            _ if words[1].len() > MAX_KEY => return reject(BAD_FORMAT, noreply),
            Err(error) => return reject(error, noreply),
            Ok(None) => &[],
            Ok(Some(size)) if size > room.value => {
                self.unwanted = size + 2;
                return frame(Command::Oversized { words }, noreply);
            }
            Ok(Some(size)) => {
                self.least_size = line.len() + size + 4;
                rest.get(..size + 2)?
            }
        };
        let command = match words[0] {
            _ if !data.is_empty() && !data.ends_with(b"\r\n") => {
                Command::Unframed("CLIENT_ERROR bad data chunk")
            }
            [b'm', _] => Command::Meta { words, data },
            _ => Command::Update { words, data },
        };
        Some(Frame {
            length: data.len(),
            command,
            noreply,
        })
    }
}

fn split(line: &[u8]) -> Words<'_> {
    line.split(|&byte| byte == b' ')
        .filter(|word| !word.is_empty())
        .collect()
}

/// What a line says of the data after it, whatever else is wrong with it.
#[derive(Clone, Copy)]
enum Declared {
    NoData,
    Size(usize),
    Doubtful,
}

fn declared_size(words: &Words, noreply: bool) -> Declared {
    let size = match (
        words.first().copied().unwrap_or_default(),
        words.len() - usize::from(noreply),
    ) {
        (b"set" | b"add" | b"replace" | b"append" | b"prepend", 5) | (b"cas", 6) => words.get(4),
        (b"ms", _) => words.get(2),
        (b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas", _) => None,
        _ => return Declared::NoData,
    };
    size.and_then(|size| data_size(size))
        .map_or(Declared::Doubtful, Declared::Size)
}

fn is_retrieval(input: &[u8]) -> bool {
    [&b"get "[..], b"gets ", b"gat ", b"gats "]
        .iter()
        .any(|name| input.starts_with(name))
}

fn retrieval(mut keys: Words, head: usize) -> Command {
    let head: Words = keys.drain(..head).collect();
    if head.get(1).is_some_and(|expiry| !is_expiry(expiry)) {
        Command::Invalid(BAD_EXPIRY)
    } else if keys.iter().any(|key| key.len() > MAX_KEY) {
        Command::Invalid(BAD_FORMAT)
    } else {
        Command::Retrieve { head, keys }
    }
}

/// The size of a command's data if it has any, or its error. Checking cuts off `noreply`.
type Checked = Result<Option<usize>, &'static str>;

fn storage(words: &mut Words, required: usize) -> Checked {
    words.truncate(required);
    let sound = unsigned(words[2]).is_some()
        && is_expiry(words[3])
        && words.get(5).is_none_or(|token| unsigned(token).is_some());
    data_size(words[4])
        .filter(|_| sound)
        .map(Some)
        .ok_or(BAD_FORMAT)
}

fn arithmetic(words: &mut Words) -> Checked {
    words.truncate(3);
    // The server judges a number. It takes some negative ones, which wrap.
    number(words[2])
        .map(|_| None)
        .ok_or("CLIENT_ERROR invalid numeric delta argument")
}

fn touch(words: &mut Words) -> Checked {
    words.truncate(3);
    is_expiry(words[2]).then_some(None).ok_or(BAD_EXPIRY)
}

fn delete(words: &mut Words, noreply: bool) -> Checked {
    // Old clients send a hold time, which must be zero.
    let sound = matches!(words[2..words.len() - usize::from(noreply)], [] | [b"0"]);
    words.truncate(2);
    sound
        .then_some(None)
        .ok_or("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]")
}

/// The server judges the flags: it passes over the data when it rejects one.
fn meta(words: &Words) -> Checked {
    if words.len() > MAX_META_WORDS {
        Err("CLIENT_ERROR options flags too long")
    } else if words[0] == b"ms" {
        words
            .get(2)
            .and_then(|size| data_size(size))
            .map(Some)
            .ok_or(BAD_FORMAT)
    } else {
        Ok(None)
    }
}

/// As C's `strtol` reads it. Leading zeros are bounded, so that a number cannot stretch a line.
pub(super) fn number(word: &[u8]) -> Option<i128> {
    let value = match word {
        [b'-', digits @ ..] => -i128::from(decimal(digits)?),
        [b'+', digits @ ..] | digits => decimal(digits)?.into(),
    };
    (word.len() <= 24).then_some(value)
}

fn unsigned(word: &[u8]) -> Option<u64> {
    number(word)?.try_into().ok()
}

fn is_expiry(word: &[u8]) -> bool {
    number(word).is_some_and(|seconds| i64::try_from(seconds).is_ok())
}

fn data_size(word: &[u8]) -> Option<usize> {
    unsigned(word)
        .filter(|&size| size <= i32::MAX as u64 - 2)
        .map(|size| size as usize)
}

/// Those of a meta command.
pub(super) fn flags<'a>(words: &'a [&'a [u8]]) -> &'a [&'a [u8]] {
    &words[if words[0] == b"ms" { 3 } else { 2 }..]
}

/// The words of a forwarded command, and all that follows its line.
pub(super) fn reopen(message: &[u8]) -> Option<(Words<'_>, &[u8])> {
    let end = memchr::memchr(b'\n', message)?;
    Some((
        split(message[..end].strip_suffix(b"\r")?),
        &message[end + 1..],
    ))
}
