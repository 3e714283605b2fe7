//! Tells a worker which of its many sockets woke it, so that it polls only those.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Token {
    Link(usize),
    Client(usize),
    /// A new connection, or the timer. Last, so that no link times out with its reply unread.
    Worker,
}

#[derive(Clone, Default)]
pub(crate) struct Wakeups(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    tokens: Vec<Token>,
    sleeper: Option<Waker>,
}

struct TokenWaker {
    token: Token,
    wakeups: Wakeups,
}

impl Wakeups {
    pub(crate) fn waker(&self, token: Token) -> Waker {
        Arc::new(TokenWaker {
            token,
            wakeups: self.clone(),
        })
        .into()
    }

    /// Replaces `tokens` with those woken since the last time, in order and each once.
    pub(crate) fn poll_take(&self, context: &Context, tokens: &mut Vec<Token>) -> Poll<()> {
        let mut queue = self.0.lock();
        if queue.tokens.is_empty() {
            queue.sleeper = Some(context.waker().clone());
            return Poll::Pending;
        }
        tokens.clear();
        std::mem::swap(&mut queue.tokens, tokens);
        drop(queue);
        tokens.sort_unstable();
        tokens.dedup();
        Poll::Ready(())
    }

    pub(crate) fn any_waiting(&self) -> bool {
        !self.0.lock().tokens.is_empty()
    }
}

impl Wake for TokenWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut queue = self.wakeups.0.lock();
        queue.tokens.push(self.token);
        let sleeper = queue.sleeper.take();
        drop(queue);
        if let Some(sleeper) = sleeper {
            sleeper.wake();
        }
    }
}
