//! The free choices. Many tables move equally few copies; these passes pick one in which the
//! primaries can also move little, and failover stays even. They never cost an extra move.

use std::ops::Range;

use super::draft::Draft;
use super::failover::Pairs;
use super::flow::Prices;
use super::ledger::Ledger;
use super::takers::{Dice, Takers, Urgency};
use crate::placement::scrambled;
use crate::placement::shares::Shares;
use crate::ring::{Picker, Rank, Row};

/// How crowded a pair of leader and follower must be to lose a range, and may be to gain one.
#[derive(Clone, Copy)]
struct Tolerance {
    to_lose: f64,
    to_gain: f64,
}

/// Each pass is less choosy than the one before.
const TOLERANCES: [Tolerance; 6] = [
    Tolerance {
        to_lose: 1.4,
        to_gain: 1.0,
    },
    Tolerance {
        to_lose: 1.15,
        to_gain: 1.0,
    },
    Tolerance {
        to_lose: 1.0,
        to_gain: 1.0,
    },
    Tolerance {
        to_lose: 0.9,
        to_gain: 1.15,
    },
    Tolerance {
        to_lose: 0.0,
        to_gain: 1.3,
    },
    ANYTHING,
];
const ANYTHING: Tolerance = Tolerance {
    to_lose: 0.0,
    to_gain: f64::INFINITY,
};

pub(super) struct Dealer<'a> {
    shares: &'a Shares,
    picker: Picker<'a>,
    dice: Dice,
    ranges: usize,
}

/// The books that one pass keeps.
struct Books<'a> {
    copies: &'a mut Ledger,
    primaries: &'a mut Ledger,
    copy_takers: Takers,
    lead_takers: Takers,
    pairs: Pairs,
}

impl<'a> Books<'a> {
    fn open(
        shares: &Shares,
        draft: &Draft,
        copies: &'a mut Ledger,
        primaries: &'a mut Ledger,
    ) -> Self {
        Self {
            copy_takers: Takers::new(copies),
            lead_takers: Takers::new(primaries),
            pairs: Pairs::new(shares, draft),
            copies,
            primaries,
        }
    }
}

/// What a transfer does to the range's primary.
#[derive(Clone, Copy, PartialEq)]
enum Lead {
    /// The taker also becomes the primary. This goes first: a joiner that is dealt its copies
    /// blindly holds too few ranges of those who have primaries to spare.
    Follows,
    Stays,
}

impl<'a> Dealer<'a> {
    pub(super) fn new(shares: &'a Shares, ranges: usize, seed: u64) -> Self {
        Self {
            shares,
            picker: Picker::new(&shares.spread),
            dice: Dice(seed),
            ranges,
        }
    }

    fn order(&mut self) -> impl Iterator<Item = usize> + use<> {
        scrambled(self.ranges, self.dice.below(u32::MAX).into())
    }

    /// Completes every range, and gives it a leader.
    pub(super) fn fill_vacancies(
        &mut self,
        draft: &mut Draft,
        copies: &mut Ledger,
        primaries: &mut Ledger,
    ) {
        if draft.is_untouched() {
            return;
        }
        self.rank_heirs(draft, copies, primaries);
        let mut books = Books::open(self.shares, draft, copies, primaries);
        for range in self.order() {
            if draft.leaders[range].is_none() {
                self.elect(draft, &mut books, range);
            }
        }
        for range in self.order() {
            if draft.table.row(range).len() < draft.table.width() {
                self.succeed_leader(draft, &mut books, range);
            }
        }
        for range in self.order() {
            if draft.table.row(range).len() < draft.table.width() {
                self.fill(draft, &mut books, range);
            }
        }
    }

    fn rank_heirs(&mut self, draft: &mut Draft, copies: &mut Ledger, primaries: &mut Ledger) {
        let Some(inherited) = draft.inherited.take() else {
            return;
        };
        for (range, bequest) in inherited
            .rows()
            .enumerate()
            .filter(|&(range, _)| draft.touched[range])
            .collect::<Vec<_>>()
        {
            let former = draft.former.row(range);
            self.picker.restart(draft.table.row(range).iter().copied());
            for &heir in bequest.iter().filter(|rank| !former.contains(rank)) {
                if copies.can_take(heir) && self.picker.pick(heir) {
                    copies.take(heir);
                    if draft.leaders[range].is_none()
                        && heir == bequest[0]
                        && primaries.can_take(heir)
                    {
                        primaries.take(heir);
                        draft.leaders[range] = Some(heir);
                    }
                }
            }
            let picked = self.picker.picked();
            let row: Row = bequest
                .iter()
                .copied()
                .filter(|rank| picked.contains(rank))
                .collect();
            draft.table.set_row(range, &row);
            draft.touched[range] = !self.picker.is_full() || row.len() < bequest.len();
        }
    }

