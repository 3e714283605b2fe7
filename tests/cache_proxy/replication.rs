//! Rings with more than one replica.

use crate::client::Protocol::{self, Memcached, Redis};
use crate::client::keys;
use crate::failures::SHORT_TIMEOUT;
use crate::fleet::Fleet;
use crate::support::wait_until;

crate::for_both_protocols!(
    killing_a_zone_loses_no_hit_and_fails_no_write,
    each_consistency_level_survives_as_many_losses_as_it_should,
    a_hung_follower_does_not_delay_a_quorum,
    a_hung_primary_is_passed_over_after_the_timeout,
    a_counter_is_the_leaders_and_every_replica_counts,
    a_replica_that_missed_a_write_serves_the_old_value,
);

fn killing_a_zone_loses_no_hit_and_fails_no_write(protocol: Protocol) {
    let mut fleet = Fleet::start(protocol, 6, 3, &["--consistency=quorum"]);
    let (keys, mut client) = (keys(6_000), fleet.client());
    let (before, during) = keys.split_at(3_000);
    client.fill(before);

    // The zone dies with reads and writes in flight, and the ring never hears of it.
    let (mut reader, mut writer) = (fleet.client(), fleet.client());
    assert_eq!(
        [reader.hits(before), writer.hits(before)],
        [before.len(); 2]
    );
    fleet.servers[0].freeze();
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(reader.hits(before), before.len()));
        scope.spawn(|| writer.fill(during));
        fleet.servers[0].wait_for_unread_requests();
        fleet.servers[0].kill();
        fleet.servers[3].kill();
    });
    assert_eq!(client.hits(&keys), keys.len());
    assert!(fleet.metric("failovers_total") > 0.0);
    wait_until("the missed writes to be counted", || {
        fleet.metric("missed_writes_total") > 2_000.0
    });
}

fn each_consistency_level_survives_as_many_losses_as_it_should(protocol: Protocol) {
    for (level, needed) in [("one", 1), ("quorum", 2), ("all", 3)] {
        let fleet = Fleet::start(protocol, 3, 3, &[&format!("--consistency={level}")]);
        let (key, mut client) = (fleet.key_led_by(0), fleet.client());
        for (next_lost, up) in [(0, 3), (1, 2), (2, 1)] {
            let short = protocol.error(&format!(
                "the write reached {up} of the {needed} replicas that it needs"
            ));
            let value = up.to_string();
            assert_eq!(
                client.set(&key, &value),
                if up >= needed {
                    protocol.stored()
                } else {
                    &short
                }
            );
            // An error does not undo a write.
            assert_eq!(client.get(&key), protocol.hit(&key, &value));
            fleet.set_state(next_lost, "Down");
        }
        assert_eq!(
            client.set(&key, "none"),
            protocol.error("member m0 is down")
        );
    }
}

fn a_hung_follower_does_not_delay_a_quorum(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 3, 3, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    fleet.servers[2].freeze();
    for value in ["1", "2", "3"] {
        assert_eq!(client.set(&key, value), protocol.stored());
    }
    fleet.servers[2].thaw();
    fleet.wait_for_everywhere(&format!("get {key}"), &protocol.hit(&key, "3"));
}

fn a_hung_primary_is_passed_over_after_the_timeout(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 3, 3, &[SHORT_TIMEOUT]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    fleet.servers[0].freeze();
    assert_eq!(client.set(&key, "1"), protocol.stored());
    assert_eq!(client.get(&key), protocol.hit(&key, "1"));
    assert_eq!(fleet.metric("failovers_total"), 2.0);
}

fn a_counter_is_the_leaders_and_every_replica_counts(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 3, 3, &["--consistency=all"]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    client.set(&key, "10");
    fleet.servers[1].client().set(&key, "100");
    let reply = client.ask(&format!("{} {key} 5", protocol.pick("incr", "incrby")));
    assert_eq!(reply, protocol.pick("15\r\n", ":15\r\n"));
    for (server, value) in fleet.servers.iter().zip(["15", "105", "15"]) {
        assert_eq!(server.client().get(&key), protocol.hit(&key, value));
    }
}

/// The manual says so: nothing repairs a replica.
fn a_replica_that_missed_a_write_serves_the_old_value(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 3, 3, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    client.set(&key, "old");
    fleet.set_state(0, "Down");
    assert_eq!(client.set(&key, "new"), protocol.stored());
    fleet.set_state(0, "Up");
    assert_eq!(client.get(&key), protocol.hit(&key, "old"));
    assert_eq!(fleet.metric("missed_writes_total"), 1.0);
}

