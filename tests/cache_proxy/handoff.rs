//! During a handoff, writes also reach the receiver, which may not hold the data yet.

use crate::client::{Protocol, keys};
use crate::fleet::Fleet;
use crate::support::process::{hashring, run};
use crate::support::wait_until;

crate::for_both_protocols!(
    writes_reach_the_receiver_but_only_the_giver_is_heard,
    a_quorum_write_waits_for_the_receiver,
    the_receiver_does_not_stand_in_for_a_giver_that_is_down,
    an_owner_that_lacks_its_ranges_is_written_to_and_not_read,
);

/// Announces that everything that `m0` holds is to move to `m1`.
fn announce(fleet: &Fleet) {
    let ranges = run(hashring()
        .args(["ranges", "--ring-file"])
        .arg(fleet.ring.path()));
    let given = ranges
        .lines()
        .enumerate()
        .filter(|(_, line)| line.ends_with("\tm0"));
    fleet
        .ring
        .announce(given.map(|(range, _)| (range, Some(0), Some(1))));
    fleet.ring.wait_for(&fleet.sidecar);
}

fn writes_reach_the_receiver_but_only_the_giver_is_heard(protocol: Protocol) {
    for level in ["one", "quorum", "all"] {
        let fleet = Fleet::start(protocol, 2, 1, &[&format!("--consistency={level}")]);
        let (keys, mut client) = (keys(400), fleet.client());
        let (before, during) = keys.split_at(200);
        client.fill(before);
        announce(&fleet);

        assert_eq!(client.hits(before), before.len());
        for reply in client.pipeline(before.iter().map(|key| protocol.delete(key))) {
            assert_eq!(reply, protocol.deleted());
        }
        client.fill(during);
        wait_until("the receiver to hold every new key", || {
            fleet.servers[1].client().hits(during) == during.len()
        });
        let given = fleet.servers[0].client().hits(during);
        assert!((60..140).contains(&given), "{given}");
    }
}

fn a_quorum_write_waits_for_the_receiver(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    announce(&fleet);
    fleet.set_state(1, "Down");
    assert_eq!(
        client.set(&key, "1"),
        protocol.error("the write reached 1 of the 2 replicas that it needs")
    );
}

fn the_receiver_does_not_stand_in_for_a_giver_that_is_down(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &["--consistency=one"]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    announce(&fleet);
    client.set(&key, "1");
    fleet.set_state(0, "Down");
    let down = protocol.error("member m0 is down");
    assert_eq!(client.get(&key), protocol.pick(protocol.miss(), &down));
    assert_eq!(client.set(&key, "2"), down);
}

fn an_owner_that_lacks_its_ranges_is_written_to_and_not_read(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 3, 3, &["--consistency=all"]);
    let (keys, mut client) = (keys(100), fleet.client());
    let (before, during) = keys.split_at(50);
    client.fill(before);
    let mut emptied = fleet.servers[0].client();
    emptied.pipeline(before.iter().map(|key| protocol.delete(key)));
    assert!(client.hits(before) < before.len());

    fleet.ring.mark_empty(0);
    fleet.ring.wait_for(&fleet.sidecar);
    assert_eq!(client.hits(before), before.len());
    client.fill(during);
    assert_eq!(emptied.hits(during), during.len());

    let sole = Fleet::start(protocol, 1, 1, &[]);
    sole.ring.mark_empty(0);
    sole.ring.wait_for(&sole.sidecar);
    assert_eq!(
        sole.client().set("k", "1"),
        protocol.error("no copy of the key survives")
    );
}

#[test]
fn a_receivers_error_about_data_that_it_lacks_fails_nothing() {
    let fleet = Fleet::start(Protocol::Redis, 2, 1, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    client.ask(&format!("rpush {key} a"));
    announce(&fleet);
    assert_eq!(client.ask(&format!("lset {key} 0 b")), "+OK\r\n");
}

#[test]
fn the_proxy_says_that_a_cache_cannot_be_fenced() {
    let fleet = Fleet::start(Protocol::Redis, 1, 1, &[]);
    let mut document = fleet.ring.document();
    document["fencing"] = "Starting".into();
    fleet.ring.write(&document.to_string());
    wait_until("the warning", || {
        fleet.sidecar.log().contains("cannot check a fence")
    });
}
