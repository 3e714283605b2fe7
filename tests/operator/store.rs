//! The example store, under load and faults, while its ring scales from 3 to 6 to 3.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::{Cluster, Namespace, in_private_network};
use crate::ring::{LiveRing, text};
use crate::support::process::Process;
use crate::support::tools::{in_checkout, python};
use crate::support::{eventually, http, wait_until};

const INTERVAL: &str = "4s";
/// How far behind the sidecar of `LAGGARD` is kept.
const LAG: Duration = Duration::from_millis(1500);
const LAGGARD: &str = "kv-1";
/// The first keys are rewritten all the time. The rest are written once, so only copying saves them.
const HOT_KEYS: usize = 20;
const KEYS: usize = 200;

/// Plays the kubelet: runs a store and a sidecar for each pod, on the pod's address.
struct Kubelet<'a> {
    shop: &'a Namespace<'a>,
    volumes: &'a Path,
    /// By pod name: its address, and its processes.
    running: Mutex<BTreeMap<String, (String, [Process; 2])>>,
}

impl Kubelet<'_> {
    fn sync(&self) {
        let address = |pod: &Value| {
            Some((
                text(&pod["metadata"]["name"]),
                format!("{}:8080", pod["status"]["podIP"].as_str()?),
            ))
        };
        let pods: BTreeMap<String, String> =
            self.shop.list("Pod").iter().filter_map(address).collect();
        self.running()
            .retain(|name, (address, _)| pods.get(name) == Some(address));
        for (name, address) in pods {
            if !self.running().contains_key(&name) {
                let processes = self.start(&name, &address);
                self.running().insert(name, (address, processes));
            }
        }
    }

    fn running(&self) -> std::sync::MutexGuard<'_, BTreeMap<String, (String, [Process; 2])>> {
        self.running.lock().expect("no thread has panicked")
    }

    fn start(&self, name: &str, address: &str) -> [Process; 2] {
        let sidecar = if name == LAGGARD {
            let mut command = self.shop.hashring(&[
                "sidecar",
                "--listen=127.0.0.1:0",
                "--admin-listen=127.0.0.1:0",
            ]);
            Process::spawn(
                command
                    .arg("--ring-file")
                    .arg(self.volumes.join("ring.json")),
            )
        } else {
            self.shop.sidecar_in(name, "kv", &[])
        };
        let mut store = python();
        store
            .arg(in_checkout("examples/kv_store.py"))
            .arg("--data")
            .arg(self.volumes.join(name));
        store.args([
            "--name",
            name,
            "--listen",
            address,
            "--copy-rate=10000",
            "--sidecar",
            &sidecar.address("lookup"),
        ]);
        [Process::spawn(&mut store), sidecar]
    }

    /// Kills a member's processes. Its volume survives, and its pod comes back at a new address.
    fn crash(&self, name: &str) {
        self.running().remove(name);
        self.shop.delete("Pod", name);
    }

    /// Delivers the ring to the laggard's file, late.
    fn project(&self, queue: &mut VecDeque<(Instant, Value)>) {
        let ring = self.shop.published_ring("kv").expect("a ring");
        if queue.back().is_none_or(|(_, last)| *last != ring) {
            queue.push_back((Instant::now() + LAG, ring));
        }
        while let Some((_, ring)) = queue.pop_front_if(|(due, _)| *due <= Instant::now()) {
            std::fs::write(self.volumes.join("next"), ring.to_string())
                .expect("the ring is written");
            std::fs::rename(self.volumes.join("next"), self.volumes.join("ring.json"))
                .expect("the ring is renamed");
        }
    }
}

/// Talks to any member, and remembers what it was promised.
struct Client<'a> {
    kubelet: &'a Kubelet<'a>,
    acknowledged: Vec<AtomicU64>,
    next_version: AtomicU64,
    checked_reads: AtomicU64,
    stale_reads: Mutex<Vec<String>>,
}

impl Client<'_> {
    fn url(&self, key: usize) -> Result<String, String> {
        let running = self.kubelet.running();
        let (address, _) = fastrand::choice(running.values()).ok_or("no member runs")?;
        Ok(format!("http://{address}/kv/key-{key}"))
    }

    fn write(&self, key: usize) -> Result<(), String> {
        let version = self.next_version.fetch_add(1, SeqCst);
        body(
            http()
                .put(format!("{}?version={version}", self.url(key)?))
                .send(version.to_string()),
        )?;
        self.acknowledged[key].fetch_max(version, SeqCst);
        Ok(())
    }

    fn read(&self, key: usize) -> Result<(), String> {
        let promised = self.acknowledged[key].load(SeqCst);
        let found = body(http().get(self.url(key)?).call())?["value"].take();
        if text(&found).parse().unwrap_or(0) < promised {
            self.stale_reads
                .lock()
                .expect("no thread has panicked")
                .push(format!("key {key}: {found}, after {promised}"));
        }
        self.checked_reads.fetch_add(1, SeqCst);
        Ok(())
    }

    fn audit(&self) {
        (0..KEYS).for_each(|key| eventually("a quorum read", || self.read(key)));
    }
}

