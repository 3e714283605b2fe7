//! A client's socket, with the limits on slow clients.
//!
//! hyper's own timeout cannot tell a connection at rest from one that dribbles its headers, and
//! sets a timer for each request. This looks at the connection now and then instead, so a busy one
//! pays nothing, and a limit takes effect up to half as late again.

use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::sync::CancellationToken;

use super::Client;
use crate::net::{LINGER, Socket, Stall};
use crate::proxy::http::proxy::Proxy;
use crate::proxy::http::refusal::Reason;

pub(super) struct ClientStream {
    stream: Socket,
    client: Arc<Client>,
    proxy: Arc<Proxy>,
    closing: CancellationToken,
    /// Unknown until the first bytes arrive.
    is_http2: Option<bool>,
    /// How many requests had begun when the head of another last started to arrive.
    head_after: Option<usize>,
    seen: Phase,
    seen_since: Instant,
    timer: Pin<Box<Sleep>>,
    writes: Stall,
    is_lingering: bool,
}

/// The numbers count the requests so far, so that equal phases mean that nothing has happened.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    SendingHead(usize),
    Busy,
    Idle(usize),
}

impl ClientStream {
    pub(super) fn new(
        stream: Socket,
        client: Arc<Client>,
        proxy: Arc<Proxy>,
        closing: CancellationToken,
    ) -> Self {
        proxy.metrics.connections.inc();
        Self {
            stream,
            client,
            closing,
            is_http2: None,
            head_after: Some(0),
            seen: Phase::SendingHead(0),
            seen_since: Instant::now(),
            timer: Box::pin(sleep(inspection_period(&proxy))),
            writes: Stall::new(Some(proxy.options.http_client_timeout)),
            is_lingering: false,
            proxy,
        }
    }

    fn note_read(&mut self, bytes: &[u8]) {
        // HTTP/2 chatters between requests, so its bytes do not mean that one is coming.
        if *self
            .is_http2
            .get_or_insert_with(|| bytes.starts_with(b"PRI * HTTP/2"))
        {
            self.head_after = None;
        } else if !self.client.is_busy() {
            self.head_after = Some(self.client.requests_begun());
        }
    }

    fn inspect(&mut self) -> io::Result<()> {
        let phase = match self.client.requests_begun() {
            _ if self.client.is_busy() || self.writes.is_waiting() => Phase::Busy,
            begun if self.head_after == Some(begun) => Phase::SendingHead(begun),
            begun => Phase::Idle(begun),
        };
        if std::mem::replace(&mut self.seen, phase) != phase {
            self.seen_since = Instant::now();
        }
        let (lasted, options) = (self.seen_since.elapsed(), &self.proxy.options);
        match phase {
            Phase::SendingHead(_) if lasted >= options.http_client_timeout => {
                let refusal = Reason::SlowClient
                    .because("the request's headers took longer than --http-client-timeout");
                self.stream.say_last(&refusal.to_http1());
                return Err(self.too_slow());
            }
            // It was asked to close, and has not.
            Phase::Idle(_) if lasted >= options.http_idle_timeout + options.http_client_timeout => {
                return Err(ErrorKind::TimedOut.into());
            }
            Phase::Idle(_) if lasted >= options.http_idle_timeout => self.closing.cancel(),
            _ => {}
        }
        Ok(())
    }

    fn watch_write(
        &mut self,
        context: &mut Context<'_>,
        polled: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.writes
            .watch(context, polled)
            .map(|written| written.unwrap_or_else(|_| Err(self.too_slow())))
    }

    fn too_slow(&self) -> io::Error {
        self.proxy.metrics.refused(Reason::SlowClient);
        ErrorKind::TimedOut.into()
    }
}

fn inspection_period(proxy: &Proxy) -> Duration {
    proxy
        .options
        .http_client_timeout
        .min(proxy.options.http_idle_timeout)
        / 4
}

impl Drop for ClientStream {
    fn drop(&mut self) {
        self.proxy.metrics.connections.dec();
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        if Pin::new(&mut self.stream)
            .poll_read(context, buffer)?
            .is_ready()
        {
            self.note_read(&buffer.filled()[before..]);
            return Poll::Ready(Ok(()));
        }
        loop {
            ready!(self.timer.as_mut().poll(context));
            self.inspect()?;
            let next = Instant::now() + inspection_period(&self.proxy);
            self.timer.as_mut().reset(next);
        }
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.watch_write(context, polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.watch_write(context, polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_lingering {
            ready!(Pin::new(&mut self.stream).poll_shutdown(context))?;
            // A tunnel closes one way at a time, and still wants what comes the other way.
            if self.client.is_tunnel() {
                return Poll::Ready(Ok(()));
            }
            self.is_lingering = true;
            self.timer.as_mut().reset(Instant::now() + LINGER);
        }
        let mut waste = [MaybeUninit::uninit(); 8192];
        while self.timer.as_mut().poll(context).is_pending() {
            let mut waste = ReadBuf::uninit(&mut waste);
            if ready!(Pin::new(&mut self.stream).poll_read(context, &mut waste)).is_err()
                || waste.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
