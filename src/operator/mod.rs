//! The controller: a thin shell of I/O around [`decide`].
//!
//! ```text
//! watches ─► World ─wakes─► a worker per ring ─► decide ─► ConfigMap, history, status, Events
//! ```
//!
//! The Lease only saves duplicate work. Safety comes from every write being conditional on what
//! was read.

mod decide;
pub(crate) mod history;
mod lease;
mod metrics;
mod observe;
pub(crate) mod published;
mod reconcile;
mod recover;
mod refresh;
mod watch;
mod workers;
mod write;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::ArgAction;
use kube::Client;
use parking_lot::Mutex;

use crate::api::duration;
use crate::process::cluster::{ClusterOptions, object_name};
use crate::process::logging::{self, LogFormat};
use crate::process::{self, admin, shutdown};
use lease::Elector;
use metrics::Metrics;
use watch::World;

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Options {
    /// Where /healthz, /readyz and /metrics listen
    #[arg(long, default_value = "[::]:7071", value_name = "ADDRESS")]
    admin_listen: SocketAddr,
    /// Manage the rings of this namespace only; may be repeated [default: all namespaces]
    #[arg(long, value_name = "NAMESPACE", value_parser = object_name)]
    watch_namespace: Vec<String>,
    /// Act only while holding the Lease, so that several replicas can run
    #[arg(long, default_value_t = true, action = ArgAction::Set, value_name = "BOOL")]
    leader_election: bool,
    /// The Lease, in the namespace of --namespace or of the pod
    #[arg(long, default_value = "hashring-operator", value_name = "NAME")]
    lease_name: String,
    /// How long a silent leader keeps the Lease
    #[arg(long, default_value = "15s", value_parser = lease_duration, value_name = "DURATION")]
    lease_duration: Duration,
    /// Read Node labels, which topology keys other than the zone need
    #[arg(long, default_value_t = true, action = ArgAction::Set, value_name = "BOOL")]
    node_labels: bool,
    /// Resize the StatefulSets that rings name in spec.scale
    #[arg(long = "scale-statefulsets", default_value_t = false, action = ArgAction::Set, value_name = "BOOL")]
    scale_stateful_sets: bool,
    /// The format of the log on standard error
    #[arg(long, value_enum, default_value_t)]
    log_format: LogFormat,
    /// This replica's name in the Lease and in Events [default: one made from the process id]
    #[arg(long, env = "POD_NAME", value_name = "NAME")]
    identity: Option<String>,
    #[command(flatten)]
    cluster: ClusterOptions,
}

fn lease_duration(text: &str) -> Result<Duration, String> {
    duration::parse(text).and_then(|length| {
        if length.as_secs() < 1 {
            Err("must be at least 1s".into())
        } else {
            Ok(length)
        }
    })
}

/// What the workers of one term of leadership share.
struct Context {
    client: Client,
    options: Options,
    identity: String,
    clock: decide::Clock,
    metrics: Arc<Metrics>,
    world: Mutex<World>,
}

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    logging::start(options.log_format);
    process::runtime(2)?.block_on(serve(options))
}

async fn serve(mut options: Options) -> anyhow::Result<()> {
    let shutdown = shutdown::on_signal()?;
    options.cluster.namespace = options
        .cluster
        .namespace
        .or_else(|| std::env::var("POD_NAMESPACE").ok());
    let client = options
        .cluster
        .impatient_client(watch::LONGEST_SILENCE)
        .await?;
    let identity = options
        .identity
        .clone()
        .unwrap_or_else(|| format!("hashring-{}-{}", std::process::id(), decide::now().0));
    let (metrics, registry) = Metrics::new();

    // A standby is ready once it has reached the Lease, and a leader once its caches are full.
    let ready = Arc::new(AtomicBool::new(false));
    let readiness = ready.clone();
    let unready =
        move || (!readiness.load(Ordering::Relaxed)).then_some("waiting for the API server");
    admin::start(options.admin_listen, registry, unready).await?;

    let mut elector = options.leader_election.then(|| {
        Elector::new(
            &client,
            &options.lease_name,
            &identity,
            options.lease_duration,
        )
    });
    let terms = async {
        loop {
            if let Some(elector) = &mut elector {
                elector
                    .acquire(|| ready.store(true, Ordering::Relaxed))
                    .await;
            }
            tracing::info!(%identity, "leading");
            ready.store(false, Ordering::Relaxed);
            let _term = metrics.begin_term();
            // Each term starts from empty caches, so nothing from before a lapse is acted on.
            let context = Context {
                client: client.clone(),
                options: options.clone(),
                identity: identity.clone(),
                clock: decide::Clock::of_new_term(),
                metrics: metrics.clone(),
                world: Mutex::default(),
            };
            let lapse = async {
                match &mut elector {
                    Some(elector) => elector.hold().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                () = lapse => tracing::warn!("lost the lease"),
                () = workers::lead(Arc::new(context), || ready.store(true, Ordering::Relaxed)) => {}
            }
        }
    };
    shutdown.run_until_cancelled(terms).await;
    if let Some(elector) = elector {
        elector.release().await;
    }
    Ok(())
}
