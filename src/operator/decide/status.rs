//! The last stage: status, Events and the next deadline, from the ring that is being published.

use super::conditions::{self, Facts};
use super::step::Waiting;
use super::timers::{self, Timers};
use super::{
    Account, Decision, Event, Gauges, Input, Outcome, Problem, Published, clock, confirmed, events,
    roster, scaling,
};
use crate::api::status::{
    Checkpoint, KeyCopies, LastChange, MemberOwnership, Ownership, Progress, ZoneOwnership,
};
use crate::api::{HashRingStatus, percent};
use crate::membership::{Guard, Moment, Survey};
use crate::placement::steps::Distance;
use crate::report::Report;
use crate::ring::Document;

/// Keeps status small however large the ring is.
const LISTED: usize = 32;

/// What status is to tell, or why the ring must not be touched at all.
#[derive(Clone, Debug)]
pub(in crate::operator) struct Findings(pub(super) Result<Box<Draft>, Problem>);

#[derive(Clone, Debug)]
pub(super) struct Draft {
    decision: Decision,
    checkpoint: Checkpoint,
    is_stuck: bool,
    guard: Option<Guard>,
    events: Vec<Event>,
}

pub(super) fn outcome(
    input: &Input,
    previous: &Published,
    survey: &Survey,
    timers: Timers,
    mut decision: Decision,
    resize: Result<Option<u32>, Problem>,
) -> Outcome {
    decision.problem = decision.problem.or(resize.clone().err());
    let (next, document) = (&decision.ring, &decision.ring.document);
    let patience = matches!(decision.waiting, Some(Waiting::Members(..)))
        .then(|| timers::patience(input, next.notes.step));
    let stuck_at = patience.as_ref().map(|(_, timer)| *timer);
    let deadlines = [
        survey.deadline,
        timers.deadline(),
        stuck_at.and_then(|it| it.deadline()),
    ];

    let (events, warnings) = events::of_annotations(input, survey);
    let settling =
        (timers.settling).filter(|_| roster(&next.document.members) != roster(&survey.wanted));
    let has_timers =
        settling.is_some() || timers.forming_since.is_some() || !next.memory.down_since.is_empty();
    let checkpoint = Checkpoint {
        config_map_uid: input
            .checkpoint()
            .and_then(|known| known.config_map_uid.clone()),
        settling,
        step: (timers.step).filter(|_| next.notes.step == previous.notes.step),
        waiting: patience.map(|(since, _)| since),
        forming_since: timers.forming_since.map(clock::micro_time),
        clock: has_timers.then(|| timers::clock(input)),
        warnings,
    };
    // A ring with no members is published too, unless some are about to join: a sidecar in a
    // member's own pod needs something to load before that pod can serve.
    let premature = document.members.is_empty()
        && input.previous.is_none()
        && (matches!(
            decision.waiting,
            Some(Waiting::SettleTime | Waiting::Plan(_))
        ) || decision.problem.is_some());

    Outcome {
        ring: (!premature).then(|| next.clone()),
        ring_events: [decision.events.clone(), events::of_ring(previous, next)].concat(),
        confirmations: (input.settings.mode.hands_off())
            .then(|| confirmed::worth_keeping(input, previous, document)),
        resize: resize.unwrap_or_default(),
        job: match &decision.waiting {
            Some(Waiting::Plan(Some(job))) => Some(job.clone()),
            _ => input.results.job_to_measure(document),
        },
        needs_target: decision.waiting.is_some() || decision.problem.is_some(),
        deadline: deadlines.into_iter().flatten().min(),
        findings: Findings(Ok(Box::new(Draft {
            is_stuck: stuck_at.is_some_and(|timer| timer.is_over()),
            guard: survey.guard,
            decision,
            checkpoint,
            events,
        }))),
    }
}

