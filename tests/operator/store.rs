//! The example store, under load and faults, while its ring scales from 3 to 6 to 3.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::harness::{Cluster, Namespace, in_private_network};
use crate::register::{Operation, irregular_reads};
use crate::ring::{LiveRing, Snapshot, text};
use crate::storage::start;
use crate::support::process::Process;
use crate::support::tools::{in_checkout, python};
use crate::support::{eventually, http, wait_until};

const SEED: u64 = 1;
/// How far behind the sidecar of `LAGGARD` is kept, which is within `interval`.
const LAG: Duration = Duration::from_millis(1500);
const LAGGARD: &str = "kv-1";
/// A router that is no member, and never gets a ring after its first.
const FROZEN: &str = "127.0.0.1:8080";
/// The first keys are rewritten all the time. The rest are written once, so only copying saves them.
const HOT_KEYS: usize = 20;
const KEYS: usize = 200;

/// Plays the kubelet: runs a store and a sidecar for each pod, on the pod's address and claim.
struct Kubelet<'a> {
    shop: &'a Namespace<'a>,
    volumes: &'a Path,
    /// By pod name: its address, and its processes.
    running: Mutex<BTreeMap<String, (String, [Process; 2])>>,
}

impl Kubelet<'_> {
    fn sync(&self) {
        let address = |pod: &Value| {
            let host = pod["status"]["podIP"].as_str()?;
            Some((text(&pod["metadata"]["name"]), format!("{host}:8080")))
        };
        let pods: BTreeMap<String, String> =
            self.shop.list("Pod").iter().filter_map(address).collect();
        (self.running.lock()).retain(|name, (address, _)| pods.get(name) == Some(address));
        for (name, address) in pods {
            if !self.running.lock().contains_key(&name)
                && let Ok(claim) = self
                    .shop
                    .try_get("PersistentVolumeClaim", &format!("data-{name}"))
            {
                let file = (name == LAGGARD).then_some("late.json");
                let processes = self.start(&name, &address, &text(&claim["metadata"]["uid"]), file);
                self.running.lock().insert(name, (address, processes));
            }
        }
    }

    fn start(
        &self,
        name: &str,
        address: &str,
        volume: &str,
        ring_file: Option<&str>,
    ) -> [Process; 2] {
        let sidecar = match ring_file.map(|file| self.volumes.join(file)) {
            Some(path) => {
                Process::spawn(self.shop.member_command("kv").arg("--ring-file").arg(path))
            }
            None => self.shop.member_sidecar("kv", &[]),
        };
        let mut store = python();
        store
            .arg(in_checkout("examples/kv_store.py"))
            .arg("--data")
            .arg(self.volumes.join(volume));
        store.args(["--name", name, "--listen", address, "--copy-rate=10000"]);
        store.args(["--sidecar", &sidecar.address("lookup")]);
        [Process::spawn(&mut store), sidecar]
    }

    /// Kills a member's processes. Its pod comes back at a new address.
    fn crash(&self, name: &str) {
        wait_until("the victim to be running", || {
            self.running.lock().remove(name).is_some()
        });
        self.shop.delete("Pod", name);
    }

    fn mount(&self, file: &str, ring: &Value) {
        std::fs::write(self.volumes.join(format!("{file}.next")), ring.to_string())
            .expect("the ring is written");
        std::fs::rename(
            self.volumes.join(format!("{file}.next")),
            self.volumes.join(file),
        )
        .expect("the ring is renamed");
    }

    /// Delivers the ring to the laggard's file, late.
    fn project(&self, queue: &mut VecDeque<(Instant, Value)>) {
        let ring = self.shop.published_ring("kv").expect("a ring");
        if queue.back().is_none_or(|(_, last)| *last != ring) {
            queue.push_back((Instant::now() + LAG, ring));
        }
        while let Some((_, ring)) = queue.pop_front_if(|(due, _)| *due <= Instant::now()) {
            self.mount("late.json", &ring);
        }
    }
}

/// Talks to any router, and records the history.
struct Client<'a> {
    kubelet: &'a Kubelet<'a>,
    next_version: AtomicU64,
    writes: Mutex<Vec<Operation>>,
    reads: Mutex<Vec<Operation>>,
}

