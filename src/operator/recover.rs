//! Finding the true previous ring, whatever has happened to its ConfigMap.

use super::decide::Problem;
use super::published::{Contents, Published};
use super::watch::{RingResource, StoredRing};
use crate::api::RING_LABEL;
use crate::ring;

/// Refuses a ConfigMap that is someone else's.
pub(super) fn check_ours(
    stored: &StoredRing,
    ring: &str,
    resource: &RingResource,
) -> Result<(), Problem> {
    let marks = &stored.ownership;
    let written = resource
        .status
        .checkpoint
        .as_ref()
        .and_then(|checkpoint| checkpoint.config_map_uid.as_ref());
    if marks.is_controlled_by(&resource.uid)
        || marks.is_adoptable_by(ring)
        || written == Some(&marks.uid)
    {
        return Ok(());
    }
    let name = stored.metadata.name.as_deref().unwrap_or_default();
    let message = format!(
        "ConfigMap {name:?} exists and is not this ring's, so it is left alone; delete it, or recreate the ring with another spec.configMapName. A ConfigMap with no owner and the label {RING_LABEL}={ring} is adopted"
    );
    Err(Problem::new("ConfigMapNotOurs", message))
}

/// The first of the candidates that is a ring.
pub(super) fn first_readable<'a>(
    candidates: impl IntoIterator<Item = &'a Contents>,
) -> Result<Option<Published>, Problem> {
    for contents in candidates {
        match Published::read(contents) {
            Ok(published) => return Ok(Some(published)),
            // Falling back to an older state would undo what a newer release has done since.
            Err(error @ ring::Error::UnsupportedVersion(_)) => {
                return Err(Problem::new("StoredRingTooNew", error.to_string()));
            }
            Err(_) => {}
        }
    }
    Ok(None)
}
