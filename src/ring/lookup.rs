use std::sync::Arc;

use super::arcs::Arcs;
use super::hash::Hasher;
use super::rendezvous::Rendezvous;
use super::replicas::Ids;
use super::{
    Algorithm, Change, Document, Error, Member, MemberId, Replicas, Table, jump, points, spread,
};

/// A checked ring, ready for lookups. It never changes: to follow a live ring, load each new
/// document and swap the whole value.
#[derive(Debug)]
pub struct Ring {
    document: Document,
    hasher: Hasher,
    locator: Locator,
}

#[derive(Debug)]
enum Locator {
    /// Equal ranges: the position's top bits are the row.
    Ranges {
        shift: u32,
        holders: Table,
    },
    Arcs(Arc<Arcs>),
    Jump(Table),
    Rendezvous(Rendezvous),
    Empty,
}

/// A stretch of positions with the same owners.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span<'a> {
    pub first: u64,
    pub last: u64,
    pub replicas: &'a [MemberId],
}

impl Span<'_> {
    /// Its share of the key space.
    pub(crate) fn share(&self) -> f64 {
        ((self.last - self.first) as f64 + 1.0) / 2_f64.powi(64)
    }
}

impl Ring {
    /// Reads a `ring.json` document.
    ///
    /// # Errors
    ///
    /// If the document is damaged or inconsistent, or of a format version that this release does
    /// not know. Fields that it does not know are ignored.
    pub fn from_json(json: &[u8]) -> Result<Self, Error> {
        Self::new(Document::from_json(json)?)
    }

