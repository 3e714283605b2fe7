//! What is seen of a cluster, cut down to what membership needs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use xxhash_rust::xxh3::xxh3_64;

pub(crate) type Labels = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Observations {
    /// From all of the Service's slices, duplicates included, each named as its member.
    pub endpoints: Vec<Endpoint>,
    pub prefers_ipv6: bool,
    /// Every endpoint is a pod, so one without a pod has been deleted.
    pub has_selector: bool,
    pub origin: Origin,
    pub pods: BTreeMap<String, Arc<Pod>>,
    /// How many more pods their owners of unknown size have made, that have no address yet.
    pub unlisted_pods: usize,
    /// The pods' claims, by name.
    pub claims: BTreeMap<String, Claim>,
    /// Has each claim that a member is known to have had, if it still exists.
    pub claims_by_id: BTreeMap<StorageId, Claim>,
    pub claims_forbidden: bool,
    pub nodes: BTreeMap<String, Arc<Labels>>,
    /// The workloads that exist.
    pub sizes: BTreeMap<Workload, Size>,
    /// A StatefulSet, and the size that it is to shrink to once it has been drained.
    pub shrinking: Option<(Workload, u32)>,
    /// The members that someone has declared lost.
    pub lost: BTreeSet<String>,
}

impl Observations {
    /// How many pods the workloads of known size ask for.
    pub(crate) fn asked_for(&self) -> usize {
        let asked = self.sizes.iter().map(|(workload, size)| {
            let scaled = self.shrinking.as_ref().filter(|(set, _)| set == workload);
            scaled.map_or(size.replicas, |(_, replicas)| *replicas) as usize
        });
        asked.sum()
    }
}

/// Where the endpoints are from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Origin {
    #[default]
    SameService,
    /// Not the one that the members came from, so those it lacks are not coming back.
    NewService,
    /// The members came from a list, and the Service that is to replace it cannot be used yet.
    Nowhere,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Endpoint {
    /// The pod's name, or failing that the endpoint's hostname, or its host.
    pub name: String,
    /// That of its pod, if it has one.
    pub namespace: Option<String>,
    pub uid: Option<String>,
    pub host: String,
    /// `None` if the pod lacks the port.
    pub address: Option<String>,
    pub zone: Option<String>,
    pub node: Option<String>,
    pub serving: bool,
    pub terminating: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Pod {
    pub uid: String,
    /// `None` if it has no controller, or one that we do not know.
    pub workload: Option<Workload>,
    pub phase: PodPhase,
    pub terminating: bool,
    pub weight: Option<String>,
    pub drain: Option<String>,
    /// Its handoff annotations.
    pub confirmations: Labels,
    /// The names of its volume claims.
    pub claims: Vec<String>,
    /// Of its containers, not counting init containers and sidecars among them.
    pub restarts: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum PodPhase {
    Starting,
    #[default]
    Running,
    /// Evicted, failed or completed.
    Finished,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Claim {
    pub id: StorageId,
    pub deleting: bool,
}

/// What made a pod, which says whether its name comes back.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Workload {
    StatefulSet(String),
    Deployment(String),
    /// Something else that never reuses a name, such as a DaemonSet. Its size is not known.
    Disposable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Size {
    pub replicas: u32,
    pub first_ordinal: u32,
}

impl Size {
    pub(crate) fn ordinals(self) -> Range<u32> {
        self.first_ordinal..self.first_ordinal.saturating_add(self.replicas)
    }
}

/// A StatefulSet pod's name as its set and its ordinal.
pub(crate) fn ordinal(pod: &str) -> Option<(&str, u32)> {
    let (set, number) = pod.rsplit_once('-')?;
    Some((set, number.parse().ok()?))
}

/// Stands for a volume claim, or for one run of a pod's containers: short hashes of its name and of
/// the object that has that name now. A ring stores thousands.
pub(crate) type StorageId = (u32, u32);

pub(crate) fn storage_id(name: &str, object: &str) -> StorageId {
    let hash = |text: &str| xxh3_64(text.as_bytes()) as u32;
    (hash(name), hash(object))
}
