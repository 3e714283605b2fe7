//! The table being worked on, beside the one that it came from.

use std::borrow::Cow;

use crate::placement::ids_by_name;
use crate::ring::{Document, MAX_REPLICAS, Member, MemberId, Picker, Rank, Row, Spread, Table};

#[derive(Clone, Debug)]
pub(super) struct Draft {
    /// The holders of each range. Their order only matters at the very end.
    pub table: Table,
    /// The member that is to lead each range. While copies move it may be one that has lost its copy.
    pub leaders: Vec<Option<Rank>>,
    /// The previous holders that are still members: a copy placed on one of them costs no move.
    pub former: Table,
    pub former_leaders: Vec<Option<Rank>>,
    /// The previous rows with each leaver's heir in its place, if any leaver has one.
    pub inherited: Option<Table>,
    /// The ranges that differ from the previous ring by more than an inheritance.
    pub touched: Vec<bool>,
    untouched: bool,
}

impl Draft {
    /// Keeps all that spread allows of the previous ring, the primary before the others.
    pub(super) fn keeping(
        spread: &Spread,
        members: &[Member],
        ranges: usize,
        previous: &Document,
    ) -> Self {
        let ranks = spread.ranks(members.len());
        let ids = ids_by_name(&previous.members, members);
        let rank_of: Vec<Option<Rank>> = ids.iter().map(|id| ranks[usize::from((*id)?)]).collect();
        let nothing = Table::new(1, 0);
        let before = resized(previous.table.as_ref().unwrap_or(&nothing), ranges);
        let in_ranks = |rank_of: &[Option<Rank>]| {
            before.recast(ranges, before.width(), |id| rank_of[usize::from(id)])
        };

        let former = in_ranks(&rank_of);
        let splits = (ranges / before.ranges()).ilog2();
        let former_leader =
            |range: usize| rank_of[usize::from(*before.row(range >> splits).first()?)];
        let former_leaders: Vec<Option<Rank>> = (0..ranges).map(former_leader).collect();

        let mut picker = Picker::new(spread);
        let mut table = Table::new(ranges, spread.replicas());
        let mut touched = Vec::with_capacity(ranges);
        for (range, row) in former.rows().enumerate() {
            let kept = picker.restart(row.iter().copied());
            table.set_row(range, &kept);
            touched.push(!picker.is_full() || kept.len() < before.row(range >> splits).len());
        }
        Self {
            table,
            leaders: former_leaders.clone(),
            inherited: with_heirs(&previous.members, &rank_of, spread, members)
                .map(|heirs| in_ranks(&heirs)),
            former,
            former_leaders,
            untouched: !touched.contains(&true),
            touched,
        }
    }

    /// Whether every range was well spread as it stood, so that no move has been forced.
    pub(super) fn is_untouched(&self) -> bool {
        self.untouched
    }

    pub(super) fn swap(&mut self, range: usize, giver: Rank, taker: Rank) {
        self.table
            .row_mut(range)
            .iter_mut()
            .filter(|rank| **rank == giver)
            .for_each(|rank| *rank = taker);
        self.touched[range] = true;
    }

    /// A range's leader, or if that has lost its copy, the holder that took its place.
    pub(super) fn leader(&self, range: usize) -> Rank {
        let row = self.table.row(range);
        self.leaders[range]
            .filter(|leader| row.contains(leader))
            .unwrap_or(row[0])
    }

    pub(super) fn held_leaders(&self) -> impl Iterator<Item = Rank> {
        (0..self.table.ranges()).map(|range| self.leader(range))
    }

    /// Gives each range back to its previous primary, where that still holds it.
    pub(super) fn restore_leaders(&mut self) {
        for range in 0..self.table.ranges() {
            let former =
                self.former_leaders[range].filter(|former| self.table.row(range).contains(former));
            self.leaders[range] = Some(former.unwrap_or_else(|| self.leader(range)));
        }
    }

    pub(super) fn put_leaders_first(&mut self) {
        for range in 0..self.table.ranges() {
            let leader = self.leader(range);
            let row = self.table.row_mut(range);
            if let Some(slot @ 1..) = row.iter().position(|&rank| rank == leader) {
                row.swap(0, slot);
                self.touched[range] = true;
            }
        }
    }
}

/// The table with no more than `ranges` ranges. A merged range is credited with the holders of its
/// parts, so that as many of their copies as possible stay where they are.
fn resized(table: &Table, ranges: usize) -> Cow<'_, Table> {
    if table.ranges() <= ranges {
        return Cow::Borrowed(table);
    }
    let parts = table.ranges() / ranges;
    let mut merged = Table::new(ranges, MAX_REPLICAS);
    for range in 0..ranges {
        let mut holders = Row::default();
        for &id in (0..parts).flat_map(|part| table.row(range * parts + part)) {
            if holders.len() < MAX_REPLICAS && !holders.contains(&id) {
                holders.push(id);
            }
        }
        merged.set_row(range, &holders);
    }
    Cow::Owned(merged)
}

/// `rank_of`, with leavers paired to the joiners most like them. `None` if there is no such pair.
fn with_heirs(
    previous: &[Member],
    rank_of: &[Option<Rank>],
    spread: &Spread,
    members: &[Member],
) -> Option<Vec<Option<Rank>>> {
    let mut taken = vec![false; spread.members.len()];
    rank_of
        .iter()
        .flatten()
        .for_each(|&rank| taken[usize::from(rank)] = true);
    let member = |id: &MemberId| &members[usize::from(*id)];
    let mut joiners: Vec<(Rank, &Member)> = (0..).zip(spread.members.iter().map(member)).collect();
    joiners.retain(|&(rank, _)| !taken[usize::from(rank)]);

    let mut heirs = rank_of.to_vec();
    let levels = joiners.first()?.1.path().len();
    // The closest likenesses are paired first, so that a poor match cannot use up a good one's heir.
    for (shared, same_weight) in (0..=levels)
        .rev()
        .flat_map(|shared| [(shared, true), (shared, false)])
    {
        for (leaver, heir) in previous
            .iter()
            .zip(&mut heirs)
            .filter(|(_, heir)| heir.is_none())
        {
            let alike = |&(_, joiner): &(Rank, &Member)| {
                joiner.path().get(..shared) == leaver.path().get(..shared)
                    && (!same_weight || joiner.weight == leaver.weight)
            };
            *heir = joiners
                .iter()
                .position(alike)
                .map(|index| joiners.remove(index).0);
        }
    }
    (heirs != rank_of).then_some(heirs)
}
