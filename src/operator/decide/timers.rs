//! The timers that live in status. Losing one, or meeting one of another clock, only makes it longer.

use std::time::Duration;

use super::clock::{micro_time, moment};
use super::{Input, Published, fingerprint, roster};
use crate::api::Source;
use crate::api::spec::Mode;
use crate::api::status::{PublishedStep, Settling, TimersClock};
use crate::membership::{Moment, Survey};

/// However steady the churn, a change waits for no more than this many settle times.
const LONGEST_WAIT: u32 = 5;
/// A step that waits for members for this many intervals is reported as stuck.
const PATIENCE: u32 = 5;
/// How long a new ring waits for its workload to start.
const FORMING: Duration = Duration::from_secs(300);
/// Two readings of one machine's start differ by less. Its uptime is in hundredths of a second.
const SAME_CLOCK_MILLISECONDS: u64 = 20;

#[derive(Debug)]
pub(super) struct Timers {
    /// Present while the wanted roster differs from the ring's.
    pub settling: Option<Settling>,
    /// When the wanted roster will have been quiet for long enough to act on.
    pub settled: Timer,
    /// Present while a new stepped ring's workload is first starting.
    pub forming_since: Option<Moment>,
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
            interval: match &step {
                _ if previous.notes.step == 0 => Timer::Over,
                Some(step) => {
                    Timer::until(moment(&step.seen_at) + input.settings.interval, input.now)
                }
                None => Timer::NotStarted,
            },
            forming_since: forming_since(input, survey, settling.is_some()),
            settling,
            step,
        }
    }

    pub(super) fn deadline(&self) -> Option<Moment> {
        let forming = self.forming_since.map(|since| since + FORMING);
        let deadlines = [self.settled.deadline(), self.interval.deadline(), forming];
        deadlines.into_iter().flatten().min()
    }
}

/// The stored clock if it is this leader's too, as after a restart on the same machine.
pub(super) fn clock(input: &Input) -> TimersClock {
    let is_ours = |known: &TimersClock| {
        moment(&known.booted_at).0.abs_diff(input.clock.booted_at.0) <= SAME_CLOCK_MILLISECONDS
    };
    let known = input.checkpoint().and_then(|known| known.clock.clone());
    known.filter(is_ours).unwrap_or(TimersClock {
        booted_at: micro_time(input.clock.booted_at),
        since: micro_time(input.clock.leading_since),
    })
}

/// A stored start of a timer, as far as this leader's clock can vouch for it.
pub(super) fn vouched(input: &Input, start: Moment) -> Moment {
    start.max(moment(&clock(input).since)).min(input.now)
}

/// Since when the ring has been waiting for members at a step, and when that makes it stuck.
pub(super) fn patience(input: &Input, step: u64) -> (PublishedStep, Timer) {
    let known = input.checkpoint().and_then(|known| known.waiting.as_ref());
    let since = first_seen(known, step, input.now);
    let end = moment(&since.seen_at) + input.settings.interval * PATIENCE;
    (since, Timer::until(end, input.now))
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
    let since = known.map_or(now, |known| vouched(input, moment(&known.since)));
    let unchanged = known.filter(|known| known.fingerprint == fingerprint);
    let changed_at = unchanged.map_or(now, |known| vouched(input, moment(&known.changed_at)));
    Some(Settling {
        fingerprint,
        since: micro_time(since),
        changed_at: micro_time(changed_at),
    })
}

/// From the first pod that serves until the last one has been placed. A ring that hands off is
/// placed only once.
fn forming_since(input: &Input, survey: &Survey, settling: bool) -> Option<Moment> {
    let (mode, is_new) = (input.settings.mode, survey.current.is_empty());
    let known = input.checkpoint().and_then(|it| it.forming_since.as_ref());
    let since = match known {
        Some(since) => vouched(input, moment(since)),
        None if is_new && settling => input.now,
        None => return None,
    };
    let is_forming = mode == Mode::Paced || (mode.hands_off() && is_new);
    let is_starting = settling || yet_to_start(input, survey) > 0;
    (is_forming && is_starting && input.now < since + FORMING).then_some(since)
}

/// Starts a step's interval when the step is read back from the ConfigMap, not when it was planned.
/// A write that was slow, or lost to a crash, then cannot eat into the time that routers are owed.
/// Data rests on this timer, so one leader must have seen all of it.
fn step(input: &Input, previous: &Published) -> Option<PublishedStep> {
    let known = input.checkpoint().and_then(|known| known.step.as_ref());
    let known = known.filter(|known| {
        let seen_at = moment(&known.seen_at);
        seen_at >= input.clock.leading_since && vouched(input, seen_at) == seen_at
    });
    let number = previous.notes.step;
    (number > 0 && input.previous_is_live).then(|| first_seen(known, number, input.now))
}

fn first_seen(known: Option<&PublishedStep>, number: u64, now: Moment) -> PublishedStep {
    let number = number.cast_signed();
    let known = known.filter(|known| known.number == number);
    PublishedStep {
        number,
        seen_at: micro_time(known.map_or(now, |known| moment(&known.seen_at).min(now))),
    }
}

/// How many of the pods that the workloads ask for are not serving yet.
pub(super) fn yet_to_start(input: &Input, survey: &Survey) -> usize {
    let serving = survey.wanted.iter().filter(|member| !member.leaving);
    input.seen.asked_for().saturating_sub(serving.count())
}
