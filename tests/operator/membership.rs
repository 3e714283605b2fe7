use std::collections::BTreeMap;

use serde_json::json;

use crate::harness::{Cluster, manifests};
use crate::ring::{LiveRing, pods, text};

fn timers(remove_after: &str) -> serde_json::Value {
    json!({"membership": {"settleTime": "500ms", "removeAfter": remove_after}})
}

#[test]
fn restarts_change_health_and_addresses_but_move_nothing() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 6, json!({}));
    // Health must not wait for this.
    ring.patch(json!({"membership": {"settleTime": "1h"}}));

    shop.hold_unready("cache-1", true);
    ring.when("an unready pod to be down", |ring| {
        ring.member("cache-1")["state"] == "Down"
    });
    shop.hold_unready("cache-1", false);
    shop.hold_terminating("cache-2", true);
    shop.delete("Pod", "cache-2");
    let terminating = ring.when("a terminating pod to be down", |ring| {
        ring.member("cache-2")["state"] == "Down"
    });
    assert_eq!(
        terminating.member("cache-2")["address"],
        before.member("cache-2")["address"]
    );
    shop.hold_terminating("cache-2", false);

    ring.patch(json!({"membership": {"settleTime": "1ms"}}));
    shop.kubectl(&["rollout", "restart", "statefulset/cache"]);
    shop.kubectl(&["rollout", "status", "statefulset/cache"]);
    let is_new = |member: &serde_json::Value| {
        member["state"] == "Up"
            && member["address"] != before.member(&text(&member["name"]))["address"]
    };
    ring.when("every pod to be new", |ring| {
        ring.members().iter().all(is_new)
    });
    ring.settled(6).assert_unmoved_since(&before);
}

#[test]
fn a_pod_that_returns_in_another_zone_gets_the_spread_restored() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 6, json!({}));
    shop.pin_zone("cache-0", "zone-b");
    shop.delete("Pod", "cache-0");
    let after = ring.when("the new zone", |ring| {
        ring.member("cache-0")["zone"] == "zone-b"
    });
    after.assert_in_three_zones();
    // Its old zone needs the half that it held. It keeps a third, so zone-b gains no copy.
    assert!((after.moved_since(&before).0 - 0.5 / 3.0).abs() < 0.001);
}

#[test]
fn a_scale_down_removes_exactly_its_ordinals_at_once_whatever_the_guard() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let mut set = manifests::stateful_set("cache", 9);
    set["spec"]["ordinals"] = json!({"start": 5});
    shop.apply(&set);
    shop.apply(&manifests::service("cache"));
    let ring = LiveRing::create(&shop, "cache", timers("Never"));
    let jump = LiveRing::create(
        &shop,
        "jump",
        json!({"service": {"name": "cache"}, "algorithm": "Jump"}),
    );
    assert_eq!(ring.settled(9).names(), pods("cache", 5..14));
    assert_eq!(jump.settled(9).names(), pods("cache", 5..14));

    shop.hold_unready("cache-6", true);
    shop.scale("StatefulSet", "cache", 3);
    for ring in [&ring, &jump] {
        ring.when("the scale-down", |ring| ring.names() == pods("cache", 5..8));
    }

    let before = ring.now();
    shop.scale("StatefulSet", "cache", 0);
    ring.when("every address to be withdrawn", |ring| {
        ring.members()
            .iter()
            .all(|member| member["address"].is_null())
    });
    ring.condition("Ready", false, "NoMembersUp");
    ring.let_pass("1s");
    ring.now().assert_unmoved_since(&before);
}

