//! `hashring dashboard`, against a real API server.

use serde_json::json;

use crate::browser::Browser;
use crate::fixtures::{assert_says, condition, publish, ring, set_status};
use crate::harness::{Cluster, Namespace};
use crate::support::process::{Process, hashring, try_run};
use crate::support::{eventually, get, http};

/// The dashboard, and the address that it printed.
pub fn start(namespace: &Namespace) -> (Process, String) {
    let dashboard = Process::spawn(&mut namespace.hashring(&["dashboard", "--listen=127.0.0.1:0"]));
    let url = eventually("the dashboard's address", || {
        let log = dashboard.log();
        let url = log
            .strip_suffix('\n')
            .and_then(|line| line.split_once(" are at "));
        url.map(|(_, url)| url.to_owned()).ok_or(log.clone())
    });
    (dashboard, url)
}

#[test]
fn an_address_that_is_not_loopback_is_refused() {
    for address in ["0.0.0.0:0", "[::]:0", "7080"] {
        let mut dashboard = hashring();
        dashboard.args(["dashboard", "--kubeconfig=absent", "--listen", address]);
        let refusal = try_run(&mut dashboard, b"").expect_err(address);
        assert_says(&refusal, "must be a loopback address");
    }
}

/// A control plane is slow to start, so these share one.
#[test]
fn the_dashboard_serves_a_namespace() {
    let cluster = Cluster::start();
    let namespace = cluster.namespace("shop");
    publish(&cluster.namespace("other"), "elsewhere", &ring(3));
    let (mut dashboard, url) = start(&namespace);

    a_foreign_host_is_refused(&url);
    missing_rights_are_reported_at_the_start(&namespace);
    every_ring_is_listed_and_opens_from_the_keyboard(&namespace, &url);

    dashboard.signal("TERM");
    assert!(dashboard.exit_status().success());
}

fn a_foreign_host_is_refused(url: &str) {
    for (host, expected) in [
        ("localhost:9000", 200),
        ("[::1]:7080", 200),
        ("example.com", 403),
        ("localhost.example.com:7080", 403),
    ] {
        for path in ["", "ui/rings"] {
            let response = http()
                .get(format!("{url}{path}"))
                .header("host", host)
                .call();
            assert_eq!(response.expect(host).status(), expected, "{host}");
        }
    }
}

fn missing_rights_are_reported_at_the_start(namespace: &Namespace) {
    let kubeconfig = namespace.service_account("nobody", &[]);
    let mut dashboard = namespace.cluster.hashring_as(&kubeconfig);
    let refusal = try_run(dashboard.args(["dashboard", "--listen=127.0.0.1:0"]), b"");
    assert_says(&refusal.expect_err("no rights"), "cannot list resource");
}

fn every_ring_is_listed_and_opens_from_the_keyboard(namespace: &Namespace, url: &str) {
    let mut browser = Browser::open(url);
    browser.sees("#rings-note", "This namespace has no HashRing");
    publish(namespace, "cache", &ring(6));
    publish(namespace, "sessions", &ring(3));
    browser.sees("#rings a", "sessions");
    assert_eq!(browser.texts("#rings a"), ["cache", "sessions"]);
    assert_eq!(get(&format!("{url}ui/summary?ring=elsewhere")).0, 404);

    browser.send("press", "Tab");
    let degraded = condition("Degraded", "True", "MembersDown", "<i>m4</i>");
    set_status(
        namespace,
        "cache",
        json!({"up": "5/6", "conditions": [degraded]}),
    );
    browser.sees("#rings tr", "cache Balanced 5/6");
    assert_eq!(browser.focused(), "ring-cache");

    browser.send("press", "Enter");
    browser.sees("h1", "shop/cache");
    browser.sees("#notices", "MembersDown: <i>m4</i>");
    browser.send("press", "/");
    browser.send("type", "user:42");
    browser.sees_count("#landing li", 3);
    browser.assert_no_errors();

    namespace.cluster.stop_api_server();
    browser.sees("#trouble", "cannot reach the API server");
    browser.sees("#freshness", "Stale");
    browser.sees("#facts", "6 of 6");
}
