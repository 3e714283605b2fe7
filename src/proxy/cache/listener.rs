//! Accepts clients and deals them out to a worker for each thread.

use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::dial::tune;
use super::protocol::Protocol;
use super::worker::{Proxy, Worker};
use crate::process::backoff::Backoff;
use crate::sidecar::Context;

const WAITING_PER_WORKER: usize = 64;

pub(crate) fn serve<P: Protocol>(listener: TcpListener, proxy: Proxy<P>, context: &Context) {
    let proxy = Arc::new(proxy);
    let start_worker = |_| {
        let (sender, arrivals) = mpsc::channel(WAITING_PER_WORKER);
        let worker = Worker::new(
            proxy.clone(),
            context.current.clone(),
            arrivals,
            context.tasks.clone(),
        );
        context.tasks.spawn(worker.run());
        sender
    };
    let workers = (0..Handle::current().metrics().num_workers())
        .map(start_worker)
        .collect();
    let accepting = accept(listener, workers, P::NAME);
    context.tasks.spawn(
        context
            .shutdown
            .clone()
            .run_until_cancelled_owned(accepting),
    );
}

/// Dropping this closes the listener and tells the workers to drain.
async fn accept(
    listener: TcpListener,
    workers: Vec<mpsc::Sender<TcpStream>>,
    protocol: &'static str,
) {
    let mut backoff = Backoff::default();
    for worker in workers.iter().cycle() {
        match listener.accept().await {
            Ok((stream, _)) => {
                backoff.reset();
                // Tuning fails only if the client has gone already.
                if tune(&stream).is_ok() {
                    let _ = worker.send(stream).await;
                }
            }
            Err(error) => {
                tracing::warn!(protocol, %error, "cannot accept a cache client");
                tokio::time::sleep(backoff.next_wait()).await;
            }
        }
    }
}
