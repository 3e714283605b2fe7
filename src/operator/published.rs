//! A ring as the operator stores it: `ring.json` for routers, and its own notes in `state.json`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use crate::membership::storage::Storage;
use crate::membership::{Memory, Moment, StorageId, Workload};
use crate::placement::steps::Distance;
use crate::ring::{self, Document, MAX_MEMBERS, Member};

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
    #[serde(skip_serializing_if = "is_default")]
    newcomers: Vec<(Moment, Vec<usize>)>,
    #[serde(skip_serializing_if = "is_default")]
    vacancies: usize,
    #[serde(skip_serializing_if = "is_default")]
    namespaces: Vec<(String, Vec<usize>)>,
}

fn by_index<T: Clone>(values: &BTreeMap<String, T>, members: &[Member]) -> Vec<(usize, T)> {
    let value =
        |(index, member): (usize, &Member)| Some((index, values.get(&member.name)?.clone()));
    members.iter().enumerate().filter_map(value).collect()
}

fn by_name<T>(values: Vec<(usize, T)>, members: &[Member]) -> BTreeMap<String, T> {
    let named = |(index, value): (usize, T)| Some((members.get(index)?.name.clone(), value));
    values.into_iter().filter_map(named).collect()
}

fn grouped<T: Ord>(values: Vec<(usize, T)>) -> Vec<(T, Vec<usize>)> {
    let mut groups = BTreeMap::<T, Vec<usize>>::new();
    (values.into_iter()).for_each(|(index, value)| groups.entry(value).or_default().push(index));
    groups.into_iter().collect()
}

fn ungrouped<T: Clone>(groups: Vec<(T, Vec<usize>)>) -> Vec<(usize, T)> {
    let each =
        |(value, indexes): (T, Vec<usize>)| indexes.into_iter().map(move |it| (it, value.clone()));
    groups.into_iter().flat_map(each).collect()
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
        let members = &document.members;
        let state = State {
            notes: notes.clone(),
            down_since: by_index(&memory.down_since, members),
            workloads: grouped(by_index(&memory.workloads, members)),
            storage: by_index(&memory.storage, members),
            newcomers: grouped(by_index(&memory.newcomers, members)),
            vacancies: memory.vacancies,
            namespaces: grouped(by_index(&memory.namespaces, members)),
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
        let (state, members) = (contents.read_state(), &document.members);
        let (notes, memory) = (
            state.notes,
            Memory {
                down_since: by_name(state.down_since, members),
                workloads: by_name(ungrouped(state.workloads), members),
                storage: by_name(state.storage, members),
                newcomers: by_name(ungrouped(state.newcomers), members),
                vacancies: state.vacancies.min(MAX_MEMBERS),
                namespaces: by_name(ungrouped(state.namespaces), members),
            },
        );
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
