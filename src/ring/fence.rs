//! A member's side of `rebalance.mode: Fenced`: which requests it may still accept.

use serde::{Deserialize, Serialize};

use super::{Fencing, MemberId, Phase, Ring, Span, Transfer};

/// For each range of one member, the oldest epoch that it accepts.
///
/// A member makes one when its disk is new, stores it with its data, replaces it with what
/// [`follow`](Self::follow) gives for each new ring, and checks it atomically with each operation.
///
/// ```
/// use hashring_operator::ring::{Fence, Ring};
///
/// # let ring = Ring::from_json(include_bytes!("../../examples/ring.json"))?;
/// let fence = Fence::new("cache-0", "4f1c9a07d2e8b653");
/// assert!(fence.check_read(&ring, b"user:42", ring.epoch(), "cache-0").is_err());
///
/// let fence = fence.follow(&ring); // Store this, and then send its `confirmation`.
/// assert!(fence.check_read(&ring, b"user:42", ring.epoch(), "cache-0").is_ok());
/// assert!(fence.check_read(&ring, b"user:42", ring.epoch(), "cache-1").is_err());
/// # Ok::<(), hashring_operator::ring::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fence {
    member: String,
    /// Names the disk. The ring says which disk a member's ranges are on, so no ring, however old,
    /// makes an empty disk a holder.
    storage: String,
    /// Of the ring that it last followed.
    epoch: Option<u64>,
    /// False while the ring is not fenced, so that only the name is checked.
    required: bool,
    /// The operator is waiting to hear that it is stored.
    confirm: bool,
    /// In order. Every other position is refused.
    ranges: Vec<Accepted>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Accepted {
    #[serde(with = "as_text")]
    first: i128,
    #[serde(with = "as_text")]
    last: i128,
    oldest: u64,
    /// Higher if the member is no holder yet, and `None` if no epoch will do.
    oldest_read: Option<u64>,
}

/// Why a member must refuse a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refused {
    /// The router needs a newer ring.
    #[error("stale")]
    Stale,
    /// The request is for another member, whose address this once was.
    #[error("misdirected")]
    Misdirected,
    /// The member needs a newer ring.
    #[error("not-ready")]
    NotReady,
}

impl Fence {
    /// The fence of an empty disk, which refuses everything. `storage` is 1 to 32 ASCII letters and
    /// digits that no other disk of this member has had, such as a random number.
    pub fn new(member: &str, storage: &str) -> Self {
        Self {
            member: member.into(),
            storage: storage.into(),
            epoch: None,
            required: true,
            confirm: false,
            ranges: Vec::new(),
        }
    }

    /// The fence under a ring. One that is older than the last changes nothing.
    #[must_use]
    pub fn follow(&self, ring: &Ring) -> Self {
        if ring.epoch() < self.epoch {
            return self.clone();
        }
        let (document, listed) = (ring.document(), ring.id_of(&self.member));
        let known = listed.filter(|&id| ring.member(id).storage.as_ref() == Some(&self.storage));
        let required = document.fencing == Some(Fencing::Required);
        let confirm = match (document.fencing, known) {
            (None, _) => false,
            (Some(Fencing::Required), Some(me)) => is_awaited(ring, me),
            _ => listed.is_some(),
        };
        Self {
            member: self.member.clone(),
            storage: self.storage.clone(),
            epoch: ring.epoch(),
            // Nor does a ring without members say whether it will be fenced.
            required: required || ring.members().is_empty(),
            confirm,
            ranges: (known.filter(|_| required)).map_or(Vec::new(), |me| self.accepted(ring, me)),
        }
    }

    /// Once the fence is stored: the value that confirms it, if the operator is waiting for that.
    pub fn confirmation(&self) -> Option<String> {
        let epoch = self.epoch.filter(|_| self.confirm)?;
        Some(format!("{} {epoch}", self.storage))
    }

    /// Checks a read that carries an epoch and a member's name. `ring` only hashes the key.
    ///
    /// # Errors
    ///
    /// If the member must not serve it.
    pub fn check_read(
        &self,
        ring: &Ring,
        key: &[u8],
        epoch: Option<u64>,
        member: &str,
    ) -> Result<(), Refused> {
        self.check_write(ring, key, epoch, member)?;
        let range = self.range_of(ring.token(ring.position(key)));
        match range.map(|range| range.oldest_read) {
            Some(None) => Err(Refused::NotReady),
            Some(oldest) if epoch < oldest => Err(Refused::Stale),
            _ => Ok(()),
        }
    }

