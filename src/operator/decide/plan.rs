//! From the members to the target, and to the next step towards it.

use super::step::{Step, Waiting};
use super::timers::Timer;
use super::{Input, Notes, fingerprint, roster};
use crate::api::spec::Mode;
use crate::handoff::{self, Event};
use crate::membership::Survey;
use crate::placement::steps::{self, Route};
use crate::placement::{self, Refusal};
use crate::ring::Document;

/// Identifies all that the target depends on.
pub(super) fn goal(input: &Input, survey: &Survey) -> String {
    let request = input.settings.request(&survey.wanted, &survey.drained);
    let order: Vec<&str> = (request.members.iter())
        .filter(|member| !member.leaving && request.scheme.goes_by_list_order())
        .map(|member| member.name.as_str())
        .collect();
    fingerprint(&(
        request.scheme,
        roster(request.members),
        order,
        request.strict_level,
        input.settings.service_name(),
    ))
}

/// Any handoff that `from` has is dropped.
pub(super) fn next(
    input: &Input,
    from: Step,
    survey: &Survey,
    goal: String,
    interval: Timer,
) -> Result<Step, Refusal> {
    let settings = input.settings;
    let request = settings.request(&survey.wanted, &survey.drained);
    let arrived = Step {
        document: placement::target(request, &from.document)?,
        notes: Notes {
            planned_for: goal,
            remaining: None,
            ..from.notes.clone()
        },
        waiting: None,
    };
    if settings.mode == Mode::Immediate || from.document.table.is_none() {
        return Ok(arrived);
    }
    let percent = settings.max_move_percent;
    let route = steps::route(request, &from.document, &arrived.document, percent)?;
    let mut next = towards(settings.mode, route, arrived, interval);
    // Ending a handoff is a step too: routers write to its givers until they hear of it.
    if from.document.handoff.is_some() {
        next.notes.step = from.notes.step + 1;
    }
    Ok(next)
}

fn towards(mode: Mode, route: Route, arrived: Step, interval: Timer) -> Step {
    let Route {
        mut start,
        step,
        distance,
        unavailable,
        reorders,
    } = route;
    let on_the_way = |document: Document, remaining| Step {
        document,
        notes: Notes {
            remaining: Some(remaining),
            ..arrived.notes.clone()
        },
        waiting: Some(Waiting::Routers),
    };
    match mode {
        // Reordering replicas moves no data, so under handoffs it is not worth an interval.
        _ if distance.steps == 0 && (mode == Mode::Acknowledged || !reorders) => arrived,
        _ if distance.steps > 0 && step.is_empty() => {
            on_the_way(start, distance).waiting(Waiting::Receivers {
                names: unavailable,
                patience: Timer::Over,
            })
        }
        Mode::Acknowledged => {
            on_the_way(handoff::next(start, Event::Planned(step), ""), distance).counted()
        }
        _ if !interval.is_over() => on_the_way(start, distance),
        _ if distance.steps <= 1 && unavailable.is_empty() => arrived.counted(),
        _ => {
            (start.table.iter_mut()).for_each(|table| steps::apply(table, &step));
            let left = distance.after(&start, &step);
            on_the_way(start, left).counted()
        }
    }
}
