//! What a pod's workload intends. Slices alone cannot tell a restart from a scale-down.

use std::collections::BTreeMap;

use super::{Candidate, Observations, Size, Standing, Workload, ordinal, succession};

pub(super) fn follow(candidates: &mut [Candidate], seen: &Observations) {
    let mut groups = BTreeMap::<Workload, Vec<&mut Candidate>>::new();
    for candidate in candidates {
        if let Some(workload) = candidate.workload.clone() {
            groups.entry(workload).or_default().push(candidate);
        }
    }
    for (workload, mut group) in groups {
        match (&workload, seen.sizes.get(&workload)) {
            (Workload::StatefulSet(_), Some(&size)) => {
                let kept = seen
                    .shrinking
                    .as_ref()
                    .filter(|(set, _)| *set == workload)
                    .map_or(size.replicas, |(_, kept)| *kept);
                keep_ordinals(
                    &mut group,
                    size,
                    Size {
                        replicas: kept,
                        ..size
                    },
                );
            }
            (_, Some(size)) => replace_departed(&mut group, size.replicas as usize),
            (_, None) => {}
        }
    }
}

/// Whether all members are of one workload, whose size is known.
pub(super) fn is_one(candidates: &[Candidate], seen: &Observations) -> bool {
    let mut workloads = candidates
        .iter()
        .filter(|each| each.is_in())
        .map(|each| each.workload.as_ref());
    let first = workloads.next().flatten();
    first.is_some_and(|it| seen.sizes.contains_key(it)) && workloads.all(|it| it == first)
}

fn keep_ordinals(group: &mut [&mut Candidate], size: Size, kept: Size) {
    for candidate in group {
        match ordinal(&candidate.member.name) {
            Some((_, number)) if !size.ordinals().contains(&number) => {
                candidate.standing = Standing::Out
            }
            Some((_, number)) if !kept.ordinals().contains(&number) => {
                candidate.standing = Standing::Drained
            }
            _ => {}
        }
    }
}

/// Holds a Deployment at `replicas` members. A surge pod waits for a place to come free, and a departed
/// pod keeps its place until a successor serves, so that each successor inherits one leaver's ranges.
fn replace_departed(group: &mut [&mut Candidate], replicas: usize) {
    let indexes = |wanted: fn(&Candidate) -> bool| {
        (0..group.len())
            .filter(|&index| wanted(group[index]))
            .collect::<Vec<_>>()
    };
    let live = indexes(|each| each.standing == Standing::Member && !each.departed).len();
    let mut departed = indexes(|each| each.standing == Standing::Member && each.departed);
    let mut joiners = indexes(|each| each.standing == Standing::Joiner);
    let free_places = replicas.saturating_sub(live);

    let mut pairs = succession::pair(&mut departed.clone(), joiners.clone(), |it| {
        &group[it].member
    });
    pairs.truncate(free_places);
    for &(leaver, joiner) in &pairs {
        group[leaver].standing = Standing::Out;
        departed.retain(|&index| index != leaver);
        joiners.retain(|&index| index != joiner);
    }
    // One of the two lists is empty by now, unless no place is left for either.
    for &index in joiners
        .iter()
        .chain(&departed)
        .skip(free_places - pairs.len())
    {
        group[index].standing = Standing::Out;
    }
}

/// Lets a pod join only once every lower ordinal has. Gives a pod that has no place in that order.
pub(super) fn admit_in_order(candidates: &mut [Candidate], seen: &Observations) -> Option<String> {
    let mut next = None;
    let mut misfit = None;
    let only_set = candidates
        .iter()
        .find(|each| each.standing == Standing::Member)
        .or(candidates.iter().find(|each| each.is_in()));
    let only_set = only_set.and_then(|first| Some(ordinal(&first.member.name)?.0.to_owned()));
    for candidate in candidates.iter_mut().filter(|each| each.is_in()) {
        let by_ordinal = matches!(candidate.workload, None | Some(Workload::StatefulSet(_)));
        let place = ordinal(&candidate.member.name)
            .filter(|(set, _)| by_ordinal && Some(*set) == only_set.as_deref());
        let Some((_, number)) = place else {
            misfit.get_or_insert_with(|| candidate.member.name.clone());
            continue;
        };
        let first = candidate
            .workload
            .as_ref()
            .and_then(|workload| seen.sizes.get(workload))
            .map(|size| size.first_ordinal);
        let expected = next.or(first).unwrap_or(number);
        if candidate.standing == Standing::Joiner && number != expected {
            candidate.standing = Standing::Out;
        } else {
            next = Some(number.saturating_add(1));
        }
    }
    misfit
}
