//! The faults that other tests rely on really happen.

use std::collections::BTreeMap;
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use crate::harness::{Cluster, Namespace, ZONES, in_private_network};
use crate::support::{eventually, wait_until};

fn endpoint(namespace: &Namespace, pod: &str, holds: impl Fn(&Value) -> bool) -> Value {
    eventually(&format!("the endpoint of {pod}"), || {
        let endpoints = namespace.endpoints("cache");
        let found = endpoints
            .iter()
            .find(|endpoint| endpoint["targetRef"]["name"] == pod && holds(endpoint));
        found.cloned().ok_or_else(|| format!("{endpoints:?}"))
    })
}

fn is_ready(endpoint: &Value) -> bool {
    endpoint["conditions"]["ready"] == true
}

fn recreate(namespace: &Namespace, pod: &str) -> Value {
    let old = namespace.get("Pod", pod);
    namespace.delete("Pod", pod);
    endpoint(namespace, pod, |endpoint| {
        endpoint["targetRef"]["uid"] != old["metadata"]["uid"]
    })
}

#[test]
fn pods_zones_and_the_api_server_fail_and_recover_on_request() {
    let cluster = Cluster::bare();
    let namespace = cluster.namespace("faults");

    namespace.hold_unready("cache-1", true);
    namespace.stateful_set("cache", 6);
    for ordinal in 0..6 {
        let found = endpoint(&namespace, &format!("cache-{ordinal}"), |_| true);
        assert_eq!(found["zone"], ZONES[ordinal % 3]);
        assert_eq!(is_ready(&found), ordinal != 1);
    }
    namespace.hold_unready("cache-1", false);
    let first = endpoint(&namespace, "cache-1", is_ready);

    let second = recreate(&namespace, "cache-1");
    assert_eq!(second["zone"], first["zone"]);
    assert_ne!(second["addresses"], first["addresses"]);
    namespace.pin_zone("cache-1", ZONES[2]);
    assert_eq!(recreate(&namespace, "cache-1")["zone"], ZONES[2]);

    namespace.hold_terminating("cache-2", true);
    namespace.delete("Pod", "cache-2");
    endpoint(&namespace, "cache-2", |endpoint| {
        endpoint["conditions"]["terminating"] == true && endpoint["conditions"]["serving"] == true
    });
    namespace.hold_terminating("cache-2", false);
    endpoint(&namespace, "cache-2", is_ready);

    cluster.stop_zone(ZONES[0]);
    endpoint(&namespace, "cache-0", |endpoint| !is_ready(endpoint));
    endpoint(&namespace, "cache-4", is_ready);
    cluster.start_zone(ZONES[0]);
    endpoint(&namespace, "cache-0", is_ready);

    cluster.stop_api_server();
    assert!(namespace.try_get("Pod", "cache-0").is_err());
    cluster.start_api_server();
    namespace.deployment("web", 6);
    let mut pods_by_zone = BTreeMap::new();
    for endpoint in namespace.endpoints("web") {
        *pods_by_zone
            .entry(endpoint["zone"].to_string())
            .or_insert(0) += 1;
    }
    assert_eq!(Vec::from_iter(pods_by_zone.into_values()), [2, 2, 2]);
    assert_eq!(namespace.endpoints("cache").len(), 6);
}

#[test]
fn in_a_private_network_pod_addresses_are_local() {
    in_private_network("in_a_private_network_pod_addresses_are_local", || {
        let cluster = Cluster::bare();
        let namespace = cluster.namespace("private");
        namespace.stateful_set("cache", 1);
        let pod = namespace.get("Pod", "cache-0");
        let address = (pod["status"]["podIP"].as_str().expect("an address"), 8080);
        let _listener = TcpListener::bind(address).expect("the address is local");
        TcpStream::connect(address).expect("the address is reachable");

        // Here no other test can take the port once it is free.
        let server = cluster.server().replace("https://", "");
        let kubeconfig = cluster.kubeconfig().to_owned();
        drop(cluster);
        wait_until("the API server to end", || {
            TcpStream::connect(&server).is_err()
        });
        assert!(!kubeconfig.exists(), "the cluster's files are left behind");
    });
}
