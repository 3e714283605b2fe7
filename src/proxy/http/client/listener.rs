//! Accepting connections, and draining them.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::Client;
use super::stream::ClientStream;
use crate::net::{self, Socket};
use crate::proxy::http::proxy::Proxy;
use crate::proxy::http::refusal::Reason;
use crate::proxy::http::{CONNECTION_WINDOW, MAX_HEAD_BYTES, MAX_STREAMS, STREAM_WINDOW};

/// How many connections past the limit may be waiting to read their 503. Any more are just closed.
const MAX_TURNED_AWAY: usize = 256;

pub async fn accept(listener: TcpListener, proxy: Arc<Proxy>, shutdown: CancellationToken) {
    let protocols = Arc::new(protocols());
    let turned_away = Arc::new(Semaphore::new(MAX_TURNED_AWAY));
    let limit = proxy.options.http_max_connections;
    net::accept(listener, "http", shutdown.clone(), |socket, ip| {
        // Only this closure adds to the count.
        if proxy.metrics.connections.get() < limit.into() {
            let closing = shutdown.child_token();
            proxy
                .tasks
                .spawn(serve(socket, ip, &proxy, protocols.clone(), closing));
            return;
        }
        proxy.metrics.refused(Reason::TooManyConnections);
        if let Ok(permit) = turned_away.clone().try_acquire_owned() {
            let message = format!(
                "the proxy already has {limit} connections, which is its --http-max-connections"
            );
            let response = Reason::TooManyConnections.because(message).to_http1();
            tokio::spawn(async move {
                socket.close(response.as_bytes()).await;
                drop(permit);
            });
        }
    })
    .await;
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
    stream: Socket,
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
