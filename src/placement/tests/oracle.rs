//! The fewest copies that any balanced, spread ring moves: a textbook minimum-cost flow on the
//! whole graph of ranges, domains and members. Exact, and only fast enough for small rings.

use std::collections::VecDeque;

use super::{owners, table};
use crate::placement::shares::{Shares, whole_bounds};
use crate::ring::Ring;

/// A lower bound becomes an edge so cheap that every optimum fills it.
const REWARD: i64 = -1_000_000;

pub(super) fn fewest_copies(old: &Ring, new: &Ring) -> usize {
    let Shares { spread, copies, .. } = Shares::new(&new.document().scheme, new.members());
    let (ranges, seats) = (table(new).ranges(), copies.len());
    let (source, sink, first_member) = (0, 1, 2);
    let mut graph = Graph::new(first_member + seats + ranges * spread.domains.len());

    for (seat, share) in copies.iter().enumerate() {
        let (floor, ceiling) = whole_bounds(share * ranges as f64);
        graph.bounded(first_member + seat, sink, floor.into(), ceiling.into());
    }
    for range in 0..ranges {
        let node = |domain: usize| first_member + seats + range * spread.domains.len() + domain;
        let held_by = owners(old, range, ranges);
        graph.edge(source, node(0), spread.replicas() as i64, 0);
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
                let seat = usize::from(domain.seats.start);
                let is_new = !held_by.contains(&new.member(spread.members[seat]).name.as_str());
                graph.edge(node(index), first_member + seat, 1, is_new.into());
            }
        }
    }
    let (flow, cost) = graph.solve(source, sink);
    assert_eq!(
        flow as usize,
        ranges * spread.replicas(),
        "the fair shares cannot be met"
    );
    let moves = cost - graph.required * REWARD;
    assert!(moves < -REWARD, "a lower bound cannot be met");
    moves as usize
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
