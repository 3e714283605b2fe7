//! From the members to the target, and to the next step towards it.

use super::step::{Need, Step, Waiting};
use super::timers::Timers;
use super::{Input, Notes, fingerprint, roster};
use crate::api::spec::Mode;
use crate::handoff::Event;
use crate::membership::Survey;
use crate::membership::storage::Storage;
use crate::placement::steps::{self, Route};
use crate::placement::{self, Refusal};
use crate::ring::{Document, Member, MemberId};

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

/// Any handoff that `from` has is of an earlier mode, and is dropped.
pub(super) fn next(
    input: &Input,
    from: &Step,
    survey: &Survey,
    timers: &Timers,
) -> Result<Step, Refusal> {
    let (settings, goal) = (input.settings, goal(input, survey));
    let is_given_up = |document: &Document, range| is_given_up(input, from, document, range);
    let ranges = from.document.table.as_ref().map(|table| table.ranges());
    if goal == from.notes.planned_for && from.document.handoff.is_none() {
        let departed = |member: &Member| member.leaving && !survey.drained.contains(&member.name);
        if from.notes.remaining.is_none() && !from.document.members.iter().any(departed) {
            return Ok(from.clone());
        }
        let is_urgent = (0..ranges.unwrap_or(0)).any(|range| is_given_up(&from.document, range));
        if settings.mode == Mode::Paced && !timers.interval.is_over() && !is_urgent {
            return Ok(from.clone().waiting(Waiting::Routers));
        }
    }

    let request = settings.request(&survey.wanted, &survey.drained);
    let target = Document {
        name: input.name.into(),
        pods: settings.service_name().is_some(),
        ..placement::target(request, &from.document)?
    };
    let notes = Notes {
        service: settings.service_name().map(Into::into),
        planned_for: goal,
        remaining: None,
        confirmed_on: None,
        ..from.notes.clone()
    };
    let arrived = Step::new(target, notes);
    if settings.mode == Mode::Immediate || ranges.is_none() || timers.forming_since.is_some() {
        return Ok(arrived);
    }
    let percent = settings.max_move_percent;
    let route = steps::route(
        request,
        &from.document,
        &arrived.document,
        percent,
        is_given_up,
    )?;
    // Ending a handoff is a step too: routers write to its givers until they hear of it.
    let next = towards(input, route, arrived, timers);
    let is_counted = next.notes.step > from.notes.step;
    Ok(next.counted_if(from.document.handoff.is_some() && !is_counted))
}

/// Whether a range's owners have all left for good, and nobody will wait for its data.
fn is_given_up(input: &Input, from: &Step, document: &Document, range: usize) -> bool {
    let member = |&id: &MemberId| &document.members[usize::from(id)];
    let owners = || document.owners(range).iter().map(member);
    let is_accepted = || {
        input.settings.storage == Storage::Ephemeral
            || owners().any(|owner| from.notes.given_up.contains(&owner.name))
    };
    owners().all(|owner| owner.leaving && !owner.is_up())
        && (input.settings.mode == Mode::Paced
            || (document.holders(range).is_empty() && is_accepted()))
}

fn towards(input: &Input, route: Route, arrived: Step, timers: &Timers) -> Step {
    let Route {
        mut start,
        step,
        distance,
        unavailable,
        reorders,
    } = route;
    let on_the_way = |document: Document, remaining| {
        let notes = Notes {
            remaining: Some(remaining),
            ..arrived.notes.clone()
        };
        Step::new(document, notes).waiting(Waiting::Routers)
    };
    let hands_off = input.settings.mode.hands_off();
    // Reordering replicas moves no data, so under handoffs it is not worth an interval.
    if distance.steps == 0 && (hands_off || !reorders) {
        arrived
    } else if distance.steps > 0 && step.is_empty() {
        let is_down = |member: &Member| !member.is_up() && unavailable.contains(&member.name);
        let need = if start.members.iter().any(is_down) {
            Need::ComeUp
        } else {
            Need::Fence
        };
        on_the_way(start, distance).waiting(Waiting::Members(need, unavailable))
    } else if hands_off {
        let announced = on_the_way(start, distance).after(input, Event::Planned(step));
        announced.in_new_phase()
    } else if !timers.interval.is_over() {
        on_the_way(start, distance)
    } else if distance.steps <= 1 && unavailable.is_empty() {
        arrived.counted_if(true)
    } else {
        (start.table.iter_mut()).for_each(|table| steps::apply(table, &step));
        let left = distance.after(&start, &step);
        on_the_way(start, left).counted_if(true)
    }
}
