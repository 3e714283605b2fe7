use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

use super::memory::{self, GRACE};

/// Notices that something polled has made no progress for too long. Its timer is set again only
/// when it fires, so a wait that ends in time costs one reading of the clock.
#[derive(Default)]
pub(crate) struct Stall {
    since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Stalled {
    #[error("it stalled")]
    TimedOut,
    #[error("it stalled while others waited for its memory")]
    Evicted,
}

impl Stall {
    pub(crate) fn note_progress(&mut self) {
        self.since = None;
    }

    /// Whether the wait is longer than a peer that is merely busy would take.
    pub(crate) fn has_lasted(&self) -> bool {
        self.since.is_some_and(|since| since.elapsed() >= GRACE)
    }

    /// For a wait that holds little memory.
    pub(crate) fn poll(&mut self, context: &mut Context<'_>, timeout: Duration) -> Poll<()> {
        let deadline = *self.since.get_or_insert_with(Instant::now) + timeout;
        let timer = (self.timer).get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if timer.deadline() > deadline {
            timer.as_mut().reset(deadline);
        }
        loop {
            ready!(timer.as_mut().poll(context));
            if timer.deadline() == deadline {
                return Poll::Ready(());
            }
            timer.as_mut().reset(deadline);
        }
    }

    /// For a wait that holds buffers, and so must end if others need the memory.
    pub(crate) fn poll_holding(
        &mut self,
        context: &mut Context<'_>,
        timeout: Option<Duration>,
    ) -> Poll<Stalled> {
        let timeout = timeout.unwrap_or(Duration::MAX);
        loop {
            let lasted = self.since.get_or_insert_with(Instant::now).elapsed();
            if lasted >= timeout {
                return Poll::Ready(Stalled::TimedOut);
            }
            if lasted >= GRACE && memory::is_short() {
                return Poll::Ready(Stalled::Evicted);
            }
            let checks = (lasted.as_millis() / GRACE.as_millis()) as u32 + 1;
            ready!(self.poll(context, timeout.min(GRACE * checks)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    async fn outlasts(stall: &mut Stall, seconds: u64, limit: u64) -> bool {
        stall.note_progress();
        let stalled = poll_fn(|context| stall.poll(context, Duration::from_secs(limit)));
        tokio::time::timeout(Duration::from_secs(seconds), stalled)
            .await
            .is_err()
    }

    #[tokio::test(start_paused = true)]
    async fn each_wait_has_its_whole_timeout_and_no_more() {
        let mut stall = Stall::default();
        for _ in 0..3 {
            assert!(outlasts(&mut stall, 9, 10).await);
        }
        assert!(!outlasts(&mut stall, 11, 10).await);
        assert!(outlasts(&mut stall, 1, 1000).await);
        assert!(!outlasts(&mut stall, 3, 2).await);
    }
}
