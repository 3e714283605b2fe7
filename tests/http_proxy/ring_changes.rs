//! Rings change and sidecars stop while requests are under way.

use std::net::TcpStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use crate::fixtures::{Backend, Rig, keys};
use crate::support::{PATIENCE, wait_until};

#[test]
fn changes_under_load_fail_no_request_and_close_no_connection() {
    let rig = Rig::start(5, 1, "--threads=2");
    let (is_done, answered, started) =
        (AtomicBool::new(false), AtomicUsize::new(0), Instant::now());
    let load = |post: &mut dyn FnMut(&str) -> usize| {
        for key in keys()
            .cycle()
            .take_while(|_| !is_done.load(SeqCst) && started.elapsed() < PATIENCE)
        {
            post(&key);
            answered.fetch_add(1, SeqCst);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            let mut client = rig.connect();
            scope.spawn(move || {
                load(&mut |key| client.send("POST /", key, "once").reply().member())
            });
        }
        let mut client = rig.connect_http2();
        scope.spawn(move || {
            load(&mut |key| client.grpc("/", key).send("once").end().reply().member())
        });
        for kept in [&[0, 1, 2][..], &[1, 2, 3, 4], &[4], &[0, 1, 2, 3, 4]] {
            rig.keep_only(kept);
            let goal = answered.load(SeqCst) + 100;
            wait_until("requests on the new ring", || answered.load(SeqCst) >= goal);
        }
        is_done.store(true, SeqCst);
    });
    assert_eq!(rig.requests().iter().sum::<usize>(), answered.load(SeqCst));
    assert_eq!(rig.get("k").header("x-hashring-revision"), Some("5"));
}

#[test]
fn requests_to_a_leaver_finish_and_then_its_connections_close() {
    let rig = Rig::start(2, 1, "--http-pool-timeout=1h");
    let key = rig.key_led_by(0);
    let (mut held, mut http2) = (rig.hold(&key), rig.connect_http2());
    let call = http2.grpc("/hold", &key).end();
    rig.wait_until_held(2);
    rig.keep_only(&[1]);
    assert_eq!(rig.get(&key).member(), 1);

    rig.backends[0].release();
    for reply in [held.reply(), call.reply()] {
        assert_eq!(
            (reply.member(), reply.header("x-hashring-revision")),
            (0, Some("1"))
        );
    }
    wait_until("the leaver's connections to close", || {
        rig.backends[0].open_connections() == 0
    });
    assert_eq!(held.get(&key).member(), 1);
}

#[test]
fn a_member_that_comes_back_at_a_new_address_is_served_there_at_once() {
    let (rig, replacement) = (Rig::start(1, 1, ""), Backend::start());
    rig.backends[0].stop();
    assert_eq!(rig.get("k").status, 503);
    rig.edit_member(0, "address", replacement.port.address.to_string().into());
    assert_eq!((rig.get("k").member(), replacement.requests()), (0, 1));
}

#[test]
fn sigterm_lets_requests_finish_and_closes_the_rest() {
    let mut rig = Rig::start(1, 1, "--drain-timeout=1h");
    let mut idle = rig.connect();
    idle.get("k");
    let (mut held, mut http2) = (rig.hold("k"), rig.connect_http2());
    let call = http2.grpc("/hold", "k").end();
    rig.wait_until_held(2);

    rig.sidecar.signal("TERM");
    assert_eq!(idle.rest(), "");
    wait_until("the listener to close", || {
        TcpStream::connect(&rig.address).is_err()
    });
    rig.backends[0].release();
    let reply = held.reply();
    assert_eq!(
        (reply.member(), reply.header("connection")),
        (0, Some("close"))
    );
    assert_eq!(call.reply().member(), 0);
    assert!(rig.sidecar.exit_status().success());
}

#[test]
fn on_request_only_the_streams_of_keys_that_have_moved_are_ended() {
    let rig = Rig::start(2, 1, "--http-close-moved-after=50ms");
    let (moving, staying, mut http2) = (rig.key_led_by(0), rig.key_led_by(1), rig.connect_http2());
    let open = |key: &str, kind: &str| {
        let mut client = rig.connect();
        client
            .write(&format!(
                "GET /half HTTP/1.1\r\nhost: a\r\nx-key: {key}\r\naccept: {kind}\r\n\r\n"
            ))
            .head();
        client.chunk();
        client
    };
    let (mut events, kept) = (
        open(&moving, "text/event-stream"),
        [
            open(&staying, "text/event-stream"),
            open(&moving, "text/plain"),
        ],
    );
    let (begun, waiting) = (
        http2.grpc("/half", &moving).end(),
        http2.grpc("/hold", &moving).end(),
    );
    rig.wait_until_held(1);

    let begun = begun.reply_after(|| {
        rig.keep_only(&[1]);
        rig.set_state(1, "Down");
    });
    for status in [begun.trailers, waiting.reply().headers] {
        assert_eq!(
            [&status["grpc-status"], &status["grpc-message"]],
            ["14", "the key has moved to another member"]
        );
    }
    assert_eq!(events.rest(), "");
    rig.backends.iter().for_each(Backend::release);
    for mut client in kept {
        assert_eq!(client.chunk().unwrap(), "second");
    }
}
