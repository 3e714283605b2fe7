//! Key for key against the real programs.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};

use crate::support::process::{Process, try_run};
use crate::support::rings::RingFile;
use crate::support::tools::{program, python};
use crate::support::{free_port, get};
use crate::{as_arg, cli, keys, lookup};

/// The primary of each key in a ring of these names and weights.
fn primaries(mut spec: Value, servers: &[(String, usize)], keys: &[String]) -> Vec<String> {
    spec["members"] = servers
        .iter()
        .map(|(name, weight)| json!({"name": name, "weight": weight}))
        .collect();
    let answers = lookup(&RingFile::build(spec).path(), keys);
    answers
        .lines()
        .map(|line| line.split('\t').nth(1).expect("a primary").into())
        .collect()
}

fn ketama(dialect: &str) -> Value {
    json!({"algorithm": "Ketama", "ketama": {"dialect": dialect}})
}

/// A server that answers every memcached `get` with its own name.
fn echoing_backend(name: String) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a loopback port");
    let port = listener.local_addr().expect("a bound address").port();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            for line in BufReader::new(stream.try_clone().expect("a socket clones"))
                .lines()
                .map_while(Result::ok)
            {
                let key = line.trim_start_matches("get ").trim_end();
                let _ = stream.write_all(
                    format!("VALUE {key} 0 {}\r\n{name}\r\nEND\r\n", name.len()).as_bytes(),
                );
            }
        }
    });
    port
}

#[test]
fn the_twemproxy_dialect_sends_each_key_where_nutcracker_does() {
    // At 25 equal members its rounding gives 39 digests instead of 40.
    for (count, weighted, hash, our_hash) in [
        (8, true, "fnv1a_64", "TwemproxyFNV1a"),
        (25, false, "fnv1a_64", "TwemproxyFNV1a"),
        (25, false, "md5", "MD5"),
    ] {
        let servers: Vec<(String, usize)> = (0..count)
            .map(|index| {
                (
                    format!("cache-{index}"),
                    if weighted { 1 + index % 3 } else { 1 },
                )
            })
            .collect();
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let lines: String = servers
            .iter()
            .map(|(name, weight)| {
                format!(
                    "   - 127.0.0.1:{}:{weight} {name}\n",
                    echoing_backend(name.clone())
                )
            })
            .collect();
        let config = folder.path().join("nutcracker.yml");
        std::fs::write(&config, format!("pool:\n  listen: 127.0.0.1:{port}\n  hash: {hash}\n  hash_tag: \"{{}}\"\n  distribution: ketama\n  servers:\n{lines}")).unwrap();
        let stats = [
            "--stats-addr=127.0.0.1".into(),
            format!("--stats-port={}", free_port()),
        ];
        let _nutcracker = Process::serving(
            program("nutcracker").arg("-c").arg(&config).args(stats),
            port,
        );

        // Where C's `char` is unsigned, as on ARM, twemproxy itself hashes other bytes differently.
        let keys: Vec<String> = keys(3000)
            .into_iter()
            .filter(|key| key.is_ascii() || std::ffi::c_char::MIN != 0)
            .collect();
        let mut client = TcpStream::connect(("127.0.0.1", port)).unwrap();
        let mut replies = BufReader::new(client.try_clone().unwrap())
            .lines()
            .map(Result::unwrap);
        let reached = keys.iter().map(|key| {
            client
                .write_all(format!("get {key}\r\n").as_bytes())
                .unwrap();
            replies.by_ref().take(3).collect::<Vec<_>>().remove(1)
        });
        let mut spec = ketama("Twemproxy");
        (spec["hash"], spec["hashTag"]) = (our_hash.into(), "{}".into());
        assert!(
            reached.eq(primaries(spec, &servers, &keys)),
            "{count} servers, {hash}"
        );
    }
}

