//! Single stories, told to the simulation, so that its invariants and its store check them too.

use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use super::cluster::Cluster;
use super::{INTERVAL, Simulation};
use crate::api::confirmations::Subject;
use crate::api::spec::Mode;
use crate::handoff::{Duties, State};
use crate::report::Copies;
use crate::ring::{Fencing, Ring};

const HANDOFFS: [&str; 2] = ["Acknowledged", "Fenced"];

/// A ring of three replicas over a StatefulSet that has no pod yet.
fn unstarted(mode: &str, pods: u32, overrides: Value) -> Simulation {
    let mut spec = json!({
        "service": {"name": "pod"},
        "replicationFactor": 3,
        "vnodes": 16,
        "membership": {"settleTime": "2s", "removeAfter": "60s"},
        "rebalance": {"mode": mode, "interval": "10s"},
    });
    (overrides.as_object().unwrap().iter()).for_each(|(field, value)| spec[field] = value.clone());
    Simulation::of(spec, Cluster::new(true, pods), Rng::with_seed(1))
}

fn settled(mode: &str, pods: u32, overrides: Value) -> Simulation {
    let mut simulation = unstarted(mode, pods, overrides);
    simulation.finish();
    simulation
}

impl Simulation {
    fn ring(&self) -> Ring {
        super::ring_of(&self.published().unwrap())
    }

    fn state(&self) -> State {
        State::of(self.ring().document())
    }

    /// The reason of a condition, if it is true.
    fn reason(&self, kind: &str) -> Option<&str> {
        let condition = self.status.conditions.iter().find(|it| it.type_ == kind)?;
        (condition.status == "True").then_some(&*condition.reason)
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        self.quiesce();
    }

    fn start_pods(&mut self) {
        while self.cluster.heal(&mut self.random) {}
        self.quiesce();
    }

    fn scale(&mut self, pods: u32) {
        self.cluster.replicas = pods;
        self.start_pods();
        self.wait(2);
    }

    /// Lets members work and time pass, a second at a time.
    #[track_caller]
    fn until(&mut self, done: impl Fn(&Self) -> bool) {
        for _ in 0..2000 {
            if done(self) {
                return;
            }
            self.let_members_work(true);
            self.wait(1);
            self.exercise();
        }
        panic!("{:?}", self.status.conditions);
    }

    #[track_caller]
    fn finish(&mut self) {
        self.start_pods();
        self.until(|it| it.reason("Reconciling").is_none() && it.reason("Degraded").is_none());
        for _ in 0..2 {
            self.let_members_work(true);
            self.quiesce();
        }
    }

    fn empty(&mut self, member: &str) {
        self.cluster.replace_disk(member);
        self.quiesce();
        self.start_pods();
    }

    fn request(&mut self, member: &str, what: &str) {
        let text = format!("{what} {}", self.now.0);
        self.confirmations
            .entries
            .insert(Subject::Refill.key(member), text);
        self.quiesce();
    }

    fn is_read(&self, member: &str) -> bool {
        let ring = self.ring();
        let mut spans = ring.spans().unwrap();
        spans.any(|span| ring.at(span.first).iter().any(|it| it.name == member))
    }
}

#[test]
fn steady_churn_cannot_postpone_a_change_for_ever() {
    let mut simulation = Simulation::new(0);
    simulation.settings.scale = None;
    simulation.assert_converges();
    let revision = simulation.status.revision;
    for second in 0..=10 {
        assert_eq!(simulation.status.revision, revision, "at second {second}");
        simulation.cluster.replicas += 1;
        while simulation.cluster.heal(&mut simulation.random) {}
        simulation.quiesce();
        simulation.now = simulation.now + Duration::from_secs(1);
    }
    assert_eq!(simulation.status.members, Some(17));
}

#[test]
fn a_member_that_returns_empty_is_unread_until_it_has_the_same_ranges_again() {
    for mode in HANDOFFS {
        let mut simulation = settled(mode, 6, json!({}));
        let before = simulation.ring();
        simulation.settings.paused = true;
        simulation.empty("pod-4");
        let ring = simulation.ring();
        assert!(ring.members().iter().all(|member| member.is_up()));
        assert!(!simulation.is_read("pod-4"));
        assert_eq!(ring.document().transfers().len(), 64, "all in one step");
        assert_eq!(simulation.reason("Degraded"), Some("ShortOfCopies"));
        assert_eq!(Copies::of(&ring).quorum, 0.5);

        simulation.finish();
        let after = simulation.ring();
        assert_eq!(after.document().table, before.document().table);
        assert_eq!(after.revision(), before.revision());
        assert!(simulation.is_read("pod-4"));
    }
}

