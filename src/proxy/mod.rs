//! The proxies for HTTP and gRPC, memcached and Redis.

mod cache;
mod http;
mod memcached;
mod redis;

use std::sync::Arc;

use crate::process;
use crate::sidecar::Context;
use crate::sidecar::current::Current;
use cache::protocol::Proxy;
use cache::{listener, metrics};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    #[command(flatten)]
    http: http::Options,
    #[command(flatten)]
    cache: cache::Options,
}

pub(crate) async fn start(options: Options, context: &mut Context) -> anyhow::Result<()> {
    http::start(options.http, context)?;
    start_caches(options.cache, context).await
}

async fn start_caches(options: cache::Options, context: &mut Context) -> anyhow::Result<()> {
    if options.memcached_listen.is_none() && options.redis_listen.is_none() {
        return Ok(());
    }
    tokio::spawn(warn_if_fenced(context.current.clone()));
    let metrics = metrics::Families::register(&mut context.metrics);

    if let Some(address) = options.memcached_listen {
        let proxy = Proxy::<memcached::Session> {
            settings: Arc::default(),
            policy: options.policy(options.memcached_max_size),
            metrics: metrics.of("memcached"),
        };
        listener::serve(process::listen("memcached", address)?, proxy, context);
    }
    if let Some(address) = options.redis_listen {
        let credentials = redis::Credentials::load(&options).await?;
        let proxy = Proxy::<redis::Session> {
            settings: Arc::new(redis::Settings::new(credentials)),
            policy: options.policy(options.redis_max_size),
            metrics: metrics.of("redis"),
        };
        listener::serve(process::listen("redis", address)?, proxy, context);
    }
    Ok(())
}

async fn warn_if_fenced(current: Current) {
    let mut changes = current.changes();
    while current
        .get()
        .is_none_or(|ring| ring.document().fencing.is_none())
    {
        if changes.changed().await.is_err() {
            return;
        }
    }
    tracing::warn!(
        "the ring is Fenced, but Redis and memcached cannot check a fence, so no handoff will end; use rebalance.mode Acknowledged"
    );
}