#[test]
fn the_nginx_dialect_sends_each_key_where_nginx_does() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let root = as_arg(folder.path());
    let backend_port = free_port();
    let mut servers: Vec<(String, usize)> = (1..=9)
        .map(|index| (format!("127.0.0.{index}:{backend_port}"), 1 + index % 3))
        .collect();
    servers.push((format!("unix:{root}/backend.sock"), 2));
    let upstream: String = servers
        .iter()
        .map(|(name, weight)| format!("server {name} weight={weight};"))
        .collect();
    let backends: String = servers
        .iter()
        .map(|(name, _)| format!("server {{ listen {name}; return 200 '{name}'; }}"))
        .collect();
    let temporaries: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {root}/{kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid {root}/pid; error_log stderr; events {{}}
         http {{ access_log off; {temporaries} {backends} upstream ring {{ hash $arg_key consistent; {upstream} }}
                 server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://ring; }} }} }}"
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let _nginx = Process::serving(
        program("nginx").args(["-e", "stderr", "-p", root, "-c", "nginx.conf"]),
        port,
    );

    let keys: Vec<String> = (0..1500).map(|index| format!("user-{index}")).collect();
    let reached: Vec<String> = keys
        .iter()
        .map(|key| get(&format!("http://127.0.0.1:{port}/?key={key}")).1)
        .collect();
    assert!(reached == primaries(ketama("Nginx"), &servers, &keys));
}

#[test]
fn redis_slots_are_those_of_cluster_keyslot() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let flags = format!(
        "--bind 127.0.0.1 --port {port} --cluster-enabled yes --cluster-port {}",
        free_port()
    );
    let _redis = Process::serving(
        program("redis-server")
            .args(flags.split(' '))
            .current_dir(&folder),
        port,
    );
    let mut keys = keys(2000);
    keys.extend(["{}", "{}{a}", "a{{b}}", "{a}{b}", "}{a}", "{a"].map(String::from));
    let commands: String = keys
        .iter()
        .map(|key| format!("CLUSTER KEYSLOT {key}\n"))
        .collect();
    let slots = try_run(
        program("redis-cli").args(["-h", "127.0.0.1", "-p", &port.to_string()]),
        commands.as_bytes(),
    )
    .unwrap();

    let ring = RingFile::build(
        json!({"algorithm": "RedisSlots", "members": [{"name": "a"}, {"name": "b"}]}),
    );
    let answers = cli(
        &["lookup", "--ring-file", as_arg(&ring.path()), "-o", "json"],
        keys.join("\n"),
    )
    .unwrap();
    let position = |line| {
        serde_json::from_str::<Value>(line).unwrap()["position"]
            .as_str()
            .unwrap()
            .to_owned()
            + "\n"
    };
    assert_eq!(answers.lines().map(position).collect::<String>(), slots);
}

/// Runs Python that defines `owner(key)`, with `servers` as a dict of weights.
fn python_owners(definition: &str, servers: &[(String, usize)], keys: &[String]) -> Vec<String> {
    let script = format!(
        "import json, sys\nservers, keys = json.load(sys.stdin)\nservers = dict(servers)\n{definition}\nfor key in keys: print(owner(key))"
    );
    let owners = try_run(
        python().args(["-c", &script]),
        json!([servers, keys]).to_string().as_bytes(),
    );
    owners
        .expect("the script runs")
        .lines()
        .map(String::from)
        .collect()
}

fn servers(weighted: bool) -> Vec<(String, usize)> {
    (0..10)
        .map(|index| {
            (
                format!("10.0.1.{index}:11211"),
                if weighted { 1 + index % 4 } else { 1 },
            )
        })
        .collect()
}

#[test]
fn classic_with_md5_is_the_textbook_ring_in_python() {
    // A key that is itself a label lands exactly on a point.
    let keys = [keys(3000), vec!["10.0.1.3:11211-7".into()]].concat();
    let theirs = python_owners(
        "import uhashring\nowner = uhashring.HashRing(servers).get_node",
        &servers(true),
        &keys,
    );
    assert!(
        theirs
            == primaries(
                json!({"algorithm": "Classic", "hash": "MD5", "vnodes": 160}),
                &servers(true),
                &keys
            )
    );
}

#[test]
fn libketama_and_spymemcached_agree_with_pythons_ketama() {
    for (dialect, weighted) in [
        ("Libketama", false),
        ("Libketama", true),
        ("Spymemcached", false),
        ("Spymemcached", true),
    ] {
        // These weights give every dialect's arithmetic the same counts.
        let servers = &servers(weighted)[..9];
        let theirs = python_owners(
            "import uhashring\nowner = uhashring.HashRing(servers, hash_fn='ketama').get_node",
            servers,
            &keys(3000),
        );
        assert!(
            theirs == primaries(ketama(dialect), servers, &keys(3000)),
            "{dialect}"
        );
    }
}

#[test]
fn jump_is_the_function_in_the_paper() {
    let definition = "import jump, xxhash\nowner = lambda key: list(servers)[jump.hash(xxhash.xxh3_64_intdigest(key.encode()), len(servers))]";
    let mut servers = servers(false);
    servers.reverse();
    assert!(
        python_owners(definition, &servers, &keys(3000))
            == primaries(json!({"algorithm": "Jump"}), &servers, &keys(3000))
    );
}

#[test]
fn cassandra_murmur3_gives_the_tokens_of_cassandras_own_driver() {
    let keys = keys(2000);
    let theirs = python_owners(
        "from cassandra.metadata import Murmur3Token\nowner = lambda key: Murmur3Token.from_key(key.encode()).value",
        &[],
        &keys,
    );
    let ring = RingFile::build(json!({"hash": "CassandraMurmur3", "members": [{"name": "a"}]}));
    let answers = cli(
        &["lookup", "--ring-file", as_arg(&ring.path()), "-o", "json"],
        keys.join("\n"),
    )
    .unwrap();
    assert!(
        answers
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()["position"].take())
            .eq(theirs)
    );
}
