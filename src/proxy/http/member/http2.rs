//! HTTP/2 connections to one member. Requests share one, and another opens when it is full.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use parking_lot::Mutex;

use super::failure::Failure;
use crate::net::{DialError, Socket};
use crate::proxy::http::http2::{SEND_BUFFER, STREAM_WINDOW, connection_window};
use crate::proxy::http::message::MAX_HEAD_BYTES;

#[derive(Default)]
pub(super) struct Pool {
    connections: Mutex<Vec<Arc<Connection>>>,
    /// So that a burst of requests opens one connection, not one each.
    dialling: tokio::sync::Mutex<()>,
}

struct Connection {
    sender: SendRequest<Bytes>,
    /// Zero once it has closed.
    max_streams: Arc<AtomicUsize>,
}

/// A place on a connection. These are the only references to it but the pool's, so the reference
/// count is the count of streams.
pub(super) struct Slot(Arc<Connection>);

impl Slot {
    pub(super) fn sender(&self) -> SendRequest<Bytes> {
        self.0.sender.clone()
    }
}

impl Pool {
    pub(super) fn take(&self) -> Option<Slot> {
        let connections = self.connections.lock();
        let has_room = |it: &&Arc<Connection>| streams(it) < it.max_streams.load(Relaxed);
        connections.iter().find(has_room).cloned().map(Slot)
    }

    /// Starts no more streams on a connection. It closes when those that it has are done.
    pub(super) fn retire(&self, slot: &Slot) {
        self.connections
            .lock()
            .retain(|connection| !Arc::ptr_eq(connection, &slot.0));
    }

    /// One connection may idle for ever, since a member closes it without a race, by GOAWAY.
    pub(super) fn close_spares(&self) {
        let mut is_first = true;
        self.connections.lock().retain(|connection| {
            connection.max_streams.load(Relaxed) > 0
                && (std::mem::take(&mut is_first) || streams(connection) > 0)
        });
    }

    /// `dial` runs only if no other request has opened a connection with room meanwhile.
    pub(super) async fn open(
        &self,
        limit: u32,
        dial: impl Future<Output = Result<Socket, Failure>>,
    ) -> Result<Slot, Failure> {
        let _turn = self.dialling.lock().await;
        if let Some(slot) = self.take() {
            return Ok(slot);
        }
        let socket = dial.await?;
        if socket.is_tls() && socket.protocol() != Some(b"h2") {
            return Err(Failure::NoHttp2);
        }
        // In TLS 1.3 this is the first read, and some members refuse a certificate by just closing.
        let is_tls = socket.is_tls();
        let failed = |error: h2::Error| match error.get_io() {
            Some(cause) if is_tls => Failure::Unreachable(DialError::closed_after_handshake(cause)),
            _ => Failure::Handshake(error),
        };
        let handshake = Builder::new()
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_send_buffer_size(SEND_BUFFER)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(connection_window(limit))
            .initial_max_send_streams(0)
            .enable_push(false)
            .handshake(socket);
        let (sender, mut driver) = handshake.await.map_err(|error| {
            if is_tls {
                failed(error)
            } else {
                Failure::Closed
            }
        })?;
        // Wait for the member's limit, rather than have streams beyond it refused.
        let settings = poll_fn(|context| match Pin::new(&mut driver).poll(context) {
            Poll::Ready(ended) => Poll::Ready(Err(ended.map_or_else(failed, |()| Failure::Closed))),
            Poll::Pending if driver.max_concurrent_send_streams() == 0 => Poll::Pending,
            Poll::Pending => Poll::Ready(Ok(driver.max_concurrent_send_streams())),
        });
        let max_streams = Arc::new(AtomicUsize::new(settings.await?.min(limit as usize)));
        let connection = Arc::new(Connection {
            sender,
            max_streams: max_streams.clone(),
        });
        tokio::spawn(poll_fn(move |context| {
            let polled = Pin::new(&mut driver).poll(context);
            let allowed = if polled.is_ready() {
                0
            } else {
                driver.max_concurrent_send_streams()
            };
            max_streams.store(allowed.min(limit as usize), Relaxed);
            polled
        }));
        self.connections.lock().push(connection.clone());
        Ok(Slot(connection))
    }
}

fn streams(pooled: &Arc<Connection>) -> usize {
    Arc::strong_count(pooled) - 1
}
