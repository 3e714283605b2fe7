//! The rules that hold whoever makes the pods, and if there are none.

use std::ops::Range;

use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Owner {
    /// As under an Argo Rollout.
    ReplicaSet,
    Unknown,
    NoPods,
}

const OWNERS: [Owner; 3] = [Owner::ReplicaSet, Owner::Unknown, Owner::NoPods];

impl Fixture {
    fn owned_by(owner: Owner, count: u32) -> Self {
        let mut ring = Self::of(&Workload::Disposable, 0);
        ring.seen.has_selector = owner != Owner::NoPods;
        ring.add(owner, "s", 0..count);
        ring.roster_after(0);
        ring
    }

    fn add(&mut self, owner: Owner, stem: &str, numbers: Range<u32>) {
        for name in numbers.map(|number| format!("{stem}-{number}")) {
            self.start(&name, &Workload::Disposable);
            match owner {
                Owner::ReplicaSet => {}
                Owner::Unknown => self.pod(&name).workload = None,
                Owner::NoPods => drop(self.seen.pods.remove(&name)),
            }
        }
    }

    fn remove(&mut self, stem: &str, numbers: Range<u32>) {
        numbers.for_each(|number| self.delete(&format!("{stem}-{number}")));
    }

    fn size_after(&mut self, seconds: u32) -> usize {
        self.roster_after(seconds).split(' ').count()
    }
}

#[test]
fn newcomers_succeed_the_departed_whichever_comes_first() {
    for (owner, newcomers_first) in OWNERS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut ring = Fixture::owned_by(owner, 4);
        ring.rules.remove_after = None;
        for step in [newcomers_first, !newcomers_first] {
            match step {
                true => ring.add(owner, "t", 0..4),
                false => ring.remove("s", 0..4),
            }
            ring.roster_after(300);
        }
        assert_eq!(ring.roster_after(0), "t-0 t-1 t-2 t-3", "{owner:?}");
        // Each has succeeded one, and succeeds no other.
        ring.remove("t", 0..2);
        assert_eq!(ring.size_after(0), 4, "{owner:?}");
    }
}

#[test]
fn pods_that_the_service_no_longer_selects_are_succeeded_though_they_live_on() {
    for workload in [
        None,
        Some(Workload::Disposable),
        Some(deployment()),
        Some(set()),
    ] {
        let mut ring = Fixture::of(workload.as_ref().unwrap_or(&Workload::Disposable), 2);
        for name in ["s-0", "s-1"] {
            ring.pod(name).workload.clone_from(&workload);
        }
        ring.seen.endpoints.clear();
        assert_eq!(
            ring.roster_after(3600),
            "s-0 s-1",
            "a bad selector moves nothing"
        );
        ring.add(Owner::Unknown, "t", 0..2);
        assert_eq!(ring.roster_after(0), "t-0 t-1", "{workload:?}");
    }
}

#[test]
fn a_newcomer_of_long_standing_succeeds_only_after_remove_after_but_whatever_the_guard() {
    for owner in OWNERS {
        let mut ring = Fixture::owned_by(owner, 2);
        ring.add(owner, "t", 0..2);
        ring.roster_after(3600);
        ring.remove("s", 0..2);
        assert_eq!(ring.size_after(59), 4);
        assert_eq!(ring.roster_after(1), "t-0 t-1", "{owner:?}");
    }
}

#[test]
fn a_canary_that_is_withdrawn_leaves_at_once_and_succeeds_nobody() {
    for owner in OWNERS {
        let mut ring = Fixture::owned_by(owner, 2);
        ring.add(owner, "t", 0..1);
        assert_eq!(ring.size_after(30), 3);
        ring.remove("t", 0..1);
        assert_eq!(ring.roster_after(0), "s-0 s-1");
        ring.remove("s", 0..1);
        assert_eq!(ring.roster_after(59), "s-0 s-1");
    }
}

