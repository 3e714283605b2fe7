//! What ends each phase.

use std::collections::BTreeSet;

use super::{Event, State};
use crate::ring::{Document, Fencing, MemberId, Transfer, majority};

/// What is known outside the document.
#[derive(Debug, Default)]
pub(crate) struct Evidence {
    /// The step is no longer wanted.
    pub outdated: bool,
    /// The mode relies on routers lagging by less than `interval`, and the phase is older than that.
    pub interval_passed: bool,
    /// The members that have confirmed a fence of the document's epoch, on the storage that it names.
    pub fenced: BTreeSet<MemberId>,
    /// The members that have confirmed the handoff's id.
    pub fetched: BTreeSet<MemberId>,
}

/// Why a phase goes on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Wait {
    Routers,
    Fences(BTreeSet<MemberId>),
    Receivers(BTreeSet<MemberId>),
}

impl Evidence {
    /// What happens next to the document's handoff.
    pub(crate) fn event(&self, document: &Document) -> Result<Event, Wait> {
        let unless = |pending: BTreeSet<MemberId>, wait: fn(_) -> Wait, event| {
            if pending.is_empty() {
                Ok(event)
            } else {
                Err(wait(pending))
            }
        };
        match State::of(document) {
            State::Announced | State::Copying if self.outdated => Ok(Event::Abandoned),
            State::Copying => {
                let pending = &document.fetchers() - &self.fetched;
                unless(pending, Wait::Receivers, Event::Fetched)
            }
            _ if self.interval_passed => Ok(Event::RoutersMovedOn),
            _ if document.fencing == Some(Fencing::Required) => {
                let transfers = document.transfers().iter();
                let pending = transfers.flat_map(|&it| self.unfenced(document, it));
                unless(pending.collect(), Wait::Fences, Event::RoutersMovedOn)
            }
            _ => Err(Wait::Routers),
        }
    }

    /// Who has yet to confirm, unless so many have that the old replicas can form no quorum without
    /// one of them. A range that has lost more copies than that needs all that it has left.
    fn unfenced(&self, document: &Document, transfer: Transfer) -> Vec<MemberId> {
        let (range, switched) = (
            transfer.range as usize,
            State::of(document) == State::Switched,
        );
        let is_old = |&id: &MemberId| !switched || Some(id) != transfer.to;
        let old: Vec<MemberId> = document.keepers(range).filter(is_old).collect();
        let holders = old.iter().filter(|&&id| !document.is_missing(range, id));
        let (fenced, mut pending): (Vec<MemberId>, _) =
            holders.partition(|id| self.fenced.contains(id));
        if old.len() - fenced.len() < majority(old.len()) {
            pending.clear();
        }
        // This ties the receiver's name to one disk, before anything is copied to it.
        pending.extend((transfer.to).filter(|id| !switched && !self.fenced.contains(id)));
        pending
    }
}
