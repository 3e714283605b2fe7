//! The operator's picture of the cluster.
//!
//! One watch per kind feeds both the cache and the wake-ups, under one lock, so a ring is never woken
//! before its data has arrived, and a change cannot slip between a read and its subscription.

mod follow;
mod members;
mod mirror;
mod objects;
mod stored;

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::Resource;
use tokio::task::JoinSet;

use super::Context;
use crate::api::RING_LABEL;
use crate::membership::{Claim, Labels, Pod};
use crate::process::supervise;
use follow::Follower;
pub(super) use follow::LONGEST_SILENCE;
pub(super) use members::{Deployment, SERVICE_LABEL, Service, Slice, StatefulSet};
pub(super) use mirror::{Key, Mirror, Versioned};
pub(super) use objects::{Metadata, Objects, Slim};
pub(super) use stored::{
    DIGEST_ANNOTATION, HistoryEntry, Record, RingResource, SERIAL_ANNOTATION, StoredRing,
};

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
    pub stateful_sets: Mirror<StatefulSet>,
    pub deployments: Mirror<Deployment>,
    /// By namespace and resource. `None` stands for all namespaces.
    watches: BTreeMap<Option<String>, BTreeMap<String, Coverage>>,
}

/// Whether a cache can be relied on. In order from best to worst.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Coverage {
    Complete,
    Loading,
    /// With the API server's reason.
    Refused(String),
}

impl World {
    fn watches_of(&self, namespace: Option<&str>) -> impl Iterator<Item = (&String, &Coverage)> {
        let scopes = [None, namespace.map(String::from)];
        (scopes
            .into_iter()
            .filter_map(|scope| self.watches.get(&scope)))
        .flatten()
    }

    /// The worst of the caches that the rings of a namespace need. They are woken when it changes.
    pub(super) fn coverage(&self, namespace: Option<&str>) -> Coverage {
        let needed = self.watches_of(namespace).filter(|(resource, coverage)| {
            *resource != CLAIMS || !matches!(coverage, Coverage::Refused(_))
        });
        let worst = needed.map(|(_, coverage)| coverage).max();
        worst.cloned().unwrap_or(Coverage::Loading)
    }

    pub(super) fn may_read_claims(&self, namespace: &str) -> bool {
        (self.watches_of(Some(namespace)))
            .any(|(resource, coverage)| resource == CLAIMS && *coverage == Coverage::Complete)
    }

    fn set_coverage(&mut self, namespace: Option<&str>, resource: &str, coverage: Coverage) {
        let watches = self.watches.entry(namespace.map(Into::into)).or_default();
        if watches.insert(resource.into(), coverage.clone()) != Some(coverage) {
            self.rings.wake_namespace(namespace);
        }
    }

    /// Forgets the subscriptions of rings that are gone.
    pub(super) fn prune(&mut self) {
        self.rings.prune();
        self.config_maps.prune();
        self.history.prune();
        self.services.prune();
        self.slices.prune();
        self.pods.prune();
        self.claims.prune();
        self.nodes.prune();
        self.stateful_sets.prune();
        self.deployments.prune();
    }
}

type Select<V> = fn(&mut World) -> &mut Mirror<V>;

/// Starts every watch. Each namespace has its own, so that one that is refused stops no other.
pub(super) fn start(context: &Arc<Context>, tasks: &mut JoinSet<()>) {
    // Held throughout, so that no namespace looks complete before all of its watches are known.
    let world = &mut context.world.lock();
    let mut watches = Watches {
        context,
        world,
        tasks,
        namespace: None,
    };
    if context.options.node_labels {
        watches.add(None, |world| &mut world.nodes);
    }
    for namespace in context.options.namespaces() {
        watches.namespace = namespace;
        watches.add(None, |world| &mut world.rings);
        watches.add(Some(RING_LABEL), |world| &mut world.config_maps);
        watches.add(Some(RING_LABEL), |world| &mut world.history);
        watches.add(None, |world| &mut world.services);
        watches.add(Some(SERVICE_LABEL), |world| &mut world.slices);
        watches.add(None, |world| &mut world.pods);
        watches.add(None, |world| &mut world.claims);
        watches.add(None, |world| &mut world.stateful_sets);
        watches.add(None, |world| &mut world.deployments);
    }
}

struct Watches<'a> {
    context: &'a Arc<Context>,
    world: &'a mut World,
    tasks: &'a mut JoinSet<()>,
    namespace: Option<&'a str>,
}

impl Watches<'_> {
    fn add<V: Slim>(&mut self, label: Option<&'static str>, select: Select<V>) {
        let resource = V::Kind::plural(&()).into_owned();
        (self.world).set_coverage(self.namespace, &resource, Coverage::Loading);
        let follower = Follower {
            context: self.context.clone(),
            objects: Objects::new(&self.context.client, self.namespace),
            namespace: self.namespace.map(Into::into),
            resource,
            label,
            select,
        };
        self.tasks.spawn(async move {
            supervise(&format!("watching {}", follower.resource), || {
                follower.run()
            })
            .await;
        });
    }
}
