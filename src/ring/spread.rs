//! Which sets of members may hold a range together.
//!
//! Members are the leaves of a tree of domains. Every domain has a least and a most number of any
//! one range's replicas, and a set is well spread when it keeps within all of them. Such sets are
//! the bases of a matroid, which is why greedy choices and one-for-one swaps are enough everywhere.

use std::ops::Range;

use super::{Member, MemberId, Row};

/// A member's number in the order of the tree's leaves. A domain's members have consecutive ranks.
pub(crate) type Rank = u16;

#[derive(Debug)]
pub(crate) struct Domain {
    pub ranks: Range<Rank>,
    pub children: Vec<usize>,
    pub least: u8,
    pub most: u8,
    parent: Option<usize>,
    depth: usize,
}

#[derive(Debug)]
pub(crate) struct Spread {
    /// Parents come before their children; the root is first, and members are domains of one.
    pub domains: Vec<Domain>,
    /// The member of each rank.
    pub members: Vec<MemberId>,
    leaves: Vec<usize>,
}

impl Spread {
    /// The widest spread of `replicas` replicas over the `included` members: as many domains as
    /// there are at every level, and where domains are too few, shared as evenly as can be.
    pub(crate) fn new(members: &[Member], mut included: Vec<MemberId>, replicas: usize) -> Self {
        included.sort_by_key(|&id| members[usize::from(id)].path());
        let paths: Vec<_> = included
            .iter()
            .map(|&id| members[usize::from(id)].path())
            .collect();
        let mut spread = Self {
            domains: Vec::new(),
            members: included,
            leaves: Vec::new(),
        };
        spread.grow(&paths, 0..paths.len() as Rank, None);
        spread.set_bounds(replicas.min(paths.len()) as u8);
        spread
    }

    pub(crate) fn replicas(&self) -> usize {
        self.domains[0].most.into()
    }

    /// How many domains there are at a level of topology; level 0 is the widest.
    pub(crate) fn domains_at(&self, level: usize) -> usize {
        self.domains
            .iter()
            .filter(|domain| domain.depth == level + 1)
            .count()
    }

    /// A rank's own domain of one, then each wider one up to the root.
    pub(crate) fn ancestry(&self, rank: Rank) -> impl Iterator<Item = usize> {
        let leaf = self.leaves[usize::from(rank)];
        std::iter::successors(Some(leaf), |&index| self.domains[index].parent)
    }

    /// The rank of each of a ring's `count` members that has one.
    pub(crate) fn ranks(&self, count: usize) -> Vec<Option<Rank>> {
        let mut ranks = vec![None; count];
        for (rank, &id) in (0..).zip(&self.members) {
            ranks[usize::from(id)] = Some(rank);
        }
        ranks
    }

    pub(crate) fn members_in(&self, ranks: &[Rank]) -> Row {
        ranks
            .iter()
            .map(|&rank| self.members[usize::from(rank)])
            .collect()
    }

    fn grow(&mut self, paths: &[&[String]], ranks: Range<Rank>, parent: Option<usize>) -> usize {
        let index = self.domains.len();
        let depth = parent.map_or(0, |parent| self.domains[parent].depth + 1);
        let inside = &paths[ranks.start.into()..ranks.end.into()];
        let mut start = ranks.start;
        self.domains.push(Domain {
            ranks,
            children: Vec::new(),
            least: 0,
            most: 1,
            parent,
            depth,
        });
        if inside.first().is_some_and(|path| depth > path.len()) {
            self.leaves.push(index);
            return index;
        }
        for group in
            inside.chunk_by(|left, right| depth < left.len() && left[depth] == right[depth])
        {
            let end = start + group.len() as Rank;
            let child = self.grow(paths, start..end, Some(index));
            self.domains[index].children.push(child);
            start = end;
        }
        index
    }

    fn set_bounds(&mut self, replicas: u8) {
        // From this depth down, domains are plentiful and none holds two replicas. Above it, they
        // are scarce and each holds at least one.
        let plentiful = 1
            + (0..)
                .find(|&level| self.domains_at(level) >= replicas.into())
                .unwrap_or(0);
        let mut limits = vec![(0, 0); self.domains.len()];
        for (index, domain) in self.domains.iter().enumerate().rev() {
            let sum = |(a, b): (usize, usize), &child: &usize| {
                let (needs, fits): (usize, usize) = limits[child];
                (a + needs, b + fits)
            };
            let (needs, fits) = domain.children.iter().fold((0, 0), sum);
            limits[index] = if domain.depth < plentiful {
                (needs.max(1), fits)
            } else {
                (0, 1)
            };
        }

        (self.domains[0].least, self.domains[0].most) = (replicas, replicas);
        for index in 0..self.domains.len() {
            let Domain {
                least,
                most,
                ref children,
                ..
            } = self.domains[index];
            let children = children.clone();
            let held =
                |child: usize, even: u8| usize::from(even).clamp(limits[child].0, limits[child].1);
            let total = |even: u8| {
                children
                    .iter()
                    .map(|&child| held(child, even))
                    .sum::<usize>()
            };
            let low = (0..=replicas)
                .rfind(|&even| total(even) <= least.into())
                .unwrap_or(0);
            let high = (0..=replicas)
                .find(|&even| total(even) >= most.into())
                .unwrap_or(replicas);
            for &child in &children {
                self.domains[child].least = held(child, low) as u8;
                self.domains[child].most = held(child, high) as u8;
            }
        }
    }
}

