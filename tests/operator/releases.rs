//! Two releases of the chart in one cluster.

use serde_json::json;

use crate::harness::{Cluster, RELEASE, SYSTEM_NAMESPACE, chart};
use crate::ring::LiveRing;
use crate::support::process::{Process, try_run};
use crate::support::{metric, wait_until};

fn try_install(
    cluster: &Cluster,
    name: &str,
    namespace: &str,
    values: &str,
) -> Result<Process, String> {
    let values = format!("crds.enabled=false,leaderElection.leaseDuration=3s,{values}");
    let install = [
        "install",
        name,
        &chart(),
        "-n",
        namespace,
        "--create-namespace",
        "--set",
        &values,
    ];
    try_run(cluster.client("helm").args(install), b"")?;
    let mut command = cluster.operator_command(namespace, name);
    Ok(Process::spawn(command.arg("--admin-listen=127.0.0.1:0")))
}

#[test]
fn releases_of_one_name_work_over_disjoint_namespaces_and_are_refused_over_the_same() {
    let cluster = Cluster::bare();
    let [shop, search] = ["shop", "search"].map(|name| cluster.namespace(name));
    cluster.install(
        &chart(),
        &[
            "--set",
            "watchNamespaces={shop},admissionPolicy.enabled=true",
        ],
    );
    let _first = cluster.operator();
    let _second = try_install(
        &cluster,
        RELEASE,
        "second",
        "watchNamespaces={search},admissionPolicy.enabled=true",
    )
    .unwrap();
    for (namespace, home) in [(&shop, SYSTEM_NAMESPACE), (&search, "second")] {
        let (ring, _) = LiveRing::over_stateful_set(namespace, "cache", 3, json!({}));
        assert_eq!(ring.status()["operator"], format!("{home}/{RELEASE}"));
    }
    let refusal = try_install(&cluster, RELEASE, "third", "watchNamespaces={shop}")
        .err()
        .unwrap();
    assert!(
        refusal.contains(r#"in namespace "shop" exists"#),
        "{refusal}"
    );
}

#[test]
fn releases_that_overlap_say_so_and_only_one_acts_until_the_other_is_gone() {
    let cluster = Cluster::start_with(&["--set", "leaderElection.leaseDuration=3s"]);
    let first = cluster.operator();
    let shop = cluster.namespace("shop");
    // The second release would stall this ring, so each would undo the other's conditions.
    let by_rack = json!({"topology": {"keys": ["example.com/rack"]}});
    let (ring, before) = LiveRing::over_stateful_set(&shop, "cache", 3, by_rack);
    let second = try_install(&cluster, "hashring-second", "second", "nodeLabels=false").unwrap();
    let message = ring.condition("Degraded", true, "OperatorsOverlap");
    assert!(message.contains("hashring-system/hashring-operator and second/hashring-second"));

    ring.condition("Stalled", false, "Progressing");
    let stalls = ring.events("NodeLabelsNotPermitted").len();
    ring.assert_follows_health("cache-0");
    let writes = |operator: &Process| {
        metric(
            &operator.address("admin"),
            r#"hashring_operator_writes_total{resource="hashrings"}"#,
        )
        .unwrap()
    };
    let earlier = writes(&second);
    wait_until("the second to sign again", || writes(&second) > earlier);
    ring.assert_follows_health("cache-0");
    assert_eq!(ring.events("NodeLabelsNotPermitted").len(), stalls);

    drop(first);
    ring.condition("Stalled", true, "NodeLabelsNotPermitted");
    ring.condition("Degraded", false, "Healthy");
    ring.now().assert_unmoved_since(&before);
}
