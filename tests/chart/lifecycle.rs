//! Installing, upgrading and uninstalling.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::files::{documents, items, offline_helm, read, text};
use crate::harness::{Cluster, Namespace, RELEASE, SYSTEM_NAMESPACE, chart};
use crate::rings::{create_ring, ready_ring};
use crate::support::process::{Process, run};
use crate::support::tools::in_checkout;
use crate::support::{eventually, get, wait_until};

const CRD: &str = "hashrings.hashring.dev";

fn installed_schema(namespace: &Namespace) -> Value {
    namespace.get("CustomResourceDefinition", CRD)["spec"]["versions"][0]["schema"].take()
}

fn passes_probe(operator: &Process, probe: &Value) {
    let path = text(&probe["httpGet"]["path"]);
    let url = format!("http://{}{path}", operator.address("admin"));
    wait_until(&url, || get(&url).0 == 200);
}

fn stop(mut operator: Process) {
    operator.signal("TERM");
    assert!(operator.exit_status().success());
}

#[test]
fn the_packaged_chart_installs_under_restricted_pod_security_and_runs_a_ring() {
    let folder = TempDir::new().expect("a temporary folder");
    let destination = folder.path().display().to_string();
    offline_helm(&["package", &chart(), "--destination", &destination]).expect("it packages");
    let package = format!("{destination}/{RELEASE}-{}.tgz", env!("CARGO_PKG_VERSION"));

    let cluster = Cluster::bare();
    let notes = cluster.install(&package, &["--wait", "--timeout=90s"]);
    let system = cluster.namespace(SYSTEM_NAMESPACE);
    let deployment = system.get("Deployment", RELEASE);
    assert_eq!(deployment["status"]["readyReplicas"], 2);
    wait_until("the budget to allow one eviction", || {
        system.get("PodDisruptionBudget", RELEASE)["status"]["disruptionsAllowed"] == 1
    });

    // The standby too, or `--wait` would never return on a real cluster.
    let replicas = [cluster.operator(), cluster.operator()];
    let container = &deployment["spec"]["template"]["spec"]["containers"][0];
    for replica in &replicas {
        passes_probe(replica, &container["livenessProbe"]);
        passes_probe(replica, &container["readinessProbe"]);
    }

    let namespace = cluster.namespace("default");
    namespace.stateful_set("cache", 3);
    let suggested = notes.split("EOF").nth(1).expect("the notes offer a ring");
    let applied = namespace.try_kubectl(&["apply", "-f", "-"], suggested);
    applied.expect("the ring in the notes is valid");
    ready_ring(&namespace, "cache", 3);

    namespace.delete("HashRing", "cache");
    wait_until("the ring's ConfigMap to be collected", || {
        namespace.try_get("ConfigMap", "cache-ring").is_err()
    });
}

#[test]
fn an_upgrade_updates_the_crd_and_keeps_ownership() {
    let folder = TempDir::new().expect("a temporary folder");
    let old_chart = folder.path().join("old");
    run(Command::new("cp").arg("-R").arg(chart()).arg(&old_chart));
    let current = read(in_checkout(&format!("crds/{CRD}.yaml")));
    let mut old = documents(&current).remove(0);
    old["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["description"] = "Old".into();
    let old_crd = old_chart.join(format!("files/{CRD}.yaml"));
    std::fs::write(old_crd, old.to_string()).expect("the CRD is written");

    let cluster = Cluster::bare();
    cluster.install(&old_chart.display().to_string(), &[]);
    let namespace = cluster.namespace("shop");
    assert_eq!(
        installed_schema(&namespace)["openAPIV3Schema"]["description"],
        "Old"
    );
    let operator = cluster.operator();
    create_ring(&namespace);
    ready_ring(&namespace, "cache", 3);
    // A ring with a history, which starting afresh would not reproduce.
    namespace.scale("StatefulSet", "cache", 5);
    let before = ready_ring(&namespace, "cache", 5);
    let ranges = || run(&mut namespace.hashring(&["ranges", "cache"]));
    let ranges_before = ranges();

    let upgrade = ["upgrade", RELEASE, &chart(), "-n", SYSTEM_NAMESPACE];
    cluster.helm(&[&upgrade[..], &["--set", "log.format=json", "--wait"]].concat());
    stop(operator);
    let operator = cluster.operator();
    // A change of health shows when the new operator has published.
    namespace.hold_unready("cache-0", true);
    let after = eventually("the new operator to publish", || {
        let ring = namespace.published_ring("cache")?;
        let has_down = items(&ring["members"])
            .iter()
            .any(|member| member["state"] == "Down");
        has_down.then_some(ring).ok_or_else(|| operator.log())
    });

    assert_eq!(after["revision"], before["revision"]);
    assert!(ranges() == ranges_before, "ownership changed");
    // The generated file as the server stores it, which spells 1.0 as 1.
    let dry_run = ["replace", "--dry-run=server", "-o", "json", "-f", "-"];
    let stored = cluster.try_kubectl(&dry_run, current);
    let stored: Value = serde_json::from_str(&stored.expect("the CRD is valid")).expect("JSON");
    assert_eq!(
        installed_schema(&namespace),
        stored["spec"]["versions"][0]["schema"]
    );
    let log = operator.log();
    let first_line = log.lines().next().expect("the operator logs");
    serde_json::from_str::<Value>(first_line).expect("the log is JSON");
}

#[test]
fn uninstalling_leaves_the_crd_the_rings_and_their_config_maps() {
    let cluster = Cluster::start();
    let namespace = cluster.namespace("shop");
    let operator = cluster.operator();
    create_ring(&namespace);
    let before = ready_ring(&namespace, "cache", 3);
    stop(operator);

    cluster.helm(&["uninstall", RELEASE, "-n", SYSTEM_NAMESPACE, "--wait"]);
    let system = cluster.namespace(SYSTEM_NAMESPACE);
    assert!(system.try_get("Deployment", RELEASE).is_err());
    assert!(system.try_get("ClusterRole", RELEASE).is_err());
    for (kind, name) in [("CustomResourceDefinition", CRD), ("HashRing", "cache")] {
        assert_eq!(
            namespace.get(kind, name)["metadata"]["deletionTimestamp"],
            json!(null)
        );
    }
    assert_eq!(namespace.published_ring("cache"), Ok(before));

    cluster.install(&chart(), &[]);
    let _operator = cluster.operator();
    namespace.scale("StatefulSet", "cache", 4);
    ready_ring(&namespace, "cache", 4);
}

#[test]
fn the_plain_manifests_apply_and_run_a_ring() {
    let cluster = Cluster::bare();
    let deploy = in_checkout("deploy").display().to_string();
    cluster.kubectl(&["apply", "--warnings-as-errors", "-f", &deploy]);
    cluster.wait_for_crd();
    let system = cluster.namespace(SYSTEM_NAMESPACE);
    system.kubectl(&["rollout", "status", "deployment", RELEASE, "--timeout=90s"]);

    let _operator = cluster.operator();
    let namespace = cluster.namespace("shop");
    create_ring(&namespace);
    ready_ring(&namespace, "cache", 3);
}