    /// The members that hold a key, the primary first, whether they are up or not. An owner that
    /// has lost its data is left out until it has been refilled.
    ///
    /// This does not allocate, except on a `Rendezvous` ring with several replicas.
    #[inline]
    pub fn lookup(&self, key: &[u8]) -> Replicas<'_> {
        self.at(self.hasher.position(key))
    }

    /// Counts changes of ownership; a change of health or address leaves it alone. It can go back
    /// after a restore from backup, so do not use it to discard a document.
    pub fn revision(&self) -> u64 {
        self.document.revision
    }

    /// Rises whenever the operator publishes another table or handoff. Keep the ring that you have
    /// if a new one's is lower, and send it with each request to a member of a fenced ring. `None`
    /// for a ring that the operator did not publish.
    pub fn epoch(&self) -> Option<u64> {
        self.document.epoch
    }

    /// Every member. There are none only before the ring's first pod serves.
    pub fn members(&self) -> &[Member] {
        &self.document.members
    }

    pub(crate) fn new(document: Document) -> Result<Self, Error> {
        Self::after(document, None)
    }

    /// It shares the points of `previous`, unless the members have changed in more than health.
    pub(crate) fn after(document: Document, previous: Option<&Self>) -> Result<Self, Error> {
        document.check()?;
        let Document {
            scheme,
            members,
            table,
            ..
        } = &document;
        let replicas = scheme.replication_factor.into();
        let locator = match (table, scheme.algorithm) {
            _ if members.is_empty() => Locator::Empty,
            (Some(table), _) => {
                let mut holders = table.clone();
                for &(range, _) in &document.missing {
                    holders.set_row(range as usize, &document.holders(range as usize));
                }
                let shift = 64 - table.ranges().ilog2();
                Locator::Ranges { shift, holders }
            }
            (None, Algorithm::Rendezvous) => {
                Locator::Rendezvous(Rendezvous::new(members, replicas))
            }
            (None, Algorithm::Jump) => {
                let buckets: Vec<MemberId> = (0..members.len() as MemberId).collect();
                Locator::Jump(spread::walk(members, &buckets, replicas))
            }
            (None, _) => Locator::Arcs(match previous.and_then(|it| it.arcs_for(&document)) {
                Some(arcs) => arcs.clone(),
                None => points::build(scheme, members)?.into(),
            }),
        };
        Ok(Self {
            hasher: Hasher::of(scheme),
            locator,
            document,
        })
    }

    fn arcs_for(&self, other: &Document) -> Option<&Arc<Arcs>> {
        fn places(document: &Document) -> impl Iterator<Item = (&str, f64, &[String])> {
            (document.members.iter()).map(|it| (it.name.as_str(), it.weight, it.path()))
        }
        let Locator::Arcs(arcs) = &self.locator else {
            return None;
        };
        (self.document.scheme == other.scheme && places(&self.document).eq(places(other)))
            .then_some(arcs)
    }

    pub(crate) fn with_revision(mut self, revision: u64, last_change: Option<Change>) -> Self {
        (self.document.revision, self.document.last_change) = (revision, last_change);
        self
    }

    pub(crate) fn document(&self) -> &Document {
        &self.document
    }

    pub(crate) fn into_document(self) -> Document {
        self.document
    }

    pub(crate) fn member(&self, id: MemberId) -> &Member {
        &self.document.members[usize::from(id)]
    }

    pub(crate) fn id_of(&self, name: &str) -> Option<MemberId> {
        (0..)
            .zip(self.members())
            .find_map(|(id, member)| (member.name == name).then_some(id))
    }

    /// Where a key falls among the 2^64 positions.
    #[inline]
    pub(crate) fn position(&self, key: &[u8]) -> u64 {
        self.hasher.position(key)
    }

    /// A position as users of the ring's hash write it: a Redis slot, a Cassandra token, and so on.
    pub(crate) fn token(&self, position: u64) -> i128 {
        self.hasher.token(position)
    }

    /// The replicas of a position.
    #[inline]
    pub(crate) fn at(&self, position: u64) -> Replicas<'_> {
        let (range, ids) = match &self.locator {
            Locator::Ranges { shift, holders } => {
                let range = (position >> shift) as usize;
                (range, Ids::Stored(holders.row(range)))
            }
            Locator::Arcs(arcs) => (0, Ids::Stored(arcs.replicas(position))),
            Locator::Jump(table) => {
                let bucket = jump::bucket(self.token(position) as u64, self.members().len());
                (0, Ids::Stored(table.row(bucket)))
            }
            Locator::Rendezvous(rendezvous) => (0, Ids::Computed(rendezvous.replicas(position))),
            Locator::Empty => (0, Ids::Stored(&[])),
        };
        Replicas {
            document: &self.document,
            range,
            ids,
        }
    }

    /// The ring's ranges in order. `None` for Jump and Rendezvous, which have none.
    pub(crate) fn spans(&self) -> Option<Box<dyn Iterator<Item = Span<'_>> + Send + '_>> {
        fn spans<'a>(
            ends: impl Iterator<Item = (u64, &'a [MemberId])> + Send + 'a,
        ) -> Option<Box<dyn Iterator<Item = Span<'a>> + Send + 'a>> {
            let mut next = 0;
            Some(Box::new(ends.map(move |(last, replicas)| {
                let first = std::mem::replace(&mut next, last.wrapping_add(1));
                Span {
                    first,
                    last,
                    replicas,
                }
            })))
        }
        match &self.locator {
            Locator::Ranges { shift, .. } => {
                let table = self.document.table.as_ref()?;
                let ends = (0_u64..).map(move |range| range << shift | ((1 << shift) - 1));
                spans(ends.zip(table.rows()))
            }
            Locator::Arcs(arcs) => spans(arcs.iter()),
            Locator::Empty => Some(Box::new(std::iter::empty())),
            Locator::Jump(_) | Locator::Rendezvous(_) => None,
        }
    }

    /// The replicas of each of a Jump ring's buckets.
    pub(crate) fn buckets(&self) -> Option<&Table> {
        match &self.locator {
            Locator::Jump(table) => Some(table),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ring::{Dialect, Scheme, State};

    #[test]
    fn only_a_change_of_members_or_scheme_hashes_the_points_again() {
        let members = ["a", "b", "c"].map(|name| Member::new(name, name)).into();
        let mut scheme = Scheme::new(Algorithm::Ketama, Dialect::Nginx);
        scheme.replication_factor = 2;
        let first = Ring::new(Document {
            members,
            ..Document::empty("r", scheme)
        })
        .unwrap();
        let shares = |change: fn(&mut Document)| {
            let mut document = first.document.clone();
            change(&mut document);
            let next = Ring::after(document, Some(&first)).unwrap();
            matches!((&first.locator, &next.locator), (Locator::Arcs(old), Locator::Arcs(new)) if Arc::ptr_eq(old, new))
        };
        assert!(shares(|it| it.members[0].state = State::Down));
        assert!(shares(|it| it.members[0].address = Some("x:1".into())));
        assert!(!shares(|it| it.members[0].weight = 2.0));
        assert!(!shares(|it| it.members[0].zone = "b".into()));
        assert!(!shares(|it| it.members.swap(0, 1)));
        assert!(!shares(|it| drop(it.members.pop())));
        assert!(!shares(|it| it.scheme.replication_factor = 1));
    }
}
