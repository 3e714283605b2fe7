//! What is kept of the objects that say who a ring's members are. Any tenant can write these, so
//! every field may be missing or null.

use k8s_openapi::api::apps::v1 as apps;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::Selector;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{Metadata, Slim};
use crate::api::annotations;
use crate::membership::{Claim, Endpoint, Labels, Pod, PodPhase, Size, Workload, storage_id};

pub(in crate::operator) const SERVICE_LABEL: &str = "kubernetes.io/service-name";

/// No good value of a pod's annotation is longer, and no pod is in more rings. The rest is not kept.
const MOST_ANNOTATION_BYTES: usize = 64;
const MOST_CONFIRMATIONS: usize = 64;

#[derive(Deserialize)]
pub(in crate::operator) struct Parts<Spec, Status = IgnoredAny> {
    spec: Option<Spec>,
    status: Option<Status>,
}

#[derive(Deserialize)]
struct Port {
    name: Option<String>,
    port: Option<i32>,
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Service {
    pub port_names: Vec<String>,
    pub prefers_ipv6: bool,
    pub has_selector: bool,
    pub is_external_name: bool,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::operator) struct ServiceSpec {
    r#type: Option<String>,
    ports: Option<Vec<Port>>,
    selector: Option<IgnoredAny>,
    ip_families: Option<Vec<String>>,
}

impl Slim for Service {
    type Kind = core::Service;
    type Fields = Parts<ServiceSpec>;

