//! The same random commands go to one plain server and through the proxy, and get the same bytes back.

use fastrand::Rng;

use crate::client::Protocol::{self, Memcached, Redis};
use crate::client::{Client, resp};
use crate::fleet::{Fleet, Server};

const BATCHES: usize = 100;
const BATCH_SIZE: usize = 50;

/// `K` is any key, `T` one with the request's hash tag, `N` a small number and `V` a value.
const REDIS_COMMANDS: &str = "
    get K; set K V; set K N; set K V nx; set K V xx get; setex K 1000 V; getdel K; append K V; strlen K; incr K
    incrbyfloat K 0.5; getrange K N N; setbit K N 1; bitcount K; type K; persist K; expire K 1000; expire K -1
    mget K K K K K; mget T T; mset K V K V K N; mset K; del K K K; unlink K K; exists K K K K; touch K K K
    rpush K V V; lpop K; lpop K N; lrange K 0 -1; lset K N V; linsert K before V V; sort K alpha
    hset K V V; hget K V; hgetall K; hincrby K V N; hmget K V V; sadd K N N; smembers K; sismember K N
    zadd K N V; zscore K V; zrange K 0 -1 withscores; zpopmin K; pfadd K V; pfcount K; object encoding K
    xadd K N-N V V; xrange K - +; xread streams T T 0 0; geoadd K N N V; geopos K V
    set T V; rpush T V; sadd T N; zadd T N V; rename T T; copy T T; msetnx T V T V; lmove T T left right
    smove T T N; sinterstore T T T; zunionstore T 2 T T; zmpop 2 T T min; bitop or T T T; sort T alpha store T
    eval return{KEYS[2],ARGV[1],redis.call('type',KEYS[1])} 2 T T V; eval return(1) 0; eval return(1) 9 T
    ping; ping V; ping V V; echo V; get; get K K; unwatch; exec; discard; client getname; client setname N";
const REDIS_QUEUED: &str =
    "get T; set T V; incr T; mget T T; del T T; rpush T V; hgetall T; ping; echo V; get; multi";

/// `D` is a value's size; its data follows the line. Counters (`C`) and keys that go stale (`S`) are
/// kept apart, because whether `incr` pads a value or clears that mark depends on a server's timing.
const MEMCACHED_COMMANDS: &str = "
    get K; get K K K K K K; gat 1000 K; gat 1000 K K K; gat 1000; set K N 0 D; set K 0 1000 D noreply; set K 0 -1 D
    add K N 0 D; replace K 0 0 D; append K 0 0 D; prepend K 0 0 D noreply; cas K 0 0 D 99999999; set  K  +1 0 D extra
    incr C N; decr C N; incr C N noreply; touch K 1000; touch K -1 noreply; delete K; delete K 0; delete K noreply
    mg K v; mg K v f s k ON; mg K q v k; mg K q; mg K N1000 v; mg K T1000 s; mg azE= b k v; mn
    ms K D; ms K D q FN; ms K D ME k; ms K D MA q; ms K D C99999999 q; ms azE= D b; ms K D MZ; ms K D q q
    md K; md K q ON; md S I; ms S D; mg S v; set C 0 0 D; delete C; ma C; ma C v N0 JN; ma C q MD DN
    mg K zz; mg ! b; ms ! D b
    bogus; get; set K 0 0; set K x 0 D; set K 0 0 -1; incr K x; incr K noreply; touch K x; gat x K; delete K 5; mg; ms K";

fn choose<'a>(random: &mut Rng, templates: &'a str) -> Vec<&'a str> {
    let templates: Vec<_> = templates.trim().split([';', '\n']).collect();
    templates[random.usize(..templates.len())]
        .trim()
        .split(' ')
        .collect()
}

fn value(random: &mut Rng) -> String {
    ["", "7", "a", "b c", "END\r\n", "\r\n$-1\r\n", "\0\"'"][random.usize(..7)].to_owned()
}

fn redis_command(random: &mut Rng, templates: &str, tag: u8) -> Vec<u8> {
    let template = choose(random, templates);
    let fill = |word: &&str| match *word {
        "K" => format!("k{}", random.u8(..25)),
        "T" => format!("{{{tag}}}{}", random.u8(..4)),
        "N" => random.u8(..5).to_string(),
        "N-N" => format!("{}-1", random.u16(..)),
        "V" => value(random),
        word => word.to_owned(),
    };
    let words: Vec<String> = template.iter().map(fill).collect();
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

fn memcached_request(random: &mut Rng) -> Vec<u8> {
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
    let line = template.iter().map(fill).collect::<Vec<_>>().join(" ");
    if template.contains(&"D") {
        format!("{line}\r\n{data}\r\n")
    } else {
        format!("{line}\r\n")
    }
    .into()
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
    let (fleet, plain) = (
        Fleet::start(protocol, 4, replicas, &[]),
        Server::start(protocol),
    );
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
