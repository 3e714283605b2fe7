//! The transfers of one step, as routers see them.

use serde::{Deserialize, Serialize};

use super::MemberId;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Handoff {
    pub phase: Phase,
    /// What a receiver quotes to confirm. It exists only while copying, so none can confirm early.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// At most one for each range, in order of range.
    pub transfers: Vec<Transfer>,
}

/// Throughout, reads follow the table and writes reach both the giver and the receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
pub(crate) enum Phase {
    // Routers are learning to write to the receivers too.
    Announced,
    // Every router writes to the receivers, so what they copy now stays complete.
    Copying,
    // The table names the receivers, but a lagging router may still read from the givers.
    Switched,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fencing {
    /// Members are naming their storage, and refuse nothing yet.
    Starting,
    Required,
}

/// One copy of one range changing hands. A copy that is only added has no giver, and one that is
/// only dropped has no receiver. In a refill an owner that lacks the range is both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Triple", into = "Triple")]
pub(crate) struct Transfer {
    pub range: u32,
    pub from: Option<MemberId>,
    pub to: Option<MemberId>,
}

type Triple = (u32, Option<MemberId>, Option<MemberId>);

impl From<Triple> for Transfer {
    fn from((range, from, to): Triple) -> Self {
        Self { range, from, to }
    }
}

impl From<Transfer> for Triple {
    fn from(Transfer { range, from, to }: Transfer) -> Self {
        (range, from, to)
    }
}

impl Transfer {
    pub(crate) fn refill(range: u32, member: MemberId) -> Self {
        Self::from((range, Some(member), Some(member)))
    }

    pub(crate) fn is_refill(self) -> bool {
        self.from == self.to
    }
}

impl Handoff {
    /// The party to a transfer that the table names, and the party that it does not.
    pub(crate) fn sides(&self, transfer: Transfer) -> (Option<MemberId>, Option<MemberId>) {
        match self.phase {
            Phase::Announced | Phase::Copying => (transfer.from, transfer.to),
            Phase::Switched => (transfer.to, transfer.from),
        }
    }
}
