mod names;
mod owners;

use std::sync::Arc;

use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// A ring that takes each survey's word at once.
struct Fixture {
    rules: Rules,
    seen: Observations,
    members: Vec<Member>,
    memory: Memory,
    now: Moment,
}

fn set() -> Workload {
    Workload::StatefulSet("s".into())
}

fn deployment() -> Workload {
    Workload::Deployment("d".into())
}

impl Fixture {
    /// Pods `s-0`, `s-1` and so on, which have all joined.
    fn of(workload: &Workload, count: u32) -> Self {
        let rules = Rules {
            topology_keys: vec![ZONE_LABEL.into()],
            zone_level: Some(0),
            settle_time: Duration::ZERO,
            remove_after: Some(60 * SECOND),
            max_remove_percent: 25,
            by_ordinal: false,
        };
        let mut fixture = Self {
            rules,
            seen: Observations::default(),
            members: Vec::new(),
            memory: Memory::default(),
            now: Moment(0),
        };
        fixture.resize(workload, count);
        (0..count).for_each(|ordinal| fixture.start(&format!("s-{ordinal}"), workload));
        fixture.roster_after(0);
        fixture
    }

    fn resize(&mut self, workload: &Workload, replicas: u32) {
        if *workload != Workload::Disposable {
            self.seen.sizes.insert(
                workload.clone(),
                Size {
                    replicas,
                    first_ordinal: 0,
                },
            );
        }
    }

    fn start(&mut self, name: &str, workload: &Workload) {
        let uid = format!("{name}@{}", self.now.0);
        let address = Some(format!("{uid}:1"));
        self.seen.endpoints.push(Endpoint {
            name: name.into(),
            uid: Some(uid.clone()),
            address,
            serving: true,
            ..Endpoint::default()
        });
        self.seen.pods.insert(
            name.into(),
            Arc::new(Pod {
                uid,
                workload: Some(workload.clone()),
                ..Pod::default()
            }),
        );
    }

    fn set_serving(&mut self, names: &[&str], serving: bool) {
        let named = |endpoint: &&mut Endpoint| names.contains(&&*endpoint.name);
        self.seen
            .endpoints
            .iter_mut()
            .filter(named)
            .for_each(|endpoint| endpoint.serving = serving);
    }

    fn delete(&mut self, name: &str) {
        self.seen.endpoints.retain(|endpoint| endpoint.name != name);
        self.seen.pods.remove(name);
    }

    fn pod(&mut self, name: &str) -> &mut Pod {
        Arc::make_mut(self.seen.pods.get_mut(name).unwrap())
    }

    fn survey(&self) -> Survey {
        survey(
            &self.rules,
            &self.members,
            &self.memory,
            &self.seen,
            self.now,
        )
    }

    /// Looks now, and again after so many seconds.
    fn roster_after(&mut self, seconds: u32) -> String {
        for wait in [0, seconds] {
            self.now = self.now + wait * SECOND;
            let survey = self.survey();
            let listed =
                |member: &&Member| !member.leaving || survey.drained.contains(&member.name);
            self.members = survey.wanted.iter().filter(listed).cloned().collect();
            self.memory = survey.memory_after(&self.members, self.now);
        }
        let staying = self.members.iter().filter(|member| !member.leaving);
        staying
            .map(|member| member.name.as_str())
            .collect::<Vec<_>>()
            .join(" ")
    }
}

#[test]
fn a_down_member_is_removed_exactly_when_its_time_is_up() {
    let mut ring = Fixture::of(&set(), 4);
    ring.set_serving(&["s-1"], false);
    assert_eq!(ring.roster_after(59), "s-0 s-1 s-2 s-3");
    assert_eq!(ring.survey().deadline, Some(Moment(60_000)));
    assert_eq!(ring.roster_after(1), "s-0 s-2 s-3");
}

#[test]
fn each_recovery_starts_the_timer_again() {
    let mut ring = Fixture::of(&set(), 2);
    for _ in 0..3 {
        ring.set_serving(&["s-1"], false);
        assert_eq!(ring.roster_after(59), "s-0 s-1");
        ring.set_serving(&["s-1"], true);
        ring.roster_after(0);
    }
}

#[test]
fn the_last_pod_back_from_a_long_outage_gets_its_full_time() {
    let mut ring = Fixture::of(&set(), 4);
    ring.set_serving(&["s-0", "s-1"], false);
    assert_eq!(ring.roster_after(3600), "s-0 s-1 s-2 s-3");
    assert_eq!(
        ring.survey().guard,
        Some(Guard {
            down: 2,
            removed: 0,
            members: 4
        })
    );
    ring.set_serving(&["s-0"], true);
    assert_eq!(ring.roster_after(59), "s-0 s-1 s-2 s-3");
    assert_eq!(ring.roster_after(1), "s-0 s-2 s-3");
}

