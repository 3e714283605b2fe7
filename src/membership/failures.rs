//! Removing members that stay down, without turning an outage, or a chain of failures, into a reshuffle.

use super::succession::Outlook;
use super::{Candidate, Memory, Moment, Observations, Rules, Standing, Survey};

/// Too many members have failed for it to be their own fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Guard {
    pub down: usize,
    /// Those that were removed for being down, and have not been made up for.
    pub removed: usize,
    /// Counting those.
    pub members: usize,
}

/// How many more members the workloads want than the ring has, of which `staying` are not leaving.
pub(super) fn shortfall(staying: usize, candidates: &[Candidate], seen: &Observations) -> usize {
    let mut members = candidates.iter().filter(|each| each.is_in());
    if members.all(|each| (each.workload.as_ref()).is_some_and(|it| seen.sizes.contains_key(it))) {
        return seen.asked_for().saturating_sub(staying);
    }
    let is_awaited = |each: &&Candidate| each.standing == Standing::Out && !each.departed;
    seen.unlisted_pods + candidates.iter().filter(is_awaited).count()
}

/// `vacancies` is how many of the members that were removed earlier are still wanted.
pub(super) fn remove_expired(
    rules: &Rules,
    candidates: &mut [Candidate],
    memory: &Memory,
    vacancies: usize,
    now: Moment,
    survey: &mut Survey,
) {
    let is_down = |each: &Candidate| each.standing == Standing::Member && !each.member.is_up();
    let count = |counts: &dyn Fn(&Candidate) -> bool| {
        (candidates
            .iter()
            .filter(|each| each.outlook != Outlook::Gone && counts(each)))
        .count()
    };
    let joiners = count(&|each| each.standing == Standing::Joiner);
    let removed = vacancies.min(memory.vacancies.saturating_sub(joiners));
    let (down, present) = (count(&is_down), count(&Candidate::is_in));
    let (failed, members) = (down + removed, present + removed);
    let too_many = failed > 1 && failed * 100 > members * usize::from(rules.max_remove_percent);
    survey.guard = (down > 0 && (too_many || down == present)).then_some(Guard {
        down,
        removed,
        members,
    });

    for candidate in candidates.iter_mut().filter(|each| is_down(each)) {
        // No timer runs under the guard. Otherwise the last pods to recover from a long outage
        // would be removed the moment that enough others had.
        let (name, is_gone) = (&candidate.member.name, candidate.outlook == Outlook::Gone);
        if survey.guard.is_some() && !is_gone {
            continue;
        }
        let since = memory
            .down_since
            .get(name)
            .map_or(now, |&since| since.min(now));
        survey.memory.down_since.insert(name.clone(), since);
        match rules.remove_after.map(|limit| since + limit) {
            Some(expiry) if expiry <= now => {
                candidate.standing = Standing::Out;
                survey.failed.extend((!is_gone).then(|| name.clone()));
            }
            expiry => survey.deadline = survey.deadline.into_iter().chain(expiry).min(),
        }
    }
}
