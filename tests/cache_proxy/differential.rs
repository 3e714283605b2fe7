//! The same random commands go to one plain server and through the proxy. They get the same bytes
//! back, and leave the same contents.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Shutdown;

use fastrand::Rng;

use crate::client::Protocol::{self, Memcached, Redis};
use crate::client::{Client, resp};
use crate::fleet::{Fleet, Server};

const BATCHES: usize = 100;
const BATCH_SIZE: usize = 50;
const MUTANTS: usize = 3000;

/// On either side of each width, and of memcached's 30 days, in each spelling that C may take.
const BOUNDARIES: &str = "0 -0 +0 00 -1 +1 01 2592000 2592001 2147483645 2147483647 2147483648 -2147483648 -2147483649
    4102444800 4294967295 4294967296 4294968296 9223372036854775807 9223372036854775808 -9223372036854775808
    -9223372036854775809 18446744073709551615 18446744073709551616 1.5 1e3 0x10 inf nan - +";
/// Some are commands, which would show in the contents if they were ever run.
const VALUES: [&str; 10] = [
    "",
    "7",
    "a",
    "b c",
    "END\r\n",
    "\r\n$-1\r\n",
    "\0\"'",
    "delete canary",
    "x\r\ndelete canary\r\nflush_all",
    "\r\n*2\r\n$3\r\ndel\r\n$6\r\ncanary",
];

/// `K` is any key, `T` one with the request's hash tag, `N` a small number and `V` a value.
const REDIS_COMMANDS: &str = "
    get K; set K V; set K N; set K V nx; set K V xx get; setex K 1000 V; getdel K; append K V; strlen K; incr K
    incrbyfloat K 0.5; getrange K N N; setbit K N 1; bitcount K; type K; persist K; expire K 1000; expire K -1
    mget K K K K K; mget T T; mset K V K V K N; mset K; mset K V K; del K K K; unlink K K; exists K K K K; touch K K K
    rpush K V V; lpop K; lpop K N; lrange K 0 -1; lset K N V; linsert K before V V; sort K alpha
    hset K V V; hget K V; hgetall K; hincrby K V N; hmget K V V; sadd K N N; smembers K; sismember K N
    zadd K N V; zscore K V; zrange K 0 -1 withscores; zpopmin K; pfadd K V; pfcount K; object encoding K
    xadd K N-N V V; xrange K - +; xread streams T T 0 0; geoadd K N N V; geopos K V
    set T V; rpush T V; sadd T N; zadd T N V; rename T T; copy T T; msetnx T V T V; lmove T T left right
    smove T T N; sinterstore T T T; zunionstore T 2 T T; zmpop 2 T T min; bitop or T T T; sort T alpha store T
    eval return{KEYS[2],ARGV[1],redis.call('type',KEYS[1])} 2 T T V; eval return(1) 0; eval return(1) 9 T
    ping; ping V; ping V V; echo V; get; get K K; unwatch; exec; discard; client getname; client setname N";
const REDIS_QUEUED: &str = "get T; set T V; mset T V T; incr T; mget T T; del T T; rpush T V; hgetall T; ping; echo V; get; multi; nonesuch V";

/// `D` is a value's size; its data follows the line. Counters (`C`) and keys that go stale (`S`) are
/// kept apart, because whether `incr` pads a value or clears that mark depends on a server's timing.
const MEMCACHED_COMMANDS: &str = "
    get K; get K K K K K K; gat 1000 K; gat 1000 K K K; gat 1000; set K N 0 D; set K 0 1000 D noreply; set K 0 -1 D
    add K N 0 D; replace K 0 0 D; append K 0 0 D; prepend K 0 0 D noreply; cas K 0 0 D 99999999; set  K  +1 0 D extra
    incr C N; decr C N; incr C N noreply; touch K 1000; touch K -1 noreply; delete K; delete K 0; delete K noreply
    mg K v; mg K v f s k ON; mg K q v k; mg K q; mg K N1000 v; mg K T1000 s; mg azE= b k v; mn
    ms K D; ms K D q FN; ms K D ME k; ms K D MA q; ms K D C99999999 q; ms azE= D b; ms K D MZ; ms K D q q
    md K; md K q ON; md S I; ms S D; mg S v; set C 0 0 D; delete C; ma C; ma C v N0 JN; ma C q MD DN
    mg K zz; mg a!zE= b v; mg ! b; ms ! D b
    bogus; get; incr K x; incr K noreply; touch K x; gat x K; delete K 5; mg";

