//! A ring joined with what this sidecar has seen of its members.

use std::collections::HashMap;
use std::sync::Arc;

use super::roster::Roster;
use crate::proxy::http::member::{Fleet, Member, RingVersion};
use crate::proxy::http::options::Failover;
use crate::proxy::http::refusal::{Reason, Refusal};
use crate::ring::MemberId;
use crate::sidecar::current::Loaded;

/// It never changes: a new ring, an ejection or a readmission makes a new one.
#[derive(Debug)]
pub(super) struct Table {
    pub ring: Arc<Loaded>,
    pub version: RingVersion,
    /// The members that can serve, and are neither leaving nor unfilled: they take requests for keys not their own.
    pub roster: Roster,
    /// In the ring's order.
    seats: Vec<Seat>,
    health_changes: u64,
}

#[derive(Debug)]
struct Seat {
    member: Option<Arc<Member>>,
    /// Why it cannot serve, as the rest of a sentence that starts with its name.
    obstacle: Option<&'static str>,
}

impl Table {
    pub(super) fn new(ring: Arc<Loaded>, previous: Option<&Self>, fleet: &Arc<Fleet>) -> Self {
        // Read first, so that a change during the rest leaves this table out of date, not wrong.
        let health_changes = fleet.health_changes();
        let known: HashMap<_, _> = (previous.iter())
            .flat_map(|table| table.ring.members().iter().zip(&table.seats))
            .map(|(listed, seat)| ((&listed.name, &listed.address), &seat.member))
            .collect();
        let seats: Vec<Seat> = (ring.members().iter())
            .map(|listed| {
                let member = match known.get(&(&listed.name, &listed.address)) {
                    Some(&member) => member.clone(),
                    None => listed
                        .address
                        .as_ref()
                        .and_then(|address| Member::new(&listed.name, address, fleet)),
                };
                let obstacle = match &member {
                    _ if !listed.is_up() => Some("is down"),
                    None if listed.address.is_none() => Some("has no address"),
                    None => Some("has an address that is not HOST:PORT"),
                    Some(member) => member
                        .is_ejected()
                        .then_some("is not accepting connections"),
                };
                Seat { member, obstacle }
            })
            .collect();
        let unfilled = ring.document().members_missing_copies();
        let on_duty = (0..)
            .zip(ring.members())
            .filter(|&(id, listed): &(MemberId, _)| {
                seats[usize::from(id)].obstacle.is_none()
                    && !listed.leaving
                    && !unfilled.contains(&id)
            });
        let roster =
            Roster::new(on_duty.map(|(id, listed)| (id, listed.name.as_str(), listed.weight)));
        Self {
            version: RingVersion {
                number: ring.number,
                revision: ring.revision().into(),
                epoch: ring.epoch().map(Into::into),
            },
            roster,
            seats,
            health_changes,
            ring,
        }
    }

    pub(super) fn is_current(&self, ring: &Arc<Loaded>, fleet: &Fleet) -> bool {
        Arc::ptr_eq(&self.ring, ring) && self.health_changes == fleet.health_changes()
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.seats.iter().filter_map(|seat| seat.member.as_ref())
    }

    /// A member, if it can serve.
    pub(super) fn serving(&self, id: MemberId) -> Option<&Arc<Member>> {
        let seat = &self.seats[usize::from(id)];
        seat.member.as_ref().filter(|_| seat.obstacle.is_none())
    }

    /// Why nobody can serve a request.
    pub(super) fn explain(&self, key: Option<&[u8]>, failover: Failover) -> Refusal {
        let size = self.seats.len();
        let message = match key {
            _ if size == 0 => "the ring has no members yet".into(),
            None => format!(
                "none of the ring's {size} members can serve: each is down, unreachable or leaving"
            ),
            Some(key) if self.ring.lookup(key).primary().is_none() => {
                "no copy of the key survives; `hashring status` says what to do".into()
            }
            Some(key) => {
                let (named, ending) = match failover {
                    Failover::None => (1, "--http-failover none allows only the primary"),
                    Failover::Replicas => (usize::MAX, "the key has no other replica"),
                    Failover::Any => (usize::MAX, "no other member can stand in"),
                };
                let describe = |&id: &MemberId| {
                    Some(format!(
                        "{} {}; ",
                        self.ring.member(id).name,
                        self.seats[usize::from(id)].obstacle?
                    ))
                };
                self.ring
                    .lookup(key)
                    .ids()
                    .iter()
                    .take(named)
                    .filter_map(describe)
                    .collect::<String>()
                    + ending
            }
        };
        Reason::NoMember.because(message)
    }
}
