//! The memory budget and the limit on open files. `benches/memory.py` measures the peaks.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use crate::client::Protocol::{self, Memcached, Redis};
use crate::client::{Client, resp};
use crate::fleet::Fleet;
use crate::support::process::{Process, hashring};
use crate::support::tools::program;
use crate::support::{eventually, get, metric, wait_until};

crate::for_both_protocols!(
    a_value_that_cannot_fit_is_refused_and_the_connection_goes_on,
    clients_that_do_not_read_are_closed_so_that_one_that_does_is_served,
    a_client_that_stops_in_a_value_gives_its_memory_up,
    replies_that_find_no_memory_do_not_take_turns_to_hold_up_a_small_one,
    a_small_request_does_not_wait_for_a_slow_large_one,
    a_reply_that_cannot_be_put_together_is_refused,
    many_small_replies_cost_only_the_client_that_does_not_read_them,
    a_pipeline_that_ends_its_connection_is_still_read,
    a_pipeline_written_before_any_of_it_is_read_is_answered,
    past_the_budget_such_a_pipeline_gets_errors_in_place_and_runs_nothing_twice,
    clients_past_the_limit_on_files_are_told_so_and_the_rest_is_served,
);

/// It leaves 16 MiB for requests.
const SMALLEST: &str = "--memory-limit=32MiB";

fn is_out_of_memory(reply: &str) -> bool {
    reply.contains("--memory-limit")
}

fn mebibytes_used(fleet: &Fleet) -> f64 {
    metric(
        &fleet.sidecar.address("admin"),
        "hashring_sidecar_memory_used_bytes",
    )
    .expect("a gauge")
        / 1_048_576.0
}

fn a_value_that_cannot_fit_is_refused_and_the_connection_goes_on(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 2, &[SMALLEST]);
    let (mut client, value) = (fleet.client(), "x".repeat(12 << 20));
    assert_eq!(client.set("fits", &value), protocol.stored());
    assert!(client.get("fits") == protocol.hit("fits", &value));

    let commands = String::from_utf8(protocol.delete("fits").repeat(3 << 20)).expect("text");
    assert!(is_out_of_memory(&client.set("large", &commands)));
    for server in &fleet.servers {
        assert_eq!(
            server.client().set("large", &"x".repeat(15 << 20)),
            protocol.stored()
        );
    }
    let replies = client.pipeline([protocol.get("large"), protocol.delete("fits")]);
    assert!(is_out_of_memory(&replies[0]) && replies[1] == protocol.deleted());
    assert_eq!(fleet.errors("out_of_memory"), 2.0);
}

fn clients_that_do_not_read_are_closed_so_that_one_that_does_is_served(protocol: Protocol) {
    let value = "x".repeat(1 << 20);
    let flood = |limit| {
        let fleet = Fleet::start(protocol, 1, 1, &[limit]);
        let mut reader = fleet.client();
        reader.set("large", &value);
        let mut deaf: Vec<_> = (0..12).map(|_| fleet.client()).collect();
        deaf.iter_mut()
            .for_each(|it| it.send(protocol.get("large").repeat(100)));
        wait_until("their requests", || fleet.metric("requests_total") > 12.0);
        (0..20).for_each(|_| assert!(reader.get("large") == protocol.hit("large", &value)));
        (fleet, deaf)
    };
    let (fleet, _deaf) = flood(SMALLEST);
    assert!(mebibytes_used(&fleet) < 16.0);
    fleet
        .sidecar
        .wait_for_log("closed a client that stood still");

    // It is the budget that does so.
    let (fleet, _deaf) = flood("--memory-limit=1GiB");
    wait_until("their replies to pile up", || mebibytes_used(&fleet) > 32.0);
    assert_eq!(fleet.errors("out_of_memory"), 0.0);
}

fn a_client_that_stops_in_a_value_gives_its_memory_up(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[SMALLEST]);
    let (mut stopped, value) = (fleet.client(), "x".repeat(10 << 20));
    stopped.send(&protocol.set("a", &value)[..1 << 20]);
    wait_until("its reservation", || mebibytes_used(&fleet) > 10.0);
    assert_eq!(fleet.client().set("b", &value), protocol.stored());
    assert_eq!(stopped.rest(), b"");
}

/// If each had a wait of its own, the small one would be minutes late.
fn replies_that_find_no_memory_do_not_take_turns_to_hold_up_a_small_one(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[SMALLEST]);
    let (mut slow, mut small, value) = (fleet.client(), fleet.client(), "x".repeat(8 << 20));
    small.set("large", &value);
    small.set("small", "1");
    slow.send(&protocol.set("slow", &value)[..1 << 20]);
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| {
            wait_until("its reservation", || mebibytes_used(&fleet) > 8.0);
            let mut large: Vec<_> = (0..100).map(|_| fleet.client()).collect();
            large
                .iter_mut()
                .for_each(|it| it.send(protocol.get("large")));
            wait_until("their requests", || fleet.metric("requests_total") >= 102.0);
            assert_eq!(small.get("small"), protocol.hit("small", "1"));
            assert!(large.iter_mut().any(|it| is_out_of_memory(&it.reply())));
        });
        // It keeps its memory for as long as it does not stand still.
        while !asking.is_finished() && slow.socket().write_all(b"x").is_ok() {
            std::thread::sleep(Duration::from_millis(5));
        }
    });
}

