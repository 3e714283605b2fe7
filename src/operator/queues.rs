//! Computing off the async threads, with no ring waiting behind a far larger one.
//!
//! Work is queued by its order of magnitude, and each queue runs only so much at once. All the smaller
//! queues together are a fraction of the largest, so that also bounds the memory.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::decide::Problem;

/// For sizes below 8, 64 and 512 members, and for the rest.
const QUEUES: usize = 4;

#[derive(Clone)]
pub(super) struct Queues([Arc<Semaphore>; QUEUES]);

impl Queues {
    pub(super) fn new(at_once: usize) -> Self {
        Self(std::array::from_fn(|_| Arc::new(Semaphore::new(at_once))))
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        size: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let queue = (size.max(1).ilog(8) as usize).min(QUEUES - 1);
        let place = self.0[queue].clone().acquire_owned().await;
        // Work cannot be stopped, so it keeps its place even if nobody waits for it any more.
        let done = tokio::task::spawn_blocking(move || (work(), place).0);
        done.await.map_err(|_| Problem::internal())
    }
}

#[cfg(test)]
mod tests {
    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn small_work_passes_large_work_and_large_work_waits_even_for_abandoned_work() {
        let queues = Queues::new(1);
        let (finish, finished) = std::sync::mpsc::channel::<()>();
        assert!(poll!(Box::pin(queues.run(2000, move || finished.recv()))).is_pending());
        assert_eq!(queues.run(100, || 1).await, Ok(1));
        assert_eq!(queues.0[QUEUES - 1].available_permits(), 0);
        drop(finish);
        assert_eq!(queues.run(600, || 2).await, Ok(2));
    }
}