#[test]
fn the_only_member_is_never_removed_for_being_down() {
    let mut ring = Fixture::of(&set(), 1);
    ring.rules.max_remove_percent = 100;
    ring.delete("s-0");
    assert_eq!(ring.roster_after(3600), "s-0");
}

#[test]
fn a_surge_pod_waits_for_a_place_and_a_place_waits_for_its_successor() {
    let mut ring = Fixture::of(&deployment(), 2);
    ring.start("t-0", &deployment());
    assert_eq!(ring.roster_after(0), "s-0 s-1");
    ring.delete("s-0");
    ring.delete("s-1");
    assert_eq!(ring.roster_after(0), "s-1 t-0");
    ring.start("t-1", &deployment());
    assert_eq!(ring.roster_after(0), "t-0 t-1");
}

#[test]
fn a_deployment_shrinks_by_the_pods_that_it_deletes() {
    let mut ring = Fixture::of(&deployment(), 4);
    ring.resize(&deployment(), 2);
    assert_eq!(ring.roster_after(0), "s-0 s-1 s-2 s-3");
    ring.pod("s-0").terminating = true;
    ring.delete("s-2");
    assert_eq!(ring.roster_after(0), "s-1 s-3");
}

#[test]
fn pods_that_cannot_come_back_do_not_trip_the_guard() {
    for workload in [Workload::Disposable, set(), deployment()] {
        let mut ring = Fixture::of(&workload, 4);
        ring.seen.sizes.clear();
        ring.delete("s-0");
        ring.delete("s-1");
        assert_eq!(ring.roster_after(59), "s-0 s-1 s-2 s-3");
        assert_eq!(ring.roster_after(1), "s-2 s-3");
    }
}

#[test]
fn a_pod_that_is_being_replaced_has_its_successors_address() {
    let mut ring = Fixture::of(&set(), 1);
    ring.now = Moment(7);
    ring.start("s-0", &set());
    for _ in 0..2 {
        ring.seen.endpoints.reverse();
        assert_eq!(ring.survey().current[0].address.as_deref(), Some("s-0@7:1"));
    }
}

#[test]
fn copies_that_disagree_count_as_down() {
    let mut ring = Fixture::of(&set(), 1);
    ring.seen.endpoints.push(Endpoint {
        serving: false,
        ..ring.seen.endpoints[0].clone()
    });
    assert_eq!(ring.survey().current[0].state, State::Down);
}

#[test]
fn a_bad_annotation_keeps_the_last_good_value() {
    let mut ring = Fixture::of(&set(), 2);
    (ring.pod("s-0").weight, ring.pod("s-1").drain) = (Some(" 2.5".into()), Some("True".into()));
    assert_eq!(ring.roster_after(0), "s-0");
    for bad in ["", "0", "-1", "NaN", "inf", "2,5", "1e99"] {
        (ring.pod("s-0").weight, ring.pod("s-1").drain) = (Some(bad.into()), Some(bad.into()));
        assert_eq!(
            (ring.roster_after(0).as_str(), ring.members[0].weight),
            ("s-0", 2.5)
        );
        assert_eq!(ring.survey().bad_annotations.len(), 2);
    }
}

#[test]
fn a_ring_by_ordinal_lets_no_pod_skip_the_queue() {
    let mut ring = Fixture::of(&set(), 2);
    ring.rules.by_ordinal = true;
    ring.resize(&set(), 4);
    ring.start("s-3", &set());
    assert_eq!(ring.roster_after(0), "s-0 s-1");
    ring.start("s-2", &set());
    assert_eq!(ring.roster_after(0), "s-0 s-1 s-2 s-3");
    ring.start("web-x7k2p", &deployment());
    assert_eq!(ring.survey().without_ordinal.as_deref(), Some("web-x7k2p"));
}

#[test]
fn pointing_at_another_service_is_deliberate() {
    let mut ring = Fixture::of(&set(), 3);
    ring.seen.endpoints.clear();
    ring.start("t-0", &deployment());
    ring.seen.origin = Origin::NewService;
    assert_eq!(ring.roster_after(0), "t-0");
}

#[test]
fn evicted_pods_give_their_places_to_their_replacements() {
    let mut ring = Fixture::of(&deployment(), 3);
    ring.seen.endpoints.truncate(1);
    assert_eq!(ring.roster_after(3600), "s-0 s-1 s-2");
    ring.start("t-0", &deployment());
    ring.start("t-1", &deployment());
    assert_eq!(ring.roster_after(0), "s-0 t-0 t-1");
}

#[test]
fn a_deployment_that_the_service_no_longer_selects_is_succeeded_or_leaves_in_time() {
    let mut ring = Fixture::of(&deployment(), 2);
    let green = Workload::Deployment("green".into());
    ring.seen.endpoints.clear();
    ring.resize(&green, 1);
    ring.start("t-0", &green);
    assert_eq!(ring.roster_after(59), "s-1 t-0");
    assert_eq!(ring.roster_after(1), "t-0");
}
