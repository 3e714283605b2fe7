//! The operator's latency, memory and writes, on the local control plane.
//!
//! The slices are written directly, so that neither the scheduler nor the endpoints controller is timed.

#[path = "../tests/harness/mod.rs"]
mod harness;
#[path = "../tests/support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader};
use std::thread::sleep;
use std::time::{Duration, Instant};

use harness::{Cluster, Members, Namespace, ZONES, manifests};
use serde_json::{Value, json};
use support::process::Process;
use support::rings::manifest;
use support::{get, metric, wait_until};

const SAMPLES: usize = 300;
const PER_SLICE: usize = 100;
const IDLE: Duration = Duration::from_secs(45);

/// Slice `number` of a ring's Service, with the members for which `ready` holds serving.
fn slice(ring: &str, size: usize, number: usize, ready: impl Fn(usize) -> bool) -> Value {
    let endpoint = |index: usize| {
        json!({
            "addresses": [format!("10.244.{}.{}", index / 250, 1 + index % 250)],
            "targetRef": {"kind": "Pod", "name": format!("{ring}-{index}")},
            "zone": ZONES[index % 3],
            "conditions": {"ready": ready(index)},
        })
    };
    let endpoints = (number * PER_SLICE..size.min((number + 1) * PER_SLICE)).map(endpoint);
    manifests::slice(
        &format!("{ring}-{number}"),
        ring,
        "IPv4",
        endpoints.collect(),
    )
}

fn create_ring(namespace: &Namespace, name: &str, size: usize) {
    namespace.apply(&manifests::bare_service(name));
    (0..size.div_ceil(PER_SLICE))
        .for_each(|number| drop(namespace.apply(&slice(name, size, number, |_| true))));
    namespace.apply(&manifest(
        name,
        json!({"service": {"name": name}, "replicationFactor": 3}),
    ));
}

fn wait_for_up(namespace: &Namespace, ring: &str, up: &str) {
    wait_until(up, || namespace.get("HashRing", ring)["status"]["up"] == up);
}

fn put(namespace: &Namespace, cluster: &Cluster, object: &Value) {
    let text = |value: &Value| value.as_str().expect("a string").to_owned();
    let path = namespace.path(&text(&object["kind"]), &text(&object["metadata"]["name"]));
    cluster
        .try_request("PUT", &path, Some(object))
        .expect("the write is accepted");
}

/// Each ring that a sidecar swaps in, from its `/v1/watch`, starting after the one that it has.
fn swaps(sidecar: &Process) -> impl Iterator<Item = String> + use<> {
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let stream = agent
        .get(format!("http://{}/v1/watch", sidecar.address("lookup")))
        .call()
        .expect("a watch");
    let mut rings = BufReader::new(stream.into_body().into_reader())
        .lines()
        .map_while(Result::ok)
        .filter(|line| line.starts_with("data:"));
    rings.next();
    rings
}

fn writes(operator: &Process) -> f64 {
    let (_, metrics) = get(&format!("http://{}/metrics", operator.address("admin")));
    let counts = metrics
        .lines()
        .filter(|line| line.starts_with("hashring_operator_writes_total"));
    counts
        .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
        .sum()
}

fn peak_mib(process: &Process) -> f64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", process.id())).expect("Linux's /proc");
    let kib = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?
            .trim()
            .strip_suffix(" kB")?
            .parse::<f64>()
            .ok()
    });
    kib.expect("a peak") / 1024.0
}

fn latency() {
    let cluster = Cluster::start();
    let (_operator, shop) = (cluster.operator(), cluster.namespace("shop"));
    create_ring(&shop, "cache", 100);
    wait_for_up(&shop, "cache", "100/100");
    let mut ring = shop.published_ring("cache").expect("a ring");
    let bare = |ring: &Value| json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "floor-ring"}, "data": {"ring.json": ring.to_string()}});
    shop.apply(&bare(&ring));
    let sidecars = ["cache", "floor"].map(|name| shop.sidecar(name, &[]));
    let mut swaps = sidecars.each_ref().map(swaps);

    let mut times = [Vec::new(), Vec::new()];
    for sample in 0..SAMPLES {
        let up = sample % 2 == 1;
        ring["members"][0]["state"] = if up { "Up" } else { "Down" }.into();
        for (path, object) in [slice("cache", 100, 0, |index| index > 0 || up), bare(&ring)]
            .iter()
            .enumerate()
        {
            let started = Instant::now();
            put(&shop, &cluster, object);
            swaps[path].next().expect("the sidecar follows");
            times[path].push(started.elapsed().as_secs_f64() * 1e3);
            // Each sample is a change on its own, not the tail of a burst.
            sleep(Duration::from_millis(50));
        }
    }
    println!("| To a watching sidecar's new ring, 100 members | p50 | p99 |\n|---|--:|--:|");
    for (name, mut times) in [
        "From an EndpointSlice write",
        "From a bare ConfigMap write (the floor)",
    ]
    .into_iter()
    .zip(times)
    {
        times.sort_by(f64::total_cmp);
        println!(
            "| {name} | {:.1} ms | {:.1} ms |",
            times[SAMPLES / 2],
            times[SAMPLES * 99 / 100]
        );
    }
}

