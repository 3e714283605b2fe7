//! What a person is told about a ring. The terminal and the page draw this same value, and
//! `hashring status -o json` prints it. Shares are fractions of one.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use serde::Serialize;

use super::movement::{Handoff, LastChange, Rebalance};
use super::notice::Notice;
use super::ownership::Ownership;
use crate::api::HashRing;
use crate::ring::Ring;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Summary {
    pub name: String,
    pub namespace: Option<String>,
    /// `None` if no usable ring is published; a notice says why.
    pub ring: Option<Ownership>,
    pub last_change: Option<LastChange>,
    pub rebalance: Option<Rebalance>,
    pub handoff: Option<Handoff>,
    /// What needs attention, the gravest first.
    pub notices: Vec<Notice>,
    pub conditions: Vec<Condition>,
    pub stale: Option<Stale>,
}

/// The rest of the summary is what was last known.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Stale {
    pub since: Time,
    pub cause: String,
}

impl Summary {
    /// From whichever of the published ring and its HashRing could be read.
    pub(crate) fn of(name: &str, ring: Option<&Ring>, resource: Option<&HashRing>) -> Self {
        let status = resource.and_then(|resource| resource.status.as_ref());
        Self {
            name: name.into(),
            namespace: resource.and_then(|resource| resource.metadata.namespace.clone()),
            ring: ring.map(Ownership::of),
            last_change: ring.and_then(|ring| LastChange::of(ring, status)),
            rebalance: status.and_then(Rebalance::of),
            handoff: ring.and_then(|ring| Handoff::of(ring, status)),
            notices: resource.map(Notice::all_of).unwrap_or_default(),
            conditions: status.map_or_else(Vec::new, |status| status.conditions.clone()),
            stale: None,
        }
    }
}

impl Stale {
    /// In whole seconds, so that two summaries of one outage are equal.
    pub(crate) fn new(since: Timestamp, cause: String) -> Self {
        let since = Time(Timestamp::from_second(since.as_second()).unwrap_or(since));
        Self { since, cause }
    }
}
