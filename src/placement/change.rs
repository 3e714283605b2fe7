//! What moves between two rings.

use std::collections::BTreeMap;

use super::ids_by_name;
use crate::ring::{Algorithm, Change, Flow, Member, MemberId, Ring};

/// Rings without common ranges are compared on this many keys.
const SAMPLES: usize = 1 << 17;
/// A Rendezvous lookup scores every member, so large rings get fewer keys.
const SCORES: usize = 1 << 24;

/// `None` if every key has the same replicas in the same order.
pub(crate) fn between(old: &Ring, new: &Ring) -> Option<Change> {
    let mut tally = Tally::new(old.members(), new.members());
    match (old.spans(), new.spans()) {
        _ if old.members().is_empty() => tally.differs = !new.members().is_empty(),
        (Some(olds), Some(news)) if is_exact(old, new) => {
            let (mut olds, mut news) = (olds.peekable(), news.peekable());
            while let (Some(&was), Some(&now)) = (olds.peek(), news.peek()) {
                let (first, last) = (was.first.max(now.first), was.last.min(now.last));
                tally.add(
                    was.replicas,
                    now.replicas,
                    crate::ring::Span { first, last, ..now }.share(),
                );
                olds.next_if(|span| span.last == last);
                news.next_if(|span| span.last == last);
            }
        }
        _ => {
            let scored = [old, new].map(|ring| {
                if ring.document().scheme.algorithm == Algorithm::Rendezvous {
                    ring.members().len()
                } else {
                    1
                }
            });
            let samples = SAMPLES.min(SCORES / scored[0].max(scored[1]).max(1));
            for key in sample_keys(samples) {
                tally.add(
                    old.lookup(key.as_bytes()).ids(),
                    new.lookup(key.as_bytes()).ids(),
                    1.0 / samples as f64,
                );
            }
            // A sample can miss a small member altogether.
            let alike =
                |(was, now): (&Member, &Member)| was.name == now.name && was.weight == now.weight;
            tally.differs |= old.members().len() != new.members().len()
                || !old.members().iter().zip(new.members()).all(alike);
        }
    }
    tally.differs.then(|| tally.change())
}

/// Whether two rings are compared range by range, rather than on a sample of keys.
pub(crate) fn is_exact(old: &Ring, new: &Ring) -> bool {
    old.document().scheme.hashes_like(&new.document().scheme)
        && old.spans().is_some()
        && new.spans().is_some()
}

pub(crate) fn sample_keys(count: usize) -> impl Iterator<Item = String> {
    (0..count as u64).map(|index| format!("{:016x}", crate::ring::mix(index)))
}

/// Adds up a change piece by piece.
pub(crate) struct Tally<'a> {
    old: &'a [Member],
    new: &'a [Member],
    new_ids: Vec<Option<MemberId>>,
    differs: bool,
    copies: f64,
    primaries_moved: f64,
    /// By new id: how its share of copies, and of primaries, grew.
    growth: Vec<[f64; 2]>,
    /// From an old id to a new one.
    flows: BTreeMap<(Option<MemberId>, MemberId), f64>,
}

impl<'a> Tally<'a> {
    pub(crate) fn new(old: &'a [Member], new: &'a [Member]) -> Self {
        Self {
            old,
            new,
            new_ids: ids_by_name(old, new),
            differs: false,
            copies: 0.0,
            primaries_moved: 0.0,
            growth: vec![[0.0; 2]; new.len()],
            flows: BTreeMap::new(),
        }
    }

    /// Counts a share of the keys, with its replicas before and after.
    pub(crate) fn add(&mut self, was: &[MemberId], now: &[MemberId], share: f64) {
        self.copies += share * now.len() as f64;
        let renamed = || was.iter().map(|&id| self.new_ids[usize::from(id)]);
        if renamed().eq(now.iter().copied().map(Some)) {
            return;
        }
        self.differs = true;
        if renamed().next().flatten() != now.first().copied() {
            self.primaries_moved += share;
        }
        let mut givers = was
            .iter()
            .zip(renamed())
            .filter(|(_, id)| id.is_none_or(|id| !now.contains(&id)));
        for &taker in now
            .iter()
            .filter(|&&id| !renamed().any(|held| held == Some(id)))
        {
            *self
                .flows
                .entry((givers.next().map(|(&giver, _)| giver), taker))
                .or_default() += share;
        }
        let before = renamed()
            .enumerate()
            .filter_map(|(slot, id)| Some((slot, id?, -share)));
        for (slot, id, change) in
            before.chain(now.iter().enumerate().map(|(slot, &id)| (slot, id, share)))
        {
            let [copies, primaries] = &mut self.growth[usize::from(id)];
            *copies += change;
            *primaries += if slot == 0 { change } else { 0.0 };
        }
    }

    pub(crate) fn change(&self) -> Change {
        let of_copies = |share: f64| rounded(share / self.copies.max(f64::MIN_POSITIVE));
        let grown = |kind: usize| {
            self.growth
                .iter()
                .map(|growth| growth[kind].max(0.0))
                .sum::<f64>()
        };
        let flow = |(&(from, to), &share): (&(Option<MemberId>, MemberId), &f64)| Flow {
            from: from.map(|id| self.old[usize::from(id)].name.clone()),
            to: self.new[usize::from(to)].name.clone(),
            share: of_copies(share),
        };
        let mut flows: Vec<Flow> = self.flows.iter().map(flow).collect();
        flows.sort_by(|left, right| right.share.total_cmp(&left.share));
        let stayed = self.new_ids.iter().flatten().count();
        Change {
            copies_moved: of_copies(self.flows.values().sum()),
            least_copies: of_copies(grown(0)),
            primaries_moved: rounded(self.primaries_moved),
            least_primaries: rounded(grown(1)),
            joined: self.new.len() - stayed,
            left: self.old.len() - stayed,
            flows,
        }
    }
}

/// Nine decimals keep documents short, and still show a single range.
fn rounded(share: f64) -> f64 {
    (share * 1e9).round() / 1e9 + 0.0
}
