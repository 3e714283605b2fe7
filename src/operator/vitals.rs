//! What the probes answer. They run apart from the rings, so they go by the leader's heartbeat.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const LONGEST_STILLNESS: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default)]
enum Phase {
    #[default]
    Starting,
    Standby,
    /// With the time of the last heartbeat.
    Loading(Instant),
    Leading(Instant),
}

#[derive(Debug, Default)]
pub(super) struct Vitals(Mutex<Phase>);

impl Vitals {
    pub(super) fn stand_by(&self) {
        *self.0.lock() = Phase::Standby;
    }

    pub(super) fn begin_term(&self) {
        *self.0.lock() = Phase::Loading(Instant::now());
    }

    /// `is_loaded` says whether the caches of any namespace are full.
    pub(super) fn beat(&self, is_loaded: bool) {
        let mut phase = self.0.lock();
        *phase = match *phase {
            Phase::Loading(_) if !is_loaded => Phase::Loading(Instant::now()),
            Phase::Loading(_) => {
                tracing::info!("caches are in sync");
                Phase::Leading(Instant::now())
            }
            Phase::Leading(_) => Phase::Leading(Instant::now()),
            idle => idle,
        };
    }

    pub(super) fn unready(&self) -> Option<&'static str> {
        matches!(*self.0.lock(), Phase::Starting | Phase::Loading(_))
            .then_some("waiting for the API server")
    }

    pub(super) fn unhealthy(&self) -> Option<&'static str> {
        let (Phase::Loading(beat) | Phase::Leading(beat)) = *self.0.lock() else {
            return None;
        };
        (beat.elapsed() > LONGEST_STILLNESS).then_some("the threads that manage rings are stuck")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_leader_without_a_heartbeat_fails_its_liveness_probe() {
        let vitals = Vitals::default();
        let later = async || {
            tokio::time::sleep(LONGEST_STILLNESS * 2).await;
            vitals.unhealthy().is_some()
        };
        assert!(!later().await);
        vitals.begin_term();
        assert!(later().await);
        vitals.beat(false);
        assert!(vitals.unhealthy().is_none() && vitals.unready().is_some());
        vitals.beat(true);
        assert!(later().await && vitals.unready().is_none());
        vitals.stand_by();
        assert!(!later().await);
    }
}
