//! Other people's clients, with their default settings.

use crate::client::Protocol::{Memcached, Redis};
use crate::fleet::Fleet;
use crate::support::process::{run, try_run};
use crate::support::tools::{in_checkout, program, python};

fn port(fleet: &Fleet) -> String {
    fleet.address().replace("127.0.0.1:", "")
}

fn run_script(fleet: &Fleet, name: &str) -> String {
    run(python()
        .arg(in_checkout("tests/cache_proxy").join(name))
        .arg(port(fleet)))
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
            program("redis-cli").args(["-p", &port(&fleet)]).args(flags),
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
