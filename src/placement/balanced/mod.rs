//! Balanced placement: spread, then balance, then least movement, then even failover.
//!
//! The copies are an exact minimum-cost flow, found without building its graph:
//!
//! 1. Each range keeps as many of its previous holders as spread allows ([`draft`]), and its
//!    vacancies are filled ([`deal`]). No range could be cheaper, but members may be out of balance.
//! 2. Copies pass from members with too many to members with too few, only ever along cheapest
//!    chains of swaps ([`flow`]). Most chains are one swap long, and among those [`deal`] picks the
//!    ones that suit the primaries and failover best.
//! 3. The same flow evens out the primaries, each range choosing among its holders.
//! 4. If that moves too many primaries, other tables that move as few copies are tried ([`haggle`]).
//! 5. Each range's second replica is chosen to spread its primary's failover ([`failover`]).
//!
//! Members are numbered by [`Rank`] throughout, so that a domain is a run of numbers.

mod deal;
mod draft;
mod failover;
mod flow;
mod haggle;
mod ledger;
mod markets;
mod takers;

use super::shares::Shares;
use crate::ring::{Document, Member, Rank, Scheme, Table};
use deal::Dealer;
use draft::Draft;
use flow::Prices;
use ledger::Ledger;
use markets::{Copies, Primaries};

/// A split alone is left as it is if no member is further than this from its share.
const TOLERATED_AFTER_SPLIT: f64 = 0.02;

pub(super) fn place(
    scheme: &Scheme,
    members: &[Member],
    ranges: usize,
    previous: &Document,
) -> Table {
    let shares = Shares::new(scheme, members);
    let mut draft = Draft::keeping(&shares.spread, members, ranges, previous);
    let mut copies = Ledger::new(
        &shares.copies,
        ranges,
        draft.table.rows().flatten().copied(),
    );
    let mut primaries = Ledger::new(
        &shares.primaries,
        ranges,
        draft.leaders.iter().flatten().copied(),
    );

    if !(draft.is_untouched() && is_balanced(&draft.table, [&copies, &primaries])) {
        let mut dealer = Dealer::new(&shares, ranges, previous.revision);
        dealer.fill_vacancies(&mut draft, &mut copies, &mut primaries);
        balance_copies(&shares, &mut dealer, &mut draft, &mut copies);
        balance_primaries(&shares, &mut draft);
        haggle::spare_primaries(&shares, &mut draft, &copies);
        draft.put_leaders_first();
        failover::even_out_seconds(&mut draft, &shares.copies);
    }
    draft
        .table
        .recast(ranges, draft.table.width(), |rank: Rank| {
            Some(shares.spread.members[usize::from(rank)])
        })
}

/// Splitting the ranges also magnifies each member's rounding. That alone is no reason to move a
/// key, so a table is judged at the size of the ranges that it was balanced in.
fn is_balanced(table: &Table, ledgers: [&Ledger; 2]) -> bool {
    let repeats = |grain: &usize| {
        (0..table.ranges()).all(|range| table.row(range) == table.row(range & !(grain - 1)))
    };
    let grain = (1..table.ranges().ilog2())
        .map(|splits| 1 << splits)
        .take_while(repeats)
        .last();
    ledgers.iter().all(|ledger| {
        ledger.is_balanced()
            || grain.is_some_and(|grain| ledger.is_within(grain as f64, TOLERATED_AFTER_SPLIT))
    })
}

fn balance_copies(shares: &Shares, dealer: &mut Dealer, draft: &mut Draft, copies: &mut Ledger) {
    // While nothing has moved, every swap costs one move, and no search is needed to know it.
    if draft.is_untouched() {
        dealer.transfer(draft, copies, &Prices::flat(copies));
    }
    let mut dealt_at = 0;
    while !copies.is_balanced() {
        let mut market = Copies::new(&shares.spread, draft);
        let prices = Prices::search(&mut market, copies);
        let cost = prices.dearest_need(copies);
        let progress = if cost > dealt_at {
            dealt_at = cost;
            dealer.transfer(draft, copies, &prices);
            true
        } else {
            flow::push(&mut market, copies, &prices)
        };
        if !progress {
            break;
        }
    }
}

fn balance_primaries(shares: &Shares, draft: &mut Draft) {
    if !held_primaries(shares, draft).is_balanced() {
        elect_cheapest_leaders(shares, draft);
    }
}

/// The balanced leaders that move the least, among the present holders. False if there are none.
fn elect_cheapest_leaders(shares: &Shares, draft: &mut Draft) -> bool {
    // The flow must start from each range's cheapest choice.
    draft.restore_leaders();
    let mut primaries = held_primaries(shares, draft);
    flow::balance(
        &mut Primaries::new(draft, shares.primaries.len()),
        &mut primaries,
    )
}

fn held_primaries(shares: &Shares, draft: &Draft) -> Ledger {
    Ledger::new(
        &shares.primaries,
        draft.table.ranges(),
        draft.held_leaders(),
    )
}