fn choose<'a>(random: &mut Rng, templates: &'a str) -> Vec<&'a str> {
    let templates: Vec<_> = templates.trim().split([';', '\n']).collect();
    templates[random.usize(..templates.len())]
        .trim()
        .split(' ')
        .collect()
}

fn value(random: &mut Rng) -> String {
    VALUES[random.usize(..VALUES.len())].to_owned()
}

fn redis_words(random: &mut Rng, templates: &str, tag: u8) -> Vec<String> {
    let template = choose(random, templates);
    let fill = |word: &&str| match *word {
        "K" => format!("k{}", random.u8(..25)),
        "T" => format!("{{{tag}}}{}", random.u8(..4)),
        "N" => random.u8(..5).to_string(),
        "N-N" => format!("{}-1", random.u16(..)),
        "V" => value(random),
        word => word.to_owned(),
    };
    template.iter().map(fill).collect()
}

fn redis_command(random: &mut Rng, templates: &str, tag: u8) -> Vec<u8> {
    let words = redis_words(random, templates, tag);
    if random.u8(..5) > 0 {
        return resp(&words);
    }
    let quoted = words
        .iter()
        .map(|word| format!("\"{}\" ", word.as_bytes().escape_ascii()));
    (quoted.collect::<String>() + "\r\n").into()
}

fn redis_request(random: &mut Rng) -> Vec<u8> {
    let tag = random.u8(..4);
    if random.u8(..20) > 0 {
        return redis_command(random, REDIS_COMMANDS, tag);
    }
    let queued: Vec<u8> = (0..random.u8(..5))
        .flat_map(|_| redis_command(random, REDIS_QUEUED, tag))
        .collect();
    [
        resp(&["multi"]),
        queued,
        resp(&[if random.u8(..5) > 0 {
            "exec"
        } else {
            "discard"
        }]),
    ]
    .concat()
}

/// A line's words, and any data with its CRLF.
fn memcached_words(random: &mut Rng) -> (Vec<String>, String) {
    let (template, data) = (
        choose(random, MEMCACHED_COMMANDS),
        value(random).replace('\0', "0"),
    );
    let fill = |word: &&str| match *word {
        "K" => format!("k{}", random.u8(..25)),
        "C" => format!("counter{}", random.u8(..4)),
        "S" => format!("stale{}", random.u8(..4)),
        "D" => data.len().to_string(),
        "N" | "ON" | "FN" | "JN" | "DN" => format!("{}{}", &word[..word.len() - 1], random.u8(..5)),
        word => word.to_owned(),
    };
    let words = template.iter().map(fill).collect();
    (
        words,
        if template.contains(&"D") {
            data + "\r\n"
        } else {
            String::new()
        },
    )
}

fn memcached_request(random: &mut Rng) -> Vec<u8> {
    let (words, data) = memcached_words(random);
    format!("{}\r\n{data}", words.join(" ")).into()
}

fn mutate(random: &mut Rng, words: &mut Vec<String>) {
    let boundaries: Vec<_> = BOUNDARIES.split_whitespace().collect();
    let boundary = boundaries[random.usize(..boundaries.len())];
    let numbers = (1..words.len()).filter(|&index| words[index].parse::<i64>().is_ok());
    let (number, index) = (
        random.choice(numbers.collect::<Vec<_>>()),
        random.usize(1..words.len().max(2)),
    );
    match (random.u8(..8), number) {
        _ if words.len() == 1 => words.push(boundary.into()),
        (0, _) => drop(words.remove(index)),
        (1, _) => words.insert(index, words[index].clone()),
        (2, _) => words.swap(index, 1),
        (3, _) => words.insert(index + 1, boundary.into()),
        (4, _) | (_, None) => words[index] = boundary.into(),
        (_, Some(index)) => words[index] = boundary.into(),
    }
}

