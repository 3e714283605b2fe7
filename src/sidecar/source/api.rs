//! A ring in a ConfigMap, through a watch on that one name.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Context;
use futures::TryStreamExt;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::{Instant, timeout_at};

use crate::api::{self, HashRing, RING_KEY};
use crate::process::backoff::Backoff;
use crate::process::cluster::{CallError, call};
use crate::ring::Document;
use crate::sidecar::current::Current;

/// The server ends each watch after this long. One that outlasts it has gone silent.
const WATCH_SECONDS: u32 = 15;
const WATCH_DEADLINE: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 5);

/// Without a `config_map`, the HashRing is asked for its name, if we may read it.
pub(crate) async fn follow(
    client: Client,
    ring: String,
    config_map: Option<String>,
    current: Current,
) {
    let mut watcher = Watcher {
        client,
        ring,
        config_map,
        current,
        heard: Instant::now(),
        backoff: Backoff::default(),
    };
    loop {
        let Err(error) = watcher.watch().await;
        // An expired resource version only means that it is time to list again.
        if !matches!(error, CallError::Refused { code: 410, .. }) {
            watcher.current.mark_stale(watcher.heard, error.to_string());
        }
        tokio::time::sleep(watcher.backoff.next_wait()).await;
    }
}

struct Watcher {
    client: Client,
    ring: String,
    config_map: Option<String>,
    current: Current,
    /// When the API server last answered.
    heard: Instant,
    backoff: Backoff,
}

impl Watcher {
    async fn watch(&mut self) -> Result<Infallible, CallError> {
        let config_maps = Api::<ConfigMap>::default_namespaced(self.client.clone());
        let name = self.config_map_name().await;
        let selector = format!("metadata.name={name}");
        let asked = Instant::now();
        let list = call(config_maps.list(&ListParams::default().fields(&selector))).await?;
        let mut version = list.metadata.resource_version.unwrap_or_default();
        let mut present = self.take(&name, list.items.into_iter().next()).await;
        self.hear(asked);

        let params = WatchParams::default()
            .fields(&selector)
            .timeout(WATCH_SECONDS);
        loop {
            let started = Instant::now();
            let deadline = started + WATCH_DEADLINE;
            // What a paused process finds in its socket is no newer than the watch's end.
            let latest = || Instant::now().min(started + Duration::from_secs(WATCH_SECONDS.into()));
            let mut events = std::pin::pin!(call(config_maps.watch(&params, &version)).await?);
            while let Some(event) = timeout_at(deadline, events.try_next())
                .await
                .map_err(|_| CallError::silence())??
            {
                match event {
                    WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                        version = object.resource_version().unwrap_or_default();
                        present = self.take(&name, Some(object)).await;
                    }
                    WatchEvent::Deleted(object) => {
                        version = object.resource_version().unwrap_or_default();
                        present = self.take(&name, None).await;
                    }
                    WatchEvent::Bookmark(bookmark) => version = bookmark.metadata.resource_version,
                    WatchEvent::Error(status) => return Err(kube::Error::Api(status).into()),
                }
                self.hear(latest());
            }
            self.hear(latest());
            self.backoff.reset();
            if !present && self.config_map_name().await != name {
                return Err(CallError::Refused {
                    code: 410,
                    message: "the ring has another ConfigMap".into(),
                });
            }
            // A server that is shutting down ends every watch at once; do not spin on it.
            tokio::time::sleep_until(started + Duration::from_millis(500)).await;
        }
    }

    fn hear(&mut self, at: Instant) {
        self.heard = at;
        self.current.mark_heard(at);
    }

    async fn config_map_name(&self) -> String {
        if let Some(name) = &self.config_map {
            return name.clone();
        }
        match call(Api::<HashRing>::default_namespaced(self.client.clone()).get(&self.ring)).await {
            Ok(resource) => resource.config_map_name(),
            Err(_) => api::default_config_map_name(&self.ring),
        }
    }

    /// Offers a ConfigMap's ring, and says whether there was a ConfigMap.
    async fn take(&mut self, name: &str, config_map: Option<ConfigMap>) -> bool {
        let source = format!("ConfigMap {}/{name}", self.client.default_namespace());
        let Some(config_map) = config_map else {
            self.current
                .mark_stale(Instant::now(), format!("{source} does not exist"));
            return false;
        };
        let current = self.current.clone();
        let parse = move || {
            let json = config_map.data.and_then(|mut data| data.remove(RING_KEY));
            let json = json.with_context(|| format!("has no {RING_KEY}"))?;
            anyhow::Ok((Document::from_json(json.as_bytes())?, json))
        };
        let _ = tokio::task::spawn_blocking(move || current.offer(&source, parse())).await;
        true
    }
}
