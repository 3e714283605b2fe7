//! One client's connection: when to read it, and when it is over.

use std::task::{Poll, Waker};

use super::link::Completion;
use super::pipeline::{Pause, Pipeline};
use super::pool::Pool;
use super::protocol::Protocol;
use crate::net::{Inbox, Outbox, Socket};

/// Many clients write a whole pipeline before they read any of it. Taking this much of it while
/// their replies are backed up keeps both sides from waiting on each other.
const READ_AHEAD: usize = 16 << 20;
/// A client that writes and hangs up still has its writes carried out, but one that leaves a backlog
/// of reads is given up on after this many bytes of replies.
const MOST_UNDELIVERED: usize = 1 << 20;

pub(crate) struct Client<P: Protocol> {
    stream: Socket,
    waker: Waker,
    inbox: Inbox,
    outbox: Outbox,
    pipeline: Pipeline<P>,
    /// The socket may have something to read.
    woken: bool,
    /// The client has sent all that it will.
    input_ended: bool,
    /// Once the client can take no more replies: how many bytes of them have been thrown away.
    undelivered: Option<usize>,
}

impl<P: Protocol> Client<P> {
    pub(crate) fn new(stream: Socket, waker: Waker, pipeline: Pipeline<P>) -> Self {
        let (inbox, outbox) = Default::default();
        Self {
            stream,
            waker,
            inbox,
            outbox,
            pipeline,
            woken: true,
            input_ended: false,
            undelivered: None,
        }
    }

    pub(crate) fn wake(&mut self) {
        self.woken = true;
    }

    pub(crate) fn complete(&mut self, completion: Completion, pool: &mut Pool<P>) {
        self.pipeline.complete(completion, self.outbox.len(), pool);
    }

    /// Does all that can be done without waiting. Ready when the connection should close: while
    /// `draining`, that is as soon as it is between requests.
    pub(crate) fn advance(&mut self, pool: &mut Pool<P>, draining: bool) -> Poll<()> {
        let mut pause = self
            .pipeline
            .advance(&mut self.inbox.bytes, &mut self.outbox, pool);
        let wants_input = match pause {
            Pause::Input => true,
            Pause::Output => self.inbox.bytes.len() < READ_AHEAD,
            Pause::Servers | Pause::Ended => false,
        };
        if wants_input && self.read() {
            pool.follow_ring();
            pause = self
                .pipeline
                .advance(&mut self.inbox.bytes, &mut self.outbox, pool);
        }
        self.inbox.shrink();

        let backlog = self.outbox.len();
        self.write();
        if pause == Pause::Output && self.outbox.len() < backlog {
            self.waker.wake_by_ref();
        }

        let expects_more = match pause {
            Pause::Input => !(self.input_ended || draining && self.inbox.bytes.is_empty()),
            Pause::Servers | Pause::Output => true,
            Pause::Ended => false,
        };
        if expects_more || !self.pipeline.is_idle() || !self.outbox.is_empty() {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }

    /// Whether anything new came in.
    fn read(&mut self) -> bool {
        if self.input_ended || !std::mem::take(&mut self.woken) {
            return false;
        }
        let read = self.inbox.fill(&mut self.stream, &self.waker);
        self.input_ended = matches!(read, Poll::Ready(Ok(0) | Err(_)));
        read.is_ready() && !self.input_ended
    }

    fn write(&mut self) {
        if self.undelivered.is_none() && self.outbox.flush(&mut self.stream, &self.waker).is_ok() {
            return;
        }
        let undelivered = self.undelivered.get_or_insert(0);
        *undelivered += std::mem::take(&mut self.outbox).len();
        if *undelivered > MOST_UNDELIVERED {
            (self.inbox, self.input_ended) = (Inbox::default(), true);
        }
    }

    /// Its socket, if it may still be sending.
    pub(crate) fn into_open_socket(self) -> Option<Socket> {
        (!self.input_ended).then_some(self.stream)
    }
}
