//! API paths by kind.

const CORE: &str = "/api/v1";
const APPS: &str = "/apis/apps/v1";
const RBAC: &str = "/apis/rbac.authorization.k8s.io/v1";

const NAMESPACED: &[(&str, &str)] = &[
    ("configmaps", CORE),
    ("controllerrevisions", APPS),
    ("deployments", APPS),
    ("endpointslices", "/apis/discovery.k8s.io/v1"),
    ("events", "/apis/events.k8s.io/v1"),
    ("hashrings", "/apis/hashring.dev/v1alpha1"),
    ("leases", "/apis/coordination.k8s.io/v1"),
    ("persistentvolumeclaims", CORE),
    ("poddisruptionbudgets", "/apis/policy/v1"),
    ("pods", CORE),
    ("replicasets", APPS),
    ("resourcequotas", CORE),
    ("rolebindings", RBAC),
    ("roles", RBAC),
    ("secrets", CORE),
    ("serviceaccounts", CORE),
    ("services", CORE),
    ("statefulsets", APPS),
];

const CLUSTER_WIDE: &[(&str, &str)] = &[
    ("clusterrolebindings", RBAC),
    ("clusterroles", RBAC),
    ("customresourcedefinitions", "/apis/apiextensions.k8s.io/v1"),
    ("namespaces", CORE),
    ("nodes", CORE),
    ("persistentvolumes", CORE),
    (
        "validatingwebhookconfigurations",
        "/apis/admissionregistration.k8s.io/v1",
    ),
];

/// `kind` may be singular or plural, in any case. A cluster-wide kind ignores `namespace`.
pub fn collection_path(kind: &str, namespace: &str) -> String {
    let plural = format!("{}s", kind.to_lowercase().trim_end_matches('s'));
    let group_in = |table: &[(&str, &'static str)]| {
        let row = table.iter().find(|(name, _)| *name == plural);
        row.map(|(_, group)| *group)
    };
    match (group_in(NAMESPACED), group_in(CLUSTER_WIDE)) {
        (Some(group), _) => format!("{group}/namespaces/{namespace}/{plural}"),
        (_, Some(group)) => format!("{group}/{plural}"),
        _ => panic!("add {plural} to {}", file!()),
    }
}

pub fn object_path(kind: &str, namespace: &str, name: &str) -> String {
    format!("{}/{name}", collection_path(kind, namespace))
}
