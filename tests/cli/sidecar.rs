use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::commands::spec;
use crate::support::process::{Process, hashring};
use crate::support::rings::RingFile;
use crate::support::tools::program;
use crate::support::{get, get_json, http, metric, wait_until};
use crate::{as_arg, cli};

fn url(sidecar: &Process, path: &str) -> String {
    format!("http://{}{path}", sidecar.address("lookup"))
}

fn post(url: &str, body: impl ureq::AsSendBody) -> (u16, Value) {
    let mut response = http().post(url).send(body).expect("an answer");
    (
        response.status().as_u16(),
        response.body_mut().read_json().expect("JSON"),
    )
}

/// Updates a volume as the kubelet does: a new folder, a renamed link, and the old folder removed.
fn project(volume: &Path, version: usize, ring: Option<&str>) {
    let folder = format!("..{version}");
    std::fs::create_dir(volume.join(&folder)).expect("a folder");
    ring.iter().for_each(|ring| {
        std::fs::write(volume.join(&folder).join("ring.json"), ring).expect("a file")
    });
    symlink(&folder, volume.join("..data_tmp")).expect("a link");
    std::fs::rename(volume.join("..data_tmp"), volume.join("..data")).expect("a rename");
    match version {
        0 => symlink("..data/ring.json", volume.join("ring.json")).expect("a link"),
        _ => std::fs::remove_dir_all(volume.join(format!("..{}", version - 1))).expect("a removal"),
    }
}

#[test]
fn it_follows_a_mounted_config_map_and_keeps_the_last_good_ring() {
    let (volume, ring) = (
        tempfile::tempdir().unwrap(),
        RingFile::build(spec(3, json!({}))),
    );
    project(volume.path(), 0, None);
    let flags = [
        "sidecar",
        "--listen=127.0.0.1:0",
        "--admin-listen=127.0.0.1:0",
        "--ring-file",
    ];
    let sidecar = Process::spawn(hashring().args(flags).arg(volume.path().join("ring.json")));
    let (admin, lookup) = (sidecar.address("admin"), url(&sidecar, "/v1/lookup?key=k"));
    let statuses =
        || ["healthz", "readyz", "v1/ring"].map(|path| get(&format!("http://{admin}/{path}")).0);
    assert_eq!((statuses(), get(&lookup).0), ([200, 503, 404], 503));

    let good = ring.document().to_string();
    project(volume.path(), 1, Some(&good));
    ring.wait_for(&sidecar);
    assert_eq!(statuses(), [200, 200, 404]);
    let mut answer = get_json(&lookup);

    let mut empty = ring.document();
    empty["members"] = json!([]);
    empty.as_object_mut().unwrap().remove("table");
    let empty = crate::support::format::sealed(empty).to_string();
    let rejected = || {
        metric(
            &admin,
            r#"hashring_sidecar_ring_loads_total{result="rejected"}"#,
        )
    };
    for (version, bad) in (2..).zip([Some(&good[..200]), None, Some(""), Some(&empty)]) {
        let before = rejected();
        project(volume.path(), version, bad);
        wait_until("the bad ring to be seen", || rejected() > before);
        let later = get_json(&lookup);
        answer["staleSeconds"] = later["staleSeconds"].clone();
        assert_eq!((&later, statuses()), (&answer, [200, 200, 404]));
        assert!(metric(&admin, "hashring_sidecar_ring_staleness_seconds") > Some(0.0));
    }

    ring.rebuild(spec(6, json!({})));
    project(volume.path(), 6, Some(&ring.document().to_string()));
    ring.wait_for(&sidecar);
    assert_eq!(
        ["revision", "staleness_seconds"]
            .map(|name| metric(&admin, &format!("hashring_sidecar_ring_{name}"))),
        [Some(2.0), Some(0.0)]
    );
}

#[test]
fn lookups_take_any_key_and_refuse_what_is_past_a_limit() {
    let ring = RingFile::build(spec(6, json!({})));
    let sidecar = ring.sidecar(&[]);
    let lookup = url(&sidecar, "/v1/lookup");
    let expected: Value = serde_json::from_str(
        &cli(
            &[
                "lookup",
                "--ring-file",
                as_arg(&ring.path()),
                "-o",
                "json",
                "é &=+\"",
            ],
            "",
        )
        .unwrap(),
    )
    .unwrap();
    assert_eq!(
        get_json(&format!("{lookup}?other=1&key=%C3%A9+%26%3D%2B%22")),
        expected
    );
    assert_eq!(
        (&expected["quorum"], &expected["replicas"][0]["state"]),
        (&json!(2), &json!("Up"))
    );
    assert_ne!(
        get_json(&format!("{lookup}?key=%FE"))["position"],
        get_json(&format!("{lookup}?key=%FF"))["position"]
    );

    let batch = |keys: Vec<String>| post(&lookup, json!({"keys": keys}).to_string());
    assert_eq!(
        batch(vec!["".into(), "é &=+\"".into()]).1["results"][1],
        expected
    );
    assert_eq!(batch(vec!["k".into(); 10_000]).0, 200);
    assert_eq!(
        batch(vec!["k".into(); 10_001]),
        (
            413,
            json!({"error": "a batch may have 10000 keys, not 10001"})
        )
    );
    assert_eq!(
        [65_536, 65_537].map(|length| batch(vec!["k".repeat(length)]).0),
        [200, 413]
    );
    assert_eq!(
        [
            post(&lookup, "{\"keys\": [1]}").0,
            post(&lookup, "keys").0,
            get(&lookup).0
        ],
        [400; 3]
    );

    assert_eq!(
        get_json(&url(&sidecar, "/v1/ranges?member=m1"))["ranges"]
            .as_array()
            .unwrap()
            .len(),
        1024
    );
    assert_eq!(
        ["ranges", "handoffs"].map(|route| get(&url(
            &sidecar,
            &format!("/v1/{route}?member=nobody")
        ))
        .0),
        [404; 2]
    );
}

