//! The two things that the flow balances: copies, and the lead among a range's holders.

use std::ops::Range;

use super::draft::Draft;
use super::flow::{Market, Offer};
use crate::placement::scrambled;
use crate::ring::{Picker, Rank, Spread};

/// Each member's ranges. One that it gives away stays listed.
struct Holdings(Vec<Vec<u32>>);

impl Holdings {
    fn add(&mut self, rank: Rank, range: usize) {
        self.0[usize::from(rank)].push(range as u32);
    }

    fn get(&self, rank: Rank, index: usize) -> Option<usize> {
        self.0[usize::from(rank)]
            .get(index)
            .map(|&range| range as usize)
    }
}

/// A copy can go to any member that keeps its range well spread.
pub(super) struct Copies<'a> {
    draft: &'a mut Draft,
    picker: Picker<'a>,
    holdings: Holdings,
}

impl<'a> Copies<'a> {
    pub(super) fn new(spread: &'a Spread, draft: &'a mut Draft) -> Self {
        let mut holdings = Holdings(vec![Vec::new(); spread.members.len()]);
        // A member gives up the copies that it leads last.
        for leads in [false, true] {
            for range in scrambled(draft.table.ranges(), 0) {
                let holders = draft
                    .table
                    .row(range)
                    .iter()
                    .filter(|&&rank| (draft.leaders[range] == Some(rank)) == leads);
                holders.for_each(|&rank| holdings.add(rank, range));
            }
        }
        Self {
            draft,
            picker: Picker::new(spread),
            holdings,
        }
    }
}

impl Market for Copies<'_> {
    fn holding(&self, rank: Rank, index: usize) -> Option<usize> {
        self.holdings.get(rank, index)
    }

    fn offer(&mut self, range: usize, giver: Rank) -> Option<Offer<'_>> {
        let holders = self.draft.table.row(range);
        holders.contains(&giver).then(|| {
            self.picker
                .restart(holders.iter().copied().filter(|&rank| rank != giver));
            Offer {
                takers: self.picker.openings(),
                former: self.draft.former.row(range).iter().copied().collect(),
            }
        })
    }

    fn hand_over(&mut self, range: usize, giver: Rank, taker: Rank) {
        self.draft.swap(range, giver, taker);
        self.holdings.add(taker, range);
    }
}

/// The lead can go to any other holder of the range.
pub(super) struct Primaries<'a> {
    draft: &'a mut Draft,
    takers: Vec<Range<Rank>>,
    holdings: Holdings,
}

impl<'a> Primaries<'a> {
    pub(super) fn new(draft: &'a mut Draft, ranks: usize) -> Self {
        let mut holdings = Holdings(vec![Vec::new(); ranks]);
        scrambled(draft.table.ranges(), 0)
            .for_each(|range| holdings.add(draft.leader(range), range));
        Self {
            draft,
            takers: Vec::new(),
            holdings,
        }
    }
}

impl Market for Primaries<'_> {
    fn holding(&self, rank: Rank, index: usize) -> Option<usize> {
        self.holdings.get(rank, index)
    }

    fn offer(&mut self, range: usize, giver: Rank) -> Option<Offer<'_>> {
        (self.draft.leaders[range] == Some(giver)).then(|| {
            self.takers.clear();
            self.takers.extend(
                self.draft
                    .table
                    .row(range)
                    .iter()
                    .map(|&rank| rank..rank + 1),
            );
            Offer {
                takers: &self.takers,
                former: self.draft.former_leaders[range].into_iter().collect(),
            }
        })
    }

    fn hand_over(&mut self, range: usize, _giver: Rank, taker: Rank) {
        self.draft.leaders[range] = Some(taker);
        self.holdings.add(taker, range);
    }
}
