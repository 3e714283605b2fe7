//! Jump consistent hash (Lamping and Veach, 2014).

/// The bucket of a 64-bit key among `buckets`.
pub(super) fn bucket(mut key: u64, buckets: usize) -> usize {
    let mut bucket = 0;
    loop {
        key = key.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        let stride = f64::from(1_u32 << 31) / f64::from((key >> 33) as u32 + 1);
        let next = (f64::from(bucket + 1) * stride) as i64;
        if next >= buckets as i64 {
            return bucket as usize;
        }
        bucket = next as u32;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_top_bits_all_set_do_not_overflow_as_they_do_in_guava() {
        assert_eq!(super::bucket(17_068_571_456_203_592_619, 100), 3);
    }
}
