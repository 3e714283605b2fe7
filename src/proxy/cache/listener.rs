//! Accepts clients and deals them out to a worker for each thread.

use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::protocol::{Protocol, Proxy};
use super::worker::Worker;
use crate::net;
use crate::sidecar::Context;

pub(crate) fn serve<P: Protocol>(listener: TcpListener, proxy: Proxy<P>, context: &Context) {
    let proxy = Arc::new(proxy);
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
    let mut turns = workers.into_iter().cycle();
    let deal = move |socket, _| drop(turns.next().map(|worker| worker.send(socket)));
    let shutdown = context.shutdown.clone();
    context
        .tasks
        .spawn(net::accept(listener, P::NAME, shutdown, deal));
}
