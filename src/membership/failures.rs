//! Removing members that stay down, without turning an outage into a reshuffle.

use std::collections::BTreeSet;

use super::{Candidate, Memory, Moment, Observations, Rules, Standing, Survey, Workload};

/// Too many members are down for it to be their own fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Guard {
    pub down: usize,
    pub members: usize,
}

pub(super) fn remove_expired(
    rules: &Rules,
    candidates: &mut [Candidate],
    memory: &Memory,
    seen: &Observations,
    now: Moment,
    survey: &mut Survey,
) {
    let anyone_up = candidates
        .iter()
        .any(|each| each.is_in() && each.member.is_up());
    let selected: BTreeSet<Workload> = candidates
        .iter()
        .filter(|each| !each.absent)
        .filter_map(|each| each.workload.clone())
        .collect();
    // There is no recovery to wait for if its workload is deleted or never reuses a name, or if it
    // is a Deployment that the Service no longer selects although its pods are still there.
    let gone_for_good = |each: &Candidate| {
        let lives_on = seen
            .pods
            .get(&each.member.name)
            .is_some_and(|pod| !pod.terminating);
        let is_over = |workload: &Workload| {
            !seen.sizes.contains_key(workload)
                || (lives_on
                    && matches!(workload, Workload::Deployment(_))
                    && !selected.contains(workload))
        };
        anyone_up && each.departed && each.workload.as_ref().is_some_and(is_over)
    };
    let is_down = |each: &Candidate| each.standing == Standing::Member && !each.member.is_up();

    let members = candidates
        .iter()
        .filter(|each| each.is_in() && !gone_for_good(each))
        .count();
    let down = candidates
        .iter()
        .filter(|each| is_down(each) && !gone_for_good(each))
        .count();
    let too_many = down > 1 && down * 100 > members * usize::from(rules.max_remove_percent);
    survey.guard = (too_many || (down > 0 && !anyone_up)).then_some(Guard { down, members });

    for candidate in candidates.iter_mut().filter(|each| is_down(each)) {
        // No timer runs under the guard. Otherwise the last pods to recover from a long outage
        // would be removed the moment that enough others had.
        if survey.guard.is_some() && !gone_for_good(candidate) {
            continue;
        }
        let since = memory
            .down_since
            .get(&candidate.member.name)
            .map_or(now, |&since| since.min(now));
        survey
            .memory
            .down_since
            .insert(candidate.member.name.clone(), since);
        match rules.remove_after.map(|limit| since + limit) {
            Some(expiry) if expiry <= now => candidate.standing = Standing::Out,
            expiry => survey.deadline = survey.deadline.into_iter().chain(expiry).min(),
        }
    }
}