/// Each key's value and flags, or its digest.
fn contents(
    protocol: Protocol,
    server: &Server,
    names: &BTreeSet<String>,
) -> BTreeMap<String, String> {
    let (mut client, absent) = (
        server.client(),
        protocol.pick("END\r\n", "+0000000000000000000000000000000000000000\r\n"),
    );
    let ask =
        |name: &String| protocol.pick(protocol.get(name), resp(&["debug", "digest-value", name]));
    // Whether `incr` pads a counter depends on a server's timing.
    let plain = |reply: String| {
        let words = reply.split_whitespace().enumerate();
        words
            .filter(|(index, _)| *index != 3)
            .map(|(_, word)| word)
            .collect()
    };
    let found = names
        .iter()
        .cloned()
        .zip(client.pipeline(names.iter().map(ask)));
    let found: BTreeMap<_, _> = found
        .filter(|(_, reply)| reply.trim_start_matches("*1\r\n") != absent)
        .map(|(name, reply)| (name, plain(reply)))
        .collect();
    if protocol == Redis {
        assert_eq!(client.ask("dbsize"), format!(":{}\r\n", found.len()));
    }
    found
}

/// Each key is on as many members as it has replicas, as the plain server has it, and no other key is.
fn compare_contents(fleet: &Fleet, replicas: usize, plain: &Server, more: BTreeSet<String>) {
    let numbered = (0..25).flat_map(|it| {
        [
            format!("k{it}"),
            format!("counter{it}"),
            format!("stale{it}"),
            format!("{{{}}}{}", it / 4, it % 4),
        ]
    });
    let names = numbered.chain(more).chain(["canary".into()]).collect();
    let expected = contents(fleet.protocol, plain, &names);
    assert!(expected.len() > 20 && expected.contains_key("canary"));
    let mut copies = BTreeMap::new();
    for (key, value) in fleet
        .servers
        .iter()
        .flat_map(|it| contents(fleet.protocol, it, &names))
    {
        assert_eq!(Some(&value), expected.get(&key), "{key:?}");
        *copies.entry(key).or_insert(0) += 1;
    }
    assert_eq!(
        copies,
        expected.into_keys().map(|key| (key, replicas)).collect()
    );
}

fn start(protocol: Protocol, replicas: usize) -> (Fleet, Server) {
    let (fleet, plain) = (
        Fleet::start(protocol, 4, replicas, &["--consistency=all"]),
        Server::start(protocol),
    );
    for mut client in [fleet.client(), plain.client()] {
        client.set("canary", "alive");
    }
    (fleet, plain)
}

/// Some commands get no reply and some get several, so a last request marks the end.
fn replies(protocol: Protocol, client: &mut Client, batch: &[Vec<u8>]) -> Vec<String> {
    let (last, mark) = protocol.pick(
        ("mg last Olast\r\n", "EN Olast\r\n"),
        ("echo last\r\n", "$4\r\nlast\r\n"),
    );
    client.send([batch.concat(), last.into()].concat());
    std::iter::repeat_with(|| client.reply())
        .take_while(|reply| reply != mark)
        .collect()
}

fn compare(protocol: Protocol, replicas: usize, opening: &str, request: fn(&mut Rng) -> Vec<u8>) {
    let (fleet, plain) = start(protocol, replicas);
    let (mut proxied, mut direct) = (fleet.client(), plain.client());
    proxied.ask(opening);
    direct.ask(opening);
    let mut random = Rng::with_seed(replicas as u64);
    for _ in 0..BATCHES {
        let batch: Vec<_> = (0..BATCH_SIZE).map(|_| request(&mut random)).collect();
        let (got, expected) = (
            replies(protocol, &mut proxied, &batch),
            replies(protocol, &mut direct, &batch),
        );
        let difference = got
            .iter()
            .zip(&expected)
            .enumerate()
            .find(|(_, (got, expected))| got != expected);
        assert!(
            got == expected,
            "{difference:?} in {}",
            batch.concat().escape_ascii()
        );
    }
    compare_contents(&fleet, replicas, &plain, BTreeSet::new());
}

