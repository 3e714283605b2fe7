//! Ready, Degraded, Reconciling and Stalled. Messages hold no clock, so a quiet ring writes nothing.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::step::Waiting;
use super::timers::Timer;
use super::{Decision, Input, Problem, Published, clock, scaling, some_of};
use crate::api::annotations::LOST;
use crate::api::percent;
use crate::membership::{Guard, Moment, Survey};
use crate::placement::report::Report;
use crate::placement::steps;
use crate::ring::{Document, Member, Phase};

/// Below this, uneven zones are not worth a word.
const NOTABLE_SPREAD_COST: f64 = 0.005;

/// A condition's type, whether it holds, and why.
type Verdict = (&'static str, bool, Problem);

/// A condition that is false unless there is a cause.
fn when(kind: &'static str, cause: Option<Problem>, otherwise: &'static str) -> Verdict {
    (
        kind,
        cause.is_some(),
        cause.unwrap_or(Problem::new(otherwise, "")),
    )
}

pub(super) fn of_stalled(problem: &Problem) -> Vec<Verdict> {
    vec![
        ("Ready", false, problem.clone()),
        when("Reconciling", None, "Stalled"),
        ("Stalled", true, problem.clone()),
    ]
}

pub(super) fn of_ring(
    input: &Input,
    decision: &Decision,
    report: &Report,
    survey: &Survey,
    settling: bool,
) -> Vec<Verdict> {
    let published = &decision.ring;
    let document = published.ring.document();
    let unready = decision
        .problem
        .clone()
        .or_else(|| unusable(document, settling));
    let reconciling = reconciling(input, decision, settling).filter(|_| decision.problem.is_none());
    vec![
        (
            "Ready",
            unready.is_none(),
            unready.unwrap_or_else(|| Problem::new("Published", summary(published, report))),
        ),
        when("Degraded", degraded(document, survey), "Healthy"),
        when(
            "Reconciling",
            reconciling,
            if decision.problem.is_some() {
                "Stalled"
            } else if input.settings.paused {
                "Paused"
            } else {
                "Settled"
            },
        ),
        when(
            "Stalled",
            decision
                .problem
                .clone()
                .or_else(|| stuck(input, document, decision)),
            "Progressing",
        ),
    ]
}

/// A condition's time moves only when its status does.
pub(super) fn stamp(
    verdicts: Vec<Verdict>,
    previous: &[Condition],
    generation: i64,
    now: Moment,
) -> Vec<Condition> {
    let condition = |(kind, holds, cause): Verdict| {
        let status = if holds { "True" } else { "False" };
        let unchanged = previous
            .iter()
            .find(|known| known.type_ == kind && known.status == status);
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: cause.reason.into(),
            message: cause.message,
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or_else(
                || clock::time(now),
                |known| known.last_transition_time.clone(),
            ),
        }
    };
    verdicts.into_iter().map(condition).collect()
}

fn unusable(document: &Document, settling: bool) -> Option<Problem> {
    if document.members.iter().any(|member| member.is_up()) {
        None
    } else if settling {
        Some(Problem::new(
            "Settling",
            "pods are serving, and join once settleTime has passed",
        ))
    } else if document.members.is_empty() {
        Some(Problem::new(
            "NoMembers",
            "no pod of the Service is serving yet",
        ))
    } else {
        Some(Problem::new(
            "NoMembersUp",
            "no member is up; each keeps its ranges",
        ))
    }
}

fn summary(published: &Published, report: &Report) -> String {
    let revision = published.ring.revision();
    match report
        .most_burdened
        .filter(|_| report.spread_cost >= NOTABLE_SPREAD_COST)
    {
        None => format!("revision {revision} is published"),
        Some(id) => format!(
            "revision {revision} is published; the domains are uneven, so spreading replicas has {} hold {} of the keys, {} more than its weight calls for",
            published.ring.member(id).name,
            percent(report.members[usize::from(id)].fair_share),
            percent(report.spread_cost),
        ),
    }
}

