//! What the operator and the sidecar have in common as processes.

pub(crate) mod admin;
pub(crate) mod backoff;
pub(crate) mod cluster;
pub(crate) mod logging;
pub(crate) mod proxy;
pub(crate) mod reload;
pub(crate) mod shutdown;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::panic::AssertUnwindSafe;

use anyhow::Context;
use futures::FutureExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Runtime};

/// Binds a listener and logs where, which is how a caller who asked for port 0 finds it.
pub(crate) fn listen(listener: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let socket =
        bind(address).with_context(|| format!("cannot listen on {address} ({listener})"))?;
    tracing::info!(%listener, address = %socket.local_addr()?, "listening");
    Ok(socket)
}

/// `[::]` is every address of both families, whatever the machine's default, or of IPv4 alone on a
/// machine without IPv6.
fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
                return bind((Ipv4Addr::UNSPECIFIED, address.port()).into());
            }
            socket => socket?,
        },
    };
    if address.is_ipv6() {
        socket2::SockRef::from(&socket).set_only_v6(false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(1024)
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

/// Runs a task that is meant to last, and starts it again if it ends or panics.
pub(crate) async fn supervise<F: Future<Output = ()>>(task: &str, mut start: impl FnMut() -> F) {
    let mut backoff = backoff::Backoff::default();
    loop {
        drop(AssertUnwindSafe(start()).catch_unwind().await);
        tracing::error!(%task, "a task has ended, which is a bug; starting it again");
        tokio::time::sleep(backoff.next_wait()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_task_that_panics_or_ends_is_started_again() {
        let mut starts = 0;
        let task = supervise("test", || {
            starts += 1;
            async move {
                match starts {
                    1 => panic!("on purpose"),
                    2 => {}
                    _ => std::future::pending().await,
                }
            }
        });
        drop(tokio::time::timeout(std::time::Duration::from_secs(60), task).await);
        assert_eq!(starts, 3);
    }
}
