//! A model of one workload and its pods.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use crate::membership::{self, Claim, Endpoint, Labels, Observations, Size, Workload, ordinal};

pub(super) struct Cluster {
    pub stateful: bool,
    pub has_claims: bool,
    pub replicas: u32,
    pub pods: Vec<Pod>,
    pub lost_zone: Option<u32>,
    pub lost_members: Vec<String>,
    /// By pod name, how often its volume claim has been replaced.
    replaced_disks: BTreeMap<String, u32>,
    /// A Deployment's pods of an earlier template are rolled over.
    pub template: u32,
    started: u32,
}

#[derive(Default)]
pub(super) struct Pod {
    pub name: String,
    serial: u32,
    /// The lowest that was free, so addresses are soon reused.
    host: u32,
    zone: u32,
    template: u32,
    pub ready: bool,
    pub restarts: u32,
    /// It stays unready until it is deleted.
    broken: bool,
    pub terminating: bool,
    weight: Option<String>,
    pub drain: bool,
    pub confirmations: Labels,
}

impl Pod {
    fn address(&self) -> String {
        format!("host{}:1", self.host)
    }
}

impl Cluster {
    pub(super) fn new(stateful: bool, replicas: u32) -> Self {
        Self {
            stateful,
            has_claims: stateful,
            replicas,
            pods: Vec::new(),
            lost_zone: None,
            lost_members: Vec::new(),
            replaced_disks: BTreeMap::new(),
            template: 0,
            started: 0,
        }
    }

    pub(super) fn workload(&self) -> Workload {
        if self.stateful {
            Workload::StatefulSet("pod".into())
        } else {
            Workload::Deployment("pod".into())
        }
    }

    pub(super) fn pod(&self, name: &str) -> Option<&Pod> {
        self.pods.iter().find(|pod| pod.name == name)
    }

    pub(super) fn pod_at(&self, address: &str) -> Option<&Pod> {
        self.pods.iter().find(|pod| pod.address() == address)
    }

    /// Identifies the disk that a pod of this name has or will have.
    pub(super) fn disk(&self, name: &str) -> u32 {
        ordinal(name).unwrap().1 * 1000 + self.replaced_disks.get(name).unwrap_or(&0)
    }

    pub(super) fn replace_disk(&mut self, name: &str) {
        self.pods.retain(|pod| pod.name != name);
        *self.replaced_disks.entry(name.into()).or_default() += 1;
    }

    pub(super) fn disturb(&mut self, random: &mut Rng) {
        let Some(pod) = random.choice(&mut self.pods) else {
            return;
        };
        match random.u8(..30) {
            0..8 => pod.ready = false,
            8..15 => pod.terminating = true,
            15..17 => (pod.ready, pod.broken) = (false, true),
            17 => pod.weight = random.choice(["0.5", "2", "3", "heavy"]).map(Into::into),
            18 => pod.drain = !pod.drain,
            19 => self.lost_zone = Some(pod.zone),
            20 => self.lost_members = vec![pod.name.clone()],
            21 => self.template += 1,
            22 => pod.zone = random.u32(..4),
            _ => (self.lost_zone, self.lost_members) = (None, Vec::new()),
        }
    }

    pub(super) fn calm_down(&mut self) {
        (self.lost_zone, self.lost_members, self.replicas) =
            (None, Vec::new(), self.replicas.max(1));
        self.pods
            .iter_mut()
            .for_each(|pod| (pod.broken, pod.drain) = (false, false));
    }

    /// One thing that the kubelet or the workload's controller would do next. False if there is none.
    pub(super) fn heal(&mut self, random: &mut Rng) -> bool {
        random.shuffle(&mut self.pods);
        let (replicas, template) = (self.replicas, self.template);
        let live = self.pods.iter().filter(|pod| !pod.terminating).count() as u32;
        let missing = (0..replicas).find(|number| {
            self.pods
                .iter()
                .all(|pod| pod.name != format!("pod-{number}"))
        });
        let rolling = !self.stateful
            && self
                .pods
                .iter()
                .any(|pod| pod.template != template && !pod.terminating);
        let stateful = self.stateful;
        let surplus = |pod: &&mut Pod| {
            let unwanted = if stateful {
                ordinal(&pod.name).unwrap().1 >= replicas
            } else {
                live > replicas && (!rolling || pod.template != template)
            };
            unwanted && !pod.terminating
        };

        if let Some(index) = self.pods.iter().position(|pod| pod.terminating) {
            self.pods.remove(index);
        } else if let Some(pod) = self.pods.iter_mut().find(|pod| !pod.ready && !pod.broken) {
            pod.ready = true;
        } else if let Some(pod) = self.pods.iter_mut().find(surplus) {
            pod.terminating = true;
        } else if let Some(number) = if stateful {
            missing
        } else {
            (live < replicas + u32::from(rolling)).then_some(self.started)
        } {
            self.started += 1;
            let is_free = |host: &u32| self.pods.iter().all(|pod| pod.host != *host);
            self.pods.push(Pod {
                host: (0..).find(is_free).unwrap(),
                name: format!("pod-{number}"),
                serial: self.started,
                zone: number % 3,
                template,
                ..Pod::default()
            });
        } else {
            return false;
        }
        true
    }

    pub(super) fn observe(&self, random: &mut Rng) -> Observations {
        let mut seen = Observations {
            lost: self.lost_members.iter().cloned().collect(),
            ..Observations::default()
        };
        seen.sizes.insert(
            self.workload(),
            Size {
                replicas: self.replicas,
                first_ordinal: 0,
            },
        );
        for pod in &self.pods {
            let endpoint = Endpoint {
                name: pod.name.clone(),
                namespace: None,
                uid: Some(pod.serial.to_string()),
                host: format!("host{}", pod.host),
                address: Some(pod.address()),
                zone: Some(format!("z{}", pod.zone)),
                node: None,
                serving: pod.ready && self.lost_zone != Some(pod.zone),
                terminating: pod.terminating,
            };
            seen.endpoints.extend(std::iter::repeat_n(
                endpoint,
                1 + usize::from(random.u8(..8) == 0),
            ));
            let metadata = membership::Pod {
                uid: pod.serial.to_string(),
                workload: Some(self.workload()),
                phase: Default::default(),
                terminating: pod.terminating,
                weight: pod.weight.clone(),
                drain: pod.drain.then(|| "true".into()),
                confirmations: pod.confirmations.clone(),
                claims: Vec::from_iter(self.has_claims.then(|| pod.name.clone())),
                restarts: pod.restarts,
            };
            seen.pods.insert(pod.name.clone(), Arc::new(metadata));
        }
        // Claims outlive their pods.
        for name in (0..=12)
            .filter(|_| self.stateful)
            .map(|number| format!("pod-{number}"))
        {
            let claim = Claim {
                id: (0, self.disk(&name)),
                deleting: false,
            };
            seen.claims_by_id.insert(claim.id, claim);
            seen.claims.insert(name, claim);
        }
        random.shuffle(&mut seen.endpoints);
        seen
    }
}
