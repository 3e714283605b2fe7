//! The endpoints of a ring's Service. No edit of the spec that names something missing takes a
//! member down: the ring goes on with the Service and the ports that it had.

use std::collections::{HashMap, HashSet};

use super::Observer;
use crate::api::spec::ServiceReference;
use crate::membership::{Endpoint, Observations, Origin, name_members};
use crate::operator::decide::Problem;
use crate::operator::published::Published;
use crate::operator::watch::{Key, Service, Slice, Versioned};
use crate::ring::Member;

/// Which port the members are reached on.
enum Port<'a> {
    Named(&'a str),
    /// The Service has none.
    None,
    AsBefore,
}

impl Observer<'_> {
    /// Also gives what keeps the ring from following its spec.
    pub(super) fn endpoints(
        &mut self,
        reference: &ServiceReference,
        previous: Option<&Published>,
    ) -> (Observations, Option<Problem>) {
        let (seen, problem) = self.service(&reference.name, Some(reference), previous);
        let notes = previous
            .map(|it| &it.notes)
            .filter(|it| !it.planned_for.is_empty());
        let earlier = notes.map(|notes| notes.service.as_ref());
        let Some(earlier) = earlier.filter(|&name| name != Some(&reference.name)) else {
            return (seen, problem);
        };
        let serves = |it: &Endpoint| it.serving && !it.terminating && it.address.is_some();
        if problem.is_none() && seen.endpoints.iter().any(serves) {
            let origin = Origin::NewService;
            return (Observations { origin, ..seen }, None);
        }
        let problem = problem.unwrap_or_else(|| {
            let message = format!(
                "spec.service.name: no pod of Service {:?} is serving, so the ring keeps the members that it has",
                reference.name
            );
            Problem::new("ServiceHasNoPods", message)
        });
        let seen = match earlier {
            Some(name) => self.service(name, None, previous).0,
            None => Observations {
                origin: Origin::Nowhere,
                ..Observations::default()
            },
        };
        (seen, Some(problem))
    }

    /// Without a `reference`, the ports stay as they are.
    fn service(
        &mut self,
        name: &str,
        reference: Option<&ServiceReference>,
        previous: Option<&Published>,
    ) -> (Observations, Option<Problem>) {
        let members = previous.map_or(&[][..], |it| &it.document.members);
        let nothing = Default::default();
        let namespaces = previous.map_or(&nothing, |it| &it.memory.namespaces);
        let key = self.ring.sibling(name);
        let service = self
            .world
            .services
            .read(&key, self.reader)
            .map(|it| it.value);
        let slices = self.world.slices.read_group(&key, self.reader);
        let chosen = reference.map(|it| port(service.as_deref(), &slices, it, &key));
        let (port, problem) = match chosen.transpose() {
            Ok(port) => (port.unwrap_or(Port::AsBefore), None),
            Err(problem) => (Port::AsBefore, Some(problem)),
        };
        let prefers_ipv6 = service.as_ref().is_some_and(|it| it.prefers_ipv6);
        let endpoints = addressed(&slices, &port, members);
        let seen = Observations {
            endpoints: name_members(endpoints, prefers_ipv6, members, namespaces, &key.namespace),
            prefers_ipv6,
            has_selector: service.as_ref().is_some_and(|it| it.has_selector),
            ..Observations::default()
        };
        (seen, problem)
    }
}

fn port<'a>(
    service: Option<&'a Service>,
    slices: &[Versioned<Slice>],
    reference: &ServiceReference,
    Key { namespace, name }: &Key,
) -> Result<Port<'a>, Problem> {
    let Some(service) = service else {
        let message =
            format!("spec.service.name: there is no Service {name:?} in namespace {namespace:?}");
        return Err(Problem::new("ServiceNotFound", message));
    };
    if service.is_external_name {
        let message = format!(
            "spec.service.name: {name:?} is an ExternalName Service; list its servers in spec.members"
        );
        return Err(Problem::new("ServiceHasNoPods", message));
    }
    let ports = &service.port_names;
    let port = match (&reference.port, ports.as_slice()) {
        (Some(wanted), _) => ports.iter().find(|it| *it == wanted).ok_or_else(|| {
            let message = format!(
                "spec.service.port: Service {name:?} has no port named {wanted:?}; its ports are named {ports:?}"
            );
            Problem::new("PortNotFound", message)
        })?,
        (None, []) => return Ok(Port::None),
        (None, [only]) => only,
        (None, _) => {
            let message = format!("spec.service.port: must name one of the ports of Service {name:?}: {ports:?}");
            return Err(Problem::new("PortAmbiguous", message));
        }
    };
    let filled = || slices.iter().filter(|it| !it.value.endpoints.is_empty());
    if filled().next().is_some() && filled().all(|it| it.value.port(port).is_none()) {
        let message =
            format!("spec.service.port: no pod of Service {name:?} has its port {port:?}");
        return Err(Problem::new("PortNotFound", message));
    }
    Ok(Port::Named(port))
}

fn addressed(slices: &[Versioned<Slice>], port: &Port, members: &[Member]) -> Vec<Endpoint> {
    let number = |member: &Member| Some(member.address.as_ref()?.rsplit(':').next()?.parse().ok());
    let known = || members.iter().filter(|_| matches!(port, Port::AsBefore));
    let by_name: HashMap<&String, Option<i32>> = known()
        .filter_map(|it| Some((&it.name, number(it)?)))
        .collect();
    let by_address: HashSet<&String> = known().filter_map(|it| it.address.as_ref()).collect();
    let usual = known().find_map(number);

    let address = |slice: &Slice, endpoint: &Endpoint| {
        let host = match endpoint.host.contains(':') {
            true => format!("[{}]", endpoint.host),
            false => endpoint.host.clone(),
        };
        let at = |number: Option<i32>| number.map_or(host.clone(), |it| format!("{host}:{it}"));
        match port {
            Port::Named(name) => Some(at(Some(slice.port(name)?))),
            Port::None => Some(at(None)),
            Port::AsBefore => {
                let mut offered = slice.ports.iter().map(|&(_, number)| at(Some(number)));
                (offered.find(|address| by_address.contains(address)))
                    .or_else(|| by_name.get(&endpoint.name).copied().or(usual).map(at))
            }
        }
    };
    let endpoints = slices.iter().flat_map(|slice| {
        slice.value.endpoints.iter().map(|endpoint| Endpoint {
            address: address(&slice.value, endpoint),
            ..endpoint.clone()
        })
    });
    endpoints.collect()
}
