//! A minimum-cost flow between members, by the primal-dual method.
//!
//! The nodes are the members. An edge passes one range from a member to another, and costs the
//! number of moves that this adds: 1, 0, or -1 when it undoes one. One more node, the *rounding*,
//! lets a member be rounded up while another is rounded down, for free.
//!
//! As long as flow only follows edges on cheapest paths, the table stays the cheapest one for its
//! counts. So once the counts are right, no balanced table moves less.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::ledger::Ledger;
use super::takers::Dice;
use crate::ring::{Rank, Row};

/// A distance is `cost * MOVE + hops`: cheapest first, and of equally cheap paths the shortest.
const MOVE: i32 = 1 << 13;
const UNREACHED: i32 = i32::MAX;

/// Something that members hold by range and can pass to each other.
pub(super) trait Market {
    /// A range that the member holds or once held, in the order in which to try them.
    fn holding(&self, rank: Rank, index: usize) -> Option<usize>;
    /// Who could take a range over. `None` if the giver no longer holds it.
    fn offer(&mut self, range: usize, giver: Rank) -> Option<Offer<'_>>;
    fn hand_over(&mut self, range: usize, giver: Rank, taker: Rank);
}

pub(super) struct Offer<'a> {
    pub takers: &'a [Range<Rank>],
    /// Those on whom the range costs no move.
    pub former: Row,
}

impl Offer<'_> {
    /// The cost of passing the range to a member that is not one of `former`.
    fn cost(&self, giver: Rank) -> i32 {
        self.former.contains(&giver).into()
    }

    /// The takers to whom passing it costs one less.
    fn returners(&self) -> impl Iterator<Item = Rank> {
        self.former
            .iter()
            .copied()
            .filter(|rank| self.takers.iter().any(|run| run.contains(rank)))
    }
}

/// Each node's distance from the nearest node that has too much. The rounding comes last.
#[derive(Debug)]
pub(super) struct Prices {
    distances: Vec<i32>,
}

impl Prices {
    /// Valid when every edge between members costs one move.
    pub(super) fn flat(ledger: &Ledger) -> Self {
        let ranks = (0..ledger.accounts.len() as Rank).map(|rank| ledger.can_take(rank));
        Self {
            distances: ranks
                .chain([ledger.overbooked < 0])
                .map(|takes| i32::from(takes) * MOVE)
                .collect(),
        }
    }

    pub(super) fn search(market: &mut impl Market, ledger: &Ledger) -> Self {
        Self::search_from(market, ledger, |node| excess(ledger, node) > 0)
    }

    /// Distances from the nearest node of all. No edge costs less than they rise along it.
    pub(super) fn potentials(market: &mut impl Market, ledger: &Ledger) -> Self {
        Self::search_from(market, ledger, |_| true)
    }

    /// Bellman-Ford. A member's edges are merged into one pass over the ranks for each cost.
    fn search_from(
        market: &mut impl Market,
        ledger: &Ledger,
        is_source: impl Fn(usize) -> bool,
    ) -> Self {
        let rounding = ledger.accounts.len();
        let mut search = Search {
            distances: vec![UNREACHED; rounding + 1],
            queue: VecDeque::new(),
            queued: vec![false; rounding + 1],
        };
        (0..=rounding)
            .filter(|&node| is_source(node))
            .for_each(|node| search.reach(node, 0));

        let mut run_edges = [vec![0; rounding + 1], vec![0; rounding + 1]];
        while let Some(node) = search.queue.pop_front() {
            search.queued[node] = false;
            let next = search.distances[node] + 1;
            let Some(account) = ledger.accounts.get(node) else {
                let rounded_up = ledger
                    .accounts
                    .iter()
                    .enumerate()
                    .filter(|(_, account)| account.quota > account.floor);
                rounded_up.for_each(|(rank, _)| search.reach(rank, next));
                continue;
            };
            if account.quota < account.ceiling {
                search.reach(rounding, next);
            }
            let giver = node as Rank;
            for index in 0.. {
                let Some(range) = market.holding(giver, index) else {
                    break;
                };
                let Some(offer) = market.offer(range, giver) else {
                    continue;
                };
                let cost = offer.cost(giver);
                offer
                    .returners()
                    .for_each(|taker| search.reach(taker.into(), next + (cost - 1) * MOVE));
                for run in offer.takers {
                    run_edges[cost as usize][usize::from(run.start)] += 1;
                    run_edges[cost as usize][usize::from(run.end)] -= 1;
                }
            }
            for (cost, edges) in (0..).zip(&mut run_edges) {
                let mut open_runs = 0;
                for (taker, edge) in edges.iter_mut().enumerate() {
                    open_runs += std::mem::take(edge);
                    if open_runs > 0 {
                        search.reach(taker, next + cost * MOVE);
                    }
                }
            }
        }
        Self {
            distances: search.distances,
        }
    }

