//! Clients that send too much, too slowly, or too many at once.

use std::io::Write;

use crate::fixtures::Rig;
use crate::support::wait_until;

#[test]
fn a_head_past_the_limit_gets_431_and_one_within_it_is_served() {
    let rig = Rig::start(1, 1, "");
    assert_eq!(rig.get(&"k".repeat(65_000)).member(), 0);
    for size in [65_537, 100_000, 1_000_000] {
        assert_eq!(rig.get(&"k".repeat(size)).status, 431, "{size}");
    }
    let fields = |count: usize| {
        format!(
            "GET / HTTP/1.1\r\nhost: a\r\n{}\r\n",
            "x: 1\r\n".repeat(count - 1)
        )
    };
    assert_eq!(rig.connect().write(&fields(100)).reply().status, 200);
    assert_eq!(rig.connect().write(&fields(101)).reply().status, 431);
    let mut http2 = rig.connect_http2();
    let call = http2.post("/", &[("x-key", &"k".repeat(65_537))]);
    assert_eq!(call.end().reply().status, 431);
    assert_eq!(rig.requests(), [2]);
}

#[test]
fn a_connection_past_the_limit_gets_503_until_another_closes() {
    let rig = Rig::start(1, 1, "--http-max-connections=2");
    let (mut first, second) = (rig.connect(), rig.connect());
    rig.get("k")
        .assert_refused(503, "too_many_connections", "--http-max-connections");
    assert_eq!(first.get("k").member(), 0);
    drop(second);
    rig.expect_metric("connections", 1);
    assert_eq!(rig.get("k").member(), 0);
}

#[test]
fn clients_that_stall_get_408_while_one_at_rest_is_kept() {
    let rig = Rig::start(1, 1, "--http-client-timeout=2s");
    let [mut resting, mut second_head] = [(); 2].map(|()| {
        let mut client = rig.connect();
        client.get("k").member();
        client
    });
    let mut resting_http2 = rig.connect_http2();
    let (mut mute, mut body) = (rig.connect(), rig.connect());
    second_head.write("GET / HT");
    body.write("PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf");

    for (client, words) in [
        (&mut mute, "headers"),
        (&mut second_head, "headers"),
        (&mut body, "body"),
    ] {
        client.reply().assert_refused(408, "slow_client", words);
        assert_eq!(client.rest(), "");
    }
    assert_eq!(resting.get("k").member(), 0);
    assert_eq!(resting_http2.post("/", &[]).end().reply().member(), 0);
    rig.expect_metric(r#"member_failures_total{member="m0"}"#, 0);
}

#[test]
fn dribbling_a_head_does_not_extend_its_time() {
    let rig = Rig::start(1, 1, "--http-client-timeout=1s");
    let mut client = rig.connect();
    client.write("GET / HTTP/1.1\r\nx: ");
    wait_until("the proxy to hang up", || {
        client.0.get_mut().write_all(b"x").is_err()
    });
    rig.expect_metric(r#"refusals_total{reason="slow_client"}"#, 1);
}

#[test]
fn idle_connections_are_closed_but_one_that_waits_for_a_member_is_not() {
    let rig = Rig::start(1, 1, "--http-idle-timeout=300ms");
    let mut waiting = rig.hold("k");
    let (mut idle, idle_http2) = (rig.connect(), rig.connect_http2());
    idle.get("k").member();
    assert_eq!(idle.rest(), "");
    wait_until("GOAWAY", || idle_http2.is_closed());
    rig.backends[0].release();
    assert_eq!(waiting.reply().header("connection"), None);
}
