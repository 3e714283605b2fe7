//! Keeping one cache current: list, watch from there, and list again when the watch cannot resume.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use kube::api::{ListParams, WatchParams};
use tokio::time::{Instant, sleep, sleep_until};

use super::objects::Change;
use super::{Coverage, Objects, Select, Slim};
use crate::operator::Context;
use crate::process::backoff::Backoff;
use crate::process::cluster::CallError;

/// The server ends each watch after this long, so one that has gone silent is soon noticed.
const WATCH_SECONDS: u32 = 20;
pub(in crate::operator) const LONGEST_SILENCE: Duration =
    Duration::from_secs(WATCH_SECONDS as u64 + 10);
/// A server that is shutting down ends every watch at once.
const SHORTEST_WATCH: Duration = Duration::from_millis(500);

pub(super) struct Follower<V> {
    pub context: Arc<Context>,
    pub objects: Objects<V>,
    pub namespace: Option<String>,
    pub resource: String,
    pub label: Option<&'static str>,
    pub select: Select<V>,
}

impl<V: Slim> Follower<V> {
    pub(super) async fn run(&self) {
        let errors = self.context.metrics.watch_errors(&self.resource);
        let (mut version, mut backoff, mut last_error) = (None, Backoff::default(), None);
        loop {
            let Err(error) = self.watch_once(&mut version).await else {
                (backoff, last_error) = (Backoff::default(), None);
                continue;
            };
            match &error {
                // An expired resource version is routine.
                CallError::Refused { code: 410, .. } => version = None,
                _ => {
                    errors.inc();
                    if last_error.replace(error.to_string()) != last_error {
                        let namespace = self.namespace.as_deref();
                        tracing::warn!(%error, resource = %self.resource, namespace, "cannot watch");
                    }
                }
            }
            // Only a list can tell what is left of the namespace.
            if is_refusal(&error) {
                version = None;
            }
            sleep(backoff.next_wait()).await;
        }
    }

    /// Without a `version` to resume from, it lists first.
    async fn watch_once(&self, version: &mut Option<String>) -> Result<(), CallError> {
        let (world, select) = (&self.context.world, self.select);
        let label_selector = self.label.map(String::from);
        let version = match version {
            Some(version) => version,
            None => {
                let params = ListParams {
                    label_selector: label_selector.clone(),
                    ..ListParams::default()
                };
                let (listed, reached) = self.objects.list(params).await.inspect_err(|error| {
                    if is_refusal(error) {
                        self.set_coverage(Coverage::Refused(error.to_string()));
                    }
                })?;
                select(&mut world.lock()).replace(self.namespace.as_deref(), listed);
                self.set_coverage(Coverage::Complete);
                version.insert(reached)
            }
        };
        let params = WatchParams {
            label_selector,
            ..WatchParams::default().timeout(WATCH_SECONDS)
        };
        let started = Instant::now();
        let mut events = std::pin::pin!(self.objects.watch(&params, version).await?);
        while let Some((reached, change)) = events.try_next().await? {
            match change {
                Change::Applied(object) => select(&mut world.lock()).put(object),
                Change::Deleted(object) => select(&mut world.lock()).delete(&object),
                Change::None => {}
            }
            if let Some(reached) = reached {
                *version = reached;
            }
        }
        sleep_until(started + SHORTEST_WATCH).await;
        Ok(())
    }

    fn set_coverage(&self, coverage: Coverage) {
        let (mut world, namespace) = (self.context.world.lock(), self.namespace.as_deref());
        // Nothing can be told to rings that cannot be seen, and they may be gone with their namespace.
        if self.resource == "hashrings" && coverage != Coverage::Complete {
            world.rings.replace(namespace, Vec::new());
        }
        world.set_coverage(namespace, &self.resource, coverage);
    }
}

fn is_refusal(error: &CallError) -> bool {
    matches!(
        error,
        CallError::Refused {
            code: 403 | 404,
            ..
        }
    )
}