    pub(super) fn cost(&self, node: usize) -> Option<i32> {
        (self.distances[node] != UNREACHED).then(|| self.distances[node].div_euclid(MOVE))
    }

    pub(super) fn rounds_for_free(&self, rank: Rank) -> bool {
        self.cost(rank.into()).is_some()
            && self.cost(rank.into()) == self.cost(self.distances.len() - 1)
    }

    /// What it costs to reach the farthest node that has too little.
    pub(super) fn dearest_need(&self, ledger: &Ledger) -> i32 {
        let needy = (0..self.distances.len()).filter(|&node| excess(ledger, node) < 0);
        needy.filter_map(|node| self.cost(node)).max().unwrap_or(0)
    }

    /// Whether a cheapest path may start at this member.
    pub(super) fn lets_give(&self, ledger: &Ledger, giver: Rank) -> bool {
        ledger.of(giver).surplus() > 0
            || (ledger.can_round_down(giver) && self.rounds_for_free(giver))
    }

    /// Whether an edge of this cost is a whole cheapest path.
    pub(super) fn lets_take(&self, ledger: &Ledger, giver: Rank, taker: Rank, cost: i32) -> bool {
        (ledger.need(taker) > 0 || (ledger.can_round_up(taker) && self.rounds_for_free(taker)))
            && self
                .cost(giver.into())
                .is_some_and(|start| self.cost(taker.into()) == Some(start + cost))
    }
}

struct Search {
    distances: Vec<i32>,
    queue: VecDeque<usize>,
    queued: Vec<bool>,
}

impl Search {
    fn reach(&mut self, node: usize, distance: i32) {
        // No simple path is this cheap. The bound makes the search end whatever it is given.
        let lowest = -MOVE * self.distances.len() as i32;
        if distance < self.distances[node] && distance > lowest {
            self.distances[node] = distance;
            if !std::mem::replace(&mut self.queued[node], true) {
                self.queue.push_back(node);
            }
        }
    }
}

fn excess(ledger: &Ledger, node: usize) -> i32 {
    ledger
        .accounts
        .get(node)
        .map_or(ledger.overbooked, |account| account.surplus())
}

/// Pushes until the ledger is balanced. False if it cannot be.
pub(super) fn balance(market: &mut impl Market, ledger: &mut Ledger) -> bool {
    while !ledger.is_balanced() {
        let prices = Prices::search(market, ledger);
        if !push(market, ledger, &prices) {
            return false;
        }
    }
    true
}

/// Sends all that it can along cheapest paths, as in Dinic's algorithm. False if nothing went.
pub(super) fn push(market: &mut impl Market, ledger: &mut Ledger, prices: &Prices) -> bool {
    let nodes = prices.distances.len();
    let mut pusher = Pusher {
        market,
        ledger,
        distances: &prices.distances,
        alive: prices
            .distances
            .iter()
            .copied()
            .zip(0..)
            .filter(|&(distance, _)| distance != UNREACHED)
            .collect(),
        tried: vec![0; nodes],
        dice: Dice(0),
    };
    let mut progress = false;
    for node in 0..nodes {
        while excess(pusher.ledger, node) > 0 && pusher.pass_on(node) {
            progress = true;
        }
    }
    progress
}