fn degraded(document: &Document, survey: &Survey) -> Option<Problem> {
    let holders = steps::holders(document);
    let matters = |member: &&Member| !member.leaving || holders.contains(member.name.as_str());
    let down: Vec<&str> = document
        .members
        .iter()
        .filter(matters)
        .filter(|member| !member.is_up())
        .map(|member| member.name.as_str())
        .collect();
    let (members, wanted) = (
        document.roster().count(),
        document.scheme.replication_factor,
    );
    Some(
        if let Some(Guard {
            down: count,
            members,
        }) = survey.guard
        {
            let message = format!(
                "{count} of {members} members are down ({}), which is more than maxRemovePercent allows, so none is removed and nothing moves; name any that are gone for good in the annotation {LOST}",
                some_of(down)
            );
            Problem::new("TooManyDown", message)
        } else if !down.is_empty() {
            Problem::new(
                "MembersDown",
                format!("down, and keeping their ranges: {}", some_of(down)),
            )
        } else if (1..wanted.into()).contains(&members) {
            Problem::new(
                "TooFewMembers",
                format!(
                    "replicationFactor is {wanted}, but each key has only as many replicas as there are members: {members}"
                ),
            )
        } else {
            return None;
        },
    )
}

fn reconciling(input: &Input, decision: &Decision, settling: bool) -> Option<Problem> {
    let published = &decision.ring;
    let left = published.notes.remaining.unwrap_or_default();
    let progress = format!(
        "{} of the copies to move, in {} more steps",
        percent(left.share),
        left.steps
    );
    let phase = published
        .ring
        .document()
        .handoff
        .as_ref()
        .map(|handoff| handoff.phase);
    Some(match (&decision.waiting, phase) {
        // A pause is what was asked for, and a deploy that waits on this condition must not hang on it.
        (Some(Waiting::Unpause), _) => return None,
        (Some(Waiting::Receivers { names, .. }), _) => Problem::new(
            "WaitingForReceivers",
            format!(
                "waiting for {}; {progress}",
                some_of(names.iter().map(String::as_str))
            ),
        ),
        (Some(Waiting::Routers), Some(Phase::Copying)) => Problem::new(
            "WaitingForReceivers",
            format!("the receivers are copying; {progress}"),
        ),
        (Some(Waiting::Routers), _) => Problem::new(
            "Rebalancing",
            format!("giving routers an interval to catch up; {progress}"),
        ),
        (None, _) if settling => Problem::new(
            "Settling",
            "the members have changed; waiting for settleTime",
        ),
        (None, _) => {
            let (scale, size) = (
                input.settings.scale.as_ref()?,
                scaling::present_size(input)?,
            );
            let differs = scale.replicas.unsigned_abs() != size.replicas;
            differs.then(|| {
                Problem::new(
                    "Scaling",
                    format!(
                        "resizing {} from {} to {}",
                        scale.stateful_set, size.replicas, scale.replicas
                    ),
                )
            })?
        }
    })
}

fn stuck(input: &Input, document: &Document, decision: &Decision) -> Option<Problem> {
    let Some(Waiting::Receivers {
        names,
        patience: Timer::Over,
    }) = &decision.waiting
    else {
        return None;
    };
    let wanted = match document
        .handoff
        .as_ref()
        .and_then(|handoff| handoff.id.as_ref())
    {
        Some(id) => format!("be up and confirm handoff {id}"),
        None => "be up".into(),
    };
    let remedy = match input.settings.service_name() {
        Some(_) => {
            format!("drain any that cannot, or if it is down, name it in the annotation {LOST}")
        }
        None => format!(
            "take any that cannot out of spec.members, and if it is dead, name it in the annotation {LOST}"
        ),
    };
    Some(Problem::new(
        "HandoffStuck",
        format!(
            "waiting for {} to {wanted}; {remedy}",
            some_of(names.iter().map(String::as_str))
        ),
    ))
}
