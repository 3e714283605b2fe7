//! Computing off the async threads, with no ring waiting behind a far larger one.
//!
//! Work is queued by its order of magnitude, and each queue has one thread. All the smaller queues
//! together are a fraction of the largest, so that also bounds the memory. A shared pool would not:
//! glibc keeps, for every thread, most of the memory that it has ever used.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use tokio::sync::oneshot;

use super::decide::Problem;

/// For sizes below 8, 64 and 512 members, and for the rest.
const QUEUES: usize = 4;

#[derive(Clone)]
pub(super) struct Queues(Vec<mpsc::Sender<Box<dyn FnOnce() + Send>>>);

impl Queues {
    pub(super) fn start(name: &str) -> std::io::Result<Self> {
        let start = |number| {
            let (sender, queue) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
            let thread = std::thread::Builder::new().name(format!("{name}-{number}"));
            thread.spawn(|| {
                queue
                    .into_iter()
                    .for_each(|work| drop(catch_unwind(AssertUnwindSafe(work))))
            })?;
            Ok(sender)
        };
        (0..QUEUES).map(start).collect::<Result<_, _>>().map(Self)
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        size: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (sender, result) = oneshot::channel();
        let queue = &self.0[(size.max(1).ilog(8) as usize).min(QUEUES - 1)];
        drop(queue.send(Box::new(|| {
            if !sender.is_closed() {
                drop(sender.send(work()));
            }
        })));
        result.await.map_err(|_| Problem::internal())
    }
}

#[cfg(test)]
mod tests {
    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn small_work_passes_large_work_and_a_panic_costs_only_its_own() {
        let queues = Queues::start("test").unwrap();
        let (finish, finished) = mpsc::channel::<()>();
        let mut first = Box::pin(queues.run(2000, move || finished.recv().unwrap()));
        let mut second = Box::pin(queues.run(600, || 2));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        assert_eq!(queues.run(100, || 1).await, Ok(1));
        assert!(poll!(&mut second).is_pending());
        drop(finish);
        assert_eq!(
            (first.await, second.await),
            (Err(Problem::internal()), Ok(2))
        );
    }
}
