//! What the members that are down mean for the keys.

use serde::Serialize;

use crate::placement::change::sample_keys;
use crate::ring::{Member, MemberId, Ring};

/// A Rendezvous lookup scores every member, so a large ring gets a smaller sample.
const SCORES: usize = 1 << 22;
const MAX_SAMPLES: usize = 1 << 14;

/// Shares of the keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Exposure {
    /// No majority of their replicas is up.
    pub keys_without_quorum: f64,
    /// None of their replicas is up.
    pub keys_without_replica: f64,
}

impl Exposure {
    pub(super) fn of(ring: &Ring) -> Self {
        let mut exposure = Self::default();
        if ring.members().iter().all(Member::is_up) {
            return exposure;
        }
        let mut add = |replicas: &[MemberId], share: f64| {
            let up = replicas.iter().filter(|&&id| ring.member(id).is_up());
            let up = up.count();
            if 2 * up <= replicas.len() {
                exposure.keys_without_quorum += share;
            }
            if up == 0 {
                exposure.keys_without_replica += share;
            }
        };
        if let Some(spans) = ring.spans() {
            spans.for_each(|span| add(span.replicas, span.share()));
        } else if let Some(buckets) = ring.buckets() {
            let share = 1.0 / buckets.ranges() as f64;
            buckets.rows().for_each(|replicas| add(replicas, share));
        } else {
            let samples = MAX_SAMPLES.min(SCORES / ring.members().len());
            for key in sample_keys(samples) {
                add(ring.lookup(key.as_bytes()).ids(), 1.0 / samples as f64);
            }
        }
        exposure
    }
}
