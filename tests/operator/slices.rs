//! EndpointSlices as they really come.

use serde_json::{Value, json};

use crate::harness::Cluster;
use crate::harness::manifests::{self, bare_service, slice};
use crate::ring::{LiveRing, text};

fn endpoint(pod: &str, address: &str) -> Value {
    json!({"addresses": [address], "targetRef": {"kind": "Pod", "name": pod}})
}

#[test]
fn duplicates_families_and_missing_fields_give_one_member_for_each_server() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let write = |name, family, endpoints| shop.apply(&slice(name, "cache", family, endpoints));
    shop.apply(&bare_service("cache"));
    let nameless = [
        json!({"addresses": ["10.244.9.4"], "hostname": "named"}),
        json!({"addresses": ["10.244.9.5"]}),
    ];
    let unready = json!({"addresses": ["10.244.9.6"], "conditions": {"ready": false}});
    write(
        "first",
        "IPv4",
        json!([
            endpoint("a", "10.244.9.1"),
            endpoint("b", "10.244.9.2"),
            nameless[0],
            nameless[1],
            unready
        ]),
    );
    write("second", "IPv4", json!([endpoint("a", "10.244.9.1")]));
    write(
        "sixes",
        "IPv6",
        json!([endpoint("b", "fd00::2"), endpoint("c", "fd00::3"), {"addresses": ["fd00::5"]}]),
    );
    let ring = LiveRing::create(&shop, "cache", json!({"replicationFactor": 2}));
    let first = ring.settled(5);
    let listing: Vec<String> = first
        .members()
        .iter()
        .map(|member| format!("{} {}", text(&member["name"]), text(&member["address"])))
        .collect();
    assert_eq!(
        listing,
        [
            "10.244.9.5 10.244.9.5:8080",
            "a 10.244.9.1:8080",
            "b 10.244.9.2:8080",
            "c [fd00::3]:8080",
            "named 10.244.9.4:8080"
        ]
    );

    // `a` hops to a third slice, with a gap in between.
    write(
        "first",
        "IPv4",
        json!([endpoint("b", "10.244.9.2"), nameless[0], nameless[1]]),
    );
    shop.delete("EndpointSlice", "second");
    ring.when("the gap", |ring| ring.member("a")["address"].is_null());
    ring.let_pass("1s");
    write("third", "IPv4", json!([endpoint("a", "10.244.9.1")]));
    assert_eq!(ring.settled(5), first);

    // A zone that appears late is taken, and one that vanishes again is remembered.
    let mut zoned = endpoint("a", "10.244.9.1");
    zoned["zone"] = "late".into();
    write("third", "IPv4", json!([zoned]));
    let zoned = ring.when("the zone", |ring| ring.member("a")["zone"] == "late");
    assert_eq!(zoned.holds("a"), 1.0);
    write("third", "IPv4", json!([endpoint("a", "10.244.9.1")]));
    ring.let_pass("1s");
    assert_eq!(ring.now(), zoned);
}

#[test]
fn ports_differ_by_pod_and_publish_not_ready_addresses_does_not_fool_it() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let mut service = manifests::service("cache");
    service["spec"]["publishNotReadyAddresses"] = true.into();
    shop.apply(&service);
    let mut portless = manifests::service("portless");
    portless["spec"] = json!({"clusterIP": "None", "selector": {"app": "cache"}});
    shop.apply(&portless);
    shop.hold_unready("unready", true);
    for (name, port_name, port) in [
        ("low", "app", 1000),
        ("high", "app", 2000),
        ("other", "else", 3000),
        ("unready", "app", 4000),
    ] {
        let mut pod = manifests::pod(name, "cache");
        pod["spec"]["containers"][0]["ports"] = json!([{"name": port_name, "containerPort": port}]);
        shop.apply(&pod);
    }
    shop.wait_for_endpoints("cache", 4);
    let ip = |pod| text(&shop.get("Pod", pod)["status"]["podIP"]);

    let ring = LiveRing::create(&shop, "cache", json!({}));
    let first = ring.settled(2);
    assert_eq!(
        first.member("low")["address"],
        format!("{}:1000", ip("low"))
    );
    assert_eq!(
        first.member("high")["address"],
        format!("{}:2000", ip("high"))
    );
    shop.hold_unready("low", true);
    ring.when("the unready pod to be down", |ring| {
        ring.member("low")["state"] == "Down"
    });
    assert_eq!(
        LiveRing::create(&shop, "portless", json!({}))
            .when("a member", |ring| !ring.member("other").is_null())
            .member("other")["address"],
        ip("other")
    );
}
