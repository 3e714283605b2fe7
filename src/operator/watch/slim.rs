//! What is kept of each kind of object.

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::ObjectMeta;
use kube::core::{PartialObjectMeta, Selector};
use kube::{Resource, ResourceExt};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Slim;
use crate::api::{HashRing, HashRingSpec, HashRingStatus, RING_KEY, RING_LABEL, annotations};
use crate::membership::storage::storage_id;
use crate::membership::{Claim, Endpoint, Labels, Pod, Size, Workload};
use crate::operator::published::Contents;
use crate::operator::write::{DIGEST_ANNOTATION, SERIAL_ANNOTATION};

pub(in crate::operator) const SERVICE_LABEL: &str = "kubernetes.io/service-name";

/// A HashRing that always parses. One object that did not would stop the watch for all of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize, Resource)]
#[resource(inherit = HashRing)]
#[serde(rename_all = "camelCase", default)]
pub(in crate::operator) struct LooseHashRing {
    pub api_version: String,
    pub kind: String,
    pub metadata: ObjectMeta,
    #[serde(skip_serializing_if = "Value::is_null")]
    pub spec: Value,
    pub status: Value,
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct RingResource {
    pub uid: String,
    pub generation: i64,
    pub deleting: bool,
    pub annotations: Labels,
    pub spec: Result<HashRingSpec, String>,
    pub status: HashRingStatus,
}

impl RingResource {
    pub(in crate::operator) fn has_published(&self) -> bool {
        self.status.revision > Some(0)
    }
}

impl Slim<LooseHashRing> for RingResource {
    fn of(mut ring: LooseHashRing) -> Self {
        let mut annotations = ring.metadata.annotations.take().unwrap_or_default();
        annotations.retain(|key, _| {
            key == annotations::LOST || key.starts_with(annotations::CONFIRMATION_PREFIX)
        });
        Self {
            uid: ring.uid().unwrap_or_default(),
            generation: ring.metadata.generation.unwrap_or(0),
            deleting: ring.metadata.deletion_timestamp.is_some(),
            annotations,
            spec: serde_path_to_error::deserialize(ring.spec)
                .map_err(|error| format!("spec.{}: {}", error.path(), error.inner())),
            status: serde_json::from_value(ring.status).unwrap_or_default(),
        }
    }
}

/// The marks by which an object is known to be a ring's.
#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Ownership {
    pub uid: String,
    pub ring_label: Option<String>,
    /// The kind, name and UID of its controller.
    pub controller: Option<(String, String, String)>,
}

impl Ownership {
    pub(in crate::operator) fn of(metadata: &ObjectMeta) -> Self {
        let controller = metadata
            .owner_references
            .iter()
            .flatten()
            .find(|owner| owner.controller == Some(true));
        Self {
            uid: metadata.uid.clone().unwrap_or_default(),
            ring_label: metadata
                .labels
                .as_ref()
                .and_then(|labels| labels.get(RING_LABEL).cloned()),
            controller: controller
                .map(|owner| (owner.kind.clone(), owner.name.clone(), owner.uid.clone())),
        }
    }

    pub(in crate::operator) fn is_controlled_by(&self, uid: &str) -> bool {
        self.controller
            .as_ref()
            .is_some_and(|(_, _, controller)| controller == uid)
    }

