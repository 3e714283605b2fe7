//! A task for each ring, so that none waits for another's retries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::reconcile::Reconciler;
use super::turns::Turns;
use super::watch::{self, Coverage, Key};
use super::{Context, decide};
use crate::process::backoff::Backoff;
use crate::process::cluster::CallError;
use crate::process::supervise;

/// Every ring is looked at this often even if nothing wakes it.
const RESYNC: Duration = Duration::from_secs(600);
const HEARTBEAT: Duration = Duration::from_millis(250);

/// A change to a ring that routers are using does not queue behind new rings, timers and retries.
struct Lanes {
    changes: Turns,
    others: Turns,
}

/// Runs until it is dropped, which ends every task.
pub(super) async fn lead(context: Arc<Context>) {
    let (sender, mut population) = mpsc::unbounded_channel();
    context.world.lock().rings.population = Some(sender);
    let mut watches = JoinSet::new();
    watch::start(&context, &mut watches);

    let lanes = Arc::new(Lanes {
        changes: Turns::new(),
        others: Turns::new(),
    });
    let mut workers = HashMap::new();
    let (mut heartbeat, mut pruning) = (interval(HEARTBEAT), interval(RESYNC));
    loop {
        tokio::select! {
            Some(key) = population.recv() => {
                if !context.world.lock().rings.contains(&key) {
                    workers.remove(&key);
                    context.metrics.forget(&key);
                    continue;
                }
                let (context, lanes) = (context.clone(), lanes.clone());
                workers.entry(key.clone()).or_insert_with(|| {
                    let task = async move {
                        let name = format!("ring {}/{}", key.namespace, key.name);
                        supervise(&name, || work(&context, &key, &lanes)).await;
                    };
                    AbortOnDropHandle::new(tokio::spawn(task))
                });
            }
            _ = heartbeat.tick() => report_coverage(&context),
            _ = pruning.tick() => context.world.lock().prune(),
        }
    }
}

/// This needs an async thread and the caches' lock, as every ring does, so it shows that they can work.
fn report_coverage(context: &Context) {
    let mut is_any_watched = false;
    for namespace in context.options.namespaces() {
        let is_watched = context.world.lock().coverage(namespace) == Coverage::Complete;
        is_any_watched |= is_watched;
        context
            .metrics
            .watched(namespace.unwrap_or_default(), is_watched);
    }
    context.vitals.beat(is_any_watched);
}

async fn work(context: &Arc<Context>, key: &Key, lanes: &Lanes) {
    let mut reconciler = Reconciler::new(context.clone(), key.clone());
    let (wake, mut backoff) = (reconciler.wake.clone(), Backoff::default());
    let mut has_changed = false;
    loop {
        let turn = match reconciler.is_in_use {
            true if has_changed => lanes.changes.next().await,
            true => tokio::select! {
                turn = lanes.others.next() => turn,
                () = wake.notified() => lanes.changes.next().await,
            },
            false => lanes.others.next().await,
        };
        let (started, patience) = (Instant::now(), turn.patience);
        let result = turn.run(reconciler.reconcile(patience)).await;
        let error = result
            .as_ref()
            .map_or_else(Some, |pass| pass.error.as_ref());
        record(context, key, error, started.elapsed());
        has_changed = match result {
            Ok(pass) => {
                backoff.reset();
                if let Some(members) = pass.published_members {
                    sleep(pause_after_publishing(members)).await;
                }
                let wait = pass
                    .deadline
                    .map_or(RESYNC, |deadline| deadline.since(decide::now()));
                timeout(wait.min(RESYNC), wake.notified()).await.is_ok()
            }
            Err(error) => {
                let wait = backoff.next_wait();
                sleep(if error.is_lost_race() { wait / 8 } else { wait }).await;
                error.is_lost_race()
            }
        };
    }
}

fn record(context: &Context, key: &Key, error: Option<&CallError>, took: Duration) {
    let result = match error {
        None => "ok",
        Some(error) if error.is_lost_race() => "conflict",
        Some(error) => {
            tracing::warn!(namespace = %key.namespace, ring = %key.name, %error, "cannot reconcile; will retry");
            "error"
        }
    };
    context.metrics.reconciled(result, took);
}

/// The first change is published at once, and those that follow it closely share a write. Every
/// write goes to every sidecar, so the pause grows with the ring: 30 ms at 100 members, 500 at 2,000.
fn pause_after_publishing(members: usize) -> Duration {
    Duration::from_millis(5 + members as u64 / 4)
}
