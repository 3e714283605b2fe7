//! Who serves when the primary cannot, and when a request may be sent again.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::fixtures::{Connection, Mood, Port, Rig};
use crate::support::wait_until;

#[test]
fn by_default_a_key_goes_to_its_next_replica_and_no_further() {
    let rig = Rig::start(5, 3, "");
    let replicas = rig.replicas("k");
    for &replica in &replicas {
        assert_eq!(rig.get("k").member(), replica);
        rig.set_state(replica, "Down");
    }
    let why: String = replicas
        .iter()
        .map(|replica| format!("m{replica} is down; "))
        .collect();
    rig.get("k").assert_refused(503, "no_member", &why);
    rig.expect_metric(r#"routed_total{route="replica"}"#, 2);

    rig.set_state(replicas[0], "Up");
    assert_eq!(rig.get("k").member(), replicas[0]);
}

#[test]
fn none_stays_with_the_primary() {
    let rig = Rig::start(2, 2, "--http-failover=none");
    let key = rig.key_led_by(0);
    rig.backends[0].stop();
    rig.get(&key)
        .assert_refused(503, "no_member", "m0 cannot be reached");
    rig.get(&key).assert_refused(
        503,
        "no_member",
        "m0 is not accepting connections; --http-failover none",
    );
    assert_eq!(rig.requests(), [0, 0]);
}

#[test]
fn sidecars_agree_on_stand_ins_and_share_them_out_among_those_staying() {
    let rig = Rig::start(6, 1, "--http-failover=any");
    let other = Rig::sidecar_on(&rig.ring, "--http-failover=any");
    rig.edit_member(5, "leaving", true.into());
    rig.backends[0].stop();
    let keys: Vec<_> = rig.keys_led_by(0).take(40).collect();
    let stand_ins = |mut client: Connection| {
        keys.iter()
            .map(|key| client.get(key).member())
            .collect::<Vec<_>>()
    };

    // One finds out for itself; the other is told.
    let found = stand_ins(rig.connect());
    rig.set_state(0, "Down");
    rig.ring.wait_for(&other);
    assert_eq!(stand_ins(Connection::open(&other.address("http"))), found);
    assert_eq!(BTreeSet::from_iter(found), BTreeSet::from([1, 2, 3, 4]));
}

#[test]
fn any_finds_the_last_member_standing_and_then_says_that_there_is_none() {
    let rig = Rig::start(12, 2, "--http-failover=any");
    let last = (0..12)
        .find(|member| !rig.replicas("k").contains(member))
        .unwrap();
    (0..12)
        .filter(|&member| member != last)
        .for_each(|member| rig.backends[member].stop());
    assert_eq!(
        rig.connect().send("POST /", "k", "once").reply().member(),
        last
    );
    rig.set_state(last, "Down");
    assert_eq!(
        rig.get("k").status,
        503,
        "this one finds out about the rest"
    );
    rig.get("k")
        .assert_refused(503, "no_member", "no other member can stand in");
}

#[test]
fn a_member_without_a_usable_address_is_passed_over() {
    let rig = Rig::start(2, 2, "");
    let key = rig.key_led_by(0);
    rig.edit_member(0, "address", Value::Null);
    assert_eq!(rig.get(&key).member(), 1);
    rig.edit_member(1, "address", "host:port".into());
    rig.get(&key).assert_refused(
        503,
        "no_member",
        "m0 has no address; m1 has an address that is not",
    );
}

#[test]
fn a_member_that_refuses_is_skipped_until_a_probe_gets_through() {
    let rig = Rig::start(2, 2, "");
    let (key, body) = (rig.key_led_by(0), "x".repeat(200_000));
    rig.backends[0].stop();
    let reply = rig.connect().send("POST /", &key, &body).reply();
    assert_eq!(
        (reply.member(), reply.json()["body"] == body),
        (1, true),
        "it was never sent, so it may be"
    );
    (0..10).for_each(|_| assert_eq!(rig.get(&key).member(), 1));
    rig.expect_metric(r#"member_requests_total{member="m0"}"#, 1);
    rig.expect_metric(r#"member_ejected{member="m0"}"#, 1);
    rig.expect_metric("retries_total", 1);

    rig.backends[0].restart();
    rig.expect_metric(r#"member_ejected{member="m0"}"#, 0);
    wait_until("the probe to be seen", || rig.backends[0].accepted() == 1);
    assert_eq!(rig.backends[0].requests(), 0);
    assert_eq!(rig.get(&key).member(), 0);
}

#[test]
fn a_member_that_ignores_connections_times_out_and_is_skipped() {
    let rig = Rig::start(2, 2, "--http-connect-timeout=1s");
    rig.backends[0].stop();
    let _hole = rig.backends[0].port.black_hole();
    assert_eq!(
        rig.connect()
            .send("POST /", &rig.key_led_by(0), "once")
            .reply()
            .member(),
        1
    );
    rig.expect_metric(r#"member_ejected{member="m0"}"#, 1);
    assert!(rig.sidecar.log().contains("no connection within 1s"));
}

#[test]
fn a_request_that_was_sent_goes_to_another_member_only_if_it_is_idempotent() {
    let rig = Rig::start(2, 2, "");
    let key = rig.key_led_by(0);
    rig.backends[0].set_mood(Mood::HangsUp);
    for method in ["POST", "PATCH", "PURGE"] {
        let reply = rig.connect().send(&format!("{method} /"), &key, "").reply();
        reply.assert_refused(502, "member_failed", "not idempotent");
    }
    assert_eq!(rig.requests(), [3, 0]);
    for (method, size) in [("GET", 0), ("DELETE", 0), ("PUT", 5), ("PUT", 65_536)] {
        let body = "x".repeat(size);
        let reply = rig
            .connect()
            .send(&format!("{method} /"), &key, &body)
            .reply();
        assert_eq!((reply.member(), reply.json()["body"] == body), (1, true));
    }
    assert_eq!(rig.requests(), [7, 4]);
    rig.connect()
        .send("PUT /", &key, &"x".repeat(65_537))
        .reply()
        .assert_refused(502, "member_failed", "too large");
    assert_eq!(rig.requests(), [8, 4]);
}

#[test]
fn an_upload_that_is_cut_off_midway_continues_on_the_next_replica() {
    let rig = Rig::start(2, 2, "");
    let mut client = rig.connect();
    let key = rig.key_led_by(0);
    client.write(&format!(
        "PUT / HTTP/1.1\r\nhost: a\r\nx-key: {key}\r\ncontent-length: 11\r\n\r\nfirst "
    ));
    rig.wait_until_held(1);
    rig.backends[0].stop();
    wait_until("the retry", || rig.backends[1].requests() == 1);
    assert_eq!(client.write("piece").reply().json()["body"], "first piece");
}

#[test]
fn a_request_that_breaks_members_reaches_three_at_most_and_none_twice() {
    let rig = Rig::start(6, 2, "--http-failover=any");
    rig.backends
        .iter()
        .for_each(|backend| backend.set_mood(Mood::HangsUp));
    rig.get("k")
        .assert_refused(502, "member_failed", "no more members were tried");
    let mut requests = rig.requests();
    requests.sort();
    assert_eq!(requests, [0, 0, 0, 1, 1, 1]);
}

#[test]
fn a_silent_member_costs_a_post_504_and_a_get_only_time() {
    let rig = Rig::start(2, 2, "--http-response-timeout=2s");
    let key = rig.key_led_by(0);
    rig.backends[0].set_mood(Mood::Silent);
    let mut post = rig.connect();
    post.send("POST /", &key, "once");
    assert_eq!(rig.get(&key).member(), 1);
    post.reply()
        .assert_refused(504, "member_timeout", "m0 did not respond within 2s");
    rig.wait_until_held(0);
    assert_eq!(rig.requests(), [2, 1]);
}

#[test]
fn a_pooled_connection_that_the_member_has_closed_is_not_used() {
    let rig = Rig::start(1, 1, "--threads=1 --http-pool-timeout=1h");
    let mut client = rig.connect();
    for _ in 0..3 {
        assert_eq!(client.send("POST /", "k", "once").reply().member(), 0);
        rig.backends[0].stop();
        rig.backends[0].restart();
        // By this answer the sidecar's one thread has seen the close.
        rig.expect_metric("retries_total", 0);
    }
}

#[test]
fn a_member_that_closes_idle_connections_just_as_they_are_used_fails_no_request() {
    const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n";
    let port = Port::reserve();
    let (listener, rig) = (
        port.listen(4),
        Rig::before([port.address], 1, "--http-pool-timeout=1h"),
    );
    let answer_a_new_connection = || {
        let mut member = Connection::over(listener.accept().unwrap().0);
        member.line();
        member.fields();
        member.write(OK);
        member
    };
    let mut client = rig.connect();
    client.send("GET /", "k", "");
    let mut idle = answer_a_new_connection();
    client.reply().member();

    // What may be repeated is.
    client.send("GET /", "k", "");
    idle.line();
    drop(idle);
    let _idle = answer_a_new_connection();
    client.reply().member();

    // What may not is kept off a connection that has been idle for as long as any server allows.
    let _kept = [("POST /", 0), ("PUT /", 65 << 10)].map(|(line, size)| {
        let since = Instant::now();
        wait_until("a second to pass", || {
            since.elapsed() > Duration::from_secs(1)
        });
        client.send(line, "k", &"x".repeat(size));
        let member = answer_a_new_connection();
        client.reply().member();
        member
    });
}
