//! The terminal and the page while the real operator follows a StatefulSet.

use serde_json::json;

use crate::browser::Browser;
use crate::dashboard;
use crate::fixtures::wait_for_table;
use crate::harness::Cluster;
use crate::support::eventually;
use crate::support::process::Process;
use crate::support::rings::manifest;

#[test]
fn scaling_failing_and_draining_show_as_they_happen() {
    let cluster = Cluster::start();
    let namespace = cluster.namespace("shop");
    namespace.stateful_set("cache", 5);
    let spec = json!({"service": {"name": "cache"}, "replicationFactor": 3});
    namespace.apply(&manifest("cache", spec));
    let watch = Process::spawn(&mut namespace.hashring(&["status", "cache", "--watch"]));
    let (_dashboard, url) = dashboard::start(&namespace);
    let mut browser = Browser::open(&format!("{url}?ring=cache"));
    wait_for_table(&watch, "the operator has not seen this spec yet");
    browser.sees("#notices", "ConfigMap cache-ring does not exist");

    let _operator = cluster.operator();
    wait_for_table(&watch, "5 of 5 members up");
    browser.sees("#facts", "5 of 5");

    namespace.scale("StatefulSet", "cache", 6);
    wait_for_table(
        &watch,
        "16.7% of copies moved, least possible 16.7% (1 joined, ",
    );
    browser.sees("#flows", "cache-2 → cache-5");

    namespace.hold_unready("cache-4", true);
    wait_for_table(&watch, "Degraded MembersDown");
    wait_for_table(&watch, "5 of 6 members up; every key has a quorum");
    browser.sees("#notices", "cache-4");
    namespace.hold_unready("cache-4", false);

    let rebalance = json!({"mode": "Acknowledged", "interval": "1s"});
    namespace.patch(
        "HashRing",
        "cache",
        json!({"spec": {"rebalance": rebalance}}),
    );
    let drain = json!({"metadata": {"annotations": {"hashring.dev/drain": "true"}}});
    // The HashRing and the pod reach the operator through separate watches.
    eventually("the operator to see the new mode", || {
        let seen = namespace.get("HashRing", "cache")["status"]["observedGeneration"].take();
        (seen == 2).then_some(()).ok_or(seen.to_string())
    });
    namespace.patch("Pod", "cache-0", drain);
    for expected in [
        "[Copying]",
        "; waiting for cache-3",
        "still to move",
        "cache-0 Leaving",
    ] {
        wait_for_table(&watch, expected);
    }
    browser.sees("#facts", "waiting for cache-3");
    browser.assert_no_errors();
}
