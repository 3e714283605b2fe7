//! Drawing members at random, in proportion to how much they still have to take.

use std::ops::Range;

use super::ledger::Ledger;
use crate::ring::{Rank, mix};

/// How many draws a picky caller gets before it is told that nobody suits.
const ATTEMPTS: usize = 6;

/// SplitMix64. Placement must repeat exactly, in every release and on every machine.
#[derive(Debug)]
pub(super) struct Dice(pub u64);

impl Dice {
    pub(super) fn below(&mut self, bound: u32) -> u32 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        (((mix(self.0) >> 32) * u64::from(bound)) >> 32) as u32
    }
}

/// Those who must take come before those who only may, by being rounded up.
#[derive(Clone, Copy, Debug)]
pub(super) enum Urgency {
    Must,
    May,
}

impl Urgency {
    pub(super) const BOTH: [Self; 2] = [Self::Must, Self::May];

    pub(super) fn room(self, ledger: &Ledger, rank: Rank) -> u32 {
        match self {
            Self::Must => ledger.need(rank).unsigned_abs(),
            Self::May => ledger.can_round_up(rank).into(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Takers {
    urns: [Urn; 2],
}

impl Takers {
    pub(super) fn new(ledger: &Ledger) -> Self {
        let urn = |urgency: Urgency| {
            let mut urn = Urn {
                sums: vec![0; ledger.accounts.len() + 1],
            };
            (0..ledger.accounts.len() as Rank)
                .for_each(|rank| urn.set(rank, urgency.room(ledger, rank)));
            urn
        };
        Self {
            urns: Urgency::BOTH.map(urn),
        }
    }

    /// A member among `runs` that has room and `suits`. Room only shrinks, so the urn is corrected
    /// as it is drawn from.
    pub(super) fn draw(
        &mut self,
        urgency: Urgency,
        ledger: &Ledger,
        runs: &[Range<Rank>],
        dice: &mut Dice,
        mut suits: impl FnMut(Rank) -> bool,
    ) -> Option<Rank> {
        let urn = &mut self.urns[urgency as usize];
        let (mut attempts, mut refused) = (0, None);
        while attempts < ATTEMPTS {
            let rank = urn.draw(runs, dice)?;
            let room = urgency.room(ledger, rank);
            urn.set(rank, room);
            if room > 0 && refused != Some(rank) && suits(rank) {
                return Some(rank);
            }
            attempts += usize::from(room > 0);
            refused = Some(rank);
        }
        None
    }
}

/// A Fenwick tree of weights by rank.
#[derive(Debug)]
struct Urn {
    sums: Vec<u32>,
}

impl Urn {
    fn before(&self, rank: Rank) -> u32 {
        let (mut index, mut sum) = (usize::from(rank), 0);
        while index > 0 {
            sum += self.sums[index];
            index &= index - 1;
        }
        sum
    }

    fn weight(&self, run: &Range<Rank>) -> u32 {
        self.before(run.end) - self.before(run.start)
    }

    fn set(&mut self, rank: Rank, weight: u32) {
        let change = weight.wrapping_sub(self.weight(&(rank..rank + 1)));
        let mut index = usize::from(rank) + 1;
        while change != 0 && index < self.sums.len() {
            self.sums[index] = self.sums[index].wrapping_add(change);
            index += index & index.wrapping_neg();
        }
    }

    fn draw(&self, runs: &[Range<Rank>], dice: &mut Dice) -> Option<Rank> {
        let mut ticket = dice.below(runs.iter().map(|run| self.weight(run)).sum());
        let run = runs.iter().find(|run| {
            ticket
                .checked_sub(self.weight(run))
                .map(|rest| ticket = rest)
                .is_none()
        })?;
        ticket += self.before(run.start);
        let mut rank = 0;
        for step in (0..=self.sums.len().ilog2()).rev().map(|bit| 1 << bit) {
            if let Some(rest) = self
                .sums
                .get(rank + step)
                .and_then(|&sum| ticket.checked_sub(sum))
            {
                (rank, ticket) = (rank + step, rest);
            }
        }
        Some(rank as Rank)
    }
}
