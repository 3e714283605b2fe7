//! One decision. It reads loads and changes nothing.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Policy;
use super::table::Table;
use crate::proxy::http::member::Member;
use crate::proxy::http::options::Failover;
use crate::ring::{MAX_REPLICAS, MemberId, mix};

/// Why a request went where it did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Primary,
    /// To another replica, because those before it cannot serve.
    Replica,
    /// To a member that does not hold the key, because no replica can serve.
    StandIn,
    /// Past a member that is full.
    Overflow,
    /// To whichever replica's turn it was.
    HotKey,
    Keyless,
}

impl Route {
    pub const LABELS: [(Self, &str); 6] = [
        (Self::Primary, "primary"),
        (Self::Replica, "replica"),
        (Self::StandIn, "stand_in"),
        (Self::Overflow, "overflow"),
        (Self::HotKey, "hot_key"),
        (Self::Keyless, "keyless"),
    ];
}

pub(super) struct Chooser<'a, F> {
    pub table: &'a Table,
    pub policy: &'a Policy,
    /// On all members, without this request.
    pub in_flight: usize,
    pub has_failed: F,
}

type Choice<'a> = Option<(&'a Arc<Member>, Route)>;

impl<'a, F: Fn(&Member) -> bool> Chooser<'a, F> {
    pub(super) fn for_key(&self, key: &[u8], hot_turn: Option<u64>) -> Choice<'a> {
        let Table { ring, weighted, .. } = self.table;
        let position = ring.position(key);
        let replicas = ring.at(position);
        let replicas = replicas.ids();
        let primary = *replicas.first()?;
        let replica_where =
            |is_fit: &dyn Fn(MemberId) -> bool| replicas.iter().copied().find(|&id| is_fit(id));

        if let Some(id) = hot_turn.and_then(|turn| self.spread(replicas, turn)) {
            return self.take(id, Route::HotKey);
        }
        let can_serve = |id| self.can_serve(id);
        let (first, route) = match self.policy.failover {
            _ if can_serve(primary) => (primary, Route::Primary),
            Failover::None => return None,
            Failover::Replicas => (replica_where(&can_serve)?, Route::Replica),
            Failover::Any => match replica_where(&can_serve) {
                Some(replica) => (replica, Route::Replica),
                None => (weighted.stand_in(position, can_serve)?, Route::StandIn),
            },
        };
        if self.has_room(first) {
            return self.take(first, route);
        }
        // The caps add up to more than the load, so only members that have failed this request, or
        // are leaving, can hold all the room. Then a full member is better than none.
        let can_take = |id| self.can_take(id);
        match replica_where(&can_take).or_else(|| weighted.stand_in(position, can_take)) {
            Some(id) => self.take(id, Route::Overflow),
            None => self.take(first, route),
        }
    }

    pub(super) fn for_keyless(&self, turn: u64) -> Choice<'a> {
        let weighted = &self.table.weighted;
        let id = (weighted.in_turn(turn).filter(|&id| self.can_take(id)))
            .or_else(|| weighted.stand_in(turn, |id| self.can_take(id)))
            .or_else(|| weighted.stand_in(turn, |id| self.can_serve(id)))?;
        self.take(id, Route::Keyless)
    }

    /// One of the replicas with room, from the own zone if it has any.
    fn spread(&self, replicas: &[MemberId], turn: u64) -> Option<MemberId> {
        let mut fit: SmallVec<[MemberId; MAX_REPLICAS]> = replicas
            .iter()
            .copied()
            .filter(|&id| self.can_take(id))
            .collect();
        let is_near = |id| self.policy.zone.as_ref() == Some(&self.table.ring.member(id).zone);
        if fit.iter().any(|&id| is_near(id)) {
            fit.retain(|id| is_near(*id));
        }
        // Mixed, or two hot keys that alternate would each keep to one replica of two.
        Some(fit[mix(turn).checked_rem(fit.len() as u64)? as usize])
    }

    fn can_serve(&self, id: MemberId) -> bool {
        self.table
            .serving(id)
            .is_some_and(|member| !(self.has_failed)(member))
    }

    fn can_take(&self, id: MemberId) -> bool {
        self.can_serve(id) && self.has_room(id)
    }

    /// Whether one more request leaves it within ceil(factor × its share of all in flight). A whole
    /// number is below ceil(x) exactly when it is below x, so nothing is divided or rounded.
    fn has_room(&self, id: MemberId) -> bool {
        self.policy.balance_factor.is_none_or(|percent| {
            let load = self
                .table
                .serving(id)
                .map_or(0, |member| member.in_flight());
            let allowance = f64::from(percent)
                * (self.in_flight + 1) as f64
                * self.table.ring.member(id).weight;
            100.0 * load as f64 * self.table.weighted.weight() < allowance
        })
    }

    fn take(&self, id: MemberId, route: Route) -> Choice<'a> {
        Some((self.table.serving(id)?, route))
    }
}
