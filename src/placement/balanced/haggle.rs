//! Moving fewer primaries, by choosing among the tables that move the fewest copies.
//!
//! Copies and primaries together are not a flow, so this is a search: the method of multipliers.
//! Range after range takes the holders and the leader that cost it least, by swaps that keep the
//! copies optimal, and pays a fine for unbalancing a member. Fines grow where imbalance lasts.
//! Every so often the flows balance the table exactly, and the best of those tables is kept.

use std::ops::Range;

use super::draft::Draft;
use super::flow::{self, Prices};
use super::ledger::Ledger;
use super::markets::Copies;
use super::takers::Dice;
use crate::placement::scrambled;
use crate::placement::shares::Shares;
use crate::ring::{Picker, Rank, Row};

/// What moving a primary costs, where the fine for an imbalance is its square.
const PRIMARY_MOVE: i32 = 16;
/// A round is this many sweeps over the ranges, and then the flows.
const SWEEPS: usize = 8;
/// How many rounds in a row may find nothing better, at first and after a success. A table that
/// the first rounds cannot improve is nearly always the best there is.
const FIRST_PATIENCE: usize = 3;
const PATIENCE: usize = 12;
/// How many copies the whole search may reconsider, which bounds its time on the largest rings.
const EFFORT: usize = 1 << 22;
/// How many members of a domain are asked to take one copy.
const BIDDERS: usize = 16;

/// Improves a balanced draft if it moves over a tenth more primaries than the shares call for.
pub(super) fn spare_primaries(shares: &Shares, draft: &mut Draft, copies: &Ledger) {
    let fewest = fewest_moves(shares, draft);
    let leaders_have_a_choice = draft.table.width() > 1;
    if moves(draft) * 10 <= fewest * 11 || !leaders_have_a_choice || !copies.is_balanced() {
        return;
    }
    let sweeps = EFFORT / (draft.table.ranges() * draft.table.width());
    let mut haggle = Haggle::new(shares, draft.clone(), copies);
    let mut patience = FIRST_PATIENCE;
    for _ in 0..sweeps.div_ceil(SWEEPS) {
        (0..SWEEPS).for_each(|_| haggle.sweep());
        match haggle.balanced(shares, copies) {
            Some(next) if moves(&next) < moves(draft) => (*draft, patience) = (next, PATIENCE),
            _ => patience -= 1,
        }
        if patience == 0 || moves(draft) == fewest {
            break;
        }
    }
}

fn moves(draft: &Draft) -> usize {
    let leaders = draft.held_leaders().zip(&draft.former_leaders);
    leaders.filter(|&(now, &was)| was != Some(now)).count()
}

/// What members must gain to reach their floors, or lose to reach their ceilings.
fn fewest_moves(shares: &Shares, draft: &Draft) -> usize {
    let kept = draft.former_leaders.iter().flatten().copied();
    let former = Ledger::new(&shares.primaries, draft.table.ranges(), kept);
    let gains: i32 = (0..former.accounts.len() as Rank)
        .map(|rank| former.need(rank))
        .sum();
    (gains - former.overbooked.min(0)) as usize
}

struct Haggle<'a> {
    draft: Draft,
    picker: Picker<'a>,
    dice: Dice,
    /// By rank. A swap keeps the copies optimal if its cost is the taker's less the giver's.
    potentials: Vec<i32>,
    by_potential: Vec<(i32, Rank)>,
    copies: Fines,
    primaries: Fines,
}

impl<'a> Haggle<'a> {
    fn new(shares: &'a Shares, mut draft: Draft, copies: &Ledger) -> Self {
        draft.leaders = draft.held_leaders().map(Some).collect();
        let prices = Prices::potentials(&mut Copies::new(&shares.spread, &mut draft), copies);
        let ranks = 0..copies.accounts.len() as Rank;
        let potential = |rank: Rank| prices.cost(rank.into()).unwrap_or(0);
        let mut by_potential: Vec<_> = ranks.clone().map(|rank| (potential(rank), rank)).collect();
        by_potential.sort_unstable();
        let primaries = super::held_primaries(shares, &draft);
        Self {
            draft,
            picker: Picker::new(&shares.spread),
            dice: Dice(0),
            potentials: ranks.map(potential).collect(),
            by_potential,
            copies: Fines::new(copies, |rank| prices.rounds_for_free(rank)),
            primaries: Fines::new(&primaries, |_| true),
        }
    }

    fn sweep(&mut self) {
        for range in scrambled(self.draft.table.ranges(), self.dice.below(u32::MAX).into()) {
            self.reconsider(range);
        }
        self.copies.carry_over();
        self.primaries.carry_over();
    }

