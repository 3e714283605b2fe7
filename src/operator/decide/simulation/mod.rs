//! A seeded simulation of the pure reconcile, with the invariants checked after every event.
//!
//! Each pass starts from stored text, so every one is also a restart. Some stop between two writes,
//! and some read a cluster that is several events old. Leaders' clocks differ, addresses are reused,
//! disks are lost, and the ConfigMap is rolled back.

mod cluster;
mod data;
mod invariants;
mod scenarios;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use serde_json::{Value, json};

use super::{Clock, Input, Job, Results, account, decide};
use crate::api::confirmations::{Confirmations, Subject};
use crate::api::{HashRingSpec, HashRingStatus, Settings};
use crate::membership::{Labels, Moment, Observations};
use crate::operator::published::{Contents, Published};
use crate::placement::tests::{assert_balanced, assert_spread};
use crate::ring::{Member, Ring};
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
    /// The true time, and how far the leader's clock is ahead of it.
    now: Moment,
    skew: i64,
    clock: Clock,
    config_map: Option<Contents>,
    /// False while the ConfigMap has an old ring in place of that, which the operator has a copy of.
    is_live: bool,
    confirmations: Confirmations,
    status: HashRingStatus,
    deadline: Option<Moment>,
    results: Results,
    /// While jobs are slow, the one that is running.
    job: Option<Job>,
    jobs_are_slow: bool,
    /// `None` in a run that shows what happens without a safeguard.
    witness: Option<invariants::Witness>,
    data: Data,
    /// How often each interesting thing happened.
    coverage: BTreeMap<&'static str, usize>,
}

