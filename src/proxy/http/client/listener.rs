//! Accepting connections, and draining them.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::Client;
use super::stream::{ClientStream, LINGER};
use crate::proxy::http::proxy::Proxy;
use crate::proxy::http::refusal::Reason;
use crate::proxy::http::{CONNECTION_WINDOW, MAX_HEAD_BYTES, MAX_STREAMS, STREAM_WINDOW};

/// How many connections past the limit may be waiting to read their 503. Any more are just closed.
const MAX_TURNED_AWAY: usize = 256;
/// Out of file descriptors, `accept` fails at once and for as long as that lasts.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub async fn accept(listener: TcpListener, proxy: Arc<Proxy>, shutdown: CancellationToken) {
    let protocols = Arc::new(protocols());
    let turned_away = Arc::new(Semaphore::new(MAX_TURNED_AWAY));
    let limit = proxy.options.http_max_connections;
    while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
        match accepted {
            // Only this loop adds to the count.
            Ok((stream, peer)) if proxy.metrics.connections.get() < limit.into() => {
                proxy.tasks.spawn(serve(
                    stream,
                    peer.ip().to_canonical(),
                    &proxy,
                    protocols.clone(),
                    shutdown.child_token(),
                ));
            }
            Ok((stream, _)) => {
                proxy.metrics.refused(Reason::TooManyConnections);
                if let Ok(permit) = turned_away.clone().try_acquire_owned() {
                    tokio::spawn(async move {
                        let _permit = permit;
                        tokio::time::timeout(LINGER, turn_away(stream, limit)).await
                    });
                }
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

fn protocols() -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(MAX_HEAD_BYTES);
    builder
        .http2()
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_concurrent_streams(MAX_STREAMS)
        .max_send_buf_size(STREAM_WINDOW as usize)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW);
    builder
}

/// Counts the connection at once. When `closing` is cancelled, it finishes its requests and ends.
fn serve(
    stream: TcpStream,
    ip: IpAddr,
    proxy: &Arc<Proxy>,
    protocols: Arc<Builder<TokioExecutor>>,
    closing: CancellationToken,
) -> impl Future<Output = ()> + use<> {
    let client = Arc::new(Client::new(ip));
    let stream = TokioIo::new(ClientStream::new(
        stream,
        client.clone(),
        proxy.clone(),
        closing.clone(),
    ));
    let proxy = proxy.clone();
    let service = service_fn(move |request| proxy.clone().handle(request, client.begin_request()));
    async move {
        let mut connection = pin!(protocols.serve_connection_with_upgrades(stream, service));
        // Polled at each wake-up of the connection, where a task's handle is cheaper than a token.
        let closing = AbortOnDropHandle::new(tokio::spawn(closing.cancelled_owned()));
        let outcome = tokio::select! {
            // A request that has already arrived is read before the connection is told to close.
            biased;
            outcome = connection.as_mut() => outcome,
            _ = closing => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(error) = outcome {
            tracing::debug!(%error, client = %ip, "an HTTP connection ended badly");
        }
    }
}

async fn turn_away(mut stream: TcpStream, limit: u32) -> std::io::Result<u64> {
    let message =
        format!("the proxy already has {limit} connections, which is its --http-max-connections");
    stream
        .write_all(
            Reason::TooManyConnections
                .because(message)
                .to_http1()
                .as_bytes(),
        )
        .await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
