//! Where the Redis proxy differs from one server, by design.

use crate::client::Protocol::Redis;
use crate::client::{keys, resp};
use crate::fleet::Fleet;

#[test]
fn what_clients_send_on_connecting_is_answered() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let mut client = fleet.client();
    for command in [
        "auth anything",
        "client setinfo lib-name x",
        "select 0",
        "client setname me",
    ] {
        assert_eq!(client.ask(command), "+OK\r\n", "{command}");
    }
    assert!(
        client
            .ask("hello")
            .starts_with("*14\r\n$6\r\nserver\r\n$5\r\nredis\r\n")
    );
    assert!(client.ask("info").contains("loading:0"));
    assert!(client.ask("command count").starts_with(':'));
    assert!(client.ask("hello 4").starts_with("-NOPROTO"));

    assert!(
        client
            .ask("hello 3 setname you")
            .contains("proto\r\n:3\r\n")
    );
    assert_eq!(
        [client.get("a"), client.ask("client getname")],
        ["_\r\n", "$3\r\nyou\r\n"]
    );
    assert_eq!(client.ask("reset"), "+RESET\r\n");
    assert_eq!(
        [client.get("a"), client.ask("client getname")],
        ["$-1\r\n"; 2]
    );
    client.send("quit\r\nget a\r\n");
    assert_eq!(client.rest(), b"+OK\r\n");
}

#[test]
fn what_cannot_be_sharded_says_so_and_the_connection_lives() {
    let fleet = Fleet::start(Redis, 2, 1, &[]);
    let mut client = fleet.client();
    client.set("a", "1");
    for command in [
        "keys *",
        "flushall",
        "subscribe news",
        "blpop list 0",
        "xread block 0 streams s $",
        "watch a",
        "select 1",
        "copy {a}1 {a}2 db 1",
        "sort a by weight_*",
        "memory doctor",
        "client reply off",
        "script flush",
    ] {
        let reply = client.ask(command);
        assert!(
            reply.starts_with("-ERR") && reply.contains("shard"),
            "{command}: {reply}"
        );
    }
    let forged = client.call(resp(&["x\r\n+OK"]));
    assert!(
        forged.starts_with("-ERR unknown command 'x  +OK'"),
        "{forged}"
    );
    assert_eq!(client.get("a"), Redis.hit("a", "1"));
}

#[test]
fn keys_that_share_a_server_only_by_chance_are_not_together() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let mut client = fleet.client();
    client.ask("mset a 1 {t}a 1");
    assert!(client.ask("rename a b").starts_with("-CROSSSLOT"));
    assert_eq!(client.ask("rename {t}a {t}b"), "+OK\r\n");

    assert_eq!(
        [client.ask("multi"), client.ask("del a")],
        ["+OK\r\n", "+QUEUED\r\n"]
    );
    assert!(client.ask("del b").starts_with("-CROSSSLOT"));
    assert!(client.ask("exec").starts_with("-EXECABORT"));
    assert_eq!(client.get("a"), Redis.hit("a", "1"));
}

#[test]
fn an_open_transaction_holds_up_no_other_client() {
    let fleet = Fleet::start(Redis, 2, 1, &["--threads=1", "--redis-max-size=1KiB"]);
    let (mut client, mut other) = (fleet.client(), fleet.client());
    client.ask("multi");
    client.ask("incr n");
    assert_eq!(other.ask("incr n"), ":1\r\n");
    client.ask("incr n");
    assert_eq!(client.ask("exec"), "*2\r\n:2\r\n:3\r\n");

    client.ask("multi");
    let replies = client.pipeline(vec![resp(&["incr", "n"]); 100]);
    assert!(replies.contains(&Redis.error("the transaction is larger than the sidecar's limit")));
    assert!(client.ask("exec").starts_with("-EXECABORT"));
}

#[test]
fn a_script_is_loaded_on_every_member_that_is_up() {
    let fleet = Fleet::start(Redis, 3, 1, &[]);
    let mut client = fleet.client();
    fleet.set_state(0, "Down");
    let digest = client.ask("script load 'return 1'")[5..45].to_owned();
    assert_eq!(
        client.ask(&format!("script exists {digest} 0")),
        "*2\r\n:1\r\n:0\r\n"
    );
    assert_eq!(
        client.ask(&format!("evalsha {digest} 1 {}", fleet.key_led_by(2))),
        ":1\r\n"
    );
    fleet.set_state(0, "Up");
    assert_eq!(
        client.ask(&format!("script exists {digest}")),
        "*1\r\n:0\r\n"
    );
}

#[test]
fn ten_thousand_keys_are_split_and_merged_in_order() {
    let fleet = Fleet::start(Redis, 3, 2, &[]);
    let (keys, mut client) = (keys(10_000), fleet.client());
    let mut call = |name: &str, copies: usize| {
        let arguments = keys
            .iter()
            .flat_map(|key| std::iter::repeat_n(key.as_str(), copies));
        client.call(resp(
            &[name].into_iter().chain(arguments).collect::<Vec<_>>(),
        ))
    };
    assert_eq!(call("mset", 2), "+OK\r\n");
    assert!(call("mget", 1).as_bytes() == resp(&keys));
    assert_eq!(
        [call("exists", 2), call("del", 2), call("touch", 1)],
        [":20000\r\n", ":10000\r\n", ":0\r\n"]
    );
}

#[test]
fn malformed_input_gets_a_protocol_error_after_the_replies_before_it() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let endless = "a".repeat(70_000);
    for (input, error) in [
        ("*1048577\r\n", "invalid multibulk length"),
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$04\r\nping\r\n", "invalid bulk length"),
        (
            "*1\r\n*1\r\n*1\r\n",
            "expected '$': an argument must be a bulk string",
        ),
        (
            "*1\r\n$1\r\nping\r\n",
            "a bulk string does not end where its length says",
        ),
        ("get \"a\r\n", "unbalanced quotes in request"),
        ("POST / HTTP/1.1\r\n", "this is HTTP"),
        (&endless, "too big inline request"),
    ] {
        let mut client = fleet.client();
        client.send(format!("get a\r\n{input}"));
        assert_eq!(
            String::from_utf8_lossy(&client.rest()),
            format!("$-1\r\n-ERR Protocol error: {error}\r\n")
        );
    }
}
