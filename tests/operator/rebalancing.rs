use serde_json::{Value, json};

use crate::harness::{Cluster, manifests};
use crate::ring::{LiveRing, Snapshot, pods, stepwise};
use crate::support::process::{Process, run, try_run};
use crate::support::rings::members;
use crate::support::{get_json, post_json, wait_until};

fn confirm(sidecar: &Process, member: &str, id: &str) -> u16 {
    let url = format!("http://{}/v1/handoffs/confirm", sidecar.address("lookup"));
    post_json(&url, &json!({"member": member, "id": id})).0
}

#[test]
fn a_paced_change_takes_the_steps_that_plan_foretold() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    shop.stateful_set("cache", 6);
    let (ring, first) = LiveRing::over_stateful_set(
        &shop,
        "cache",
        6,
        json!({"membership": {"settleTime": "3s"}}),
    );
    ring.patch(stepwise("Paced", 10));
    let plan: Value = serde_json::from_str(&run(&mut shop.hashring(&[
        "plan",
        "cache",
        "--replicas=9",
        "-o",
        "json",
    ])))
    .unwrap();
    assert_eq!(plan["steps"], 4);

    shop.scale("StatefulSet", "cache", 9);
    let last = ring.settled(9);
    assert_eq!(last.revision(), first.revision() + 4);
    let recorded = |revision: u64| {
        Snapshot(
            serde_json::from_str(&run(&mut shop.hashring(&[
                "history",
                "cache",
                "--revision",
                &revision.to_string(),
            ])))
            .unwrap(),
        )
    };
    let rings: Vec<Snapshot> = (first.revision()..=last.revision()).map(recorded).collect();
    let steps: Vec<f64> = rings
        .windows(2)
        .map(|pair| pair[1].moved_since(&pair[0]).0)
        .collect();
    assert!(steps.iter().all(|&step| step <= 0.1), "{steps:?}");
    assert!((steps.iter().sum::<f64>() - last.moved_since(&first).0).abs() < 1e-9);
    rings.iter().for_each(Snapshot::assert_in_three_zones);
}

#[test]
fn a_drain_empties_a_member_can_be_undone_and_waits_while_paused() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) = LiveRing::over_stateful_set(&shop, "cache", 6, stepwise("Paced", 5));
    let drain = |args: &[&str]| try_run(shop.hashring(&["drain", "cache"]).args(args), b"");
    assert!(drain(&["nobody"]).unwrap_err().contains("has no member"));

    ring.patch(json!({"paused": true}));
    assert!(
        drain(&["cache-0", "--no-wait"])
            .unwrap()
            .contains("the ring is paused")
    );
    shop.hold_unready("cache-1", true);
    ring.when("health to be published", |ring| ring.down() == 1);
    ring.let_pass("1s");
    ring.now().assert_unmoved_since(&first);
    shop.hold_unready("cache-1", false);
    ring.patch(json!({"paused": false}));

    let progress = drain(&["cache-0"]).unwrap();
    assert!(
        progress.lines().count() > 2 && progress.ends_with("cache-0 is drained\n"),
        "{progress}"
    );
    let drained = ring.settled(5);
    assert_eq!(
        (
            drained.holds("cache-0"),
            &drained.member("cache-0")["leaving"]
        ),
        (0.0, &json!(true))
    );
    drain(&["cache-0", "--undo"]).unwrap();
    assert_eq!(ring.settled(6).holds("cache-0"), 0.5);
}

#[test]
fn ownership_switches_only_once_the_receiver_confirms_this_very_handoff() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    ring.patch(stepwise("Acknowledged", 10));
    let sidecar = shop.sidecar_in("cache-3", "cache", &[]);
    let duties = |member: &str| {
        get_json(&format!(
            "http://{}/v1/handoffs?member={member}",
            sidecar.address("lookup")
        ))
    };

    shop.scale("StatefulSet", "cache", 4);
    let (announced, id) = ring.copying("");
    wait_until("the sidecar to know", || duties("cache-3")["id"] == id);
    assert_eq!(
        duties("cache-3")["fetch"].as_array().unwrap().len(),
        announced.0["handoff"]["transfers"]
            .as_array()
            .unwrap()
            .len()
    );
    assert_eq!(duties("cache-3")["fetch"][0]["from"]["name"], "cache-0");
    assert_eq!(duties("cache-0")["release"], json!([]));
    let lookups = (0..100).map(|key| {
        get_json(&format!(
            "http://{}/v1/lookup?key={key}",
            sidecar.address("lookup")
        ))
    });
    let moving = lookups
        .into_iter()
        .find(|answer| answer["writeReplicas"] != answer["replicas"])
        .unwrap();
    assert_eq!(
        (
            &moving["writeReplicas"][3]["name"],
            &moving["writeQuorum"],
            &moving["quorum"]
        ),
        (&json!("cache-3"), &json!(3), &json!(2))
    );

    assert_eq!(
        [
            confirm(&sidecar, "cache-3", "1-1"),
            confirm(&sidecar, "cache-1", &id)
        ],
        [409; 2]
    );
    ring.annotate_pod("cache-3", "handoff.hashring.dev/cache", json!("1-1"));
    assert!(
        ring.condition("Stalled", true, "HandoffStuck")
            .starts_with("waiting for cache-3")
    );
    assert_eq!(ring.status()["rebalance"]["waitingFor"], json!(["cache-3"]));
    ring.now().assert_unmoved_since(&first);

    assert_eq!(confirm(&sidecar, "cache-3", &id), 200);
    let (second, next_id) = ring.copying(&id);
    assert_eq!(second.revision(), first.revision() + 1);
    wait_until("the giver to be told what it may delete", || {
        duties("cache-0")["release"] != json!([])
    });
    // The first confirmation is still on the pod, and counts for nothing now.
    ring.let_pass("1s");
    assert_eq!(ring.now(), second);
    ring.annotate_pod("cache-3", "handoff.hashring.dev/cache", json!(next_id));
    assert_eq!(ring.settled(4).holds("cache-3"), 0.5);
}

