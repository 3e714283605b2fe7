//! `ring.json`, as plain data. `docs/ring-format.md` is its specification.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Fencing, Handoff, Member, MemberId, Scheme, Table, Transfer};

/// Ranges, each with an owner or a giver that does not hold it.
pub(crate) type Missing = BTreeSet<(u32, MemberId)>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Document {
    /// The name of the HashRing.
    pub name: String,
    /// Counts changes of ownership. Zero is a ring that has never had a member.
    pub revision: u64,
    /// Rises with every change but those of health and address. Only the operator sets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epoch: Option<u64>,
    #[serde(flatten)]
    pub scheme: Scheme,
    /// Whether the members are pods, rather than a fixed list.
    #[serde(default)]
    pub pods: bool,
    pub members: Vec<Member>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_change: Option<Change>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fencing: Option<Fencing>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handoff: Option<Handoff>,
    /// Each range's owners.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<Table>,
    #[serde(skip)]
    pub missing: Missing,
}

/// What differs between two rings. Shares are fractions of one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Change {
    /// The share of all copies that have a new owner.
    pub copies_moved: f64,
    /// The sum of the shares of copies that grew: no change to these shares could move less.
    pub least_copies: f64,
    /// The share of the keys that have a new primary.
    pub primaries_moved: f64,
    pub least_primaries: f64,
    /// How many members joined and left.
    pub joined: usize,
    pub left: usize,
    /// The largest first. A published ring keeps only the largest few.
    pub flows: Vec<Flow>,
}

/// The share of all copies that passed between two members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Flow {
    /// `None` for copies that were added, not moved.
    pub from: Option<String>,
    pub to: String,
    pub share: f64,
}

impl Document {
    /// A ring that has never had a member.
    pub(crate) fn empty(name: &str, scheme: Scheme) -> Self {
        Self {
            name: name.into(),
            revision: 0,
            epoch: None,
            scheme,
            pods: false,
            members: Vec::new(),
            last_change: None,
            fencing: None,
            handoff: None,
            table: None,
            missing: Missing::new(),
        }
    }

    /// The members that are meant to stay.
    pub(crate) fn roster(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(|member| !member.leaving)
    }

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
