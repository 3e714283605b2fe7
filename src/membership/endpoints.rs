//! From slices as they really come to one endpoint for each member.

use std::collections::{BTreeMap, HashMap};

use super::{Endpoint, Observations};
use crate::ring::Member;

/// Gives each endpoint the name of its member. Pods of one name in two namespaces are two members, and
/// so is one host on two ports. One has the plain name, and the others `namespace/pod` or `host:port`.
/// A member keeps the name that it has, whoever comes or goes.
pub(crate) fn name_members(
    mut endpoints: Vec<Endpoint>,
    prefers_ipv6: bool,
    previous: &[Member],
    namespaces: &BTreeMap<String, String>,
    namespace: &str,
) -> Vec<Endpoint> {
    // Nothing ties a nameless server's two addresses together, so only one family can count.
    let is_preferred = |endpoint: &Endpoint| endpoint.host.contains(':') == prefers_ipv6;
    let is_nameless = |endpoint: &Endpoint| endpoint.name == endpoint.host;
    if endpoints
        .iter()
        .any(|it| is_nameless(it) && is_preferred(it))
    {
        endpoints.retain(|it| !is_nameless(it) || is_preferred(it));
    }

    let previous: HashMap<&String, &Member> = previous.iter().map(|it| (&it.name, it)).collect();
    let full_names: Vec<Option<String>> = endpoints.iter().map(full_name).collect();
    let mut holders = HashMap::new();
    for (endpoint, full) in endpoints.iter().zip(&full_names) {
        let Some(full) = full.as_ref().filter(|full| !previous.contains_key(full)) else {
            continue;
        };
        let known = namespaces.get(&endpoint.name);
        if known
            .zip(endpoint.namespace.as_ref())
            .is_some_and(|(known, own)| known != own)
        {
            continue;
        }
        let had = previous
            .get(&endpoint.name)
            .and_then(|it| it.address.as_ref());
        let is_new = had.is_none() || had != endpoint.address.as_ref();
        let claim = (
            is_new,
            endpoint.namespace.as_deref() != Some(namespace),
            full,
        );
        let best = holders.entry(endpoint.name.clone()).or_insert(claim);
        *best = claim.min(*best);
    }
    for (endpoint, full) in endpoints.iter_mut().zip(&full_names) {
        let holder = holders.get(&endpoint.name).map(|&(.., full)| full);
        if let Some(full) = full.as_ref().filter(|&full| holder != Some(full)) {
            endpoint.name.clone_from(full);
        }
    }
    endpoints
}

/// What is `known` of the members' namespaces, brought up to date.
pub(super) fn namespaces(
    known: &BTreeMap<String, String>,
    seen: &Observations,
) -> BTreeMap<String, String> {
    let pods = || (seen.endpoints.iter()).filter_map(|it| Some((&it.name, it.namespace.as_ref()?)));
    let first = pods().next().map(|(_, namespace)| namespace);
    if known.is_empty() && pods().all(|(_, namespace)| Some(namespace) == first) {
        return BTreeMap::new();
    }
    (known
        .iter()
        .chain(pods())
        .map(|(name, namespace)| (name.clone(), namespace.clone())))
    .collect()
}

fn full_name(endpoint: &Endpoint) -> Option<String> {
    let Endpoint { name, host, .. } = endpoint;
    if let Some(namespace) = &endpoint.namespace {
        return Some(format!("{namespace}/{name}"));
    }
    let address = endpoint.address.as_ref()?;
    let port = address.rsplit_once(':')?.1.parse::<u16>().ok()?;
    Some(if name == host {
        address.clone()
    } else {
        format!("{name}:{port}")
    })
}

/// A pod appears once for each address family, twice while it moves between slices, and under two
/// UIDs while it is being replaced. The copies are written separately, so they can disagree.
pub(super) fn by_member(seen: &Observations) -> BTreeMap<&str, Endpoint> {
    let preferred = |endpoint: &Endpoint| endpoint.host.contains(':') == seen.prefers_ipv6;
    let mut copies = BTreeMap::<&str, Vec<&Endpoint>>::new();
    for endpoint in &seen.endpoints {
        copies.entry(&endpoint.name).or_default().push(endpoint);
    }

    let merge = |name: &str, copies: &[&Endpoint]| {
        let live_uid = seen.pods.get(name).map(|pod| &pod.uid);
        let best = copies.iter().copied().max_by_key(|&copy| {
            let is_live = copy.uid.is_some() && copy.uid.as_ref() == live_uid;
            (
                is_live,
                !copy.terminating,
                copy.address.is_some(),
                preferred(copy),
                std::cmp::Reverse(&copy.host),
            )
        })?;
        let same_pod = || copies.iter().filter(|copy| copy.uid == best.uid);
        Some(Endpoint {
            serving: same_pod().all(|copy| copy.serving),
            terminating: same_pod().any(|copy| copy.terminating),
            zone: best
                .zone
                .clone()
                .or_else(|| same_pod().filter_map(|copy| copy.zone.clone()).min()),
            ..best.clone()
        })
    };
    copies
        .into_iter()
        .filter_map(|(name, copies)| Some((name, merge(name, &copies)?)))
        .collect()
}
