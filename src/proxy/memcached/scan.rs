//! Finding the end of a memcached reply.

use crate::proxy::cache::framing::{
    OutOfStep, Scanned, Scanner, Status, decimal, reply_line, skip,
};

/// Sent after a quiet command, which may get no reply of its own, and its answer.
pub(super) const SENTINEL: &[u8] = b"mn\r\n";
pub(super) const SENTINEL_REPLY: &[u8] = b"MN\r\n";

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReplyScanner {
    /// The reply runs until [`SENTINEL_REPLY`].
    has_sentinel: bool,
    /// What is left of a value, with its CRLF.
    payload: u64,
    last_line_seen: bool,
    status: Status,
}

impl ReplyScanner {
    pub(super) fn new(has_sentinel: bool) -> Self {
        Self {
            has_sentinel,
            ..Self::default()
        }
    }

    fn take_line(&mut self, line: &[u8]) -> Result<(), OutOfStep> {
        let mut words = line.split(|&byte| byte == b' ');
        let with_crlf = |size: Option<&[u8]>| decimal(size?)?.checked_add(2);
        self.last_line_seen = !self.has_sentinel;
        match words.next().unwrap_or_default() {
            b"VALUE" => {
                self.payload = with_crlf(words.nth(2)).ok_or(OutOfStep)?;
                self.last_line_seen = false;
            }
            b"VA" => self.payload = with_crlf(words.next()).ok_or(OutOfStep)?,
            b"MN" if self.has_sentinel => self.last_line_seen = true,
            b"SERVER_ERROR" => self.status = Status::Declined,
            // Only known commands are forwarded, so the server has taken data for a command.
            b"MN" | b"ERROR" => return Err(OutOfStep),
            _ => {}
        }
        Ok(())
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
            if self.payload == 0 && self.last_line_seen {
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
            self.take_line(line)?;
            consumed += length;
        }
    }
}
