//! From slices as they really come to one endpoint for each member.

use std::collections::BTreeMap;

use super::{Endpoint, Observations};

/// A pod appears once for each address family, twice while it moves between slices, and under two
/// UIDs while it is being replaced. The copies are written separately, so they can disagree.
pub(super) fn by_member(seen: &Observations) -> BTreeMap<&str, Endpoint> {
    let preferred = |endpoint: &Endpoint| endpoint.host.contains(':') == seen.prefers_ipv6;
    // Nothing ties a nameless server's two addresses together, so only one family can count.
    let one_family = seen
        .endpoints
        .iter()
        .any(|endpoint| endpoint.name.is_none() && preferred(endpoint));
    let mut copies = BTreeMap::<&str, Vec<&Endpoint>>::new();
    for endpoint in seen
        .endpoints
        .iter()
        .filter(|each| each.name.is_some() || preferred(each) || !one_family)
    {
        copies
            .entry(endpoint.name.as_ref().unwrap_or(&endpoint.host))
            .or_default()
            .push(endpoint);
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