#[test]
fn a_member_can_be_emptied_in_any_phase_whatever_its_part() {
    for mode in HANDOFFS {
        for phase in [State::Announced, State::Copying, State::Switched] {
            for member in ["pod-0", "pod-1", "pod-6"] {
                let mut simulation = settled(mode, 6, json!({}));
                simulation.scale(7);
                simulation.until(|it| it.state() == phase);
                simulation.empty(member);
                assert!(!simulation.is_read(member), "{mode} {phase:?} {member}");
                simulation.finish();
                assert_eq!(simulation.status.members, Some(7));
            }
        }
    }
}

#[test]
fn a_member_that_was_declared_lost_and_returns_is_not_read() {
    for mode in HANDOFFS {
        let mut simulation = settled(mode, 6, json!({}));
        simulation.cluster.replace_disk("pod-4");
        simulation.cluster.lost_members = vec!["pod-4".into()];
        simulation.quiesce();
        simulation.until(|it| it.state() == State::Switched);
        simulation.start_pods();
        assert!(!simulation.is_read("pod-4"));
        simulation.finish();
        assert_eq!(simulation.status.up.as_deref(), Some("6/6"));
    }
}

#[test]
fn a_confirmation_does_not_outlive_the_storage_that_was_filled() {
    for has_claims in [true, false] {
        let mut simulation = unstarted("Acknowledged", 3, json!({}));
        simulation.cluster.has_claims = has_claims;
        simulation.finish();
        simulation.scale(4);
        simulation.until(|it| it.state() == State::Copying);
        let (revision, id) = (
            simulation.status.revision,
            simulation.ring().document().handoff.clone(),
        );
        simulation.empty("pod-3");
        let late = id.unwrap().id.unwrap();
        simulation
            .confirmations
            .entries
            .insert(Subject::Handoff.key("pod-3"), late);
        (0..3).for_each(|_| simulation.wait(10));
        assert_eq!(
            (simulation.status.revision, simulation.state()),
            (revision, State::Copying)
        );
    }
}

#[test]
fn a_sole_copy_that_is_lost_waits_to_be_accepted_unless_storage_is_ephemeral() {
    for mode in HANDOFFS {
        let mut simulation = settled(mode, 4, json!({"replicationFactor": 1}));
        simulation.empty("pod-1");
        simulation.scale(5);
        simulation.until(|it| {
            it.is_read("pod-4")
                && it.state() == State::Idle
                && it
                    .status
                    .rebalance
                    .as_ref()
                    .is_some_and(|left| left.waiting_for.is_empty())
        });
        let ring = simulation.ring();
        assert_eq!(simulation.reason("Stalled"), Some("DataLost"));
        assert_eq!(Copies::of(&ring).lost, 0.25);
        let lost: Vec<_> = ring
            .spans()
            .unwrap()
            .filter(|it| it.replicas == [1])
            .collect();
        for (first, last) in (0..5).flat_map(|id| Duties::of(&ring, id).release) {
            assert!(
                lost.iter()
                    .all(|span| span.last < first || last < span.first)
            );
        }
        simulation.request("pod-1", "accept");
        simulation.finish();
        assert!(simulation.confirmations.request("pod-1").is_none());

        let mut simulation = settled(
            mode,
            4,
            json!({"replicationFactor": 1, "storage": "Ephemeral"}),
        );
        simulation.cluster.pods.retain(|pod| pod.name != "pod-1");
        simulation.start_pods();
        assert_eq!(simulation.reason("Degraded"), None);
    }
}

#[test]
fn a_sole_replica_that_is_declared_lost_moves_once_that_is_accepted() {
    for mode in HANDOFFS {
        let mut simulation = settled(mode, 4, json!({"replicationFactor": 1}));
        simulation.cluster.pods.retain(|pod| pod.name != "pod-1");
        simulation.cluster.lost_members = vec!["pod-1".into()];
        simulation.quiesce();
        simulation.until(|it| it.state() == State::Copying);
        (0..3).for_each(|_| simulation.let_members_work(true));
        simulation.quiesce();
        assert_eq!(simulation.reason("Stalled"), Some("DataLost"));
        simulation.request("pod-1", "accept");
        assert_eq!(Copies::of(&simulation.ring()).all, 1.0);
        assert_eq!(simulation.ring().members().len(), 3);
    }
}

#[test]
fn a_sole_replica_that_is_lost_just_after_its_switch_goes_back_to_the_giver() {
    for mode in HANDOFFS {
        let mut simulation = settled(mode, 3, json!({"replicationFactor": 1}));
        simulation.scale(4);
        simulation.until(|it| it.state() == State::Switched);
        simulation.empty("pod-3");
        assert_eq!(Copies::of(&simulation.ring()).none, 0.0);
        assert!(!simulation.is_read("pod-3"));
        simulation.finish();
    }
}

