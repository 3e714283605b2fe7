//! The image's final stage, built by buildah with no daemon and no network, and run as its own user
//! with a pod's credentials. This needs root, so `make test-image` runs it, and `cargo test` does not.

#[path = "harness/mod.rs"]
mod harness;
#[path = "support/mod.rs"]
mod support;

use std::fs::{Permissions, copy, create_dir, read_to_string, set_permissions, write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use harness::{Cluster, RELEASE, SYSTEM_NAMESPACE};
use serde_json::{Value, json};
use support::process::{Process, hashring, run};
use support::rings::manifest;
use support::tools::{in_checkout, program};
use support::{get, wait_until};
use tempfile::TempDir;

const CREDENTIALS: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

#[test]
fn the_operator_runs_from_the_image_as_its_user_with_a_pods_credentials() {
    let folder = TempDir::new().expect("a temporary folder");
    set_permissions(&folder, Permissions::from_mode(0o755)).expect("the image's user may enter");
    let path = |name: &str| folder.path().join(name).display().to_string();
    // Every process ends with `unshare`, since they have a process namespace of their own.
    let buildah = |namespaces: &[&str], args: &[&str]| -> Command {
        let mut command = program("unshare");
        command
            .args(["--pid", "--fork", "--kill-child", "--mount-proc"])
            .args(namespaces);
        command.args([
            "buildah",
            "--storage-driver=vfs",
            "--root",
            &path("storage"),
            "--runroot",
            &path("run"),
        ]);
        command.args(args);
        command
    };

    // The binary under test stands in for the one that the first stage compiles.
    run(Command::new(in_checkout("scripts/image-root.sh"))
        .arg(hashring().get_program())
        .arg(path("build/image")));
    let (first_stage, checkout) = (
        format!("--build-context=build={}", path("build")),
        in_checkout("").display().to_string(),
    );
    let build = [
        "build",
        "--isolation=chroot",
        "--pull-never",
        &first_stage,
        "--tag=operator",
        &checkout,
    ];
    run(&mut buildah(&["--net"], &build));
    run(&mut buildah(
        &["--net"],
        &["from", "--pull-never", "--name=pod", "operator"],
    ));
    let image: Value =
        serde_json::from_str(&run(&mut buildah(&["--net"], &["inspect", "pod"]))).expect("JSON");
    let entry_point = image["OCIv1"]["config"]["Entrypoint"][0]
        .as_str()
        .expect("an entry point");

    let cluster = Cluster::start();
    let kubeconfig = read_to_string(cluster.kubeconfig_for(SYSTEM_NAMESPACE, RELEASE));
    let kubeconfig: Value = serde_json::from_str(&kubeconfig.expect("a kubeconfig")).expect("JSON");
    let token = kubeconfig["users"][0]["user"]["token"]
        .as_str()
        .expect("a token");
    create_dir(path("account")).expect("a folder");
    write(path("account/token"), token).expect("the token is written");
    write(path("account/namespace"), SYSTEM_NAMESPACE).expect("the namespace is written");
    copy(cluster.certificate_authority(), path("account/ca.crt"))
        .expect("the certificate is copied");
    set_permissions(path("account/ca.crt"), Permissions::from_mode(0o644)).expect("it is readable");

    let volume = format!("--volume={}:{CREDENTIALS}:ro", path("account"));
    let mut pod = buildah(
        &[],
        &["run", "--isolation=chroot", "--cap-drop=all", &volume],
    );
    let (host, port) = cluster.server()["https://".len()..]
        .rsplit_once(':')
        .expect("a port");
    pod.args([
        format!("--env=KUBERNETES_SERVICE_HOST={host}"),
        format!("--env=KUBERNETES_SERVICE_PORT={port}"),
    ]);
    let charted = cluster.operator_command(SYSTEM_NAMESPACE, RELEASE);
    for (name, value) in charted
        .get_envs()
        .filter(|(name, _)| *name != "HOME" && *name != "KUBECONFIG")
    {
        pod.arg(format!(
            "--env={}={}",
            name.display(),
            value.unwrap_or_default().display()
        ));
    }
    pod.args(["pod", "--", entry_point])
        .args(charted.get_args())
        .arg("--admin-listen=127.0.0.1:0");
    let operator = Process::spawn(&mut pod);

    let shop = cluster.namespace("shop");
    shop.stateful_set("cache", 3);
    shop.apply(&manifest("cache", json!({"service": {"name": "cache"}})));
    shop.kubectl(&[
        "wait",
        "--for=condition=Ready",
        "--timeout=90s",
        "hashring/cache",
    ]);
    let readiness = format!("http://{}/readyz", operator.address("admin"));
    wait_until("readiness", || get(&readiness).0 == 200);

    let process = last_descendant(operator.id());
    let status = read_to_string(format!("/proc/{process}/status")).expect("it is running");
    for line in [
        "Name:\thashring",
        "Uid:\t65532\t65532",
        "Gid:\t65532\t65532",
        "CapEff:\t0000000000000000",
    ] {
        assert!(status.contains(line), "{status}");
    }
    let root = std::path::PathBuf::from(format!("/proc/{process}/root"));
    assert!(root.join("usr/share/doc/hashring/LICENSE").exists() && !root.join("bin/sh").exists());
}

fn last_descendant(process: u32) -> u32 {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).expect("it is running");
    let children = threads
        .flatten()
        .flat_map(|thread| read_to_string(thread.path().join("children")));
    let child = children
        .collect::<String>()
        .split_whitespace()
        .next()
        .map(str::parse);
    child.map_or(process, |child| {
        last_descendant(child.expect("a process id"))
    })
}
