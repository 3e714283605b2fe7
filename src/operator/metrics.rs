use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::decide::Gauges;
use super::watch::Key;
use crate::api::HashRingStatus;
use crate::report::Copies;

type Counters = Family<[(&'static str, &'static str); 1], Counter>;

const CONDITIONS: [&str; 4] = ["Ready", "Degraded", "Reconciling", "Stalled"];
const RING_GAUGES: [(&str, &str); 6] = [
    ("hashring_ring_revision", "The published revision."),
    (
        "hashring_ring_members",
        "Members, not counting those that are leaving.",
    ),
    ("hashring_ring_members_up", "Members that are up."),
    (
        "hashring_ring_imbalance_ratio",
        "How much more the fullest member holds than its weight calls for.",
    ),
    (
        "hashring_ring_last_moved_ratio",
        "The share of all copies that the last change moved.",
    ),
    (
        "hashring_ring_remaining_move_ratio",
        "The share of all copies that has yet to move.",
    ),
];

#[derive(Debug)]
pub(super) struct Metrics {
    leader: Gauge,
    reconciles: Counters,
    writes: Counters,
    watch_errors: Family<[(&'static str, String); 1], Counter>,
    watched: Family<[(&'static str, String); 1], Gauge>,
    duration: Histogram,
    rings: Arc<Rings>,
}

#[derive(Debug, Default)]
struct Rings(Mutex<BTreeMap<Key, RingSample>>);

#[derive(Clone, Debug)]
struct RingSample {
    gauges: [f64; RING_GAUGES.len()],
    conditions: [bool; CONDITIONS.len()],
    copies: Option<Copies>,
}

/// While this lives, the process reports itself as the leader.
pub(super) struct Term<'a>(&'a Metrics);

impl Metrics {
    pub(super) fn new() -> (Arc<Self>, Registry) {
        let metrics = Self {
            leader: Gauge::default(),
            reconciles: Counters::default(),
            writes: Counters::default(),
            watch_errors: Family::default(),
            watched: Family::default(),
            duration: Histogram::new(exponential_buckets(0.001, 2.0, 15)),
            rings: Arc::default(),
        };
        // A series that starts at zero lets `rate` see its first increase.
        for result in ["ok", "conflict", "error"] {
            drop(metrics.reconciles.get_or_create(&[("result", result)]));
        }
        for resource in [
            "configmaps",
            "controllerrevisions",
            "events",
            "hashrings",
            "statefulsets",
        ] {
            drop(metrics.writes.get_or_create(&[("resource", resource)]));
        }
        let mut registry = Registry::default();
        let own = registry.sub_registry_with_prefix("hashring_operator");
        own.register(
            "leader",
            "1 while this replica is the leader",
            metrics.leader.clone(),
        );
        own.register(
            "reconciles",
            "Reconciles, by result",
            metrics.reconciles.clone(),
        );
        own.register(
            "reconcile_duration_seconds",
            "The time that a reconcile takes",
            metrics.duration.clone(),
        );
        own.register(
            "writes",
            "Writes sent to the API server, other than the Lease",
            metrics.writes.clone(),
        );
        own.register(
            "watch_errors",
            "Failed lists and watches",
            metrics.watch_errors.clone(),
        );
        own.register(
            "namespace_watched",
            "1 while all that the rings of a namespace need is being watched; no name stands for all",
            metrics.watched.clone(),
        );
        registry.register_collector(Box::new(metrics.rings.clone()));
        (Arc::new(metrics), registry)
    }

    pub(super) fn begin_term(&self) -> Term<'_> {
        self.leader.set(1);
        Term(self)
    }

    pub(super) fn reconciled(&self, result: &'static str, took: std::time::Duration) {
        self.reconciles.get_or_create(&[("result", result)]).inc();
        self.duration.observe(took.as_secs_f64());
    }

    pub(super) fn wrote(&self, resource: &'static str) {
        self.writes.get_or_create(&[("resource", resource)]).inc();
    }

    pub(super) fn watch_errors(&self, resource: &str) -> Counter {
        (self
            .watch_errors
            .get_or_create(&[("resource", resource.into())]))
        .clone()
    }

    pub(super) fn watched(&self, namespace: &str, is_watched: bool) {
        (self
            .watched
            .get_or_create(&[("ring_namespace", namespace.into())]))
        .set(is_watched.into());
    }

    pub(super) fn record(&self, ring: &Key, status: &HashRingStatus, gauges: Gauges) {
        let holds = |kind: &str| {
            status
                .conditions
                .iter()
                .any(|condition| condition.type_ == kind && condition.status == "True")
        };
        let count = |count: Option<i32>| f64::from(count.unwrap_or(0));
        let revision = status.revision.unwrap_or(0) as f64;
        let copies = gauges.copies;
        let gauges = [
            revision,
            count(status.members),
            count(status.members_up),
            gauges.imbalance,
            gauges.last_moved,
            gauges.remaining,
        ];
        self.rings.0.lock().insert(
            ring.clone(),
            RingSample {
                gauges,
                conditions: CONDITIONS.map(holds),
                copies,
            },
        );
    }

    pub(super) fn forget(&self, ring: &Key) {
        self.rings.0.lock().remove(ring);
    }
}

impl Drop for Term<'_> {
    fn drop(&mut self) {
        self.0.leader.set(0);
        self.0.watched.clear();
        self.0.rings.0.lock().clear();
    }
}

impl Collector for Rings {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        // A copy, so that no ring waits for the encoding.
        let rings = self.0.lock().clone();
        for (index, (name, help)) in RING_GAUGES.into_iter().enumerate() {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (key, sample) in rings.iter() {
                let labels = [
                    ("ring_namespace", key.namespace.as_str()),
                    ("ring", &key.name),
                ];
                family
                    .encode_family(&labels)?
                    .encode_gauge(&sample.gauges[index])?;
            }
        }
        let mut family = encoder.encode_descriptor(
            "hashring_ring_condition",
            "1 if the condition is true.",
            None,
            MetricType::Gauge,
        )?;
        for (key, sample) in rings.iter() {
            for (condition, holds) in CONDITIONS.into_iter().zip(sample.conditions) {
                let labels = [
                    ("ring_namespace", key.namespace.as_str()),
                    ("ring", &key.name),
                    ("condition", condition),
                ];
                family
                    .encode_family(&labels)?
                    .encode_gauge(&i64::from(holds))?;
            }
        }
        let mut family = encoder.encode_descriptor(
            "hashring_ring_keys_ratio",
            "The share of the keys that have so many copies up.",
            None,
            MetricType::Gauge,
        )?;
        for (key, sample) in rings.iter() {
            let shares = |it: Copies| {
                [
                    ("all", it.all),
                    ("quorum", it.quorum),
                    ("one", it.one),
                    ("none", it.none),
                ]
            };
            for (copies, share) in sample.copies.into_iter().flat_map(shares) {
                let labels = [
                    ("ring_namespace", key.namespace.as_str()),
                    ("ring", &key.name),
                    ("copies", copies),
                ];
                family.encode_family(&labels)?.encode_gauge(&share)?;
            }
        }
        Ok(())
    }
}
