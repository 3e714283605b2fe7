//! Who may do what, as the API server's authorizer sees it.

use serde_json::json;

use crate::harness::{Cluster, RELEASE, SYSTEM_NAMESPACE, chart};
use crate::rings::{create_ring, ready_ring};
use crate::support::wait_until;

const EVERYWHERE: &str = "";

/// `action` is written as for `kubectl auth can-i`: `VERB RESOURCE[.GROUP][/SUBRESOURCE]`.
fn may(cluster: &Cluster, user: &str, action: &str, namespace: &str) -> bool {
    let (verb, resource) = action.split_once(' ').expect("a verb and a resource");
    let (resource, subresource) = resource.split_once('/').unwrap_or((resource, ""));
    let (resource, group) = resource.split_once('.').unwrap_or((resource, ""));
    let review = json!({"spec": {"user": user, "resourceAttributes": {
        "verb": verb,
        "group": group,
        "resource": resource,
        "subresource": subresource,
        "namespace": namespace,
    }}});
    let path = "/apis/authorization.k8s.io/v1/subjectaccessreviews";
    let answer = cluster.try_request("POST", path, Some(&review));
    answer.expect("the review is answered")["status"]["allowed"] == true
}

fn operator_may(cluster: &Cluster, action: &str, namespace: &str) -> bool {
    let user = format!("system:serviceaccount:{SYSTEM_NAMESPACE}:{RELEASE}");
    may(cluster, &user, action, namespace)
}

#[test]
fn by_default_the_operator_changes_no_workload_and_users_get_the_usual_roles() {
    let cluster = Cluster::start();
    assert!(operator_may(&cluster, "watch nodes", EVERYWHERE));
    for action in [
        "get secrets",
        "patch pods",
        "update statefulsets.apps",
        "update statefulsets.apps/scale",
        "update hashrings.hashring.dev",
        "create leases.coordination.k8s.io",
    ] {
        assert!(!operator_may(&cluster, action, "shop"), "{action}");
    }

    let namespace = cluster.namespace("shop");
    for role in ["view", "edit"] {
        namespace.kubectl(&[
            "create",
            "rolebinding",
            role,
            "--clusterrole",
            role,
            "--user",
            role,
        ]);
        wait_until(&format!("{role} to read rings"), || {
            may(&cluster, role, "list hashrings.hashring.dev", "shop")
        });
    }
    wait_until("edit to create rings", || {
        may(&cluster, "edit", "create hashrings.hashring.dev", "shop")
    });
    assert!(!may(
        &cluster,
        "view",
        "create hashrings.hashring.dev",
        "shop"
    ));
    assert!(!may(
        &cluster,
        "edit",
        "update hashrings.hashring.dev/status",
        "shop"
    ));
}

#[test]
fn a_confined_operator_works_in_its_namespaces_and_has_no_rights_elsewhere() {
    let cluster = Cluster::bare();
    let [shop, search, other] = ["shop", "search", "other"].map(|name| cluster.namespace(name));
    let values = "watchNamespaces={shop,search},nodeLabels=false,rbac.scaleStatefulSets=true";
    cluster.install(&chart(), &["--set", values]);
    let operator = cluster.operator();

    for namespace in [&other, &shop, &search] {
        create_ring(namespace);
    }
    ready_ring(&shop, "cache", 3);
    ready_ring(&search, "cache", 3);
    assert!(other.published_ring("cache").is_err());
    assert!(!operator.log().contains("forbidden"), "{}", operator.log());

    assert!(!operator_may(&cluster, "list nodes", EVERYWHERE));
    for action in [
        "list hashrings.hashring.dev",
        "update hashrings.hashring.dev/status",
        "get configmaps",
        "create configmaps",
        "create controllerrevisions.apps",
        "list endpointslices.discovery.k8s.io",
        "list services",
        "list pods",
        "list statefulsets.apps",
        "list deployments.apps",
        "update statefulsets.apps/scale",
        "create events.events.k8s.io",
    ] {
        assert!(operator_may(&cluster, action, "shop"), "{action}");
        for elsewhere in ["other", SYSTEM_NAMESPACE, EVERYWHERE] {
            assert!(
                !operator_may(&cluster, action, elsewhere),
                "{action} in {elsewhere:?}"
            );
        }
    }
}
