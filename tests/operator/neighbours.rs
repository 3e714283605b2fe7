//! A ring's fate depends only on its own objects.

use k8s_openapi::api::core::v1::Service;
use serde_json::{Value, json};

use crate::harness::{Cluster, Namespace, RELEASE, SilentWebhook, chart, manifests};
use crate::ring::LiveRing;
use crate::storage::{history, start};
use crate::support::process::Process;
use crate::support::rings::{manifest, members};
use crate::support::{get, metric, wait_until};

const SECRET: &str = "another-teams-secret";

fn failed_passes(operator: &Process) -> Option<f64> {
    let series = r#"hashring_operator_reconciles_total{result="error"}"#;
    metric(&operator.address("admin"), series)
}

/// Objects that the API server accepts, and that the usual types cannot hold.
fn create_odd_objects(team: &Namespace) {
    let patch_status = |kind: &str, status: Value| {
        let path = format!("{}/status", team.path(kind, "odd"));
        let patched = (team.cluster).try_request("PATCH", &path, Some(&json!({"status": status})));
        patched.expect("the status is accepted")
    };
    let mut service = manifests::bare_service("odd");
    service["metadata"]["annotations"] = json!({"note": SECRET});
    team.apply(&service);
    let condition = json!({"type": "Odd", "status": "True", "reason": "Odd", "message": SECRET});
    let service = patch_status("Service", json!({"conditions": [condition]}));
    assert!(serde_json::from_value::<Service>(service).is_err());

    team.apply(&manifests::slice("odd", "odd", "IPv4", Value::Null));
    let mut pod = manifests::pod("odd", "odd");
    pod["spec"]["nodeName"] = "zone-a-0".into();
    team.hold_terminating("odd", true);
    team.apply(&pod);
    // Its deletionTimestamp is centuries away.
    team.kubectl(&[
        "delete",
        "pod",
        "odd",
        "--wait=false",
        "--grace-period=9000000000",
    ]);

    // Deeper than serde_json will build a value. Each `~` is sent as a byte that UTF-8 does not have.
    let deep = format!("{}{{}}{}", r#"{"f:~":"#.repeat(300), "}".repeat(300));
    let labels = r#""labels":{"hashring.dev/ring":"cache"}"#;
    let managed = format!(
        r#""managedFields":[{{"manager":"odd","operation":"Update","apiVersion":"v1","fieldsType":"FieldsV1","fieldsV1":{deep}}}]"#
    );
    for (kind, object) in [
        (
            "ConfigMap",
            format!(r#"{{"metadata":{{"name":"odd",{labels},{managed}}}}}"#),
        ),
        (
            "Service",
            format!(r#"{{"metadata":{{"name":"bytes",{managed}}},"spec":{{"clusterIP":"None"}}}}"#),
        ),
        (
            "ControllerRevision",
            format!(
                r#"{{"metadata":{{"name":"odd",{labels}}},"revision":1,"data":{{"ring.json":["{SECRET}",{deep}]}}}}"#
            ),
        ),
    ] {
        let collection = team.path(kind, "");
        let create = [
            "create",
            "--raw",
            collection.trim_end_matches('/'),
            "-f",
            "-",
        ];
        let bytes = object
            .bytes()
            .map(|byte| if byte == b'~' { 0xff } else { byte });
        let stored = team
            .try_kubectl(&create, Vec::from_iter(bytes))
            .expect(kind);
        assert!(stored.contains(char::REPLACEMENT_CHARACTER), "{kind}");
    }
}

#[test]
fn objects_that_the_usual_types_cannot_hold_stop_no_watch_and_are_not_quoted() {
    let cluster = Cluster::start();
    let (shop, team) = (cluster.namespace("shop"), cluster.namespace("team"));
    let watching = start(&cluster);
    create_odd_objects(&shop);
    create_odd_objects(&team);
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    ring.assert_follows_health("cache-0");
    let first_log = watching.log();
    drop(watching);

    shop.delete("ConfigMap", "cache-ring");
    let listing = start(&cluster);
    ring.when("the ring to be restored", |ring| ring.restores(&before));
    ring.assert_follows_health("cache-0");
    for log in [first_log, listing.log()] {
        assert!(
            !log.contains(SECRET) && !log.contains("cannot watch"),
            "{log}"
        );
    }
    assert!(listing.log().contains("namespace=shop name=odd"));
}

#[test]
fn a_namespace_that_is_gone_or_refused_costs_only_itself() {
    let cluster = Cluster::bare();
    let [shop, gone, refused] = ["shop", "gone", "refused"].map(|name| cluster.namespace(name));
    cluster.install(&chart(), &["--set", "watchNamespaces={shop,gone,refused}"]);
    let operator = start(&cluster);
    let [(ring, _), (held, before)] =
        [&shop, &refused].map(|it| LiveRing::over_stateful_set(it, "cache", 3, json!({})));
    drop(operator);

    gone.delete("Namespace", "gone");
    wait_until("its Role to go", || gone.try_get("Role", RELEASE).is_err());
    let rules = refused.get("Role", RELEASE)["rules"].take();
    let fewer: Value =
        serde_json::from_str(&rules.to_string().replace("endpointslices", "none")).unwrap();
    refused.patch("Role", RELEASE, json!({"rules": fewer}));

    let operator = start(&cluster);
    let admin = operator.address("admin");
    let watched = |name: &str| {
        metric(
            &admin,
            &format!(r#"hashring_operator_namespace_watched{{ring_namespace="{name}"}}"#),
        )
    };
    ring.assert_follows_health("cache-0");
    assert!(
        held.condition("Stalled", true, "WatchRefused")
            .contains("endpointslices")
    );
    wait_until("the metric", || {
        ["shop", "gone", "refused"].map(watched) == [1.0, 0.0, 0.0].map(Some)
    });
    wait_until("readiness", || {
        get(&format!("http://{admin}/readyz")).0 == 200
    });
    assert!(
        operator.log().contains(r#"namespace="gone""#),
        "{}",
        operator.log()
    );
    assert_eq!(held.now(), before);

    refused.patch("Role", RELEASE, json!({"rules": rules}));
    held.assert_follows_health("cache-0");
}

#[test]
fn rings_whose_writes_hang_hold_up_no_other_and_say_so() {
    let cluster = Cluster::start();
    let operator = start(&cluster);
    let (shop, team) = (cluster.namespace("shop"), cluster.namespace("team"));
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    team.stateful_set("cache", 3);
    let names: Vec<String> = (0..40).map(|number| format!("r{number}")).collect();
    let spec = json!({"service": {"name": "cache"}, "vnodes": 8});
    let hanging: Vec<_> = (names
        .iter()
        .map(|name| LiveRing::create(&team, name, spec.clone())))
    .collect();
    hanging.iter().for_each(|ring| drop(ring.settled(3)));

    let _webhook = SilentWebhook::over(&team, &["configmaps"], "true");
    let sent = || {
        metric(
            &operator.address("admin"),
            r#"hashring_operator_writes_total{resource="configmaps"}"#,
        )
        .unwrap()
    };
    let before = sent();
    team.hold_unready("cache-0", true);
    wait_until("every write to be sent", || sent() >= before + 40.0);
    ring.assert_follows_health("cache-0");
    assert_eq!(
        failed_passes(&operator),
        Some(0.0),
        "it waited for a write to time out"
    );

    hanging[0].condition("Ready", false, "PublishFailing");
    team.delete("ValidatingWebhookConfiguration", "team");
    hanging[0].when("the write to pass", |ring| ring.down() == 1);
}

#[test]
fn a_history_that_hangs_or_is_refused_holds_up_nothing_else_and_a_condition_says_so() {
    let cluster = Cluster::start();
    let operator = start(&cluster);
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    let is_ours = "request.userInfo.username.endsWith('hashring-operator')";
    let _webhook = SilentWebhook::over(&shop, &["controllerrevisions", "events"], is_ours);
    shop.scale("StatefulSet", "cache", 4);
    ring.settled(4);
    ring.assert_follows_health("cache-0");
    assert_eq!(
        failed_passes(&operator),
        Some(0.0),
        "it waited for a write to time out"
    );

    let quota = json!({"hard": {"count/controllerrevisions.apps": "0"}});
    shop.apply(&json!({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "none"}, "spec": quota}));
    shop.delete("ValidatingWebhookConfiguration", "shop");
    wait_until("the quota to be told of", || {
        ring.condition("Degraded", true, "HistoryUnavailable")
            .contains("quota")
    });
    shop.hold_unready("cache-0", true);
    assert!(
        ring.condition("Degraded", true, "MembersDown")
            .contains("the history cannot be written")
    );
    shop.hold_unready("cache-0", false);

    shop.delete("ResourceQuota", "none");
    ring.condition("Degraded", false, "Healthy");
    assert_eq!(history(&shop).len(), 2);
}

#[test]
fn rings_of_millions_of_points_hold_up_neither_a_small_ring_nor_the_lease() {
    let cluster = Cluster::start();
    let operator = cluster.operator_with(|command| _ = command.arg("--lease-duration=6s"));
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    let listed = members((0..100).map(|index| format!("h{index}:1")), 3);
    let spec =
        json!({"members": listed, "algorithm": "Classic", "vnodes": 40960, "replicationFactor": 3});
    let names = ["a", "b", "c", "d", "e"];
    for name in names {
        shop.apply(&manifest(name, spec.clone()));
    }
    let huge = names.map(|name| LiveRing {
        namespace: &shop,
        name,
    });

    ring.assert_follows_health("cache-0");
    shop.scale("StatefulSet", "cache", 4);
    ring.settled(4);
    assert!(
        huge.iter().any(|ring| ring.check_settled(100).is_err()),
        "it waited for them all"
    );
    huge.iter().for_each(|ring| drop(ring.settled(100)));
    assert!(!operator.log().contains("lost the lease"));
}
