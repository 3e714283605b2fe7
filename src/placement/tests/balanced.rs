mod duality;

use super::*;
use crate::placement::CONFIG_MAP_BYTES;
use crate::placement::shares::whole_bounds;

#[test]
fn every_change_moves_exactly_the_fewest_copies_that_the_oracle_finds() {
    for seed in 0..250 {
        let mut scenario = Scenario::new(seed, 10, 3);
        let mut ring = scenario.place(None);
        for step in 0..6 {
            println!("seed {seed}, step {step}");
            scenario.change();
            let next = scenario.place(Some(&ring));
            assert_spread(&next);
            assert_balanced(&next);
            assert_eq!(moved(&ring, &next).0, oracle::fewest_copies(&ring, &next));
            ring = next;
        }
    }
}

#[test]
fn five_hundred_changes_leave_every_ring_spread_and_balanced() {
    for seed in 1000..1012 {
        let mut scenario = Scenario::new(seed, 30, 8);
        let mut ring = scenario.place(None);
        for step in 0..500 {
            println!("seed {seed}, step {step}");
            scenario.change();
            ring = scenario.place(Some(&ring));
            assert_spread(&ring);
            assert_balanced(&ring);
        }
    }
}

/// No ring can move fewer than members must gain to reach their floors, or lose to reach their ceilings.
fn fewest_primaries(old: &Ring, new: &Ring) -> usize {
    let ranges = table(new).ranges();
    let total: f64 = new.members().iter().map(|member| member.weight).sum();
    let mut led = BTreeMap::<&str, i32>::new();
    (0..ranges).for_each(|range| *led.entry(owners(old, range, ranges)[0]).or_default() += 1);
    let (mut gains, mut losses) = (0, 0);
    for member in new.members() {
        let (floor, ceiling) = whole_bounds(member.weight / total * ranges as f64);
        let led = led.remove(member.name.as_str()).unwrap_or(0);
        gains += (floor - led).max(0);
        losses += (led - ceiling).max(0);
    }
    gains.max(losses + led.values().sum::<i32>()) as usize
}

/// Uneven weights and domains can put the shares' own bound out of reach of every ring that moves
/// the fewest copies. A change that misses it must be proved such a case.
#[test]
fn a_join_or_a_leave_moves_at_most_a_tenth_more_primaries_than_it_must() {
    for seed in 2000..2120 {
        let mut scenario = Scenario::new(seed, 24, 64);
        let mut ring = scenario.place(None);
        for step in 0..6 {
            if scenario.members.len() > 1 && scenario.random.bool() {
                scenario
                    .members
                    .remove(scenario.random.usize(..scenario.members.len()));
            } else {
                scenario.join();
            }
            let next = scenario.place(Some(&ring));
            assert_spread(&next);
            assert_balanced(&next);
            let (moved, mut fewest) = (moved(&ring, &next).1, fewest_primaries(&ring, &next));
            if moved * 100 > fewest * 110 {
                fewest = duality::primaries_bound(&ring, &next);
            }
            assert!(
                (fewest..=fewest * 110 / 100).contains(&moved),
                "seed {seed}, step {step}: {moved} against {fewest}"
            );
            ring = next;
        }
    }
}

#[test]
fn equal_members_in_even_zones_move_at_most_a_tenth_more_primaries_than_their_shares_change() {
    for (replicas, zones) in [
        (2, 1),
        (2, 2),
        (2, 3),
        (3, 1),
        (3, 2),
        (3, 3),
        (3, 4),
        (5, 3),
    ] {
        let scheme = scheme(replicas, 64);
        let mut ring = place(&scheme, &members(1, zones), None);
        for count in (2..=24).chain((1..24).rev()) {
            let next = place(&scheme, &members(count, zones), Some(&ring));
            let (moved, fewest) = (moved(&ring, &next).1, fewest_primaries(&ring, &next));
            assert!(
                moved * 100 <= fewest * 110,
                "{replicas} replicas, {count} members in {zones} zones: {moved} against {fewest}"
            );
            ring = next;
        }
    }
}

#[test]
fn large_rings_also_move_few_primaries() {
    for (count, zones, replicas) in [
        (20, 4, 3),
        (99, 3, 3),
        (100, 3, 2),
        (300, 5, 3),
        (999, 3, 3),
    ] {
        let scheme = scheme(replicas, 256);
        let ring = place(&scheme, &members(count, zones), None);
        for changed in [
            members(count + 1, zones),
            members(count, zones)[1..].to_vec(),
        ] {
            let next = place(&scheme, &changed, Some(&ring));
            assert_balanced(&next);
            let (moved, fewest) = (moved(&ring, &next).1, fewest_primaries(&ring, &next));
            assert!(
                moved * 100 <= fewest * 110,
                "{count} to {}: {moved} against {fewest}",
                changed.len()
            );
        }
    }
}

