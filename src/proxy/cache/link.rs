//! One pipelined connection to a server, which all of a worker's clients share.
//!
//! A link in *trouble* refuses messages at once, so only those already queued pay for a timeout. It
//! leaves that state by itself, when the server answers again.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Buf;
use futures::future::BoxFuture;
use tokio::time::Instant;

use super::dial::{DialError, dial};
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

/// What a link connects to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    pub member: Arc<str>,
    pub address: Arc<str>,
    pub dialect: usize,
}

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
    /// The oldest call's reply is past the limit, and is being read only to get beyond it.
    discarding: bool,
    /// When the oldest call last made headway.
    progress: Instant,
}

enum Connection {
    /// Dialled when next needed.
    Closed,
    Dialing(BoxFuture<'static, Result<Socket, DialError>>),
    Open(Socket),
}

/// A message whose reply is owed.
struct Call<S> {
    /// `None` once it has timed out.
    ticket: Option<Ticket>,
    scanner: S,
    /// Where the message ends in the outgoing stream.
    end: u64,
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
            discarding: false,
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
        self.outbox.share(&message.bytes);
        self.calls.push_back(Call {
            ticket: Some(ticket),
            scanner: message.scanner,
            end: self.outbox.queued(),
        });
        Ok(())
    }

    pub(crate) fn has_unsent(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }

    pub(crate) fn flush(&mut self, completions: &mut Vec<Completion>) {
        let Connection::Open(stream) = &mut self.connection else {
            return;
        };
        let before = self.outbox.sent();
        if let Err(error) = self.outbox.flush(stream, &self.waker) {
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
                Poll::Ready(Err(error)) => self.fail_dial(&error, completions),
                Poll::Ready(Ok(stream)) => {
                    self.connection = Connection::Open(stream);
                    self.progress = Instant::now();
                    self.recover();
                }
            }
        }
        let Connection::Open(stream) = &mut self.connection else {
            return;
        };
        match self.inbox.fill(stream, &self.waker) {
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

    fn take_replies(&mut self, completions: &mut Vec<Completion>) -> Result<(), OutOfStep> {
        let (received, max_size) = (&mut self.inbox.bytes, self.proxy.policy.max_size);
        while !received.is_empty() {
            let call = self.calls.front_mut().ok_or(OutOfStep)?;
            let scanned = call.scanner.scan(&received[self.scanned..])?;
            self.scanned += scanned.consumed;
            // The allowance is for the header of a value that is itself just within the limit.
            self.discarding |= self.scanned > max_size + 1024;
            if self.discarding {
                received.advance(std::mem::take(&mut self.scanned));
            }
            let Some(status) = scanned.status else {
                let endless_line = received.len() - self.scanned > max_size;
                return if endless_line { Err(OutOfStep) } else { Ok(()) };
            };
            let reply = received
                .split_to(std::mem::take(&mut self.scanned))
                .freeze();
            let body = (!std::mem::take(&mut self.discarding)).then_some(reply);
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
        self.enter_trouble(failure, &DialError::Timeout);
    }

    fn dial(&mut self, delay: Duration) {
        let Endpoint {
            address, dialect, ..
        } = &self.endpoint;
        let dialing = dial(self.proxy.clone(), address.clone(), *dialect, delay);
        self.connection = Connection::Dialing(Box::pin(dialing));
        self.waker.wake_by_ref();
    }

    fn fail_dial(&mut self, error: &DialError, completions: &mut Vec<Completion>) {
        let member = self.endpoint.member.clone();
        let failure = match error {
            DialError::Timeout => Failure::Timeout(member),
            DialError::Credentials => Failure::Unauthorized(member),
            DialError::Io(_) | DialError::Rejected(_) => Failure::Unreachable(member),
        };
        self.fail_calls(&failure, completions);
        self.close();
        self.enter_trouble(failure, error);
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
        (self.scanned, self.discarding) = (0, false);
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
