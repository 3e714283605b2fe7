//! Even failover: the ranges that a member leads should fall to members all over the ring.

use super::draft::Draft;
use crate::placement::shares::Shares;
use crate::ring::Rank;

/// How often each member follows each leader, against how often it would in a perfectly mixed ring.
#[derive(Debug)]
pub(super) struct Pairs {
    counts: Counts,
    /// Their product is the expected count of a pair.
    led: Vec<f64>,
    follow_rate: Vec<f64>,
}

impl Pairs {
    pub(super) fn new(shares: &Shares, draft: &Draft) -> Self {
        let Shares {
            spread,
            copies,
            primaries,
        } = shares;
        let led_before: Vec<f64> = std::iter::once(0.0)
            .chain(primaries.iter().scan(0.0, |sum, share| {
                Some(std::mem::replace(sum, *sum + share) + share)
            }))
            .collect();
        let follow_rate = |rank: Rank| {
            // A member never follows a leader from a domain that holds one replica at most.
            let domains = spread.ancestry(rank).map(|index| &spread.domains[index]);
            let apart = domains
                .take_while(|domain| domain.most == 1)
                .last()
                .map_or(0..0, |domain| domain.ranks.clone());
            let out_of_reach =
                led_before[usize::from(apart.end)] - led_before[usize::from(apart.start)];
            (copies[usize::from(rank)] - primaries[usize::from(rank)]).max(1e-9)
                / (1.0 - out_of_reach).max(1e-9)
        };
        let mut pairs = Self {
            counts: Counts::new(if spread.replicas() > 1 {
                copies.len()
            } else {
                0
            }),
            led: primaries
                .iter()
                .map(|share| share * draft.table.ranges() as f64)
                .collect(),
            follow_rate: (0..copies.len() as Rank).map(follow_rate).collect(),
        };
        for (row, leader) in draft.table.rows().zip(&draft.leaders) {
            leader
                .iter()
                .for_each(|&leader| pairs.count(leader, row, 1));
        }
        pairs
    }

    /// Counts a range's holders in, with 1, or out, with -1.
    pub(super) fn count(&mut self, leader: Rank, holders: &[Rank], by: i32) {
        for &follower in holders.iter().filter(|&&rank| rank != leader) {
            *self.counts.at(leader, follower) += by;
        }
    }

    /// The mean of count over expectation, for a leader with these holders. 1 is even.
    pub(super) fn crowding(&mut self, leader: Rank, holders: &[Rank]) -> Option<f64> {
        let (mut sum, mut followers) = (0.0, 0.0);
        for &follower in holders.iter().filter(|&&rank| rank != leader) {
            let expected = self.led[usize::from(leader)] * self.follow_rate[usize::from(follower)];
            sum += f64::from(*self.counts.at(leader, follower)) / expected;
            followers += 1.0;
        }
        (followers > 0.0).then_some(sum / followers)
    }
}

/// Reorders followers, which moves no data, until no leader leans on one second more than it must.
/// A range that is otherwise unchanged is only reordered for a clear gain.
pub(super) fn even_out_seconds(draft: &mut Draft, shares: &[f64]) {
    if draft.table.width() < 3 {
        return;
    }
    let mut seconds = Counts::new(shares.len());
    draft
        .table
        .rows()
        .for_each(|row| *seconds.at(row[0], row[1]) += 1);
    // Each swap lowers the sum of count² / share, so this ends.
    let mut improved = true;
    while std::mem::take(&mut improved) {
        for (range, &touched) in draft.touched.iter().enumerate() {
            let (margin, factor) = if touched { (1, 1.0 + 1e-9) } else { (3, 1.2) };
            let row = draft.table.row_mut(range);
            for slot in 2..row.len() {
                let mut load = |rank: Rank, extra: i32| {
                    f64::from(*seconds.at(row[0], rank) + extra) / shares[usize::from(rank)]
                };
                if load(row[slot], margin) * factor < load(row[1], 0) {
                    *seconds.at(row[0], row[1]) -= 1;
                    *seconds.at(row[0], row[slot]) += 1;
                    row.swap(1, slot);
                    improved = true;
                }
            }
        }
    }
}

#[derive(Debug)]
struct Counts {
    cells: Vec<i32>,
    ranks: usize,
}

impl Counts {
    fn new(ranks: usize) -> Self {
        Self {
            cells: vec![0; ranks * ranks],
            ranks,
        }
    }

    fn at(&mut self, leader: Rank, follower: Rank) -> &mut i32 {
        &mut self.cells[usize::from(leader) * self.ranks + usize::from(follower)]
    }
}
