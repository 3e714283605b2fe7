//! The command reaches a cluster wherever kubectl does, and otherwise says why not.

use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::files::read;
use crate::harness::{Cluster, RELEASE, SYSTEM_NAMESPACE, in_private_network};
use crate::support::free_port;
use crate::support::process::{Process, hashring, try_run};
use crate::support::tools::program;

#[test]
fn what_is_wrong_with_a_kubeconfig_is_named() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("config");
    let good = "{current-context: a, contexts: [{name: a, context: {cluster: b}}], clusters: [{name: b, cluster: {server: 'https://127.0.0.1:1'}}]}";
    for (text, cause) in [
        (None, "No such file"),
        (Some("clusters: [".into()), "line 1"),
        (Some(good.replace("context: a", "context: typo")), "typo"),
        (Some(good.replace("cluster: b", "cluster: typo")), "typo"),
        (
            Some(good.replace("server", "certificate-authority: typo.crt, server")),
            "typo.crt",
        ),
        (Some(good.into()), "cannot reach the API server"),
    ] {
        if let Some::<String>(text) = text {
            std::fs::write(&path, text).unwrap();
        }
        let mut command = hashring();
        command
            .env_clear()
            .env("KUBECONFIG", &path)
            .args(["history", "cache"]);
        let error = try_run(&mut command, b"").unwrap_err();
        assert!(error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_proxy_is_used_exactly_when_kubectl_uses_it() {
    in_private_network("a_proxy_is_used_exactly_when_kubectl_uses_it", || {
        let (cluster, folder) = (Cluster::start(), TempDir::new().unwrap());
        let write = |name: &str, text: String| {
            std::fs::write(folder.path().join(name), text).unwrap();
            folder.path().join(name)
        };
        let (port, relay_port) = (free_port(), free_port());
        let settings = write(
            "proxy.conf",
            format!("Port {port}\nListen 127.0.0.1\nLogLevel Connect\n"),
        );
        let proxy = Process::serving(program("tinyproxy").arg("-dc").arg(settings), port);
        // Neither client sends loopback to a proxy, so the API server gets another address.
        let target = cluster.server().replace("https://", "TCP:");
        let _relay = Process::serving(
            program("socat").args([&format!("TCP-LISTEN:{relay_port},fork"), &target]),
            relay_port,
        );

        let local = cluster.kubeconfig_for(SYSTEM_NAMESPACE, RELEASE);
        let mut config: Value = serde_json::from_str(&read(&local)).unwrap();
        config["clusters"][0]["cluster"]["server"] =
            format!("https://10.99.0.1:{relay_port}").into();
        config["clusters"][0]["cluster"]["tls-server-name"] = "localhost".into();
        let remote = write("remote", config.to_string());
        let url = format!("http://127.0.0.1:{port}");
        config["clusters"][0]["cluster"]["proxy-url"] = url.clone().into();
        let proxied = write("proxied", config.to_string());
        let with_a_missing_one = format!("/missing:{}", remote.display());

        let tunnels = || proxy.log().matches("): CONNECT ").count();
        for (kubeconfig, variable, no_proxy, expected) in [
            (&*remote, &*url, "", true),
            (&remote, &url[7..], ",other,", true),
            (&remote, &url, "10.99.0.1", false),
            (&remote, &url, ",a b,10.0.0.0/8,", false),
            (&local, &url, "", false),
            (&proxied, "", "10.99.0.1", true),
            (Path::new(&with_a_missing_one), "", "", false),
        ] {
            let (mut kubectl, mut ours) =
                (cluster.client("kubectl"), cluster.hashring_as(kubeconfig));
            kubectl
                .env("KUBECONFIG", kubeconfig)
                .args(["get", "hashring", "cache"]);
            ours.args(["status", "cache"]);
            for (command, answer) in [
                (&mut kubectl, "not found"),
                (&mut ours, "there is no HashRing"),
            ] {
                let before = tunnels();
                let error = try_run(
                    command.envs([("HTTPS_PROXY", variable), ("NO_PROXY", no_proxy)]),
                    b"",
                )
                .unwrap_err();
                assert!(error.contains(answer), "{command:?}: {error}");
                assert_eq!(tunnels() > before, expected, "{command:?}");
            }
        }
    });
}
