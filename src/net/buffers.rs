//! The bytes on their way in from a socket and out to it. Both grow only with what they hold, and
//! are small again when the socket is at rest.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use smallvec::SmallVec;
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::memory::{self, Exhausted, Use};
use super::socket::Socket;

const SMALLEST_READ: usize = 2 << 10;
const LARGEST_READ: usize = 64 << 10;
/// An empty buffer that is larger than this is given back.
const LARGEST_KEPT: usize = 8 << 10;
/// A message past this size needs room in the budget. Blocks so large go back to the system when freed.
const LARGE: usize = 128 << 10;
/// Below this, copying bytes is cheaper than pointing the kernel at them.
const SMALLEST_SHARED: usize = 8 << 10;
const MOST_AHEAD: usize = 1 << 30;
const SLICES_PER_WRITE: usize = 32;

#[derive(Default)]
pub(crate) struct Inbox {
    pub bytes: BytesMut,
    /// What follows `bytes`, read before it is needed.
    ahead: VecDeque<BytesMut>,
    last_read: usize,
    /// Of the block that `bytes` is in.
    size: usize,
    memory: memory::Wait,
}

impl Inbox {
    /// Adds one read's worth to `bytes`. Zero means that the peer has sent all that it will.
    pub(crate) fn poll_fill(
        &mut self,
        socket: &mut Socket,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if let Some(block) = self.ahead.front_mut() {
            // No more than there is room for, or a buffer that was sized for its message would double.
            let spare = self.bytes.capacity() - self.bytes.len();
            let piece = block.split_to(block.len().min(if self.bytes.len() > LARGE {
                spare.max(1)
            } else {
                LARGEST_READ
            }));
            self.ahead.pop_front_if(|block| block.is_empty());
            self.bytes.extend_from_slice(&piece);
            self.size = self.size.max(self.bytes.capacity());
            return Poll::Ready(Ok(piece.len()));
        }
        if socket.poll_readable(context)?.is_pending() {
            self.shrink();
            return Poll::Pending;
        }
        if self.bytes.len() <= LARGE {
            // What is read is held until a peer takes it, so while memory is tight that is little.
            let largest = if memory::fits(Use::Ahead, 0) {
                LARGEST_READ
            } else {
                LARGEST_KEPT
            };
            self.bytes
                .reserve((2 * self.last_read).clamp(SMALLEST_READ, largest));
            self.size = self.size.max(self.bytes.capacity());
        }
        self.last_read = ready!(pin!(socket.read_buf(&mut self.bytes)).poll(context))?;
        Poll::Ready(Ok(self.last_read))
    }

    /// Reads for a later [`poll_fill`](Self::poll_fill).
    pub(crate) fn poll_ahead(
        &mut self,
        socket: &mut Socket,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        ready!(socket.poll_readable(context))?;
        let partial = self
            .ahead
            .pop_back_if(|block| block.len() < block.capacity());
        let mut block = partial.unwrap_or_else(|| BytesMut::with_capacity(LARGE));
        let read = pin!(socket.read_buf(&mut block)).poll(context);
        self.ahead.extend((!block.is_empty()).then_some(block));
        read
    }

    pub(crate) fn may_read_ahead(&self) -> bool {
        self.ahead.len() < MOST_AHEAD / LARGE && memory::fits(Use::Ahead, LARGE)
    }

    /// Ready if another fill may add something. tokio takes a short read to mean that the socket
    /// is empty, which saves a system call.
    pub(crate) fn poll_more(&self, socket: &mut Socket, context: &mut Context<'_>) -> Poll<()> {
        if self.has_ahead() {
            Poll::Ready(())
        } else {
            socket.poll_readable(context).map(drop)
        }
    }

    pub(crate) fn has_ahead(&self) -> bool {
        !self.ahead.is_empty()
    }

    /// Whether it has more memory than an idle connection's may.
    pub(crate) fn is_large(&self) -> bool {
        self.size > LARGEST_KEPT || self.has_ahead()
    }

    pub(crate) fn memory_wait(&self) -> &memory::Wait {
        &self.memory
    }

