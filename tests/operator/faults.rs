use serde_json::json;

use crate::harness::{Cluster, RELEASE, SYSTEM_NAMESPACE};
use crate::relay::Relay;
use crate::ring::{LiveRing, pods};
use crate::support::process::Process;
use crate::support::{get, get_json, metric, wait_until};

fn leads(operator: &Process) -> bool {
    metric(&operator.address("admin"), "hashring_operator_leader") == Some(1.0)
}

fn alone(cluster: &Cluster) -> Process {
    cluster.operator_with(|command| _ = command.arg("--leader-election=false"))
}

fn members_served(sidecar: &Process) -> usize {
    get_json(&format!("http://{}/v1/ring", sidecar.address("lookup")))["members"]
        .as_array()
        .map_or(0, Vec::len)
}

#[test]
fn one_replica_leads_and_hands_over_when_it_stops_or_freezes() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let mut first = cluster.operator_with(|command| _ = command.arg("--lease-duration=1h"));
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    let brief = || cluster.operator_with(|command| _ = command.arg("--lease-duration=4s"));
    let second = brief();
    wait_until("the standby to be ready", || {
        get(&format!("http://{}/readyz", second.address("admin"))).0 == 200
    });
    assert!(leads(&first) && !leads(&second));

    // An hour's Lease can only pass this soon by being released.
    first.signal("TERM");
    assert!(first.exit_status().success());
    wait_until("the standby to lead", || leads(&second));

    second.signal("STOP");
    let third = brief();
    shop.scale("StatefulSet", "cache", 6);
    let newer = ring.settled(6);
    second.signal("CONT");
    wait_until("the frozen leader to stand down", || !leads(&second));
    assert!(leads(&third));
    assert_eq!(ring.now(), newer);
}

#[test]
fn without_any_lease_a_thawed_operator_cannot_overwrite_a_newer_ring() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let frozen = alone(&cluster);
    let (ring, _) = LiveRing::over_stateful_set(
        &shop,
        "cache",
        6,
        json!({"membership": {"settleTime": "1ms", "removeAfter": "4s"}}),
    );
    // It freezes with a removal that will be overdue when it thaws.
    shop.hold_unready("cache-0", true);
    ring.condition("Degraded", true, "MembersDown");
    frozen.signal("STOP");

    shop.hold_unready("cache-0", false);
    shop.scale("StatefulSet", "cache", 9);
    let other = alone(&cluster);
    let newer = ring.settled(9);
    ring.let_pass("4s");
    drop(other);
    frozen.signal("CONT");
    ring.let_pass("1s");
    assert_eq!(ring.now(), newer);
}

#[test]
fn killing_the_operator_at_any_moment_changes_no_outcome() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let operator = alone(&cluster);
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 6, json!({}));
    drop(operator);

    // Each life ends at a random point, far sooner than either timer runs out.
    let mut random = fastrand::Rng::with_seed(5);
    let mut crash_until = |what: &str, done: &dyn Fn() -> bool| {
        wait_until(what, || {
            let operator = alone(&cluster);
            let last_words = ["leading", "caches are in sync"][random.usize(..4).min(1)];
            wait_until("the operator to start", || {
                operator.log().contains(last_words)
            });
            (0..random.usize(..25)).for_each(|_| drop(ring.status()));
            done()
        });
    };
    ring.patch(json!({"membership": {"settleTime": "3s", "removeAfter": "3s"}}));
    shop.scale("StatefulSet", "cache", 9);
    shop.wait_for_endpoints("cache", 9);
    crash_until("the pending joins", &|| ring.status()["members"] == 9);
    let nine = ring.now();
    assert_eq!(nine.revision(), before.revision() + 1);
    assert_eq!(
        Vec::from_iter(nine.moved_since(&before).1),
        pods("cache", 6..9)
    );

    shop.hold_unready("cache-0", true);
    crash_until("the removal", &|| ring.status()["members"] == 8);
    assert_eq!(
        (ring.now().revision(), ring.now().names()),
        (nine.revision() + 1, pods("cache", 1..9))
    );
}

