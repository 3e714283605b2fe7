use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

/// Waits that double, with jitter so that a thousand sidecars do not retry in step.
#[derive(Debug, Default)]
pub(crate) struct Backoff {
    failures: u32,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(100);
    const LONGEST: Duration = Duration::from_secs(5);

    pub(crate) fn next_wait(&mut self) -> Duration {
        let full = Self::FIRST
            .saturating_mul(1 << self.failures.min(16))
            .min(Self::LONGEST);
        self.failures = self.failures.saturating_add(1);
        let jitter = RandomState::new().hash_one(self.failures) % 500;
        full.mul_f64(0.5 + jitter as f64 / 1000.0)
    }

    pub(crate) fn reset(&mut self) {
        self.failures = 0;
    }
}