    /// Like [`check_read`](Self::check_read), for a write.
    ///
    /// # Errors
    ///
    /// If the member must not take it.
    pub fn check_write(
        &self,
        ring: &Ring,
        key: &[u8],
        epoch: Option<u64>,
        member: &str,
    ) -> Result<(), Refused> {
        match self.range_of(ring.token(ring.position(key))) {
            _ if self.is_misdirected(member) => Err(Refused::Misdirected),
            _ if !self.required => Ok(()),
            Some(range) if epoch >= Some(range.oldest) => Ok(()),
            None if epoch >= self.epoch => Err(Refused::NotReady),
            _ => Err(Refused::Stale),
        }
    }

    /// Checks a receiver's request for the range that starts at the position `first`. The member
    /// must have followed the receiver's ring, or it could yet take a write that the copy lacks.
    ///
    /// # Errors
    ///
    /// If the member must not give it.
    pub fn check_copy(&self, first: i128, epoch: Option<u64>, member: &str) -> Result<(), Refused> {
        match self.range_of(first) {
            _ if self.is_misdirected(member) => Err(Refused::Misdirected),
            _ if !self.required => Ok(()),
            _ if epoch > self.epoch => Err(Refused::NotReady),
            Some(_) if epoch.is_some() => Ok(()),
            None if epoch == self.epoch => Err(Refused::NotReady),
            _ => Err(Refused::Stale),
        }
    }

    /// Until fences are required, a router need not name anyone.
    fn is_misdirected(&self, member: &str) -> bool {
        member != self.member && (self.required || !member.is_empty())
    }

    fn range_of(&self, position: i128) -> Option<&Accepted> {
        let index = self.ranges.partition_point(|range| range.last < position);
        (self.ranges.get(index)).filter(|range| range.first <= position)
    }

    /// Only ranges that are changing get a higher fence, so a late router keeps the use of the rest.
    fn accepted(&self, ring: &Ring, me: MemberId) -> Vec<Accepted> {
        let (document, epoch) = (ring.document(), ring.epoch().unwrap_or(0));
        let mine = |(_, span): &(usize, Span)| ring.at(span.first).parties().any(|id| id == me);
        let mut ranges: Vec<Accepted> = Vec::new();
        for (range, span) in ring.spans().into_iter().flatten().enumerate().filter(mine) {
            let (first, last) = (ring.token(span.first), ring.token(span.last));
            let transfer = document.transfer_of(range);
            let is_steady = transfer.is_none() && !document.is_missing(range, me);
            let kept = self.range_of(first).filter(|_| is_steady);
            // A sole replica's receiver waits until the giver is known to have stopped.
            let succeeds = transfer.is_some_and(|it| it.to == Some(me) && it.from.is_some());
            let oldest = kept.map_or(epoch, |kept| kept.oldest);
            let holds = ring.at(span.first).ids().contains(&me);
            let oldest_read = (!(succeeds && span.replicas.len() == 1))
                .then_some(oldest.saturating_add((!holds).into()));
            match ranges.last_mut() {
                Some(run)
                    if (run.last + 1, run.oldest, run.oldest_read)
                        == (first, oldest, oldest_read) =>
                {
                    run.last = last;
                }
                _ => ranges.push(Accepted {
                    first,
                    last,
                    oldest,
                    oldest_read,
                }),
            }
        }
        ranges
    }
}

/// Whether the member's fence can help to end the handoff's phase.
fn is_awaited(ring: &Ring, me: MemberId) -> bool {
    let document = ring.document();
    let is_party =
        |it: &Transfer| it.to == Some(me) || document.keepers(it.range as usize).any(|id| id == me);
    (document.handoff.as_ref())
        .is_some_and(|it| it.phase != Phase::Copying && it.transfers.iter().any(is_party))
}

/// Positions are strings, as in the lookup API.
mod as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(position: &i128, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(position)
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<i128, D::Error> {
        String::deserialize(from)?.parse().map_err(Error::custom)
    }
}
