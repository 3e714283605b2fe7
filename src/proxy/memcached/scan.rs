//! Finding the end of a memcached reply.

use crate::proxy::cache::framing::{
    OutOfStep, Scanned, Scanner, Verdict, decimal, reply_line, skip,
};

/// Sent after a quiet command, which may get no reply of its own, and its answer.
pub(super) const FENCE: &[u8] = b"mn\r\n";
pub(super) const FENCE_REPLY: &[u8] = b"MN\r\n";

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReplyScanner {
    /// The reply runs until [`FENCE_REPLY`].
    fenced: bool,
    /// What is left of a value, with its CRLF.
    payload: u64,
    last_line_seen: bool,
    verdict: Verdict,
}

impl ReplyScanner {
    pub(super) fn new(fenced: bool) -> Self {
        Self {
            fenced,
            ..Self::default()
        }
    }

    fn take_line(&mut self, line: &[u8]) -> Result<(), OutOfStep> {
        let mut words = line.split(|&byte| byte == b' ');
        let with_crlf = |size: Option<&[u8]>| decimal(size?)?.checked_add(2);
        self.last_line_seen = !self.fenced;
        match words.next().unwrap_or_default() {
            b"VALUE" => {
                self.payload = with_crlf(words.nth(2)).ok_or(OutOfStep)?;
                self.last_line_seen = false;
            }
            b"VA" => self.payload = with_crlf(words.next()).ok_or(OutOfStep)?,
            b"MN" if self.fenced => self.last_line_seen = true,
            b"SERVER_ERROR" => self.verdict = Verdict::Declined,
            // Only known commands are forwarded, so the server has taken data for a command.
            b"MN" | b"ERROR" => return Err(OutOfStep),
            _ => {}
        }
        Ok(())
    }
}

impl Scanner for ReplyScanner {
    fn scan(&mut self, bytes: &[u8]) -> Result<Scanned, OutOfStep> {
        let mut consumed = 0;
        loop {
            consumed += skip(&mut self.payload, bytes.len() - consumed);
            if self.payload == 0 && self.last_line_seen {
                return Ok(Scanned {
                    consumed,
                    verdict: Some(self.verdict),
                });
            }
            let Some((line, length)) = reply_line(&bytes[consumed..])? else {
                return Ok(Scanned {
                    consumed,
                    verdict: None,
                });
            };
            self.take_line(line)?;
            consumed += length;
        }
    }
}