#[test]
fn nothing_is_published_until_every_cache_has_synced() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let operator = alone(&cluster);
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    drop(operator);
    let stored = shop.get("ConfigMap", "cache-ring");

    let roles = shop.list("ClusterRole");
    let reads_slices = |rule: &serde_json::Value| {
        rule["resources"]
            .as_array()
            .is_some_and(|names| names.contains(&json!("endpointslices")))
    };
    let role = roles
        .iter()
        .find(|role| {
            role["metadata"]["name"]
                .as_str()
                .unwrap()
                .starts_with(RELEASE)
                && role["rules"].as_array().unwrap().iter().any(reads_slices)
        })
        .unwrap();
    let name = role["metadata"]["name"].as_str().unwrap();
    let others: Vec<_> = role["rules"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|rule| !reads_slices(rule))
        .collect();
    shop.patch("ClusterRole", name, json!({"rules": others}));

    let operator = alone(&cluster);
    let admin = operator.address("admin");
    wait_until("several failed lists", || {
        metric(
            &admin,
            r#"hashring_operator_watch_errors_total{resource="endpointslices"}"#,
        ) >= Some(4.0)
    });
    assert_eq!(get(&format!("http://{admin}/readyz")).0, 503);
    assert_eq!(shop.get("ConfigMap", "cache-ring"), stored);

    shop.patch("ClusterRole", name, json!({"rules": role["rules"]}));
    shop.scale("StatefulSet", "cache", 4);
    ring.settled(4);
}

#[test]
fn sidecars_answer_while_the_api_server_is_down_and_everything_catches_up() {
    let cluster = Cluster::start();
    let _operator = cluster.operator_with(|command| _ = command.arg("--lease-duration=4s"));
    let shop = cluster.namespace("shop");
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    let sidecar = shop.sidecar("cache", &[]);
    wait_until("the first ring", || members_served(&sidecar) == 3);
    let (admin, lookup) = (
        sidecar.address("admin"),
        format!("http://{}/v1/lookup?key=k", sidecar.address("lookup")),
    );
    let staleness = || metric(&admin, "hashring_sidecar_ring_staleness_seconds").unwrap();
    let mut answer = get_json(&lookup);
    assert_eq!((answer["quorum"].as_u64(), staleness()), (Some(2), 0.0));

    cluster.stop_api_server();
    wait_until("staleness to grow", || staleness() > 5.0);
    let later = get_json(&lookup);
    assert!(later["staleSeconds"].as_f64() > Some(5.0), "{later}");
    answer["staleSeconds"] = later["staleSeconds"].clone();
    assert_eq!(
        (later, get(&format!("http://{admin}/readyz")).0),
        (answer, 200)
    );
    cluster.start_api_server();
    cluster.restart_controller_manager();

    shop.scale("StatefulSet", "cache", 6);
    assert_eq!(
        Vec::from_iter(ring.settled(6).moved_since(&before).1),
        pods("cache", 3..6)
    );
    wait_until("the sidecar to catch up", || {
        members_served(&sidecar) == 6 && staleness() == 0.0
    });
}

#[test]
fn the_operator_and_sidecars_recover_from_watches_that_go_silent() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let relay = Relay::to(&cluster);
    let operator_config = relay.reroute(&cluster.kubeconfig_for(SYSTEM_NAMESPACE, RELEASE));
    let _operator = cluster.operator_with(|command| {
        _ = command
            .env("KUBECONFIG", &operator_config)
            .arg("--leader-election=false")
    });
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 3, json!({}));
    let reader = relay.reroute(&shop.service_account(
        "reader",
        &[crate::harness::manifests::read_ring_rule("cache")],
    ));
    let sidecar = shop.sidecar("cache", &["--kubeconfig", reader.to_str().unwrap()]);
    wait_until("the first ring", || members_served(&sidecar) == 3);

    relay.silence_open_connections();
    shop.scale("StatefulSet", "cache", 5);
    // A lookup says so before the silence counts as a failure.
    let lookup = format!("http://{}/v1/lookup?key=k", sidecar.address("lookup"));
    wait_until("a lookup to say that it may be stale", || {
        get_json(&lookup)["staleSeconds"].as_f64() > Some(2.0) && members_served(&sidecar) == 3
    });
    ring.settled(5);
    wait_until("the sidecar to catch up", || members_served(&sidecar) == 5);
}
