//! The side that faces the ring: what this sidecar knows of a member, and its connections to it.

mod attempt;
mod failure;
mod http1;
mod http2;

use std::fmt::Display;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::header::HeaderValue;
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;

use super::headers;
use super::options::Options;
use crate::net::tls::{Connector, Protocols};
use crate::net::{Address, DialError, Dialer, Socket};
use crate::process::backoff::Backoff;
pub(super) use attempt::{Attempt, NoResponse, RingVersion};
pub(super) use failure::Failure;

/// A key with one replica is unserved for up to this long after its member is back.
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// How long a probe waits for a member to refuse the client certificate.
const REFUSAL_WAIT: Duration = Duration::from_millis(200);
/// A member that has only HTTP/1.1 may say so, and not fail the handshake.
const EITHER_VERSION: Protocols = &[b"h2", b"http/1.1"];

/// What all members have in common.
#[derive(Debug)]
pub(super) struct Shared {
    dialer: Dialer,
    max_streams: u32,
    pool_timeout: Duration,
    /// Includes requests to members that have since left the ring.
    in_flight: AtomicUsize,
    health_changes: AtomicU64,
}

/// A member at one address. It lasts through ring changes, for as long as a ring or a request
/// refers to it, and its connections close with it.
pub(super) struct Member {
    pub name: String,
    /// The name, fit for a header or a metric.
    pub label: HeaderValue,
    pub requests: AtomicU64,
    pub failures: AtomicU64,
    in_flight: AtomicUsize,
    /// Why it is ejected, as the rest of a sentence that starts with its name.
    obstacle: Mutex<Option<String>>,
    address: Address,
    http1: http1::Pool,
    http2: http2::Pool,
    shared: Arc<Shared>,
}

impl Shared {
    pub(super) fn new(options: &Options, tls: Option<Connector>) -> Arc<Self> {
        Arc::new(Self {
            dialer: Dialer {
                tls,
                port: options.http_member_port,
                default_port: options.http_default_port,
                timeout: options.http_connect_timeout,
            },
            max_streams: options.http_max_streams,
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
            obstacle: Mutex::default(),
            address: shared.dialer.address(address)?,
            http1: http1::Pool::default(),
            http2: http2::Pool::default(),
            shared: shared.clone(),
        }))
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    /// If it has failed to take a connection, and no probe has got through since.
    pub(super) fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    pub(super) fn note(&self, failure: &impl Display) {
        self.failures.fetch_add(1, Relaxed);
        tracing::debug!(member = %self.name, %failure, "a member failed a request");
    }

    pub(super) fn close_idle_connections(&self) {
        self.http1.close_idle(self.shared.pool_timeout);
        self.http2.close_spares();
    }

    async fn dial(&self, protocols: Protocols) -> Result<Socket, DialError> {
        let dialer = &self.shared.dialer;
        dialer.dial(&self.name, &self.address, protocols).await
    }

    /// Whether it takes a connection, and in TLS keeps it once it has seen the client certificate.
    async fn check(&self) -> Result<(), DialError> {
        let mut socket = self.dial(EITHER_VERSION).await?;
        if socket.is_tls()
            && let Ok(Err(error)) = tokio::time::timeout(REFUSAL_WAIT, socket.read_u8()).await
        {
            return Err(DialError::closed_after_handshake(&error));
        }
        Ok(())
    }

    /// For a member that has not taken a connection. If it is ejected already, the cause is updated.
    pub(super) fn eject(self: &Arc<Self>, error: &DialError) {
        let obstacle = match error {
            DialError::Tls(_) => format!("cannot be reached: {error}"),
            _ => "is not accepting connections".into(),
        };
        if error.is_local() || self.obstacle().as_ref() == Some(&obstacle) {
            return;
        }
        tracing::warn!(member = %self.name, address = %self.address.authority(), %error, "skipping a member until it answers a probe");
        if self.set_obstacle(Some(obstacle)).is_none() {
            self.http1.close_idle(Duration::ZERO);
            tokio::spawn(probe(Arc::downgrade(self)));
        }
    }

    /// Gives the one before.
    fn set_obstacle(&self, obstacle: Option<String>) -> Option<String> {
        let before = std::mem::replace(&mut *self.obstacle.lock(), obstacle);
        self.shared.health_changes.fetch_add(1, Release);
        before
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
        let Err(error) = member.check().await else {
            member.set_obstacle(None);
            return tracing::info!(member = %member.name, "a member answered a probe and gets traffic again");
        };
        member.eject(&error);
    }
}
