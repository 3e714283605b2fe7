//! Finding hot keys, spreading them, and keeping keys secret.

use std::collections::BTreeSet;

use crate::fixtures::{Connection, Http2Client, Mood, Rig, keys};
use crate::support::process::{Process, hashring};
use crate::support::rings::RingFile;
use crate::support::{get, wait_until};

/// Enough to stay hot through a few halvings of the counts on a slow machine.
const HEAT: usize = 800;

fn served_by(client: &mut Connection, line: &str, key: &str, times: usize) -> BTreeSet<usize> {
    (0..times)
        .map(|_| client.send(line, key, "").reply().member())
        .collect()
}

fn sidecar_with(ring: &RingFile, variable: (&str, &str), flags: &str) -> Process {
    let ports = "sidecar --listen=127.0.0.1:0 --admin-listen=127.0.0.1:0 --http-listen=127.0.0.1:0";
    let mut command = hashring();
    command
        .args(ports.split(' '))
        .args(flags.split(' '))
        .arg("--ring-file")
        .arg(ring.path());
    let sidecar = Process::spawn(command.env(variable.0, variable.1));
    ring.wait_for(&sidecar);
    sidecar
}

#[test]
fn a_hot_key_is_listed_first_and_by_default_stays_on_its_primary() {
    let rig = Rig::start(3, 3, "");
    let (mut client, primary) = (rig.connect(), rig.replicas("star")[0]);
    for key in keys().take(HEAT) {
        assert_eq!(client.get("star").member(), primary);
        client.get(&key);
    }
    let report = rig.api("/v1/hotkeys");
    let [top] = &report["keys"].as_array().unwrap()[..] else {
        panic!("{report}")
    };
    assert_eq!((&top["key"], &top["hot"]), (&"star".into(), &true.into()));
    assert_eq!(top["primary"], format!("m{primary}"));
    assert!(
        (0.45..0.55).contains(&top["share"].as_f64().unwrap()),
        "{report}"
    );
}

#[test]
fn reads_of_a_hot_key_are_spread_over_its_replicas_but_writes_and_cold_keys_are_not() {
    let rig = Rig::start(6, 3, "--http-spread-hot-keys");
    let (mut client, replicas) = (rig.connect(), rig.replicas("star"));
    assert_eq!(
        served_by(&mut client, "GET /", "star", HEAT),
        replicas.iter().copied().collect()
    );
    assert_eq!(
        served_by(&mut client, "PUT /", "star", 30),
        [replicas[0]].into()
    );
    assert_eq!(
        served_by(&mut client, "GET /", "cold", 30),
        [rig.replicas("cold")[0]].into()
    );
}

#[test]
fn a_hot_key_is_read_in_the_own_zone_while_its_replica_there_is_up() {
    let rig = Rig::start(6, 3, "");
    let replicas = rig.replicas("star");
    let zone = format!("z{}", replicas[2] % 3);
    let flags = "--http-key=header:x-key --http-spread-hot-keys";
    let by_variable = sidecar_with(&rig.ring, ("HASHRING_ZONE", &zone), flags);
    let by_flag = sidecar_with(
        &rig.ring,
        ("HASHRING_ZONE", "other"),
        &format!("{flags} --http-zone={zone}"),
    );
    let [_, mut client] = [&by_variable, &by_flag].map(|sidecar| {
        let mut client = Connection::open(&sidecar.address("http"));
        served_by(&mut client, "GET /", "star", HEAT);
        assert_eq!(
            served_by(&mut client, "GET /", "star", 30),
            [replicas[2]].into()
        );
        client
    });
    rig.backends[replicas[2]].stop();
    assert_eq!(
        served_by(&mut client, "GET /", "star", 30),
        [replicas[0], replicas[1]].into()
    );
}

#[test]
fn a_key_reaches_no_log_metric_or_answer_of_the_proxy() {
    const SECRET: &str = "s3cr3t";
    let rig = Rig::start(2, 2, "");
    let sidecar = sidecar_with(
        &rig.ring,
        ("RUST_LOG", "trace"),
        "--http-key=query:k --http-key=header:x-key",
    );
    let mut client = Connection::open(&sidecar.address("http"));
    let mut ask = || {
        client
            .send(&format!("GET /?k={SECRET}"), SECRET, "")
            .reply()
    };
    let mut http2 = Http2Client::open(&sidecar.address("http"));
    let mut told = format!(
        "{:?}{:?}",
        ask().headers,
        http2.grpc("/", SECRET).end().reply().headers
    );
    rig.backends
        .iter()
        .for_each(|backend| backend.set_mood(Mood::HangsUp));
    told += &format!("{:?}{:?}", ask(), http2.grpc("/", SECRET).end().reset());
    rig.backends.iter().for_each(|backend| backend.stop());
    told += &format!("{:?}{:?}", ask(), ask());
    wait_until("the failures to be logged", || {
        sidecar.log().contains("skipping a member")
    });
    told += &(sidecar.log() + &get(&format!("http://{}/metrics", sidecar.address("admin"))).1);
    assert!(!told.contains(SECRET), "{told}");
    assert_eq!(
        get(&format!("http://{}/v1/hotkeys", sidecar.address("admin"))).0,
        404
    );
}

#[test]
fn without_the_proxy_the_route_names_the_flag() {
    let rig = Rig::start(1, 1, "");
    let sidecar = rig.ring.sidecar(&[]);
    let (status, body) = get(&format!("http://{}/v1/hotkeys", sidecar.address("lookup")));
    assert_eq!(
        (status, body.contains("--http-listen")),
        (404, true),
        "{body}"
    );
}
