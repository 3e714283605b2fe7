//! The reconcile, as a pure function: `(spec, observations, previous ring, now)` in, and
//! `(ring, status, next deadline)` out. It keeps no state, so a restart loses none.

mod advance;
mod clock;
mod conditions;
mod events;
mod scaling;
mod settling;
#[cfg(test)]
mod simulation;
mod status;

use std::collections::BTreeMap;

use super::published::{Notes, Published};
use crate::api::status::Checkpoint;
use crate::api::{HashRingStatus, Settings, Source};
use crate::membership::{self, Labels, Memory, Moment, Observations, Survey};
use crate::placement::report::Report;
use crate::placement::{self, Refusal};
use crate::ring::{Document, Member, Ring};
use advance::Waiting;
pub(super) use clock::{micro_time, now};
pub(super) use events::Event;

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

/// What one reconcile has found out so far.
#[derive(Debug, Default)]
struct Findings {
    problem: Option<Problem>,
    waiting: Option<Waiting>,
    checkpoint: Checkpoint,
    deadline: Option<Moment>,
}

impl Findings {
    /// Whether a moment has come. If not, the ring is looked at again then.
    fn is_due(&mut self, moment: Moment, now: Moment) -> bool {
        if moment > now {
            self.deadline = self.deadline.into_iter().chain([moment]).min();
        }
        moment <= now
    }
}

pub(super) fn decide(input: &Input) -> Outcome {
    match try_decide(input) {
        Ok(outcome) => outcome,
        Err(refusal) => stalled(input.status, input.generation, &refusal.into(), input.now),
    }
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

fn try_decide(input: &Input) -> Result<Outcome, Refusal> {
    let blank;
    let previous = match input.previous {
        Some(previous) => previous,
        None => {
            blank = blank_ring(input)?;
            &blank
        }
    };
    placement::check_carries_over(previous.ring.document(), &input.settings.scheme)?;
    let survey = survey(input, previous);
    let mut findings = Findings {
        problem: input.obstacle.cloned(),
        deadline: survey.deadline,
        ..Findings::default()
    };
    findings.checkpoint.config_map_uid = input
        .status
        .checkpoint
        .as_ref()
        .and_then(|checkpoint| checkpoint.config_map_uid.clone());
    settling::note_step(input, previous, &mut findings);
    if let Some(pod) = &survey.without_ordinal {
        let message =
            format!("Jump needs the pods of one StatefulSet, and {pod:?} is not among them");
        findings
            .problem
            .get_or_insert(Problem::new("JumpNeedsOrdinals", message));
    }

    let next = next_ring(input, previous, &survey, &mut findings)?;
    let resize = scaling::resize(input, previous, &mut findings);
    if next.notes.step != previous.notes.step {
        findings.checkpoint.step = None;
    }
    let report = Report::of(&next.ring);
    let ring_events = events::of_ring(previous, &next);
    let mut status_events = events::of_annotations(input, &survey, &mut findings.checkpoint);
    let status = status::of(input, &next, &report, &survey, &findings);
    status_events.extend(events::of_conditions(input.status, &status));

    let gauges = Gauges {
        imbalance: report.imbalance,
        last_moved: next
            .ring
            .document()
            .last_change
            .as_ref()
            .map_or(0.0, |change| change.copies_moved),
        remaining: next.notes.remaining.map_or(0.0, |distance| distance.share),
    };
    // A ring with no members is published too, once it is clear that none is on its way: a sidecar
    // in a member's own pod needs something to load before that pod can serve.
    let premature = next.ring.members().is_empty()
        && input.previous.is_none()
        && (findings.checkpoint.settling.is_some() || findings.problem.is_some());
    Ok(Outcome {
        ring: (!premature).then_some(next),
        status,
        ring_events,
        status_events,
        resize,
        deadline: findings.deadline,
        gauges,
    })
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

fn survey(input: &Input, previous: &Published) -> Survey {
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
    findings: &mut Findings,
) -> Result<Published, Refusal> {
    let current = Document {
        members: survey.current.clone(),
        ..previous.ring.document().clone()
    };
    let settled = settling::has_settled(input, &current, survey, findings);
    let has_members = survey.wanted.iter().any(|member| !member.leaving);
    if settled && has_members && findings.problem.is_none() {
        let moved =
            advance::advance(input, &current, &previous.notes, survey, findings).and_then(|next| {
                next.map(|(document, notes)| publish(input, previous, survey, document, notes))
                    .transpose()
            });
        match moved {
            Ok(Some(next)) => {
                findings
                    .checkpoint
                    .settling
                    .take_if(|_| roster(next.ring.members()) == roster(&survey.wanted));
                return Ok(next);
            }
            Ok(None) => {}
            Err(refusal) => findings.problem = Some(refusal.into()),
        }
    }
    Ok(Published {
        ring: Ring::new(current)?,
        notes: previous.notes.clone(),
        memory: survey.memory.clone(),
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