struct Pusher<'a, M> {
    market: &'a mut M,
    ledger: &'a mut Ledger,
    distances: &'a [i32],
    /// By distance, the nodes that may still lead somewhere.
    alive: BTreeSet<(i32, Rank)>,
    /// How many of each member's holdings have proved useless.
    tried: Vec<usize>,
    dice: Dice,
}

impl<M: Market> Pusher<'_, M> {
    /// Whether a node that has just been given one more can keep it or pass it on.
    fn absorbs(&mut self, node: usize) -> bool {
        excess(self.ledger, node) <= 0 || self.pass_on(node)
    }

    fn pass_on(&mut self, node: usize) -> bool {
        let passed = if node == self.ledger.accounts.len() {
            self.round_someone_down(node)
        } else {
            self.round_up(node as Rank) || self.give_a_range(node as Rank)
        };
        if !passed {
            self.alive.remove(&(self.distances[node], node as Rank));
        }
        passed
    }

    fn try_rounding(&mut self, rank: Rank, by: i32, then: usize) -> bool {
        self.ledger.round(rank, by);
        let absorbed = self.absorbs(then);
        if !absorbed {
            self.ledger.round(rank, -by);
        }
        absorbed
    }

    fn round_up(&mut self, rank: Rank) -> bool {
        let (rounding, account) = (self.ledger.accounts.len(), self.ledger.of(rank));
        account.quota < account.ceiling
            && self
                .alive
                .contains(&(self.distances[usize::from(rank)] + 1, rounding as Rank))
            && self.try_rounding(rank, 1, rounding)
    }

    fn round_someone_down(&mut self, rounding: usize) -> bool {
        while self.tried[rounding] < rounding {
            let rank = self.tried[rounding] as Rank;
            self.tried[rounding] += 1;
            let account = self.ledger.of(rank);
            if account.quota > account.floor
                && self.alive.contains(&(self.distances[rounding] + 1, rank))
                && self.try_rounding(rank, -1, rank.into())
            {
                return true;
            }
        }
        false
    }

    fn give_a_range(&mut self, giver: Rank) -> bool {
        while let Some(range) = self.market.holding(giver, self.tried[usize::from(giver)]) {
            while let Some(taker) = self.next_taker(range, giver) {
                self.hand_over(range, giver, taker);
                if self.absorbs(taker.into()) {
                    return true;
                }
                self.hand_over(range, taker, giver);
            }
            self.tried[usize::from(giver)] += 1;
        }
        false
    }

    fn next_taker(&mut self, range: usize, giver: Rank) -> Option<Rank> {
        let offer = self.market.offer(range, giver)?;
        let distance = self.distances[usize::from(giver)] + offer.cost(giver) * MOVE + 1;
        let returner = offer
            .returners()
            .find(|&rank| self.alive.contains(&(distance - MOVE, rank)));
        // Starting anywhere keeps one taker from getting all of one giver's ranges.
        let pivot = self.dice.below(self.ledger.accounts.len() as u32) as Rank;
        let after = offer.takers.iter().map(|run| run.start.max(pivot)..run.end);
        let mut runs = after
            .chain(offer.takers.iter().cloned())
            .filter(|run| !run.is_empty());
        returner.or_else(|| {
            runs.find_map(|run| {
                Some(
                    self.alive
                        .range((distance, run.start)..(distance, run.end))
                        .next()?
                        .1,
                )
            })
        })
    }

    fn hand_over(&mut self, range: usize, giver: Rank, taker: Rank) {
        self.market.hand_over(range, giver, taker);
        self.ledger.accounts[usize::from(giver)].held -= 1;
        self.ledger.accounts[usize::from(taker)].held += 1;
    }
}
