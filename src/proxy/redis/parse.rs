//! Reading Redis commands.
//!
//! A command is forwarded byte for byte, and a server hangs up on one that it finds malformed. So
//! this accepts no spelling that a server would not.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

use super::{encode, inline};
use crate::proxy::cache::framing::{decimal, skip};

/// A server's own limit, `proto-max-bulk-len`.
const MAX_ARGUMENT: u64 = 512 << 20;
const MAX_ARGUMENTS: u64 = 1 << 20;
const MAX_INLINE: usize = 64 << 10;
/// A sigil, a 64-bit number and CRLF.
const MAX_HEADER: usize = 23;
const KEPT_SPANS: usize = 128;

/// A breach of the protocol, after which the next command cannot be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Malformed(pub &'static str);

/// A command in RESP, with its name as argument 0.
#[derive(Debug)]
pub(super) struct Command<'a> {
    pub bytes: Bytes,
    spans: &'a [Range<usize>],
}

impl<'a> Command<'a> {
    pub(super) fn new(bytes: Bytes, spans: &'a [Range<usize>]) -> Self {
        Self { bytes, spans }
    }

    pub(super) fn len(&self) -> usize {
        self.spans.len()
    }

    /// Empty if there is no such argument.
    pub(super) fn argument(&self, index: usize) -> &[u8] {
        self.spans
            .get(index)
            .map_or(&[], |span| &self.bytes[span.clone()])
    }

    /// Whether an argument is this word, in any case.
    pub(super) fn says(&self, index: usize, word: &str) -> bool {
        self.argument(index).eq_ignore_ascii_case(word.as_bytes())
    }

    pub(super) fn arguments_from(&self, first: usize) -> impl ExactSizeIterator<Item = &[u8]> {
        (first..self.len()).map(|index| self.argument(index))
    }
}

/// Resumes where the input last ran out, so a command costs the same however it is split.
#[derive(Default)]
pub(super) struct Parser {
    spans: Vec<Range<usize>>,
    /// How many arguments the unfinished command has; zero between commands.
    expected: usize,
    offset: usize,
    /// Where the argument that is arriving will end.
    least_size: usize,
    skipping: Option<Skipping>,
}

/// What is left of a command that is being passed over.
struct Skipping {
    name: Vec<u8>,
    arguments: usize,
    payload: u64,
}

