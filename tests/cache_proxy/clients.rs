//! Other people's clients, unmodified.

use crate::client::Protocol::{Memcached, Redis};
use crate::fleet::Fleet;
use crate::support::process::{run, try_run};
use crate::support::tools::{cache_folder, in_checkout, program, python};

fn run_script(fleet: &Fleet, name: &str) -> String {
    run(python()
        .arg(in_checkout("tests/cache_proxy").join(name))
        .arg(fleet.port()))
}

#[test]
fn pymemcache_works() {
    for replicas in [1, 2] {
        assert_eq!(
            run_script(
                &Fleet::start(Memcached, 3, replicas, &[]),
                "use_pymemcache.py"
            ),
            "done\n"
        );
    }
}

#[test]
fn redis_py_works() {
    for replicas in [1, 2] {
        assert_eq!(
            run_script(&Fleet::start(Redis, 3, replicas, &[]), "use_redis_py.py"),
            "done\n"
        );
    }
}

#[test]
fn redis_cli_works() {
    let fleet = Fleet::start(Redis, 3, 1, &[]);
    let cli = |flags: &[&str], input: &str| {
        try_run(
            program("redis-cli").args(["-p", &fleet.port()]).args(flags),
            input.as_bytes(),
        )
        .expect("redis-cli succeeds")
    };
    assert_eq!(
        cli(&[], "mset a 1 b 2 c 3\nmget c a b\nhset h f v\n"),
        "OK\n3\n1\n2\n1\n"
    );
    assert_eq!(
        cli(&["-3", "--json", "hgetall", "h"], ""),
        "{\"f\":\"v\"}\n"
    );
    assert!(cli(&["--pipe"], &"incr n\r\n".repeat(1000)).contains("errors: 0, replies: 1000"));
}

#[test]
fn djangos_back_ends_work() {
    let redis = [
        "--cache-allow-flush",
        "--redis-split-transactions",
        "--redis-db=1",
    ];
    for (protocol, backend, location, flags) in [
        (Redis, "redis.RedisCache", "redis://{}/1", &redis[..]),
        (Memcached, "memcached.PyMemcacheCache", "{}", &redis[..1]),
        (Memcached, "memcached.PyLibMCCache", "{}", &redis[..1]),
    ] {
        for replicas in [1, 2] {
            let fleet = Fleet::start(protocol, 3, replicas, flags);
            let (script, location) = (
                in_checkout("tests/cache_proxy/use_django.py"),
                location.replace("{}", &fleet.address()),
            );
            assert_eq!(
                run(python().arg(script).args([backend, &location])),
                "done\n"
            );
        }
    }
}

#[test]
fn keyv_works() {
    for replicas in [1, 2] {
        let fleet = Fleet::start(Redis, 3, replicas, &["--redis-split-transactions"]);
        let mut node = program("node");
        node.env("NODE_PATH", cache_folder().join("keyv/node_modules"));
        assert_eq!(
            run(node
                .arg(in_checkout("tests/cache_proxy/use_keyv.cjs"))
                .arg(fleet.port())),
            "done\n"
        );
    }
}
