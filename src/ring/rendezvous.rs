//! Weighted rendezvous hashing: every member scores every key, and the best scores win.

use xxhash_rust::xxh3::xxh3_64;

use super::{Member, MemberId, Picker, Rank, Row, Spread, mix};

#[derive(Debug)]
pub(super) struct Rendezvous {
    spread: Spread,
    /// By rank: the hash of the member's name, and its weight.
    contenders: Vec<(u64, f64)>,
}

impl Rendezvous {
    pub(super) fn new(members: &[Member], replicas: usize) -> Self {
        let spread = Spread::new(members, (0..members.len() as MemberId).collect(), replicas);
        let contender = |&id: &MemberId| {
            let member = &members[usize::from(id)];
            (xxh3_64(member.name.as_bytes()), member.weight)
        };
        Self {
            contenders: spread.members.iter().map(contender).collect(),
            spread,
        }
    }

    pub(super) fn replicas(&self, position: u64) -> Row {
        let scores = (0..).zip(&self.contenders).map(|(rank, &(seed, weight))| {
            let uniform = ((mix(position ^ seed) >> 12) as f64 + 0.5) / (1_u64 << 52) as f64;
            (rank, weight / -uniform.ln())
        });
        if self.spread.replicas() == 1 {
            return self.spread.members_in(best(scores).as_slice());
        }
        let scores: Vec<(Rank, f64)> = scores.collect();
        let mut picker = Picker::new(&self.spread);
        while let Some(rank) = best(
            scores
                .iter()
                .copied()
                .filter(|&(rank, _)| picker.admits(rank)),
        ) {
            picker.pick(rank);
        }
        self.spread.members_in(&picker.picked())
    }
}

fn best(scores: impl Iterator<Item = (Rank, f64)>) -> Option<Rank> {
    scores
        .max_by(|left, right| left.1.total_cmp(&right.1))
        .map(|(rank, _)| rank)
}
