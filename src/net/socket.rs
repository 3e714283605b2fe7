//! A connection to a client or a member, with or without TLS.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::files::Counted;
use super::memory::{self, Use};
use super::stall::Stall;

/// Streams and tunnels may be quiet for ever, so only this finds out that a peer's node is gone.
/// HTTP/2 pings would not do: gRPC servers hang up on clients that send them often.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(5));
/// What the kernel may hold for a peer that does not read. It would otherwise be megabytes.
const MAX_UNSENT_BYTES: u32 = 256 << 10;
/// Up to this size, copying pieces together for `send` costs less than `writev`, which goes
/// through the kernel's file layer.
const MAX_GATHERED_BYTES: usize = 2048;
/// Closing a socket with unread data resets it, which can cost the peer the last that it was sent.
/// So what it still sends is read and dropped, for this long.
const LINGER: Duration = Duration::from_millis(500);

pub(super) type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(crate) struct Socket {
    stream: Stream,
    unread: Bytes,
    memory: memory::Wait,
    /// With the timeout, if its peer is not to stall a write.
    writes: Option<(Stall, Option<Duration>)>,
    _counted: Option<Counted>,
}

pub(super) fn tune(stream: &TcpStream) {
    // These fail only on a socket that is already dead, which its first use reports.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE);
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
}

impl Socket {
    pub(super) fn new(stream: Stream, counted: impl Into<Option<Counted>>) -> Self {
        Self {
            stream,
            unread: Bytes::new(),
            memory: memory::Wait::default(),
            writes: None,
            _counted: counted.into(),
        }
    }

    /// From now on a write fails with [`Stalled`](super::Stalled) if the peer takes nothing for
    /// `timeout`, or while others wait for memory.
    pub(crate) fn limit_writes(&mut self, timeout: Option<Duration>) {
        self.writes = Some((Stall::default(), timeout));
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.writes
            .as_ref()
            .is_some_and(|(stall, _)| stall.has_lasted())
    }

    pub(crate) fn waits_for_memory(&self) -> bool {
        self.memory.is_waiting()
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(self.stream, Either::Right(_))
    }

    /// What ALPN settled on.
    pub(crate) fn protocol(&self) -> Option<&[u8]> {
        match &self.stream {
            Either::Left(_) => None,
            Either::Right(tls) => tls.get_ref().1.alpn_protocol(),
        }
    }

    fn tcp(&self) -> &TcpStream {
        match &self.stream {
            Either::Left(tcp) => tcp,
            Either::Right(tls) => tls.get_ref().0,
        }
    }

    /// Has these bytes read again, by whatever takes the socket over.
    pub(crate) fn unread(&mut self, bytes: Bytes) {
        self.unread = bytes;
    }

    /// Ready if there may be something to read, and memory for it. It makes no system call.
    pub(crate) fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let is_buffered =
            matches!(&self.stream, Either::Right(tls) if !tls.get_ref().1.wants_read());
        if !is_buffered && self.unread.is_empty() {
            ready!(self.tcp().poll_read_ready(context))?;
        }
        let room = self
            .memory
            .poll(context, 0, || memory::fits(Use::Read, 0).then_some(()));
        room.map_err(|exhausted| io::Error::new(ErrorKind::OutOfMemory, exhausted))
    }

    /// Closes after these last bytes.
    pub(crate) async fn close(mut self, last: &[u8]) {
        let closing = async {
            self.write_all(last).await?;
            self.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        drop(tokio::time::timeout(LINGER, closing).await);
    }

    /// Closes with a reset, so that the kernel delivers nothing more.
    pub(crate) fn abort(self) {
        let _ = SockRef::from(self.tcp()).set_linger(Some(Duration::ZERO));
    }

    fn watch<T>(
        &mut self,
        context: &mut Context<'_>,
        polled: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match &mut self.writes {
            Some((stall, timeout)) if polled.is_pending() => {
                let stalled = ready!(stall.poll_holding(context, *timeout));
                return Poll::Ready(Err(io::Error::new(ErrorKind::TimedOut, stalled)));
            }
            Some((stall, _)) => stall.note_progress(),
            None => {}
        }
        polled
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let count = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.split_to(count));
            return Poll::Ready(Ok(()));
        }
        if self.waits_for_memory() || !memory::fits(Use::Read, 0) {
            ready!(self.poll_readable(context))?;
        }
        match ready!(Pin::new(&mut self.stream).poll_read(context, buffer)) {
            // Many peers close without TLS's close_notify, and the protocols mark their own ends.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            read => Poll::Ready(read),
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.watch(context, polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = slices {
            return self.poll_write(context, only);
        }
        if slices.iter().map(|slice| slice.len()).sum::<usize>() <= MAX_GATHERED_BYTES {
            let mut gathered = SmallVec::<[u8; MAX_GATHERED_BYTES]>::new();
            slices
                .iter()
                .for_each(|slice| gathered.extend_from_slice(slice));
            return self.poll_write(context, &gathered);
        }
        let polled = match &mut self.stream {
            Either::Left(tcp) => Pin::new(tcp).poll_write_vectored(context, slices),
            Either::Right(tls) => Pin::new(tls).poll_write_vectored(context, slices),
        };
        self.watch(context, polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_tls() {
            return Poll::Ready(Ok(()));
        }
        let polled = Pin::new(&mut self.stream).poll_flush(context);
        self.watch(context, polled)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_shutdown(context);
        self.watch(context, polled)
    }
}
