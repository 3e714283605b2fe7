//! Accepts clients and deals them out to a worker for each thread.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::protocol::{OUT_OF_MEMORY, Protocol, Proxy};
use super::worker::Worker;
use crate::net::tls::Tls;
use crate::net::{Admission, Limit, Listener};
use crate::sidecar::Context;

pub(crate) fn serve<P: Protocol>(
    address: SocketAddr,
    proxy: Proxy<P>,
    tls: &Tls,
    context: &Context,
) -> anyhow::Result<()> {
    let proxy = Arc::new(proxy);
    let counted = proxy.clone();
    let admission = Admission {
        tls: tls.acceptor.clone(),
        max_connections: u32::MAX,
        connections: proxy.metrics.clients.clone(),
        refuse: Box::new(move |limit| {
            let reason = if matches!(limit, Limit::Memory) {
                OUT_OF_MEMORY
            } else {
                "too_many_connections"
            };
            counted.metrics.count_error(reason);
            format!("{} {limit}\r\n", P::TOO_MANY_CLIENTS)
        }),
    };
    let mut listener = Listener::bind(P::NAME, address, Some(admission))?;
    let start_worker = |_| {
        let (sender, arrivals) = mpsc::unbounded_channel();
        let worker = Worker::new(
            proxy.clone(),
            context.current.clone(),
            arrivals,
            context.tasks.clone(),
        );
        context.tasks.spawn(worker.run());
        sender
    };
    let workers: Vec<_> = (0..Handle::current().metrics().num_workers())
        .map(start_worker)
        .collect();
    // Dropping the senders tells the workers to drain.
    let deal = async move {
        for worker in workers.iter().cycle() {
            drop(worker.send(listener.accept().await.0));
        }
    };
    context
        .tasks
        .spawn(context.shutdown.clone().run_until_cancelled_owned(deal));
    Ok(())
}
