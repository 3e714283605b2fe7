//! The HTTP and gRPC proxy.
//!
//! ```text
//! client ─► key ─► headers ─► routing ─► member ─► download, or tunnel
//!                                ▲          │
//!                                └─ retry ──┘
//! ```
//!
//! [`proxy`] follows one request from left to right, and is the place to start reading. Keys can be
//! secrets: nothing here puts one, or a URI, in a log, a metric or a response.

mod body;
mod client;
mod grpc;
mod headers;
mod hot_keys;
mod key;
mod member;
mod metrics;
mod options;
mod outbound;
mod proxy;
mod refusal;
mod routing;
mod tunnel;

use std::sync::Arc;
use std::time::Duration;

use crate::process;
use crate::sidecar::Context;
use hot_keys::Sketch;
use member::Shared;
use metrics::Metrics;
pub(super) use options::Options;
use proxy::Proxy;
use routing::Router;

/// The most that a request line and its headers may take, and likewise for a response.
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// The most streams on one HTTP/2 connection, from a client or to a member.
const MAX_STREAMS: u32 = 256;
/// How far the sender of an HTTP/2 stream may run ahead of its reader.
const STREAM_WINDOW: u32 = 256 * 1024;
/// Room for every stream's window, so that streams that nobody reads cannot starve the others.
const CONNECTION_WINDOW: u32 = MAX_STREAMS * STREAM_WINDOW;

pub(super) fn start(options: Options, context: &mut Context) -> anyhow::Result<()> {
    let Some(address) = options.http_listen else {
        hot_keys::mount_absent(context);
        return Ok(());
    };
    options.check()?;
    let listener = process::listen("http", address)?;

    let router = Arc::new(Router::new(
        &options,
        context.current.clone(),
        Shared::new(&options),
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

    let proxy = Proxy {
        options,
        router,
        sketch,
        metrics,
        tasks: context.tasks.clone(),
    };
    context.tasks.spawn(client::listener::accept(
        listener,
        Arc::new(proxy),
        context.shutdown.clone(),
    ));
    Ok(())
}

async fn every<T>(period: Duration, subject: Arc<T>, chore: fn(&T)) {
    loop {
        tokio::time::sleep(period).await;
        chore(&subject);
    }
}
