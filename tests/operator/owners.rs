//! Membership under owners that the operator has never heard of, with no pods, and after typos.

use std::ops::Range;

use serde_json::{Value, json};

use crate::harness::manifests::{self, bare_service, slice};
use crate::harness::{Cluster, Namespace};
use crate::ring::{LiveRing, pods, text};
use crate::storage::start;
use crate::support::tools::in_checkout;

/// Nothing may leave merely because time has passed.
fn no_timeouts() -> Value {
    json!({"replicationFactor": 1, "membership": {"settleTime": "500ms", "removeAfter": "Never"}})
}

fn create_clones(shop: &Namespace, stem: &str) {
    for name in pods(stem, 0..4) {
        let mut pod = manifests::pod(&name, "clones");
        let owner = json!({"apiVersion": "apps.kruise.io/v1alpha1", "kind": "CloneSet", "name": "clones", "uid": "1", "controller": true});
        pod["metadata"]["ownerReferences"] = json!([owner]);
        shop.apply(&pod);
    }
}

fn write_addresses(shop: &Namespace, numbers: Range<u8>) {
    let endpoints = numbers.map(|number| json!({"addresses": [format!("10.244.9.{number}")]}));
    shop.apply(&slice("servers", "servers", "IPv4", endpoints.collect()));
}

#[test]
fn newcomers_take_over_from_the_departed_whoever_owns_the_pods() {
    let cluster = Cluster::start();
    let operator = start(&cluster);
    let shop = cluster.namespace("shop");

    shop.apply(&bare_service("servers"));
    write_addresses(&shop, 1..5);
    let servers = LiveRing::create(&shop, "servers", no_timeouts());
    let before = servers.settled(4);
    write_addresses(&shop, 5..9);
    let after = servers.when("four successors", |ring| {
        ring.members().len() == 4 && ring.member("10.244.9.1").is_null()
    });
    assert_eq!(
        after.0["table"], before.0["table"],
        "each inherits one leaver's ranges"
    );

    // As an Argo Rollout swaps blue for green: both live on, and the selector changes.
    for colour in ["blue", "green"] {
        let mut set = manifests::deployment(colour, 4);
        set["kind"] = "ReplicaSet".into();
        shop.apply(&set);
    }
    shop.apply(&manifests::service("blue"));
    let rollout = LiveRing::create(&shop, "blue", no_timeouts());
    rollout.settled(4);
    shop.patch(
        "Service",
        "blue",
        json!({"spec": {"selector": {"app": "green"}}}),
    );
    rollout.when("only green", |ring| {
        ring.names().iter().all(|name| name.starts_with("green"))
    });
    rollout.settled(4);

    // A surge, which the operator has to remember across a restart.
    shop.apply(&manifests::service("clones"));
    create_clones(&shop, "old");
    shop.wait_for_endpoints("clones", 4);
    let clones = LiveRing::create(&shop, "clones", no_timeouts());
    clones.settled(4);
    create_clones(&shop, "new");
    clones.settled(8);
    drop(operator);
    pods("old", 0..4)
        .iter()
        .for_each(|pod| shop.delete("Pod", pod));
    let _operator = start(&cluster);
    assert_eq!(clones.settled(4).names(), pods("new", 0..4));
}

#[test]
fn stored_newcomers_vacancies_and_namespaces_carry_on() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let golden = in_checkout("tests/golden/v1-succession/cluster.json");
    shop.kubectl(&["create", "-f", golden.to_str().unwrap()]);
    let [surged, failed] = ["surged", "failed"].map(|name| LiveRing {
        namespace: &shop,
        name,
    });
    let stored = [&surged, &failed].map(LiveRing::now);
    let _operator = start(&cluster);
    surged.settled(4).assert_unmoved_since(&stored[0]);
    failed.settled(3).assert_unmoved_since(&stored[1]);

    let newest = json!([{"addresses": ["10.244.9.3"]}, {"addresses": ["10.244.9.4"]}]);
    shop.patch("EndpointSlice", "surged", json!({"endpoints": newest}));
    let mut endpoints = newest.as_array().unwrap().clone();
    endpoints.extend(
        ["10.244.9.1", "10.244.9.2"]
            .map(|it| json!({"addresses": [it], "conditions": {"ready": false}})),
    );
    shop.patch("EndpointSlice", "failed", json!({"endpoints": endpoints}));
    assert_eq!(surged.settled(2).names(), ["10.244.9.3", "10.244.9.4"]);
    assert!(
        failed
            .condition("Degraded", true, "TooManyDown")
            .contains("1 more were removed")
    );

    let target = json!({"namespace": "north", "name": "db"});
    shop.patch(
        "EndpointSlice",
        "namesakes",
        json!({"endpoints": [{"addresses": ["10.244.9.1"], "targetRef": target}]}),
    );
    let namesakes = LiveRing {
        namespace: &shop,
        name: "namesakes",
    };
    namesakes.when("a member of its own", |ring| {
        !ring.member("north/db").is_null()
    });
}