impl Client<'_> {
    fn any_member(&self, random: &mut Rng) -> String {
        let running = self.kubelet.running.lock();
        let member = random.choice(running.values());
        member.map_or("127.0.0.1:1".into(), |(address, _)| address.clone())
    }

    fn write(&self, router: &str, key: usize) -> Result<(), String> {
        let (version, began) = (self.next_version.fetch_add(1, SeqCst), Instant::now());
        let url = format!("http://{router}/kv/key-{key}?version={version}");
        let outcome = body(http().put(url).send(version.to_string()));
        let ended = outcome.is_ok().then(Instant::now);
        self.writes.lock().push(Operation {
            key,
            version,
            began,
            ended,
        });
        outcome.map(drop)
    }

    fn read(&self, router: &str, key: usize) -> Result<(), String> {
        let began = Instant::now();
        let found = body(http().get(format!("http://{router}/kv/key-{key}")).call())?;
        let (version, ended) = (
            text(&found["value"]).parse().unwrap_or(0),
            Some(Instant::now()),
        );
        self.reads.lock().push(Operation {
            key,
            version,
            began,
            ended,
        });
        Ok(())
    }

    fn audit(&self, random: &mut Rng) {
        (0..KEYS).for_each(|key| {
            eventually("a quorum read", || self.read(&self.any_member(random), key))
        });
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

/// A store that has all its keys, and is under load.
struct Run<'a> {
    ring: &'a LiveRing<'a>,
    client: &'a Client<'a>,
    operator: Option<Process>,
    random: Rng,
}

impl Run<'_> {
    /// Scales, and kills the operator and the `victim` while that is party to a handoff.
    fn scale(&mut self, replicas: usize, victim: Option<&str>) {
        let (Client { kubelet, reads, .. }, ring) = (self.client, self.ring);
        let served = reads.lock().len();
        (ring.namespace).kubectl(&["scale", "hashring", "kv", &format!("--replicas={replicas}")]);
        if let Some(victim) = victim {
            ring.when("the victim's handoff", |ring| {
                is_party(ring, victim) && ring.0["handoff"]["id"].is_string()
            });
            self.operator = None;
            kubelet.crash(victim);
            assert!(is_party(&ring.now(), victim), "the kill came too late");
            self.operator = Some(start(ring.namespace.cluster));
        }
        ring.settled(replicas);
        wait_until("the pods to match", || {
            kubelet.running.lock().len() == replicas
        });
        assert!(
            victim.is_none() || reads.lock().len() > served + 20,
            "the store was not serving"
        );
        self.client.audit(&mut self.random);
    }

    fn lose_disk(&mut self, member: &str) {
        let shop = self.ring.namespace;
        shop.delete("PersistentVolumeClaim", &format!("data-{member}"));
        self.client.kubelet.crash(member);
        self.ring.events("MemberEmpty");
        self.ring.when("the refill", |ring| {
            ring.0["missing"].is_null() && ring.down() == 0
        });
        self.client.audit(&mut self.random);
    }

    /// How many of the keys the frozen router could read. Each try at a key that has moved takes it a second.
    fn use_frozen_router(&self) -> usize {
        let read = |key: &usize| self.client.read(FROZEN, *key).is_ok();
        std::thread::scope(|scope| {
            let chunks = (HOT_KEYS..KEYS)
                .step_by(20)
                .map(|first| scope.spawn(move || (first..first + 20).filter(read).count()));
            Vec::from_iter(chunks)
                .into_iter()
                .map(|thread| thread.join().expect("a count"))
                .sum()
        })
    }
}

fn is_party(ring: &Snapshot, member: &str) -> bool {
    let index = json!(ring.names().iter().position(|name| name == member));
    let mut transfers = ring.0["handoff"]["transfers"]
        .as_array()
        .into_iter()
        .flatten();
    !index.is_null() && transfers.any(|transfer| transfer[1] == index || transfer[2] == index)
}

