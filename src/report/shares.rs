//! Who holds how much of a ring.

use serde::Serialize;

use crate::placement::shares::{Shares, by_weight};
use crate::ring::{Document, Member, MemberId, Ring};

/// Shares are of the key space, so the members' `holds` add up to the number of replicas.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Report {
    /// How much more the fullest member holds than its weight calls for.
    pub imbalance: f64,
    /// The same for primaries.
    pub primary_imbalance: f64,
    /// The imbalance that spread alone forces.
    pub spread_cost: f64,
    /// The member that spread loads the most.
    #[serde(skip)]
    pub most_burdened: Option<MemberId>,
    /// In the order of the ring's members.
    pub members: Vec<Holding>,
    /// In order of name.
    pub zones: Vec<Zone>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Holding {
    pub holds: f64,
    /// What it owns beyond that.
    #[serde(skip)]
    pub missing: f64,
    pub leads: f64,
    /// What it should hold, given the weights and the spread. Zero for a leaver.
    pub fair_share: f64,
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Zone {
    pub name: String,
    /// Leavers are not counted, though what they hold is.
    pub members: usize,
    pub members_up: usize,
    pub holds: f64,
}

impl Report {
    /// Exact, except that a Rendezvous ring is credited with its fair shares: it has no ranges to
    /// add up, and a sample would show more of its own noise than of the ring.
    pub(crate) fn of(ring: &Ring) -> Self {
        match (ring.spans(), ring.buckets()) {
            (Some(spans), _) => {
                Self::from_pieces(ring, Some(spans.map(|span| (span.replicas, span.share()))))
            }
            (_, buckets) => {
                let share = 1.0 / ring.members().len() as f64;
                Self::from_pieces(
                    ring,
                    buckets.map(|table| table.rows().map(move |row| (row, share))),
                )
            }
        }
    }

    /// From shares of the keys with their replicas.
    pub(crate) fn from_pieces(
        ring: &Ring,
        pieces: Option<impl Iterator<Item = (impl AsRef<[MemberId]>, f64)>>,
    ) -> Self {
        let members = ring.members();
        let mut report = Self {
            imbalance: 0.0,
            primary_imbalance: 0.0,
            spread_cost: 0.0,
            most_burdened: None,
            members: vec![Holding::default(); members.len()],
            zones: Vec::new(),
        };
        if members.is_empty() {
            return report;
        }
        let measured = pieces.is_some();
        for (replicas, share) in pieces.into_iter().flatten() {
            for (slot, &id) in replicas.as_ref().iter().enumerate() {
                let holding = &mut report.members[usize::from(id)];
                holding.holds += share;
                holding.leads += if slot == 0 { share } else { 0.0 };
            }
        }

        let Shares {
            spread,
            copies,
            primaries,
        } = Shares::new(&ring.document().scheme, members);
        let weights: Vec<f64> = spread
            .members
            .iter()
            .map(|&id| ring.member(id).weight)
            .collect();
        for (rank, even) in by_weight(&weights, spread.replicas())
            .into_iter()
            .enumerate()
        {
            let holding = &mut report.members[usize::from(spread.members[rank])];
            holding.fair_share = copies[rank];
            if !measured {
                (holding.holds, holding.leads) = (copies[rank], primaries[rank]);
            }
            report.imbalance = report.imbalance.max(excess(holding.holds, even));
            report.primary_imbalance = report
                .primary_imbalance
                .max(excess(holding.leads, primaries[rank]));
            if excess(copies[rank], even) > report.spread_cost {
                (report.spread_cost, report.most_burdened) =
                    (excess(copies[rank], even), Some(spread.members[rank]));
            }
        }
        report.count_only_holders(ring.document());
        report.zones = zones(members, &report.members);
        report
    }

    /// For the same ring, with its members as they are now.
    pub(crate) fn with_health(mut self, members: &[Member]) -> Self {
        self.zones = zones(members, &self.members);
        self
    }

    /// Balance is a matter of ownership, but an owner holds and leads only what it has.
    fn count_only_holders(&mut self, document: &Document) {
        let share = 1.0 / document.table.as_ref().map_or(1, |table| table.ranges()) as f64;
        for &(range, id) in &document.missing {
            let (owners, holding) = (
                document.owners(range as usize),
                &mut self.members[usize::from(id)],
            );
            if owners.contains(&id) {
                (holding.holds, holding.missing) = (holding.holds - share, holding.missing + share);
            }
            if owners.first() == Some(&id) {
                holding.leads -= share;
                if let Some(&next) = document.holders(range as usize).first() {
                    self.members[usize::from(next)].leads += share;
                }
            }
        }
    }
}

fn excess(share: f64, due: f64) -> f64 {
    ((share / due - 1.0) * 1e9).round().max(0.0) / 1e9
}

fn zones(members: &[Member], holdings: &[Holding]) -> Vec<Zone> {
    let mut zones = std::collections::BTreeMap::<&str, Zone>::new();
    for (member, holding) in members.iter().zip(holdings) {
        let zone = zones.entry(&member.zone).or_insert_with(|| Zone {
            name: member.zone.clone(),
            ..Zone::default()
        });
        zone.members += usize::from(!member.leaving);
        zone.members_up += usize::from(!member.leaving && member.is_up());
        zone.holds += holding.holds;
    }
    zones.into_values().collect()
}
