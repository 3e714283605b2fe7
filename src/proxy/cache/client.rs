//! One client's connection: when to read it, and when it is over.

use std::task::{Context, Poll, Waker};

use super::link::Completion;
use super::pipeline::{Pause, Pipeline};
use super::pool::Pool;
use super::protocol::{OUT_OF_MEMORY, Protocol};
use crate::net::memory;
use crate::net::{Inbox, Outbox, Socket, Stall, Stalled};

/// A client that writes and hangs up still has its writes carried out, but one that leaves a backlog
/// of reads is given up on after this many bytes of replies.
const MOST_UNDELIVERED: usize = 1 << 20;

pub(crate) struct Client<P: Protocol> {
    /// `None` once it has been closed for its memory.
    socket: Option<Socket>,
    waker: Waker,
    inbox: Inbox,
    outbox: Outbox,
    pipeline: Pipeline<P>,
    /// In the middle of a request.
    stall: Stall,
    /// The socket may have something to read.
    woken: bool,
    /// The client has sent all that it will.
    input_ended: bool,
    /// Once the client can take no more replies: how many bytes of them have been thrown away.
    undelivered: Option<usize>,
}

impl<P: Protocol> Client<P> {
    pub(crate) fn new(mut socket: Socket, waker: Waker, pipeline: Pipeline<P>) -> Self {
        socket.limit_writes(None);
        let (inbox, outbox, stall) = Default::default();
        Self {
            socket: Some(socket),
            waker,
            inbox,
            outbox,
            pipeline,
            stall,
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
        if self.read(pause, pool) {
            pool.follow_ring();
            pause = self
                .pipeline
                .advance(&mut self.inbox.bytes, &mut self.outbox, pool);
        }
        self.inbox.shrink();

        let backlog = self.outbox.len();
        if self.write().and(self.watch_input(pause)).is_err() {
            self.evict(pool);
        }
        if pause == Pause::Output && self.outbox.len() < backlog {
            self.waker.wake_by_ref();
        }

        let is_between_requests = self.inbox.bytes.is_empty() && !self.inbox.has_ahead();
        let expects_more = match pause {
            Pause::Input => !(self.input_ended || draining && is_between_requests),
            Pause::Servers | Pause::Output => true,
            Pause::Ended => false,
        };
        if expects_more || !self.pipeline.is_idle() || !self.outbox.is_flushed() {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }

    /// Reads once, so that no socket can hog its worker, and says whether the pipeline can go on.
    fn read(&mut self, pause: Pause, pool: &Pool<P>) -> bool {
        let is_over = self.pipeline.has_ended();
        let wants_input = self.woken && !self.input_ended && (is_over || pause != Pause::Servers);
        let (Some(socket), true) = (&mut self.socket, wants_input) else {
            return false;
        };
        let context = &mut Context::from_waker(&self.waker);
        // Many clients write a whole pipeline before they read any of it. Unless it is taken, to be
        // run later, refused or dropped, both sides wait for each other.
        if is_over {
            self.inbox.bytes.clear();
        } else if pause == Pause::Output {
            if self.inbox.may_read_ahead() {
                if let Poll::Ready(Ok(1..)) = self.inbox.poll_ahead(socket, context) {
                    self.waker.wake_by_ref();
                }
                return false;
            }
            let is_stuck = socket.is_stalled() && socket.poll_readable(context).is_ready();
            if !(is_stuck && self.pipeline.refuse_all(&mut self.inbox.bytes, pool)) {
                return false;
            }
        }
        match self.inbox.poll_reserve(
            context,
            self.pipeline.expected_bytes(),
            memory::admits_request,
        ) {
            Poll::Pending => return false,
            Poll::Ready(Ok(())) => {}
            Poll::Ready(Err(_)) => {
                self.pipeline.refuse_next();
                self.waker.wake_by_ref();
                return true;
            }
        }
        self.woken = false;
        let read = self.inbox.poll_fill(socket, context);
        self.input_ended = matches!(read, Poll::Ready(Ok(0) | Err(_)));
        let has_read = read.is_ready() && !self.input_ended;
        if has_read {
            self.stall.note_progress();
            if self.inbox.poll_more(socket, context).is_ready() {
                self.waker.wake_by_ref();
            }
        }
        has_read
    }

    fn write(&mut self) -> Result<(), Stalled> {
        if let (Some(socket), None) = (&mut self.socket, self.undelivered) {
            match (self.outbox).poll_flush(socket, &mut Context::from_waker(&self.waker)) {
                Poll::Ready(Err(error)) => error.downcast::<Stalled>().map_or(Ok(()), Err)?,
                _ => return Ok(()),
            }
        }
        let undelivered = self.undelivered.get_or_insert(0);
        *undelivered += std::mem::take(&mut self.outbox).len();
        if *undelivered > MOST_UNDELIVERED {
            (self.inbox, self.input_ended) = (Inbox::default(), true);
        }
        Ok(())
    }

    fn watch_input(&mut self, pause: Pause) -> Result<(), Stalled> {
        let is_held_up = self.inbox.memory_wait().is_waiting()
            || self.socket.as_ref().is_none_or(Socket::waits_for_memory);
        let is_holding = !self.inbox.bytes.is_empty() && self.inbox.is_large();
        if pause != Pause::Input || !is_holding || is_held_up {
            self.stall.note_progress();
            return Ok(());
        }
        match (self.stall).poll_holding(&mut Context::from_waker(&self.waker), None) {
            Poll::Ready(stalled) => Err(stalled),
            Poll::Pending => Ok(()),
        }
    }

    fn evict(&mut self, pool: &Pool<P>) {
        let held = self.inbox.bytes.len() + self.outbox.len();
        tracing::warn!(
            protocol = P::NAME,
            held,
            "closed a client that stood still while others waited for memory"
        );
        pool.proxy.metrics.count_error(OUT_OF_MEMORY);
        if let Some(socket) = self.socket.take() {
            socket.abort();
        }
        (self.inbox, self.outbox, self.input_ended) = (Inbox::default(), Outbox::default(), true);
    }

    /// Its socket, if it may still be sending.
    pub(crate) fn into_open_socket(self) -> Option<Socket> {
        self.socket.filter(|_| !self.input_ended)
    }
}