#[test]
fn mutated_redis_commands_get_the_servers_reply_or_a_documented_refusal() {
    let (fleet, plain) = start(Redis, 2);
    for server in fleet.servers.iter().chain([&plain]) {
        // Or `SETBIT` at a boundary would take 512 MiB.
        server.client().ask("config set proto-max-bulk-len 1mb");
    }
    let (mut proxied, mut direct, mut random) = (fleet.client(), plain.client(), Rng::with_seed(4));
    let (mut names, mut refused) = (BTreeSet::new(), 0);
    for _ in 0..MUTANTS {
        let tag = random.u8(..4);
        let mut words = redis_words(&mut random, REDIS_COMMANDS, tag);
        mutate(&mut random, &mut words);
        // No expiry may be left to run out in the middle of the test.
        let batch = [
            resp(&words),
            resp(&["persist", words.get(1).map_or("", String::as_str)]),
        ];
        let mut got = replies(Redis, &mut proxied, &batch);
        if got[0].starts_with("-CROSSSLOT")
            || got[0].contains("cannot be sharded")
            || got[0].contains("cannot shard it")
        {
            refused += 1;
            replies(Redis, &mut direct, &batch[1..]);
            continue;
        }
        let mut expected = replies(Redis, &mut direct, &batch);
        // A set has no order.
        for replies in [&mut got, &mut expected]
            .into_iter()
            .filter(|_| words[0] == "smembers")
        {
            *replies = Vec::from_iter(BTreeSet::from_iter(replies[0].lines().map(String::from)));
        }
        assert_eq!(got, expected, "{words:?}");
        names.extend(words);
    }
    assert!(refused < MUTANTS / 5, "{refused}");
    compare_contents(&fleet, 2, &plain, names);
}

/// All that a new connection is sent in reply, but for CAS tokens, which each server numbers itself.
fn transcript(mut client: Client, request: &str) -> String {
    client.send(request);
    client
        .socket()
        .shutdown(Shutdown::Write)
        .expect("it is open");
    let reply = String::from_utf8_lossy(&client.rest()).into_owned();
    let rest = (reply.split(" c").skip(1)).map(|it| it.trim_start_matches(char::is_numeric));
    Vec::from_iter(reply.split(" c").take(1).chain(rest)).join(" c")
}

