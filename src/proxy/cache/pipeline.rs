//! One client's requests in flight, and the rules that keep them in order.
//!
//! Replies leave in the order that the requests came. Effects on a key keep their order because its
//! messages queue on the same links. The few cases where they might not are in
//! [`Pipeline::must_wait`].

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::BytesMut;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::exchange::{Answer, Enqueue, Exchange, Outcome};
use super::failure::Failure;
use super::framing::Message;
use super::link::{Completion, Ticket};
use super::metrics::Metrics;
use super::pool::{Pool, View};
use super::protocol::{OUT_OF_MEMORY, Protocol, Request, Then};
use crate::net::Outbox;
use crate::net::memory::{self, Use};
use crate::ring::mix;

const MOST_REQUESTS: usize = 512;
/// Roughly how many bytes of requests, and of expected replies, a client may have in flight.
const WINDOW_BYTES: usize = 4 << 20;
/// The same while memory is tight.
const NARROW_WINDOW_BYTES: usize = 64 << 10;
/// What a reply is expected to weigh before any has been seen.
const FIRST_GUESS: usize = WINDOW_BYTES / 16;
/// An error in place of a smaller reply would save nothing.
const ERROR_BYTES: usize = 128;
/// An idle client keeps room for this many, so that one burst does not cost memory for ever.
const PENDING_KEPT: usize = 32;
const READ_BUCKETS: usize = 256;

pub(crate) struct Pipeline<P: Protocol> {
    client: usize,
    session: P,
    /// What the requests in flight were planned in. An idle client holds none.
    view: Option<Arc<View>>,
    dialect: usize,
    /// A request that has been planned, but must wait.
    staged: Option<Request<P>>,
    /// A request stays here after its reply, until its slowest replica has answered too. That is
    /// what keeps a client from outrunning a slow replica.
    pending: VecDeque<Pending<P>>,
    /// The number of the first request.
    first: u64,
    /// The number of the first request that has had no reply.
    unanswered: u64,
    /// No request may start until the requests before this number are answered.
    barrier: u64,
    /// The same, for writes to the keys of each bucket. Empty until a read could fail over.
    read_barriers: Vec<u64>,
    request_bytes: usize,
    /// Replies that have arrived ahead of their turn.
    held_bytes: usize,
    /// The size of the largest recent reply.
    expected_reply: usize,
    /// Requests that were refused to keep the client's writes moving, and are still owed an error.
    refused: usize,
    intake: Intake,
}

#[derive(Clone, Copy, PartialEq)]
enum Intake {
    Open,
    /// There is no memory for the request that is arriving.
    Refusing,
    /// The session goes on when its question has been answered.
    Asking,
    Ended,
}

struct Pending<P: Protocol> {
    exchanges: SmallVec<[Exchange<P::Scanner>; 1]>,
    reply: Option<P::Reply>,
    request_bytes: usize,
    started: Option<Instant>,
}

/// Why a pipeline takes no more requests for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pause {
    /// The input holds no whole request.
    Input,
    /// Replies must arrive first.
    Servers,
    /// The client must read first.
    Output,
    /// The last request has been taken.
    Ended,
}

