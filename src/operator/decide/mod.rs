//! The reconcile, as a pure function: `(spec, observations, previous ring, now)` in, and
//! `(ring, findings, next deadline)` out. It keeps no state, so a restart loses none. Status is made
//! of the findings in a second call, so that routers need not wait for it.

mod advance;
mod clock;
mod conditions;
mod confirmed;
mod events;
mod holders;
mod jobs;
mod members;
mod plan;
mod scaling;
#[cfg(test)]
mod simulation;
mod status;
mod step;
mod timers;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::published::{Notes, Published};
use crate::api::confirmations::Confirmations;
use crate::api::status::Checkpoint;
use crate::api::{HashRingStatus, Settings};
use crate::membership::{Labels, Memory, Moment, Observations, Survey};
use crate::placement::{self, PlanError};
use crate::report::Copies;
use crate::ring::{Document, Member, Ring};
pub(super) use clock::{Clock, micro_time, now};
pub(super) use events::Event;
pub(super) use jobs::{Job, Results};
pub(super) use status::{Findings, account, stalled};
use step::{Step, Waiting};
use timers::Timers;

#[derive(Debug)]
pub(super) struct Input<'a> {
    pub name: &'a str,
    pub generation: i64,
    pub settings: &'a Settings,
    pub status: &'a HashRingStatus,
    /// The HashRing's own annotations.
    pub annotations: &'a Labels,
    pub confirmations: &'a Confirmations,
    pub previous: Option<&'a Published>,
    /// False if `previous` is being restored or adopted, so that routers may not have it yet.
    pub previous_is_live: bool,
    pub seen: &'a Observations,
    /// The pod selector of `spec.scale`'s StatefulSet.
    pub selector: Option<&'a str>,
    /// Something outside the ring that is wrong. It freezes ownership, but not health.
    pub obstacle: Option<&'a Problem>,
    /// What is wrong with the operator's own work on this ring, though it holds nothing up.
    pub troubles: &'a [Problem],
    pub results: &'a Results,
    pub now: Moment,
    pub clock: Clock,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// What the ConfigMap should hold. `None` leaves it alone.
    pub ring: Option<Arc<Published>>,
    pub findings: Findings,
    /// To be told once the ring is written.
    pub ring_events: Vec<Event>,
    /// What the confirmations' ConfigMap should hold. `None` if the ring needs none.
    pub confirmations: Option<Labels>,
    /// The size to give `spec.scale`'s StatefulSet.
    pub resize: Option<u32>,
    /// What has to be worked out before the ring can go further.
    pub job: Option<Job>,
    /// Whether the last target may be asked for again.
    pub needs_target: bool,
    /// When to look again if nothing happens first.
    pub deadline: Option<Moment>,
}

#[derive(Debug)]
pub(super) struct Account {
    pub status: HashRingStatus,
    /// To be told once the status is written.
    pub events: Vec<Event>,
    /// `None` until the ring has been measured.
    pub gauges: Option<Gauges>,
}

/// Figures that status only has as text.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Gauges {
    pub imbalance: f64,
    pub last_moved: f64,
    pub remaining: f64,
    /// `None` if the ring could not be read.
    pub copies: Option<Copies>,
}

/// Why a ring cannot follow its spec.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Problem {
    pub reason: &'static str,
    pub message: String,
}

impl Problem {
    pub(super) fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self {
            reason,
            message: message.into(),
        }
    }

    pub(super) fn internal() -> Self {
        Self::new(
            "InternalError",
            "planning failed, which is a bug; see the operator's log",
        )
    }
}

impl From<PlanError> for Problem {
    fn from(error: PlanError) -> Self {
        Self::new(error.reason(), error.to_string())
    }
}

impl Input<'_> {
    fn checkpoint(&self) -> Option<&Checkpoint> {
        self.status.checkpoint.as_ref()
    }
}

/// What the stages have decided, for status to tell.
#[derive(Clone, Debug)]
struct Decision {
    ring: Arc<Published>,
    waiting: Option<Waiting>,
    problem: Option<Problem>,
    events: Vec<Event>,
}

pub(super) fn decide(input: &Input) -> Outcome {
    let outcome = match input.previous {
        Some(previous) => stages(input, previous),
        None => stages(input, &blank_ring(input)),
    };
    outcome.unwrap_or_else(|problem| Outcome {
        ring: None,
        findings: Findings(Err(problem)),
        ring_events: Vec::new(),
        confirmations: None,
        resize: None,
        job: None,
        needs_target: true,
        deadline: None,
    })
}