#[test]
fn mutated_memcached_commands_get_the_servers_reply_and_no_value_is_run() {
    let ((fleet, plain), scratch) = (start(Memcached, 2), Server::start(Memcached));
    let (mut random, mut names, mut rejected) = (Rng::with_seed(5), BTreeSet::new(), 0);
    for _ in 0..MUTANTS {
        let (mut words, data) = memcached_words(&mut random);
        // Silence would hide whether the line was rejected.
        words.retain(|word| !["", "noreply"].contains(&&word[..]));
        mutate(&mut random, &mut words);
        let key = words.get(1).map_or("k0", String::as_str);
        let expiry = match &words[0][..] {
            "gat" => words.get(1),
            "touch" => words.get(2),
            _ => words.get(3),
        };
        // It could run out on one server's clock before it is cleared below.
        if expiry.is_some_and(|it| matches!(it.parse(), Ok(1..=4))) {
            continue;
        }
        // With a size that ends at one of its line ends, the rest of a value is rightly commands.
        let size = words.get(if words[0] == "ms" { 2 } else { 4 });
        let end = size.and_then(|it| usize::try_from(it.parse::<i64>().ok()?).ok());
        let data = match end.and_then(|end| data.get(..end + 2)) {
            Some(value) if value.ends_with("\r\n") => value,
            _ => &data,
        };
        let request = format!("{}\r\n{data}", words.join(" "));
        let got = transcript(fleet.client(), &request);
        if ["ERROR", "CLIENT_ERROR"]
            .iter()
            .any(|it| got.starts_with(it))
            && !data.is_empty()
        {
            // Here a server goes on to run the value, so one that does not matter is asked.
            let expected = transcript(scratch.client(), &request);
            // It also cuts a size to 32 bits, and then takes the rest of the value for commands.
            let may_wrap = words.iter().any(|it| {
                it.parse::<i128>()
                    .is_ok_and(|it| i32::try_from(it).is_err())
            });
            // Only a server judges the flags of `ms`, and none is sent a value of the wrong size.
            let has_two_faults = words[0] == "ms"
                && end != Some(data.len() - 2)
                && got == "CLIENT_ERROR bad data chunk\r\n"
                && expected.starts_with("CLIENT_ERROR");
            assert!(
                got.lines().count() == 1
                    && (expected.starts_with(&got) || may_wrap || has_two_faults),
                "{request:?}: {got:?}, not {expected:?}"
            );
            rejected += 1;
            continue;
        }
        let expected = transcript(plain.client(), &request);
        // For `ms`, the server waits for all of the data before it says so.
        let is_early = expected.is_empty() && got.ends_with("too large for cache\r\n");
        assert!(
            got == expected || is_early,
            "{request:?}: {got:?}, not {expected:?}"
        );
        // The proxy has dropped the old value, without knowing whether the server takes the flags.
        if is_early && words.len() > 3 {
            let encoding = if words.contains(&"b".into()) {
                " b"
            } else {
                ""
            };
            transcript(plain.client(), &format!("md {key}{encoding}\r\n"));
        }
        // No expiry may be left to run out in the middle of the test.
        for client in [fleet.client(), plain.client()] {
            transcript(client, &format!("touch {key} 0\r\n"));
        }
        names.extend(words);
    }
    assert!(rejected > MUTANTS / 20, "{rejected}");
    compare_contents(&fleet, 2, &plain, names);
}

#[test]
fn a_value_after_an_expiry_past_2038_is_stored_as_the_server_would_and_not_run() {
    let (fleet, plain) = start(Memcached, 1);
    let request = "set a 4294967297 4102444800 13\r\ndelete canary\r\nget a canary\r\n";
    let expected = "STORED\r\nVALUE canary 0 5\r\nalive\r\nEND\r\n";
    assert_eq!(
        [fleet.client(), plain.client()].map(|it| transcript(it, request)),
        [expected; 2]
    );

    // Where the server would run it, the proxy does not.
    let request = "set a x 0 13\r\ndelete canary\r\n";
    assert!(transcript(plain.client(), request).ends_with("DELETED\r\n"));
    for request in [
        request,
        "set a b 0 0 15\r\nxxdelete canary\r\n",
        "set a 0 0 1\r\nxxxdelete canary\r\n",
    ] {
        assert_eq!(transcript(fleet.client(), request).lines().count(), 1);
    }
    assert_eq!(
        fleet.client().get("canary"),
        Memcached.hit("canary", "alive")
    );
}

#[test]
fn an_exec_with_arguments_ends_its_transaction() {
    let ((fleet, plain), batch) = (
        start(Redis, 1),
        ["multi\r\nset k 1\r\nexec x\r\nping\r\nget k\r\n".into()],
    );
    assert_eq!(
        replies(Redis, &mut fleet.client(), &batch),
        replies(Redis, &mut plain.client(), &batch)
    );
}

#[test]
fn memcached_replies_match() {
    for replicas in [1, 3] {
        compare(Memcached, replicas, "version", memcached_request);
    }
}

#[test]
fn resp2_replies_match() {
    for replicas in [1, 3] {
        compare(Redis, replicas, "hello 2", redis_request);
    }
}

#[test]
fn resp3_replies_match() {
    for replicas in [1, 2] {
        compare(Redis, replicas, "hello 3", redis_request);
    }
}
