//! The settings that decide how keys are hashed and placed.

use serde::{Deserialize, Serialize};

use super::MAX_REPLICAS;

const MAX_VNODES: u32 = 65_536;
const MAX_LABEL_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
pub(crate) enum Algorithm {
    #[default]
    Balanced,
    Classic,
    Ketama,
    Jump,
    Rendezvous,
    RedisSlots,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[allow(clippy::upper_case_acronyms)] // Spelled as users write them, also in messages.
pub(crate) enum Hash {
    XXH3,
    MD5,
    SHA1,
    CRC32,
    Murmur3,
    CassandraMurmur3,
    TwemproxyFNV1a,
    CRC16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
pub(crate) enum Dialect {
    #[default]
    Libketama,
    Twemproxy,
    Spymemcached,
    Nginx,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
pub(crate) enum Policy {
    #[default]
    PreferSpread,
    RequireSpread,
    PreferBalance,
}

impl Algorithm {
    /// Whether ownership is a stored table, rather than a function of the members.
    pub(crate) fn has_table(self) -> bool {
        matches!(self, Self::Balanced | Self::RedisSlots)
    }

    /// The key hashes that it works with, its default first.
    pub(crate) fn hashes(self, dialect: Dialect) -> &'static [Hash] {
        use Hash::*;
        match (self, dialect) {
            (Self::RedisSlots, _) => &[CRC16],
            (Self::Ketama, Dialect::Libketama | Dialect::Spymemcached) => &[MD5],
            (Self::Ketama, Dialect::Twemproxy) => &[TwemproxyFNV1a, MD5],
            (Self::Ketama, Dialect::Nginx) => &[CRC32],
            _ => &[
                XXH3,
                MD5,
                SHA1,
                CRC32,
                Murmur3,
                CassandraMurmur3,
                TwemproxyFNV1a,
            ],
        }
    }
}

/// A ring's settings, with every default filled in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Scheme {
    pub algorithm: Algorithm,
    pub hash: Hash,
    pub hash_tag: String,
    /// The template of a Classic point's label.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dialect: Option<Dialect>,
    pub replication_factor: u8,
    pub vnodes: u32,
    pub policy: Policy,
}

impl Scheme {
    pub(crate) const DEFAULT_LABEL: &str = "{member}-{index}";
    pub(crate) const DEFAULT_VNODES: u32 = 256;
    pub(crate) const REDIS_SLOTS: usize = 16_384;

    /// An algorithm with its defaults.
    pub(crate) fn new(algorithm: Algorithm, dialect: Dialect) -> Self {
        Self {
            algorithm,
            hash: algorithm.hashes(dialect)[0],
            hash_tag: if algorithm == Algorithm::RedisSlots {
                "{}"
            } else {
                ""
            }
            .into(),
            label: (algorithm == Algorithm::Classic).then(|| Self::DEFAULT_LABEL.into()),
            dialect: (algorithm == Algorithm::Ketama).then_some(dialect),
            replication_factor: 1,
            vnodes: Self::DEFAULT_VNODES,
            policy: Policy::default(),
        }
    }

    /// How many replicas a key has among so many members.
    pub(crate) fn replicas_among(&self, members: usize) -> usize {
        members.min(self.replication_factor.into())
    }

    /// Jump's buckets, and spymemcached's ties, depend on the order of the members.
    pub(crate) fn goes_by_list_order(&self) -> bool {
        self.algorithm == Algorithm::Jump || self.dialect == Some(Dialect::Spymemcached)
    }

    /// Whether both give every key the same position.
    pub(crate) fn hashes_like(&self, other: &Self) -> bool {
        let ketama = |scheme: &Self| scheme.algorithm == Algorithm::Ketama;
        self.hash == other.hash && self.hash_tag == other.hash_tag && ketama(self) == ketama(other)
    }

    /// Errors start with the setting's path in a HashRing's `spec`.
    pub(crate) fn check(&self) -> Result<(), String> {
        let Self {
            algorithm,
            hash,
            hash_tag,
            ..
        } = self;
        let hashes = algorithm.hashes(self.dialect.unwrap_or_default());
        let usable_label = |label: &str| {
            label.len() <= MAX_LABEL_BYTES
                && label.contains("{member}")
                && label.contains("{index}")
        };
        Err(
            if !(1..=MAX_REPLICAS).contains(&self.replication_factor.into()) {
                format!("replicationFactor: must be from 1 to {MAX_REPLICAS}")
            } else if !(1..=MAX_VNODES).contains(&self.vnodes) {
                format!("vnodes: must be from 1 to {MAX_VNODES}")
            } else if !hashes.contains(hash) {
                format!("hash: {hash:?} does not go with this algorithm; use one of {hashes:?}")
            } else if !matches!(hash_tag.as_bytes(), [] | [b'!'..=b'~', b'!'..=b'~']) {
                "hashTag: must be empty, or two ASCII characters such as \"{}\"".into()
            } else if *algorithm == Algorithm::RedisSlots && hash_tag != "{}" {
                "hashTag: RedisSlots always uses \"{}\"".into()
            } else if self.label.is_some() != (*algorithm == Algorithm::Classic) {
                "classic: goes with algorithm Classic, and no other".into()
            } else if !self.label.as_deref().is_none_or(usable_label) {
                format!(
                    "classic.label: must contain {{member}} and {{index}}, in at most {MAX_LABEL_BYTES} bytes"
                )
            } else if self.dialect.is_some() != (*algorithm == Algorithm::Ketama) {
                "ketama: goes with algorithm Ketama, and no other".into()
            } else if self.policy == Policy::PreferBalance && !algorithm.has_table() {
                "topology.policy: PreferBalance needs algorithm Balanced or RedisSlots".into()
            } else {
                return Ok(());
            },
        )
    }
}
