//! How safe the keys are. Conditions, metrics, alerts, the terminal and the web page all tell this.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::placement::change::sample_keys;
use crate::ring::{Document, Member, MemberId, Ring, Row, majority};

/// A Rendezvous lookup scores every member, so a large ring gets a smaller sample.
const SCORES: usize = 1 << 22;
const MAX_SAMPLES: usize = 1 << 14;

/// The sets of owners in a ring that has no table, each with its share of the keys. That is all
/// that [`Copies`] needs of it, and is small however many points it has.
#[derive(Debug)]
pub(crate) struct OwnerSets(Vec<(Row, f64)>);

impl OwnerSets {
    /// Exact, except that a Rendezvous ring is sampled, and so is one with more sets than a sample.
    pub(crate) fn of(ring: &Ring) -> Self {
        fn merged(rows: impl Iterator<Item = (Row, f64)>) -> Option<Vec<(Row, f64)>> {
            let mut sets = BTreeMap::new();
            for (mut row, share) in rows {
                row.sort_unstable();
                *sets.entry(row).or_default() += share;
                if sets.len() > MAX_SAMPLES {
                    return None;
                }
            }
            Some(sets.into_iter().collect())
        }

        let row = |ids: &[MemberId]| ids.iter().copied().collect::<Row>();
        let members = ring.members().len();
        let (exact, samples) = match (ring.spans(), ring.buckets()) {
            (Some(spans), _) => (
                merged(spans.map(|it| (row(it.replicas), it.share()))),
                MAX_SAMPLES,
            ),
            (_, Some(table)) => (
                merged(table.rows().map(|it| (row(it), 1.0 / members as f64))),
                0,
            ),
            _ => (None, MAX_SAMPLES.min(SCORES / members)),
        };
        let sample = |key: String| (row(ring.lookup(key.as_bytes()).ids()), 1.0 / samples as f64);
        Self(
            exact
                .or_else(|| merged(sample_keys(samples).map(sample)))
                .unwrap_or_default(),
        )
    }
}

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
    /// Exact, except as [`OwnerSets`] says for a ring that has no table and has members down.
    pub(crate) fn of(ring: &Ring) -> Self {
        let (document, mut copies) = (ring.document(), Self::default());
        let Some(table) = &document.table else {
            return Self::of_all_up(document)
                .unwrap_or_else(|| Self::among(document, &OwnerSets::of(ring)));
        };
        for span in ring.spans().into_iter().flatten() {
            let replicas = ring.at(span.first);
            let readers = serving(document, replicas.ids().iter().copied());
            let writable = serving(document, replicas.writer_ids()) >= replicas.write_quorum();
            let has_quorum = readers >= replicas.quorum() && writable;
            *copies.class(document, readers, has_quorum) += span.share();
        }
        copies.lost = document.lost_ranges().len() as f64 / table.ranges() as f64;
        copies
    }

    /// Of a ring that has no table.
    pub(crate) fn among(document: &Document, sets: &OwnerSets) -> Self {
        Self::of_all_up(document).unwrap_or_else(|| {
            let mut copies = Self::default();
            for (row, share) in &sets.0 {
                let up = serving(document, row.iter().copied());
                *copies.class(document, up, up >= majority(row.len())) += share;
            }
            copies
        })
    }

    fn of_all_up(document: &Document) -> Option<Self> {
        let (members, mut copies) = (&document.members, Self::default());
        if !members.is_empty() {
            *copies.class(document, members.len(), true) = 1.0;
        }
        members.iter().all(Member::is_up).then_some(copies)
    }

    fn class(&mut self, document: &Document, up: usize, has_quorum: bool) -> &mut f64 {
        match up {
            0 => &mut self.none,
            _ if !has_quorum => &mut self.one,
            _ if up < document.scheme.replication_factor.into() => &mut self.quorum,
            _ => &mut self.all,
        }
    }

    /// The share of the keys that have fewer copies up than they should.
    pub(crate) fn short(&self) -> f64 {
        self.quorum + self.without_quorum()
    }

    pub(crate) fn without_quorum(&self) -> f64 {
        self.one + self.none
    }
}

fn serving(document: &Document, ids: impl Iterator<Item = MemberId>) -> usize {
    ids.filter(|&id| document.can_serve(&document.members[usize::from(id)]))
        .count()
}
