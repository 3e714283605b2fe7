//! The ring knows who holds the data, on real claims and pods.

use serde_json::{Value, json};

use crate::harness::{Cluster, Members, Namespace, RELEASE, manifests};
use crate::ring::{LiveRing, Snapshot, pods, stepwise, text};
use crate::storage::start;
use crate::support::process::{run, try_run};
use crate::support::{metric, wait_until};

fn store<'a>(shop: &'a Namespace<'a>, size: usize, overrides: Value) -> (LiveRing<'a>, Snapshot) {
    shop.stateful_set_with_claims("kv", size);
    let mut spec = stepwise("Acknowledged", 10);
    (overrides.as_object().expect("an object").iter())
        .for_each(|(field, value)| spec[field] = value.clone());
    let ring = LiveRing::create(shop, "kv", spec);
    let first = ring.settled(size);
    (ring, first)
}

/// The first ring that shows a member at another address.
fn back(ring: &LiveRing, before: &Snapshot, member: &str) -> Snapshot {
    ring.when("the member to be back", |ring| {
        let address = &ring.member(member)["address"];
        address.is_string() && *address != before.member(member)["address"]
    })
}

fn allow_on_claims(shop: &Namespace, verbs: Value) {
    let mut rules = shop.get("ClusterRole", RELEASE)["rules"].take();
    let mut all = rules.as_array_mut().expect("rules").iter_mut();
    all.find(|rule| rule["resources"] == json!(["persistentvolumeclaims"]))
        .expect("the rule")["verbs"] = verbs;
    shop.patch("ClusterRole", RELEASE, json!({"rules": rules}));
}

fn lookups(members: &Members) -> impl Iterator<Item = Value> {
    (0..100).map(|key| members.get(&format!("lookup?key={key}")))
}

fn names(list: &Value) -> Vec<String> {
    (list.as_array().expect("members").iter())
        .map(|member| text(&member["name"]))
        .collect()
}

#[test]
fn a_member_with_a_new_claim_is_unread_and_the_ring_degraded_until_it_is_refilled() {
    let cluster = Cluster::start();
    let operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) = store(&shop, 6, json!({}));
    let members = Members::of(&shop, "kv");

    shop.delete("Pod", "kv-4");
    assert_eq!(
        back(&ring, &first, "kv-4").holds("kv-4"),
        0.5,
        "it has its claim"
    );
    let before = ring.settled(6);
    shop.replace_volume("kv-4");
    assert_eq!(back(&ring, &before, "kv-4").holds("kv-4"), 0.0);
    assert_eq!(
        ring.condition("Degraded", true, "ShortOfCopies"),
        "50.0% of the keys are short of copies; yet to be refilled: kv-4"
    );
    ring.events("MemberEmpty");
    let series = r#"hashring_ring_keys_ratio{ring_namespace="shop",ring="kv",copies="quorum"}"#;
    assert_eq!(metric(&operator.address("admin"), series), Some(0.5));
    assert_eq!(ring.status()["copies"]["all"], "50.0%");
    let shown = run(&mut shop.hashring(&["status", "kv"]));
    assert!(
        shown.contains("50.0% of keys have all, 50.0% a quorum") && shown.contains("Up,Unfilled"),
        "{shown}"
    );

    let (_, id) = ring.copying("");
    wait_until("the sidecar to know", || {
        members.get("handoffs?member=kv-4")["id"] == id
    });
    let duties = members.get("handoffs?member=kv-4");
    assert_eq!(duties["fetch"].as_array().unwrap().len(), 1024);
    assert_eq!(
        (&duties["fetch"][0]["from"], &duties["fetch"][0]["quorum"]),
        (&Value::Null, &json!(2))
    );
    assert!(
        lookups(&members)
            .all(|it| !names(&it["replicas"]).contains(&"kv-4".into()) && it["quorum"] == 2)
    );
    assert!(lookups(&members).any(|it| names(&it["writeReplicas"]).contains(&"kv-4".into())));

    ring.settled_by(&members, 6).assert_unmoved_since(&first);
    ring.condition("Degraded", false, "Healthy");
    wait_until("the confirmation to be removed", || {
        shop.get("ConfigMap", "kv-confirmations")["data"].is_null()
    });
}

#[test]
fn a_member_is_not_shown_up_on_the_word_of_a_watch_of_claims_that_has_gone_silent() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    allow_on_claims(&shop, json!(["list"]));
    shop.stateful_set_with_claims("kv", 3);
    // It lists the claims as it starts, and hears no more of them.
    let _operator = start(&cluster);
    let (ring, first) = store(&shop, 3, json!({}));
    shop.replace_volume("kv-1");
    assert_eq!(back(&ring, &first, "kv-1").holds("kv-1"), 0.0);
}

