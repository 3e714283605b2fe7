//! A model of one workload and its pods.

use std::sync::Arc;

use fastrand::Rng;

use crate::membership::{self, Endpoint, Labels, Observations, Size, Workload, ordinal};

pub(super) struct Cluster {
    stateful: bool,
    pub replicas: u32,
    pub pods: Vec<Pod>,
    lost_zone: Option<u32>,
    lost_members: Vec<String>,
    /// A Deployment's pods of an earlier template are rolled over.
    template: u32,
    started: u32,
}

#[derive(Default)]
pub(super) struct Pod {
    pub name: String,
    serial: u32,
    zone: u32,
    template: u32,
    pub ready: bool,
    /// It stays unready until it is deleted.
    broken: bool,
    terminating: bool,
    weight: Option<String>,
    drain: bool,
    pub confirmations: Labels,
}

impl Cluster {
    pub(super) fn new(stateful: bool, replicas: u32) -> Self {
        Self {
            stateful,
            replicas,
            pods: Vec::new(),
            lost_zone: None,
            lost_members: Vec::new(),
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
            self.pods.push(Pod {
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
                name: Some(pod.name.clone()),
                uid: Some(pod.serial.to_string()),
                host: format!("host{}", pod.serial),
                address: Some(format!("host{}:1", pod.serial)),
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
                terminating: pod.terminating,
                weight: pod.weight.clone(),
                drain: pod.drain.then(|| "true".into()),
                confirmations: pod.confirmations.clone(),
            };
            seen.pods.insert(pod.name.clone(), Arc::new(metadata));
        }
        random.shuffle(&mut seen.endpoints);
        seen
    }
}
