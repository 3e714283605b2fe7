//! A ring joined with what this sidecar has seen of its members.

use std::collections::HashMap;
use std::sync::Arc;

use super::weighted::Weighted;
use crate::proxy::http::member::{Member, RingVersion, Shared};
use crate::proxy::http::options::Failover;
use crate::proxy::http::refusal::{Reason, Refusal};
use crate::ring::MemberId;
use crate::sidecar::current::Loaded;

/// It never changes: a new ring, an ejection or a readmission makes a new one.
pub(super) struct Table {
    pub ring: Arc<Loaded>,
    pub version: Arc<RingVersion>,
    /// The members that can serve, and are neither leaving nor unfilled: they take requests for keys not their own.
    pub weighted: Weighted,
    /// In the ring's order.
    entries: Vec<Entry>,
    health_changes: u64,
}

struct Entry {
    member: Option<Arc<Member>>,
    /// Why it cannot serve, as the rest of a sentence that starts with its name.
    obstacle: Option<String>,
}

impl Table {
    pub(super) fn new(ring: Arc<Loaded>, previous: Option<&Self>, shared: &Arc<Shared>) -> Self {
        // Read first, so that a change during the rest leaves this table out of date, not wrong.
        let health_changes = shared.health_changes();
        let known: HashMap<_, _> = (previous.iter())
            .flat_map(|table| table.ring.members().iter().zip(&table.entries))
            .map(|(listed, entry)| ((&listed.name, &listed.address), &entry.member))
            .collect();
        let entries: Vec<Entry> = (ring.members().iter())
            .map(|listed| {
                let member = match known.get(&(&listed.name, &listed.address)) {
                    Some(&member) => member.clone(),
                    None => listed
                        .address
                        .as_ref()
                        .and_then(|address| Member::new(&listed.name, address, shared)),
                };
                let obstacle = match &member {
                    _ if !listed.is_up() => Some("is down".into()),
                    None if listed.address.is_none() => Some("has no address".into()),
                    None => Some("has an address that is not HOST:PORT".into()),
                    Some(member) => member.obstacle(),
                };
                Entry { member, obstacle }
            })
            .collect();
        let unfilled = ring.document().members_missing_copies();
        let on_duty = (0..)
            .zip(ring.members())
            .filter(|&(id, listed): &(MemberId, _)| {
                entries[usize::from(id)].obstacle.is_none()
                    && !listed.leaving
                    && !unfilled.contains(&id)
            });
        let weighted =
            Weighted::new(on_duty.map(|(id, listed)| (id, listed.name.as_str(), listed.weight)));
        Self {
            version: Arc::new(RingVersion {
                number: ring.number,
                revision: ring.revision().into(),
                epoch: ring.epoch().map(Into::into),
            }),
            weighted,
            entries,
            health_changes,
            ring,
        }
    }

    pub(super) fn is_current(&self, ring: &Arc<Loaded>, shared: &Shared) -> bool {
        Arc::ptr_eq(&self.ring, ring) && self.health_changes == shared.health_changes()
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.entries
            .iter()
            .filter_map(|entry| entry.member.as_ref())
    }

    /// A member, if it can serve.
    pub(super) fn serving(&self, id: MemberId) -> Option<&Arc<Member>> {
        let entry = &self.entries[usize::from(id)];
        entry.member.as_ref().filter(|_| entry.obstacle.is_none())
    }

    /// Why nobody can serve a request.
    pub(super) fn explain(&self, key: Option<&[u8]>, failover: Failover) -> Refusal {
        let size = self.entries.len();
        let describe = |&id: &MemberId| {
            let obstacle = self.entries[usize::from(id)].obstacle.as_ref()?;
            Some(format!("{} {obstacle}; ", self.ring.member(id).name))
        };
        let message = match key {
            _ if size == 0 => "the ring has no members yet".into(),
            None => {
                let example = (0..size as MemberId)
                    .find_map(|id| describe(&id))
                    .unwrap_or_default();
                format!(
                    "{example}none of the ring's {size} members can serve: each is down, unreachable or leaving"
                )
            }
            Some(key) if self.ring.lookup(key).primary().is_none() => {
                "no copy of the key survives; `hashring status` says what to do".into()
            }
            Some(key) => {
                let (named, ending) = match failover {
                    Failover::None => (1, "--http-failover none allows only the primary"),
                    Failover::Replicas => (usize::MAX, "the key has no other replica"),
                    Failover::Any => (usize::MAX, "no other member can stand in"),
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