#[test]
fn a_pod_of_an_unknown_owner_that_restarts_under_its_name_is_not_succeeded() {
    let mut ring = Fixture::owned_by(Owner::Unknown, 2);
    ring.add(Owner::Unknown, "s", 2..3);
    ring.pod("s-0").terminating = true;
    assert_eq!(ring.size_after(30), 3);
    ring.seen.endpoints.remove(0);
    (ring.pod("s-0").terminating, ring.pod("s-0").phase) = (false, PodPhase::Starting);
    assert_eq!(ring.size_after(29), 3);
}

#[test]
fn pods_that_stay_terminating_on_dead_nodes_are_succeeded_in_time() {
    let mut ring = Fixture::owned_by(Owner::Unknown, 3);
    (ring.pod("s-0").terminating, ring.pod("s-1").terminating) = (true, true);
    assert_eq!(ring.size_after(3600), 3);
    ring.add(Owner::Unknown, "t", 0..2);
    assert_eq!(ring.roster_after(60), "s-2 t-0 t-1");
}

#[test]
fn an_unknown_owner_may_scale_down_unless_it_seems_to_be_starting_its_pods_in_order() {
    let mut ring = Fixture::owned_by(Owner::Unknown, 6);
    ring.remove("s", 2..6);
    ring.set_serving(&["s-1"], false);
    assert_eq!(ring.size_after(3600), 6);
    ring.set_serving(&["s-1"], true);
    assert_eq!(ring.roster_after(60), "s-0 s-1");
}

#[test]
fn a_chain_of_single_failures_stops_at_max_remove_percent() {
    let known = [set(), deployment()].map(|workload| Fixture::of(&workload, 8));
    for mut ring in known
        .into_iter()
        .chain(OWNERS.map(|it| Fixture::owned_by(it, 8)))
    {
        let mut sizes = Vec::new();
        for name in ["s-0", "s-1", "s-2", "s-3"] {
            ring.set_serving(&[name], false);
            sizes.push(ring.size_after(60));
        }
        assert_eq!(sizes, [7, 6, 6, 6]);
        let guard = Guard {
            down: 2,
            removed: 2,
            members: 8,
        };
        assert_eq!(ring.survey().guard, Some(guard));
        ring.set_serving(&["s-0", "s-3"], true);
        assert_eq!(ring.roster_after(60), "s-0 s-3 s-4 s-5 s-6 s-7");
    }
}

#[test]
fn a_chain_of_evictions_stops_too_but_shrinking_one_by_one_does_not() {
    for (owner, is_replaced) in OWNERS
        .map(|it| (it, false))
        .into_iter()
        .chain([(Owner::ReplicaSet, true), (Owner::Unknown, true)])
    {
        let mut ring = Fixture::owned_by(owner, 8);
        let sizes = [0, 1, 2, 3].map(|number| {
            ring.remove("s", number..number + 1);
            ring.seen.unlisted_pods += usize::from(is_replaced);
            ring.size_after(60)
        });
        assert_eq!(
            sizes,
            if is_replaced {
                [7, 6, 6, 6]
            } else {
                [7, 6, 5, 4]
            },
            "{owner:?}"
        );
        assert_eq!(ring.memory.vacancies, if is_replaced { 2 } else { 0 });
    }
}

#[test]
fn the_newcomers_of_a_ring_that_has_just_grown_are_not_all_canaries() {
    let mut ring = Fixture::owned_by(Owner::NoPods, 1);
    ring.add(Owner::NoPods, "s", 1..8);
    ring.roster_after(0);
    ring.remove("s", 1..8);
    assert_eq!(ring.size_after(3600), 8);
}

#[test]
fn a_workload_misses_its_failed_members_only_while_it_asks_for_them() {
    for (size, expected) in [(3, "s-1 s-2"), (4, "s-0 s-1 s-2")] {
        let mut ring = Fixture::of(&set(), 4);
        ring.set_serving(&["s-3"], false);
        assert_eq!(ring.size_after(60), 3);
        ring.resize(&set(), 3);
        ring.roster_after(0);
        ring.resize(&set(), size);
        ring.set_serving(&["s-0"], false);
        assert_eq!(ring.roster_after(60), expected);
    }
}
