//! Where the memcached proxy differs from one server, by design.

use crate::client::Protocol::Memcached;
use crate::client::keys;
use crate::fleet::Fleet;

#[test]
fn a_binary_client_gets_a_binary_refusal() {
    let fleet = Fleet::start(Memcached, 1, 1, &[]);
    let mut client = fleet.client();
    client.send([&[0x80, 0x0b][..], &[0; 10], b"mine", &[0; 8]].concat());
    let reply = client.rest();
    let (header, body) = reply.split_at(24);
    assert_eq!(header[..8], [0x81, 0x0b, 0, 0, 0, 0, 0, 0x83]);
    assert_eq!(
        header[8..16],
        [&(body.len() as u32).to_be_bytes()[..], b"mine"].concat()
    );
    assert_eq!(
        body,
        b"the binary protocol is not supported; use the text protocol"
    );
}

#[test]
fn commands_about_one_server_are_refused_and_the_connection_lives() {
    let fleet = Fleet::start(Memcached, 1, 1, &[]);
    let mut client = fleet.client();
    client.set("a", "1");
    for command in ["verbosity", "stats", "shutdown"] {
        assert!(
            client
                .ask(command)
                .starts_with(&format!("SERVER_ERROR {command} is about one server"))
        );
    }
    assert_eq!(
        client.ask("flush_all noreply\r\nget a"),
        Memcached.hit("a", "1")
    );
    assert!(client.ask("version").starts_with("VERSION 1.6.0-hashring-"));
    client.send("quit\r\nget a\r\n");
    assert_eq!(client.rest(), b"");
    assert_eq!(fleet.errors("unsupported"), 4.0);
}

#[test]
fn an_oversized_value_is_passed_over_and_evicts_the_old_one() {
    let fleet = Fleet::start(Memcached, 1, 1, &["--memcached-max-size=1KiB"]);
    let mut client = fleet.client();
    let largest = "x".repeat(1024);
    client.set("b", &largest);
    client.set("a", "old");
    assert_eq!(
        client.set("a", &"delete b\r\n".repeat(10_000)),
        "SERVER_ERROR object too large for cache\r\n"
    );
    assert_eq!(client.ask("get a b"), Memcached.hit("b", &largest));
}

#[test]
fn a_line_without_end_closes_the_connection() {
    let fleet = Fleet::start(Memcached, 1, 1, &[]);
    for line in [
        "set ".to_owned() + &"a".repeat(1020),
        "get ".to_owned() + &"a ".repeat((2 << 20) - 2),
    ] {
        let mut client = fleet.client();
        client.send(line);
        assert_eq!(client.rest(), b"CLIENT_ERROR line too long\r\n");
    }
}

#[test]
fn ten_thousand_keys_come_back_in_the_order_asked() {
    let fleet = Fleet::start(Memcached, 3, 2, &[]);
    let (keys, mut client) = (keys(10_000), fleet.client());
    client.fill(&keys[..5_000]);
    let hit = |key: &String| Memcached.hit(key, key).replace("END\r\n", "");
    let expected = keys[..5_000].iter().map(hit).collect::<String>() + "END\r\n";
    for command in ["get", "gat 0"] {
        assert!(
            client.ask(&format!("{command} {}", keys.join(" "))) == expected,
            "{command}"
        );
    }
}

#[test]
fn a_meta_get_for_a_down_member_misses_as_a_server_would() {
    let fleet = Fleet::start(Memcached, 1, 1, &[]);
    let (mut client, mut direct) = (fleet.client(), fleet.servers[0].client());
    fleet.set_state(0, "Down");
    for request in [
        "mg a v",
        "mg a v Oxy k",
        "mg YQ== k b T10",
        "mg a v q\r\nmn",
        "me a",
        "gat 1 a b",
    ] {
        assert_eq!(client.ask(request), direct.ask(request), "{request}");
    }
    for request in ["mg a N10", "ms a 1 q\r\nx", "md a q"] {
        assert_eq!(client.ask(request), Memcached.error("member m0 is down"));
    }
    assert_eq!(client.ask("delete a noreply\r\nmn"), "MN\r\n");
}
