//! Walking to a target ring a few copies at a time.
//!
//! No route is stored. Placement finds the least movement exactly, so planning afresh after each
//! step never adds to what the direct change would have moved, and a new target needs no care.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};

use super::{Refusal, Request, ids_by_name, scrambled, size};
use crate::ring::{Document, MAX_LEVELS, Member, MemberId, Row, Table, Transfer};

/// The way from a ring to its target.
#[derive(Debug)]
pub(crate) struct Route {
    /// The same ownership as before, but listing the joiners, and with the target's settings.
    pub start: Document,
    /// The next step. Empty if no copy can move now, or none has to.
    pub step: Vec<Transfer>,
    pub distance: Distance,
    /// The members that are due copies but are down. Nothing is moved to them until they are up.
    pub unavailable: BTreeSet<String>,
    /// Whether the target differs at all, if only in the order of replicas.
    pub reorders: bool,
}

/// How far a ring is from its target.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Distance {
    /// The share of all copies that must move.
    pub share: f64,
    pub steps: usize,
}

impl Distance {
    /// What is left once `step` has been applied to `document`.
    pub(crate) fn after(self, document: &Document, step: &[Transfer]) -> Self {
        let ranges = document.table.as_ref().map_or(1, Table::ranges);
        let copies = ranges * document.scheme.replicas_among(document.roster().count());
        let moved = step.iter().filter(|transfer| transfer.to.is_some()).count();
        Self {
            share: (self.share - moved as f64 / copies as f64).max(0.0),
            steps: self.steps.saturating_sub(1),
        }
    }
}

/// Plans the next step from a ring that has a table and no handoff.
pub(crate) fn route(
    request: Request,
    current: &Document,
    target: &Document,
    max_move_percent: u8,
) -> Result<Route, Refusal> {
    let (Some(table), Some(goal)) = (&current.table, &target.table) else {
        return Err(Refusal::NotInSteps);
    };
    if goal.ranges() < table.ranges() || !current.scheme.hashes_like(&target.scheme) {
        return Err(Refusal::NotInSteps);
    }
    let holders = holders(current);
    let members = request.listing(|leaver| holders.contains(leaver.name.as_str()));
    let width = table.width().max(goal.width());
    let recast = |table: &Table, from: &[Member]| {
        let ids = ids_by_name(from, &members);
        table.recast(goal.ranges(), width, |id| ids[usize::from(id)])
    };
    let (table, goal) = (
        recast(table, &current.members),
        recast(goal, &target.members),
    );

    let mut differences: Vec<Difference> = scrambled(table.ranges(), current.revision)
        .filter_map(|range| Difference::of(range, table.row(range), goal.row(range)))
        .collect();
    // Ranges that are short of a live copy go first, then those with the most steps ahead of them.
    differences.sort_by_key(|difference| {
        let lost = difference
            .givers
            .iter()
            .filter(|&&id| !members[usize::from(id)].is_up())
            .count();
        Reverse((lost, difference.steps()))
    });
    let mut step: Vec<Transfer> = differences
        .iter()
        .filter_map(|difference| difference.next_transfer(&members, &table))
        .collect();
    let mut unavailable = BTreeSet::new();
    step.retain(|transfer| {
        let down = transfer
            .to
            .map(|id| &members[usize::from(id)])
            .filter(|member| !member.is_up());
        unavailable.extend(down.map(|member| member.name.clone()));
        down.is_none()
    });

    let copies = table
        .rows()
        .map(<[_]>::len)
        .sum::<usize>()
        .min(goal.rows().map(<[_]>::len).sum());
    let reorders = table != goal;
    let start = Document {
        members,
        table: Some(table),
        handoff: None,
        ..target.clone()
    };
    let budget =
        (copies * usize::from(max_move_percent) / 100).clamp(1, size::most_transfers(&start));
    let distance = Distance {
        share: differences
            .iter()
            .map(|difference| difference.takers.len())
            .sum::<usize>() as f64
            / goal.rows().map(<[_]>::len).sum::<usize>() as f64,
        steps: differences
            .iter()
            .map(Difference::steps)
            .sum::<usize>()
            .div_ceil(budget)
            .max(differences.iter().map(Difference::steps).max().unwrap_or(0)),
    };
    step.truncate(budget);
    step.sort_unstable_by_key(|transfer| transfer.range);
    Ok(Route {
        start,
        step,
        distance,
        unavailable,
        reorders,
    })
}