    /// Gives a range its cheapest leader, after the cheapest swap if there is one that pays.
    fn reconsider(&mut self, range: usize) {
        let leader = self.draft.leader(range);
        self.primaries.count(leader, -1);
        let holders: Row = self.draft.table.row(range).iter().copied().collect();
        let former: Row = self.draft.former.row(range).iter().copied().collect();
        let former_leader = self.draft.former_leaders[range];
        let to_lead = |rank: Rank| {
            let cost = PRIMARY_MOVE * i32::from(former_leader != Some(rank));
            (cost + self.primaries.change(rank, 1), rank != leader, rank)
        };
        let cheapest_leader = |without: Option<Rank>| {
            let staying = holders.iter().filter(|&&rank| Some(rank) != without);
            staying
                .map(|&rank| to_lead(rank))
                .fold((i32::MAX, true, leader), Ord::min)
        };

        let (mut lowest, _, mut next_leader) = cheapest_leader(None);
        let mut swap = None;
        for &giver in holders.iter() {
            let level = self.potentials[usize::from(giver)] + i32::from(former.contains(&giver));
            let is_tight = |rank: &Rank| {
                self.potentials[usize::from(*rank)] + i32::from(former.contains(rank)) == level
                    && !holders.contains(rank)
            };
            let peers = at_level(&self.by_potential, level, &(0..Rank::MAX));
            if peers.is_empty() && !former.iter().any(is_tight) {
                continue;
            }
            self.picker
                .restart(holders.iter().copied().filter(|&rank| rank != giver));
            let returners = former.iter().copied();
            let returners: Row = returners.filter(|&rank| self.picker.admits(rank)).collect();
            let bidders = self.picker.openings().iter().flat_map(|run| {
                let peers = at_level(peers, level, run);
                let (before, after) = peers.split_at(self.dice.below(peers.len() as u32) as usize);
                after.iter().chain(before).take(BIDDERS).map(|peer| peer.1)
            });
            let staying = cheapest_leader(Some(giver));
            let given = self.copies.change(giver, -1);
            for taker in returners.iter().copied().chain(bidders).filter(is_tight) {
                let (led, _, leader) = staying.min(to_lead(taker));
                let cost = led + given + self.copies.change(taker, 1);
                if cost < lowest {
                    (lowest, next_leader, swap) = (cost, leader, Some((giver, taker)));
                }
            }
        }

        if let Some((giver, taker)) = swap {
            self.draft.swap(range, giver, taker);
            self.copies.count(giver, -1);
            self.copies.count(taker, 1);
        }
        self.draft.leaders[range] = Some(next_leader);
        self.primaries.count(next_leader, 1);
    }

    /// The table as it stands is the cheapest for its counts, so the flow can take it from here.
    /// The quotas must be those that the potentials were found for.
    fn balanced(&self, shares: &Shares, optimum: &Ledger) -> Option<Draft> {
        let mut draft = self.draft.clone();
        let mut copies = optimum.recounted(draft.table.rows().flatten().copied());
        (flow::balance(&mut Copies::new(&shares.spread, &mut draft), &mut copies)
            && super::elect_cheapest_leaders(shares, &mut draft))
        .then_some(draft)
    }
}

/// The part of a sorted list that has this potential and these ranks.
fn at_level<'a>(sorted: &'a [(i32, Rank)], level: i32, ranks: &Range<Rank>) -> &'a [(i32, Rank)] {
    let index = |rank: Rank| sorted.partition_point(|&entry| entry < (level, rank));
    &sorted[index(ranks.start)..index(ranks.end)]
}

/// What each member is fined: the square of how far its count and its arrears are out of bounds.
struct Fines(Vec<Tally>);

struct Tally {
    held: i32,
    /// The imbalance of earlier sweeps, which is the multiplier.
    arrears: i32,
    least: i32,
    most: i32,
}

impl Tally {
    fn excess(&self, extra: i32) -> i32 {
        let count = self.held + self.arrears + extra;
        count - count.clamp(self.least, self.most)
    }
}

impl Fines {
    fn new(ledger: &Ledger, may_round: impl Fn(Rank) -> bool) -> Self {
        let tallies = (0..).zip(&ledger.accounts).map(|(rank, account)| {
            let (least, most) = if may_round(rank) {
                (account.floor, account.ceiling)
            } else {
                (account.quota, account.quota)
            };
            Tally {
                held: account.held,
                arrears: 0,
                least,
                most,
            }
        });
        Self(tallies.collect())
    }

    /// How a member's fine changes if it holds one more, with 1, or one fewer, with -1.
    fn change(&self, rank: Rank, by: i32) -> i32 {
        let tally = &self.0[usize::from(rank)];
        let (before, after) = (tally.excess(0), tally.excess(by));
        (after - before) * (after + before)
    }

    fn count(&mut self, rank: Rank, by: i32) {
        self.0[usize::from(rank)].held += by;
    }

    fn carry_over(&mut self) {
        for tally in &mut self.0 {
            tally.arrears = tally.excess(0);
        }
    }
}