impl Parser {
    /// Takes a command off `input`, once all of it is there.
    pub(super) fn parse(
        &mut self,
        input: &mut BytesMut,
        max_size: usize,
    ) -> Result<Option<Command<'_>>, Malformed> {
        while self.expected == 0 {
            self.spans.clear();
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {
                    let invalid = Malformed("invalid multibulk length");
                    let Some((count, length)) = header(input, invalid)? else {
                        return Ok(None);
                    };
                    match count {
                        None | Some(0) => input.advance(length),
                        Some(count @ ..=MAX_ARGUMENTS) => {
                            (self.expected, self.offset) = (count as usize, length)
                        }
                        Some(_) => return Err(invalid),
                    }
                }
                Some(_) => {
                    let Some(words) = self.take_inline(input)? else {
                        return Ok(None);
                    };
                    if !words.is_empty() {
                        return self
                            .parse(&mut encode::command(&words).as_slice().into(), max_size);
                    }
                }
            }
        }
        while self.spans.len() < self.expected {
            let Some(span) = next_argument(input, self.offset)? else {
                return Ok(None);
            };
            self.least_size = span.end + 2;
            if self.least_size > max_size {
                return Err(Malformed("the command is larger than the sidecar's limit"));
            }
            match input.get(span.end..span.end + 2) {
                None => return Ok(None),
                Some(b"\r\n") => {}
                Some(_) => {
                    return Err(Malformed(
                        "a bulk string does not end where its length says",
                    ));
                }
            }
            self.offset = span.end + 2;
            self.spans.push(span);
        }
        (self.expected, self.least_size) = (0, 0);
        Ok(Some(Command {
            bytes: input.split_to(std::mem::take(&mut self.offset)).freeze(),
            spans: &self.spans,
        }))
    }

    /// Call this after each command, so that a wide one does not cost an idle client memory.
    pub(super) fn release(&mut self) {
        self.spans.clear();
        self.spans.shrink_to(KEPT_SPANS);
    }

    pub(super) fn expected_bytes(&self) -> usize {
        self.least_size
    }

    /// Drops a command as it arrives, and at its end gives the start of its name, in lower case.
    pub(super) fn skip(&mut self, input: &mut BytesMut) -> Result<Option<Vec<u8>>, Malformed> {
        let lowered = |name: &[u8]| name[..name.len().min(MAX_HEADER)].to_ascii_lowercase();
        if self.skipping.is_none()
            && let Some(command) = self.parse(input, usize::MAX)?
        {
            return Ok(Some(lowered(command.argument(0))));
        }
        if self.skipping.is_none() && (!self.spans.is_empty() || self.least_size > MAX_INLINE) {
            let name = lowered(self.spans.first().map_or(&[], |span| &input[span.clone()]));
            input.advance(self.offset);
            let skipping = Some(Skipping {
                name,
                arguments: self.expected - self.spans.len(),
                payload: 0,
            });
            *self = Self {
                skipping,
                ..Self::default()
            };
        }
        while let Some(rest) = &mut self.skipping {
            input.advance(skip(&mut rest.payload, input.len()));
            if rest.payload == 0 && rest.arguments == 0 {
                return Ok(self.skipping.take().map(|it| it.name));
            }
            let Some(span) = next_argument(input, 0)? else {
                break;
            };
            (rest.arguments, rest.payload) = (rest.arguments - 1, span.end as u64 + 2);
        }
        Ok(None)
    }

    fn take_inline(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Vec<u8>>>, Malformed> {
        let end = memchr::memchr(b'\n', &input[self.offset..]).map(|found| self.offset + found);
        self.offset = end.unwrap_or(input.len());
        if self.offset > MAX_INLINE {
            return Err(Malformed("too big inline request"));
        }
        let Some(end) = end else { return Ok(None) };
        self.offset = 0;
        inline::split(&input.split_to(end + 1))
            .map(Some)
            .ok_or(Malformed("unbalanced quotes in request"))
    }
}

/// Where a command that has been parsed before has its arguments.
pub(super) fn spans(command: &[u8]) -> Vec<Range<usize>> {
    let at = |offset| next_argument(command, offset).ok().flatten();
    let first = memchr::memchr(b'\n', command).and_then(|end| at(end + 1));
    std::iter::successors(first, |span| at(span.end + 2)).collect()
}

/// Where the argument that starts at `offset` has its bytes, which may be yet to come.
fn next_argument(input: &[u8], offset: usize) -> Result<Option<Range<usize>>, Malformed> {
    match input.get(offset) {
        None => return Ok(None),
        Some(b'$') => {}
        Some(_) => return Err(Malformed("expected '$': an argument must be a bulk string")),
    }
    let invalid = Malformed("invalid bulk length");
    let Some((size, length)) = header(&input[offset..], invalid)? else {
        return Ok(None);
    };
    let start = offset + length;
    let end = start + size.filter(|&size| size <= MAX_ARGUMENT).ok_or(invalid)? as usize;
    Ok(Some(start..end))
}

/// The number after a sigil, or `None` for a negative one, and the length of its line.
fn header(input: &[u8], invalid: Malformed) -> Result<Option<(Option<u64>, usize)>, Malformed> {
    let Some(end) = input
        .iter()
        .take(MAX_HEADER)
        .position(|&byte| byte == b'\n')
    else {
        return if input.len() < MAX_HEADER {
            Ok(None)
        } else {
            Err(invalid)
        };
    };
    let number = match &input[1..end] {
        b"0\r" => Some(0),
        [b'-', digits @ .., b'\r'] if decimal(digits).is_some() => None,
        [digits @ .., b'\r'] if !digits.starts_with(b"0") => Some(decimal(digits).ok_or(invalid)?),
        _ => return Err(invalid),
    };
    Ok(Some((number, end + 1)))
}
