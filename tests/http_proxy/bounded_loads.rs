//! `--balance-factor`. Members hold their requests, so the loads are exact and measured by them.

use std::collections::BTreeSet;

use serde_json::json;

use crate::fixtures::{Backend, Connection, Rig, keys};
use crate::support::rings::{RingFile, members};
use crate::support::wait_until;

const BOUNDED: &str = "--balance-factor=125";

fn cap(in_flight: usize, members: usize) -> usize {
    (125 * in_flight).div_ceil(100 * members)
}

#[test]
fn without_a_factor_a_key_never_leaves_its_owner() {
    let rig = Rig::start(3, 2, "");
    let key = rig.key_led_by(0);
    let _held: Vec<_> = (0..12).map(|_| rig.hold(&key)).collect();
    assert_eq!(rig.loads(), [12, 0, 0]);
}

#[test]
fn from_idle_300_members_stay_under_the_cap_with_a_quarter_of_requests_on_one_key() {
    // Members share a server here, to stay within a default limit of 1,024 open files.
    let backend = Backend::start();
    let rig = Rig::before([backend.port.address; 300], 1, BOUNDED);
    assert_eq!(rig.get("hot").member(), rig.replicas("hot")[0]);

    let (mut loads, mut held) = ([0; 300], Vec::new());
    for (index, key) in keys().take(260).enumerate() {
        let mut client = rig.connect();
        let member = client
            .send("GET /half", if index % 4 == 0 { "hot" } else { &key }, "")
            .head()
            .member();
        held.push(client);
        loads[member] += 1;
        assert!(
            loads[member] <= cap(held.len(), 300),
            "{} of {} on m{member}",
            loads[member],
            held.len()
        );
    }
    assert_eq!(
        loads[rig.replicas("hot")[0]],
        2,
        "the owner takes all that it may"
    );
}

#[test]
fn overflow_fills_the_replicas_first_and_then_the_same_members_on_every_sidecar() {
    let rig = Rig::start(12, 3, BOUNDED);
    let other = Rig::sidecar_on(&rig.ring, BOUNDED);
    let order = |address: &str| {
        let mut held: Vec<_> = (0..9).map(|_| Connection::open(address)).collect();
        held.iter_mut()
            .map(|client| client.send("GET /half", "k", "").head().member())
            .collect::<Vec<_>>()
    };
    let first = order(&rig.address);
    assert_eq!(first[..3], rig.replicas("k"));
    assert_eq!(BTreeSet::from_iter(&first).len(), 9);
    assert_eq!(order(&other.address("http")), first);
    rig.expect_metric(r#"routed_total{route="overflow"}"#, 8);
}

#[test]
fn a_burst_on_several_threads_stays_under_the_cap_of_the_members_that_are_up() {
    let rig = Rig::start(6, 1, &format!("{BOUNDED} --threads=4"));
    let key = rig.key_led_by(0);
    rig.set_state(4, "Down");
    rig.edit_member(5, "leaving", true.into());
    let mut clients: Vec<_> = (0..64).map(|_| rig.connect()).collect();
    for client in &mut clients {
        client.send("GET /hold", &key, "");
    }
    rig.wait_until_held(64);
    let loads = rig.loads();
    assert_eq!((loads[0], &loads[4..]), (cap(64, 4), &[0, 0][..]));
    assert!(loads.iter().all(|&load| load <= cap(64, 4)), "{loads:?}");
}

#[test]
fn a_heavier_member_has_a_higher_cap() {
    let backends = vec![Backend::start(), Backend::start()];
    let mut members = members(
        backends
            .iter()
            .map(|backend| backend.port.address.to_string()),
        1,
    );
    members[0]["weight"] = 3.into();
    let rig = Rig {
        backends,
        ..Rig::serving(RingFile::build(json!({"members": members})), BOUNDED)
    };
    let key = rig.key_led_by(1);
    let _held: Vec<_> = (0..16).map(|_| rig.hold(&key)).collect();
    assert_eq!(rig.loads(), [11, 5]);
}

#[test]
fn a_factor_does_not_turn_failover_into_any() {
    let rig = Rig::start(3, 1, BOUNDED);
    rig.set_state(0, "Down");
    rig.get(&rig.key_led_by(0))
        .assert_refused(503, "no_member", "m0 is down");
}

#[test]
fn counts_return_to_zero_after_cancellations_failures_and_churn() {
    let rig = Rig::start(4, 1, &format!("{BOUNDED} --http-failover=any"));
    let waiting: Vec<_> = keys().take(12).map(|key| rig.hold(&key)).collect();
    let mut downloading = rig.connect();
    downloading.send("GET /half", "k", "").head();
    let mut http2 = rig.connect_http2();
    let calls: Vec<_> = keys()
        .take(4)
        .map(|key| http2.grpc("/hold", &key).end())
        .collect();
    rig.wait_until_held(16);
    rig.expect_metric("requests_in_flight", 17);

    rig.keep_only(&[1, 2, 3]);
    rig.backends[1].stop();
    rig.keep_only(&[0, 2, 3]);
    drop((waiting, downloading, calls));
    rig.expect_metric("requests_in_flight", 0);
    wait_until("the members to be let go", || {
        [0, 2, 3].iter().all(|&member| rig.loads()[member] == 0)
    });

    let mut client = rig.connect();
    for member in [0, 2, 3] {
        assert_eq!(client.get(&rig.key_led_by(member)).member(), member);
        rig.expect_metric(&format!(r#"member_in_flight{{member="m{member}"}}"#), 0);
    }
    assert!(!rig.metrics().contains(r#"member="m1""#));
}
