//! `hashring status NAME`, against a real API server.

use serde_json::json;

use crate::fixtures::{
    assert_says, condition, draining_ring, publish, ring, set_status, spec, wait_for_table,
};
use crate::harness::{Cluster, Namespace, manifests};
use crate::support::eventually;
use crate::support::process::{Process, run, try_run};
use crate::support::rings::manifest;

/// A control plane is slow to start, so these share one.
#[test]
fn status_reads_the_hashring_and_its_config_map() {
    let cluster = Cluster::start();
    conditions_and_progress_come_from_the_hashring(&cluster.namespace("conditions"));
    a_missing_ring_is_explained(&cluster.namespace("missing"));
    a_sidecars_rights_are_enough_for_ownership(&cluster.namespace("rights"));
    a_watch_outlasts_the_api_server(&cluster.namespace("outage"));
}

fn conditions_and_progress_come_from_the_hashring(namespace: &Namespace) {
    publish(namespace, "cache", &draining_ring());
    let status = json!({
        "rebalance": {"remaining": "16.7%", "stepsLeft": 2, "handoffId": "h1", "waitingFor": ["m3"]},
        "conditions": [
            condition("Ready", "True", "Published", "all is well"),
            condition("Degraded", "False", "Healthy", ""),
            condition("Reconciling", "True", "WaitingForReceivers", "copying"),
            condition("Stalled", "True", "HandoffStuck", "m3 is \x1b[5mslow"),
        ],
    });
    set_status(namespace, "cache", status);
    let text = run(&mut namespace.hashring(&["status", "cache"]));
    assert_says(
        &text,
        r"Stalled HandoffStuck: m3 is \u{1b}[5mslow Reconciling WaitingForReceivers: copying Health",
    );
    assert_says(&text, "16.7% of copies still to move, in 2 steps");
    assert_says(&text, "id h1; waiting for m3");
    for quiet in ["all is well", "Degraded", "Unobserved"] {
        assert!(!text.contains(quiet), "{text}");
    }

    set_status(
        namespace,
        "cache",
        json!({"rebalance": {"handoffId": "h0"}}),
    );
    namespace.patch("HashRing", "cache", json!({"spec": {"paused": true}}));
    let text = run(&mut namespace.hashring(&["status", "cache"]));
    assert_says(&text, "the operator has not seen this spec yet");
    assert_says(&text, "spec.paused freezes ownership");
    assert!(!text.contains("waiting for m3"), "{text}");
}

fn a_missing_ring_is_explained(namespace: &Namespace) {
    for name in ["absent", "not a/name"] {
        let refusal = try_run(&mut namespace.hashring(&["status", name]), b"");
        assert_says(&refusal.expect_err(name), "there is no HashRing");
    }

    publish(namespace, "first", &ring(3));
    for (config_map, expected) in [
        ("elsewhere", "ConfigMap elsewhere does not exist"),
        (
            "first-ring",
            "ConfigMap first-ring belongs to HashRing first",
        ),
    ] {
        let spec = json!({"service": {"name": "cache"}, "configMapName": config_map});
        namespace.apply(&manifest(config_map, spec));
        let mut status = Process::spawn(&mut namespace.hashring(&["status", config_map]));
        assert!(!status.exit_status().success());
        assert_says(&status.log(), expected);
    }
}

fn a_sidecars_rights_are_enough_for_ownership(namespace: &Namespace) {
    publish(namespace, "cache", &ring(6));
    let kubeconfig = namespace.service_account("reader", &[manifests::read_ring_rule("cache")]);
    let mut status = namespace.cluster.hashring_as(&kubeconfig);
    status.args(["status", "cache"]);
    let text = eventually("the Role to take effect", || try_run(&mut status, b""));
    assert_says(&text, "6 of 6 members up");
    assert_says(&text, "conditions and progress are missing");
}

fn a_watch_outlasts_the_api_server(namespace: &Namespace) {
    let ring = ring(5);
    publish(namespace, "cache", &ring);
    let watch = Process::spawn(&mut namespace.hashring(&["status", "cache", "--watch"]));
    wait_for_table(&watch, "5 of 5 members up");

    namespace.cluster.stop_api_server();
    wait_for_table(&watch, "cannot reach the API server");
    assert_says(&wait_for_table(&watch, "5 of 5 members up"), "STALE");

    namespace.cluster.start_api_server();
    eventually("HashRings to be served", || {
        namespace.try_get("HashRing", "cache")
    });
    ring.rebuild(spec(6));
    publish(namespace, "cache", &ring);
    assert!(!wait_for_table(&watch, "6 of 6 members up").contains("STALE"));
}
