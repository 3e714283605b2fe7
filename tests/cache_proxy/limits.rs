//! Large, odd and hostile input.

use crate::client::Protocol::{self, Memcached};
use crate::client::resp;
use crate::fleet::{Fleet, Server};
use crate::support::process::{hashring, try_run};
use crate::support::wait_until;

crate::for_both_protocols!(
    values_of_any_bytes_and_size_come_back_whole,
    requests_may_arrive_a_byte_at_a_time,
    a_declared_size_past_the_limit_is_refused_before_its_data,
    a_reply_past_the_limit_fails_only_its_own_request,
    a_client_that_never_reads_is_no_longer_served,
    replies_far_larger_than_expected_are_dropped_rather_than_hoarded,
    garbage_from_one_client_does_not_reach_another,
    a_flag_reaches_another_port_of_the_members,
);

fn max_size(protocol: Protocol, size: &str) -> String {
    format!("--{}-max-size={size}", protocol.name())
}

fn values_of_any_bytes_and_size_come_back_whole(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 2, &[]);
    let (mut random, mut client) = (fastrand::Rng::with_seed(1), fleet.client());
    for size in [0, 1, 2_047, 8_192, 65_537, 1 << 20, 12 << 20] {
        let mut value = vec![0; size];
        random.fill(&mut value);
        value.extend(b"\r\nEND\r\n$-1\r\n".iter().take(size));
        assert_eq!(
            client.call(protocol.set("clé\t\u{1}", &value)),
            protocol.stored()
        );
        let get = protocol.pick("get clé\t\u{1}\r\n".into(), resp(&["get", "clé\t\u{1}"]));
        let (mut direct, ending) = (
            fleet.servers[1].client(),
            protocol.pick("\r\nEND\r\n", "\r\n"),
        );
        for client in [&mut client, &mut direct] {
            client.send(&get);
            assert!(
                client
                    .reply_bytes()
                    .ends_with(&[&value, ending.as_bytes()].concat()),
                "{size}"
            );
        }
    }
}

fn requests_may_arrive_a_byte_at_a_time(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &["--threads=1"]);
    let (mut client, mut pacer) = (fleet.client(), fleet.client());
    for byte in [protocol.set("a", "x\r\ny"), protocol.get("a")].concat() {
        client.send([byte]);
        // A round trip through the same worker lets it read that byte alone.
        pacer.get("b");
    }
    assert_eq!(
        [client.reply(), client.reply()],
        [protocol.stored(), &protocol.hit("a", "x\r\ny")]
    );
}

fn a_declared_size_past_the_limit_is_refused_before_its_data(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[&max_size(protocol, "1MiB")]);
    let reply = fleet
        .client()
        .call(protocol.pick("set a 0 0 1048577\r\n", "*2\r\n$3\r\nget\r\n$1048577\r\n"));
    let error = protocol.pick(
        "object too large for cache",
        "Protocol error: the command is larger than the sidecar's limit",
    );
    assert_eq!(reply, protocol.error(error));
    assert_eq!(fleet.errors("invalid"), 1.0);
}

#[test]
fn an_oversized_meta_set_drops_the_old_value_as_a_server_does() {
    let fleet = Fleet::start(Memcached, 1, 1, &["--memcached-max-size=1KiB"]);
    let mut client = fleet.client();
    client.set("k1", "old");
    let request = format!("ms azE= 2000 b\r\n{}\r\n", "v".repeat(2000));
    assert_eq!(
        client.call(request),
        Memcached.error("object too large for cache")
    );
    assert_eq!(client.ask("mg k1"), "EN\r\n");
}

fn a_reply_past_the_limit_fails_only_its_own_request(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[&max_size(protocol, "64KiB")]);
    fleet.servers[0].client().set("large", &"x".repeat(1 << 20));
    let replies = fleet.client().pipeline([
        protocol.set("a", "1"),
        protocol.get("large"),
        protocol.get("a"),
    ]);
    let too_large = protocol.error("the reply is larger than the sidecar's limit");
    assert_eq!(
        replies,
        [protocol.stored(), &too_large, &protocol.hit("a", "1")]
    );
}