#[test]
fn a_restart_empties_only_a_member_of_an_ephemeral_ring() {
    for (storage, is_read) in [("Persistent", true), ("Ephemeral", false)] {
        let mut simulation = settled("Acknowledged", 6, json!({"storage": storage}));
        simulation
            .cluster
            .pods
            .iter_mut()
            .filter(|it| it.name == "pod-2")
            .for_each(|it| it.restarts += 1);
        simulation.quiesce();
        assert_eq!(simulation.is_read("pod-2"), is_read);
        simulation.finish();
    }
}

#[test]
fn members_whose_claims_are_all_new_count_as_holders_though_they_return_one_by_one() {
    let mut simulation = settled("Acknowledged", 6, json!({}));
    simulation.data = Default::default();
    let before = simulation.ring();
    (0..6).for_each(|number| simulation.cluster.replace_disk(&format!("pod-{number}")));
    while simulation.cluster.heal(&mut simulation.random) {
        simulation.quiesce();
        assert!(simulation.ring().document().missing.is_empty());
    }
    assert_eq!(simulation.ring().document().table, before.document().table);
    assert_eq!(simulation.reason("Degraded"), None);
}

#[test]
fn the_last_member_that_stays_is_not_every_member() {
    let mut simulation = settled("Acknowledged", 3, json!({}));
    simulation.scale(1);
    simulation.empty("pod-0");
    assert!(!simulation.is_read("pod-0"));
}

#[test]
fn with_any_zone_down_in_any_phase_every_key_can_be_read_and_written() {
    for mode in HANDOFFS {
        for phase in [State::Announced, State::Copying, State::Switched] {
            for zone in 0..3 {
                let mut simulation = settled(mode, 6, json!({}));
                simulation.scale(9);
                simulation.until(|it| it.state() == phase);
                simulation.cluster.lost_zone = Some(zone);
                simulation.quiesce();
                let ring = simulation.ring();
                for replicas in ring.spans().unwrap().map(|span| ring.at(span.first)) {
                    assert!(replicas.iter().filter(|it| it.is_up()).count() >= replicas.quorum());
                    assert!(
                        replicas.writers().filter(|it| it.is_up()).count()
                            >= replicas.write_quorum()
                    );
                }
                assert_eq!(simulation.status.copies.as_ref().unwrap().quorum, "100.0%");
                (0..100).for_each(|_| simulation.exercise());
                simulation.cluster.lost_zone = None;
                simulation.finish();
            }
        }
    }
}

#[test]
fn keys_that_cannot_be_written_are_not_said_to_have_a_quorum() {
    let mut simulation = settled("Acknowledged", 3, json!({"replicationFactor": 1}));
    simulation.scale(4);
    simulation.cluster.pods.retain(|pod| pod.name != "pod-3");
    simulation.quiesce();
    let ring = simulation.ring();
    assert_eq!(
        Copies::of(&ring).one,
        ring.document().transfers().len() as f64 / 64.0
    );
}

#[test]
fn a_leader_whose_clock_is_ahead_shortens_no_wait() {
    // With its machine's start and its own unchanged, it cannot tell, and the waits are skipped.
    for can_tell in [true, false] {
        let jump = |simulation: &mut Simulation| {
            let (clock, skew) = (simulation.clock, simulation.skew + 100_000);
            simulation.change_leader(skew);
            simulation.clock = if can_tell { simulation.clock } else { clock };
            simulation.witness.take_if(|_| !can_tell);
            simulation.data = Default::default();
            simulation.quiesce();
        };
        let mut simulation = settled("Acknowledged", 6, json!({}));
        simulation.cluster.replicas = 7;
        simulation.start_pods();
        jump(&mut simulation);
        assert_eq!(
            simulation.status.members,
            Some(if can_tell { 6 } else { 7 })
        );
        simulation.wait(2);
        jump(&mut simulation);
        assert_eq!(simulation.state() == State::Announced, can_tell);

        simulation.finish();
        simulation.cluster.pods.retain(|pod| pod.name != "pod-1");
        simulation.quiesce();
        jump(&mut simulation);
        simulation.wait(2);
        assert_eq!(
            simulation.status.members,
            Some(if can_tell { 7 } else { 6 })
        );
    }
}