/// The reads that missed an acknowledged write. With `frozen`, part of the load goes through that router.
fn stale_reads(mode: &str, frozen: bool, story: impl FnOnce(&mut Run)) -> Vec<Operation> {
    let cluster = Cluster::start_with(&["--set", "rbac.scaleStatefulSets=true"]);
    let operator = Some(start(&cluster));
    let (shop, volumes) = (
        cluster.namespace("shop"),
        tempfile::tempdir().expect("a temporary folder"),
    );
    shop.stateful_set_with_claims("kv", 3);
    let spec = json!({
        "vnodes": 8,
        "membership": {"settleTime": "4s"},
        "scale": {"statefulSet": "kv", "replicas": 3},
        "rebalance": {"mode": mode, "maxMovePercent": if mode == "Fenced" { 15 } else { 30 }, "interval": "4s"},
    });
    let ring = LiveRing::create(&shop, "kv", spec);
    ring.settled(3);
    let kubelet = Kubelet {
        shop: &shop,
        volumes: volumes.path(),
        running: Mutex::default(),
    };
    let client = Client {
        kubelet: &kubelet,
        next_version: AtomicU64::new(1),
        writes: Mutex::default(),
        reads: Mutex::default(),
    };

    let stopped = AtomicBool::new(false);
    let every = |period: u64, work: &mut dyn FnMut()| {
        while !stopped.load(SeqCst) {
            work();
            std::thread::sleep(Duration::from_millis(period));
        }
    };
    std::thread::scope(|scope| {
        let (_stop, mut random) = (Stop(&stopped), Rng::with_seed(SEED));
        scope.spawn(|| every(200, &mut || kubelet.sync()));
        scope.spawn(|| {
            let mut queue = VecDeque::new();
            every(100, &mut || kubelet.project(&mut queue));
        });
        (0..KEYS).for_each(|key| {
            eventually("a first write", || {
                client.write(&client.any_member(&mut random), key)
            })
        });
        let named = |ring: &Snapshot| {
            mode != "Fenced" || ring.members().iter().all(|it| it["storage"].is_string())
        };
        kubelet.mount("frozen.json", &ring.when("every disk to be named", named).0);
        let _frozen = kubelet.start("router", FROZEN, "router", Some("frozen.json"));
        eventually("the frozen router", || client.read(FROZEN, 0));

        // The last of the hot keys are written through the frozen router, and all are read through it.
        let client = &client;
        let loads = [
            (true, false, 0..HOT_KEYS - 5),
            (false, false, 0..2 * HOT_KEYS),
            (true, frozen, HOT_KEYS - 5..HOT_KEYS),
            (false, frozen, 0..HOT_KEYS),
        ];
        for (writes, via_frozen, keys) in loads {
            let mut random = random.fork();
            scope.spawn(move || {
                every(40, &mut || {
                    let router = if via_frozen {
                        FROZEN.into()
                    } else {
                        client.any_member(&mut random)
                    };
                    let key = random.usize(keys.clone());
                    _ = if writes {
                        client.write(&router, key)
                    } else {
                        client.read(&router, key)
                    };
                })
            });
        }
        story(&mut Run {
            ring: &ring,
            client,
            operator,
            random,
        });
    });
    let (writes, reads) = (client.writes.lock(), client.reads.lock());
    let stale = irregular_reads(&writes, &reads);
    println!(
        "{mode}: {} writes, {} reads, {} stale",
        writes.len(),
        reads.len(),
        stale.len()
    );
    stale
}

#[test]
fn acknowledged_loses_no_write() {
    in_private_network("acknowledged_loses_no_write", || {
        let stale = stale_reads("Acknowledged", false, |run| {
            run.scale(6, Some("kv-4"));
            run.lose_disk("kv-3");
            run.scale(3, Some("kv-5"));
        });
        assert!(stale.is_empty(), "{stale:?}");
    });
}

#[test]
fn fenced_loses_no_write_though_a_router_is_frozen_across_its_steps() {
    in_private_network(
        "fenced_loses_no_write_though_a_router_is_frozen_across_its_steps",
        || {
            let stale = stale_reads("Fenced", true, |run| {
                let revision = run.ring.now().revision();
                run.scale(6, Some("kv-4"));
                assert!(run.ring.now().revision() >= revision + 3);
                let served = run.use_frozen_router();
                assert!(
                    (1..KEYS / 2).contains(&served),
                    "only keys that have not moved: {served}"
                );
                run.lose_disk("kv-3");
                run.scale(3, Some("kv-5"));
            });
            assert!(stale.is_empty(), "{stale:?}");
        },
    );
}

#[test]
fn acknowledged_does_give_a_frozen_router_stale_reads() {
    in_private_network("acknowledged_does_give_a_frozen_router_stale_reads", || {
        let stale = stale_reads("Acknowledged", true, |run| {
            run.scale(6, None);
            run.use_frozen_router();
        });
        assert!(!stale.is_empty());
    });
}

#[test]
fn immediate_does_lose_writes() {
    in_private_network("immediate_does_lose_writes", || {
        let stale = stale_reads("Immediate", false, |run| run.scale(6, None));
        assert!(
            stale.iter().any(|read| read.version == 0),
            "no write was lost: {stale:?}"
        );
    });
}
