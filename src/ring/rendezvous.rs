//! Weighted rendezvous hashing: every member scores every key, and the best scores win.

use xxhash_rust::xxh3::xxh3_64;

use super::{Member, MemberId, Picker, Row, Seat, Spread, mix};

#[derive(Debug)]
pub(super) struct Rendezvous {
    spread: Spread,
    /// By seat: the hash of the member's name, and its weight.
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
        let scores = (0..).zip(&self.contenders).map(|(seat, &(seed, weight))| {
            let uniform = ((mix(position ^ seed) >> 12) as f64 + 0.5) / (1_u64 << 52) as f64;
            (seat, weight / -uniform.ln())
        });
        if self.spread.replicas() == 1 {
            return self.spread.members_in(best(scores).as_slice());
        }
        let scores: Vec<(Seat, f64)> = scores.collect();
        let mut picker = Picker::new(&self.spread);
        while let Some(seat) = best(
            scores
                .iter()
                .copied()
                .filter(|&(seat, _)| picker.admits(seat)),
        ) {
            picker.pick(seat);
        }
        self.spread.members_in(&picker.picked())
    }
}

fn best(scores: impl Iterator<Item = (Seat, f64)>) -> Option<Seat> {
    scores
        .max_by(|left, right| left.1.total_cmp(&right.1))
        .map(|(seat, _)| seat)
}
