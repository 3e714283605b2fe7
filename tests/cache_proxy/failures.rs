//! Servers that hang, die, flap or talk nonsense.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::client::{Client, Protocol};
use crate::fleet::Fleet;
use crate::support::{eventually, wait_until};

/// Long enough that a healthy server on a busy machine does not meet it.
pub const SHORT_TIMEOUT: &str = "--cache-timeout=3s";

crate::for_both_protocols!(
    a_hung_server_stalls_only_its_own_keys,
    a_multi_get_gives_up_on_a_hung_server_after_the_timeout,
    a_write_that_timed_out_cannot_land_after_a_newer_one,
    a_connection_that_stays_silent_is_replaced,
    a_down_owners_keys_are_never_written_elsewhere,
    a_restarted_server_is_used_again,
    a_server_that_talks_nonsense_is_dropped,
);

#[track_caller]
pub fn wait_for_write(protocol: Protocol, client: &mut Client, key: &str, value: &str) {
    eventually("a write to succeed", || {
        let reply = client.set(key, value);
        if reply == protocol.stored() {
            Ok(())
        } else {
            Err(reply)
        }
    });
}

fn a_hung_server_stalls_only_its_own_keys(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &["--threads=1"]);
    let (hung_key, live_key) = (fleet.key_led_by(0), fleet.key_led_by(1));
    let (mut stalled, mut other) = (fleet.client(), fleet.client());
    stalled.set(&hung_key, "kept");
    fleet.servers[0].freeze();
    stalled.send(protocol.get(&hung_key));
    fleet.servers[0].wait_for_unread_requests();

    assert_eq!(other.set(&live_key, "1"), protocol.stored());
    fleet.servers[0].thaw();
    assert_eq!(stalled.reply(), protocol.hit(&hung_key, "kept"));
}

fn a_multi_get_gives_up_on_a_hung_server_after_the_timeout(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &[SHORT_TIMEOUT]);
    let (hung_key, live_key, mut client) =
        (fleet.key_led_by(0), fleet.key_led_by(1), fleet.client());
    client.set(&hung_key, "1");
    client.set(&live_key, "2");
    fleet.servers[0].freeze();

    let silent = protocol.error("member m0 did not answer in time");
    let reply = client.ask(&format!(
        "{} {hung_key} {live_key}",
        protocol.pick("get", "mget")
    ));
    assert_eq!(
        reply,
        protocol.pick(protocol.hit(&live_key, "2"), silent.clone())
    );
    assert_eq!(client.set(&hung_key, "3"), silent);
    assert_eq!(
        (fleet.errors("timeout"), fleet.metric("failing_connections")),
        (2.0, 1.0)
    );

    // The late reply goes to nobody, and the refused write was never queued.
    fleet.servers[0].thaw();
    wait_until("the server to be trusted again", || {
        fleet.metric("failing_connections") == 0.0
    });
    assert_eq!(client.get(&hung_key), protocol.hit(&hung_key, "1"));
    let log = fleet.sidecar.log();
    assert!(
        log.contains("a cache server is failing") && !log.contains(&hung_key),
        "{log}"
    );
}

fn a_write_that_timed_out_cannot_land_after_a_newer_one(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[SHORT_TIMEOUT]);
    let mut client = fleet.client();
    client.set("a", "first");
    fleet.servers[0].freeze();
    assert_eq!(
        client.set("a", "late"),
        protocol.error("member m0 did not answer in time")
    );
    fleet.servers[0].thaw();
    wait_for_write(protocol, &mut client, "other", "1");
    assert_eq!(client.get("a"), protocol.hit("a", "late"));
    assert_eq!(client.set("a", "newer"), protocol.stored());
    assert_eq!(client.get("a"), protocol.hit("a", "newer"));
}

fn a_connection_that_stays_silent_is_replaced(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &["--cache-timeout=200ms"]);
    let (server, mut client) = (&fleet.servers[0], fleet.client());
    wait_for_write(protocol, &mut client, "a", "1");
    server.freeze();
    let first = eventually("the connection", || {
        server.peers().pop().ok_or_else(String::new)
    });
    assert_eq!(
        client.set("a", "2"),
        protocol.error("member m0 did not answer in time")
    );
    wait_until("another connection in its place", || {
        let peers = server.peers();
        !peers.is_empty() && !peers.contains(&first)
    });
    server.thaw();
    wait_for_write(protocol, &mut client, "a", "3");
}

fn a_down_owners_keys_are_never_written_elsewhere(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 3, 1, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    let down = protocol.error("member m0 is down");
    for _ in 0..2 {
        fleet.set_state(0, "Down");
        assert_eq!(client.get(&key), protocol.pick(protocol.miss(), &down));
        assert_eq!(client.set(&key, "stand-in"), down);
        fleet.wait_for_everywhere(&format!("get {key}"), protocol.miss());

        fleet.set_state(0, "Up");
        assert_eq!(client.set(&key, "owner"), protocol.stored());
        assert_eq!(client.call(protocol.delete(&key)), protocol.deleted());
    }
    assert_eq!(fleet.errors("down"), 4.0);
}

fn a_restarted_server_is_used_again(protocol: Protocol) {
    let mut fleet = Fleet::start(protocol, 2, 1, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    client.set(&key, "1");
    fleet.servers[0].kill();
    wait_until("the failure to be named", || {
        client.set(&key, "2") == protocol.error("cannot connect to member m0")
    });
    assert_eq!(fleet.servers[1].client().get(&key), protocol.miss());
    fleet.servers[0].restart();
    wait_for_write(protocol, &mut client, &key, "3");
}

fn a_server_that_talks_nonsense_is_dropped(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[]);
    let impostor = TcpListener::bind("127.0.0.1:0").expect("a loopback port");
    let mut document = fleet.ring.document();
    document["members"][0]["address"] = impostor
        .local_addr()
        .expect("an address")
        .to_string()
        .into();
    fleet.ring.write(&document.to_string());
    fleet.ring.wait_for(&fleet.sidecar);

    let mut client = fleet.client();
    let welcome = protocol.pick("VERSION 1.6.0\r\n", "+PONG\r\n");
    let nonsense = protocol.pick("VALUE a 0 many\r\n", "$many\r\n");
    for (answers, error) in [
        (&[welcome, nonsense][..], "lost the connection to member m0"),
        (
            &["HTTP/1.1 400 Bad Request\r\n\r\n"],
            "cannot connect to member m0",
        ),
    ] {
        client.send(protocol.set("a", "1"));
        let (mut stream, _) = impostor.accept().expect("the proxy connects");
        for answer in answers {
            assert!(stream.read(&mut [0; 1024]).expect("the proxy speaks") > 0);
            stream
                .write_all(answer.as_bytes())
                .expect("the answer is sent");
        }
        assert_eq!(client.reply(), protocol.error(error));
    }
}
