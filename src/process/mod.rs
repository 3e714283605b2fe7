//! What the operator and the sidecar have in common as processes.

pub(crate) mod admin;
pub(crate) mod backoff;
pub(crate) mod cluster;
pub(crate) mod logging;
pub(crate) mod shutdown;

use std::net::SocketAddr;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

/// Binds a listener and logs where, which is how a caller who asked for port 0 finds it.
pub(crate) async fn listen(listener: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let socket = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address} ({listener})"))?;
    tracing::info!(%listener, address = %socket.local_addr()?, "listening");
    Ok(socket)
}

/// With one thread there is no work stealing to pay for.
pub(crate) fn runtime(threads: usize) -> anyhow::Result<Runtime> {
    let mut builder = match threads {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder
        .worker_threads(threads)
        .enable_all()
        .build()
        .context("cannot start the runtime")
}