    /// Makes room for the message that `bytes` starts with, which has at least `total` bytes. A
    /// large one waits until it fits, and `may_begin` at that size.
    pub(crate) fn poll_reserve(
        &mut self,
        context: &mut Context<'_>,
        total: usize,
        may_begin: fn(usize) -> bool,
    ) -> Poll<Result<(), Exhausted>> {
        let bytes = &mut self.bytes;
        let total = total.max(bytes.len() + 1);
        if total <= LARGE || bytes.capacity() >= total {
            self.memory.stop();
            // The start of a small message must not keep a large one's block alive.
            if self.size > 4 * total.max(LARGE) {
                *bytes = BytesMut::from(&bytes[..]);
                self.size = bytes.capacity();
            }
            return Poll::Ready(Ok(()));
        }
        let size = total
            .max(bytes.len() + bytes.len() / 4)
            .saturating_add(SMALLEST_READ);
        // A block that nothing else points into grows in place.
        let reused = if bytes.capacity() == self.size {
            self.size
        } else {
            0
        };
        let has_begun = bytes.len() > 2 * LARGE;
        let mut grow = || {
            let mut block = Vec::from(std::mem::take(bytes));
            block.reserve_exact(size - block.len());
            *bytes = Bytes::from(block).into();
            bytes.capacity()
        };
        let attempt = || {
            (has_begun || may_begin(size)).then(|| memory::allocate(size - reused, &mut grow))?
        };
        self.size = ready!(self.memory.poll(context, size, attempt))?;
        Poll::Ready(Ok(()))
    }

    pub(crate) fn shrink(&mut self) {
        if self.size > LARGEST_KEPT && self.bytes.is_empty() {
            (self.bytes, self.size) = (BytesMut::new(), 0);
        }
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    chunks: VecDeque<Bytes>,
    /// What follows the chunks. Small messages gather here.
    tail: Vec<u8>,
    /// How many bytes have ever come before the tail.
    sealed: u64,
    sent: u64,
    /// TLS may still hold some of what was sent.
    is_unflushed: bool,
}

impl Outbox {
    pub(crate) fn put(&mut self, bytes: &[u8]) {
        if self.tail.len() >= LARGE && self.tail.len() + bytes.len() > self.tail.capacity() {
            self.seal_tail();
        }
        self.tail.extend_from_slice(bytes);
    }

    /// For many small pieces.
    pub(crate) fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    /// Like [`put`](Self::put), but large messages are not copied.
    pub(crate) fn share(&mut self, bytes: &Bytes) {
        if bytes.len() < SMALLEST_SHARED {
            return self.put(bytes);
        }
        self.seal_tail();
        self.chunks.push_back(bytes.clone());
        self.sealed += bytes.len() as u64;
    }

    /// Whether there is memory to [`share`](Self::share) these replies in so many pieces.
    pub(crate) fn fits_pieces<'a>(replies: impl Iterator<Item = &'a Bytes>, pieces: usize) -> bool {
        let bytes: usize = replies.map(Bytes::len).sum();
        memory::fits_copy(bytes.min(pieces * SMALLEST_SHARED), pieces)
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.sealed += self.tail.len() as u64;
            self.chunks.push_back(std::mem::take(&mut self.tail).into());
        }
    }

    pub(crate) fn len(&self) -> usize {
        (self.queued() - self.sent) as usize
    }

    pub(crate) fn is_flushed(&self) -> bool {
        self.len() == 0 && !self.is_unflushed
    }

    /// How many bytes have ever been put in.
    pub(crate) fn queued(&self) -> u64 {
        self.sealed + self.tail.len() as u64
    }

    /// How many bytes have ever been written.
    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    /// Writes all that the socket will take.
    pub(crate) fn poll_flush(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while self.len() > 0 {
            let socket = Pin::new(&mut *socket);
            let written = if self.chunks.is_empty() {
                socket.poll_write(context, &self.tail)
            } else {
                let pieces = self
                    .chunks
                    .iter()
                    .map(|chunk| &chunk[..])
                    .chain([&self.tail[..]]);
                let slices: SmallVec<[IoSlice; SLICES_PER_WRITE]> =
                    pieces.take(SLICES_PER_WRITE).map(IoSlice::new).collect();
                socket.poll_write_vectored(context, &slices)
            };
            match ready!(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.advance(count),
            }
        }
        if self.is_unflushed {
            ready!(Pin::new(socket).poll_flush(context))?;
            self.is_unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    fn advance(&mut self, mut count: usize) {
        (self.sent, self.is_unflushed) = (self.sent + count as u64, true);
        if self.len() == 0 && self.tail.capacity() <= LARGEST_KEPT {
            self.sealed = self.sent;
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
            let _ = outbox.poll_flush(
                &mut near,
                &mut Context::from_waker(std::task::Waker::noop()),
            );
            if outbox.sent() > received.len() as u64 {
                far.read_buf(&mut received).await.unwrap();
            }
        }
        assert!(received == expected && outbox.is_flushed());
    }
}
