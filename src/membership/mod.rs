//! Observations in, members out.

use std::time::Duration;

/// The parts of a spec that decide who is a member.
#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub topology_keys: Vec<String>,
    /// Which of the keys is the zone, if one is.
    pub zone_level: Option<usize>,
    pub settle_time: Duration,
    pub remove_after: Option<Duration>,
    pub max_remove_percent: u8,
    /// Members must be a StatefulSet's first ordinals, without a gap.
    pub by_ordinal: bool,
}
