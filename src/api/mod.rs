//! The `HashRing` resource, and the names that go with it.

pub(crate) mod annotations;
pub(crate) mod confirmations;
pub(crate) mod crd;
pub(crate) mod duration;
pub(crate) mod reference;
mod settings;
pub(crate) mod spec;
pub(crate) mod status;

pub(crate) use settings::{Settings, Source};
pub(crate) use spec::{HashRing, HashRingSpec};
pub(crate) use status::HashRingStatus;

/// The ConfigMap key that routers read.
pub(crate) const RING_KEY: &str = "ring.json";
/// Marks a ConfigMap or a history entry as a ring's; the value is the HashRing's name.
pub(crate) const RING_LABEL: &str = "hashring.dev/ring";

pub(crate) fn default_config_map_name(ring: &str) -> String {
    format!("{ring}-ring")
}

impl HashRingSpec {
    pub(crate) fn config_map_name(&self, ring: &str) -> String {
        (self.config_map_name.clone()).unwrap_or_else(|| default_config_map_name(ring))
    }
}

impl HashRing {
    pub(crate) fn config_map_name(&self) -> String {
        (self.spec).config_map_name(self.metadata.name.as_deref().unwrap_or_default())
    }
}

/// A fraction as a percentage, with enough digits that a small share does not read as zero.
pub(crate) fn percent(fraction: f64) -> String {
    let digits = if fraction.abs() < 5e-7 {
        1
    } else if fraction.abs() < 0.001 {
        3
    } else if fraction.abs() < 0.01 {
        2
    } else {
        1
    };
    format!(
        "{:.digits$}%",
        if fraction.abs() < 5e-7 {
            0.0
        } else {
            fraction * 100.0
        }
    )
}
