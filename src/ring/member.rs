use std::cmp::Ordering;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

/// An index into a ring's members.
pub(crate) type MemberId = u16;

const MAX_NAME_BYTES: usize = 253;
const WEIGHTS: RangeInclusive<f64> = 1e-6..=1e9;

/// One server of a ring.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its identity: the name of its pod, or the name given in `spec.members`.
    pub name: String,
    /// `host:port`, or a bare host for a Service without ports. `None` once its pod is gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Its zone, or the empty string if it has none.
    #[serde(default)]
    pub zone: String,
    /// Its capacity, relative to the other members.
    pub weight: f64,
    /// Its health, which has no bearing on what it owns.
    pub state: State,
    /// Its domain at each level of topology, widest first, unless that is just the zone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) domains: Option<Vec<String>>,
    /// It is only still listed because it has ranges to hand over.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) leaving: bool,
    /// In a fenced ring: the disk that its ranges are on, as the member named it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) storage: Option<String>,
}

/// Whether a member can serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum State {
    /// It is serving.
    Up,
    /// It is unready, terminating or absent.
    Down,
}

impl Member {
    /// A member of weight 1 that is up and has no address.
    pub(crate) fn new(name: impl Into<String>, zone: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            address: None,
            zone: zone.into(),
            weight: 1.0,
            state: State::Up,
            domains: None,
            leaving: false,
            storage: None,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.state == State::Up
    }

    /// Its domains, widest first.
    pub(crate) fn path(&self) -> &[String] {
        self.domains
            .as_deref()
            .unwrap_or(std::slice::from_ref(&self.zone))
    }

    /// Call this after `zone` is set: a path that only repeats the zone is not stored.
    pub(crate) fn set_path(&mut self, path: Vec<String>) {
        self.domains = (path != std::slice::from_ref(&self.zone)).then_some(path);
    }
}

/// Names are any text that fits on a tab-separated line.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        Err(format!("must be 1 to {MAX_NAME_BYTES} bytes long"))
    } else if name.chars().any(char::is_control) {
        Err(format!("{name:?} must not contain a control character"))
    } else {
        Ok(())
    }
}

pub(crate) fn check_weight(weight: f64) -> Result<(), String> {
    if WEIGHTS.contains(&weight) {
        return Ok(());
    }
    let (least, most) = WEIGHTS.into_inner();
    Err(format!(
        "must be a positive number from {least} to {most}, not {weight}"
    ))
}

/// Orders names with a trailing number by that number: `cache-9` before `cache-10`.
pub(crate) fn natural_order(left: &str, right: &str) -> Ordering {
    fn key(name: &str) -> (&str, usize, &str) {
        let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
        (stem, name.len(), name)
    }
    key(left).cmp(&key(right))
}
