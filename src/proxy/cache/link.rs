//! One pipelined connection to a server, which all of a worker's clients share.
//!
//! A link in *trouble* refuses messages at once, so only those already queued pay for a timeout. It
//! leaves that state by itself, when the server answers again.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Buf;
use futures::future::BoxFuture;
use tokio::time::Instant;

use super::dial::{Dialled, Endpoint, SILENCE, dial};
use super::exchange::Answer;
use super::failure::Failure;
use super::framing::{Message, OutOfStep, Scanner, Status};
use super::protocol::{Protocol, Proxy};
use crate::net::{Inbox, Outbox, Socket};
use crate::process::backoff::Backoff;

/// A silent connection is kept for this many timeouts. If the server was only paused, the writes
/// that it has yet to read then take effect before any newer one, and not after.
const TIMEOUTS_BEFORE_REDIAL: u32 = 10;
/// Every moment spent waiting to redial is one of missed writes, so the usual waits are cut.
const REDIAL_SPEEDUP: u32 = 8;
/// How long a call may be delayed in all by earlier replies that wait for memory. It is time enough to close
/// the clients that do not read.
const LONGEST_DELAY: Duration = Duration::from_millis(500);

/// Whom a reply is for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub client: usize,
    pub request: u64,
    pub exchange: u32,
    pub slot: u8,
}

/// Every ticket that a link accepts comes back in exactly one of these.
pub(crate) type Completion = (Ticket, Result<Answer, Failure>);

pub(crate) struct Link<P: Protocol> {
    pub endpoint: Endpoint,
    proxy: Arc<Proxy<P>>,
    waker: Waker,
    connection: Connection,
    trouble: Option<Failure>,
    backoff: Backoff,
    inbox: Inbox,
    outbox: Outbox,
    calls: VecDeque<Call<P::Scanner>>,
    /// How much of the inbox belongs to the oldest call.
    scanned: usize,
    /// Why the oldest call's reply is being read only to get beyond it.
    discarding: Option<Failure>,
    /// When the oldest call last made headway.
    progress: Instant,
}

enum Connection {
    /// Dialled when next needed.
    Closed,
    Dialing(BoxFuture<'static, Dialled>),
    Open(Socket),
}

/// A message whose reply is owed.
struct Call<S> {
    /// `None` once it has timed out.
    ticket: Option<Ticket>,
    scanner: S,
    /// Where the message ends in the outgoing stream.
    end: u64,
    /// How long the link had waited for memory before this call.
    waited_before: Duration,
}

impl<P: Protocol> Link<P> {
    pub(crate) fn new(endpoint: Endpoint, proxy: Arc<Proxy<P>>, waker: Waker) -> Self {
        Self {
            endpoint,
            proxy,
            waker,
            connection: Connection::Closed,
            trouble: None,
            backoff: Backoff::default(),
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            calls: VecDeque::new(),
            scanned: 0,
            discarding: None,
            progress: Instant::now(),
        }
    }

    /// Queues a message until the next [`flush`](Self::flush).
    pub(crate) fn enqueue(
        &mut self,
        message: &Message<P::Scanner>,
        ticket: Ticket,
    ) -> Result<(), Failure> {
        if let Some(failure) = &self.trouble {
            return Err(failure.clone());
        }
        if matches!(self.connection, Connection::Closed) {
            self.dial(Duration::ZERO);
        }
        match &message.value {
            None => self.outbox.share(&message.bytes),
            Some(value) => {
                let line = memchr::memchr(b'\n', &message.bytes).map_or(0, |end| end + 1);
                self.outbox.put(&message.bytes[..line]);
                self.outbox.share(value);
                self.outbox.put(&message.bytes[line..]);
            }
        }
        self.calls.push_back(Call {
            ticket: Some(ticket),
            scanner: message.scanner,
            end: self.outbox.queued(),
            waited_before: self.inbox.memory_wait().total(),
        });
        Ok(())
    }

    pub(crate) fn has_unsent(&self) -> bool {
        !self.outbox.is_flushed()
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }

