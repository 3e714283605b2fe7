//! Durations as Kubernetes users write them: `500ms`, `2s`, `1h30m`.

use std::time::Duration;

pub(super) const PATTERN: &str = r"^([0-9]{1,5}(\.[0-9]{1,3})?(ms|s|m|h)){1,4}$";
pub(super) const PATTERN_OR_NEVER: &str = r"^(Never|([0-9]{1,5}(\.[0-9]{1,3})?(ms|s|m|h)){1,4})$";

pub(crate) fn parse(text: &str) -> Result<Duration, String> {
    match text.parse::<kube::core::Duration>() {
        Ok(duration) if !duration.is_negative() => Ok(duration.into()),
        _ => Err(format!(
            "{text:?} is not a duration such as 500ms, 2s or 5m"
        )),
    }
}
