//! Finding where a server's reply ends.

use bytes::Bytes;

/// Bytes for a server, with the means to find the end of its reply.
#[derive(Clone, Debug)]
pub(crate) struct Message<S> {
    pub bytes: Bytes,
    /// What goes after the first line, if it is too large to copy into `bytes`.
    pub value: Option<Box<Bytes>>,
    pub scanner: S,
}

impl<S> Message<S> {
    pub(crate) fn new(bytes: impl Into<Bytes>, scanner: S) -> Self {
        Self {
            bytes: bytes.into(),
            value: None,
            scanner,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len() + self.value.as_ref().map_or(0, |value| value.len())
    }
}

/// Follows one reply through a stream, in constant memory.
pub(crate) trait Scanner: Copy + Send + 'static {
    /// Reads on through `bytes`, which start where the last call's `consumed` ended.
    fn scan(&mut self, bytes: &[u8]) -> Result<Scanned, OutOfStep>;

    /// How much more the reply is known to have.
    fn owed(&self) -> u64;
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Scanned {
    pub consumed: usize,
    /// `None` until the reply is complete.
    pub status: Option<Status>,
}

/// What a reply says about the server that gave it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Status {
    /// It ran the command. That includes a miss, and errors that are the command's own fault.
    #[default]
    Served,
    /// It serves, but did not take this command: it is out of memory, say.
    Declined,
    /// It serves nothing for now.
    NotReady,
}

/// The stream no longer lines up with the requests, so nothing more on it can be trusted.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct OutOfStep;

/// The first line of `bytes` without its CRLF, and its length with it.
pub(crate) fn reply_line(bytes: &[u8]) -> Result<Option<(&[u8], usize)>, OutOfStep> {
    let Some(end) = memchr::memchr(b'\n', bytes) else {
        return Ok(None);
    };
    let line = bytes[..end].strip_suffix(b"\r").ok_or(OutOfStep)?;
    Ok(Some((line, end + 1)))
}

/// The value of one or more digits, with no sign.
pub(crate) fn decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0_u64, |value, &byte| {
        let digit = byte.is_ascii_digit().then(|| u64::from(byte - b'0'))?;
        value.checked_mul(10)?.checked_add(digit)
    })
}

/// Passes over as much of a payload as is `available`, and says how much that was.
pub(crate) fn skip(payload: &mut u64, available: usize) -> usize {
    let skipped = (*payload).min(available as u64);
    *payload -= skipped;
    skipped as usize
}