/// Builds one range's replicas one by one, never making a choice that cannot be completed.
pub(crate) struct Picker<'a> {
    spread: &'a Spread,
    /// Per domain: the replicas picked inside it, or reserved for its children's least numbers.
    committed: Vec<u8>,
    /// The domains that must hold a replica.
    required: Vec<usize>,
    picked: Row,
    decisive: Vec<usize>,
    enclosing: Vec<(Rank, bool)>,
    openings: Vec<Range<Rank>>,
}

impl<'a> Picker<'a> {
    pub(crate) fn new(spread: &'a Spread) -> Self {
        let domains = &spread.domains;
        let reserved = |domain: &Domain| {
            domain
                .children
                .iter()
                .map(|&child| domains[child].least)
                .sum()
        };
        Self {
            spread,
            committed: domains.iter().map(reserved).collect(),
            required: (0..domains.len())
                .filter(|&index| domains[index].least > 0)
                .collect(),
            picked: Row::default(),
            decisive: Vec::new(),
            enclosing: Vec::new(),
            openings: Vec::new(),
        }
    }

    pub(crate) fn picked(&self) -> Row {
        self.picked
    }

    pub(crate) fn is_full(&self) -> bool {
        self.picked.len() == self.spread.replicas()
    }

    /// Whether a domain takes one more replica; `None` if that is for its parent to say.
    fn verdict(&self, index: usize) -> Option<bool> {
        let (domain, committed) = (&self.spread.domains[index], self.committed[index]);
        (committed < domain.least || committed >= domain.most).then_some(committed < domain.least)
    }

    pub(crate) fn admits(&self, rank: Rank) -> bool {
        self.spread
            .ancestry(rank)
            .find_map(|index| self.verdict(index))
            == Some(true)
    }

    /// Picks a rank if the spread admits it.
    pub(crate) fn pick(&mut self, rank: Rank) -> bool {
        if !self.admits(rank) {
            return false;
        }
        for index in self.spread.ancestry(rank) {
            self.committed[index] += 1;
            if self.committed[index] <= self.spread.domains[index].least {
                break;
            }
        }
        self.picked.push(rank);
        true
    }

    /// Starts again, and picks each of `ranks` that is admitted until the set is full.
    pub(crate) fn restart(&mut self, ranks: impl IntoIterator<Item = Rank>) -> Row {
        for &rank in std::mem::take(&mut self.picked).iter() {
            for index in self.spread.ancestry(rank) {
                self.committed[index] -= 1;
                if self.committed[index] < self.spread.domains[index].least {
                    break;
                }
            }
        }
        for rank in ranks {
            if self.pick(rank) && self.is_full() {
                break;
            }
        }
        self.picked
    }

    /// Every rank that is admitted, as ascending runs. Takes time in the number of replicas, not
    /// of members: a domain that is neither required nor used can only repeat its parent's verdict.
    pub(crate) fn openings(&mut self) -> &[Range<Rank>] {
        let mut decisive = std::mem::take(&mut self.decisive);
        decisive.clone_from(&self.required);
        for &rank in self.picked.iter() {
            let optional = |&index: &usize| self.spread.domains[index].least == 0;
            decisive.extend(self.spread.ancestry(rank).take_while(optional));
        }
        decisive.sort_unstable();
        decisive.dedup();

        self.openings.clear();
        let mut reached = 0;
        for &index in &decisive {
            if let Some(open) = self.verdict(index) {
                let ranks = &self.spread.domains[index].ranks;
                self.sweep(&mut reached, ranks.start);
                self.enclosing.push((ranks.end, open));
            }
        }
        self.sweep(&mut reached, self.spread.members.len() as Rank);
        self.decisive = decisive;
        &self.openings
    }

    /// Advances to rank `until`, giving each rank the verdict of the narrowest domain around it.
    fn sweep(&mut self, reached: &mut Rank, until: Rank) {
        while let Some(&(end, open)) = self.enclosing.last() {
            let stop = end.min(until);
            if open && *reached < stop {
                self.openings.push(*reached..stop);
            }
            *reached = stop;
            if end > until {
                break;
            }
            self.enclosing.pop();
        }
    }
}

/// The replicas at each stop of a circle: the first well spread set on a clockwise walk from it.
pub(super) fn walk(members: &[Member], stops: &[MemberId], replicas: usize) -> super::Table {
    let mut present = stops.to_vec();
    present.sort_unstable();
    present.dedup();
    let spread = Spread::new(members, present, replicas);
    let ranks = spread.ranks(members.len());
    let rank = |id: &MemberId| ranks[usize::from(*id)];

    // A walk from one stop earlier can only choose among that stop and this walk's choices.
    let mut picker = Picker::new(&spread);
    let mut ahead = picker.restart(stops.iter().filter_map(rank));
    let mut table = super::Table::new(stops.len(), spread.replicas());
    for (index, stop) in stops.iter().enumerate().rev() {
        ahead = picker.restart(rank(stop).into_iter().chain(ahead.iter().copied()));
        table.set_row(index, &spread.members_in(&ahead));
    }
    table
}
