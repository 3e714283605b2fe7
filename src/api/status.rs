//! What the operator reports. The doc comments here are what `kubectl explain` and the reference show.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime, Time};
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ring::Phase;

/// The ring as last published.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HashRingStatus {
    /// The generation of the spec that this status describes; -1 until the operator has seen it.
    #[serde(default)]
    pub observed_generation: i64,
    /// Counts changes of ownership.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<i64>,
    /// Rises with every change of the table or the handoff.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub epoch: Option<i64>,
    /// How many members the ring has, not counting those that are leaving.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members: Option<i32>,
    /// How many of them are up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members_up: Option<i32>,
    /// Both counts, as `5/6`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub up: Option<String>,
    /// The keys, by how many of their holders are up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copies: Option<KeyCopies>,
    /// How many zones the members are in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zones: Option<i32>,
    /// How much more the fullest member holds than its weight calls for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub imbalance: Option<String>,
    /// The imbalance that spreading replicas over uneven domains makes unavoidable, once the ring has settled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread_cost: Option<String>,
    /// The last change of ownership.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_change: Option<LastChange>,
    /// Who holds what.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ownership: Option<Ownership>,
    /// Present while ownership is moving in steps, or a member is being refilled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rebalance: Option<Progress>,
    /// With `spec.scale`: the StatefulSet's present size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<i32>,
    /// With `spec.scale`: the StatefulSet's pod selector, for autoscalers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// The installation of the operator that manages the ring, as the namespace and name of its Lease.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator: Option<String>,
    /// Ready, Degraded, Reconciling and Stalled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["type".into()]))]
    pub conditions: Vec<Condition>,
    /// What the operator needs in order to carry on after a restart. Not for other programs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checkpoint: Option<Checkpoint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct LastChange {
    /// When it was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<Time>,
    /// The share of all copies that got a new owner.
    pub copies_moved: String,
    /// The sum of the shares that grew, which is the least that could have moved.
    pub least_possible: String,
    /// The share of the keys that got a new primary.
    pub primaries_moved: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct KeyCopies {
    /// The share of the keys that have `replicationFactor` copies up.
    pub all: String,
    /// Those that have fewer, but a quorum for reads and for writes.
    pub quorum: String,
    /// Those that have at least one, but no quorum.
    pub one: String,
    /// Those that have none up.
    pub none: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Ownership {
    /// Each zone, up to 32.
    pub zones: Vec<ZoneOwnership>,
    /// Each member, up to 32: those that are down, and then the fullest. `hashring status --all` shows all.
    pub members: Vec<MemberOwnership>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ZoneOwnership {
    /// The zone; empty for members without one.
    pub name: String,
    /// How many members it has.
    pub members: i32,
    /// How many of them are up.
    pub members_up: i32,
    /// The copies that it holds; 100% is one copy of every key.
    pub holds: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct MemberOwnership {
    /// The member.
    pub name: String,
    /// Its zone.
    pub zone: String,
    /// Up or Down.
    pub state: String,
    /// The share of the keys that it has a copy of.
    pub holds: String,
    /// The share of the keys that it owns and has no copy of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing: Option<String>,
    /// What it should hold, given the weights and the spread.
    pub fair_share: String,
    /// The share of the keys that it is the primary of.
    pub leads: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Progress {
    /// The share of all copies that has yet to move.
    pub remaining: String,
    /// How many more steps that takes.
    pub steps_left: i32,
    /// The phase of the handoff in flight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// What a receiver quotes to confirm.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handoff_id: Option<String>,
    /// The members that have not confirmed, up to 32.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waiting_for: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Checkpoint {
    /// The ConfigMap that was last written, which stays ours even if its labels are removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config_map_uid: Option<String>,
    /// A change of members that is waiting out `settleTime`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub settling: Option<Settling>,
    /// The last step, which the next must be an `interval` after.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<PublishedStep>,
    /// Since when that step has been waiting for members.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<PublishedStep>,
    /// Since when a new ring has been waiting for its workload to start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forming_since: Option<MicroTime>,
    /// The clock that the timers were started by.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clock: Option<TimersClock>,
    /// The bad annotations that have had their Event.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Settling {
    /// Identifies the members that are wanted.
    pub fingerprint: String,
    /// When they first differed from the ring's.
    pub since: MicroTime,
    /// When they last changed.
    pub changed_at: MicroTime,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PublishedStep {
    /// Which step.
    pub number: i64,
    /// When the operator first read it back from the ConfigMap.
    pub seen_at: MicroTime,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TimersClock {
    /// When its machine started, by that clock. Another clock gives another answer.
    pub booted_at: MicroTime,
    /// Since when it has kept the timers.
    pub since: MicroTime,
}
