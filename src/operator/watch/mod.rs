//! The operator's picture of the cluster.
//!
//! One watch per kind feeds both the cache and the wake-ups, under one lock, so a ring is never woken
//! before its data has arrived, and a change cannot slip between a read and its subscription.

mod mirror;
mod slim;

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::{ControllerRevision, Deployment, StatefulSet};
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::Context;
use crate::api::RING_LABEL;
use crate::membership::{Claim, Labels, Pod};
use crate::process::backoff::Backoff;
pub(super) use mirror::{Key, Mirror, Slim, Versioned};
pub(super) use slim::{
    HistoryEntry, LooseHashRing, LoosePod, Ownership, RingResource, SERVICE_LABEL, Scalable,
    Service, Slice, StoredRing,
};

/// The server ends each watch after this long, so one that has gone silent is soon noticed.
const WATCH_SECONDS: u32 = 20;
pub(super) const LONGEST_SILENCE: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 10);

/// An operator whose Role is not the chart's may lack the right to these, and works without them.
const CLAIMS: &str = "persistentvolumeclaims";

#[derive(Default)]
pub(super) struct World {
    pub rings: Mirror<RingResource>,
    pub config_maps: Mirror<StoredRing>,
    pub history: Mirror<HistoryEntry>,
    pub services: Mirror<Service>,
    pub slices: Mirror<Slice>,
    pub pods: Mirror<Pod>,
    pub claims: Mirror<Claim>,
    pub nodes: Mirror<Labels>,
    pub stateful_sets: Mirror<Scalable>,
    pub deployments: Mirror<Scalable>,
}

impl World {
    /// Wakes every reader, and so also forgets the ones whose rings are gone.
    pub(super) fn wake_all(&mut self) {
        self.rings.wake_all();
        self.config_maps.wake_all();
        self.history.wake_all();
        self.services.wake_all();
        self.slices.wake_all();
        self.pods.wake_all();
        self.claims.wake_all();
        self.nodes.wake_all();
        self.stateful_sets.wake_all();
        self.deployments.wake_all();
    }
}

/// Starts every watch, and returns once each has listed all that exists.
pub(super) async fn start(context: &Arc<Context>, tasks: &mut JoinSet<()>) {
    let mut watches = Watches {
        context,
        tasks,
        listed: Vec::new(),
    };
    watches.namespaced::<LooseHashRing, _>("hashrings", None, |world| &mut world.rings);
    watches.namespaced::<core::ConfigMap, _>("configmaps", Some(RING_LABEL), |world| {
        &mut world.config_maps
    });
    watches.namespaced::<PartialObjectMeta<ControllerRevision>, _>(
        "controllerrevisions",
        Some(RING_LABEL),
        |world| &mut world.history,
    );
    watches.namespaced::<core::Service, _>("services", None, |world| &mut world.services);
    watches.namespaced::<EndpointSlice, _>("endpointslices", Some(SERVICE_LABEL), |world| {
        &mut world.slices
    });
    watches.namespaced::<LoosePod, _>("pods", None, |world| &mut world.pods);
    watches.namespaced::<PartialObjectMeta<core::PersistentVolumeClaim>, _>(
        CLAIMS,
        None,
        |world| &mut world.claims,
    );
    watches.namespaced::<StatefulSet, _>("statefulsets", None, |world| &mut world.stateful_sets);
    watches.namespaced::<Deployment, _>("deployments", None, |world| &mut world.deployments);
    if context.options.node_labels {
        let nodes = Api::<PartialObjectMeta<core::Node>>::all(context.client.clone());
        watches.spawn("nodes", nodes, None, None, |world| &mut world.nodes);
    }
    futures::future::join_all(watches.listed).await;
}

type Select<V> = fn(&mut World) -> &mut Mirror<V>;

struct Watches<'a> {
    context: &'a Arc<Context>,
    tasks: &'a mut JoinSet<()>,
    listed: Vec<oneshot::Receiver<()>>,
}

impl Watches<'_> {
    fn namespaced<K, V>(&mut self, resource: &'static str, label: Option<&str>, select: Select<V>)
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
            + Clone
            + DeserializeOwned
            + Debug
            + Send
            + 'static,
        V: Slim<K>,
    {
        let context = self.context;
        if context.options.watch_namespace.is_empty() {
            self.spawn(
                resource,
                Api::<K>::all(context.client.clone()),
                None,
                label,
                select,
            );
        }
        for namespace in &context.options.watch_namespace {
            self.spawn(
                resource,
                Api::<K>::namespaced(context.client.clone(), namespace),
                Some(namespace.clone()),
                label,
                select,
            );
        }
    }

    fn spawn<K, V>(
        &mut self,
        resource: &'static str,
        api: Api<K>,
        namespace: Option<String>,
        label: Option<&str>,
        select: Select<V>,
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        V: Slim<K>,
    {
        let mut config = watcher::Config::default()
            .timeout(WATCH_SECONDS)
            .page_size(200);
        config.label_selector = label.map(Into::into);
        let (context, errors) = (
            self.context.clone(),
            self.context.metrics.watch_errors(resource),
        );
        let (on_listed, listed) = oneshot::channel();
        self.listed.push(listed);
        self.tasks.spawn(async move {
            let mut events = std::pin::pin!(watcher::watcher(api, config));
            let (mut listing, mut on_listed, mut backoff) = (Vec::new(), Some(on_listed), Backoff::default());
            while let Some(event) = events.next().await {
                // Every attempt to list starts with `Init`, so that is no sign of health.
                if !matches!(event, Err(_) | Ok(Event::Init)) {
                    backoff.reset();
                }
                match event {
                    Ok(Event::Init) => listing.clear(),
                    Ok(Event::InitApply(object)) => listing.push(Versioned::of(object)),
                    Ok(Event::InitDone) => {
                        select(&mut context.world.lock()).replace(namespace.as_deref(), std::mem::take(&mut listing));
                        on_listed.take().map(|sender| sender.send(()));
                    }
                    Ok(Event::Apply(object)) => select(&mut context.world.lock()).put(Versioned::of(object)),
                    Ok(Event::Delete(object)) => select(&mut context.world.lock()).delete(&Versioned::of(object)),
                    Err(error) => {
                        // An expired resource version is routine, and is followed by a fresh list.
                        if !matches!(&error, watcher::Error::WatchError(status) if status.code == 410) {
                            errors.inc();
                            tracing::warn!(%error, resource, "cannot watch");
                        }
                        if resource == CLAIMS && is_forbidden(&error) {
                            select(&mut context.world.lock()).forbid(namespace.as_deref());
                            on_listed.take().map(|sender| sender.send(()));
                        }
                        tokio::time::sleep(backoff.next_wait()).await;
                    }
                }
            }
        });
    }
}

fn is_forbidden(error: &watcher::Error) -> bool {
    matches!(error, watcher::Error::InitialListFailed(kube::Error::Api(status)) if status.code == 403)
}
