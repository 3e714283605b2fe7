//! A limit on the passes that run at once, which passes that hang cannot use up.
//!
//! A pass gives its turn back once it has taken several times as long as is usual. An API server that
//! is overloaded slows every pass, so the limit holds. A webhook that hangs slows only some.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

const AT_ONCE: usize = 16;
const SHORTEST: Duration = Duration::from_millis(25);
const LONGEST: Duration = Duration::from_secs(2);

pub(super) struct Turns {
    free: Semaphore,
    /// A running mean of the passes that succeeded.
    usual: Mutex<Duration>,
}

pub(super) struct Turn<'a> {
    turns: &'a Turns,
    permit: Option<SemaphorePermit<'a>>,
    /// Longer than this is unusual just now.
    pub patience: Duration,
}

impl Turns {
    pub(super) fn new() -> Self {
        Self {
            free: Semaphore::new(AT_ONCE),
            usual: Mutex::new(Duration::from_millis(25)),
        }
    }

    pub(super) async fn next(&self) -> Turn<'_> {
        Turn {
            turns: self,
            permit: self.free.acquire().await.ok(),
            patience: (*self.usual.lock() * 4).clamp(SHORTEST, LONGEST),
        }
    }
}

impl Turn<'_> {
    pub(super) async fn run<T, E>(self, pass: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        // Boxed, so that thousands of idle rings do not each hold room for a pass.
        let (started, mut pass) = (Instant::now(), Box::pin(pass));
        let in_time = timeout(self.patience, &mut pass).await;
        drop(self.permit);
        let result = match in_time {
            Ok(result) => result,
            Err(_) => pass.await,
        }?;
        let mut usual = self.turns.usual.lock();
        *usual = (*usual * 7 + started.elapsed().min(self.patience)) / 8;
        Ok(result)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures::future::join_all;
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn passes_that_hang_hardly_delay_the_next() {
        let (turns, started) = (Turns::new(), Instant::now());
        let hanging = (0..40).map(|_| async {
            let pass = timeout(Duration::from_secs(10), std::future::pending::<()>());
            turns.next().await.run(pass).await
        });
        let next = async { (turns.next().await, started.elapsed()).1 };
        let (_, waited) = tokio::join!(biased; join_all(hanging), next);
        assert!(waited < Duration::from_millis(250), "{waited:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn an_overloaded_server_is_not_sent_ever_more() {
        let (turns, server) = (Turns::new(), Semaphore::new(1));
        let (running, most) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let pass = || async {
            most.fetch_max(running.fetch_add(1, Relaxed), Relaxed);
            let _served = server.acquire().await;
            sleep(Duration::from_millis(40)).await;
            Ok::<_, ()>(running.fetch_sub(1, Relaxed))
        };
        join_all((0..2000).map(|_| async { turns.next().await.run(pass()).await })).await;
        assert!(most.load(Relaxed) < 8 * AT_ONCE, "{most:?}");
    }
}