/// From what is seen to the ring that is published. A pod that joins is wanted by the survey, waits
/// out the timers, and gets its ranges step by step.
fn stages(input: &Input, previous: &Published) -> Result<Outcome, Problem> {
    placement::check_carries_over(&previous.document, &input.settings.scheme)?;
    let survey = members::survey(input, previous);
    let timers = Timers::read(input, previous, &survey);
    let (current, events) = holders::update(input, previous, &survey, &timers);
    let next = advance::next(input, previous, current.clone(), &survey, &timers);
    // If the planned ring is unusable, health and holders are published all the same.
    let decision = publish(input, previous, &survey, next, &events).or_else(|error| {
        let problem = Some(error.into());
        publish(
            input,
            previous,
            &survey,
            Step { problem, ..current },
            &events,
        )
    })?;
    let resize = scaling::resize(input, previous, &timers);
    Ok(status::outcome(
        input, previous, &survey, timers, decision, resize,
    ))
}

/// Gives a step its epoch, its revision and its place in the history.
fn publish(
    input: &Input,
    previous: &Published,
    survey: &Survey,
    step: Step,
    events: &[Event],
) -> Result<Decision, PlanError> {
    let before = &previous.document;
    let unmoved = Document {
        members: survey.current.clone(),
        ..before.clone()
    };
    let (moved, mut notes) = (step.document != unmoved, step.notes);
    let epoch = match before.epoch.filter(|_| input.previous_is_live) {
        _ if step.document.members.is_empty() => None,
        Some(epoch) => Some(epoch.saturating_add(moved.into())),
        // Routers may have seen later rings than any that is left, but none later than the clock.
        None => Some(
            before
                .epoch
                .unwrap_or(0)
                .saturating_add(1)
                .max(input.now.0.unsigned_abs()),
        ),
    };
    let mut memory = survey.memory_after(&step.document.members, input.now);
    let listed: HashSet<&String> = step.document.members.iter().map(|it| &it.name).collect();
    memory.storage.retain(|name, _| listed.contains(name));
    let is_news = epoch != before.epoch
        || notes != previous.notes
        || memory.storage != previous.memory.storage;
    notes.serial += u64::from(is_news && epoch.is_some());

    let document = holders::withhold_empty(Document {
        epoch,
        ..step.document
    });
    // A ring without a table has its revision from the job that placed it.
    let document = match (moved, &document.table) {
        (true, Some(_)) => {
            placement::succeed(&Ring::new(before.clone())?, document)?.into_document()
        }
        (true, None) => document.check().map(|()| document)?,
        (false, _) => document,
    };
    if document.revision != before.revision {
        notes.changed_at = Some(input.now);
    }
    Ok(Decision {
        ring: Arc::new(Published {
            document,
            notes,
            memory,
        }),
        waiting: step.waiting,
        problem: step.problem,
        events: events.to_vec(),
    })
}

fn blank_ring(input: &Input) -> Published {
    // Should every copy of a ring be lost, its revisions at least do not start again.
    let revision = input
        .status
        .revision
        .and_then(|revision| revision.try_into().ok())
        .unwrap_or(0);
    Published {
        document: Document {
            revision,
            ..Document::empty(input.name, input.settings.scheme.clone())
        },
        notes: Notes::default(),
        memory: Memory::default(),
    }
}

/// A short name for a value, the same in every release.
fn fingerprint(value: &impl serde::Serialize) -> String {
    format!(
        "{:016x}",
        xxhash_rust::xxh3::xxh3_64(serde_json::json!(value).to_string().as_bytes())
    )
}

/// All that placement sees of the members that are not leaving.
fn roster(members: &[Member]) -> BTreeMap<&str, (&str, f64, &[String])> {
    let staying = members.iter().filter(|member| !member.leaving);
    staying
        .map(|member| {
            (
                member.name.as_str(),
                (member.zone.as_str(), member.weight, member.path()),
            )
        })
        .collect()
}

/// Names for a message: the first few, and how many more there are.
fn some_of<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 5;
    let names: Vec<&str> = names.into_iter().collect();
    match names.split_at_checked(SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
