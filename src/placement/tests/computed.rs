//! The algorithms whose ownership is a function of the members.

use super::*;
use crate::placement::change;

fn computed(algorithm: Algorithm, replicas: u8) -> Scheme {
    Scheme {
        replication_factor: replicas,
        vnodes: 20,
        ..Scheme::new(algorithm, Dialect::Nginx)
    }
}

#[test]
fn replicas_are_spread_at_every_level() {
    for algorithm in [
        Algorithm::Classic,
        Algorithm::Ketama,
        Algorithm::Jump,
        Algorithm::Rendezvous,
    ] {
        for seed in 0..40 {
            let mut scenario = Scenario::new(seed, 14, 20);
            scenario
                .members
                .iter_mut()
                .for_each(|member| member.weight = 1.0);
            assert_spread(&place(
                &computed(algorithm, scenario.scheme.replication_factor),
                &scenario.members,
                None,
            ));
        }
    }
}

#[test]
fn classic_replicas_are_a_clockwise_walk_that_skips_repeated_zones() {
    let members = zones_of(&[7, 1, 3, 2]);
    let (single, triple) = (
        place(&computed(Algorithm::Classic, 1), &members, None),
        place(&computed(Algorithm::Classic, 3), &members, None),
    );
    let circle: Vec<MemberId> = single
        .spans()
        .unwrap()
        .map(|span| span.replicas[0])
        .collect();
    for (start, span) in triple.spans().unwrap().enumerate() {
        let mut zones = BTreeSet::new();
        let walk = circle
            .iter()
            .cycle()
            .skip(start)
            .filter(|&&id| zones.insert(&single.member(id).zone));
        assert_eq!(span.replicas, walk.take(3).copied().collect::<Vec<_>>());
    }
}

#[test]
fn rendezvous_follows_weights_and_moves_keys_only_to_a_joiner() {
    let scheme = computed(Algorithm::Rendezvous, 1);
    let mut members = members(4, 1);
    members[3].weight = 3.0;
    let (before, after) = (
        place(&scheme, &members[..3], None),
        place(&scheme, &members, None),
    );
    let change = change::between(&before, &after).unwrap();
    assert!((change.copies_moved - 0.5).abs() < 0.01, "{change:?}");
    assert!(
        change.flows.iter().all(|flow| flow.to == "m-3"),
        "{change:?}"
    );
}

#[test]
fn jump_only_changes_at_its_end() {
    let scheme = computed(Algorithm::Jump, 1);
    let ring = place(&scheme, &members(5, 1), None);
    for count in [3, 8] {
        let change = place(&scheme, &members(count, 1), Some(&ring))
            .document()
            .last_change
            .clone()
            .unwrap();
        assert_eq!(change.copies_moved, change.least_copies);
    }
    let mut gapped = members(5, 1);
    gapped.remove(2);
    assert!(
        matches!(try_place(&scheme, &gapped, Some(&ring)), Err(PlanError::JumpOrder(name)) if name == "m-2")
    );
    let mut weighted = members(5, 1);
    weighted[1].weight = 2.0;
    assert!(
        matches!(try_place(&scheme, &weighted, Some(&ring)), Err(PlanError::JumpWeight(name)) if name == "m-1")
    );
}

#[test]
fn too_many_points_are_refused_before_any_is_hashed() {
    let mut members = members(2, 1);
    members[0].weight = 1e9;
    let error = try_place(&computed(Algorithm::Classic, 1), &members, None).unwrap_err();
    assert_eq!(error.reason(), "RingTooLarge");
}
