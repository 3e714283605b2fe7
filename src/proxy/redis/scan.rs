//! Finding the end of a RESP2 or RESP3 reply.
//!
//! An aggregate only adds to the count of elements still to come, so nesting takes no stack.

use crate::proxy::cache::framing::{
    OutOfStep, Scanned, Scanner, Status, decimal, reply_line, skip,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct ReplyScanner {
    elements: u64,
    /// What is left of a bulk string, with its CRLF.
    payload: u64,
    status: Status,
}

impl ReplyScanner {
    /// Follows this many replies as if they were one.
    pub(super) fn new(replies: usize) -> Self {
        Self {
            elements: replies as u64,
            payload: 0,
            status: Status::Served,
        }
    }

    fn take_line(&mut self, line: &[u8]) -> Option<()> {
        self.elements -= 1;
        let nested = match line {
            b"$-1" | b"*-1" | [b'+' | b':' | b'_' | b',' | b'#' | b'(', ..] => 0,
            [b'-', error @ ..] => {
                self.status = self.status.max(status_of(error));
                0
            }
            [b'$' | b'=' | b'!', size @ ..] => {
                self.payload = decimal(size)?.checked_add(2)?;
                0
            }
            [b'*' | b'~', count @ ..] => decimal(count)?,
            [b'%', pairs @ ..] => decimal(pairs)?.checked_mul(2)?,
            // Attributes come before the element that they describe.
            [b'|', pairs @ ..] => decimal(pairs)?.checked_mul(2)?.checked_add(1)?,
            // That leaves pushes, which nothing forwarded can subscribe to.
            _ => return None,
        };
        self.elements = self.elements.checked_add(nested)?;
        Some(())
    }
}

impl Scanner for ReplyScanner {
    fn owed(&self) -> u64 {
        self.payload
    }

    fn scan(&mut self, bytes: &[u8]) -> Result<Scanned, OutOfStep> {
        let mut consumed = 0;
        loop {
            consumed += skip(&mut self.payload, bytes.len() - consumed);
            if self.payload == 0 && self.elements == 0 {
                return Ok(Scanned {
                    consumed,
                    status: Some(self.status),
                });
            }
            let Some((line, length)) = reply_line(&bytes[consumed..])? else {
                return Ok(Scanned {
                    consumed,
                    status: None,
                });
            };
            self.take_line(line).ok_or(OutOfStep)?;
            consumed += length;
        }
    }
}

fn status_of(error: &[u8]) -> Status {
    match error.split(|&byte| byte == b' ').next().unwrap_or_default() {
        // Scripts make up codes of their own, and this one is a likely choice.
        b"BUSY" if error.starts_with(b"BUSY Redis ") || error.starts_with(b"BUSY Valkey ") => {
            Status::NotReady
        }
        b"LOADING" | b"MASTERDOWN" => Status::NotReady,
        b"OOM" | b"READONLY" | b"MISCONF" | b"NOREPLICAS" | b"NOSCRIPT" | b"NOAUTH" | b"NOPERM"
        | b"EXECABORT" => Status::Declined,
        _ => Status::Served,
    }
}

/// The whole elements that `bytes` starts with.
pub(super) fn elements(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let scanned = ReplyScanner::new(1).scan(bytes).ok()?;
        bytes.split_off(..scanned.status.map(|_| scanned.consumed)?)
    })
}

/// What follows the first line: the elements of an aggregate, or a bulk string with its CRLF.
pub(super) fn contents(element: &[u8]) -> &[u8] {
    memchr::memchr(b'\n', element).map_or(&[], |end| &element[end + 1..])
}

/// A simple or a bulk string. `None` for a null, or any other type.
pub(super) fn text(element: &[u8]) -> Option<&[u8]> {
    match element {
        [b'+', line @ ..] => line,
        [b'$', ..] => contents(element),
        _ => return None,
    }
    .strip_suffix(b"\r\n")
}