    /// Finds a leader for a range: a holder if one has room, since it has the data, or else a newcomer.
    fn elect(&mut self, draft: &mut Draft, books: &mut Books, range: usize) {
        let Books {
            copies,
            primaries,
            lead_takers,
            pairs,
            ..
        } = books;
        let holders = self.picker.restart(draft.table.row(range).iter().copied());
        let openings = self.picker.openings();
        let leader = Urgency::BOTH.into_iter().find_map(|urgency| {
            let room = |rank: &Rank| urgency.room(primaries, *rank);
            let holder = holders
                .iter()
                .copied()
                .filter(|rank| room(rank) > 0)
                .max_by_key(room);
            holder.or_else(|| {
                lead_takers.draw(urgency, primaries, openings, &mut self.dice, |rank| {
                    copies.can_take(rank)
                })
            })
        });
        let Some(leader) = leader else { return };
        if self.picker.pick(leader) {
            copies.take(leader);
            draft.table.set_row(range, &self.picker.picked());
        }
        primaries.take(leader);
        pairs.count(leader, &holders, 1);
        draft.leaders[range] = Some(leader);
    }

    /// Gives a vacancy to a member that is short of primaries, if the leader has one to spare.
    fn succeed_leader(&mut self, draft: &mut Draft, books: &mut Books, range: usize) {
        let Books {
            copies,
            primaries,
            lead_takers,
            pairs,
            ..
        } = books;
        let Some(leader) = draft.leaders[range].filter(|&leader| primaries.can_give(leader)) else {
            return;
        };
        let holders = self.picker.restart(draft.table.row(range).iter().copied());
        let openings = self.picker.openings();
        let draw = |urgency| {
            lead_takers.draw(urgency, primaries, openings, &mut self.dice, |rank| {
                copies.can_take(rank)
            })
        };
        let Some(successor) = Urgency::BOTH.into_iter().find_map(draw) else {
            return;
        };
        self.picker.pick(successor);
        copies.take(successor);
        primaries.give(leader);
        primaries.take(successor);
        pairs.count(leader, &holders, -1);
        pairs.count(successor, &holders, 1);
        draft.table.set_row(range, &self.picker.picked());
        draft.leaders[range] = Some(successor);
    }

    fn fill(&mut self, draft: &mut Draft, books: &mut Books, range: usize) {
        let Books {
            copies,
            copy_takers,
            pairs,
            ..
        } = books;
        let leader = draft.leaders[range];
        self.picker.restart(draft.table.row(range).iter().copied());
        while let openings @ [_, ..] = self.picker.openings() {
            let mut choices = Urgency::BOTH.into_iter().flat_map(|urgency| {
                TOLERANCES[2..]
                    .iter()
                    .map(move |tolerance| (urgency, tolerance))
            });
            let taker = choices.find_map(|(urgency, tolerance)| {
                let uncrowded = |rank| {
                    leader
                        .and_then(|leader| pairs.crowding(leader, &[rank]))
                        .is_none_or(|crowding| crowding < tolerance.to_gain)
                };
                copy_takers.draw(urgency, copies, openings, &mut self.dice, uncrowded)
            });
            // If nobody who fits has room, anyone will do: the flow passes the excess on.
            let taker = taker.unwrap_or_else(|| any_of(openings, &mut self.dice));
            self.picker.pick(taker);
            copies.take(taker);
            leader
                .iter()
                .for_each(|&leader| pairs.count(leader, &[taker], 1));
        }
        draft.table.set_row(range, &self.picker.picked());
    }

