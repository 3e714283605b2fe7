//! A seeded simulation of the pure reconcile, with the invariants checked after every event.
//!
//! Each pass starts from stored text, so every one is also a restart. Some stop between two writes,
//! and some read a cluster that is several events old.

mod cluster;
mod data;
mod invariants;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use super::{Input, decide};
use crate::api::spec::Mode;
use crate::api::{HashRingSpec, HashRingStatus, Settings, annotations};
use crate::membership::{Labels, Moment, Observations};
use crate::operator::published::{Contents, Published};
use crate::placement::tests::{assert_balanced, assert_spread};
use cluster::Cluster;
use data::Data;

const SEEDS: u64 = 120;
const EVENTS: usize = 1000;
const INTERVAL: Duration = Duration::from_secs(10);

struct Simulation {
    random: Rng,
    settings: Settings,
    cluster: Cluster,
    /// The last few views of the cluster, newest first.
    views: VecDeque<Observations>,
    now: Moment,
    config_map: Option<Contents>,
    status: HashRingStatus,
    deadline: Option<Moment>,
    witness: invariants::Witness,
    data: Data,
    /// How often each interesting thing happened.
    coverage: BTreeMap<&'static str, usize>,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mode = ["Immediate", "Paced", "Acknowledged"][seed as usize % 3];
        let stateful = random.u8(..4) > 0;
        let spec = json!({
            "service": {"name": "pod"},
            "replicationFactor": random.u8(1..=3),
            "vnodes": 4,
            "membership": {"settleTime": "2s", "removeAfter": "60s"},
            "rebalance": {"mode": mode, "maxMovePercent": random.u8(5..=50), "interval": "10s"},
            "scale": (stateful && random.bool()).then(|| json!({"statefulSet": "pod", "replicas": 6})),
        });
        let spec: HashRingSpec = serde_json::from_value(spec).unwrap();
        Self {
            settings: spec.settings().unwrap(),
            cluster: Cluster::new(stateful, 6),
            random,
            views: VecDeque::new(),
            now: Moment(1_000_000),
            config_map: None,
            status: HashRingStatus::default(),
            deadline: None,
            witness: invariants::Witness::default(),
            data: Data::default(),
            coverage: BTreeMap::new(),
        }
    }

    fn published(&self) -> Option<Published> {
        self.config_map
            .as_ref()
            .map(|contents| Published::read(contents).unwrap())
    }

    fn random_event(&mut self) {
        let random = &mut self.random;
        match random.u8(..100) {
            0..2 => match &mut self.settings.scale {
                Some(scale) => scale.replicas = random.i32(1..=12),
                None => self.cluster.replicas = random.u32(..=12),
            },
            2 => self.settings.paused = random.u8(..4) == 0,
            3 if random.u8(..4) == 0 => self.settings.scheme.replication_factor = random.u8(1..=4),
            3..18 => self.cluster.disturb(random),
            18..50 => _ = self.cluster.heal(random),
            50..65 => self.let_receivers_work(false),
            65..80 => self.now = self.now + Duration::from_millis(random.u64(..3000)),
            _ => self.now = self.deadline.unwrap_or(self.now + INTERVAL).max(self.now),
        }
    }

    /// Receivers copy and confirm. Now and then one repeats an old confirmation instead.
    fn let_receivers_work(&mut self, all: bool) {
        let Some(published) = self.published() else {
            return;
        };
        let Some(id) = published
            .ring
            .document()
            .handoff
            .as_ref()
            .and_then(|handoff| handoff.id.clone())
        else {
            return;
        };
        for pod in self.cluster.pods.iter_mut().filter(|pod| pod.ready) {
            if all || self.random.bool() {
                let honest = all || self.random.u8(..8) > 0;
                if honest {
                    self.data
                        .fetch(&published.ring, &pod.name, &mut self.random);
                }
                pod.confirmations.insert(
                    annotations::confirmation("ring"),
                    if honest { id.clone() } else { "1-1".into() },
                );
            }
        }
    }

    /// One pass, as the shell makes it. Says whether it wrote anything.
    fn reconcile(&mut self, view: usize, crash_after_writes: usize) -> bool {
        let previous = self.published();
        let mut seen = self.views[view.min(self.views.len() - 1)].clone();
        seen.shrinking = self
            .settings
            .scale
            .as_ref()
            .map(|scale| (self.cluster.workload(), scale.replicas.unsigned_abs()));
        let outcome = decide(&Input {
            name: "ring",
            generation: 1,
            settings: &self.settings,
            status: &self.status,
            annotations: &Labels::new(),
            previous: previous.as_ref(),
            previous_is_live: true,
            seen: &seen,
            selector: None,
            obstacle: None,
            now: self.now,
        });
        assert!(outcome.deadline.is_none_or(|deadline| deadline > self.now));
        self.deadline = outcome.deadline;

        let mut wrote = false;
        if let Some(next) = outcome.ring.filter(|_| crash_after_writes > 0) {
            let pass = invariants::Pass {
                settings: &self.settings,
                seen: &seen,
                previous: previous.as_ref(),
                next: &next,
                now: self.now,
            };
            self.witness.check(&pass, &mut self.coverage);
            let contents = Some(next.contents());
            wrote = std::mem::replace(&mut self.config_map, contents) != self.config_map;
            if wrote && self.settings.mode == Mode::Acknowledged {
                self.data.publish(next.ring, self.now);
            }
        }
        if crash_after_writes > 1 {
            let stored = serde_json::from_value(json!(outcome.status)).unwrap();
            wrote |= std::mem::replace(&mut self.status, stored) != self.status;
        }
        // The write is conditional on the StatefulSet being as it was seen.
        let is_current = seen.sizes[&self.cluster.workload()].replicas == self.cluster.replicas;
        if let Some(replicas) = outcome
            .resize
            .filter(|_| crash_after_writes > 2 && is_current)
        {
            invariants::check_resize(
                self.published().as_ref(),
                self.cluster.replicas,
                replicas,
                &mut self.coverage,
            );
            self.cluster.replicas = replicas;
            wrote = true;
        }
        wrote
    }

    fn look(&mut self) {
        self.views
            .push_front(self.cluster.observe(&mut self.random));
        self.views.truncate(4);
    }

    /// Reconciles until nothing more is written, which must be soon.
    fn quiesce(&mut self) {
        let writes = (0..6).take_while(|_| {
            self.look();
            self.reconcile(0, usize::MAX)
        });
        assert!(
            writes.count() < 6,
            "it keeps writing although nothing changes"
        );
    }

    fn step(&mut self) {
        self.random_event();
        self.look();
        match self.random.u8(..10) {
            0 => {
                let writes = self.random.usize(..3);
                self.reconcile(0, writes);
            }
            1 => {
                let age = self.random.usize(1..4);
                self.reconcile(age, usize::MAX);
            }
            _ => self.quiesce(),
        }
        self.data
            .exercise(self.now, &mut self.random, &mut self.coverage);
    }

    /// Once the cluster is left in peace, the ring must arrive where it should.
    fn assert_converges(&mut self) {
        self.settings.paused = false;
        self.cluster.calm_down();
        for _ in 0..400 {
            while self.cluster.heal(&mut self.random) {}
            self.let_receivers_work(true);
            self.quiesce();
            self.data
                .exercise(self.now, &mut self.random, &mut self.coverage);
            if self.deadline.is_none()
                && self.status.rebalance.is_none()
                && !self.cluster.heal(&mut self.random)
            {
                break;
            }
            self.now = self.deadline.unwrap_or(self.now);
        }
        let ring = self.published().unwrap().ring;
        let mut names: Vec<&str> = self
            .cluster
            .pods
            .iter()
            .map(|pod| pod.name.as_str())
            .collect();
        names.sort_by(|left, right| crate::ring::natural_order(left, right));
        assert_eq!(
            ring.members()
                .iter()
                .map(|member| member.name.as_str())
                .collect::<Vec<_>>(),
            names,
            "{:?}",
            self.status.conditions
        );
        assert!(
            self.settings
                .scale
                .as_ref()
                .is_none_or(|scale| scale.replicas.unsigned_abs() == self.cluster.replicas)
        );
        assert_spread(&ring);
        assert_balanced(&ring);
    }
}

#[test]
fn no_sequence_of_events_breaks_an_invariant() {
    let mut coverage = BTreeMap::new();
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut simulation = Simulation {
            coverage,
            ..Simulation::new(seed)
        };
        (0..EVENTS).for_each(|_| simulation.step());
        simulation.assert_converges();
        coverage = simulation.coverage;
    }
    println!("{coverage:?}");
    let expected = [
        "removal after a timeout",
        "outage",
        "paced step",
        "switch",
        "dropped handoff",
        "shrink",
        "read across rings",
    ];
    for happening in expected {
        assert!(
            coverage.get(happening) > Some(&20),
            "the events hardly reach a {happening}: {coverage:?}"
        );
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
