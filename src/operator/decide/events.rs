//! What is worth an Event. Each is told once.

use super::{Input, Published, fingerprint, some_of};
use crate::api::{HashRingStatus, annotations, percent};
use crate::membership::{Annotation, BadAnnotation, Survey};
use crate::ring::Document;

/// A template with a bad annotation puts it on every pod.
const MOST_WARNINGS: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::operator) struct Event {
    pub warning: bool,
    pub reason: String,
    pub note: String,
}

impl Event {
    pub(in crate::operator) fn normal(reason: &str, note: String) -> Self {
        Self {
            warning: false,
            reason: reason.into(),
            note,
        }
    }

    pub(in crate::operator) fn warning(reason: &str, note: String) -> Self {
        Self {
            warning: true,
            ..Self::normal(reason, note)
        }
    }
}

pub(super) fn of_ring(previous: &Published, next: &Published) -> Vec<Event> {
    let (old, new) = (&previous.document, &next.document);
    if old.revision == new.revision {
        return Vec::new();
    }
    let mut note = format!(
        "revision {}: {} members",
        new.revision,
        new.roster().count()
    );
    if let Some(change) = &new.last_change {
        note += &format!(
            "; moved {} of the copies, and the least possible was {}",
            percent(change.copies_moved),
            percent(change.least_copies)
        );
        for (verb, names) in [("joined", only_in(new, old)), ("left", only_in(old, new))] {
            if !names.is_empty() {
                note += &format!("; {verb}: {}", some_of(names));
            }
        }
    }
    vec![Event::normal("RingChanged", note)]
}

fn only_in<'a>(these: &'a Document, those: &Document) -> Vec<&'a str> {
    let others: std::collections::HashSet<&str> =
        those.roster().map(|member| member.name.as_str()).collect();
    these
        .roster()
        .map(|member| member.name.as_str())
        .filter(|name| !others.contains(name))
        .collect()
}

/// A warning for each new reason to be degraded or stalled. A member that is merely down is routine,
/// and a cause of both is told once.
pub(super) fn of_conditions(previous: &HashRingStatus, next: &HashRingStatus) -> Vec<Event> {
    let troubles = next.conditions.iter().filter(|condition| {
        let is_trouble = condition.status == "True"
            && ["Degraded", "Stalled"].contains(&condition.type_.as_str());
        let told = previous
            .conditions
            .iter()
            .any(|known| known.type_ == condition.type_ && known.reason == condition.reason);
        is_trouble && !told && condition.reason != "MembersDown"
    });
    let mut events: Vec<Event> = troubles
        .map(|condition| Event::warning(&condition.reason, condition.message.clone()))
        .collect();
    events.dedup();
    events
}

/// The Events that are new, and the fingerprints of all, by which they are known as told.
pub(super) fn of_annotations(input: &Input, survey: &Survey) -> (Vec<Event>, Vec<String>) {
    let note = |BadAnnotation { pod, field, value }: &BadAnnotation| {
        let (key, expected) = match field {
            Annotation::Weight => (annotations::WEIGHT, "a positive number"),
            Annotation::Drain => (annotations::DRAIN, "\"true\" or \"false\""),
        };
        format!(
            "pod {pod}: {key} must be {expected}, not {:?}; the last good value is kept",
            format!("{value:.64}")
        )
    };
    let notes = survey.bad_annotations.iter().take(MOST_WARNINGS).map(note);
    let told = input.checkpoint().map_or(&[][..], |known| &known.warnings);
    let events = (notes.clone())
        .filter(|note| !told.contains(&fingerprint(note)))
        .map(|note| Event::warning("BadAnnotation", note));
    (
        events.collect(),
        notes.map(|note| fingerprint(&note)).collect(),
    )
}
