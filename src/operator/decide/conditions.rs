//! Ready, Degraded, Reconciling and Stalled. Messages hold no clock, so a quiet ring writes nothing.

use std::collections::BTreeSet;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::step::{Need, Waiting};
use super::{Decision, Input, Problem, Published, clock, scaling, some_of};
use crate::api::annotations::LOST;
use crate::api::{confirmations, percent};
use crate::membership::storage::Storage;
use crate::membership::{Guard, Moment};
use crate::placement::steps::{self, Distance};
use crate::report::{Copies, Report};
use crate::ring::{Document, Member, MemberId};

/// Below this, uneven zones are not worth a word.
const NOTABLE_SPREAD_COST: f64 = 0.005;

/// What has been worked out about the ring that is being published.
pub(super) struct Facts {
    pub report: Report,
    pub copies: Copies,
    pub left: Option<Distance>,
    /// It has waited for members for longer than is usual.
    pub is_stuck: bool,
    pub guard: Option<Guard>,
}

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

pub(super) fn of_ring(input: &Input, decision: &Decision, facts: &Facts) -> Vec<Verdict> {
    let Decision { ring, problem, .. } = decision;
    let document = &ring.document;
    let unready = problem.clone().or_else(|| unusable(decision));
    let lost = data_lost(input, document, &facts.copies);
    let stalled = (problem.clone().or(lost.clone())).or_else(|| stuck(input, decision, facts));
    vec![
        (
            "Ready",
            unready.is_none(),
            unready.unwrap_or_else(|| Problem::new("Published", summary(ring, &facts.report))),
        ),
        when(
            "Degraded",
            with_troubles(input, lost.or_else(|| degraded(input, document, facts))),
            "Healthy",
        ),
        when(
            "Reconciling",
            reconciling(input, decision, facts).filter(|_| problem.is_none()),
            if problem.is_some() {
                "Stalled"
            } else if input.settings.paused {
                "Paused"
            } else {
                "Settled"
            },
        ),
        when("Stalled", stalled, "Progressing"),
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

fn unusable(decision: &Decision) -> Option<Problem> {
    let document = &decision.ring.document;
    if document.members.iter().any(|member| member.is_up()) {
        None
    } else if let Some(Waiting::Workload(pods)) = decision.waiting {
        Some(forming(pods))
    } else if let Some(Waiting::SettleTime) = decision.waiting {
        Some(Problem::new(
            "Settling",
            "pods are serving, and join once settleTime has passed",
        ))
    } else if let Some(Waiting::Plan(_)) = decision.waiting {
        Some(planning())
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

/// The keys come first, but a trouble is told whatever else is.
fn with_troubles(input: &Input, cause: Option<Problem>) -> Option<Problem> {
    let causes = cause.into_iter().chain(input.troubles.iter().cloned());
    causes.reduce(|first, next| {
        Problem::new(
            first.reason,
            format!("{}; also, {}", first.message, next.message),
        )
    })
}

fn planning() -> Problem {
    Problem::new("Planning", "the new owners are being worked out")
}

fn forming(pods: usize) -> Problem {
    let message = format!(
        "the ring is placed once its workload has started, or after five minutes; pods yet to serve: {pods}"
    );
    Problem::new("WaitingForWorkload", message)
}

fn summary(published: &Published, report: &Report) -> String {
    let revision = published.document.revision;
    match report
        .most_burdened
        .filter(|_| report.spread_cost >= NOTABLE_SPREAD_COST)
    {
        None => format!("revision {revision} is published"),
        Some(id) => format!(
            "revision {revision} is published; the domains are uneven, so spreading replicas has {} hold {} of the keys, {} more than its weight calls for",
            published.document.members[usize::from(id)].name,
            percent(report.members[usize::from(id)].fair_share),
            percent(report.spread_cost),
        ),
    }
}

fn names(document: &Document, ids: impl IntoIterator<Item = MemberId>) -> String {
    some_of((ids.into_iter()).map(|id| document.members[usize::from(id)].name.as_str()))
}

fn data_lost(input: &Input, document: &Document, copies: &Copies) -> Option<Problem> {
    let owners = document
        .lost_ranges()
        .into_iter()
        .flat_map(|range| document.owners(range));
    let owners: BTreeSet<MemberId> = owners.copied().collect();
    let remedy = match input.settings.storage {
        Storage::Ephemeral => "they start empty when one of those is up or replaced".into(),
        Storage::Persistent => format!(
            "nothing of them is released. Restore a backup to one of those members if you can, let any refill end, and run `hashring refill {} MEMBER --accept`",
            input.name
        ),
    };
    let message = format!(
        "no copy survives of {} of the keys, which belong to {}; {remedy}",
        percent(copies.lost),
        names(document, owners)
    );
    (copies.lost > 0.0).then(|| Problem::new("DataLost", message))
}

fn degraded(input: &Input, document: &Document, facts: &Facts) -> Option<Problem> {
    let in_use = steps::in_use(document);
    let matters = |member: &&Member| !member.leaving || in_use.contains(member.name.as_str());
    let down = document
        .members
        .iter()
        .filter(matters)
        .filter(|it| !it.is_up());
    let down: Vec<&str> = down.map(|member| member.name.as_str()).collect();
    let (members, wanted) = (
        document.roster().count(),
        document.scheme.replication_factor,
    );
    let mut short = format!(
        "{} of the keys are short of copies",
        percent(facts.copies.short())
    );
    if facts.copies.without_quorum() > 0.0 {
        short += &format!(
            ", and {} have no quorum",
            percent(facts.copies.without_quorum())
        );
    }
    let owed = |&(range, id): &(u32, MemberId)| {
        document.owners(range as usize).contains(&id).then_some(id)
    };
    let empty: BTreeSet<MemberId> = document.missing.iter().filter_map(owed).collect();

    let unfenced = document
        .members
        .iter()
        .filter(|it| document.lacks_fence(it));
    let unfenced: Vec<&str> = unfenced.map(|member| member.name.as_str()).collect();

    let (reason, message) = if let Some(guard) = facts.guard {
        let earlier = match guard.removed {
            0 => String::new(),
            removed => format!(" and {removed} more were removed for that"),
        };
        let message = format!(
            "{} of {} members are down ({}){earlier}, which is more than maxRemovePercent allows, so none is removed and nothing moves; {short}; name any that are gone for good in the annotation {LOST}",
            guard.down,
            guard.members,
            some_of(down)
        );
        ("TooManyDown", message)
    } else if !down.is_empty() {
        (
            "MembersDown",
            format!("{short}; down, and keeping their ranges: {}", some_of(down)),
        )
    } else if !unfenced.is_empty() && facts.copies.short() > 0.0 {
        let message = format!(
            "{short}; these refuse every request until they have confirmed a fence in ConfigMap {}: {}",
            confirmations::config_map_name(input.name),
            some_of(unfenced)
        );
        ("FencesMissing", message)
    } else if !empty.is_empty() {
        (
            "ShortOfCopies",
            format!("{short}; yet to be refilled: {}", names(document, empty)),
        )
    } else if (1..wanted.into()).contains(&members) {
        let message = format!(
            "replicationFactor is {wanted}, but each key has only as many replicas as there are members: {members}"
        );
        ("TooFewMembers", message)
    } else if facts.copies.short() > 0.0 {
        ("ShortOfCopies", format!("{short}, until more are added"))
    } else if input.seen.claims_forbidden {
        let message = "the operator may not list and watch persistentvolumeclaims, so it cannot tell when a member is empty";
        ("ClaimsNotPermitted", message.into())
    } else {
        return None;
    };
    Some(Problem::new(reason, message))
}

fn reconciling(input: &Input, decision: &Decision, facts: &Facts) -> Option<Problem> {
    let progress = facts
        .left
        .map_or("the ring is not fenced until then".into(), |left| {
            format!(
                "{} of the copies to move, in {} more steps",
                percent(left.share),
                left.steps
            )
        });
    let (reason, message) = match &decision.waiting {
        // A pause is what was asked for, and a deploy that waits on this condition must not hang on it.
        Some(Waiting::Unpause | Waiting::Remedy) => return None,
        Some(Waiting::Workload(pods)) => return Some(forming(*pods)),
        Some(Waiting::Plan(_)) => return Some(planning()),
        Some(Waiting::SettleTime) => (
            "Settling",
            "the members have changed; waiting for settleTime".into(),
        ),
        Some(Waiting::Members(need, names)) if !names.is_empty() => {
            let reason = match need {
                Need::Fence => "WaitingForFences",
                Need::ComeUp | Need::Fetch => "WaitingForReceivers",
            };
            let names = some_of(names.iter().map(String::as_str));
            (reason, format!("waiting for {names}; {progress}"))
        }
        Some(Waiting::Members(..)) => ("Rebalancing", progress),
        Some(Waiting::Routers) => (
            "Rebalancing",
            format!("giving routers an interval to catch up; {progress}"),
        ),
        None => {
            let (scale, size) = (
                input.settings.scale.as_ref()?,
                scaling::present_size(input)?,
            );
            let (from, to) = (size.replicas, scale.replicas.unsigned_abs());
            let message = format!("resizing {} from {from} to {to}", scale.stateful_set);
            (from != to).then_some(("Scaling", message))?
        }
    };
    Some(Problem::new(reason, message))
}

fn stuck(input: &Input, decision: &Decision, facts: &Facts) -> Option<Problem> {
    let (need, names) = match &decision.waiting {
        Some(Waiting::Members(need, names)) if facts.is_stuck && !names.is_empty() => (need, names),
        _ => return None,
    };
    let handoff = decision.ring.document.handoff.as_ref();
    let wanted = match (need, handoff.and_then(|handoff| handoff.id.as_ref())) {
        (Need::Fence, _) => {
            format!(
                "confirm a fence in ConfigMap {}",
                confirmations::config_map_name(input.name)
            )
        }
        (Need::Fetch, Some(id)) => format!("be up and confirm handoff {id}"),
        _ => "be up".into(),
    };
    let remove = match input.settings.service_name() {
        Some(_) => "drain any that cannot",
        None => "take any that cannot out of spec.members",
    };
    let message = format!(
        "waiting for {} to {wanted}; {remove}, and if it or a member that it copies from is dead, name that in the annotation {LOST}",
        some_of(names.iter().map(String::as_str))
    );
    Some(Problem::new("HandoffStuck", message))
}
