//! A ring as the operator stores it: `ring.json` for routers, and its own notes in `state.json`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use crate::membership::storage::{Storage, StorageId};
use crate::membership::{Memory, Moment, Workload};
use crate::placement::steps::Distance;
use crate::ring::{self, Document};

#[derive(Debug)]
pub(crate) struct Published {
    /// Not a `Ring`: the operator looks no key up, and hashing a circle's points can take seconds.
    pub document: Document,
    pub notes: Notes,
    pub memory: Memory,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Notes {
    /// Counts every change but those of health and address. Each has an entry in the history.
    #[serde(rename = "epoch")]
    pub serial: u64,
    /// Counts the changes that the next must be an `interval` after.
    pub step: u64,
    /// The Service that the members came from.
    pub service: Option<String>,
    /// Identifies the settings and the roster that the ring was last planned for.
    pub planned_for: String,
    /// What is left of that plan; `None` once the ring has arrived.
    pub remaining: Option<Distance>,
    /// When ownership last changed.
    pub changed_at: Option<Moment>,
    /// What the members' storage was identified by.
    #[serde(skip_serializing_if = "is_default")]
    pub storage_kind: Storage,
    /// While copying: identifies what confirmations rest on.
    #[serde(skip_serializing_if = "is_default")]
    pub confirmed_on: Option<String>,
    /// Identifies each request of `hashring refill` that has been carried out, until it is removed.
    #[serde(skip_serializing_if = "is_default")]
    pub requests_done: BTreeSet<String>,
    /// The dead members whose loss has been accepted.
    #[serde(skip_serializing_if = "is_default")]
    pub given_up: BTreeSet<String>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// `state.json`. It refers to members by index, since their names would double the ConfigMap.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct State {
    #[serde(flatten)]
    notes: Notes,
    down_since: Vec<(usize, Moment)>,
    workloads: Vec<(Workload, Vec<usize>)>,
    #[serde(skip_serializing_if = "is_default")]
    storage: Vec<(usize, Vec<StorageId>)>,
}

/// The two keys, as text.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Contents {
    #[serde(rename = "ring.json")]
    pub ring: String,
    #[serde(rename = "state.json")]
    pub state: String,
}

impl Contents {
    pub(crate) const STATE_KEY: &str = "state.json";

    pub(super) fn of(document: &Document, notes: &Notes, memory: &Memory) -> Self {
        let mut workloads = BTreeMap::<Workload, Vec<usize>>::new();
        let (mut down_since, mut storage) = (Vec::new(), Vec::new());
        for (index, member) in document.members.iter().enumerate() {
            down_since.extend(
                memory
                    .down_since
                    .get(&member.name)
                    .map(|&since| (index, since)),
            );
            storage.extend((memory.storage.get(&member.name)).map(|ids| (index, ids.clone())));
            if let Some(workload) = memory.workloads.get(&member.name) {
                workloads.entry(workload.clone()).or_default().push(index);
            }
        }
        let state = State {
            notes: notes.clone(),
            down_since,
            workloads: workloads.into_iter().collect(),
            storage,
        };
        Self {
            ring: document.to_json(),
            state: serde_json::json!(state).to_string(),
        }
    }

    /// Stored beside them, this tells a hand edit from our own write.
    pub(crate) fn digest(&self) -> String {
        let mut digest = Xxh3::new();
        digest.update(self.ring.as_bytes());
        digest.update(self.state.as_bytes());
        format!("{:016x}", digest.digest())
    }

    /// Without reading the ring. Zero if the notes are missing.
    pub(crate) fn serial(&self) -> u64 {
        self.read_state().notes.serial
    }

    fn read_state(&self) -> State {
        serde_json::from_str(&self.state).unwrap_or_default()
    }
}

impl Published {
    /// The notes may be missing, as in a ConfigMap seeded from `hashring build`.
    pub(crate) fn read(contents: &Contents) -> Result<Self, ring::Error> {
        let document = Document::from_json(contents.ring.as_bytes())?;
        document.check()?;
        let State {
            notes,
            down_since,
            workloads,
            storage,
        } = contents.read_state();
        let name = |index: usize| Some(document.members.get(index)?.name.clone());
        let owned = |(workload, indexes): &(Workload, Vec<usize>)| {
            indexes
                .iter()
                .filter_map(|&index| Some((name(index)?, workload.clone())))
                .collect::<Vec<_>>()
        };
        let memory = Memory {
            down_since: down_since
                .into_iter()
                .filter_map(|(index, since)| Some((name(index)?, since)))
                .collect(),
            workloads: workloads.iter().flat_map(owned).collect(),
            storage: (storage.into_iter())
                .filter_map(|(index, ids)| Some((name(index)?, ids)))
                .collect(),
        };
        Ok(Self {
            document,
            notes,
            memory,
        })
    }

    pub(crate) fn contents(&self) -> Contents {
        Contents::of(&self.document, &self.notes, &self.memory)
    }
}
