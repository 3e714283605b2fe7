//! The two timers that live in status: `settleTime` and `interval`. Losing one only makes it longer.

use super::clock::{micro_time, moment};
use super::{Findings, Input, Published, fingerprint, roster};
use crate::api::Source;
use crate::api::status::{PublishedStep, Settling};
use crate::membership::{Moment, Survey};
use crate::ring::Document;

/// However steady the churn, a change waits for no more than this many settle times.
const LONGEST_WAIT: u32 = 5;

/// Whether the wanted roster has been quiet for long enough to act on.
pub(super) fn has_settled(
    input: &Input,
    current: &Document,
    survey: &Survey,
    findings: &mut Findings,
) -> bool {
    let wanted = roster(&survey.wanted);
    if matches!(input.settings.source, Source::Members(_))
        || wanted.is_empty()
        || wanted == roster(&current.members)
    {
        return true;
    }
    let (fingerprint, now) = (fingerprint(&wanted), input.now);
    let known = input
        .status
        .checkpoint
        .as_ref()
        .and_then(|checkpoint| checkpoint.settling.as_ref());
    let since = known.map_or(now, |known| moment(&known.since).min(now));
    let unchanged = known.filter(|known| known.fingerprint == fingerprint);
    let changed_at = unchanged.map_or(now, |known| moment(&known.changed_at).min(now));
    findings.checkpoint.settling = Some(Settling {
        fingerprint,
        since: micro_time(since),
        changed_at: micro_time(changed_at),
    });

    let settle_time = input.settings.rules.settle_time;
    findings.is_due(
        (changed_at + settle_time).min(since + settle_time * LONGEST_WAIT),
        now,
    )
}

/// Starts a step's interval when the step is read back from the ConfigMap, not when it was planned.
/// A write that was slow, or lost to a crash, then cannot eat into the time that routers are owed.
pub(super) fn note_step(input: &Input, previous: &Published, findings: &mut Findings) {
    let number = previous.notes.step.cast_signed();
    let known = input
        .status
        .checkpoint
        .as_ref()
        .and_then(|checkpoint| checkpoint.step.clone());
    findings.checkpoint.step = (number > 0 && input.previous_is_live).then(|| {
        known
            .filter(|known| known.number == number)
            .unwrap_or(PublishedStep {
                number,
                seen_at: micro_time(input.now),
            })
    });
}

/// When the last step was first seen published.
pub(super) fn step_seen_at(findings: &Findings) -> Option<Moment> {
    findings
        .checkpoint
        .step
        .as_ref()
        .map(|step| moment(&step.seen_at))
}

/// Whether every router must have the last step by now.
pub(super) fn routers_have_caught_up(input: &Input, step: u64, findings: &mut Findings) -> bool {
    step == 0
        || step_seen_at(findings)
            .is_some_and(|seen_at| findings.is_due(seen_at + input.settings.interval, input.now))
}
