//! Whatever happens to the ConfigMap, the ownership comes back.

use serde_json::{Value, json};

use crate::harness::{Cluster, Namespace};
use crate::ring::{LiveRing, Snapshot};
use crate::support::process::{Process, run};
use crate::support::rings::{RingFile, members};
use crate::support::tools::in_checkout;
use crate::support::wait_until;

pub fn start(cluster: &Cluster) -> Process {
    cluster.operator_with(|command| _ = command.arg("--leader-election=false"))
}

/// A ring with a past, which placing afresh would not arrive at. Also gives its first ConfigMap.
fn grown<'a>(shop: &'a Namespace<'a>) -> (LiveRing<'a>, Snapshot, Value) {
    let (ring, _) = LiveRing::over_stateful_set(shop, "cache", 4, json!({}));
    let first = shop.get("ConfigMap", "cache-ring");
    shop.scale("StatefulSet", "cache", 7);
    let ring_now = ring.settled(7);
    (ring, ring_now, first)
}

pub fn history(shop: &Namespace) -> Vec<Value> {
    let ours = |entry: &Value| entry["metadata"]["labels"]["hashring.dev/ring"].is_string();
    shop.list("ControllerRevision")
        .into_iter()
        .filter(ours)
        .collect()
}

/// In one call, since a running operator may prune an entry after it was listed.
fn delete_history(shop: &Namespace) {
    shop.delete_labelled("ControllerRevision", "hashring.dev/ring");
}

#[test]
fn a_deleted_or_edited_config_map_is_restored_even_if_the_operator_was_down() {
    let cluster = Cluster::start();
    let mut operator = Some(start(&cluster));
    let shop = cluster.namespace("shop");
    let (ring, mut good, first) = grown(&shop);

    let edit = |patch: Value| drop(shop.patch("ConfigMap", "cache-ring", patch));
    let mut readdressed = good.0.clone();
    readdressed["members"][0]["address"] = "10.244.0.0:1".into();
    let damages: [&dyn Fn(); 5] = [
        &|| shop.delete("ConfigMap", "cache-ring"),
        &|| edit(json!({"data": {"ring.json": "{"}})),
        &|| edit(json!({"data": {"ring.json": readdressed.to_string()}})),
        &|| {
            edit(
                json!({"data": first["data"], "metadata": {"annotations": first["metadata"]["annotations"]}}),
            )
        },
        &|| {
            edit(
                json!({"data": null, "metadata": {"labels": null, "annotations": null, "ownerReferences": null}}),
            )
        },
    ];
    for while_down in [false, true] {
        for damage in damages {
            operator.take_if(|_| while_down);
            damage();
            operator.get_or_insert_with(|| start(&cluster));
            good = ring.when("the ring to be restored", |ring| ring.restores(&good));
            let uid = shop.get("ConfigMap", "cache-ring")["metadata"]["uid"].take();
            wait_until("the operator to note its write", || {
                ring.status()["checkpoint"]["configMapUid"] == uid
            });
        }
    }
    ring.events("Restored");

    // A running operator is a third copy.
    delete_history(&shop);
    shop.delete("ConfigMap", "cache-ring");
    ring.when("the ring to be restored", |ring| ring.restores(&good));
    wait_until("the history to be written again", || {
        !history(&shop).is_empty()
    });

    drop(operator);
    delete_history(&shop);
    shop.delete("ConfigMap", "cache-ring");
    let _operator = start(&cluster);
    assert_eq!(
        ring.when("a new ring", |ring| ring.members().len() == 7)
            .revision(),
        good.revision() + 1
    );
    ring.events("OwnershipLost");
}

#[test]
fn a_ring_restored_from_backup_is_adopted_unchanged() {
    let cluster = Cluster::start();
    let operator = start(&cluster);
    let (shop, restored) = (cluster.namespace("shop"), cluster.namespace("restored"));
    let (_, good, _) = grown(&shop);
    drop(operator);

    let mut backup = vec![
        ("ConfigMap", "v1", shop.get("ConfigMap", "cache-ring")),
        (
            "HashRing",
            "hashring.dev/v1alpha1",
            shop.get("HashRing", "cache"),
        ),
    ];
    backup.extend(
        history(&shop)
            .into_iter()
            .map(|entry| ("ControllerRevision", "apps/v1", entry)),
    );
    for (kind, version, mut object) in backup {
        let kept = ["name", "labels", "annotations"];
        object["metadata"]
            .as_object_mut()
            .unwrap()
            .retain(|field, _| kept.contains(&field.as_str()));
        object.as_object_mut().unwrap().remove("status");
        (object["kind"], object["apiVersion"]) = (kind.into(), version.into());
        restored.apply(&object);
    }
    // The workload comes back last, and not all at once.
    let _operator = start(&cluster);
    let ring = LiveRing {
        namespace: &restored,
        name: "cache",
    };
    ring.condition("Stalled", true, "ServiceNotFound");
    restored.stateful_set("cache", 7);
    ring.settled(7).assert_unmoved_since(&good);

    let uid = restored.get("HashRing", "cache")["metadata"]["uid"].take();
    let objects = history(&restored)
        .into_iter()
        .chain([restored.get("ConfigMap", "cache-ring")]);
    objects.for_each(|object| assert_eq!(object["metadata"]["ownerReferences"][0]["uid"], uid));
}

