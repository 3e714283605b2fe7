//! Servers that are newer than the proxy's table of commands, and commands on the whole ring.

use std::collections::BTreeSet;

use crate::client::Protocol::{self, Redis};
use crate::client::{Client, keys};
use crate::fleet::{Fleet, Server};
use crate::support::tools::cache_folder;

crate::for_both_protocols!(a_flush_takes_a_flag_and_then_needs_every_member);

fn newer(name: &str, replicas: usize) -> (Fleet, Server) {
    let start = || Server::running(Redis, cache_folder().join(format!("{name}/bin/{name}")));
    (
        Fleet::of(vec![start(), start(), start()], replicas, &[]),
        start(),
    )
}

/// Each command gets the reply that one server gives, and none is an error unless it starts with `!`.
fn assert_same(fleet: &Fleet, plain: &Server, commands: &str) {
    for dialect in ["hello 2", "hello 3"] {
        let (mut proxied, mut direct) = (fleet.client(), plain.client());
        proxied.ask(dialect);
        direct.ask(dialect);
        for tag in 0..8 {
            for command in commands.replace("{}", &format!("{{{tag}}}")).split("; ") {
                let reply = proxied.ask(command.trim_start_matches('!'));
                assert_eq!(
                    reply,
                    direct.ask(command.trim_start_matches('!')),
                    "{command}"
                );
                assert_eq!(
                    reply.starts_with('-'),
                    command.starts_with('!'),
                    "{command}: {reply}"
                );
            }
        }
    }
}

#[test]
fn keys_and_arity_come_from_redis_where_the_table_falls_short() {
    for replicas in [1, 2] {
        let (fleet, plain) = newer("redis-server", replicas);
        let commands = "zadd {}z 1 m; zrank {}z m withscore; !zrank {}z; !zrank {}z m withscore x; \
            msetex 2 {}a 1 {}b 2 ex 600; get {}b; !msetex 9 {}a 1; vadd {}v values 2 1 0 e; vcard {}v; \
            multi; vdim {}v; get {}a; exec; !vdim; !nonesuch a b";
        assert_same(&fleet, &plain, commands);
        assert!(
            fleet
                .client()
                .ask("msetex 2 a 1 b 2")
                .starts_with("-CROSSSLOT")
        );
        let key = fleet.key_led_by(1);
        fleet.client().ask(&format!("vadd {key} values 2 1 0 e"));
        assert_eq!(
            fleet.servers[1].client().ask(&format!("vcard {key}")),
            ":1\r\n"
        );
    }
}

#[test]
fn and_from_valkey() {
    let (fleet, plain) = newer("valkey-server", 2);
    assert_same(
        &fleet,
        &plain,
        "set {}a 1; delifeq {}a 2; delifeq {}a 1; exists {}a; !delifeq {}a",
    );
    assert!(
        fleet
            .client()
            .ask("commandlog len slow")
            .contains("it is about one server")
    );
}

#[test]
fn replicas_get_the_stream_id_that_the_leader_chose() {
    let (fleet, _) = newer("redis-server", 3);
    // One replica has seen a later id, so by itself it would choose otherwise.
    for (key, ahead, add) in [
        ("a", "5-7", "5-*"),
        ("b", "99999999999999-0", "idmp p i *"),
        ("c", "99999999999999-0", "idmpauto p maxlen 9 *"),
    ] {
        let (owners, mut client) = (fleet.owners(key), fleet.client());
        fleet.servers[owners[0]]
            .client()
            .ask(&format!("xadd {key} maxlen 0 {ahead} f v"));
        assert!(
            client
                .ask(&format!("xadd {key} {add} f v"))
                .starts_with('$')
        );
        let all = format!("xrange {key} - +");
        fleet.wait_for_everywhere(&all, &client.ask(&all));
    }
}

#[test]
fn the_table_serves_where_command_is_not_allowed() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    fleet.servers[0]
        .client()
        .ask("acl setuser default -command");
    let mut client = fleet.client();
    assert_eq!(client.set("a", "1"), "+OK\r\n");
    assert_eq!(
        client.ask("get"),
        Redis.error("wrong number of arguments for 'get' command")
    );
    assert!(
        client
            .ask("json.get a")
            .contains("the server refuses COMMAND INFO")
    );
}

