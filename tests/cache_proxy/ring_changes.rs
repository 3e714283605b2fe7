//! The ring, and the sidecar itself, change under a client's feet.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use serde_json::json;

use crate::client::{Client, Protocol, keys};
use crate::fleet::{Fleet, Server};
use crate::support::process::{Process, hashring};
use crate::support::rings::{RingFile, members};
use crate::support::{PATIENCE, wait_until};

crate::for_both_protocols!(
    scaling_from_three_to_four_keeps_three_quarters_of_the_hits,
    changes_under_load_drop_no_connection_and_no_request,
    a_request_in_flight_to_a_removed_member_finishes_before_the_next_starts,
    a_member_may_be_a_host_name_or_have_no_address,
    without_a_ring_a_write_is_an_error_until_one_arrives,
    on_sigterm_requests_in_flight_finish_and_idle_clients_are_closed,
);

fn scaling_from_three_to_four_keeps_three_quarters_of_the_hits(protocol: Protocol) {
    let mut fleet = Fleet::start(protocol, 3, 1, &[]);
    let (keys, mut client) = (keys(10_000), fleet.client());
    client.fill(&keys);
    fleet.scale_to(4);
    let hits = client.hits(&keys);
    assert!((7_350..=7_650).contains(&hits), "{hits}");
}

fn changes_under_load_drop_no_connection_and_no_request(protocol: Protocol) {
    let mut fleet = Fleet::start(protocol, 3, 1, &[]);
    let (done, rounds, started) = (
        &AtomicBool::new(false),
        &AtomicUsize::new(0),
        Instant::now(),
    );
    std::thread::scope(|scope| {
        for mut client in [fleet.client(), fleet.client(), fleet.client()] {
            scope.spawn(move || {
                // Both of these fail the test on any error.
                while !done.load(Ordering::Relaxed) && started.elapsed() < PATIENCE {
                    client.fill(&keys(100));
                    client.hits(&keys(100));
                    rounds.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        for members in [4, 2, 5, 3] {
            fleet.scale_to(members);
            let enough = rounds.load(Ordering::Relaxed) + 6;
            wait_until("traffic on the new ring", || {
                rounds.load(Ordering::Relaxed) >= enough
            });
        }
        done.store(true, Ordering::Relaxed);
    });
    // memcached shows a failed read as a miss, but the metrics would still tell.
    let (_, metrics) = crate::support::get(&format!(
        "http://{}/metrics",
        fleet.sidecar.address("admin")
    ));
    assert!(!metrics.contains("cache_errors_total{"), "{metrics}");
    wait_until("connections to removed members to close", || {
        fleet.servers[4].peers().is_empty()
    });
}

fn a_request_in_flight_to_a_removed_member_finishes_before_the_next_starts(protocol: Protocol) {
    let mut fleet = Fleet::start(protocol, 2, 1, &["--threads=1"]);
    let (key, mut client) = (fleet.key_led_by(1), fleet.client());
    client.set(&key, "first");
    fleet.servers[1].freeze();
    client.send(protocol.set(&key, "second"));
    fleet.servers[1].wait_for_unread_requests();

    fleet.scale_to(1);
    client.send(protocol.set(&key, "third"));
    // Two round trips on the same worker leave it time to have started the write, if it would.
    let mut other = fleet.client();
    assert_eq!([other.get(&key), other.get(&key)], [protocol.miss(); 2]);

    fleet.servers[1].thaw();
    assert_eq!([client.reply(), client.reply()], [protocol.stored(); 2]);
    assert_eq!(other.get(&key), protocol.hit(&key, "third"));
}

fn a_member_may_be_a_host_name_or_have_no_address(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[]);
    let (mut client, moved) = (fleet.client(), Server::start(protocol));
    let publish = |address: Option<String>| {
        let mut document = fleet.ring.document();
        document["members"][0]["address"] = json!(address);
        fleet.ring.write(&document.to_string());
        fleet.ring.wait_for(&fleet.sidecar);
    };
    assert_eq!(client.set("a", "1"), protocol.stored());
    publish(None);
    assert_eq!(client.set("a", "2"), protocol.error("member m0 is down"));
    publish(Some(moved.address().replace("127.0.0.1", "localhost")));
    assert_eq!(client.set("a", "3"), protocol.stored());
    assert_eq!(moved.client().get("a"), protocol.hit("a", "3"));
}

fn without_a_ring_a_write_is_an_error_until_one_arrives(protocol: Protocol) {
    let server = Server::start(protocol);
    let ring = RingFile::build(json!({"members": members([server.address()], 1)}));
    let document = ring.document().to_string();
    ring.write("");
    let sidecar = Process::spawn(
        hashring()
            .args([
                "sidecar",
                "--listen=127.0.0.1:0",
                "--admin-listen=127.0.0.1:0",
                "--cache-timeout=10m",
            ])
            .arg(format!("--{}-listen=127.0.0.1:0", protocol.name()))
            .arg("--ring-file")
            .arg(ring.path()),
    );
    let mut client = Client::connect(protocol, &sidecar.address(protocol.name()));
    assert_eq!(
        client.set("a", "1"),
        protocol.error("the ring has no members yet")
    );
    ring.write(&document);
    ring.wait_for(&sidecar);
    assert_eq!(client.set("a", "1"), protocol.stored());
}

fn on_sigterm_requests_in_flight_finish_and_idle_clients_are_closed(protocol: Protocol) {
    let mut fleet = Fleet::start(protocol, 1, 1, &["--drain-timeout=10m"]);
    let (mut busy, mut idle, address) = (fleet.client(), fleet.client(), fleet.address());
    busy.set("a", "1");
    idle.get("a");
    fleet.servers[0].freeze();
    busy.send(protocol.get("a"));
    fleet.servers[0].wait_for_unread_requests();

    fleet.sidecar.signal("TERM");
    assert_eq!(idle.rest(), b"");
    wait_until("the listener to close", || {
        TcpStream::connect(&address).is_err()
    });
    fleet.servers[0].thaw();
    assert_eq!(busy.rest(), protocol.hit("a", "1").as_bytes());
    assert!(fleet.sidecar.exit_status().success());
}