#[test]
fn the_same_members_in_any_order_give_the_same_bytes_and_change_nothing() {
    for seed in 0..60 {
        let mut scenario = Scenario::new(seed, 20, 8);
        let first = scenario.place(None);
        scenario.change();
        let ring = scenario.place(Some(&first));
        scenario.random.shuffle(&mut scenario.members);
        assert_eq!(
            scenario.place(Some(&first)).document().to_json(),
            ring.document().to_json()
        );
        assert_eq!(
            scenario.place(Some(&ring)).document().to_json(),
            ring.document().to_json()
        );
    }
}

#[test]
fn fair_shares_follow_weight_as_far_as_spread_allows() {
    let fair = |scheme: &Scheme, sizes: &[usize]| {
        let report = Report::of(&place(scheme, &zones_of(sizes), None));
        let per_mille = |share: f64| (share * 1000.0).round() as u32;
        let mut shares: Vec<u32> = report
            .members
            .iter()
            .map(|holding| per_mille(holding.fair_share))
            .collect();
        shares.dedup();
        (shares, per_mille(report.spread_cost))
    };
    assert_eq!(fair(&scheme(3, 16), &[4, 3, 3]), (vec![250, 333], 111));
    assert_eq!(fair(&scheme(3, 16), &[4, 4, 1]), (vec![250, 1000], 2000));
    assert_eq!(fair(&scheme(3, 16), &[8, 2]), (vec![250, 500], 667));
    assert_eq!(fair(&scheme(3, 16), &[3, 3, 3, 1]), (vec![300], 0));
    assert_eq!(fair(&scheme(2, 16), &[6, 1, 1]), (vec![167, 500], 1000));
    assert_eq!(
        fair(
            &Scheme {
                policy: Policy::PreferBalance,
                ..scheme(3, 16)
            },
            &[4, 4, 1]
        ),
        (vec![333], 0)
    );
}

#[test]
fn prefer_balance_uses_three_zones_wherever_the_lone_member_has_a_copy() {
    let ring = place(
        &Scheme {
            policy: Policy::PreferBalance,
            ..scheme(3, 64)
        },
        &zones_of(&[4, 4, 1]),
        None,
    );
    assert_balanced(&ring);
    for row in table(&ring).rows() {
        let zones = domain_sizes(row.iter().map(|&id| ring.member(id)), 0).len();
        assert_eq!(zones, if row.contains(&8) { 3 } else { 2 }, "{row:?}");
    }
}

#[test]
fn require_spread_refuses_to_double_up_in_a_zone() {
    let scheme = Scheme {
        policy: Policy::RequireSpread,
        ..scheme(3, 16)
    };
    let ring = place(&scheme, &members(6, 3), None);
    let error = try_place(&scheme, &members(6, 2), Some(&ring)).unwrap_err();
    assert!(
        matches!(
            error,
            PlanError::SpreadImpossible {
                replicas: 3,
                domains: 2
            }
        ),
        "{error}"
    );
}

#[test]
fn doubling_the_ranges_moves_no_key() {
    for (count, zones) in [(6, 3), (7, 3), (10, 4), (23, 2)] {
        let ring = place(&scheme(3, 256), &members(count, zones), None);
        let doubled = place(&scheme(3, 1024), &members(count, zones), Some(&ring));
        assert_eq!(table(&doubled).ranges(), 4 * table(&ring).ranges());
        assert_eq!((moved(&ring, &doubled), doubled.revision()), ((0, 0), 1));
        assert_eq!(
            place(&scheme(3, 1024), &members(count, zones), Some(&doubled)).document(),
            doubled.document()
        );
    }
}

#[test]
fn more_vnodes_do_even_out_a_coarse_ring() {
    let coarse = place(&scheme(1, 1), &members(5, 1), None);
    assert_balanced(&place(&scheme(1, 256), &members(5, 1), Some(&coarse)));
}

#[test]
fn a_replacement_takes_over_exactly_the_ranges_of_the_member_it_replaces() {
    for seed in 0..100 {
        let mut scenario = Scenario::new(seed, 16, 16);
        let ring = scenario.place(None);
        for _ in 0..scenario.random.usize(1..=3) {
            let index = scenario.random.usize(..scenario.members.len());
            scenario.members[index].name += "-next";
        }
        let next = scenario.place(Some(&ring));
        let mut heirs = BTreeMap::new();
        for range in 0..table(&ring).ranges() {
            let rows = [&ring, &next].map(|ring| owners(ring, range, table(&next).ranges()));
            for (&was, &now) in rows[0].iter().zip(&rows[1]) {
                assert_eq!(*heirs.entry(was).or_insert(now), now, "seed {seed}");
                assert!(was == now || next.id_of(was).is_none(), "seed {seed}");
            }
        }
    }
}