#[test]
fn a_cas_reaches_replicas_whose_tokens_differ() {
    let fleet = Fleet::start(Memcached, 3, 3, &["--consistency=all"]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    fleet.servers[0].client().fill(&keys(100));
    client.set(&key, "1");
    let get = format!("get {key}");
    let token = || {
        fleet.client().ask(&format!("mg {key} c"))["HD c".len()..]
            .trim()
            .to_owned()
    };

    let first = token();
    assert_eq!(
        client.ask(&format!("cas {key} 0 0 1 {first}\r\n2")),
        "STORED\r\n"
    );
    assert_eq!(
        client.ask(&format!("cas {key} 0 0 1 {first}\r\n9")),
        "EXISTS\r\n"
    );
    fleet.wait_for_everywhere(&get, &Memcached.hit(&key, "2"));

    assert_eq!(
        client.ask(&format!("ms {key} 1 C{} q\r\n3\r\nmn", token())),
        "MN\r\n"
    );
    assert_eq!(
        client.ask(&format!("ma {key} C{} v", token())),
        "VA 1\r\n4\r\n"
    );
    fleet.wait_for_everywhere(&get, &Memcached.hit(&key, "4"));

    // The copies of a `cas` leave late, and the next write must not pass them.
    assert_eq!(
        client.ask(&format!(
            "cas {key} 0 0 1 {} noreply\r\n5\r\nappend {key} 0 0 1\r\n6",
            token()
        )),
        "STORED\r\n"
    );
    fleet.wait_for_everywhere(&get, &Memcached.hit(&key, "56"));

    assert_eq!(client.ask(&format!("md {key} C{}", token())), "HD\r\n");
    fleet.wait_for_everywhere(&get, "END\r\n");
}

#[test]
fn a_value_stored_as_stale_is_dropped_from_the_other_replicas() {
    let fleet = Fleet::start(Memcached, 2, 2, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    client.set(&key, "1");
    client.set(&key, "2");
    assert_eq!(client.ask(&format!("ms {key} 1 C1 I\r\n3")), "HD\r\n");
    assert_eq!(fleet.servers[1].client().get(&key), "END\r\n");
}

#[test]
fn a_read_that_sets_an_expiry_sets_it_on_every_replica() {
    let fleet = Fleet::start(Memcached, 3, 3, &[]);
    let (keys, mut client) = (keys(3), fleet.client());
    client.fill(&keys);
    assert_eq!(client.ask("gat -1 key:0 key:1").matches("VALUE").count(), 2);
    assert_eq!(client.ask("mg key:2 T-1"), "HD\r\n");
    fleet.wait_for_everywhere("get key:0 key:1 key:2", "END\r\n");
}

#[test]
fn random_pops_and_stream_ids_are_the_same_on_every_replica() {
    let fleet = Fleet::start(Redis, 3, 3, &[]);
    for hello in ["hello 2", "hello 3"] {
        let mut client = fleet.client();
        client.ask(hello);
        client.ask(&format!("sadd set {}", keys(100).join(" ")));
        assert!(client.ask("spop set").starts_with('$'));
        assert!(client.ask("spop set 40")[1..].starts_with("40\r\n"));
        assert!(client.ask("spop missing 2")[1..].starts_with("0\r\n"));
        let adds = std::iter::repeat_n(b"xadd stream maxlen = 150 * field *\r\n".to_vec(), 100);
        assert!(client.pipeline(adds).iter().all(|id| id.starts_with('$')));
        for read in ["sort set alpha", "xrange stream - +"] {
            fleet.wait_for_everywhere(read, &fleet.client().ask(read));
        }
        client.ask("multi");
        assert!(
            client
                .ask("spop set")
                .contains("each replica would choose differently")
        );
    }
}

#[test]
fn a_script_runs_once_on_every_replica_even_one_that_lost_it() {
    let fleet = Fleet::start(Redis, 3, 3, &["--consistency=all"]);
    let (script, mut client) = (r#""return redis.call('incr', KEYS[1])""#, fleet.client());
    let digest = fleet.servers[0]
        .client()
        .ask(&format!("script load {script}"))[5..45]
        .to_owned();
    let run = format!("evalsha {digest} 1 counter");

    assert!(client.ask(&run).starts_with("-NOSCRIPT"));
    assert_eq!(
        client.ask(&format!("script exists {digest}")),
        "*1\r\n:0\r\n"
    );
    assert!(
        client
            .ask(&format!("script load {script}"))
            .contains(&digest)
    );
    fleet.servers[1].client().ask("script flush");
    assert_eq!(client.ask(&run), ":1\r\n");
    fleet.wait_for_everywhere("get counter", "$1\r\n1\r\n");
}

#[test]
fn a_replica_that_is_out_of_memory_does_not_count_towards_a_quorum() {
    let fleet = Fleet::start(Redis, 2, 2, &[]);
    let mut client = fleet.client();
    fleet.servers[1].client().ask("config set maxmemory 1");
    let short = Redis.error("the write reached 1 of the 2 replicas that it needs");
    assert_eq!(client.set(&fleet.key_led_by(0), "1"), short);
    assert!(client.set(&fleet.key_led_by(1), "1").starts_with("-OOM"));
}

#[test]
fn reads_pass_over_a_primary_that_is_busy_with_a_script() {
    let fleet = Fleet::start(Redis, 2, 2, &[]);
    let (key, mut client) = (fleet.key_led_by(0), fleet.client());
    client.set(&key, "1");
    let (mut runner, mut watcher) = (fleet.servers[0].client(), fleet.servers[0].client());
    watcher.ask("config set busy-reply-threshold 1");
    runner.send("eval 'for i = 1, 1e11 do end' 0\r\n");
    wait_until("the server to be busy", || {
        watcher.get(&key).starts_with("-BUSY")
    });
    assert_eq!(client.get(&key), Redis.hit(&key, "1"));
}

#[test]
fn a_change_of_protocol_waits_for_the_writes_before_it() {
    let fleet = Fleet::start(Redis, 2, 2, &["--consistency=one"]);
    let push = |index: usize| {
        [
            format!("hello {}\r\n", 2 + index % 2).into(),
            format!("rpush list {index}\r\n").into(),
        ]
    };
    fleet.client().pipeline((0..200).flat_map(push));
    let expected =
        crate::client::resp(&(0..200).map(|index| index.to_string()).collect::<Vec<_>>());
    fleet.wait_for_everywhere("lrange list 0 -1", &String::from_utf8_lossy(&expected));
}
