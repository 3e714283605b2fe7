use serde_json::{Value, json};

use crate::harness::Cluster;
use crate::ring::LiveRing;
use crate::support::rings::{manifest, members};
use crate::support::wait_until;

#[test]
fn an_invalid_hash_ring_is_refused_with_the_name_of_the_field() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let apply = |name: &str, spec: &Value| {
        shop.try_kubectl(
            &["apply", "-f", "-"],
            manifest(name, spec.clone()).to_string(),
        )
    };
    let with = |field: &str, value: Value| json!({"service": {"name": "cache"}, field: value});
    let listed = |members: Value| json!({"members": members});
    let cases = [
        (json!({}), "exactly one of service and members"),
        (
            with("members", json!([{"name": "a"}])),
            "exactly one of service and members",
        ),
        (
            with("replicationFactor", json!(10)),
            "spec.replicationFactor",
        ),
        (
            with("replicationFactor", json!(0)),
            "spec.replicationFactor",
        ),
        (with("replicationFator", json!(2)), "spec.replicationFator"),
        (with("vnodes", json!(0)), "spec.vnodes"),
        (with("algorithm", json!("Modulo")), "spec.algorithm"),
        (with("hash", json!("CRC16")), "spec.hash"),
        (with("hashTag", json!("{")), "spec.hashTag"),
        (with("classic", json!({})), "spec.classic"),
        (with("ketama", json!({})), "spec.ketama"),
        (
            with("configMapName", json!("other/ring")),
            "spec.configMapName",
        ),
        (
            with("topology", json!({"keys": ["a", "a"]})),
            "spec.topology.keys",
        ),
        (
            with("membership", json!({"settleTime": "-2s"})),
            "spec.membership.settleTime",
        ),
        (
            with("membership", json!({"removeAfter": "1d"})),
            "spec.membership.removeAfter",
        ),
        (
            with("membership", json!({"maxRemovePercent": 101})),
            "spec.membership.maxRemovePercent",
        ),
        (
            with("rebalance", json!({"maxMovePercent": 0})),
            "spec.rebalance.maxMovePercent",
        ),
        (
            json!({"service": {"name": "other/cache"}}),
            "spec.service.name",
        ),
        (
            json!({"service": {"name": "cache", "namespace": "other"}}),
            "spec.service.namespace",
        ),
        (
            json!({"service": {"name": "c"}, "algorithm": "Jump", "rebalance": {"mode": "Paced"}}),
            "spec.rebalance.mode",
        ),
        (
            json!({"service": {"name": "c"}, "algorithm": "Ketama", "hash": "XXH3"}),
            "spec.hash",
        ),
        (
            json!({"service": {"name": "c"}, "algorithm": "Classic", "classic": {"label": "{member}"}}),
            "spec.classic.label",
        ),
        (
            json!({"members": [{"name": "a"}], "scale": {"statefulSet": "a", "replicas": 1}}),
            "spec.scale",
        ),
        (listed(json!([])), "spec.members"),
        (
            listed(json!([{"name": "a"}, {"name": "a"}])),
            "spec.members[1]",
        ),
        (listed(json!([{"name": "a\tb"}])), "spec.members[0].name"),
        (
            listed(json!([{"name": "a", "weight": 0}])),
            "spec.members[0].weight",
        ),
        (
            listed(json!([{"name": "a", "weight": "heavy"}])),
            "spec.members[0].weight",
        ),
        (
            listed(members((0..2001).map(|index| format!("h{index}:1")), 3).into()),
            "spec.members",
        ),
    ];
    for (spec, field) in cases {
        let refusal = apply("bad", &spec).expect_err(field);
        assert!(refusal.contains(field), "{field}: {refusal}");
    }
    assert!(
        apply(&"n".repeat(64), &with("paused", json!(false)))
            .unwrap_err()
            .contains("metadata.name")
    );

    apply("good", &json!({"service": {"name": "cache"}, "algorithm": "Ketama", "ketama": {"dialect": "Twemproxy"}, "hash": "MD5"})).unwrap();
    let stored = shop.get("HashRing", "good");
    assert_eq!(
        stored["spec"]["membership"],
        json!({"settleTime": "2s", "removeAfter": "5m", "maxRemovePercent": 25})
    );
    assert_eq!(
        stored["status"],
        json!({"observedGeneration": -1}),
        "a ring that no operator has seen must not look ready"
    );
    for change in [
        json!({"hash": "TwemproxyFNV1a"}),
        json!({"hash": null}),
        json!({"algorithm": "Classic", "ketama": null}),
        json!({"configMapName": "new"}),
    ] {
        assert!(
            shop.try_patch("HashRing", "good", json!({"spec": change}))
                .unwrap_err()
                .contains("immutable")
        );
    }
}