impl<P: Protocol> Pipeline<P> {
    pub(crate) fn new(client: usize, session: P) -> Self {
        Self {
            client,
            session,
            view: None,
            dialect: 0,
            staged: None,
            pending: VecDeque::new(),
            first: 0,
            unanswered: 0,
            barrier: 0,
            read_barriers: Vec::new(),
            request_bytes: 0,
            held_bytes: 0,
            expected_reply: FIRST_GUESS,
            refused: 0,
            intake: Intake::Open,
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.staged.is_none() && self.refused == 0
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.intake == Intake::Ended
    }

    pub(crate) fn expected_bytes(&self) -> usize {
        if self.intake == Intake::Open {
            self.session.expected_bytes()
        } else {
            0
        }
    }

    pub(crate) fn refuse_next(&mut self) {
        self.intake = Intake::Refusing;
    }

    /// Refuses all of `input`, at no cost in memory. False if it cannot take more.
    pub(crate) fn refuse_all(&mut self, input: &mut BytesMut, pool: &Pool<P>) -> bool {
        while matches!(self.intake, Intake::Open | Intake::Refusing) {
            self.intake = Intake::Refusing;
            let Some(request) = self.session.refuse_request(input, pool.router(pool.view())) else {
                return true;
            };
            pool.proxy.metrics.requests.inc();
            pool.proxy.metrics.count_error(OUT_OF_MEMORY);
            self.refused += usize::from(!P::is_silent(&request.reply));
            self.intake = if request.then == Then::Close {
                Intake::Ended
            } else {
                Intake::Open
            };
        }
        false
    }

    /// Writes the replies that are due and starts the requests that can be.
    pub(crate) fn advance(
        &mut self,
        input: &mut BytesMut,
        output: &mut Outbox,
        pool: &mut Pool<P>,
    ) -> Pause {
        let window = if memory::fits(Use::Ahead, 0) {
            WINDOW_BYTES
        } else {
            NARROW_WINDOW_BYTES
        };
        let mut requests = 0;
        let pause = loop {
            self.answer(output, pool);
            self.retire(&pool.proxy.metrics);
            match self.admit(input, output, window, pool) {
                Ok(request) => {
                    requests += u64::from(request.then != Then::Resume);
                    self.start(request, pool);
                }
                Err(pause) => break pause,
            }
        };
        if requests > 0 {
            pool.proxy.metrics.requests.inc_by(requests);
        }
        if self.is_idle() && self.intake != Intake::Asking {
            self.view = None;
            self.pending.shrink_to(PENDING_KEPT);
        }
        pause
    }

    fn next_number(&self) -> u64 {
        self.first + self.pending.len() as u64
    }

    fn is_answered(&self) -> bool {
        self.unanswered == self.next_number()
    }

    /// The next request, if it may start.
    fn admit(
        &mut self,
        input: &mut BytesMut,
        output: &mut Outbox,
        window: usize,
        pool: &Pool<P>,
    ) -> Result<Request<P>, Pause> {
        while self.refused > 0
            && self.staged.is_none()
            && self.is_answered()
            && output.len() < window
        {
            output.put(P::NO_MEMORY.as_bytes());
            self.refused -= 1;
        }
        if self.intake == Intake::Asking && self.staged.is_none() {
            if !self.is_answered() {
                return Err(Pause::Servers);
            }
            self.staged = Some(self.plan(input, pool)?);
        }
        if self.staged.is_none() && self.refused == 0 {
            match self.intake {
                Intake::Ended => return Err(Pause::Ended),
                _ if input.is_empty() => return Err(Pause::Input),
                _ => {}
            }
        }
        if output.len() >= window && self.intake != Intake::Asking {
            return Err(Pause::Output);
        }
        if self.is_full(window) {
            return Err(Pause::Servers);
        }
        let request = match self.staged.take() {
            Some(request) => request,
            None if self.refused > 0 => return Err(Pause::Servers),
            None => self.plan(input, pool)?,
        };
        if self.must_wait(&request) {
            self.staged = Some(request);
            return Err(Pause::Servers);
        }
        Ok(request)
    }

    fn is_full(&self, window: usize) -> bool {
        self.pending.len() >= MOST_REQUESTS
            || self.request_bytes >= window
            || self.pending.len().saturating_mul(self.expected_reply) >= window
    }

    fn plan(&mut self, input: &mut BytesMut, pool: &Pool<P>) -> Result<Request<P>, Pause> {
        if self
            .view
            .as_ref()
            .is_none_or(|view| !Arc::ptr_eq(view, pool.view()))
        {
            // A new ring may send a key down other links, past what is queued on the old ones.
            if !self.pending.is_empty() {
                return Err(Pause::Servers);
            }
            self.view = Some(pool.view().clone());
        }
        let router = pool.router(pool.view());
        let request = match self.intake {
            Intake::Refusing => self.session.refuse_request(input, router),
            _ => self.session.next_request(input, router),
        };
        let request = request.ok_or(Pause::Input)?;
        self.intake = match request.then {
            Then::Next => Intake::Open,
            Then::Close => Intake::Ended,
            Then::Resume => Intake::Asking,
        };
        Ok(request)
    }

    /// Whether starting `request` now could let it overtake an earlier one.
    fn must_wait(&self, request: &Request<P>) -> bool {
        if request.exchanges.is_empty() {
            return false;
        }
        // Each dialect has its own links.
        let changes_links = request.dialect != self.dialect && !self.pending.is_empty();
        // A write that the leader decides reaches the other replicas late.
        let follows_late_write = self.unanswered < self.barrier;
        // So does a read that fails over, and it must not find a later write there.
        let follows_late_read = |&position: &u64| {
            self.read_barriers
                .get(bucket(position))
                .is_some_and(|&barrier| self.unanswered < barrier)
        };
        changes_links
            || follows_late_write
            || (request.exchanges.iter().any(Exchange::is_write)
                && request.positions.iter().any(follows_late_read))
    }

    fn start(&mut self, request: Request<P>, pool: &mut Pool<P>) {
        let Request {
            mut exchanges,
            positions,
            dialect,
            reply,
            refusal,
            ..
        } = request;
        let number = self.next_number();

        if let Some(reason) = refusal {
            pool.proxy.metrics.count_error(reason);
        }
        match exchanges.iter().find(|exchange| exchange.may_send_late()) {
            Some(late) if late.is_write() => self.barrier = number + 1,
            Some(_) => {
                self.read_barriers.resize(READ_BUCKETS, 0);
                positions
                    .iter()
                    .for_each(|&position| self.read_barriers[bucket(position)] = number + 1);
            }
            None => {}
        }
        let mut request_bytes = 0;
        if let Some(view) = &self.view {
            for (index, exchange) in (0..).zip(&mut exchanges) {
                self.dialect = dialect;
                let ticket = Ticket {
                    client: self.client,
                    request: number,
                    exchange: index,
                    slot: 0,
                };
                request_bytes += exchange.message_bytes();
                exchange.start(&mut enqueuer(pool, view, dialect, ticket));
            }
        }
        self.request_bytes += request_bytes;
        let timed = !exchanges.is_empty() && pool.sampler.is_due();
        self.pending.push_back(Pending {
            exchanges,
            reply: Some(reply),
            request_bytes,
            started: timed.then(Instant::now),
        });
    }

    /// Takes a server's reply, or its failure. `backlog` is what the client has yet to read.
    pub(crate) fn complete(
        &mut self,
        (ticket, mut result): Completion,
        backlog: usize,
        pool: &mut Pool<P>,
    ) {
        let pending = self.pending.get_mut((ticket.request - self.first) as usize);
        let (Some(pending), Some(view)) = (pending, &self.view) else {
            return;
        };
        if let Ok(Answer { body, .. }) = &mut result
            && let Ok(reply) = body
            && let Err(failure) = may_hold(
                reply.len(),
                self.held_bytes + backlog,
                pool.proxy.policy.max_size,
            )
        {
            *body = Err(failure);
        }
        let exchange = &mut pending.exchanges[ticket.exchange as usize];
        self.held_bytes -= exchange.held_bytes();
        exchange.complete(
            ticket.slot,
            result,
            &mut enqueuer(pool, view, self.dialect, ticket),
        );
        self.held_bytes += exchange.held_bytes();
    }

    fn answer(&mut self, output: &mut Outbox, pool: &mut Pool<P>) {
        while let Some(pending) = self
            .pending
            .get_mut((self.unanswered - self.first) as usize)
            && pending.exchanges.iter().all(Exchange::is_decided)
            && let Some(reply) = pending.reply.take()
        {
            let mut outcomes = SmallVec::<[Outcome; 1]>::new();
            for exchange in &mut pending.exchanges {
                self.held_bytes -= exchange.held_bytes();
                outcomes.push(exchange.take_outcome());
            }
            if let Some(failure) = outcomes.iter().find_map(|outcome| outcome.as_ref().err()) {
                pool.proxy.metrics.count_error(failure.reason());
            }
            if let Some(started) = pending.started {
                let now = Instant::now();
                (pool.proxy.metrics.duration).observe((now - started).as_secs_f64());
                pool.batching.observe(self.client, started, now);
            }
            let router = pool.router(self.view.as_ref().unwrap_or(pool.view()));
            let before = output.len();
            self.session.render(reply, &outcomes, router, output);
            self.expected_reply =
                (output.len() - before).max(self.expected_reply - self.expected_reply / 8);
            self.unanswered += 1;
        }
    }

    fn retire(&mut self, metrics: &Metrics) {
        while let Some(pending) = self.pending.front()
            && self.first < self.unanswered
            && pending.exchanges.iter().all(Exchange::is_finished)
        {
            for exchange in &pending.exchanges {
                if exchange.failed_over() {
                    metrics.failovers.inc();
                }
                if let missed @ 1.. = exchange.missed_copies() {
                    metrics.missed_writes.inc_by(missed.into());
                }
            }
            self.request_bytes -= pending.request_bytes;
            self.pending.pop_front();
            self.first += 1;
        }
    }
}

/// Whether a client that holds so much may have this reply too. The window goes by a guess, and
/// these are the bounds for when that is far too low. Waiting would hold up the link's other clients.
fn may_hold(reply: usize, held: usize, max_size: usize) -> Result<(), Failure> {
    if reply <= ERROR_BYTES || held <= NARROW_WINDOW_BYTES {
        Ok(())
    } else if held + reply > 2 * (max_size + WINDOW_BYTES) {
        Err(Failure::ReplyTooLarge)
    } else if !memory::fits(Use::Admission, 0) {
        memory::note_shortage();
        Err(Failure::OutOfMemory)
    } else {
        Ok(())
    }
}

fn enqueuer<P: Protocol>(
    pool: &mut Pool<P>,
    view: &View,
    dialect: usize,
    ticket: Ticket,
) -> impl Enqueue<P::Scanner> {
    move |slot, member, message: &Message<P::Scanner>| {
        pool.enqueue(view, (member, dialect), message, Ticket { slot, ..ticket })
    }
}

/// Keys that share a bucket only cost each other a short wait.
fn bucket(position: u64) -> usize {
    mix(position) as usize % READ_BUCKETS
}
