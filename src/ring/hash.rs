//! From a key to its position.
//!
//! A position is a hash stretched to 64 bits with its order kept, so that one table and one search
//! serve every hash. Its *token* is the same place as the hash's own users would write it.

use md5::{Digest, Md5};
use sha1::Sha1;
use xxhash_rust::xxh3::xxh3_64;

use super::{Algorithm, Dialect, Hash, Scheme};

const SIGN: u64 = 1 << 63;
static XMODEM: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Hasher {
    hash: Hash,
    /// Ketama reads four bytes of an MD5 digest, little-endian, where others read eight, big-endian.
    ketama: bool,
    /// twemproxy puts the empty key at zero without hashing it.
    twemproxy: bool,
    tag: Option<[u8; 2]>,
}

impl Hasher {
    pub(super) fn of(scheme: &Scheme) -> Self {
        Self {
            hash: scheme.hash,
            ketama: scheme.algorithm == Algorithm::Ketama,
            twemproxy: scheme.dialect == Some(Dialect::Twemproxy),
            tag: scheme.hash_tag.as_bytes().try_into().ok(),
        }
    }

    /// The position of a key, with the hash tag applied.
    #[inline]
    pub(crate) fn position(&self, key: &[u8]) -> u64 {
        match (self.hash, self.tag) {
            (Hash::XXH3, None) => xxh3_64(key),
            _ if self.twemproxy && key.is_empty() => 0,
            (_, None) => self.hash(key),
            (_, Some(tag)) => self.hash(tagged_part(key, tag).unwrap_or(key)),
        }
    }

    /// The position of exactly these bytes.
    pub(super) fn hash(&self, bytes: &[u8]) -> u64 {
        let value = match self.hash {
            Hash::XXH3 => xxh3_64(bytes),
            Hash::MD5 if self.ketama => md5_words(bytes)[0].into(),
            Hash::MD5 => leading_word(&Md5::digest(bytes)),
            Hash::SHA1 => leading_word(&Sha1::digest(bytes)),
            Hash::CRC32 => crc32fast::hash(bytes).into(),
            Hash::Murmur3 => murmur3::murmur3_32_of_slice(bytes, 0).into(),
            Hash::CassandraMurmur3 => cassandra_token(bytes).cast_unsigned() ^ SIGN,
            Hash::TwemproxyFNV1a => twemproxy_fnv1a(bytes).into(),
            Hash::CRC16 => XMODEM.checksum(bytes).into(),
        };
        value << self.unused_bits()
    }

    fn unused_bits(&self) -> u32 {
        match self.hash {
            Hash::CRC16 => 64 - Scheme::REDIS_SLOTS.ilog2(),
            Hash::MD5 if self.ketama => 32,
            Hash::CRC32 | Hash::Murmur3 | Hash::TwemproxyFNV1a => 32,
            Hash::XXH3 | Hash::MD5 | Hash::SHA1 | Hash::CassandraMurmur3 => 0,
        }
    }

    /// A position as a Redis slot, a signed Cassandra token, or the hash's plain value.
    pub(crate) fn token(&self, position: u64) -> i128 {
        match self.hash {
            Hash::CassandraMurmur3 => (position ^ SIGN).cast_signed().into(),
            _ => (position >> self.unused_bits()).into(),
        }
    }
}

/// What lies between the first opening character and the next closing one, unless that is empty.
fn tagged_part(key: &[u8], [open, close]: [u8; 2]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == open)? + 1..];
    let length = rest.iter().position(|&byte| byte == close)?;
    (length > 0).then(|| &rest[..length])
}

fn leading_word(digest: &[u8]) -> u64 {
    digest
        .iter()
        .take(8)
        .fold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// An MD5 digest as ketama reads it.
pub(super) fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = u128::from_le_bytes(Md5::digest(bytes).into());
    [0, 32, 64, 96].map(|shift| (digest >> shift) as u32)
}

