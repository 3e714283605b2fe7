//! One ring's view of the cluster, taken from the caches.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::Notify;

use super::Options;
use super::decide::Problem;
use super::published::Published;
use super::watch::{Key, Service, Slice, StoredRing, World};
use crate::api::confirmations::{self, Confirmations};
use crate::api::spec::ServiceReference;
use crate::api::{Settings, Source, annotations};
use crate::membership::storage::Storage;
use crate::membership::{Endpoint, Labels, Observations, Workload, ZONE_LABEL};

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
        let lost = annotations
            .get(annotations::LOST)
            .into_iter()
            .flat_map(|names| names.split(','));
        view.seen.lost = lost.map(|name| name.trim().to_owned()).collect();
        if settings.mode.hands_off() {
            self.confirmations(&mut view);
        }
        let Source::Service(reference) = &settings.source else {
            return view;
        };

        self.endpoints(&mut view, reference, previous);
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

    fn endpoints(
        &mut self,
        view: &mut View,
        reference: &ServiceReference,
        previous: Option<&Published>,
    ) {
        let key = self.ring.sibling(&reference.name);
        let service = self.world.services.read(&key, self.reader);
        let port = port_name(
            service.as_ref().map(|service| &*service.value),
            reference,
            &key,
        );
        for slice in self.world.slices.read_group(&key, self.reader) {
            let addressed = |endpoint: &Endpoint| Endpoint {
                address: address(endpoint, &slice.value, &port, previous),
                ..endpoint.clone()
            };
            view.seen
                .endpoints
                .extend(slice.value.endpoints.iter().map(addressed));
        }
        view.seen.prefers_ipv6 = service.is_some_and(|service| service.value.prefers_ipv6);
        view.seen.is_new_source = previous.is_some_and(|previous| {
            previous.notes.service.as_ref() != Some(&reference.name)
                && !previous.notes.planned_for.is_empty()
        });
        view.obstacle = port.err();
    }

    fn pods(&mut self, seen: &mut Observations, previous: Option<&Published>) {
        let members = previous
            .into_iter()
            .flat_map(|previous| &previous.document.members)
            .map(|member| &member.name);
        let names: BTreeSet<&String> = seen
            .endpoints
            .iter()
            .filter_map(|endpoint| endpoint.name.as_ref())
            .chain(members)
            .collect();
        let pod = |name: &String| {
            Some((
                name.clone(),
                self.world
                    .pods
                    .read(&self.ring.sibling(name), self.reader)?
                    .value,
            ))
        };
        seen.pods = names.into_iter().filter_map(pod).collect();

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

/// The name of the Service port to use; `None` for a Service without ports.
fn port_name(
    service: Option<&Service>,
    reference: &ServiceReference,
    key: &Key,
) -> Result<Option<String>, Problem> {
    let name = &key.name;
    let Some(service) = service else {
        return Err(Problem::new(
            "ServiceNotFound",
            format!(
                "spec.service.name: there is no Service {name:?} in namespace {:?}",
                key.namespace
            ),
        ));
    };
    let ports = &service.port_names;
    match (&reference.port, ports.as_slice()) {
        _ if service.is_external_name => Err(Problem::new(
            "ServiceHasNoPods",
            format!(
                "spec.service.name: {name:?} is an ExternalName Service; list its servers in spec.members"
            ),
        )),
        (Some(wanted), _) if ports.contains(wanted) => Ok(Some(wanted.clone())),
        (Some(wanted), _) => Err(Problem::new(
            "PortNotFound",
            format!(
                "spec.service.port: Service {name:?} has no port named {wanted:?}; its ports are named {ports:?}"
            ),
        )),
        (None, [] | [_]) => Ok(ports.first().cloned()),
        (None, _) => Err(Problem::new(
            "PortAmbiguous",
            format!("spec.service.port: must name one of the ports of Service {name:?}: {ports:?}"),
        )),
    }
}

fn address(
    endpoint: &Endpoint,
    slice: &Slice,
    port: &Result<Option<String>, Problem>,
    previous: Option<&Published>,
) -> Option<String> {
    let number = match port {
        Ok(Some(name)) => Some(slice.ports.iter().find(|(other, _)| other == name)?.1),
        Ok(None) => None,
        // A typo in the spec must not take a serving ring down, so members keep the port that they had.
        Err(_) => {
            let members = &previous?.document.members;
            let own = members
                .iter()
                .filter(|member| Some(&member.name) == endpoint.name.as_ref());
            let known = own
                .chain(members)
                .find_map(|member| member.address.as_ref())?;
            known
                .rsplit_once(':')
                .and_then(|(_, number)| number.parse().ok())
        }
    };
    let host = if endpoint.host.contains(':') {
        format!("[{}]", endpoint.host)
    } else {
        endpoint.host.clone()
    };
    Some(number.map_or(host.clone(), |number| format!("{host}:{number}")))
}
