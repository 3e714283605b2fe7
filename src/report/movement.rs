//! Ownership that has moved, and that is moving.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde::Serialize;

use crate::api::HashRingStatus;
use crate::ring::{Change, Phase, Ring};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct LastChange {
    /// Only the HashRing's status knows.
    pub time: Option<Time>,
    #[serde(flatten)]
    pub change: Change,
}

/// What is left of a change that is made in steps.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rebalance {
    /// The share of all copies that has yet to move.
    pub remaining: f64,
    pub steps_left: i32,
}

/// The step in flight.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Handoff {
    pub phase: Phase,
    /// Its receivers own the ranges already.
    pub refill: bool,
    pub id: Option<String>,
    pub ranges: usize,
    /// Members that have not confirmed, as far as the HashRing's status lists them.
    pub waiting_for: Vec<String>,
}

// The ring and the status are two objects, so either may be a moment ahead of the other. What the
// status adds is used only if it is about the same revision, or the same handoff.

impl LastChange {
    pub(super) fn of(ring: &Ring, status: Option<&HashRingStatus>) -> Option<Self> {
        let status = status.filter(|status| status.revision == ring.revision().try_into().ok());
        Some(Self {
            change: ring.document().last_change.clone()?,
            time: status.and_then(|status| status.last_change.as_ref()?.time.clone()),
        })
    }
}

impl Rebalance {
    pub(super) fn of(status: &HashRingStatus) -> Option<Self> {
        let progress = status.rebalance.as_ref()?;
        let percent: f64 = progress.remaining.strip_suffix('%')?.parse().ok()?;
        Some(Self {
            remaining: percent / 100.0,
            steps_left: progress.steps_left,
        })
    }
}

impl Handoff {
    pub(super) fn of(ring: &Ring, status: Option<&HashRingStatus>) -> Option<Self> {
        let handoff = ring.document().handoff.as_ref()?;
        let epoch = ring.epoch().map(u64::cast_signed);
        let same_epoch = epoch.is_some() && status.is_some_and(|status| status.epoch == epoch);
        let progress = status
            .and_then(|status| status.rebalance.as_ref())
            .filter(|it| same_epoch || (handoff.id.is_some() && it.handoff_id == handoff.id));
        Some(Self {
            phase: handoff.phase,
            refill: ring.document().is_refilling(),
            id: handoff.id.clone(),
            ranges: handoff.transfers.len(),
            waiting_for: progress.map_or_else(Vec::new, |progress| progress.waiting_for.clone()),
        })
    }
}
