//! How long a busy worker lets requests and replies collect between its turns.
//!
//! Waking a thread and writing to a socket cost far more than a request does. A worker that takes
//! each message as it comes pays both for every one.

use std::time::Duration;

use tokio::time::Instant;

use super::metrics::Sampler;

/// The interval is this part of the time that requests take anyway.
const LATENCY_SHARE: u32 = 3;
/// Waiting is worth it if this many requests come in an interval.
const LEAST_BATCH: u32 = 3;
/// The rate of requests is taken over this many samples.
const SAMPLES: usize = 4;
/// Linux ends a sleep this much late.
const TIMER_SLACK: Duration = Duration::from_micros(50);

pub(crate) struct Batching {
    longest_interval: Duration,
    /// A moving average.
    latency: Duration,
    /// When the last samples ended, oldest first.
    sampled: [Option<Instant>; SAMPLES],
    last_client: usize,
}

impl Batching {
    pub(crate) fn new(longest_interval: Duration) -> Self {
        Self {
            longest_interval,
            latency: Duration::ZERO,
            sampled: [None; SAMPLES],
            last_client: 0,
        }
    }

    /// Takes a request that the [`Sampler`] picked.
    pub(crate) fn observe(&mut self, client: usize, started: Instant, ended: Instant) {
        // A deep pipeline is a batch already, and its client sends no more until it is answered.
        if std::mem::replace(&mut self.last_client, client) == client {
            self.sampled = [None; SAMPLES];
        }
        // Bounded, so that one slow request does not delay the many after it.
        let latency = (ended - started).min(self.longest_interval * LATENCY_SHARE);
        self.latency = (self.latency * 7 + latency) / 8;
        self.sampled.rotate_left(1);
        self.sampled[SAMPLES - 1] = Some(ended);
    }

    /// How long to sleep after a turn. A saturated worker's turns leave no time for that.
    pub(crate) fn pause_after(&self, began: Instant, ended: Instant) -> Option<Duration> {
        let interval = self.latency / LATENCY_SHARE;
        let requests = SAMPLES as u32 * u32::from(Sampler::INTERVAL);
        let is_busy = ended - self.sampled[0]? <= interval * requests / LEAST_BATCH;
        let pause = interval.checked_sub(ended - began + TIMER_SLACK);
        pause.filter(|_| is_busy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In microseconds, after a steady load of so many clients and depth, whose requests take `latency`.
    fn pause(
        longest: u64,
        (clients, depth): (u64, u64),
        latency: u64,
        idle: u64,
        turn: u64,
    ) -> Option<u128> {
        let micros = Duration::from_micros;
        let (mut batching, mut now) = (Batching::new(micros(longest)), Instant::now());
        for sample in 0..99 {
            now += micros(latency * u64::from(Sampler::INTERVAL) / (clients * depth));
            batching.observe((sample % clients) as usize, now - micros(latency), now);
        }
        let pause = batching.pause_after(now + micros(idle), now + micros(idle + turn));
        pause.map(|pause| pause.as_nanos().div_ceil(1000))
    }

    #[test]
    fn turns_are_a_third_of_the_latency_apart_up_to_the_limit() {
        assert_eq!(pause(250, (50, 1), 450, 0, 20), Some(150 - 70));
        assert_eq!(pause(250, (500, 1), 5000, 0, 20), Some(250 - 70));
    }

    #[test]
    fn there_is_no_pause_where_it_would_cost_much_or_save_little() {
        assert_eq!(pause(0, (50, 1), 450, 0, 20), None, "turned off");
        assert_eq!(pause(250, (1, 50), 450, 0, 20), None, "one pipeline");
        assert_eq!(pause(250, (6, 1), 450, 0, 20), None, "few clients");
        assert_eq!(pause(250, (50, 1), 150, 0, 20), None, "fast servers");
        assert_eq!(pause(250, (50, 1), 10_000, 0, 20), None, "a low rate");
        assert_eq!(
            pause(250, (50, 1), 450, 10_000, 20),
            None,
            "the load is over"
        );
        assert_eq!(pause(250, (50, 1), 450, 0, 120), None, "saturated");
    }
}