#[test]
fn members_that_fail_one_after_another_do_not_eat_the_ring() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let timers = json!({"membership": {"settleTime": "100ms", "removeAfter": "500ms"}});
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 8, timers.clone());
    for (pod, left) in [("cache-0", 7), ("cache-1", 6)] {
        shop.hold_unready(pod, true);
        ring.settled(left);
    }
    shop.hold_unready("cache-2", true);
    let message = ring.condition("Degraded", true, "TooManyDown");
    assert!(
        message.starts_with("1 of 8 members are down (cache-2) and 2 more"),
        "{message}"
    );
    ring.let_pass("1s");
    assert_eq!(ring.now().names(), pods("cache", 2..8));

    // Evictions from a ReplicaSet, whose new pods find no node.
    let mut set = manifests::deployment("web", 8);
    set["kind"] = "ReplicaSet".into();
    shop.apply(&set);
    shop.apply(&manifests::service("web"));
    shop.wait_for_endpoints("web", 8);
    let ring = LiveRing::create(&shop, "web", timers);
    let names = ring.settled(8).names();
    shop.patch(
        "ReplicaSet",
        "web",
        json!({"spec": {"template": {"spec": {"schedulerName": "nobody"}}}}),
    );
    for (pod, left) in names.iter().zip([7, 6]) {
        shop.delete("Pod", pod);
        ring.settled(left);
    }
    shop.delete("Pod", &names[2]);
    ring.condition("Degraded", true, "TooManyDown");
}

#[test]
fn no_edit_that_names_something_missing_takes_a_member_down() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    shop.apply(&manifests::service("empty"));
    shop.stateful_set("other", 1);
    let mut external = manifests::service("external");
    external["spec"] = json!({"type": "ExternalName", "externalName": "example.com"});
    shop.apply(&external);
    ring.patch(json!({"service": {"port": "app"}}));
    let ports = json!([{"name": "app", "port": 8080, "targetPort": "app"}, {"name": "unused", "port": 1, "targetPort": "unused"}]);
    shop.patch("Service", "cache", json!({"spec": {"ports": ports}}));

    for (name, port, reason) in [
        ("cahce", "app", "ServiceNotFound"),
        ("empty", "app", "ServiceHasNoPods"),
        ("other", "typo", "PortNotFound"),
        ("external", "app", "ServiceHasNoPods"),
        ("cache", "unused", "PortNotFound"),
    ] {
        ring.patch(json!({"service": {"name": name, "port": port}}));
        ring.condition("Stalled", true, reason);
        assert_eq!(ring.now(), before, "{name} {port}");
        ring.assert_follows_health("cache-0");
    }
    ring.patch(json!({"service": {"name": "other", "port": "app"}}));
    assert_eq!(ring.settled(1).names(), ["other-0"]);

    let listed = json!({"service": null, "members": [{"name": "a", "address": "h:1"}]});
    let listed = LiveRing::create(&shop, "listed", listed);
    let before = listed.settled(1);
    listed.patch(json!({"members": null, "service": {"name": "cahce"}}));
    listed.condition("Stalled", true, "ServiceNotFound");
    assert_eq!(listed.now(), before);
}

#[test]
fn namesakes_in_two_namespaces_and_one_host_on_two_ports_are_two_members() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let pod = |namespace: &str, address: &str| json!({"addresses": [address], "targetRef": {"kind": "Pod", "namespace": namespace, "name": "db"}});
    let host = json!({"addresses": ["10.244.9.9"]});
    shop.apply(&bare_service("db"));
    shop.apply(&slice(
        "first",
        "db",
        "IPv4",
        json!([pod("west", "10.244.9.1"), host]),
    ));
    let ring = LiveRing::create(&shop, "db", json!({}));
    assert_eq!(ring.settled(2).names(), ["10.244.9.9", "db"]);

    let mut second = slice(
        "second",
        "db",
        "IPv4",
        json!([pod("east", "10.244.9.2"), host]),
    );
    second["ports"][0]["port"] = 80.into();
    shop.apply(&second);
    let listing = |it: &Value| format!("{} {}", text(&it["name"]), text(&it["address"]));
    let expected = [
        "10.244.9.9 10.244.9.9:8080",
        "10.244.9.9:80 10.244.9.9:80",
        "db 10.244.9.1:8080",
        "east/db 10.244.9.2:80",
    ];
    assert_eq!(
        Vec::from_iter(ring.settled(4).members().iter().map(listing)),
        expected
    );
    let first = |namespace: &str, address: &str| {
        shop.apply(&slice(
            "first",
            "db",
            "IPv4",
            json!([pod(namespace, address), host]),
        ))
    };
    first("west", "10.244.9.3");
    ring.when("the new address", |ring| {
        ring.member("db")["address"] == "10.244.9.3:8080"
    });
    first("north", "10.244.9.4");
    ring.when("a member of its own", |ring| {
        ring.member("db").is_null() && !ring.member("north/db").is_null()
    });
    shop.delete("EndpointSlice", "first");
    let rest = ring.when("two to be down", |ring| {
        ring.members()
            .iter()
            .filter(|it| it["state"] == "Up")
            .count()
            == 2
    });
    assert!(
        ["10.244.9.9:80", "east/db"]
            .iter()
            .all(|name| rest.member(name)["state"] == "Up")
    );
}
