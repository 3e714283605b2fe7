//! One ring's view of the cluster, taken from the caches.

mod service;

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::Notify;

use super::Options;
use super::decide::Problem;
use super::published::Published;
use super::watch::{Key, StoredRing, World};
use crate::api::confirmations::{self, Confirmations};
use crate::api::{Settings, Source, annotations};
use crate::membership::storage::Storage;
use crate::membership::{Labels, Observations, PodPhase, Workload, ZONE_LABEL};

#[derive(Debug, Default)]
pub(super) struct View {
    pub seen: Observations,
    pub confirmations: Confirmations,
    /// The ConfigMap that they are in.
    pub stored_confirmations: Option<Arc<StoredRing>>,
    pub obstacle: Option<Problem>,
    /// Of `spec.scale`'s StatefulSet: its pod selector and its resource version.
    pub selector: Option<String>,
    pub scale_version: Option<String>,
}

pub(super) struct Observer<'a> {
    pub world: &'a mut World,
    pub ring: &'a Key,
    /// Woken when anything that was read changes.
    pub reader: &'a Arc<Notify>,
}

impl Observer<'_> {
    pub(super) fn view(
        &mut self,
        options: &Options,
        settings: &Settings,
        annotations: &Labels,
        previous: Option<&Published>,
    ) -> View {
        let mut view = View::default();
        if let Source::Service(reference) = &settings.source {
            (view.seen, view.obstacle) = self.endpoints(reference, previous);
        }
        let lost = annotations
            .get(annotations::LOST)
            .into_iter()
            .flat_map(|names| names.split(','));
        view.seen.lost = lost.map(|name| name.trim().to_owned()).collect();
        if settings.mode.hands_off() {
            self.confirmations(&mut view);
        }
        if settings.service_name().is_none() {
            return view;
        }

        self.pods(&mut view.seen, previous);
        if settings.mode.hands_off() && settings.storage == Storage::Persistent {
            self.claims(&mut view.seen, previous);
        }
        let needs_nodes = settings
            .rules
            .topology_keys
            .iter()
            .find(|key| *key != ZONE_LABEL);
        if let Some(key) = needs_nodes.filter(|_| !options.node_labels) {
            let message = format!(
                "spec.topology.keys: {key:?} is a Node label, and the chart value nodeLabels is off"
            );
            view.obstacle
                .get_or_insert(Problem::new("NodeLabelsNotPermitted", message));
        }
        if let Some(scale) = &settings.scale {
            let problem = self
                .scale_target(
                    &mut view,
                    options,
                    &scale.stateful_set,
                    scale.replicas.unsigned_abs(),
                )
                .err();
            view.obstacle = view.obstacle.or(problem);
        }
        view
    }

    fn pods(&mut self, seen: &mut Observations, previous: Option<&Published>) {
        let own = &self.ring.namespace;
        let members = previous
            .iter()
            .flat_map(|it| &it.document.members)
            .map(|it| &it.name);
        let mut names: BTreeSet<&String> = seen
            .endpoints
            .iter()
            .map(|it| &it.name)
            .chain(members)
            .collect();
        // A pod here says nothing of its namesake in another namespace.
        for endpoint in &seen.endpoints {
            if endpoint.namespace.as_ref().is_some_and(|it| it != own) {
                names.remove(&endpoint.name);
            }
        }
        let prefix = format!("{own}/");
        let mut owners = BTreeSet::new();
        for &name in &names {
            let key = self
                .ring
                .sibling(name.strip_prefix(&prefix).unwrap_or(name));
            if let Some(pod) = self.world.pods.read(&key, self.reader) {
                owners.extend(pod.group);
                seen.pods.insert(name.clone(), pod.value);
            }
        }
        let siblings = (owners.iter()).flat_map(|owner| {
            self.world
                .pods
                .read_group(&self.ring.sibling(owner), self.reader)
        });
        let starting =
            siblings.filter(|it| it.value.phase == PodPhase::Starting && !it.value.terminating);
        seen.unlisted_pods = starting.filter(|it| !names.contains(&it.key.name)).count();

        let nodes: BTreeSet<&String> = seen
            .endpoints
            .iter()
            .filter_map(|endpoint| endpoint.node.as_ref())
            .collect();
        let node = |name: &String| {
            let key = Key {
                namespace: String::new(),
                name: name.clone(),
            };
            Some((
                name.clone(),
                self.world.nodes.read(&key, self.reader)?.value,
            ))
        };
        seen.nodes = nodes.into_iter().filter_map(node).collect();

        let remembered = previous
            .into_iter()
            .flat_map(|previous| previous.memory.workloads.values());
        let workloads: BTreeSet<&Workload> = seen
            .pods
            .values()
            .filter_map(|pod| pod.workload.as_ref())
            .chain(remembered)
            .collect();
        let size = |workload: &Workload| {
            let (world, sibling) = (&mut *self.world, |name: &str| self.ring.sibling(name));
            let size = match workload {
                Workload::StatefulSet(name) => {
                    world
                        .stateful_sets
                        .read(&sibling(name), self.reader)?
                        .value
                        .size
                }
                Workload::Deployment(name) => {
                    world.deployments.read(&sibling(name), self.reader)?.value.0
                }
                Workload::Disposable => return None,
            };
            Some((workload.clone(), size))
        };
        seen.sizes = workloads.into_iter().filter_map(size).collect();
    }

    fn confirmations(&mut self, view: &mut View) {
        let key = self
            .ring
            .sibling(&confirmations::config_map_name(&self.ring.name));
        let stored = self
            .world
            .config_maps
            .read(&key, self.reader)
            .map(|it| it.value);
        // One that has a ring in it is some ring's `configMapName`.
        view.stored_confirmations = stored.filter(|stored| {
            stored.ownership.is_adoptable_by(&self.ring.name) && stored.contents.ring.is_empty()
        });
        if let Some(stored) = &view.stored_confirmations {
            view.confirmations.uid.clone_from(&stored.ownership.uid);
            view.confirmations.entries.clone_from(&stored.entries);
        }
    }

    fn claims(&mut self, seen: &mut Observations, previous: Option<&Published>) {
        let names: BTreeSet<&String> = seen.pods.values().flat_map(|pod| &pod.claims).collect();
        seen.claims_forbidden =
            !names.is_empty() && !self.world.may_read_claims(&self.ring.namespace);
        let claims = &mut self.world.claims;
        let claim = |name: &String| {
            let found = claims.read(&self.ring.sibling(name), self.reader)?;
            Some((name.clone(), *found.value))
        };
        seen.claims = names.into_iter().filter_map(claim).collect();

        let present: BTreeSet<_> = seen.claims.values().map(|claim| claim.id).collect();
        let mut known = previous
            .iter()
            .flat_map(|it| it.memory.storage.values().flatten());
        if known.any(|id| !present.contains(id)) {
            let all = claims.in_namespace(self.ring);
            seen.claims_by_id = all.map(|claim| (claim.id, *claim)).collect();
        } else {
            let own = seen.claims.values();
            seen.claims_by_id = own.map(|claim| (claim.id, *claim)).collect();
        }
    }

    fn scale_target(
        &mut self,
        view: &mut View,
        options: &Options,
        name: &str,
        replicas: u32,
    ) -> Result<(), Problem> {
        if !options.scale_stateful_sets {
            return Err(Problem::new(
                "ScaleNotPermitted",
                "spec.scale needs the chart value rbac.scaleStatefulSets",
            ));
        }
        let missing = || {
            Problem::new(
                "StatefulSetNotFound",
                format!(
                    "spec.scale.statefulSet: there is no StatefulSet {name:?} in this namespace"
                ),
            )
        };
        let set = self
            .world
            .stateful_sets
            .read(&self.ring.sibling(name), self.reader)
            .ok_or_else(missing)?;
        let workload = Workload::StatefulSet(name.into());
        view.seen.sizes.insert(workload.clone(), set.value.size);
        view.seen.shrinking = Some((workload, replicas));
        (view.selector, view.scale_version) = (set.value.selector.clone(), Some(set.version));
        Ok(())
    }
}
