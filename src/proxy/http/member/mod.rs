//! The side that faces the ring: what this sidecar knows of a member, and its connections to it.

mod attempt;
mod failure;
mod http1;
mod http2;

use std::fmt::Display;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use hyper::header::HeaderValue;
use hyper::http::uri::Authority;

use super::headers;
use super::options::Options;
use crate::net::{self, Address, Socket};
use crate::process::backoff::Backoff;
pub(super) use attempt::{Attempt, RingVersion};
pub(super) use failure::Failure;

/// A key with one replica is unserved for up to this long after its member is back.
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// What all members have in common.
#[derive(Debug)]
pub(super) struct Shared {
    default_port: u16,
    connect_timeout: Duration,
    response_timeout: Duration,
    pool_timeout: Duration,
    /// Includes requests to members that have since left the ring.
    in_flight: AtomicUsize,
    health_changes: AtomicU64,
}

/// A member at one address. It lasts through ring changes, for as long as a ring or a request
/// refers to it, and its connections close with it.
#[derive(Debug)]
pub(super) struct Member {
    pub name: String,
    /// The name, fit for a header or a metric.
    pub label: HeaderValue,
    pub requests: AtomicU64,
    pub failures: AtomicU64,
    in_flight: AtomicUsize,
    is_ejected: AtomicBool,
    address: Address,
    http1: http1::Pool,
    http2: http2::Pool,
    shared: Arc<Shared>,
}

impl Shared {
    pub(super) fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            default_port: options.http_default_port,
            connect_timeout: options.http_connect_timeout,
            response_timeout: options.http_response_timeout,
            pool_timeout: options.http_pool_timeout,
            in_flight: AtomicUsize::new(0),
            health_changes: AtomicU64::new(0),
        })
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    /// Goes up after each member that is ejected or readmitted.
    pub(super) fn health_changes(&self) -> u64 {
        self.health_changes.load(Acquire)
    }
}

impl Member {
    /// `None` if the address is not one.
    pub(super) fn new(name: &str, address: &str, shared: &Arc<Shared>) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            name: name.into(),
            label: headers::escaped(name),
            requests: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            in_flight: AtomicUsize::new(0),
            is_ejected: AtomicBool::new(false),
            address: Address::parse(address, shared.default_port)?,
            http1: http1::Pool::default(),
            http2: http2::Pool::default(),
            shared: shared.clone(),
        }))
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    /// Whether it has failed to take a connection, and no probe has got through since.
    pub(super) fn is_ejected(&self) -> bool {
        self.is_ejected.load(Relaxed)
    }

    pub(super) fn note(&self, failure: &impl Display) {
        self.failures.fetch_add(1, Relaxed);
        tracing::debug!(member = %self.name, %failure, "a member failed a request");
    }

    pub(super) fn close_idle_connections(&self) {
        self.http1.close_idle(self.shared.pool_timeout);
        self.http2.close_spares();
    }

    fn authority(&self) -> &Authority {
        self.address.authority()
    }

    /// A new connection. A member that does not take it is ejected.
    async fn dial(self: &Arc<Self>) -> Result<Socket, Failure> {
        let dialled = self.address.dial(self.shared.connect_timeout).await;
        if let Err(error) = &dialled
            && !net::is_local_shortage(error)
            && self.set_ejected(true)
        {
            tracing::warn!(member = %self.name, address = %self.authority(), %error, "skipping a member until it answers a probe");
            self.http1.close_idle(Duration::ZERO);
            tokio::spawn(probe(Arc::downgrade(self)));
        }
        dialled.map_err(Failure::Unreachable)
    }

    /// True if that is a change.
    fn set_ejected(&self, is_ejected: bool) -> bool {
        let has_changed = self.is_ejected.swap(is_ejected, Relaxed) != is_ejected;
        self.shared
            .health_changes
            .fetch_add(has_changed.into(), Release);
        has_changed
    }
}

/// Dials an ejected member until it answers or leaves the ring.
async fn probe(member: Weak<Member>) {
    let mut backoff = Backoff::default();
    loop {
        tokio::time::sleep(backoff.next_wait().min(MAX_PROBE_INTERVAL)).await;
        let Some(member) = member.upgrade() else {
            return;
        };
        if member
            .address
            .dial(member.shared.connect_timeout)
            .await
            .is_ok()
        {
            member.set_ejected(false);
            return tracing::info!(member = %member.name, "a member answered a probe and gets traffic again");
        }
    }
}
