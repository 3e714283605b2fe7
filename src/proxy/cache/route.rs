//! From keys to the members that must hear of them.

use std::collections::HashMap;

use smallvec::SmallVec;

use super::options::Consistency;
use crate::ring::{MAX_REPLICAS, MemberId, Ring};

/// The members for one key: its replicas in order, then those that are only written to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    members: [MemberId; MAX_REPLICAS + 1],
    /// How many of the members hold the key, and so may speak for it.
    pub readers: u8,
    pub writers: u8,
    /// How many writers must acknowledge a write.
    pub needed: u8,
}

impl Route {
    pub(crate) fn new(writers: impl IntoIterator<Item = MemberId>, readers: usize) -> Self {
        let mut route = Self {
            readers: readers as u8,
            needed: 1,
            ..Self::default()
        };
        for (slot, member) in route.members.iter_mut().zip(writers) {
            *slot = member;
            route.writers += 1;
        }
        route
    }

    pub(crate) fn member(&self, slot: u8) -> MemberId {
        self.members[usize::from(slot)]
    }
}

/// Routes by one version of the ring. Before there is a ring, every route is empty.
#[derive(Clone, Copy)]
pub(crate) struct Router<'a> {
    pub ring: Option<&'a Ring>,
    pub consistency: Consistency,
}

impl Router<'_> {
    /// Keys at one position share their replicas in every version of the ring. Others that share
    /// them do so by chance, until the next change.
    pub(crate) fn position(&self, key: &[u8]) -> u64 {
        self.ring.map_or(0, |ring| ring.position(key))
    }

    pub(crate) fn route(&self, position: u64) -> Route {
        let Some(ring) = self.ring else {
            return Route::default();
        };
        let replicas = ring.at(position);
        let readers = replicas
            .writer_ids()
            .take_while(|id| replicas.ids().contains(id));
        let mut route = Route::new(replicas.writer_ids(), readers.count());
        route.needed = match self.consistency {
            Consistency::One => 1,
            Consistency::Quorum => replicas.write_quorum() as u8,
            Consistency::All => route.writers,
        };
        route
    }

    /// A route to each member, or one empty route if there is none.
    pub(crate) fn each_member(&self) -> Vec<Route> {
        match self.ring.map_or(0, |ring| ring.members().len()) {
            0 => vec![Route::default()],
            members => (0..members as MemberId)
                .map(|member| Route::new([member], 1))
                .collect(),
        }
    }

    /// Whether any write goes to more than one member.
    pub(crate) fn replicates(&self) -> bool {
        let document = self.ring.map(Ring::document);
        document.is_some_and(|document| {
            document.scheme.replication_factor > 1 || document.handoff.is_some()
        })
    }
}

/// The keys of one command, sorted into a batch for each route.
#[derive(Default)]
pub(crate) struct Split {
    pub batches: Vec<Batch>,
    /// For each key, the index of its batch.
    pub order: Vec<u32>,
    pub positions: SmallVec<[u64; 2]>,
    open: HashMap<Route, u32>,
}

pub(crate) struct Batch {
    pub route: Route,
    pub keys: usize,
    /// The keys as the protocol writes them.
    pub body: Vec<u8>,
}

impl Split {
    /// Counts a key in, and returns the body to write it to. A body of `full` bytes takes no more.
    pub(crate) fn add(&mut self, router: Router, key: &[u8], full: usize) -> &mut Vec<u8> {
        let position = router.position(key);
        let route = router.route(position);
        let next = self.batches.len() as u32;
        let index = self.open.entry(route).or_insert(next);
        if self
            .batches
            .get(*index as usize)
            .is_none_or(|batch| batch.body.len() >= full)
        {
            *index = next;
            self.batches.push(Batch {
                route,
                keys: 0,
                body: Vec::with_capacity(128),
            });
        }
        self.order.push(*index);
        self.positions.push(position);
        let batch = &mut self.batches[*index as usize];
        batch.keys += 1;
        &mut batch.body
    }
}
