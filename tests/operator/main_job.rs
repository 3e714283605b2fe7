use serde_json::{Value, json};

use crate::harness::Cluster;
use crate::ring::{LiveRing, pods, text};
use crate::support::process::{Process, run, try_run};
use crate::support::rings::{RingFile, members};
use crate::support::{eventually, get, get_json, metric, wait_until};

fn replicas(sidecar: &Process, key: &str) -> Vec<String> {
    let answer = get_json(&format!(
        "http://{}/v1/lookup?key={key}",
        sidecar.address("lookup")
    ));
    answer["replicas"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|replica| text(&replica["name"]))
        .collect()
}

fn wait_for_revision(sidecar: &Process, revision: u64) {
    let url = format!("http://{}/v1/ring", sidecar.address("lookup"));
    wait_until("the sidecar to follow", || {
        get_json(&url)["revision"] == revision
    });
}

#[test]
fn scaling_from_six_to_nine_moves_a_third_to_the_new_pods_and_the_sidecar_follows() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, six) = LiveRing::over_stateful_set(&shop, "cache", 6, json!({}));
    shop.kubectl(&["wait", "--for=condition=Ready", "hashring/cache"]);
    six.assert_in_three_zones();
    let pod_ip = text(&shop.get("Pod", "cache-0")["status"]["podIP"]);
    assert_eq!(six.member("cache-0")["address"], format!("{pod_ip}:8080"));

    let sidecar = shop.sidecar("cache", &[]);
    let keys: Vec<String> = (0..60).map(|key| format!("user:{key}")).collect();
    let answers = || {
        keys.iter()
            .map(|key| format!("{key}\t{}\n", replicas(&sidecar, key).join("\t")))
            .collect::<String>()
    };
    let expected = || {
        try_run(
            &mut shop.hashring(&["lookup", "cache"]),
            keys.join("\n").as_bytes(),
        )
        .unwrap()
    };
    wait_for_revision(&sidecar, six.revision());
    let before = answers();
    assert_eq!(before, expected());

    let plan: Value = serde_json::from_str(&run(&mut shop.hashring(&[
        "plan",
        "cache",
        "--replicas=9",
        "-o",
        "json",
    ])))
    .unwrap();
    assert_eq!(ring.now(), six);
    shop.kubectl(&["scale", "statefulset", "cache", "--replicas=9"]);
    let nine = ring.settled(9);
    nine.assert_in_three_zones();
    let (moved, takers) = nine.moved_since(&six);
    assert!((moved - 1.0 / 3.0).abs() < 0.001, "{moved}");
    assert!(
        (moved - plan["copiesMoved"].as_f64().unwrap()).abs() < 0.001,
        "{plan}"
    );
    assert_eq!(Vec::from_iter(takers), pods("cache", 6..9));
    wait_for_revision(&sidecar, nine.revision());
    assert_eq!(answers(), expected());
    assert_ne!(answers(), before);

    shop.kubectl(&["scale", "statefulset", "cache", "--replicas=6"]);
    let back = ring.settled(6);
    assert_eq!(back.names(), pods("cache", 0..6));
    let columns = shop.kubectl(&["get", "hashring", "cache", "--no-headers"]);
    let columns: Vec<&str> = columns.split_whitespace().collect();
    assert_eq!(
        columns[..5],
        ["cache", "6/6", "3", "3", &back.revision().to_string()]
    );
    assert_eq!(columns[6..8], ["33.3%", "True"]);
    wait_until("the Event of the scale-down", || {
        ring.events("RingChanged")
            .iter()
            .any(|note| note.ends_with("left: cache-6, cache-7, cache-8"))
    });
    assert_eq!(
        run(&mut shop.hashring(&["ranges", "cache"]))
            .lines()
            .count(),
        4096
    );
    assert!(
        shop.kubectl(&["explain", "hashring.spec.membership.removeAfter"])
            .contains("keeps its ranges")
    );

    shop.kubectl(&["delete", "hashring", "cache"]);
    wait_until("the ConfigMap to go", || {
        shop.try_get("ConfigMap", "cache-ring").is_err()
    });
    wait_until("the history to go", || {
        shop.list("ControllerRevision")
            .iter()
            .all(|entry| entry["metadata"]["labels"]["hashring.dev/ring"].is_null())
    });
    assert_eq!(
        replicas(&sidecar, "user:1").len(),
        3,
        "the sidecar keeps the last ring"
    );
}

#[test]
fn fixed_members_of_every_algorithm_get_the_ring_that_build_gives() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    for algorithm in [
        "Balanced",
        "Classic",
        "Ketama",
        "Jump",
        "Rendezvous",
        "RedisSlots",
    ] {
        let spec = |count| json!({"service": null, "algorithm": algorithm, "replicationFactor": 2, "members": members((0..count).map(|index| format!("10.0.1.{index}:11211")), 3)});
        let name = algorithm.to_lowercase();
        let (ring, built) = (
            LiveRing::create(&shop, &name, spec(5)),
            RingFile::build(spec(5)),
        );
        assert_eq!(ring.settled(5).0["checksum"], built.document()["checksum"]);
        ring.patch(spec(6));
        built.rebuild(spec(6));
        let grown = ring.settled(6);
        assert_eq!(
            (&grown.0["checksum"], grown.revision()),
            (&built.document()["checksum"], 2)
        );

        // What kubectl prints is good input for the offline commands.
        let printed = |kind: &str, name: &str| {
            shop.kubectl(&["get", kind, name, "-o", "yaml"])
                .into_bytes()
        };
        let offline = |args: &[&str], input: Vec<u8>| {
            try_run(crate::support::process::hashring().args(args), &input).unwrap()
        };
        let live = run(&mut shop.hashring(&["lookup", &name, "a", "b"]));
        assert_eq!(
            offline(
                &["lookup", "--ring-file=-", "a", "b"],
                printed("configmap", &format!("{name}-ring"))
            ),
            live
        );
        let from = built.path().display().to_string();
        let rebuilt: Value = serde_json::from_str(&offline(
            &["build", "-f-", "--from", &from],
            printed("hashring", &name),
        ))
        .unwrap();
        assert_eq!(rebuilt["checksum"], grown.0["checksum"]);
    }
}