#[test]
fn a_receiver_that_dies_is_waited_for_until_it_is_declared_lost() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    ring.patch(stepwise("Acknowledged", 100));
    shop.scale("StatefulSet", "cache", 4);
    let (_, id) = ring.copying("");

    shop.hold_unready("cache-3", true);
    ring.when("the receiver to be down", |ring| ring.down() == 1);
    ring.annotate_pod("cache-3", "handoff.hashring.dev/cache", json!(id));
    assert!(
        ring.condition("Stalled", true, "HandoffStuck")
            .contains("hashring.dev/lost")
    );
    shop.kubectl(&["annotate", "hashring", "cache", "hashring.dev/lost=cache-3"]);
    let after = ring.settled(3);
    after.assert_unmoved_since(&first);
    assert!(after.0["handoff"].is_null());
}

#[test]
fn fixed_members_confirm_on_the_hash_ring() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let mut listed = members((0..2).map(|index| format!("h{index}:1")), 1);
    let ring = LiveRing::create(
        &shop,
        "cache",
        json!({"service": null, "replicationFactor": 1, "members": listed, "rebalance": stepwise("Acknowledged", 100)["rebalance"]}),
    );
    let first = ring.settled(2);
    listed[1]["name"] = "10.0.1.1:11211".into();
    ring.patch(json!({"members": listed}));

    let (during, id) = ring.copying("");
    assert_eq!(
        (&during.member("m1")["address"], during.holds("m1")),
        (&json!("h1:1"), 0.5)
    );
    let may_annotate =
        json!({"apiGroups": ["hashring.dev"], "resources": ["hashrings"], "verbs": ["patch"]});
    let account =
        shop.service_account("store", &[manifests::read_ring_rule("cache"), may_annotate]);
    let sidecar = shop.sidecar("cache", &["--kubeconfig", account.to_str().unwrap()]);
    shop.kubectl(&[
        "annotate",
        "hashring",
        "cache",
        "handoff.hashring.dev/gone=1-1",
    ]);
    wait_until("the confirmation", || {
        confirm(&sidecar, "10.0.1.1:11211", &id) == 200
    });
    assert_eq!(
        ring.settled(2).moved_since(&first),
        (0.5, ["10.0.1.1:11211".into()].into())
    );
    let annotations = shop.get("HashRing", "cache")["metadata"]["annotations"].take();
    assert_eq!(
        Vec::from_iter(annotations.as_object().unwrap().values()),
        [&json!(id)]
    );
}

#[test]
fn kubectl_scale_grows_at_once_and_shrinks_only_after_the_drain() {
    let cluster = Cluster::start_with(&["--set", "rbac.scaleStatefulSets=true"]);
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(
        &shop,
        "cache",
        3,
        json!({"scale": {"statefulSet": "cache", "replicas": 3}}),
    );
    shop.kubectl(&["scale", "hashring", "cache", "--replicas=4"]);
    ring.settled(4);
    let scale = cluster
        .try_request(
            "GET",
            &format!("{}/scale", shop.path("HashRing", "cache")),
            None,
        )
        .unwrap();
    assert_eq!(
        scale["status"],
        json!({"replicas": 4, "selector": "app=cache"})
    );

    ring.patch(stepwise("Acknowledged", 100));
    shop.kubectl(&["scale", "hashring", "cache", "--replicas=3"]);
    let (_, id) = ring.copying("");
    ring.let_pass("1s");
    let size = || shop.get("StatefulSet", "cache")["spec"]["replicas"].take();
    assert_eq!(size(), 4);
    ring.annotate_pod("cache-0", "handoff.hashring.dev/cache", json!(id));
    wait_until("the StatefulSet to shrink", || size() == 3);
    assert_eq!(ring.now().holds("cache-3"), 0.0);
    ring.when("the leaver to be unlisted", |ring| {
        ring.names() == pods("cache", 0..3)
    });
}

#[test]
fn lost_leavers_hold_up_no_handoff_and_count_as_degraded() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let servers = |count| {
        Value::from_iter((0..count).map(|index| json!({"addresses": [format!("10.244.9.{index}")], "hostname": format!("h{index}")})))
    };
    shop.apply(&manifests::bare_service("cache"));
    shop.apply(&manifests::slice("cache", "cache", "IPv4", servers(4)));
    let ring = LiveRing::create(
        &shop,
        "cache",
        json!({"replicationFactor": 4, "rebalance": stepwise("Acknowledged", 100)["rebalance"]}),
    );
    ring.settled(4);
    shop.apply(&manifests::slice("cache", "cache", "IPv4", servers(2)));
    shop.kubectl(&["annotate", "hashring", "cache", "hashring.dev/lost=h2,h3"]);

    // Going from four replicas to three has those who stay fetch. They have no pods to annotate.
    let (_, id) = ring.copying("");
    assert!(
        ring.condition("Degraded", true, "MembersDown")
            .ends_with("h2, h3")
    );
    let sidecar = Process::spawn(&mut shop.hashring(&[
        "sidecar",
        "--ring=cache",
        "--listen=127.0.0.1:0",
        "--admin-listen=127.0.0.1:0",
    ]));
    for member in ["h0", "h1"] {
        wait_until("the confirmation", || confirm(&sidecar, member, &id) == 200);
    }
    assert_eq!(ring.settled(2).names(), ["h0", "h1"]);
}
