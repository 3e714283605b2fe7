//! The memcached and Redis proxies.
//!
//! ```text
//! client ─► Protocol ─► Pipeline ─► Exchange ─┬─► Link ─► server
//!           parses,     keeps a     asks the  ├─► Link ─► server
//!           splits      client's    replicas  └─► Link ─► server
//!           and merges  order       of a key
//! ```
//!
//! Most of a proxy's time goes to system calls, so the design is about making few. Each thread runs
//! one [`worker::Worker`] for each protocol. It owns its clients and a connection to each server,
//! so a request crosses no lock or channel, and all that its clients have for a server leaves in
//! one write.
//!
//! Sharing connections sets one rule for the protocols: forward only what is certain to get
//! exactly the expected replies. Anything else would hand one client's data to another.

mod buffers;
mod client;
mod dial;
mod exchange;
mod failure;
mod framing;
mod link;
mod listener;
mod memcached;
mod metrics;
mod options;
mod pipeline;
mod pool;
#[cfg(test)]
mod properties;
mod protocol;
mod redis;
mod route;
mod slab;
#[cfg(test)]
mod testing;
mod wakeups;
mod worker;

use std::sync::Arc;

use super::Context;
use super::current::Current;
use crate::process;
pub(super) use options::Options;
use worker::Proxy;

pub(super) async fn start(options: Options, context: &mut Context) -> anyhow::Result<()> {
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
