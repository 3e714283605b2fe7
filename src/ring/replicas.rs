use std::fmt;

use super::{Document, Member, MemberId, Row};

/// The members that hold one key.
///
/// Read from [`iter`](Self::iter) and write to [`writers`](Self::writers). They differ only while
/// the key's range is in a handoff, or an owner lacks it.
#[derive(Clone, Copy)]
pub struct Replicas<'a> {
    pub(super) document: &'a Document,
    /// The row of the table, for the rings that can have a handoff.
    pub(super) range: usize,
    pub(super) ids: Ids<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Ids<'a> {
    Stored(&'a [MemberId]),
    Computed(Row),
}

impl<'a> Replicas<'a> {
    /// The member that leads the key. `None` only if the ring is empty, or no copy of the key is left.
    #[inline]
    pub fn primary(&self) -> Option<&'a Member> {
        self.iter().next()
    }

    /// The members that hold the key, the primary first.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'a Member> {
        let members = self.document.members.as_slice();
        self.ids().iter().map(move |&id| &members[usize::from(id)])
    }

    /// How many must answer a quorum read: a majority of the key's owners, whether or not all of
    /// them hold it.
    pub fn quorum(&self) -> usize {
        majority(self.owners().len())
    }

    /// The members that a write goes to: the replicas, the owners that lack the key, and the other
    /// party to a handoff. If both parties are down and the rest are a quorum, it is only the rest.
    pub fn writers(&self) -> impl Iterator<Item = &'a Member> {
        let members = self.document.members.as_slice();
        self.writer_ids().map(move |id| &members[usize::from(id)])
    }

    /// How many of the [`writers`](Self::writers) must acknowledge a quorum write. In a handoff
    /// that is enough to be a majority of both the old owners and the new.
    pub fn write_quorum(&self) -> usize {
        let (listed, unlisted) = self.sides();
        let here = self.owners().len();
        let writers = here + usize::from(unlisted.is_some());
        let there = writers - usize::from(listed.is_some());
        let covering = |owners: usize| writers - owners + majority(owners);
        match self.bypassed() {
            Some(_) => majority(here),
            None => covering(here).max(covering(there)),
        }
    }

    /// The replicas as indexes into the ring's members.
    #[inline]
    pub(crate) fn ids(&self) -> &[MemberId] {
        match &self.ids {
            Ids::Stored(ids) => ids,
            Ids::Computed(row) => row,
        }
    }

    pub(crate) fn writer_ids(&self) -> impl Iterator<Item = MemberId> {
        let bypassed = self.bypassed();
        (self.parties()).filter(move |id| bypassed.is_none_or(|pair| !pair.contains(id)))
    }

    /// Every member that has a part in the key: the replicas, and then the others.
    pub(crate) fn parties(&self) -> impl Iterator<Item = MemberId> {
        let holders = self.ids();
        let others = self.owners().iter().filter(|id| !holders.contains(id));
        holders.iter().chain(others).copied().chain(self.sides().1)
    }

    fn owners(&self) -> &[MemberId] {
        match &self.document.table {
            Some(table) => table.row(self.range),
            None => self.ids(),
        }
    }

    fn sides(&self) -> (Option<MemberId>, Option<MemberId>) {
        let transfer = self.document.transfer_of(self.range);
        let both = (self.document.handoff.as_ref()).zip(transfer.filter(|it| !it.is_refill()));
        both.map_or((None, None), |(handoff, transfer)| handoff.sides(transfer))
    }

    /// A giver and its receiver tend to share a zone, and so to fail together. A majority without
    /// them is one of both the old owners and the new, which no count of all the writers can say.
    fn bypassed(&self) -> Option<[MemberId; 2]> {
        let (listed, unlisted) = self.sides();
        let pair = [listed?, unlisted?];
        let is_down = |&id: &MemberId| !self.document.members[usize::from(id)].is_up();
        (self.owners().len() > self.quorum() && pair.iter().all(is_down)).then_some(pair)
    }
}

pub(crate) fn majority(replicas: usize) -> usize {
    replicas / 2 + 1
}

impl fmt::Debug for Replicas<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_list()
            .entries(self.iter().map(|member| &member.name))
            .finish()
    }
}
