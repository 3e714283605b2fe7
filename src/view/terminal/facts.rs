//! The lines above the table: what is wrong, how the ring stands, and what is moving.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;

use super::line::{Ink, Line, wrapped};
use crate::api::percent;
use crate::report::{Handoff, LastChange, Notice, Ownership, Rebalance, Severity, Stale, Summary};
use crate::ring::Phase;

const LABEL_COLUMNS: usize = 13;
const NAMED_RECEIVERS: usize = 6;
/// Whole ranges can leave a settled ring this much under the imbalance that spread forces.
const ROUNDING: f64 = 0.01;

struct Fact<'a> {
    label: &'a str,
    ink: Ink,
    text: String,
}

pub(super) fn lines(summary: &Summary, columns: usize) -> Vec<Line> {
    let mut facts: Vec<Fact> = summary.stale.iter().map(stale).collect();
    facts.extend(summary.notices.iter().map(notice));
    if let Some(ring) = &summary.ring {
        facts.push(health(ring));
        facts.extend((ring.copies.short() > 0.0).then(|| copies(ring)));
        facts.extend((ring.members > 0).then(|| balance(ring)));
    }
    facts.extend(summary.last_change.iter().map(last_change));
    facts.extend(summary.rebalance.iter().map(rebalance));
    facts.extend(summary.handoff.iter().map(handoff));

    let mut lines = vec![heading(summary), Line::default()];
    for Fact { label, ink, text } in facts {
        let mut label = Some(label);
        for text in wrapped(&text, columns.saturating_sub(LABEL_COLUMNS)) {
            let label = format!("{:LABEL_COLUMNS$}", label.take().unwrap_or_default());
            lines.push(Line::new(Ink::Bold, label).then(ink, text));
        }
    }
    lines
}

fn heading(summary: &Summary) -> Line {
    let namespace = summary.namespace.iter().map(|name| format!("{name}/"));
    let line = Line::new(Ink::Plain, namespace.collect::<String>()).then(Ink::Bold, &summary.name);
    let Some(ring) = &summary.ring else {
        return line;
    };
    let replicas = count(ring.replication_factor.into(), "replica");
    let mut scheme = format!("   {:?}, {:?}, {replicas}", ring.algorithm, ring.hash);
    if let Some(ranges @ 1..) = ring.ranges {
        scheme += &format!(", {}", count(ranges, "range"));
    }
    line.then(Ink::Plain, format!("   revision {}", ring.revision))
        .then(Ink::Faint, scheme)
}

fn stale(stale: &Stale) -> Fact<'_> {
    Fact {
        label: "STALE",
        ink: Ink::Bad,
        text: format!("as of {} ago: {}", age(&stale.since), stale.cause),
    }
}

fn notice(notice: &Notice) -> Fact<'_> {
    Fact {
        label: &notice.title,
        ink: match notice.severity {
            Severity::Error => Ink::Bad,
            Severity::Warning => Ink::Warning,
            Severity::Info => Ink::Plain,
        },
        text: notice.message.clone(),
    }
}

fn health(ring: &Ownership) -> Fact<'_> {
    let up = format!(
        "{} of {} up",
        ring.members_up,
        count(ring.members, "member")
    );
    let about = if ring.exact { "" } else { "about " };
    let share = |share| format!("{about}{}", percent(share));
    let no_quorum = ring.keys_without_quorum;
    let no_replica = ring.keys_without_replica;
    let (ink, text) = if ring.members == 0 {
        (Ink::Warning, "the ring has no members yet".into())
    } else if no_replica > 0.0 {
        let mut text = format!("{up}; {} of keys have no replica up", share(no_replica));
        if no_quorum > no_replica {
            text += &format!(", {} no quorum", share(no_quorum));
        }
        (Ink::Bad, text)
    } else if no_quorum > 0.0 {
        let text = format!("{up}; {} of keys have no quorum", share(no_quorum));
        (Ink::Bad, text + ", but each has a replica up")
    } else if ring.members_up < ring.members || ring.copies.short() > 0.0 {
        let key = if ring.exact { "key" } else { "sampled key" };
        (Ink::Warning, format!("{up}; every {key} has a quorum"))
    } else {
        (Ink::Good, up)
    };
    Fact {
        label: "Health",
        ink,
        text,
    }
}

fn copies(Ownership { copies, .. }: &Ownership) -> Fact<'_> {
    let [all, quorum, one, none] =
        [copies.all, copies.quorum, copies.one, copies.none].map(percent);
    let mut text = format!("{all} of keys have all, {quorum} a quorum, {one} one, {none} none");
    if copies.lost > 0.0 {
        text += &format!("; no copy of {} survives", percent(copies.lost));
    }
    plain("Copies", text)
}

fn balance(ring: &Ownership) -> Fact<'_> {
    let excess = percent(ring.imbalance);
    let mut text = format!("the fullest member holds {excess} more than its weight calls for");
    if ring.spread_cost > 0.0 {
        // Part of the way through a change, the ring has not yet reached what its new members force.
        let ahead = ring.spread_cost > ring.imbalance + ROUNDING;
        let force = if ahead { "will force" } else { "force" };
        text += &format!("; uneven domains {force} {}", percent(ring.spread_cost));
    }
    if !ring.exact {
        text += " (expected, not measured)";
    }
    plain("Balance", text)
}

fn last_change(LastChange { time, change }: &LastChange) -> Fact<'_> {
    let counts = [(change.joined, "joined"), (change.left, "left")];
    let counts = counts.iter().filter(|(members, _)| *members > 0);
    let details: Vec<String> = counts
        .map(|(members, verb)| format!("{members} {verb}"))
        .chain(time.iter().map(|time| format!("{} ago", age(time))))
        .collect();
    let mut text = format!(
        "{} of copies moved, least possible {}",
        percent(change.copies_moved),
        percent(change.least_copies)
    );
    if !details.is_empty() {
        text += &format!(" ({})", details.join(", "));
    }
    plain("Last change", text)
}

fn rebalance(rebalance: &Rebalance) -> Fact<'_> {
    let steps = count(rebalance.steps_left.try_into().unwrap_or(0), "step");
    let remaining = percent(rebalance.remaining);
    plain(
        "Rebalance",
        format!("{remaining} of copies still to move, in {steps}"),
    )
}

fn handoff(handoff: &Handoff) -> Fact<'_> {
    let phases = match handoff.phase {
        Phase::Announced if handoff.refill => "refill: [Announced] > Copying",
        Phase::Copying if handoff.refill => "refill: Announced > [Copying]",
        Phase::Announced => "[Announced] > Copying > Switched",
        Phase::Copying => "Announced > [Copying] > Switched",
        Phase::Switched => "Announced > Copying > [Switched]",
    };
    let mut text = format!("{phases}, {}", count(handoff.ranges, "range"));
    text.extend(handoff.id.iter().map(|id| format!(", id {id}")));
    let (waiting, named) = (&handoff.waiting_for, NAMED_RECEIVERS);
    if !waiting.is_empty() {
        let names = waiting[..waiting.len().min(named)].join(", ");
        let others = if waiting.len() > named {
            " and others"
        } else {
            ""
        };
        text += &format!("; waiting for {names}{others}");
    }
    plain("Handoff", text)
}

fn plain(label: &str, text: String) -> Fact<'_> {
    Fact {
        label,
        ink: Ink::Plain,
        text,
    }
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn age(time: &Time) -> String {
    match (Timestamp::now().as_second() - time.0.as_second()).max(0) {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7_200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3_600),
        seconds => format!("{}d", seconds / 86_400),
    }
}
