//! Which member a request goes to.
//!
//! A key's candidates come in a fixed order: its replicas, then every other member in an order of
//! the key's own. Failover decides how far down that list a request may go because members are
//! down; bounded loads go as far as they must because members are full.

mod choice;
mod table;
mod weighted;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwapOption;
use http::header::HeaderValue;
use parking_lot::Mutex;

use super::member::{Attempt, Member, Shared};
use super::options::{Failover, Options};
use super::refusal::{Reason, Refusal};
use crate::sidecar::current::Current;
use choice::Chooser;
pub(super) use choice::Route;
use table::Table;

pub(super) struct Router {
    policy: Policy,
    pub current: Current,
    shared: Arc<Shared>,
    table: ArcSwapOption<Table>,
    rebuilding: Mutex<()>,
    /// Held from finding room on a member until it is taken, so that two threads cannot both take it.
    balancing: Mutex<()>,
    keyless_turns: AtomicU64,
    hot_turns: AtomicU64,
}

#[derive(Debug)]
struct Policy {
    failover: Failover,
    /// In percent.
    balance_factor: Option<u32>,
    zone: Option<String>,
}

/// What routing needs to know of a request.
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub key: Option<&'a [u8]>,
    /// Any of the key's replicas will do.
    pub spread: bool,
}

impl Router {
    pub(super) fn new(options: &Options, current: Current, shared: Arc<Shared>) -> Self {
        let policy = Policy {
            failover: options.http_failover,
            balance_factor: options.balance_factor,
            zone: options.zone(),
        };
        Self {
            policy,
            current,
            shared,
            table: ArcSwapOption::empty(),
            rebuilding: Mutex::new(()),
            balancing: Mutex::new(()),
            keyless_turns: AtomicU64::new(0),
            hot_turns: AtomicU64::new(0),
        }
    }

    /// The best member that has not failed this request, by the ring as it is now.
    pub(super) fn choose(
        &self,
        query: Query,
        has_failed: impl Fn(&Member) -> bool,
    ) -> Result<(Attempt, Route), Refusal> {
        let table = self.table().ok_or_else(|| self.no_ring())?;
        let _turn = self.policy.balance_factor.map(|_| self.balancing.lock());
        let chooser = Chooser {
            table: &table,
            policy: &self.policy,
            in_flight: self.shared.in_flight(),
            has_failed,
        };
        let chosen = match query.key {
            Some(key) => chooser.for_key(
                key,
                query.spread.then(|| self.hot_turns.fetch_add(1, Relaxed)),
            ),
            None => chooser.for_keyless(self.keyless_turns.fetch_add(1, Relaxed)),
        };
        let (member, route) =
            chosen.ok_or_else(|| table.explain(query.key, self.policy.failover))?;
        Ok((Attempt::new(member.clone(), table.version.clone()), route))
    }

    pub(super) fn revision(&self) -> Option<HeaderValue> {
        self.table().map(|table| table.version.revision.clone())
    }

    pub(super) fn in_flight(&self) -> usize {
        self.shared.in_flight()
    }

    /// The members of the ring that have an address.
    pub(super) fn members(&self) -> Vec<Arc<Member>> {
        self.table()
            .map(|table| table.members().cloned().collect())
            .unwrap_or_default()
    }

    /// Also lets go of members that have left while no request came to notice.
    pub(super) fn close_idle_connections(&self) {
        self.members()
            .iter()
            .for_each(|member| member.close_idle_connections());
    }

    /// Brought up to date on use, so the proxy is never behind the lookup API, even for a moment.
    fn table(&self) -> Option<Arc<Table>> {
        let ring = self.current.get()?;
        if let Some(table) = self
            .table
            .load_full()
            .filter(|table| table.is_current(&ring, &self.shared))
        {
            return Some(table);
        }
        let _turn = self.rebuilding.lock();
        let (ring, previous) = (self.current.get()?, self.table.load_full());
        if previous
            .as_ref()
            .is_some_and(|table| table.is_current(&ring, &self.shared))
        {
            return previous;
        }
        let table = Arc::new(Table::new(ring, previous.as_deref(), &self.shared));
        self.table.store(Some(table.clone()));
        Some(table)
    }

    fn no_ring(&self) -> Refusal {
        let cause = self
            .current
            .staleness()
            .map(|(_, cause)| format!(": {cause}"))
            .unwrap_or_default();
        Reason::NoRing.because(format!("no ring has been loaded yet{cause}"))
    }
}
