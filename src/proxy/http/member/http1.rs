//! The unused HTTP/1.1 connections to one member.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::net::memory::{self, Use};
use crate::proxy::http::http1::Connection;

/// With the time of their last use, oldest first. Taking the newest lets a surplus expire.
#[derive(Default)]
pub(super) struct Pool(Mutex<VecDeque<(Box<Connection>, Instant)>>);

impl Pool {
    pub(super) fn take(&self, max_idle: Duration) -> Option<Box<Connection>> {
        loop {
            let newest = self
                .0
                .lock()
                .pop_back_if(|(_, since)| since.elapsed() < max_idle);
            let (mut connection, _) = newest?;
            if connection.is_quiet() {
                return Some(connection);
            }
        }
    }

    pub(super) fn put(&self, mut connection: Box<Connection>) {
        if connection.is_reusable() && connection.is_quiet() && memory::fits(Use::Admission, 0) {
            self.0.lock().push_back((connection, Instant::now()));
        }
    }

    pub(super) fn close_idle(&self, max_idle: Duration) {
        let mut idle = self.0.lock();
        idle.retain_mut(|(connection, since)| since.elapsed() < max_idle && connection.is_quiet());
    }
}
