//! Deadlines, resets and cancellations, as a gRPC client would see them without the proxy.

use std::io::{Read, Write};
use std::net::TcpStream;

use h2::Reason;

use crate::fixtures::{Mood, Rig};
use crate::support::PATIENCE;

#[test]
fn a_members_reset_reaches_the_client_with_its_code() {
    let rig = Rig::start(2, 2, "");
    let (key, mut client) = (rig.key_led_by(0), rig.connect_http2());
    for reason in [
        Reason::CANCEL,
        Reason::INTERNAL_ERROR,
        Reason::ENHANCE_YOUR_CALM,
    ] {
        rig.backends[0].set_mood(Mood::Resets(reason));
        for path in ["/", "/half"] {
            assert_eq!(
                client.grpc(path, &key).send("once").end().reset(),
                reason,
                "{path}"
            );
        }
    }
    assert_eq!(rig.requests(), [6, 0]);
}

#[test]
fn a_callers_deadline_outlasts_the_response_timeout() {
    let rig = Rig::start(1, 1, "--http-response-timeout=500ms");
    let mut client = rig.connect_http2();
    let patient = client
        .post(
            "/hold",
            &[("content-type", "application/grpc"), ("grpc-timeout", "5M")],
        )
        .end();
    rig.wait_until_held(1);
    // By the time that a later call without one has been cut, so would this one have been.
    let cut = rig.connect_http2().grpc("/hold", "k").end().reply();
    assert_eq!(cut.header("grpc-status"), Some("4"));
    rig.backends[0].release();
    assert_eq!(patient.reply().member(), 0);
}

#[test]
fn a_flag_lets_a_channel_have_more_streams() {
    let rig = Rig::start(1, 1, "--http-max-streams=300");
    let mut client = rig.connect_http2();
    let calls: Vec<_> = (0..300).map(|_| client.grpc("/hold", "k").end()).collect();
    rig.wait_until_held(300);
    rig.backends[0].release();
    calls
        .into_iter()
        .for_each(|call| assert_eq!(call.reply().member(), 0));
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [
        &(payload.len() as u32).to_be_bytes()[1..],
        &[kind, flags],
        &stream.to_be_bytes(),
        payload,
    ]
    .concat()
}

/// Whether a connection outlives so many calls that are cancelled while the sidecar is paused.
fn survives_cancellations(count: u32) -> bool {
    const HEADERS: u8 = 1;
    const RESET: u8 = 3;
    const SETTINGS: u8 = 4;
    const PING: u8 = 6;
    const GOAWAY: u8 = 7;
    /// `POST`, `http` and `/`, from HPACK's static table.
    const HEAD: [u8; 3] = [0x83, 0x86, 0x84];

    let rig = Rig::start(1, 1, "");
    let mut socket = TcpStream::connect(&rig.address).expect("the proxy accepts");
    socket.set_read_timeout(Some(PATIENCE)).expect("a timeout");
    rig.sidecar.signal("STOP");
    let mut bytes = [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
        frame(SETTINGS, 0, 0, &[]),
    ]
    .concat();
    for stream in (0..count).map(|index| 2 * index + 1) {
        bytes.extend(
            [
                frame(HEADERS, 4, stream, &HEAD),
                frame(RESET, 0, stream, &[0, 0, 0, 8]),
            ]
            .concat(),
        );
    }
    bytes.extend(frame(PING, 0, 0, &[0; 8]));
    socket.write_all(&bytes).expect("the kernel takes it");
    rig.sidecar.signal("CONT");

    let mut head = [0; 9];
    while socket.read_exact(&mut head).is_ok() && !matches!(head[3], PING | GOAWAY) {
        socket
            .read_exact(&mut vec![0; head[2].into()])
            .expect("a whole frame");
    }
    assert_eq!(rig.requests(), [0]);
    head[3] == PING
}

#[test]
fn a_channel_outlives_the_cancellation_of_all_its_calls_but_not_a_flood() {
    assert!(survives_cancellations(256));
    assert!(!survives_cancellations(2000));
}
