use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// Notices that something polled has made no progress for too long. What is never pending costs
/// no timer.
pub struct Stall {
    timeout: Option<Duration>,
    timer: Option<Pin<Box<Sleep>>>,
    is_waiting: bool,
}

pub struct Stalled;

impl Stall {
    /// `None` waits for ever.
    pub fn new(timeout: Option<Duration>) -> Self {
        Self {
            timeout,
            timer: None,
            is_waiting: false,
        }
    }

    /// Whether the last poll was pending.
    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    pub fn stop_waiting(&mut self) {
        self.is_waiting = false;
    }

    /// Passes on the outcome of a poll, unless it has been pending for too long.
    pub fn watch<T>(
        &mut self,
        context: &mut Context<'_>,
        polled: Poll<T>,
    ) -> Poll<Result<T, Stalled>> {
        let was_waiting = std::mem::replace(&mut self.is_waiting, polled.is_pending());
        let (Poll::Pending, Some(timeout)) = (&polled, self.timeout) else {
            return polled.map(Ok);
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(timeout)));
        if !was_waiting {
            timer.as_mut().reset(Instant::now() + timeout);
        }
        timer.as_mut().poll(context).map(|()| Err(Stalled))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::pin::pin;

    use super::*;

    async fn outlasts(stall: &mut Stall, seconds: u64) -> bool {
        let mut pause = pin!(sleep(Duration::from_secs(seconds)));
        let watched = poll_fn(|context| {
            let polled = pause.as_mut().poll(context);
            stall.watch(context, polled)
        });
        watched.await.is_ok()
    }

    #[tokio::test(start_paused = true)]
    async fn progress_renews_the_timeout() {
        let mut stall = Stall::new(Some(Duration::from_secs(10)));
        for _ in 0..3 {
            assert!(outlasts(&mut stall, 9).await);
        }
        assert!(!outlasts(&mut stall, 11).await);
        assert!(outlasts(&mut Stall::new(None), 1_000_000).await);
    }
}
