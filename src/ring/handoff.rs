//! The transfers of one step, as routers see them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::error::require;
use super::{Document, Error, Member, MemberId, Table};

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

impl Document {
    /// Whether a member refuses every request, since the ring does not name its disk yet.
    pub(crate) fn lacks_fence(&self, member: &Member) -> bool {
        self.fencing == Some(Fencing::Required) && member.storage.is_none()
    }

    pub(crate) fn can_serve(&self, member: &Member) -> bool {
        member.is_up() && !self.lacks_fence(member)
    }

    pub(crate) fn transfers(&self) -> &[Transfer] {
        self.handoff.as_ref().map_or(&[], |it| &it.transfers)
    }

    pub(crate) fn transfer_of(&self, range: usize) -> Option<Transfer> {
        let transfers = self.transfers();
        let found = transfers.binary_search_by_key(&range, |transfer| transfer.range as usize);
        found.ok().map(|index| transfers[index])
    }

    /// A step has only refills, or none.
    pub(crate) fn is_refilling(&self) -> bool {
        self.transfers().first().is_some_and(|it| it.is_refill())
    }

    /// Whether a member must fetch a transfer's range before it switches.
    ///
    /// When a copy is only dropped, a write may have reached the giver and too few of the rest, so
    /// all who stay fetch what they lack. A read quorum needs that only if the row is even, and
    /// sidecars that know no fences ask for no more. To outlast a lost disk, it is always needed.
    pub(crate) fn fetches(&self, transfer: Transfer, member: MemberId) -> bool {
        if transfer.to.is_some() {
            return transfer.to == Some(member);
        }
        let range = transfer.range as usize;
        (self.fencing.is_some() || self.owners(range).len().is_multiple_of(2))
            && transfer.from != Some(member)
            && self.holders(range).contains(&member)
    }

    /// The members that must confirm before the table is switched.
    pub(crate) fn fetchers(&self) -> BTreeSet<MemberId> {
        let of_one = |&transfer: &Transfer| {
            let owners = self.owners(transfer.range as usize).iter().copied();
            (owners.chain(transfer.to)).filter(move |&id| self.fetches(transfer, id))
        };
        self.transfers().iter().flat_map(of_one).collect()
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

    pub(super) fn check(&self, document: &Document, table: &Table) -> Result<(), Error> {
        require!(
            self.id.is_some() == (self.phase == Phase::Copying),
            "handoff.id: must be present in phase Copying, and only then"
        );
        require!(
            self.transfers
                .is_sorted_by(|left, right| left.range < right.range),
            "handoff.transfers: must be in order, with one for each range at most"
        );
        for &transfer in &self.transfers {
            let range = transfer.range as usize;
            require!(
                range < table.ranges(),
                "handoff.transfers: there is no range {range}"
            );
            let (row, (listed, unlisted)) = (table.row(range), self.sides(transfer));
            let other_len =
                row.len() + usize::from(unlisted.is_some()) - usize::from(listed.is_some());
            let is_outsider = |id| usize::from(id) < document.members.len() && !row.contains(&id);
            let is_sound = if document.is_refilling() {
                transfer.is_refill() && listed.is_some_and(|id| document.is_missing(range, id))
            } else {
                !transfer.is_refill() && unlisted.is_none_or(is_outsider)
            };
            require!(
                is_sound
                    && listed.is_none_or(|id| row.contains(&id))
                    && (1..=super::MAX_REPLICAS).contains(&other_len),
                "handoff.transfers: the transfer of range {range} contradicts the table"
            );
        }
        Ok(())
    }
}
