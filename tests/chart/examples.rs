//! The files in `deploy/examples`.

use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::files::{documents, items, of_kind, read, text};
use crate::harness::{Cluster, Namespace, in_private_network, manifests};
use crate::rings::ready_ring;
use crate::support::process::Process;
use crate::support::tools::in_checkout;
use crate::support::{get, get_json, post_json, wait_until};

fn examples() -> Vec<PathBuf> {
    let entries = std::fs::read_dir(in_checkout("deploy/examples")).expect("the examples");
    let paths = entries.map(|entry| entry.expect("a folder entry").path());
    let files: Vec<_> = paths.filter(|path| path.is_file()).collect();
    assert!(!files.is_empty());
    files
}

#[test]
fn every_example_passes_a_server_side_dry_run_under_restricted_pod_security() {
    let cluster = Cluster::start();
    let namespace = cluster.restricted_namespace("examples");
    for path in examples() {
        let yaml = read(&path);
        // A pod is refused without its ServiceAccount, which a dry run does not create.
        for account in of_kind(&documents(&yaml), "ServiceAccount") {
            let created = namespace.try_kubectl(&["apply", "-f", "-"], account.to_string());
            created.expect("the ServiceAccount is created");
        }
        let dry_run = [
            "apply",
            "--dry-run=server",
            "--warnings-as-errors",
            "-f",
            "-",
        ];
        // As the README says to apply them where the cluster assigns ids.
        let kept = yaml.lines().filter(|line| !line.contains("# fixed id"));
        let without_ids = Vec::from_iter(kept).join("\n");
        assert!(
            ["runAsUser", "runAsGroup", "fsGroup"]
                .iter()
                .all(|it| !without_ids.contains(it))
        );
        for yaml in [yaml, without_ids] {
            if let Err(error) = namespace.try_kubectl(&dry_run, yaml) {
                panic!("{}: {error}", path.display());
            }
        }
    }

    let patch = in_checkout("deploy/examples/argocd/health-check.yaml");
    namespace.kubectl(&["create", "configmap", "argocd-cm"]);
    let patch = format!("--patch-file={}", patch.display());
    namespace.kubectl(&["patch", "configmap", "argocd-cm", &patch]);
    let settings = &namespace.get("ConfigMap", "argocd-cm")["data"];
    assert!(settings["resource.customizations.health.hashring.dev_HashRing"].is_string());
}

/// The private network lets each sidecar have its arguments as written, ports included.
#[test]
fn every_example_sidecar_serves_its_ring_with_its_own_arguments_and_rights() {
    let name = "every_example_sidecar_serves_its_ring_with_its_own_arguments_and_rights";
    in_private_network(name, || {
        let cluster = Cluster::start();
        let _operator = cluster.operator();
        let namespace = cluster.restricted_namespace("examples");
        (0..3).for_each(|number| drop(namespace.apply(&manifests::volume(&format!("v{number}")))));
        let folder = in_checkout("deploy/examples").display().to_string();
        namespace.kubectl(&["apply", "-f", &folder]);

        let objects: Vec<_> = examples()
            .iter()
            .flat_map(|path| documents(&read(path)))
            .collect();
        for workload in [
            of_kind(&objects, "StatefulSet"),
            of_kind(&objects, "Deployment"),
        ]
        .concat()
        {
            let replicas = workload["spec"]["replicas"].as_u64().expect("replicas");
            ready_ring(
                &namespace,
                text(&workload["metadata"]["name"]),
                replicas as usize,
            );
        }
        let clients = of_kind(&objects, "Pod");
        assert_eq!(clients.len(), 5);
        for client in clients {
            drop(check_sidecar(&namespace, &client["spec"]));
        }

        let store = &namespace.get("StatefulSet", "kv")["spec"]["template"]["spec"];
        let sidecar = check_sidecar(&namespace, store);
        let epoch = &namespace.published_ring("kv").expect("a ring")["epoch"];
        let fence = json!({"member": "kv-0", "storage": "disk", "epoch": epoch});
        let url = format!("http://{}/v1/handoffs/confirm", sidecar.address("lookup"));
        assert_eq!(post_json(&url, &fence), (200, fence));
    });
}

fn check_sidecar(namespace: &Namespace, pod: &Value) -> Process {
    let container = &pod["initContainers"][0];
    assert_eq!(container["restartPolicy"], "Always");
    assert_eq!(
        container["image"],
        concat!("hashring-operator:", env!("CARGO_PKG_VERSION"))
    );
    let mut args: Vec<String> = serde_json::from_value(container["args"].clone()).expect("args");

    let volume = TempDir::new().expect("a temporary folder");
    if let Some(mount) = items(&container["volumeMounts"]).first() {
        let config_map = namespace.get("ConfigMap", text(&pod["volumes"][0]["configMap"]["name"]));
        for (key, content) in config_map["data"].as_object().expect("data") {
            std::fs::write(volume.path().join(key), text(content)).expect("the key is written");
        }
        for arg in &mut args {
            *arg = arg.replace(text(&mount["mountPath"]), &volume.path().to_string_lossy());
        }
    }

    let cluster = namespace.cluster;
    let account = pod["serviceAccountName"].as_str().unwrap_or("default");
    let kubeconfig = cluster.kubeconfig_for(&namespace.name, account);
    let sidecar = Process::spawn(cluster.hashring_as(&kubeconfig).args(args));
    let lookup = sidecar.address("lookup");
    sidecar.address("admin");

    for probe in ["startupProbe", "livenessProbe"] {
        let (probe, port) = (&container[probe]["httpGet"], &container["ports"][0]);
        assert_eq!(probe["port"], port["name"]);
        for host in ["127.0.0.1", "[::1]"] {
            let url = format!(
                "http://{host}:{}{}",
                port["containerPort"],
                text(&probe["path"])
            );
            wait_until(&url, || get(&url).0 == 200);
        }
    }
    let answer = get_json(&format!("http://{lookup}/v1/lookup?key=user:42"));
    assert_eq!(answer["replicas"][0]["state"], json!("Up"), "{answer}");
    sidecar
}
