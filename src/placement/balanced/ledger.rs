//! What each member holds against what it should.

use crate::placement::shares::whole_bounds;
use crate::ring::Rank;

/// A fair share is rarely whole, so each member has a quota of its floor or its ceiling. Who is
/// rounded up is not settled in advance: it follows whatever moves the least.
#[derive(Debug)]
pub(super) struct Ledger {
    pub accounts: Vec<Account>,
    /// The sum of the quotas less the total to be held: how many roundings must still go down.
    pub overbooked: i32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Account {
    pub held: i32,
    pub quota: i32,
    pub floor: i32,
    pub ceiling: i32,
    due: f64,
}

impl Account {
    pub(super) fn surplus(&self) -> i32 {
        self.held - self.quota
    }
}

impl Ledger {
    pub(super) fn new(shares: &[f64], ranges: usize, holders: impl Iterator<Item = Rank>) -> Self {
        let mut held = vec![0; shares.len()];
        holders.for_each(|rank| held[usize::from(rank)] += 1);
        let account = |(share, held): (&f64, i32)| {
            let due = share * ranges as f64;
            let (floor, ceiling) = whole_bounds(due);
            Account {
                held,
                quota: held.clamp(floor, ceiling),
                floor,
                ceiling,
                due,
            }
        };
        let accounts: Vec<Account> = shares.iter().zip(held).map(account).collect();
        let total = shares.iter().sum::<f64>().round() as i32 * ranges as i32;
        Self {
            overbooked: accounts.iter().map(|account| account.quota).sum::<i32>() - total,
            accounts,
        }
    }

    /// The same quotas, with other holders.
    pub(super) fn recounted(&self, holders: impl Iterator<Item = Rank>) -> Self {
        let mut accounts = self.accounts.clone();
        accounts.iter_mut().for_each(|account| account.held = 0);
        holders.for_each(|rank| accounts[usize::from(rank)].held += 1);
        Self { accounts, ..*self }
    }

    pub(super) fn of(&self, rank: Rank) -> &Account {
        &self.accounts[usize::from(rank)]
    }

    pub(super) fn is_balanced(&self) -> bool {
        self.overbooked == 0 && self.accounts.iter().all(|account| account.surplus() == 0)
    }

    /// Whether every member is nearer to its share than both an amount and a fraction of it.
    pub(super) fn is_within(&self, amount: f64, fraction: f64) -> bool {
        let near = |account: &Account| {
            (f64::from(account.held) - account.due).abs() < amount.min(fraction * account.due)
        };
        self.accounts.iter().all(near)
    }

    /// How many more a member must take.
    pub(super) fn need(&self, rank: Rank) -> i32 {
        (-self.of(rank).surplus()).max(0)
    }

    pub(super) fn can_round_up(&self, rank: Rank) -> bool {
        let account = self.of(rank);
        self.overbooked < 0 && account.quota < account.ceiling && account.surplus() <= 0
    }

    pub(super) fn can_round_down(&self, rank: Rank) -> bool {
        let account = self.of(rank);
        self.overbooked > 0 && account.quota > account.floor && account.surplus() >= 0
    }

    pub(super) fn can_take(&self, rank: Rank) -> bool {
        self.need(rank) > 0 || self.can_round_up(rank)
    }

    pub(super) fn can_give(&self, rank: Rank) -> bool {
        self.of(rank).surplus() > 0 || self.can_round_down(rank)
    }

    pub(super) fn take(&mut self, rank: Rank) {
        if self.need(rank) == 0 && self.can_round_up(rank) {
            self.round(rank, 1);
        }
        self.accounts[usize::from(rank)].held += 1;
    }

    pub(super) fn give(&mut self, rank: Rank) {
        if self.of(rank).surplus() == 0 && self.can_round_down(rank) {
            self.round(rank, -1);
        }
        self.accounts[usize::from(rank)].held -= 1;
    }

    pub(super) fn round(&mut self, rank: Rank, by: i32) {
        self.accounts[usize::from(rank)].quota += by;
        self.overbooked += by;
    }
}
