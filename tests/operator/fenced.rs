//! Epochs, and the operator's side of `Fenced`. `store.rs` has a store that follows it.

use serde_json::{Value, json};

use crate::harness::{Cluster, Members};
use crate::ring::{LiveRing, stepwise};
use crate::storage::start;
use crate::support::{get, wait_until};

/// With an `interval` that no test could wait out.
fn mode(mode: &str) -> Value {
    json!({"rebalance": {"mode": mode, "interval": "1h"}})
}

#[test]
fn steps_wait_for_fences_and_copies_and_for_nothing_else() {
    let cluster = Cluster::start_with(&["--set", "rbac.scaleStatefulSets=true"]);
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let mut spec = mode("Fenced");
    spec["scale"] = json!({"statefulSet": "kv", "replicas": 6});
    let (ring, first) = LiveRing::over_stateful_set(&shop, "kv", 6, spec);
    let members = Members::of(&shop, "kv");

    shop.kubectl(&["scale", "hashring", "kv", "--replicas=9"]);
    ring.condition("Reconciling", true, "WaitingForFences");
    ring.let_pass("1s");
    assert!(
        ring.now().0["handoff"].is_null(),
        "a joiner that has no fence would refuse writes"
    );
    let old = json!({"member": "kv-0", "storage": "disk", "epoch": first.epoch()});
    wait_until("an old fence to be of no use", || {
        members.confirm(old.clone()) == 409
    });
    wait_until("copying", || {
        members.work(false);
        ring.now().0["handoff"]["phase"] == "Copying"
    });
    assert_eq!(ring.now().moved_since(&first).0, 0.0);

    ring.settled_by(&members, 9).assert_in_three_zones();
    shop.kubectl(&["scale", "hashring", "kv", "--replicas=6"]);
    members.work_until("the StatefulSet to shrink", || {
        shop.get("StatefulSet", "kv")["spec"]["replicas"] == 6
    });
    wait_until("only the members' fences to be left", || {
        shop.get("ConfigMap", "kv-confirmations")["data"]
            .as_object()
            .unwrap()
            .len()
            == 6
    });
}

#[test]
fn a_member_that_names_another_disk_is_refilled_though_no_claim_tells() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) = LiveRing::over_stateful_set(&shop, "kv", 3, mode("Fenced"));
    let members = Members::of(&shop, "kv");
    members.work_until("every disk to be named", || {
        ring.now()
            .members()
            .iter()
            .all(|it| it["storage"].is_string())
    });

    members.lose_disk("kv-1");
    wait_until("the member to be out of the rows", || {
        members.work(false);
        ring.now().holds("kv-1") == 0.0
    });
    ring.condition("Degraded", true, "ShortOfCopies");
    ring.settled_by(&members, 3).assert_unmoved_since(&first);
}

#[test]
fn a_live_ring_requires_fences_only_once_its_members_have_them_and_can_go_back() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(&shop, "kv", 3, mode("Acknowledged"));
    shop.scale("StatefulSet", "kv", 4);
    ring.when("a handoff", |ring| ring.0["handoff"].is_object());

    ring.patch(mode("Fenced"));
    ring.when("fencing to start", |ring| ring.0["fencing"] == "Starting");
    let members = Members::of(&shop, "kv");
    assert_eq!(ring.settled_by(&members, 4).0["fencing"], "Required");

    ring.patch(stepwise("Acknowledged", 100));
    ring.when("the fences to go", |ring| ring.0["fencing"].is_null());
    shop.scale("StatefulSet", "kv", 5);
    ring.settled_by(&members, 5);
}

#[test]
fn sidecars_stay_when_an_old_config_map_is_applied_and_follow_its_restoration() {
    let cluster = Cluster::start();
    let operator = start(&cluster);
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(&shop, "kv", 3, stepwise("Acknowledged", 100));
    let members = Members::of(&shop, "kv");
    shop.scale("StatefulSet", "kv", 4);
    ring.copying("");
    let old = shop.get("ConfigMap", "kv-ring");
    let good = ring.settled_by(&members, 4);
    wait_until("the sidecar to follow", || members.get("ring") == good.0);
    let duties = members.get("handoffs?member=kv-3");

    drop(operator);
    shop.patch(
        "ConfigMap",
        "kv-ring",
        json!({"data": old["data"], "metadata": {"annotations": old["metadata"]["annotations"]}}),
    );
    wait_until("the sidecar to say why it stays", || {
        members.sidecar.log().contains("it is an old copy")
    });
    assert_eq!(
        (members.get("ring"), members.get("handoffs?member=kv-3")),
        (good.0.clone(), duties)
    );
    let summary = get(&format!(
        "http://{}/ui/summary",
        members.sidecar.address("lookup")
    ))
    .1;
    assert!(summary.contains("it is an old copy"), "{summary}");

    let _operator = start(&cluster);
    let restored = ring.when("the ring to be restored", |ring| ring.restores(&good));
    wait_until("the sidecar to follow", || {
        members.get("ring") == restored.0
    });
}
