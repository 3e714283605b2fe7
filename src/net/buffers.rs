//! The bytes on their way in from a socket and out to it. Both grow only with what they hold, and
//! shrink again after a large message.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::socket::Socket;

const SMALLEST_READ: usize = 2 << 10;
const LARGEST_READ: usize = 64 << 10;
/// An empty buffer that has held more than this is given back.
const LARGEST_KEPT: usize = 2 * LARGEST_READ;
/// Below this, copying bytes is cheaper than pointing the kernel at them.
const SMALLEST_SHARED: usize = 8 << 10;
const SLICES_PER_WRITE: usize = 32;

#[derive(Default)]
pub(crate) struct Inbox {
    pub bytes: BytesMut,
    last_read: usize,
    has_grown: bool,
}

impl Inbox {
    /// Reads once, so that no socket can hog its worker. `waker` is woken when there is more.
    pub(crate) fn fill(&mut self, stream: &mut Socket, waker: &Waker) -> Poll<io::Result<usize>> {
        let mut context = Context::from_waker(waker);
        std::task::ready!(stream.poll_readable(&mut context))?;
        self.bytes
            .reserve((2 * self.last_read).clamp(SMALLEST_READ, LARGEST_READ));
        self.last_read =
            std::task::ready!(pin!(stream.read_buf(&mut self.bytes)).poll(&mut context))?;
        self.has_grown |= self.bytes.len() > LARGEST_KEPT;
        // tokio takes a short read to mean that the socket is empty, which saves a system call.
        if self.last_read > 0 && stream.poll_readable(&mut context).is_ready() {
            waker.wake_by_ref();
        }
        Poll::Ready(Ok(self.last_read))
    }

    pub(crate) fn shrink(&mut self) {
        if self.has_grown && self.bytes.is_empty() {
            *self = Self::default();
        }
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    chunks: VecDeque<Bytes>,
    /// What follows the chunks. Small messages gather here.
    tail: Vec<u8>,
    queued: u64,
    sent: u64,
}

impl Outbox {
    pub(crate) fn put(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
        self.queued += bytes.len() as u64;
    }

    /// Like [`put`](Self::put), but large messages are not copied.
    pub(crate) fn share(&mut self, bytes: &Bytes) {
        if bytes.len() < SMALLEST_SHARED {
            return self.put(bytes);
        }
        self.seal_tail();
        self.chunks.push_back(bytes.clone());
        self.queued += bytes.len() as u64;
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunks.push_back(std::mem::take(&mut self.tail).into());
        }
    }

    pub(crate) fn len(&self) -> usize {
        (self.queued - self.sent) as usize
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queued == self.sent
    }

    /// How many bytes have ever been put in.
    pub(crate) fn queued(&self) -> u64 {
        self.queued
    }

    /// How many bytes have ever been written.
    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    /// Writes all that the socket will take. If some is left, `waker` is woken when it takes more.
    pub(crate) fn flush(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        waker: &Waker,
    ) -> io::Result<()> {
        let mut context = Context::from_waker(waker);
        while !self.is_empty() {
            let stream = Pin::new(&mut *stream);
            let written = if self.chunks.is_empty() {
                stream.poll_write(&mut context, &self.tail)
            } else {
                let pieces = self
                    .chunks
                    .iter()
                    .map(|chunk| &chunk[..])
                    .chain([&self.tail[..]]);
                let slices: Vec<IoSlice> =
                    pieces.take(SLICES_PER_WRITE).map(IoSlice::new).collect();
                stream.poll_write_vectored(&mut context, &slices)
            };
            match written? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(count) => self.advance(count),
                Poll::Pending => break,
            }
        }
        Ok(())
    }

    fn advance(&mut self, mut count: usize) {
        self.sent += count as u64;
        if self.is_empty() && self.tail.capacity() <= LARGEST_KEPT {
            self.chunks.clear();
            return self.tail.clear();
        }
        self.seal_tail();
        while let Some(chunk) = self.chunks.front_mut() {
            if count < chunk.len() {
                return chunk.advance(count);
            }
            count -= chunk.len();
            self.chunks.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn bytes_leave_in_order_however_little_the_socket_takes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut near, mut far) = tokio::io::duplex(3_000);
        let (mut outbox, mut expected, mut received) = (Outbox::default(), Vec::new(), Vec::new());
        for round in 0.. {
            if round < 300 {
                let size = if random.bool() {
                    random.usize(..50)
                } else {
                    random.usize(..3 * SMALLEST_SHARED)
                };
                let message: Bytes = std::iter::repeat_with(|| random.u8(..))
                    .take(size)
                    .collect();
                expected.extend_from_slice(&message);
                outbox.share(&message);
            } else if received.len() == expected.len() {
                break;
            }
            tokio::task::yield_now().await;
            outbox.flush(&mut near, Waker::noop()).unwrap();
            if outbox.sent() > received.len() as u64 {
                far.read_buf(&mut received).await.unwrap();
            }
        }
        assert!(received == expected && outbox.is_empty());
    }
}
