//! Who holds what, and the protocol by which that changes. Pure: its whole state is in the ring's
//! document.
//!
//! ```text
//!       Planned             RoutersMovedOn           Fetched            RoutersMovedOn
//! Idle ────────► Announced ───────────────► Copying ────────► Switched ───────────────► Idle
//!  ▲                 │                         │
//!  └─────────────────┴─────────────────────────┘
//!       Abandoned, Emptied, Accepted; or Fetched, if it is a refill
//! ```
//!
//! Until the switch the old replicas are complete, so a handoff can be abandoned at no risk. After
//! it the new ones are, and nothing is planned until no router reads from the old. `Acknowledged`
//! and `Fenced` differ only in the [`Evidence`] that routers have moved on.

mod duties;
mod evidence;
pub(crate) mod holders;
#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;

use crate::placement::steps;
use crate::ring::{Document, Handoff, MemberId, Phase, Transfer};
pub(crate) use duties::{Duties, Fetch};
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
    /// No router can still form a quorum under an earlier phase.
    RoutersMovedOn,
    /// Every receiver has confirmed that it has the data.
    Fetched,
    /// What has been confirmed may no longer be true.
    ConfirmationsVoided,
    /// The step is no longer the one to take.
    Abandoned,
    /// A member holds nothing any more.
    Emptied(MemberId),
    /// A member is to count as a holder as it is.
    Accepted(MemberId),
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
        (Announced, RoutersMovedOn) | (Copying, ConfirmationsVoided) => {
            enter(document, Phase::Copying, Some(unused_id))
        }
        // No owner changes, so no router has anything to unlearn.
        (Copying, Fetched) if document.is_refilling() => end(switch(document)),
        (Copying, Fetched) => enter(switch(document), Phase::Switched, None),
        (Switched, RoutersMovedOn) | (Announced | Copying, Abandoned) => end(document),

        // What was copied from or to that member proves nothing now.
        (Announced | Copying, Emptied(member)) => holders::without(end(document), member),
        (Announced | Copying, Accepted(member)) => holders::with(end(document), member),
        (Idle | Switched, Emptied(member)) => holders::without(document, member),
        (Idle | Switched, Accepted(member)) => holders::with(document, member),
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

/// The receivers become holders.
fn switch(mut document: Document) -> Document {
    if let (Some(table), Some(handoff)) = (&mut document.table, &document.handoff) {
        steps::apply(table, &handoff.transfers);
        for transfer in &handoff.transfers {
            (transfer.to).map(|to| document.missing.remove(&(transfer.range, to)));
        }
    }
    document
}

fn end(mut document: Document) -> Document {
    document.handoff = None;
    if let Some(table) = &document.table {
        let is_owner = |&(range, id): &(u32, MemberId)| table.row(range as usize).contains(&id);
        document.missing.retain(is_owner);
    }
    document
}
