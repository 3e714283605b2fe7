//! Objects for tests to apply, as they are or changed. Pods pass `restricted` Pod Security.

use serde_json::{Value, json};

/// A Service for the pods of the workload `name`, with one port: `app`, 8080.
pub fn service(name: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": name},
        "spec": {
            "clusterIP": "None",
            "selector": {"app": name},
            "ports": [{"name": "app", "port": 8080, "targetPort": "app"}],
        },
    })
}

/// A Service without a selector, whose slices a test writes itself.
pub fn bare_service(name: &str) -> Value {
    let mut service = service(name);
    service["spec"]
        .as_object_mut()
        .expect("a spec")
        .remove("selector");
    service
}

pub fn slice(name: &str, service: &str, family: &str, endpoints: Value) -> Value {
    json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": {"name": name, "labels": {"kubernetes.io/service-name": service}},
        "addressType": family,
        "ports": [{"name": "app", "port": 8080}],
        "endpoints": endpoints,
    })
}

/// Its pods start in parallel, so one that is held unready does not hold back the rest.
pub fn stateful_set(name: &str, replicas: usize) -> Value {
    let mut set = workload("StatefulSet", name, replicas);
    set["spec"]["serviceName"] = name.into();
    set["spec"]["podManagementPolicy"] = "Parallel".into();
    set
}

/// Each of its pods has the claim `data-<pod>`, which needs a [`volume`].
pub fn stateful_set_with_claims(name: &str, replicas: usize) -> Value {
    let mut set = stateful_set(name, replicas);
    set["spec"]["volumeClaimTemplates"] = json!([{
        "metadata": {"name": "data"},
        "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}},
    }]);
    set
}

/// Nothing ever mounts it.
pub fn volume(name: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "PersistentVolume",
        "metadata": {"name": name},
        "spec": {
            "accessModes": ["ReadWriteOnce"],
            "capacity": {"storage": "1Gi"},
            "hostPath": {"path": format!("/volumes/{name}")},
        },
    })
}

/// The pods of each of its revisions are spread evenly over the zones that are up.
pub fn deployment(name: &str, replicas: usize) -> Value {
    let mut deployment = workload("Deployment", name, replicas);
    deployment["spec"]["template"]["spec"]["topologySpreadConstraints"] = json!([{
        "maxSkew": 1,
        "topologyKey": "topology.kubernetes.io/zone",
        "whenUnsatisfiable": "DoNotSchedule",
        "nodeTaintsPolicy": "Honor",
        "labelSelector": {"matchLabels": {"app": name}},
        "matchLabelKeys": ["pod-template-hash"],
    }]);
    deployment
}

fn workload(kind: &str, name: &str, replicas: usize) -> Value {
    json!({
        "apiVersion": "apps/v1",
        "kind": kind,
        "metadata": {"name": name},
        "spec": {
            "replicas": replicas,
            "selector": {"matchLabels": {"app": name}},
            "template": {"metadata": {"labels": {"app": name}}, "spec": pod_spec()},
        },
    })
}

/// A pod of no workload, with the label `app`.
pub fn pod(name: &str, app: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": name, "labels": {"app": app}},
        "spec": pod_spec(),
    })
}

fn pod_spec() -> Value {
    json!({
        "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
        "containers": [{
            "name": "app",
            "image": "app",
            "ports": [{"name": "app", "containerPort": 8080}],
            "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
        }],
    })
}

/// The one rule that a watching sidecar needs.
pub fn read_ring_rule(ring: &str) -> Value {
    json!({
        "apiGroups": [""],
        "resources": ["configmaps"],
        "resourceNames": [format!("{ring}-ring")],
        "verbs": ["get", "list", "watch"],
    })
}

/// What a sidecar also needs to confirm.
pub fn confirm_rule(ring: &str) -> Value {
    json!({
        "apiGroups": [""],
        "resources": ["configmaps"],
        "resourceNames": [format!("{ring}-confirmations")],
        "verbs": ["patch"],
    })
}

/// What it needs instead to confirm on its pod.
pub fn patch_pods_rule() -> Value {
    json!({"apiGroups": [""], "resources": ["pods"], "verbs": ["patch"]})
}

/// A ServiceAccount, and the Role and RoleBinding that give it `rules`.
pub fn service_account(name: &str, rules: &[Value]) -> [Value; 3] {
    const RBAC: &str = "rbac.authorization.k8s.io/v1";
    let metadata = json!({"name": name});
    [
        json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": metadata}),
        json!({"apiVersion": RBAC, "kind": "Role", "metadata": metadata, "rules": rules}),
        json!({
            "apiVersion": RBAC,
            "kind": "RoleBinding",
            "metadata": metadata,
            "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name},
            "subjects": [{"kind": "ServiceAccount", "name": name}],
        }),
    ]
}
