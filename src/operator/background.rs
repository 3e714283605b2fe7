//! Work that a pass waits for only briefly, so that the ring's next change of health does not.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::{Notify, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::decide::now;
use crate::membership::Moment;
use crate::process::backoff::Backoff;
use crate::process::cluster::CallError;

/// Losing a race is routine, but not so many times in a row.
const MOST_LOST_RACES: u32 = 5;

/// One piece of work at a time.
pub(super) struct Background<T> {
    wake: Arc<Notify>,
    running: Option<(oneshot::Receiver<T>, AbortOnDropHandle<()>)>,
}

impl<T: Send + 'static> Background<T> {
    pub(super) fn new(wake: &Arc<Notify>) -> Self {
        Self {
            wake: wake.clone(),
            running: None,
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Gives the result if it comes within `wait`. Otherwise the ring is woken to collect it.
    pub(super) async fn start(
        &mut self,
        wait: Duration,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let mut work = Box::pin(work);
        if let Ok(result) = tokio::time::timeout(wait, &mut work).await {
            return Some(result);
        }
        let ((sender, receiver), wake) = (oneshot::channel(), self.wake.clone());
        let task = tokio::spawn(async move {
            let work = async move { drop(sender.send(work.await)) };
            drop(AssertUnwindSafe(work).catch_unwind().await);
            wake.notify_one();
        });
        self.running = Some((receiver, AbortOnDropHandle::new(task)));
        None
    }

    pub(super) fn collect(&mut self) -> Option<T> {
        let result = self.running.as_mut()?.0.try_recv();
        self.running
            .take_if(|_| !matches!(result, Err(oneshot::error::TryRecvError::Empty)));
        result.ok()
    }
}

/// A write that may fail or hang without holding up any other.
pub(super) struct SideWrite {
    background: Background<Result<(), CallError>>,
    backoff: Backoff,
    lost_races: u32,
    /// Present from a failure until the next attempt.
    pub retry_at: Option<Moment>,
    /// Why it keeps failing.
    pub failure: Option<String>,
}

impl SideWrite {
    pub(super) fn new(wake: &Arc<Notify>) -> Self {
        Self {
            background: Background::new(wake),
            backoff: Backoff::default(),
            lost_races: 0,
            retry_at: None,
            failure: None,
        }
    }

    /// Takes note of an attempt that has ended since the last pass, and gives its error. A retry that
    /// is due is made by this pass, or is no longer needed.
    pub(super) fn collect(&mut self) -> Option<CallError> {
        self.retry_at.take_if(|at| *at <= now());
        let result = self.background.collect()?;
        self.note(result)
    }

    /// Does nothing while an earlier attempt is running, or has just failed. Every pass attempts
    /// whatever is still to be written, so nothing is lost by that.
    pub(super) async fn attempt(
        &mut self,
        wait: Duration,
        write: impl Future<Output = Result<(), CallError>> + Send + 'static,
    ) -> Option<CallError> {
        if self.background.is_running() || self.retry_at.is_some() {
            return None;
        }
        let result = self.background.start(wait, write).await?;
        self.note(result)
    }

    fn note(&mut self, result: Result<(), CallError>) -> Option<CallError> {
        let error = result.err();
        self.lost_races = match error.as_ref().is_some_and(CallError::is_lost_race) {
            true => self.lost_races.saturating_add(1),
            false => 0,
        };
        let is_routine = (1..=MOST_LOST_RACES).contains(&self.lost_races);
        let failure = error
            .as_ref()
            .filter(|_| !is_routine)
            .map(CallError::to_string);
        // Status has to tell that it has begun or ceased to fail.
        if failure.is_some() != self.failure.is_some() {
            self.background.wake.notify_one();
        }
        self.failure = failure;
        match &error {
            Some(_) if is_routine => self.retry_at = Some(now() + self.backoff.next_wait() / 8),
            Some(_) => self.retry_at = Some(now() + self.backoff.next_wait()),
            None => self.backoff.reset(),
        }
        error
    }
}