    /// Passes copies straight from members with too many to members with too few, wherever the
    /// prices show that no chain would be cheaper. A pass takes one copy of a range at most, which
    /// leaves the range's other copies in place for as long as possible.
    pub(super) fn transfer(&mut self, draft: &mut Draft, copies: &mut Ledger, prices: &Prices) {
        draft.leaders = draft.held_leaders().map(Some).collect();
        let mut primaries = Ledger::new(&self.shares.primaries, self.ranges, draft.held_leaders());
        let mut books = Books::open(self.shares, draft, copies, &mut primaries);
        let passes = [Lead::Follows, Lead::Stays].into_iter().flat_map(|lead| {
            let fresh_ranges = TOLERANCES.map(|tolerance| (lead, tolerance, true));
            fresh_ranges.into_iter().chain(std::iter::repeat_n(
                (lead, ANYTHING, false),
                draft.table.width(),
            ))
        });
        let mut dealt = vec![false; self.ranges];
        for (lead, tolerance, fresh_only) in passes.collect::<Vec<_>>() {
            let goal = if lead == Lead::Follows {
                &*books.primaries
            } else {
                &*books.copies
            };
            let mut wanted = goal
                .accounts
                .iter()
                .map(|account| account.surplus().max(0))
                .sum::<i32>()
                + goal.overbooked.max(0);
            for range in self.order() {
                if wanted == 0 {
                    break;
                }
                if !(fresh_only && dealt[range])
                    && self.transfer_one(draft, &mut books, prices, range, lead, tolerance)
                {
                    dealt[range] = true;
                    wanted -= 1;
                }
            }
        }
    }

    fn transfer_one(
        &mut self,
        draft: &mut Draft,
        books: &mut Books,
        prices: &Prices,
        range: usize,
        lead: Lead,
        tolerance: Tolerance,
    ) -> bool {
        let Books {
            copies,
            primaries,
            copy_takers,
            lead_takers,
            pairs,
        } = books;
        let leader = draft.leader(range);
        if lead == Lead::Follows && !primaries.can_give(leader) {
            return false;
        }
        let mut givers: Row = draft
            .table
            .row(range)
            .iter()
            .copied()
            .filter(|&rank| prices.lets_give(copies, rank))
            .collect();
        givers.sort_by_key(|&rank| (rank != leader, -copies.of(rank).surplus()));
        let holders: Row = draft.table.row(range).iter().copied().collect();

        for &giver in givers
            .iter()
            .filter(|&&giver| lead == Lead::Follows || giver != leader)
        {
            let parting: &[Rank] = if lead == Lead::Follows {
                &holders
            } else {
                &[giver]
            };
            if pairs
                .crowding(leader, parting)
                .is_some_and(|crowding| crowding < tolerance.to_lose)
            {
                continue;
            }
            let staying = self
                .picker
                .restart(holders.iter().copied().filter(|&rank| rank != giver));
            let former = draft.former.row(range);
            let suits = |taker: Rank| {
                let cost =
                    i32::from(!former.contains(&taker)) - i32::from(!former.contains(&giver));
                let crowding = if lead == Lead::Follows {
                    pairs.crowding(taker, &staying)
                } else {
                    pairs.crowding(leader, &[taker])
                };
                taker != giver
                    && prices.lets_take(copies, giver, taker, cost)
                    && crowding.is_none_or(|crowding| crowding < tolerance.to_gain)
            };
            let (takers, ledger) = if lead == Lead::Follows {
                (&mut *lead_takers, &**primaries)
            } else {
                (&mut *copy_takers, &**copies)
            };
            let (openings, mut suits) = (self.picker.openings(), suits);
            let Some(taker) = Urgency::BOTH.into_iter().find_map(|urgency| {
                takers.draw(urgency, ledger, openings, &mut self.dice, &mut suits)
            }) else {
                continue;
            };

            copies.give(giver);
            copies.take(taker);
            draft.swap(range, giver, taker);
            if lead == Lead::Follows {
                primaries.give(leader);
                primaries.take(taker);
                draft.leaders[range] = Some(taker);
            }
            pairs.count(leader, &holders, -1);
            pairs.count(draft.leader(range), draft.table.row(range), 1);
            return true;
        }
        false
    }
}

fn any_of(runs: &[Range<Rank>], dice: &mut Dice) -> Rank {
    let run = &runs[dice.below(runs.len() as u32) as usize];
    run.start + dice.below(run.len() as u32) as Rank
}
