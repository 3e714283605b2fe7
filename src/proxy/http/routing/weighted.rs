//! Sharing out, by weight, the requests that the ring does not place.

use xxhash_rust::xxh3::xxh3_64;

use crate::ring::{MemberId, mix};

#[derive(Debug)]
pub(super) struct Weighted(Vec<Entry>);

#[derive(Debug)]
struct Entry {
    id: MemberId,
    /// From the name, which means the same in every revision of the ring.
    seed: u64,
    weight: f64,
    /// This weight and all before it.
    running_weight: f64,
}

impl Weighted {
    pub(super) fn new<'a>(members: impl Iterator<Item = (MemberId, &'a str, f64)>) -> Self {
        let mut running_weight = 0.0;
        let entry = |(id, name, weight): (_, &str, _)| {
            running_weight += weight;
            Entry {
                id,
                seed: xxh3_64(name.as_bytes()),
                weight,
                running_weight,
            }
        };
        Self(members.map(entry).collect())
    }

    pub(super) fn weight(&self) -> f64 {
        self.0.last().map_or(0.0, |entry| entry.running_weight)
    }

    /// Weighted round robin with no state but a counter. Each lap visits evenly spaced points on
    /// the line of weights, shifted from the last lap's by the golden ratio, so equal members take
    /// exact turns and unequal ones converge quickly on their shares.
    pub(super) fn in_turn(&self, turn: u64) -> Option<MemberId> {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let size = self.0.len() as u64;
        let shift = unit(turn.checked_div(size)?.wrapping_add(1).wrapping_mul(GOLDEN));
        let point = ((turn % size) as f64 + shift) / size as f64 * self.weight();
        let index = self
            .0
            .partition_point(|entry| entry.running_weight <= point);
        self.0.get(index).or(self.0.last()).map(|entry| entry.id)
    }

    /// The first acceptable member in a position's own order.
    ///
    /// The order is weighted rendezvous hashing, so two members compare the same way whoever else
    /// is listed: sidecars agree even if they see different revisions, and one member's keys are
    /// shared among all the others.
    pub(super) fn stand_in(
        &self,
        position: u64,
        is_acceptable: impl Fn(MemberId) -> bool,
    ) -> Option<MemberId> {
        // Unlike a Rendezvous ring's own ranking, whose best members are the replicas.
        let position = mix(!position);
        let (mut best, mut best_score) = (None, f64::INFINITY);
        for entry in &self.0 {
            let draw = unit(mix(position ^ entry.seed));
            // As -ln(1 - x) ≥ x, few members need the logarithm.
            if draw < best_score * entry.weight {
                let score = -(-draw).ln_1p() / entry.weight;
                if score < best_score && is_acceptable(entry.id) {
                    (best, best_score) = (Some(entry.id), score);
                }
            }
        }
        best
    }
}

/// A hash as a number from 0 up to 1.
fn unit(hash: u64) -> f64 {
    (hash >> 11) as f64 / (1_u64 << 53) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

    fn weighted(weights: &[f64]) -> Weighted {
        Weighted::new(
            (0..)
                .zip(NAMES)
                .zip(weights)
                .map(|((id, name), &weight)| (id, name, weight)),
        )
    }

    fn tally<const N: usize>(chosen: impl Iterator<Item = Option<MemberId>>) -> [u32; N] {
        let mut counts = [0; N];
        chosen.for_each(|id| counts[usize::from(id.unwrap())] += 1);
        counts
    }

    #[test]
    fn equal_members_take_exact_turns() {
        let weighted = weighted(&[0.1; 5]);
        assert!((0..10_000).all(|turn| weighted.in_turn(turn) == Some((turn % 5) as MemberId)));
    }

    #[test]
    fn turns_and_stand_ins_follow_weight() {
        let weighted = weighted(&[1.0, 0.5, 6.0, 2.5]);
        let turns: [u32; 4] = tally((0..20_000).map(|turn| weighted.in_turn(turn)));
        let stand_ins: [u32; 4] =
            tally((0..20_000).map(|position| weighted.stand_in(position << 40, |_| true)));
        for (index, fair) in [2_000, 1_000, 12_000, 5_000].into_iter().enumerate() {
            assert!(turns[index].abs_diff(fair) <= 5, "{turns:?}");
            assert!(
                stand_ins[index].abs_diff(fair) <= fair / 10,
                "{stand_ins:?}"
            );
        }
    }

    #[test]
    fn a_stand_in_changes_only_if_it_is_the_one_that_went() {
        let (five, four) = (
            weighted(&[1.0, 2.0, 3.0, 1.0, 2.0]),
            weighted(&[1.0, 2.0, 3.0, 1.0]),
        );
        for position in 0..2_000 {
            let (before, after) = (
                five.stand_in(position, |_| true),
                four.stand_in(position, |_| true),
            );
            assert!(before == after || before == Some(4));
            assert_eq!(five.stand_in(position, |id| id != 4), after);
        }
    }

    #[test]
    fn an_empty_roster_offers_nobody() {
        assert_eq!(
            (
                weighted(&[]).in_turn(7),
                weighted(&[]).stand_in(7, |_| true)
            ),
            (None, None)
        );
    }
}