#[test]
fn every_answer_is_from_one_whole_ring_while_rings_are_swapped() {
    let ring = RingFile::build(spec(3, json!({})));
    let sidecar = ring.sidecar(&[]);
    let (lookup, done) = (url(&sidecar, "/v1/lookup"), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for _ in (0..100_000).take_while(|_| !done.load(Ordering::SeqCst)) {
                let (status, answer) = post(&lookup, r#"{"keys": ["a", "b", "c", "d"]}"#);
                assert_eq!(status, 200);
                assert!(
                    answer["results"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .all(|result| result["revision"] == answer["revision"])
                );
            }
        });
        for count in 4..12 {
            ring.rebuild(spec(count, json!({})));
            ring.wait_for(&sidecar);
        }
        done.store(true, Ordering::SeqCst);
        reader.join().unwrap();
    });
}

#[test]
fn a_watch_gets_each_ring_and_does_not_hold_up_a_shutdown() {
    let ring = RingFile::build(spec(3, json!({})));
    let mut sidecar = ring.sidecar(&["--drain-timeout=1h"]);
    let stream = http()
        .get(url(&sidecar, "/v1/watch"))
        .call()
        .unwrap()
        .into_body()
        .into_reader();
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let mut rings =
        lines.filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data:")?).ok());
    assert_eq!(rings.next(), Some(ring.document()));
    ring.set_state("m1", "Down");
    assert_eq!(rings.next(), Some(ring.document()));

    sidecar.signal("TERM");
    assert!(sidecar.exit_status().success());
    assert_eq!(rings.next(), None);
}

#[test]
fn an_old_ring_that_is_put_back_releases_nothing() {
    let ring = RingFile::build(spec(6, json!({})));
    let (old, sidecar) = (ring.document().to_string(), ring.sidecar(&[]));
    let release = || get_json(&url(&sidecar, "/v1/handoffs?member=m0"))["release"].take();
    ring.rebuild(spec(5, json!({})));
    ring.wait_for(&sidecar);
    assert_ne!(release(), json!([]));
    ring.write(&old);
    ring.wait_for(&sidecar);
    assert_eq!(release(), json!([]));
}

#[test]
fn on_a_machine_without_ipv6_every_address_means_those_of_ipv4() {
    let ring = RingFile::build(spec(3, json!({})));
    let mut command = program("strace");
    // The first socket is the lookup listener's.
    command.args([
        "-D",
        "-o/dev/null",
        "--inject=socket:error=EAFNOSUPPORT:when=1",
    ]);
    command.arg(hashring().get_program()).args([
        "sidecar",
        "--listen=[::]:0",
        "--admin-listen=127.0.0.1:0",
    ]);
    let sidecar = Process::spawn(command.arg("--ring-file").arg(ring.path()));
    let port = sidecar.address("lookup").replace("0.0.0.0:", "");
    wait_until("an answer", || {
        get(&format!("http://127.0.0.1:{port}/v1/ring")).0 == 200
    });
}

#[test]
fn long_answers_are_streamed_whole_and_bodies_draw_on_the_memory_budget() {
    let members = crate::support::rings::members((1..=50).map(|port| format!("h:{port}")), 3);
    let ring = RingFile::build(
        json!({"members": members, "algorithm": "Classic", "replicationFactor": 3}),
    );
    let sidecar = ring.sidecar(&["--memory-limit=32MiB"]);
    let listed = crate::support::process::run(
        hashring()
            .args(["ranges", "-o", "json", "--ring-file"])
            .arg(ring.path()),
    );
    assert!(listed.len() > 1 << 19 && get(&url(&sidecar, "/v1/ranges")).1 == listed.trim_end());

    let batch = |keys: Vec<String>| {
        post(
            &url(&sidecar, "/v1/lookup"),
            json!({"keys": keys}).to_string(),
        )
    };
    let (_, answer) = batch((0..5000).map(|index| format!("k{index}")).collect());
    assert_eq!(
        answer["results"][4999],
        get_json(&url(&sidecar, "/v1/lookup?key=k4999"))
    );
    let (status, answer) = batch(vec!["k".repeat(1000); 10_000]);
    assert!(
        status == 503 && answer["error"].to_string().contains("--memory-limit"),
        "{answer}"
    );
    let (status, answer) = batch(vec![String::new(); 900_000]);
    assert!(
        status == 413 && answer["error"].to_string().contains("not 900000"),
        "{answer}"
    );
}
