//! The commands that the proxy knows without asking, as it must where `COMMAND` is not allowed.
//! A test holds them against a real server's.
//!
//! Commands newer than Redis 7.0 are listed with the least arity, which leaves that to the server.

use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64;

use super::keys::{BLOCKING, Keys, ONE_DATABASE, ONE_SERVER};
use super::spec::{Effect, Kind, Merge, Spec, Verb};

const KEYSPACE: &str = "it is about every key of a server; send it to each member";
const PUBSUB: &str = "publishing and subscribing need a server of their own";
const WATCH: &str = "it needs a connection of its own; use a script";

const FIRST: Keys = Keys::Leading(1);
const FIRST_TWO: Keys = Keys::Leading(2);
const ALL: Keys = Keys::From(1);

const LONGEST_NAME: usize = 24;
/// A power of two, and several times the number of commands.
const SLOTS: usize = 1024;

/// An open-addressed table of the commands. Its keys are fixed, so no input can lengthen a search.
static INDEX: LazyLock<[Option<&Spec>; SLOTS]> = LazyLock::new(|| {
    let mut index = [None; SLOTS];
    for spec in COMMANDS {
        if let Some(slot) = slots_for(spec.name.as_bytes()).find(|&slot| index[slot].is_none()) {
            index[slot] = Some(spec);
        }
    }
    index
});

fn slots_for(name: &[u8]) -> impl Iterator<Item = usize> + use<> {
    let first = xxh3_64(name) as usize % SLOTS;
    (first..first + SLOTS).map(|slot| slot % SLOTS)
}

pub(super) fn find(name: &[u8]) -> Option<&'static Spec> {
    let mut buffer = [0; LONGEST_NAME];
    let lowered = buffer.get_mut(..name.len())?;
    lowered
        .iter_mut()
        .zip(name)
        .for_each(|(to, from)| *to = from.to_ascii_lowercase());
    slots_for(lowered)
        .map_while(|slot| INDEX[slot])
        .find(|spec| spec.name.as_bytes() == lowered)
}

const fn spec(name: &'static str, arity: i8, kind: Kind) -> Spec {
    Spec { name, arity, kind }
}

const fn read(name: &'static str, arity: i8, keys: Keys) -> Spec {
    spec(name, arity, Kind::Keyed(keys, Effect::Read, None))
}

const fn write(name: &'static str, arity: i8, keys: Keys) -> Spec {
    spec(name, arity, Kind::Keyed(keys, Effect::Write, None))
}

const fn refuse(name: &'static str, why: &'static str) -> Spec {
    spec(name, -1, Kind::Unsupported(why))
}