fn a_client_that_never_reads_is_no_longer_served(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &["--threads=1", "--memory-limit=64MiB"]);
    let (mut deaf, mut other) = (fleet.client(), fleet.client());
    other.set("large", &"x".repeat(1 << 20));

    deaf.send(protocol.get("large").repeat(100_000));

    assert_eq!(other.set("a", "1"), protocol.stored());
    let served = fleet.metric("requests_total");
    assert!(served < 100.0, "the proxy fetched {served} MB of replies");
    drop(deaf);
    wait_until("the client to be forgotten", || {
        fleet.metric("clients") == 1.0
    });
}

fn replies_far_larger_than_expected_are_dropped_rather_than_hoarded(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[&max_size(protocol, "2MiB")]);
    let (value, mut client) = ("x".repeat(1 << 20), fleet.client());
    client.set("large", &value);
    client.hits(&crate::client::keys(100));

    client.send(protocol.get("large").repeat(60));
    wait_until("replies to be dropped", || {
        fleet.errors("reply_too_large") > 0.0
    });
    let allowed = [
        protocol.hit("large", &value),
        protocol.error("the reply is larger than the sidecar's limit"),
    ];
    assert!((0..60).all(|_| allowed.contains(&client.reply())));
}

fn garbage_from_one_client_does_not_reach_another(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &["--threads=1"]);
    let (mut random, mut bystander) = (fastrand::Rng::with_seed(2), fleet.client());
    bystander.set("mine", "safe");
    let names: &[&str] = protocol.pick(
        &[
            "set", "cas", "get", "gat", "incr", "delete", "touch", "mg", "ms", "md", "ma", "me",
        ],
        &[
            "set",
            "*2\r\n$3\r\nget",
            "*1",
            "multi",
            "exec",
            "mget",
            "eval",
            "client reply",
            "subscribe",
            "hello",
        ],
    );
    let long = "k".repeat(251);
    let words = [
        "a",
        "0",
        "1",
        "1",
        "-1",
        "$1",
        "noreply",
        "q",
        "b",
        "off",
        "\r\n",
        "\r\nx\r\n",
        "\0",
        "\"",
        "4294967296",
        &long,
    ];
    for _ in 0..400 {
        let mut vandal = fleet.client();
        let mut garbage = String::new();
        for _ in 0..10 {
            garbage += names[random.usize(..names.len())];
            (0..random.usize(..7))
                .for_each(|_| garbage += &format!(" {}", words[random.usize(..words.len())]));
            garbage += if random.bool() { "\r\n" } else { "\r\nx\r\n" };
        }
        vandal.send(&garbage);
        let _ = vandal.socket().shutdown(std::net::Shutdown::Write);
        vandal.rest();
        assert_eq!(
            bystander.get("mine"),
            protocol.hit("mine", "safe"),
            "{garbage:?}"
        );
        assert!(
            !fleet.sidecar.log().contains("lost a cache connection"),
            "{garbage:?}"
        );
    }
}

fn a_flag_reaches_another_port_of_the_members(protocol: Protocol) {
    let server = Server::start(protocol);
    let flag = server
        .address()
        .replace("127.0.0.1:", &format!("--{}-member-port=", protocol.name()));
    Fleet::before(protocol, "127.0.0.1:1", &[flag])
        .client()
        .set("a", "1");
    assert_eq!(server.client().get("a"), protocol.hit("a", "1"));
}

#[test]
fn a_bad_flag_names_itself_and_the_remedy() {
    for (flag, remedy) in [
        ("--cache-timeout=0s", "must be from 1ms to 1h"),
        ("--redis-max-size=5MB", "must be a size from 1KiB to 1GiB"),
        ("--memory-limit=1MiB", "at least 32MiB"),
        ("--consistency=most", "one, quorum, all"),
        ("--redis-require-auth", "--redis-listen"),
    ] {
        let error =
            try_run(hashring().args(["sidecar", "--ring-file=none", flag]), b"").expect_err(flag);
        assert!(error.contains(remedy), "{error}");
    }
}
