//! A client's replies and effects keep the order of its requests.

use std::io::Write;
use std::net::Shutdown;

use crate::client::{Protocol, keys};
use crate::fleet::Fleet;
use crate::support::wait_until;

crate::for_both_protocols!(
    after_pipelined_triples_of_set_delete_get_every_get_misses,
    clients_that_share_connections_get_only_their_own_replies,
    a_read_that_fails_over_does_not_see_the_write_after_it,
    a_pipeline_sent_whole_before_any_reading_completes,
    a_client_that_stops_sending_still_gets_its_replies,
    writes_sent_just_before_hanging_up_take_effect,
);

fn after_pipelined_triples_of_set_delete_get_every_get_misses(protocol: Protocol) {
    for replicas in [1, 3] {
        let fleet = Fleet::start(protocol, 3, replicas, &["--consistency=one"]);
        let triple = |index| {
            let key = format!("key:{}", index % 50);
            [
                protocol.set(&key, "value"),
                protocol.delete(&key),
                protocol.get(&key),
            ]
        };
        let replies = fleet.client().pipeline((0..10_000).flat_map(triple));
        for triple in replies.chunks(3) {
            assert_eq!(
                triple,
                [protocol.stored(), protocol.deleted(), protocol.miss()]
            );
        }
        for server in &fleet.servers {
            wait_until("every replica to end on the deletes", || {
                let replies = server
                    .client()
                    .pipeline(keys(50).iter().map(|key| protocol.get(key)));
                replies.iter().all(|reply| reply == protocol.miss())
            });
        }
    }
}

fn clients_that_share_connections_get_only_their_own_replies(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 3, 2, &[]);
    std::thread::scope(|scope| {
        for owner in 0..8 {
            let mut client = fleet.client();
            scope.spawn(move || {
                for round in 0..20 {
                    let keys: Vec<_> = (0..50)
                        .map(|index| format!("{owner}:{round}:{index}"))
                        .collect();
                    client.fill(&keys);
                    assert_eq!(client.hits(&keys), keys.len());
                }
            });
        }
    });
    assert_eq!(fleet.metric("requests_total"), 16_000.0);
    assert_eq!(
        fleet.metric("request_duration_seconds_count"),
        f64::from(2 * 8_000_u32.div_ceil(17))
    );
    wait_until("a connection for each worker, and no more", || {
        fleet.servers[0].peers().len() == 2
    });
}

fn a_read_that_fails_over_does_not_see_the_write_after_it(protocol: Protocol) {
    let mut fleet = Fleet::start(protocol, 3, 3, &["--consistency=quorum"]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    client.set(&key, "old");
    fleet.wait_for_everywhere(&format!("get {key}"), &protocol.hit(&key, "old"));

    fleet.servers[0].freeze();
    client.send(
        [
            protocol.get(&key),
            protocol.set(&key, "new"),
            protocol.get(&key),
        ]
        .concat(),
    );
    fleet.servers[0].wait_for_unread_requests();
    fleet.servers[0].kill();

    assert_eq!(client.reply(), protocol.hit(&key, "old"));
    assert_eq!(client.reply(), protocol.stored());
    assert_eq!(client.reply(), protocol.hit(&key, "new"));
}

fn a_pipeline_sent_whole_before_any_reading_completes(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[]);
    let (key, value, mut client) = ("k".repeat(240), "v".repeat(500), fleet.client());
    client.set(&key, &value);
    // Far more in each direction than the sockets hold.
    client.send(protocol.get(&key).repeat(60_000));
    let expected = protocol.hit(&key, &value);
    (0..60_000).for_each(|_| assert_eq!(client.reply(), expected));
}

fn a_client_that_stops_sending_still_gets_its_replies(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &[]);
    let mut client = fleet.client();
    client.send(
        [
            protocol.set("a", "1"),
            protocol.get("a"),
            b"get unfinished".to_vec(),
        ]
        .concat(),
    );
    client
        .socket()
        .shutdown(Shutdown::Write)
        .expect("the socket half-closes");
    assert_eq!(
        client.rest(),
        [protocol.stored(), &protocol.hit("a", "1")]
            .concat()
            .as_bytes()
    );
}

fn writes_sent_just_before_hanging_up_take_effect(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &[]);
    let keys = keys(500);
    let writes: Vec<u8> = keys.iter().flat_map(|key| protocol.set(key, key)).collect();
    fleet
        .client()
        .socket()
        .write_all(&writes)
        .expect("the writes are sent");
    wait_until("the writes to land", || {
        fleet.client().hits(&keys) == keys.len()
    });
    wait_until("the clients to be forgotten", || {
        fleet.metric("clients") == 0.0
    });
}
