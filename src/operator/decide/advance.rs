//! Moving ownership: at once, in paced steps, or in steps that wait for the data.
//!
//! ```text
//!            interval           all confirm            interval
//! Announced ─────────► Copying ────────────► Switched ─────────► next step
//! ```
//!
//! Until the switch the old replicas are complete, so a handoff can be dropped at no risk. After it
//! the new ones are, and nothing is planned until every router has learnt that.

use std::collections::BTreeSet;

use super::settling::{routers_have_caught_up, step_seen_at};
use super::{Findings, Input, Notes, fingerprint, roster};
use crate::api::annotations;
use crate::api::spec::Mode;
use crate::membership::Survey;
use crate::placement::steps::{self, Distance, Route};
use crate::placement::{self, Refusal, Request};
use crate::ring::{Document, Handoff, Member, Phase, Transfer};

/// A copy that takes this many intervals is reported as stuck.
const PATIENCE: u32 = 5;

/// Why a ring that has further to go is standing still.
#[derive(Debug)]
pub(super) enum Waiting {
    Unpause,
    Routers,
    /// For these receivers to confirm, or to come up.
    Receivers {
        names: BTreeSet<String>,
        stuck: bool,
    },
}

type Next = Option<(Document, Notes)>;

/// The next document, or `None` if `current` stands for now.
pub(super) fn advance(
    input: &Input,
    current: &Document,
    notes: &Notes,
    survey: &Survey,
    findings: &mut Findings,
) -> Result<Next, Refusal> {
    let settings = input.settings;
    let request = settings.request(&survey.wanted, &survey.drained);
    let goal = goal(input, request);
    let same_goal = goal == notes.planned_for;
    let lists_departed = current
        .members
        .iter()
        .any(|member| member.leaving && !survey.drained.contains(&member.name));
    if same_goal && notes.remaining.is_none() && !lists_departed {
        return Ok(None);
    }
    if settings.paused && !current.members.is_empty() {
        findings.waiting = Some(Waiting::Unpause);
        return Ok(None);
    }

    let stepwise = settings.mode != Mode::Immediate && current.table.is_some();
    let handoff = current
        .handoff
        .as_ref()
        .filter(|_| settings.mode == Mode::Acknowledged);
    let caught_up = stepwise && routers_have_caught_up(input, notes.step, findings);
    findings.waiting = stepwise.then_some(Waiting::Routers);
    match handoff.map(|handoff| (handoff, handoff.phase)) {
        Some((_, Phase::Switched)) if !caught_up => return Ok(None),
        Some((handoff, Phase::Announced)) if same_goal => {
            return Ok(caught_up.then(|| start_copying(input, current, notes, handoff)));
        }
        Some((handoff, Phase::Copying)) if same_goal => {
            return Ok(switch(input, current, notes, handoff, findings));
        }
        None if stepwise && same_goal && !caught_up && current.handoff.is_none() => {
            return Ok(None);
        }
        _ => {}
    }

    let target = placement::target(request, current)?;
    let arrived = Notes {
        planned_for: goal,
        remaining: None,
        ..notes.clone()
    };
    let next = if stepwise {
        let route = steps::route(request, current, &target, settings.max_move_percent)?;
        let (document, next) = step(input, route, target, arrived, caught_up, findings);
        // Ending a handoff is a step too: routers write to its givers until they hear of it.
        let step = next
            .step
            .max(notes.step + u64::from(current.handoff.is_some()));
        (document, Notes { step, ..next })
    } else {
        (target, arrived)
    };
    Ok((next.0 != *current || next.1 != *notes).then_some(next))
}

/// Identifies all that the target depends on.
fn goal(input: &Input, request: Request) -> String {
    let order: Vec<&str> = request
        .members
        .iter()
        .filter(|member| !member.leaving)
        .map(|member| member.name.as_str())
        .collect();
    let order = if request.scheme.goes_by_list_order() {
        order
    } else {
        Vec::new()
    };
    fingerprint(&(
        request.scheme,
        roster(request.members),
        order,
        request.strict_level,
        input.settings.service_name(),
    ))
}

