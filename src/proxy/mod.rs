//! The proxies for HTTP and gRPC, memcached and Redis.

mod cache;
mod http;
mod memcached;
mod redis;

use std::sync::Arc;

use crate::net::{Dialer, tls};
use crate::sidecar::Context;
use crate::sidecar::current::Current;
use cache::credentials::Credentials;
use cache::protocol::{Protocol, Proxy};
use cache::{listener, metrics};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    #[command(flatten)]
    http: http::Options,
    #[command(flatten)]
    cache: cache::Options,
    #[command(flatten)]
    tls: tls::Options,
}

pub(crate) fn start(options: Options, context: &mut Context) -> anyhow::Result<()> {
    let tls = options.tls.load()?;
    http::start(options.http, &tls, context)?;
    start_caches(&options.cache, &tls, context)
}

fn start_caches(
    options: &cache::Options,
    tls: &tls::Tls,
    context: &mut Context,
) -> anyhow::Result<()> {
    if options.memcached_listen.is_none() && options.redis_listen.is_none() {
        return Ok(());
    }
    tokio::spawn(warn_if_fenced(context.current.clone()));
    let metrics = metrics::Families::register(&mut context.metrics);
    let dialer = |port, default_port| Dialer {
        tls: tls.connector.clone(),
        port,
        default_port,
        timeout: options.cache_timeout,
    };

    if let Some(address) = options.memcached_listen {
        type Session = memcached::Session;
        let credentials = Credentials::load(
            Session::NAME,
            address,
            options.memcached_username.clone(),
            options.memcached_password_file.clone(),
            options.memcached_require_auth,
        )?;
        let proxy = Proxy::<Session> {
            settings: Arc::new(memcached::Settings {
                credentials,
                allows_flush: options.cache_allow_flush,
            }),
            policy: options.policy(options.memcached_max_size),
            dialer: dialer(options.memcached_member_port, Session::DEFAULT_PORT),
            metrics: metrics.of(Session::NAME),
        };
        listener::serve(address, proxy, tls, context)?;
    }
    if let Some(address) = options.redis_listen {
        type Session = redis::Session;
        let credentials = Credentials::load(
            Session::NAME,
            address,
            options.redis_username.clone(),
            options.redis_password_file.clone(),
            options.redis_require_auth,
        )?;
        let proxy = Proxy::<Session> {
            settings: Arc::new(redis::Settings::new(credentials, options)),
            policy: options.policy(options.redis_max_size),
            dialer: dialer(options.redis_member_port, Session::DEFAULT_PORT),
            metrics: metrics.of(Session::NAME),
        };
        listener::serve(address, proxy, tls, context)?;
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