pub(in crate::operator) fn account(input: &Input, findings: Findings) -> Account {
    let account = findings.0.and_then(|draft| account_of_ring(input, *draft));
    account.unwrap_or_else(|problem| stalled(input.status, input.generation, &problem, input.now))
}

fn account_of_ring(input: &Input, mut draft: Draft) -> Result<Account, Problem> {
    let document = &draft.decision.ring.document;
    let facts = input
        .results
        .measures(document)?
        .map(|(report, copies)| Facts {
            report,
            copies,
            left: left(&draft.decision.ring),
            is_stuck: draft.is_stuck,
            guard: draft.guard,
        });
    let status = match &facts {
        Some(facts) => of(input, &draft.decision, facts, draft.checkpoint),
        // The timers run meanwhile.
        None => HashRingStatus {
            checkpoint: Some(draft.checkpoint),
            ..input.status.clone()
        },
    };
    draft
        .events
        .extend(events::of_conditions(input.status, &status));
    Ok(Account {
        status,
        events: draft.events,
        gauges: facts.map(|facts| Gauges {
            imbalance: facts.report.imbalance,
            last_moved: (document.last_change.as_ref()).map_or(0.0, |change| change.copies_moved),
            remaining: facts.left.map_or(0.0, |distance| distance.share),
            copies: Some(facts.copies),
        }),
    })
}

pub(in crate::operator) fn stalled(
    status: &HashRingStatus,
    generation: i64,
    problem: &Problem,
    now: Moment,
) -> Account {
    let verdicts = conditions::of_stalled(problem);
    let next = HashRingStatus {
        observed_generation: generation,
        conditions: conditions::stamp(verdicts, &status.conditions, generation, now),
        ..status.clone()
    };
    Account {
        events: events::of_conditions(status, &next),
        status: next,
        gauges: Some(Gauges::default()),
    }
}

/// What is left to copy: the refill in flight, and the rest of the plan.
fn left(published: &Published) -> Option<Distance> {
    let (document, planned) = (&published.document, published.notes.remaining);
    if !document.is_refilling() {
        return planned;
    }
    Some(
        planned
            .unwrap_or_default()
            .before(document, document.transfers()),
    )
}

fn of(input: &Input, decision: &Decision, facts: &Facts, checkpoint: Checkpoint) -> HashRingStatus {
    let (published, Facts { report, copies, .. }) = (&decision.ring, facts);
    let document = &published.document;
    let members = document.roster().count();
    let up = document.roster().filter(|member| member.is_up()).count();
    let conditions = conditions::of_ring(input, decision, facts);
    HashRingStatus {
        observed_generation: input.generation,
        operator: input.status.operator.clone(),
        revision: Some(document.revision.cast_signed()),
        epoch: document.epoch.map(u64::cast_signed),
        members: Some(members as i32),
        members_up: Some(up as i32),
        up: Some(format!("{up}/{members}")),
        copies: (members > 0).then(|| KeyCopies {
            all: percent(copies.all),
            quorum: percent(copies.quorum),
            one: percent(copies.one),
            none: percent(copies.none),
        }),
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
        ownership: (members > 0).then(|| ownership(document, report)),
        rebalance: facts.left.map(|distance| Progress {
            remaining: percent(distance.share),
            steps_left: distance.steps as i32,
            phase: document.handoff.as_ref().map(|handoff| handoff.phase),
            handoff_id: document
                .handoff
                .as_ref()
                .and_then(|handoff| handoff.id.clone()),
            waiting_for: match &decision.waiting {
                Some(Waiting::Members(_, names)) => names.iter().take(LISTED).cloned().collect(),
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

fn ownership(document: &Document, report: &Report) -> Ownership {
    let mut listed: Vec<_> = document.members.iter().zip(&report.members).collect();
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
            missing: (holding.missing > 0.0).then(|| percent(holding.missing)),
            fair_share: percent(holding.fair_share),
            leads: percent(holding.leads),
        });
    Ownership {
        zones: zones.collect(),
        members: members.collect(),
    }
}
