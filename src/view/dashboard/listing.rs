//! The dashboard's front page, which needs only the HashRings and none of their ConfigMaps.

use serde::Serialize;

use crate::api::HashRing;
use crate::report::Notice;
use crate::ring::Algorithm;

#[derive(Serialize)]
pub(super) struct Listing {
    namespace: String,
    rings: Vec<Entry>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    name: String,
    algorithm: Algorithm,
    revision: Option<i64>,
    up: Option<String>,
    imbalance: Option<String>,
    last_moved: Option<String>,
    notices: Vec<Notice>,
}

impl Listing {
    pub(super) fn of(namespace: &str, rings: &[HashRing]) -> Self {
        Self {
            namespace: namespace.into(),
            rings: rings.iter().map(Entry::of).collect(),
        }
    }
}

impl Entry {
    fn of(ring: &HashRing) -> Self {
        let status = ring.status.clone().unwrap_or_default();
        Self {
            name: ring.metadata.name.clone().unwrap_or_default(),
            algorithm: ring.spec.algorithm,
            revision: status.revision,
            up: status.up,
            imbalance: status.imbalance,
            last_moved: status.last_change.map(|change| change.copies_moved),
            notices: Notice::all_of(ring),
        }
    }
}
