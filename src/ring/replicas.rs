use std::fmt;

use super::{Document, Member, MemberId, Row};

/// The members that hold one key.
///
/// Read from [`iter`](Self::iter) and write to [`writers`](Self::writers). They differ only while
/// the key's range is in an acknowledged handoff.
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
    /// The member that leads the key. `None` only if the ring is empty.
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

    /// A majority of the replicas: how many must answer a quorum read.
    pub fn quorum(&self) -> usize {
        majority(self.ids().len())
    }

    /// The members that a write goes to: the replicas, then the other party to a handoff, if any.
    pub fn writers(&self) -> impl Iterator<Item = &'a Member> {
        let members = self.document.members.as_slice();
        self.writer_ids().map(move |id| &members[usize::from(id)])
    }

    /// How many of the [`writers`](Self::writers) must acknowledge a quorum write. In a handoff
    /// that is enough to be a majority of both the old replicas and the new.
    pub fn write_quorum(&self) -> usize {
        let (listed, unlisted) = self.parties();
        let here = self.ids().len();
        let writers = here + usize::from(unlisted.is_some());
        let there = writers - usize::from(listed.is_some());
        let covering = |replicas: usize| writers - replicas + majority(replicas);
        covering(here).max(covering(there))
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
        self.ids().iter().copied().chain(self.parties().1)
    }

    fn parties(&self) -> (Option<MemberId>, Option<MemberId>) {
        let handoff = self.document.handoff.as_ref();
        let sides =
            handoff.and_then(|handoff| Some(handoff.sides(handoff.transfer_of(self.range)?)));
        sides.unwrap_or_default()
    }
}

fn majority(replicas: usize) -> usize {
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
