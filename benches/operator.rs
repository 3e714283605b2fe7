//! The operator's latency, memory and writes, on the local control plane.
//!
//! The slices are written directly, so that neither the scheduler nor the endpoints controller is timed.
//! Arguments choose parts: `cargo bench --bench operator -- latency crowd`.

#[path = "../tests/harness/mod.rs"]
mod harness;
#[path = "../tests/support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use harness::{Cluster, Members, Namespace, SilentWebhook, ZONES, manifests};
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

fn cpu_seconds(process: &Process) -> f64 {
    let stat =
        std::fs::read_to_string(format!("/proc/{}/stat", process.id())).expect("Linux's /proc");
    let ticks = stat
        .split(' ')
        .skip(13)
        .take(2)
        .map(|it| it.parse::<f64>().expect("a count"));
    ticks.sum::<f64>() / 100.0
}

/// The median and the 99th percentile.
fn percentiles(mut times: Vec<f64>) -> [f64; 2] {
    times.sort_by(f64::total_cmp);
    [50, 99].map(|percent| times[times.len() * percent / 100])
}

/// The milliseconds from sending a write until `seen` returns.
fn time(namespace: &Namespace, object: &Value, seen: impl FnOnce()) -> f64 {
    let started = Instant::now();
    put(namespace, namespace.cluster, object);
    seen();
    let taken = started.elapsed().as_secs_f64() * 1e3;
    // Each sample is a change on its own, not the tail of a burst.
    sleep(Duration::from_millis(50));
    taken
}

/// Times changes of health in a ring of 100, each beside the two bare writes that it takes.
fn health_latency(shop: &Namespace, title: &str, goes_on: impl Fn(usize) -> bool) {
    let mut ring = shop.published_ring("cache").expect("a ring");
    let bare = |ring: &Value| json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "floor-ring"}, "data": {"ring.json": ring.to_string()}});
    shop.apply(&bare(&ring));
    shop.apply(&slice("floor", 100, 0, |_| true));
    let sidecars = ["cache", "floor"].map(|name| shop.sidecar(name, &[]));
    let [mut published, mut written] = sidecars.each_ref().map(swaps);

    let (mut ours, mut floor) = (Vec::new(), Vec::new());
    for sample in (0..).take_while(|&sample| goes_on(sample)) {
        let up = sample % 2 == 1;
        ring["members"][0]["state"] = if up { "Up" } else { "Down" }.into();
        let slice = |name| slice(name, 100, 0, |index| index > 0 || up);
        ours.push(time(shop, &slice("cache"), || {
            drop(published.next().expect("a ring"))
        }));
        let config_map = time(shop, &bare(&ring), || drop(written.next().expect("a ring")));
        floor.push(config_map + time(shop, &slice("floor"), || {}));
    }
    println!(
        "\n| {title}, {} samples | p50 | p99 |\n|---|--:|--:|",
        ours.len()
    );
    let (ours, floor) = (percentiles(ours), percentiles(floor));
    println!(
        "| From a slice's write to a sidecar's new ring | {:.0} ms | {:.0} ms |",
        ours[0], ours[1]
    );
    println!(
        "| A bare write of a slice, and one of a ConfigMap | {:.0} ms | {:.0} ms |",
        floor[0], floor[1]
    );
    println!(
        "| Ratio | {:.2} | {:.2} |",
        ours[0] / floor[0],
        ours[1] / floor[1]
    );
}

fn with_a_small_ring(measure: impl FnOnce(&Namespace, &Namespace, &Process)) {
    let cluster = Cluster::start();
    let (operator, shop) = (cluster.operator(), cluster.namespace("shop"));
    create_ring(&shop, "cache", 100);
    wait_for_up(&shop, "cache", "100/100");
    measure(&shop, &cluster.namespace("team"), &operator);
    assert!(!operator.log().contains("lost the lease"));
    println!(
        "| The operator's peak resident memory | {:.0} MiB | |",
        peak_mib(&operator)
    );
}

fn latency() {
    with_a_small_ring(|shop, _, _| health_latency(shop, "Alone", |sample| sample < SAMPLES));
}

/// Slice `number` of 2,000 pods in five uneven zones, of which so many serve.
fn uneven_slice(number: usize, serving: usize) -> Value {
    let mut slice = slice("large", 2000, number, |index| index < serving);
    let mut random = fastrand::Rng::with_seed(number as u64);
    for endpoint in slice["endpoints"].as_array_mut().expect("endpoints") {
        endpoint["zone"] = format!("z{}", random.u32(..25).isqrt()).into();
    }
    slice
}

fn create_pod(namespace: &Namespace, name: &str, annotations: Value) {
    let mut pod = manifests::pod(name, "none");
    pod["spec"]["schedulerName"] = "nobody".into();
    pod["metadata"]["annotations"] = annotations;
    let pods = format!("/api/v1/namespaces/{}/pods", namespace.name);
    (namespace.cluster.try_request("POST", &pods, Some(&pod))).expect("a pod");
}

