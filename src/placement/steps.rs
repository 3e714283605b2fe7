//! Walking to a target ring a few copies at a time.
//!
//! No route is stored. Placement finds the least movement exactly, so planning afresh after each
//! step never adds to what the direct change would have moved, and a new target needs no care.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};

pub(crate) use super::size::most_transfers;
use super::{PlanError, Request, ids_by_name, scrambled, with_holders_of};
use crate::ring::{Document, MAX_LEVELS, Member, MemberId, Row, Table, Transfer};

/// The way from a ring to its target.
#[derive(Debug)]
pub(crate) struct Route {
    /// The same ownership as before, except of the ranges that have nobody left to wait for, but
    /// listing the joiners, and with the target's settings.
    pub start: Document,
    /// The next step. Empty if no copy can move now, or none has to.
    pub step: Vec<Transfer>,
    pub distance: Distance,
    /// The members that are due copies but cannot take writes. Nothing is moved to them until they can.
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
        Self {
            share: (self.share - share_of(document, step)).max(0.0),
            steps: self.steps.saturating_sub(1),
        }
    }

    /// What is left if `step` has to be taken first.
    pub(crate) fn before(self, document: &Document, step: &[Transfer]) -> Self {
        Self {
            share: self.share + share_of(document, step),
            steps: self.steps + 1,
        }
    }
}

fn share_of(document: &Document, step: &[Transfer]) -> f64 {
    let ranges = document.table.as_ref().map_or(1, Table::ranges);
    let copies = ranges * document.scheme.replicas_among(document.roster().count());
    step.iter().filter(|it| it.to.is_some()).count() as f64 / copies as f64
}

/// Plans the next step from a ring that has a table and no handoff. A range moves at once if
/// `is_given_up` says so of its owners.
pub(crate) fn route(
    request: Request,
    current: &Document,
    target: &Document,
    max_move_percent: u8,
    is_given_up: impl Fn(&Document, usize) -> bool,
) -> Result<Route, PlanError> {
    let (Some(table), Some(goal)) = (&current.table, &target.table) else {
        return Err(PlanError::NotInSteps);
    };
    if goal.ranges() < table.ranges() || !current.scheme.hashes_like(&target.scheme) {
        return Err(PlanError::NotInSteps);
    }
    let in_use = in_use(current);
    let members = request.listing(|leaver| in_use.contains(leaver.name.as_str()));
    let width = table.width().max(goal.width());
    let recast = |table: &Table, from: &[Member]| {
        let ids = ids_by_name(from, &members);
        table.recast(goal.ranges(), width, |id| ids[usize::from(id)])
    };
    let (table, goal) = (
        recast(table, &current.members),
        recast(goal, &target.members),
    );
    let start = Document {
        members,
        table: Some(table.clone()),
        ..target.clone()
    };
    let (mut start, mut table) = (with_holders_of(current, start), table);
    let is_up = |&id: &MemberId| start.members[usize::from(id)].is_up();
    for range in (0..goal.ranges()).filter(|&range| is_given_up(&start, range)) {
        if goal.row(range).iter().any(is_up) {
            table.set_row(range, goal.row(range));
        }
    }
    (start.missing).retain(|(range, id)| table.row(*range as usize).contains(id));
    start.table = Some(table.clone());

    let mut walk = Walk {
        differences: scrambled(table.ranges(), current.revision)
            .filter_map(|range| Difference::of(range, &start, &table, &goal))
            .collect(),
        start: &start,
        goal: &goal,
        max_move_percent,
        table,
    };
    let takers = || walk.differences.iter().flat_map(|it| it.takers.iter());
    let share = takers().count() as f64 / copies(&goal) as f64;
    let unavailable = takers().map(|&id| &start.members[usize::from(id)]);
    let unavailable = unavailable.filter(|member| !start.can_serve(member));
    let unavailable = unavailable.map(|member| member.name.clone()).collect();
    let reorders = walk.table != goal;
    let step = walk.next_step(|transfer| is_possible(&start, transfer));
    let steps = walk.count_steps(&step);
    Ok(Route {
        start,
        step,
        distance: Distance { share, steps },
        unavailable,
        reorders,
    })
}

/// Nothing moves to a member that cannot serve, and a range with no holder leaves only a dead leaver.
fn is_possible(document: &Document, transfer: &Transfer) -> bool {
    let member = |id: MemberId| &document.members[usize::from(id)];
    let is_dead = |id| member(id).leaving && !member(id).is_up();
    transfer.to.is_none_or(|id| document.can_serve(member(id)))
        && (!document.holders(transfer.range as usize).is_empty()
            || transfer.from.is_some_and(is_dead))
}

fn copies(table: &Table) -> usize {
    table.rows().map(<[_]>::len).sum()
}

/// A table on its way to the goal.
struct Walk<'a> {
    start: &'a Document,
    goal: &'a Table,
    max_move_percent: u8,
    table: Table,
    differences: Vec<Difference>,
}

