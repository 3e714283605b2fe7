//! What a user writes. The doc comments here are what `kubectl explain` and the reference show.

use std::collections::BTreeMap;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{HashRingStatus, duration};
use crate::membership::ZONE_LABEL;
use crate::membership::storage::Storage;
use crate::ring::{Algorithm, Dialect, Hash, Policy, Scheme};

const OBJECT_NAME: &str = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";

/// Which members make up the ring, and how keys are placed on them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, CustomResource, KubeSchema)]
#[kube(
    group = "hashring.dev",
    version = "v1alpha1",
    kind = "HashRing",
    namespaced,
    shortname = "ring",
    status = "HashRingStatus",
    doc = "A consistent hash ring over the pods of a Service or a fixed list of servers, published as a ConfigMap.",
    scale(spec_replicas_path = ".spec.scale.replicas", status_replicas_path = ".status.replicas", label_selector_path = ".status.selector"),
    printcolumn(name = "Up", type_ = "string", json_path = ".status.up"),
    printcolumn(name = "Zones", type_ = "integer", json_path = ".status.zones"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicationFactor"),
    printcolumn(name = "Revision", type_ = "integer", json_path = ".status.revision"),
    printcolumn(name = "Imbalance", type_ = "string", json_path = ".status.imbalance"),
    printcolumn(name = "Last Moved", type_ = "string", json_path = ".status.lastChange.copiesMoved"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Algorithm", type_ = "string", json_path = ".spec.algorithm", priority = "1"),
    printcolumn(name = "To Move", type_ = "string", json_path = ".status.rebalance.remaining", priority = "1"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason", priority = "1"),
    validation = Rule::new("size(self.metadata.name) <= 63").message("metadata.name may have 63 characters at most, since it is used as a label")
)]
#[x_kube(
    validation = Rule::new("has(self.service) != has(self.members)")
        .message("set exactly one of service and members"),
    validation = Rule::new("self.algorithm == oldSelf.algorithm")
        .message("algorithm is immutable, since a change would move every key").field_path(".algorithm"),
    validation = Rule::new("has(self.hash) == has(oldSelf.hash) && (!has(self.hash) || self.hash == oldSelf.hash)")
        .message("hash is immutable, since a change would move every key").field_path(".hash"),
    validation = Rule::new("has(self.configMapName) == has(oldSelf.configMapName) && (!has(self.configMapName) || self.configMapName == oldSelf.configMapName)")
        .message("configMapName is immutable, since routers would keep reading the old one").field_path(".configMapName"),
    validation = Rule::new("!has(self.hash) || (self.hash == 'CRC16') == (self.algorithm == 'RedisSlots')")
        .message("hash CRC16 goes with algorithm RedisSlots, and neither goes with any other").field_path(".hash"),
    validation = Rule::new("!has(self.hash) || self.algorithm != 'Ketama' || self.hash in {'Libketama': ['MD5'], 'Spymemcached': ['MD5'], 'Twemproxy': ['TwemproxyFNV1a', 'MD5'], 'Nginx': ['CRC32']}[has(self.ketama) ? self.ketama.dialect : 'Libketama']")
        .message("this ketama dialect has a hash of its own; only Twemproxy has a choice, TwemproxyFNV1a or MD5").field_path(".hash"),
    validation = Rule::new("self.algorithm != 'RedisSlots' || self.hashTag in ['', '{}']")
        .message("RedisSlots always uses the hashTag {}").field_path(".hashTag"),
    validation = Rule::new("!has(self.classic) || self.algorithm == 'Classic'")
        .message("classic needs algorithm Classic").field_path(".classic"),
    validation = Rule::new("!has(self.ketama) || self.algorithm == 'Ketama'")
        .message("ketama needs algorithm Ketama").field_path(".ketama"),
    validation = Rule::new("self.topology.policy != 'PreferBalance' || self.algorithm in ['Balanced', 'RedisSlots']")
        .message("PreferBalance needs algorithm Balanced or RedisSlots").field_path(".topology.policy"),
    validation = Rule::new("self.rebalance.mode == 'Immediate' || self.algorithm in ['Balanced', 'RedisSlots']")
        .message("only Balanced and RedisSlots rings can move in steps").field_path(".rebalance.mode"),
    validation = Rule::new("!has(self.scale) || has(self.service)")
        .message("scale needs service").field_path(".scale")
)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HashRingSpec {
    /// The Service, in this namespace, whose pods are the members. Set this or `members`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceReference>,
    /// A fixed list of members, for servers outside the cluster and for `hashring build`. Set this or `service`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 2000))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub members: Option<Vec<FixedMember>>,
    /// How many copies each key has. With fewer members than this, every member owns every key.
    #[serde(default = "one_replica")]
    #[schemars(range(min = 1, max = 9))]
    pub replication_factor: i32,
    /// Balanced: the least number of token ranges for each member of average weight. Classic: the points for each unit of weight. Other algorithms have no use for it.
    #[serde(default = "default_vnodes")]
    #[schemars(range(min = 1, max = 65536))]
    pub vnodes: i32,
    /// How keys are placed. Balanced has the most even load and the least movement; the others match existing systems. Immutable.
    #[serde(default)]
    pub algorithm: Algorithm,
    /// The hash of a key. Defaults to the algorithm's or dialect's own, or else XXH3. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hash: Option<Hash>,
    /// Two characters, such as `{}`. If a key has text between them, only that text is hashed, so related keys share an owner.
    #[serde(default)]
    #[schemars(length(max = 2), pattern(r"^([!-~]{2})?$"))]
    pub hash_tag: String,
    /// Settings of the Classic algorithm.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub classic: Option<Classic>,
    /// Settings of the Ketama algorithm.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ketama: Option<Ketama>,
    /// The failure domains that a key's replicas are spread over.
    #[serde(default)]
    pub topology: Topology,
    /// When pods join and leave the ring.
    #[serde(default)]
    pub membership: Membership,
    /// How ownership moves when the members change.
    #[serde(default)]
    pub rebalance: Rebalance,
    /// When a member of an Acknowledged or Fenced ring is known to hold nothing. Persistent: when its volume claim is a new object. Ephemeral: whenever its pod or its process is new.
    #[serde(default)]
    pub storage: Storage,
    /// Retain keeps the history when the HashRing is deleted, and the next ring of this name carries on from it. Defaults to Delete for Immediate rings, and to Retain for the others.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_policy: Option<DeletionPolicy>,
    /// Lets `kubectl scale hashring` resize a StatefulSet safely. Needs the chart value `rbac.scaleStatefulSets`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scale: Option<Scale>,
    /// Freezes ownership. Health and addresses are still published, and empty members are still refilled.
    #[serde(default)]
    pub paused: bool,
    /// The ConfigMap that the ring is published in. Defaults to `<name>-ring`. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub config_map_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct ServiceReference {
    /// The name of the Service.
    #[schemars(length(max = 63), pattern(r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// The name of the Service port that members are reached on. Optional if the Service has one port, or none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub port: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
pub(crate) struct FixedMember {
    /// The member's identity, and the label that Classic, Ketama and Rendezvous hash. Any text without control characters.
    #[schemars(length(min = 1, max = 253), pattern(r"^[^\x00-\x1f\x7f]+$"))]
    pub name: String,
    /// Where routers reach it, as `host:port`. A change moves no key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 261), pattern(r"^[!-~]+$"))]
    pub address: Option<String>,
    /// Its zone.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63))]
    pub zone: Option<String>,
    /// Its capacity, relative to the other members.
    #[serde(default = "unit_weight")]
    #[schemars(range(min = 0.000_001, max = 1_000_000_000))]
    // The API server rounds `minimum` down before it compares a whole number with it.
    #[x_kube(validation = Rule::new("self > 0.0").message("must be a positive number"))]
    pub weight: f64,
    /// Its other domains, by their entry in `topology.keys` or by the part of that after the slash.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub topology: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
pub(crate) struct Classic {
    /// The text that is hashed for each point. `{member}` is the member's name and `{index}` counts from 0.
    #[serde(default = "default_label")]
    #[schemars(length(max = 128))]
    #[x_kube(validation = Rule::new("self.contains('{member}') && self.contains('{index}')").message("must contain {member} and {index}"))]
    pub label: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Ketama {
    /// Whose ketama to match, key for key.
    #[serde(default)]
    pub dialect: Dialect,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
pub(crate) struct Topology {
    /// Node labels, widest first, such as region, zone, rack and host.
    #[serde(default = "zones_only")]
    #[schemars(length(max = 8), inner(length(min = 1, max = 317)))]
    #[x_kube(validation = Rule::new("self.all(key, self.exists_one(other, other == key))").message("must not repeat a key"))]
    pub keys: Vec<String>,
    /// PreferSpread spreads replicas even if that loads a small zone more. RequireSpread also keeps the last ring rather than put two replicas in one zone. PreferBalance evens the load, and keeps what spread that allows.
    #[serde(default)]
    pub policy: Policy,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Membership {
    /// Joins and leaves this close together become one change. No change waits for more than five times this, and health never waits.
    #[schemars(pattern(duration::PATTERN))]
    pub settle_time: String,
    /// How long a member that is down keeps its ranges, or `Never`.
    #[schemars(pattern(duration::PATTERN_OR_NEVER))]
    pub remove_after: String,
    /// While more than this share of the members is down, and more than one, none is removed for being down. Those that were removed for it count until they are made up for. A StatefulSet or Deployment that is scaled down is not held back.
    #[schemars(range(min = 0, max = 100))]
    pub max_remove_percent: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Rebalance {
    /// Immediate moves everything at once. Paced moves in steps. Acknowledged moves in steps, and switches each only after its receivers confirm that they have the data. Fenced does the same without waiting for routers, since members refuse those that are late.
    pub mode: Mode,
    /// The share of all copies that one step may move.
    #[schemars(range(min = 1, max = 100))]
    pub max_move_percent: i32,
    /// The time between steps, which must be the longest that a router may lag. A mounted ConfigMap lags by up to 90 seconds. Fenced does not wait for it. A handoff that waits five times as long for a member is reported as stuck.
    #[schemars(pattern(duration::PATTERN))]
    pub interval: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) enum Mode {
    #[default]
    Immediate,
    Paced,
    Acknowledged,
    Fenced,
}

impl Mode {
    /// Whether copies move by handoff, so that the ring knows who holds them.
    pub(crate) fn hands_off(self) -> bool {
        matches!(self, Self::Acknowledged | Self::Fenced)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) enum DeletionPolicy {
    Retain,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Scale {
    /// The StatefulSet behind the Service.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub stateful_set: String,
    /// Its size. It grows at once, and shrinks only after the leaving ordinals have been drained.
    #[schemars(range(min = 1, max = 2000))]
    pub replicas: i32,
}

impl Default for Topology {
    fn default() -> Self {
        Self {
            keys: zones_only(),
            policy: Policy::default(),
        }
    }
}

impl Default for Membership {
    fn default() -> Self {
        Self {
            settle_time: "2s".into(),
            remove_after: "5m".into(),
            max_remove_percent: 25,
        }
    }
}

impl Default for Rebalance {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            max_move_percent: 10,
            interval: "2m".into(),
        }
    }
}

fn zones_only() -> Vec<String> {
    vec![ZONE_LABEL.into()]
}

fn one_replica() -> i32 {
    1
}

fn default_vnodes() -> i32 {
    Scheme::DEFAULT_VNODES.cast_signed()
}

fn unit_weight() -> f64 {
    1.0
}

fn default_label() -> String {
    Scheme::DEFAULT_LABEL.into()
}
