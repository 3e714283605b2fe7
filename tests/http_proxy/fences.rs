//! Members of a fenced ring are told how a request was routed, and may refuse it.

use crate::fixtures::{Mood, Rig};
use crate::support::wait_until;

fn publish(rig: &Rig, epoch: u64) {
    let mut document = rig.ring.document();
    (document["epoch"], document["fencing"]) = (epoch.into(), "Required".into());
    rig.ring.write(&document.to_string());
    rig.ring.wait_for(&rig.sidecar);
}

#[test]
fn a_request_carries_the_epoch_and_its_member_whatever_the_client_sent() {
    let rig = Rig::start(2, 1, "");
    publish(&rig, 7);
    let (key, mut client) = (rig.key_led_by(1), rig.connect());
    let forged = "x-hashring-epoch: 99\r\nx-hashring-member: m0";
    client.write(&format!(
        "GET / HTTP/1.1\r\nhost: a\r\nx-key: {key}\r\n{forged}\r\n\r\n"
    ));
    let headers = client.reply().json()["headers"].take();
    assert_eq!(
        [&headers["x-hashring-epoch"], &headers["x-hashring-member"]],
        ["7", "m1"]
    );
}

#[test]
fn a_refused_request_is_sent_again_once_there_is_a_newer_ring() {
    let rig = Rig::start(1, 1, "--http-fence-timeout=1h");
    publish(&rig, 7);
    rig.backends[0].set_mood(Mood::Fenced(8, "stale"));
    let (mut client, mut http2) = (rig.connect(), rig.connect_http2());
    client.send("POST /", "k", "once");
    let call = http2.grpc("/", "k").send("once").end();
    wait_until("the refusals", || rig.backends[0].whole_requests() == 2);
    publish(&rig, 8);
    for reply in [client.reply(), call.reply()] {
        assert_eq!(reply.json()["body"], "once");
    }
    assert_eq!(rig.requests(), [4]);
}

#[test]
fn a_member_that_is_behind_is_tried_again_with_the_same_ring() {
    let rig = Rig::start(1, 1, "--http-fence-timeout=1h");
    publish(&rig, 7);
    rig.backends[0].set_mood(Mood::Fenced(u64::MAX, "not-ready"));
    let mut client = rig.connect();
    client.send("POST /", "k", "once");
    wait_until("another attempt", || rig.backends[0].requests() > 1);
    rig.backends[0].set_mood(Mood::Helpful);
    assert_eq!(client.reply().json()["body"], "once");
}

#[test]
fn a_refusal_that_lasts_is_a_503_that_names_the_member() {
    let rig = Rig::start(1, 1, "--http-fence-timeout=200ms");
    publish(&rig, 7);
    for (reason, words) in [
        ("stale", "no newer ring came"),
        ("not-ready", "did not follow the ring"),
    ] {
        rig.backends[0].set_mood(Mood::Fenced(8, reason));
        rig.get("k").assert_refused(503, "fenced", words);
    }
    let large = "x".repeat(100_000);
    let reply = rig.connect().send("POST /", "k", &large).reply();
    reply.assert_refused(
        503,
        "fenced",
        "m0 refused the request, whose body is too large",
    );
}

#[test]
fn a_member_that_lacks_its_ranges_stands_in_for_nobody() {
    let rig = Rig::start(2, 2, "--http-failover=any");
    rig.ring.mark_empty(1);
    rig.set_state(0, "Down");
    rig.get("k")
        .assert_refused(503, "no_member", "no other member can stand in");
}
