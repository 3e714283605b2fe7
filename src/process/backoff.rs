use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Waits that double from 0.1 s to 5 s, with jitter so that a thousand sidecars do not retry in step.
#[derive(Debug, Default)]
pub(crate) struct Backoff(Option<ExponentialBackoff>);

impl Backoff {
    pub(crate) fn next_wait(&mut self) -> Duration {
        let waits = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(50))
            .with_max_delay(Duration::from_millis(2500))
            .with_jitter()
            .without_max_times();
        (self.0.get_or_insert_with(|| waits.build()).next()).unwrap_or_default()
    }

    pub(crate) fn reset(&mut self) {
        self.0 = None;
    }
}
