//! The HTTP and gRPC proxy.
//!
//! ```text
//! client ─► key ─► outbound ─► routing ─► member ─► download
//!                                 ▲          │
//!                                 └─ retry ──┘
//! ```
//!
//! One task drives both sides of a request, and on HTTP/1.1 both sockets. That leaves two reads and
//! two writes as nearly all of its cost.
//!
//! [`proxy`] follows one request from left to right, and is the place to start reading. Keys can be
//! secrets: nothing here puts one, or a URI, in a log, a metric or a response.

mod client;
mod download;
mod grpc;
mod headers;
mod hot_keys;
mod http1;
mod http2;
mod key;
mod member;
mod message;
mod metrics;
mod moved;
mod options;
mod outbound;
mod proxy;
mod refusal;
mod routing;
mod stream;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use crate::net::tls::Tls;
use crate::net::{Admission, Limit, Listener};
use crate::sidecar::Context;
use hot_keys::Sketch;
use member::Shared;
use metrics::Metrics;
pub(super) use options::Options;
use proxy::Proxy;
use refusal::Reason;
use routing::Router;

pub(super) fn start(options: Options, tls: &Tls, context: &mut Context) -> anyhow::Result<()> {
    let Some(address) = options.http_listen else {
        hot_keys::mount_absent(context);
        return Ok(());
    };
    options.check()?;

    let router = Arc::new(Router::new(
        &options,
        context.current.clone(),
        Shared::new(&options, tls.connector.clone()),
    ));
    let sketch = Arc::new(Sketch::new(options.http_hot_key_percent / 100.0));
    let metrics = Metrics::register(&mut context.metrics, router.clone());
    hot_keys::mount(context, sketch.clone());
    tokio::spawn(every(
        Duration::from_secs(1),
        router.clone(),
        Router::close_idle_connections,
    ));
    tokio::spawn(every(hot_keys::HALF_LIFE, sketch.clone(), Sketch::decay));

    let refusals = metrics.clone();
    let admission = Admission {
        tls: tls
            .acceptor
            .clone()
            .map(|it| it.offering(&[b"h2", b"http/1.1", b"http/1.0"])),
        max_connections: options.http_max_connections,
        connections: metrics.connections.clone(),
        refuse: Box::new(move |limit| {
            let reason = if matches!(limit, Limit::Memory) {
                Reason::OutOfMemory
            } else {
                Reason::TooManyConnections
            };
            refusals.refused(reason);
            reason.because(limit.to_string()).to_http1()
        }),
    };
    let listener = Listener::bind("http", address, Some(admission))?;
    let proxy = Proxy {
        options,
        members_use_tls: tls.connector.is_some(),
        router,
        sketch,
        metrics,
        tasks: context.tasks.clone(),
        shutdown: context.shutdown.clone(),
    };
    context
        .tasks
        .spawn(client::accept(listener, Arc::new(proxy)));
    Ok(())
}

async fn every<T>(period: Duration, subject: Arc<T>, chore: fn(&T)) {
    loop {
        tokio::time::sleep(period).await;
        chore(&subject);
    }
}
