//! What is kept of a ring's own objects: its HashRing, its ConfigMaps and its history.

use k8s_openapi::api::apps::v1::ControllerRevision;
use k8s_openapi::api::core::v1::ConfigMap;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::{Metadata, Slim};
use crate::api::{HashRing, HashRingSpec, HashRingStatus, RING_KEY, RING_LABEL, annotations};
use crate::membership::Labels;
use crate::operator::published::Contents;

pub(in crate::operator) const DIGEST_ANNOTATION: &str = "hashring.dev/digest";
pub(in crate::operator) const SERIAL_ANNOTATION: &str = "hashring.dev/epoch";

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct RingResource {
    pub uid: String,
    pub generation: i64,
    pub deleting: bool,
    pub annotations: Labels,
    pub spec: Result<HashRingSpec, String>,
    pub status: HashRingStatus,
}

impl RingResource {
    pub(in crate::operator) fn has_published(&self) -> bool {
        self.status.revision > Some(0)
    }
}

/// A later release's CRD may admit a spec that this one cannot read. Its status then says so.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::operator) struct RingFields {
    spec: Value,
    status: Value,
}

impl Slim for RingResource {
    type Kind = HashRing;
    type Fields = RingFields;

    fn of(mut metadata: Metadata, RingFields { spec, status }: RingFields) -> Self {
        metadata.annotations.retain(|key, _| {
            key == annotations::LOST || key.starts_with(annotations::CONFIRMATION_PREFIX)
        });
        Self {
            uid: metadata.uid,
            generation: metadata.generation,
            deleting: metadata.deletion_timestamp.is_some(),
            annotations: metadata.annotations,
            spec: serde_path_to_error::deserialize(spec)
                .map_err(|error| format!("spec.{}: {}", error.path(), error.inner())),
            status: serde_json::from_value(status).unwrap_or_default(),
        }
    }
}

/// The marks by which an object is known to be a ring's.
#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Ownership {
    pub uid: String,
    pub ring_label: Option<String>,
    /// The kind, name and UID of its controller.
    pub controller: Option<(String, String, String)>,
}

impl Ownership {
    fn of(metadata: &Metadata) -> Self {
        Self {
            uid: metadata.uid.clone(),
            ring_label: metadata.labels.get(RING_LABEL).cloned(),
            controller: (metadata.controller())
                .map(|owner| (owner.kind.clone(), owner.name.clone(), owner.uid.clone())),
        }
    }

    pub(in crate::operator) fn is_controlled_by(&self, uid: &str) -> bool {
        self.controller
            .as_ref()
            .is_some_and(|(_, _, controller)| controller == uid)
    }

    /// After a restore from backup the label is left, with no owner or with one whose UID is gone.
    pub(in crate::operator) fn is_adoptable_by(&self, ring: &str) -> bool {
        self.ring_label.as_deref() == Some(ring)
            && self
                .controller
                .as_ref()
                .is_none_or(|(kind, name, _)| kind == "HashRing" && name == ring)
    }
}

#[derive(Deserialize)]
pub(in crate::operator) struct Data<T> {
    data: Option<T>,
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct StoredRing {
    pub ownership: Ownership,
    pub contents: Contents,
    /// Its other keys, which are all that a ring's confirmations have.
    pub entries: Labels,
    /// Whether the contents are exactly as an operator wrote them.
    pub intact: bool,
    /// With the other labels, annotations and owners, which an update must not drop.
    pub metadata: Metadata,
}

impl Slim for StoredRing {
    type Kind = ConfigMap;
    type Fields = Data<Labels>;

    fn of(metadata: Metadata, Data { data }: Data<Labels>) -> Self {
        let mut data = data.unwrap_or_default();
        let contents = Contents {
            ring: data.remove(RING_KEY).unwrap_or_default(),
            state: data.remove(Contents::STATE_KEY).unwrap_or_default(),
        };
        Self {
            ownership: Ownership::of(&metadata),
            intact: metadata.annotations.get(DIGEST_ANNOTATION) == Some(&contents.digest()),
            contents,
            entries: data,
            metadata,
        }
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::operator) struct HistoryEntry {
    pub ownership: Ownership,
    pub serial: u64,
}

impl Slim for HistoryEntry {
    type Kind = ControllerRevision;
    type Fields = IgnoredAny;
    const METADATA_ONLY: bool = true;

    fn group(entry: &Metadata) -> Option<&String> {
        entry.labels.get(RING_LABEL)
    }

    fn of(metadata: Metadata, _: IgnoredAny) -> Self {
        let serial = metadata.annotations.get(SERIAL_ANNOTATION);
        Self {
            ownership: Ownership::of(&metadata),
            serial: serial.and_then(|serial| serial.parse().ok()).unwrap_or(0),
        }
    }
}

/// An entry with the state that it holds. These are read when they are needed, and not watched.
#[derive(Debug, PartialEq)]
pub(in crate::operator) struct Record {
    pub entry: HistoryEntry,
    pub contents: Option<Contents>,
}

impl Slim for Record {
    type Kind = ControllerRevision;
    type Fields = Data<Contents>;

    fn of(metadata: Metadata, Data { data }: Data<Contents>) -> Self {
        Self {
            entry: HistoryEntry::of(metadata, IgnoredAny),
            contents: data,
        }
    }
}