    /// After a restore from backup the label is left, with no owner or with one whose UID is gone.
    pub(in crate::operator) fn is_adoptable_by(&self, ring: &str) -> bool {
        self.ring_label.as_deref() == Some(ring)
            && self
                .controller
                .as_ref()
                .is_none_or(|(kind, name, _)| kind == "HashRing" && name == ring)
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct StoredRing {
    pub ownership: Ownership,
    pub contents: Contents,
    /// Its other keys, which are all that a ring's confirmations have.
    pub entries: Labels,
    /// Whether the contents are exactly as an operator wrote them.
    pub intact: bool,
    /// With the other labels, annotations and owners, which an update must not drop.
    pub metadata: ObjectMeta,
}

impl Slim<core::ConfigMap> for StoredRing {
    fn of(config_map: core::ConfigMap) -> Self {
        let mut data = config_map.data.unwrap_or_default();
        let contents = Contents {
            ring: data.remove(RING_KEY).unwrap_or_default(),
            state: data.remove(Contents::STATE_KEY).unwrap_or_default(),
        };
        let metadata = ObjectMeta {
            managed_fields: None,
            ..config_map.metadata
        };
        let digest = metadata
            .annotations
            .as_ref()
            .and_then(|annotations| annotations.get(DIGEST_ANNOTATION));
        Self {
            ownership: Ownership::of(&metadata),
            intact: digest == Some(&contents.digest()),
            contents,
            entries: data,
            metadata,
        }
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct HistoryEntry {
    pub ownership: Ownership,
    pub serial: u64,
}

/// From a whole ControllerRevision, or from its metadata.
impl<K: Resource> Slim<K> for HistoryEntry {
    fn of(entry: K) -> Self {
        let serial = entry
            .annotations()
            .get(SERIAL_ANNOTATION)
            .and_then(|serial| serial.parse().ok());
        Self {
            ownership: Ownership::of(entry.meta()),
            serial: serial.unwrap_or(0),
        }
    }

    fn group(entry: &K) -> Option<String> {
        entry.labels().get(RING_LABEL).cloned()
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Service {
    pub port_names: Vec<String>,
    pub prefers_ipv6: bool,
    pub is_external_name: bool,
}

impl Slim<core::Service> for Service {
    fn of(service: core::Service) -> Self {
        let spec = service.spec.unwrap_or_default();
        Self {
            port_names: spec
                .ports
                .into_iter()
                .flatten()
                .map(|port| port.name.unwrap_or_default())
                .collect(),
            prefers_ipv6: spec
                .ip_families
                .iter()
                .flatten()
                .next()
                .is_some_and(|family| family == "IPv6"),
            is_external_name: spec.type_.as_deref() == Some("ExternalName"),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Slice {
    pub ports: Vec<(String, i32)>,
    /// Without addresses, which depend on the port that a ring asks for.
    pub endpoints: Vec<Endpoint>,
}

impl Slim<EndpointSlice> for Slice {
    fn of(slice: EndpointSlice) -> Self {
        let endpoints = slice.endpoints.into_iter().filter_map(|endpoint| {
            let conditions = endpoint.conditions.unwrap_or_default();
            let target = endpoint.target_ref.unwrap_or_default();
            Some(Endpoint {
                host: endpoint.addresses.into_iter().next()?,
                name: target.name.or(endpoint.hostname),
                uid: target.uid,
                address: None,
                zone: endpoint.zone,
                node: endpoint.node_name,
                // `ready` is always true under publishNotReadyAddresses; `serving` stays truthful.
                serving: conditions.serving.or(conditions.ready).unwrap_or(true),
                terminating: conditions.terminating.unwrap_or(false),
            })
        });
        let ports = slice
            .ports
            .into_iter()
            .flatten()
            .filter_map(|port| Some((port.name.unwrap_or_default(), port.port?)));
        Self {
            ports: ports.collect(),
            endpoints: endpoints.collect(),
        }
    }

    fn group(slice: &EndpointSlice) -> Option<String> {
        slice.labels().get(SERVICE_LABEL).cloned()
    }
}

/// Of a pod's spec and status, only what identifies its storage is decoded.
#[derive(Clone, Debug, Default, Deserialize, Resource)]
#[resource(inherit = core::Pod)]
#[serde(default)]
pub(in crate::operator) struct LoosePod {
    metadata: ObjectMeta,
    spec: PodSpec,
    status: PodStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct PodSpec {
    volumes: Vec<Volume>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Volume {
    name: String,
    persistent_volume_claim: Option<core::PersistentVolumeClaimVolumeSource>,
    ephemeral: Option<IgnoredAny>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct PodStatus {
    container_statuses: Vec<ContainerStatus>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct ContainerStatus {
    restart_count: u32,
}

impl LoosePod {
    /// Beside a lasting claim, one that is made anew for each pod is taken to be scratch space.
    fn claims(&self) -> Vec<String> {
        let volumes = || self.spec.volumes.iter();
        let lasting = volumes().filter_map(|volume| volume.persistent_volume_claim.as_ref());
        let lasting: Vec<String> = lasting.map(|claim| claim.claim_name.clone()).collect();
        if !lasting.is_empty() {
            return lasting;
        }
        let ephemeral = volumes().filter(|volume| volume.ephemeral.is_some());
        (ephemeral.map(|volume| format!("{}-{}", self.name_any(), volume.name))).collect()
    }
}

impl Slim<PartialObjectMeta<core::PersistentVolumeClaim>> for Claim {
    fn of(claim: PartialObjectMeta<core::PersistentVolumeClaim>) -> Self {
        Self {
            id: storage_id(&claim.name_any(), &claim.uid().unwrap_or_default()),
            deleting: claim.metadata.deletion_timestamp.is_some(),
        }
    }
}

impl Slim<LoosePod> for Pod {
    fn of(mut pod: LoosePod) -> Self {
        let controller = pod
            .owner_references()
            .iter()
            .find(|owner| owner.controller == Some(true));
        let workload = controller.and_then(|owner| {
            // A Deployment names each of its ReplicaSets after itself and the template's hash.
            let deployment = || {
                owner
                    .name
                    .strip_suffix(pod.labels().get("pod-template-hash")?)?
                    .strip_suffix('-')
            };
            match (owner.api_version.as_str(), owner.kind.as_str()) {
                ("apps/v1", "StatefulSet") => Some(Workload::StatefulSet(owner.name.clone())),
                (_, "ReplicaSet") => Some(deployment().map_or(Workload::Disposable, |name| {
                    Workload::Deployment(name.into())
                })),
                (_, "DaemonSet" | "Job" | "ReplicationController") => Some(Workload::Disposable),
                _ => None,
            }
        });
        let mut annotations = pod.metadata.annotations.take().unwrap_or_default();
        Self {
            uid: pod.uid().unwrap_or_default(),
            workload,
            terminating: pod.metadata.deletion_timestamp.is_some(),
            claims: pod.claims(),
            restarts: (pod.status.container_statuses.iter()).fold(0, |sum, container| {
                sum.wrapping_add(container.restart_count)
            }),
            weight: annotations.remove(annotations::WEIGHT),
            drain: annotations.remove(annotations::DRAIN),
            confirmations: annotations
                .into_iter()
                .filter(|(key, _)| key.starts_with(annotations::CONFIRMATION_PREFIX))
                .collect(),
        }
    }
}

impl Slim<PartialObjectMeta<core::Node>> for Labels {
    fn of(node: PartialObjectMeta<core::Node>) -> Self {
        node.metadata.labels.unwrap_or_default()
    }
}

/// A StatefulSet or a Deployment.
#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Scalable {
    pub size: Size,
    pub selector: Option<String>,
}

impl Slim<StatefulSet> for Scalable {
    fn of(set: StatefulSet) -> Self {
        let spec = set.spec.unwrap_or_default();
        let first_ordinal = spec
            .ordinals
            .and_then(|ordinals| ordinals.start)
            .unwrap_or(0)
            .unsigned_abs();
        Self {
            size: Size {
                replicas: spec.replicas.unwrap_or(1).unsigned_abs(),
                first_ordinal,
            },
            selector: Selector::try_from(spec.selector)
                .ok()
                .map(|selector| selector.to_string()),
        }
    }
}

impl Slim<Deployment> for Scalable {
    fn of(deployment: Deployment) -> Self {
        let replicas = deployment
            .spec
            .and_then(|spec| spec.replicas)
            .unwrap_or(1)
            .unsigned_abs();
        Self {
            size: Size {
                replicas,
                first_ordinal: 0,
            },
            selector: None,
        }
    }
}