/// One page's cursor and keys.
fn scan(client: &mut Client, cursor: &str) -> (String, Vec<String>) {
    let reply = client.ask(&format!("scan {cursor} match key:* count 50"));
    assert!(reply.starts_with("*2"), "{reply}");
    let mut texts = reply
        .lines()
        .filter(|line| !line.starts_with(['*', '$']))
        .map(String::from);
    (texts.next().expect("a cursor"), texts.collect())
}

#[test]
fn a_scan_lists_each_key_once_or_says_that_it_cannot() {
    let fleet = Fleet::start(Redis, 4, 2, &["--consistency=all"]);
    let (mut client, keys) = (fleet.client(), keys(500));
    client.fill(&keys);
    let stray = (0..4)
        .find(|it| !fleet.owners("key:stray").contains(it))
        .expect("two of four");
    fleet.servers[stray].client().set("key:stray", "1");
    let list_all = |client: &mut Client| {
        let (mut cursor, mut found) = scan(client, "0");
        while cursor != "0" {
            assert!(cursor.parse::<u64>().expect("a number") < 1 << 53);
            let (next, page) = scan(client, &cursor);
            cursor = next;
            found.extend(page);
        }
        assert_eq!(found.len(), keys.len());
        assert_eq!(BTreeSet::from_iter(&found), BTreeSet::from_iter(&keys));
    };
    list_all(&mut client);

    let (cursor, _) = scan(&mut client, "0");
    fleet.set_state(0, "Down");
    assert!(
        client
            .ask(&format!("scan {cursor}"))
            .contains("the ring has changed")
    );
    list_all(&mut client);
    fleet.set_state(1, "Down");
    assert!(client.ask("scan 0").contains("too many members are down"));
}

fn a_flush_takes_a_flag_and_then_needs_every_member(protocol: Protocol) {
    let (flush, keys) = (protocol.pick("flush_all", "flushdb"), keys(50));
    let guarded = Fleet::start(protocol, 1, 1, &[]);
    guarded.client().fill(&keys);
    assert!(guarded.client().ask(flush).contains("--cache-allow-flush"));
    assert_eq!(guarded.client().hits(&keys), 50);

    let fleet = Fleet::start(protocol, 3, 1, &["--cache-allow-flush"]);
    let mut client = fleet.client();
    client.fill(&keys);
    assert_eq!(client.ask(flush), protocol.pick("OK\r\n", "+OK\r\n"));
    assert_eq!(client.hits(&keys), 0);
    fleet.set_state(2, "Down");
    assert_eq!(client.ask(flush), protocol.error("member m2 is down"));
}

#[test]
fn a_transaction_over_several_members_takes_a_flag() {
    let transaction =
        "multi\r\nmset a 1 b 2 c 3\r\nincr c\r\nlpush a x\r\nping\r\nmget c a\r\nexec\r\n";
    let run = |client: &mut Client| {
        client.send(transaction);
        (0..7).map(|_| client.reply()).collect::<String>()
    };
    let refused = run(&mut Fleet::start(Redis, 3, 2, &[]).client());
    assert!(refused.contains("--redis-split-transactions") && refused.contains("EXECABORT"));
    let fleet = Fleet::start(Redis, 3, 2, &["--redis-split-transactions"]);
    assert_eq!(
        run(&mut fleet.client()),
        run(&mut Server::start(Redis).client())
    );
}

#[test]
fn one_database_is_used_and_may_be_selected() {
    let fleet = Fleet::start(Redis, 1, 1, &["--redis-db=3"]);
    let (mut client, mut direct) = (fleet.client(), fleet.servers[0].client());
    client.set("a", "1");
    assert_eq!(client.ask("select 3"), "+OK\r\n");
    assert!(client.ask("select 0").contains("--redis-db"));
    assert_eq!(direct.get("a"), Redis.miss());
    direct.ask("select 3");
    assert_eq!(direct.get("a"), Redis.hit("a", "1"));

    let fleet = Fleet::start(Redis, 1, 1, &["--redis-db=99"]);
    assert!(fleet.client().set("a", "1").starts_with("-ERR"));
    fleet
        .sidecar
        .wait_for_log("it has no database of the number in --redis-db");
}
