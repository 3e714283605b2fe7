//! The transfers of one acknowledged step, as routers see them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::error::require;
use super::{Document, Error, MemberId, Table};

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

/// One copy of one range changing hands. A copy that is only added has no giver, and one that is
/// only dropped has no receiver.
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
    /// Who must fetch the range before it switches, given its replicas now.
    ///
    /// Dropping one of an even number of replicas shrinks the read quorum. A write may have reached
    /// the giver and too few of the rest for that, so all who stay fetch what they lack.
    pub(crate) fn fetchers(self, replicas: &[MemberId]) -> impl Iterator<Item = MemberId> {
        let quorum_shrinks = self.to.is_none() && replicas.len().is_multiple_of(2);
        let staying = replicas
            .iter()
            .copied()
            .filter(move |&id| quorum_shrinks && Some(id) != self.from);
        self.to.into_iter().chain(staying)
    }
}

impl Document {
    /// The members that must confirm before the table is switched.
    pub(crate) fn fetchers(&self) -> BTreeSet<MemberId> {
        let Some((table, handoff)) = self.table.as_ref().zip(self.handoff.as_ref()) else {
            return BTreeSet::new();
        };
        let of_one = |transfer: &Transfer| transfer.fetchers(table.row(transfer.range as usize));
        handoff.transfers.iter().flat_map(of_one).collect()
    }
}

impl Handoff {
    pub(crate) fn transfer_of(&self, range: usize) -> Option<Transfer> {
        let found = self
            .transfers
            .binary_search_by_key(&range, |transfer| transfer.range as usize);
        found.ok().map(|index| self.transfers[index])
    }

    /// The party to a transfer that the table names, and the party that it does not.
    pub(crate) fn sides(&self, transfer: Transfer) -> (Option<MemberId>, Option<MemberId>) {
        match self.phase {
            Phase::Announced | Phase::Copying => (transfer.from, transfer.to),
            Phase::Switched => (transfer.to, transfer.from),
        }
    }

    pub(super) fn check(&self, table: &Table, members: usize) -> Result<(), Error> {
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
            require!(
                listed.is_none_or(|id| row.contains(&id))
                    && unlisted.is_none_or(|id| usize::from(id) < members && !row.contains(&id))
                    && listed != unlisted
                    && (1..=super::MAX_REPLICAS).contains(&other_len),
                "handoff.transfers: the transfer of range {range} contradicts the table"
            );
        }
        Ok(())
    }
}
