//! The two timers that live in status: `settleTime` and `interval`. Losing one only makes it longer.

use std::time::Duration;

use super::clock::{micro_time, moment};
use super::{Input, Published, fingerprint, roster};
use crate::api::Source;
use crate::api::status::{PublishedStep, Settling};
use crate::membership::{Moment, Survey};

/// However steady the churn, a change waits for no more than this many settle times.
const LONGEST_WAIT: u32 = 5;

#[derive(Debug)]
pub(super) struct Timers {
    /// Present while the wanted roster differs from the ring's.
    pub settling: Option<Settling>,
    /// When the wanted roster will have been quiet for long enough to act on.
    pub settled: Timer,
    /// The last step, once it has been read back.
    pub step: Option<PublishedStep>,
    /// When every router must have the last step.
    pub interval: Timer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Timer {
    NotStarted,
    Until(Moment),
    Over,
}

impl Timer {
    fn until(end: Moment, now: Moment) -> Self {
        if end > now {
            Self::Until(end)
        } else {
            Self::Over
        }
    }

    pub(super) fn is_over(self) -> bool {
        self == Self::Over
    }

    pub(super) fn deadline(self) -> Option<Moment> {
        match self {
            Self::Until(end) => Some(end),
            _ => None,
        }
    }
}

impl Timers {
    pub(super) fn read(input: &Input, previous: &Published, survey: &Survey) -> Self {
        let (settling, step) = (settling(input, survey), step(input, previous));
        let settle_time = input.settings.rules.settle_time;
        Self {
            settled: settling.as_ref().map_or(Timer::Over, |settling| {
                let quiet = moment(&settling.changed_at) + settle_time;
                let longest = moment(&settling.since) + settle_time * LONGEST_WAIT;
                Timer::until(quiet.min(longest), input.now)
            }),
            interval: match previous.notes.step {
                0 => Timer::Over,
                _ => after_step(step.as_ref(), input.settings.interval, input.now),
            },
            settling,
            step,
        }
    }
}

pub(super) fn after_step(step: Option<&PublishedStep>, length: Duration, now: Moment) -> Timer {
    step.map_or(Timer::NotStarted, |step| {
        Timer::until(moment(&step.seen_at) + length, now)
    })
}

fn settling(input: &Input, survey: &Survey) -> Option<Settling> {
    let wanted = roster(&survey.wanted);
    if matches!(input.settings.source, Source::Members(_))
        || wanted.is_empty()
        || wanted == roster(&survey.current)
    {
        return None;
    }
    let (fingerprint, now) = (fingerprint(&wanted), input.now);
    let known = input.checkpoint().and_then(|known| known.settling.as_ref());
    let since = known.map_or(now, |known| moment(&known.since).min(now));
    let unchanged = known.filter(|known| known.fingerprint == fingerprint);
    let changed_at = unchanged.map_or(now, |known| moment(&known.changed_at).min(now));
    Some(Settling {
        fingerprint,
        since: micro_time(since),
        changed_at: micro_time(changed_at),
    })
}

/// Starts a step's interval when the step is read back from the ConfigMap, not when it was planned.
/// A write that was slow, or lost to a crash, then cannot eat into the time that routers are owed.
fn step(input: &Input, previous: &Published) -> Option<PublishedStep> {
    let number = previous.notes.step.cast_signed();
    let known = input.checkpoint().and_then(|known| known.step.clone());
    (number > 0 && input.previous_is_live).then(|| {
        known
            .filter(|known| known.number == number)
            .unwrap_or(PublishedStep {
                number,
                seen_at: micro_time(input.now),
            })
    })
}