/// Switches the table over: each receiver takes its giver's place.
pub(crate) fn apply(table: &mut Table, transfers: &[Transfer]) {
    for transfer in transfers {
        let range = transfer.range as usize;
        table.set_row(range, &after(table.row(range), transfer.from, transfer.to));
    }
}

/// The names of the members that hold a range, or are party to a handoff.
pub(crate) fn holders(document: &Document) -> HashSet<&str> {
    let Some(table) = &document.table else {
        return document
            .members
            .iter()
            .map(|member| member.name.as_str())
            .collect();
    };
    let mut holds = vec![false; document.members.len()];
    let parties = document
        .handoff
        .iter()
        .flat_map(|handoff| &handoff.transfers)
        .flat_map(|transfer| [transfer.from, transfer.to]);
    table
        .rows()
        .flatten()
        .copied()
        .chain(parties.flatten())
        .for_each(|id| holds[usize::from(id)] = true);
    document
        .members
        .iter()
        .zip(holds)
        .filter_map(|(member, holds)| holds.then_some(member.name.as_str()))
        .collect()
}

fn after(row: &[MemberId], from: Option<MemberId>, to: Option<MemberId>) -> Row {
    let kept = row
        .iter()
        .filter_map(|&id| if Some(id) == from { to } else { Some(id) });
    kept.chain(to.filter(|_| from.is_none())).collect()
}

/// How one range's holders differ from its target's.
struct Difference {
    range: usize,
    givers: Row,
    takers: Row,
}

impl Difference {
    fn of(range: usize, now: &[MemberId], goal: &[MemberId]) -> Option<Self> {
        let only_in = |these: &[MemberId], those: &[MemberId]| {
            these
                .iter()
                .copied()
                .filter(|id| !those.contains(id))
                .collect()
        };
        Some(Self {
            range,
            givers: only_in(now, goal),
            takers: only_in(goal, now),
        })
        .filter(|difference| difference.steps() > 0)
    }

    fn steps(&self) -> usize {
        self.givers.len().max(self.takers.len())
    }

    /// A swap that leaves the range no worse spread always exists. Among those, a lost copy is
    /// replaced first. Copies are only dropped once nothing is left to take their place.
    fn next_transfer(&self, members: &[Member], table: &Table) -> Option<Transfer> {
        let row = table.row(self.range);
        let givers = self
            .givers
            .iter()
            .copied()
            .map(Some)
            .chain((self.takers.len() > self.givers.len()).then_some(None));
        let takers = || {
            self.takers
                .iter()
                .copied()
                .map(Some)
                .chain(self.takers.is_empty().then_some(None))
        };
        let up = |id: Option<MemberId>| id.is_none_or(|id| members[usize::from(id)].is_up());
        let before = crowding(row, members);
        let merit = |&(from, to): &(Option<MemberId>, Option<MemberId>)| {
            let crowding = crowding(&after(row, from, to), members);
            let no_worse = crowding
                .iter()
                .zip(&before)
                .all(|(after, before)| after.0 <= before.0 && after.1 <= before.1);
            (no_worse, !up(from), up(to), Reverse(crowding))
        };
        let (from, to) = givers
            .flat_map(|from| takers().map(move |to| (from, to)))
            .max_by_key(merit)?;
        Some(Transfer {
            range: self.range as u32,
            from,
            to,
        })
    }
}

/// At each level: how many replicas repeat a domain, and how many pairs share one.
fn crowding(row: &[MemberId], members: &[Member]) -> [(usize, usize); MAX_LEVELS] {
    let path = |id: &MemberId| members[usize::from(*id)].path();
    let mut levels = [(0, 0); MAX_LEVELS];
    for (slot, id) in row.iter().enumerate() {
        for (level, (repeats, pairs)) in levels.iter_mut().enumerate().take(path(id).len()) {
            let sharing = row[..slot]
                .iter()
                .filter(|other| path(other).get(..=level) == path(id).get(..=level))
                .count();
            *repeats += usize::from(sharing > 0);
            *pairs += sharing;
        }
    }
    levels
}
