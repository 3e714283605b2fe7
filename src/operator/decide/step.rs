//! What the stages pass on.

use std::collections::BTreeSet;

use super::jobs::Job;
use super::{Notes, Problem};
use crate::handoff::{Evidence, Wait};
use crate::ring::{Document, MemberId};

/// The ring after a stage, before it is given a revision and an epoch.
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub document: Document,
    pub notes: Notes,
    pub waiting: Option<Waiting>,
    pub problem: Option<Problem>,
}

/// Why a ring that has further to go is standing still.
#[derive(Clone, Debug)]
pub(super) enum Waiting {
    /// For so many more pods of a new ring's workload.
    Workload(usize),
    SettleTime,
    Unpause,
    /// For someone to mend the step's `problem`.
    Remedy,
    /// For the target to be placed, by this job if it can be named yet.
    Plan(Option<Job>),
    Routers,
    Members(Need, BTreeSet<String>),
}

/// What members are waited for to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Need {
    ComeUp,
    Fence,
    Fetch,
}

impl Step {
    pub(super) fn new(document: Document, notes: Notes) -> Self {
        Self {
            document,
            notes,
            waiting: None,
            problem: None,
        }
    }

    pub(super) fn waiting(self, waiting: Waiting) -> Self {
        Self {
            waiting: Some(waiting),
            ..self
        }
    }

    /// Nobody can have confirmed a phase that is only now being published.
    pub(super) fn in_new_phase(self) -> Self {
        let wait = Evidence::default().event(&self.document).err();
        self.waiting_for(wait)
    }

    pub(super) fn waiting_for(self, wait: Option<Wait>) -> Self {
        let name = |id: MemberId| self.document.members[usize::from(id)].name.clone();
        let members =
            |need, ids: BTreeSet<_>| Waiting::Members(need, ids.into_iter().map(name).collect());
        let waiting = match wait {
            Some(Wait::Fences(ids)) => members(Need::Fence, ids),
            Some(Wait::Receivers(ids)) => members(Need::Fetch, ids),
            Some(Wait::Routers) | None => Waiting::Routers,
        };
        self.waiting(waiting)
    }

    /// Marks it as a change that routers are owed an `interval` for.
    pub(super) fn counted_if(mut self, counts: bool) -> Self {
        self.notes.step += u64::from(counts);
        self
    }
}