fn many_rings() {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let pod = |name: String, padding: usize| {
        let mut pod = manifests::pod(&name, "none");
        pod["spec"]["schedulerName"] = "nobody".into();
        pod["metadata"]["annotations"] = json!({"padding": "x".repeat(padding)});
        cluster
            .try_request("POST", "/api/v1/namespaces/shop/pods", Some(&pod))
            .expect("a pod");
    };
    for number in 0..1000 {
        create_ring(&shop, &format!("r{number}"), 6);
        (0..6).for_each(|index| pod(format!("r{number}-{index}"), 0));
    }
    (0..2000).for_each(|number| pod(format!("unrelated-{number}"), 50 << 10));
    for number in 0..100 {
        shop.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": format!("unrelated-{number}")}, "data": {"padding": "x".repeat(500 << 10)}}));
    }

    let (started, operator) = (Instant::now(), cluster.operator());
    let url = format!("http://{}/metrics", operator.address("admin"));
    wait_until("every ring", || {
        get(&url).1.matches("condition=\"Ready\"} 1").count() == 1000
    });
    let converged = started.elapsed().as_secs_f64();
    sleep(Duration::from_secs(2));
    let before = writes(&operator);
    sleep(IDLE);
    println!(
        "\n| 1,000 rings of 6 pods, beside 150 MB of unrelated pods and ConfigMaps | |\n|---|--:|"
    );
    println!("| From the operator's start until all are ready | {converged:.0} s |");
    println!(
        "| Its peak resident memory | {:.0} MiB |",
        peak_mib(&operator)
    );
    println!(
        "| Its writes in {} idle seconds, other than the Lease | {} |",
        IDLE.as_secs(),
        writes(&operator) - before
    );
}

fn large_ring() {
    let cluster = Cluster::start();
    let (operator, shop) = (cluster.operator(), cluster.namespace("shop"));
    create_ring(&shop, "cache", 2000);
    let started = Instant::now();
    wait_for_up(&shop, "cache", "2000/2000");
    let converged = started.elapsed().as_secs_f64();
    let bytes = shop
        .published_ring("cache")
        .expect("a ring")
        .to_string()
        .len();

    let published = || {
        metric(
            &operator.address("admin"),
            r#"hashring_operator_writes_total{resource="configmaps"}"#,
        )
        .expect("a count")
    };
    let (before, started) = (published(), Instant::now());
    (0..500).for_each(|failed| {
        put(
            &shop,
            &cluster,
            &slice("cache", 2000, failed / PER_SLICE, |index| index > failed),
        )
    });
    let burst = started.elapsed().as_secs_f64();
    wait_for_up(&shop, "cache", "1500/2000");
    println!("\n| One ring of 2,000 members | |\n|---|--:|");
    println!("| Until it is ready, with the 2 s of `settleTime` | {converged:.1} s |");
    println!("| `ring.json` | {} KiB |", bytes >> 10);
    println!(
        "| ConfigMap writes for 500 health changes in {burst:.1} s | {} |",
        published() - before
    );
    println!(
        "| The operator's peak resident memory | {:.0} MiB |",
        peak_mib(&operator)
    );
}

fn fenced_growth() {
    let cluster = Cluster::start();
    let (_operator, shop) = (cluster.operator(), cluster.namespace("shop"));
    shop.stateful_set("kv", 6);
    let spec =
        json!({"service": {"name": "kv"}, "replicationFactor": 3, "rebalance": {"mode": "Fenced"}});
    shop.apply(&manifest("kv", spec));
    wait_for_up(&shop, "kv", "6/6");
    let members = Members::of(&shop, "kv");
    members.work(true);

    let started = Instant::now();
    shop.scale("StatefulSet", "kv", 9);
    let status = || shop.get("HashRing", "kv")["status"].take();
    members.work_until("the last step", || {
        let status = status();
        status["up"] == "9/9" && status["rebalance"].is_null()
    });
    println!("\n| A `Fenced` ring with no data, at default settings | |\n|---|--:|");
    println!(
        "| From scaling 6 to 9 until the last step ends | {:.1} s |",
        started.elapsed().as_secs_f64()
    );
}

fn main() {
    latency();
    fenced_growth();
    many_rings();
    large_ring();
}