    pub(crate) fn flush(&mut self, completions: &mut Vec<Completion>) {
        let Connection::Open(stream) = &mut self.connection else {
            return;
        };
        let before = self.outbox.sent();
        if let Poll::Ready(Err(error)) = self
            .outbox
            .poll_flush(stream, &mut Context::from_waker(&self.waker))
        {
            return self.disconnect(&error, completions);
        }
        // Later messages do not count: the kernel accepts them even for a server that is hung.
        if self.outbox.sent() > before && self.calls.front().is_some_and(|call| call.end > before) {
            self.progress = Instant::now();
        }
    }

    /// Does what its waker was woken for, short of writing.
    pub(crate) fn drive(&mut self, completions: &mut Vec<Completion>) {
        if let Connection::Dialing(dialing) = &mut self.connection {
            match dialing.as_mut().poll(&mut Context::from_waker(&self.waker)) {
                Poll::Pending => {}
                Poll::Ready(Err((failure, cause))) => self.fail_dial(failure, &cause, completions),
                Poll::Ready(Ok(stream)) => {
                    self.connection = Connection::Open(stream);
                    self.progress = Instant::now();
                    self.recover();
                }
            }
        }
        match self.poll_read() {
            // The silence is then ours, and not the server's.
            Poll::Pending if self.waits_for_memory() => self.progress = Instant::now(),
            Poll::Pending => {}
            Poll::Ready(Err(error)) => self.disconnect(&error, completions),
            Poll::Ready(Ok(0)) => self.disconnect(&"the server closed it", completions),
            Poll::Ready(Ok(_)) => match self.take_replies(completions) {
                Ok(()) if self.calls.is_empty() => self.recover(),
                Ok(()) => self.progress = Instant::now(),
                Err(OutOfStep) => {
                    self.disconnect(&"its replies do not match the requests", completions)
                }
            },
        }
    }

    /// Reads once, so that no socket can hog its worker.
    fn poll_read(&mut self) -> Poll<std::io::Result<usize>> {
        let Connection::Open(socket) = &mut self.connection else {
            return Poll::Pending;
        };
        let context = &mut Context::from_waker(&self.waker);
        if let (Some(call), None) = (self.calls.front(), &self.discarding) {
            let size = self.scanned.saturating_add(call.scanner.owed() as usize);
            let waited = self.inbox.memory_wait().total();
            let is_in_the_way =
                (self.calls.get(1)).is_some_and(|next| waited > next.waited_before + LONGEST_DELAY);
            match self.inbox.poll_reserve(context, size, |_| true) {
                Poll::Ready(Ok(())) => {}
                Poll::Pending if !is_in_the_way => return Poll::Pending,
                _ => {
                    self.discarding = Some(Failure::OutOfMemory);
                    self.inbox.bytes.advance(std::mem::take(&mut self.scanned));
                }
            }
        }
        if self.discarding.is_some()
            && ready!(self.inbox.poll_reserve(context, 0, |_| true)).is_err()
        {
            return Poll::Ready(Err(std::io::ErrorKind::OutOfMemory.into()));
        }
        let read = ready!(self.inbox.poll_fill(socket, context))?;
        if read > 0 && self.inbox.poll_more(socket, context).is_ready() {
            self.waker.wake_by_ref();
        }
        Poll::Ready(Ok(read))
    }

    fn waits_for_memory(&self) -> bool {
        self.inbox.memory_wait().is_waiting()
            || matches!(&self.connection, Connection::Open(socket) if socket.waits_for_memory())
    }

    fn take_replies(&mut self, completions: &mut Vec<Completion>) -> Result<(), OutOfStep> {
        let (received, max_size) = (&mut self.inbox.bytes, self.proxy.policy.max_size);
        while !received.is_empty() {
            let call = self.calls.front_mut().ok_or(OutOfStep)?;
            let scanned = call.scanner.scan(&received[self.scanned..])?;
            self.scanned += scanned.consumed;
            // The allowance is for the header of a value that is itself just within the limit.
            if self.scanned.saturating_add(call.scanner.owed() as usize) > max_size + 1024 {
                self.discarding.get_or_insert(Failure::ReplyTooLarge);
            }
            if self.discarding.is_some() {
                received.advance(std::mem::take(&mut self.scanned));
            }
            let Some(status) = scanned.status else {
                let endless_line = received.len() - self.scanned > max_size;
                return if endless_line { Err(OutOfStep) } else { Ok(()) };
            };
            let reply = received
                .split_to(std::mem::take(&mut self.scanned))
                .freeze();
            let body = self.discarding.take().map_or(Ok(reply), Err);
            let result = match status {
                Status::NotReady => Err(Failure::NotReady(self.endpoint.member.clone())),
                _ => Ok(Answer { status, body }),
            };
            completions.extend(call.ticket.map(|ticket| (ticket, result)));
            self.calls.pop_front();
        }
        self.inbox.shrink();
        Ok(())
    }

