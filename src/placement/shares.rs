//! Fair shares: in proportion to weight, as far as spread allows.

use super::roster_ids;
use crate::ring::{Member, Policy, Scheme, Spread};

/// What each rank should hold, as a share of the key space, under the spread that goes with it.
#[derive(Debug)]
pub(crate) struct Shares {
    pub spread: Spread,
    pub copies: Vec<f64>,
    pub primaries: Vec<f64>,
}

impl Shares {
    /// For members of which at least one is not leaving.
    pub(crate) fn new(scheme: &Scheme, members: &[Member]) -> Self {
        let mut spread = Spread::new(
            members,
            roster_ids(members),
            scheme.replication_factor.into(),
        );
        let weights: Vec<f64> = spread
            .members
            .iter()
            .map(|&id| members[usize::from(id)].weight)
            .collect();
        let copies = if scheme.policy == Policy::PreferBalance {
            let copies = by_weight(&weights, spread.replicas());
            loosen(&mut spread, &copies);
            copies
        } else {
            let mut copies = vec![0.0; weights.len()];
            share_out(&spread, &weights, 0, spread.replicas() as f64, &mut copies);
            copies
        };
        Self {
            spread,
            copies,
            primaries: by_weight(&weights, 1),
        }
    }
}

/// Shares of `replicas` copies of every key, ignoring domains. No member can hold a key twice.
pub(crate) fn by_weight(weights: &[f64], replicas: usize) -> Vec<f64> {
    let share = |weight: f64, rate: f64| (weight * rate).min(1.0);
    let rate = solve(replicas as f64, |rate| {
        weights.iter().map(|&weight| share(weight, rate)).sum()
    });
    weights.iter().map(|&weight| share(weight, rate)).collect()
}

/// Water-filling: raises one rate per unit of weight until a domain's children hold its `total`,
/// each kept within its bounds, then does the same inside each child.
fn share_out(spread: &Spread, weights: &[f64], domain: usize, total: f64, shares: &mut [f64]) {
    fn held(spread: &Spread, weights: &[f64], domain: usize, rate: f64) -> f64 {
        let domain = &spread.domains[domain];
        let wanted = match domain.children.as_slice() {
            _ if domain.least == domain.most => 0.0,
            [] => weights[usize::from(domain.ranks.start)] * rate,
            children => children
                .iter()
                .map(|&child| held(spread, weights, child, rate))
                .sum(),
        };
        wanted.clamp(domain.least.into(), domain.most.into())
    }

    match spread.domains[domain].children.as_slice() {
        [] => shares[usize::from(spread.domains[domain].ranks.start)] = total,
        &[only] => share_out(spread, weights, only, total, shares),
        children => {
            let rate = solve(total, |rate| {
                children
                    .iter()
                    .map(|&child| held(spread, weights, child, rate))
                    .sum()
            });
            for &child in children {
                share_out(
                    spread,
                    weights,
                    child,
                    held(spread, weights, child, rate),
                    shares,
                );
            }
        }
    }
}

/// The rate at which a rising function reaches `total`. The bracket covers all allowed weights.
fn solve(total: f64, held_at: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (1e-15_f64, 1e9_f64);
    for _ in 0..56 {
        let middle = (low * high).sqrt();
        if held_at(middle) < total {
            low = middle
        } else {
            high = middle
        }
    }
    high
}

/// Bounds each domain by its members' shares. One that is due 1⅓ copies of the key space then holds
/// one or two replicas of every range, which is all the spread that even load leaves room for.
fn loosen(spread: &mut Spread, copies: &[f64]) {
    for domain in &mut spread.domains {
        let due: f64 = copies[domain.ranks.start.into()..domain.ranks.end.into()]
            .iter()
            .sum();
        let (least, most) = whole_bounds(due);
        (domain.least, domain.most) = (least as u8, most.max(1) as u8);
    }
}

/// Floor and ceiling, reading a number that is whole but for rounding error as whole.
pub(super) fn whole_bounds(due: f64) -> (i32, i32) {
    let error = due * 1e-11;
    ((due + error).floor() as i32, (due - error).ceil() as i32)
}