#[test]
fn a_missing_service_or_port_is_a_condition_and_overwrites_nothing() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let (shop, other) = (cluster.namespace("shop"), cluster.namespace("other"));
    other.stateful_set("cache", 3);
    let ring = LiveRing::create(&shop, "cache", json!({}));
    assert!(
        ring.condition("Stalled", true, "ServiceNotFound")
            .contains(r#"no Service "cache" in namespace "shop""#)
    );
    ring.condition("Ready", false, "ServiceNotFound");
    assert!(
        shop.try_get("ConfigMap", "cache-ring").is_err()
            && other.try_get("ConfigMap", "cache-ring").is_err()
    );

    shop.stateful_set("cache", 3);
    let before = ring.settled(3);
    ring.patch(json!({"service": {"port": "typo"}}));
    assert!(
        ring.condition("Stalled", true, "PortNotFound")
            .contains(r#"["app"]"#)
    );
    assert_eq!(ring.now(), before);
    ring.patch(json!({"service": {"port": null}}));
    shop.patch("Service", "cache", json!({"spec": {"ports": [{"name": "app", "port": 8080}, {"name": "admin", "port": 9090}]}}));
    ring.condition("Stalled", true, "PortAmbiguous");
    ring.patch(json!({"service": {"port": "admin"}}));
    let after = ring.when("the new port", |ring| {
        ring.members()
            .iter()
            .all(|member| crate::ring::text(&member["address"]).ends_with(":9090"))
    });
    after.assert_unmoved_since(&before);

    ring.patch(json!({"scale": {"statefulSet": "cache", "replicas": 1}}));
    assert!(
        ring.condition("Stalled", true, "ScaleNotPermitted")
            .contains("rbac.scaleStatefulSets")
    );
    ring.now().assert_unmoved_since(&before);
}

#[test]
fn a_config_map_that_is_not_ours_is_left_alone() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let theirs = shop.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "cache-ring"}, "data": {"ring.json": "theirs"}}));
    shop.stateful_set("cache", 3);
    let ring = LiveRing::create(&shop, "cache", json!({}));
    ring.condition("Stalled", true, "ConfigMapNotOurs");
    ring.events("ConfigMapNotOurs");
    assert_eq!(shop.get("ConfigMap", "cache-ring"), theirs);

    shop.delete("ConfigMap", "cache-ring");
    let first = ring.settled(3);
    let rival = LiveRing::create(
        &shop,
        "rival",
        json!({"service": {"name": "cache"}, "configMapName": "cache-ring", "replicationFactor": 1}),
    );
    rival.condition("Stalled", true, "ConfigMapNotOurs");
    assert_eq!(ring.now(), first);
}

#[test]
fn a_ring_that_cannot_be_placed_keeps_its_last_ownership_and_says_why() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let listed = |count, zones| members((0..count).map(|index| format!("h{index}:1")), zones);

    let strict = LiveRing::create(
        &shop,
        "strict",
        json!({"service": null, "members": listed(6, 3), "topology": {"policy": "RequireSpread"}}),
    );
    let before = strict.settled(6);
    strict.patch(json!({"members": listed(6, 2)}));
    strict.condition("Stalled", true, "SpreadImpossible");
    assert_eq!(strict.now(), before);

    let jump = LiveRing::create(
        &shop,
        "jump",
        json!({"service": null, "members": listed(4, 1), "algorithm": "Jump"}),
    );
    let before = jump.settled(4);
    jump.patch(json!({"members": listed(4, 1)[1..]}));
    assert!(
        jump.condition("Stalled", true, "JumpOrder")
            .contains("\"m0\"")
    );
    assert_eq!(jump.now(), before);

    let mut uneven = listed(9, 2);
    uneven[8]["zone"] = "lone".into();
    let uneven = LiveRing::create(&shop, "uneven", json!({"service": null, "members": uneven}));
    assert!(
        uneven
            .condition("Ready", true, "Published")
            .contains("has m8 hold 100.0% of the keys")
    );
    assert_eq!(uneven.status()["spreadCost"], "200.0%");
}

#[test]
fn a_hash_ring_that_does_not_even_parse_affects_no_other() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    // As if it had been stored under a later release's CRD.
    let mut crd = cluster
        .try_request(
            "GET",
            &shop.path("CustomResourceDefinition", "hashrings.hashring.dev"),
            None,
        )
        .unwrap();
    let algorithms = crd.pointer_mut(
        "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/algorithm/enum",
    );
    algorithms
        .unwrap()
        .as_array_mut()
        .unwrap()
        .push("Future".into());
    shop.patch(
        "CustomResourceDefinition",
        "hashrings.hashring.dev",
        json!({"spec": crd["spec"]}),
    );
    wait_until("the wider CRD", || {
        shop.try_apply(&manifest(
            "broken",
            json!({"service": {"name": "cache"}, "algorithm": "Future"}),
        ))
        .is_ok()
    });

    let _operator = cluster.operator();
    LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    assert!(
        LiveRing {
            namespace: &shop,
            name: "broken"
        }
        .condition("Stalled", true, "InvalidSpec")
        .starts_with("spec.algorithm")
    );
}
