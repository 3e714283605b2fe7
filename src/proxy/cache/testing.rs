//! Inputs for the parsers' property tests.

use fastrand::Rng;

use super::options::Consistency;
use super::route::Router;
use crate::ring::Ring;

/// Six members, and three replicas.
pub(crate) fn ring() -> Ring {
    Ring::from_json(include_bytes!("../../../examples/ring.json")).expect("the example is a ring")
}

pub(crate) fn router(ring: &Ring) -> Router<'_> {
    Router {
        ring: Some(ring),
        consistency: Consistency::Quorum,
    }
}

/// A few of `samples` in a row, most often with some damage done.
pub(crate) fn mangled(random: &mut Rng, samples: &[&str]) -> Vec<u8> {
    let sample = |random: &mut Rng| samples[random.usize(..samples.len())].as_bytes();
    let mut bytes: Vec<u8> = (0..random.usize(1..6))
        .flat_map(|_| sample(random))
        .copied()
        .collect();
    for _ in 0..random.usize(..4) {
        let start = random.usize(..=bytes.len());
        let end = (start + random.usize(..3)).min(bytes.len());
        let donor = sample(random);
        let patch = match random.u8(..8) {
            0 => vec![random.u8(..)],
            1 => b"18446744073709551615".to_vec(),
            2 => vec![donor[random.usize(..donor.len())]; random.usize(..1200)],
            _ => donor[random.usize(..donor.len())..]
                .iter()
                .copied()
                .take(random.usize(..9))
                .collect(),
        };
        bytes.splice(start..end, patch);
    }
    bytes
}