#[test]
fn a_ring_whose_pods_start_one_by_one_takes_no_steps() {
    for mode in ["Paced", "Acknowledged", "Fenced"] {
        let mut simulation = unstarted(mode, 6, json!({}));
        while simulation.cluster.heal(&mut simulation.random) {
            simulation.quiesce();
            simulation.wait(5);
            simulation.let_members_work(true);
            simulation.quiesce();
            let members = simulation.status.members.unwrap();
            assert!(simulation.status.rebalance.is_none());
            assert!(mode == "Paced" || members == 0 || members == 6);
            assert_eq!(
                simulation.reason("Degraded").is_some(),
                (1..3).contains(&members)
            );
        }
        assert_eq!(Copies::of(&simulation.ring()).all, 1.0);
        assert!(mode == "Paced" || simulation.status.revision == Some(1));
        simulation.scale(9);
        assert!(
            simulation.status.rebalance.is_some(),
            "later changes are in steps"
        );
    }
}

#[test]
fn a_workload_that_never_reaches_its_size_is_waited_for_five_minutes() {
    let mut simulation = unstarted("Acknowledged", 6, json!({}));
    (0..4).for_each(|_| _ = simulation.cluster.heal(&mut simulation.random));
    simulation.quiesce();
    simulation.wait(299);
    assert_eq!(simulation.reason("Reconciling"), Some("WaitingForWorkload"));
    assert!(
        simulation.ring().members().is_empty(),
        "sidecars have something to load"
    );
    assert_eq!(
        simulation.deadline,
        Some(simulation.now + Duration::from_secs(1))
    );
    simulation.wait(1);
    assert_eq!(simulation.status.members, Some(2));
}

#[test]
fn steps_left_is_the_number_that_are_taken_and_the_ring_is_degraded_until_then() {
    for mode in ["Paced", "Acknowledged", "Fenced"] {
        let mut simulation = unstarted(mode, 1, json!({}));
        simulation.start_pods();
        simulation.wait(2);
        simulation.let_members_work(true);
        simulation.scale(6);
        simulation.let_members_work(true);
        simulation.quiesce();
        let left = |it: &Simulation| it.status.rebalance.as_ref().map_or(0, |it| it.steps_left);
        let mut counts = vec![left(&simulation)];
        while left(&simulation) > 0 {
            let is_short = simulation
                .ring()
                .spans()
                .unwrap()
                .any(|span| span.replicas.len() < 3);
            assert_eq!(
                simulation.reason("Degraded"),
                is_short.then_some("ShortOfCopies")
            );
            let last = (simulation.status.revision, left(&simulation));
            simulation.until(|it| (it.status.revision, left(it)) != last);
            counts.push(left(&simulation));
        }
        assert_eq!(counts, Vec::from_iter((0..=counts[0]).rev()), "{mode}");
    }
}

#[test]
fn a_paced_rollout_of_a_deployment_leaves_no_key_without_a_live_owner() {
    let mut simulation = unstarted("Paced", 6, json!({"replicationFactor": 1}));
    simulation.cluster.stateful = false;
    simulation.finish();
    simulation.cluster.template += 1;
    simulation.start_pods();
    simulation.wait(2);
    assert_eq!(Copies::of(&simulation.ring()).all, 1.0);
    assert_eq!(simulation.ring().members().len(), 6);
}

#[test]
fn a_rolling_restart_does_not_stall_a_handoff_but_silence_does() {
    for mode in HANDOFFS {
        let mut simulation = settled(mode, 6, json!({}));
        simulation.scale(9);
        simulation.until(|it| it.state() == State::Copying);
        for number in (0..9).rev() {
            simulation
                .cluster
                .pods
                .retain(|pod| pod.name != format!("pod-{number}"));
            simulation.wait(5);
            assert_eq!(simulation.reason("Stalled"), None);
            simulation.start_pods();
        }
        simulation.wait(INTERVAL.as_secs());
        assert_eq!(simulation.reason("Stalled"), Some("HandoffStuck"));
    }
}

#[test]
fn a_fenced_ring_waits_for_no_interval() {
    let mut simulation = settled("Fenced", 6, json!({}));
    simulation.scale(9);
    for _ in 0..14 {
        simulation.let_members_work(true);
        simulation.let_members_work(true);
        simulation.quiesce();
    }
    assert!(simulation.status.rebalance.is_none());
}

#[test]
fn a_ring_changes_between_acknowledged_and_fenced_in_any_phase() {
    for (from, to) in [
        ("Acknowledged", Mode::Fenced),
        ("Fenced", Mode::Acknowledged),
    ] {
        for phase in [State::Announced, State::Copying, State::Switched] {
            let mut simulation = settled(from, 6, json!({}));
            simulation.scale(9);
            simulation.until(|it| it.state() == phase);
            simulation.settings.mode = to;
            simulation.quiesce();
            assert!(simulation.ring().document().fencing.is_some());
            simulation.finish();
            simulation.wait(INTERVAL.as_secs());
            let fencing = simulation.ring().document().fencing;
            assert_eq!(fencing, (to == Mode::Fenced).then_some(Fencing::Required));
        }
    }
}

