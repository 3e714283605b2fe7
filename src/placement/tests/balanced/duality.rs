//! A lower bound on the primaries that any balanced, spread ring moves if it moves the fewest copies.
//!
//! Put any prices on each member's copies and primaries, and let every range choose its cheapest
//! holders and leader without regard to balance. No balanced ring pays less than that, so what the
//! ranges pay, less the most that a balanced ring could spend on those prices, is a bound (weak
//! Lagrangian duality). Poor prices can only make it too low. Subgradient ascent finds good ones.

use std::collections::BTreeMap;

use crate::placement::shares::{Shares, whole_bounds};
use crate::placement::tests::{moved, oracle, owners, table};
use crate::ring::{Picker, Rank, Ring, Row};

/// What moving a copy costs, in moved primaries. Any amount gives a valid bound.
const COPY_MOVE: f64 = 16.0;
const STEPS: usize = 4000;
/// How hard a step is turned away from undoing the one before, which stops the ascent zigzagging.
const DEFLECTION: f64 = 1.5;
const ROUNDING_ERROR: f64 = 1e-3;

/// What the new ring moves only sets the length of the steps, and says when to stop.
pub(super) fn primaries_bound(old: &Ring, new: &Ring) -> usize {
    let problem = Problem::new(old, new);
    let achieved = moved(old, new).1 as f64;
    let copy_prices = oracle::copy_prices(old, new).into_iter();
    let mut prices: Vec<f64> = copy_prices.map(|price| price as f64 * COPY_MOVE).collect();
    prices.resize(problem.bounds.len(), 0.0);
    let mut direction = vec![0.0; prices.len()];
    let mut best: f64 = 0.0;
    for _ in 0..STEPS {
        let (bound, slope) = problem.bound_at(&prices);
        best = best.max((bound - ROUNDING_ERROR).ceil());
        if best >= achieved {
            break;
        }
        let undone = (-dot(&direction, &slope)).max(0.0) / dot(&direction, &direction).max(1e-9);
        for (part, slope) in direction.iter_mut().zip(slope) {
            *part = slope + DEFLECTION * undone * *part;
        }
        let length = (achieved - bound) / dot(&direction, &direction).max(1.0);
        for (price, part) in prices.iter_mut().zip(&direction) {
            *price += length * part;
        }
    }
    best as usize
}

fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter()
        .zip(right)
        .map(|(left, right)| left * right)
        .sum()
}

struct Problem {
    shares: Shares,
    /// How many ranges had each leader and set of holders, of those that are still members.
    former: BTreeMap<(Option<Rank>, Vec<Rank>), f64>,
    /// The floor and the ceiling of each rank's copies, and then of each rank's primaries.
    bounds: Vec<(i32, i32)>,
    fewest_copies: f64,
}

impl Problem {
    fn new(old: &Ring, new: &Ring) -> Self {
        let shares = Shares::new(&new.document().scheme, new.members());
        let ranges = table(new).ranges();
        let ranks = shares.spread.ranks(new.members().len());
        let rank = |name: &&str| ranks[usize::from(new.id_of(name)?)];
        let mut former = BTreeMap::new();
        for range in 0..ranges {
            let names = owners(old, range, ranges);
            let mut holders: Vec<Rank> = names.iter().filter_map(rank).collect();
            holders.sort_unstable();
            *former.entry((rank(&names[0]), holders)).or_default() += 1.0;
        }
        let dues = shares.copies.iter().chain(&shares.primaries);
        Self {
            bounds: dues
                .map(|share| whole_bounds(share * ranges as f64))
                .collect(),
            shares,
            former,
            fewest_copies: moved(old, new).0 as f64,
        }
    }

    /// The bound that these prices prove, and by how much each member is then out of balance.
    fn bound_at(&self, prices: &[f64]) -> (f64, Vec<f64>) {
        let ranks = self.shares.copies.len();
        let mut picker = Picker::new(&self.shares.spread);
        let mut bound = -COPY_MOVE * self.fewest_copies;
        let mut counts = vec![0.0; prices.len()];
        let mut cheapest_first: Vec<Rank> = (0..ranks as Rank).collect();
        for ((led_by, held_by), ranges) in &self.former {
            let mut to_hold: Vec<f64> = prices[..ranks]
                .iter()
                .map(|price| price + COPY_MOVE)
                .collect();
            held_by
                .iter()
                .for_each(|&rank| to_hold[usize::from(rank)] -= COPY_MOVE);
            let to_hold = |rank: &Rank| to_hold[usize::from(*rank)];
            cheapest_first.sort_by(|left, right| to_hold(left).total_cmp(&to_hold(right)));
            // Well spread sets are the bases of a matroid, so the greedy choice is the cheapest.
            let mut holders = |first: Option<Rank>| {
                let row = picker.restart(first.into_iter().chain(cheapest_first.iter().copied()));
                (row.iter().map(to_hold).sum::<f64>(), row)
            };
            let (unled, _) = holders(None);
            let mut best = (f64::INFINITY, 0, Row::default());
            for leader in led_by.iter().copied().chain(0..ranks as Rank) {
                let to_lead =
                    prices[ranks + usize::from(leader)] + f64::from(*led_by != Some(leader));
                if unled + to_lead < best.0 {
                    let (held, row) = holders(Some(leader));
                    if held + to_lead < best.0 && row.contains(&leader) {
                        best = (held + to_lead, leader, row);
                    }
                }
            }
            let (cost, leader, row) = best;
            bound += ranges * cost;
            row.iter()
                .for_each(|&rank| counts[usize::from(rank)] += ranges);
            counts[ranks + usize::from(leader)] += ranges;
        }
        for ((count, &price), &(floor, ceiling)) in counts.iter_mut().zip(prices).zip(&self.bounds)
        {
            let dearest = f64::from(if price > 0.0 { ceiling } else { floor });
            bound -= price * dearest;
            *count -= dearest;
        }
        (bound, counts)
    }
}
