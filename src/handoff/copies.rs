//! How safe the keys are. Conditions, metrics, alerts, the terminal and the web page all tell this.

use serde::Serialize;

use crate::placement::change::sample_keys;
use crate::ring::{Algorithm, Member, MemberId, Replicas, Ring, majority};

/// A Rendezvous lookup scores every member, so a large ring gets a smaller sample.
const SCORES: usize = 1 << 22;
const MAX_SAMPLES: usize = 1 << 14;

/// Shares of the keys, by their holders that are up and can serve. The first four add up to one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Copies {
    /// As many as `replicationFactor`.
    pub all: f64,
    /// Fewer, but enough to read and to write.
    pub quorum: f64,
    /// At least one, but no quorum.
    pub one: f64,
    pub none: f64,
    /// The part of `none` that has no holder among the members that are down either.
    pub lost: f64,
}

impl Copies {
    /// Exact, except that a Rendezvous ring with members down is sampled.
    pub(crate) fn of(ring: &Ring) -> Self {
        let (document, mut copies) = (ring.document(), Self::default());
        let wanted = usize::from(document.scheme.replication_factor);
        let up = |ids: &mut dyn Iterator<Item = MemberId>| {
            ids.filter(|&id| document.can_serve(ring.member(id)))
                .count()
        };
        let mut count = |up: usize, has_quorum: bool, share: f64| {
            *match up {
                0 => &mut copies.none,
                _ if !has_quorum => &mut copies.one,
                _ if up < wanted => &mut copies.quorum,
                _ => &mut copies.all,
            } += share;
        };
        let mut of_key = |replicas: Replicas, share: f64| {
            let readers = up(&mut replicas.ids().iter().copied());
            let writable = up(&mut replicas.writer_ids()) >= replicas.write_quorum();
            count(readers, readers >= replicas.quorum() && writable, share);
        };

        let members = ring.members();
        if members.is_empty() {
            return copies;
        } else if let Some(spans) = ring.spans().filter(|_| document.table.is_some()) {
            spans.for_each(|span| of_key(ring.at(span.first), span.share()));
        } else if members.iter().all(Member::is_up) {
            count(members.len(), true, 1.0);
        } else if document.scheme.algorithm == Algorithm::Rendezvous {
            let samples = MAX_SAMPLES.min(SCORES / members.len());
            let share = 1.0 / samples as f64;
            sample_keys(samples).for_each(|key| of_key(ring.lookup(key.as_bytes()), share));
        } else {
            let buckets = ring.buckets().into_iter().flat_map(|table| table.rows());
            let buckets = buckets.map(|row| (row, 1.0 / members.len() as f64));
            let arcs = ring.spans().into_iter().flatten();
            for (row, share) in buckets.chain(arcs.map(|span| (span.replicas, span.share()))) {
                let up = up(&mut row.iter().copied());
                count(up, up >= majority(row.len()), share);
            }
        }
        let ranges = document.table.as_ref().map_or(1, |table| table.ranges());
        copies.lost = document.lost_ranges().len() as f64 / ranges as f64;
        copies
    }

    /// The share of the keys that have fewer copies up than they should.
    pub(crate) fn short(&self) -> f64 {
        self.quorum + self.without_quorum()
    }

    pub(crate) fn without_quorum(&self) -> f64 {
        self.one + self.none
    }
}
