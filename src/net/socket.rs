//! TCP connections, to clients and to members.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use smallvec::SmallVec;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

/// Streams and tunnels may be quiet for ever, so only this finds out that a peer's node is gone.
/// HTTP/2 pings would not do: gRPC servers hang up on clients that send them often.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(5));

/// Up to this size, copying pieces together for `send` costs less than `writev`, which goes
/// through the kernel's file layer.
const MAX_GATHERED_BYTES: usize = 2048;

/// Closing a socket with unread data resets it, which can cost the peer the last that it was sent.
/// So what it still sends is read and dropped, for this long.
pub(crate) const LINGER: Duration = Duration::from_millis(500);

pub(crate) struct Socket(TcpStream);

impl Socket {
    pub(crate) fn new(stream: TcpStream) -> Self {
        // These fail only on a socket that is already dead, which its first use reports.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
        Self(stream)
    }

    pub(crate) fn poll_readable(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_read_ready(context)
    }

    /// Closes after these last bytes.
    pub(crate) async fn close(mut self, last: &[u8]) {
        let closing = async {
            self.write_all(last).await?;
            self.shutdown().await?;
            tokio::io::copy(&mut self, &mut tokio::io::sink()).await
        };
        drop(tokio::time::timeout(LINGER, closing).await);
    }

    /// Closes with a reset, so that the kernel delivers nothing more.
    pub(crate) fn abort(self) {
        let _ = SockRef::from(&self.0).set_linger(Some(Duration::ZERO));
    }

    /// Writes what fits at once, to a peer that is about to be dropped.
    pub(crate) fn say_last(&self, words: &str) {
        let _ = self.0.try_write(words.as_bytes());
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = slices {
            return self.poll_write(context, only);
        }
        if slices.iter().map(|slice| slice.len()).sum::<usize>() > MAX_GATHERED_BYTES {
            return Pin::new(&mut self.0).poll_write_vectored(context, slices);
        }
        let mut gathered = SmallVec::<[u8; MAX_GATHERED_BYTES]>::new();
        slices
            .iter()
            .for_each(|slice| gathered.extend_from_slice(slice));
        self.poll_write(context, &gathered)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
