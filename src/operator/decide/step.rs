//! Whether the ring moves on: a handoff in flight goes first, and then the next step is planned.

use std::collections::BTreeSet;

use super::timers::{self, Timer, Timers};
use super::{Input, Notes, plan};
use crate::api::annotations;
use crate::api::spec::Mode;
use crate::handoff::{self, Event, Evidence, State, Wait};
use crate::membership::Survey;
use crate::placement::Refusal;
use crate::ring::{Document, Member};

/// A copy that takes this many intervals is reported as stuck.
const PATIENCE: u32 = 5;

/// The ring after one pass, before it is given a revision.
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub document: Document,
    pub notes: Notes,
    pub waiting: Option<Waiting>,
}

/// Why a ring that has further to go is standing still.
#[derive(Clone, Debug)]
pub(super) enum Waiting {
    Unpause,
    Routers,
    /// For these receivers to confirm, or to come up. They are stuck once `patience` is over.
    Receivers {
        names: BTreeSet<String>,
        patience: Timer,
    },
}

impl Step {
    pub(super) fn waiting(self, waiting: Waiting) -> Self {
        Self {
            waiting: Some(waiting),
            ..self
        }
    }

    /// Marks it as a change that routers are owed an `interval` for.
    pub(super) fn counted(mut self) -> Self {
        self.notes.step += 1;
        self
    }
}

pub(super) fn next(
    input: &Input,
    current: Step,
    survey: &Survey,
    timers: &Timers,
) -> Result<Step, Refusal> {
    let goal = plan::goal(input, survey);
    let outdated = goal != current.notes.planned_for;
    if !outdated && has_arrived(&current, survey) {
        return Ok(current);
    }
    if input.settings.paused && !current.document.members.is_empty() {
        return Ok(current.waiting(Waiting::Unpause));
    }
    let plan = |from: Step| plan::next(input, from, survey, goal.clone(), timers.interval);
    let in_steps = input.settings.mode != Mode::Immediate && current.document.table.is_some();
    match State::of(&current.document) {
        State::Idle if in_steps && !outdated && !timers.interval.is_over() => {
            Ok(current.waiting(Waiting::Routers))
        }
        State::Idle => plan(current),
        _ if input.settings.mode != Mode::Acknowledged => plan(current),
        _ => {
            let evidence = Evidence {
                outdated,
                interval_passed: timers.interval.is_over(),
                fetched: fetched(input, &current.document),
            };
            match evidence.event(&current.document) {
                Ok(event) => hand_over(input, current, event, plan),
                Err(wait) => {
                    let waiting = explain(input, &current.document, wait, timers);
                    Ok(current.waiting(waiting))
                }
            }
        }
    }
}

fn has_arrived(current: &Step, survey: &Survey) -> bool {
    let departed = |member: &Member| member.leaving && !survey.drained.contains(&member.name);
    current.notes.remaining.is_none() && !current.document.members.iter().any(departed)
}

/// Takes the handoff to its next phase, or if it ends there, plans the next step.
fn hand_over(
    input: &Input,
    current: Step,
    event: Event,
    plan: impl FnOnce(Step) -> Result<Step, Refusal>,
) -> Result<Step, Refusal> {
    // The time keeps an id from being used twice, even by a ring that is restored from a backup.
    let id = format!("{}-{}", current.notes.epoch + 1, input.now.0);
    let document = handoff::next(current.document.clone(), event, &id);
    let remaining = match &document.handoff {
        None => return plan(current),
        Some(handoff) if State::of(&document) == State::Switched => {
            let before = current.notes.remaining.unwrap_or_default();
            Some(before.after(&document, &handoff.transfers))
        }
        Some(_) => current.notes.remaining,
    };
    let step = Step {
        document,
        notes: Notes {
            remaining,
            ..current.notes
        },
        waiting: Some(Waiting::Routers),
    };
    Ok(step.counted())
}

/// Confirmations are read afresh each time. A receiver that is replaced loses its annotation along
/// with whatever it had copied.
fn fetched(input: &Input, document: &Document) -> BTreeSet<u16> {
    let id = document
        .handoff
        .as_ref()
        .and_then(|handoff| handoff.id.as_ref());
    let is_done = |member: &Member| match member.is_up() {
        true => confirmation(input, member) == id,
        false => member.leaving && input.seen.lost.contains(&member.name),
    };
    let members = (0..).zip(&document.members);
    members
        .filter_map(|(id, member)| is_done(member).then_some(id))
        .collect()
}

fn confirmation<'a>(input: &Input<'a>, member: &Member) -> Option<&'a String> {
    match input.seen.pods.get(&member.name) {
        Some(pod) => pod
            .confirmations
            .get(&annotations::confirmation(input.name)),
        None => input
            .annotations
            .get(&annotations::confirmation(&member.name)),
    }
}

fn explain(input: &Input, document: &Document, wait: Wait, timers: &Timers) -> Waiting {
    let Wait::Receivers(ids) = wait else {
        return Waiting::Routers;
    };
    let members = || ids.iter().map(|&id| &document.members[usize::from(id)]);
    let patience = input.settings.interval * PATIENCE;
    Waiting::Receivers {
        names: members().map(|member| member.name.clone()).collect(),
        patience: match members().all(Member::is_up) {
            true => timers::after_step(timers.step.as_ref(), patience, input.now),
            false => Timer::Over,
        },
    }
}
