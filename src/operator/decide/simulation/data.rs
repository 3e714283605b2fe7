//! A model store under acknowledged handoff, as unhelpful as the contract allows: routers lag by up
//! to an interval, a write reaches no more than a quorum, and members delete as soon as they may.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::INTERVAL;
use crate::membership::Moment;
use crate::ring::{Member, Ring, mix};

const KEYS: usize = 24;

#[derive(Default)]
pub(super) struct Data {
    /// The rings that a router may still have, each with the moment that it was published.
    rings: Vec<(Moment, Ring)>,
    /// By member, the version of each key. Disks outlive their pods.
    disks: BTreeMap<String, [u64; KEYS]>,
    acknowledged: [u64; KEYS],
}

fn position(key: usize) -> u64 {
    mix(key as u64 + 1)
}

fn some<'a>(
    members: impl Iterator<Item = &'a Member>,
    count: usize,
    random: &mut Rng,
) -> Vec<&'a str> {
    let mut names: Vec<&str> = members.map(|member| member.name.as_str()).collect();
    random.shuffle(&mut names);
    names[..count].to_vec()
}

impl Data {
    pub(super) fn publish(&mut self, ring: Ring, now: Moment) {
        if ring.members().is_empty() {
            return;
        }
        for (name, disk) in &mut self.disks {
            let released = |key: &usize| {
                ring.at(position(*key))
                    .writers()
                    .all(|member| member.name != *name)
            };
            (0..KEYS).filter(released).for_each(|key| disk[key] = 0);
        }
        self.rings.push((now, ring));
    }

    /// Copies what a member is to receive: from the giver, or from a quorum.
    pub(super) fn fetch(&mut self, ring: &Ring, receiver: &str, random: &mut Rng) {
        let (Some(handoff), Some(table)) = (&ring.document().handoff, &ring.document().table)
        else {
            return;
        };
        for key in 0..KEYS {
            let transfer =
                handoff.transfer_of((position(key) >> (64 - table.ranges().ilog2())) as usize);
            let replicas = ring.at(position(key));
            let Some(transfer) = transfer.filter(|transfer| {
                transfer
                    .fetchers(replicas.ids())
                    .any(|id| ring.member(id).name == receiver)
            }) else {
                continue;
            };
            let giver = transfer
                .from
                .filter(|_| random.bool())
                .map(|id| vec![ring.member(id).name.as_str()]);
            let copied = self.newest(
                &giver.unwrap_or_else(|| some(replicas.iter(), replicas.quorum(), random)),
                key,
            );
            let held = &mut self.disks.entry(receiver.into()).or_default()[key];
            *held = copied.max(*held);
        }
    }

    fn newest(&self, members: &[&str], key: usize) -> u64 {
        members
            .iter()
            .filter_map(|&name| Some(self.disks.get(name)?[key]))
            .max()
            .unwrap_or(0)
    }

    /// Writes one key and reads all, each through a router of its own.
    pub(super) fn exercise(
        &mut self,
        now: Moment,
        random: &mut Rng,
        coverage: &mut BTreeMap<&'static str, usize>,
    ) {
        while self
            .rings
            .get(1)
            .is_some_and(|(published, _)| *published + INTERVAL <= now)
        {
            self.rings.remove(0);
        }
        let Some((_, ring)) = random.choice(&self.rings) else {
            return;
        };
        let key = random.usize(..KEYS);
        let replicas = ring.at(position(key));
        self.acknowledged[key] += 1;
        for name in some(replicas.writers(), replicas.write_quorum(), random) {
            self.disks.entry(name.into()).or_default()[key] = self.acknowledged[key];
        }

        for key in 0..KEYS {
            let replicas = self.rings[random.usize(..self.rings.len())]
                .1
                .at(position(key));
            let asked = some(replicas.iter(), replicas.quorum(), random);
            assert_eq!(
                self.newest(&asked, key),
                self.acknowledged[key],
                "a stale read of key {key} from {asked:?}"
            );
        }
        *coverage.entry("read across rings").or_default() +=
            usize::from(self.rings[0].1.revision() != ring.revision());
    }
}