    /// When the server's silence will have lasted too long.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let timeouts = if self.trouble.is_some() {
            TIMEOUTS_BEFORE_REDIAL
        } else {
            1
        };
        let waiting = matches!(self.connection, Connection::Open(_)) && !self.calls.is_empty();
        waiting.then(|| self.progress + self.proxy.policy.timeout * timeouts)
    }

    /// Acts on a deadline that has passed.
    pub(crate) fn time_out(&mut self, completions: &mut Vec<Completion>) {
        if self.trouble.is_some() {
            self.close();
            return self.dial(Duration::ZERO);
        }
        let failure = Failure::Timeout(self.endpoint.member.clone());
        self.fail_calls(&failure, completions);
        self.enter_trouble(failure, &SILENCE);
    }

    fn dial(&mut self, delay: Duration) {
        let dialing = dial(self.proxy.clone(), self.endpoint.clone(), delay);
        self.connection = Connection::Dialing(Box::pin(dialing));
        self.waker.wake_by_ref();
    }

    fn fail_dial(&mut self, failure: Failure, cause: &str, completions: &mut Vec<Completion>) {
        self.fail_calls(&failure, completions);
        self.close();
        self.enter_trouble(failure, &cause);
        let delay = self.backoff.next_wait() / REDIAL_SPEEDUP;
        self.dial(delay);
    }

    /// Servers close connections when they restart or find them idle, so this is not yet trouble.
    fn disconnect(&mut self, cause: &dyn Display, completions: &mut Vec<Completion>) {
        if !self.calls.is_empty() {
            let (
                Endpoint {
                    member, address, ..
                },
                requests,
            ) = (&self.endpoint, self.calls.len());
            tracing::warn!(protocol = P::NAME, %member, %address, %cause, requests, "lost a cache connection");
        }
        self.fail_calls(
            &Failure::Disconnected(self.endpoint.member.clone()),
            completions,
        );
        self.close();
        if self.trouble.is_some() {
            self.dial(Duration::ZERO);
        }
    }

    fn fail_calls(&mut self, failure: &Failure, completions: &mut Vec<Completion>) {
        let tickets = self.calls.iter_mut().filter_map(|call| call.ticket.take());
        completions.extend(tickets.map(|ticket| (ticket, Err(failure.clone()))));
    }

    fn close(&mut self) {
        if let Connection::Open(stream) =
            std::mem::replace(&mut self.connection, Connection::Closed)
        {
            // Or the kernel would go on delivering writes that newer ones have overtaken.
            stream.abort();
        }
        (self.inbox, self.outbox, self.calls) = Default::default();
        (self.scanned, self.discarding) = (0, None);
    }

    fn enter_trouble(&mut self, failure: Failure, cause: &dyn Display) {
        if self.trouble.as_ref() != Some(&failure) {
            let Endpoint {
                member, address, ..
            } = &self.endpoint;
            tracing::warn!(protocol = P::NAME, %member, %address, %cause, "a cache server is failing");
        }
        if self.trouble.replace(failure).is_none() {
            self.proxy.metrics.failing_connections.inc();
        }
    }

    fn recover(&mut self) {
        if self.trouble.take().is_some() {
            let Endpoint {
                member, address, ..
            } = &self.endpoint;
            tracing::info!(protocol = P::NAME, %member, %address, "a cache server answers again");
            self.proxy.metrics.failing_connections.dec();
            self.backoff.reset();
        }
    }
}

impl<P: Protocol> Drop for Link<P> {
    fn drop(&mut self) {
        if self.trouble.is_some() {
            self.proxy.metrics.failing_connections.dec();
        }
    }
}