/// The large rings have uneven weights too, which makes them the slowest to place.
fn crowd() {
    with_a_small_ring(|shop, team, operator| {
        let hanging: Vec<String> = (0..20).map(|number| format!("hanging{number}")).collect();
        hanging.iter().for_each(|name| create_ring(team, name, 6));
        hanging
            .iter()
            .for_each(|name| wait_for_up(team, name, "6/6"));
        let _webhook =
            SilentWebhook::over(team, &["configmaps"], "request.name.startsWith('hanging')");

        let mut random = fastrand::Rng::with_seed(1);
        for index in 0..2000 {
            let weight = format!("{:.2}", 0.5 + 7.5 * random.f64());
            create_pod(
                team,
                &format!("large-{index}"),
                json!({"hashring.dev/weight": weight}),
            );
        }
        team.apply(&manifests::bare_service("large"));
        (0..20).for_each(|number| drop(team.apply(&uneven_slice(number, 1900))));
        let large: Vec<String> = (0..10).map(|number| format!("large{number}")).collect();
        let spec = json!({"service": {"name": "large"}, "replicationFactor": 3, "membership": {"settleTime": "1ms"}});
        large
            .iter()
            .for_each(|name| drop(team.apply(&manifest(name, spec.clone()))));

        let done = AtomicBool::new(false);
        let keep_joining = || {
            for serving in (1901..=2000).take_while(|_| !done.load(Relaxed)) {
                put(team, team.cluster, &uneven_slice(19, serving));
                sleep(Duration::from_secs(2));
            }
        };
        scope(|threads| {
            threads.spawn(keep_joining);
            hanging
                .iter()
                .for_each(|name| put(team, team.cluster, &slice(name, 6, 0, |index| index > 0)));
            let title = "Beside 10 rings of 2,000 being planned, and 20 whose writes hang";
            health_latency(shop, title, |sample| sample < SAMPLES);
            done.store(true, Relaxed);
        });
        let log = operator.log();
        let plans = log
            .lines()
            .filter(|it| it.contains("ring=large") && it.contains("RingChanged"));
        println!("| Plans published meanwhile | {} | |", plans.count());
        assert!(log.contains("PublishFailing"));
    });
}

fn many_points() {
    with_a_small_ring(|shop, team, _| {
        let names = ["a", "b", "c", "d", "e"];
        let apply_all = |count: usize| {
            let listed = support::rings::members((0..count).map(|index| format!("h{index}:1")), 3);
            let spec = json!({"members": listed, "algorithm": "Classic", "vnodes": 40960, "replicationFactor": 3});
            names
                .iter()
                .for_each(|name| drop(team.apply(&manifest(name, spec.clone()))));
            names
                .iter()
                .for_each(|name| wait_for_up(team, name, &format!("{count}/{count}")));
        };
        scope(|threads| {
            let changes = threads.spawn(|| [100, 101, 100].map(apply_all));
            let title = "Beside 5 Classic rings of 4 million points being changed";
            health_latency(shop, title, |_| !changes.is_finished());
        });
    });
}

fn many_rings(count: usize) {
    let cluster = Cluster::start();
    let shop = cluster.namespace("shop");
    let pod = |name: String, padding: usize| {
        create_pod(&shop, &name, json!({"padding": "x".repeat(padding)}))
    };
    let create = |number: usize| {
        create_ring(&shop, &format!("r{number}"), 6);
        (0..6).for_each(|index| pod(format!("r{number}-{index}"), 0));
    };
    scope(|threads| {
        for first in 0..8 {
            threads.spawn(move || (first..count).step_by(8).for_each(create));
        }
    });
    (0..2000).for_each(|number| pod(format!("unrelated-{number}"), 50 << 10));
    for number in 0..100 {
        shop.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": format!("unrelated-{number}")}, "data": {"padding": "x".repeat(500 << 10)}}));
    }

    let (started, operator) = (Instant::now(), cluster.operator());
    let url = format!("http://{}/metrics", operator.address("admin"));
    while get(&url).1.matches("condition=\"Ready\"} 1").count() < count {
        assert!(
            started.elapsed().as_secs() < count as u64,
            "{}",
            operator.log()
        );
        // A scrape takes time too.
        sleep(Duration::from_millis(count as u64 / 2));
    }
    let (converged, cpu) = (started.elapsed().as_secs_f64(), cpu_seconds(&operator));
    sleep(Duration::from_secs(2));
    let before = writes(&operator);
    sleep(IDLE);
    println!(
        "\n| {count} rings of 6 pods, beside 150 MB of unrelated pods and ConfigMaps | |\n|---|--:|"
    );
    println!("| From the operator's start until all are ready | {converged:.0} s |");
    println!("| Its own CPU time until then | {cpu:.1} s |");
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
    let parts: [(&str, fn()); 7] = [
        ("latency", latency),
        ("crowd", crowd),
        ("points", many_points),
        ("fenced", fenced_growth),
        ("large", large_ring),
        ("1000", || many_rings(1000)),
        ("10000", || many_rings(10_000)),
    ];
    let chosen: Vec<String> = std::env::args()
        .skip(1)
        .filter(|it| !it.starts_with('-'))
        .collect();
    for (name, part) in parts {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            part();
        }
    }
}
