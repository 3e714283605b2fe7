//! HTTP/2 connections to one member. Requests share one, and another opens when it is full.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;

use super::{Failure, Member};
use crate::proxy::http::body::UploadReader;
use crate::proxy::http::{CONNECTION_WINDOW, MAX_HEAD_BYTES, MAX_STREAMS, STREAM_WINDOW};

/// What a member is taken to allow until it has said: the least that RFC 9113 recommends.
const PRESUMED_STREAMS: usize = 100;

#[derive(Debug, Default)]
pub(super) struct Pool {
    connections: Mutex<Vec<Arc<Connection>>>,
    /// So that a burst of requests opens one connection, not one each.
    dialling: tokio::sync::Mutex<()>,
}

#[derive(Debug)]
struct Connection {
    sender: SendRequest<UploadReader>,
    max_streams: Arc<AtomicUsize>,
}

/// A place on a connection. These are the only references to it but the pool's, so the reference
/// count is the count of streams.
pub(super) struct Stream(Arc<Connection>);

impl Stream {
    pub(super) fn sender(&self) -> SendRequest<UploadReader> {
        self.0.sender.clone()
    }
}

impl Pool {
    pub(super) fn take(&self) -> Option<Stream> {
        let connections = self.connections.lock();
        let has_room = |connection: &&Arc<Connection>| {
            !connection.sender.is_closed()
                && streams(connection) < connection.max_streams.load(Relaxed)
        };
        connections.iter().find(has_room).cloned().map(Stream)
    }

    /// Starts no more streams on a connection. It closes when those that it has are done.
    pub(super) fn retire(&self, stream: &Stream) {
        self.connections
            .lock()
            .retain(|connection| !Arc::ptr_eq(connection, &stream.0));
    }

    /// One connection may idle for ever, since a member closes it without a race, by GOAWAY.
    pub(super) fn close_spares(&self) {
        let mut is_first = true;
        self.connections.lock().retain(|connection| {
            !connection.sender.is_closed()
                && (std::mem::take(&mut is_first) || streams(connection) > 0)
        });
    }
}

fn streams(pooled: &Arc<Connection>) -> usize {
    Arc::strong_count(pooled) - 1
}

pub(super) async fn connect(member: &Arc<Member>) -> Result<Stream, Failure> {
    let pool = &member.http2;
    let _turn = pool.dialling.lock().await;
    if let Some(stream) = pool.take() {
        return Ok(stream);
    }
    if member.is_ejected() {
        return Err(Failure::Unreachable(io::Error::other(
            "another request has just failed to connect",
        )));
    }
    let handshake = Builder::new(TokioExecutor::new())
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buf_size(STREAM_WINDOW as usize)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        // Wait for the member's limit, rather than have streams beyond it refused.
        .initial_max_send_streams(0)
        .clone();
    let stream = TokioIo::new(member.dial().await?);
    let (sender, mut driver) = handshake
        .handshake(stream)
        .await
        .map_err(|_| Failure::Closed)?;

    let max_streams = Arc::new(AtomicUsize::new(PRESUMED_STREAMS));
    let connection = Arc::new(Connection {
        sender,
        max_streams: max_streams.clone(),
    });
    tokio::spawn(poll_fn(move |context| {
        let polled = Pin::new(&mut driver).poll(context);
        if let allowed @ 1.. = driver.current_max_send_streams() {
            max_streams.store(allowed.min(MAX_STREAMS as usize), Relaxed);
        }
        polled
    }));
    pool.connections.lock().push(connection.clone());
    Ok(Stream(connection))
}
