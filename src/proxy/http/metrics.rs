//! What the proxy counts. Every series of a request is found ahead of time, not by label.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::member::Member;
use super::refusal::Reason;
use super::routing::{Route, Router};

const SECONDS: [f64; 14] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0,
];

#[derive(Clone)]
pub(super) struct Metrics {
    pub connections: Gauge,
    responses: [Counter; 5],
    response_seconds: Histogram,
    routes: [Counter; Route::LABELS.len()],
    retries: Counter,
    refusals: [Counter; Reason::ALL.len()],
}

/// Reads the members' own counts when scraped, so a member's series leave the ring with it.
struct Members(Arc<Router>);

impl std::fmt::Debug for Members {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Members")
    }
}

impl Metrics {
    pub(super) fn register(registry: &mut Registry, router: Arc<Router>) -> Self {
        let classes = ["1xx", "2xx", "3xx", "4xx", "5xx"];
        let (routes, reasons) = (
            Route::LABELS.map(|(_, label)| label),
            Reason::ALL.map(Reason::label),
        );
        let metrics = Self {
            connections: Gauge::default(),
            responses: counters(
                registry,
                "http_responses",
                "Responses to clients",
                "code",
                classes,
            ),
            response_seconds: Histogram::new(SECONDS),
            routes: counters(
                registry,
                "http_routed",
                "Choices of a member, by their cause",
                "route",
                routes,
            ),
            retries: Counter::default(),
            refusals: counters(
                registry,
                "http_refusals",
                "Requests that the proxy ended itself",
                "reason",
                reasons,
            ),
        };
        registry.register(
            "http_connections",
            "Open client connections",
            metrics.connections.clone(),
        );
        registry.register(
            "http_retries",
            "Requests taken to another member after a failure",
            metrics.retries.clone(),
        );
        let help = "Time from a request's head to its response's";
        registry.register(
            "http_response_seconds",
            help,
            metrics.response_seconds.clone(),
        );
        registry.register_collector(Box::new(Members(router)));
        metrics
    }

    pub(super) fn routed(&self, route: Route, is_retry: bool) {
        self.routes[route as usize].inc();
        if is_retry {
            self.retries.inc();
        }
    }

    pub(super) fn responded(&self, status: StatusCode, after: Duration) {
        // A code past 599 is to be treated as a server error (RFC 9110, section 15).
        self.responses[usize::from(status.as_u16() / 100).clamp(1, 5) - 1].inc();
        self.response_seconds.observe(after.as_secs_f64());
    }

    pub(super) fn refused(&self, reason: Reason) {
        self.refusals[reason as usize].inc();
    }
}

fn counters<const N: usize>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: [&'static str; N],
) -> [Counter; N] {
    let family = Family::<[(&str, &str); 1], Counter>::default();
    registry.register(name, help, family.clone());
    values.map(|value| family.get_or_create(&[(label, value)]).clone())
}

impl Collector for Members {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        use MetricType::{Counter, Gauge};
        type Reading = fn(&Member) -> u64;

        let help = "Requests and tunnels in flight to all members.";
        let mut total = encoder.encode_descriptor("http_requests_in_flight", help, None, Gauge)?;
        total.encode_gauge(&(self.0.in_flight() as i64))?;

        // A large ring times many sidecars is many series, so members that were never used have none.
        let mut members = self.0.members();
        members.retain(|member| member.requests.load(Relaxed) > 0);
        let families: [(&str, &str, MetricType, Reading); 4] = [
            (
                "http_member_requests",
                "Requests routed to it.",
                Counter,
                |member| member.requests.load(Relaxed),
            ),
            (
                "http_member_failures",
                "Requests that it failed.",
                Counter,
                |member| member.failures.load(Relaxed),
            ),
            (
                "http_member_in_flight",
                "Requests and tunnels in flight to it.",
                Gauge,
                |member| member.in_flight() as u64,
            ),
            (
                "http_member_ejected",
                "1 while it is skipped and probed.",
                Gauge,
                |member| member.obstacle().is_some().into(),
            ),
        ];
        for (name, help, kind, read) in families {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for member in &members {
                let labels = [("member", member.label.to_str().unwrap_or_default())];
                let mut series = family.encode_family(&labels)?;
                match kind {
                    Counter => series.encode_counter::<NoLabelSet, _, u64>(&read(member), None)?,
                    _ => series.encode_gauge(&(read(member) as i64))?,
                }
            }
        }
        Ok(())
    }
}
