//! The proxy's table of Redis commands, held against what a real server says of them.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::client::Protocol::Redis;
use crate::client::{Client, resp};
use crate::fleet::{Fleet, Server};
use crate::support::process::run;
use crate::support::tools::program;

/// The commands with keys that the proxy refuses, as the manual lists them.
const REFUSED: &str = "blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin migrate move pfdebug \
    restore-asking spublish ssubscribe sunsubscribe watch";

/// Calls of the commands whose keys depend on their other arguments. `k` is any text.
const MOVABLE: &str = "eval k 2 k k k; eval_ro k 1 k k; evalsha k 2 k k k; evalsha_ro k 1 k k; fcall k 2 k k k
    fcall_ro k 1 k k; lmpop 2 k k k; zmpop 2 k k k; sintercard 2 k k k k; zdiff 2 k k k; zinter 2 k k k
    zunion 2 k k k; zintercard 2 k k k k; zdiffstore k 2 k k; zinterstore k 2 k k k; zunionstore k 1 k k
    sort k by store get k limit 0 1 store k; sort k by k; sort_ro k by k
    georadius k k k k k store k; georadius k k k k k count k; georadiusbymember k k k k asc storedist k
    xread count k streams k k k k; xreadgroup group block streams count k streams k k k k";

struct Described {
    name: String,
    arity: i64,
    flags: Vec<String>,
}

/// Every command and subcommand that takes keys.
fn keyed_commands(server: &Server) -> Vec<Described> {
    let port = server.address().replace("127.0.0.1:", "");
    let listing = run(program("redis-cli").args(["-p", &port, "-2", "--json", "command"]));
    let commands: Vec<Value> = serde_json::from_str(&listing).expect("COMMAND's reply is JSON");
    let with_subcommands = commands.iter().flat_map(|command| {
        std::iter::once(command).chain(command[9].as_array().expect("subcommands"))
    });
    let describe = |command: &Value| Described {
        name: command[0].as_str().expect("a name").to_owned(),
        arity: command[1].as_i64().expect("an arity"),
        flags: serde_json::from_value(command[2].clone()).expect("flags"),
    };
    with_subcommands
        .filter(|command| command[8][0].is_array())
        .map(describe)
        .collect()
}

impl Described {
    fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|known| known == flag)
    }

    fn is_refused(&self) -> bool {
        REFUSED.split_whitespace().any(|name| name == self.name)
    }

    fn with_length(&self, length: i64) -> Vec<&str> {
        self.name
            .split('|')
            .chain(std::iter::repeat("k"))
            .take(length as usize)
            .collect()
    }

    fn samples(&self) -> Vec<Vec<&str>> {
        if !self.has("movablekeys") {
            let extra = if self.arity < 0 { &[2, 4][..] } else { &[0] };
            return extra
                .iter()
                .map(|extra| self.with_length(self.arity.abs() + extra))
                .collect();
        }
        let calls = MOVABLE
            .split([';', '\n'])
            .map(|call| call.split_whitespace().collect::<Vec<_>>());
        let calls: Vec<_> = calls.filter(|call| call[0] == self.name).collect();
        assert!(!calls.is_empty(), "{} needs a sample call", self.name);
        calls
    }
}

/// The reply to a command that is queued behind one on the key `k`, and never run.
fn queue(client: &mut Client, command: &[&str]) -> String {
    let requests = [
        resp(&["multi"]),
        resp(&["get", "k"]),
        resp(command),
        resp(&["discard"]),
    ];
    client.pipeline(requests).swap_remove(2)
}

#[test]
fn the_proxy_takes_for_keys_exactly_what_a_server_does() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let (mut proxied, mut direct) = (fleet.client(), fleet.servers[0].client());
    let commands = keyed_commands(&fleet.servers[0]);
    assert!(commands.len() > 150);
    for command in commands.iter().filter(|command| !command.is_refused()) {
        for sample in command.samples() {
            assert_eq!(queue(&mut proxied, &sample), "+QUEUED\r\n", "{sample:?}");
            // An argument is a key to the proxy if changing it alone splits the transaction.
            for index in (0..sample.len()).filter(|&index| sample[index] == "k") {
                let mut probe = sample.clone();
                probe[index] = "other";
                let keys = direct.call(resp(&[&["command", "getkeys"], &probe[..]].concat()));
                assert!(keys.starts_with('*'), "{probe:?}: {keys}");
                let reply = queue(&mut proxied, &probe);
                assert_eq!(
                    reply.starts_with("-CROSSSLOT"),
                    keys.contains("other"),
                    "{probe:?}: {reply}"
                );
            }
        }
    }
}

#[test]
fn the_proxy_counts_arguments_as_a_server_does_and_refuses_only_the_listed_commands() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let (mut proxied, mut direct) = (fleet.client(), fleet.servers[0].client());
    let mut refused = BTreeSet::new();
    for command in keyed_commands(&fleet.servers[0])
        .iter()
        .filter(|command| !command.name.contains('|'))
    {
        let least = command.arity.abs();
        if queue(&mut proxied, &command.with_length(least)).contains("cannot be sharded") {
            refused.insert(command.name.clone());
            continue;
        }
        for length in [least - 1, least, least + 2]
            .into_iter()
            .filter(|&length| length > 0)
        {
            let call = command.with_length(length);
            assert_eq!(
                queue(&mut proxied, &call),
                queue(&mut direct, &call),
                "{call:?}"
            );
        }
    }
    assert_eq!(
        refused,
        REFUSED.split_whitespace().map(str::to_owned).collect()
    );
}

#[test]
fn every_command_that_may_write_reaches_every_replica_and_no_other_does() {
    let fleet = Fleet::start(Redis, 2, 2, &["--consistency=all"]);
    let (mut proxied, mut follower) =
        (fleet.client(), fleet.servers[fleet.owners("k")[1]].client());
    // These reach the follower as other commands, which `replication` tests.
    let restated = ["spop", "evalsha"];
    for command in keyed_commands(&fleet.servers[0]) {
        if command.is_refused() || restated.contains(&command.name.as_str()) {
            continue;
        }
        proxied.call(resp(&command.samples()[0]));
        let reached = follower
            .ask("info commandstats")
            .contains(&format!("cmdstat_{}:", command.name));
        // A touch changes no data, but it is meant to keep every copy from eviction.
        assert_eq!(
            reached,
            !command.has("readonly") || command.name == "touch",
            "{}",
            command.name
        );
    }
}
