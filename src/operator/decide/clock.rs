//! The operator's clock, and between the pure modules' time and the API's.

use std::sync::LazyLock;
use std::time::Instant;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, Time};
use k8s_openapi::jiff::Timestamp;

use crate::membership::Moment;

/// What tells this leader's times from another's.
#[derive(Clone, Copy, Debug)]
pub(in crate::operator) struct Clock {
    /// When the machine started, by this clock.
    pub booted_at: Moment,
    pub leading_since: Moment,
}

/// The wall clock is read once, so that setting it shortens no wait.
static START: LazyLock<(Instant, Moment)> =
    LazyLock::new(|| (Instant::now(), Moment(Timestamp::now().as_millisecond())));

pub(in crate::operator) fn now() -> Moment {
    START.1 + START.0.elapsed()
}

impl Clock {
    /// Without an uptime, the clock is like no other.
    pub(in crate::operator) fn of_new_term() -> Self {
        let booted_at = |_| {
            let uptime = std::fs::read_to_string("/proc/uptime").ok()?;
            let seconds: f64 = uptime.split(' ').next()?.parse().ok()?;
            Some(Moment(now().0 - (seconds * 1000.0) as i64))
        };
        Self {
            // A pause between the two readings makes a sample late.
            booted_at: (0..3).filter_map(booted_at).min().unwrap_or(START.1),
            leading_since: now(),
        }
    }
}

pub(in crate::operator) fn micro_time(moment: Moment) -> MicroTime {
    MicroTime(Timestamp::from_millisecond(moment.0).unwrap_or_default())
}

/// Cut to whole seconds, as it is stored, so that a status equals itself when read back.
pub(super) fn time(moment: Moment) -> Time {
    Time(Timestamp::from_second(moment.0 / 1000).unwrap_or_default())
}

pub(super) fn moment(time: &MicroTime) -> Moment {
    Moment(time.0.as_millisecond())
}
