//! What the admission policy lets the operator's own token write.

use serde_json::{Value, json};

use crate::files::{of_kind, render};
use crate::harness::{Cluster, Namespace, RELEASE, SYSTEM_NAMESPACE, chart};
use crate::rings::{create_ring, ready_ring};
use crate::support::process::try_run;
use crate::support::wait_until;

#[test]
fn the_policy_is_on_by_default_unless_the_release_is_confined() {
    for (values, expected) in [
        ("replicas=2", 1),
        ("admissionPolicy=null", 1),
        ("admissionPolicy.enabled=false", 0),
        ("watchNamespaces={shop}", 0),
        ("watchNamespaces={shop},admissionPolicy.enabled=true", 1),
    ] {
        let objects = render(values).expect(values);
        for kind in [
            "ValidatingAdmissionPolicy",
            "ValidatingAdmissionPolicyBinding",
        ] {
            assert_eq!(of_kind(&objects, kind).len(), expected, "{values}");
        }
    }
}

fn with(mut object: Value, changes: &[(&str, Value)]) -> Value {
    for (path, value) in changes {
        *path
            .split(' ')
            .fold(&mut object, |inner, key| &mut inner[key]) = value.clone();
    }
    object
}

#[test]
fn the_operators_token_writes_only_what_is_a_rings_and_only_because_of_the_policy() {
    let cluster = Cluster::start();
    let system = cluster.namespace("kube-system");
    let config_map = |name: &str, data: Value| json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data});
    let revision = |name: &str| json!({"apiVersion": "apps/v1", "kind": "ControllerRevision", "metadata": {"name": name}, "revision": 1, "data": {}});
    let coredns = config_map("coredns", json!({"Corefile": "."}));
    for theirs in [
        &coredns,
        &config_map("blank", json!({})),
        &config_map("a-ring", json!({"state.json": "theirs"})),
        &revision("theirs"),
    ] {
        system.apply(theirs);
    }
    let label = ("metadata labels hashring.dev/ring", json!("a"));
    let owner = (
        "metadata ownerReferences",
        json!([{"apiVersion": "hashring.dev/v1alpha1", "kind": "HashRing", "name": "a", "uid": "1"}]),
    );
    let marked =
        |name: &str, data: Value| with(config_map(name, data), &[label.clone(), owner.clone()]);
    let ring = json!({"ring.json": "{}"});

    let kubeconfig = cluster.kubeconfig_for(SYSTEM_NAMESPACE, RELEASE);
    let attempt = |verb: &str, object: &Value| {
        let args = [
            verb,
            "-n",
            "kube-system",
            "--dry-run=server",
            "-f",
            "-",
            "--kubeconfig",
        ];
        try_run(
            cluster.client("kubectl").args(args).arg(&kubeconfig),
            object.to_string().as_bytes(),
        )
    };
    let refused = [
        (
            "replace",
            config_map("coredns", json!({"Corefile": "other"})),
        ),
        ("replace", marked("coredns", ring.clone())),
        ("replace", marked("blank", ring.clone())),
        ("replace", marked("a-ring", ring.clone())),
        ("delete", coredns),
        ("delete", revision("theirs")),
        ("create", config_map("new", ring.clone())),
        (
            "create",
            with(
                config_map("new", ring.clone()),
                std::slice::from_ref(&label),
            ),
        ),
        (
            "create",
            marked("coredns-custom", json!({"other.server": "."})),
        ),
        (
            "create",
            marked("a-confirmations", json!({"other.server": "."})),
        ),
        (
            "create",
            with(
                marked("new", ring.clone()),
                &[("binaryData", json!({"a": "YQ=="}))],
            ),
        ),
        (
            "create",
            with(marked("new", ring.clone()), &[("immutable", json!(true))]),
        ),
        ("create", revision("a-ring-1")),
        (
            "create",
            with(revision("web-5d9c"), std::slice::from_ref(&label)),
        ),
        (
            "create",
            with(
                revision("a-ring-1"),
                &[
                    label.clone(),
                    (
                        "metadata ownerReferences",
                        json!([{"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "web", "uid": "1"}]),
                    ),
                ],
            ),
        ),
    ];
    wait_until("the policy to be in force", || {
        attempt(refused[0].0, &refused[0].1).is_err()
    });
    for (verb, object) in &refused {
        let refusal = attempt(verb, object).expect_err(&format!("{verb} {object}"));
        assert!(
            refusal.contains("denied request: hashring-operator m"),
            "{refusal}"
        );
    }
    attempt("create", &marked("new", ring)).expect("a ring's is allowed");

    cluster.helm(&[
        "upgrade",
        RELEASE,
        &chart(),
        "-n",
        SYSTEM_NAMESPACE,
        "--set",
        "admissionPolicy.enabled=false",
    ]);
    wait_until("the policy to be gone", || {
        attempt(refused[0].0, &refused[0].1).is_ok()
    });
    for (verb, object) in &refused {
        attempt(verb, object).expect("RBAC alone allows it");
    }
}

fn is_labelling(namespace: &Namespace) -> bool {
    let dry_run = [
        "create",
        "configmap",
        "probe",
        "--dry-run=server",
        "-o=json",
    ];
    namespace.kubectl(&dry_run).contains("cost-center")
}

fn label_every_config_map(namespace: &Namespace) {
    let rule = json!({"apiGroups": [""], "apiVersions": ["v1"], "resources": ["configmaps"], "operations": ["CREATE"]});
    let label =
        json!({"expression": "Object{metadata: Object.metadata{labels: {'cost-center': '42'}}}"});
    let policy = json!({
        "matchConstraints": {"resourceRules": [rule]},
        "reinvocationPolicy": "Never",
        "mutations": [{"patchType": "ApplyConfiguration", "applyConfiguration": label}],
    });
    for (kind, spec) in [
        ("MutatingAdmissionPolicy", policy),
        (
            "MutatingAdmissionPolicyBinding",
            json!({"policyName": "costs"}),
        ),
    ] {
        let object = json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": "costs"}, "spec": spec});
        namespace
            .try_kubectl(&["create", "-f", "-"], object.to_string())
            .expect(kind);
    }
    wait_until("the labelling to begin", || is_labelling(namespace));
}

#[test]
fn a_config_map_that_has_lost_its_marks_is_repaired_and_keeps_what_others_added() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    label_every_config_map(&shop);
    create_ring(&shop);
    ready_ring(&shop, "cache", 3);
    assert_eq!(
        shop.get("ConfigMap", "cache-ring")["metadata"]["labels"]["cost-center"],
        "42"
    );
    shop.kubectl(&["delete", "mutatingadmissionpolicybinding", "costs"]);
    wait_until("the labelling to end", || !is_labelling(&shop));

    shop.patch(
        "HashRing",
        "cache",
        json!({"spec": {"rebalance": {"mode": "Acknowledged"}}}),
    );
    let unlabelled = json!({"metadata": {"labels": null}});
    wait_until("confirmations", || {
        shop.try_patch("ConfigMap", "cache-confirmations", unlabelled.clone())
            .is_ok()
    });
    wait_until("their repair", || {
        shop.get("ConfigMap", "cache-confirmations")["metadata"]["labels"].is_object()
    });

    for metadata in [
        json!({"labels": null}),
        json!({"labels": null, "ownerReferences": null}),
        json!({"labels": null, "ownerReferences": null, "annotations": null}),
        json!({"labels": {"hashring.dev/ring": null, "team": "a"}, "annotations": {"note": "b"}}),
    ] {
        shop.patch("ConfigMap", "cache-ring", json!({"metadata": metadata}));
        wait_until(&metadata.to_string(), || {
            shop.get("ConfigMap", "cache-ring")["metadata"]["labels"]["hashring.dev/ring"]
                == "cache"
        });
    }
    let metadata = shop.get("ConfigMap", "cache-ring")["metadata"].take();
    assert_eq!(
        [
            &metadata["labels"]["team"],
            &metadata["annotations"]["note"]
        ],
        ["a", "b"]
    );
}
