//! The third stage: the handoff in flight goes first, then refills, and then the next planned step.

use std::collections::BTreeSet;

use super::step::{Need, Step, Waiting};
use super::timers::{self, Timers};
use super::{Input, Problem, Published, confirmed, plan, roster};
use crate::api::spec::Mode;
use crate::handoff::{self, Event, Evidence, State, holders};
use crate::membership::Survey;
use crate::ring::{Document, Fencing, Member, MemberId};

impl Step {
    /// Applies an event to the handoff.
    pub(super) fn after(self, input: &Input, event: Event) -> Self {
        // The time keeps an id from being used twice, even by a ring that is restored from a backup.
        let id = format!("{}-{}", self.notes.serial + 1, input.now.0);
        let was = State::of(&self.document);
        let document = handoff::next(self.document, event, &id);
        let (now, mut notes) = (State::of(&document), self.notes);
        notes.confirmed_on = (now == State::Copying).then(|| confirmed::basis(input, &document));
        if now == State::Switched {
            let before = notes.remaining.unwrap_or_default();
            notes.remaining = Some(before.after(&document, document.transfers()));
        }
        Self {
            document,
            notes,
            ..self
        }
        .counted_if(now != was)
    }
}

pub(super) fn next(
    input: &Input,
    previous: &Published,
    current: Step,
    survey: &Survey,
    timers: &Timers,
) -> Step {
    let problem = problem(input, survey);
    let turn = Turn {
        input,
        survey,
        timers,
        hold: hold(input, survey, timers).or(problem.as_ref().map(|_| Waiting::Remedy)),
        wanted: roster(&survey.wanted).into_keys().collect(),
    };
    let step = turn.hand_off(Step { problem, ..current }, previous);
    let step = turn.refill(step);
    let step = turn.plan(step);
    turn.await_fences(step)
}

/// What the parts of this stage share.
struct Turn<'a> {
    input: &'a Input<'a>,
    survey: &'a Survey,
    timers: &'a Timers,
    /// Why ownership may not move now.
    hold: Option<Waiting>,
    wanted: BTreeSet<&'a str>,
}

impl Turn<'_> {
    /// Takes the handoff in flight to its next phase, if there is evidence for that.
    fn hand_off(&self, step: Step, previous: &Published) -> Step {
        let (input, document) = (self.input, &step.document);
        // Evidence is about what has been published.
        if !self.is_running(document) || step.notes.step != previous.notes.step {
            return step;
        }
        let stays = |id: MemberId| self.stays(&document.members[usize::from(id)]);
        let evidence = Evidence {
            outdated: match document.is_refilling() {
                true => !document.fetchers().into_iter().all(stays),
                false => plan::goal(input, &self.survey.wanted) != step.notes.planned_for,
            },
            interval_passed: self.timers.interval.is_over() && relies_on_interval(input, document),
            fenced: confirmed::fenced(input, &previous.document, document),
            fetched: confirmed::fetched(input, document),
        };
        match evidence.event(document) {
            _ if !evidence.outdated && confirmed::are_void(input, &step) => {
                step.after(input, Event::ConfirmationsVoided)
            }
            Ok(event) => step.after(input, event),
            Err(wait) => step.waiting_for(Some(wait)),
        }
    }

    fn refill(&self, step: Step) -> Step {
        if State::of(&step.document) != State::Idle {
            return step;
        }
        match holders::refills(&step.document, |member| self.stays(member)) {
            refills if refills.is_empty() => step,
            refills => step.after(self.input, Event::Planned(refills)),
        }
    }

    fn plan(&self, step: Step) -> Step {
        match &self.hold {
            _ if step.waiting.is_some() => step,
            _ if self.is_running(&step.document) => step.in_new_phase(),
            Some(hold) => step.waiting(hold.clone()),
            None if self.wanted.is_empty() => step,
            None => {
                plan::next(self.input, &step, self.survey, self.timers).unwrap_or_else(|problem| {
                    Step {
                        problem: Some(problem),
                        ..step
                    }
                })
            }
        }
    }

    fn await_fences(&self, step: Step) -> Step {
        if step.waiting.is_some() || step.document.fencing != Some(Fencing::Starting) {
            return step;
        }
        let late = confirmed::unfenced(self.input, &step.document, &step.document.members);
        step.waiting(Waiting::Members(Need::Fence, late))
    }

    /// A held ring may still refill, and end a step that has switched: neither moves ownership.
    fn is_running(&self, document: &Document) -> bool {
        self.input.settings.mode.hands_off()
            && match State::of(document) {
                State::Idle => false,
                State::Announced | State::Copying => self.hold.is_none() || document.is_refilling(),
                State::Switched => true,
            }
    }

    /// While ownership cannot move, even a member that is about to leave is worth refilling.
    fn stays(&self, member: &Member) -> bool {
        self.wanted.contains(&*member.name) || (self.hold.is_some() && !member.leaving)
    }
}

fn problem(input: &Input, survey: &Survey) -> Option<Problem> {
    input.obstacle.cloned().or_else(|| {
        let pod = survey.without_ordinal.as_ref()?;
        let message =
            format!("Jump needs the pods of one StatefulSet, and {pod:?} is not among them");
        Some(Problem::new("JumpNeedsOrdinals", message))
    })
}

fn hold(input: &Input, survey: &Survey, timers: &Timers) -> Option<Waiting> {
    let unstarted = (timers.forming_since)
        .filter(|_| input.settings.mode.hands_off())
        .map_or(0, |_| timers::yet_to_start(input, survey));
    Some(if unstarted > 0 {
        Waiting::Workload(unstarted)
    } else if !timers.settled.is_over() {
        Waiting::SettleTime
    } else if input.settings.paused && !survey.current.is_empty() {
        Waiting::Unpause
    } else {
        return None;
    })
}

pub(super) fn relies_on_interval(input: &Input, document: &Document) -> bool {
    input.settings.mode != Mode::Fenced || document.fencing != Some(Fencing::Required)
}