fn body(response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Result<Value, String> {
    let mut response = response.map_err(|error| error.to_string())?;
    let body: Value = response
        .body_mut()
        .read_json()
        .map_err(|error| error.to_string())?;
    if response.status() == 200 {
        Ok(body)
    } else {
        Err(body.to_string())
    }
}

/// Ends the background threads, also when the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// The quorum reads that missed an acknowledged write.
fn stale_reads_under(mode: &str) -> Vec<String> {
    let cluster = Cluster::start_with(&["--set", "rbac.scaleStatefulSets=true"]);
    let start_operator =
        || cluster.operator_with(|command| _ = command.arg("--leader-election=false"));
    let mut operator = start_operator();
    let (shop, volumes) = (
        cluster.namespace("shop"),
        tempfile::tempdir().expect("a temporary folder"),
    );
    let spec = json!({
        "vnodes": 8,
        "membership": {"settleTime": "2s"},
        "scale": {"statefulSet": "kv", "replicas": 3},
        "rebalance": {"mode": mode, "maxMovePercent": 30, "interval": INTERVAL},
    });
    let (ring, _) = LiveRing::over_stateful_set(&shop, "kv", 3, spec);
    let kubelet = Kubelet {
        shop: &shop,
        volumes: volumes.path(),
        running: Mutex::default(),
    };
    let client = Client {
        kubelet: &kubelet,
        acknowledged: (0..KEYS).map(|_| AtomicU64::new(0)).collect(),
        next_version: AtomicU64::new(1),
        checked_reads: AtomicU64::new(0),
        stale_reads: Mutex::default(),
    };

    let stopped = AtomicBool::new(false);
    let every = |period: u64, work: &mut dyn FnMut()| {
        while !stopped.load(SeqCst) {
            work();
            std::thread::sleep(Duration::from_millis(period));
        }
    };
    std::thread::scope(|scope| {
        let _stop = Stop(&stopped);
        scope.spawn(|| every(200, &mut || kubelet.sync()));
        scope.spawn(|| {
            let mut queue = VecDeque::new();
            every(100, &mut || kubelet.project(&mut queue));
        });
        (0..KEYS).for_each(|key| eventually("a first write", || client.write(key)));
        scope.spawn(|| every(20, &mut || _ = client.write(fastrand::usize(..HOT_KEYS))));
        scope.spawn(|| every(20, &mut || _ = client.read(fastrand::usize(..HOT_KEYS * 2))));

        // A receiver dies on the way up, and a giver on the way down.
        for (replicas, victim) in [(6, "kv-4"), (3, "kv-5")] {
            let (revision, reads) = (ring.now().revision(), client.checked_reads.load(SeqCst));
            shop.kubectl(&["scale", "hashring", "kv", &format!("--replicas={replicas}")]);
            ring.when("data to start moving", |ring| {
                ring.0["handoff"]["phase"] == "Copying" || ring.revision() > revision
            });
            if shop.try_get("Pod", victim).is_ok() {
                kubelet.crash(victim);
            }
            drop(std::mem::replace(&mut operator, start_operator()));
            ring.settled(replicas);
            wait_until("the pods to match", || kubelet.running().len() == replicas);
            assert!(
                mode == "Immediate" || client.checked_reads.load(SeqCst) > reads + 20,
                "the store was not serving"
            );
            client.audit();
        }
    });
    println!(
        "{mode}: {} writes sent, {} reads checked",
        client.next_version.load(SeqCst),
        client.checked_reads.load(SeqCst)
    );
    client
        .stale_reads
        .into_inner()
        .expect("no thread has panicked")
}

#[test]
fn acknowledged_handoff_loses_no_write() {
    in_private_network("acknowledged_handoff_loses_no_write", || {
        assert_eq!(stale_reads_under("Acknowledged"), [""; 0]);
    });
}

#[test]
fn the_same_run_without_handoff_does_lose_writes() {
    in_private_network("the_same_run_without_handoff_does_lose_writes", || {
        let stale = stale_reads_under("Immediate");
        println!("{} stale reads", stale.len());
        assert!(
            stale.iter().any(|read| read.contains("null")),
            "no write was lost: {stale:?}"
        );
    });
}
