//! The reconcile, as a pure function: `(spec, observations, previous ring, now)` in, and
//! `(ring, status, next deadline)` out. It keeps no state, so a restart loses none.

mod clock;
mod conditions;
mod events;
mod plan;
mod scaling;
#[cfg(test)]
mod simulation;
mod status;
mod step;
mod timers;

use std::collections::BTreeMap;

use super::published::{Notes, Published};
use crate::api::status::Checkpoint;
use crate::api::{HashRingStatus, Settings, Source};
use crate::membership::{self, Labels, Memory, Moment, Observations, Survey};
use crate::placement::{self, Refusal};
use crate::ring::{Document, Member, Ring};
pub(super) use clock::{micro_time, now};
pub(super) use events::Event;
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
    pub previous: Option<&'a Published>,
    /// False if `previous` is being restored, so that routers may not have it yet.
    pub previous_is_live: bool,
    pub seen: &'a Observations,
    /// The pod selector of `spec.scale`'s StatefulSet.
    pub selector: Option<&'a str>,
    /// Something outside the ring that is wrong. It freezes ownership, but not health.
    pub obstacle: Option<&'a Problem>,
    pub now: Moment,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// What the ConfigMap should hold. `None` leaves it alone.
    pub ring: Option<Published>,
    pub status: HashRingStatus,
    /// To be told once the ring is written, and once the status is.
    pub ring_events: Vec<Event>,
    pub status_events: Vec<Event>,
    /// The size to give `spec.scale`'s StatefulSet.
    pub resize: Option<u32>,
    /// When to look again if nothing happens first.
    pub deadline: Option<Moment>,
    pub gauges: Gauges,
}

/// Figures that status only has as text.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Gauges {
    pub imbalance: f64,
    pub last_moved: f64,
    pub remaining: f64,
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
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.reason(), refusal.to_string())
    }
}

impl Input<'_> {
    fn checkpoint(&self) -> Option<&Checkpoint> {
        self.status.checkpoint.as_ref()
    }
}

/// What the stages have decided, for status to tell.
#[derive(Debug)]
struct Decision {
    ring: Published,
    waiting: Option<Waiting>,
    problem: Option<Problem>,
}

pub(super) fn decide(input: &Input) -> Outcome {
    let outcome = match input.previous {
        Some(previous) => stages(input, previous),
        None => blank_ring(input).and_then(|blank| stages(input, &blank)),
    };
    outcome.unwrap_or_else(|refusal| {
        stalled(input.status, input.generation, &refusal.into(), input.now)
    })
}

fn stages(input: &Input, previous: &Published) -> Result<Outcome, Refusal> {
    placement::check_carries_over(previous.ring.document(), &input.settings.scheme)?;
    let survey = members(input, previous);
    let timers = Timers::read(input, previous, &survey);
    let decision = next_ring(input, previous, &survey, &timers)?;
    let resize = scaling::resize(input, previous, &timers);
    Ok(status::outcome(
        input, previous, &survey, timers, decision, resize,
    ))
}

/// The outcome for a ring that must not be touched at all.
pub(super) fn stalled(
    status: &HashRingStatus,
    generation: i64,
    problem: &Problem,
    now: Moment,
) -> Outcome {
    let conditions = conditions::stamp(
        conditions::of_stalled(problem),
        &status.conditions,
        generation,
        now,
    );
    let next = HashRingStatus {
        observed_generation: generation,
        conditions,
        ..status.clone()
    };
    Outcome {
        ring: None,
        ring_events: Vec::new(),
        status_events: events::of_conditions(status, &next),
        status: next,
        resize: None,
        deadline: None,
        gauges: Gauges::default(),
    }
}

fn blank_ring(input: &Input) -> Result<Published, Refusal> {
    // Should every copy of a ring be lost, its revisions at least do not start again.
    let revision = input
        .status
        .revision
        .and_then(|revision| revision.try_into().ok())
        .unwrap_or(0);
    let ring = Ring::new(Document {
        revision,
        ..Document::empty(input.name, input.settings.scheme.clone())
    })?;
    Ok(Published {
        ring,
        notes: Notes::default(),
        memory: Memory::default(),
    })
}

fn members(input: &Input, previous: &Published) -> Survey {
    let members = previous.ring.members();
    match &input.settings.source {
        Source::Members(listed) => membership::survey_list(listed, members, &input.seen.lost),
        Source::Service(_) => membership::survey(
            &input.settings.rules,
            members,
            &previous.memory,
            input.seen,
            input.now,
        ),
    }
}

/// The previous ring with health brought up to date, moved on if it is time and nothing forbids it.
fn next_ring(
    input: &Input,
    previous: &Published,
    survey: &Survey,
    timers: &Timers,
) -> Result<Decision, Refusal> {
    let current = Step {
        document: Document {
            members: survey.current.clone(),
            ..previous.ring.document().clone()
        },
        notes: previous.notes.clone(),
        waiting: None,
    };
    let stay = |waiting, problem| {
        let ring = Published {
            ring: Ring::new(current.document.clone())?,
            notes: current.notes.clone(),
            memory: survey.memory.clone(),
        };
        Ok(Decision {
            ring,
            waiting,
            problem,
        })
    };
    let problem = obstacle(input, survey);
    if problem.is_some() || !timers.settled.is_over() || roster(&survey.wanted).is_empty() {
        return stay(None, problem);
    }
    let moved = step::next(input, current.clone(), survey, timers).and_then(|next| {
        if next.document == current.document && next.notes == current.notes {
            return stay(next.waiting, None);
        }
        Ok(Decision {
            ring: publish(input, previous, survey, next.document, next.notes)?,
            waiting: next.waiting,
            problem: None,
        })
    });
    moved.or_else(|refusal| stay(None, Some(refusal.into())))
}

fn obstacle(input: &Input, survey: &Survey) -> Option<Problem> {
    input.obstacle.cloned().or_else(|| {
        let pod = survey.without_ordinal.as_ref()?;
        let message =
            format!("Jump needs the pods of one StatefulSet, and {pod:?} is not among them");
        Some(Problem::new("JumpNeedsOrdinals", message))
    })
}

fn publish(
    input: &Input,
    previous: &Published,
    survey: &Survey,
    document: Document,
    mut notes: Notes,
) -> Result<Published, Refusal> {
    notes.service = input.settings.service_name().map(Into::into);
    let ring = placement::succeed(
        &previous.ring,
        Document {
            name: input.name.into(),
            pods: notes.service.is_some(),
            ..document
        },
    )?;
    notes.epoch += 1;
    if ring.revision() != previous.ring.revision() {
        notes.changed_at = Some(input.now);
    }
    Ok(Published {
        ring,
        notes,
        memory: survey.memory.clone(),
    })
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
