//! Seeded property tests, and the checks that they share with the operator's simulation.

mod balanced;
mod computed;
mod oracle;
mod paced;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{PlanError, Request};
use crate::report::Report;
use crate::ring::{Algorithm, Dialect, Document, Member, MemberId, Policy, Ring, Scheme, Table};

pub(crate) fn scheme(replicas: u8, vnodes: u32) -> Scheme {
    Scheme {
        replication_factor: replicas,
        vnodes,
        ..Scheme::new(Algorithm::Balanced, Dialect::default())
    }
}

fn member(index: usize, zone: usize) -> Member {
    Member::new(format!("m-{index}"), format!("z{zone}"))
}

/// Members dealt over the zones in turn.
pub(crate) fn members(count: usize, zones: usize) -> Vec<Member> {
    (0..count)
        .map(|index| member(index, index % zones))
        .collect()
}

fn zones_of(sizes: &[usize]) -> Vec<Member> {
    let zones = sizes
        .iter()
        .enumerate()
        .flat_map(|(zone, &size)| std::iter::repeat_n(zone, size));
    zones
        .enumerate()
        .map(|(index, zone)| member(index, zone))
        .collect()
}

fn request<'a>(scheme: &'a Scheme, members: &'a [Member]) -> Request<'a> {
    static NOBODY: BTreeSet<String> = BTreeSet::new();
    Request {
        scheme,
        members,
        drained: &NOBODY,
        strict_level: 0,
    }
}

fn try_place(
    scheme: &Scheme,
    members: &[Member],
    previous: Option<&Ring>,
) -> Result<Ring, PlanError> {
    let empty = Ring::new(Document::empty("test", scheme.clone()))?;
    super::settle(request(scheme, members), previous.unwrap_or(&empty))
}

#[track_caller]
pub(crate) fn place(scheme: &Scheme, members: &[Member], previous: Option<&Ring>) -> Ring {
    try_place(scheme, members, previous).expect("the ring can be placed")
}

fn table(ring: &Ring) -> &Table {
    ring.document()
        .table
        .as_ref()
        .expect("the ring has a table")
}

/// The names of a range's replicas, counting in `ranges` ranges whatever the ring's own number.
pub(crate) fn owners(ring: &Ring, range: usize, ranges: usize) -> Vec<&str> {
    let position = (range as u64) << (64 - ranges.ilog2());
    let row = position >> (64 - table(ring).ranges().ilog2());
    let owners = table(ring).row(row as usize).iter();
    owners.map(|&id| ring.member(id).name.as_str()).collect()
}

/// How many copies, and how many primaries, of the new ring's ranges have a new holder.
fn moved(old: &Ring, new: &Ring) -> (usize, usize) {
    let ranges = table(new).ranges();
    (0..ranges).fold((0, 0), |(copies, primaries), range| {
        let (was, now) = (owners(old, range, ranges), owners(new, range, ranges));
        (
            copies + now.iter().filter(|name| !was.contains(name)).count(),
            primaries + usize::from(was[0] != now[0]),
        )
    })
}

/// How many of these members each domain of a level has.
pub(crate) fn domain_sizes<'a>(
    members: impl Iterator<Item = &'a Member>,
    level: usize,
) -> BTreeMap<&'a [String], usize> {
    let mut sizes = BTreeMap::new();
    members.for_each(|member| *sizes.entry(&member.path()[..=level]).or_default() += 1);
    sizes
}