#[test]
fn a_new_replication_factor_keeps_the_copies_that_exist() {
    for (count, zones) in [(9, 3), (12, 4), (10, 1), (8, 2)] {
        let members = members(count, zones);
        let mut ring = place(&scheme(1, 64), &members, None);
        for replicas in [2, 3, 4, 3, 1] {
            let next = place(&scheme(replicas, 64), &members, Some(&ring));
            let added =
                usize::from(replicas).saturating_sub(table(&ring).width()) * table(&ring).ranges();
            assert_eq!(
                moved(&ring, &next),
                (added, 0),
                "{count} members, {replicas} replicas"
            );
            assert_balanced(&next);
            ring = next;
        }
    }
}

/// The largest share of one member's ranges that falls to a single other member.
fn worst_failover(ring: &Ring) -> f64 {
    let mut seconds = vec![vec![0_u32; ring.members().len()]; ring.members().len()];
    table(ring)
        .rows()
        .for_each(|row| seconds[usize::from(row[0])][usize::from(row[1])] += 1);
    let worst = |counts: &Vec<u32>| {
        f64::from(*counts.iter().max().unwrap()) / f64::from(counts.iter().sum::<u32>())
    };
    seconds.iter().map(worst).fold(0.0, f64::max)
}

#[test]
fn when_one_of_thirty_is_down_no_survivor_takes_more_than_a_tenth_of_its_ranges() {
    for (replicas, zones) in [(3, 3), (2, 3), (2, 2), (3, 1), (3, 2), (3, 5)] {
        let scheme = scheme(replicas, 256);
        let fresh = place(&scheme, &members(30, zones), None);
        let grown = (4..=30).fold(place(&scheme, &members(3, zones), None), |ring, count| {
            place(&scheme, &members(count, zones), Some(&ring))
        });
        let mut random = Rng::with_seed(7);
        let churned = (0..40).fold(place(&scheme, &members(30, zones), None), |ring, _| {
            let mut fewer = members(30, zones);
            fewer.remove(random.usize(..30));
            place(
                &scheme,
                &members(30, zones),
                Some(&place(&scheme, &fewer, Some(&ring))),
            )
        });
        let worst = [&fresh, &grown, &churned].map(worst_failover);
        assert!(
            worst.iter().all(|&share| share <= 0.10),
            "{replicas} replicas in {zones} zones: {worst:?}"
        );
    }
}

fn pods(count: usize, name_length: usize) -> Vec<Member> {
    let pod = |index: usize| {
        let mut member = Member::new(
            format!("{index:x>name_length$}"),
            format!("northamerica-northeast1-{}", index % 3),
        );
        member.address = Some("[2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff]:11211".into());
        member
    };
    (0..count).map(pod).collect()
}

#[test]
fn two_thousand_pods_fit_one_config_map_at_any_replication_factor() {
    for (replicas, name_length) in [
        (1, 63),
        (3, 63),
        (4, 63),
        (8, 63),
        (9, 63),
        (3, 253),
        (9, 253),
    ] {
        let ring = place(&scheme(replicas, 256), &pods(2000, name_length), None);
        assert!(ring.document().to_json().len() < CONFIG_MAP_BYTES);
        assert_balanced(&ring);
    }
    let error = try_place(&scheme(1, 256), &pods(2001, 8), None).unwrap_err();
    assert!(matches!(error, PlanError::TooManyMembers(2001)));
}

#[test]
fn a_table_that_more_replicas_would_overflow_is_halved() {
    let ring = place(&scheme(2, 256), &pods(1100, 63), None);
    let next = place(&scheme(9, 256), &pods(1100, 63), Some(&ring));
    assert_eq!(table(&next).ranges() * 2, table(&ring).ranges());
    assert!(next.document().to_json().len() < CONFIG_MAP_BYTES);
    assert_spread(&next);
    assert_balanced(&next);
}

#[test]
fn extreme_weights_still_give_a_ring() {
    for replicas in [1, 2, 3] {
        let mut members = members(6, 3);
        (members[0].weight, members[1].weight) = (1e9, 1e-6);
        let ring = place(&scheme(replicas, 16), &members, None);
        assert_spread(&ring);
        assert_balanced(&ring);
    }
}