pub(super) static COMMANDS: &[Spec] = &[
    refuse("acl", ONE_SERVER),
    write("append", 3, FIRST),
    refuse("asking", ONE_SERVER),
    spec("auth", -2, Kind::Session(Verb::Auth)),
    refuse("bgrewriteaof", ONE_SERVER),
    refuse("bgsave", ONE_SERVER),
    read("bitcount", -2, FIRST),
    write("bitfield", -2, FIRST),
    read("bitfield_ro", -2, FIRST),
    write("bitop", -4, Keys::From(2)),
    read("bitpos", -3, FIRST),
    refuse("blmove", BLOCKING),
    refuse("blmpop", BLOCKING),
    refuse("blpop", BLOCKING),
    refuse("brpop", BLOCKING),
    refuse("brpoplpush", BLOCKING),
    refuse("bzmpop", BLOCKING),
    refuse("bzpopmax", BLOCKING),
    refuse("bzpopmin", BLOCKING),
    spec("client", -2, Kind::Session(Verb::Client)),
    refuse("cluster", ONE_SERVER),
    read("command", -1, Keys::None),
    refuse("config", ONE_SERVER),
    write("copy", -3, Keys::Copy),
    refuse("dbsize", KEYSPACE),
    refuse("debug", ONE_SERVER),
    write("decr", 2, FIRST),
    write("decrby", 3, FIRST),
    spec("del", -2, Kind::Keyed(ALL, Effect::Write, Some(Merge::Sum))),
    write("delex", -2, FIRST),
    read("digest", -2, FIRST),
    spec("discard", 1, Kind::Session(Verb::Discard)),
    read("dump", 2, FIRST),
    spec("echo", 2, Kind::Session(Verb::Echo)),
    write("eval", -3, Keys::Counted(2)),
    read("eval_ro", -3, Keys::Counted(2)),
    write("evalsha", -3, Keys::Counted(2)),
    read("evalsha_ro", -3, Keys::Counted(2)),
    spec("exec", 1, Kind::Session(Verb::Exec)),
    spec(
        "exists",
        -2,
        Kind::Keyed(ALL, Effect::Read, Some(Merge::Sum)),
    ),
    write("expire", -3, FIRST),
    write("expireat", -3, FIRST),
    read("expiretime", 2, FIRST),
    refuse("failover", ONE_SERVER),
    write("fcall", -3, Keys::Counted(2)),
    read("fcall_ro", -3, Keys::Counted(2)),
    spec("flushall", -1, Kind::Session(Verb::Flush)),
    spec("flushdb", -1, Kind::Session(Verb::Flush)),
    refuse("function", ONE_SERVER),
    write("geoadd", -5, FIRST),
    read("geodist", -4, FIRST),
    read("geohash", -2, FIRST),
    read("geopos", -2, FIRST),
    write("georadius", -6, Keys::Radius(6)),
    read("georadius_ro", -6, FIRST),
    write("georadiusbymember", -5, Keys::Radius(5)),
    read("georadiusbymember_ro", -5, FIRST),
    read("geosearch", -7, FIRST),
    write("geosearchstore", -8, FIRST_TWO),
    read("get", 2, FIRST),
    read("getbit", 3, FIRST),
    write("getdel", 2, FIRST),
    write("getex", -2, FIRST),
    read("getrange", 4, FIRST),
    write("getset", 3, FIRST),
    write("hdel", -3, FIRST),
    spec("hello", -1, Kind::Session(Verb::Hello)),
    read("hexists", 3, FIRST),
    write("hexpire", -2, FIRST),
    write("hexpireat", -2, FIRST),
    read("hexpiretime", -2, FIRST),
    read("hget", 3, FIRST),
    read("hgetall", 2, FIRST),
    write("hgetdel", -2, FIRST),
    write("hgetex", -2, FIRST),
    write("hincrby", 4, FIRST),
    write("hincrbyfloat", 4, FIRST),
    read("hkeys", 2, FIRST),
    read("hlen", 2, FIRST),
    read("hmget", -3, FIRST),
    write("hmset", -4, FIRST),
    write("hpersist", -2, FIRST),
    write("hpexpire", -2, FIRST),
    write("hpexpireat", -2, FIRST),
    read("hpexpiretime", -2, FIRST),
    read("hpttl", -2, FIRST),
    read("hrandfield", -2, FIRST),
    read("hscan", -3, FIRST),
    write("hset", -4, FIRST),
    write("hsetex", -2, FIRST),
    write("hsetnx", 4, FIRST),
    read("hstrlen", 3, FIRST),
    read("httl", -2, FIRST),
    read("hvals", 2, FIRST),
    write("incr", 2, FIRST),
    write("incrby", 3, FIRST),
    write("incrbyfloat", 3, FIRST),
    spec("info", -1, Kind::Session(Verb::Info)),
    refuse("keys", KEYSPACE),
    refuse("lastsave", ONE_SERVER),
    refuse("latency", ONE_SERVER),
    read("lcs", -3, FIRST_TWO),
    read("lindex", 3, FIRST),
    write("linsert", 5, FIRST),
    read("llen", 2, FIRST),
    write("lmove", 5, FIRST_TWO),
    write("lmpop", -4, Keys::Counted(1)),
    refuse("lolwut", ONE_SERVER),
    write("lpop", -2, FIRST),
    read("lpos", -3, FIRST),
    write("lpush", -3, FIRST),
    write("lpushx", -3, FIRST),
    read("lrange", 4, FIRST),
    write("lrem", 4, FIRST),
    write("lset", 4, FIRST),
    write("ltrim", 4, FIRST),
    read("memory", -2, Keys::Subcommand),
    spec(
        "mget",
        -2,
        Kind::Keyed(ALL, Effect::Read, Some(Merge::Values)),
    ),
    refuse("migrate", ONE_SERVER),
    refuse("module", ONE_SERVER),
    refuse("monitor", ONE_SERVER),
    refuse("move", ONE_DATABASE),
    spec(
        "mset",
        -3,
        Kind::Keyed(Keys::Pairs, Effect::Write, Some(Merge::Status)),
    ),
    write("msetnx", -3, Keys::Pairs),
    spec("multi", 1, Kind::Session(Verb::Multi)),
    read("object", -2, Keys::Subcommand),
    write("persist", 2, FIRST),
    write("pexpire", -3, FIRST),
    write("pexpireat", -3, FIRST),
    read("pexpiretime", 2, FIRST),
    write("pfadd", -2, FIRST),
    read("pfcount", -2, ALL),
    refuse("pfdebug", ONE_SERVER),
    write("pfmerge", -2, ALL),
    refuse("pfselftest", ONE_SERVER),
    spec("ping", -1, Kind::Session(Verb::Ping)),
    write("psetex", 4, FIRST),
    refuse("psubscribe", PUBSUB),
    refuse("psync", ONE_SERVER),
    read("pttl", 2, FIRST),
    refuse("publish", PUBSUB),
    refuse("pubsub", PUBSUB),
    refuse("punsubscribe", PUBSUB),
    spec("quit", -1, Kind::Session(Verb::Quit)),
    refuse("randomkey", KEYSPACE),
    refuse("readonly", ONE_SERVER),
    refuse("readwrite", ONE_SERVER),
    write("rename", 3, FIRST_TWO),
    write("renamenx", 3, FIRST_TWO),
    refuse("replconf", ONE_SERVER),
    refuse("replicaof", ONE_SERVER),
    spec("reset", 1, Kind::Session(Verb::Reset)),
    write("restore", -4, FIRST),
    refuse("restore-asking", ONE_SERVER),
    refuse("role", ONE_SERVER),
    write("rpop", -2, FIRST),
    write("rpoplpush", 3, FIRST_TWO),
    write("rpush", -3, FIRST),
    write("rpushx", -3, FIRST),
    write("sadd", -3, FIRST),
    refuse("save", ONE_SERVER),
    spec("scan", -2, Kind::Session(Verb::Scan)),
    read("scard", 2, FIRST),
    spec("script", -2, Kind::Session(Verb::Script)),
    read("sdiff", -2, ALL),
    write("sdiffstore", -3, ALL),
    spec("select", 2, Kind::Session(Verb::Select)),
    write("set", -3, FIRST),
    write("setbit", 4, FIRST),
    write("setex", 4, FIRST),
    write("setnx", 3, FIRST),
    write("setrange", 4, FIRST),
    refuse("shutdown", ONE_SERVER),
    read("sinter", -2, ALL),
    read("sintercard", -3, Keys::Counted(1)),
    write("sinterstore", -3, ALL),
    read("sismember", 3, FIRST),
    refuse("slaveof", ONE_SERVER),
    refuse("slowlog", ONE_SERVER),
    read("smembers", 2, FIRST),
    read("smismember", -3, FIRST),
    write("smove", 4, FIRST_TWO),
    write("sort", -2, Keys::Sort),
    read("sort_ro", -2, Keys::Sort),
    write("spop", -2, FIRST),
    refuse("spublish", PUBSUB),
    read("srandmember", -2, FIRST),
    write("srem", -3, FIRST),
    read("sscan", -3, FIRST),
    refuse("ssubscribe", PUBSUB),
    read("strlen", 2, FIRST),
    refuse("subscribe", PUBSUB),
    read("substr", 4, FIRST),
    read("sunion", -2, ALL),
    write("sunionstore", -3, ALL),
    refuse("sunsubscribe", PUBSUB),
    refuse("swapdb", ONE_DATABASE),
    refuse("sync", ONE_SERVER),
    read("time", 1, Keys::None),
    spec(
        "touch",
        -2,
        Kind::Keyed(ALL, Effect::Write, Some(Merge::Sum)),
    ),
    read("ttl", 2, FIRST),
    read("type", 2, FIRST),
    spec(
        "unlink",
        -2,
        Kind::Keyed(ALL, Effect::Write, Some(Merge::Sum)),
    ),
    refuse("unsubscribe", PUBSUB),
    spec("unwatch", 1, Kind::Session(Verb::Unwatch)),
    refuse("wait", BLOCKING),
    refuse("waitaof", BLOCKING),
    refuse("watch", WATCH),
    write("xack", -4, FIRST),
    write("xackdel", -2, FIRST),
    write("xadd", -5, FIRST),
    write("xautoclaim", -6, FIRST),
    write("xclaim", -6, FIRST),
    write("xdel", -3, FIRST),
    write("xdelex", -2, FIRST),
    write("xgroup", -2, Keys::Subcommand),
    read("xinfo", -2, Keys::Subcommand),
    read("xlen", 2, FIRST),
    read("xpending", -3, FIRST),
    read("xrange", -4, FIRST),
    read("xread", -4, Keys::Streams),
    write("xreadgroup", -7, Keys::Streams),
    read("xrevrange", -4, FIRST),
    write("xsetid", -3, FIRST),
    write("xtrim", -4, FIRST),
    write("zadd", -4, FIRST),
    read("zcard", 2, FIRST),
    read("zcount", 4, FIRST),
    read("zdiff", -3, Keys::Counted(1)),
    write("zdiffstore", -4, Keys::FirstAndCounted),
    write("zincrby", 4, FIRST),
    read("zinter", -3, Keys::Counted(1)),
    read("zintercard", -3, Keys::Counted(1)),
    write("zinterstore", -4, Keys::FirstAndCounted),
    read("zlexcount", 4, FIRST),
    write("zmpop", -4, Keys::Counted(1)),
    read("zmscore", -3, FIRST),
    write("zpopmax", -2, FIRST),
    write("zpopmin", -2, FIRST),
    read("zrandmember", -2, FIRST),
    read("zrange", -4, FIRST),
    read("zrangebylex", -4, FIRST),
    read("zrangebyscore", -4, FIRST),
    write("zrangestore", -5, FIRST_TWO),
    read("zrank", 3, FIRST),
    write("zrem", -3, FIRST),
    write("zremrangebylex", 4, FIRST),
    write("zremrangebyrank", 4, FIRST),
    write("zremrangebyscore", 4, FIRST),
    read("zrevrange", -4, FIRST),
    read("zrevrangebylex", -4, FIRST),
    read("zrevrangebyscore", -4, FIRST),
    read("zrevrank", 3, FIRST),
    read("zscan", -3, FIRST),
    read("zscore", 3, FIRST),
    read("zunion", -3, Keys::Counted(1)),
    write("zunionstore", -4, Keys::FirstAndCounted),
];
