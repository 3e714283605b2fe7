//! Who holds what, beside what they should.

use std::collections::HashMap;

use serde::Serialize;

use super::copies::Copies;
use super::shares::{Holding, Report, Zone};
use crate::ring::{Algorithm, Hash, Member, Ring, State, natural_order};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Ownership {
    pub revision: u64,
    pub epoch: Option<u64>,
    pub algorithm: Algorithm,
    pub hash: Hash,
    pub replication_factor: u8,
    /// `None` for Jump and Rendezvous, which have none.
    pub ranges: Option<usize>,
    /// False for Rendezvous, whose holdings are expected values and whose copies are sampled.
    pub exact: bool,
    /// Leavers are not counted.
    pub members: usize,
    pub members_up: usize,
    pub copies: Copies,
    /// Sums of `copies`.
    pub keys_without_quorum: f64,
    pub keys_without_replica: f64,
    pub imbalance: f64,
    pub spread_cost: f64,
    pub zones: Vec<ZoneShare>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ZoneShare {
    pub name: String,
    pub holds: f64,
    pub fair_share: f64,
    pub leads: f64,
    pub members: Vec<MemberShare>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct MemberShare {
    pub name: String,
    pub address: Option<String>,
    pub weight: f64,
    pub state: State,
    pub leaving: bool,
    pub holds: f64,
    /// What it owns and does not hold.
    pub missing: f64,
    pub fair_share: f64,
    pub leads: f64,
}

impl Ownership {
    pub(super) fn of(ring: &Ring) -> Self {
        let document = ring.document();
        let (report, copies) = (Report::of(ring), Copies::of(ring));
        let mut by_zone = HashMap::<&str, Vec<MemberShare>>::new();
        for (member, holding) in ring.members().iter().zip(&report.members) {
            let share = MemberShare::new(member, holding);
            by_zone.entry(&member.zone).or_default().push(share);
        }
        let with_members =
            |zone: &Zone| ZoneShare::new(zone, by_zone.remove(&*zone.name).unwrap_or_default());
        let mut zones: Vec<ZoneShare> = report.zones.iter().map(with_members).collect();
        zones.sort_by(|left, right| natural_order(&left.name, &right.name));
        Self {
            revision: ring.revision(),
            epoch: ring.epoch(),
            algorithm: document.scheme.algorithm,
            hash: document.scheme.hash,
            replication_factor: document.scheme.replication_factor,
            ranges: ring.spans().map(Iterator::count),
            exact: document.scheme.algorithm != Algorithm::Rendezvous,
            members: report.zones.iter().map(|zone| zone.members).sum(),
            members_up: report.zones.iter().map(|zone| zone.members_up).sum(),
            copies,
            keys_without_quorum: copies.without_quorum(),
            keys_without_replica: copies.none,
            imbalance: report.imbalance,
            spread_cost: report.spread_cost,
            zones,
        }
    }
}

impl ZoneShare {
    fn new(zone: &Zone, mut members: Vec<MemberShare>) -> Self {
        members.sort_by(|left, right| natural_order(&left.name, &right.name));
        Self {
            name: zone.name.clone(),
            holds: zone.holds,
            fair_share: members.iter().map(|member| member.fair_share).sum(),
            leads: members.iter().map(|member| member.leads).sum(),
            members,
        }
    }
}

impl MemberShare {
    fn new(member: &Member, holding: &Holding) -> Self {
        Self {
            name: member.name.clone(),
            address: member.address.clone(),
            weight: member.weight,
            state: member.state,
            leaving: member.leaving,
            holds: holding.holds,
            missing: holding.missing,
            fair_share: holding.fair_share,
            leads: holding.leads,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.state == State::Up
    }
}
