//! What ends each phase.

use std::collections::BTreeSet;

use super::{Event, State};
use crate::ring::{Document, MemberId};

/// What is known outside the document.
#[derive(Debug)]
pub(crate) struct Evidence {
    /// The step was planned for a target that is no longer wanted.
    pub outdated: bool,
    /// The phase has been published for an `interval`.
    pub interval_passed: bool,
    /// The members that have confirmed the handoff's id, or need not.
    pub fetched: BTreeSet<MemberId>,
}

/// Why a phase goes on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Wait {
    Routers,
    Receivers(BTreeSet<MemberId>),
}

impl Evidence {
    /// What happens next to the document's handoff.
    pub(crate) fn event(&self, document: &Document) -> Result<Event, Wait> {
        match State::of(document) {
            State::Announced | State::Copying if self.outdated => Ok(Event::Abandoned),
            State::Copying => self.receivers(document).map(|()| Event::Fetched),
            _ if self.interval_passed => Ok(Event::RoutersMovedOn),
            _ => Err(Wait::Routers),
        }
    }

    fn receivers(&self, document: &Document) -> Result<(), Wait> {
        let pending = &document.fetchers() - &self.fetched;
        if pending.is_empty() {
            Ok(())
        } else {
            Err(Wait::Receivers(pending))
        }
    }
}
