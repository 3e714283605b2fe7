//! The event loop: one task that owns some clients and a link to every server.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep};
use tokio_util::task::TaskTracker;

use super::client::Client;
use super::link::Completion;
use super::pipeline::Pipeline;
use super::pool::Pool;
use super::protocol::{Protocol, Proxy};
use super::wakeups::{Token, Wakeups};
use crate::net::Socket;
use crate::sidecar::current::Current;

const LONGEST_TICK: Duration = Duration::from_secs(1);

pub(crate) struct Worker<P: Protocol> {
    wakeups: Wakeups,
    waker: Waker,
    /// New clients. Its end is the signal to drain.
    arrivals: mpsc::UnboundedReceiver<Socket>,
    draining: bool,
    timer: Pin<Box<Sleep>>,
    tasks: TaskTracker,
    clients: Slab<Client<P>>,
    pool: Pool<P>,
    completions: Vec<Completion>,
    /// The clients that something has happened to in this turn.
    ready: Vec<usize>,
}

impl<P: Protocol> Worker<P> {
    pub(crate) fn new(
        proxy: Arc<Proxy<P>>,
        current: Current,
        arrivals: mpsc::UnboundedReceiver<Socket>,
        tasks: TaskTracker,
    ) -> Self {
        let wakeups = Wakeups::default();
        Self {
            waker: wakeups.waker(Token::Worker),
            arrivals,
            draining: false,
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
            tasks,
            clients: Slab::new(),
            pool: Pool::new(proxy, current, wakeups.clone()),
            wakeups,
            completions: Vec::new(),
            ready: Vec::new(),
        }
    }

    pub(crate) async fn run(mut self) {
        let mut tokens = vec![Token::Worker];
        loop {
            let began = Instant::now();
            // tokio's budget is sized for a task with one socket. A turn has its own bound.
            tokio::task::unconstrained(async { self.turn(&tokens) }).await;
            if self.draining && self.clients.is_empty() {
                return;
            }
            if self.wakeups.any_waiting() {
                tokio::task::yield_now().await;
            } else if let Some(pause) = self.pool.batching.pause_after(began, Instant::now()) {
                // tokio's timers count in milliseconds, and its thread would wake for each socket.
                std::thread::sleep(pause);
            }
            poll_fn(|context| self.wakeups.poll_take(context, &mut tokens)).await;
        }
    }

    /// Serves everything that is ready. Servers are written to last, to make their batches largest.
    fn turn(&mut self, tokens: &[Token]) {
        for &token in tokens {
            match token {
                Token::Link(index) => self.pool.drive(index, &mut self.completions),
                Token::Client(index) => self.wake_client(index),
                Token::Worker => {
                    self.add_clients();
                    self.keep_time();
                }
            }
        }
        loop {
            self.deliver_completions();
            self.advance_clients();
            self.pool.flush(&mut self.completions);
            if self.completions.is_empty() {
                break;
            }
        }
    }

    fn wake_client(&mut self, index: usize) {
        if let Some(client) = self.clients.get_mut(index) {
            client.wake();
            self.ready.push(index);
        }
    }

    fn deliver_completions(&mut self) {
        for completion in self.completions.drain(..) {
            // A client outlives its tickets, so the index cannot have passed to another.
            let index = completion.0.client;
            if let Some(client) = self.clients.get_mut(index) {
                client.complete(completion, &mut self.pool);
                if self.ready.last() != Some(&index) {
                    self.ready.push(index);
                }
            }
        }
    }

    fn advance_clients(&mut self) {
        self.ready.sort_unstable();
        self.ready.dedup();
        for index in self.ready.drain(..) {
            let Some(client) = self.clients.get_mut(index) else {
                continue;
            };
            if client.advance(&mut self.pool, self.draining).is_ready()
                && let Some(socket) = self.clients.remove(index).into_open_socket()
            {
                self.tasks.spawn(socket.close(b""));
            }
        }
    }

    fn add_clients(&mut self) {
        while !self.draining
            && let Poll::Ready(arrival) = self
                .arrivals
                .poll_recv(&mut Context::from_waker(&self.waker))
        {
            let Some(stream) = arrival else {
                self.draining = true;
                return self
                    .ready
                    .extend(self.clients.iter_mut().map(|(index, _)| index));
            };
            let Proxy {
                settings, policy, ..
            } = &*self.pool.proxy;
            let session = P::new(settings.clone(), policy.max_size);
            let index = self.clients.vacant_key();
            let waker = self.wakeups.waker(Token::Client(index));
            self.clients
                .insert(Client::new(stream, waker, Pipeline::new(index, session)));

            self.ready.push(index);
        }
    }

    /// Ticks at least once in every timeout, so that no request has to set a timer: a deadline that
    /// arises after one tick cannot fall before the next.
    fn keep_time(&mut self) {
        if self
            .timer
            .as_mut()
            .poll(&mut Context::from_waker(&self.waker))
            .is_pending()
        {
            return;
        }
        self.pool.follow_ring();
        self.pool.close_unused();
        let now = Instant::now();
        let tick = now + self.pool.proxy.policy.timeout.min(LONGEST_TICK);
        let deadline = self.pool.enforce_deadlines(now, &mut self.completions);
        self.timer
            .as_mut()
            .reset(deadline.map_or(tick, |deadline| deadline.min(tick)));
        self.waker.wake_by_ref();
    }
}
