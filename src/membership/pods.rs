//! What each pod is, taken alone: its health, its place and its weight.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Annotation, BadAnnotation, Candidate, Endpoint, Memory, Observations, Origin, Outlook, Pod,
    Rules, Standing, ZONE_LABEL, endpoints,
};
use crate::ring::{Member, State, check_name, check_weight, natural_order};

/// Every previous member and every endpoint, in order of name.
pub(super) fn candidates(
    rules: &Rules,
    previous: &[Member],
    memory: &Memory,
    seen: &Observations,
    bad_annotations: &mut Vec<BadAnnotation>,
) -> Vec<Candidate> {
    let endpoints = endpoints::by_member(seen);
    let previous: BTreeMap<&str, &Member> = previous
        .iter()
        .map(|member| (member.name.as_str(), member))
        .collect();
    let names: BTreeSet<&str> = previous.keys().chain(endpoints.keys()).copied().collect();

    let candidate = |name: &str| {
        let (known, endpoint) = (previous.get(name).copied(), endpoints.get(name));
        let any_pod = seen.pods.get(name).map(|pod| &**pod);
        // Pods and slices are watched separately, so one may still show the pod's predecessor.
        let pod = any_pod.filter(|pod| {
            endpoint
                .and_then(|endpoint| endpoint.uid.as_ref())
                .is_none_or(|uid| *uid == pod.uid)
        });
        let terminating = pod.is_some_and(|pod| pod.terminating)
            || endpoint.is_some_and(|endpoint| endpoint.terminating);

        let mut member = known.cloned().unwrap_or_else(|| Member::new(name, ""));
        // Without an endpoint the address goes at once, since another pod may be given it.
        member.address = endpoint.and_then(|endpoint| endpoint.address.clone());
        let serving = endpoint.is_some_and(|endpoint| endpoint.serving) && member.address.is_some();
        member.state = if serving && !terminating {
            State::Up
        } else {
            State::Down
        };
        locate(&mut member, rules, endpoint, seen);
        let drain = pod.is_some_and(|pod| read_annotations(&mut member, pod, bad_annotations));

        let standing = match known {
            _ if drain => Standing::Drained,
            Some(_) if endpoint.is_none() && seen.origin == Origin::NewService => Standing::Out,
            Some(_) if !member.is_up() && seen.lost.contains(name) => Standing::Out,
            Some(known) if !known.leaving => Standing::Member,
            // A leaver only returns on the word of its own pod, which may yet say that it is drained.
            Some(_) if pod.is_none() && any_pod.is_some() => Standing::Drained,
            _ if member.is_up() => Standing::Joiner,
            _ => Standing::Out,
        };
        let workload = any_pod.map_or_else(
            || memory.workloads.get(name).cloned(),
            |pod| pod.workload.clone(),
        );
        Candidate {
            workload,
            absent: endpoint.is_none(),
            departed: terminating || endpoint.is_none(),
            outlook: Outlook::MayReturn,
            member,
            standing,
        }
    };
    let mut candidates: Vec<Candidate> = names
        .into_iter()
        .filter(|name| check_name(name).is_ok())
        .map(candidate)
        .collect();
    candidates.sort_by(|left, right| natural_order(&left.member.name, &right.member.name));
    candidates
}

/// A domain that cannot be seen just now is taken to be unchanged.
fn locate(member: &mut Member, rules: &Rules, endpoint: Option<&Endpoint>, seen: &Observations) {
    let labels = endpoint.and_then(|endpoint| seen.nodes.get(endpoint.node.as_ref()?));
    let label = |key: &str| labels.and_then(|labels| labels.get(key));
    let known = Some(member.path().to_vec()).filter(|path| path.len() == rules.topology_keys.len());
    if let Some(zone) = endpoint
        .and_then(|endpoint| endpoint.zone.as_ref())
        .or(label(ZONE_LABEL))
    {
        member.zone.clone_from(zone);
    }
    let domain = |(level, key): (usize, &String)| {
        let found = if rules.zone_level == Some(level) {
            Some(&member.zone)
        } else {
            label(key)
        };
        found
            .or(known.as_ref().map(|path| &path[level]))
            .cloned()
            .unwrap_or_default()
    };
    let path = rules.topology_keys.iter().enumerate().map(domain).collect();
    member.set_path(path);
}

/// Sets the weight and says whether to drain. A bad value leaves things as they were.
fn read_annotations(
    member: &mut Member,
    pod: &Pod,
    bad_annotations: &mut Vec<BadAnnotation>,
) -> bool {
    let mut complain = |field, value: &str| {
        bad_annotations.push(BadAnnotation {
            pod: member.name.clone(),
            field,
            value: value.into(),
        })
    };
    let weight = pod.weight.as_deref().unwrap_or("1");
    match weight
        .trim()
        .parse()
        .ok()
        .filter(|&weight| check_weight(weight).is_ok())
    {
        Some(weight) => member.weight = weight,
        None => complain(Annotation::Weight, weight),
    }
    let drain = pod.drain.as_deref().unwrap_or("false");
    drain
        .trim()
        .to_ascii_lowercase()
        .parse()
        .unwrap_or_else(|_| {
            complain(Annotation::Drain, drain);
            member.leaving
        })
}