impl Walk<'_> {
    fn budget(&self) -> usize {
        let copies = copies(&self.table).min(copies(self.goal));
        (copies * usize::from(self.max_move_percent) / 100).clamp(1, most_transfers(self.start))
    }

    /// A step is of one urgency, since it lasts as long as its slowest transfer.
    fn next_step(&mut self, is_possible: impl Fn(&Transfer) -> bool) -> Vec<Transfer> {
        (self.differences).sort_by_key(|it| (it.urgency, Reverse((it.short, it.steps()))));
        let of_urgency = |alike: &[Difference]| {
            let transfers = (alike.iter())
                .filter_map(|difference| difference.next_transfer(self.start, &self.table));
            (transfers.filter(&is_possible).take(self.budget())).collect::<Vec<_>>()
        };
        let mut steps = (self.differences)
            .chunk_by(|left, right| left.urgency == right.urgency)
            .map(of_urgency);
        let mut step = steps.find(|step| !step.is_empty()).unwrap_or_default();
        step.sort_unstable_by_key(|transfer| transfer.range);
        step
    }

    /// Repairs and a growing budget leave no formula, so those steps are taken on trial.
    fn count_steps(mut self, first: &[Transfer]) -> usize {
        let (mut step, mut taken) = (first.to_vec(), 0);
        loop {
            apply(&mut self.table, &step);
            taken += usize::from(!step.is_empty());
            self.differences = (self.differences.iter())
                .filter_map(|it| Difference::of(it.range, self.start, &self.table, self.goal))
                .collect();
            let is_plain = |it: &Difference| {
                it.urgency == Urgency::Balance && it.takers.len() <= it.givers.len()
            };
            if self.differences.iter().all(is_plain) {
                let steps = || self.differences.iter().map(Difference::steps);
                let by_budget = steps().sum::<usize>().div_ceil(self.budget());
                return taken + by_budget.max(steps().max().unwrap_or(0));
            }
            step = self.next_step(|_| true);
        }
    }
}

/// Switches the table over: each receiver takes its giver's place.
pub(crate) fn apply(table: &mut Table, transfers: &[Transfer]) {
    for transfer in transfers {
        let range = transfer.range as usize;
        table.set_row(range, &after(table.row(range), transfer.from, transfer.to));
    }
}

/// The names of the members that own a range, or are party to a handoff.
pub(crate) fn in_use(document: &Document) -> HashSet<&str> {
    let Some(table) = &document.table else {
        return document
            .members
            .iter()
            .map(|member| member.name.as_str())
            .collect();
    };
    let mut used = vec![false; document.members.len()];
    let parties = (document.transfers().iter()).flat_map(|transfer| [transfer.from, transfer.to]);
    table
        .rows()
        .flatten()
        .copied()
        .chain(parties.flatten())
        .for_each(|id| used[usize::from(id)] = true);
    document
        .members
        .iter()
        .zip(used)
        .filter_map(|(member, used)| used.then_some(member.name.as_str()))
        .collect()
}

fn after(row: &[MemberId], from: Option<MemberId>, to: Option<MemberId>) -> Row {
    let kept = row
        .iter()
        .filter_map(|&id| if Some(id) == from { to } else { Some(id) });
    kept.chain(to.filter(|_| from.is_none())).collect()
}

/// How one range's owners differ from its target's.
struct Difference {
    range: usize,
    givers: Row,
    takers: Row,
    /// How many live copies it gains on the way.
    short: usize,
    urgency: Urgency,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Repair,
    Balance,
    /// There is nothing to copy, so its step cannot end unaided.
    Lost,
}

impl Difference {
    fn of(range: usize, start: &Document, table: &Table, goal: &Table) -> Option<Self> {
        let only_in = |these: &Table, those: &Table| -> Row {
            let (these, those) = (these.row(range), those.row(range));
            (these.iter().copied().filter(|id| !those.contains(id))).collect()
        };
        let (givers, takers) = (only_in(table, goal), only_in(goal, table));
        if givers.is_empty() && takers.is_empty() {
            return None;
        }
        let live = givers.iter().filter(|&&id| is_live(start, range, id));
        let short = takers.len().saturating_sub(live.count());
        let is_lost = (table.row(range).iter()).all(|&id| start.is_missing(range, id));
        Some(Self {
            range,
            givers,
            takers,
            short,
            urgency: match short {
                _ if is_lost => Urgency::Lost,
                0 => Urgency::Balance,
                _ => Urgency::Repair,
            },
        })
    }

    fn steps(&self) -> usize {
        self.givers.len().max(self.takers.len())
    }

    /// A swap that leaves the range no worse spread always exists. Among those, a lost copy is
    /// replaced first. Copies are only dropped once nothing is left to take their place.
    fn next_transfer(&self, start: &Document, table: &Table) -> Option<Transfer> {
        let (members, row) = (&start.members, table.row(self.range));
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
            let repairs = from.is_none_or(|id| !is_live(start, self.range, id));
            (no_worse, repairs, from.is_some(), up(to), Reverse(crowding))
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

fn is_live(document: &Document, range: usize, id: MemberId) -> bool {
    document.members[usize::from(id)].is_up() && !document.is_missing(range, id)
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