fn ring_of(published: &Published) -> Ring {
    Ring::new(published.document.clone()).unwrap()
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mode = ["Immediate", "Paced", "Acknowledged", "Fenced"][seed as usize % 4];
        let stateful = random.u8(..4) > 0;
        let spec = json!({
            "service": {"name": "pod"},
            "replicationFactor": random.u8(1..=3),
            "vnodes": 4,
            "membership": {"settleTime": "2s", "removeAfter": "60s"},
            "rebalance": {"mode": mode, "maxMovePercent": random.u8(5..=50), "interval": "10s"},
            "scale": (stateful && random.bool()).then(|| json!({"statefulSet": "pod", "replicas": 6})),
        });
        Self::of(spec, Cluster::new(stateful, 6), random)
    }

    fn of(spec: Value, cluster: Cluster, random: Rng) -> Self {
        let spec: HashRingSpec = serde_json::from_value(spec).unwrap();
        let now = Moment(1_000_000_000);
        Self {
            settings: spec.settings().unwrap(),
            cluster,
            random,
            views: VecDeque::new(),
            now,
            skew: 0,
            clock: Clock {
                booted_at: Moment(0),
                leading_since: now,
            },
            config_map: None,
            is_live: true,
            confirmations: Confirmations::default(),
            status: HashRingStatus::default(),
            deadline: None,
            results: Results::default(),
            job: None,
            jobs_are_slow: false,
            witness: Some(invariants::Witness::default()),
            data: Data::default(),
            coverage: BTreeMap::new(),
        }
    }

    fn count(&mut self, happening: &'static str) {
        *self.coverage.entry(happening).or_default() += 1;
    }

    /// A leader on a machine whose clock is so many milliseconds ahead.
    fn change_leader(&mut self, skew: i64) {
        self.skew = skew;
        self.clock = Clock {
            booted_at: Moment(skew),
            leading_since: Moment(self.now.0 + skew),
        };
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
            18..46 => _ = self.cluster.heal(random),
            46..49 => self.rare_event(),
            49..65 => self.let_members_work(false),
            65..80 => self.now = self.now + Duration::from_millis(random.u64(..3000)),
            _ => self.now = self.deadline.unwrap_or(self.now + INTERVAL).max(self.now),
        }
    }

    fn rare_event(&mut self) {
        match self.random.u8(..15) {
            0 => {
                let skew = self.random.i64(-30..=30) * 1000;
                self.change_leader(skew);
                self.count("change of clock");
            }
            1 if self.config_map.is_some() => {
                self.is_live = false;
                self.data.roll_back(&mut self.random);
                self.count("rollback");
            }
            2..5 => {
                if self.job.is_some() {
                    self.count("late plan");
                }
                self.finish_job();
                self.jobs_are_slow = self.random.u8(..3) == 0;
            }
            _ => {
                let pod = self
                    .random
                    .choice(&self.cluster.pods)
                    .map(|pod| pod.name.clone());
                // More at once would be outside the promise.
                if let Some(name) =
                    pod.filter(|_| self.cluster.stateful && self.data.is_whole(&self.cluster))
                {
                    self.cluster.replace_disk(&name);
                    self.count("lost disk");
                }
            }
        }
    }

    fn let_members_work(&mut self, all: bool) {
        let (cluster, random) = (&mut self.cluster, &mut self.random);
        self.data
            .work(cluster, &mut self.confirmations, all, random);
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
        let now = Moment(self.now.0 + self.skew);
        let (outcome, status) = loop {
            let input = Input {
                name: "ring",
                generation: 1,
                settings: &self.settings,
                status: &self.status,
                annotations: &Labels::new(),
                previous: previous.as_ref(),
                previous_is_live: self.is_live,
                confirmations: &self.confirmations,
                seen: &seen,
                selector: None,
                obstacle: None,
                troubles: &[],
                results: &self.results,
                now,
                clock: self.clock,
            };
            let outcome = decide(&input);
            self.job = self.job.take().or(outcome.job.clone());
            if self.jobs_are_slow || self.job.is_none() {
                let status = account(&input, outcome.findings.clone()).status;
                break (outcome, status);
            }
            self.finish_job();
        };
        assert!(outcome.deadline.is_none_or(|deadline| deadline > now));
        self.deadline = outcome.deadline.map(|it| Moment(it.0 - self.skew));

        let mut wrote = false;
        if let Some(next) = outcome.ring.filter(|_| crash_after_writes > 0) {
            let pass = invariants::Pass {
                settings: &self.settings,
                seen: &seen,
                previous: previous.as_ref(),
                next: &next,
                is_forming: (status.checkpoint.as_ref())
                    .is_some_and(|it| it.forming_since.is_some()),
                now: self.now,
            };
            if let Some(witness) = &mut self.witness {
                witness.check(&pass, &mut self.coverage);
            }
            let contents = Some(next.contents());
            wrote = std::mem::replace(&mut self.config_map, contents) != self.config_map;
            self.is_live = true;
            if wrote && self.settings.mode.hands_off() {
                self.data.publish(&next, self.now, &self.cluster);
            }
        }
        if crash_after_writes > 1 {
            let stored = serde_json::from_value(json!(status)).unwrap();
            wrote |= std::mem::replace(&mut self.status, stored) != self.status;
            self.confirmations.entries = outcome.confirmations.unwrap_or_default();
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

    fn finish_job(&mut self) {
        if let Some(job) = self.job.take() {
            self.results = job.run(self.results.clone());
        }
    }

    fn look(&mut self) {
        self.views
            .push_front(self.cluster.observe(&mut self.random));
        self.views.truncate(4);
    }

    /// Reconciles until nothing more is written, which must be soon after the last revision.
    fn quiesce(&mut self) {
        let (mut writes, mut revision) = (0, self.status.revision);
        self.look();
        while self.reconcile(0, usize::MAX) {
            let has_moved = std::mem::replace(&mut revision, self.status.revision) != revision;
            writes = if has_moved { 1 } else { writes + 1 };
            assert!(writes < 6, "it keeps writing although nothing changes");
            self.look();
        }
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
        self.exercise();
    }

    fn exercise(&mut self) {
        (self.data).exercise(
            self.now,
            &self.cluster,
            &mut self.random,
            &mut self.coverage,
        );
    }

    /// What a person does when pods have gone with their data, and a handoff says that it is stuck.
    fn give_up_on_the_departed(&mut self) {
        let stalled = |it: &Condition| it.type_ == "Stalled" && it.status == "True";
        let Some(published) = self
            .published()
            .filter(|_| self.status.conditions.iter().any(stalled))
        else {
            return;
        };
        let (document, lost) = (&published.document, published.document.lost_ranges());
        for (id, Member { name, .. }) in (0..).zip(&document.members) {
            if self.cluster.pod(name).is_none() {
                self.cluster.lost_members.push(name.clone());
            }
            if lost
                .iter()
                .any(|&range| document.owners(range).contains(&id))
            {
                let request = format!("accept {}", published.notes.serial);
                self.confirmations
                    .entries
                    .insert(Subject::Refill.key(name), request);
            }
        }
    }

    /// Once the cluster is left in peace, the ring must arrive where it should.
    fn assert_converges(&mut self) {
        (self.settings.paused, self.jobs_are_slow) = (false, false);
        self.cluster.calm_down();
        for _ in 0..600 {
            while self.cluster.heal(&mut self.random) {}
            self.quiesce();
            self.give_up_on_the_departed();
            self.let_members_work(true);
            self.quiesce();
            self.exercise();
            if self.deadline.is_none()
                && self.status.rebalance.is_none()
                && !self.cluster.heal(&mut self.random)
            {
                break;
            }
            self.now = self.deadline.unwrap_or(self.now);
        }
        let ring = ring_of(&self.published().unwrap());
        assert!(
            ring.document().missing.is_empty(),
            "{:?}",
            self.status.conditions
        );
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
        "refill",
        "move at once",
        "lost disk",
        "rollback",
        "late plan",
        "change of clock",
        "stale refusal",
        "misdirected refusal",
    ];
    for happening in expected {
        assert!(
            coverage.get(happening) > Some(&20),
            "the events hardly reach a {happening}: {coverage:?}"
        );
    }
}
