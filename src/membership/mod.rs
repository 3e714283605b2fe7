//! Observations in, members out. Pure.
//!
//! Two things are decided apart. Health and addresses follow the endpoints at once. The roster, which
//! is all that placement sees, only changes for a reason: a pod serves for the first time, its
//! workload no longer wants it, a newcomer succeeds it, or it has been down for too long.

mod endpoints;
mod failures;
mod moment;
mod observed;
mod pods;
pub(crate) mod storage;
mod succession;
#[cfg(test)]
mod tests;
mod workloads;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::ring::{Member, State};
pub(crate) use endpoints::name_members;
pub(crate) use failures::Guard;
pub(crate) use moment::Moment;
pub(crate) use observed::{
    Claim, Endpoint, Labels, Observations, Origin, Pod, PodPhase, Size, StorageId, Workload,
    ordinal, storage_id,
};
use storage::StorageChange;
use succession::Outlook;

pub(crate) const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// The parts of a spec that decide who is a member.
#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub topology_keys: Vec<String>,
    /// Which of the keys is the zone, if one is.
    pub zone_level: Option<usize>,
    pub settle_time: Duration,
    pub remove_after: Option<Duration>,
    pub max_remove_percent: u8,
    /// Members must be a StatefulSet's first ordinals, without a gap.
    pub by_ordinal: bool,
}

/// What is known of members that no observation can tell again.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Memory {
    pub down_since: BTreeMap<String, Moment>,
    pub workloads: BTreeMap<String, Workload>,
    pub storage: BTreeMap<String, Vec<StorageId>>,
    /// The members that made the ring larger and have succeeded nobody yet, with when they joined.
    pub newcomers: BTreeMap<String, Moment>,
    /// How many members were removed for being down, and have not been made up for.
    pub vacancies: usize,
    /// The namespace of each member's pod, once there are pods of more than one.
    pub namespaces: BTreeMap<String, String>,
}

/// An annotation whose value was ignored.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BadAnnotation {
    pub pod: String,
    pub field: Annotation,
    pub value: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Annotation {
    Weight,
    Drain,
}

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// The previous members, in order and placed as before, with their health and addresses now.
    pub current: Vec<Member>,
    /// The roster that is wanted, and every other known member marked as leaving.
    pub wanted: Vec<Member>,
    /// The leavers whose pods are staying for now.
    pub drained: BTreeSet<String>,
    /// As long as the roster stays as it is. See [`Self::memory_after`].
    pub memory: Memory,
    /// By leaver.
    successors: BTreeMap<String, String>,
    /// The leavers that have been down for too long.
    pub failed: BTreeSet<String>,
    /// Addresses that were taken out of the slices, which is how a Service without pods shrinks.
    deregistered: BTreeSet<String>,
    /// Its size is known, so it tells a surge from growth.
    has_one_workload: bool,
    pub storage: StorageChange,
    pub bad_annotations: Vec<BadAnnotation>,
    /// Set while too many members are down for any to be removed.
    pub guard: Option<Guard>,
    /// A pod that cannot join a ring that goes by ordinal.
    pub without_ordinal: Option<String>,
    /// When the answer changes if nothing else does.
    pub deadline: Option<Moment>,
}

/// One pod on its way through the rules.
#[derive(Debug)]
struct Candidate {
    member: Member,
    workload: Option<Workload>,
    standing: Standing,
    /// It is in no slice.
    absent: bool,
    /// It is absent or terminating, rather than merely unready.
    departed: bool,
    outlook: Outlook,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Standing {
    Member,
    /// It serves, and is not a member yet.
    Joiner,
    /// It is asked to hold nothing, though its pod stays.
    Drained,
    Out,
}

impl Candidate {
    fn is_in(&self) -> bool {
        matches!(self.standing, Standing::Member | Standing::Joiner)
    }
}

/// The members of a ring over a Service's pods.
pub(crate) fn survey(
    rules: &Rules,
    previous: &[Member],
    memory: &Memory,
    seen: &Observations,
    now: Moment,
) -> Survey {
    let mut survey = Survey::default();
    let mut candidates =
        pods::candidates(rules, previous, memory, seen, &mut survey.bad_annotations);
    workloads::follow(&mut candidates, seen);
    let staying = previous.iter().filter(|member| !member.leaving).count();
    let shortfall = failures::shortfall(staying, &candidates, seen);
    let vacancies = memory.vacancies.min(shortfall);
    survey.successors =
        succession::follow(&mut candidates, memory, shortfall - vacancies, seen, now);
    survey.has_one_workload = workloads::is_one(&candidates, seen);
    survey.memory.vacancies = memory.vacancies;
    survey.memory.newcomers.clone_from(&memory.newcomers);
    survey.memory.namespaces = endpoints::namespaces(&memory.namespaces, seen);
    failures::remove_expired(rules, &mut candidates, memory, vacancies, now, &mut survey);
    survey.deregistered = (candidates
        .iter()
        .filter(|each| each.absent && !seen.has_selector && each.workload.is_none()))
    .map(|each| each.member.name.clone())
    .collect();
    if rules.by_ordinal {
        survey.without_ordinal = workloads::admit_in_order(&mut candidates, seen);
    }

    let by_name: BTreeMap<&str, &Member> = candidates
        .iter()
        .map(|each| (each.member.name.as_str(), &each.member))
        .collect();
    survey.current = previous
        .iter()
        .map(|member| with_health(member, by_name[member.name.as_str()]))
        .collect();
    let listed: BTreeSet<&str> = previous.iter().map(|member| member.name.as_str()).collect();
    for candidate in candidates
        .into_iter()
        .filter(|each| each.is_in() || listed.contains(each.member.name.as_str()))
    {
        let name = &candidate.member.name;
        if candidate.standing == Standing::Drained && !candidate.absent {
            survey.drained.insert(name.clone());
        }
        let leaving = !candidate.is_in();
        survey
            .memory
            .workloads
            .extend(candidate.workload.map(|workload| (name.clone(), workload)));
        survey.wanted.push(Member {
            leaving,
            ..candidate.member
        });
    }
    survey
}

/// The members of a ring over a fixed list. Nothing probes them, so they are up unless declared lost.
pub(crate) fn survey_list(
    listed: &[Member],
    previous: &[Member],
    lost: &BTreeSet<String>,
) -> Survey {
    let by_name: BTreeMap<&str, &Member> = listed
        .iter()
        .map(|member| (member.name.as_str(), member))
        .collect();
    let refreshed = |member: &Member| match by_name.get(member.name.as_str()) {
        Some(listed) => with_health(member, listed),
        None if lost.contains(&member.name) => Member {
            state: State::Down,
            ..member.clone()
        },
        None => member.clone(),
    };
    let current: Vec<Member> = previous.iter().map(refreshed).collect();
    let leavers = current
        .iter()
        .filter(|member| !by_name.contains_key(member.name.as_str()));
    let leavers = leavers.map(|member| Member {
        leaving: true,
        ..member.clone()
    });
    Survey {
        wanted: listed.iter().cloned().chain(leavers).collect(),
        current,
        ..Survey::default()
    }
}

pub(crate) fn with_health(member: &Member, now: &Member) -> Member {
    Member {
        address: now.address.clone(),
        state: now.state,
        ..member.clone()
    }
}
