//! Drawing members at random, in proportion to how much they still have to take.

use std::ops::Range;

use super::ledger::Ledger;
use crate::ring::{Seat, mix};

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

    pub(super) fn room(self, ledger: &Ledger, seat: Seat) -> u32 {
        match self {
            Self::Must => ledger.need(seat).unsigned_abs(),
            Self::May => ledger.can_round_up(seat).into(),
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
            (0..ledger.accounts.len() as Seat)
                .for_each(|seat| urn.set(seat, urgency.room(ledger, seat)));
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
        runs: &[Range<Seat>],
        dice: &mut Dice,
        mut suits: impl FnMut(Seat) -> bool,
    ) -> Option<Seat> {
        let urn = &mut self.urns[urgency as usize];
        let (mut attempts, mut refused) = (0, None);
        while attempts < ATTEMPTS {
            let seat = urn.draw(runs, dice)?;
            let room = urgency.room(ledger, seat);
            urn.set(seat, room);
            if room > 0 && refused != Some(seat) && suits(seat) {
                return Some(seat);
            }
            attempts += usize::from(room > 0);
            refused = Some(seat);
        }
        None
    }
}

/// A Fenwick tree of weights by seat.
#[derive(Debug)]
struct Urn {
    sums: Vec<u32>,
}

impl Urn {
    fn before(&self, seat: Seat) -> u32 {
        let (mut index, mut sum) = (usize::from(seat), 0);
        while index > 0 {
            sum += self.sums[index];
            index &= index - 1;
        }
        sum
    }

    fn weight(&self, run: &Range<Seat>) -> u32 {
        self.before(run.end) - self.before(run.start)
    }

    fn set(&mut self, seat: Seat, weight: u32) {
        let change = weight.wrapping_sub(self.weight(&(seat..seat + 1)));
        let mut index = usize::from(seat) + 1;
        while change != 0 && index < self.sums.len() {
            self.sums[index] = self.sums[index].wrapping_add(change);
            index += index & index.wrapping_neg();
        }
    }

    fn draw(&self, runs: &[Range<Seat>], dice: &mut Dice) -> Option<Seat> {
        let mut ticket = dice.below(runs.iter().map(|run| self.weight(run)).sum());
        let run = runs.iter().find(|run| {
            ticket
                .checked_sub(self.weight(run))
                .map(|rest| ticket = rest)
                .is_none()
        })?;
        ticket += self.before(run.start);
        let mut seat = 0;
        for step in (0..=self.sums.len().ilog2()).rev().map(|bit| 1 << bit) {
            if let Some(rest) = self
                .sums
                .get(seat + step)
                .and_then(|&sum| ticket.checked_sub(sum))
            {
                (seat, ticket) = (seat + step, rest);
            }
        }
        Some(seat as Seat)
    }
}
