//! `hashring sidecar`: the router that runs beside an application.
//!
//! ```text
//! API watch ─┐             ┌─ lookup API and web page
//!            ├─► Current ──┼─ HTTP and gRPC proxy
//! ring file ─┘             └─ memcached and Redis proxies
//! ```

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use axum::Router;
use prometheus_client::registry::Registry;
use tokio_util::task::TaskTracker;

use crate::api::duration;
use crate::input::size;
use crate::net::{self, Listener, memory};
use crate::process::cluster::{ClusterOptions, object_name};
use crate::process::logging::{self, LogFormat};
use crate::process::{self, admin, shutdown};
use crate::proxy;
use crate::sidecar::current::Current;
use crate::sidecar::{Context, confirm, handoffs, lookup_api, source};
use crate::view::web;

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(super) struct Options {
    /// Follow this HashRing through an API watch
    #[arg(long, group = "source", value_name = "NAME", value_parser = object_name)]
    ring: Option<String>,
    /// Follow this ring.json, such as one in a mounted ConfigMap
    #[arg(long, group = "source", value_name = "PATH")]
    ring_file: Option<PathBuf>,
    /// The ring's ConfigMap, if the HashRing sets configMapName [default: NAME-ring]
    #[arg(
        long,
        requires = "ring",
        conflicts_with = "ring_file", value_parser = object_name,
        value_name = "NAME"
    )]
    config_map: Option<String>,
    /// Where the lookup API and the web page listen
    #[arg(long, default_value = "127.0.0.1:7070", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics listen
    #[arg(long, default_value = "[::]:7071", value_name = "ADDRESS")]
    admin_listen: SocketAddr,
    /// Be ready only once the ring has members. For clients; in a member's own pod it would deadlock
    #[arg(long)]
    wait_for_members: bool,
    /// Worker threads [default: the CPU limit]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Stay within this much memory, by waiting or refusing [default: the container's limit]
    #[arg(long, value_parser = memory_limit, value_name = "SIZE")]
    memory_limit: Option<usize>,
    /// How long requests in flight get to finish after SIGTERM
    #[arg(long, default_value = "25s", value_parser = duration::parse, value_name = "DURATION")]
    drain_timeout: Duration,
    /// The format of the log on standard error
    #[arg(long, value_enum, default_value_t)]
    log_format: LogFormat,
    #[command(flatten)]
    proxy: proxy::Options,
    #[command(flatten)]
    cluster: ClusterOptions,
}

fn memory_limit(text: &str) -> Result<usize, &'static str> {
    size::parse(text)
        .filter(|&size| size >= 32 << 20)
        .ok_or("must be a size of at least 32MiB, such as 128MiB")
}

pub(super) fn run(options: Options, allocated: fn() -> usize) -> anyhow::Result<()> {
    logging::start(options.log_format);
    let memory_limit = options.memory_limit.unwrap_or_else(memory::default_limit);
    memory::start(memory_limit, allocated);
    tracing::info!(
        memory_mib = memory_limit >> 20,
        files = net::file_limit(),
        "limits"
    );
    let threads = options
        .threads
        .or_else(|| std::thread::available_parallelism().ok());
    let runtime = process::runtime(threads.map_or(1, NonZeroUsize::get))?;
    let result = runtime.block_on(serve(options));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let mut context = Context {
        current: Current::default(),
        shutdown: shutdown::on_signal()?,
        tasks: TaskTracker::new(),
        metrics: Registry::with_prefix("hashring_sidecar"),
        routes: Router::new(),
    };
    context.current.register(&mut context.metrics);
    memory::register(&mut context.metrics);
    let current = context.current.clone();
    if let Some(ring) = options.ring {
        let (client, config_map) = (options.cluster.client().await?, options.config_map);
        tokio::spawn(process::supervise("watching the ring", move || {
            source::api::follow(
                client.clone(),
                ring.clone(),
                config_map.clone(),
                current.clone(),
            )
        }));
    } else if let Some(path) = options.ring_file {
        tokio::spawn(process::supervise("reading the ring", move || {
            source::file::follow(path.clone(), current.clone())
        }));
    }

    lookup_api::mount(&mut context);
    handoffs::mount(&mut context);
    confirm::mount(&mut context, options.cluster);
    web::mount(&mut context);
    proxy::start(options.proxy, &mut context)?;

    let Context {
        current,
        shutdown,
        tasks,
        metrics,
        routes,
    } = context;
    let listener = Listener::bind("lookup", options.listen, None)?;
    let server =
        axum::serve(listener, routes).with_graceful_shutdown(shutdown.clone().cancelled_owned());
    tasks.spawn(server.into_future());

    let draining = shutdown.clone();
    let unready = move || match current.get() {
        _ if draining.is_cancelled() => Some("shutting down"),
        None => Some("no ring has been loaded yet"),
        Some(ring) if options.wait_for_members && ring.members().is_empty() => {
            Some("the ring has no members yet")
        }
        Some(_) => None,
    };
    admin::start(options.admin_listen, metrics, || None, unready)?;

    shutdown.cancelled().await;
    tasks.close();
    if tokio::time::timeout(options.drain_timeout, tasks.wait())
        .await
        .is_err()
    {
        tracing::warn!("requests were still in flight after --drain-timeout");
    }
    Ok(())
}