#[test]
fn a_ring_built_offline_can_seed_a_hash_ring_and_the_history_stays_bounded() {
    let cluster = Cluster::start();
    let _operator = start(&cluster);
    let shop = cluster.namespace("shop");
    let spec = |count| json!({"service": null, "replicationFactor": 3, "members": members((0..count).map(|index| format!("h{index}:1")), 3)});
    let seed = RingFile::build(spec(3));
    seed.rebuild(spec(4));
    let metadata = json!({"name": "cache-ring", "labels": {"hashring.dev/ring": "cache"}});
    shop.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": {"ring.json": seed.document().to_string()}}));
    let ring = LiveRing::create(&shop, "cache", spec(4));
    ring.settled(4)
        .assert_unmoved_since(&Snapshot(seed.document()));

    let rings: Vec<Snapshot> = (5..=17)
        .map(|count| {
            ring.patch(spec(count));
            ring.settled(count)
        })
        .collect();
    let listed: Vec<Value> =
        serde_json::from_str(&run(&mut shop.hashring(&["history", "cache", "-o", "json"])))
            .unwrap();
    assert_eq!(
        listed
            .iter()
            .map(|entry| entry["revision"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        Vec::from_iter(6..=15)
    );
    assert_eq!(
        run(&mut shop.hashring(&["history", "cache"]))
            .lines()
            .count(),
        11
    );
    let printed: Value = serde_json::from_str(&run(&mut shop.hashring(&[
        "history",
        "cache",
        "--revision=14",
    ])))
    .unwrap();
    assert_eq!(printed, rings[11].0);
}

/// `tests/golden` has what each release stored.
#[test]
fn a_ring_stored_in_format_1_carries_on_with_the_same_ownership() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    shop.stateful_set("cache", 7);
    let golden = in_checkout("tests/golden/v1/cluster.json");
    shop.kubectl(&["create", "-f", golden.to_str().unwrap()]);
    let ring = LiveRing {
        namespace: &shop,
        name: "cache",
    };
    let stored = ring.now();
    let operator = start(&cluster);
    ring.settled(7).assert_unmoved_since(&stored);

    drop(operator);
    shop.delete("ConfigMap", "cache-ring");
    let _operator = start(&cluster);
    ring.when("the ring to be restored from its history", |_| true)
        .assert_unmoved_since(&stored);
}

#[test]
fn a_handoff_that_was_stored_without_an_epoch_carries_on() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    shop.stateful_set("cache", 4);
    let golden = in_checkout("tests/golden/v1-holders/cluster-copying-without-epoch.json");
    shop.kubectl(&["create", "-f", golden.to_str().unwrap()]);
    let ring = LiveRing {
        namespace: &shop,
        name: "cache",
    };
    let (stored, id) = ring.copying("");
    let _operator = start(&cluster);
    let adopted = ring.when("an epoch", |ring| ring.0["epoch"].is_u64());
    adopted.assert_unmoved_since(&stored);
    assert_eq!(adopted.0["handoff"], stored.0["handoff"]);

    ring.annotate_pod("cache-3", "handoff.hashring.dev/cache", json!(id));
    let (_, receivers) = ring.settled(4).moved_since(&stored);
    assert_eq!(Vec::from_iter(receivers), ["cache-3"]);
}

#[test]
fn a_fenced_ring_that_was_stored_in_mid_refill_carries_on() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    shop.stateful_set_with_claims("cache", 6);
    wait_until("every pod to serve", || {
        shop.endpoints("cache")
            .iter()
            .all(|it| it["conditions"]["ready"] == true)
    });
    let golden = in_checkout("tests/golden/v1-holders/cluster.json");
    shop.kubectl(&["create", "-f", golden.to_str().unwrap()]);
    let ring = LiveRing {
        namespace: &shop,
        name: "cache",
    };
    let stored = ring.now();
    let _operator = start(&cluster);
    ring.events("AllClaimsNew");
    assert!(
        ring.condition("Degraded", true, "ShortOfCopies")
            .ends_with("cache-0, cache-1")
    );
    let adopted = ring.now();
    adopted.assert_unmoved_since(&stored);
    assert_eq!(adopted.0["missing"], stored.0["missing"]);
    assert_eq!(
        adopted.member("cache-2")["storage"],
        stored.member("cache-2")["storage"]
    );
}