/// twemproxy's `fnv1a_64`: the 64-bit constants cut to 32 bits, over C's signed `char` as on x86.
fn twemproxy_fnv1a(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x8422_2325, |hash: u32, &byte| {
        (hash ^ i32::from(byte.cast_signed()).cast_unsigned()).wrapping_mul(0x1b3)
    })
}

/// Cassandra's Murmur3 sign-extends the bytes after the last whole block, which no stock
/// implementation can be made to do.
fn cassandra_token(key: &[u8]) -> i64 {
    const C1: u64 = 0x87c3_7b91_1142_53d5;
    const C2: u64 = 0x4cf5_ad43_2745_937f;
    let scramble_low = |word: u64| word.wrapping_mul(C1).rotate_left(31).wrapping_mul(C2);
    let scramble_high = |word: u64| word.wrapping_mul(C2).rotate_left(33).wrapping_mul(C1);
    let finish = |mut word: u64| {
        for factor in [0xff51_afd7_ed55_8ccd, 0xc4ce_b9fe_1a85_ec53] {
            word = (word ^ word >> 33).wrapping_mul(factor);
        }
        word ^ word >> 33
    };
    if key.is_empty() {
        return i64::MIN;
    }

    let (blocks, tail) = key.as_chunks::<16>();
    let (mut low, mut high) = (0_u64, 0_u64);
    for block in blocks.iter().copied().map(u128::from_le_bytes) {
        low = (low ^ scramble_low(block as u64))
            .rotate_left(27)
            .wrapping_add(high);
        low = low.wrapping_mul(5).wrapping_add(0x52dc_e729);
        high = (high ^ scramble_high((block >> 64) as u64))
            .rotate_left(31)
            .wrapping_add(low);
        high = high.wrapping_mul(5).wrapping_add(0x3849_5ab5);
    }
    let mut words = [0_u64; 2];
    for (index, &byte) in tail.iter().enumerate() {
        words[index / 8] ^= i64::from(byte.cast_signed()).cast_unsigned() << (index % 8 * 8);
    }
    low ^= scramble_low(words[0]) ^ key.len() as u64;
    high ^= scramble_high(words[1]) ^ key.len() as u64;
    low = low.wrapping_add(high);
    high = high.wrapping_add(low);
    match finish(low).wrapping_add(finish(high)).cast_signed() {
        i64::MIN => i64::MAX,
        token => token,
    }
}

/// SplitMix64's output function: a cheap bijection in which every bit affects every other.
#[inline]
pub(crate) fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn twemproxy_hash_reads_bytes_as_signed() {
        assert_eq!(twemproxy_fnv1a(b"apple"), 1_488_911_807);
        assert_eq!(twemproxy_fnv1a("é".as_bytes()), 3_033_280_513);
    }

    #[test]
    fn cassandra_tokens_sign_extend_the_tail() {
        assert_eq!(cassandra_token(&[0xfe; 8]), -8_927_430_733_708_461_935);
        assert_eq!(cassandra_token(b""), i64::MIN);
    }

    #[test]
    fn cassandra_tokens_equal_stock_murmur3_when_the_tail_is_ascii() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in 1..100 {
            let byte = |index| random.u8(..=if index < length / 16 * 16 { 255 } else { 127 });
            let key: Vec<u8> = (0..length).map(byte).collect();
            let stock = murmur3::murmur3_x64_128_of_slice(&key, 0) as i64;
            assert_eq!(cassandra_token(&key), stock, "{key:?}");
        }
    }

    #[test]
    fn only_the_first_tag_counts_and_only_when_it_is_not_empty() {
        let part = |key: &'static str| tagged_part(key.as_bytes(), *b"{}");
        assert_eq!(part("a{b}c{d}"), Some(&b"b"[..]));
        assert_eq!(part("a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(part("a{}{b}"), None);
        assert_eq!(part("a}b{"), None);
    }

    #[test]
    fn a_redis_token_is_the_slot() {
        let hasher = Hasher::of(&Scheme::new(Algorithm::RedisSlots, Dialect::default()));
        assert_eq!(hasher.token(hasher.position(b"123456789")), 0x31c3);
        assert_eq!(hasher.token(u64::MAX), 16_383);
    }
}
