//! What the chart makes of its values.

use serde_json::json;

use crate::files::{items, of_kind, offline_helm, render};
use crate::harness::chart;

#[test]
fn the_chart_passes_a_strict_lint() {
    offline_helm(&["lint", "--strict", &chart()]).expect("no warning");
}

#[test]
fn bad_values_are_refused_by_name() {
    for (values, named) in [
        ("replicaCount=2", "replicaCount"),
        ("rbac.scaleStatefulsets=true", "scaleStatefulsets"),
        ("replicas=-1", "/replicas"),
        ("replicas=two", "/replicas"),
        ("watchNamespaces=shop", "/watchNamespaces"),
        ("watchNamespaces={Shop}", "/watchNamespaces/0"),
        ("watchNamespaces={shop,shop}", "/watchNamespaces"),
        ("log.format=xml", "/log/format"),
        ("image.digest=latest", "/image/digest"),
        ("leaderElection.leaseDuration=0s", "/leaseDuration"),
        ("leaderElection.enabled=false", "leaderElection.enabled"),
        ("serviceAccount.create=false", "serviceAccount.name"),
    ] {
        let error = render(values).expect_err(values);
        assert!(error.contains(named), "{values}: {error}");
    }
}

#[test]
fn pod_settings_reach_the_deployment() {
    let digest = format!("sha256:{}", "0".repeat(64));
    let values = [
        &format!("image.repository=mirror/hashring,image.digest={digest}"),
        "imagePullSecrets[0].name=pull,priorityClassName=high,tolerations[0].operator=Exists",
        "serviceAccount.create=false,serviceAccount.name=mine,podLabels.team=storage",
        "log.format=json,extraEnv[0].name=TZ,extraEnv[0].value=UTC",
    ];
    let objects = render(&values.join(",")).expect("the chart renders");
    let template = &of_kind(&objects, "Deployment")[0]["spec"]["template"];
    let (pod, container) = (&template["spec"], &template["spec"]["containers"][0]);

    assert_eq!(template["metadata"]["labels"]["team"], "storage");
    assert_eq!(pod["imagePullSecrets"], json!([{"name": "pull"}]));
    assert_eq!(pod["priorityClassName"], "high");
    assert_eq!(pod["tolerations"], json!([{"operator": "Exists"}]));
    assert_eq!(pod["serviceAccountName"], "mine");
    assert_eq!(container["image"], format!("mirror/hashring@{digest}"));
    assert!(items(&container["args"]).contains(&json!("--log-format=json")));
    assert!(items(&container["env"]).contains(&json!({"name": "TZ", "value": "UTC"})));
    assert!(of_kind(&objects, "ServiceAccount").is_empty());
    for binding in of_kind(&objects, "ClusterRoleBinding") {
        assert_eq!(binding["subjects"][0]["name"], "mine");
    }
}

#[test]
fn a_confined_release_can_do_without_any_cluster_wide_object() {
    let values = "watchNamespaces={shop},nodeLabels=false,rbac.aggregate=false,crds.enabled=false";
    let objects = render(values).expect("the chart renders");
    assert_eq!(of_kind(&objects, "Role").len(), 2);
    for object in objects {
        assert!(object["metadata"]["namespace"].is_string(), "{object}");
    }
}

#[test]
fn the_chart_has_the_version_of_the_crate() {
    let objects = render("replicas=2").expect("the chart renders");
    let pod = &of_kind(&objects, "Deployment")[0]["spec"]["template"]["spec"];
    let image = concat!("hashring-operator:", env!("CARGO_PKG_VERSION"));
    assert_eq!(pod["containers"][0]["image"], image);
}