fn a_small_request_does_not_wait_for_a_slow_large_one(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[SMALLEST]);
    let (mut large, mut paused) = (fleet.client(), fleet.client());
    paused.send("get a");
    large.send(&protocol.set("large", "x".repeat(11 << 20))[..1 << 20]);
    wait_until("its reservation", || mebibytes_used(&fleet) > 11.0);
    assert_eq!(
        fleet.client().set("b", &"x".repeat(200_000)),
        protocol.stored()
    );
    assert_eq!(fleet.errors("out_of_memory"), 0.0);

    // When memory does run short, closing a client that holds none would not help.
    assert_eq!(
        fleet.client().set("b", &"x".repeat(11 << 20)),
        protocol.stored()
    );
    assert_eq!(paused.ask(""), protocol.miss());
}

fn a_reply_that_cannot_be_put_together_is_refused(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 2, 1, &[SMALLEST]);
    let (mut client, keys) = (fleet.client(), [0, 1].map(|it| fleet.key_led_by(it)));
    let mut get = |size: usize, pairs: usize| {
        keys.iter()
            .for_each(|key| drop(client.set(key, &"x".repeat(size))));
        let keys = format!(" {}", keys.join(" ")).repeat(pairs);
        client.ask(&format!("{}{keys}", protocol.pick("get", "mget")))
    };
    // Small values are copied into the reply, and large ones are not.
    assert!(is_out_of_memory(&get(7000, 640)));
    assert!(get(7000, 200).len() > 2_800_000);
    assert!(get(100_000, 45).len() > 9_000_000);
}

fn many_small_replies_cost_only_the_client_that_does_not_read_them(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[SMALLEST, "--threads=1"]);
    let (mut reader, mut deaf) = (fleet.client(), fleet.client());
    reader.set("a", &"x".repeat(100_000));
    // Tiny replies open its window wide.
    deaf.pipeline(vec![protocol.get("absent"); 100]);
    deaf.send(protocol.get("a").repeat(500));
    wait_until("its requests", || fleet.metric("requests_total") > 600.0);
    assert_eq!(reader.get("absent"), protocol.miss());
    // They were dropped, and not waited for until the client was closed, which counts once.
    assert!(fleet.errors("out_of_memory") > 100.0);
}

fn a_pipeline_that_ends_its_connection_is_still_read(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 1, 1, &[]);
    let value = "x".repeat(100_000);
    fleet.client().set("a", &value);
    for reads in [30, 100] {
        let mut client = fleet.client();
        let malformed = protocol.pick("set a b 0 0 x\r\n", "*1\r\n?\r\n");
        let rest = protocol.delete("a").repeat(2 << 20);
        client.send([protocol.get("a").repeat(reads), malformed.into(), rest].concat());
        (0..reads).for_each(|_| assert!(client.reply() == protocol.hit("a", &value)));
        assert!(client.reply().contains("ERR"));
    }
    assert!(fleet.client().get("a") == protocol.hit("a", &value));
}

#[test]
fn a_wide_command_leaves_nothing_behind_on_an_idle_connection() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let command = resp(&[["sadd"].as_slice(), &["a"; 200_000]].concat());
    let mut pool: Vec<_> = (0..4).map(|_| fleet.client()).collect();
    pool.iter_mut()
        .for_each(|it| assert!(it.call(&command).starts_with(':')));
    wait_until("the memory to be freed", || mebibytes_used(&fleet) < 3.0);
}

#[test]
fn a_command_that_would_be_copied_is_refused_if_the_copy_cannot_fit() {
    let fleet = Fleet::start(Redis, 2, 2, &[SMALLEST]);
    let (mut client, large) = (fleet.client(), "x".repeat(9 << 20));
    for command in [
        &["scan", "0", "type", &large][..],
        &["client", &large],
        &["xadd", "s", "*", "f", &large],
    ] {
        assert!(is_out_of_memory(&client.call(resp(command))));
    }
    client.pipeline((0..9).map(|index| resp(&["sadd", "set", &index.to_string().repeat(1 << 20)])));
    assert!(client.ask("spop set 1").len() > 1 << 20);
    assert!(is_out_of_memory(&client.ask("spop set 8")));
}

