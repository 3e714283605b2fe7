//! Lookup time beside other crates, in alternating rounds of one run. Each figure is its best round.

#[path = "../tests/support/mod.rs"]
mod support;

use std::hint::black_box;
use std::net::SocketAddr;
use std::time::Instant;

use hashring_operator::ring::Ring;
use maglev::{ConsistentHasher, Maglev};
use pingora_ketama::{Bucket, Continuum};
use serde_json::{Value, json};

const SIZES: [usize; 3] = [12, 100, 1000];
const KEYS: usize = 100_000;
const ROUNDS: usize = 15;

type Times = [(&'static str, f64)];
type Contender<'a> = (&'static str, Box<dyn Fn() + 'a>);

fn contender<'a, T>(
    name: &'static str,
    keys: &'a [String],
    lookup: impl Fn(&[u8]) -> T + 'a,
) -> Contender<'a> {
    let round = move || {
        for key in keys {
            black_box(lookup(black_box(key.as_bytes())));
        }
    };
    (name, Box::new(round))
}

fn ring(addresses: &[SocketAddr], mut spec: Value) -> Ring {
    let member = |(index, address): (usize, &SocketAddr)| json!({"name": address.to_string(), "zone": format!("z{}", index % 3)});
    spec["members"] = addresses.iter().enumerate().map(member).collect();
    let document = support::rings::RingFile::build(spec).document();
    Ring::from_json(document.to_string().as_bytes()).expect("a ring")
}

fn nanoseconds(size: usize, keys: &[String]) -> Vec<(&'static str, f64)> {
    let addresses: Vec<SocketAddr> = (0..size)
        .map(|index| ([10, 0, (index / 250) as u8, (index % 250) as u8], 11211).into())
        .collect();
    let balanced = ring(&addresses, json!({"replicationFactor": 3}));
    let classic = ring(&addresses, json!({"algorithm": "Classic", "vnodes": 160}));
    let ketama = |dialect: &str| {
        ring(
            &addresses,
            json!({"algorithm": "Ketama", "ketama": {"dialect": dialect}}),
        )
    };
    let (nginx, libketama) = (ketama("Nginx"), ketama("Libketama"));

    let maglev = Maglev::with_capacity(addresses.clone(), 65_537.max(size * 100));
    let pingora = Continuum::new(
        &addresses
            .iter()
            .map(|&address| Bucket::new(address, 1))
            .collect::<Vec<_>>(),
    );
    let mut circle = hashring::HashRing::new();
    circle.batch_add(
        addresses
            .iter()
            .flat_map(|&address| (0..160).map(move |point| (address, point)))
            .collect(),
    );
    let jump = jumphash::JumpHasher::new_with_keys(1, 2);

    let contenders = [
        contender("Balanced, three replicas", keys, |key| {
            let replicas = balanced.lookup(key);
            let mut members = replicas.iter();
            [members.next(), members.next(), members.next()]
        }),
        contender("Classic", keys, |key| classic.lookup(key).primary()),
        contender("Ketama, Libketama", keys, |key| {
            libketama.lookup(key).primary()
        }),
        contender("Ketama, Nginx", keys, |key| nginx.lookup(key).primary()),
        contender("crate maglev", keys, |key| maglev.get(key)),
        contender("crate pingora-ketama", keys, |key| pingora.node(key)),
        contender("crate hashring", keys, |key| circle.get(&key)),
        contender("crate jumphash", keys, |key| jump.slot(&key, size as u32)),
    ];
    let mut best: Vec<_> = contenders
        .iter()
        .map(|(name, _)| (*name, f64::MAX))
        .collect();
    for _ in 0..ROUNDS {
        for ((_, round), (_, best)) in contenders.iter().zip(&mut best) {
            let started = Instant::now();
            round();
            *best = best.min(started.elapsed().as_secs_f64() * 1e9 / KEYS as f64);
        }
    }
    best
}

fn main() {
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<String> = (0..KEYS)
        .map(|_| format!("user:{:010}", random.u32(..)))
        .collect();
    let results = SIZES.map(|size| nanoseconds(size, &keys));
    let row = |name: &str, cell: &dyn Fn(&Times) -> String| {
        println!(
            "| {name} | {} |",
            results.each_ref().map(|column| cell(column)).join(" | ")
        );
    };
    let fastest = |column: &Times, prefix: &str| {
        column
            .iter()
            .filter(|(name, _)| name.starts_with(prefix))
            .map(|&(_, time)| time)
            .fold(f64::MAX, f64::min)
    };

    println!(
        "| Lookup | {} |\n|---|--:|--:|--:|",
        SIZES.map(|size| format!("{size} members")).join(" | ")
    );
    for (name, _) in &results[0] {
        row(name, &|column| format!("{:.1} ns", fastest(column, name)));
    }
    for (label, theirs, ours) in [
        ("Balanced against the fastest crate", "crate", "Balanced"),
        (
            "Nginx against pingora-ketama",
            "crate pingora",
            "Ketama, Nginx",
        ),
    ] {
        row(&format!("**{label}**"), &|column| {
            format!(
                "**{:.1}×**",
                fastest(column, theirs) / fastest(column, ours)
            )
        });
    }
}
