//! What becomes of a ring's ownership when its HashRing is deleted, and how a new ring starts.

use serde_json::json;

use crate::harness::{Cluster, Members, manifests};
use crate::ring::{LiveRing, stepwise};
use crate::storage::history;
use crate::support::process::run;
use crate::support::wait_until;

#[test]
fn a_stepped_ring_carries_on_however_its_hash_ring_was_deleted() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let spec = stepwise("Acknowledged", 100);
    let (ring, _) = LiveRing::over_stateful_set(&shop, "kv", 4, spec.clone());
    let members = Members::of(&shop, "kv");
    shop.scale("StatefulSet", "kv", 7);
    let mut grown = ring.settled_by(&members, 7);

    for cascade in ["background", "foreground", "orphan"] {
        shop.kubectl(&["delete", "hashring", "kv", &format!("--cascade={cascade}")]);
        wait_until("the ConfigMap to go", || {
            cascade == "orphan" || shop.published_ring("kv").is_err()
        });
        assert!(run(&mut shop.hashring(&["history", "kv"])).lines().count() > 1);
        let again = LiveRing::create(&shop, "kv", spec.clone()).settled(7);
        assert!(again.restores(&grown), "{cascade}");
        wait_until("the sidecar to follow", || members.get("ring") == again.0);
        grown = again;
    }
    ring.events("Resumed");

    ring.patch(json!({"deletionPolicy": "Delete"}));
    wait_until("the history to be owned", || {
        history(&shop)
            .iter()
            .all(|it| it["metadata"]["ownerReferences"].is_array())
    });
    shop.delete("HashRing", "kv");
    wait_until("the history to go", || history(&shop).is_empty());
}

#[test]
fn a_kept_history_that_does_not_fit_is_set_aside() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(&shop, "kv", 3, stepwise("Paced", 10));
    let mut tagged = stepwise("Paced", 10);
    tagged["hashTag"] = "{}".into();
    for (number, spec) in [(1, tagged), (2, json!({"algorithm": "Classic"}))] {
        shop.delete("HashRing", "kv");
        assert_eq!(LiveRing::create(&shop, "kv", spec).settled(3).revision(), 1);
        assert_eq!(ring.events("HistorySetAside").len(), number);
        let selector = "--selector=hashring.dev/set-aside=kv";
        let kept = shop.kubectl(&["get", "controllerrevisions", selector, "-o=name"]);
        assert_eq!(kept.lines().count(), number);
    }
}

#[test]
fn a_new_ring_waits_for_its_workload_and_is_placed_once() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let ring = LiveRing::create(&shop, "kv", json!({"rebalance": {"mode": "Acknowledged"}}));
    shop.hold_unready("kv-5", true);
    shop.apply(&manifests::service("kv"));
    shop.apply(&manifests::stateful_set("kv", 6));
    wait_until("five pods to serve", || {
        ring.condition("Ready", false, "WaitingForWorkload")
            .ends_with(": 1")
    });
    ring.let_pass("1s");
    assert!(ring.now().members().is_empty());

    shop.hold_unready("kv-5", false);
    let placed = ring.settled(6);
    assert_eq!(placed.revision(), 1);
    placed.assert_in_three_zones();
}
