//! From the members to the target, and to the next step towards it.

use std::collections::HashMap;

use super::jobs::{Job, Target};
use super::step::{Need, Step, Waiting};
use super::timers::Timers;
use super::{Input, Notes, Problem, fingerprint, roster};
use crate::api::spec::Mode;
use crate::handoff::Event;
use crate::membership::storage::Storage;
use crate::membership::{Survey, with_health};
use crate::placement::Request;
use crate::placement::steps::{self, Route};
use crate::ring::{Document, Member, MemberId};

/// Identifies all that the target depends on.
pub(super) fn goal(input: &Input, wanted: &[Member]) -> String {
    let settings = input.settings;
    let order: Vec<&str> = (wanted.iter())
        .filter(|member| !member.leaving && settings.scheme.goes_by_list_order())
        .map(|member| member.name.as_str())
        .collect();
    fingerprint(&(
        &settings.scheme,
        roster(wanted),
        order,
        settings.request(wanted, &Default::default()).strict_level,
        settings.service_name(),
    ))
}

/// Any handoff that `from` has is of an earlier mode, and is dropped.
pub(super) fn next(
    input: &Input,
    from: &Step,
    survey: &Survey,
    timers: &Timers,
) -> Result<Step, Problem> {
    let settings = input.settings;
    if goal(input, &survey.wanted) == from.notes.planned_for && from.document.handoff.is_none() {
        let departed = |member: &Member| member.leaving && !survey.drained.contains(&member.name);
        if from.notes.remaining.is_none() && !from.document.members.iter().any(departed) {
            return Ok(from.clone());
        }
        let mut ranges = 0..from
            .document
            .table
            .as_ref()
            .map_or(0, |table| table.ranges());
        let is_urgent = ranges.any(|range| is_given_up(input, from, &from.document, range));
        if settings.mode == Mode::Paced && !timers.interval.is_over() && !is_urgent {
            return Ok(from.clone().waiting(Waiting::Routers));
        }
    }

    let request = settings.request(&survey.wanted, &survey.drained);
    if let Some(target) = &input.results.target {
        if target.answers(request, &from.document) {
            return follow(input, from, request, target, timers);
        }
        if let Some(members) = on_the_way(input, from, survey, target) {
            let request = settings.request(&members, &survey.drained);
            if target.answers(request, &from.document) {
                return Ok(
                    follow(input, from, request, target, timers)?.waiting(Waiting::Plan(None))
                );
            }
        }
    }
    let job = Job::place(request, &from.document);
    Ok(from.clone().waiting(Waiting::Plan(Some(job))))
}

/// The members of an outdated target, if all that it changes is still wanted. Without this, members
/// that change faster than they can be placed would keep a ring from ever moving.
fn on_the_way(input: &Input, from: &Step, survey: &Survey, target: &Target) -> Option<Vec<Member>> {
    let [current, planned, wanted] =
        [&survey.current, &target.members, &survey.wanted].map(|it| roster(it));
    let is_wanted = |name| [current.get(name), wanted.get(name)].contains(&planned.get(name));
    // A handoff towards an outdated target would be dropped at once.
    let is_useful = !input.settings.mode.hands_off()
        && goal(input, &target.members) != from.notes.planned_for
        && planned != current
        // Whether too many are down was judged among all that are wanted now.
        && (survey.failed.iter()).all(|name| planned.contains_key(name.as_str()));
    if !is_useful || !current.keys().chain(planned.keys()).all(is_wanted) {
        return None;
    }
    let now: HashMap<&String, &Member> = survey.wanted.iter().map(|it| (&it.name, it)).collect();
    (target
        .members
        .iter()
        .map(|member| Some(with_health(member, now.get(&member.name)?))))
    .collect()
}

fn follow(
    input: &Input,
    from: &Step,
    request: Request,
    target: &Target,
    timers: &Timers,
) -> Result<Step, Problem> {
    let settings = input.settings;
    let target = Document {
        name: input.name.into(),
        pods: settings.service_name().is_some(),
        ..target.document(request, &from.document)?
    };
    let notes = Notes {
        service: settings.service_name().map(Into::into),
        planned_for: goal(input, request.members),
        remaining: None,
        confirmed_on: None,
        ..from.notes.clone()
    };
    let arrived = Step::new(target, notes);
    let is_new = from.document.table.is_none() || timers.forming_since.is_some();
    if settings.mode == Mode::Immediate || is_new {
        return Ok(arrived);
    }
    let route = steps::route(
        request,
        &from.document,
        &arrived.document,
        settings.max_move_percent,
        |document, range| is_given_up(input, from, document, range),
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