#[test]
fn a_reconcile_that_changes_nothing_writes_nothing() {
    let cluster = Cluster::start();
    let mut operator = cluster.operator();
    let shop = cluster.namespace("shop");
    let (ring, _) = LiveRing::over_stateful_set(&shop, "cache", 6, json!({}));
    shop.hold_unready("cache-1", true);
    ring.condition("Degraded", true, "MembersDown");
    operator.signal("TERM");
    assert!(operator.exit_status().success());

    let operator = cluster.operator_with(|command| _ = command.arg("--log-format=json"));
    let admin = operator.address("admin");
    let reconciles =
        || metric(&admin, r#"hashring_operator_reconciles_total{result="ok"}"#).unwrap();
    wait_until("the first reconcile", || reconciles() >= 1.0);
    ring.annotate_pod("cache-0", "hashring.dev/weight", json!("1.0"));
    wait_until("another reconcile", || reconciles() >= 2.0);
    let (_, metrics) = get(&format!("http://{admin}/metrics"));
    let writes: Vec<&str> = metrics
        .lines()
        .filter(|line| line.starts_with("hashring_operator_writes_total"))
        .collect();
    assert!(
        writes.len() == 5 && writes.iter().all(|line| line.ends_with(" 0")),
        "{writes:?}"
    );
    assert_eq!(
        metric(
            &admin,
            r#"hashring_ring_members_up{ring_namespace="shop",ring="cache"}"#
        ),
        Some(5.0)
    );
    assert!(
        operator
            .log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok())
    );
}

#[test]
fn a_sidecar_in_a_members_own_pod_is_ready_before_any_member_is() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    shop.hold_unready("cache-0", true);
    shop.stateful_set("cache", 1);
    let (inside, client) = (
        shop.sidecar("cache", &[]),
        shop.sidecar("cache", &["--wait-for-members"]),
    );
    let ready = |sidecar: &Process| get(&format!("http://{}/readyz", sidecar.address("admin")));
    assert_eq!(ready(&inside).0, 503);

    let ring = LiveRing::create(&shop, "cache", json!({}));
    ring.condition("Ready", false, "NoMembers");
    wait_until("the member's sidecar to be ready", || {
        ready(&inside).0 == 200
    });
    wait_until("the client's sidecar to say why it is not", || {
        ready(&client) == (503, "the ring has no members yet\n".into())
    });
    assert_eq!(
        get(&format!(
            "http://{}/v1/lookup?key=k",
            inside.address("lookup")
        ))
        .0,
        503
    );

    shop.hold_unready("cache-0", false);
    wait_until("the client's sidecar to be ready", || {
        ready(&client).0 == 200
    });
    assert_eq!(replicas(&client, "k"), ["cache-0"]);
    assert!(
        ring.condition("Degraded", true, "TooFewMembers")
            .contains("replicationFactor is 3")
    );
}

#[test]
fn the_binary_is_a_kubectl_plugin_and_finds_a_config_map_of_any_name() {
    let cluster = Cluster::start();
    let _operator = cluster.operator();
    let shop = cluster.namespace("shop");
    shop.stateful_set("cache", 3);
    LiveRing::create(&shop, "cache", json!({"configMapName": "elsewhere"}))
        .condition("Degraded", false, "Healthy");

    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(
        env!("CARGO_BIN_EXE_hashring"),
        folder.path().join("kubectl-hashring"),
    )
    .unwrap();
    let plugin = |args: &[&str]| {
        try_run(
            cluster
                .client("kubectl")
                .env("PATH", folder.path())
                .arg("hashring")
                .args(args),
            b"",
        )
    };
    let sidecar = Process::spawn(&mut shop.hashring(&[
        "sidecar",
        "--ring=cache",
        "--listen=127.0.0.1:0",
        "--admin-listen=127.0.0.1:0",
    ]));
    eventually(
        "the plugin and the sidecar to agree on three replicas",
        || {
            let (answer, replicas) = (
                plugin(&["lookup", "cache", "k", "-n", "shop"])?,
                replicas(&sidecar, "k"),
            );
            (replicas.len() == 3 && answer == format!("k\t{}\n", replicas.join("\t")))
                .then_some(())
                .ok_or(answer)
        },
    );
    assert!(
        plugin(&["--help"])
            .unwrap()
            .contains("Usage: kubectl hashring")
    );
    assert!(
        plugin(&["lookup", "cache", "k"])
            .unwrap_err()
            .contains(r#"no HashRing "cache" in namespace "default""#)
    );
}
