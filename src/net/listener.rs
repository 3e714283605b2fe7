//! Accepting clients.

use std::net::IpAddr;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::socket::Socket;
use crate::process::backoff::Backoff;

/// Hands each client to `serve`, until `shutdown`.
pub(crate) async fn accept(
    listener: TcpListener,
    name: &str,
    shutdown: CancellationToken,
    mut serve: impl FnMut(Socket, IpAddr),
) {
    let mut backoff = Backoff::default();
    while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, peer)) => {
                backoff.reset();
                serve(Socket::new(stream), peer.ip().to_canonical());
            }
            // Out of files, it fails at once and for as long as that lasts.
            Err(error) => {
                tracing::warn!(listener = name, %error, "cannot accept a client");
                tokio::time::sleep(backoff.next_wait() / 8).await;
            }
        }
    }
}
