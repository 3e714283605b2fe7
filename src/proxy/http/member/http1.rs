//! HTTP/1.1 connections to one member. Each carries one request at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Failure, Member};
use crate::proxy::http::MAX_HEAD_BYTES;
use crate::proxy::http::body::UploadReader;

pub(super) type Connection = SendRequest<UploadReader>;

/// The unused connections, and since when, oldest first. Taking the newest lets a surplus expire.
#[derive(Debug, Default)]
pub(super) struct Pool(Mutex<VecDeque<(Connection, Instant)>>);

impl Pool {
    pub(super) fn take(&self, max_idle: Duration) -> Option<Connection> {
        let mut idle = self.0.lock();
        let mut newest_first = std::iter::from_fn(|| idle.pop_back());
        let found = newest_first
            .find(|(connection, since)| connection.is_ready() && since.elapsed() < max_idle);
        found.map(|(connection, _)| connection)
    }

    pub(super) fn close_idle(&self, max_idle: Duration) {
        self.0
            .lock()
            .retain(|(connection, since)| connection.is_ready() && since.elapsed() < max_idle);
    }

    fn put(&self, connection: Connection) {
        self.0.lock().push_back((connection, Instant::now()));
    }
}

pub(super) async fn connect(member: &Arc<Member>) -> Result<Connection, Failure> {
    let stream = TokioIo::new(member.dial().await?);
    let handshake = Builder::new()
        .max_buf_size(MAX_HEAD_BYTES)
        .handshake(stream);
    let (connection, driver) = handshake.await.map_err(|_| Failure::Closed)?;
    // Its errors reach the request that they concern.
    tokio::spawn(driver.with_upgrades());
    Ok(connection)
}

/// Pools a connection once it is ready for another request. One that was left in the middle of a
/// response never is: hyper closes it.
pub(super) fn give_back(member: &Arc<Member>, mut connection: Connection) {
    if connection.is_ready() {
        member.http1.put(connection);
    } else if !connection.is_closed() {
        let member = member.clone();
        tokio::spawn(async move {
            if connection.ready().await.is_ok() {
                member.http1.put(connection);
            }
        });
    }
}
