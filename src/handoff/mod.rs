//! The protocol by which a copy changes hands. Pure: its whole state is in the ring's document.
//!
//! ```text
//!       Planned             RoutersMovedOn           Fetched            RoutersMovedOn
//! Idle ────────► Announced ───────────────► Copying ────────► Switched ───────────────► Idle
//!  ▲                 │                         │
//!  └─────────────────┴──────── Abandoned ──────┘
//! ```
//!
//! Until the switch the old replicas are complete, so a handoff can be abandoned at no risk. After
//! it the new ones are, and nothing is planned until no router reads from the old.

mod evidence;

use crate::placement::steps;
use crate::ring::{Document, Handoff, Phase, Transfer};
pub(crate) use evidence::{Evidence, Wait};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Idle,
    Announced,
    Copying,
    Switched,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// The next step is known.
    Planned(Vec<Transfer>),
    /// No router can still act on the phase before this one.
    RoutersMovedOn,
    /// Every receiver has confirmed that it has the data.
    Fetched,
    /// The step is no longer the one to take.
    Abandoned,
}

impl State {
    pub(crate) fn of(document: &Document) -> Self {
        match document.handoff.as_ref().map(|handoff| handoff.phase) {
            None => Self::Idle,
            Some(Phase::Announced) => Self::Announced,
            Some(Phase::Copying) => Self::Copying,
            Some(Phase::Switched) => Self::Switched,
        }
    }
}

/// The document after an event. `unused_id` is what receivers will quote, if copying starts.
pub(crate) fn next(document: Document, event: Event, unused_id: &str) -> Document {
    use {Event::*, State::*};
    match (State::of(&document), event) {
        (Idle, Planned(transfers)) => announce(document, transfers),
        (Announced, RoutersMovedOn) => enter(document, Phase::Copying, Some(unused_id)),
        (Copying, Fetched) => enter(switch(document), Phase::Switched, None),
        (Switched, RoutersMovedOn) | (Announced | Copying, Abandoned) => end(document),
        _ => document,
    }
}

fn announce(document: Document, transfers: Vec<Transfer>) -> Document {
    let handoff = Some(Handoff {
        phase: Phase::Announced,
        id: None,
        transfers,
    });
    Document {
        handoff,
        ..document
    }
}

fn enter(mut document: Document, phase: Phase, id: Option<&str>) -> Document {
    if let Some(handoff) = &mut document.handoff {
        (handoff.phase, handoff.id) = (phase, id.map(Into::into));
    }
    document
}

fn switch(mut document: Document) -> Document {
    if let (Some(table), Some(handoff)) = (&mut document.table, &document.handoff) {
        steps::apply(table, &handoff.transfers);
    }
    document
}

fn end(document: Document) -> Document {
    Document {
        handoff: None,
        ..document
    }
}
