//! Counting frequent keys in fixed memory.
//!
//! Keys are hashed to buckets, and each bucket is a Misra-Gries summary: a key that finds no slot
//! takes one off every count there instead. A count is therefore never too high, so a cold key is
//! never called hot, and it is short by at most a quarter of its bucket's other requests.

use std::cmp::Reverse;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

const BUCKETS: usize = 256;
const SLOTS: usize = 4;
const MAX_KEPT_KEY_BYTES: usize = 256;
/// Most keys are displaced before they come again, so they are not worth copying until they do.
const COUNT_TO_NAME: u64 = 2;
/// In a trickle of requests every key has a large share, and none is a burden.
const MIN_HOT_COUNT: u64 = 100;

pub struct Sketch {
    buckets: Box<[Mutex<[Slot; SLOTS]>]>,
    total: AtomicU64,
    hot_share: f64,
}

#[derive(Clone, Default)]
pub(super) struct Slot {
    hash: u64,
    pub count: u64,
    pub key: Vec<u8>,
    pub is_truncated: bool,
}

impl Sketch {
    pub fn new(hot_share: f64) -> Self {
        Self {
            buckets: (0..BUCKETS).map(|_| Mutex::default()).collect(),
            total: AtomicU64::new(0),
            hot_share,
        }
    }

    /// Counts a request, and tells whether its key is hot.
    pub fn record(&self, key: &[u8]) -> bool {
        let total = self.total.fetch_add(1, Relaxed) + 1;
        let hash = xxh3_64(key);
        let mut slots = self.buckets[hash as usize % BUCKETS].lock();
        let own = slots.iter().position(|slot| slot.hash == hash);
        let Some(index) = own.or_else(|| slots.iter().position(|slot| slot.count == 0)) else {
            slots.iter_mut().for_each(|slot| slot.count -= 1);
            return false;
        };
        let slot = &mut slots[index];
        slot.hash = hash;
        slot.count += 1;
        if slot.count == COUNT_TO_NAME {
            key[..key.len().min(MAX_KEPT_KEY_BYTES)].clone_into(&mut slot.key);
            slot.is_truncated = key.len() > MAX_KEPT_KEY_BYTES;
        }
        self.is_hot(slot.count, total)
    }

    /// Halves every count, so that a key that was hot cools.
    pub fn decay(&self) {
        for bucket in &self.buckets {
            bucket.lock().iter_mut().for_each(|slot| slot.count /= 2);
        }
        self.total.fetch_sub(self.total() / 2, Relaxed);
    }

    pub(super) fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub(super) fn is_hot(&self, count: u64, total: u64) -> bool {
        count >= MIN_HOT_COUNT && count as f64 >= self.hot_share * total as f64
    }

    pub(super) fn busiest(&self, limit: usize) -> Vec<Slot> {
        let slots = self.buckets.iter().flat_map(|bucket| bucket.lock().clone());
        let mut named: Vec<Slot> = slots.filter(|slot| slot.count >= COUNT_TO_NAME).collect();
        named.sort_by_key(|slot| Reverse(slot.count));
        named.truncate(limit);
        named
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn among_many_keys_the_frequent_are_counted_closely_and_none_too_high() {
        let (sketch, mut random) = (Sketch::new(0.01), fastrand::Rng::with_seed(1));
        let mut truth = HashMap::<Vec<u8>, u64>::new();
        for _ in 0..200_000 {
            // Roughly Zipf, over a million keys.
            let key = format!("key-{}", 1e6_f64.powf(random.f64()) as u32).into_bytes();
            sketch.record(&key);
            *truth.entry(key).or_default() += 1;
        }
        let found: HashMap<_, _> = sketch
            .busiest(usize::MAX)
            .into_iter()
            .map(|slot| (slot.key, slot.count))
            .collect();
        assert!(found.iter().all(|(key, count)| count <= &truth[key]));
        let frequent: Vec<_> = truth.iter().filter(|&(_, &count)| count >= 2_000).collect();
        assert!(frequent.len() >= 5);
        let bucket = |key: &[u8]| xxh3_64(key) as usize % BUCKETS;
        for (key, count) in frequent {
            let neighbours = truth
                .iter()
                .filter(|(other, _)| *other != key && bucket(other) == bucket(key));
            let others: u64 = neighbours.map(|(_, count)| count).sum();
            assert!(count - found[key] <= others / SLOTS as u64);
        }
    }

    #[test]
    fn a_key_needs_both_a_share_and_a_count_to_be_hot_and_then_cools() {
        let sketch = Sketch::new(0.5);
        assert_eq!((0..200).position(|_| sketch.record(b"first")), Some(99));
        assert_eq!((0..200).filter(|_| sketch.record(b"first")).count(), 200);
        assert_eq!((0..400).position(|_| sketch.record(b"second")), Some(299));
        sketch.decay();
        sketch.decay();
        assert!(!sketch.record(b"second"));
    }

    #[test]
    fn a_long_key_is_kept_only_in_part() {
        let sketch = Sketch::new(0.01);
        (0..3).for_each(|_| assert!(!sketch.record(&[b'k'; 60_000])));
        let [slot] = &sketch.busiest(9)[..] else {
            panic!("one key was recorded")
        };
        assert_eq!(
            (slot.key.len(), slot.is_truncated, slot.count),
            (MAX_KEPT_KEY_BYTES, true, 3)
        );
    }
}
