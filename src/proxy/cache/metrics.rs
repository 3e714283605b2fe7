use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// The series of both proxies. None names a member, so their number does not grow with the ring.
pub(crate) struct Families {
    requests: Family<Labels<1>, Counter>,
    errors: Family<Labels<2>, Counter>,
    duration: Family<Labels<1>, Histogram, fn() -> Histogram>,
    failovers: Family<Labels<1>, Counter>,
    missed_writes: Family<Labels<1>, Counter>,
    clients: Family<Labels<1>, Gauge>,
    failing_connections: Family<Labels<1>, Gauge>,
}

/// The series of one proxy.
pub(crate) struct Metrics {
    protocol: &'static str,
    pub requests: Counter,
    errors: Family<Labels<2>, Counter>,
    pub duration: Histogram,
    pub failovers: Counter,
    pub missed_writes: Counter,
    pub clients: Gauge,
    pub failing_connections: Gauge,
}

/// Picks the requests to time, since timing one costs a good part of what serving it does.
#[derive(Default)]
pub(crate) struct Sampler {
    countdown: u8,
}

impl Families {
    pub(crate) fn register(registry: &mut Registry) -> Self {
        let families = Self {
            requests: Family::default(),
            errors: Family::default(),
            duration: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.000_125, 2.0, 16))
            }),
            failovers: Family::default(),
            missed_writes: Family::default(),
            clients: Family::default(),
            failing_connections: Family::default(),
        };
        let registry = registry.sub_registry_with_prefix("cache");
        registry.register(
            "requests",
            "Commands received from clients",
            families.requests.clone(),
        );
        registry.register(
            "errors",
            "Commands that the proxy refused or could not serve in full",
            families.errors.clone(),
        );
        registry.register(
            "request_duration_seconds",
            "Time to a reply, for a sample of commands",
            families.duration.clone(),
        );
        registry.register(
            "failovers",
            "Replies given by a replica other than the primary",
            families.failovers.clone(),
        );
        registry.register(
            "missed_writes",
            "Copies that did not acknowledge a write that others did",
            families.missed_writes.clone(),
        );
        registry.register(
            "clients",
            "Open client connections",
            families.clients.clone(),
        );
        registry.register(
            "failing_connections",
            "Connections to servers that are up but do not answer",
            families.failing_connections.clone(),
        );
        families
    }

    pub(crate) fn of(&self, protocol: &'static str) -> Metrics {
        let labels = [("protocol", protocol)];
        Metrics {
            protocol,
            requests: self.requests.get_or_create_owned(&labels),
            errors: self.errors.clone(),
            duration: self.duration.get_or_create_owned(&labels),
            failovers: self.failovers.get_or_create_owned(&labels),
            missed_writes: self.missed_writes.get_or_create_owned(&labels),
            clients: self.clients.get_or_create_owned(&labels),
            failing_connections: self.failing_connections.get_or_create_owned(&labels),
        }
    }
}

impl Metrics {
    pub(crate) fn count_error(&self, reason: &'static str) {
        self.errors
            .get_or_create(&[("protocol", self.protocol), ("reason", reason)])
            .inc();
    }
}

impl Sampler {
    /// A prime, so as not to fall in step with a client's batches.
    pub(super) const INTERVAL: u8 = 17;

    pub(crate) fn is_due(&mut self) -> bool {
        let due = self.countdown == 0;
        self.countdown = if due { Self::INTERVAL } else { self.countdown } - 1;
        due
    }
}
