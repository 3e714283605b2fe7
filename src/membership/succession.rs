//! A member whose name cannot come back is succeeded by a newcomer, whoever made the pods, and if
//! there are no pods. Knowing the workload only makes it certain sooner.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Candidate, Memory, Moment, Observations, PodPhase, Standing, Survey, Workload};
use crate::ring::Member;

/// A newcomer that joined longer ago may have been growth, and not a surge or a canary.
const RECENT: Duration = Duration::from_secs(600);

/// What is to be expected of a member.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outlook {
    /// It serves, is unready or is starting again, or its workload keeps its place.
    MayReturn,
    /// It is terminating, and its owner may or may not use its name again.
    Unknown,
    /// The Service no longer has it, which may be a failure as well as a decision.
    Unlisted,
    /// There is no recovery to wait for.
    Gone,
}

/// Takes out the members that have a successor. If that is not certain yet, they count as gone, and
/// so leave after `removeAfter`. So many successors are `awaited`. Gives each one's successor.
pub(super) fn follow(
    candidates: &mut [Candidate],
    memory: &Memory,
    awaited: usize,
    seen: &Observations,
    now: Moment,
) -> BTreeMap<String, String> {
    if !candidates
        .iter()
        .any(|each| each.is_in() && each.member.is_up())
    {
        return BTreeMap::new();
    }
    judge(candidates, seen);
    let joined = |each: &Candidate| match each.standing {
        Standing::Joiner => Some(now),
        Standing::Member => memory.newcomers.get(&each.member.name).copied(),
        _ => None,
    };
    let is_recent = |each: &Candidate| joined(each).is_some_and(|at| now < at + RECENT);
    let indexes = |wanted: &dyn Fn(&Candidate) -> bool| -> Vec<usize> {
        (0..candidates.len())
            .filter(|&index| wanted(&candidates[index]))
            .collect()
    };
    let mut leavers =
        indexes(&|it| it.standing == Standing::Member && it.outlook != Outlook::MayReturn);
    leavers.sort_by_key(|&index| candidates[index].outlook == Outlook::Unknown);

    // Canaries that are withdrawn need no successor, unless they are most of the ring.
    let canaries = indexes(&|it| {
        it.outlook != Outlook::MayReturn && it.standing == Standing::Member && is_recent(it)
    });
    let established = indexes(&|it| it.is_in() && it.member.is_up() && !is_recent(it));
    let mut pairs = Vec::new();
    if canaries.len() <= established.len() {
        leavers.retain(|&index| !is_recent(&candidates[index]));
        pairs.extend(canaries.into_iter().map(|index| (index, index)));
    }
    for recent in [true, false] {
        let newcomers =
            indexes(&|it| it.member.is_up() && joined(it).is_some() && is_recent(it) == recent);
        pairs.extend(pair(&mut leavers, newcomers, |index| {
            &candidates[index].member
        }));
    }

    // Its owner is trying to replace it, so it failed and was not scaled away.
    leavers.retain(|&index| candidates[index].outlook == Outlook::Gone);
    for index in leavers.into_iter().take(awaited) {
        candidates[index].outlook = Outlook::Unlisted;
    }

    let mut successors = BTreeMap::new();
    for (leaver, newcomer) in pairs {
        let (is_certain, successor) = (
            is_recent(&candidates[newcomer]) && candidates[leaver].outlook != Outlook::Unknown,
            candidates[newcomer].member.name.clone(),
        );
        let leaver = &mut candidates[leaver];
        leaver.outlook = Outlook::Gone;
        if is_certain {
            leaver.standing = Standing::Out;
        }
        successors.insert(leaver.member.name.clone(), successor);
    }
    successors
}

/// Takes a leaver for each newcomer, as long as there are any. One from the newcomer's own domain
/// is preferred, since only then can it inherit exactly.
pub(super) fn pair<'a>(
    leavers: &mut Vec<usize>,
    mut newcomers: Vec<usize>,
    member: impl Fn(usize) -> &'a Member,
) -> Vec<(usize, usize)> {
    let mut pairs = Vec::new();
    for same_domain in [true, false] {
        newcomers.retain(|&newcomer| {
            let alike =
                |&leaver: &usize| !same_domain || member(leaver).path() == member(newcomer).path();
            let found = leavers.iter().position(alike);
            pairs.extend(found.map(|found| (leavers.remove(found), newcomer)));
            found.is_none()
        });
    }
    pairs
}

fn judge(candidates: &mut [Candidate], seen: &Observations) {
    let listed = candidates.iter().filter(|each| !each.absent);
    let selected: BTreeSet<Workload> = listed.filter_map(|each| each.workload.clone()).collect();
    // An owner that starts its pods in order makes none while an earlier one is not ready.
    let is_any_starting = candidates.iter().any(|each| {
        let pod = seen.pods.get(&each.member.name);
        each.standing == Standing::Member
            && !each.member.is_up()
            && pod.is_some_and(|it| !it.terminating)
    });
    for each in candidates.iter_mut().filter(|each| each.departed) {
        let pod = seen.pods.get(&each.member.name);
        let phase = pod.filter(|pod| !pod.terminating).map(|pod| pod.phase);
        each.outlook = match (&each.workload, phase) {
            (Some(workload), _) if !seen.sizes.contains_key(workload) => Outlook::Gone,
            // The Service selects other pods now.
            (Some(workload), Some(PodPhase::Running)) if !selected.contains(workload) => {
                match workload {
                    Workload::StatefulSet(_) => Outlook::Unlisted,
                    _ => Outlook::Gone,
                }
            }
            (Some(_), _) | (None, Some(PodPhase::Starting)) => Outlook::MayReturn,
            (None, _) if !each.absent || pod.is_some_and(|pod| pod.terminating) => Outlook::Unknown,
            (None, None) if seen.has_selector && !is_any_starting => Outlook::Gone,
            (None, _) => Outlook::Unlisted,
        };
    }
}

impl Survey {
    /// What to remember once `members` are published. A newcomer succeeds only one member, and one
    /// that makes up for a member that failed succeeds none.
    pub(crate) fn memory_after(&self, members: &[Member], now: Moment) -> Memory {
        fn staying(members: &[Member]) -> BTreeSet<&String> {
            members
                .iter()
                .filter(|it| !it.leaving)
                .map(|it| &it.name)
                .collect()
        }

        let (before, after) = (staying(&self.current), staying(members));
        let mut memory = self.memory.clone();
        if before == after || before.is_empty() {
            return memory;
        }
        let mut joined: BTreeSet<&String> = &after - &before;
        let mut replaced = 0;
        for name in &before - &after {
            match self.successors.get(name) {
                Some(successor) if after.contains(successor) || successor == name => {
                    joined.remove(successor);
                    memory.newcomers.remove(successor);
                }
                _ if self.deregistered.contains(name) && self.failed.contains(name) => {}
                _ if self.failed.contains(name) => memory.vacancies += 1,
                _ => replaced += 1,
            }
        }
        let filled = joined.len().saturating_sub(replaced).min(memory.vacancies);
        memory.vacancies -= filled;
        // One time for all that are no longer recent keeps the notes short.
        (memory
            .newcomers
            .values_mut()
            .filter(|at| **at + RECENT <= now))
        .for_each(|at| *at = Moment(0));
        memory.newcomers.extend(
            joined
                .into_iter()
                .skip(replaced + filled)
                .map(|name| (name.clone(), now)),
        );
        memory
            .newcomers
            .retain(|name, _| after.contains(name) && !self.has_one_workload);
        memory
    }
}
