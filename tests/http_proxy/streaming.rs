//! Bodies flow as they come, and no faster than they are taken.

use std::net::Shutdown;

use crate::fixtures::{Connection, Port, Rig};
use crate::support::wait_until;

#[test]
fn pieces_and_trailers_pass_both_ways_before_either_body_ends() {
    let rig = Rig::start(1, 1, "");
    let mut client = rig.connect();
    client.write("POST /echo HTTP/1.1\r\nhost: a\r\nte: trailers\r\ntrailer: x-sum\r\ntransfer-encoding: chunked\r\n\r\n");
    assert_eq!(client.head().member(), 0);
    for piece in ["one", "two"] {
        assert_eq!(
            client.write(&format!("3\r\n{piece}\r\n")).chunk().unwrap(),
            piece
        );
    }
    assert_eq!(client.write("0\r\nx-sum: 6\r\n\r\n").chunk(), None);
    assert_eq!(client.fields()["x-sum"], "6");
    assert_eq!(client.get("k").member(), 0);
}

#[test]
fn a_client_that_expects_100_continue_gets_it() {
    let rig = Rig::start(1, 1, "");
    let mut client = rig.connect();
    client.write("PUT / HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n");
    assert_eq!(client.head().status, 100);
    assert_eq!(client.write("hi").reply().json()["body"], "hi");
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let rig = Rig::start(3, 1, "");
    let keys = [2, 0, 1].map(|member| rig.key_led_by(member));
    let mut client = rig.connect();
    client.write(
        &keys
            .map(|key| format!("GET / HTTP/1.1\r\nhost: a\r\nx-key: {key}\r\n\r\n"))
            .concat(),
    );
    assert_eq!([(); 3].map(|()| client.reply().member()), [2, 0, 1]);
}

#[test]
fn a_client_that_does_not_read_holds_the_member_back_and_is_then_dropped() {
    let rig = Rig::start(1, 1, "--http-client-timeout=2s");
    let mut client = rig.connect();
    client.send("GET /endless", "k", "");
    rig.expect_metric(r#"refusals_total{reason="slow_client"}"#, 1);
    rig.expect_metric("requests_in_flight", 0);
    wait_until("the member's connection to close", || {
        rig.backends[0].open_connections() == 0
    });
    // Room for the kernel's buffers on two connections.
    assert!(
        (1..64 << 20).contains(&rig.backends[0].streamed()),
        "{}",
        rig.backends[0].streamed()
    );
}

#[test]
fn a_response_that_breaks_off_does_not_look_complete() {
    let rig = Rig::start(1, 1, "");
    let mut client = rig.connect();
    client.send("GET /half", "k", "").head();
    assert_eq!(client.chunk().unwrap(), "first");
    rig.backends[0].stop();
    assert_eq!(client.rest(), "");
    rig.expect_metric(r#"member_failures_total{member="m0"}"#, 1);
}

#[test]
fn a_request_that_breaks_off_does_not_look_complete_and_is_not_retried() {
    let rig = Rig::start(2, 2, "");
    let mut client = rig.connect();
    client.write("PUT / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n");
    rig.wait_until_held(1);
    client
        .write("not a size\r\n")
        .reply()
        .assert_refused(400, "bad_request", "body");
    rig.wait_until_held(0);
    assert_eq!(rig.requests().iter().sum::<usize>(), 1);
    assert!(
        rig.backends
            .iter()
            .all(|backend| backend.whole_requests() == 0)
    );
}

#[test]
fn a_stalled_response_is_cut_off_but_an_event_stream_and_a_slow_upload_are_not() {
    let rig = Rig::start(1, 1, "--http-response-timeout=2s");
    let mut upload = rig.connect();
    upload.write("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 4\r\n\r\nsl");
    rig.wait_until_held(1);
    let [mut events, mut plain] = ["text/event-stream", "text/plain"].map(|kind| {
        let mut client = rig.connect();
        client
            .write(&format!(
                "GET /half HTTP/1.1\r\nhost: a\r\naccept: {kind}\r\n\r\n"
            ))
            .head();
        assert_eq!(client.chunk().unwrap(), "first");
        client
    });
    assert_eq!(plain.rest(), "");
    // Both of these have now been quiet for longer than that.
    rig.backends[0].release();
    assert_eq!(events.chunk().unwrap(), "second");
    assert_eq!(upload.write("ow").reply().json()["body"], "slow");
}

#[test]
fn on_request_a_tunnel_is_closed_after_its_key_has_moved() {
    let port = Port::reserve();
    let (listener, rig) = (
        port.listen(1),
        Rig::before([port.address], 1, "--http-close-moved-after=0s"),
    );
    let mut client = rig.connect();
    client.write("GET / HTTP/1.1\r\nhost: a\r\nx-key: k\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n");
    let mut member = Connection::over(listener.accept().unwrap().0);
    member.write("HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n");
    assert_eq!(client.head().status, 101);
    rig.ring
        .rebuild(serde_json::json!({"members": [{"name": "other", "address": "127.0.0.1:1"}]}));
    assert_eq!(client.rest(), "");
    rig.expect_metric(r#"refusals_total{reason="key_moved"}"#, 1);
}

#[test]
fn a_tunnel_keeps_early_bytes_closes_one_way_at_a_time_and_is_drained() {
    let port = Port::reserve();
    let (listener, mut rig) = (
        port.listen(1),
        Rig::before([port.address], 1, "--drain-timeout=1h"),
    );
    let mut client = rig.connect();
    client.write(
        "GET / HTTP/1.1\r\nhost: a\r\nconnection: keep-alive, Upgrade\r\nupgrade: chat\r\n\r\n",
    );
    let mut member = Connection::over(listener.accept().unwrap().0);
    member.line();
    assert_eq!(member.fields()["upgrade"], "chat");
    member.write("HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: chat\r\n\r\nearly\n");
    assert_eq!((client.head().status, client.line()), (101, "early".into()));
    rig.expect_metric("requests_in_flight", 1);

    rig.sidecar.signal("TERM");
    wait_until("the signal", || rig.sidecar.log().contains("shutting down"));
    member.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.rest(), "");
    client.write("last words");
    drop(client);
    assert_eq!(member.rest(), "last words");
    assert!(rig.sidecar.exit_status().success());
}
