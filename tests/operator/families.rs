//! The main job on control planes with IPv6, each in a network of its own.

use serde_json::json;

use crate::harness::{Cluster, RELEASE, SYSTEM_NAMESPACE, chart, in_private_network, manifests};
use crate::ring::{LiveRing, pods, text};
use crate::support::process::{Process, run};
use crate::support::tools::program;
use crate::support::{get, get_json, wait_until};

fn main_job(families: &[&str], probed_at: &[&str]) {
    let cluster = Cluster::of_families(families);
    cluster.install(&chart(), &[]);
    let _operator = Process::spawn(&mut cluster.operator_command(SYSTEM_NAMESPACE, RELEASE));
    let shop = cluster.namespace("shop");
    let mut service = manifests::service("cache");
    service["spec"]["ipFamilyPolicy"] = "PreferDualStack".into();
    shop.apply(&service);
    shop.apply(&manifests::stateful_set("cache", 6));
    shop.wait_for_endpoints("cache", 6 * families.len());
    let ring = LiveRing::create(&shop, "cache", json!({}));
    let six = ring.settled(6);
    let ip = text(&shop.get("Pod", "cache-0")["status"]["podIP"]);
    assert_eq!(six.member("cache-0")["address"], format!("[{ip}]:8080"));

    let sidecar = shop.sidecar(
        "cache",
        &["--admin-listen=[::]:7072", "--listen=[::1]:7070"],
    );
    shop.kubectl(&["scale", "statefulset", "cache", "--replicas=9"]);
    let nine = ring.settled(9);
    nine.assert_in_three_zones();
    let (moved, takers) = nine.moved_since(&six);
    assert!((moved - 1.0 / 3.0).abs() < 0.001, "{moved}");
    assert_eq!(Vec::from_iter(takers), pods("cache", 6..9));
    let lookup = format!("http://{}/v1/lookup?key=k", sidecar.address("lookup"));
    wait_until("the sidecar to follow", || {
        get_json(&lookup)["revision"] == nine.revision()
    });
    for (host, port) in probed_at
        .iter()
        .flat_map(|host| [(host, 7071), (host, 7072)])
    {
        assert_eq!(get(&format!("http://{host}:{port}/readyz")).0, 200);
    }
    assert!(run(&mut shop.hashring(&["status", "cache"])).contains("cache-8"));
}

#[test]
fn the_main_job_runs_with_ipv6_alone() {
    in_private_network("the_main_job_runs_with_ipv6_alone", || {
        run(program("ip").args(["-4", "address", "flush", "dev", "lo"]));
        main_job(&["IPv6"], &["[::1]"]);
    });
}

#[test]
fn the_main_job_runs_with_both_families() {
    in_private_network("the_main_job_runs_with_both_families", || {
        // Where this is set, an IPv6 socket takes no IPv4 unless it asks to.
        std::fs::write("/proc/sys/net/ipv6/bindv6only", "1").expect("the network is ours");
        main_job(&["IPv6", "IPv4"], &["[::1]", "127.0.0.1"]);
    });
}