#[test]
fn a_restarted_process_of_an_ephemeral_ring_is_refilled_and_a_sole_one_starts_empty() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let mut spec = stepwise("Acknowledged", 10);
    spec["storage"] = "Ephemeral".into();
    let (ring, first) = LiveRing::over_stateful_set(&shop, "kv", 3, spec.clone());
    (spec["service"], spec["replicationFactor"]) = (json!({"name": "kv"}), 1.into());
    let sole = LiveRing::create(&shop, "sole", spec);
    let sole_first = sole.settled(3);

    let mut status = shop.get("Pod", "kv-2")["status"].take();
    status["containerStatuses"][0]["restartCount"] = 1.into();
    let path = format!("{}/status", shop.path("Pod", "kv-2"));
    cluster
        .try_request("PATCH", &path, Some(&json!({"status": status})))
        .unwrap();
    ring.when("the member to be out of the rows", |ring| {
        ring.holds("kv-2") == 0.0
    });
    ring.condition("Degraded", true, "ShortOfCopies");
    ring.settled_by(&Members::of(&shop, "kv"), 3)
        .assert_unmoved_since(&first);

    sole.events("LossAccepted");
    sole.condition("Degraded", false, "Healthy");
    sole.now().assert_unmoved_since(&sole_first);
}

#[test]
fn refill_empties_a_member_and_the_loss_of_a_last_copy_waits_to_be_accepted() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) =
        LiveRing::over_stateful_set(&shop, "kv", 2, json!({"replicationFactor": 1}));
    let refill = |args: &[&str]| try_run(shop.hashring(&["refill", "kv"]).args(args), b"");
    assert!(
        refill(&["kv-0"])
            .unwrap_err()
            .contains("needs rebalance.mode Acknowledged or Fenced")
    );
    ring.patch(stepwise("Acknowledged", 10));
    ring.settled(2);
    assert!(refill(&["nobody"]).unwrap_err().contains("has no member"));

    assert!(
        refill(&["kv-0"])
            .unwrap()
            .ends_with("No copy survives of 50.0% of the keys\n")
    );
    let message = ring.condition("Stalled", true, "DataLost");
    assert!(
        message.starts_with("no copy survives of 50.0% of the keys, which belong to kv-0"),
        "{message}"
    );
    let members = Members::of(&shop, "kv");
    wait_until("the ring", || members.get("ring")["missing"].is_object());
    assert!(lookups(&members).any(|it| it["replicas"] == json!([]) && it["quorum"] == 1));
    assert_eq!(members.get("handoffs?member=kv-1")["release"], json!([]));

    assert_eq!(
        refill(&["kv-0", "--accept"]).unwrap(),
        "kv-0 holds 50.0% of the keys\n"
    );
    ring.condition("Degraded", false, "Healthy");
    ring.now().assert_unmoved_since(&first);
}

#[test]
fn members_whose_claims_are_all_new_count_as_holders() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) = store(&shop, 3, json!({}));
    shop.kubectl(&["delete", "statefulset", "kv", "--cascade=foreground"]);
    shop.kubectl(&["delete", "persistentvolumeclaims", "--all"]);
    let mut set = manifests::stateful_set_with_claims("kv", 3);
    set["spec"]["podManagementPolicy"] = "OrderedReady".into();
    shop.apply(&set);
    ring.events("AllClaimsNew");
    pods("kv", 0..3)
        .iter()
        .for_each(|pod| drop(back(&ring, &first, pod)));
    ring.settled(3).assert_unmoved_since(&first);
    ring.condition("Degraded", false, "Healthy");
}

#[test]
fn a_late_confirmation_does_not_count_for_a_receiver_that_has_been_replaced() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, first) = store(&shop, 3, json!({}));
    shop.scale("StatefulSet", "kv", 4);
    let (during, id) = ring.copying("");
    shop.replace_volume("kv-3");
    back(&ring, &during, "kv-3");
    ring.annotate_pod("kv-3", "handoff.hashring.dev/kv", json!(id));
    shop.patch(
        "ConfigMap",
        "kv-confirmations",
        json!({"data": {"handoff.kv-3": id}}),
    );
    ring.copying(&id);
    ring.let_pass("1s");
    ring.now().assert_unmoved_since(&first);
}

#[test]
fn with_a_zone_down_in_mid_handoff_every_key_can_be_read_and_written() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(&shop, "kv", 6, stepwise("Acknowledged", 100));
    shop.scale("StatefulSet", "kv", 9);
    ring.when("all to be copying", |ring| {
        ring.members().len() == 9 && ring.0["handoff"]["id"].is_string()
    });
    cluster.stop_zone("zone-b");
    let (down, members) = (
        ring.when("the outage", |ring| ring.down() == 3),
        Members::of(&shop, "kv"),
    );
    wait_until("the sidecar to know", || members.get("ring") == down.0);
    let up = |list: &Value| {
        list.as_array()
            .unwrap()
            .iter()
            .filter(|it| it["state"] == "Up")
            .count() as u64
    };
    for answer in lookups(&members) {
        assert!(
            Some(up(&answer["replicas"])) >= answer["quorum"].as_u64(),
            "{answer}"
        );
        assert!(
            Some(up(&answer["writeReplicas"])) >= answer["writeQuorum"].as_u64(),
            "{answer}"
        );
    }
    assert!(
        lookups(&members)
            .any(|it| names(&it["writeReplicas"]).len() == 2 && it["writeQuorum"] == 2)
    );
    wait_until("status to say so", || {
        ring.status()["copies"]["quorum"] == "100.0%"
    });
}

#[test]
fn an_operator_that_may_not_read_claims_works_and_says_what_it_cannot_see() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    allow_on_claims(&shop, json!(["get"]));
    let _operator = start(&cluster);
    let (ring, _) = store(&shop, 3, json!({}));
    ring.condition("Degraded", true, "ClaimsNotPermitted");
}
