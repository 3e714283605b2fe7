//! HTTP/2 on either side.

use std::io::{Read, Write};

use serde_json::json;

use crate::fixtures::{Backend, Mood, Port, Rig};
use crate::support::wait_until;

#[test]
fn an_http2_request_reaches_a_member_as_http1_with_its_cookies_joined() {
    let rig = Rig::start(3, 1, "--http-key=cookie:id");
    let id = format!("id={}", rig.key_led_by(2));
    let reply = rig
        .connect_http2()
        .post("/a?b", &[("cookie", "a=1"), ("cookie", &id)])
        .send("hi")
        .end()
        .reply();
    let seen = reply.json();
    assert_eq!(reply.member(), 2);
    assert_eq!(
        json!([seen["version"], seen["target"], seen["body"]]),
        json!(["HTTP/1.1", "/a?b", "hi"])
    );
    let headers = ["host", "cookie", "via"].map(|name| &seen["headers"][name]);
    assert_eq!(
        json!(headers),
        json!(["app", format!("a=1; {id}"), "2 hashring"])
    );
}

#[test]
fn on_request_members_get_http2_from_any_client() {
    let rig = Rig::start(1, 1, "--http-member-protocol=http2");
    let seen = rig.connect().send("PUT /a?b", "k", "hi").reply().json();
    assert_eq!(
        json!([seen["version"], seen["target"], seen["body"]]),
        json!(["HTTP/2.0", "http://app/a?b", "hi"])
    );
    assert_eq!(
        rig.connect_http2().post("/", &[]).end().reply().json()["version"],
        "HTTP/2.0"
    );
    assert_eq!(rig.backends[0].accepted(), 1);
    rig.connect()
        .write("GET / HTTP/1.1\r\nhost: a b\r\n\r\n")
        .reply()
        .assert_refused(400, "bad_request", "host");
}

#[test]
fn trailers_pass_both_ways() {
    let rig = Rig::start(1, 1, "");
    let reply = rig
        .connect_http2()
        .grpc("/echo", "k")
        .send("hi")
        .end_with_trailer("x-sum", "2")
        .reply();
    assert_eq!((&reply.body[..], &reply.trailers["x-sum"][..]), ("hi", "2"));
}

#[test]
fn streams_beyond_a_members_limit_get_another_connection() {
    let rig = Rig::start(1, 1, "");
    let mut client = rig.connect_http2();
    let calls: Vec<_> = (1..=10)
        .map(|count| {
            let call = client.grpc("/hold", "k").end();
            rig.wait_until_held(count);
            call
        })
        .collect();
    assert_eq!(
        rig.backends[0].accepted(),
        3,
        "the member allows four streams on each"
    );
    rig.backends[0].release();
    calls
        .into_iter()
        .for_each(|call| assert_eq!(call.reply().member(), 0));
    wait_until("the spare connections to close", || {
        rig.backends[0].open_connections() == 1
    });
}

#[test]
fn a_member_that_keeps_replacing_its_connections_fails_no_call() {
    let rig = Rig::start(1, 1, "");
    rig.backends[0].set_mood(Mood::OnePerConnection);
    let mut client = rig.connect_http2();
    for _ in 0..50 {
        assert_eq!(
            client.grpc("/", "k").send("once").end().reply().json()["body"],
            "once"
        );
    }
    assert_eq!(rig.requests(), [50]);
}

#[test]
fn a_call_that_a_member_hands_back_unprocessed_is_sent_again() {
    const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const GOAWAY_BEFORE_ANY_STREAM: [u8; 17] = [0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    const REFUSED_STREAM_1: [u8; 13] = [0, 0, 4, 3, 0, 0, 0, 0, 1, 0, 0, 0, 7];

    // After GOAWAY the member itself is fine, so the key stays with it.
    for (frame, expected) in [(&GOAWAY_BEFORE_ANY_STREAM[..], 0), (&REFUSED_STREAM_1, 1)] {
        let (port, replica) = (Port::reserve(), Backend::start());
        let (listener, rig) = (
            port.listen(1),
            Rig::before([port.address, replica.port.address], 2, ""),
        );
        let mut client = rig.connect_http2();
        let call = client.grpc("/", &rig.key_led_by(0)).send("once").end();

        let (mut member, _) = listener.accept().unwrap();
        member.write_all(&SETTINGS).unwrap();
        let mut received = Vec::new();
        while !received.windows(4).any(|bytes| bytes == b"once") {
            received.push(0);
            member
                .read_exact(received.last_chunk_mut::<1>().unwrap())
                .unwrap();
        }
        drop(listener);
        wait_until("the port to close", || {
            std::net::TcpStream::connect(port.address).is_err()
        });
        let _restarted = Backend::on(port);
        member.write_all(frame).unwrap();

        let reply = call.reply();
        assert_eq!(
            (reply.member(), &reply.json()["body"]),
            (expected, &json!("once"))
        );
    }
}

#[test]
fn a_call_whose_member_dies_before_it_responds_is_not_sent_again() {
    let rig = Rig::start(2, 2, "");
    let mut client = rig.connect_http2();
    let call = client.grpc("/hold", &rig.key_led_by(0)).send("once").end();
    rig.wait_until_held(1);
    rig.backends[0].stop();
    let reply = call.reply();
    assert_eq!(
        (reply.status, reply.header("grpc-status")),
        (200, Some("14"))
    );
    assert_eq!(rig.requests(), [1, 0]);
}

#[test]
fn a_member_that_dies_in_a_call_ends_it_as_unavailable() {
    let rig = Rig::start(1, 1, "");
    let reply = rig
        .connect_http2()
        .grpc("/half", "k")
        .end()
        .reply_after(|| rig.backends[0].stop());
    assert_eq!(
        json!(reply.trailers),
        json!({"grpc-status": "14", "grpc-message": "m0 broke off the call"})
    );
}

#[test]
fn an_upload_that_is_reset_does_not_look_complete() {
    let rig = Rig::start(1, 1, "");
    let mut client = rig.connect_http2();
    for content_type in ["application/grpc", "text/plain"] {
        let call = client
            .post("/", &[("content-type", content_type)])
            .send("half");
        rig.wait_until_held(1);
        call.abort();
        rig.wait_until_held(0);
    }
    assert_eq!(rig.backends[0].whole_requests(), 0);
    rig.expect_metric("requests_in_flight", 0);
    rig.expect_metric(r#"member_failures_total{member="m0"}"#, 0);
}

#[test]
fn a_member_that_accepts_and_never_speaks_times_out() {
    let port = Port::reserve();
    let _mute = port.listen(1);
    let rig = Rig::before([port.address], 1, "--http-response-timeout=300ms");
    let reply = rig.connect_http2().grpc("/", "k").send("open").reply();
    assert_eq!(reply.header("grpc-status"), Some("4"), "{reply:?}");
}

#[test]
fn a_call_that_nobody_reads_is_held_back_and_does_not_block_its_neighbours() {
    let rig = Rig::start(1, 1, "");
    let mut reader = rig.connect_http2();
    let mut idler = rig.connect_http2();
    let _unread = idler.grpc("/endless", "k").end();
    wait_until("the windows to fill", || {
        rig.backends[0].streamed() > 2 << 20
    });
    let large = "x".repeat(3 << 20);
    assert!(reader.grpc("/echo", "k").send(&large).end().reply().body == large);
    assert_eq!(rig.backends[0].accepted(), 1);
    assert!(
        rig.backends[0].streamed() < 8 << 20,
        "{}",
        rig.backends[0].streamed()
    );
}
