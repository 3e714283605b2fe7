//! The fewest copies that any balanced, spread ring moves: a textbook minimum-cost flow on the
//! whole graph of ranges, domains and members. Exact, and only fast enough for small rings.

use std::collections::VecDeque;

use super::{owners, table};
use crate::placement::shares::{Shares, whole_bounds};
use crate::ring::{Ring, Spread};

/// A lower bound becomes an edge so cheap that every optimum fills it.
const REWARD: i64 = -1_000_000;
const SOURCE: usize = 0;
const SINK: usize = 1;
const FIRST_MEMBER: usize = 2;

pub(super) fn fewest_copies(old: &Ring, new: &Ring) -> usize {
    let (mut graph, spread) = graph_of(old, new);
    let (flow, cost) = graph.solve(SOURCE, SINK);
    assert_eq!(
        flow as usize,
        table(new).ranges() * spread.replicas(),
        "the fair shares cannot be met"
    );
    let moves = cost - graph.required * REWARD;
    assert!(moves < -REWARD, "a lower bound cannot be met");
    moves as usize
}

/// The flow's dual: by rank, a price on holding a copy at which every range of the new ring has its
/// cheapest holders. Panics unless the new ring moves the fewest copies, as no such prices exist.
pub(super) fn copy_prices(old: &Ring, new: &Ring) -> Vec<i64> {
    let (mut graph, spread) = graph_of(old, new);
    for (range, row) in table(new).rows().enumerate() {
        for (rank, _) in (0..)
            .zip(&spread.members)
            .filter(|(_, id)| row.contains(id))
        {
            let domains = spread
                .ancestry(rank)
                .map(|domain| node(&spread, range, domain));
            let mut head = SINK;
            for tail in [FIRST_MEMBER + usize::from(rank)]
                .into_iter()
                .chain(domains)
                .chain([SOURCE])
            {
                graph.carry(tail, head);
                head = tail;
            }
        }
    }
    let potentials = graph.potentials();
    let members = &potentials[FIRST_MEMBER..][..spread.members.len()];
    members
        .iter()
        .map(|member| potentials[SINK] - member)
        .collect()
}

fn node(spread: &Spread, range: usize, domain: usize) -> usize {
    FIRST_MEMBER + spread.members.len() + range * spread.domains.len() + domain
}

/// Each range's replicas flow down its own tree of domains to the members.
fn graph_of(old: &Ring, new: &Ring) -> (Graph, Spread) {
    let Shares { spread, copies, .. } = Shares::new(&new.document().scheme, new.members());
    let ranges = table(new).ranges();
    let mut graph = Graph::new(node(&spread, ranges, 0));

    for (rank, share) in copies.iter().enumerate() {
        let (floor, ceiling) = whole_bounds(share * ranges as f64);
        graph.bounded(FIRST_MEMBER + rank, SINK, floor.into(), ceiling.into());
    }
    for range in 0..ranges {
        let node = |domain: usize| node(&spread, range, domain);
        let held_by = owners(old, range, ranges);
        graph.edge(SOURCE, node(0), spread.replicas() as i64, 0);
        for (index, domain) in spread.domains.iter().enumerate() {
            for &child in &domain.children {
                graph.bounded(
                    node(index),
                    node(child),
                    spread.domains[child].least.into(),
                    spread.domains[child].most.into(),
                );
            }
            if domain.children.is_empty() {
                let rank = usize::from(domain.ranks.start);
                let is_new = !held_by.contains(&new.member(spread.members[rank]).name.as_str());
                graph.edge(node(index), FIRST_MEMBER + rank, 1, is_new.into());
            }
        }
    }
    (graph, spread)
}

struct Graph {
    /// Head, room and cost. An edge's reverse is its neighbour.
    edges: Vec<(usize, i64, i64)>,
    leaving: Vec<Vec<usize>>,
    required: i64,
}

impl Graph {
    fn new(nodes: usize) -> Self {
        Self {
            edges: Vec::new(),
            leaving: vec![Vec::new(); nodes],
            required: 0,
        }
    }

    fn edge(&mut self, from: usize, to: usize, room: i64, cost: i64) {
        for (tail, edge) in [(from, (to, room, cost)), (to, (from, 0, -cost))] {
            self.leaving[tail].push(self.edges.len());
            self.edges.push(edge);
        }
    }

    fn bounded(&mut self, from: usize, to: usize, least: i64, most: i64) {
        self.required += least;
        for (room, cost) in [(least, REWARD), (most - least, 0)]
            .into_iter()
            .filter(|&(room, _)| room > 0)
        {
            self.edge(from, to, room, cost);
        }
    }

    /// Sends one unit along the cheapest edge between two nodes.
    fn carry(&mut self, from: usize, to: usize) {
        let is_open = |index: &usize| self.edges[*index].0 == to && self.edges[*index].1 > 0;
        let index = self.leaving[from].iter().copied().find(is_open);
        let index = index.expect("the ring keeps within every upper bound");
        self.edges[index].1 -= 1;
        self.edges[index ^ 1].1 += 1;
    }

    /// Bellman-Ford from all nodes at once, over the edges that have room.
    fn potentials(&self) -> Vec<i64> {
        let nodes = self.leaving.len();
        let mut potentials = vec![0; nodes];
        let mut queue: VecDeque<_> = (0..nodes).map(|node| (node, 0, 0)).collect();
        while let Some((node, potential, hops)) = queue.pop_front() {
            if potential > potentials[node] {
                continue;
            }
            assert!(hops < nodes, "a cycle would make the flow cheaper");
            for &index in &self.leaving[node] {
                let (head, room, cost) = self.edges[index];
                if room > 0 && potential + cost < potentials[head] {
                    potentials[head] = potential + cost;
                    queue.push_back((head, potential + cost, hops + 1));
                }
            }
        }
        potentials
    }

    /// Successive shortest paths, one unit at a time.
    fn solve(&mut self, source: usize, sink: usize) -> (i64, i64) {
        let (mut flow, mut total) = (0, 0);
        loop {
            let mut best = vec![(i64::MAX, 0); self.leaving.len()];
            best[source].0 = 0;
            let mut queue = VecDeque::from([(source, 0)]);
            while let Some((node, distance)) = queue.pop_front() {
                if distance > best[node].0 {
                    continue;
                }
                for &index in &self.leaving[node] {
                    let (head, room, cost) = self.edges[index];
                    if room > 0 && distance + cost < best[head].0 {
                        best[head] = (distance + cost, index);
                        queue.push_back((head, distance + cost));
                    }
                }
            }
            if best[sink].0 == i64::MAX {
                return (flow, total);
            }
            let mut node = sink;
            while node != source {
                let index = best[node].1;
                self.edges[index].1 -= 1;
                self.edges[index ^ 1].1 += 1;
                node = self.edges[index ^ 1].0;
            }
            (flow, total) = (flow + 1, total + best[sink].0);
        }
    }
}