fn step(
    input: &Input,
    route: Route,
    target: Document,
    arrived: Notes,
    caught_up: bool,
    findings: &mut Findings,
) -> (Document, Notes) {
    let Route {
        mut start,
        step,
        distance,
        unavailable,
        reorders,
    } = route;
    let waiting = Notes {
        remaining: Some(distance),
        ..arrived.clone()
    };
    let stepped = |notes: Notes| Notes {
        step: notes.step + 1,
        ..notes
    };
    let acknowledged = input.settings.mode == Mode::Acknowledged;

    if distance.steps == 0 {
        // Reordering replicas moves no data, so under handoffs it is not worth an interval.
        let next = if acknowledged || !reorders {
            (target, arrived)
        } else if caught_up {
            (target, stepped(arrived))
        } else {
            (start, waiting)
        };
        findings.waiting.take_if(|_| next.1.remaining.is_none());
        next
    } else if step.is_empty() {
        findings.waiting = Some(Waiting::Receivers {
            names: unavailable,
            stuck: true,
        });
        (start, waiting)
    } else if acknowledged {
        start.handoff = Some(Handoff {
            phase: Phase::Announced,
            id: None,
            transfers: step,
        });
        (start, stepped(waiting))
    } else if !caught_up {
        (start, waiting)
    } else if distance.steps == 1 && unavailable.is_empty() {
        findings.waiting = None;
        (target, stepped(arrived))
    } else {
        let remaining = Some(take_step(&mut start, &step, distance));
        (
            start,
            stepped(Notes {
                remaining,
                ..arrived
            }),
        )
    }
}

/// Applies transfers to the table, and gives the distance that is left.
fn take_step(document: &mut Document, transfers: &[Transfer], distance: Distance) -> Distance {
    document
        .table
        .iter_mut()
        .for_each(|table| steps::apply(table, transfers));
    distance.after(document, transfers)
}

fn start_copying(
    input: &Input,
    current: &Document,
    notes: &Notes,
    handoff: &Handoff,
) -> (Document, Notes) {
    // The time keeps an id from being used twice, even by a ring that is restored from a backup.
    let id = Some(format!("{}-{}", notes.epoch + 1, input.now.0));
    let handoff = Some(Handoff {
        phase: Phase::Copying,
        id,
        ..handoff.clone()
    });
    (
        Document {
            handoff,
            ..current.clone()
        },
        Notes {
            step: notes.step + 1,
            ..notes.clone()
        },
    )
}

/// Confirmations are read afresh each time. A receiver that is replaced loses its annotation along
/// with whatever it had copied.
fn switch(
    input: &Input,
    current: &Document,
    notes: &Notes,
    handoff: &Handoff,
    findings: &mut Findings,
) -> Next {
    let receivers = handoff.fetchers(current.table.as_ref()?);
    let receivers = receivers
        .into_iter()
        .map(|id| &current.members[usize::from(id)]);
    let is_lost = |member: &Member| {
        !member.is_up() && member.leaving && input.seen.lost.contains(&member.name)
    };
    let unconfirmed: Vec<&Member> = receivers
        .filter(|member| !is_lost(member))
        .filter(|member| !member.is_up() || confirmation(input, member) != handoff.id.as_ref())
        .collect();
    if !unconfirmed.is_empty() {
        let overdue = step_seen_at(findings).is_some_and(|since| {
            findings.is_due(since + input.settings.interval * PATIENCE, input.now)
        });
        findings.waiting = Some(Waiting::Receivers {
            stuck: overdue || unconfirmed.iter().any(|member| !member.is_up()),
            names: unconfirmed
                .iter()
                .map(|member| member.name.clone())
                .collect(),
        });
        return None;
    }
    let mut next = Document {
        handoff: Some(Handoff {
            phase: Phase::Switched,
            id: None,
            ..handoff.clone()
        }),
        ..current.clone()
    };
    let remaining = Some(take_step(
        &mut next,
        &handoff.transfers,
        notes.remaining.unwrap_or_default(),
    ));
    Some((
        next,
        Notes {
            step: notes.step + 1,
            remaining,
            ..notes.clone()
        },
    ))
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