    fn of(_: Metadata, service: Self::Fields) -> Self {
        let spec = service.spec.unwrap_or_default();
        let ports = spec.ports.into_iter().flatten();
        Self {
            port_names: ports.map(|port| port.name.unwrap_or_default()).collect(),
            prefers_ipv6: (spec.ip_families.iter().flatten().next()).is_some_and(|it| it == "IPv6"),
            has_selector: spec.selector.is_some(),
            is_external_name: spec.r#type.as_deref() == Some("ExternalName"),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Slice {
    pub ports: Vec<(String, i32)>,
    /// Without addresses, which depend on the port that a ring asks for.
    pub endpoints: Vec<Endpoint>,
}

impl Slice {
    pub(in crate::operator) fn port(&self, name: &str) -> Option<i32> {
        (self.ports.iter().find(|(other, _)| other == name)).map(|&(_, number)| number)
    }
}

#[derive(Deserialize)]
pub(in crate::operator) struct SliceFields {
    ports: Option<Vec<Port>>,
    endpoints: Option<Vec<SliceEndpoint>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SliceEndpoint {
    addresses: Option<Vec<String>>,
    conditions: Option<Conditions>,
    hostname: Option<String>,
    target_ref: Option<Target>,
    node_name: Option<String>,
    zone: Option<String>,
}

#[derive(Default, Deserialize)]
struct Conditions {
    ready: Option<bool>,
    serving: Option<bool>,
    terminating: Option<bool>,
}

#[derive(Default, Deserialize)]
struct Target {
    namespace: Option<String>,
    name: Option<String>,
    uid: Option<String>,
}

impl Slim for Slice {
    type Kind = EndpointSlice;
    type Fields = SliceFields;

    fn group(slice: &Metadata) -> Option<&String> {
        slice.labels.get(SERVICE_LABEL)
    }

    fn of(metadata: Metadata, slice: SliceFields) -> Self {
        let endpoint = |endpoint: SliceEndpoint| {
            let conditions = endpoint.conditions.unwrap_or_default();
            let target = endpoint.target_ref.unwrap_or_default();
            let host = endpoint.addresses?.into_iter().next()?;
            let namespace = || {
                target
                    .namespace
                    .unwrap_or_else(|| metadata.namespace.clone())
            };
            Some(Endpoint {
                namespace: target.name.is_some().then(namespace),
                name: target
                    .name
                    .or(endpoint.hostname)
                    .unwrap_or_else(|| host.clone()),
                host,
                uid: target.uid,
                address: None,
                zone: endpoint.zone,
                node: endpoint.node_name,
                // `ready` is always true under publishNotReadyAddresses; `serving` stays truthful.
                serving: conditions.serving.or(conditions.ready).unwrap_or(true),
                terminating: conditions.terminating.unwrap_or(false),
            })
        };
        let port = |port: Port| Some((port.name.unwrap_or_default(), port.port?));
        Self {
            ports: slice.ports.into_iter().flatten().filter_map(port).collect(),
            endpoints: (slice.endpoints.into_iter().flatten())
                .filter_map(endpoint)
                .collect(),
        }
    }
}

#[derive(Default, Deserialize)]
pub(in crate::operator) struct PodSpec {
    volumes: Option<Vec<Volume>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Volume {
    name: Option<String>,
    persistent_volume_claim: Option<ClaimReference>,
    ephemeral: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ClaimReference {
    claim_name: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::operator) struct PodStatus {
    phase: Option<String>,
    container_statuses: Option<Vec<ContainerStatus>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ContainerStatus {
    restart_count: Option<i32>,
}

impl Slim for Pod {
    type Kind = core::Pod;
    type Fields = Parts<PodSpec, PodStatus>;

    /// An owner whose size cannot be read shows it by its pods.
    fn group(pod: &Metadata) -> Option<&String> {
        let is_unsized = matches!(workload(pod), None | Some(Workload::Disposable));
        pod.controller()
            .filter(|_| is_unsized)
            .map(|owner| &owner.uid)
    }

    fn of(metadata: Metadata, pod: Self::Fields) -> Self {
        let (spec, status) = (pod.spec.unwrap_or_default(), pod.status.unwrap_or_default());
        let cut = |value: &String| value[..value.floor_char_boundary(MOST_ANNOTATION_BYTES)].into();
        let confirmations = (metadata.annotations.iter())
            .filter(|(key, _)| key.starts_with(annotations::CONFIRMATION_PREFIX))
            .map(|(key, value)| (key.clone(), cut(value)));
        let restarts =
            (status.container_statuses.iter().flatten()).filter_map(|it| it.restart_count);
        Self {
            workload: workload(&metadata),
            phase: match status.phase.as_deref() {
                Some("Running") => PodPhase::Running,
                Some("Failed" | "Succeeded") => PodPhase::Finished,
                _ => PodPhase::Starting,
            },
            terminating: metadata.deletion_timestamp.is_some(),
            claims: claims(&metadata.name, &spec.volumes.unwrap_or_default()),
            restarts: restarts.fold(0, u32::wrapping_add_signed),
            weight: metadata.annotations.get(annotations::WEIGHT).map(cut),
            drain: metadata.annotations.get(annotations::DRAIN).map(cut),
            confirmations: confirmations.take(MOST_CONFIRMATIONS).collect(),
            uid: metadata.uid,
        }
    }
}

fn workload(pod: &Metadata) -> Option<Workload> {
    let owner = pod.controller()?;
    // A Deployment names each of its ReplicaSets after itself and the template's hash.
    let deployment = || {
        let stem = owner
            .name
            .strip_suffix(pod.labels.get("pod-template-hash")?)?;
        Some(Workload::Deployment(stem.strip_suffix('-')?.into()))
    };
    match (owner.api_version.as_str(), owner.kind.as_str()) {
        ("apps/v1", "StatefulSet") => Some(Workload::StatefulSet(owner.name.clone())),
        (_, "ReplicaSet") => deployment().or(Some(Workload::Disposable)),
        (_, "DaemonSet" | "Job" | "ReplicationController") => Some(Workload::Disposable),
        _ => None,
    }
}

/// Beside a lasting claim, one that is made anew for each pod is taken to be scratch space.
fn claims(pod: &str, volumes: &[Volume]) -> Vec<String> {
    let lasting = |volume: &Volume| volume.persistent_volume_claim.as_ref()?.claim_name.clone();
    let lasting: Vec<String> = volumes.iter().filter_map(lasting).collect();
    if !lasting.is_empty() {
        return lasting;
    }
    let ephemeral = volumes.iter().filter(|volume| volume.ephemeral.is_some());
    (ephemeral.filter_map(|volume| Some(format!("{pod}-{}", volume.name.as_ref()?)))).collect()
}

impl Slim for Claim {
    type Kind = core::PersistentVolumeClaim;
    type Fields = IgnoredAny;
    const METADATA_ONLY: bool = true;

    fn of(claim: Metadata, _: IgnoredAny) -> Self {
        Self {
            id: storage_id(&claim.name, &claim.uid),
            deleting: claim.deletion_timestamp.is_some(),
        }
    }
}

impl Slim for Labels {
    type Kind = core::Node;
    type Fields = IgnoredAny;
    const METADATA_ONLY: bool = true;

    fn of(node: Metadata, _: IgnoredAny) -> Self {
        node.labels
    }
}

#[derive(Default, Deserialize)]
pub(in crate::operator) struct WorkloadSpec {
    replicas: Option<i32>,
    ordinals: Option<apps::StatefulSetOrdinals>,
    selector: Option<LabelSelector>,
}

impl WorkloadSpec {
    fn size(&self) -> Size {
        let start = self.ordinals.as_ref().and_then(|ordinals| ordinals.start);
        Size {
            replicas: self.replicas.unwrap_or(1).unsigned_abs(),
            first_ordinal: start.unwrap_or(0).unsigned_abs(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct StatefulSet {
    pub size: Size,
    pub selector: Option<String>,
}

impl Slim for StatefulSet {
    type Kind = apps::StatefulSet;
    type Fields = Parts<WorkloadSpec>;

    fn of(_: Metadata, set: Self::Fields) -> Self {
        let spec = set.spec.unwrap_or_default();
        Self {
            size: spec.size(),
            selector: (spec.selector.and_then(|it| Selector::try_from(it).ok()))
                .map(|selector| selector.to_string()),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Deployment(pub Size);

impl Slim for Deployment {
    type Kind = apps::Deployment;
    type Fields = Parts<WorkloadSpec>;

    fn of(_: Metadata, deployment: Self::Fields) -> Self {
        Self(deployment.spec.unwrap_or_default().size())
    }
}
