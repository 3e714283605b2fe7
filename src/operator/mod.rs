//! The controller: a thin shell of I/O around [`decide`].
//!
//! ```text
//! watches ─► World ─wakes─► a worker per ring ─► decide ─► ConfigMap, history, status, Events
//! ```
//!
//! The Lease only saves duplicate work. Safety comes from every write being conditional on what
//! was read. The Lease and the probes have the main thread to themselves.

mod background;
mod decide;
mod failure;
pub(crate) mod history;
mod history_index;
mod lease;
mod metrics;
mod observe;
mod overlap;
mod planner;
mod publish;
pub(crate) mod published;
mod queues;
mod reconcile;
mod recover;
mod refresh;
mod turns;
mod vitals;
mod watch;
mod workers;
mod write;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use clap::ArgAction;
use kube::Client;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use crate::api::duration;
use crate::process::cluster::{ClusterOptions, object_name};
use crate::process::logging::{self, LogFormat};
use crate::process::{self, admin, shutdown};
use lease::Elector;
use metrics::Metrics;
use queues::Queues;
use vitals::Vitals;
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

impl Options {
    /// `None` stands for all.
    fn namespaces(&self) -> Vec<Option<&str>> {
        match self.watch_namespace.as_slice() {
            [] => vec![None],
            listed => listed.iter().map(|name| Some(name.as_str())).collect(),
        }
    }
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
    /// This replica, and the installation that it is part of.
    identity: String,
    installation: String,
    clock: decide::Clock,
    metrics: Arc<Metrics>,
    vitals: Arc<Vitals>,
    /// For reading a ring and deciding on it, and for the jobs that a decision asks for.
    passes: Queues,
    jobs: Queues,
    world: Mutex<World>,
    history_index: history_index::HistoryIndex,
}

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    logging::start(options.log_format);
    let (control, rings) = (process::runtime(1)?, process::runtime(2)?);
    let result = control.block_on(serve(options, rings.handle()));
    // A plan that is being worked out must not hold up the exit.
    rings.shutdown_background();
    control.shutdown_background();
    result
}

async fn serve(mut options: Options, rings: &Handle) -> anyhow::Result<()> {
    let shutdown = shutdown::on_signal()?;
    options.cluster.namespace = options
        .cluster
        .namespace
        .or_else(|| std::env::var("POD_NAMESPACE").ok());
    // A client's connections run on the runtime that made it.
    let cluster = options.cluster.clone();
    let lease_client = cluster.client().await?;
    let client = rings.spawn(async move { cluster.impatient_client(watch::LONGEST_SILENCE).await });
    let client = client.await??;
    let identity = options
        .identity
        .clone()
        .unwrap_or_else(|| format!("hashring-{}-{}", std::process::id(), decide::now().0));
    let ((metrics, registry), vitals) = (Metrics::new(), Arc::new(Vitals::default()));
    let (live, ready) = (vitals.clone(), vitals.clone());
    admin::start(
        options.admin_listen,
        registry,
        move || live.unhealthy(),
        move || ready.unready(),
    )?;

    let mut elector = (options.leader_election).then(|| {
        Elector::new(
            &lease_client,
            &options.lease_name,
            &identity,
            options.lease_duration,
        )
    });
    let (passes, jobs) = (Queues::start("pass")?, Queues::start("job")?);
    let terms = async {
        loop {
            if let Some(elector) = &mut elector {
                elector.acquire(|| vitals.stand_by()).await;
            }
            tracing::info!(%identity, "leading");
            vitals.begin_term();
            let _term = metrics.begin_term();
            // Each term starts from empty caches, so nothing from before a lapse is acted on.
            let context = Context {
                client: client.clone(),
                options: options.clone(),
                identity: identity.clone(),
                installation: format!("{}/{}", client.default_namespace(), options.lease_name),
                clock: decide::Clock::of_new_term(),
                metrics: metrics.clone(),
                vitals: vitals.clone(),
                passes: passes.clone(),
                jobs: jobs.clone(),
                world: Mutex::default(),
                history_index: Default::default(),
            };
            // Should this task die, its heartbeat stops and the liveness probe fails.
            let _work = AbortOnDropHandle::new(rings.spawn(workers::lead(Arc::new(context))));
            match &mut elector {
                Some(elector) => elector.hold().await,
                None => std::future::pending().await,
            }
            tracing::warn!("lost the lease");
            vitals.stand_by();
        }
    };
    shutdown.run_until_cancelled(terms).await;
    if let Some(elector) = elector {
        elector.release().await;
    }
    Ok(())
}