#[test]
fn in_a_deployments_rollout_each_new_pod_inherits_one_leavers_ranges() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    shop.deployment("web", 8);
    // Without settling, each step of the rollout is its own change.
    let ring = LiveRing::create(
        &shop,
        "web",
        json!({"replicationFactor": 1, "membership": {"settleTime": "1ms", "removeAfter": "Never"}}),
    );
    let before = ring.settled(8);

    shop.kubectl(&["rollout", "restart", "deployment/web"]);
    ring.when("every pod to be new", |ring| {
        ring.names()
            .iter()
            .all(|name| before.member(name).is_null())
    });
    let after = ring.settled(8);
    let mut heirs = BTreeMap::new();
    for (was, now) in before.owners().iter().zip(&after.owners()) {
        assert_eq!(heirs.entry(was.clone()).or_insert(now.clone()), now);
    }
    assert_eq!(heirs.len(), 8);

    shop.scale("Deployment", "web", 4);
    assert!((ring.settled(4).moved_since(&after).0 - 0.5).abs() < 0.2);
}

#[test]
fn a_member_that_stays_down_is_removed_but_an_outage_moves_nothing() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 9, timers("3s"));

    cluster.stop_zone("zone-a");
    ring.when("the zone to be down", |ring| ring.down() == 3);
    assert!(
        ring.condition("Degraded", true, "TooManyDown")
            .contains("3 of 9 members are down")
    );
    ring.let_pass("4s");
    ring.now().assert_unmoved_since(&before);
    cluster.start_zone("zone-a");
    ring.settled(9);

    shop.delete("Service", "cache");
    ring.condition("Stalled", true, "ServiceNotFound");
    ring.when("every member to be down", |ring| ring.down() == 9);
    ring.let_pass("4s");
    shop.apply(&manifests::service("cache"));
    ring.settled(9).assert_unmoved_since(&before);

    shop.hold_unready("cache-4", true);
    let without = ring.when("the member to be removed", |ring| {
        ring.member("cache-4").is_null()
    });
    assert!((without.moved_since(&before).0 - 1.0 / 9.0).abs() < 0.001);
    shop.hold_unready("cache-4", false);
    ring.settled(9);

    cluster.stop_zone("zone-a");
    ring.when("the zone to be down", |ring| ring.down() == 3);
    shop.kubectl(&[
        "annotate",
        "hashring",
        "cache",
        "hashring.dev/lost=cache-0, cache-3,cache-6,cache-1",
    ]);
    assert_eq!(
        ring.settled(6).names(),
        pods("cache", [1, 2, 4, 5, 7, 8]),
        "a member that is up is never lost"
    );
}

#[test]
fn a_burst_of_joins_is_one_change() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    ring.patch(json!({"membership": {"settleTime": "8s"}}));
    for replicas in 4..=6 {
        shop.scale("StatefulSet", "cache", replicas);
        shop.wait_for_endpoints("cache", replicas);
    }
    ring.condition("Reconciling", true, "Settling");
    assert_eq!(ring.settled(6).revision(), before.revision() + 1);
}

#[test]
fn weights_come_from_pods_and_domains_from_nodes() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let keys = json!(["topology.kubernetes.io/zone", "example.com/rack"]);
    let (ring, first) =
        LiveRing::over_stateful_set(&shop, "cache", 6, json!({"topology": {"keys": keys}}));
    let node = text(&shop.get("Pod", "cache-0")["spec"]["nodeName"]);
    let labels = &shop.get("Node", &node)["metadata"]["labels"];
    assert_eq!(
        first.member("cache-0")["domains"],
        json!(["zone-a", labels["example.com/rack"]])
    );
    shop.patch(
        "Node",
        &node,
        json!({"metadata": {"labels": {"example.com/rack": "moved"}}}),
    );
    ring.when("the new rack", |ring| {
        ring.member("cache-0")["domains"][1] == "moved"
    })
    .assert_unmoved_since(&first);

    ring.annotate_pod("cache-0", "hashring.dev/weight", json!("3"));
    let weighted = ring.when("the weight", |ring| ring.member("cache-0")["weight"] == 3.0);
    assert_eq!(weighted.holds("cache-0"), 0.75);
    ring.annotate_pod("cache-0", "hashring.dev/weight", json!("-1"));
    ring.events("BadAnnotation");
    ring.let_pass("1s");
    assert_eq!(ring.now(), weighted);
    assert_eq!(
        ring.events("BadAnnotation"),
        [
            r#"pod cache-0: hashring.dev/weight must be a positive number, not "-1"; the last good value is kept"#
        ]
    );
}