/// The replies to 5,000 rounds of a count, a write of 10 KB and a read of it.
fn write_then_read(protocol: Protocol, limit: &str) -> (Fleet, Vec<String>) {
    let fleet = Fleet::start(protocol, 2, 1, &[limit]);
    let mut client = fleet.client();
    client.set("count", "0");
    let count = protocol.pick("incr count 1\r\n", "incr count\r\n");
    let round = [
        count.into(),
        protocol.set("a", "x".repeat(10_000)),
        protocol.get("a"),
    ];
    client.send(round.concat().repeat(5000));
    let replies = (0..15_000).map(|_| client.reply()).collect();
    assert_eq!(client.set("b", "1"), protocol.stored());
    (fleet, replies)
}

fn a_pipeline_written_before_any_of_it_is_read_is_answered(protocol: Protocol) {
    let (_, replies) = write_then_read(protocol, "--memory-limit=128MiB");
    assert!(!replies.iter().any(|reply| is_out_of_memory(reply)));
    assert!(replies[14_997].ends_with("5000\r\n"));
}

fn past_the_budget_such_a_pipeline_gets_errors_in_place_and_runs_nothing_twice(protocol: Protocol) {
    let (fleet, replies) = write_then_read(protocol, SMALLEST);
    let (hit, mut counted) = (protocol.hit("a", &"x".repeat(10_000)), 0);
    for round in replies.chunks(3) {
        counted += usize::from(!is_out_of_memory(&round[0]));
        let expected = [
            &format!("{}{counted}\r\n", protocol.pick("", ":")),
            protocol.stored(),
            &hit,
        ];
        assert!(
            round
                .iter()
                .zip(expected)
                .all(|(reply, it)| reply == it || is_out_of_memory(reply))
        );
    }
    assert!((1..5000).contains(&counted), "{counted}");
    assert_eq!(
        fleet.client().get("count"),
        protocol.hit("count", &counted.to_string())
    );
}

#[test]
fn a_transaction_runs_whole_or_not_at_all_when_parts_of_it_are_refused() {
    let fleet = Fleet::start(Redis, 1, 1, &[SMALLEST]);
    let (mut client, value) = (fleet.client(), "x".repeat(10_000));
    let commands: [&[&str]; 6] = [
        &["multi"],
        &["incr", "{t}a"],
        &["set", "{t}v", &value],
        &["get", "{t}v"],
        &["incr", "{t}b"],
        &["exec"],
    ];
    client.send(commands.map(resp).concat().repeat(5000));
    let replies: Vec<_> = (0..30_000).map(|_| client.reply()).collect();
    let ran = replies
        .iter()
        .filter(|reply| reply.starts_with("*4"))
        .count();
    assert!((1..5000).contains(&ran), "{ran}");
    assert_eq!(
        [client.get("{t}a"), client.get("{t}b")],
        [(); 2].map(|()| Redis.hit("", &ran.to_string()))
    );

    // Nor may one grow past the budget.
    client.ask("multi");
    let queued = client.pipeline(vec![Redis.set("{t}a", "x".repeat(1 << 20)); 20]);
    assert!(queued.iter().any(|reply| is_out_of_memory(reply)));
    assert!(client.ask("exec").starts_with("-EXECABORT"));
}

#[test]
fn a_retrieval_of_too_many_keys_is_refused() {
    let fleet = Fleet::start(Memcached, 2, 1, &[SMALLEST]);
    let mut client = fleet.client();
    assert!(is_out_of_memory(
        &client.ask(&format!("get{}", " a".repeat(1 << 20)))
    ));
    assert_eq!(
        client.ask(&format!("get{}", " a".repeat(10_000))),
        "END\r\n"
    );
}

fn clients_past_the_limit_on_files_are_told_so_and_the_rest_is_served(protocol: Protocol) {
    let fleet = Fleet::start(protocol, 4, 1, &[]);
    let mut command = program("prlimit");
    command.arg("--nofile=128").arg(hashring().get_program());
    command.args([
        "sidecar",
        "--listen=127.0.0.1:0",
        "--admin-listen=127.0.0.1:0",
        "--threads=1",
        "--ring-file",
    ]);
    let sidecar = Process::spawn(
        command
            .arg(fleet.ring.path())
            .arg(format!("--{}-listen=127.0.0.1:0", protocol.name())),
    );
    fleet.ring.wait_for(&sidecar);
    let address = sidecar.address(protocol.name());

    let mut first = Client::connect(protocol, &address);
    let idle: Vec<_> = (0..150)
        .map(|_| TcpStream::connect(&address).expect("a connection"))
        .collect();
    assert!(
        Client::connect(protocol, &address)
            .reply()
            .contains("its limit of 128 open files")
    );
    for (listener, path) in [("admin", "healthz"), ("lookup", "v1/lookup?key=a")] {
        assert_eq!(
            get(&format!("http://{}/{path}", sidecar.address(listener))).0,
            200
        );
    }
    first.fill(&crate::client::keys(100));

    drop(idle);
    eventually("room for a client", || {
        let mut client = Client::connect(protocol, &address);
        let _ = client.socket().write_all(&protocol.delete("key:0"));
        let reply = client.reply();
        (reply == protocol.deleted()).then_some(()).ok_or(reply)
    });
}
