//! The last stage: status, Events and the next deadline, from the ring that is being published.

use super::step::Waiting;
use super::timers::Timers;
use super::{
    Decision, Gauges, Input, Outcome, Problem, Published, clock, conditions, events, roster,
    scaling,
};
use crate::api::status::{
    Checkpoint, LastChange, MemberOwnership, Ownership, Progress, ZoneOwnership,
};
use crate::api::{HashRingStatus, percent};
use crate::membership::Survey;
use crate::placement::report::Report;
use crate::ring::Ring;

/// Keeps status small however large the ring is.
const LISTED: usize = 32;

pub(super) fn outcome(
    input: &Input,
    previous: &Published,
    survey: &Survey,
    timers: Timers,
    mut decision: Decision,
    resize: Result<Option<u32>, Problem>,
) -> Outcome {
    decision.problem = decision.problem.or(resize.clone().err());
    let next = &decision.ring;
    let patience = match &decision.waiting {
        Some(Waiting::Receivers { patience, .. }) => patience.deadline(),
        _ => None,
    };
    let deadlines = [timers.settled, timers.interval].map(|timer| timer.deadline());
    let deadlines = deadlines.into_iter().chain([survey.deadline, patience]);

    let (mut status_events, warnings) = events::of_annotations(input, survey);
    let checkpoint = Checkpoint {
        config_map_uid: input
            .checkpoint()
            .and_then(|known| known.config_map_uid.clone()),
        settling: (timers.settling)
            .filter(|_| roster(next.ring.members()) != roster(&survey.wanted)),
        step: timers
            .step
            .filter(|_| next.notes.step == previous.notes.step),
        warnings,
    };
    // A ring with no members is published too, once it is clear that none is on its way: a sidecar
    // in a member's own pod needs something to load before that pod can serve.
    let premature = next.ring.members().is_empty()
        && input.previous.is_none()
        && (checkpoint.settling.is_some() || decision.problem.is_some());

    let report = Report::of(&next.ring);
    let status = of(input, &decision, &report, survey, checkpoint);
    status_events.extend(events::of_conditions(input.status, &status));
    let last_change = next.ring.document().last_change.as_ref();
    Outcome {
        status,
        ring_events: events::of_ring(previous, next),
        status_events,
        resize: resize.unwrap_or_default(),
        deadline: deadlines.flatten().min(),
        gauges: Gauges {
            imbalance: report.imbalance,
            last_moved: last_change.map_or(0.0, |change| change.copies_moved),
            remaining: next.notes.remaining.map_or(0.0, |distance| distance.share),
        },
        ring: (!premature).then_some(decision.ring),
    }
}

fn of(
    input: &Input,
    decision: &Decision,
    report: &Report,
    survey: &Survey,
    checkpoint: Checkpoint,
) -> HashRingStatus {
    let published = &decision.ring;
    let document = published.ring.document();
    let members = document.roster().count();
    let up = document.roster().filter(|member| member.is_up()).count();
    let conditions = conditions::of_ring(
        input,
        decision,
        report,
        survey,
        checkpoint.settling.is_some(),
    );
    HashRingStatus {
        observed_generation: input.generation,
        revision: Some(document.revision.cast_signed()),
        members: Some(members as i32),
        members_up: Some(up as i32),
        up: Some(format!("{up}/{members}")),
        zones: Some(
            report
                .zones
                .iter()
                .filter(|zone| zone.members > 0 && !zone.name.is_empty())
                .count() as i32,
        ),
        imbalance: (members > 0).then(|| percent(report.imbalance)),
        spread_cost: (members > 0).then(|| percent(report.spread_cost)),
        last_change: document.last_change.as_ref().map(|change| LastChange {
            time: published.notes.changed_at.map(clock::time),
            copies_moved: percent(change.copies_moved),
            least_possible: percent(change.least_copies),
            primaries_moved: percent(change.primaries_moved),
        }),
        ownership: (members > 0).then(|| ownership(&published.ring, report)),
        rebalance: published.notes.remaining.map(|distance| Progress {
            remaining: percent(distance.share),
            steps_left: distance.steps as i32,
            phase: document.handoff.as_ref().map(|handoff| handoff.phase),
            handoff_id: document
                .handoff
                .as_ref()
                .and_then(|handoff| handoff.id.clone()),
            waiting_for: match &decision.waiting {
                Some(Waiting::Receivers { names, .. }) => {
                    names.iter().take(LISTED).cloned().collect()
                }
                _ => Vec::new(),
            },
        }),
        replicas: scaling::present_size(input).map(|size| size.replicas.cast_signed()),
        selector: input.selector.map(Into::into),
        conditions: conditions::stamp(
            conditions,
            &input.status.conditions,
            input.generation,
            input.now,
        ),
        checkpoint: Some(checkpoint).filter(|checkpoint| *checkpoint != Checkpoint::default()),
    }
}

fn ownership(ring: &Ring, report: &Report) -> Ownership {
    let mut listed: Vec<_> = ring.members().iter().zip(&report.members).collect();
    if listed.len() > LISTED {
        listed.sort_by(|left, right| {
            left.0
                .is_up()
                .cmp(&right.0.is_up())
                .then(right.1.holds.total_cmp(&left.1.holds))
        });
    }
    let zones = report.zones.iter().take(LISTED).map(|zone| ZoneOwnership {
        name: zone.name.clone(),
        members: zone.members as i32,
        members_up: zone.members_up as i32,
        holds: percent(zone.holds),
    });
    let members = listed
        .into_iter()
        .take(LISTED)
        .map(|(member, holding)| MemberOwnership {
            name: member.name.clone(),
            zone: member.zone.clone(),
            state: format!("{:?}", member.state),
            holds: percent(holding.holds),
            fair_share: percent(holding.fair_share),
            leads: percent(holding.leads),
        });
    Ownership {
        zones: zones.collect(),
        members: members.collect(),
    }
}