/// Checks spread from its definition, without the tree of bounds that the product uses.
#[track_caller]
pub(crate) fn assert_spread(ring: &Ring) {
    let roster = ring.document().roster();
    let replicas = ring
        .document()
        .scheme
        .replicas_among(roster.clone().count());
    let levels = roster
        .clone()
        .next()
        .map_or(0, |member| member.path().len());
    let available: Vec<_> = (0..levels)
        .map(|level| domain_sizes(roster.clone(), level))
        .collect();
    let rows: BTreeSet<Vec<MemberId>> = match ring.spans() {
        Some(spans) => spans.map(|span| span.replicas.to_vec()).collect(),
        None => (0..500)
            .map(|sample| ring.at(crate::ring::mix(sample)).ids().to_vec())
            .collect(),
    };
    for row in rows {
        assert_eq!(
            row.iter().collect::<BTreeSet<_>>().len(),
            replicas,
            "{row:?}"
        );
        if ring.document().scheme.policy == Policy::PreferBalance {
            continue;
        }
        for (level, available) in available.iter().enumerate() {
            let used = domain_sizes(row.iter().map(|&id| ring.member(id)), level);
            assert_eq!(
                used.len(),
                available.len().min(replicas),
                "level {level} of {row:?}"
            );
            if levels == 1 {
                let most = used.values().max().expect("a replica");
                let even = |(domain, held): (&&[String], &usize)| {
                    held + 1 >= *most || *held == available[domain]
                };
                assert!(used.iter().all(even), "{used:?} of {available:?}");
            }
        }
    }
}

#[track_caller]
pub(crate) fn assert_balanced(ring: &Ring) {
    let one_range = 1.0 / table(ring).ranges() as f64;
    let total: f64 = ring.document().roster().map(|member| member.weight).sum();
    for (member, holding) in ring.members().iter().zip(Report::of(ring).members) {
        let due_to_lead = if member.leaving {
            0.0
        } else {
            member.weight / total
        };
        assert!(
            (holding.holds - holding.fair_share).abs() < one_range,
            "copies of {member:?}: {holding:?}"
        );
        assert!(
            (holding.leads - due_to_lead).abs() < one_range,
            "primaries of {member:?}: {holding:?}, due {due_to_lead}"
        );
    }
}

/// A random ring, and random changes to it.
struct Scenario {
    random: Rng,
    scheme: Scheme,
    members: Vec<Member>,
    /// How many domains each domain has, level by level.
    branching: Vec<usize>,
    weights: &'static [f64],
    joined: usize,
    most: usize,
}

impl Scenario {
    fn new(seed: u64, most: usize, vnodes: u32) -> Self {
        let mut random = Rng::with_seed(seed);
        let replicas = [1, 2, 2, 3, 3, 3, 4, 5, 9][random.usize(..9)];
        let policy = if random.u8(..4) == 0 {
            Policy::PreferBalance
        } else {
            Policy::PreferSpread
        };
        let levels = [1, 1, 1, 2, 3, 4][random.usize(..6)];
        let mut scenario = Self {
            scheme: Scheme {
                policy,
                ..scheme(replicas, vnodes)
            },
            members: Vec::new(),
            branching: (0..levels)
                .map(|_| random.usize(1..=if levels == 1 { 5 } else { 3 }))
                .collect(),
            weights: [
                &[1.0][..],
                &[1.0, 2.0, 3.0],
                &[0.1, 0.7, 1.0, 1.0, 2.5, 20.0],
            ][random.usize(..3)],
            joined: 0,
            most,
            random,
        };
        (0..scenario.random.usize(1..=most)).for_each(|_| scenario.join());
        scenario
    }

    fn new_member(&mut self, name: String) -> Member {
        let path: Vec<String> = self
            .branching
            .iter()
            .map(|&count| format!("d{}", self.random.usize(..count)))
            .collect();
        let mut member = Member::new(name, &path[0]);
        member.set_path(path);
        member.weight = self.weights[self.random.usize(..self.weights.len())];
        member
    }

    fn join(&mut self) {
        self.joined += 1;
        let member = self.new_member(format!("m-{}", self.joined));
        self.members.push(member);
    }

    /// One to three joins, leaves, moves and changes of weight, or now and then of the replicas.
    fn change(&mut self) {
        for _ in 0..[1, 1, 2, 3][self.random.usize(..4)] {
            let index = self.random.usize(..self.members.len());
            match self.random.u8(..20) {
                0..8 if self.members.len() < self.most => self.join(),
                0..15 if self.members.len() > 1 => drop(self.members.remove(index)),
                19 => self.scheme.replication_factor = self.random.u8(1..=5),
                _ => self.members[index] = self.new_member(self.members[index].name.clone()),
            }
        }
    }

    fn place(&self, previous: Option<&Ring>) -> Ring {
        place(&self.scheme, &self.members, previous)
    }
}
