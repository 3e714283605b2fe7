//! A task for each ring, so that none waits for another's retries.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use super::reconcile::Reconciler;
use super::watch::{self, Key};
use super::{Context, decide};
use crate::process::backoff::Backoff;

/// Bounds memory, and the load on the API server.
const CONCURRENT_RECONCILES: usize = 8;
/// Every ring is looked at this often even if nothing wakes it.
const RESYNC: Duration = Duration::from_secs(600);

/// Runs until it is dropped, which ends every task. No ring is touched before all caches are full.
pub(super) async fn lead(context: Arc<Context>, on_synced: impl FnOnce()) {
    let mut tasks = JoinSet::new();
    watch::start(&context, &mut tasks).await;
    tracing::info!("caches are in sync");
    on_synced();

    let population = context.world.lock().rings.population.clone();
    let turns = Arc::new(Semaphore::new(CONCURRENT_RECONCILES));
    let mut workers = HashMap::<Key, AbortHandle>::new();
    let mut resync = tokio::time::interval_at(Instant::now() + RESYNC, RESYNC);
    loop {
        let rings: HashSet<Key> = context.world.lock().rings.keys().cloned().collect();
        for (key, worker) in
            workers.extract_if(|key, worker| !rings.contains(key) || worker.is_finished())
        {
            worker.abort();
            context.metrics.forget(&key);
        }
        for key in rings {
            workers
                .entry(key.clone())
                .or_insert_with(|| tasks.spawn(work(context.clone(), key, turns.clone())));
        }
        while tasks.try_join_next().is_some() {}
        tokio::select! {
            () = population.notified() => {}
            _ = resync.tick() => context.world.lock().wake_all(),
        }
    }
}

async fn work(context: Arc<Context>, key: Key, turns: Arc<Semaphore>) {
    let mut reconciler = Reconciler::new(context.clone(), key.clone());
    let mut backoff = Backoff::default();
    loop {
        let turn = turns.acquire().await;
        let started = Instant::now();
        // Boxed, so that a thousand idle rings do not each hold room for a pass.
        let result = Box::pin(reconciler.reconcile()).await;
        drop(turn);
        match result {
            Ok(pass) => {
                context.metrics.reconciled("ok", started.elapsed());
                backoff.reset();
                if let Some(members) = pass.published_members {
                    sleep(pause_after_publishing(members)).await;
                }
                let until_deadline = pass
                    .deadline
                    .map_or(RESYNC, |deadline| deadline.since(decide::now()));
                let _ = timeout(until_deadline.min(RESYNC), reconciler.wake.notified()).await;
            }
            Err(error) => {
                // Losing a race is routine: the next pass starts from what the winner wrote.
                let lost_race = error.is_conflict() || error.is_not_found();
                context.metrics.reconciled(
                    if lost_race { "conflict" } else { "error" },
                    started.elapsed(),
                );
                if !lost_race {
                    tracing::warn!(namespace = %key.namespace, ring = %key.name, %error, "cannot reconcile; will retry");
                }
                let wait = backoff.next_wait();
                sleep(if lost_race { wait / 8 } else { wait }).await;
            }
        }
    }
}

/// The first change is published at once, and those that follow it closely share a write. Every
/// write goes to every sidecar, so the pause grows with the ring: 30 ms at 100 members, 500 at 2,000.
fn pause_after_publishing(members: usize) -> Duration {
    Duration::from_millis(5 + members as u64 / 4)
}
