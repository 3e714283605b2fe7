//! The side that faces the application.

pub(super) mod listener;
mod stream;

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use hyper::header::HeaderValue;

use super::headers;

/// What the requests of one connection share.
pub(super) struct Client {
    pub ip: HeaderValue,
    /// This hop's element of `Forwarded` (RFC 7239).
    pub forwarded: HeaderValue,
    requests_begun: AtomicUsize,
    busy_handles: AtomicUsize,
    is_tunnel: AtomicBool,
}

/// Held by each part of a request that is under way. A connection with none is idle.
pub(super) struct Busy(Arc<Client>);

impl Client {
    fn new(ip: IpAddr) -> Self {
        let ip = ip.to_canonical();
        let node = if ip.is_ipv6() {
            format!("\"[{ip}]\"")
        } else {
            ip.to_string()
        };
        Self {
            ip: headers::escaped(&ip.to_string()),
            forwarded: HeaderValue::try_from(format!("for={node};proto=http"))
                .expect("an address is plain text"),
            requests_begun: AtomicUsize::new(0),
            busy_handles: AtomicUsize::new(0),
            is_tunnel: AtomicBool::new(false),
        }
    }

    /// Notes that the connection no longer carries HTTP.
    pub(super) fn become_tunnel(&self) {
        self.is_tunnel.store(true, Relaxed);
    }

    fn is_tunnel(&self) -> bool {
        self.is_tunnel.load(Relaxed)
    }

    fn begin_request(self: &Arc<Self>) -> Busy {
        self.requests_begun.fetch_add(1, Relaxed);
        Busy::new(self)
    }

    fn requests_begun(&self) -> usize {
        self.requests_begun.load(Relaxed)
    }

    fn is_busy(&self) -> bool {
        self.busy_handles.load(Relaxed) > 0
    }
}

impl Busy {
    fn new(client: &Arc<Client>) -> Self {
        client.busy_handles.fetch_add(1, Relaxed);
        Self(client.clone())
    }
}

impl Clone for Busy {
    fn clone(&self) -> Self {
        Self::new(&self.0)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.busy_handles.fetch_sub(1, Relaxed);
    }
}

impl Deref for Busy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0
    }
}
