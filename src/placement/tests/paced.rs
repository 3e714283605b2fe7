use super::*;
use crate::placement::{self, steps};

/// Every ring from `ring` to the target, planning afresh for each step as the operator does.
fn walk(scheme: &Scheme, roster: &[Member], ring: &Ring, percent: u8) -> Vec<Ring> {
    let mut members = roster.to_vec();
    let leavers = ring
        .members()
        .iter()
        .filter(|old| roster.iter().all(|member| member.name != old.name));
    members.extend(leavers.map(|leaver| Member {
        leaving: true,
        ..leaver.clone()
    }));
    let request = request(scheme, &members);

    let mut rings = vec![Ring::new(ring.document().clone()).unwrap()];
    loop {
        let current = rings.last().unwrap().document();
        let target = placement::target(request, current).unwrap();
        let mut route = steps::route(request, current, &target, percent, |_, _| false).unwrap();
        if route.step.is_empty() {
            rings.push(Ring::new(target).unwrap());
            return rings;
        }
        steps::apply(route.start.table.as_mut().unwrap(), &route.step);
        rings.push(Ring::new(route.start).unwrap());
        assert!(rings.len() < 1000, "the steps do not end");
    }
}

#[test]
fn steps_are_small_keep_their_spread_and_add_up_to_the_direct_change() {
    for seed in 0..200 {
        println!("seed {seed}");
        let mut scenario = Scenario::new(seed, 12, 8);
        scenario.scheme.policy = Policy::PreferSpread;
        let first = scenario.place(None);
        scenario.change();
        let percent = scenario.random.u8(3..=40);
        let rings = walk(&scenario.scheme, &scenario.members, &first, percent);
        let (last, direct) = (rings.last().unwrap(), scenario.place(Some(&first)));
        assert_spread(last);
        assert_balanced(last);

        let ranges = table(last).ranges();
        let mut total = 0;
        for pair in rings.windows(2) {
            let step = moved(&pair[0], &pair[1]).0;
            let copies: usize = (0..ranges)
                .map(|range| owners(&pair[0], range, ranges).len())
                .sum();
            assert!(step <= (copies * usize::from(percent) / 100).max(1));
            total += step;
            for range in 0..ranges {
                let (was, now) = (
                    owners(&pair[0], range, ranges),
                    owners(&pair[1], range, ranges),
                );
                assert!(was.iter().filter(|name| !now.contains(name)).count() <= 1);
                assert!(now.iter().filter(|name| !was.contains(name)).count() <= 1);
                // Domains are judged by where the members are now, since some may have moved.
                let member = |name: &&str| {
                    [last, &first]
                        .into_iter()
                        .find_map(|ring| Some(ring.member(ring.id_of(name)?)))
                        .unwrap()
                };
                for level in 0..scenario.branching.len() {
                    let domains =
                        |names: &[&str]| domain_sizes(names.iter().map(member), level).len();
                    assert!(
                        domains(&now) >= domains(&was).min(domains(&owners(last, range, ranges))),
                        "{was:?} to {now:?}"
                    );
                }
            }
        }
        assert_eq!(total, moved(&first, &direct).0);
    }
}

#[test]
fn lost_copies_are_replaced_before_anything_else_moves() {
    let scheme = scheme(3, 32);
    let mut before = members(9, 3);
    before[0].state = crate::ring::State::Down;
    let ring = place(&scheme, &before, None);
    let rings = walk(&scheme, &members(12, 3)[1..], &ring, 5);
    let lost = |ring: &Ring| {
        ring.spans()
            .unwrap()
            .filter(|span| span.replicas.iter().any(|&id| !ring.member(id).is_up()))
            .count()
            * 1024
            / table(ring).ranges()
    };
    assert!(rings.len() > 5);
    for pair in rings.windows(2).filter(|pair| lost(&pair[1]) > 0) {
        assert_eq!(
            (lost(&pair[0]) - lost(&pair[1])) * table(&pair[1]).ranges() / 1024,
            moved(&pair[0], &pair[1]).0
        );
    }
}