#[test]
fn a_fenced_ring_whose_members_have_no_fences_is_not_healthy() {
    let mut simulation = unstarted("Fenced", 3, json!({}));
    simulation.start_pods();
    simulation.wait(2);
    assert_eq!(simulation.reason("Degraded"), Some("FencesMissing"));
    assert_eq!(Copies::of(&simulation.ring()).none, 1.0);
    simulation.finish();
}

#[test]
fn the_last_word_of_a_replaced_disk_empties_nobody() {
    let mut simulation = settled("Fenced", 3, json!({}));
    let key = Subject::Fence.key("pod-1");
    let old = simulation.confirmations.entries[&key].clone();
    simulation.empty("pod-1");
    simulation.finish();
    simulation.confirmations.entries.insert(key, old);
    simulation.quiesce();
    assert_eq!(simulation.reason("Degraded"), None);
}

#[test]
fn a_member_that_keeps_crashing_does_not_drop_the_step_that_replaces_it() {
    let mut simulation = settled("Acknowledged", 6, json!({"storage": "Ephemeral"}));
    let crash = |simulation: &mut Simulation| {
        let pods = simulation.cluster.pods.iter_mut();
        pods.filter(|it| it.name == "pod-2")
            .for_each(|it| (it.ready, it.restarts) = (false, it.restarts + 1));
        simulation.quiesce();
    };
    crash(&mut simulation);
    simulation.until(|it| it.state() == State::Copying);
    let epoch = simulation.status.epoch;
    crash(&mut simulation);
    assert_eq!(simulation.status.epoch, epoch);
}

#[test]
fn a_member_that_is_emptied_during_switched_is_out_of_every_readers_reach() {
    let mut simulation = settled("Acknowledged", 6, json!({}));
    simulation.scale(7);
    simulation.until(|it| it.state() == State::Switched);
    simulation.request("pod-1", "empty");
    assert_eq!(simulation.ring().member(1).address, None);
    simulation.finish();
}

#[test]
fn a_member_that_keeps_fences_from_being_required_can_be_drained() {
    let mut simulation = settled("Acknowledged", 6, json!({}));
    simulation.settings.mode = Mode::Fenced;
    (simulation.cluster.pods.iter_mut()).for_each(|pod| pod.drain = pod.name == "pod-1");
    for _ in 0..100 {
        simulation.let_members_work(true);
        simulation
            .confirmations
            .entries
            .remove(&Subject::Fence.key("pod-1"));
        simulation.wait(5);
    }
    assert_eq!(
        simulation.ring().document().fencing,
        Some(Fencing::Required)
    );
    assert!(!simulation.is_read("pod-1"));
}

#[test]
fn health_is_published_while_a_plan_is_worked_out_and_does_not_outdate_it() {
    for spec in [json!({}), json!({"algorithm": "Classic"})] {
        let mut simulation = unstarted("Immediate", 6, spec);
        // It knows only rings that have a table.
        simulation.witness = None;
        simulation.finish();
        simulation.jobs_are_slow = true;
        simulation.scale(7);
        assert_eq!(simulation.reason("Reconciling"), Some("Planning"));
        simulation.cluster.lost_zone = Some(1);
        simulation.quiesce();
        assert_eq!(simulation.status.up.as_deref(), Some("4/6"));
        assert_eq!(simulation.status.copies.as_ref().unwrap().quorum, "100.0%");
        simulation.finish_job();
        simulation.quiesce();
        let ring = simulation.ring();
        assert_eq!((ring.revision(), ring.members().len()), (2, 7));
        assert!(!ring.member(1).is_up());
    }
}

#[test]
fn an_outdated_plan_is_followed_only_as_long_as_it_is_on_the_way() {
    for (size, expected) in [(9, 8), (7, 6)] {
        let mut simulation = settled("Immediate", 6, json!({}));
        simulation.jobs_are_slow = true;
        simulation.scale(8);
        simulation.scale(size);
        simulation.finish_job();
        simulation.quiesce();
        assert_eq!(simulation.status.members, Some(expected));
        assert_eq!(simulation.reason("Reconciling"), Some("Planning"));
        simulation.finish_job();
        simulation.wait(2);
        assert_eq!(simulation.status.members, Some(size as i32));
    }
}
